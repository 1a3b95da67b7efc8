"""Cuts a record of channels into a radar's frames.

Files of most formats come here, and so do the live oscilloscope and sound card sources. The steps
are to choose the channels (``channels``), to find any lost samples (``gaps``), and to place the
pulses (``pulses``). The resulting recording reads and scales samples only when they are asked for.
It flags clipped frames, and times the frames by the file's own clock where there is one.
"""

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
from .gaps import find_stretches
from .pulses import FrameStarts, find_pulses, pulse_period
from .sweeps import check_frequency_column
from .trigger_jitter import segment_lateness, shift_pulses
from .triggers import find_period_and_pauses

_SAMPLE_BYTES = np.dtype(np.complex64).itemsize  # Samples are read as complex64.
# A warning is given if radar.toml and the file differ by more than these fractions. Both are chosen
# to pass rounded values. The first is also the error that is tolerated in velocities.
_FRAME_RATE_TOLERANCE = 0.01
_SETTING_TOLERANCE = 1e-3
# Pulses are read one by one if reading them together would take over this many times their own
# samples, and more than a block. It is a chosen balance between small reads and wasted memory.
_SPARSE_RATIO = 2


def cut_record(waveform: Waveform, plan: FramePlan) -> Recording:
    """Return the frames in a record, found as ``[input]`` and ``[continuous]`` describe."""
    if plan.sample_rate_hz is not None:
        waveform.check_rate(plan.sample_rate_hz, "radar.toml")
    layout = plan.layout
    sync = None if layout.sync_channel is None else find_channel(waveform, layout.sync_channel)
    selection = choose_channels(waveform, plan, sync)
    used = [*selection.channels, sync] if sync else selection.channels
    if len({channel.samples for channel in used}) > 1:
        lengths = ", ".join(f"{channel.name} has {channel.samples}" for channel in used)
        raise InputError(f"{waveform.name}: the channels differ in length: {lengths} samples")
    if plan.frequency_hz is not None and waveform.unnamed_axis is not None:
        # The table looked like a record in time, but this radar takes it for a sweep.
        check_frequency_column(waveform.name, waveform.unnamed_axis, plan.frequency_hz)
        if not layout.iq and selection.channels[0].read(0, 1).dtype.kind != "c":
            raise InputError(
                f"{waveform.name} has columns of real numbers, and a sweep is complex. Say what "
                'its pairs of columns are with pairs = "ri", "db" or "ma" under [input]'
            )
    return _WaveformRecording(waveform, plan, selection, sync)


