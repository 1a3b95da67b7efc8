"""The base of the products that average power over many looks, and over range.

A :class:`~..multilook.averager.RowAverager` sums each row's looks, and this class estimates the
noise floor from the sums. A subclass gives only a row's form, and the method ``_compute``,
which turns one row's moments into its numbers.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import COVARIANCE, fastest_doppler_rad, merge_cells
from ....dsp.estimators.noise_floor import FEWEST_FOR_SLOW_NOISE, NoiseFloor, slow_noise_factor
from ....dsp.estimators.power_statistics import threshold
from ...core.errors import InputError
from ...core.result import Form, Result, Stamps
from ..batch import Batch, Stage
from ..elements import measured_by
from ..flags.motion import harmful_turn_rad
from ..forms import noise_forms
from ..multilook.accumulator import RowSums, Statistic, SummedRow, Totals
from ..multilook.averager import RowAverager, SummedRows
from ..multilook.looks import make_looks
from ..multilook.noise_subtraction import RangeBins, SignalLevels
from ..multilook.stacking import STACK_LOSES_POWER, loses_power
from ..noise import NOISE_UNKNOWN, noise_estimator
from .base import ENDLESS_ROW, SPAN, Product

# The looks in a row of a stream, unless the request says otherwise. It is a chosen value: 16
# independent looks give a power to about 1 dB, and a display still updates often.
_STREAM_LOOKS = 16
# How many numbers a stream may work out for each look. That costs about as much as the look itself,
# so no viewer's request can take much more than its share of the radar's thread.
_STREAM_WORK = 1 << 15
# A bin lies within an extended scene if this many resolution cells on each side hold echoes too.
# The chosen width is far more than a point's main lobe covers.
_SCENE_CELLS = 16
# Thresholds are slow to find, and nearly all rows have the same number of looks.
_MARGINS_KEPT = 32
# The profiles of a stack's frames are held together. These chosen limits keep them to 128 MB for a
# stream, which any viewer may open, and to 1 GB for a file.
_MOST_STACKED_CELLS = {False: 1 << 22, True: 1 << 25}


class RowMoments(NamedTuple, Generic[Totals]):
    """What a subclass makes one row from."""

    row: SummedRow[Totals]
    noise: NoiseFloor
    """The noise in one look, which is one stack if the request has any."""

    @property
    def looks(self) -> int:
        """The frames in the sums. See :meth:`MultilookProduct._samples_in_time` too."""
        return self.row.sums.looks

    @property
    def planes(self) -> NDArray[np.float64]:
        """``[plane, cell]`` of sums, over all the cells. Unmeasured elements are zero."""
        sums = self.row.sums
        return sums.stacked.planes if sums.stacked.looks else sums.planes

    @property
    def totals(self) -> Totals:
        """The totals of the product's statistic. Only a product that has one may ask."""
        totals = self.row.sums.totals
        assert totals is not None  # a row without looks is never computed
        return totals


class RowExtras(NamedTuple):
    """What a subclass gives beside one row's numbers."""

    arrays: Mapping[str, NDArray[Any]]
    warnings: Sequence[Diagnostic] = ()


