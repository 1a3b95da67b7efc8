"""Any SigMF recording as channels of samples, at their stored precision and scale."""

from __future__ import annotations

import bisect
import functools
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import distinct
from ...core.errors import InputError
from ..disk import read_rows, report_truncation
from ..waveform import CaptureStamp, Channel, IqChannel, Waveform, to_complex
from .frame_warnings import read_warnings
from .metadata import SigmfCapture, parse_date
from .stored import SigmfDataset, find_recordings


class _DatasetSamples:
    """One recording's samples, with its captures end to end."""

    def __init__(self, stored: SigmfDataset, drop_partial: bool) -> None:
        self._stored, self._top = stored, stored.metadata.top
        top, captures = self._top, stored.metadata.captures or [SigmfCapture.model_validate({})]
        # Indices should count from core:offset, but many writers count from the file's start.
        origin = top.offset if captures[0].start >= top.offset else 0
        self.captures = captures
        self.starts = [capture.start - origin for capture in captures]
        if self.starts != sorted(self.starts):
            raise InputError(f"{stored.label}: the captures are not in order of sample_start")
        self._skipped = np.cumsum([c.header_bytes for c in captures], dtype=object).tolist()
        size = stored.data.size - top.trailing_bytes - self._skipped[-1]
        self.samples, spare = divmod(max(0, size), top.row_bytes)
        recorded = read_warnings(stored.metadata, frame_samples=1)
        self.warnings = distinct(*(warnings for _, warnings in recorded))
        if not self.samples:
            raise InputError(f"{stored.data_label} holds no samples")
        if spare or self.samples < self.starts[-1]:
            cause = "it ends inside a sample" if spare else "it ends before its last capture"
            self.warnings += (report_truncation(Path(stored.data_label), cause, drop_partial),)
        if len({capture.frequency_hz for capture in captures} - {None}) > 1:
            self.warnings += (
                Diagnostic(
                    "receiver_retuned",
                    f"{stored.label}: the receiver was retuned between its captures",
                ),
            )
        self.stamps = [
            _stamp(start, capture)
            for start, capture in zip(self.starts, captures, strict=True)
            if start < self.samples or capture is captures[0]
        ]
        if self.stamps[0].counter is None:  # the specification's default
            self.stamps[0] = self.stamps[0]._replace(counter=captures[0].start, implied=True)
        if bad := [c.date for c in captures if c.date and parse_date(c.date) is None]:
            self.warnings += (
                Diagnostic(
                    "date_unreadable",
                    f"{stored.label}: core:datetime {bad[0]!r:.40} is no date, so it dates no "
                    "frame and shows no loss",
                ),
            )

    def channels(self, names: Sequence[str]) -> list[Channel]:
        kind, limits = Channel, None
        if self._top.is_complex and (dtype := self._top.value_dtype).kind in "iu":
            ends = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
            low, high = to_complex(ends, ends).real.tolist()
            kind, limits = IqChannel, (low, high)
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


def join_streams(recordings: Sequence[SigmfDataset], drop_partial: bool) -> Waveform:
    """The channels of all the recordings."""
    streams = [_DatasetSamples(stored, drop_partial) for stored in recordings]
    first, channels = recordings[0], list[Channel]()
    for stored, stream in zip(recordings, streams, strict=True):
        top = stored.metadata.top
        if top.sample_rate_hz != first.metadata.top.sample_rate_hz:
            raise InputError(f"{stored.label} and {first.label} differ in sample rate")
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
        simulated=any(stored.metadata.top.simulated for stored in recordings),
        captures=[stream.stamps for stream in streams],
        start_ns=_start_ns(streams[0].stamps, first.metadata.top.sample_rate_hz),
    )


def _stamp(start: int, capture: SigmfCapture) -> CaptureStamp:
    fraction = re.search(r"[.,](\d+)", capture.date or "")
    tick_ns = 10 ** max(0, 9 - len(fraction[1] if fraction else ""))
    return CaptureStamp(start, capture.global_index, parse_date(capture.date), tick_ns)


def _start_ns(captures: Sequence[CaptureStamp], rate: float | None) -> int:
    """Of the first sample, from the first capture that has a date."""
    for start, count, time_ns, *_ in captures:
        if time_ns is not None and (rate or not start):
            since = (
                start if count is None else count - (captures[0].counter or 0) + captures[0].start
            )
            return time_ns - round(min(max(since, 0) / (rate or 1), 1e9) * 1e9)
    return 0


def sigmf_waveform(path: Path) -> Waveform:
    """What a recording holds, whoever made it."""
    return join_streams(find_recordings(path), drop_partial=True)
