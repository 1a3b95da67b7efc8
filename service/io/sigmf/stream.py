"""Reads any program's SigMF recording as channels of samples, at their stored precision and scale.

The result is a :class:`Waveform`, which the framing code cuts into frames. A SigMF data file is a
series of stretches that SigMF calls captures. Here they are put end to end, without any header
bytes between them. Each capture's counter and date are passed on, so that the framing code can see
where samples were lost. The recordings of a collection become further channels.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import posixpath
from collections.abc import Iterator, Sequence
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
from .metadata import SigmfCapture, fraction_digits, parse_date
from .stored import SigmfDataset, find_datasets

# An absurd counter is taken to mean at most this long, 32 years, so that times in ns fit 64 bits.
_LONGEST_RECORDING_S = 1e9


class _DatasetSamples:
    """The samples of one recording, with its captures end to end."""

    def __init__(self, dataset: SigmfDataset, drop_partial: bool) -> None:
        self._dataset = dataset
        self._top = top = dataset.metadata.top
        self._captures = captures = dataset.metadata.captures or [SigmfCapture.model_validate({})]
        # Indices should count from core:offset, but many writers count from the file's start.
        origin = top.offset if captures[0].start >= top.offset else 0
        self._starts = [capture.start - origin for capture in captures]
        if self._starts != sorted(self._starts):
            raise InputError(f"{dataset.label}: the captures are not in order of sample_start")
        self._header_bytes = list(itertools.accumulate(one.header_bytes for one in captures))
        """For each capture, the size of all the headers that come before its samples."""
        size = dataset.data.size - top.trailing_bytes - self._header_bytes[-1]
        self.samples, spare_bytes = divmod(max(0, size), top.sample_bytes)
        if not self.samples:
            raise InputError(f"{dataset.data_label} holds no samples")
        recorded = read_warnings(dataset.metadata, frame_samples=1)
        self.warnings = (
            *distinct(*(warnings for _, warnings in recorded)),
            *self._find_warnings(spare_bytes, drop_partial),
        )
        self.stamps = self._make_stamps()

    def channels(self, names: Sequence[str]) -> list[Channel]:
        """Return the channels under these names. They read from the disk when they are asked."""
        channel_type, limits = Channel, None
        if self._top.is_complex and (dtype := self._top.value_dtype).kind in "iu":
            # Integer I/Q becomes complex, so the integers' limits must be passed on for clipping.
            extremes = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
            low, high = to_complex(extremes, extremes).real.tolist()
            channel_type, limits = IqChannel, (low, high)
        return [
            channel_type(name, self.samples, functools.partial(self._read, number), limits=limits)
            for number, name in enumerate(names)
        ]

    def _find_warnings(self, spare_bytes: int, drop_partial: bool) -> Iterator[Diagnostic]:
        label, captures = self._dataset.label, self._captures
        if spare_bytes or self.samples < self._starts[-1]:
            cause = "it ends inside a sample" if spare_bytes else "it ends before its last capture"
            yield report_truncation(Path(self._dataset.data_label), cause, drop_partial)
        if len({capture.frequency_hz for capture in captures} - {None}) > 1:
            yield Diagnostic(
                "receiver_retuned", f"{label}: the receiver was retuned between its captures"
            )
        if bad := [one.date for one in captures if one.date and parse_date(one.date) is None]:
            yield Diagnostic(
                "date_unreadable",
                f"{label}: core:datetime {bad[0]!r:.40} is no date, so it dates no frame and shows "
                "no loss",
            )

    def _make_stamps(self) -> list[CaptureStamp]:
        """Return the counter and the date of the first capture, and of each that has samples."""
        first = self._captures[0]
        stamps = [
            _stamp_of(start, capture)
            for start, capture in zip(self._starts, self._captures, strict=True)
            if start < self.samples or capture is first
        ]
        if stamps[0].counter is None:  # By the specification, it then equals the sample's index.
            stamps[0] = stamps[0]._replace(counter=first.start, implied=True)
        return stamps

    def _read(self, channel: int, start: int, stop: int) -> NDArray[Any]:
        """Return one channel's samples ``start:stop``, reading around the captures' headers."""
        top, data = self._top, self._dataset.data
        width = top.values_per_sample
        stop = min(stop, self.samples)
        pieces: list[NDArray[Any]] = []
        while start < stop or not pieces:  # Even an empty read gives an array of the right type.
            next_capture = max(1, bisect.bisect_right(self._starts, start))
            header_bytes = self._header_bytes[next_capture - 1]
            no_more_headers = header_bytes == self._header_bytes[-1]
            end = stop if no_more_headers else min(stop, self._starts[next_capture])
            offset = data.offset + header_bytes + start * top.sample_bytes
            rows = read_rows(data.path, offset, top.value_dtype, end - start, top.channels * width)
            pieces.append(rows[:, channel * width : (channel + 1) * width])
            start = end
        values = np.concatenate(pieces)
        return to_complex(values[:, 0], values[:, 1]) if top.is_complex else values[:, 0]


def join_channels(datasets: Sequence[SigmfDataset], drop_partial: bool) -> Waveform:
    """Return the channels of all the recordings together.

    A truncated recording raises an error, or with ``drop_partial`` gives a warning.
    """
    all_samples = [_DatasetSamples(dataset, drop_partial) for dataset in datasets]
    first = datasets[0]
    rate_hz = first.metadata.top.sample_rate_hz
    channels: list[Channel] = []
    for dataset, samples in zip(datasets, all_samples, strict=True):
        if dataset.metadata.top.sample_rate_hz != rate_hz:
            raise InputError(f"{dataset.label} and {first.label} differ in sample rate")
        channels += samples.channels(_channel_names(dataset, in_collection=len(datasets) > 1))
    return Waveform(
        tuple(first.bundle.paths),
        rate_hz,
        channels,
        format="SigMF",
        warnings=tuple(warning for samples in all_samples for warning in samples.warnings),
        simulated=any(dataset.metadata.top.simulated for dataset in datasets),
        captures=[samples.stamps for samples in all_samples],
        start_ns=_start_ns(all_samples[0].stamps, rate_hz),
    )


def _channel_names(dataset: SigmfDataset, in_collection: bool) -> list[str]:
    """Return the radar's names for the channels if they were recorded, or else ch1, ch2, ..."""
    top = dataset.metadata.top
    recorded = (top.radar or {}).get("channels")
    if isinstance(recorded, list) and len(recorded) == top.channels:
        names = [str(name) for name in recorded]
    else:
        names = [f"ch{number + 1}" for number in range(top.channels)]
    if not in_collection:
        return names
    stem = posixpath.basename(dataset.name)
    return [f"{stem}:{name}" for name in names] if top.channels > 1 else [stem]


def _stamp_of(start: int, capture: SigmfCapture) -> CaptureStamp:
    last_digit_ns = 10 ** max(0, 9 - len(fraction_digits(capture.date)))
    return CaptureStamp(start, capture.global_index, parse_date(capture.date), last_digit_ns)


def _start_ns(stamps: Sequence[CaptureStamp], rate_hz: float | None) -> int:
    """Return the first sample's Unix time, counted back from the first date. It is 0 if unknown."""
    first = stamps[0]
    for stamp in stamps:
        # Without a rate, only a date on the very first sample is of use.
        if stamp.time_ns is None or (stamp.start and not rate_hz):
            continue
        samples_before = stamp.start
        if stamp.counter is not None:  # The counter includes any samples that were lost.
            samples_before = stamp.counter - (first.counter or 0) + first.start
        elapsed_s = min(max(samples_before, 0) / (rate_hz or 1), _LONGEST_RECORDING_S)
        return stamp.time_ns - round(elapsed_s * 1e9)
    return 0


def sigmf_waveform(path: Path) -> Waveform:
    """Return a recording's samples as plain channels, even if Sinclair made it."""
    return join_channels(find_datasets(path), drop_partial=True)
