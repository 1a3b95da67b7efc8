"""Any SigMF recording as channels of samples, at their stored precision and scale."""

from __future__ import annotations

import bisect
import functools
import posixpath
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..disk import cut_short, read_rows
from ..waveform import Channel, Waveform, to_complex
from .metadata import Capture, parse_date
from .stored import Stored, find_recordings


class _IqChannel(Channel):
    """Complex samples that were integers: ``limits`` are those of each half."""

    def clipped(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        return super().clipped(stored.real) | super().clipped(stored.imag)


class Stream:
    """One recording's samples, with its captures end to end."""

    def __init__(self, stored: Stored, drop_partial: bool) -> None:
        self._stored, self._top = stored, stored.metadata.top
        top, captures = self._top, stored.metadata.captures or [Capture.model_validate({})]
        # Indices should count from core:offset, but many writers count from the file's start.
        origin = top.offset if captures[0].start >= top.offset else 0
        self.captures = captures
        self.starts = [capture.start - origin for capture in captures]
        if self.starts != sorted(self.starts):
            raise InputError(f"{stored.label}: the captures are not in order of sample_start")
        self._skipped = np.cumsum([c.header_bytes for c in captures], dtype=object).tolist()
        size = stored.data.size - top.trailing_bytes - self._skipped[-1]
        self.samples, spare = divmod(max(0, size), top.row_bytes)
        self.warnings: tuple[str, ...] = ()
        if not self.samples:
            raise InputError(f"{stored.data_label} holds no samples")
        if spare or self.samples < self.starts[-1]:
            cause = "it ends inside a sample" if spare else "it ends before its last capture"
            self.warnings = (cut_short(Path(stored.data_label), cause, drop_partial),)
        if len({capture.frequency_hz for capture in captures} - {None}) > 1:
            self.warnings += (f"{stored.label}: the receiver was retuned between its captures",)

    def channels(self, names: Sequence[str]) -> list[Channel]:
        kind, limits = Channel, None
        if self._top.is_complex and (dtype := self._top.value_dtype).kind in "iu":
            ends = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
            low, high = to_complex(ends, ends).real.tolist()
            kind, limits = _IqChannel, (low, high)
        return [
            kind(name, self.samples, functools.partial(self._read, number), limits=limits)
            for number, name in enumerate(names)
        ]

    def _read(self, channel: int, start: int, stop: int) -> NDArray[Any]:
        top, data = self._top, self._stored.data
        pieces: list[NDArray[Any]] = []
        halves, stop = 1 + top.is_complex, min(stop, self.samples)
        while start < stop or not pieces:
            following = max(1, bisect.bisect_right(self.starts, start))
            skipped = self._skipped[following - 1]
            end = stop if skipped == self._skipped[-1] else min(stop, self.starts[following])
            offset = data.offset + skipped + start * top.row_bytes
            rows = read_rows(data.path, offset, top.value_dtype, end - start, top.channels * halves)
            pieces.append(rows[:, channel * halves : (channel + 1) * halves])
            start = end
        values = np.concatenate(pieces)
        return to_complex(values[:, 0], values[:, 1]) if top.is_complex else values[:, 0]


def join_streams(recordings: Sequence[Stored], drop_partial: bool) -> Waveform:
    """The channels of all the recordings."""
    streams = [Stream(stored, drop_partial) for stored in recordings]
    first, channels = recordings[0], list[Channel]()
    for stored, stream in zip(recordings, streams, strict=True):
        top = stored.metadata.top
        if top.sample_rate_hz != first.metadata.top.sample_rate_hz:
            raise InputError(f"{stored.label} and {first.label} differ in sample rate")
        if runs(stream) != runs(streams[0]):
            raise InputError(f"{stored.label} and {first.label} have gaps in different places")
        named = (top.radar or {}).get("channels")
        names = [f"ch{number + 1}" for number in range(top.channels)]
        if isinstance(named, list) and len(named) == top.channels:
            names = [str(name) for name in named]
        if len(recordings) > 1:
            stem = posixpath.basename(stored.name)
            names = [f"{stem}:{name}" for name in names] if top.channels > 1 else [stem]
        channels += stream.channels(names)
    return Waveform(
        tuple(first.bundle.paths),
        first.metadata.top.sample_rate_hz,
        channels,
        format="SigMF",
        warnings=tuple(warning for stream in streams for warning in stream.warnings),
        runs=runs(streams[0]),
        start_ns=parse_date(streams[0].captures[0].date) or 0,
    )


def runs(stream: Stream) -> list[tuple[int, int]]:
    """Where each unbroken run starts: (in the file, in the receiver's count from the first)."""
    found = [(0, 0)]
    origin = None
    for start, capture in zip(stream.starts, stream.captures, strict=True):
        if capture.global_index is None or start >= stream.samples:
            continue
        if origin is None:
            origin = capture.global_index - start
        if capture.global_index - origin - start != found[-1][1] - found[-1][0]:
            found.append((start, capture.global_index - origin))
    return found


def sigmf_waveform(path: Path) -> Waveform:
    """What a recording holds, whoever made it."""
    return join_streams(find_recordings(path), drop_partial=True)
