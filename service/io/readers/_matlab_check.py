"""Checks the structure of a MATLAB file of version 5 to 7 before SciPy parses it.

SciPy's compiled parser trusts the type in each tag, and a damaged one ends the whole process with a
segmentation fault. The layout is that of MathWorks' manual "MAT-File Format": a 128-byte header,
then elements that each start with a tag of their type and size. An element is an array, or an
array compressed by zlib. An array consists of further elements: its flags, its shape, its name, and
then its values or its inner arrays. ``matlab`` calls :func:`check_structure` before each load.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from zlib_ng import zlib_ng

from ...core.errors import InputError
from ..disk import STRIP_BYTES

# Sizes that the format fixes. The header ends with "IM" in a little-endian file.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_FLAGS_BYTES = 8
# The manual's types of element: miMATRIX, miCOMPRESSED, and those of numbers and Unicode text.
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])
# The manual's classes of array, which stand in the lowest byte of the flags, and its complex flag.
_CONTAINER_CLASSES = (1, 2, 3)  # Cell arrays, structs and objects hold inner arrays.
_VALUE_CLASSES = range(4, 16)  # Characters, sparse arrays and all the numeric types hold values.
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800

_SPARE_CELLS = 1 << 12  # A chosen allowance for a struct without fields, which stores no cells.
_MOST_AXES = 32  # This is SciPy's own limit.
_MOST_NESTED = 100  # A chosen limit, well inside Python's limit on recursion.


class _Element(NamedTuple):
    """An element's type, and the bytes ``start:stop`` of the file that hold its data."""

    type: int
    start: int
    stop: int


class _DamagedError(Exception):
    """The file's structure is broken. The argument is the byte at which it breaks."""


def check_structure(path: Path) -> None:
    """Raise an :class:`InputError` if the file's elements are cut off or do not fit together."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        # Version 4, which SciPy parses in Python, has a zero among its first four bytes.
        if len(header) < _HEADER_BYTES or 0 in header[:4]:
            return
        order = "<" if header.endswith(b"IM") else ">"
        try:
            for element in _elements(file, order, _HEADER_BYTES, path.stat().st_size, padded=False):
                if element.type == _COMPRESSED:
                    _check_compressed(file, element)
                elif element.type == _MATRIX:
                    _check_matrix(file, order, element, depth=0)
        except _DamagedError as error:
            raise InputError(
                f"{path} is truncated, or not a MATLAB file: it is damaged at byte {error}"
            ) from None


def _elements(
    file: BinaryIO, order: str, position: int, stop: int, padded: bool
) -> Iterator[_Element]:
    """Yield the elements in bytes ``position:stop``. Each is ``padded`` to 8 bytes in an array."""
    while position + _TAG_BYTES <= stop:
        file.seek(position)
        if len(tag := file.read(_TAG_BYTES)) < _TAG_BYTES:
            raise _DamagedError(position)
        kind, size = struct.unpack(order + "II", tag)
        start = position + _TAG_BYTES
        if kind >> 16:  # In the small format, up to four bytes of data lie inside the tag.
            yield _Element(kind & 0xFFFF, position + 4, start)
            position = start
        elif start + size > stop:
            raise _DamagedError(position)
        else:
            yield _Element(kind, start, start + size)
            position = start + size + (-size % _TAG_BYTES if padded else 0)


def _check_matrix(file: BinaryIO, order: str, matrix: _Element, depth: int) -> None:
    """Check one array: its flags, shape and name, and then its values or its inner arrays."""
    parts = list(_elements(file, order, matrix.start, matrix.stop, padded=True))
    if not parts:  # The array is an empty cell or field.
        return
    if depth > _MOST_NESTED or parts[0].stop - parts[0].start != _FLAGS_BYTES:
        raise _DamagedError(matrix.start)
    file.seek(parts[0].start)
    (flags,) = struct.unpack(order + "I", file.read(4))
    array_class = flags & 0xFF
    holds_values = array_class in _VALUE_CLASSES
    needed = 4  # Every such array has flags, a shape, a name and real values.
    if array_class == _SPARSE_CLASS:
        needed += 2  # A sparse array adds the indices of its rows and of its columns.
    if flags & _COMPLEX_FLAG:
        needed += 1
    if holds_values and len(parts) < needed:
        raise _DamagedError(matrix.start)
    most_cells = len(parts) + _SPARE_CELLS
    if array_class in _CONTAINER_CLASSES and _count_cells(file, order, parts) > most_cells:
        raise _DamagedError(matrix.start)  # SciPy would first fill memory with that many cells.
    for part in parts:
        if part.type == _MATRIX and not holds_values:
            _check_matrix(file, order, part, depth + 1)
        elif part.type not in _PLAIN_TYPES:
            raise _DamagedError(part.start)


def _count_cells(file: BinaryIO, order: str, parts: list[_Element]) -> int:
    """Return the number of cells that an array's shape, which is its second part, claims."""
    if len(parts) < 2:
        return 0
    file.seek(parts[1].start)
    axes = min((parts[1].stop - parts[1].start) // 4, _MOST_AXES)
    return math.prod(struct.unpack(f"{order}{axes}I", file.read(4 * axes)))


def _check_compressed(file: BinaryIO, element: _Element) -> None:
    """Check a compressed variable against zlib's checksum, which SciPy reaches only at the end."""
    file.seek(element.start)
    inflater = zlib_ng.decompressobj()
    try:
        for start in range(element.start, element.stop, STRIP_BYTES):
            data = file.read(min(STRIP_BYTES, element.stop - start))
            while data and not inflater.eof:
                inflater.decompress(data, STRIP_BYTES)
                data = inflater.unconsumed_tail
    except zlib_ng.error:  # type: ignore[misc]
        raise _DamagedError(element.start) from None
