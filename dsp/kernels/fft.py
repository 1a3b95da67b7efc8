"""Planned single-precision FFTW transforms, and the buffers that go with them.

Every processor gets its FFTs here, as a :class:`Transform` that it borrows with :func:`workspace`.
FFTW finds a fast plan by timing several, and different plans round differently. So that results
repeat exactly, every thread gets the first plan that was found for a problem. So does every later
process on the machine, since FFTW's record of its plans (its *wisdom*) is kept in a cache folder.

The cache is one JSON object. ``wisdom`` holds FFTW's exported text. ``estimated`` lists the
problems whose timing ran out of time, and which therefore always get FFTW's untimed plan.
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

PLANNING_LIMIT_S = 2.0  # for each transform: a chosen trade of a slow start against a fast plan
_LONGEST_MEASURED = 1 << 17  # timing the plans of a longer transform would only run into the limit
_FEWEST_VALUES_TO_ALIGN = 1 << 14  # a chosen size, under which aligning costs more than it saves
# At most so many unused workspaces are kept. The chosen limit bounds their memory, and leaves room
# for several radars and for each core's own copies.
_IDLE_LIMIT = 32 + 2 * (os.cpu_count() or 1)
_CACHE_LINE_BYTES, _CACHE_LINE_FLOATS = 64, 16  # of x86-64 processors
_KNOWN_RELEASES = ("0.15.",)  # of pyFFTW, whose method table has the layout that is used below
_EXECUTE_NOGIL_SLOT = 4  # pyFFTW publishes execute_nogil as the fifth method in pyfftw.pxd

# FFTW lets one thread at a time make a plan or touch wisdom.
_planner = threading.Lock()
_estimated: set[str] = set()
"""The problems that get an untimed plan."""
_idle_lock = threading.Lock()
_idle: list[tuple[Hashable, Any]] = []
"""The workspaces that no thread is using, with their keys, least recently used first."""


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an array of zeros that starts on a cache line."""
    return np.asarray(pyfftw.zeros_aligned(shape, np.dtype(dtype), n=_CACHE_LINE_BYTES))


def uncleared(shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """Return ``np.empty``, on a cache line if the array is large enough for that to save time."""
    if math.prod(shape) < _FEWEST_VALUES_TO_ALIGN:
        return np.empty(shape, dtype)
    return np.asarray(pyfftw.empty_aligned(shape, dtype, n=_CACHE_LINE_BYTES))


def pitch(floats: int) -> int:
    """Return the padded length for a row of so many floats.

    The length is an odd number of cache lines, so that neighbouring rows do not share cache sets.
    """
    lines = math.ceil(floats / _CACHE_LINE_FLOATS)
    return _CACHE_LINE_FLOATS * (lines if lines % 2 else lines + 1)


def fast_length(least: int) -> int:
    """Return the shortest FFT length from ``least`` up that has only small prime factors."""
    return int(pyfftw.next_fast_len(least))


class Transform:
    """An unnormalised transform along the last axis, from ``source`` to ``target``.

    ``source`` is complex64, or float32 for a forward transform to ``n // 2 + 1`` bins. Both
    arrays are zero after planning. Only one thread at a time may use it: see :func:`workspace`.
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
        """A kernel runs the transform with ``jit.call(*handle)``, as long as this object lives."""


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
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    methods = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(plan.__pyx_vtable__, None)
    return signature(ctypes.cast(methods, ctypes.POINTER(ctypes.c_void_p))[_EXECUTE_NOGIL_SLOT])


@contextlib.contextmanager
def workspace(key: Hashable, build: Callable[[], _Workspace]) -> Iterator[_Workspace]:
    """Borrow buffers and transforms that no other thread is using, or ``build`` new ones.

    ``key`` must name everything that ``build`` depends on. Borrowed buffers are not cleared: they
    hold whatever their last user left.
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
    """Return the plan that this machine has settled on for the problem, or find and store one."""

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
        stored = _load_wisdom(file)
        if (plan := remembered()) is None:
            attempt("FFTW_MEASURE")
            if remembered() is None:  # the search ran out of time, and cannot be repeated exactly
                _estimated.add(problem)
            plan = remembered()
        _save_wisdom(file, stored)
    return plan


@contextlib.contextmanager
def _shared_wisdom() -> Iterator[IO[str] | None]:
    """Yield the wisdom file, locked against other processes, or None if it cannot be written."""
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


def _load_wisdom(file: IO[str] | None) -> set[str]:
    """Give the file's wisdom to FFTW, and return the entries that the file holds."""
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


def _save_wisdom(file: IO[str] | None, stored: set[str]) -> None:
    """Rewrite the file, if this process knows of plans that are not among the ``stored`` ones."""
    wisdom = pyfftw.export_wisdom()[1].decode()
    if file is not None and not stored.issuperset([*wisdom.splitlines(), *_estimated]):
        text = json.dumps({"wisdom": wisdom, "estimated": sorted(_estimated)})
        with contextlib.suppress(OSError):  # a full disk
            file.truncate(0)
            os.write(file.fileno(), text.encode())
