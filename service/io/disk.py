"""Pieces of large files. Plain reads, as the pages of a memory map would stay resident."""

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

STRIP_BYTES = 4 << 20
KEEP_WHOLE_FRAMES = (
    "To keep the whole frames, set drop_partial_frame = true under [input] in radar.toml"
)


@dataclass(frozen=True)
class InMemory:
    """What an instrument sent, to be read as the file that it would have saved."""

    name: str
    data: bytes

    def __str__(self) -> str:
        return self.name

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.data)


File = Path | InMemory


def size_of(path: File) -> int:
    return len(path.data) if isinstance(path, InMemory) else path.stat().st_size


def left_over(path: File, count: int, where: str = "after the samples") -> tuple[Diagnostic, ...]:
    """A note of bytes that the header does not account for, if there are any."""
    note = Diagnostic(
        "bytes_not_read",
        f"{path}: {count} bytes {where} are not read, as its header does not account for them",
    )
    return (note,) if count > 0 else ()


def read_bytes(path: File, offset: int, count: int) -> bytes:
    """At most ``count`` bytes."""
    with path.open("rb") as file:
        file.seek(min(offset, size_of(path)))  # a damaged header can give any offset
        return file.read(count)


def read_rows(
    path: File, offset: int, dtype: np.dtype[Any], rows: int, width: int, stride_bytes: int = 0
) -> NDArray[Any]:
    """``[rows, width]`` in the machine's byte order, of rows that start ``stride_bytes`` apart."""
    result = np.empty((rows, width), dtype)
    row_bytes = width * dtype.itemsize
    target = result.view(np.uint8)
    with path.open("rb") as file:
        if stride_bytes in (0, row_bytes) or not result.size:
            _fill(file, offset, target)
        elif stride_bytes > 1 << 15:
            for row in range(rows):
                _fill(file, offset + row * stride_bytes, target[row])
        else:
            step = STRIP_BYTES // stride_bytes
            for row in range(0, rows, step):
                strip = np.empty((min(step, rows - row), stride_bytes), np.uint8)
                used = strip.size - stride_bytes + row_bytes
                _fill(file, offset + row * stride_bytes, strip.reshape(-1)[:used])
                target[row : row + step] = strip[:, :row_bytes]
    return result.astype(dtype.newbyteorder("="), copy=False)


def read_slab(
    path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], axis: int, span: range
) -> NDArray[Any]:
    """``span`` along one axis of a C-ordered array."""
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    step = inner * dtype.itemsize
    rows = read_rows(
        path, offset + span.start * step, dtype, outer, len(span) * inner, shape[axis] * step
    )
    return rows.reshape(*shape[:axis], len(span), *shape[axis + 1 :])


def report_truncation(path: File, cause: str, allowed: bool) -> Diagnostic:
    """Refuse a file that ends early or, where the user allows it, return the warning."""
    if isinstance(path, InMemory):
        raise InputError(f"{path} is truncated: {cause}")
    if not allowed:
        raise InputError(f"{path} is truncated: {cause}. {KEEP_WHOLE_FRAMES}")
    return Diagnostic("file_truncated", f"{path} is truncated: {cause}; the whole frames are kept")


class BinaryHeader:
    """Fields at fixed places in the bytes of a file's header."""

    def __init__(self, path: File, offset: int, size: int, order: str = "<") -> None:
        self._data = read_bytes(path, offset, size)
        self._order = order
        if len(self._data) < size:
            raise InputError(f"{path} is truncated: it ends inside its header")

    def number(self, offset: int, code: str) -> Any:
        """A field whose type is a :mod:`struct` code."""
        return struct.unpack_from(self._order + code, self._data, offset)[0]

    def text(self, offset: int, size: int) -> str:
        """A field padded with zeros or spaces."""
        text = self._data[offset : offset + size].split(b"\0")[0].decode("latin-1")
        return "".join(filter(str.isprintable, text)).strip()


def _fill(file: BinaryIO, offset: int, target: NDArray[np.uint8]) -> None:
    file.seek(offset)
    if file.readinto(target.reshape(-1).data) != target.size:  # type: ignore[attr-defined]
        raise InputError(f"{file.name} became shorter while it was being read")
