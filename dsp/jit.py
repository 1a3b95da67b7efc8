"""The one way kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Not "nnan" or "ninf", which remove the checks for bad samples. Not "reassoc" or "arcp": the
# vector and scalar halves of a loop could then round differently.
_FAST_MATH = frozenset({"contract", "nsz"})


def _compile(function: _Function, fast_math: frozenset[str]) -> _Function:
    options = {"nogil": True, "fastmath": set(fast_math), "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache: compile in every process instead
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile serially and without the GIL, cached on disk where that is possible."""
    return _compile(function, _FAST_MATH)


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorise.

    Its results repeat exactly only for loops of the same length.
    """
    return _compile(function, _FAST_MATH | {"reassoc"})
