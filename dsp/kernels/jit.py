"""The decorators with which every kernel in Sinclair is compiled by numba.

A *kernel* is a compiled function that Python calls: use :func:`kernel`, or :func:`brief_kernel`. A
*subroutine* is a part of a kernel: use :func:`subroutine`, :func:`inline` or
:func:`summing_subroutine`. The decorators fix the floating-point rules, so that results repeat
exactly, and key numba's disk cache so that it never serves stale code.
"""

from __future__ import annotations

import ast
import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# These LLVM flags allow fused multiply-adds, and ignore the sign of zero. "nnan" and "ninf" are
# left out, since they would remove the checks for bad samples. "reassoc" and "arcp" are left out,
# since the vector and scalar halves of a loop could then round differently.
_FAST_MATH = frozenset({"contract", "nsz"})


def kernel(function: _Function) -> _Function:
    """Compile a function to run on one thread without the GIL, cached on disk if possible."""
    return _compile(function, nogil=True)


def brief_kernel(function: _Function) -> _Function:
    """Compile a :func:`kernel` that keeps the GIL, for work that takes only microseconds.

    Getting the GIL back from a busy thread can take longer than such work. Beside a thread that
    runs Python code, one frame's motion test is 1.7 to 3× as fast this way
    (``make bench ARGS=kernels``).
    """
    return _compile(function, nogil=False)


def _compile(function: _Function, nogil: bool) -> _Function:
    # numba names a kernel's cache after its qualified name, so a new checksum gives a new cache.
    function.__qualname__ += f"_{_cache_key(Path(function.__code__.co_filename)):08x}"
    options = {"nogil": nogil, "fastmath": set(_FAST_MATH), "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache: compile in every process instead
        return cast(_Function, numba.njit(**options)(function))


@functools.cache
def _cache_key(path: Path) -> int:
    """Return a checksum of a module and of all that it imports by a relative name, at any depth.

    numba notices a change only in a kernel's own file. After a change to a subroutine or a constant
    in another file, it would go on running the old machine code. These keys cost under 10 ms at
    import. They make it safe to use the cache, which saves 12 s before a first profile
    (``make bench ARGS=kernels``).
    """
    checksums: dict[Path, int] = {}
    waiting = [path] if path.is_file() else []  # a frozen program has no source, and cannot change
    while waiting:
        if (module := waiting.pop()) not in checksums:
            checksums[module], imported = _read_module(module)
            waiting += imported
    return zlib.crc32(b"".join(checksum.to_bytes(4) for checksum in checksums.values()))


@functools.cache
def _read_module(path: Path) -> tuple[int, list[Path]]:
    """Return the checksum of a module's source, and the files of its relative imports."""
    source, candidates = path.read_bytes(), []
    for node in _relative_imports(_parse_head(source)):
        origin = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
        # In ``from origin import name``, the name may be a module too.
        for stem in (origin, *(origin / alias.name for alias in node.names)):
            candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
    return zlib.crc32(source), [file for file in candidates if file.is_file()]


def _parse_head(source: bytes) -> ast.Module:
    """Parse a module up to the first blank line after its last import, which saves most time."""
    end = source.find(b"\n\n", source.rfind(b"import"))
    try:
        return ast.parse(source if end < 0 else source[:end])
    except SyntaxError:  # the blank line was inside a string or a statement
        return ast.parse(source)


def _relative_imports(node: ast.AST) -> Iterator[ast.ImportFrom]:
    """Yield the relative imports outside functions and classes. A kernel can see no others."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom) and child.level:
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.ClassDef | ast.expr):
            yield from _relative_imports(child)


def subroutine(function: _Function) -> _Function:
    """Mark a function as a part of a kernel, which allocates nothing and returns no array.

    Such a function needs no reference counting and no wrappers. If Python calls it, it runs as
    plain Python.
    """
    return _register(function, _FAST_MATH)


def inline(function: _Function) -> _Function:
    """Mark a :func:`subroutine` that is always inlined, so that vectors stay in registers."""
    return _register(function, _FAST_MATH, forceinline=True)


def summing_subroutine(function: _Function) -> _Function:
    """Mark a :func:`subroutine` whose sums may be reordered, so that they vectorise.

    Its results repeat exactly only for loops of the same length.
    """
    return _register(function, _FAST_MATH | {"reassoc"})


def _register(function: _Function, fast_math: frozenset[str], **more: bool) -> _Function:
    options = {"fastmath": set(fast_math), "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(_nrt=False, **options, **more)(function))


def _call(typing_context: Any, function: Any, argument: Any) -> Any:
    """Return the signature and the code generator of :data:`call`."""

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
