"""A recording, played at its own pace or as fast as it is read."""

from __future__ import annotations

import bisect
import dataclasses
import time
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import LiveCues, RawBlock
from ..core.support.text import locate
from ..io.opening import open_recording, stored_description
from ..io.recording import BLOCK_BYTES, Recording
from .base import Source, SourceContext, SourceTable

_TICK_S = 0.01
_LONGEST_PAUSE_S = 2.0
_MOST_LATE_S = 1.0


class ReplayConfig(SourceTable):
    """A recording, played as if it were live."""

    kind: Literal["replay"] = "replay"
    path: Path | tuple[Path, ...] = Field(description="One file, or one for each channel.")
    loop: bool = True
    speed: float = Field(1.0, ge=0, description="Times real time; 0: as fast as it is read.")
    recorded_setups: bool = Field(
        True, description="Process it as it was live, rather than with this radar's own setup."
    )

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path if isinstance(self.path, tuple) else (self.path,)

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not self.paths:
            raise InputError("path names no file")
        return self

    def describe(self, given: Description | None, folder: Path) -> Description:
        return super().describe(given or stored_description(self._files(folder)), folder)

    def open(self, place: SourceContext) -> Source:
        recording = open_recording(self._files(place.folder), place.description)
        return ReplaySource(recording, recording.timed(place.description), self)

    def _files(self, folder: Path) -> list[Path]:
        return [locate(path, folder) for path in self.paths]


class ReplaySource(Source):
    """The first pass has the recorded numbers and times; in later ones both go on rising."""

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
        self._longest_s = max(_LONGEST_PAUSE_S, self._period_s)
        self.interval_s = self._longest_s / config.speed if config.speed else 0.0
        self._loop = config.loop
        self._changes = [frame for frame, _ in self.setups]
        self._size = max(1, BLOCK_BYTES // recording.frame_bytes)
        self._frame = 0
        self._held: RawBlock | None = None
        self._due_s: NDArray[np.float64] = np.zeros(0)
        self._clock_s: float | None = None
        self._last: tuple[int, int] | None = None
        """The next sequence number, and the time of the frame before it."""
        self._sequence_shift = self._time_shift_ns = 0
        self._changes_passed = 0

    def read(self, timeout_s: float) -> RawBlock | None:
        if self._held is None:
            if self._frame == self._recording.frames and not self._loop:
                self.state = "ended"
                return None
            self._held = self._load()
            self.state = "streaming"
        held = self._held
        count = self._wait(timeout_s) if self.speed else len(held)
        if not count:
            return None
        self._held = held.cut(count) if count < len(held) else None
        return held.cut(0, count)

    def close(self) -> None:
        self._recording.close()

    def _load(self) -> RawBlock:
        start = self._frame % self._recording.frames
        following = bisect.bisect_right(self._changes, start)
        limit = min([start + self._size, self._recording.frames, *self._changes[following:][:1]])
        self._frame = limit  # what cannot be read is passed over, and shows as a gap
        block = next(self._recording.blocks(start, limit, self._size))
        self._frame = start + len(block)
        if block.pointing_rad is None and self._scan is not None:
            pointing = self._scan.pointing_rad(np.arange(block.sequence, block.end))
            block = dataclasses.replace(block, pointing_rad=pointing)

        end, last_ns = self._last or (block.sequence, int(block.time_ns[0]))
        looped = start == 0 and self._last is not None
        again = looped or block.sequence + self._sequence_shift < end
        if again:
            self._sequence_shift = end - block.sequence
        if looped:
            self._time_shift_ns = last_ns + round(self._period_s * 1e9) - int(block.time_ns[0])
        changed = following and (looped or following != self._changes_passed)
        self._changes_passed = following
        setup = self.setups[following - 1][1] if changed else None
        block = dataclasses.replace(
            block,
            sequence=block.sequence + self._sequence_shift,
            time_ns=block.time_ns + self._time_shift_ns,
            cues=LiveCues(restarts=again, recorded_time=True, recorded_setup=setup),
        )
        self._last = block.end, int(block.time_ns[-1])
        if self.speed:
            self._schedule(np.diff(block.time_ns, prepend=last_ns) * 1e-9)
        return block

    def _schedule(self, steps_s: NDArray[np.float64]) -> None:
        # Nobody wants to sit through an outage again, nor to be flooded after their own stall.
        steps_s = steps_s.clip(0, self._longest_s)
        now_s = time.monotonic()
        start_s = now_s if self._clock_s is None else max(self._clock_s, now_s - _MOST_LATE_S)
        self._due_s = start_s + steps_s.cumsum() / self.speed
        self._clock_s = float(self._due_s[-1])

    def _wait(self, timeout_s: float) -> int:
        """How many of the held frames are due, after waiting for a tick's worth."""
        now_s = time.monotonic()
        wake_s = min(max(self._due_s[0], now_s + _TICK_S), self._due_s[-1], now_s + timeout_s)
        if wake_s > now_s:
            time.sleep(wake_s - now_s)
        count = int(self._due_s.searchsorted(time.monotonic(), "right"))
        self._due_s = self._due_s[count:]
        return count
