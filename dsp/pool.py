"""One thread pool for all processors. The kernels release the GIL."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

MAX_THREADS = 256


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # One for each process, as a fork inherits a pool but not its threads.
    return ThreadPoolExecutor(MAX_THREADS, "sinclair-dsp")


def run_split(work: Callable[[int, int], None], count: int, threads: int, least: int = 1) -> None:
    """Call ``work(start, stop)`` on spans that cover ``range(count)``, on up to ``threads``.

    The calling thread takes part. No span is shorter than ``least`` unless the whole is.
    """
    parts = min(threads, count // least)
    if parts <= 1:
        if count:
            work(0, count)
        return
    edges = [count * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(work, edges[part], edges[part + 1]) for part in range(1, parts)]
    try:
        work(0, edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()
