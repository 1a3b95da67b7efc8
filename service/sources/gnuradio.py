"""The messages of GNU Radio's ZeroMQ sinks, turned back into frames.

With Pass Tags on, a message starts with the ``uint16`` 0x5FF0, a version byte of 1, and as
``uint64`` the offset of its first item and the number of tags, all little-endian. Each tag is an
offset and three serialised PMT values (gr-zeromq's ``tag_headers.cc``, and ``pmt_serialize.cc``).
"""

from __future__ import annotations

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality
from ..description import Description
from ..errors import InputError
from ..formats.sigmf.frames import stored_shape
from ..formats.waveform import at_integer_limits, to_complex
from ..frames import RawBlock
from .config import ZeromqConfig
from .pulses import Clock, PulseStream

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x04: 8, 0x0B: 8, 0x0D: 8, 0x05: 16}
_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS, _LISTS = (0x07, 0x09), (0x08, 0x0C)
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def has_header(message: bytes) -> bool:
    """Whether a message can be taken for a tagged one."""
    return len(message) >= _HEADER.size and message[:3] == _MAGIC and not any(message[15:19])


def split_header(message: bytes) -> tuple[int, memoryview]:
    """The offset of the first item, and the items."""
    if not has_header(message):
        raise InputError("a message has no tag header: turn on Pass Tags, or set tags = false")
    _, offset, tags = _HEADER.unpack_from(message)
    at = _HEADER.size
    try:
        for _ in range(tags):
            at = _skip_values(message, at + 8, 3)
    except (IndexError, struct.error):
        at = len(message) + 1
    if at > len(message) or offset >= 1 << 62:
        raise InputError("a message's tag header is damaged")
    return offset, memoryview(message)[at:]


def _skip_values(message: bytes, at: int, count: int) -> int:
    while count:
        kind, at, count = message[at], at + 1, count - 1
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
    return at


class Reframer:
    """One run of a flowgraph, whose item 0 starts a frame. Messages may end anywhere."""

    def __init__(self, config: ZeromqConfig, description: Description) -> None:
        self._config = config
        self._dtype = np.dtype(config.dtype)
        self._frame_shape = description.radar.frame_shape
        self._shape = stored_shape(description)
        self._pulses = PulseStream(description) if description.continuous else None
        if self._pulses is not None and not config.interleaved:
            raise InputError("a continuous record's channels must be interleaved")
        self._clock = Clock(description.frame_period_s)
        self._item_bytes = self._dtype.itemsize * config.vector_length
        # The stream is cut at whole frames or, if it is continuous, at one sample of each channel.
        samples = math.prod(self._shape) if self._pulses is None else self._shape[2]
        self._unit_bytes = samples * self._dtype.itemsize * (1 + config.iq)
        self._partial = bytearray()
        self._position = self._next_unit = 0
        self._last: tuple[int, int] | None = None
        self.tagged = config.tags

    def push(self, message: bytes) -> list[RawBlock]:
        """The frames that this message completes."""
        if self.tagged is None:
            self.tagged = has_header(message)
        elif not self.tagged and has_header(message) and self._position == 0:
            raise InputError("the messages have tag headers: remove tags = false")
        items = memoryview(message)
        if self.tagged:
            offset, items = split_header(message)
            if len(items) % self._item_bytes:
                raise InputError(
                    f"a message of {len(items)} bytes is not whole items of {self._item_bytes}: "
                    "check dtype and vector_length against the sink's"
                )
            self._seek(offset, len(items))
        ignored = min(len(items), -self._position % self._unit_bytes) if not self._partial else 0
        self._partial += items[ignored:]
        self._position += len(items)
        if not (count := len(self._partial) // self._unit_bytes):
            return []
        first = (self._position - len(self._partial)) // self._unit_bytes
        whole, self._partial = self._partial, self._partial[count * self._unit_bytes :]
        values = np.frombuffer(whole, self._dtype, count * self._unit_bytes // self._dtype.itemsize)
        values = values.astype(self._dtype.newbyteorder("="), copy=False).reshape(count, -1)
        return self._blocks(first, values)

    def _seek(self, offset: int, size: int) -> None:
        last, self._last = self._last, (offset, size)
        if (position := offset * self._item_bytes) == self._position:
            return
        if last is not None and last[0] < offset and position < self._position:
            raise InputError(
                f"the sink's items have {last[1] / (offset - last[0]):g} bytes, not "
                f"{self._item_bytes}: set dtype and vector_length as they are in the sink"
            )
        if position < self._position and self._pulses is not None:
            self._pulses.restart()
            self._next_unit = 0
        self._partial, self._position = bytearray(), position

    def _blocks(self, first: int, values: NDArray[Any]) -> list[RawBlock]:
        clipped = None
        if self._config.iq:
            clipped = np.where(at_integer_limits(values).any(1), Quality.CLIPPED, 0).astype("u1")
            values = to_complex(values[:, 0::2], values[:, 1::2])
        if self._pulses is not None:
            self._pulses.skip(first - self._next_unit)
            self._next_unit = first + len(values)
            return self._pulses.push(values.T)
        if self._config.interleaved:
            values = np.ascontiguousarray(values.reshape(-1, *self._shape).swapaxes(2, 3))
        frames = values.reshape(-1, *self._frame_shape)
        return [RawBlock(frames, first, self._clock.stamp(len(frames)), flags=clipped)]