class _WaveformRecording(Recording):
    """The frames of a record, whose channels have been chosen."""

    def __init__(
        self, waveform: Waveform, plan: FramePlan, selection: ChannelSelection, sync: Channel | None
    ) -> None:
        self._plan = plan
        self._channels = selection.channels
        inputs = len(selection.sources)
        pulses_per_frame = math.prod(plan.shape[:-1]) // inputs
        stride = pulses_per_frame * pulse_period(plan)
        samples = self._channels[0].samples
        waveform, self._stretches = find_stretches(waveform, plan, samples, stride)
        self._waveform = waveform
        self._segment_samples = samples // waveform.segments
        self._rate_hz = plan.sample_rate_hz or waveform.sample_rate_hz
        self._lateness = segment_lateness(waveform, plan)
        self._pulses = find_pulses(
            waveform, plan, self._stretches, pulses_per_frame, sync, self._read_inputs
        )
        self.paths = waveform.paths
        self.frames = self._pulses.frames
        self.frame_bytes = _SAMPLE_BYTES * math.prod(plan.shape)
        self.simulated = plan.layout.simulated or waveform.simulated
        self.channel_sources = selection.sources
        self.level_db = self._channels[0].level_db
        self.warnings = (
            *waveform.warnings,
            *_warn_of_other_settings(waveform, plan),
            *selection.warnings,
            *self._pulses.warnings,
        )
        self._timed_by_samples = False
        """Whether a frame's time follows from its first sample, and not from its number."""
        self._find_timing(stride, inputs)

    def _find_timing(self, stride: int, inputs: int) -> None:
        """Decide how the frames are timed, and set the period and pauses that the record shows."""
        plan, record, starts = self._plan, self._waveform, self._pulses.frame_starts
        has_gaps = len(self._stretches) > 1
        if starts is not None and record.segments > 1 and record.segment_time_s is None:
            self._pause_between_segments(starts)
            return
        if self._rate_hz is None:
            return
        if starts is not None:
            times_s = self._seconds_at(starts.indices)
            self.frame_period_s, self.pauses = find_period_and_pauses(starts.numbers, times_s)
        elif plan.layout.period_samples is not None or has_gaps:
            self.frame_period_s = stride / self._rate_hz
        else:
            self._timed_by_samples = self._is_truly_continuous(stride, inputs, self._rate_hz)
            return
        # A stated frame rate overrides an unbroken count of samples, but not triggers or gaps.
        self.own_times = not plan.period_is_stated or record.segments > 1 or has_gaps
        self._timed_by_samples = self.own_times
        self._warn_of_other_frame_rate()

    def _pause_between_segments(self, starts: FrameStarts) -> None:
        """Mark each segment as a burst, if segments without times hold several frames each."""
        if self.frames > self._waveform.segments:
            segment_of_frame = starts.indices // self._segment_samples
            self.pauses = (np.flatnonzero(np.diff(segment_of_frame)) + 1).tolist()

    def _is_truly_continuous(self, stride: int, inputs: int, rate_hz: float) -> bool:
        """Return whether sweeps that lie back to back in the file also did so in time."""
        plan = self._plan
        period_is_longer = plan.frame_period_s * rate_hz > stride + 0.5  # Allow half a sample.
        # If switched sweeps have an input each, the file's stride is shorter without any dead time.
        has_dead_time = period_is_longer and inputs <= plan.receivers
        return not (has_dead_time or plan.period_is_stated)

    def _warn_of_other_frame_rate(self) -> None:
        shown_s, stated_s = self.frame_period_s, self._plan.frame_period_s
        if not (shown_s and self._plan.period_is_stated):
            return
        if abs(shown_s / stated_s - 1) > _FRAME_RATE_TOLERANCE:
            self.warnings += (
                Diagnostic(
                    "frame_rate_differs",
                    f"{self._waveform.name} shows {1 / shown_s:.6g} frames a second, but "
                    f"velocities follow frame_rate_hz = {1 / stated_s:.6g}",
                ),
            )

    def _read(self, start: int, stop: int) -> RawBlock:
        shape = self._plan.shape
        sequence, starts = self._pulses.locate(start, min(stop, self.frames))
        stored = [_read_pulses(channel, starts, shape[-1]) for channel in self._channels]
        clipped = np.zeros(len(starts), bool)
        for channel, samples in zip(self._channels, stored, strict=True):
            clipped |= channel.clipped(samples).any(axis=(1, 2))
        inputs = self._to_inputs(stored)
        if self._lateness is not None:
            inputs = shift_pulses(inputs, self._lateness[starts // self._segment_samples])
        # The axes go from [input, frame, pulse, sample] to [frame, pulse, input, sample].
        frames = np.moveaxis(inputs, 0, 2).reshape(len(starts), *shape)
        time_ns = self._times_ns(sequence, starts[:, 0])
        return make_block(np.ascontiguousarray(frames), sequence, time_ns, clipped)

    def _read_inputs(self, start: int, stop: int) -> NDArray[Any]:
        return self._to_inputs([channel.read(start, stop) for channel in self._channels])

    def _to_inputs(self, stored: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Scale each channel's samples, join I with Q, and stack them as ``[input, ...]``."""
        pairs = zip(self._channels, stored, strict=True)
        values = np.stack([channel.values(samples) for channel, samples in pairs])
        if self._plan.layout.iq and values.dtype.kind == "c":
            raise InputError(f"{self._waveform.name} is complex already: remove iq from [input]")
        with np.errstate(over="ignore"):  # A value that overflows is flagged later, as not finite.
            if self._plan.layout.iq:
                return to_complex(values[0::2], values[1::2])
            return values.astype(np.float32) if values.dtype == np.float64 else values

    def _times_ns(self, sequence: int, first_samples: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._timed_by_samples:
            elapsed_ns = np.rint(self._seconds_at(first_samples) * 1e9).astype(np.int64)
        else:
            elapsed_ns = self._plan.times_ns(sequence, len(first_samples))
        return self._waveform.start_ns + elapsed_ns

    def _seconds_at(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the time of these samples since the record's first, by triggers or by count."""
        rate_hz = self._rate_hz or math.nan
        segment_time_s = self._waveform.segment_time_s
        if segment_time_s is None:
            return self._stretches.to_counts(indices) / rate_hz
        segment, within = np.divmod(indices, self._segment_samples)
        return np.asarray(segment_time_s[segment] + within / rate_hz)


def _warn_of_other_settings(waveform: Waveform, plan: FramePlan) -> list[Diagnostic]:
    """Return a warning for each of the radar's settings that the file states differently."""
    return [
        Diagnostic(
            "file_setting_differs",
            f"{waveform.name} gives {key} = {value:.9g}, but radar.toml's {given:.9g} is used",
        )
        for key, value in waveform.settings.items()
        if (given := plan.settings.get(key)) and abs(given / value - 1) > _SETTING_TOLERANCE
    ]


def _read_pulses(channel: Channel, starts: NDArray[np.int64], length: int) -> NDArray[Any]:
    """Return the samples ``[frame, pulse, sample]`` of pulses at ``starts[frame, pulse]``."""
    first, end = int(starts.min()), int(starts.max()) + length
    if end - first > max(_SPARSE_RATIO * starts.size * length, BLOCK_BYTES // _SAMPLE_BYTES):
        pulses = [channel.read(start, start + length) for start in starts.ravel().tolist()]
        return np.stack(pulses).reshape(*starts.shape, length)
    windows = np.lib.stride_tricks.sliding_window_view(channel.read(first, end), length)
    return windows[starts - first]
