"""The checks on frames as they arrive: their numbers, their times, and the silences between them.

A radar's intake passes every block through all three, under its own lock, so they have none. Each
fault is counted for the radar's status, and reported as an event.
"""

from __future__ import annotations

import dataclasses
import time
from collections import deque

import numpy as np

from ....dsp import Quality
from ...core.frames import RawBlock
from ...sources.base import Emit

# By default a source counts as silent after this long, or after this many of its usual intervals if
# that is longer. Both are chosen values, which trade a prompt alarm against false ones.
SILENCE_S = 10.0
_INTERVALS = 5
# An interval between blocks is remembered if it lasts this long. Five shorter ones fit well within
# SILENCE_S, so they could not change the limit.
_PAUSE_S = 1.0
# How many intervals are remembered, a chosen number that sets how soon an old pause is forgotten.
_REMEMBERED_INTERVALS = 8
# A time before the year 2000 comes from a clock that was never set, or is in the wrong unit.
_EARLIEST_NS = 946_684_800 * 10**9
# A time may be a day ahead of this machine's, which is more than any mistake of time zone gives.
_AHEAD_NS = 86_400 * 10**9
# A clock that was set back is trusted again after this chosen time. Its frames are flagged
# meanwhile.
_SETTLING_S = 10.0


class SequenceCheck:
    """Counts lost frames, and keeps the frames' numbers rising even if their sender restarts."""

    def __init__(self, emit: Emit) -> None:
        self.next: int | None = None
        """The number that the next frame should have, or None before the first."""
        self.offset = 0
        """What is added to the source's numbers to give the service's."""
        self.received = self.lost = 0
        self._emit = emit

    def check(self, block: RawBlock) -> RawBlock:
        """Return the block with the service's numbers, and marked if its sender began again."""
        sequence = block.sequence + self.offset
        expected = sequence if self.next is None else self.next
        if sequence < expected:
            block = dataclasses.replace(block, cues=block.cues._replace(restarts=True))
            self.offset += expected - sequence
            sequence = expected
            message = f"the source began numbering again; its frames go on from {expected} here"
            self._emit("warning", "restart", message)
        elif sequence > expected:
            self.lost += sequence - expected
            message = f"frames {expected} to {sequence - 1} never came; {self.lost} lost in all"
            self._emit("warning", "gap", message)
        self.next = sequence + len(block)
        self.received += len(block)
        return dataclasses.replace(block, sequence=sequence) if self.offset else block


class TimeCheck:
    """Flags timestamps that run backwards or are implausible. It never changes a timestamp."""

    def __init__(self, emit: Emit) -> None:
        self.flagged = 0
        self._emit = emit
        self._latest_ns = _EARLIEST_NS
        """The latest plausible time so far, which the next frame must not precede."""
        self._behind_since_s: float | None = None
        """Since when, on the monotonic clock, every block has had a bad time."""

    def check(self, block: RawBlock) -> RawBlock:
        """Return the block, with the flag ``BAD_TIME`` on each frame whose time cannot be right."""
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
        first_bad = int(bad.argmax())
        if implausible[first_bad]:
            cause = (
                f"{times[first_bad]} ns, which is before 2000 or over a day ahead of this machine"
            )
        else:
            cause = f"{(latest[first_bad] - times[first_bad]) / 1e9:.3g} s before an earlier frame"
        message = (
            f"frame {block.sequence + first_bad} is stamped {cause}; {self.flagged} flagged in all"
        )
        self._emit("warning", "bad_time", message)
        flags = bad * np.uint8(Quality.BAD_TIME)
        return dataclasses.replace(
            block, flags=flags if block.flags is None else flags | block.flags
        )


class SilenceCheck:
    """Judges whether a source's frames are overdue, by the intervals that it usually leaves.

    The usual interval is the second longest of those remembered, so a pause must come twice to
    count, and a single outage never does. The watchdog thread calls :meth:`reset` and
    :meth:`overdue_s`, which only set or read single numbers.
    """

    def __init__(self) -> None:
        self._since_s = self._remembered_s = time.monotonic()
        self._intervals_s = deque([0.0, 0.0], maxlen=_REMEMBERED_INTERVALS)
        self._usual_s = 0.0

    def note_block(self) -> None:
        """Note that a block has just arrived."""
        now_s = time.monotonic()
        interval_s, self._since_s = now_s - self._since_s, now_s
        # A steady source adds a short interval now and then, which pushes its old pauses out.
        if interval_s >= _PAUSE_S or now_s - self._remembered_s >= SILENCE_S:
            self._remembered_s = now_s
            self._intervals_s.append(interval_s)
            self._usual_s = sorted(self._intervals_s)[-2]

    def reset(self) -> None:
        """Count the silence from now, because no frame was expected until now."""
        self._since_s = time.monotonic()

    def overdue_s(self, stated_s: float, configured_s: float | None) -> float:
        """Return the length of the present silence if it is too long, and otherwise 0.

        ``stated_s`` is the interval that the source or the radar's description implies.
        ``configured_s`` is the operator's own limit, which replaces the default.
        """
        limit_s = configured_s or max(SILENCE_S, _INTERVALS * max(self._usual_s, stated_s))
        silent_s = time.monotonic() - self._since_s
        return silent_s if silent_s >= limit_s else 0.0
