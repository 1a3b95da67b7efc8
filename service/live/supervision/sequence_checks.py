"""What is checked as frames arrive: their numbers, their times, and the silences between them."""

from __future__ import annotations

import dataclasses
import time
from collections import deque

import numpy as np

from ....dsp import Quality
from ...core.frames import RawBlock
from ...sources.base import Emit

SILENCE_S = 10.0
_INTERVALS = 5
_PAUSE_S = 1.0
_EARLIEST_NS = 946_684_800 * 10**9  # 2000
_AHEAD_NS = 86_400 * 10**9
_SETTLING_S = 10.0


class SequenceCheck:
    """Our own numbers only ever rise, whatever the sender's do."""

    def __init__(self, emit: Emit) -> None:
        self.next: int | None = None
        self.offset = self.received = self.lost = 0
        self._emit = emit

    def take(self, block: RawBlock) -> RawBlock:
        """Return the block under our numbers, marked as a restart if its sender began again."""
        sequence = block.sequence + self.offset
        expected = sequence if self.next is None else self.next
        if sequence < expected:
            block = dataclasses.replace(block, cues=block.cues._replace(restarts=True))
            self.offset += expected - sequence
            sequence = expected
            told = f"the source began numbering again; its frames go on from {expected} here"
            self._emit("warning", "restart", told)
        elif sequence > expected:
            self.lost += sequence - expected
            told = f"frames {expected} to {sequence - 1} never came; {self.lost} lost in all"
            self._emit("warning", "gap", told)
        self.next = sequence + len(block)
        self.received += len(block)
        return dataclasses.replace(block, sequence=sequence) if self.offset else block


class TimeCheck:
    """Flags stamps that cannot be right. It never changes one."""

    def __init__(self, emit: Emit) -> None:
        self.flagged = 0
        self._emit = emit
        self._latest_ns = _EARLIEST_NS
        self._behind_since_s: float | None = None

    def take(self, block: RawBlock) -> RawBlock:
        times, limit_ns = block.time_ns, time.time_ns() + _AHEAD_NS
        first, last = int(times[0]), int(times[-1])
        rising = len(times) == 1 or (times[1:] >= times[:-1]).all()
        if rising and self._latest_ns <= first and last <= limit_ns:
            self._latest_ns, self._behind_since_s = last, None
            return block
        implausible = (times < _EARLIEST_NS) | (times > limit_ns)
        latest = np.maximum.accumulate(np.where(implausible, 0, times)).clip(self._latest_ns)
        bad = implausible | (times < latest)
        self._latest_ns = int(latest[-1])
        self._behind_since_s = self._behind_since_s or time.monotonic()
        if time.monotonic() - self._behind_since_s > _SETTLING_S and not implausible[-1]:
            self._latest_ns = last  # the clock was set back, and runs on from there
        self.flagged += int(bad.sum())
        at = int(bad.argmax())
        if implausible[at]:
            cause = f"{times[at]} ns, which is before 2000 or over a day ahead of this machine"
        else:
            cause = f"{(latest[at] - times[at]) / 1e9:.3g} s before an earlier frame"
        told = f"frame {block.sequence + at} is stamped {cause}; {self.flagged} flagged in all"
        self._emit("warning", "bad_time", told)
        flags = bad * np.uint8(Quality.BAD_TIME)
        return dataclasses.replace(
            block, flags=flags if block.flags is None else flags | block.flags
        )


class SilenceCheck:
    """Learns a source's pauses. One is usual once it has come twice, so an outage is not."""

    def __init__(self) -> None:
        self._since_s = self._steady_s = time.monotonic()
        self._pauses_s = deque([0.0, 0.0], maxlen=8)
        self._usual_s = 0.0

    def hear(self) -> None:
        now_s = time.monotonic()
        pause_s, self._since_s = now_s - self._since_s, now_s
        if pause_s >= _PAUSE_S or now_s - self._steady_s >= SILENCE_S:
            self._steady_s = now_s
            self._pauses_s.append(pause_s)
            self._usual_s = sorted(self._pauses_s)[-2]

    def excuse(self) -> None:
        """Nothing was expected until now."""
        self._since_s = time.monotonic()

    def overdue_s(self, stated_s: float, configured_s: float | None) -> float:
        """How long the silence is, if that is too long; else 0."""
        limit_s = configured_s or max(SILENCE_S, _INTERVALS * max(self._usual_s, stated_s))
        silent_s = time.monotonic() - self._since_s
        return silent_s if silent_s >= limit_s else 0.0
