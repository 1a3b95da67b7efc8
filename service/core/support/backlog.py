"""A queue between two threads that is bounded both in bytes and in items.

A live radar's frames wait in such queues on their way from a source to the processing thread. The
queue never blocks or drops by itself, since only the writer knows whether its source can wait.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

# A queue is full at either limit. Both are chosen values: a longer queue rides out a longer stall
# of its reader, at the cost of memory and latency. The count bounds a queue of very small items.
MOST_BYTES = 16 << 20
MOST_ITEMS = 256


class Backlog(Generic[T]):
    """A first-in, first-out queue. ``size_of`` gives the bytes of an item.

    :meth:`put` always accepts an item. The writer must first look at :attr:`full`, and then either
    wait or drop the item.
    """

    def __init__(self, size_of: Callable[[T], int]) -> None:
        self.taken = 0
        """How many items have been taken out so far."""
        self._size_of = size_of
        self._items: deque[T] = deque()
        self._bytes = 0
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._items)

    @property
    def full(self) -> bool:
        return self._bytes >= MOST_BYTES or len(self._items) >= MOST_ITEMS

    def wait_for_room(self, timeout_s: float) -> bool:
        """Wait until the queue is not full. Return False if the time runs out first."""
        if not self.full:
            return True
        with self._changed:
            return self._changed.wait_for(lambda: not self.full, timeout_s)

    def wait_for_item(self, timeout_s: float) -> bool:
        """Wait until the queue holds an item. Return False if the time runs out first."""
        with self._changed:
            return bool(self._changed.wait_for(lambda: self._items, timeout_s))

    def put(self, item: T) -> None:
        with self._changed:
            self._items.append(item)
            self._bytes += self._size_of(item)
            self._changed.notify_all()

    def get(self, timeout_s: float, only_if: Callable[[T], bool] | None = None) -> T | None:
        """Take the oldest item. Return None if none comes in time, or if ``only_if`` refuses it."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._items, timeout_s):
                return None
            if only_if is not None and not only_if(self._items[0]):
                return None
            item = self._items.popleft()
            self.taken += 1
            self._bytes -= self._size_of(item)
            self._changed.notify_all()
            return item
