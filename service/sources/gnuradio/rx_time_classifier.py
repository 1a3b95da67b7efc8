"""Finds out what a flowgraph's ``rx_time`` tags stand for, from the way in which they first jump.

A jump is a tag whose time does not fit the number of samples since the tag before. One jump alone
could have any of three causes, so the messages are held back until the next tags show which:

- Jumps that keep falling between frames are the pauses before timed bursts.
- Jumps that go backwards, or come evenly and by parts of a sample, are a computer's clock.
- Any other jump is an overflow of the receiver, and is the only kind that moves the frames.

The classifier gives its finding to the :class:`ReceiverClock`, and then releases the messages to
the reframer. It decides once in each run of a flowgraph. Positions count samples of one channel.
"""

from __future__ import annotations

import itertools
from fractions import Fraction
from typing import NamedTuple

from ...core.errors import InputError
from .receiver_clock import ReceiverClock, exact_seconds, times_in
from .tags import Tag, split_header

MOST_HELD_BYTES = 64 << 20  # A chosen limit on the memory of the messages that are held back.

# The wait for the next tags is at most this many times the spacing before the first jump. The
# chosen value allows for bursts of unequal length, and bounds the delay after a real overflow.
_MOST_SPACINGS_WAITED = 3
# A computer is taken to stamp its samples at least this often, which is a chosen limit. A jump
# inside a frame after a longer silence is then an overflow, and needs no wait.
_SLOWEST_STAMPS_S = 2.0
# A sample clock jumps by whole samples, within this chosen fraction of one.
_WHOLE_SAMPLE_TOLERANCE = 0.05


class _TimeJump(NamedTuple):
    """A tag whose time does not fit the sample count."""

    position: int
    spacing: int
    """The samples since the tag before."""
    late_samples: float


class _TimeTag(NamedTuple):
    """One receiver's time at a position."""

    position: int
    origin: bytes
    time_s: Fraction


class RxTimeClassifier:
    """Holds back the messages from the first jump on, until it can say what that jump was."""

    def __init__(self, clock: ReceiverClock, item_bytes: int, sample_bytes: int) -> None:
        """``sample_bytes`` is the size of one sample of all the channels together."""
        self._clock = clock
        self._item_bytes = item_bytes
        self._sample_bytes = sample_bytes
        self._has_decided = clock.jump_meaning != "clock"  # Then the configuration has decided.
        self._last_tag: _TimeTag | None = None
        self._jumps: list[_TimeJump] = []
        self._held: list[bytes] = []
        self._end_position = 0

    def push(self, message: bytes) -> list[bytes]:
        """Return the messages that may now be decoded."""
        if self._has_decided:
            return [message]
        tags: list[Tag] = []
        offset, items = split_header(message, tags)
        self._end_position = (offset * self._item_bytes + len(items)) // self._sample_bytes
        self._held.append(message)
        for tag in sorted(tags):
            is_punctual = self._take_tag(tag)
            if is_punctual:  # Only a sample clock gives such a tag.
                return self._decide()
        if not self._jumps:
            return [self._held.pop()]
        return self._decide() if self._has_waited_enough() else []

    def flush(self) -> list[bytes]:
        """Decide on what has come, since the stream has stopped, and return the held messages."""
        if len(self._jumps) == 1 and self._all_between_frames():
            jump = self._jumps[0]
            samples_after = self._end_position - jump.position
            skips_whole_frames = round(jump.late_samples) % self._clock.frame_samples == 0
            if samples_after == jump.spacing:  # These are two bursts of one length.
                self._clock.set_jump_meaning("bursts")
            elif jump.late_samples > jump.spacing > samples_after and not skips_whole_frames:
                raise InputError(
                    "the stream stopped after a pause that may be an overflow, so H cannot be "
                    'told from V. If each rx_time tag starts a burst, set rx_time = "bursts"'
                )
        return self._decide() if self._jumps else []

    def _take_tag(self, tag: Tag) -> bool:
        """Note any jump since the first receiver's last time. Return True if there was none.

        A tag that cannot be compared with an earlier one shows nothing, and gives False.
        """
        if not (times := times_in([tag])):
            return False
        position = tag.offset * self._item_bytes // self._sample_bytes
        new = _TimeTag(position, tag.origin, exact_seconds(times[tag.origin]))
        if self._last_tag is None:
            self._last_tag = new
        last = self._last_tag
        if new.origin != last.origin or position <= last.position:
            return False
        self._last_tag = new
        elapsed_s = float(new.time_s - last.time_s)
        late_samples = self._clock.lateness(last.position, position, elapsed_s, times)
        # A source that plays its samples in a loop repeats a time, which is no jump.
        if not late_samples or new.time_s == last.time_s:
            return True
        self._jumps.append(_TimeJump(position, position - last.position, late_samples))
        return False

    def _has_waited_enough(self) -> bool:
        """Return whether the jumps are plainly bursts, or no further tag can be waited for."""
        first = self._jumps[0]
        most_samples = MOST_HELD_BYTES // self._sample_bytes
        longest_wait = min(_MOST_SPACINGS_WAITED * first.spacing, most_samples)
        if self._end_position - first.position > longest_wait or first.spacing > most_samples:
            return True
        if self._all_between_frames():
            return len(self._jumps) > 1
        return first.spacing > _SLOWEST_STAMPS_S * self._clock.rate_hz

    def _all_between_frames(self) -> bool:
        return all(self._clock.starts_frame(jump.position) for jump in self._jumps)

    def _decide(self) -> list[bytes]:
        """Tell the clock if the jumps are not overflows, and release the held messages."""
        if len(self._jumps) > 1:
            if self._all_between_frames():
                self._clock.set_jump_meaning("bursts")
            elif self._looks_like_computer_clock():
                self._clock.set_jump_meaning("ignore")
        self._has_decided = True
        self._jumps = []
        held, self._held = self._held, []
        return held

    def _looks_like_computer_clock(self) -> bool:
        lateness = [jump.late_samples for jump in self._jumps]
        evenly_spaced = all(a.spacing == b.spacing for a, b in itertools.pairwise(self._jumps))
        fractional = any(abs(late - round(late)) > _WHOLE_SAMPLE_TOLERANCE for late in lateness)
        return min(lateness) < 0 or (evenly_spaced and fractional)
