"""Doppler mode for radars that measure each element on its own.

A radar's processor hands its raw frames to a :class:`DwellProcessor`. That cuts them into dwells,
shares the dwells between threads, and gathers one row of a result from each. The spectra come from
:mod:`.transform`, and the velocities, moments and targets from :mod:`.dwell`.

Those modules give a Doppler shift as ``ω``, the phase advance for each frame. With frames ``T``
apart and the wavelength ``λ`` at the band's middle, the velocity is ``v = ω·λ / (4π·T)``. The
velocity axis spans ``ω = ±π``, and a faster target *folds* (aliases) onto it.
"""

from __future__ import annotations

import functools
import itertools
import math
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
from .detection import DwellMap
from .dwell import Dwell
from .taper import Taper, make_taper
from .transform import EchoSource, RangeDopplerTransform

LOOK_SHARE = 18 / 35
"""The share of :meth:`DwellProcessor.looks` that are independent: ``(Σw²)² / (N·Σw⁴)`` for Hann."""
BINS_PER_FRAME = 4
"""The default padding of a Doppler spectrum. It is chosen so that a peak loses under 0.1 dB."""
_MAX_VALUES = 1 << 25  # in one dwell: a chosen limit, which takes 256 MiB as complex64
# A Doppler shift takes two frames to measure, and suppression uses up one more.
_FEWEST_FRAMES, _FEWEST_FRAMES_SUPPRESSED = 2, 3
# A dwell with no clean run this long uses doubtful frames too. The length is a chosen one.
_SHORTEST_CLEAN_RUN = 4
# A sweep that is flat in more than this chosen share of the frames is a quiet channel, and not
# lost.
_MOST_FILLED = 0.75
_TIMING_TOLERANCE = 1.01  # a frame may overrun its period by 1 %, since users round their times
# Elements this close to their mean time, in frames, need no unfolding: a fold puts under 0.04°
# between them.
_NO_DELAY = 5e-5
_NAN = complex(np.nan, np.nan)


