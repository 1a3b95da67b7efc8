"""The messages of GNU Radio's ZeroMQ sinks, turned back into frames."""

from __future__ import annotations

import itertools
import math
from typing import Any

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

_MOST_WAITING_TAGS = 1 << 16


class Reframer:
    """One run of a flowgraph, whose item 0 starts a frame. Messages may end anywhere.

    After an error the rest of the run cannot be trusted.
    """

    def __init__(
        self, config: FlowgraphConfig, description: Description, emit: Emit = lambda *told: None
    ) -> None:
        self._config = config
        self._dtype = np.dtype(config.dtype)
        self._frame_shape = description.radar.frame_shape
        self._shape = stored_shape(description)
        self._pulses = PulseStream(description) if description.continuous else None
        if self._pulses is not None and not config.interleaved:
            raise InputError("a continuous record's channels must be interleaved")
        self._arrival = ArrivalClock(description.frame_period_s)
        self._clock = ReceiverClock(config, description, self._shape[0], self._shape[1], emit)
        self._item_bytes = self._dtype.itemsize * config.vector_length
        self._sample_bytes = self._shape[2] * self._dtype.itemsize * (1 + config.iq)
        self._classifier = RxTimeClassifier(self._clock, self._item_bytes, self._sample_bytes)
        # The stream is cut at whole frames or, if it is continuous, at one sample of each channel.
        self._unit = math.prod(self._shape[:2]) if self._pulses is None else 1
        self._partial = bytearray()
        self._position = self._lost = self._next_unit = 0
        self._tags: list[Tag] = []
        self._last: tuple[int, int] | None = None
        self.tagged = config.tags
        self.withheld = 0
        """Samples of each channel that were left out since the clock came into doubt."""

    def push(self, message: bytes) -> list[RawBlock]:
        """The frames that this message completes."""
        if self.tagged is None:
            self.tagged = has_header(message)
        elif not self.tagged and has_header(message) and self._position == 0:
            raise InputError("the messages have tag headers: remove tags = false")
        if not self.tagged:
            return self._append(memoryview(message))
        return [block for ready in self._classifier.push(message) for block in self._read(ready)]

    def flush(self) -> list[RawBlock]:
        """When no more come: the frames that waited to see what a jump in time meant."""
        return [block for ready in self._classifier.flush() for block in self._read(ready)]

    def _read(self, message: bytes) -> list[RawBlock]:
        offset, items = split_header(message, self._tags)
        if len(items) % self._item_bytes:
            raise InputError(
                f"a message of {len(items)} bytes is not whole items of {self._item_bytes}: "
                "check dtype and vector_length against the sink's"
            )
        self._seek(offset, len(items))
        blocks = []
        for sample, tags in self._due_tags(self._position + len(items)):
            before = max(0, sample * self._sample_bytes - self._position)
            blocks += self._append(items[:before])
            items = items[before:]
            if lost := self._clock.take(sample + self._lost, tags):
                # Keep what has come of the tagged sample itself, if a frame starts with it.
                begun = self._position - sample * self._sample_bytes
                starts = (sample + self._lost + lost) % self._unit == 0
                whole = starts and 0 < begun <= len(self._partial)
                self._partial = self._partial[-begun:] if whole else bytearray()
                self._lost += lost
        return blocks + self._append(items)

    def _seek(self, offset: int, size: int) -> None:
        last, self._last = self._last, (offset, size)
        if (position := offset * self._item_bytes) == self._position:
            return
        if last is not None and position < self._position:
            raise wrong_item_size(last[1] / max(1, offset - last[0]), self._item_bytes)
        self._clock.miss(first=last is None)
        self._partial, self._position = bytearray(), position

    def _due_tags(self, end: int) -> list[tuple[int, list[Tag]]]:
        """By sample. Those on one that lacks a channel yet wait for that channel's tags."""

        def sample(tag: Tag) -> int:
            return tag.offset * self._item_bytes // self._sample_bytes

        if not self._tags:
            return []
        tags, whole = sorted(self._tags, key=sample), end // self._sample_bytes
        self._tags = [tag for tag in tags if sample(tag) >= whole][:_MOST_WAITING_TAGS]
        return [(at, list(same)) for at, same in itertools.groupby(tags, sample) if at < whole]

    def _append(self, items: memoryview) -> list[RawBlock]:
        unit_bytes = self._unit * self._sample_bytes
        start = self._position + self._lost * self._sample_bytes
        self._partial += items[0 if self._partial else -start % unit_bytes :]
        self._position += len(items)
        if not (count := len(self._partial) // unit_bytes):
            return []
        first = (start + len(items) - len(self._partial)) // unit_bytes
        whole, self._partial = self._partial, self._partial[count * unit_bytes :]
        self.withheld = (self.withheld + count * self._unit) * self._clock.in_doubt
        if self.withheld:
            return []
        values = np.frombuffer(whole, self._dtype, count * unit_bytes // self._dtype.itemsize)
        values = values.astype(self._dtype.newbyteorder("="), copy=False).reshape(count, -1)
        return self._blocks(first, values)

    def _blocks(self, first: int, values: NDArray[Any]) -> list[RawBlock]:
        clipped = None
        if self._config.iq:
            clipped = np.where(at_integer_limits(values).any(1), Quality.CLIPPED, 0).astype("u1")
            values = to_complex(values[:, 0::2], values[:, 1::2])
        if self._pulses is not None:
            self._pulses.skip(first - self._next_unit)
            self._next_unit = first + len(values)
            return self._pulses.push(values.T, date=self._clock.date)
        if self._config.interleaved:
            values = np.ascontiguousarray(values.reshape(-1, *self._shape).swapaxes(2, 3))
        frames = values.reshape(-1, *self._frame_shape)
        time_ns = self._clock.date(np.arange(first, first + len(frames)) * self._unit)
        time_ns = self._arrival.stamp(len(frames)) if time_ns is None else time_ns
        return [RawBlock(frames, first, time_ns, flags=clipped)]
