"""The ring buffer of one stream's encoded messages, and each client's place in it.

A feed appends messages, or in a relay the NATS subscription does. Each client's websocket reads
them through a :class:`Subscriber`. A client costs a cursor and not a queue, so one that stalls
holds no memory and slows nobody.

A ``latest`` client skips to the newest message when it falls behind. A ``lossless`` client gets
every message, or an ``OverrunError`` once the ring has had to discard one that it had not read.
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

# A ``latest`` client skips to the newest message once it is more than this many behind. It is a
# chosen value, which lets a client ride out a short delay without seeing old data for long.
LATEST_LAG = 8
# How long a ring goes on filling after a ``lossless`` client has left, so that it can resume. It is
# a chosen value, which trades the time to reconnect against work for a client that is gone.
LINGER_S = 60.0
# A client counts as keeping up only while it has at most a quarter of the ring's bytes to read. The
# value is chosen: a replay that waits for the client then has room left for its next batch.
_ACTIVE_PART_DIVISOR = 4


class Ring:
    """The latest messages of one stream, within a budget of bytes.

    A ring is made on the event loop, where its subscribers join, read and leave. One thread
    appends: the radar's processing thread, or the event loop in a relay. ``lock`` protects the
    messages, the subscribers and their cursors. ``holders`` and ``_lossless`` are replaced whole,
    so they can be read without it.

    Messages have an index, which counts from 0 and never goes back. A cursor is such an index,
    whereas a ``sequence`` is the number of a frame.
    """

    def __init__(self, next_sequence: int, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self.complete_from = next_sequence
        """The earliest frame from which a client can resume, as nothing later was discarded."""
        self.subscribers: set[Subscriber] = set()
        self.holders: tuple[Principal, ...] = ()
        """The tokens that have subscribers here, each once."""
        self.end: int | None = None
        """Set once nothing more will come: one past the source's last frame."""
        self.error: Exception | None = None
        """Why the stream ended early. Subscribers raise it after their last message."""
        self.lock = threading.Lock()
        self._loop = asyncio.get_running_loop()
        self._messages: deque[EncodedMessage] = deque()
        self._subscriptions_of = Counter[Principal]()
        self._lossless: tuple[Subscriber, ...] = ()
        self._bytes = 0
        self._first_index = 0
        """The index of the oldest message that is still held."""
        self._linger_until_s = self._linger_for_operator_s = 0.0
        self._changed = asyncio.Event()
        """Set, and replaced by a new event, whenever there is news for the subscribers."""
        self._wake_pending = False

    @property
    def head(self) -> int:
        """The index that the next message will have."""
        return self._first_index + len(self._messages)

    @property
    def retaining(self) -> bool:
        """Whether a lossless client that has not been overrun is here, or may come back."""
        for subscriber in self._lossless:  # quicker than any(), and it is asked at frame rate
            if subscriber.cursor >= self._first_index:
                return True
        return time.monotonic() < self._linger_until_s

    @property
    def retaining_for_operator(self) -> bool:
        """Whether an operator's lossless client is here, or may come back."""
        for subscriber in self._lossless:
            if subscriber.cursor >= self._first_index and subscriber.principal.role == "operator":
                return True
        return time.monotonic() < self._linger_for_operator_s

    @property
    def wanted(self) -> bool:
        """Whether any client is here, or may come back."""
        return bool(self.subscribers) or self.retaining

    @property
    def has_active_client(self) -> bool:
        """Whether any client is keeping up."""
        with self.lock:
            size = len(self._messages[-1].binary) if self._messages else 1
            least_cursor = self.head - min(
                LATEST_LAG, max(1, self.budget_bytes // _ACTIVE_PART_DIVISOR // size)
            )
            return any(subscriber.cursor >= least_cursor for subscriber in self.subscribers)

    def append(self, message: EncodedMessage) -> None:
        """Add a message, discard old ones that are not needed or do not fit, and wake clients."""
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
                self._first_index += 1
                self.complete_from = max(self.complete_from, oldest.end)
        self._wake()

    def skip_to(self, sequence: int) -> None:
        """Empty the ring, because no messages were made of the frames before ``sequence``."""
        with self.lock:
            self._first_index = self.head
            self._messages.clear()
            self._bytes = 0
            self.complete_from = sequence

    def finish(self, end: int, error: Exception | None = None) -> None:
        """End the stream before frame ``end``. Clients still get the messages that are held."""
        self.error, self.end = error, end
        self._wake()

    def join(
        self, lossless: bool, from_sequence: int | None, principal: Principal = LOCAL
    ) -> Subscriber:
        """Add a subscriber, which starts at the next message or at frame ``from_sequence``."""
        with self.lock:
            cursor = self.head
            if from_sequence is not None:
                if from_sequence < self.complete_from:
                    raise OverrunError(
                        f"cannot resume from frame {from_sequence}: the buffer for this product "
                        f"starts at frame {self.complete_from}"
                    )
                cursor -= sum(message.end > from_sequence for message in self._messages)
            newest = self._messages[-1].end if self._messages else self.complete_from
            subscriber = Subscriber(self, lossless, cursor, from_sequence, newest, principal)
            self.subscribers.add(subscriber)
            if lossless:
                self._lossless += (subscriber,)
            self._subscriptions_of[principal] += 1
            self.holders = tuple(self._subscriptions_of)
            return subscriber

    def leave(self, subscriber: Subscriber) -> None:
        """Remove a subscriber. The ring lingers for a lossless one that could still resume."""
        with self.lock:
            if subscriber not in self.subscribers:
                return
            if subscriber.lossless and subscriber.cursor >= self._first_index:
                self._linger_until_s = time.monotonic() + LINGER_S
                if subscriber.principal.role == "operator":
                    self._linger_for_operator_s = self._linger_until_s
            self.subscribers.remove(subscriber)
            self._lossless = tuple(other for other in self._lossless if other is not subscriber)
            self._subscriptions_of -= Counter([subscriber.principal])
            self.holders = tuple(self._subscriptions_of)

    async def take(self, subscriber: Subscriber) -> EncodedMessage | None:
        """Wait for the subscriber's next message, and return it, or None at the stream's end."""
        while True:
            # Both are read before the messages are, so that no news can slip in between.
            changed, finished = self._changed, self.end is not None
            with self.lock:
                if subscriber.cursor < self._first_index and subscriber.lossless:
                    raise OverrunError(
                        f"this client fell more than {self.budget_bytes >> 10} KiB behind; the "
                        f"buffer now starts at frame {self.complete_from}"
                    )
                if not subscriber.lossless and self.head - subscriber.cursor > LATEST_LAG:
                    subscriber.cursor = self.head - 1
                subscriber.cursor = max(subscriber.cursor, self._first_index)
                if subscriber.cursor < self.head:
                    subscriber.cursor += 1
                    return self._messages[subscriber.cursor - 1 - self._first_index]
            if self.error is not None:
                raise self.error
            if finished:
                return None
            await changed.wait()

    def _wake(self) -> None:
        """Have the event loop wake the subscribers. Many appends share one pending wake-up."""
        if not self._wake_pending and not self._loop.is_closed():
            self._wake_pending = True
            self._loop.call_soon_threadsafe(self._notify)

    def _notify(self) -> None:
        self._wake_pending = False
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()


class Subscriber:
    """One client's place in a ring. It is used only on the event loop."""

    def __init__(
        self,
        ring: Ring,
        lossless: bool,
        cursor: int,
        expected: int | None,
        newest: int,
        principal: Principal,
    ) -> None:
        self.ring = ring
        self.principal = principal
        self.joined_at = newest if expected is None else expected
        """The frame to resume from if the connection breaks before the first message."""
        self.lossless = lossless
        self.cursor = cursor
        """The index of the next message that this client will get."""
        self.expected = expected
        """The frame after the last one that this client was given."""

    async def next(self) -> EncodedMessage | None:
        """Return the next message, with this client's own count of dropped frames.

        The result is None at the end of the stream. Rows that the client already has are left out.
        """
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
        """How many frames lie between this client's last message and the source's end."""
        if self.ring.end is None or self.expected is None:
            return 0
        return max(0, self.ring.end - self.expected)

    def close(self) -> None:
        self.ring.leave(self)
