"""Planned single-precision FFTW transforms, and the buffers that go with them.

Plans for one problem round differently. So the first plan found is the one that every thread
and, through the cache folder, every later process on this machine gets.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
import math
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import IO, Any, Literal, TypeVar

import numpy as np
import platformdirs
from numpy.typing import DTypeLike, NDArray

from .fftw_import import pyfftw

_Workspace = TypeVar("_Workspace")
Direction = Literal["forward", "backward"]

PLANNING_LIMIT_S = 2.0
_LONGEST_MEASURED = 1 << 17  # measuring a longer one would only run into the limit
_LEAST_ALIGNED = 1 << 14
_IDLE_LIMIT = 32 + 2 * (os.cpu_count() or 1)
_KNOWN_RELEASES = ("0.15.",)

# FFTW lets one thread at a time make a plan or touch wisdom.
_planner = threading.Lock()
_estimated: set[str] = set()
_idle_lock = threading.Lock()
_idle: list[tuple[Hashable, Any]] = []


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line."""
    return np.asarray(pyfftw.zeros_aligned(shape, np.dtype(dtype), n=64))


def uncleared(shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """``np.empty``, on a cache line if it is large enough for that to save time."""
    if math.prod(shape) < _LEAST_ALIGNED:
        return np.empty(shape, dtype)
    return np.asarray(pyfftw.empty_aligned(shape, dtype, n=64))


def pitch(floats: int) -> int:
    """A row's length: an odd number of cache lines, so that rows do not share cache sets."""
    return 16 * (-(-floats // 16) | 1)


def fast_length(least: int) -> int:
    """The shortest length from ``least`` up that has only small factors."""
    return int(pyfftw.next_fast_len(least))


class Transform:
    """An unnormalised transform along the last axis, from ``source`` to ``target``.

    ``source`` is complex64, or float32 for a forward transform to ``n // 2 + 1`` bins. Both
    arrays are zero after planning. Use it from one thread at a time: see :func:`workspace`.
    """

    def __init__(self, source: NDArray[Any], target: NDArray[Any], direction: Direction) -> None:
        self.source, self.target = source, target
        with _planner:
            self._plan = _plan(source, target, direction)
        source[...] = 0
        target[...] = 0
        self.execute: Callable[[], None] = self._plan.execute
        """Run without the GIL. ``source`` is kept, unless it is also the target."""
        self._function = _entry_point(self._plan)
        self.handle = ctypes.cast(self._function, ctypes.c_void_p).value or 0, id(self._plan)
        """For ``jit.call(*handle)``, which executes it from a kernel while this object lives."""


def _entry_point(plan: Any) -> Any:
    """Return a C function that executes ``plan``, given the plan's address.

    For the releases of pyFFTW whose layout is known, the function comes from the plan's Cython
    method table, so a kernel runs its transforms without the GIL. Against a call through Python,
    that makes chirp profiles 1.05× as fast on one thread, and 1.2 to 1.6× as fast while another
    thread runs Python code, as the service's do (``make bench ARGS=kernels``).
    """
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    if not pyfftw.__version__.startswith(_KNOWN_RELEASES):
        return signature(lambda _: plan.execute())  # the same numbers, but it takes the GIL
    # pyFFTW publishes execute_nogil for Cython, as the fifth method in pyfftw.pxd.
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    methods = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(plan.__pyx_vtable__, None)
    return signature(ctypes.cast(methods, ctypes.POINTER(ctypes.c_void_p))[4])


@contextlib.contextmanager
def workspace(key: Hashable, build: Callable[[], _Workspace]) -> Iterator[_Workspace]:
    """Borrow buffers and transforms that no other thread is using.

    ``key`` must name everything that ``build`` depends on. They come as their last user left them.
    """
    with _idle_lock:
        index = next((i for i in reversed(range(len(_idle))) if _idle[i][0] == key), None)
        found = None if index is None else _idle.pop(index)[1]
    if found is None:
        found = build()
    try:
        yield found
    finally:
        with _idle_lock:
            _idle.append((key, found))
            oldest = [_idle.pop(0)] if len(_idle) > _IDLE_LIMIT else []
        oldest.clear()  # outside the lock, as destroying a plan waits for the planner


def _plan(source: NDArray[Any], target: NDArray[Any], direction: Direction) -> Any:
    def attempt(*flags: str) -> Any:
        try:
            return pyfftw.FFTW(
                source,
                target,
                direction=f"FFTW_{direction.upper()}",
                flags=flags,
                planning_timelimit=PLANNING_LIMIT_S,
            )
        except RuntimeError:
            if "FFTW_WISDOM_ONLY" in flags:
                return None
            raise

    def remembered() -> Any:
        if problem in _estimated:
            return attempt("FFTW_ESTIMATE")
        return attempt("FFTW_MEASURE", "FFTW_WISDOM_ONLY")

    if source.shape[-1] > _LONGEST_MEASURED:
        return attempt("FFTW_ESTIMATE")
    in_place = np.may_share_memory(source, target)
    problem = f"{direction} {source.dtype} {source.shape}{source.strides}{target.strides}{in_place}"
    with _shared_wisdom() as file:
        stored = _load(file)
        if (plan := remembered()) is None:
            attempt("FFTW_MEASURE")
            if remembered() is None:  # out of time, and half a search cannot be repeated
                _estimated.add(problem)
            plan = remembered()
        _save(file, stored)
    return plan


@contextlib.contextmanager
def _shared_wisdom() -> Iterator[IO[str] | None]:
    """The wisdom file, locked against other processes. None if it cannot be written."""
    folder = Path(os.environ.get("SINCLAIR_CACHE_DIR") or platformdirs.user_cache_dir("sinclair"))
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"fftw-wisdom-1-{pyfftw.__version__}.json"
            file = stack.enter_context(path.open("a+", encoding="ascii"))
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            file = None
        yield file


def _load(file: IO[str] | None) -> set[str]:
    """Take in the file's wisdom, and give the entries that it holds."""
    if file is None:
        return set()
    # A damaged cache costs only the time to plan again.
    try:
        file.seek(0)
        stored = json.load(file)
    except (OSError, UnicodeDecodeError, json.JSONDecodeError):
        return set()
    match stored:
        case {"wisdom": str(wisdom), "estimated": list(problems)} if wisdom.isascii():
            estimated = {problem for problem in problems if isinstance(problem, str)}
            pyfftw.import_wisdom((b"", wisdom.encode(), b""))
            _estimated.update(estimated)
            return {*wisdom.splitlines(), *estimated}
    return set()


def _save(file: IO[str] | None, stored: set[str]) -> None:
    wisdom = pyfftw.export_wisdom()[1].decode()
    if file is not None and not stored.issuperset([*wisdom.splitlines(), *_estimated]):
        text = json.dumps({"wisdom": wisdom, "estimated": sorted(_estimated)})
        with contextlib.suppress(OSError):  # a full disk
            file.truncate(0)
            os.write(file.fileno(), text.encode())
