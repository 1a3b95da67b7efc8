"""The one way kernels are compiled."""

from __future__ import annotations

import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Not "nnan" or "ninf", which remove the checks for bad samples. Not "reassoc" or "arcp": the
# vector and scalar halves of a loop could then round differently.
_FAST_MATH = frozenset({"contract", "nsz"})


def kernel(function: _Function) -> _Function:
    """Compile serially and without the GIL, cached on disk where that is possible."""
    return _compile(function, nogil=True)


def brief_kernel(function: _Function) -> _Function:
    """A :func:`kernel` that keeps the GIL, as getting it back would take longer than its work."""
    return _compile(function, nogil=False)


def _compile(function: _Function, nogil: bool) -> _Function:
    # numba notices changes only in the kernel's own file, but names its cache after the kernel.
    function.__qualname__ += f"_{_imported(Path(function.__code__.co_filename)):08x}"
    options = {"nogil": nogil, "fastmath": set(_FAST_MATH), "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache: compile in every process instead
        return cast(_Function, numba.njit(**options)(function))


@functools.cache
def _imported(path: Path) -> int:
    """A checksum of this module, and of all that it imports from by a relative name."""
    if not path.is_file():  # a package, or a frozen program
        return 0
    source = path.read_bytes()
    checksum = zlib.crc32(source)
    for dots, name in re.findall(r"^from (\.+)([\w.]+) import", source.decode(), re.MULTILINE):
        other = path.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py"
        checksum = zlib.crc32(_imported(other).to_bytes(4), checksum)
    return checksum


def step(function: _Function) -> _Function:
    """A part of a kernel: it allocates nothing, returns no array, and is not called from Python.

    So it needs no reference counting and no wrappers.
    """
    return _register(function, _FAST_MATH)


def inline(function: _Function) -> _Function:
    """A :func:`step` that is always written into its caller, so that vectors stay in registers."""
    return _register(function, _FAST_MATH, forceinline=True)


def summing_step(function: _Function) -> _Function:
    """A :func:`step` whose sums may be reordered, so that they vectorise.

    Its results repeat exactly only for loops of the same length.
    """
    return _register(function, _FAST_MATH | {"reassoc"})


def _register(function: _Function, fast_math: frozenset[str], **more: bool) -> _Function:
    options = {"fastmath": set(fast_math), "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(_nrt=False, **options, **more)(function))


def _call(typing_context: Any, function: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        callee = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [pointer]).as_pointer())
        builder.call(callee, [builder.inttoptr(values[1], pointer)])
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.intp), generate


call: Callable[[int, int], None] = intrinsic(_call)
"""In a kernel, call the C function ``void f(void *)`` at an address, with another address.

Unlike a ctypes function, this leaves the kernel cacheable.
"""
