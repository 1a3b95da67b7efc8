"""CSV: one header line, then a line for each row and each point of the numeric axes.

What other formats keep in a header is in columns, so that any reader takes the file as it is.
No cell holds a user's text.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .result import VERSION, Result, Rows

_LINES_AT_ONCE = 4096


def write_csv(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    axes = result.numeric_axes()
    names = [name for name, _ in result.series()]
    if result.form.complex:
        names = [f"{name}_{part}" for name in names for part in ("re", "im")]
    constants = {"simulated": int(result.provenance["simulated"]), "format_version": VERSION}
    ending = {"units": result.form.units} if result.form.units else {}
    ending |= {name: str(value) for name, value in constants.items()}
    numbers = ["%.12g"] * len(axes) + ["%.9g"] * len(names)
    grids = [np.asarray(axis.values) for axis in axes.values()]
    with path.open("w", encoding="ascii", newline="") as file:
        for index, block in enumerate(blocks):
            if index == 0:
                file.write(",".join([*block.columns, *axes, *names, *ending]) + "\n")
            data = np.ascontiguousarray(result.by_series(block.data)).view(np.float32)
            for row, values in enumerate(data):
                lead = [str(column[row]) for column in block.columns.values()]
                line = ",".join([*lead, *numbers, *ending.values()]) + "\n"
                shape, flat = values.shape[:-1] or (1,), values.reshape(-1, len(names))
                for start in range(0, math.prod(shape), _LINES_AT_ONCE):
                    chunk = flat[start : start + _LINES_AT_ONCE]
                    places = np.unravel_index(np.arange(start, start + len(chunk)), shape)
                    where = [grid[place] for grid, place in zip(grids, places, strict=False)]
                    cells = np.column_stack([*where, chunk])
                    file.write(line * len(chunk) % tuple(cells.ravel().tolist()))
