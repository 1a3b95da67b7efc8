"""A record of channels, cut into a radar's frames."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..frames import RawBlock
from .pulses import Pulses, find_pulses
from .recording import BLOCK_BYTES, Recording
from .stamps import frame_times_ns, make_block
from .waveform import Channel, Waveform, to_complex

if TYPE_CHECKING:
    from ..description import Description


def frame_waveform(waveform: Waveform, description: Description) -> Recording:
    """The frames in a record, as ``[input]`` and ``[continuous]`` say to find them."""
    if (rate := getattr(description.radar, "sample_rate_hz", None)) is not None:
        waveform.check_rate(rate, "radar.toml")
    layout = description.input
    sync = None if layout.sync_channel is None else _find(waveform, layout.sync_channel)
    channels = _choose(waveform, description, sync)
    used = [*channels, *([sync] if sync else [])]
    if len({channel.samples for channel in used}) > 1:
        lengths = ", ".join(f"{channel.name} has {channel.samples}" for channel in used)
        raise InputError(f"{waveform.name}: the channels differ in length: {lengths} samples")
    return _Framed(waveform, description, channels, sync)


class _Framed(Recording):
    def __init__(
        self,
        waveform: Waveform,
        description: Description,
        channels: Sequence[Channel],
        sync: Channel | None,
    ) -> None:
        self._waveform, self._description, self._channels = waveform, description, channels
        self._shape = description.radar.frame_shape
        lanes = len(channels) // (2 if description.input.iq else 1)
        self._pulses: Pulses = find_pulses(
            waveform,
            description,
            samples=channels[0].samples,
            per_frame=math.prod(self._shape[:-1]) // lanes,
            sync=sync,
            read=lambda start, stop: self._combine([c.read(start, stop) for c in channels]),
        )
        self.paths = waveform.paths
        self.frames = self._pulses.frames
        self.frame_bytes = 8 * math.prod(self._shape)
        self.simulated = description.input.simulated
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
        if self._description.input.iq and values.dtype.kind == "c":
            raise InputError(f"{self._waveform.name} is complex already: remove iq from [input]")
        with np.errstate(over="ignore"):  # what overflows is flagged as not finite
            if self._description.input.iq:
                return to_complex(values[0::2], values[1::2])
            return values.astype(np.float32) if values.dtype == np.float64 else values

    def _times_ns(self, sequence: int, first: NDArray[np.int64]) -> NDArray[np.int64]:
        record, description = self._waveform, self._description
        rate = getattr(description.radar, "sample_rate_hz", record.sample_rate_hz)
        if rate is not None and record.segment_time_s is not None:
            segment, within = np.divmod(first, self._channels[0].samples // record.segments)
            seconds = record.segment_time_s[segment] + within / rate
        elif rate is None or description.frame_rate_hz or record.segments > 1:
            return frame_times_ns(description, sequence, len(first))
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


def _choose(waveform: Waveform, description: Description, sync: Channel | None) -> list[Channel]:
    """The file's channels in the radar's order."""
    layout, radar = description.input, description.radar
    names = tuple(getattr(radar, "channels", None) or ())
    shape = radar.frame_shape
    # A switched FM-CW radar's sweeps follow each other in one channel, or have one each.
    counts = {shape[1]} if len(shape) == 3 else {1, len(names) or 1}
    counts = {count * (2 if layout.iq else 1) for count in counts}
    if layout.channels is not None:
        chosen = [_find(waveform, wanted) for wanted in layout.channels]
        if len(set(chosen)) < len(chosen):
            raise InputError("[input] channels names one channel twice")
    else:
        chosen = [channel for channel in waveform.channels if channel is not sync]
        chosen = (not layout.iq and _by_name(chosen, names)) or chosen
    if len(chosen) not in counts:
        wanted = " or ".join(str(count) for count in sorted(counts))
        roles = f" ({', '.join(names)})" if names else ""
        source = "[input] channels names" if layout.channels else f"{waveform.name} has"
        raise InputError(
            f"{source} {len(chosen)} channel(s) ({_listed(chosen)}), but this radar needs {wanted}"
            f"{roles}. Choose them with channels under [input], or give a file for each"
        )
    return chosen


def _by_name(channels: Sequence[Channel], names: Sequence[str]) -> list[Channel]:
    """Channels called after the radar's, as in h.csv, ref.csv and v.csv, need no order."""
    found = [
        [channel for channel in channels if name in re.split(r"[\W_]+", channel.name.lower())]
        for name in names
    ]
    chosen = [matches[0] for matches in found if len(matches) == 1]
    return chosen if len(set(chosen)) == len(names) else []


def _find(waveform: Waveform, wanted: int | str) -> Channel:
    def plain(name: str) -> str:
        return re.sub(r"\s+", "", name).casefold()

    if isinstance(wanted, int):
        found = list(waveform.channels[wanted - 1 : wanted])
    else:
        found = [
            channel
            for channel in waveform.channels
            if plain(wanted) in (plain(channel.name), *plain(channel.name).split(":"))
        ]
    if len(found) != 1:
        problem = "several channels" if found else "no channel"
        raise InputError(
            f"{waveform.name} has {problem} {wanted!r}; it has {_listed(waveform.channels)}"
        )
    return found[0]


def _listed(channels: Sequence[Channel]) -> str:
    return ", ".join(channel.name for channel in channels[:16]) + ", …" * (len(channels) > 16)
