"""The output formats by name."""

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
from .header import FileHeader, gathered
from .npz import write_npz
from .polsarpro import check_polsarpro, write_polsarpro
from .touchstone import check_touchstone, write_touchstone

_PICTURES = ("png", "svg", "pdf")
FORMATS = ("npz", "nc", "mat", "csv", "s2p", "polsarpro", "cfradial", *_PICTURES)
_ALIASES = {"netcdf": "nc", "nc4": "nc", "touchstone": "s2p", "matlab": "mat"}
_SUFFIXES = {"polsarpro": "", "cfradial": ".nc"}
_BLOCK_BYTES = 1 << 20

Writer = Callable[[Path, FileHeader, Iterable[Result]], None]


def format_of(path: Path, name: str | None = None) -> str:
    """The format called ``name``, or else the one that the path's suffix stands for."""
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
    """How the name of an output in this format ends."""
    return _SUFFIXES.get(name, f".{name}")


def check_format(name: str, head: FileHeader) -> Writer:
    """The writer, if it is installed and the format can hold this result."""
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
    """Write in the format ``name``, but never in place of one of the ``inputs``.

    Returns what a summary must say: if it is uncalibrated or simulated, then the file's warnings.
    """
    writer = check_format(name, head)
    head = dataclasses.replace(head, found={})
    with atomic_output(path, inputs) as scratch:
        writer(scratch, head, _watched(gathered(blocks, _BLOCK_BYTES), head))
    return (*head.explained_marks(), *head.warnings())


def _watched(blocks: Iterable[Result], head: FileHeader) -> Iterator[Result]:
    rows, any_number = 0, False
    for block in blocks:
        if (rows := rows + len(block.data)) > head.rows:
            break
        head.found.update(dict.fromkeys(block.warnings))
        any_number = any_number or bool(np.isfinite(block.data).any())
        yield block
    if rows != head.rows:
        raise InputError(f"the input changed while it was read: {head.rows} rows became {rows}")
    if not any_number:
        sentence = f"Every value is NaN: nothing in the input gives {head.product}"
        head.found[Diagnostic("all_nan", sentence)] = None
