"""Judging the motion of a tracked point target: fading, lost coherence and steady drift.

``tracking.py`` feeds :class:`MotionSums` with each frame's echo. A pulse here is a set of elements
that the radar measures at one time, and the leader is the pulse with the strongest echo.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.noise_floor import floor_from_quantile
from ..model.measured import Complex, Floats
from ..model.step_report import TINY_POWER, Finding
from ..ranging.axes import Axes

# These are chosen limits. Lower ones would warn of harmless motion, and higher ones miss errors.
_WEAK_FADING, _BAD_FADING = 0.05, 0.35  # the scatter of the amplitude, as a share of it
_BAD_COHERENCE = 0.6  # between a pulse and the leader
_PHASE_ERROR_DEG = 2.0  # between H and V, in the average
_WEAK_TURN_DEG = 20.0  # from frame to frame; it draws a warning however close the pulses seem
_FOLLOWED_TURN_DEG = 120.0  # from frame to frame; a faster turn may have wrapped
_STEADY_TURN = 0.7  # the mean length of the turn's phasor, above which the motion is not a jitter
_CLEAR_WALK_CELLS = 0.3  # a change of range that is large enough to give the speed
_FEWEST_TURNS, _CLEAR_SPEED_CHANGE = 6, 30  # for a slope: a count, and a variance over the noise's
_LEAST_TURN_VARIANCE = 1e-6  # in rad²: without noise, a smaller change of speed is only rounding


class Pulses(NamedTuple):
    """A frame's pulses, as the first block of a step showed them."""

    elements: NDArray[np.bool_]
    """``[pulse, element]``: the elements that each pulse measures."""
    times_s: Floats
    patterns: Complex
    """``[pulse, element]``: the echo's unit vector in each pulse."""
    leader: int
    leader_noise: float
    """The variance of the leader's echo in one frame."""
    followed: NDArray[np.bool_]
    """Which pulses are strong enough for their own phase to be followed."""
    ranged: NDArray[np.bool_]
    """Which pulses are strong enough for their own range to be followed."""


class MotionSums:
    """Sums of the echo over the frames, for each pulse."""

    def __init__(self, pulses: Pulses, noise_cells: int) -> None:
        self.pulses, size = pulses, len(pulses.times_s)
        self.count = 0
        self.echo = np.zeros(size, complex)
        self.power, self.size, self.shift_m = np.zeros((3, size))
        self.relative, self.relative_size = np.zeros(size, complex), np.zeros(size)
        """The echo times the leader's conjugate, and the magnitude of that."""
        self.turned_rad, self.turn_phasor = 0.0, 0j
        """The leader's turn from frame to frame, and the phasor of that."""
        self.first_m = self.last_m = 0.0
        """The leader's shift in the first frame and in the latest."""
        self._noise_power, self._noise_degrees = np.zeros((noise_cells, size)), 0
        self._first_relative: Complex = np.ones(size, complex)
        self._last_echo: Complex = np.zeros((0, size), complex)
        self._moments = np.zeros((size, 3, 3))  # of 1, the turn, and the phase from the leader

    def add(self, echoes: Complex, shifts_m: Floats, noise_cells: Complex) -> None:
        """Add ``echoes[frame, pulse]``, their shifts, and ``noise_cells[frame, cell, pulse]``."""
        leader = self.pulses.leader
        if not self.count:
            self.first_m = shifts_m[0, leader]
            self._first_relative = echoes[0] * echoes[0, leader].conj()
        self.last_m = shifts_m[-1, leader]
        self.count += len(echoes)
        self.echo += echoes.sum(axis=0)
        self.size += np.abs(echoes).sum(axis=0)
        self.power += np.square(np.abs(echoes)).sum(axis=0)
        self.shift_m += shifts_m.sum(axis=0)
        products = echoes * echoes[:, leader, None].conj()
        self.relative += products.sum(axis=0)
        self.relative_size += np.abs(products).sum(axis=0)
        # The variance is about each block's own mean, since the cells move with the target.
        self._noise_power += noise_cells.var(axis=0) * len(noise_cells)
        self._noise_degrees += len(noise_cells) - 1
        track = np.concatenate([self._last_echo, echoes])
        self._last_echo, leading = track[-1:], track[:, leader]
        turns_rad = np.angle(leading[1:] * leading[:-1].conj())
        apart_rad = np.angle(track * (leading[:, None] * self._first_relative).conj())
        midway_rad = (apart_rad[1:] + apart_rad[:-1]).T / 2
        terms = np.stack(np.broadcast_arrays(1, turns_rad, midway_rad), 1)
        self._moments += terms @ terms.mT
        self.turned_rad += turns_rad.sum()
        self.turn_phasor += np.exp(1j * turns_rad).sum()

    def noise(self) -> Floats:
        """Return the variance of one frame's echo, from the cells beside the target."""
        looks = max(self._noise_degrees, 1)
        return np.asarray(floor_from_quantile(self._noise_power / looks, looks=looks, axis=0))

    def turn_variance(self) -> float:
        """Return the variance of the leader's turn from frame to frame."""
        (count, total), (_, squares) = self._moments[0, :2, :2]
        return float(squares / count - (total / count) ** 2)

    def lag(self, pulse: int, noise_share: float) -> tuple[float, float]:
        """Return a pulse's time after the leader's, in frames, and its standard error.

        The lag is the slope of their difference in phase against the turn from frame to frame.
        """
        count, *sums = self._moments[pulse, 0]
        (speed, joint), (_, apart) = self._moments[pulse, 1:, 1:] - np.outer(sums, sums) / count
        if count < _FEWEST_TURNS or speed < count * max(
            _CLEAR_SPEED_CHANGE * noise_share, _LEAST_TURN_VARIANCE
        ):
            return 0.0, np.inf
        return joint / speed, (max(apart - joint**2 / speed, 0) / speed / (count - 2)) ** 0.5


