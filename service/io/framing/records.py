"""A record of channels, cut into a radar's frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.frames import RawBlock
from ..frame_plan import FramePlan
from ..recording import BLOCK_BYTES, Recording, make_block
from ..waveform import Channel, Waveform, to_complex
from .channels import ChannelSelection, choose_channels, find_channel
from .gaps import find_runs
from .pulses import find_pulses, pulse_period
from .sweeps import check_axis
from .triggers import rhythm


def cut_record(waveform: Waveform, plan: FramePlan) -> Recording:
    """The frames in a record, as ``[input]`` and ``[continuous]`` say to find them."""
    if (rate := plan.sample_rate_hz) is not None:
        waveform.check_rate(rate, "radar.toml")
    layout = plan.layout
    sync = None if layout.sync_channel is None else find_channel(waveform, layout.sync_channel)
    choice = choose_channels(waveform, plan, sync)
    used = [*choice.channels, *([sync] if sync else [])]
    if len({channel.samples for channel in used}) > 1:
        lengths = ", ".join(f"{channel.name} has {channel.samples}" for channel in used)
        raise InputError(f"{waveform.name}: the channels differ in length: {lengths} samples")
    if plan.frequency_hz is not None and waveform.axis is not None:
        check_axis(waveform.name, waveform.axis, plan.frequency_hz)
        if not plan.layout.iq and choice.channels[0].read(0, 1).dtype.kind != "c":
            raise InputError(
                f"{waveform.name} has columns of real numbers, and a sweep is complex. Say what "
                'its pairs of columns are with pairs = "ri", "db" or "ma" under [input]'
            )
    return _WaveformRecording(waveform, plan, choice, sync)


class _WaveformRecording(Recording):
    def __init__(
        self, waveform: Waveform, plan: FramePlan, choice: ChannelSelection, sync: Channel | None
    ) -> None:
        self._plan, self._shape, self._channels = plan, plan.shape, choice.channels
        lanes, samples = len(choice.sources), choice.channels[0].samples
        per_frame = math.prod(plan.shape[:-1]) // lanes
        stride = per_frame * pulse_period(plan)
        waveform, self._runs = find_runs(waveform, plan, samples, stride)
        self._waveform, self._rate = waveform, plan.sample_rate_hz or waveform.sample_rate_hz
        self._pulses = find_pulses(
            waveform,
            plan,
            self._runs,
            per_frame,
            sync,
            lambda start, stop: self._combine([c.read(start, stop) for c in choice.channels]),
        )
        self.paths = waveform.paths
        self.frames = self._pulses.frames
        self.frame_bytes = 8 * math.prod(self._shape)
        self.simulated = plan.layout.simulated or waveform.simulated
        self.channel_sources, self.level_db = choice.sources, choice.channels[0].level_db
        self.warnings = (
            *waveform.warnings,
            *_other_settings(waveform, plan),
            *choice.warnings,
            *self._pulses.warnings,
        )
        self._find_rhythm(stride, lanes)

    def _find_rhythm(self, stride: int, lanes: int) -> None:
        """Whether the file's clock times the frames; and if it does, their period and pauses."""
        plan, record, firsts = self._plan, self._waveform, self._pulses.firsts
        self._counted = False
        if firsts is not None and record.segments > 1 and record.segment_time_s is None:
            if self.frames > record.segments:  # each trigger starts a burst
                segment = firsts[1] // (self._channels[0].samples // record.segments)
                self.pauses = (np.flatnonzero(np.diff(segment)) + 1).tolist()
            return
        if self._rate is None:
            return
        if firsts is not None:
            self.frame_period_s, self.pauses = rhythm(firsts[0], self._seconds(firsts[1]))
        elif plan.layout.period_samples is not None or len(self._runs) > 1:
            self.frame_period_s = stride / self._rate
        else:  # back to back, which the sweeps need not have been
            dead_time = plan.frame_period_s * self._rate > stride + 0.5 and lanes <= plan.receivers
            self._counted = not (dead_time or plan.period_is_stated)
            return
        self.own_times = self._counted = (
            not plan.period_is_stated or record.segments > 1 or len(self._runs) > 1
        )
        shown, stated = self.frame_period_s, plan.frame_period_s
        if shown and plan.period_is_stated and abs(shown / stated - 1) > 0.01:
            self.warnings += (
                Diagnostic(
                    "frame_rate_differs",
                    f"{record.name} shows {1 / shown:.6g} frames a second, but velocities follow "
                    f"frame_rate_hz = {1 / stated:.6g}",
                ),
            )

    def _read(self, start: int, stop: int) -> RawBlock:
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
        if not self._counted:
            return self._waveform.start_ns + self._plan.times_ns(sequence, len(first))
        return self._waveform.start_ns + np.rint(self._seconds(first) * 1e9).astype(np.int64)

    def _seconds(self, places: NDArray[np.int64]) -> NDArray[np.float64]:
        record, rate = self._waveform, self._rate or math.nan
        if record.segment_time_s is None:
            return self._runs.counted(places) / rate
        segment, within = np.divmod(places, self._channels[0].samples // record.segments)
        return np.asarray(record.segment_time_s[segment] + within / rate)


def _other_settings(waveform: Waveform, plan: FramePlan) -> list[Diagnostic]:
    return [
        Diagnostic(
            "file_setting_differs",
            f"{waveform.name} gives {key} = {value:.9g}, but radar.toml's {given:.9g} is used",
        )
        for key, value in waveform.settings.items()
        if (given := plan.settings.get(key)) and abs(given / value - 1) > 1e-3
    ]


def _gather(channel: Channel, starts: NDArray[np.int64], length: int) -> NDArray[Any]:
    """``[frame, pulse, sample]`` as stored."""
    low, high = int(starts.min()), int(starts.max()) + length
    if high - low > max(2 * starts.size * length, BLOCK_BYTES // 8):
        pulses = [channel.read(at, at + length) for at in starts.ravel().tolist()]
        return np.stack(pulses).reshape(*starts.shape, length)
    windows = np.lib.stride_tricks.sliding_window_view(channel.read(low, high), length)
    return windows[starts - low]
