"""CSV: one header line, then a line for each row and each point of the numeric axes.

What other formats keep in a header is in columns, so that any reader takes the file as it is.
"""

from __future__ import annotations

import math
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from .result import VERSION, Result, Rows, ascii_text

SEPARATOR = " | "
_AS_FIRST = "see the first line"
_LINES_AT_ONCE = 4096
# Readers that know no quoting split at any comma, and NumPy's stop at a hash.
_PLAIN = str.maketrans({",": ";", '"': "'", "#": "no.", "|": "/"})


def write_csv(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    pointer = None
    with path.open("w", encoding="ascii", newline="") as file:
        for block in blocks:
            extras = _parts(result.flat_extras(block))
            if pointer is None:
                file.write(",".join(_header(result, block, extras)) + "\n")
                first_cell = _warnings_cell(result)
                pointer = _AS_FIRST if first_cell else ""
            for lines in _lines(result, block, extras, pointer):
                if first_cell:
                    lines, first_cell = lines.replace(_AS_FIRST, first_cell, 1), ""
                file.write(lines)
    _complete_warnings(path, _warnings_cell(result))


def _header(result: Result, block: Rows, extras: Iterable[str]) -> list[str]:
    names = [name for name, _ in result.series()]
    if result.form.complex:
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
    widths = [f"uncertainty_{name}_db" for name in ELEMENTS]
    # Newer columns come last, for readers that count them.
    first = [*block.columns, *result.numeric_axes(), *names, *_constants(result)]
    return [*first, *extras, *widths, "warnings"]


def _constants(result: Result) -> dict[str, str]:
    units = {"units": result.form.units} if result.form.units else {}
    simulated = int(result.provenance["simulated"])
    return units | {"simulated": str(simulated), "format_version": str(VERSION)}


def _parts(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    parts: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        whole = array.dtype.kind != "c"
        parts |= {name: array} if whole else {f"{name}_re": array.real, f"{name}_im": array.imag}
    return parts


def _lines(
    result: Result, block: Rows, extras: dict[str, NDArray[Any]], warnings: str
) -> Iterable[str]:
    grids = [np.asarray(axis.values) for axis in result.numeric_axes().values()]
    data = np.ascontiguousarray(result.by_series(block.data)).view(np.float32)
    numbers = ["%.12g"] * len(grids) + ["%.9g"] * data.shape[-1]
    widths = [f"{width:.4g}" for width in result.uncertainty_db().ravel()]
    rest = [*numbers, *_constants(result).values(), *["%.9g"] * len(extras), *widths, warnings]
    for row, values in enumerate(data):
        lead = [str(column[row]) for column in block.columns.values()]
        line = ",".join([*lead, *rest]) + "\n"
        shape, flat = values.shape[:-1] or (1,), values.reshape(-1, values.shape[-1])
        beside = [np.ravel(extra[row]) for extra in extras.values()]
        for start in range(0, math.prod(shape), _LINES_AT_ONCE):
            span = slice(start, start + _LINES_AT_ONCE)
            chunk = flat[span]
            places = np.unravel_index(np.arange(start, start + len(chunk)), shape)
            where = [grid[place] for grid, place in zip(grids, places, strict=False)]
            cells = np.column_stack([*where, chunk, *(extra[span] for extra in beside)])
            yield line * len(chunk) % tuple(cells.ravel().tolist())


def _warnings_cell(result: Result) -> str:
    """ASCII that needs no quotes, and that no spreadsheet takes for a formula."""
    cell = SEPARATOR.join(ascii_text(text).translate(_PLAIN) for text in result.sentences())
    return re.sub(r"(^|;\s*)(?=[=+\-@])", r"\1'", cell)


def _complete_warnings(path: Path, cell: str) -> None:
    """Copy the file if later rows had more to say than its first line does."""
    with path.open(encoding="ascii", newline="") as old:
        header, (first, _, written) = old.readline(), old.readline().rpartition(",")
        if written == f"{cell}\n":
            return
        with (again := path.with_name(f"{path.name}.new")).open("w", newline="") as new:
            new.write(f"{header}{first},{cell}\n")
            if written.strip():
                shutil.copyfileobj(old, new)
            else:
                new.writelines(f"{line.rstrip()}{_AS_FIRST}\n" for line in old)
    again.replace(path)
