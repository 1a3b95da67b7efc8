"""Reads pieces of large binary files, for the readers of recordings and images.

The functions use plain reads and no memory map. The pages of a map would stay resident, so that
the process would seem to grow with the file. The module also words the warnings and errors for a
file that is longer or shorter than its header says.
"""

from __future__ import annotations

import io
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ..core.errors import InputError

# The most that one read takes while a file is scanned. It is a chosen size, which trades the
# number of system calls against memory.
STRIP_BYTES = 4 << 20
# Rows further apart than this are read one by one, and closer rows are read together with the bytes
# between them. It is a chosen balance between a seek for each row and copying unwanted bytes.
_SEEK_EACH_ROW_BYTES = 1 << 15

KEEP_WHOLE_FRAMES = (
    "To keep the whole frames, set drop_partial_frame = true under [input] in radar.toml"
)


@dataclass(frozen=True)
class InMemory:
    """Bytes that an instrument sent, which a reader can take in place of a file's path."""

    name: str
    """What messages call the bytes."""
    data: bytes

    def __str__(self) -> str:
        return self.name

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.data)


File = Path | InMemory


def size_of(path: File) -> int:
    """Return the file's size in bytes."""
    return len(path.data) if isinstance(path, InMemory) else path.stat().st_size


def read_bytes(path: File, offset: int, count: int) -> bytes:
    """Return ``count`` bytes from ``offset`` on, or fewer if the file ends first."""
    with path.open("rb") as file:
        file.seek(min(offset, size_of(path)))  # A damaged header can give any offset.
        return file.read(count)


def read_rows(
    path: File, offset: int, dtype: np.dtype[Any], rows: int, width: int, stride_bytes: int = 0
) -> NDArray[Any]:
    """Return an array ``[rows, width]`` from the file, in the machine's byte order.

    The first row starts at byte ``offset``, and each next row ``stride_bytes`` later. A stride of
    0 means that the rows lie back to back.
    """
    result = np.empty((rows, width), dtype)
    row_bytes = width * dtype.itemsize
    target = result.view(np.uint8)
    with path.open("rb") as file:
        if stride_bytes in (0, row_bytes) or not result.size:
            _fill(file, offset, target)
        elif stride_bytes > _SEEK_EACH_ROW_BYTES:
            for row in range(rows):
                _fill(file, offset + row * stride_bytes, target[row])
        else:
            strip_rows = STRIP_BYTES // stride_bytes
            for row in range(0, rows, strip_rows):
                strip = np.empty((min(strip_rows, rows - row), stride_bytes), np.uint8)
                # The read stops with the strip's last row, because the file may end there.
                used = strip.size - stride_bytes + row_bytes
                _fill(file, offset + row * stride_bytes, strip.reshape(-1)[:used])
                target[row : row + strip_rows] = strip[:, :row_bytes]
    return result.astype(dtype.newbyteorder("="), copy=False)


def read_slab(
    path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], axis: int, indices: range
) -> NDArray[Any]:
    """Return ``indices`` along one axis of a C-ordered array that starts at byte ``offset``."""
    outer = math.prod(shape[:axis])
    inner = math.prod(shape[axis + 1 :])
    index_bytes = inner * dtype.itemsize
    first_byte = offset + indices.start * index_bytes
    rows = read_rows(
        path, first_byte, dtype, outer, len(indices) * inner, shape[axis] * index_bytes
    )
    return rows.reshape(*shape[:axis], len(indices), *shape[axis + 1 :])


def _fill(file: BinaryIO, offset: int, target: NDArray[np.uint8]) -> None:
    file.seek(offset)
    if file.readinto(target.reshape(-1).data) != target.size:  # type: ignore[attr-defined]
        raise InputError(f"{file.name} became shorter while it was being read")


def report_unread_bytes(
    path: File, count: int, where: str = "after the samples"
) -> tuple[Diagnostic, ...]:
    """Return a warning of ``count`` bytes that the header does not explain, if there are any."""
    if count <= 0:
        return ()
    warning = Diagnostic(
        "bytes_not_read",
        f"{path}: {count} bytes {where} are not read, as its header does not account for them",
    )
    return (warning,)


def report_truncation(path: File, cause: str, allowed: bool) -> Diagnostic:
    """Refuse a file that ends early, or return a warning if the user has ``allowed`` that.

    An instrument's reply that ends early is always refused.
    """
    if isinstance(path, InMemory):
        raise InputError(f"{path} is truncated: {cause}")
    if not allowed:
        raise InputError(f"{path} is truncated: {cause}. {KEEP_WHOLE_FRAMES}")
    return Diagnostic("file_truncated", f"{path} is truncated: {cause}; the whole frames are kept")


class BinaryHeader:
    """A header of ``size`` bytes at ``offset`` in a file, whose fields lie at fixed offsets.

    ``order`` is the byte order, "<" or ">". A field's offset counts from the header's start.
    """

    def __init__(self, path: File, offset: int, size: int, order: str = "<") -> None:
        self.order = order
        self._data = read_bytes(path, offset, size)
        if len(self._data) < size:
            raise InputError(f"{path} is truncated: it ends inside its header")

    def integer(self, offset: int, code: str) -> int:
        """Return an integer field whose type is the :mod:`struct` code, such as "H" or "I"."""
        return int(struct.unpack_from(self.order + code, self._data, offset)[0])

    def real(self, offset: int, code: str) -> float:
        """Return a floating-point field whose type is the :mod:`struct` code "f" or "d"."""
        return float(struct.unpack_from(self.order + code, self._data, offset)[0])

    def text(self, offset: int, size: int) -> str:
        """Return a text field without the zeros or spaces that pad it."""
        text = self._data[offset : offset + size].split(b"\0")[0].decode("latin-1")
        return "".join(filter(str.isprintable, text)).strip()
