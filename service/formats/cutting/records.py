"""A record of channels, cut into a radar's frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...frames import RawBlock
from ..plan import Plan
from ..recording import BLOCK_BYTES, Recording, make_block
from ..waveform import Channel, Waveform, to_complex
from .channels import choose_channels, find_channel
from .pulses import Pulses, find_pulses


def cut_record(waveform: Waveform, plan: Plan) -> Recording:
    """The frames in a record, as ``[input]`` and ``[continuous]`` say to find them."""
    if (rate := plan.sample_rate_hz) is not None:
        waveform.check_rate(rate, "radar.toml")
    layout = plan.layout
    sync = None if layout.sync_channel is None else find_channel(waveform, layout.sync_channel)
    channels = choose_channels(waveform, plan, sync)
    used = [*channels, *([sync] if sync else [])]
    if len({channel.samples for channel in used}) > 1:
        lengths = ", ".join(f"{channel.name} has {channel.samples}" for channel in used)
        raise InputError(f"{waveform.name}: the channels differ in length: {lengths} samples")
    return _Framed(waveform, plan, channels, sync)


class _Framed(Recording):
    def __init__(
        self,
        waveform: Waveform,
        plan: Plan,
        channels: Sequence[Channel],
        sync: Channel | None,
    ) -> None:
        self._waveform, self._plan, self._channels = waveform, plan, channels
        self._shape = plan.shape
        lanes = len(channels) // (2 if plan.layout.iq else 1)
        self._pulses: Pulses = find_pulses(
            waveform,
            plan,
            samples=channels[0].samples,
            per_frame=math.prod(self._shape[:-1]) // lanes,
            sync=sync,
            read=lambda start, stop: self._combine([c.read(start, stop) for c in channels]),
        )
        self.paths = waveform.paths
        self.frames = self._pulses.frames
        self.frame_bytes = 8 * math.prod(self._shape)
        self.simulated = plan.layout.simulated
        self.warnings = (*waveform.warnings, *self._pulses.warnings)

    def read(self, start: int, stop: int) -> RawBlock:
        sequence, starts = self._pulses.locate(start, min(stop, self.frames))
        stored = [_gather(channel, starts, self._shape[-1]) for channel in self._channels]
        clipped = np.zeros(len(starts), bool)
        for channel, samples in zip(self._channels, stored, strict=True):
            clipped |= channel.clipped(samples).any(axis=(1, 2))
        frames = np.moveaxis(self._combine(stored), 0, 2).reshape(len(starts), *self._shape)
        times = self._times_ns(sequence, starts[:, 0])
        return make_block(np.ascontiguousarray(frames), sequence, times, clipped)

    def _combine(self, stored: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """``[lane, …]`` of values, from each channel's stored samples."""
        values = np.stack([c.values(s) for c, s in zip(self._channels, stored, strict=True)])
        if self._plan.layout.iq and values.dtype.kind == "c":
            raise InputError(f"{self._waveform.name} is complex already: remove iq from [input]")
        with np.errstate(over="ignore"):  # what overflows is flagged as not finite
            if self._plan.layout.iq:
                return to_complex(values[0::2], values[1::2])
            return values.astype(np.float32) if values.dtype == np.float64 else values

    def _times_ns(self, sequence: int, first: NDArray[np.int64]) -> NDArray[np.int64]:
        record, plan = self._waveform, self._plan
        rate = plan.sample_rate_hz or record.sample_rate_hz
        if rate is not None and record.segment_time_s is not None:
            segment, within = np.divmod(first, self._channels[0].samples // record.segments)
            seconds = record.segment_time_s[segment] + within / rate
        elif rate is None or plan.period_is_stated or record.segments > 1:
            return plan.times_ns(sequence, len(first))
        else:
            seconds = first / rate
        return np.rint(seconds * 1e9).astype(np.int64)


def _gather(channel: Channel, starts: NDArray[np.int64], length: int) -> NDArray[Any]:
    """``[frame, pulse, sample]`` as stored."""
    low, high = int(starts.min()), int(starts.max()) + length
    if high - low > max(2 * starts.size * length, BLOCK_BYTES // 8):
        pulses = [channel.read(at, at + length) for at in starts.ravel().tolist()]
        return np.stack(pulses).reshape(*starts.shape, length)
    windows = np.lib.stride_tricks.sliding_window_view(channel.read(low, high), length)
    return windows[starts - low]
