"""Writes CSV: one header line, then a line for each row and each point of the numeric axes.

``formats`` calls this writer for ``.csv``, and ``read_back`` reads the file again. What other
formats keep in a header is in columns here, so that any reader takes the file as it is. The columns
are, in order: the row's own (``sequence``, ``flags`` and so on), the numeric axes, one for each
component of the product, ``units``, ``simulated``, ``format_version``, the extras of noise and RFI,
the calibration's uncertainty, ``warnings``, ``warning_codes``, and then all other extras, such as
``low_db``. A complex value takes two columns.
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
"""What stands between two warnings, or two codes, in one cell."""

# Some readers find a column by its position, so only these extras come before the warnings.
_EARLY_EXTRAS = ("snr_db", "noise_db", "bursts", "measured_")
# These are a line's two cells for warnings and warning_codes. Only the first line has the text.
_SEE_FIRST_LINE = "see the first line,"
_NO_WARNINGS = ","
# This many lines are formatted in one call. It is a chosen balance between speed and memory.
_LINES_AT_ONCE = 4096
# Readers that know no quoting split at any comma, and NumPy's readers stop at a hash.
_SAFE_PUNCTUATION = str.maketrans({",": ";", '"': "'", "#": "no.", "|": "/"})


def write_csv(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Write the rows as CSV, with all the warnings on the first line of data."""
    later_cells = None
    with path.open("w", encoding="ascii", newline="") as file:
        for block in blocks:
            extras = _split_complex(head.flat_extras(block))
            extras = dict(sorted(extras.items(), key=lambda item: _is_late(item[0])))
            if later_cells is None:
                file.write(",".join(_column_names(head, block, extras)) + "\n")
                first_cells = _warning_cells(head)
                later_cells = _NO_WARNINGS if first_cells == _NO_WARNINGS else _SEE_FIRST_LINE
            for lines in _format_lines(head, block, extras, later_cells):
                if first_cells:
                    first, rest = lines.split("\n", 1)
                    lines = _with_warnings(first, first_cells, sum(map(_is_late, extras))) + rest
                    first_cells = ""
                file.write(lines)
    _complete_warnings(path, _warning_cells(head))


def _column_names(head: FileHeader, block: Result, extras: Iterable[str]) -> list[str]:
    names = [name for name, _ in head.components()]
    if head.form.complex:
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
    widths = [f"uncertainty_{name}_db" for name in ELEMENTS]
    first = [*head.columns(block), *head.numeric_axes(), *names, *_constants(head)]
    early = [name for name in extras if not _is_late(name)]
    return [*first, *early, *widths, "warnings", "warning_codes", *filter(_is_late, extras)]


def _is_late(extra: str) -> bool:
    """Return whether an extra's column comes after the warnings."""
    return not extra.startswith(_EARLY_EXTRAS)


def _with_warnings(line: str, cells: str, late_columns: int) -> str:
    """Return a line with other warning ``cells``, which so many ``late_columns`` follow."""
    start, _, _, *late = line.rstrip("\n").rsplit(",", late_columns + 2)
    return ",".join([start, cells, *late]) + "\n"


def _constants(head: FileHeader) -> dict[str, str]:
    """Return the cells that are the same on every line, by the name of their column."""
    units = {"units": head.form.units} if head.form.units else {}
    simulated = int(head.simulated)
    return units | {"simulated": str(simulated), "format_version": str(VERSION)}


def _split_complex(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return the arrays with each complex one replaced by ``NAME_re`` and ``NAME_im``."""
    parts: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            parts |= {f"{name}_re": array.real, f"{name}_im": array.imag}
        else:
            parts[name] = array
    return parts


def _format_lines(
    head: FileHeader, block: Result, extras: dict[str, NDArray[Any]], warning_cells: str
) -> Iterable[str]:
    """Yield the text of a block's rows, many lines at a time.

    Each row gets one ``%`` template, which holds the cells that all the row's lines share. Nine
    significant digits give a float32 back exactly.
    """
    grids = [np.asarray(axis.values) for axis in head.numeric_axes().values()]
    # The view turns each complex value into its real and imaginary parts.
    data = np.ascontiguousarray(head.by_component(block.data)).view(np.float32)
    numbers = ["%.12g"] * len(grids) + ["%.9g"] * data.shape[-1]
    widths = [f"{width:.4g}" for width in head.uncertainty_db().ravel()]
    late = ["%.9g" for name in extras if _is_late(name)]
    early = ["%.9g"] * (len(extras) - len(late))
    rest = [*numbers, *_constants(head).values(), *early, *widths, warning_cells, *late]
    columns = head.columns(block).values()
    for row, values in enumerate(data):
        row_cells = [str(column[row]) for column in columns]
        template = ",".join([*row_cells, *rest]) + "\n"
        shape = values.shape[:-1] or (1,)
        flat = values.reshape(-1, values.shape[-1])
        row_extras = [np.ravel(extra[row]) for extra in extras.values()]
        for start in range(0, math.prod(shape), _LINES_AT_ONCE):
            lines = slice(start, start + _LINES_AT_ONCE)
            chunk = flat[lines]
            indices = np.unravel_index(np.arange(start, start + len(chunk)), shape)
            coordinates = [grid[index] for grid, index in zip(grids, indices, strict=False)]
            cells = np.column_stack([*coordinates, chunk, *(extra[lines] for extra in row_extras)])
            yield (template * len(chunk)) % tuple(cells.ravel().tolist())


def _warning_cells(head: FileHeader) -> str:
    """Return the warnings' cells, in ASCII that needs no quotes and is no formula."""
    warnings = head.warnings()
    cells = (
        SEPARATOR.join(ascii_text(text).translate(_SAFE_PUNCTUATION) for text in texts)
        for texts in (warnings, codes_of(warnings))
    )
    # A spreadsheet runs a cell that starts with = + - or @, and may start a cell at a semicolon.
    return ",".join(re.sub(r"(^|;\s*)(?=[=+\-@])", r"\1'", cell) for cell in cells)


def _complete_warnings(path: Path, cells: str) -> None:
    """Rewrite the file with ``cells`` on its first line of data, unless that line has them.

    This is needed when later rows bring warnings that the first block did not have.
    """
    with path.open(encoding="ascii", newline="") as old:
        header = old.readline()
        late_columns = header.partition("warning_codes")[2].count(",")
        first = old.readline()
        written = first.rstrip("\n").rsplit(",", late_columns + 2)[1:3]
        if ",".join(written) == cells:
            return
        rewritten = path.with_name(f"{path.name}.new")
        with rewritten.open("w", newline="") as new:
            new.write(header + _with_warnings(first, cells, late_columns))
            if any(written):
                shutil.copyfileobj(old, new)
            else:
                new.writelines(_with_warnings(line, _SEE_FIRST_LINE, late_columns) for line in old)
    rewritten.replace(path)
