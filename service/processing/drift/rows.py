"""Puts the frames' drift beside a product's rows, with its warnings and its share of the interval.

``Product`` keeps one :class:`RowDrift` while its calibration has a reference reflector, so no
product has to deal with drift itself.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....calib.algebra import DB_PER_NEPER
from ...core.diagnostics import distinct
from ...core.frames import RawBlock
from ...core.result import Form, Result
from ..forms import POLARIZATIONS
from ..intervals import widen
from .judging import Doubt, warnings_of

DRIFT_FORMS = {
    "drift_db": Form(POLARIZATIONS, "dB"),
    "drift_deg": Form(POLARIZATIONS, "deg"),
    "drift_delay_ns": Form(POLARIZATIONS, "ns"),
}
"""The extras that give each element's drift since the calibration, as a mean over the row."""

# The columns of the sums: four elements each of these five, then the noise and the counts.
_LEVEL, _COSINE, _SINE, _DELAY, _DOUBT = (slice(4 * k, 4 * k + 4) for k in range(5))
_NOISE, _FRAMES, _DOUBTS = 20, 21, slice(22, None)
_DOUBT_BITS = np.array([doubt.value for doubt in Doubt])
_COLUMNS = 22 + len(_DOUBT_BITS)


class RowDrift:
    """Sums the drift of the frames that a product is fed, and shares it out among its rows."""

    def __init__(self, measured: NDArray[np.bool_]) -> None:
        self._known = np.where(measured, 1.0, np.nan)
        self._earlier = np.zeros(_COLUMNS)
        """The sums over the frames of earlier blocks that belong to the open row."""
        self._waiting = np.zeros((0, _COLUMNS))
        """``[frame, column]`` for the frames of the latest block that no row has taken yet."""
        self._sequence = 0
        """The number of the first of those frames."""

    def note(self, raw: RawBlock) -> None:
        """Take the next frames. Those that no row has taken by now must belong to the open one."""
        self._earlier += self._waiting.sum(axis=0)
        self._waiting, self._sequence = np.zeros((0, _COLUMNS)), raw.sequence
        if raw.drift is not None:
            self._waiting = _summands(raw.drift.records)

    def added_to(self, result: Result) -> Result:
        """Return the rows with their drift and its warnings, and with their intervals widened."""
        sums = self._take(result.stamps.sequence + result.stamps.frames)
        with np.errstate(invalid="ignore"):  # a row of frames that were not tracked is NaN
            means = sums / sums[:, _FRAMES, None]
            noise_squares = means[:, _NOISE, None] / sums[:, _FRAMES, None]
        values = {
            "drift_db": means[:, _LEVEL],
            "drift_deg": np.degrees(np.arctan2(means[:, _SINE], means[:, _COSINE])),
            "drift_delay_ns": means[:, _DELAY] * 1e9,
        }
        extras = {
            name: (each * self._known).reshape(-1, 2, 2).astype(np.float32)
            for name, each in values.items()
        }
        doubt_db = np.sqrt(means[:, _DOUBT] ** 2 + noise_squares) * self._known
        result = widen(result, doubt_db.reshape(-1, 2, 2))
        doubts = int(_DOUBT_BITS @ sums[:, _DOUBTS].any(axis=0))
        warnings = distinct(result.warnings, warnings_of(doubts))
        return dataclasses.replace(result, extras={**result.extras, **extras}, warnings=warnings)

    def _take(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return ``[row, column]``: the sums of rows that end before these frame numbers."""
        stops = (ends - self._sequence).clip(0, len(self._waiting))
        rows = stops.searchsorted(np.arange(stops[-1]), "right")
        sums = np.zeros((len(ends), _COLUMNS))
        sums[0], self._earlier = self._earlier, np.zeros(_COLUMNS)
        np.add.at(sums, rows, self._waiting[: stops[-1]])
        self._waiting, self._sequence = self._waiting[stops[-1] :], self._sequence + int(stops[-1])
        return sums


def _summands(records: NDArray[Any]) -> NDArray[np.float64]:
    """Return ``[frame, column]``: what each frame adds to its row's sums."""
    size = np.abs(records["gain"])
    turn = records["gain"] / size
    return np.column_stack(
        [
            DB_PER_NEPER * np.log(size),
            turn.real,
            turn.imag,
            records["delay_s"],
            records["doubt_db"],
            records["noise_db"] ** 2,
            np.ones(len(records)),
            records["doubts"][:, None] & _DOUBT_BITS,
        ]
    )
