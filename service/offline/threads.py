"""Works on slices of a recording in several threads, and yields the results in order.

``recordings`` uses this to compute later rows while the caller writes the earlier ones to a file.
Only a few slices are in hand at once, so the memory does not grow with the recording.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


def in_order(
    work: Callable[[S, threading.Event], list[T]], slices: Iterable[S], threads: int
) -> Iterator[T]:
    """Yield the items that ``work`` returns for each slice, in the order of the slices.

    ``work`` also gets an event, which is set if the caller stops early. It must then return soon.
    """
    cancelled = threading.Event()
    running: deque[Future[list[T]]] = deque()
    pool = ThreadPoolExecutor(threads, "sinclair-process")
    try:
        for piece in slices:
            running.append(pool.submit(work, piece, cancelled))
            if len(running) > threads + 1:  # one slice waits, so that no thread goes idle
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
