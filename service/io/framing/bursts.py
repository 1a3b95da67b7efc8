"""Adds the pauses between bursts to a recording whose file has no clock that shows them.

The length of a burst comes from a board's array, from an oscilloscope's segments, or from
``[input] chirps_per_burst``. The pauses matter twice. No Doppler dwell may reach across one, and
``[input] burst_interval_s`` turns them into the frames' true times. This is the last step of
``cut_frames``.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..frame_plan import FramePlan
from ..recording import Recording
from .boards import BoardRecording

# burst_interval_s may fall short of a burst's duration by this chosen fraction, for rounding.
_INTERVAL_TOLERANCE = 1e-6
# A pause of no more than this share of a frame period is ignored, so that dwells run on across it.
# It is a chosen value. Such a pause turns a Doppler phase by under 2° at the Nyquist velocity.
_NEGLIGIBLE_PAUSE = 0.01


def add_burst_pauses(recording: Recording, plan: FramePlan) -> Recording:
    """Return the recording with its pauses, or unchanged if it needs none to be added."""
    frames = _stated_burst_frames(recording, plan)
    if frames is None and not recording.own_times:
        if recording.pauses:
            frames = recording.pauses[0]
        elif plan.layout.burst_interval_s is not None:
            raise InputError(
                f"{recording.paths[0]} shows no bursts: set chirps_per_burst beside "
                "burst_interval_s"
            )
    clock_shows_pauses = recording.own_times and recording.pauses
    if frames is None or frames >= recording.frames or clock_shows_pauses:
        return recording
    return _BurstRecording(recording, plan, frames)


def _stated_burst_frames(recording: Recording, plan: FramePlan) -> int | None:
    """Return the frames in a burst, by ``chirps_per_burst`` or a board's array. Both must agree."""
    by_shape = recording.frames_per_burst if isinstance(recording, BoardRecording) else None
    chirps = plan.layout.chirps_per_burst
    if chirps is None:
        return by_shape
    # If each of the radar's switched channels has a receiver of the board, one chirp is a frame.
    is_one_chirp = by_shape is not None and len(recording.channel_sources) > plan.receivers
    frames, left_over = divmod(chirps, 1 if is_one_chirp else plan.chirps)
    refusal = f"[input] chirps_per_burst = {chirps} is not"
    if left_over:
        raise InputError(f"{refusal} a whole number of frames of {plan.chirps}")
    if by_shape is not None and by_shape != frames:
        raise InputError(f"{refusal} what {recording.paths[0]} holds")
    return frames


class _BurstRecording(Recording):
    """Another recording, with a pause after every ``burst_frames`` frames."""

    def __init__(self, inner: Recording, plan: FramePlan, burst_frames: int) -> None:
        # The wrapper starts with all the public attributes of the inner recording.
        vars(self).update({key: value for key, value in vars(inner).items() if key[0] != "_"})
        self._warnings_of_some_frames = inner._warnings_of_some_frames
        self._inner = inner
        self._burst_frames = burst_frames
        self._pause_ns = 0.0
        """The time that each pause adds to the inner recording's times."""
        period_s = inner.frame_period_s or plan.frame_period_s
        burst_s = burst_frames * period_s
        interval_s = plan.layout.burst_interval_s
        if interval_s is not None and interval_s < burst_s * (1 - _INTERVAL_TOLERANCE):
            raise InputError(
                f"[input] burst_interval_s is {interval_s:g}, but a burst of {burst_frames} frames "
                f"takes {burst_s:g} s. frame_rate_hz, if set, is the rate within a burst"
            )
        has_pauses = True
        # Frames that each carry a timestamp have the pauses in their times already.
        has_timestamps = inner.own_times and inner.frame_period_s is None
        if not has_timestamps and interval_s is None:
            self.warnings += (
                Diagnostic(
                    "burst_interval_unknown",
                    f"{inner.paths[0]} holds bursts of {burst_frames} frames, taken to be "
                    f"{period_s:.4g} s apart within each. Times leave out the pauses: set "
                    "burst_interval_s under [input]",
                ),
            )
        elif not has_timestamps and interval_s is not None:
            self._pause_ns = 1e9 * max(0.0, interval_s - burst_s)
            has_pauses = self._pause_ns > _NEGLIGIBLE_PAUSE * 1e9 * period_s
        self.pauses = self._find_pauses() if has_pauses else ()

    def _find_pauses(self) -> Sequence[int]:
        """Return the index of each frame whose number starts a burst, except the first frame."""
        inner, burst_frames = self._inner, self._burst_frames
        first_number = inner.read(0, 1).sequence
        last_number = inner.read(inner.frames - 1, inner.frames).sequence
        if last_number - first_number == inner.frames - 1:  # No frame is lost.
            return range(burst_frames - first_number % burst_frames, inner.frames, burst_frames)
        numbers = np.concatenate([np.arange(block.sequence, block.end) for block in inner.blocks()])
        return [int(index) + 1 for index in np.flatnonzero(numbers[1:] % burst_frames == 0)]

    def _read(self, start: int, stop: int) -> RawBlock:
        block = self._inner.read(start, stop)
        pauses_before = np.arange(block.sequence, block.end) // self._burst_frames
        paused_ns = np.rint(pauses_before * self._pause_ns).astype(np.int64)
        return dataclasses.replace(block, time_ns=block.time_ns + paused_ns)

    def close(self) -> None:
        self._inner.close()
