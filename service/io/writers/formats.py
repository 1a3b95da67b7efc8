"""Chooses the writer for an output format, and runs it on a scratch file that is then renamed.

``sinclair process`` calls :func:`format_of` to name the format, :func:`check_format` before it does
any work, and :func:`write_result` with the rows. A writer that needs an optional or slow library is
imported only when its format is asked for.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.result import Result
from ...core.support.atomic import atomic_output
from ...core.support.optional import require
from .csv import write_csv
from .header import FileHeader, join_small_blocks
from .npz import write_npz
from .polsarpro import check_polsarpro, write_polsarpro
from .touchstone import check_touchstone, write_touchstone

_PICTURES = ("png", "svg", "pdf")
FORMATS = ("npz", "nc", "mat", "csv", "s2p", "polsarpro", "cfradial", *_PICTURES)
_ALIASES = {"netcdf": "nc", "nc4": "nc", "touchstone": "s2p", "matlab": "mat"}
# These formats have no suffix of their own, so only --format can ask for them.
_SUFFIXES = {"polsarpro": "", "cfradial": ".nc"}
# Small blocks are joined up to this size, because each block costs a writer a fixed time. The size
# is a chosen balance between that cost and memory.
_BLOCK_BYTES = 1 << 20

Writer = Callable[[Path, FileHeader, Iterable[Result]], None]


def format_of(path: Path, name: str | None = None) -> str:
    """Return the format called ``name``, or else the one that the path's suffix stands for."""
    asked = (name or path.suffix[1:]).lower()
    if (found := _ALIASES.get(asked, asked)) in FORMATS:
        return found
    if name:
        raise InputError(f"no format is named {name!r}; choose from {', '.join(FORMATS)}")
    suffixes = ", ".join(f".{known}" for known in FORMATS if known not in _SUFFIXES)
    raise InputError(
        f"{path}: end the name in one of {suffixes}, or give --format {' or '.join(_SUFFIXES)}"
    )


def suffix_of(name: str) -> str:
    """Return the suffix of an output in the format ``name``. A folder's suffix is empty."""
    return _SUFFIXES.get(name, f".{name}")


def check_format(name: str, head: FileHeader) -> Writer:
    """Return the writer of the format ``name``.

    This fails if the writer's library is not installed, or if the format cannot hold the result.
    """
    if name == "nc":
        require("h5netcdf", "files", "writing NetCDF")
        from .netcdf import write_netcdf

        return write_netcdf
    if name == "cfradial":
        require("h5netcdf", "files", "writing CfRadial")
        from .cfradial import check_cfradial, write_cfradial

        check_cfradial(head)
        return write_cfradial
    if name == "mat":
        from .matlab import check_matlab, write_matlab

        check_matlab(head)
        return write_matlab
    if name in _PICTURES:
        require("matplotlib", "plot", "drawing a plot")
        from .plot import write_plot

        return lambda path, *rest: write_plot(path, name, *rest)
    if name == "s2p":
        check_touchstone(head)
        return write_touchstone
    if name == "polsarpro":
        check_polsarpro(head)
        return write_polsarpro
    return write_csv if name == "csv" else write_npz


def write_result(
    path: Path, name: str, head: FileHeader, blocks: Iterable[Result], inputs: Iterable[Path] = ()
) -> tuple[Diagnostic, ...]:
    """Write the rows to ``path`` in the format ``name``, but never over one of the ``inputs``.

    Return what a summary must say: whether the result is uncalibrated or simulated, and then the
    file's warnings.
    """
    writer = check_format(name, head)
    head = dataclasses.replace(head, row_warnings={})
    with atomic_output(path, inputs) as scratch:
        writer(scratch, head, _checked_blocks(join_small_blocks(blocks, _BLOCK_BYTES), head))
    return (*head.explained_marks(), *head.warnings())


def _checked_blocks(blocks: Iterable[Result], head: FileHeader) -> Iterator[Result]:
    """Yield the blocks, and collect their warnings in the header.

    Raise ``InputError`` if the rows are not as many as the header says. Add a warning if no value
    is finite.
    """
    rows = 0
    any_finite = False
    for block in blocks:
        rows += len(block.data)
        if rows > head.rows:
            break
        head.row_warnings.update(dict.fromkeys(block.warnings))
        any_finite = any_finite or bool(np.isfinite(block.data).any())
        yield block
    if rows != head.rows:
        raise InputError(f"the input changed while it was read: {head.rows} rows became {rows}")
    if not any_finite:
        sentence = f"Every value is NaN: nothing in the input gives {head.product}"
        head.row_warnings[Diagnostic("all_nan", sentence)] = None
