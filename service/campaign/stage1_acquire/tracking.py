"""Holding a point target still while its frames are averaged, although it sways or creeps.

The phase common to a frame's elements means nothing, but a plain mean of unlike phases is too
faint. So each pulse's echo is turned and shifted onto the first ones before it is added. The plain
mean is made too, and is kept if nothing moved. ``motion.py`` judges the motion that was seen.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.coherent_average import GroupMeans, InterleavedAverager, interleaved_average
from ....dsp.estimators.noise_floor import floor_from_quantile
from ....dsp.estimators.peaks import parabolic_peak
from ....dsp.windows import make_window
from ..model.measured import Complex, Floats, Spectra
from ..model.step_report import TINY_POWER, Finding, decibels
from ..model.steps import own_response
from ..ranging.axes import SEARCH_WINDOW, Axes
from ..ranging.cable_delays import estimate_cable_delays, observe_point_delays
from ..ranging.peak_search import PeakSearch
from .clean_frames import CleanFrames
from .motion import MotionSums, Pulses, judge_coherence, judge_drift, judge_fading

_TRACK_CELLS = np.arange(-2, 2.1, 0.5)  # where the peak is sought, around its last place
_NOISE_CELLS = np.array([-10, -8, -6, 6, 8, 10])  # clear of the main lobe wherever the peak is
# The most that interpolation may add to the logarithm of the power. Between those half cells, a
# true peak adds about 0.06, so more comes from noise.
_MOST_LOG_RISE = 0.5
_LOCK_FRAMES = 8  # of the first block, which are enough to find the target
# The signal to noise that a pulse needs in one frame for its own phase, or its own range, to be
# followed. A weaker pulse takes the strongest pulse's phase, or the block's range.
_OWN_PHASE_SNR, _OWN_RANGE_SNR = 30.0, 300.0
# The target has moved if its echo scatters beyond the noise by this many standard errors, and by
# enough of its power to matter (0.0004 dB).
_MOVED_ERRORS, _MOVED_SHARE = 6, 1e-4
# A frame is disturbed, as by a passer-by, if its echo exceeds the median by all of these chosen
# margins: a share of the median, a multiple of the scatter, and a multiple of the rms noise. That
# is judged only in a block of enough frames, whose echo is steady, and of which few stand out.
_DISTURBED_SHARE, _DISTURBED_SCATTERS, _DISTURBED_NOISES = 0.15, 6, 5
_FEWEST_JUDGED, _STEADY_SHARE, _MOST_DISTURBED_SHARE = 8, 0.02, 0.25
_RMS_PER_MEDIAN_DEVIATION = 1.5  # for Gaussian scatter
_LEAST_NOISE_SHARE = 1e-6  # of the strongest pulse's power, so that leakage alone is not followed
_DISTURBED = "disturbed: keep people and vehicles out of the beam"


class SteadiedAverage(NamedTuple):
    """The mean of a point target's frames in groups, and what its motion showed."""

    groups: GroupMeans
    motion_db: float | None = None
    """What a plain mean would have lost, if the target moved."""
    findings: tuple[Finding, ...] = ()


def steadied_average(
    search: PeakSearch,
    frames: CleanFrames,
    first: Spectra,
    blocks: Iterable[Spectra],
    background_removed: bool,
) -> SteadiedAverage:
    """Average a point target's ``blocks``, which begin with ``first`` and come from ``frames``.

    Frames in which something else entered the target's cell are left out, and counted there.
    """
    axes = search.axes
    response = own_response(search.step.target, axes.frequency_hz)
    some = first[:: int(np.ceil(len(first) / _LOCK_FRAMES))] / response[:, None, None]
    delays = estimate_cable_delays(observe_point_delays(search, some), axes)
    undelay = axes.advance(delays.shifts_m(axes))
    peak = search.locate(some * undelay, background_removed, padding=2)
    if peak is None or len(first) == 1:
        return SteadiedAverage(interleaved_average(blocks))
    window = make_window(SEARCH_WINDOW, len(response)) / response
    weights = (window[:, None, None] * undelay).astype(np.complex64)
    tracker = _Tracker(_RangeProbe(axes, peak.range_m + axes.offset_m, weights), first)
    for block in blocks:
        frames.reject(tracker.add(block), _DISTURBED)
    return tracker.result(frames.rejected)


