"""The output formats by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ...atomic import atomic_output
from ...errors import InputError
from ...extras import require
from .npz import write_npz
from .polsarpro import check_polsarpro, write_polsarpro
from .result import Result, Rows, gathered
from .table import write_csv
from .touchstone import check_touchstone, write_touchstone

_PICTURES = ("png", "svg", "pdf")
FORMATS = ("npz", "nc", "csv", "s2p", "polsarpro", *_PICTURES)
_ALIASES = {"netcdf": "nc", "nc4": "nc", "touchstone": "s2p"}
_BLOCK_BYTES = 1 << 20

Writer = Callable[[Path, Result, Iterable[Rows]], None]


def format_of(path: Path, name: str | None = None) -> str:
    """The format called ``name``, or else the one that the path's suffix stands for."""
    asked = (name or path.suffix[1:]).lower()
    if (found := _ALIASES.get(asked, asked)) in FORMATS:
        return found
    if name:
        raise InputError(f"no format is named {name!r}; choose from {', '.join(FORMATS)}")
    suffixes = ", ".join(f".{known}" for known in FORMATS if known != "polsarpro")
    raise InputError(f"{path}: end the name in one of {suffixes}, or give --format polsarpro")


def check_format(name: str, result: Result) -> Writer:
    """The writer, if it is installed and the format can hold this result."""
    if name == "nc":
        require("h5netcdf", "files", "writing NetCDF")
        from .netcdf import write_netcdf

        return write_netcdf
    if name in _PICTURES:
        require("matplotlib", "plot", "drawing a plot")
        from .plot import write_plot

        return lambda path, *rest: write_plot(path, name, *rest)
    if name == "s2p":
        check_touchstone(result)
        return write_touchstone
    if name == "polsarpro":
        check_polsarpro(result)
        return write_polsarpro
    return write_csv if name == "csv" else write_npz


def write_result(
    path: Path, name: str, result: Result, blocks: Iterable[Rows], inputs: Iterable[Path] = ()
) -> None:
    """Write in the format ``name``, but never in place of one of the ``inputs``."""
    writer = check_format(name, result)
    with atomic_output(path, inputs) as scratch:
        writer(scratch, result, gathered(_counted(blocks, result.rows), _BLOCK_BYTES))


def _counted(blocks: Iterable[Rows], expected: int) -> Iterator[Rows]:
    rows = 0
    for block in blocks:
        if (rows := rows + len(block.data)) > expected:
            break
        yield block
    if rows != expected:
        raise InputError(f"the input changed while it was read: {expected} rows became {rows}")
