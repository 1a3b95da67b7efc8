"""Writes NumPy's .npz a block at a time, so that a result need not fit in memory.

``formats`` calls this writer for ``.npz``. Such a file is a ZIP archive with one .npy member for
each array, and nothing in it is pickled. ``zipfile`` can write only one member at a time, but each
block adds rows to several arrays. Every array's size is known in advance and nothing is compressed,
so each member is given its place in the file and filled there. ``zipfile`` then adds the small
arrays and the archive's directory.
"""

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

# ZIP keeps a member's Unix permissions in the upper 16 bits. These are zipfile's own default.
_MEMBER_PERMISSIONS = 0o600 << 16


def write_npz(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Write the product, its extras, the rows' columns and the small arrays as one .npz."""
    with path.open("wb") as file:
        members: dict[str, _Member] = {}
        end = 0
        for block in blocks:
            # The product is the largest array, so it goes last. Some file systems fill a gap with
            # zeros before they write beyond it.
            arrays = {**head.columns(block), **block.extras, head.product: block.data}
            for name, rows in arrays.items():
                if name not in members:
                    members[name] = _Member(name, rows.dtype, (head.rows, *rows.shape[1:]), end)
                    end = members[name].end
                members[name].append(file, rows)
        product = members.pop(head.product, None)
        if product is None:  # There were no rows.
            product = _Member(head.product, head.form.dtype, head.shape, 0)
        entries = [member.close(file) for member in (product, *members.values())]
        file.seek(product.end)
        with zipfile.ZipFile(file, "w") as archive:
            archive.infolist().extend(entries)  # This list becomes the archive's directory.
            for name, values in head.small_arrays().items():
                array = np.asarray(values)
                header = _npy_header(array.dtype, array.shape)
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), header + array.tobytes())


class _Member:
    """One uncompressed .npy in the archive, from byte ``start`` to :attr:`end`."""

    def __init__(self, name: str, dtype: np.dtype[Any], shape: tuple[int, ...], start: int) -> None:
        self._dtype = dtype
        self._header = _npy_header(dtype, shape)
        self._entry = entry = zipfile.ZipInfo(f"{name}.npy")
        size = math.prod(shape) * dtype.itemsize
        entry.file_size = entry.compress_size = len(self._header) + size
        entry.header_offset = start
        entry.CRC = crc32(self._header)
        entry.external_attr = _MEMBER_PERMISSIONS
        self._offset = start + len(entry.FileHeader(zip64=True)) + len(self._header)
        self.end = self._offset + size

    def append(self, file: BinaryIO, rows: NDArray[Any]) -> None:
        """Write the rows after those already written, and update the checksum."""
        data = np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8).data
        self._entry.CRC = crc32(data, self._entry.CRC)
        file.seek(self._offset)
        self._offset += file.write(data)

    def close(self, file: BinaryIO) -> zipfile.ZipInfo:
        """Write the ZIP and .npy headers before the data, and return the directory's entry."""
        if self._offset != self.end:
            raise RuntimeError(f"{self._entry.filename} is {self.end - self._offset} bytes short")
        file.seek(self._entry.header_offset)
        file.write(self._entry.FileHeader(zip64=True) + self._header)
        return self._entry


def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()
