"""Reads missed triggers, pauses and the frame rate from the times of a record's triggers.

An oscilloscope that takes one segment for each pulse can miss a trigger, which would swap H and V
in every later frame. The trigger times show the miss, because a radar repeats one pattern of
intervals in every frame. ``pulses`` calls :func:`count_triggers` to give each trigger its true
number, and ``records`` calls :func:`find_period_and_pauses`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError

Times = NDArray[np.float64]

# All the limits here are chosen values. Looser ones would take jitter or irregular triggers for
# misses, and tighter ones would overlook misses or refuse good records.

# A miss only ever lengthens an interval, so the lower quartile stands for a normal one.
_NORMAL_QUANTILE = 0.25
_FEWEST_DURATIONS = 3  # The pattern is sought only if a frame's duration is seen this many times.
# These two are shares of a normal interval between triggers.
_STEADY_ERROR = 0.1  # A frame's duration is steady if it is this near the normal duration.
_MISS_ERROR = 0.5  # A miss adds a whole interval, so an error of half of one may be a miss.
_STEADY_SHARE = 0.4  # The triggers have a pattern if this share of the durations is steady.
# These two are shares of the pattern's shortest interval.
_NEXT_SLOT_ERROR = 0.4  # Under one half, so that a trigger cannot fit two slots of the pattern.
_LATER_SLOT_ERROR = 0.02  # After a miss, a trigger must fit its slot this well, beyond the jitter.
# Late triggers at regular places are bursts, and not misses, if there are more than this many, or
# if each comes over this many frame periods after the trigger before it.
_MOST_REGULAR_MISSES = 3
_BURST_PAUSE_PERIODS = 2
# A wait between frames is a pause if it differs from the usual wait by more than this share.
_PAUSE_SHARE = 0.1


@dataclass(frozen=True)
class _TriggerPattern:
    """The intervals that a radar's triggers repeat in every frame. Each trigger has a slot."""

    first: int
    """The index of the trigger in slot 0, which starts the first steady frame duration."""
    intervals: Times
    """The time from each slot to the next, scaled so that their sum is the mean frame period."""
    jitter: float
    """The spread of the steady frame durations."""
    steady_count: int
    """How many steady frame durations went into the mean period."""

    def slots_apart(self, interval: float, slot: int, direction: int) -> int | None:
        """Return how many slots an interval covers, or None if it ends between two slots.

        The interval starts at ``slot``, and runs forwards or backwards as ``direction`` is 1 or -1.
        """
        shortest = self.intervals.min()
        ahead = np.cumsum(np.roll(self.intervals, -int(slot))[::direction])
        if abs(interval - ahead[0]) < _NEXT_SLOT_ERROR * shortest:
            return 1
        periods = max(0, int((interval - shortest / 2) // ahead[-1]))
        errors = np.abs(interval - periods * ahead[-1] - ahead)
        # Each end of the interval may jitter, and the mean period's error adds up over the periods.
        tolerance = _LATER_SLOT_ERROR * shortest + self.jitter * (2 + periods / self.steady_count)
        if errors.min() > tolerance or tolerance > _NEXT_SLOT_ERROR * shortest:
            return None
        return periods * len(ahead) + int(errors.argmin()) + 1


def count_triggers(
    name: str, times: Times, per_frame: int
) -> tuple[NDArray[np.int64], list[Diagnostic]]:
    """Return each trigger's number among all that the radar gave, and any warning.

    The ``per_frame`` triggers of a frame need not be evenly spaced. Triggers without a pattern
    cannot show a miss, and are numbered as they come.
    """
    numbers = np.arange(len(times))
    pattern = _find_pattern(times, per_frame)
    if pattern is None:
        return numbers, []
    intervals = np.diff(times)
    # The pattern was measured at its first trigger, so the count runs both ways from there.
    for index in reversed(range(pattern.first)):
        slots = pattern.slots_apart(intervals[index], numbers[index + 1] - pattern.first, -1)
        numbers[index] = numbers[index + 1] - (slots or 1)
    warnings: list[Diagnostic] = []
    for index in range(pattern.first + 1, len(times)):
        slots = pattern.slots_apart(intervals[index - 1], numbers[index - 1] - pattern.first, 1)
        numbers[index] = numbers[index - 1] + (slots or 1)
        if slots is None and (numbers[index] - numbers[0]) % per_frame:
            raise InputError(
                f"{name}: trigger {index + 1} is out of step within a frame, so that the "
                f"polarization of later pulses is unknown. Save only the first {index} segments"
            )
        if slots is None and not warnings:
            message = f"{name}: trigger {index + 1} is out of step, and is taken to start a frame"
            warnings.append(Diagnostic("trigger_out_of_step", message))
    return numbers - numbers[0], warnings


def _find_pattern(times: Times, per_frame: int) -> _TriggerPattern | None:
    """Return the triggers' pattern, or None if they have none or it shows that none was missed."""
    if len(times) < per_frame + _FEWEST_DURATIONS:
        return None
    intervals = np.diff(times)
    normal_interval = np.quantile(intervals, _NORMAL_QUANTILE, method="lower")
    # Any per_frame intervals in a row last one frame, whichever slot they start in.
    durations = times[per_frame:] - times[:-per_frame]
    errors = np.abs(durations - np.quantile(durations, _NORMAL_QUANTILE, method="lower"))
    is_steady = errors < _STEADY_ERROR * normal_interval
    shows_no_miss = (errors < _MISS_ERROR * normal_interval).all()
    if shows_no_miss or is_steady.sum() < max(2, _STEADY_SHARE * len(durations)):
        return None
    first = int(is_steady.argmax())
    measured = intervals[first : first + per_frame]
    period = durations[is_steady].mean()
    expected = np.resize(np.roll(measured, first), len(intervals))
    late = np.flatnonzero(intervals > expected + _MISS_ERROR * normal_interval) + 1
    if _start_bursts(late, intervals, per_frame, period):
        return None
    jitter = float(np.ptp(durations[is_steady]))
    return _TriggerPattern(first, measured * period / measured.sum(), jitter, int(is_steady.sum()))


def _start_bursts(late: NDArray[np.intp], intervals: Times, per_frame: int, period: float) -> bool:
    """Return whether the ``late`` triggers start equal bursts of whole frames, without misses."""
    if len(late) <= 1:
        return False
    burst_length = late[0]
    last_burst_is_longer = len(intervals) >= late[-1] + burst_length
    if burst_length % per_frame or last_burst_is_longer or (np.diff(late) != burst_length).any():
        return False
    pauses_are_long = intervals[late - 1].min() > _BURST_PAUSE_PERIODS * period
    return bool(len(late) > _MOST_REGULAR_MISSES or pauses_are_long)


def find_period_and_pauses(
    numbers: NDArray[np.int64], times: Times
) -> tuple[float | None, list[int]]:
    """Return the usual time between frames, and the index of each frame that follows a pause.

    ``numbers`` and ``times`` are those of the frames. The period is None if they do not show one.
    """
    if len(numbers) <= 1:
        return None, []
    frames_apart = np.diff(numbers)
    waits = np.diff(times) / frames_apart
    usual = np.quantile(waits, 0.5, method="lower")
    if not usual > 0:
        return None, []
    is_usual = np.abs(waits - usual) <= _PAUSE_SHARE * usual
    pauses = np.flatnonzero(~is_usual & (frames_apart == 1)) + 1
    return float(waits[is_usual].mean()), pauses.tolist()
