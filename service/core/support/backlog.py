"""The bounded queue of frames between two threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

MOST_BYTES = 16 << 20
MOST_ITEMS = 256


class Backlog(Generic[T]):
    """:meth:`put` never blocks: the writer looks at :attr:`full`, and then waits or drops."""

    def __init__(self, size_of: Callable[[T], int]) -> None:
        self.taken = 0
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
        if not self.full:
            return True
        with self._changed:
            return self._changed.wait_for(lambda: not self.full, timeout_s)

    def wait_for_item(self, timeout_s: float) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(lambda: self._items, timeout_s))

    def put(self, item: T) -> None:
        with self._changed:
            self._items.append(item)
            self._bytes += self._size_of(item)
            self._changed.notify_all()

    def get(self, timeout_s: float, only_if: Callable[[T], bool] | None = None) -> T | None:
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
