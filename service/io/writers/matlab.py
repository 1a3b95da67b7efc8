"""Writes MATLAB's level 5 .mat, which MATLAB, Octave and SciPy load, complex numbers included.

``formats`` calls this writer for ``.mat``. The file has the same named arrays as a .npz. The format
stores the first axis fastest, so a row cannot be appended, and the whole result is held in memory.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.result import Result
from .header import FileHeader, ascii_text

# MATLAB limits one array of this format to 2 GiB. A chosen 4 KiB is left for the array's header.
_MOST_BYTES = (2 << 30) - 4096


def check_matlab(head: FileHeader) -> None:
    """Raise ``InputError`` if any array would be too large for the format."""
    for name, form in head.forms().items():
        if (size := head.rows * math.prod(form.shape) * form.dtype.itemsize) > _MOST_BYTES:
            raise InputError(
                f"{name} would take {size / (1 << 30):.1f} GiB, and a .mat file holds 2 GiB in one "
                "array: choose less with --frames, --start-m and --stop-m, or write .nc"
            )


def write_matlab(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Gather all the rows in memory, and save them with the axes and the provenance."""
    arrays: dict[str, NDArray[Any]] = {}
    row = 0
    for block in blocks:
        for name, part in {head.product: block.data, **block.extras, **head.columns(block)}.items():
            if name not in arrays:
                arrays[name] = np.empty((head.rows, *part.shape[1:]), part.dtype)
            arrays[name][row : row + len(part)] = part
        row += len(block.data)
    # A column of text becomes a character matrix, because a million cells would be slow to load.
    # Empty text is padded to one space, so that the matrix keeps its rows.
    stored = {n: np.char.ljust(a, 1) if a.dtype.kind == "U" else a for n, a in arrays.items()}
    stored |= {name: _storable(values) for name, values in head.small_arrays().items()}
    scipy.io.savemat(str(path), stored, appendmat=False, oned_as="column")


def _storable(values: Any) -> Any:
    """Return a list of text as a column that SciPy saves as a cell array, and the rest as it is."""
    array = np.asarray(values)
    if array.dtype.kind != "U" or not array.ndim:
        return values
    # SciPy counts characters where Octave counts bytes, which would cut non-ASCII text short.
    return np.array([ascii_text(text) for text in array.tolist()], object).reshape(-1, 1)
