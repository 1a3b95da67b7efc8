"""The source that plays a recording as if it were live.

It loads the recording a block at a time, and releases each frame when it is due by the recorded
timestamps, or at once if ``speed`` is 0. Where the setup changed during the recording, the block
carries that setup, so that the pipeline gives the numbers that it gave live.
"""

from __future__ import annotations

import bisect
import dataclasses
import time
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import LiveCues, RawBlock
from ..core.setup import Setup
from ..core.support.text import locate
from ..io.opening import open_recording, stored_description
from ..io.recording import BLOCK_BYTES, Recording
from .base import Source, SourceContext, SourceTable

# Frames that fall due within this time are released together. It is a chosen value, which trades
# latency against the cost of waking for every frame of a fast radar.
_TICK_S = 0.01
# An outage in the recording is shortened to this chosen time, so that nobody sits through it again.
_LONGEST_PAUSE_S = 2.0
# After the reader stalls, the replay makes up at most this much time (a chosen limit), so that it
# does not flood its clients.
_MOST_LATE_S = 1.0


class ReplayConfig(SourceTable):
    """A recording, played as if it were live."""

    kind: Literal["replay"] = Field("replay", description="The frames come from a recording.")
    path: Path | tuple[Path, ...] = Field(
        description="The recording's file, or a list with one file for each channel."
    )
    loop: bool = Field(True, description="Start again at the end of the recording.")
    speed: float = Field(
        1.0, ge=0, description="The speed as a multiple of real time. 0 is as fast as it is read."
    )
    recorded_setups: bool = Field(
        True,
        description="Process the frames with the setups that were recorded with them. "
        "If false, this radar's own setup is used.",
    )

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path if isinstance(self.path, tuple) else (self.path,)

    @model_validator(mode="after")
    def _check_has_file(self) -> Self:
        if not self.paths:
            raise InputError("path names no file")
        return self

    def describe(self, given: Description | None, folder: Path) -> Description:
        """Return the configured description, or else the one that the recording holds."""
        return super().describe(given or stored_description(self._files(folder)), folder)

    def open(self, context: SourceContext) -> Source:
        recording = open_recording(self._files(context.folder), context.description)
        return ReplaySource(recording, recording.timed(context.description), self)

    def _files(self, folder: Path) -> list[Path]:
        return [locate(path, folder) for path in self.paths]


class _BlockEnd(NamedTuple):
    """Where the last loaded block ended, in the numbers and times that the replay gives out."""

    next_sequence: int
    last_time_ns: int