class _RangeProbe:
    """Gives the range profile at a few cells around the target, without a whole transform."""

    def __init__(self, axes: Axes, range_m: float, weights: NDArray[np.complex64]) -> None:
        self.axes, self._range_m, self._weights = axes, range_m, weights
        self._offsets = axes.advance(np.r_[_TRACK_CELLS, _NOISE_CELLS] * axes.cell_m).T

    def cells(self, block: Spectra, shift_m: float) -> Complex:
        """Return ``[frame, cell, element]`` around ``shift_m`` beyond the target's first range."""
        probes = self._offsets * self.axes.advance(self._range_m + shift_m)
        weighted = np.nan_to_num(block * self._weights).reshape(*block.shape[:2], -1)
        return np.asarray(probes.astype(np.complex64) @ weighted, np.complex128)


class _Tracker:
    """Follows one echo from block to block, and averages its frames both plainly and aligned."""

    def __init__(self, probe: _RangeProbe, first: Spectra) -> None:
        self._probe, self._axes, self._shift_m = probe, probe.axes, 0.0
        self._pulses = _learn_pulses(probe.axes, probe.cells(first, 0.0))
        self._sums = MotionSums(self._pulses, len(_NOISE_CELLS))
        self._plain, self._aligned = InterleavedAverager(), InterleavedAverager()

    def add(self, block: Spectra) -> int:
        """Add a block, and return how many of its frames were left out as disturbed."""
        leader = self._pulses.leader
        cells = self._probe.cells(block, self._shift_m) @ self._pulses.patterns.conj().T
        echoes, shifts_m = self._follow(cells[:, : len(_TRACK_CELLS)])
        kept = ~_disturbed(np.abs(echoes[:, leader]), self._pulses.leader_noise**0.5)
        block, echoes, shifts_m = block[kept], echoes[kept], shifts_m[kept]
        self._shift_m = float(shifts_m[-1, leader])
        self._sums.add(echoes, shifts_m, cells[kept, len(_TRACK_CELLS) :])
        turns = self._axes.advance(shifts_m) * np.exp(-1j * np.angle(echoes))
        self._plain.add(block)
        self._aligned.add(block * self._by_element(turns).swapaxes(0, 1))
        return int((~kept).sum())

    def result(self, missing: int) -> SteadiedAverage:
        """Return the average. ``missing`` frames were left out from among those that were added."""
        sums, leader, followed = self._sums, self._pulses.leader, self._pulses.followed
        if sums.count < 2:
            return SteadiedAverage(self._plain.groups())
        count, noise = sums.count, sums.noise()
        power, size = sums.power / count, sums.size / count + TINY_POWER
        steady = np.square(np.abs(sums.echo / count))
        excess = (power - steady) * count / (count - 1) - noise
        moved = excess > np.maximum(_MOVED_ERRORS * noise / np.sqrt(count), _MOVED_SHARE * power)
        if power[leader] < 2 * noise[leader] or not (moved & followed).any():
            return SteadiedAverage(self._plain.groups())

        signal = np.maximum(power - noise, TINY_POWER)
        # Turning a noisy echo by its own phase adds a little to it, and dims those that follow it.
        gain = np.sqrt(signal) / size
        gain = np.where(followed, gain, 1 / gain[leader])
        intervals = count + missing - 1
        lags, drifting = judge_drift(sums, self._axes, intervals, noise / signal)
        drift_rad = lags * sums.turned_rad / intervals
        phase = np.angle(sums.echo[leader]) + np.angle(sums.relative) * followed - drift_rad
        back = self._axes.advance(-sums.shift_m / count) * gain * np.exp(1j * phase)
        aligned = self._aligned.groups()
        fading = np.sqrt(max(power[leader] - size[leader] ** 2 - noise[leader], 0)) / size[leader]
        return SteadiedAverage(
            GroupMeans(aligned.means * self._by_element(back), aligned.frames),
            max(decibels(signal[leader] / (steady[leader] + TINY_POWER)), 0.0),
            (*judge_fading(fading), *judge_coherence(sums, noise / signal, lags), *drifting),
        )

    def _follow(self, cells: Complex) -> tuple[Complex, Floats]:
        """Return the echo ``[frame, pulse]`` at its peak, and its shift from the first range."""
        pulses, power = self._pulses, np.square(np.abs(cells)) + TINY_POWER
        # In noise, only the block as a whole shows where the target is.
        pooled = np.median(power[..., pulses.leader], axis=0)[:, None]
        level = np.log(np.where(pulses.ranged, power, pooled))
        top = level[:, 1:-1].argmax(axis=1, keepdims=True) + 1
        before, here, after = (np.take_along_axis(level, top + k, 1)[:, 0] for k in (-1, 0, 1))
        between, height = parabolic_peak(before, here, after)
        echoes = np.take_along_axis(cells, top, 1)[:, 0]
        echoes = echoes * np.exp(np.minimum(height - here, _MOST_LOG_RISE) / 2)
        cells_off = _TRACK_CELLS[top[:, 0]] + between * (_TRACK_CELLS[1] - _TRACK_CELLS[0])
        shifts_m = self._shift_m + cells_off * self._axes.cell_m
        source = np.where(pulses.followed, np.arange(echoes.shape[1]), pulses.leader)
        turned = np.abs(echoes) * np.exp(1j * np.angle(echoes[:, source]))
        return turned, shifts_m[:, source]

    def _by_element(self, factors: Complex) -> NDArray[np.complex64]:
        """Return ``factors[..., pulse]`` as a factor on each element."""
        spread = factors[..., self._pulses.elements.argmax(axis=0)].astype(np.complex64)
        return spread.reshape(*factors.shape[:-1], -1, 2)


