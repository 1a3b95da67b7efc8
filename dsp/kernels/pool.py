"""One thread pool for all the processors.

A processor with ``threads`` above one splits its frames or dwells with :func:`run_split`. The
threads really run in parallel, because the kernels release the GIL.
"""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from ..checks import MAX_THREADS

# Each thread takes several parts of the work in turn, so that a slow core does not hold up the
# rest. Each part costs a call, so there are two chosen limits: on the parts for each thread, and on
# how many times the shortest useful part each must be before a thread gets more than one.
_MOST_PARTS_PER_THREAD = 16
_PART_SIZE_FACTOR = 4


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's pool. A fork inherits a pool but not its threads, so needs its own."""
    return ThreadPoolExecutor(MAX_THREADS, "sinclair-dsp")


def run_split(work: Callable[[int, int], None], count: int, threads: int, least: int = 1) -> None:
    """Call ``work(start, stop)`` on parts that cover ``range(count)``, on up to ``threads``.

    The calling thread works too. No part is shorter than ``least``, unless the whole is.
    """
    threads = min(threads, count // least)
    if threads <= 1:
        if count:
            work(0, count)
        return
    per_thread = count // (_PART_SIZE_FACTOR * least * threads)
    parts = threads * max(1, min(per_thread, _MOST_PARTS_PER_THREAD))
    waiting = deque((count * part // parts, count * (part + 1) // parts) for part in range(parts))

    def drain() -> None:
        try:
            while (bounds := _take(waiting)) is not None:
                work(*bounds)
        finally:
            waiting.clear()  # after an error, the other threads stop too

    others = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(others)
    for other in others:
        other.result()


def _take(waiting: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
