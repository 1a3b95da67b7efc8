"""NumPy's .npy files. Only the header is interpreted, so nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import StoredArray
from ..disk import left_over, read_bytes, read_slab, report_truncation
from ._reader import FormatReader

_HEAD_BYTES = 1 << 14  # NumPy refuses a header of over 10,000 characters


def read_npy(path: Path, layout: InputLayout) -> StoredArray:
    """The array in a .npy file."""
    shape, fortran, dtype, offset = _read_header(path)
    if dtype.kind not in "iufc":
        raise InputError(f"{path} holds an array of {dtype}, where numbers were expected")
    if not shape or min(shape) <= 0:
        raise InputError(f"{path} holds no samples: its array has shape {shape}")
    stored = shape[::-1] if fortran else shape
    notes: tuple[Diagnostic, ...] = ()
    size, promised = path.stat().st_size - offset, math.prod(shape) * dtype.itemsize
    if size < promised:
        whole = size * stored[0] // promised
        cause = f"its header promises shape {shape}, {promised} bytes, but {size} follow"
        # Only a cut through the frames, or through time, leaves anything whole.
        if not whole or (len(shape) > 2 and fortran) or (len(shape) == 2 and stored[0] <= 8):
            raise InputError(f"{path} is truncated: {cause}, and no frame is whole")
        cause += f" ({whole} of {stored[0]} whole)"
        notes = (report_truncation(path, cause, layout.drop_partial_frame),)
        stored = (whole, *stored[1:])
    elif read_bytes(path, offset + promised, 6) == b"\x93NUMPY":
        notes = (
            Diagnostic(
                "arrays_left_out",
                f"{path} holds several arrays one after another: only the first is read",
            ),
        )
    else:
        notes = left_over(path, size - promised)

    def take(axis: int, span: range) -> NDArray[Any]:
        if fortran:
            return read_slab(path, offset, dtype, stored, len(stored) - 1 - axis, span).T
        return read_slab(path, offset, dtype, stored, axis, span)

    shape = stored[::-1] if fortran else stored
    return StoredArray(path, path.stem, shape, dtype, take, "NumPy array", warnings=notes)


def _read_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """Return the array's shape, whether it is in Fortran order, its type, and its first byte."""
    head = read_bytes(path, 0, _HEAD_BYTES)
    # Python 2 wrote sizes as in (3L, 4L). NumPy reads those, but warns each time.
    file = io.BytesIO(head[:12] + re.sub(rb"(?<=\d)L(?=[,)])", b" ", head[12:]))
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        fields = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    except Exception as error:  # NumPy raises half a dozen kinds on a damaged header
        raise InputError(f"{path} is not a whole .npy file: {str(error)[:200]}") from None
    return *fields, file.tell()


READER = FormatReader("npy", "NumPy array", read_npy, rb"\x93NUMPY", r"\.npy")
