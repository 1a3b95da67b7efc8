"""Tells from a pulse's time of arrival which frame it belongs to, and whether it is H or V.

The pulses in a continuous record all look alike, so only their timing identifies them. The pulse
framer gives the first few times to :meth:`PulseClock.learn`, which finds the frame period and each
pulse's offset within a frame. Pulses may be evenly spaced, or *staggered*: in pairs with a pause
between. :meth:`PulseClock.slot` then numbers every pulse, and refines the period as it goes.

All times are in samples. *Slots* count the pulses that should have come, from 0, so a missing pulse
leaves its slot empty. A *stray* is a detection that fits no slot. Where the timing is ambiguous the
clock raises an error, because a wrong guess would silently swap H and V.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import RadarInputError

# The limits here are chosen values. Looser ones accept a less steady radar, and tighter ones make
# it less likely that lost samples pass for a lost pulse.

# While the rhythm is learnt, a pulse may be early or late by this share of the shortest interval.
_TIMING_TOLERANCE = 0.05
# The radar's clock may wander against the digitiser's by this share (10 ppm) during a silence.
_CLOCK_WANDER = 1e-5
# A pulse is never matched to a slot that is further off than this share of the pulse spacing. At
# one half, the next slot would be just as near.
_MAX_ERROR_SHARE = 0.25
# A rhythm is accepted if no more than one pulse in this many is a stray.
_PULSES_PER_STRAY = 8
# The first period is credited with one frame for so many intervals. A frame has at most two, so
# this errs towards distrust.
_INTERVALS_PER_KNOWN_FRAME = 4
# Any three pulses fit some stagger, so none is tried with fewer than four.
_MIN_PULSES_TO_TRY_STAGGER = 4
# With fewer pulses than this, an even rhythm with a pulse missing can pass for a stagger.
_MIN_PULSES_TO_TRUST_STAGGER = 6
# An even pair of pulses takes two intervals. A staggered pair that also fits an even rhythm takes
# three or more. This limit lies halfway between.
_MAX_INTERVALS_IN_EVEN_PAIR = 2.5
# One stray splits an interval into two short ones. These are passed over if there are so many
# intervals that the true spacing is still well represented.
_INTERVALS_SPLIT_BY_STRAY = 2
_MIN_INTERVALS_TO_SKIP_STRAY = 12


class NearestSlot(NamedTuple):
    """The slot that lies nearest to some time."""

    frames_ahead: int
    """The number of frames from that of the last accepted pulse to the slot's."""
    position: int
    """The slot's position within its frame, from 0."""
    error: float
    """The distance from the slot to the time, in samples."""


