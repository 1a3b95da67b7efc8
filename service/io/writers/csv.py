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
from ...core.diagnostics import codes_of
from ...core.result import Result
from .header import VERSION, FileHeader, ascii_text

SEPARATOR = " | "
# A line's last two cells, warnings and warning_codes. Only the first line has the text.
_AS_FIRST, _NO_WARNINGS = "see the first line,", ","
_LINES_AT_ONCE = 4096
# Readers that know no quoting split at any comma, and NumPy's stop at a hash.
_PLAIN = str.maketrans({",": ";", '"': "'", "#": "no.", "|": "/"})


def write_csv(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    pointer = None
    with path.open("w", encoding="ascii", newline="") as file:
        for block in blocks:
            extras = _parts(head.flat_extras(block))
            if pointer is None:
                file.write(",".join(_header(head, block, extras)) + "\n")
                first_cells = _warning_cells(head)
                pointer = _NO_WARNINGS if first_cells == _NO_WARNINGS else _AS_FIRST
            for lines in _lines(head, block, extras, pointer):
                if first_cells:
                    lines, first_cells = lines.replace(f"{pointer}\n", f"{first_cells}\n", 1), ""
                file.write(lines)
    _complete_warnings(path, _warning_cells(head))


def _header(head: FileHeader, block: Result, extras: Iterable[str]) -> list[str]:
    names = [name for name, _ in head.series()]
    if head.form.complex:
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
    widths = [f"uncertainty_{name}_db" for name in ELEMENTS]
    # Newer columns come last, for readers that count them.
    first = [*head.columns(block), *head.numeric_axes(), *names, *_constants(head)]
    return [*first, *extras, *widths, "warnings", "warning_codes"]


def _constants(head: FileHeader) -> dict[str, str]:
    units = {"units": head.form.units} if head.form.units else {}
    simulated = int(head.simulated)
    return units | {"simulated": str(simulated), "format_version": str(VERSION)}


def _parts(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    parts: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        whole = array.dtype.kind != "c"
        parts |= {name: array} if whole else {f"{name}_re": array.real, f"{name}_im": array.imag}
    return parts


def _lines(
    head: FileHeader, block: Result, extras: dict[str, NDArray[Any]], warnings: str
) -> Iterable[str]:
    grids = [np.asarray(axis.values) for axis in head.numeric_axes().values()]
    data = np.ascontiguousarray(head.by_series(block.data)).view(np.float32)
    numbers = ["%.12g"] * len(grids) + ["%.9g"] * data.shape[-1]
    widths = [f"{width:.4g}" for width in head.uncertainty_db().ravel()]
    rest = [*numbers, *_constants(head).values(), *["%.9g"] * len(extras), *widths, warnings]
    columns = head.columns(block).values()
    for row, values in enumerate(data):
        lead = [str(column[row]) for column in columns]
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


def _warning_cells(head: FileHeader) -> str:
    """Return the last two cells, in ASCII that needs no quotes and is no spreadsheet formula."""
    warnings = head.warnings()
    cells = (
        SEPARATOR.join(ascii_text(text).translate(_PLAIN) for text in texts)
        for texts in (warnings, codes_of(warnings))
    )
    return ",".join(re.sub(r"(^|;\s*)(?=[=+\-@])", r"\1'", cell) for cell in cells)


def _complete_warnings(path: Path, cells: str) -> None:
    """Copy the file with a new first line, if later rows had warnings that the first had not."""
    with path.open(encoding="ascii", newline="") as old:
        header, (first, *written) = old.readline(), old.readline().rstrip().rsplit(",", 2)
        if ",".join(written) == cells:
            return
        with (again := path.with_name(f"{path.name}.new")).open("w", newline="") as new:
            new.write(f"{header}{first},{cells}\n")
            if any(written):
                shutil.copyfileobj(old, new)
            else:
                ending = f"{_NO_WARNINGS}\n"
                new.writelines(f"{line.removesuffix(ending)}{_AS_FIRST}\n" for line in old)
    again.replace(path)
