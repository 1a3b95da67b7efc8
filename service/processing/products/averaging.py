"""Incoherent averages over frames and over range."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ....dsp.estimators.moments import fastest_turn, merge_cells
from ...core.errors import InputError
from ...core.frames import RawBlock
from .. import Batch, Output, Stamp
from ..motion_flag import telling_turn_rad
from ..multilook.accumulator import CHUNK, LookAccumulator, MomentSums
from ..multilook.looks import Looks, Piece, make_looks
from ..multilook.noise_subtraction import Bins, Levels, Moments, noise_forms
from ..noise import LEFT_IN, NoiseEstimator, threshold
from .base import SPAN, Form, Product

_STREAM_LOOKS = 16
# How many numbers a stream may have worked out for each look: about what the look itself cost.
_STREAM_WORK = 1 << 15
_LONG_ROW = 8 * CHUNK
_SCENE_CELLS = 16
_MARGINS_KEPT = 32
_ENDLESS = 1 << 62


class MultilookProduct(Product):
    """Every raw frame is a look, and a row covers ``looks`` times ``average`` of them.

    Faulty looks and bursts are left out. Only if no look is clean do the clipped ones count.
    """

    framewise = False
    one_pointing = True
    options: tuple[str, ...] = (*SPAN, "looks", "range_looks", "fit", "subtract_noise")
    _effort = 1
    """The work for each number of the result, against that for a plain mean."""
    _merges_span = False
    """Whether all cells are merged, unless the request says otherwise."""
    _sums_suffice = False
    """Whether a row follows from its looks' second moments alone."""
    _dwells = True
    """False if it deals with motion itself, and wants plain frames in any mode."""

    def _prepare(self) -> Form:
        chain = self.chain
        if chain.description.radar.keeps_phase:
            self.options = tuple(name for name in self.options if name != "fit")
        self._source = make_looks(self.request, chain, self._dwells)
        self.look_frames = self._source.frames
        self._finder = NoiseEstimator(chain, self._calibrated)
        self._measured = self._finder.measured
        self._change: NDArray[np.float64] | None = None
        """``[16, 16]``: a change of the planes, such as a turn of the basis."""
        watched = self._dwells and not chain.setup.processing.doppler
        self._turn_rad = telling_turn_rad(chain) if watched else None
        cells = len(self._range_m)
        self._bound(16 * cells)
        size = self.request.range_looks or (cells if self._merges_span else 1)
        self._bins = Bins(self._range_m, min(size, cells))
        self._margin = functools.lru_cache(_MARGINS_KEPT)(self._find_margin)
        form = self._prepare_average()
        self._passed = chain.passed(self._range_m)
        self._wanted = self._choose_looks(self._work(form))
        chunk = 2 * CHUNK if self.row_end(0) >= _LONG_ROW else CHUNK
        self._chunk = -(-chunk // self.look_frames) * self.look_frames
        self._first: tuple[int, NDArray[np.int64], NDArray[np.float64] | None] | None = None
        """The open row's first sequence, time and pointing."""
        self._pieces: list[Piece] = []
        self._end = self._stop = self._waiting = self._step = 0
        return dataclasses.replace(form, extras=self._noise_forms(form) | {**form.extras})

    @abstractmethod
    def _prepare_average(self) -> Form: ...

    @abstractmethod
    def _finish(self, moments: Moments) -> NDArray[Any]:
        """One row. It may :meth:`_warn`, and put arrays of its own in ``self._beside``."""

    def _fill(self, moments: Moments, row: NDArray[Any]) -> None:
        row[...] = self._finish(moments)

    def _terms(self, looks: Looks) -> NDArray[Any] | None:
        """The sum over the used looks of whatever it needs besides their covariance."""
        return None

    def _add_terms(self, total: Any, looks: Looks) -> Any:
        terms = self._terms(looks)
        return terms if total is None else total + terms

    def _noise_forms(self, form: Form) -> dict[str, Form]:
        return noise_forms(self._bins.axes) if "range_m" in form.axes else {}

    def _levels(self, moments: Moments) -> Levels:
        """The span's bins. Their signal to noise goes beside the row."""
        noise, cells, bins = moments.noise, self._cells, self._bins
        subtract = self.request.subtract_noise
        level, floor = noise.level[cells], noise.planes
        level = level if self.chain.gate is None else level * self._passed
        less = floor if subtract else np.zeros_like(floor)
        where = cells.start, self._passed, bins.size
        planes = merge_cells(moments.sums, 1 / moments.looks, *where, less, level)
        if self._change is not None:
            planes, floor = self._change @ planes, self._change @ floor
        margin = self._margin(moments.looks, noise.error)
        reach = _SCENE_CELLS * self.chain.setup.processing.padding // bins.size
        levels = Levels(
            planes, floor, bins.mean(level), margin, self._measured, subtract, noise.known, reach
        )
        self._beside |= levels.beside()
        return levels

    def _find_margin(self, looks: int, error: float) -> NDArray[np.float64]:
        samples = self._finder.bands.independent(self._bins.counts) * (self._source.worth * looks)
        return np.asarray(threshold(np.maximum(samples, 1), error) - 1)

    def _warn(self, sentence: str) -> None:
        self._row.warnings[sentence] = None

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
        return self._feed(batch, together=False)

    def feed_file(self, batch: Batch) -> list[Output]:
        short = self.row_end(0) <= self._chunk and self._source.in_time
        return self._feed(batch, self._sums_suffice and short and batch.raw.pointing_rad is None)

    def _feed(self, batch: Batch, together: bool) -> list[Output]:
        raw, outputs = batch.raw, []
        for start, stop, step in self.chain.description.pointings(raw):
            while start < stop:
                sequence = raw.sequence + start
                if not self._end <= sequence < self._stop or step != self._step:
                    outputs += self.flush()
                if self._first is None:
                    if together and (output := self._plain_rows(Piece(batch, start, stop))):
                        outputs.append(output)
                        start = output.stamp.end - raw.sequence
                        continue
                    self._open(raw, start, step)
                elif sequence != self._end:
                    self._row.flags |= Quality.INCOMPLETE.value
                    self._add_chunk()
                left = -((sequence - self._stop) // self.look_frames) * self.look_frames
                room = -((self._waiting - self._chunk) // self.look_frames) * self.look_frames
                count = min(left, room, stop - start)
                self._pieces.append(Piece(batch, start, start + count))
                self._row.warnings |= dict.fromkeys(batch.warnings(self._calibrated))
                self._waiting += count
                self._end, start = sequence + count, start + count
                if self._end >= self._stop:
                    outputs += self.flush()
                elif self._waiting >= self._chunk:
                    self._add_chunk()
        return outputs

    def _plain_rows(self, piece: Piece) -> Output | None:
        """Its whole rows up to the first that leaves a look out, without their bookkeeping."""
        (batch, start, _), frames = piece, self.row_end(0)
        self._row = row = self._new_row()
        if not (rows := row.plain(piece, frames)):
            return None
        data = np.empty((len(rows), *self.form.shape), self.form.dtype)
        used, flags = np.ones(frames, bool), []
        extras = {n: np.zeros((len(rows), *f.shape), f.dtype) for n, f in self.form.extras.items()}
        for index, looks in enumerate(rows):
            row.flags, self._beside = 0, dict[str, NDArray[Any]]()
            pile = MomentSums(frames, frames - 1, self._source.sums(looks, used))
            self._fill(self._moments(pile), data[index])
            for name, extra in self._beside.items():
                extras[name][index] = extra
            flags.append(row.flags)
        raw = batch.raw.cut(start, start + len(rows) * frames)
        stamp = self._stamp_rows(raw.sequence, raw.end, raw.time_ns[::frames], flags, None)
        said = (*batch.warnings(self._calibrated), *row.warnings)
        return self._output(data, stamp, extras=extras, warnings=said, looks=self._counted(frames))

    def _new_row(self) -> LookAccumulator:
        bands = self._finder.bands
        screens = self.chain.setup.processing.drop_bursts and bands.screens
        return LookAccumulator(self._source, bands if screens else None, self._add_terms)

    def _open(self, raw: RawBlock, start: int, step: int) -> None:
        self._row = self._new_row()
        first = raw.cut(start, start + 1)
        self._first = first.sequence, first.time_ns, first.pointing_rad
        self._step, self._stop = step, self.row_end(first.sequence)
        self._restart()

    def _restart(self) -> None:
        """A row begins."""

    def _add_chunk(self) -> None:
        pieces, self._pieces, self._waiting = self._pieces, [], 0
        if pieces:
            self._row.add(pieces)

    def _is_short(self, pile: MomentSums) -> bool:
        return self._wanted is not None and self._end < self._stop

    def flush(self) -> list[Output]:
        first, self._first = self._first, None
        if first is None:
            return []
        self._add_chunk()
        row, self._beside = self._row, dict[str, NDArray[Any]]()
        pile = row.close()
        data = self._finish(self._moments(pile)) if pile.looks else _nothing(self.form)
        flags = row.flags | (Quality.INCOMPLETE.value if self._is_short(pile) else 0)
        sequence, time_ns, pointing_rad = first
        stamp = self._stamp_rows(sequence, self._end, time_ns, [flags], pointing_rad, row.bursts)
        if not pile.looks:
            self._beside = {n: _nothing(f) for n, f in self.form.extras.items() if n != "bursts"}
        extras = {name: values[None] for name, values in self._beside.items()}
        looks = self._counted(pile.looks)
        return [self._output(data[None], stamp, extras=extras, warnings=row.warnings, looks=looks)]

    def _counted(self, looks: int) -> int:
        """As the request counts them: in averages."""
        return -(-looks // (self.chain.setup.processing.average if self._source.coherent else 1))

    def _stamp_rows(
        self,
        first: int,
        end: int,
        time_ns: NDArray[np.int64],
        flags: list[int],
        pointing_rad: NDArray[np.float64] | None,
        bursts: int = 0,
    ) -> Stamp:
        """For rows of one length, each with its ``flags``."""
        return Stamp(
            sequence=np.arange(first, end, (end - first) // len(flags)),
            end=end,
            time_ns=time_ns,
            flags=np.array(flags, np.uint8),
            calibration_id=self.chain.calibration_id(self._calibrated),
            settings_id=self.chain.setup.settings_id,
            scale=self.scale,
            pointing_rad=pointing_rad,
            bursts=np.array([bursts] * len(flags), np.int32),
        )

    def _moments(self, pile: MomentSums) -> Moments:
        noise = self._finder.of_sums(pile.sums, pile.looks, pile.pairs, self._source.worth)
        if not noise.known and self.request.subtract_noise:
            self._warn(LEFT_IN)
        if self._turn_rad is not None:
            turn = fastest_turn(pile.sums, self._cells.start, self._passed, pile.looks, pile.pairs)
            self._row.flags |= Quality.MOVING.value if turn > self._turn_rad else 0
        terms = None if pile.terms is None else pile.terms / pile.looks
        return Moments(pile.looks, pile.sums, noise, terms)


def _nothing(form: Form) -> NDArray[Any]:
    return np.full(form.shape, complex(np.nan, np.nan) if form.complex else np.nan)
