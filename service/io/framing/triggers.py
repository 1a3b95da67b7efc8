"""What the times of a record's triggers show: missed pulses, pauses, and the frame rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError

Times = NDArray[np.float64]


def count_triggers(
    name: str, times: Times, per_frame: int
) -> tuple[NDArray[np.int64], list[Diagnostic]]:
    """Each trigger's number among those that the radar gave, and what had to be assumed.

    The ``per_frame`` triggers of a frame need not be evenly spaced. Triggers with no rhythm tell
    nothing, and are taken as they come.
    """
    numbers, steps = np.arange(len(times)), np.diff(times)
    if len(times) < per_frame + 3:
        return numbers, []
    spans, short = times[per_frame:] - times[:-per_frame], np.quantile(steps, 0.25, method="lower")
    errors = np.abs(spans - np.quantile(spans, 0.25, method="lower"))
    steady = errors < 0.1 * short
    if (errors < 0.5 * short).all() or steady.sum() < max(2, 0.4 * len(spans)):
        return numbers, []
    first = int(steady.argmax())
    period, pattern = spans[steady].mean(), steps[first : first + per_frame]
    beat = _TriggerPattern(
        pattern * period / pattern.sum(), float(np.ptp(spans[steady])), int(steady.sum())
    )
    late = np.flatnonzero(steps > np.resize(np.roll(pattern, first), len(steps)) + 0.5 * short) + 1
    if _in_bursts(late, steps, per_frame, period):
        return numbers, []
    # The pattern was seen at ``first``, so the count starts there and runs both ways.
    for at in range(first - 1, -1, -1):
        numbers[at] = numbers[at + 1] - (beat.slots(steps[at], numbers[at + 1] - first, -1) or 1)
    notes: list[Diagnostic] = []
    for at in range(first + 1, len(times)):
        slots = beat.slots(steps[at - 1], numbers[at - 1] - first, 1)
        numbers[at] = numbers[at - 1] + (slots or 1)
        if slots is None and (numbers[at] - numbers[0]) % per_frame:
            raise InputError(
                f"{name}: trigger {at + 1} is out of step within a frame, so that the polarization "
                f"of later pulses is unknown. Save only the first {at} segments"
            )
        if slots is None and not notes:
            notes.append(
                Diagnostic(
                    "trigger_out_of_step",
                    f"{name}: trigger {at + 1} is out of step, and is taken to start a frame",
                )
            )
    return numbers - numbers[0], notes


def _in_bursts(late: NDArray[np.intp], steps: Times, per_frame: int, period: float) -> bool:
    """Whether the late triggers start bursts of whole frames. A few misses can be regular too."""
    if len(late) < 2 or late[0] % per_frame or len(steps) >= late[-1] + late[0]:
        return False
    regular = (np.diff(late) == late[0]).all()
    return bool(regular and (len(late) > 3 or steps[late - 1].min() > 2 * period))


@dataclass(frozen=True)
class _TriggerPattern:
    pattern: Times
    """The steps between the triggers of one frame, and on to the next frame."""
    jitter: float
    frames_seen: int

    def slots(self, step: float, place: int, direction: int) -> int | None:
        """How many triggers apart two are, from a place in the pattern; None if off the beat."""
        ahead = np.cumsum(np.roll(self.pattern, -int(place))[::direction])
        shortest = self.pattern.min()
        if abs(step - ahead[0]) < 0.4 * shortest:
            return 1
        periods = max(0, int((step - shortest / 2) // ahead[-1]))
        errors = np.abs(step - periods * ahead[-1] - ahead)
        slack = 0.02 * shortest + self.jitter * (2 + periods / self.frames_seen)
        if errors.min() > slack or slack > 0.4 * shortest:
            return None
        return periods * len(ahead) + int(errors.argmin()) + 1


def rhythm(numbers: NDArray[np.int64], times: Times) -> tuple[float | None, list[int]]:
    """The usual time between frames, and the indices of the frames that follow another wait."""
    if len(numbers) < 2:
        return None, []
    jumps = np.diff(numbers)
    steps = np.diff(times) / jumps
    usual = np.quantile(steps, 0.5, method="lower")
    steady = np.abs(steps - usual) <= 0.1 * usual
    pauses = np.flatnonzero(~steady & (jumps == 1)) + 1
    return (float(steps[steady].mean()), pauses.tolist()) if usual > 0 else (None, [])