class MultilookProduct(Product, Generic[Totals]):
    """Every raw frame is a look, and a row covers ``looks`` times ``average`` frames.

    With ``stack``, that many frames are added coherently to make each look, whatever the average.

    ``Totals`` is the type of what :meth:`_new_statistic` sums, or ``Never`` if there is nothing.
    """

    framewise = False
    one_pointing = True
    options: tuple[str, ...] = (*SPAN, "looks", "stack", "range_looks", "fit", "subtract_noise")
    _merges_span = False
    """Whether all the cells are merged into one bin, unless the request says otherwise."""
    _uses_dwells = True
    """False if the product deals with motion itself, and so wants plain frames in any mode."""
    _joins_rows = False
    """Whether a file's short rows may share one result, although the product has a statistic."""

    def _prepare(self) -> Form:
        chain, cells = self.chain, len(self._range_m)
        if chain.description.radar.keeps_phase:
            self.options = tuple(name for name in self.options if name != "fit")
        self._source = make_looks(self.request, chain, self._uses_dwells)
        self.look_frames = self._source.frames_together
        self._noise, self._measured = noise_estimator(chain), measured_by(chain.radar)
        flags_motion = self._uses_dwells and not chain.setup.processing.doppler
        stack = self._source.stack
        self._harmful_turn_rad = harmful_turn_rad(chain, stack) if flags_motion else None
        self._refuse_over_limit(COVARIANCE * cells)
        self._refuse_long_stack()
        size = self.request.range_looks or (cells if self._merges_span else 1)
        self._bins = RangeBins(self._range_m, min(size, cells))
        self._margin = functools.lru_cache(_MARGINS_KEPT)(self._find_margin)

        form = self._prepare_rows()
        self._passed = chain.passed(self._range_m)
        self._wanted_looks = self._choose_looks(self._work(form))
        self._averager = RowAverager(chain, self._source, self.row_end, self._new_statistic)
        return form

    @abstractmethod
    def _prepare_rows(self) -> Form:
        """As :meth:`Product._prepare`. The source of looks and the bins of range are ready."""

    @abstractmethod
    def _compute(self, moments: RowMoments[Totals], out: NDArray[Any]) -> RowExtras:
        """Write one row's numbers into ``out``, and return its extras and its warnings."""

    def _new_statistic(self) -> Statistic[Totals] | None:
        """Start whatever the product sums over a row's looks besides their moments."""
        return None

    def _work(self, form: Form) -> int:
        """Return the cost of one row, in units of one number of a plain mean."""
        return math.prod(form.shape)

    def _is_incomplete(self, row: SummedRow[Totals], cut_short: bool) -> bool:
        """Return whether to flag the row as incomplete. A whole file's row has no set length."""
        return cut_short and self._wanted_looks is not None

    def _summed_cells(self) -> tuple[int, NDArray[np.bool_]]:
        """Return the first cell of the row just computed, and which cells from there on count."""
        return self._cells.start, self._passed

    def _stages(self) -> Iterable[Stage[Any]]:
        return self._averager.stages

    def row_end(self, first: int) -> int:
        if self._wanted_looks is None:
            return first + ENDLESS_ROW
        return first + self._wanted_looks * self._counted_frames

    @property
    def _counted_frames(self) -> int:
        """The frames that the request and the result count as one look."""
        stack = self._source.stack
        return stack if stack > 1 else self.chain.setup.processing.average

    def _refuse_long_stack(self) -> None:
        """Refuse a stack whose frames' profiles would not fit in memory together."""
        most = _MOST_STACKED_CELLS[self._offline] // self.chain.all_cells.stop
        if self._source.stack > max(most, 1):
            raise InputError(f"stack: at most {most} frames of this radar fit in one stack")

    def _samples_in_time(self, moments: RowMoments[Totals]) -> float:
        """Return the independent samples of noise behind one cell's mean power."""
        return moments.row.sums.stacked.looks or moments.looks * self._source.effective_samples

    def _feed(self, batch: Batch) -> list[Result]:
        return [self._result_of(rows) for rows in self._averager.feed(batch)]

    def feed_file(self, batch: Batch) -> list[Result]:
        many_at_once = self._joins_rows or self._new_statistic() is None
        completed = self._averager.feed(self._admit(batch), many_at_once)
        return [self._result_of(rows) for rows in completed]

    def flush(self) -> list[Result]:
        return [self._result_of(rows) for rows in self._averager.flush()]

    def _with_noise_extras(self, form: Form) -> Form:
        """Return the form with ``snr_db`` and ``noise_db`` in each bin, before its own extras."""
        return dataclasses.replace(form, extras={**noise_forms(self._bins.axes), **form.extras})

    def _signal_levels(
        self,
        moments: RowMoments[Totals],
        measured: NDArray[np.bool_] | None = None,
        change: NDArray[np.float64] | None = None,
    ) -> SignalLevels:
        """Return the mean covariance in each bin of the span, with the noise taken out.

        ``change[plane, plane]`` turns it into another basis, whose known elements are ``measured``.
        """
        noise, cells, bins = moments.noise, self._cells, self._bins
        subtract = self.request.subtract_noise
        level, floor = noise.level[cells], noise.planes
        level = level if self.chain.gate is None else level * self._passed
        removed = floor if subtract else np.zeros_like(floor)
        planes = merge_cells(
            moments.planes, 1 / moments.looks, cells.start, self._passed, bins.size, removed, level
        )
        if change is not None:
            planes, floor = change @ planes, change @ floor
        return SignalLevels(
            planes,
            floor,
            bins.mean(level),
            self._margin(self._samples_in_time(moments), noise.error),
            self._measured if measured is None else measured,
            subtract,
            noise.known,
            reach=_SCENE_CELLS * self.chain.setup.processing.padding // bins.size,
        )

    def _find_margin(self, in_time: float, noise_error: float) -> NDArray[np.float64]:
        """Return ``[bin]``: how many times the noise a signal must be, to count as measured."""
        samples = self._noise.zones.independent(self._bins.counts) * in_time
        return np.asarray(threshold(np.maximum(samples, 1), noise_error) - 1)

    def _choose_looks(self, work: int) -> int | None:
        """Return the looks in a row. None stands for all the looks of a file."""
        looks, fewest = self.request.looks, math.ceil(work / _STREAM_WORK)
        if self._offline:
            return looks
        if looks is not None and looks < fewest:
            raise InputError(
                f"over this span, a stream of {self.request.product} needs looks={fewest} or more; "
                "for fewer, narrow it with start_m and stop_m"
            )
        return looks or max(_STREAM_LOOKS, fewest)

    def _result_of(self, summed: SummedRows[Totals]) -> Result:
        form, firsts, count = self.form, summed.first_frames, len(summed.first_frames)
        data = np.empty((count, *form.shape), form.dtype)
        extras = {name: np.empty((count, *f.shape), f.dtype) for name, f in form.extras.items()}
        flags, looks = [], []
        warnings = dict.fromkeys(summed.warnings)
        for index, row in enumerate(summed.rows):
            computed = self._compute_row(row, data[index])
            for name, values in {**computed.arrays, "bursts": row.rfi_frames}.items():
                extras[name][index] = values
            warnings |= dict.fromkeys((*row.warnings, *computed.warnings))
            flags.append(self._flags(row, summed.cut_short))
            looks.append(row.sums.looks)
        # The request counts looks in coherent averages or in stacks, and so does the result.
        average = self._counted_frames if self._source.coherent else 1
        stamps = Stamps(
            sequence=firsts.sequence + summed.frames * np.arange(count),
            frames=np.full(count, summed.frames),
            time_ns=firsts.time_ns,
            flags=np.array(flags, np.uint8),
            pointing_rad=firsts.pointing_rad,
            looks=(np.array(looks) + average - 1) // average,
        )
        overlap = self._overlap_by_bin(summed.rows)
        return self._result(stamps, data, extras, warnings, summed.simulated, None, overlap)

    def _overlap_by_bin(self, rows: Iterable[SummedRow[Totals]]) -> NDArray[np.float64] | None:
        """Return ``[row, bin]``: the overlap of two antennas at each bin's echo, if cells merge."""
        if self._overlap is None or self._bins.size == 1:
            return None
        powers = (row.sums.planes[:4, self._cells].sum(axis=0) * self._passed for row in rows)
        return np.array([self._overlap.in_bins(power, self._bins.mean) for power in powers])

    def _compute_row(self, row: SummedRow[Totals], out: NDArray[Any]) -> RowExtras:
        """Estimate the row's noise and compute its numbers. A row with no looks is all missing."""
        sums = row.sums
        if not sums.looks:
            out[...] = self.form.missing
            return RowExtras({name: np.array(f.missing) for name, f in self.form.extras.items()})
        noise, warnings = self._noise_in_looks(sums)
        computed = self._compute(RowMoments(row, noise), out)
        if broken := self._reciprocity_warnings(row, noise):
            computed = computed._replace(warnings=(*computed.warnings, *broken))
        if self.request.subtract_noise and not noise.known:
            warnings.append(NOISE_UNKNOWN)
        return computed._replace(warnings=(*warnings, *computed.warnings)) if warnings else computed

    def _noise_in_looks(self, sums: RowSums[Totals]) -> tuple[NoiseFloor, list[Diagnostic]]:
        """Return the noise in one of the row's looks, with a warning if stacking loses an echo."""
        noise = self._noise.of_sums(sums, self._source.effective_samples)
        fields, stacked = sums.fields if sums.looks >= FEWEST_FOR_SLOW_NOISE else None, sums.stacked
        of_frames = noise if fields is None else noise.times(slow_noise_factor(sums, fields))
        if not stacked.looks:
            return of_frames, []
        slow = 1.0 if fields is None else slow_noise_factor(sums, fields, stacked)
        loses = loses_power(sums, stacked, of_frames, self._cells, self._passed)
        return noise.times(slow * stacked.looks / sums.looks), [STACK_LOSES_POWER] if loses else []

    def _reciprocity_warnings(
        self, row: SummedRow[Totals], noise: NoiseFloor
    ) -> tuple[Diagnostic, ...]:
        """Return the warning of a row whose hv and vh disagree, unless motion may explain that."""
        if self._reciprocity is None or not self._uses_dwells:
            return ()
        in_time = self._samples_in_time(RowMoments(row, noise))
        warnings = self._reciprocity.of_looks(row.sums.planes, row.sums.looks, noise, in_time)
        return () if warnings and self._flags(row, False) & Quality.MOVING.value else warnings

    def _flags(self, row: SummedRow[Totals], cut_short: bool) -> int:
        """Return the row's quality bits: those of its frames, with incomplete and moving added."""
        flags, sums = row.flags, row.sums
        if self._is_incomplete(row, cut_short):
            flags |= Quality.INCOMPLETE.value
        if self._harmful_turn_rad is not None and sums.looks:
            first, passed = self._summed_cells()
            turn_rad = fastest_doppler_rad(sums.planes, first, passed, sums.looks, sums.pairs)
            if turn_rad > self._harmful_turn_rad:
                flags |= Quality.MOVING.value
        return flags
