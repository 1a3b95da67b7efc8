"""One ring of shared messages, and each client's place in it.

A client costs a cursor, not a queue, so one that stalls holds no memory and slows nobody.
"""

from __future__ import annotations

import asyncio
import threading
import time
from collections import Counter, deque

from ...core.errors import OverrunError
from ...store import Principal
from .fair_share import LOCAL
from .messages import EncodedMessage

LATEST_LAG = 8
"""A ``latest`` client that is further behind than this many messages skips to the newest."""
LINGER_S = 60.0
"""How long a ring goes on filling after its last ``lossless`` client left, for a resume."""


class Ring:
    """One thread appends; subscribers live on the event loop."""

    def __init__(self, next_sequence: int, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self.whole_from = next_sequence
        """The first frame from which nothing has been let go."""
        self.subscribers: set[Subscriber] = set()
        self.holders: tuple[Principal, ...] = ()
        """Whose the subscribers are, each once."""
        self.end: int | None = None
        """Set once nothing more will come: one past the source's last frame."""
        self.error: Exception | None = None
        self.lock = threading.Lock()
        self._loop = asyncio.get_running_loop()
        self._messages: deque[EncodedMessage] = deque()
        self._held = Counter[Principal]()
        self._lossless: tuple[Subscriber, ...] = ()
        self._bytes = 0
        self._first = 0
        self._linger_until_s = self._linger_for_operator_s = 0.0
        self._changed = asyncio.Event()
        self._wake_due = False

    @property
    def head(self) -> int:
        """The index that the next message will have."""
        return self._first + len(self._messages)

    @property
    def retaining(self) -> bool:
        """Whether a lossless client is here, or may come back."""
        for subscriber in self._lossless:  # quicker than any(), and it is asked at frame rate
            if subscriber.cursor >= self._first:
                return True
        return time.monotonic() < self._linger_until_s

    @property
    def retaining_for_operator(self) -> bool:
        """Whether an operator's lossless client is here, or may come back."""
        for subscriber in self._lossless:
            if subscriber.cursor >= self._first and subscriber.who.role == "operator":
                return True
        return time.monotonic() < self._linger_for_operator_s

    @property
    def wanted(self) -> bool:
        return bool(self.subscribers) or self.retaining

    @property
    def hungry(self) -> bool:
        """Whether any client is keeping up."""
        with self.lock:
            size = len(self._messages[-1].binary) if self._messages else 1
            least = self.head - min(LATEST_LAG, max(1, self.budget_bytes // 4 // size))
            return any(subscriber.cursor >= least for subscriber in self.subscribers)

    def append(self, message: EncodedMessage) -> None:
        retaining = self.retaining
        with self.lock:
            self._messages.append(message)
            self._bytes += len(message.binary)
            while len(self._messages) > 1 and (
                self._bytes > self.budget_bytes
                or (not retaining and len(self._messages) > LATEST_LAG)
            ):
                oldest = self._messages.popleft()
                self._bytes -= len(oldest.binary)
                self._first += 1
                self.whole_from = max(self.whole_from, oldest.end)
        self._wake()

    def skip_to(self, sequence: int) -> None:
        """Nothing was made of the frames before ``sequence``, as nobody was reading."""
        with self.lock:
            self._first = self.head
            self._messages.clear()
            self._bytes = 0
            self.whole_from = sequence

    def finish(self, end: int, error: Exception | None = None) -> None:
        self.error, self.end = error, end
        self._wake()

    def join(self, lossless: bool, from_sequence: int | None, who: Principal = LOCAL) -> Subscriber:
        with self.lock:
            cursor = self.head
            if from_sequence is not None:
                if from_sequence < self.whole_from:
                    raise OverrunError(
                        f"cannot resume from frame {from_sequence}: the buffer for this product "
                        f"starts at frame {self.whole_from}"
                    )
                cursor -= sum(message.end > from_sequence for message in self._messages)
            newest = self._messages[-1].end if self._messages else self.whole_from
            subscriber = Subscriber(self, lossless, cursor, from_sequence, newest, who)
            self.subscribers.add(subscriber)
            self._lossless += (subscriber,) * lossless
            self._held[who] += 1
            self.holders = tuple(self._held)
            return subscriber

    def leave(self, subscriber: Subscriber) -> None:
        with self.lock:
            if subscriber not in self.subscribers:
                return
            if subscriber.lossless and subscriber.cursor >= self._first:
                self._linger_until_s = time.monotonic() + LINGER_S
                if subscriber.who.role == "operator":
                    self._linger_for_operator_s = self._linger_until_s
            self.subscribers.remove(subscriber)
            self._lossless = tuple(other for other in self._lossless if other is not subscriber)
            self._held -= Counter([subscriber.who])
            self.holders = tuple(self._held)

    async def take(self, subscriber: Subscriber) -> EncodedMessage | None:
        """The subscriber's next message, or None at the end."""
        while True:
            changed, finished = self._changed, self.end is not None
            with self.lock:
                if subscriber.cursor < self._first and subscriber.lossless:
                    raise OverrunError(
                        f"this client fell more than {self.budget_bytes >> 10} KiB behind; the "
                        f"buffer now starts at frame {self.whole_from}"
                    )
                if not subscriber.lossless and self.head - subscriber.cursor > LATEST_LAG:
                    subscriber.cursor = self.head - 1
                subscriber.cursor = max(subscriber.cursor, self._first)
                if subscriber.cursor < self.head:
                    subscriber.cursor += 1
                    return self._messages[subscriber.cursor - 1 - self._first]
            if self.error is not None:
                raise self.error
            if finished:
                return None
            await changed.wait()

    def _wake(self) -> None:
        if not self._wake_due and not self._loop.is_closed():
            self._wake_due = True
            self._loop.call_soon_threadsafe(self._notify)

    def _notify(self) -> None:
        self._wake_due = False
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()


class Subscriber:
    def __init__(
        self,
        ring: Ring,
        lossless: bool,
        cursor: int,
        expected: int | None,
        newest: int,
        who: Principal,
    ) -> None:
        self.ring = ring
        self.who = who
        self.joined_at = newest if expected is None else expected
        """Where to resume from if the connection breaks before the first message."""
        self.lossless = lossless
        self.cursor = cursor
        self.expected = expected
        """The frame after the last one that this client was given."""

    async def next(self) -> EncodedMessage | None:
        """The next message, with this client's own count of dropped frames; None at the end."""
        while (message := await self.ring.take(self)) is not None:
            expected = message.sequence if self.expected is None else self.expected
            if message.end <= expected:
                continue
            if message.sequence < expected:
                message = message.starting_at(expected)
            self.expected = message.end
            return message.with_dropped(max(0, message.sequence - expected))
        return None

    @property
    def missed_at_end(self) -> int:
        """The frames between this client's last message and the source's end."""
        if self.ring.end is None or self.expected is None:
            return 0
        return max(0, self.ring.end - self.expected)

    def close(self) -> None:
        self.ring.leave(self)
