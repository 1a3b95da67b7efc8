"""The header that GNU Radio's ZeroMQ sinks put before their items when Pass Tags is on.

It starts with the ``uint16`` 0x5FF0, a version byte of 1, and as ``uint64`` the offset of the
first item and the number of tags, all little-endian. Each tag is an offset and three serialised
PMT values (gr-zeromq's ``tag_headers.cc``, and ``pmt_serialize.cc``).
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from ...core.errors import InputError

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x04: 8, 0x0B: 8, 0x0D: 8, 0x05: 16}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS, _LISTS = (0x07, 0x09), (0x08, 0x0C)
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_RECEIVER_KEYS = (b"rx_time", b"rx_rate", b"rx_freq")


class Tag(NamedTuple):
    """One of those that a receiver puts on its samples."""

    offset: int
    key: str
    numbers: tuple[float, ...]
    """All that its value holds, in order. Whole ones stay exact."""
    origin: bytes
    """The block that made it."""


def has_header(message: bytes) -> bool:
    """Whether a message can be taken for a tagged one."""
    return len(message) >= _HEADER.size and message[:3] == _MAGIC and not any(message[15:19])


def split_header(message: bytes, tags: list[Tag] | None = None) -> tuple[int, memoryview]:
    """The offset of the first item, and the items. A receiver's tags are added to ``tags``."""
    if not has_header(message):
        raise InputError("a message has no tag header: turn on Pass Tags, or set tags = false")
    _, offset, count = _HEADER.unpack_from(message)
    at = _HEADER.size
    try:
        for _ in range(count):
            value, _ = _read_value(message, at + 8)
            origin, numbers = _read_value(message, value)
            end, _ = _read_value(message, origin)
            if tags is not None and (key := message[at + 11 : value]) in _RECEIVER_KEYS:
                place = struct.unpack_from("<Q", message, at)[0]
                tags.append(Tag(place, key.decode(), numbers, message[origin:end]))
            at = end
    except (IndexError, struct.error):
        at = len(message) + 1
    if at > len(message) or offset >= 1 << 62:
        raise InputError("a message's tag header is damaged")
    return offset, memoryview(message)[at:]


def _read_value(message: bytes, at: int) -> tuple[int, tuple[float, ...]]:
    """Where a PMT value ends, and the single numbers in it."""
    count, numbers = 1, []
    while count:
        kind, at, count = message[at], at + 1, count - 1
        if kind in _NUMBERS:
            numbers.append(struct.unpack_from(_NUMBERS[kind], message, at)[0])
        if kind in _FIXED_BYTES:
            at += _FIXED_BYTES[kind]
        elif kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", message, at)[0]
        elif kind in _PAIRS:
            count += 2
        elif kind in _LISTS:
            count += struct.unpack_from(">I", message, at)[0]
            at += 4
        elif kind == _UNIFORM_VECTOR:
            element, length, padding = struct.unpack_from(">BIB", message, at)
            at += 6 + padding + length * _ELEMENT_BYTES[element & 0x7F]
        else:
            raise InputError(f"a message has a tag of the unknown PMT type {kind}")
    return at, tuple(numbers)
