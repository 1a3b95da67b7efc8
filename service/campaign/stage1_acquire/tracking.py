"""A target that sways or creeps, held still while its frames are averaged.

The phase common to a frame's elements means nothing, but a plain mean of unlike phases is too
faint. So each pulse's echo is turned and shifted onto the first ones before it is added.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ....dsp.capabilities import capabilities_of
from ....dsp.windows import make_window
from ..model.measurement import Complex, Finding, Floats, decibels
from ..ranging.axes import SEARCH_WINDOW, Axes
from ..ranging.cable_delays import echo_votes, elect
from ..ranging.peak_search import Search
from .clean_frames import Dealer, Frames, Groups

DISTURBED = "disturbed: keep people and vehicles out of the beam"

_TRACK_CELLS = np.arange(-2, 2.1, 0.5)
_NOISE_CELLS = np.array([-10, -8, -6, 6, 8, 10])
_OWN_PHASE, _OWN_RANGE = 30.0, 300.0  # a frame's signal to noise, for each to be followed
_FADING, _FADED = 0.05, 0.35  # the scatter of the amplitude
_INCOHERENT = 0.6
_PHASE_ERROR_DEG = 2.0
_TURN_DEG, _FOLLOWED_DEG = 20.0, 120.0  # from frame to frame


class Steadied(NamedTuple):
    groups: Groups
    motion_db: float | None
    """What a plain mean would have lost, if the target moved."""
    findings: list[Finding]


class Tracker:
    """Averages frames both plainly and aligned, and keeps the plain mean if nothing moved."""

    def __init__(self, search: Search, first: Frames, own: Complex, alone: bool) -> None:
        """``own[frequency]`` is the target's response, and ``alone`` as for the search."""
        self._axes = axes = search.axes
        self._plain, self._aligned = Dealer(), Dealer()
        self._pulses, self._times_s = _pulses(axes)
        some = first[:: -(-len(first) // 8)] / own[:, None, None]
        undelay = axes.advance(elect(echo_votes(search, some), axes).shifts_m(axes))
        peak = search.locate(some * undelay, alone, padding=2)
        self._found = peak is not None and len(first) > 1
        if peak is None or not self._found:
            return
        self._range_m = peak.range_m + axes.offset_m
        window = make_window(SEARCH_WINDOW, len(own)) / own
        self._weights = (window[:, None, None] * undelay).astype(np.complex64)
        self._probes = axes.advance(np.r_[_TRACK_CELLS, _NOISE_CELLS] * axes.cell_m).T
        self._shift_m = 0.0
        self._learn(self._cells(first))
        self._sums = _Sums(len(self._pulses))

    def add(self, block: Frames) -> int:
        """Returns how many frames were left out, since something else was in the target's cell."""
        if not self._found:
            self._plain.add(block)
            return 0
        cells = self._cells(block) @ self._patterns.conj().T
        echoes, shifts_m = self._follow(cells[:, : len(_TRACK_CELLS)])
        kept = self._undisturbed(np.abs(echoes[:, self._leader]))
        block, echoes, shifts_m = block[kept], echoes[kept], shifts_m[kept]
        self._shift_m = float(shifts_m[-1, self._leader])
        self._sums.add(echoes, shifts_m, cells[kept, len(_TRACK_CELLS) :], self._leader)
        turns = self._axes.advance(shifts_m) * np.exp(-1j * np.angle(echoes))
        self._plain.add(block)
        self._aligned.add(block * self._spread(turns).swapaxes(0, 1))
        return int((~kept).sum())

    def result(self, missing: int) -> Steadied:
        """``missing`` frames were left out from among those that were added."""
        plain = self._plain.groups()
        if not self._found or self._sums.count < 2:
            return Steadied(plain, None, [])
        sums, leader = self._sums, self._leader
        count, noise = sums.count, sums.noise()
        power, size = sums.power / count, sums.size / count + 1e-300
        steady = np.square(np.abs(sums.echo / count))
        scatter = (power - steady) * count / (count - 1)
        moved = scatter - noise > np.maximum(6 * noise / np.sqrt(count), 1e-4 * power)
        if power[leader] < 2 * noise[leader] or not (moved & self._followed).any():
            return Steadied(plain, None, [])
        signal = np.maximum(power - noise, 1e-300)
        # Turning a noisy echo by its own phase adds a little to it, and dims those that follow it.
        gain = np.sqrt(signal) / size
        gain = np.where(self._followed, gain, 1 / gain[leader])
        steps = count + missing - 1
        lags, moving = self._steady_motion(steps, noise / signal)
        drift_rad = lags * sums.turned_rad / steps
        phase = np.angle(sums.echo[leader]) + np.angle(sums.relative) * self._followed - drift_rad
        back = self._axes.advance(-sums.shift_m / count) * gain * np.exp(1j * phase)
        aligned = self._aligned.groups()
        groups = Groups(aligned.means * self._spread(back), aligned.shares)
        motion_db = max(decibels(signal[leader] / (steady[leader] + 1e-300)), 0.0)
        fading = np.sqrt(max(power[leader] - size[leader] ** 2 - noise[leader], 0)) / size[leader]
        findings = [*_fading(fading), *self._incoherence(noise / signal, lags), *moving]
        return Steadied(groups, motion_db, findings)

    def _cells(self, block: Frames) -> Complex:
        """``[frame, probe, element]``: the range profile around where the target last was."""
        probes = self._probes * self._axes.advance(self._range_m + self._shift_m)
        weighted = np.nan_to_num(block * self._weights).reshape(*block.shape[:2], -1)
        return np.asarray(probes.astype(np.complex64) @ weighted, np.complex128)

    def _learn(self, cells: Complex) -> None:
        """The echo's pattern in each pulse, and which pulses are strong enough to follow."""
        peak = cells[:, len(_TRACK_CELLS) // 2]
        # Each frame counts alike, so that one with a stranger in it does not set the pattern.
        unit = peak / (np.linalg.norm(peak, axis=1, keepdims=True) + 1e-300)
        self._patterns = np.array(
            [np.linalg.svd(unit * lit, full_matrices=False)[2][0] * lit for lit in self._pulses]
        )
        projected = cells @ self._patterns.conj().T
        sizes = np.abs(projected[:, : len(_TRACK_CELLS)]).max(axis=1)
        levels = np.median(sizes, axis=0)
        noise = np.median(projected[:, len(_TRACK_CELLS) :].var(axis=0, ddof=1), axis=0)
        self._leader = leader = int(levels.argmax())
        snr = levels**2 / (noise + 1e-6 * levels[leader] ** 2 + 1e-300)
        self._followed = (snr > _OWN_PHASE) | (np.arange(len(snr)) == leader)
        self._ranged = snr > _OWN_RANGE
        self._noise = float(noise[leader])

    def _undisturbed(self, sizes: Floats) -> NDArray[np.bool_]:
        """All but a few frames in which something adds to an otherwise steady echo."""
        level = np.median(sizes)
        scatter, noise = 1.5 * np.median(np.abs(sizes - level)), self._noise**0.5
        odd = sizes - level > max(0.15 * level, 6 * scatter, 5 * noise)
        steady = len(sizes) >= 8 and scatter < 0.02 * level + noise and odd.mean() <= 0.25
        return np.asarray(~(odd & steady))

    def _follow(self, cells: Complex) -> tuple[Complex, Floats]:
        """The echo ``[frame, pulse]`` at its peak, and how far that lies from the first ones."""
        power = np.square(np.abs(cells)) + 1e-300
        # In noise, only the block as a whole shows where the target is.
        pooled = np.median(power[..., self._leader], axis=0)[:, None]
        level = np.log(np.where(self._ranged, power, pooled))
        top = level[:, 1:-1].argmax(axis=1, keepdims=True) + 1
        before, here, after = (np.take_along_axis(level, top + k, 1)[:, 0] for k in (-1, 0, 1))
        bend = np.maximum(2 * here - before - after, 1e-9)
        between = np.clip((after - before) / (2 * bend), -1, 1)
        echoes = np.take_along_axis(cells, top, 1)[:, 0]
        echoes = echoes * np.exp(np.minimum(bend, 1) * between**2 / 4)
        cells_off = _TRACK_CELLS[top[:, 0]] + between * (_TRACK_CELLS[1] - _TRACK_CELLS[0])
        shifts_m = self._shift_m + cells_off * self._axes.cell_m
        source = np.where(self._followed, np.arange(echoes.shape[1]), self._leader)
        turned = np.abs(echoes) * np.exp(1j * np.angle(echoes[:, source]))
        return turned, shifts_m[:, source]

    def _spread(self, factors: Complex) -> NDArray[np.complex64]:
        """``[..., pulse]`` as a factor on each element."""
        spread = factors[..., self._pulses.argmax(axis=0)].astype(np.complex64)
        return spread.reshape(*factors.shape[:-1], -1, 2)

    def _incoherence(self, noise_shares: Floats, lags: Floats) -> list[Finding]:
        """Of the scatter in phase between the pulses, what neither noise nor a sway explains."""
        sums = self._sums
        coherence = np.abs(sums.relative) / (sums.joint + 1e-300)
        jitter = 1 - coherence**2 - noise_shares - noise_shares[self._leader]
        jitter -= lags**2 * sums.turn_variance()
        worst = int(np.argmax(np.where(self._followed, jitter, -np.inf)))
        error_deg = np.degrees(np.sqrt(2 * max(jitter[worst], 0) / sums.count))
        if error_deg < _PHASE_ERROR_DEG and coherence[worst] > _INCOHERENT:
            return []
        text = (
            "The target moves between the pulses of a frame, so H and V have lost coherence "
            f"({coherence[worst]:.2f}): steady the target and the radar, or take more frames."
        )
        return [("bad" if coherence[worst] < _INCOHERENT else "weak", text)]

    def _steady_motion(self, steps: int, noise_shares: Floats) -> tuple[Floats, list[Finding]]:
        """A sway leaves H and V alike on average, but a steady drift parts their phases.

        Returns each pulse's time after the leader's, in frames, if that is stated or seen.
        """
        sums, description = self._sums, self._axes.description
        radar, nothing = description.radar, np.zeros(len(self._times_s))
        if abs(sums.smooth) < 0.7 * (sums.count - 1):
            return nothing, []
        m_per_deg = speed_of_light / self._axes.frequency_hz.mean() / 720
        turn_deg = abs(np.degrees(sums.turned_rad)) / steps
        walk_m = abs(sums.last_m - sums.first_m)
        if walk_m > 0.3 * self._axes.cell_m and self._ranged[self._leader]:
            turn_deg = max(turn_deg, walk_m / steps / m_per_deg)  # it may pass half a turn
        shares = (self._times_s - self._times_s[self._leader]) / description.frame_period_s
        timed = radar.element_times_known and description.frame_rate_hz is not None
        if turn_deg < _FOLLOWED_DEG and capabilities_of(radar).separate_channels:
            # A sway's changing speed shows how far apart the pulses really are.
            last = int(np.argmax(np.abs(shares) * self._followed))
            if not timed and shares[last] and self._followed[last]:
                seen, error = sums.lag(last, noise_shares[self._leader])
                if timed := error * turn_deg < _PHASE_ERROR_DEG / 4:
                    shares = shares * (seen / shares[last])
            if timed:
                return shares, []
        share = float(np.ptp(shares))
        if not capabilities_of(radar).separate_channels:
            share = radar.frame_duration_s / description.frame_period_s / 2
        if not share or (turn_deg * share < _PHASE_ERROR_DEG and turn_deg < _TURN_DEG):
            return nothing, []
        worst_deg = min(turn_deg * (share if timed else max(share, 0.5)), 180)
        text = (
            f"The target moves steadily, by {1e3 * turn_deg * m_per_deg:.2g} mm a frame, and so "
            f"between H and V: their phases are off by up to {worst_deg:.0f}°. "
            "Fix the target and the radar in place."
        )
        return nothing, [("weak", text)]


class _Sums:
    """Over the frames, for each pulse."""

    def __init__(self, pulses: int) -> None:
        self.count = 0
        self.echo, self.relative = np.zeros((2, pulses), complex)
        self.power, self.size, self.joint, self.shift_m = np.zeros((4, pulses))
        self._beside_power = np.zeros((len(_NOISE_CELLS), pulses))
        self._beside_count = 0
        self.turned_rad = self.first_m = self.last_m = 0.0
        self.smooth = 0j
        self._last: Complex = np.zeros((0, pulses), complex)
        self._first: Complex = np.ones(pulses, complex)
        self._moments = np.zeros((pulses, 3, 3))

    def add(self, echoes: Complex, shifts_m: Floats, beside: Complex, leader: int) -> None:
        if not self.count:
            self.first_m, self._first = shifts_m[0, leader], echoes[0] * echoes[0, leader].conj()
        self.last_m = shifts_m[-1, leader]
        self.count += len(echoes)
        self.echo += echoes.sum(axis=0)
        self.size += np.abs(echoes).sum(axis=0)
        self.power += np.square(np.abs(echoes)).sum(axis=0)
        self.shift_m += shifts_m.sum(axis=0)
        products = echoes * echoes[:, leader, None].conj()
        self.relative += products.sum(axis=0)
        self.joint += np.abs(products).sum(axis=0)
        # About each block's own mean, since the probes move with the target.
        self._beside_power += beside.var(axis=0) * len(beside)
        self._beside_count += len(beside) - 1
        track = np.concatenate([self._last, echoes])
        self._last, led = track[-1:], track[:, leader]
        turns_rad = np.angle(led[1:] * led[:-1].conj())
        apart_rad = np.angle(track * (led[:, None] * self._first).conj())
        terms = np.stack(
            np.broadcast_arrays(1, turns_rad, (apart_rad[1:] + apart_rad[:-1]).T / 2), 1
        )
        self._moments += terms @ terms.mT
        self.turned_rad += turns_rad.sum()
        self.smooth += np.exp(1j * turns_rad).sum()

    def turn_variance(self) -> float:
        (count, total), (_, squares) = self._moments[0, :2, :2]
        return float(squares / count - (total / count) ** 2)

    def lag(self, pulse: int, noise_share: float) -> tuple[float, float]:
        """A pulse's time after the leader's, in frames, and its standard error.

        It is the slope of their difference in phase against the turn from frame to frame.
        """
        count, *sums = self._moments[pulse, 0]
        (speed, joint), (_, apart) = self._moments[pulse, 1:, 1:] - np.outer(sums, sums) / count
        if count < 6 or speed < count * max(30 * noise_share, 1e-6):
            return 0.0, np.inf
        return joint / speed, (max(apart - joint**2 / speed, 0) / speed / (count - 2)) ** 0.5

    def noise(self) -> Floats:
        """The variance of one frame's echo, from the cells beside the target."""
        return np.asarray(np.median(self._beside_power, axis=0) / max(self._beside_count, 1))


def _fading(scatter: float) -> list[Finding]:
    text = (
        f"The echo has lost coherence: its strength changes by {100 * scatter:.0f} % from frame "
        "to frame. Keep the target in the beam, and steady it and whatever is near it."
    )
    return [("bad" if scatter > _FADED else "weak", text)] if scatter > _FADING else []


def _pulses(axes: Axes) -> tuple[NDArray[np.bool_], Floats]:
    """``[pulse, element]``: those that are taken at one time; and those times."""
    radar = axes.description.radar
    if (states := radar.transmit_states) is not None:
        times_s = np.repeat(np.arange(len(states)) * radar.frame_duration_s / len(states), 2)
    else:
        times_s = np.array([radar.element_times_s.get(r + t, np.nan) for r in "hv" for t in "hv"])
    distinct_s = np.unique(times_s[np.isfinite(times_s)])
    return times_s == distinct_s[:, None], distinct_s