class DwellProcessor:
    """Makes the results of Doppler mode, with one row for each dwell of ``frames`` frames.

    Each method takes checked ``raw[frame, ...]``, and adds to ``flags[frame]``. A dwell uses its
    longest run of clean frames, since a hole would smear every echo in velocity.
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
        self._fewest_frames = _FEWEST_FRAMES_SUPPRESSED if suppress_fixed else _FEWEST_FRAMES
        if frames < self._fewest_frames:
            raise RadarInputError(
                f"Doppler mode needs a dwell of {self._fewest_frames} frames or more, and average "
                f"is {frames}: set average to the frames in a dwell, such as 32"
            )
        self._values_per_frame = len(echoes.times_s) * len(echoes.frequency_hz)
        if frames * self._values_per_frame > _MAX_VALUES:
            raise RadarInputError(
                f"in Doppler mode this radar can average at most "
                f"{_MAX_VALUES // self._values_per_frame} frames, not {frames}"
            )
        self._transform = RangeDopplerTransform(
            echoes, ranging, positive("frame_period_s", period_s)
        )
        needed = 2 * max(self._transform.delays) + self._transform.sweep_share
        if needed > _TIMING_TOLERANCE:
            raise RadarInputError(
                f"frames come {period_s:g} s apart, but one takes {needed * period_s:g} s: "
                "correct frame_rate_hz, or the time of a sweep or between pulses"
            )
        self.echoes = echoes
        self._read, self._ranging, self._frames = echoes.read, ranging, frames
        self._suppress_fixed, self._threads = suppress_fixed, threads
        self._elements = self._transform.elements
        self._locator = Locator(ranging)
        frequency_hz = echoes.frequency_hz
        if frequency_hz[0] <= 0:
            raise RadarInputError("Doppler mode needs the radio frequency: set carrier_hz")
        self._m_s_per_rad = SPEED_OF_LIGHT_M_S / (4 * np.pi * float(frequency_hz.mean()) * period_s)
        self._cells_per_rad = self._m_s_per_rad * period_s / self._locator.resolution_m
        _warm_up()

    @property
    def velocity_m_s(self) -> NDArray[np.float64]:
        """``[bin]``: the axis of :meth:`spectrum`, unless it is given ``bins``."""
        return self.velocities(BINS_PER_FRAME * self._frames)

    def velocities(self, bins: int) -> NDArray[np.float64]:
        """Return the velocity axis of a spectrum with so many bins, in m/s."""
        signed_bins = np.arange(bins, dtype=np.float64) - bins // 2
        return signed_bins * (2 * np.pi * self._m_s_per_rad / bins)

    def range_doppler(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        cells: slice | None = None,
        bins: int | None = None,
        window: str = "hann",
    ) -> RangeDoppler:
        """Return each cell's matrix in each Doppler bin."""
        start, stop = cell_span(cells, len(self._ranging.range_m))
        bins = self._checked_bins(bins, self._frames, window)
        out = uncleared((self._count_dwells(raw), bins, 4, stop - start), np.complex64)
        out[:, :, np.delete(np.arange(4), self._elements)] = _NAN

        def work(row: int, echoes: NDArray[Any]) -> None:
            self._fill_spectra(echoes, self._taper(echoes, bins, window), start, stop, out[row])

        merged, done = self._for_each_dwell(raw, flags, work)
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
        """Return each cell's total power in each Doppler bin."""
        start, stop = cell_span(cells, len(self._ranging.range_m))
        bins = self._checked_bins(bins, BINS_PER_FRAME * self._frames, window)
        power = np.full((self._count_dwells(raw), stop - start, bins), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> None:
            out = np.empty((bins, len(self._elements), stop - start), np.complex64)
            self._fill_spectra(echoes, self._taper(echoes, bins, window), start, stop, out)
            power[row] = (out.real**2 + out.imag**2).sum(axis=1).T

        merged, _ = self._for_each_dwell(raw, flags, work)
        range_m = self._ranging.range_m[start:stop]
        return DopplerSpectrum(range_m, self.velocities(bins), power, merged)

    def looks(self, raw: NDArray[Any], flags: NDArray[np.uint8]) -> Profiles:
        """Return one look for each frame, with the motion between the elements taken out.

        The looks of a dwell are its Doppler bins. By Parseval's theorem, their mean ``x·xᴴ`` is the
        dwell's covariance once the window's gain is divided out.
        """
        frames, cells = self._frames, len(self._ranging.range_m)
        out = np.full((len(raw), 4, cells), _NAN, np.complex64)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            taper, looks = self._taper(echoes, frames), out[row * frames : (row + 1) * frames]
            is_short = len(looks) < frames
            bins = np.full((frames, 4, cells), _NAN, np.complex64) if is_short else looks
            self._fill_spectra(echoes, taper, 0, cells, bins)
            uncompensated = max(self._transform.delays) > _NO_DELAY and self._unfold(echoes, bins)
            if is_short:
                # The block's last dwell has fewer frames than bins, so its bins go back to time.
                times = np.arange(len(looks)) - (len(echoes) - 1) / 2
                cycles = np.outer(times, np.fft.fftshift(np.fft.fftfreq(frames)))
                to_time = np.exp(-2j * np.pi * cycles) * (np.sqrt(len(looks)) / frames)
                looks[...] = np.tensordot(to_time, bins, 1)
            looks *= np.float32(taper.noise_gain**-0.5)
            return uncompensated

        merged, _ = self._for_each_dwell(raw, flags, work)
        return Profiles(self._ranging.range_m, matrices_of(out), merged.repeat(frames)[: len(raw)])

    def profiles(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], cells: slice | None = None
    ) -> Profiles:
        """Return the matrix and the velocity of the strongest motion in each cell."""
        span = slice(*cell_span(cells, len(self._ranging.range_m)))
        range_m, rows = self._ranging.range_m[span], self._count_dwells(raw)
        out = np.full((rows, 4, len(range_m)), _NAN, np.complex64)
        velocity, residual = np.full((2, rows, len(range_m)), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, self._frames)
            found = dwell.cells()
            out[row, self._elements] = (found.elements * self._ranging.gain)[:, span]
            velocity[row] = found.doppler_rad[span] * self._m_s_per_rad
            residual[row] = found.residual[span]
            return dwell.uncompensated

        merged, _ = self._for_each_dwell(raw, flags, work)
        return Profiles(range_m, matrices_of(out), merged, velocity, residual)

    def moments(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], cells: slice | None = None
    ) -> DopplerMoments:
        """Return the power, the mean velocity and the spectral width in each cell."""
        span = slice(*cell_span(cells, len(self._ranging.range_m)))
        range_m = self._ranging.range_m[span]
        out = np.full((4, self._count_dwells(raw), len(range_m)), np.nan, np.float32)

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, 2 * self._frames)
            values = dwell.moments()  # power, SNR, and then the mean and the width in radians
            values[0] *= self._ranging.gain**2
            values[2:] *= self._m_s_per_rad
            out[:, row] = values[:, span]
            return dwell.uncompensated

        merged, _ = self._for_each_dwell(raw, flags, work)
        return DopplerMoments(range_m, out[0], out[1], out[2], out[3], merged)

    def targets(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], request: DetectionRequest
    ) -> Targets:
        """Return the point targets of each dwell."""
        rows: list[list[Target]] = [[] for _ in range(self._count_dwells(raw))]

        def work(row: int, echoes: NDArray[Any]) -> bool:
            dwell = self._dwell(echoes, self._frames)
            rows[row] = dwell.targets(request, self._m_s_per_rad)
            return dwell.uncompensated

        merged, _ = self._for_each_dwell(raw, flags, work)
        return self._locator.collect(rows, self._elements, request.max_targets, merged)

    def _for_each_dwell(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        work: Callable[[int, NDArray[Any]], bool | None],
    ) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
        """Call ``work(row, echoes)`` on the best run of frames in each dwell that has enough.

        ``work`` returns true if the row must be flagged ``MOVING``. Return each dwell's flags, and
        whether ``work`` was called for it.
        """
        rows = self._count_dwells(raw)
        merged, done = np.zeros(rows, np.uint8), np.zeros(rows, np.bool_)
        shortest_clean = min(_SHORTEST_CLEAN_RUN, self._frames)

        def process_rows(first: int, last: int) -> None:
            for row in range(first, last):
                frames = slice(row * self._frames, (row + 1) * self._frames)
                echoes = self._read(raw[frames], flags[frames])
                run = _best_run(flags[frames], _filled_in(raw[frames]), shortest_clean)
                row_flags = int(np.bitwise_or.reduce(flags[frames]))
                if run.stop - run.start < self._frames:
                    row_flags |= Quality.INCOMPLETE
                done[row] = run.stop - run.start >= self._fewest_frames
                if done[row] and work(row, echoes[run]):
                    row_flags |= Quality.MOVING
                merged[row] = row_flags

        run_split(process_rows, len(merged), self._threads)
        return merged, done

    def _fill_spectra(
        self, echoes: NDArray[Any], taper: Taper, start: int, stop: int, out: NDArray[np.complex64]
    ) -> None:
        gain = self._ranging.gain[start:stop]
        self._transform.spectra(echoes, taper, self._suppress_fixed, start, gain, out)

    def _unfold(self, echoes: NDArray[Any], out: NDArray[np.complex64]) -> bool:
        """Transform the folded echoes in ``out[bin, 4, cell]`` again, at their true velocities.

        Return whether any motion could not be taken out.
        """
        frames, dwell = self._frames, self._dwell(echoes, self._frames)
        taper, gain = self._taper(echoes, frames), self._ranging.gain
        unfolded = out.copy()
        for signed_bins, cells in itertools.chain(dwell.folded_tails(), dwell.folded_targets()):
            middle = int(signed_bins[len(signed_bins) // 2])
            self._transform.spectra(echoes, taper, self._suppress_fixed, 0, gain, unfolded, middle)
            for true_bin, where in zip(signed_bins, cells, strict=True):
                folds, place = divmod(int(true_bin) + frames // 2, frames)
                # Phases refer to the dwell's middle. If that lies between two frames, each fold
                # adds π.
                sign = -1 if folds * (len(echoes) - 1) % 2 else 1
                np.copyto(out[place], sign * unfolded[true_bin - middle + frames // 2], where=where)
        return dwell.uncompensated

    def _dwell(self, echoes: NDArray[Any], bins: int) -> Dwell:
        taper = self._taper(echoes, bins)
        dwell_map = DwellMap(echoes, self._transform, taper, self._locator, self._suppress_fixed)
        return Dwell(dwell_map, self._cells_per_rad)

    def _taper(self, echoes: NDArray[Any], bins: int, window: str = "hann") -> Taper:
        return make_taper(window, self._transform.delays, len(echoes), bins)

    def _checked_bins(self, bins: int | None, default: int, window: str) -> int:
        """Check the user's ``bins`` and ``window``, and return the number of bins."""
        most = max(BINS_PER_FRAME * _MAX_VALUES // self._values_per_frame, default)
        bins = default if bins is None else whole("bins", bins, self._frames, most)
        make_window(window, self._frames)  # a bad name is refused even if no frame is usable
        return bins

    def _count_dwells(self, raw: NDArray[Any]) -> int:
        return math.ceil(len(raw) / self._frames)


@functools.cache
def _warm_up() -> None:
    """Run every kernel on a small dwell, so that none is compiled while frames are waiting.

    The dwell holds one moving target in one element. Its numbers do not matter.
    """
    frames, count = 4, 16
    frequency_hz, no_time = 1e9 + 1e6 * np.arange(count, dtype=np.float64), np.zeros(1)
    only_hh = np.eye(4)[:, :1]
    source = EchoSource(
        lambda raw, _: raw, only_hh[None], only_hh[:, 0] > 0, no_time, no_time, frequency_hz
    )
    ranging = Ranging(make_window("hann", count), count, range_axis(frequency_hz), "off")
    transform = RangeDopplerTransform(source, ranging, 1.0)
    taper = make_taper("hann", (0.0,), frames, frames)
    beat = 99 * np.cos(np.add.outer(np.arange(frames), np.arange(count)) * np.pi / 2)[:, None]
    for dtype in (np.int16, np.float32):
        dwell_map = DwellMap(beat.astype(dtype), transform, taper, Locator(ranging), False)
        Dwell(dwell_map, 1e-3).targets(DetectionRequest(0.1, 1, lambda _: True), 1.0)


def _filled_in(raw: NDArray[Any]) -> NDArray[np.bool_]:
    """Return ``[frame]``: whether a sweep of the frame holds one value throughout.

    That is how some recorders save a sweep that they lost.
    """
    count = raw.shape[-1]
    # About four samples of each sweep are compared first, which clears nearly all sweeps cheaply.
    flat = (raw[..., count // 8 :: max(count // 4, 1)] == raw[..., :1]).all(axis=-1)
    if flat.any():
        flat[flat] = (raw[flat] == raw[flat][:, :1]).all(axis=-1)
        flat &= flat.mean(axis=0) <= _MOST_FILLED
    return np.asarray(flat.reshape(len(raw), -1).any(axis=1))


def _best_run(flags: NDArray[np.uint8], lost: NDArray[np.bool_], enough: int) -> slice:
    """Return the longest run of clean frames if it is long ``enough``, or else of usable ones."""
    if not (flags.any() or lost.any()):
        return slice(0, len(flags))
    for worst in (CLEAN, DOUBTFUL):
        good = frame_rank(flags) <= worst
        edges = np.flatnonzero(np.diff(good & ~lost, prepend=False, append=False)).reshape(-1, 2)
        start, stop = edges[np.diff(edges).argmax()] if len(edges) else (0, 0)
        if stop - start >= enough:
            break
    return slice(int(start), int(stop))
