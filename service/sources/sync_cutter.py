"""Cuts a sound card's live samples into frames, at the edges of a sync channel.

A low-cost FM-CW radar records its beat signal on one input of a sound card, and its modulator's
square wave on another. ``sound.py`` reads the card and pushes the samples here. Each edge is then
treated as an oscilloscope's trigger, so that the code that cuts files also cuts these frames.
Frames are numbered by the time between their edges, so a missed edge shows as a gap.
"""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.description import Description
from ..core.errors import InputError
from ..core.file_layout import InputLayout
from ..core.frames import RawBlock
from ..io.frame_plan import FramePlan
from ..io.framing.pulses import pulse_period, sync_edges
from ..io.framing.records import cut_record
from ..io.waveform import Channel, Waveform

# Edges are found to the nearest sample, so two of them may seem this much closer than they are.
_EDGE_JITTER_SAMPLES = 2
# The frame period is the median of this many. It is a chosen count: enough that a few missed edges
# do not move the median, and few enough to follow a modulator that drifts.
_PERIODS_REMEMBERED = 15
_MOST_CHANNELS = 256  # A chosen limit, which only catches a mistyped channel number.


class _FrameGroup(NamedTuple):
    """Frames that follow each other without a gap."""

    sequence: int
    edges: list[NDArray[np.int64]]
    """For each frame, the indices in the buffer of the edges that start its sweeps."""


class SyncCutter:
    """Turns samples ``[sample, channel]``, in pieces of any length, into blocks of frames."""

    def __init__(self, description: Description, bits: int) -> None:
        layout, plan = description.input, FramePlan.of(description)
        if plan.sample_rate_hz is None or layout.sync_channel is None or description.continuous:
            raise InputError(
                "a sound card's samples do not show where a sweep starts: name the channel that "
                'does under [input], as in sync_channel = "right"'
            )
        self.rate_hz = plan.sample_rate_hz
        self._sync_column = _column_of(layout.sync_channel)
        self._signal_columns = _signal_columns(plan, self._sync_column)
        self.channels = max(self._sync_column, *self._signal_columns) + 1
        """How many of the card's channels must be opened."""
        sweeps = _sweeps_per_frame(plan, self._signal_columns, self._sync_column)
        self._edges_per_frame = _edges_per_frame(layout, sweeps)
        self._edge_kind = layout.sync_edge
        self._clip_limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        sweeps_per_edge = sweeps // self._edges_per_frame
        self._samples_per_edge = (
            layout.skip_samples + (sweeps_per_edge - 1) * pulse_period(plan) + plan.shape[-1]
        )
        self._segment_plan = _plan_without_sync(description, len(self._signal_columns))
        self._periods: deque[int] = deque(maxlen=_PERIODS_REMEMBERED)
        self._sequence = -1
        """The number of the last frame."""
        self.position = 0
        """How many samples have passed, lost ones included."""
        self._idle_since = 0
        """The position of the last frame, or of the last loss if that came later."""
        self.skip(0)

    @property
    def idle_s(self) -> float:
        """How long the samples have gone on without giving a frame."""
        return (self.position - self._idle_since) / self.rate_hz

    def skip(self, samples: int) -> None:
        """Note that about this many samples were lost, and drop the unfinished frame."""
        if self._periods:
            unused = self.position + samples - self._idle_since
            self._sequence += max(1, round(unused / statistics.median(self._periods)) - 1)
        self.position += samples
        self._idle_since = self.position
        self._buffer: NDArray[Any] = np.zeros((0, self.channels), np.int16)
        self._last_frame_start: int | None = None

    def push(self, samples: NDArray[Any]) -> list[RawBlock]:
        """Return the frames that these samples complete, with times since the very first sample.

        A frame is complete once the first edge of the next frame has come.
        """
        self._buffer = buffer = np.concatenate([self._buffer, samples])
        self.position += len(samples)
        buffer_start = self.position - len(buffer)
        edges = sync_edges(self._channel("sync", buffer[:, self._sync_column]), self._edge_kind)
        groups = self._find_frames(edges, buffer_start)
        if groups:
            # The last frame stays in the buffer, because the thresholds for the edges come from
            # the samples themselves, and so need a whole period of the square wave.
            self._buffer = buffer[groups[-1].edges[-1][0] :]
        return [self._cut_block(buffer, buffer_start, group) for group in groups]

    def _find_frames(self, edges: NDArray[np.int64], buffer_start: int) -> list[_FrameGroup]:
        """Number the new frames that start at these ``edges`` of the buffer."""
        per_frame, needed = self._edges_per_frame, self._samples_per_edge
        # Noise on an open input has thousands of edges, but none with room for a sweep.
        has_room = np.diff(edges) + _EDGE_JITTER_SAMPLES >= needed
        whole_frames = len(has_room) // per_frame
        is_frame = has_room[: whole_frames * per_frame].reshape(-1, per_frame).all(axis=1)
        groups: list[_FrameGroup] = []
        for first in per_frame * np.flatnonzero(is_frame):
            frame_edges = edges[first : first + per_frame]
            start, previous = buffer_start + int(edges[first]), self._last_frame_start
            already_given = previous is not None and start < previous + needed // 2
            if already_given or frame_edges[-1] + needed > len(self._buffer):
                continue
            self._periods.append(int(edges[first + per_frame] - edges[first]))
            since_previous = 0 if previous is None else start - previous
            periods_passed = max(1, round(since_previous / statistics.median_low(self._periods)))
            self._sequence += periods_passed
            self._last_frame_start = self._idle_since = start
            if periods_passed > 1 or not groups:
                groups.append(_FrameGroup(self._sequence, []))
            groups[-1].edges.append(frame_edges)
        return groups

    def _cut_block(self, buffer: NDArray[Any], buffer_start: int, group: _FrameGroup) -> RawBlock:
        """Cut a group's frames, as if each edge had triggered a segment of an oscilloscope."""
        starts = np.array(group.edges)
        indices = (starts.reshape(-1, 1) + np.arange(self._samples_per_edge)).ravel()
        channels = [
            self._channel(str(column + 1), buffer[indices, column])
            for column in self._signal_columns
        ]
        record = Waveform((Path("the sound card"),), self.rate_hz, channels, segments=starts.size)
        block = cut_record(record, self._segment_plan).read(0, len(starts))
        time_ns = np.rint((buffer_start + starts[:, 0]) * (1e9 / self.rate_hz)).astype(np.int64)
        return dataclasses.replace(block, sequence=group.sequence, time_ns=time_ns)

    def _channel(self, name: str, values: NDArray[Any]) -> Channel:
        return Channel(
            name, len(values), lambda start, stop: values[start:stop], limits=self._clip_limits
        )


