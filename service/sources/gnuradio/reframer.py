"""Turns the messages of a GNU Radio ZeroMQ sink back into frames.

The flowgraph sends one endless stream of values, whose first value starts a frame, and its messages
may end anywhere. So a frame's boundaries and its number follow from its position in the stream.
With Pass Tags on, each message gives its own position, which shows any lost message. The
:class:`ReceiverClock` adds the samples that the receiver lost before they were ever counted.

The stream is cut into units. A unit is a whole frame or, for a continuous record, one sample of
every channel, which :class:`PulseStream` then searches for pulses. ``source.py`` makes one
:class:`Reframer` for each run of a flowgraph.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import Quality
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...io.sigmf.frames import stored_shape
from ...io.waveform import at_integer_limits, to_complex
from ..base import Emit
from ..pulses import ArrivalClock, PulseStream
from .config import FlowgraphConfig
from .item_size import wrong_item_size
from .receiver_clock import ReceiverClock
from .rx_time_classifier import RxTimeClassifier
from .tags import Tag, has_header, split_header

# A chosen limit on memory, in case a faulty sender tags samples that never come.
_MOST_WAITING_TAGS = 1 << 16


class _MessageExtent(NamedTuple):
    """Where a tagged message lies in the stream."""

    item_offset: int
    size_bytes: int


class Reframer:
    """Decodes the messages of one run of a flowgraph.

    After it has raised an error, the rest of the run cannot be trusted.
    """

    def __init__(
        self, config: FlowgraphConfig, description: Description, emit: Emit = lambda *event: None
    ) -> None:
        self._config = config
        self._dtype = np.dtype(config.dtype)
        self._frame_shape = description.radar.frame_shape
        self._interleaved_shape = stored_shape(description)
        pulses, pulse_samples, channels = self._interleaved_shape
        self._pulses = PulseStream(description) if description.continuous else None
        if self._pulses is not None and not config.interleaved:
            raise InputError("a continuous record's channels must be interleaved")
        self._arrival_clock = ArrivalClock(description.frame_period_s)
        self._clock = ReceiverClock(config, description, pulses, pulse_samples, emit)
        self._item_bytes = self._dtype.itemsize * config.vector_length
        self._sample_bytes = channels * self._dtype.itemsize * (2 if config.iq else 1)
        """The size of one sample of all the channels together."""
        self._unit_samples = pulses * pulse_samples if self._pulses is None else 1
        self._classifier = RxTimeClassifier(self._clock, self._item_bytes, self._sample_bytes)
        self._buffer = bytearray()
        """The bytes of the unit that is not yet whole."""
        self._position_bytes = 0
        """How far the stream has come by the flowgraph's own count, which misses overflows."""
        self._lost_samples = 0
        """How many samples of each channel the receiver's overflows have lost."""
        self._next_unit = 0
        self._waiting_tags: list[Tag] = []
        self._last_message: _MessageExtent | None = None
        self.is_tagged = config.tags
        """Whether the messages have tag headers, or None until the first one shows it."""
        self.withheld_samples = 0
        """How many samples of each channel were left out since the clock came into doubt."""

    def push(self, message: bytes) -> list[RawBlock]:
        """Return the frames that this message completes."""
        if self.is_tagged is None:
            self.is_tagged = has_header(message)
        elif not self.is_tagged and has_header(message) and self._position_bytes == 0:
            raise InputError("the messages have tag headers: remove tags = false")
        if not self.is_tagged:
            return self._append(memoryview(message))
        return [block for ready in self._classifier.push(message) for block in self._decode(ready)]

    def flush(self) -> list[RawBlock]:
        """Return the frames that were waiting for further tags, now that the stream has stopped."""
        return [block for ready in self._classifier.flush() for block in self._decode(ready)]

    def _decode(self, message: bytes) -> list[RawBlock]:
        """Append a tagged message's items, stopping at each tag to ask the clock for a loss."""
        offset, items = split_header(message, self._waiting_tags)
        if len(items) % self._item_bytes:
            raise InputError(
                f"a message of {len(items)} bytes is not whole items of {self._item_bytes}: "
                "check dtype and vector_length against the sink's"
            )
        self._seek(_MessageExtent(offset, len(items)))
        blocks = []
        for sample, tags in self._take_due_tags(self._position_bytes + len(items)):
            bytes_before_tag = max(0, sample * self._sample_bytes - self._position_bytes)
            blocks += self._append(items[:bytes_before_tag])
            items = items[bytes_before_tag:]
            if lost := self._clock.take_tags(sample + self._lost_samples, tags):
                self._skip_overflow(sample, lost)
        return blocks + self._append(items)

    def _skip_overflow(self, sample: int, lost: int) -> None:
        """Drop the unfinished unit, because ``lost`` samples are missing before ``sample``."""
        self._lost_samples += lost
        # An earlier message may have brought some channels of the tagged sample itself. They are
        # kept if a unit starts with that sample.
        begun_bytes = self._position_bytes - sample * self._sample_bytes
        starts_unit = (sample + self._lost_samples) % self._unit_samples == 0
        if starts_unit and 0 < begun_bytes <= len(self._buffer):
            self._buffer = self._buffer[-begun_bytes:]
        else:
            self._buffer = bytearray()

    def _seek(self, message: _MessageExtent) -> None:
        """Move to a message's position, and drop the unfinished unit if messages were lost."""
        last, self._last_message = self._last_message, message
        position_bytes = message.item_offset * self._item_bytes
        if position_bytes == self._position_bytes:
            return
        if last is not None and position_bytes < self._position_bytes:
            items_in_last = max(1, message.item_offset - last.item_offset)
            raise wrong_item_size(last.size_bytes / items_in_last, self._item_bytes)
        self._clock.note_missed_messages(at_start=last is None)
        self._buffer = bytearray()
        self._position_bytes = position_bytes

    def _take_due_tags(self, end_bytes: int) -> list[tuple[int, list[Tag]]]:
        """Return the tags of the samples that are whole by ``end_bytes``, grouped by sample.

        The tags of a sample that still lacks a channel must wait for that channel's tags.
        """

        def sample_of(tag: Tag) -> int:
            return tag.offset * self._item_bytes // self._sample_bytes

        if not self._waiting_tags:
            return []
        tags = sorted(self._waiting_tags, key=sample_of)
        end = end_bytes // self._sample_bytes
        self._waiting_tags = [tag for tag in tags if sample_of(tag) >= end][:_MOST_WAITING_TAGS]
        by_sample = itertools.groupby(tags, sample_of)
        return [(sample, list(group)) for sample, group in by_sample if sample < end]

    def _append(self, items: memoryview) -> list[RawBlock]:
        """Add bytes at the present position, and return the frames of the units that they fill."""
        unit_bytes = self._unit_samples * self._sample_bytes
        start = self._position_bytes + self._lost_samples * self._sample_bytes
        # After a loss the buffer is empty, and the bytes before the next unit's start are useless.
        skipped = 0 if self._buffer else -start % unit_bytes
        self._buffer += items[skipped:]
        self._position_bytes += len(items)
        if not (units := len(self._buffer) // unit_bytes):
            return []
        first_unit = (start + len(items) - len(self._buffer)) // unit_bytes
        filled, self._buffer = self._buffer, self._buffer[units * unit_bytes :]
        if self._clock.in_doubt:
            self.withheld_samples += units * self._unit_samples
            return []
        self.withheld_samples = 0
        values = np.frombuffer(filled, self._dtype, units * unit_bytes // self._dtype.itemsize)
        values = values.astype(self._dtype.newbyteorder("="), copy=False).reshape(units, -1)
        return self._make_blocks(first_unit, values)

    def _make_blocks(self, first_unit: int, values: NDArray[Any]) -> list[RawBlock]:
        """Return the frames in ``values[unit, value]``, whose first unit has that number."""
        flags = None
        if self._config.iq:  # Integers' limits are lost in the conversion, so they are checked now.
            flags = np.where(at_integer_limits(values).any(1), Quality.CLIPPED, 0).astype("u1")
            values = to_complex(values[:, 0::2], values[:, 1::2])
        if self._pulses is not None:
            self._pulses.skip(first_unit - self._next_unit)
            self._next_unit = first_unit + len(values)
            return self._pulses.push(values.T, sample_times=self._clock.times_ns)
        if self._config.interleaved:
            by_channel = values.reshape(-1, *self._interleaved_shape).swapaxes(2, 3)
            values = np.ascontiguousarray(by_channel)
        frames = values.reshape(-1, *self._frame_shape)
        starts = np.arange(first_unit, first_unit + len(frames)) * self._unit_samples
        if (time_ns := self._clock.times_ns(starts)) is None:
            time_ns = self._arrival_clock.stamp(len(frames))
        return [RawBlock(frames, first_unit, time_ns, flags=flags)]
