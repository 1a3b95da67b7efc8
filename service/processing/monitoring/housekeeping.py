"""Gives each row of a product the mean of its frames' housekeeping values.

A product notes the values of every batch that it is fed, and attaches them to each result as the
extra ``housekeeping``. Sensors may come and go, so the extra is in the result's form and not in the
product's. ``core/housekeeping.py`` has the rules for the names.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.frames import RawBlock
from ...core.housekeeping import HOUSEKEEPING, SENSOR_DIM
from ...core.result import Axis, Form, Result, Stamps

# A long row would keep a piece for each batch. Past this chosen number, the older half is summed.
_MOST_PIECES = 2048
# Nearly all results have one of a few forms, and a stream describes each new form's axes anew.
_FORMS_KEPT = 256


def sensor_names(form: Form) -> tuple[str, ...]:
    """Return the names of the housekeeping values that rows of this form have."""
    extra = form.extras.get(HOUSEKEEPING)
    return () if extra is None else tuple(extra.axes[SENSOR_DIM].values)


@functools.lru_cache(maxsize=_FORMS_KEPT)
def form_with_sensors(form: Form, names: tuple[str, ...]) -> Form:
    """Return the form with an extra for these housekeeping values, if there are any."""
    if not names:
        return form
    extra = Form({SENSOR_DIM: Axis(names)}, "")
    return dataclasses.replace(form, extras={**form.extras, HOUSEKEEPING: extra})


class _FrameSums(NamedTuple):
    """The housekeeping of some consecutive frames."""

    sequence: NDArray[np.int64]
    """``[entry]``: each frame's number. Frames that were summed into one entry have the first's."""
    end: int
    """The number of the frame that follows."""
    sums: Mapping[str, NDArray[np.float64]]
    """``[entry, (total, count)]`` of each sensor's fresh values."""


class RowHousekeeping:
    """Keeps the housekeeping of the frames that a product is fed, until their rows are made."""

    def __init__(self) -> None:
        self._pieces: list[_FrameSums] = []

    def add(self, raw: RawBlock) -> None:
        """Note the values of the next frames."""
        if not raw.housekeeping:
            return
        sums = {}
        for name, values in raw.housekeeping.items():
            is_fresh = np.isfinite(values)
            sums[name] = np.array([np.where(is_fresh, values, 0), is_fresh], float).T
        self._pieces.append(_FrameSums(np.arange(raw.sequence, raw.end), raw.end, sums))
        if len(self._pieces) > _MOST_PIECES:
            older = self._pieces[: _MOST_PIECES // 2]
            totals = {name: _row_sums(older, name, None) for name in _names_in(older)}
            self._pieces[: len(older)] = [_FrameSums(older[0].sequence[:1], older[-1].end, totals)]

    def attach(self, result: Result) -> Result:
        """Return the result with the mean of each sensor over each row's frames."""
        if not self._pieces or not (pieces := self._take(result.stamps)):
            return result
        names = _names_in(pieces)
        sums = np.stack([_row_sums(pieces, name, result.stamps) for name in names], axis=1)
        means = sums[..., 0] / np.where(sums[..., 1] > 0, sums[..., 1], np.nan)
        extras = {**result.extras, HOUSEKEEPING: means.astype(np.float32)}
        return dataclasses.replace(
            result, form=form_with_sensors(result.form, names), extras=extras
        )

    def _take(self, stamps: Stamps) -> list[_FrameSums]:
        """Return the pieces that these rows cover, and forget all that no later row needs."""
        first, end = int(stamps.sequence[0]), stamps.end
        taken: list[_FrameSums] = []
        used_up = 0
        for index, piece in enumerate(self._pieces):
            # Frame numbers go back where a recorded sender restarted, and no row spans that.
            follows = not taken or piece.sequence[0] >= taken[-1].end
            if follows and first < piece.end and piece.sequence[0] < end:
                taken.append(piece)
                used_up = index + (piece.end <= end)
            elif taken:
                break
        del self._pieces[:used_up]
        return taken


def _names_in(pieces: Iterable[_FrameSums]) -> tuple[str, ...]:
    return tuple(sorted(set(itertools.chain.from_iterable(piece.sums for piece in pieces))))


def _row_sums(
    pieces: Sequence[_FrameSums], name: str, stamps: Stamps | None
) -> NDArray[np.float64]:
    """Return ``[row, (total, count)]`` of one sensor. Without ``stamps``, all makes one row."""
    pieces = [piece for piece in pieces if name in piece.sums]
    sums = np.concatenate([piece.sums[name] for piece in pieces])
    if stamps is None:
        return np.asarray(sums.sum(axis=0, keepdims=True))
    sequence = np.concatenate([piece.sequence for piece in pieces])
    inside = slice(*sequence.searchsorted([stamps.sequence[0], stamps.end]))
    rows = stamps.sequence.searchsorted(sequence[inside], "right") - 1
    return np.stack([np.bincount(rows, part, len(stamps.sequence)) for part in sums[inside].T], 1)
