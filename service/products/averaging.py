"""Incoherent averages over frames and over range."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality
from ...dsp.averaging import UNUSABLE
from ..errors import InputError
from ..pipeline import Axis, Batch, Output, Stamp
from .base import SPAN, Form, Product
from .looks import Look, make_looks

_STREAM_LOOKS = 16
# How many numbers a stream may have worked out for each look: about what the look itself cost.
_STREAM_WORK = 1 << 15
_ENDLESS = 1 << 62


class Bins:
    """Neighbouring cells, merged ``size`` at a time. The last bin takes those that are left."""

    def __init__(self, places: NDArray[Any], size: int) -> None:
        self._starts = np.arange(0, len(places), size)
        self._counts = np.diff(self._starts, append=len(places))
        self.centres = self.mean(places)

    def mean(self, values: NDArray[Any], axis: int = 0) -> NDArray[Any]:
        if len(self._starts) == values.shape[axis]:
            return values
        counts = self._counts.reshape(-1, *[1] * (values.ndim - axis - 1))
        return np.asarray(np.add.reduceat(values, self._starts, axis) / counts)

    @property
    def axes(self) -> dict[str, Axis]:
        return {"range_m": Axis(self.centres, "m")}


class Averaged(Product):
    """Sums a term for each look, one by one, so that no number depends on how frames arrive.

    Flagged looks are left out. Only if every look is flagged do the clipped ones give the result.
    """

    framewise = False
    options: tuple[str, ...] = (*SPAN, "looks", "range_looks", "fit")
    _effort = 1
    """The work for each number of the result, against that for a plain mean."""
    _merges_span = False
    """Whether all cells are merged, unless the request says otherwise."""

    def _prepare(self) -> Form:
        if self.chain.description.radar.keeps_phase:
            self.options = tuple(name for name in self.options if name != "fit")
        self._source = make_looks(self.request, self.chain)
        if not self._source.coherent:
            self.look_frames = 1
        cells = len(self._range_m)
        self._bound(16 * cells)
        size = self.request.range_looks or (cells if self._merges_span else 1)
        self._bins = Bins(self._range_m, size)
        form = self._prepare_average()
        self._wanted = self._choose_looks(self._work(form))
        self._first: Look | None = None
        self._end = self._stop = 0
        return form

    @abstractmethod
    def _prepare_average(self) -> Form: ...

    @abstractmethod
    def _terms(self, look: Look) -> NDArray[Any]:
        """A new array of what this look adds to the sum."""

    @abstractmethod
    def _finish(self, mean: NDArray[Any]) -> NDArray[Any]:
        """One row, from the mean of the terms."""

    def _work(self, form: Form) -> int:
        return self._effort * math.prod(form.shape)

    def _choose_looks(self, work: int) -> int | None:
        """None stands for all there are."""
        looks, fewest = self.request.looks, -(-work // _STREAM_WORK)
        if self._offline:
            return looks
        if looks is not None and looks < fewest:
            raise InputError(
                f"over this span, a stream of {self.request.product} needs looks={fewest} or more; "
                "for fewer, narrow it with start_m and stop_m"
            )
        return looks or max(_STREAM_LOOKS, fewest)

    def row_end(self, first: int) -> int:
        if self._wanted is None:
            return first + _ENDLESS
        return first + self._wanted * self.chain.setup.processing.average

    def feed(self, batch: Batch) -> list[Output]:
        outputs = []
        for look in self._source.looks(batch, self._cells):
            if self._first is not None and not self._end <= look.sequence < self._stop:
                outputs += self.flush()
            if self._first is None:
                self._first, self._end = look, look.sequence
                self._stop, self._flags, self._clean = self.row_end(look.sequence), 0, False
                self._restart()
            self._take(look)
            if look.end >= self._stop:
                outputs += self.flush()
        return outputs

    def _take(self, look: Look) -> None:
        faults = look.flags & ~Quality.INCOMPLETE.value
        self._flags |= look.flags
        if look.sequence != self._end or look.flags:
            self._flags |= Quality.INCOMPLETE
        self._end = look.end
        if not faults and not self._clean:
            self._clean = True
            self._restart()
        if not faults or not (self._clean or faults & UNUSABLE):
            self._add(look)
            self._count += 1

    def _restart(self) -> None:
        self._count = 0
        self._sum: NDArray[Any] | None = None

    def _add(self, look: Look) -> None:
        if self._sum is None:
            self._sum = self._terms(look)
        else:
            self._sum += self._terms(look)

    def _is_short(self, first: Look) -> bool:
        return self._wanted is not None and self._end < self._stop

    def flush(self) -> list[Output]:
        first, self._first = self._first, None
        if first is None:
            return []
        if self._sum is None:
            data = np.full(
                self.form.shape, complex(np.nan, np.nan) if self.form.complex else np.nan
            )
        else:
            data = self._finish(self._sum / self._count)
        flags = self._flags | (Quality.INCOMPLETE if self._is_short(first) else 0)
        stamp = Stamp(
            sequence=np.array([first.sequence]),
            end=self._end,
            time_ns=np.array([first.time_ns]),
            flags=np.array([flags], np.uint8),
            calibration_id=self.chain.calibration_id(self._calibrated),
            settings_id=self.chain.setup.settings_id,
            scale=self.scale,
            pointing_rad=None if first.pointing_rad is None else first.pointing_rad[None],
        )
        return [self._output(data[None], stamp, looks=self._count)]
