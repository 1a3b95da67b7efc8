"""Slices of a recording on several threads, while the caller writes those that are done."""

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
    """What ``work`` gives for each slice. It must return soon once its event is set."""
    unwanted = threading.Event()
    running: deque[Future[list[T]]] = deque()
    pool = ThreadPoolExecutor(threads, "sinclair-process")
    try:
        for piece in slices:
            running.append(pool.submit(work, piece, unwanted))
            if len(running) > threads + 1:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)
