"""Checks each target's Doppler velocity against its track over the dwells before.

A velocity past the axis folds onto it. :mod:`.range_walk` can show that within one dwell only if
the echo is strong or crosses a few cells. From dwell to dwell the target goes much farther, so its
track shows the true velocity. A target whose folds were not counted is judged in three steps:

1. It is *consistent* if the oldest dwell had a like echo where the target's own velocity puts it.
2. Otherwise its velocity is contradicted if it lies on a straight track, through three dwells or
   more, that runs at another velocity.
3. It is also contradicted if it continues an echo of the last dwell that was faster than the axis.

Rain and foliage give detections that come and go, and may line up by chance. So a track counts only
where few other echoes lie around it, and it may not use an echo that another target accounts for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Mask = NDArray[np.bool_]

EARLIER_DWELLS = 3
"""How many dwells a track reaches back. It is a chosen number: more would show slower folds, but a
stream that skips rows, and each part of a file, would have to process more dwells again."""

# The values from here on are chosen too.
MOST_TRACKED = 32
"""Only this many of a dwell's strongest targets are followed, which bounds the work."""
_RANGE_ERROR_CELLS = 0.7  # a peak's standard error in range, under a Hann window, is this over √SNR
# A track contradicts a velocity if the two part by four standard errors, and by more than an
# extended target's brightest point wanders.
_SIGMAS, _WANDER_CELLS = 4.0, 0.75
_OFF_LINE_SIGMAS, _OFF_LINE_CELLS = 2.0, 0.15  # how far an echo may lie from a straight track
_LIKE_POWER = 5.0  # the echoes of one track lie within 7 dB of the target's power
_SAME_VELOCITY = 0.25  # of the axis's half-width: two such velocities may be one target's
_ROUGH_SHARE = 0.3  # the error of a velocity that comes from the range walk alone
_REACH_CELLS = 2.0  # a fast echo's next place is known to a main lobe, besides that error
# Within this many cells beyond a track's ends, only this many other like echoes may lie in all.
_CROWD_CELLS, _MOST_CROWD = 12.0, 1


class Sightings(NamedTuple):
    """The targets of one dwell. The arrays are ``[target]``, with NaN where there is none."""

    range_m: Real
    velocity_m_s: Real
    snr: Real
    folds: Real


class _Echoes(NamedTuple):
    """The echoes of all the earlier dwells, as ``[echo]``."""

    range_m: Real
    velocity_m_s: Real
    snr: Real
    age_s: Real
    """How long before the present dwell each was seen."""


class TrackCheck:
    """The check for a radar with resolution cells of ``cell_m``, and an axis of ``±axis_m_s``."""

    def __init__(self, cell_m: float, axis_m_s: float) -> None:
        self._cell_m, self._axis_m_s = cell_m, axis_m_s

    def doubtful(self, now: Sightings) -> Mask:
        """Return the targets whose velocities may be folded, although nothing has shown that."""
        return np.asarray(np.isnan(now.folds) & (np.abs(now.velocity_m_s) <= self._axis_m_s))

    def contradictions(self, now: Sightings, earlier: Sequence[tuple[float, Sightings]]) -> Real:
        """Return ``[target]``: the velocity of its track if that contradicts its own, or else NaN.

        ``earlier`` holds the dwells before, oldest first, each with its age in seconds.
        """
        found = np.full(len(now.range_m), np.nan)
        columns = [(*dwell[:3], np.full(len(dwell.snr), age_s)) for age_s, dwell in earlier]
        table = np.concatenate(columns, axis=1)
        echoes = _Echoes(*table[:, np.isfinite(table[0])])
        like = np.abs(np.log(now.snr[:, None] / echoes.snr)) < np.log(_LIKE_POWER)
        error_m = self._cell_m * _RANGE_ERROR_CELLS * np.sqrt(1 / now.snr[:, None] + 1 / echoes.snr)
        steps_m = now.range_m[:, None] - echoes.range_m
        agrees = self._agrees(now, echoes, steps_m, error_m)
        speeds = now.velocity_m_s[:, None]
        alike_m_s = _SAME_VELOCITY * self._axis_m_s + self._roughness_m_s(speeds)
        accounts_for = agrees & like & (np.abs(speeds - echoes.velocity_m_s) < alike_m_s)
        consistent = accounts_for[:, echoes.age_s == earlier[0][0]].any(axis=1)
        for target in np.flatnonzero(self.doubtful(now) & ~consistent):
            free = like[target] & (accounts_for.sum(axis=0) == accounts_for[target])
            mine = _Echoes(*(column[free] for column in echoes))
            step_m = steps_m[target, free]
            found[target] = self._track(mine, step_m, error_m[target, free], agrees[target, free])
            if np.isnan(found[target]) and not accounts_for[target].any():
                found[target] = self._fast_forerunner(mine, step_m, earlier[-1][0])
        return found

    def _roughness_m_s(self, velocity_m_s: Real) -> Real:
        """Return the error of velocities past the axis, which may be rough, and zero for others."""
        speed = np.abs(velocity_m_s)
        return np.asarray(_ROUGH_SHARE * speed * (speed > self._axis_m_s))

    def _agrees(self, now: Sightings, echoes: _Echoes, steps_m: Real, error_m: Real) -> Mask:
        """Return ``[target, echo]``: whether the step from the echo suits the target's velocity.

        A step within half a fold agrees, since the target may have changed its speed.
        """
        speeds = now.velocity_m_s[:, None]
        by_speed_m = (self._axis_m_s + self._roughness_m_s(speeds)) * echoes.age_s
        by_range_m = np.hypot(_SIGMAS * error_m, _WANDER_CELLS * self._cell_m)
        misfit_m = np.abs(steps_m - speeds * echoes.age_s)
        return np.asarray(misfit_m < np.maximum(by_speed_m, by_range_m))

    def _track(self, echoes: _Echoes, step_m: Real, error_m: Real, agrees: Mask) -> float:
        """Return the velocity of a lone, straight track from an echo that disagrees, or NaN."""
        off_line_m = np.hypot(_OFF_LINE_SIGMAS * error_m, _OFF_LINE_CELLS * self._cell_m)
        for start in np.flatnonzero(~agrees):
            velocity_m_s = float(step_m[start] / echoes.age_s[start])
            on_line = np.abs(step_m - velocity_m_s * echoes.age_s) < off_line_m
            half_m = step_m[start] / 2
            around = np.abs(step_m - half_m) < abs(half_m) + _CROWD_CELLS * self._cell_m
            has_middle = (on_line & (echoes.age_s < echoes.age_s[start])).any()
            crowd = np.count_nonzero(around & ~on_line)
            # A track that misses a dwell is the likelier to be chance, and may have no crowd at
            # all.
            if has_middle and crowd <= _MOST_CROWD * (on_line.sum() >= EARLIER_DWELLS):
                return velocity_m_s
        return np.nan

    def _fast_forerunner(self, echoes: _Echoes, step_m: Real, last_age_s: float) -> float:
        """Return the velocity of a fast echo in the last dwell that was heading for the target."""
        rough_m_s = self._roughness_m_s(echoes.velocity_m_s)
        misfit_m = np.abs(step_m - echoes.velocity_m_s * last_age_s)
        arrives = misfit_m < rough_m_s * last_age_s + _REACH_CELLS * self._cell_m
        fast = echoes.velocity_m_s[(echoes.age_s == last_age_s) & (rough_m_s > 0) & arrives]
        return float(fast[0]) if len(fast) else np.nan
