"""MATLAB's level 5 .mat, which MATLAB, Octave and SciPy all load, complex numbers included."""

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

_MOST_BYTES = (2 << 30) - 4096


def check_matlab(head: FileHeader) -> None:
    for name, form in head.forms().items():
        if (size := head.rows * math.prod(form.shape) * form.dtype.itemsize) > _MOST_BYTES:
            raise InputError(
                f"{name} would take {size / (1 << 30):.1f} GiB, and a .mat file holds 2 GiB in one "
                "array: choose less with --frames, --start-m and --stop-m, or write .nc"
            )


def write_matlab(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """The format stores the first axis fastest, so the rows are gathered in memory."""
    arrays: dict[str, NDArray[Any]] = {}
    row = 0
    for block in blocks:
        for name, part in {head.product: block.data, **block.extras, **head.columns(block)}.items():
            if name not in arrays:
                arrays[name] = np.empty((head.rows, *part.shape[1:]), part.dtype)
            arrays[name][row : row + len(part)] = part
        row += len(block.data)
    # A matrix of characters for each row's text: a million cells would be slow to load.
    stored = {n: np.char.ljust(a, 1) if a.dtype.kind == "U" else a for n, a in arrays.items()}
    stored |= {name: _storable(values) for name, values in head.small_arrays().items()}
    scipy.io.savemat(str(path), stored, appendmat=False, oned_as="column")


def _storable(values: Any) -> Any:
    """Lists of text become cell arrays."""
    array = np.asarray(values)
    if array.dtype.kind != "U" or not array.ndim:
        return values
    # SciPy counts characters where Octave counts bytes, which would cut other text short.
    return np.array([ascii_text(text) for text in array.tolist()], object).reshape(-1, 1)
