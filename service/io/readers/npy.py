"""Reads NumPy's .npy files a piece at a time.

A file is a signature, a short text header with the array's type, shape and order, and then the
values. NumPy parses only the header, and the values are read as plain bytes, so nothing is ever
unpickled. ``framing.arrays`` then finds the frames in the array.
"""

from __future__ import annotations

import io
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import StoredArray
from ..disk import read_bytes, read_slab, report_truncation, report_unread_bytes
from ._reader import FormatReader

_SIGNATURE = b"\x93NUMPY"
_PREFIX_BYTES = 12  # The signature, the version and the header's length take at most this much.
_HEAD_BYTES = 1 << 14  # This holds any header, as NumPy refuses one of over 10,000 characters.
# A matrix with no more rows than this is taken to have a channel in each row. It is a chosen limit.
_MOST_CHANNEL_ROWS = 8


class _NpyHeader(NamedTuple):
    """What a file's header says about its array."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    data_offset: int

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def disk_shape(self) -> tuple[int, ...]:
        """The shape with the slowest axis first, which is reversed in Fortran order."""
        return self.shape[::-1] if self.fortran_order else self.shape


def read_npy(path: Path, layout: InputLayout) -> StoredArray:
    """Return the array in a .npy file."""
    header = _read_header(path)
    dtype, offset = header.dtype, header.data_offset
    if dtype.kind not in "iufc":
        raise InputError(f"{path} holds an array of {dtype}, where numbers were expected")
    if not header.shape or min(header.shape) <= 0:
        raise InputError(f"{path} holds no samples: its array has shape {header.shape}")
    present_bytes = path.stat().st_size - offset
    if present_bytes < header.data_bytes:
        disk_shape, warnings = _whole_part(path, header, present_bytes, layout.drop_partial_frame)
    else:
        disk_shape, warnings = header.disk_shape, _warn_of_surplus(path, header, present_bytes)

    def take(axis: int, indices: range) -> NDArray[Any]:
        if header.fortran_order:
            return read_slab(path, offset, dtype, disk_shape, len(disk_shape) - 1 - axis, indices).T
        return read_slab(path, offset, dtype, disk_shape, axis, indices)

    shape = disk_shape[::-1] if header.fortran_order else disk_shape
    return StoredArray(path, path.stem, shape, dtype, take, "NumPy array", warnings=warnings)


def _read_header(path: Path) -> _NpyHeader:
    head = read_bytes(path, 0, _HEAD_BYTES)
    # Python 2 wrote sizes as in (3L, 4L). NumPy reads those, but warns each time.
    text = re.sub(rb"(?<=\d)L(?=[,)])", b" ", head[_PREFIX_BYTES:])
    file = io.BytesIO(head[:_PREFIX_BYTES] + text)
    npy = np.lib.format
    try:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_fields = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_fields(file)
    except Exception as error:  # NumPy raises half a dozen kinds of error on a damaged header.
        raise InputError(f"{path} is not a whole .npy file: {str(error)[:200]}") from None
    return _NpyHeader(shape, fortran_order, dtype, file.tell())


def _whole_part(
    path: Path, header: _NpyHeader, present_bytes: int, allowed: bool
) -> tuple[tuple[int, ...], tuple[Diagnostic, ...]]:
    """Return the disk shape of the whole slices in a truncated file, and the warning about it."""
    slices, *inner = header.disk_shape
    whole = present_bytes * slices // header.data_bytes
    cause = (
        f"its header promises shape {header.shape}, {header.data_bytes} bytes, "
        f"but {present_bytes} follow"
    )
    # Something is left whole only if the slowest axis on disk counts frames, or samples in time.
    cuts_every_frame = len(inner) > 1 and header.fortran_order
    cuts_off_channels = len(inner) == 1 and slices <= _MOST_CHANNEL_ROWS
    if not whole or cuts_every_frame or cuts_off_channels:
        raise InputError(f"{path} is truncated: {cause}, and no frame is whole")
    warning = report_truncation(path, f"{cause} ({whole} of {slices} whole)", allowed)
    return (whole, *inner), (warning,)


def _warn_of_surplus(path: Path, header: _NpyHeader, present_bytes: int) -> tuple[Diagnostic, ...]:
    """Return a warning if anything follows the array."""
    if read_bytes(path, header.data_offset + header.data_bytes, len(_SIGNATURE)) != _SIGNATURE:
        return report_unread_bytes(path, present_bytes - header.data_bytes)
    warning = Diagnostic(
        "arrays_left_out", f"{path} holds several arrays one after another: only the first is read"
    )
    return (warning,)


READER = FormatReader("npy", "NumPy array", read_npy, _SIGNATURE, r"\.npy")