class ReplaySource(Source):
    """Plays a recording, first with its own frame numbers and times.

    Each later loop is shifted, so that both the numbers and the times go on rising.
    """

    waits_for_client = True

    def __init__(
        self, recording: Recording, description: Description, config: ReplayConfig
    ) -> None:
        if not recording.frames:
            recording.close()
            raise InputError(f"{recording.paths[0]} holds no whole frame to replay")
        self.description = description
        self.speed = config.speed
        self.setups = recording.setups if config.recorded_setups else ()
        self.paced = bool(config.speed)
        self.simulated = recording.simulated
        self.preview = next(recording.blocks(0, 1))
        self.detail = "; ".join(self.preview.warnings)
        self._recording = recording
        self._scan = description.scan
        self._period_s = description.frame_period_s
        self._longest_step_s = max(_LONGEST_PAUSE_S, self._period_s)
        self.interval_s = self._longest_step_s / config.speed if config.speed else 0.0
        self._loop = config.loop
        self._frames_per_block = max(1, BLOCK_BYTES // recording.frame_bytes)
        self._setup_starts = [frame for frame, _ in self.setups]
        self._setups_begun = 0
        """How many of the recorded setups had begun at the last loaded block."""
        self._next_frame = 0
        """The index in the recording of the next frame to load."""
        self._previous_end: _BlockEnd | None = None
        self._sequence_shift = 0
        self._time_shift_ns = 0
        self._pending: RawBlock | None = None
        """The frames that are loaded and not yet released."""
        self._due_s: NDArray[np.float64] = np.zeros(0)
        """When each pending frame is due, on the monotonic clock."""
        self._last_due_s: float | None = None

    def read(self, timeout_s: float) -> RawBlock | None:
        if self._pending is None:
            if self._next_frame == self._recording.frames and not self._loop:
                self.state = "ended"
                return None
            self._pending = self._load()
            self.state = "streaming"
        pending = self._pending
        count = self._wait_for_due_frames(timeout_s) if self.speed else len(pending)
        if not count:
            return None
        self._pending = pending.cut(count) if count < len(pending) else None
        return pending.cut(0, count)

    def close(self) -> None:
        self._recording.close()

    def _load(self) -> RawBlock:
        """Return the recording's next block, shifted to follow the last one, and schedule it."""
        start = self._next_frame % self._recording.frames
        block = self._read_block(start)
        looped = start == 0 and self._previous_end is not None
        previous = self._previous_end or _BlockEnd(block.sequence, int(block.time_ns[0]))
        # Numbers also go back inside a recording, if its sender restarted.
        restarts = looped or block.sequence + self._sequence_shift < previous.next_sequence
        if restarts:
            self._sequence_shift = previous.next_sequence - block.sequence
        if looped:
            next_time_ns = previous.last_time_ns + round(self._period_s * 1e9)
            self._time_shift_ns = next_time_ns - int(block.time_ns[0])
        setup = self._take_new_setup(start, looped)
        block = dataclasses.replace(
            block,
            sequence=block.sequence + self._sequence_shift,
            time_ns=block.time_ns + self._time_shift_ns,
            cues=LiveCues(restarts=restarts, recorded_time=True, recorded_setup=setup),
        )
        self._previous_end = _BlockEnd(block.end, int(block.time_ns[-1]))
        if self.speed:
            self._schedule(np.diff(block.time_ns, prepend=previous.last_time_ns) * 1e-9)
        return block

    def _read_block(self, start: int) -> RawBlock:
        """Return a block that begins at frame ``start`` and crosses no change of setup."""
        stop = min(start + self._frames_per_block, self._recording.frames)
        next_setup = bisect.bisect_right(self._setup_starts, start)
        if next_setup < len(self._setup_starts):
            stop = min(stop, self._setup_starts[next_setup])
        self._next_frame = stop  # If the read fails, these frames are skipped and show as a gap.
        block = next(self._recording.blocks(start, stop, self._frames_per_block))
        self._next_frame = start + len(block)
        if block.pointing_rad is None and self._scan is not None:
            pointing = self._scan.pointing_rad(np.arange(block.sequence, block.end))
            block = dataclasses.replace(block, pointing_rad=pointing)
        return block

    def _take_new_setup(self, start: int, looped: bool) -> Setup | None:
        """Return the recorded setup at frame ``start``, unless the last block had it too."""
        begun = bisect.bisect_right(self._setup_starts, start)
        is_new = looped or begun != self._setups_begun
        self._setups_begun = begun
        return self.setups[begun - 1][1] if begun and is_new else None

    def _schedule(self, steps_s: NDArray[np.float64]) -> None:
        """Work out when each frame is due, from its recorded time since the frame before it."""
        steps_s = steps_s.clip(0, self._longest_step_s)
        now_s = time.monotonic()
        start_s = now_s if self._last_due_s is None else max(self._last_due_s, now_s - _MOST_LATE_S)
        self._due_s = start_s + steps_s.cumsum() / self.speed
        self._last_due_s = float(self._due_s[-1])

    def _wait_for_due_frames(self, timeout_s: float) -> int:
        """Sleep for a tick, or until a frame is due, and return how many pending frames are due."""
        now_s = time.monotonic()
        wake_s = min(max(self._due_s[0], now_s + _TICK_S), self._due_s[-1], now_s + timeout_s)
        if wake_s > now_s:
            time.sleep(wake_s - now_s)
        count = int(self._due_s.searchsorted(time.monotonic(), "right"))
        self._due_s = self._due_s[count:]
        return count
