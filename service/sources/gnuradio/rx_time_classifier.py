"""What a flowgraph's ``rx_time`` tags stand for, told from the way in which they first jump.

One jump may be an overflow, the pause before a timed burst, or the jitter of a computer's clock.
The first moves the frames and the others do not, so the messages wait for what comes next.
"""

from __future__ import annotations

import itertools
from fractions import Fraction
from typing import NamedTuple

from ...core.errors import InputError
from .receiver_clock import ReceiverClock, times_in
from .tags import Tag, split_header

MOST_HELD_BYTES = 64 << 20

_STRETCHES = 3  # how long to wait, in stretches as long as the one before the jump
_SLOWEST_STAMPS_S = 2.0


class _Jump(NamedTuple):
    place: int
    since: int
    """Samples since the tag before."""
    late: float
    """In samples."""


class RxTimeClassifier:
    """Holds the messages from a run's first jump on, until it can tell ``clock`` what that was."""

    def __init__(self, clock: ReceiverClock, item_bytes: int, sample_bytes: int) -> None:
        self._clock, self._item_bytes, self._sample_bytes = clock, item_bytes, sample_bytes
        self._settled = clock.meaning != "clock"
        self._last: tuple[int, bytes, Fraction] | None = None
        self._jumps: list[_Jump] = []
        self._held: list[bytes] = []
        self._end = 0

    def push(self, message: bytes) -> list[bytes]:
        """The messages that may now be read."""
        if self._settled:
            return [message]
        tags: list[Tag] = []
        offset, items = split_header(message, tags)
        self._end = (offset * self._item_bytes + len(items)) // self._sample_bytes
        self._held.append(message)
        for tag in sorted(tags):
            if not self._take(tag):
                return self._settle()
        if not self._jumps:
            return [self._held.pop()]
        first, most = self._jumps[0], MOST_HELD_BYTES // self._sample_bytes
        seldom = first.since > _SLOWEST_STAMPS_S * self._clock.rate_hz
        if (
            self._end - first.place > min(_STRETCHES * first.since, most)
            or first.since > most
            or (seldom and not self._between_frames())
            or (len(self._jumps) > 1 and self._between_frames())
        ):
            return self._settle()
        return []

    def flush(self) -> list[bytes]:
        """When no more come."""
        if len(self._jumps) == 1 and self._between_frames():
            place, since, late = self._jumps[0]
            if self._end - place == since:
                self._clock.learn("bursts")
            elif late > since > self._end - place and round(late) % self._clock.frame:
                raise InputError(
                    "the stream stopped after a pause that may be an overflow, so H cannot be "
                    'told from V. If each rx_time tag starts a burst, set rx_time = "bursts"'
                )
        return self._settle() if self._jumps else []

    def _take(self, tag: Tag) -> bool:
        """False if it is on time, as only a sample clock's are."""
        if not (times := times_in([tag])):
            return True
        place = tag.offset * self._item_bytes // self._sample_bytes
        time_s = sum(map(Fraction, times[tag.origin]), Fraction())
        start, origin, start_s = self._last = self._last or (place, tag.origin, time_s)
        if origin != tag.origin or place <= start:
            return True
        self._last = place, origin, time_s
        late = self._clock.lateness(start, place, float(time_s - start_s), times)
        if late and time_s != start_s:
            self._jumps.append(_Jump(place, place - start, late))
            return True
        return False

    def _between_frames(self) -> bool:
        return all(self._clock.starts_frame(jump.place) for jump in self._jumps)

    def _settle(self) -> list[bytes]:
        if len(jumps := self._jumps) > 1:
            regular = all(a.since == b.since for a, b in itertools.pairwise(jumps))
            between_samples = any(abs(jump.late - round(jump.late)) > 0.05 for jump in jumps)
            if self._between_frames():
                self._clock.learn("bursts")
            elif any(jump.late < 0 for jump in jumps) or (regular and between_samples):
                self._clock.learn("ignore")
        held, self._held, self._jumps, self._settled = self._held, [], [], True
        return held