def _learn_pulses(axes: Axes, cells: Complex) -> Pulses:
    """Find the echo's pattern in each pulse, and which pulses are strong enough to follow."""
    element_times_s = _element_times_s(axes)
    times_s = np.unique(element_times_s[np.isfinite(element_times_s)])
    elements = element_times_s == times_s[:, None]
    peak = cells[:, len(_TRACK_CELLS) // 2]
    # Each frame counts alike, so that one with a stranger in it does not set the pattern.
    unit = peak / (np.linalg.norm(peak, axis=1, keepdims=True) + TINY_POWER)
    patterns = np.array(
        [np.linalg.svd(unit * own, full_matrices=False)[2][0] * own for own in elements]
    )
    projected = cells @ patterns.conj().T
    levels = np.median(np.abs(projected[:, : len(_TRACK_CELLS)]).max(axis=1), axis=0)
    variances = projected[:, len(_TRACK_CELLS) :].var(axis=0, ddof=1)
    noise = floor_from_quantile(variances, looks=len(cells) - 1, axis=0)
    leader = int(levels.argmax())
    snr = levels**2 / (noise + _LEAST_NOISE_SHARE * levels[leader] ** 2 + TINY_POWER)
    followed = (snr > _OWN_PHASE_SNR) | (np.arange(len(snr)) == leader)
    ranged = snr > _OWN_RANGE_SNR
    return Pulses(elements, times_s, patterns, leader, float(noise[leader]), followed, ranged)


def _element_times_s(axes: Axes) -> Floats:
    """Return when in a frame each element or field is measured, or NaN if it is not."""
    radar = axes.description.radar
    if (states := radar.transmit_states) is not None:
        return np.repeat(np.arange(len(states)) * radar.frame_duration_s / len(states), 2)
    return np.array([radar.element_times_s.get(r + t, np.nan) for r in "hv" for t in "hv"])


def _disturbed(sizes: Floats, noise_rms: float) -> NDArray[np.bool_]:
    """Return the few frames in which something, such as a passer-by, adds to a steady echo.

    This is not RFI. It is a real echo in the target's own cell, so the RFI screen rightly keeps it.
    """
    level = np.median(sizes)
    scatter = _RMS_PER_MEDIAN_DEVIATION * np.median(np.abs(sizes - level))
    margin = max(
        _DISTURBED_SHARE * level, _DISTURBED_SCATTERS * scatter, _DISTURBED_NOISES * noise_rms
    )
    odd = sizes - level > margin
    steady = len(sizes) >= _FEWEST_JUDGED and scatter < _STEADY_SHARE * level + noise_rms
    return np.asarray(odd & (steady and odd.mean() <= _MOST_DISTURBED_SHARE))
