"""Parses the header that GNU Radio's ZeroMQ sinks put before their items when Pass Tags is on.

The other modules of this package use it to find where a message lies in the stream, and to read
the receiver's tags ``rx_time``, ``rx_rate`` and ``rx_freq``. The header's own numbers are
little-endian (gr-zeromq's ``tag_headers.cc``)::

    uint16  0x5FF0
    uint8   version, which is 1
    uint64  offset of the first item, in items since the flowgraph started
    uint64  number of tags
    each tag: uint64 offset, then its key, its value and its source block, as three PMT values

A PMT (polymorphic type) value is one byte for its type, and then its content, big-endian
(``pmt_serialize.cc``).
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from ...core.errors import InputError

_HEADER = struct.Struct("<3sQQ")
_MAGIC_AND_VERSION = b"\xf0\x5f\x01"
_TAG_OFFSET = struct.Struct("<Q")
_TAG_COUNT_HIGH_BYTES = slice(15, 19)
_MOST_OFFSET = 1 << 62  # No real stream gets this far, and NumPy's integers end at twice as much.
_RECEIVER_KEYS = (b"rx_time", b"rx_rate", b"rx_freq")

# The codes of the PMT types, from GNU Radio's pmt_serial_tags.h.
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NULL = 0x00, 0x01, 0x02, 0x03, 0x04, 0x05, 0x06
_PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _UINT64, _TUPLE, _INT64 = range(0x07, 0x0E)
_NUMBER_FORMATS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_CONTENT_BYTES = {
    **{_TRUE: 0, _FALSE: 0, _NULL: 0, _COMPLEX: 16},
    **{kind: struct.calcsize(layout) for kind, layout in _NUMBER_FORMATS.items()},
}
_SYMBOL_PREFIX_BYTES = 3  # A symbol's text follows its type and a uint16 of length.
# A uniform vector starts with its elements' type, their count, and the length of some padding.
_UNIFORM_VECTOR_HEADER = struct.Struct(">BIB")
# The sizes of those types: u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32 and c64.
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_ELEMENT_TYPE_MASK = 0x7F  # The top bit gives the elements' byte order.


class Tag(NamedTuple):
    """A stream tag that a receiver has put on one of its samples."""

    offset: int
    """The tagged item, counted from the flowgraph's start."""
    key: str
    numbers: tuple[float, ...]
    """The numbers in the tag's value, in order. Integers stay exact."""
    origin: bytes
    """The GNU Radio block that made the tag, which tells one receiver from another."""


def has_header(message: bytes) -> bool:
    """Return whether a message starts with a tag header, and not with plain samples.

    Samples could match the first three bytes by chance, so the number of tags must be credible too.
    """
    return (
        len(message) >= _HEADER.size
        and message.startswith(_MAGIC_AND_VERSION)
        and not any(message[_TAG_COUNT_HIGH_BYTES])
    )


def split_header(message: bytes, tags: list[Tag] | None = None) -> tuple[int, memoryview]:
    """Return the offset of a message's first item, and the bytes of its items.

    The receiver's tags in the header are appended to ``tags``, if that is given.
    """
    if not has_header(message):
        raise InputError("a message has no tag header: turn on Pass Tags, or set tags = false")
    _, offset, tag_count = _HEADER.unpack_from(message)
    position = _HEADER.size
    try:
        for _ in range(tag_count):
            position = _read_tag(message, position, tags)
    except (IndexError, struct.error):
        raise InputError("a message's tag header is damaged") from None
    if position > len(message) or offset >= _MOST_OFFSET:
        raise InputError("a message's tag header is damaged")
    return offset, memoryview(message)[position:]


def _read_tag(message: bytes, start: int, tags: list[Tag] | None) -> int:
    """Return where the tag at ``start`` ends, and append it to ``tags`` if it is a receiver's."""
    key_start = start + _TAG_OFFSET.size
    value_start, _ = _read_pmt(message, key_start)
    origin_start, numbers = _read_pmt(message, value_start)
    end, _ = _read_pmt(message, origin_start)
    key = message[key_start + _SYMBOL_PREFIX_BYTES : value_start]
    if tags is not None and key in _RECEIVER_KEYS:
        (offset,) = _TAG_OFFSET.unpack_from(message, start)
        tags.append(Tag(offset, key.decode(), numbers, message[origin_start:end]))
    return end


def _read_pmt(message: bytes, position: int) -> tuple[int, tuple[float, ...]]:
    """Return where the PMT value at ``position`` ends, and the real scalars that it holds.

    The members of a container follow it directly, so they only add to the count of values left.
    """
    values_left = 1
    numbers = []
    while values_left:
        kind = message[position]
        position += 1
        values_left -= 1
        if kind in _NUMBER_FORMATS:
            numbers.append(struct.unpack_from(_NUMBER_FORMATS[kind], message, position)[0])
        if kind in _CONTENT_BYTES:
            position += _CONTENT_BYTES[kind]
        elif kind == _SYMBOL:
            position += 2 + struct.unpack_from(">H", message, position)[0]
        elif kind in (_PAIR, _DICT):
            values_left += 2
        elif kind in (_VECTOR, _TUPLE):
            values_left += struct.unpack_from(">I", message, position)[0]
            position += 4
        elif kind == _UNIFORM_VECTOR:
            element_type, length, padding = _UNIFORM_VECTOR_HEADER.unpack_from(message, position)
            element_bytes = _ELEMENT_BYTES[element_type & _ELEMENT_TYPE_MASK]
            position += _UNIFORM_VECTOR_HEADER.size + padding + length * element_bytes
        else:
            raise InputError(f"a message has a tag of the unknown PMT type {kind}")
    return position, tuple(numbers)