class PulseClock:
    """The rhythm of a radar's pulses, which is followed as the radar's clock drifts.

    Parameters
    ----------
    first_time
        The time of the pulse in slot 0.
    period
        The time from one frame to the next.
    offsets
        The time from the start of a frame to each of its pulses.
    jitter
        The uncertainty of one pulse's time. A pulse may be early or late by twice this.
    known_frames
        The number of frames over which ``period`` was measured.
    """

    def __init__(
        self,
        first_time: int,
        period: float,
        offsets: Sequence[float],
        jitter: float,
        known_frames: int,
    ) -> None:
        self._period = period
        self._offsets = offsets
        self._jitter = jitter
        self._known_frames = known_frames
        self.spacing = float(np.diff([*offsets, period]).min())
        """The shortest time from one pulse to the next."""
        self._first_time = float(first_time)
        # The frame and the slot of the last accepted pulse, and the time at which that frame began.
        self._frame = 0
        self._slot = -1
        self._frame_time = float(first_time)
        self._worst_error = 0.0

    @classmethod
    def learn(cls, times: Sequence[int], per_frame: int, resolution: float) -> PulseClock:
        """Return the clock that explains the ``times`` of two or more pulses.

        A frame has ``per_frame`` pulses, and a time can be measured to within ``resolution``.
        """
        intervals = np.diff(times).astype(float)
        spacing = _shortest_interval(intervals)
        even_offsets = [position * spacing for position in range(per_frame)]
        even = cls._try_rhythm(times, per_frame * spacing, even_offsets, spacing, resolution)
        staggered = None
        if per_frame == 2 and len(times) >= _MIN_PULSES_TO_TRY_STAGGER:
            pair_period = _shortest_interval(intervals[1:] + intervals[:-1])
            if even is None or pair_period >= _MAX_INTERVALS_IN_EVEN_PAIR * spacing:
                staggered = cls._try_stagger(times, pair_period, spacing, resolution)
        if staggered and even and len(times) < _MIN_PULSES_TO_TRUST_STAGGER:
            raise RadarInputError(
                f"{len(times)} unevenly spaced pulses are too few to tell a missing "
                "pulse from a pause between frames, and so H from V"
            )
        clock = staggered or even
        if clock is None:
            raise RadarInputError(
                "the pulses keep no steady rhythm, so H cannot be told from V: the first are "
                f"{', '.join(f'{interval:.0f}' for interval in intervals[:8])} samples apart"
            )
        return clock

    @classmethod
    def _try_stagger(
        cls, times: Sequence[int], period: float, spacing: float, resolution: float
    ) -> PulseClock | None:
        """Return a clock for pairs of pulses that repeat with ``period``, or None if none fits."""
        offsets = np.subtract(times[1:], times[0]) % period
        # The first pulses of the pairs have offsets near zero. The rest are the second pulses.
        second_offsets = offsets[np.minimum(offsets, period - offsets) > spacing / 2]
        if not len(second_offsets):
            return None
        stagger = [0.0, float(np.median(second_offsets))]
        return cls._try_rhythm(times, period, stagger, spacing, resolution)

    @classmethod
    def _try_rhythm(
        cls,
        times: Sequence[int],
        period: float,
        offsets: Sequence[float],
        spacing: float,
        resolution: float,
    ) -> PulseClock | None:
        """Return a new clock with this rhythm, or None if too many ``times`` do not fit it."""
        known_frames = max((len(times) - 1) // _INTERVALS_PER_KNOWN_FRAME, 1)
        loose_jitter = max(_TIMING_TOLERANCE * spacing / 2, resolution)
        trial = cls(times[0], period, offsets, loose_jitter, known_frames)
        try:
            strays = sum(trial.slot(time) is None for time in times)
        except RadarInputError:  # under this rhythm, a silence is too long to count across
            return None
        if strays > len(times) // _PULSES_PER_STRAY:
            return None
        # The clock is made as strict as this radar allows, so that lost samples rarely pass for a
        # lost pulse.
        jitter = max(2 * trial._worst_error, resolution)
        return cls(times[0], period, offsets, jitter, known_frames)

    def slot(self, time: int) -> int | None:
        """Accept the next pulse and return its slot, or return None if the pulse is a stray.

        Raises ``RadarInputError`` if the silence before the pulse is too long to count across.
        """
        frames_ahead, position, error = self.nearest(time)
        # The period is known to within the jitter, divided by the number of frames seen so far.
        period_error = (
            self._jitter / max(self._frame, self._known_frames) + _CLOCK_WANDER * self._period
        )
        silence_error = max(frames_ahead - 1, 0) * period_error
        max_error = _MAX_ERROR_SHARE * self.spacing
        if silence_error > max_error:
            raise RadarInputError(
                f"the pulses resume at sample {time} after {frames_ahead} frames without any: "
                "too long to tell H from V by their timing"
            )
        slot = (self._frame + frames_ahead) * len(self._offsets) + position
        if error > min(2 * self._jitter + silence_error, max_error) or slot <= self._slot:
            return None
        self._slot = slot
        self._worst_error = max(self._worst_error, error)
        self._frame += frames_ahead
        self._frame_time = time - self._offsets[position]
        if self._frame >= self._known_frames:
            self._period = (self._frame_time - self._first_time) / self._frame
        return slot

    def nearest(self, time: int) -> NearestSlot:
        """Return the slot that is nearest to ``time``, without accepting a pulse there."""
        periods = [(time - self._frame_time - offset) / self._period for offset in self._offsets]
        errors = [abs(count - round(count)) for count in periods]
        position = errors.index(min(errors))
        return NearestSlot(round(periods[position]), position, errors[position] * self._period)


def _shortest_interval(intervals: NDArray[np.float64]) -> float:
    """Return the mean of the shortest intervals, passing over the two that one stray makes."""
    ordered = np.sort(intervals)
    skipped = _INTERVALS_SPLIT_BY_STRAY if len(intervals) >= _MIN_INTERVALS_TO_SKIP_STRAY else 0
    shortest = ordered[skipped]
    return float(ordered[np.abs(ordered - shortest) <= _TIMING_TOLERANCE * shortest].mean())
