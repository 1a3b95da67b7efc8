"""The bounded queue between a radar's intake and its processing."""

from __future__ import annotations

import threading
from collections import deque

from ..pipeline import Batch

MOST_BYTES = 16 << 20
MOST_BATCHES = 256


class Backlog:
    """:meth:`put` never blocks: the intake looks at :attr:`full`, and then waits or drops."""

    def __init__(self) -> None:
        self._batches: deque[Batch] = deque()
        self._bytes = 0
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._batches)

    @property
    def full(self) -> bool:
        return self._bytes >= MOST_BYTES or len(self._batches) >= MOST_BATCHES

    @property
    def half_full(self) -> bool:
        return self._bytes >= MOST_BYTES / 2 or len(self._batches) >= MOST_BATCHES / 2

    def wait_for_room(self, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self.full, timeout_s)

    def put(self, batch: Batch) -> None:
        with self._changed:
            self._batches.append(batch)
            self._bytes += batch.raw.samples.nbytes
            self._changed.notify_all()

    def get(self, timeout_s: float) -> Batch | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._batches, timeout_s):
                return None
            batch = self._batches.popleft()
            self._bytes -= batch.raw.samples.nbytes
            self._changed.notify_all()
            return batch