def judge_fading(scatter: float) -> list[Finding]:
    """Judge the scatter of the echo's amplitude, given as a share of it."""
    sentence = (
        f"The echo has lost coherence: its strength changes by {100 * scatter:.0f} % from frame "
        "to frame. Keep the target in the beam, and steady it and whatever is near it."
    )
    if scatter > _WEAK_FADING:
        fault = Diagnostic("target_fades", sentence)
        return [Finding("bad" if scatter > _BAD_FADING else "weak", fault)]
    return []


def judge_coherence(sums: MotionSums, noise_shares: Floats, lags: Floats) -> list[Finding]:
    """Judge the scatter in phase between the pulses that neither noise nor a sway explains."""
    coherence = np.abs(sums.relative) / (sums.relative_size + TINY_POWER)
    jitter = 1 - coherence**2 - noise_shares - noise_shares[sums.pulses.leader]
    jitter -= lags**2 * sums.turn_variance()
    worst = int(np.argmax(np.where(sums.pulses.followed, jitter, -np.inf)))
    error_deg = np.degrees(np.sqrt(2 * max(jitter[worst], 0) / sums.count))
    if error_deg < _PHASE_ERROR_DEG and coherence[worst] > _BAD_COHERENCE:
        return []
    sentence = (
        "The target moves between the pulses of a frame, so H and V have lost coherence "
        f"({coherence[worst]:.2f}): steady the target and the radar, or take more frames."
    )
    fault = Diagnostic("pulses_incoherent", sentence)
    return [Finding("bad" if coherence[worst] < _BAD_COHERENCE else "weak", fault)]


def judge_drift(
    sums: MotionSums, axes: Axes, intervals: int, noise_shares: Floats
) -> tuple[Floats, list[Finding]]:
    """Judge a steady drift, which parts the phases of H and V. A sway leaves them alike on average.

    Returns each pulse's time after the leader's, in frames, with which the drift can be taken out.
    If those times are not known, they are returned as zero, with a finding if that matters.
    ``intervals`` is the number of frame periods from the first frame to the last.
    """
    pulses, description = sums.pulses, axes.description
    radar, unknown = description.radar, np.zeros(len(pulses.times_s))
    if abs(sums.turn_phasor) < _STEADY_TURN * (sums.count - 1):
        return unknown, []
    m_per_deg = speed_of_light / axes.frequency_hz.mean() / 720  # half a wavelength is 360°
    turn_deg = abs(np.degrees(sums.turned_rad)) / intervals
    walk_m = abs(sums.last_m - sums.first_m)
    if walk_m > _CLEAR_WALK_CELLS * axes.cell_m and pulses.ranged[pulses.leader]:
        turn_deg = max(turn_deg, walk_m / intervals / m_per_deg)  # it may pass half a turn
    lags = (pulses.times_s - pulses.times_s[pulses.leader]) / description.frame_period_s
    timed = radar.element_times_known and description.frame_rate_hz is not None
    spread = float(np.ptp(lags))
    if not capabilities_of(radar).separate_channels:
        spread = radar.frame_duration_s / description.frame_period_s / 2
    elif turn_deg < _FOLLOWED_TURN_DEG:
        known = lags if timed else _lags_seen_in_sway(sums, lags, turn_deg, noise_shares)
        if known is not None:
            return known, []
    return unknown, _drift_findings(turn_deg, m_per_deg, spread, timed)


def _lags_seen_in_sway(
    sums: MotionSums, stated: Floats, turn_deg: float, noise_shares: Floats
) -> Floats | None:
    """Scale the stated lags to those that a sway's changing speed shows, if it shows them well."""
    pulses = sums.pulses
    last = int(np.argmax(np.abs(stated) * pulses.followed))
    if not (stated[last] and pulses.followed[last]):
        return None
    seen, error = sums.lag(last, noise_shares[pulses.leader])
    return stated * (seen / stated[last]) if error * turn_deg < _PHASE_ERROR_DEG / 4 else None


def _drift_findings(turn_deg: float, m_per_deg: float, spread: float, timed: bool) -> list[Finding]:
    """Return a finding if a drift of ``turn_deg`` a frame parts the phases of H and V too far.

    ``spread`` is the time from the first pulse to the last, in frames.
    """
    if not spread or (turn_deg * spread < _PHASE_ERROR_DEG and turn_deg < _WEAK_TURN_DEG):
        return []
    # Pulses whose times are not stated may be half a frame apart.
    worst_deg = min(turn_deg * (spread if timed else max(spread, 0.5)), 180)
    sentence = (
        f"The target moves steadily, by {1e3 * turn_deg * m_per_deg:.2g} mm a frame, and so "
        f"between H and V: their phases are off by up to {worst_deg:.0f}°. "
        "Fix the target and the radar in place."
    )
    return [Finding("weak", Diagnostic("target_drifts", sentence))]
