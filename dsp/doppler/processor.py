"""Doppler mode: frames are taken a dwell at a time, and the dwells are shared between threads."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import positive, whole
from ..errors import RadarInputError
from ..estimators.targets import DetectionRequest, Locator, Target
from ..kernels.fft import uncleared
from ..kernels.frame_rank import CLEAN, DOUBTFUL, frame_rank
from ..kernels.pool import run_split
from ..ranges import SPEED_OF_LIGHT_M_S, Ranging, cell_span, range_axis
from ..results import (
    DopplerMoments,
    DopplerSpectrum,
    Profiles,
    Quality,
    RangeDoppler,
    Targets,
    matrices_of,
)
from ..windows import make_window
from .dwell import Dwell
from .taper import Taper, make_taper
from .transform import EchoSource, RangeDopplerTransform

LOOK_SHARE = 18 / 35
"""The share of :meth:`DwellProcessor.looks` that are independent, under the Hann window."""
BINS_PER_FRAME = 4
_MAX_VALUES = 1 << 25
_SHORTEST_CLEAN_RUN = 4
_MOST_FILLED = 0.75  # a sweep that is flat more often is a quiet channel
_NO_DELAY = 5e-5  # in frames: a fold then turns the elements by under 0.04°
_NAN = complex(np.nan, np.nan)


class DwellProcessor:
    """Each method takes checked ``raw[frame, ...]``, and adds to ``flags[frame]``.

    A dwell uses its longest run of clean frames, since a hole would smear every echo in velocity.
    """

    def __init__(
        self,
        echoes: EchoSource,
        ranging: Ranging,
        *,
        frames: int,
        period_s: float,
        suppress_fixed: bool,
        threads: int,
    ) -> None:
        self._fewest = 3 if suppress_fixed else 2
        if frames < self._fewest:
            raise RadarInputError(
                f"Doppler mode needs a dwell of {self._fewest} frames or more, and average is "
                f"{frames}: set average to the frames in a dwell, such as 32"
            )
        self._values = len(echoes.times_s) * len(echoes.frequency_hz)
        if frames * self._values > _MAX_VALUES:
            raise RadarInputError(
                f"in Doppler mode this radar can average at most {_MAX_VALUES // self._values} "
                f"frames, not {frames}"
            )
        self._transformer = RangeDopplerTransform(
            echoes, ranging, positive("frame_period_s", period_s)
        )
        if (needed := 2 * max(self._transformer.delays) + self._transformer.sweep) > 1.01:
            raise RadarInputError(
                f"frames come {period_s:g} s apart, but one takes {needed * period_s:g} s: "
                "correct frame_rate_hz, or the time of a sweep or between pulses"
            )
        self._read, self._ranging, self._frames = echoes.read, ranging, frames
        self._suppress, self._threads = suppress_fixed, threads
        self._elements = self._transformer.elements
        self._locator = Locator(ranging)
        frequency_hz = echoes.frequency_hz
        if frequency_hz[0] <= 0:
            raise RadarInputError("Doppler mode needs the radio frequency: set carrier_hz")
        self._m_s_per_rad = SPEED_OF_LIGHT_M_S / (4 * np.pi * float(frequency_hz.mean()) * period_s)
        self._cells_per_rad = self._m_s_per_rad * period_s / self._locator.resolution_m
        _compile()

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """``[bin]``: the axis of :meth:`spectrum`, unless it is given ``bins``."""
        return self.velocities(BINS_PER_FRAME * self._frames)

    def velocities(self, bins: int) -> NDArray[np.float64]:
        steps = np.arange(bins, dtype=np.float64) - bins // 2
        return steps * (2 * np.pi * self._m_s_per_rad / bins)

    def range_doppler(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        cells: slice | None = None,
        bins: int | None = None,
        window: str = "hann",
    ) -> RangeDoppler:
        start, stop = cell_span(cells, len(self._ranging.range_m))
        bins = self._bins(bins, self._frames, window)
        out = uncleared((self._count(raw), bins, 4, stop - start), np.complex64)
        out[:, :, np.delete(np.arange(4), self._elements)] = _NAN

        def work(row: int, echoes: NDArray[Any]) -> None:
            self._spectra(echoes, self._taper(echoes, bins, window), start, stop, out[row])

        merged, done = self._each(raw, flags, work)
        out[~done] = _NAN
        matrices = out.reshape(len(out), bins, 2, 2, stop - start).transpose(0, 4, 1, 2, 3)
        range_m = self._ranging.range_m[start:stop]
        return RangeDoppler(range_m, self.velocities(bins), matrices, merged)

    def spectrum(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        cells: slice | None = None,
        bins: int | None = None,
        window: str = "hann",
    ) -> DopplerSpectrum:
        start, stop = cell_span(cells, len(self._ranging.range_m))
        bins = self._bins(bins, BINS_PER_FRAME * self._frames, window)
        power = np.full((self._count(raw), stop - start, bins), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> None:
            out = np.empty((bins, len(self._elements), stop - start), np.complex64)
            self._spectra(echoes, self._taper(echoes, bins, window), start, stop, out)
            power[row] = (out.real**2 + out.imag**2).sum(axis=1).T

        merged, _ = self._each(raw, flags, work)
        range_m = self._ranging.range_m[start:stop]
        return DopplerSpectrum(range_m, self.velocities(bins), power, merged)

    def looks(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> Profiles:
        frames, cells = self._frames, len(self._ranging.range_m)
        out = np.full((len(raw), 4, cells), _NAN, np.complex64)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            taper, own = self._taper(echoes, frames), out[row * frames : (row + 1) * frames]
            bins = own if len(own) == frames else np.full((frames, 4, cells), _NAN, np.complex64)
            self._spectra(echoes, taper, 0, cells, bins)
            unsure = max(self._transformer.delays) > _NO_DELAY and self._unfold(echoes, bins)
            if bins is not own:  # in time, a short dwell has no more values than frames
                times = np.arange(len(own)) - (len(echoes) - 1) / 2
                back = np.exp(
                    -2j * np.pi * np.outer(times, np.fft.fftshift(np.fft.fftfreq(frames)))
                )
                own[...] = np.tensordot(back * (np.sqrt(len(own)) / frames), bins, 1)
            own *= np.float32(taper.noise_gain**-0.5)
            return unsure

        merged, _ = self._each(raw, flags, work)
        return Profiles(self._ranging.range_m, matrices_of(out), merged.repeat(frames)[: len(raw)])

    def profiles(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], cells: slice | None = None
    ) -> Profiles:
        span = slice(*cell_span(cells, len(self._ranging.range_m)))
        range_m, rows = self._ranging.range_m[span], self._count(raw)
        out = np.full((rows, 4, len(range_m)), _NAN, np.complex64)
        velocity, residual = np.full((2, rows, len(range_m)), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, self._frames)
            found = dwell.cells()
            out[row, self._elements] = (found.elements * self._ranging.gain)[:, span]
            velocity[row] = found.turn_rad[span] * self._m_s_per_rad
            residual[row] = found.residual[span]
            return dwell.unsure

        merged, _ = self._each(raw, flags, work)
        return Profiles(range_m, matrices_of(out), merged, velocity, residual)

    def moments(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], cells: slice | None = None
    ) -> DopplerMoments:
        span = slice(*cell_span(cells, len(self._ranging.range_m)))
        range_m = self._ranging.range_m[span]
        out = np.full((4, self._count(raw), len(range_m)), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, 2 * self._frames)
            values = dwell.moments()
            values[0] *= self._ranging.gain**2
            values[2:] *= self._m_s_per_rad
            out[:, row] = values[:, span]
            return dwell.unsure

        merged, _ = self._each(raw, flags, work)
        return DopplerMoments(range_m, out[0], out[1], out[2], out[3], merged)

    def targets(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], request: DetectionRequest
    ) -> Targets:
        rows: list[list[Target]] = [[] for _ in range(self._count(raw))]

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, self._frames)
            rows[row] = dwell.targets(request, self._m_s_per_rad)
            return dwell.unsure

        merged, _ = self._each(raw, flags, work)
        return self._locator.collect(rows, self._elements, request.most, merged)

    def _each(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        work: Callable[[int, NDArray[Any]], bool | None],
    ) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
        """Each dwell's flags, and whether it was worked on. ``work`` says if it is ``MOVING``."""
        merged, done = np.zeros(self._count(raw), np.uint8), np.zeros(self._count(raw), np.bool_)

        def some(first: int, last: int) -> None:
            for row in range(first, last):
                span = slice(row * self._frames, (row + 1) * self._frames)
                echoes = self._read(raw[span], flags[span])
                run = _best_run(
                    flags[span], _filled_in(raw[span]), min(_SHORTEST_CLEAN_RUN, self._frames)
                )
                found = int(np.bitwise_or.reduce(flags[span]))
                if run.stop - run.start < self._frames:
                    found |= Quality.INCOMPLETE
                done[row] = run.stop - run.start >= self._fewest
                if done[row] and work(row, echoes[run]):
                    found |= Quality.MOVING
                merged[row] = found

        run_split(some, len(merged), self._threads)
        return merged, done

    def _spectra(
        self, echoes: NDArray[Any], taper: Taper, start: int, stop: int, out: NDArray[np.complex64]
    ) -> None:
        gain = self._ranging.gain[start:stop]
        self._transformer.spectra(echoes, taper, self._suppress, start, gain, out)

    def _unfold(self, echoes: NDArray[Any], out: NDArray[np.complex64]) -> bool:
        """Redo what lies past the axis in ``out[bin, 4, cell]``. Says if any stays in doubt."""
        frames, dwell = self._frames, self._dwell(echoes, self._frames)
        where = (self._taper(echoes, frames), self._suppress, 0, self._ranging.gain)
        again = out.copy()
        for signed, cells in itertools.chain(dwell.across_the_ends(), dwell.past_the_axis()):
            middle = int(signed[len(signed) // 2])
            self._transformer.spectra(echoes, *where, again, middle)
            for true, own in zip(signed, cells, strict=True):
                folds, place = divmod(int(true) + frames // 2, frames)
                sign = -1 if folds * (len(echoes) - 1) % 2 else 1  # of the dwell's middle
                np.copyto(out[place], sign * again[true - middle + frames // 2], where=own)
        return dwell.unsure

    def _dwell(self, echoes: NDArray[Any], bins: int) -> Dwell:
        parts = self._transformer, self._taper(echoes, bins), self._locator
        return Dwell(echoes, *parts, self._suppress, self._cells_per_rad)

    def _taper(self, echoes: NDArray[Any], bins: int, window: str = "hann") -> Taper:
        return make_taper(window, self._transformer.delays, len(echoes), bins)

    def _bins(self, bins: int | None, usual: int, window: str) -> int:
        most = max(BINS_PER_FRAME * _MAX_VALUES // self._values, usual)
        bins = usual if bins is None else whole("bins", bins, self._frames, most)
        make_window(window, self._frames)  # a bad name is refused even if no frame is usable
        return bins

    def _count(self, raw: NDArray[Any]) -> int:
        return -(-len(raw) // self._frames)


@functools.cache
def _compile() -> None:
    """Run every kernel on a small dwell, so that none is compiled while frames are waiting."""
    frames, count = 4, 16
    frequency_hz, instant = 1e9 + 1e6 * np.arange(count, dtype=np.float64), np.zeros(1)
    one = np.eye(4)[:, :1]
    source = EchoSource(
        lambda raw, _: raw, one[None], one[:, 0] > 0, instant, instant, frequency_hz
    )
    ranging = Ranging(make_window("hann", count), count, range_axis(frequency_hz), "off")
    transformer, taper = (
        RangeDopplerTransform(source, ranging, 1.0),
        make_taper("hann", (0.0,), frames, frames),
    )
    beat = 99 * np.cos(np.add.outer(np.arange(frames), np.arange(count)) * np.pi / 2)[:, None]
    for dtype in (np.int16, np.float32):
        dwell = Dwell(beat.astype(dtype), transformer, taper, Locator(ranging), False, 1e-3)
        dwell.targets(DetectionRequest(0.1, 1, lambda _: True), 1.0)


def _filled_in(raw: NDArray[Any]) -> NDArray[np.bool_]:
    """``[frame]``: whether a sweep that varies in others is flat, as recorders save a loss."""
    count = raw.shape[-1]
    flat = (raw[..., count // 8 :: max(count // 4, 1)] == raw[..., :1]).all(axis=-1)
    if flat.any():
        flat[flat] = (raw[flat] == raw[flat][:, :1]).all(axis=-1)
        flat &= flat.mean(axis=0) <= _MOST_FILLED
    return np.asarray(flat.reshape(len(raw), -1).any(axis=1))


def _best_run(flags: NDArray[np.uint8], lost: NDArray[np.bool_], enough: int) -> slice:
    """The longest run of clean frames if it is long ``enough``, or else that of usable ones."""
    if not (flags.any() or lost.any()):
        return slice(0, len(flags))
    for worst in (CLEAN, DOUBTFUL):
        good = frame_rank(flags) <= worst
        edges = np.flatnonzero(np.diff(good & ~lost, prepend=False, append=False)).reshape(-1, 2)
        start, stop = edges[np.diff(edges).argmax()] if len(edges) else (0, 0)
        if stop - start >= enough:
            break
    return slice(int(start), int(stop))