def _column_of(channel: int | str) -> int:
    """Return the index from 0 of a channel that is given as "left", "right" or a number from 1."""
    name = str(channel).strip().lower()
    number = {"left": "1", "right": "2"}.get(name, name)
    if not number.isdecimal() or not 1 <= int(number) <= _MOST_CHANNELS:
        raise InputError(
            f'a sound card has no channel {channel!r}: write "left", "right" or 1, 2, …'
        )
    return int(number) - 1


def _signal_columns(plan: FramePlan, sync_column: int) -> list[int]:
    """Return the columns that ``[input]`` names, or else the first ones besides the sync."""
    if plan.layout.channels:
        return [_column_of(channel) for channel in plan.layout.channels]
    receivers = plan.shape[1] if len(plan.shape) == 3 else 1
    count = 2 * receivers if plan.layout.iq else receivers
    return [column for column in range(count + 1) if column != sync_column][:count]


def _sweeps_per_frame(plan: FramePlan, signal_columns: list[int], sync_column: int) -> int:
    """Return how many sweeps must follow each other on these columns to fill a frame."""
    inputs_per_signal = 2 if plan.layout.iq else 1
    sweeps, left_over = divmod(math.prod(plan.shape[:-1]) * inputs_per_signal, len(signal_columns))
    all_differ = len({sync_column, *signal_columns}) == len(signal_columns) + 1
    if left_over or not all_differ:
        raise InputError("[input] channels and sync_channel do not make this radar's frames")
    return sweeps


def _edges_per_frame(layout: InputLayout, sweeps: int) -> int:
    """Return how many edges a frame has, if they show which of its sweeps is the first."""
    edges = sweeps if layout.sync_marks == "sweep" else 1
    is_square_wave = edges == 2 and layout.sync_edge == "both"
    if edges > 1 and not is_square_wave:
        raise InputError(
            f"a frame has {sweeps} sweeps, and an edge on each does not show which is the "
            'first: mark the frames, and set sync_marks = "frame"'
        )
    return edges


def _plan_without_sync(description: Description, signal_count: int) -> FramePlan:
    """Return the plan for segments that hold only the signal channels, in the radar's order."""
    changes = {"channels": tuple(range(1, signal_count + 1)), "sync_channel": None}
    layout = description.input.model_copy(update=changes)
    return FramePlan.of(description.model_copy(update={"input": layout}))
