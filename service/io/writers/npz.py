"""NumPy's .npz, written a block at a time. Nothing in it is pickled."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from ...core.result import Result
from .header import FileHeader


def write_npz(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Each array's size is known, so all are filled in their places at once."""
    with path.open("wb") as file:
        members: dict[str, _Member] = {}
        end = 0
        for block in blocks:
            # The largest goes last, as some disks fill a gap with zeros before they pass it.
            for name, rows in {
                **head.columns(block),
                **block.extras,
                head.product: block.data,
            }.items():
                if name not in members:
                    members[name] = _Member(name, rows.dtype, (head.rows, *rows.shape[1:]), end)
                    end = members[name].end
                members[name].append(file, rows)
        own = members.pop(head.product, None)
        listed = [own or _Member(head.product, head.form.dtype, head.shape, 0)]
        entries = [member.close(file) for member in (*listed, *members.values())]
        file.seek(listed[0].end)
        with zipfile.ZipFile(file, "w") as archive:
            archive.infolist().extend(entries)  # the list that becomes its directory
            for name, values in head.small_arrays().items():
                array = np.asarray(values)
                header = _npy_header(array.dtype, array.shape)
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), header + array.tobytes())


class _Member:
    """One uncompressed .npy in the archive, from byte ``start`` to :attr:`end`."""

    def __init__(self, name: str, dtype: np.dtype[Any], shape: tuple[int, ...], start: int) -> None:
        self._dtype, self._header = dtype, _npy_header(dtype, shape)
        self._entry = entry = zipfile.ZipInfo(f"{name}.npy")
        size = math.prod(shape) * dtype.itemsize
        entry.file_size = entry.compress_size = len(self._header) + size
        entry.header_offset, entry.CRC = start, crc32(self._header)
        entry.external_attr = 0o600 << 16
        self._at = start + len(entry.FileHeader(zip64=True)) + len(self._header)
        self.end = self._at + size

    def append(self, file: BinaryIO, rows: NDArray[Any]) -> None:
        data = np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8).data
        self._entry.CRC = crc32(data, self._entry.CRC)
        file.seek(self._at)
        self._at += file.write(data)

    def close(self, file: BinaryIO) -> zipfile.ZipInfo:
        if self._at != self.end:
            raise RuntimeError(f"{self._entry.filename} is {self.end - self._at} bytes short")
        file.seek(self._entry.header_offset)
        file.write(self._entry.FileHeader(zip64=True) + self._header)
        return self._entry


def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()
