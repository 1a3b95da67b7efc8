"""One thread pool for all processors. The kernels release the GIL."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from ..checks import MAX_THREADS

_MOST_SPANS_EACH = 16


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # One for each process, as a fork inherits a pool but not its threads.
    return ThreadPoolExecutor(MAX_THREADS, "sinclair-dsp")


def run_split(work: Callable[[int, int], None], count: int, threads: int, least: int = 1) -> None:
    """Call ``work(start, stop)`` on spans that cover ``range(count)``, on up to ``threads``.

    The calling thread takes part. No span is shorter than ``least`` unless the whole is.
    """
    threads = min(threads, count // least)
    if threads <= 1:
        if count:
            work(0, count)
        return
    # Several spans each where there is work enough, so that a slow core holds nobody up.
    parts = threads * max(1, min(count // (4 * least * threads), _MOST_SPANS_EACH))
    spans = deque((count * part // parts, count * (part + 1) // parts) for part in range(parts))

    def drain() -> None:
        try:
            while (span := _take(spans)) is not None:
                work(*span)
        finally:
            spans.clear()  # after an error, the others stop too

    others = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(others)
    for other in others:
        other.result()


def _take(spans: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return spans.popleft()
    except IndexError:
        return None
