"""Reads the .bin files of Keysight and Agilent oscilloscopes, whose layout Rigol's follow too.

A file starts with "AG" or "RG", two digits of version, its size and its number of entries. Each
entry is one segment of one channel, which Keysight calls a waveform. An entry has a header, and
then one or more buffers that each have a short header of their own. All is little-endian.

Only analog entries are read. These have one buffer of 32-bit floats that are already in volts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, read_bytes, report_truncation, report_unread_bytes
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import FLOAT32_TOLERANCE, clock_to_unix_ns, segments_at, trigger_times


class _EntryField(IntEnum):
    """The byte offsets of the fields in an entry's header."""

    HEADER_BYTES = 0
    BUFFERS = 8
    SAMPLES = 12
    X_INCREMENT = 32
    X_ORIGIN = 40  # The time from the trigger to the first sample.
    X_UNITS = 48
    Y_UNITS = 52
    DATE = 56
    TIME = 72
    LABEL = 112
    TRIGGER_TIME = 128
    SEGMENT = 136


class _BufferField(IntEnum):
    """The byte offsets of the fields in a buffer's header."""

    HEADER_BYTES = 0
    TYPE = 4
    BYTES_PER_SAMPLE = 6
    DATA_BYTES = 8


# Sizes that the format fixes. An entry's header may stop before its last two fields.
_FULL_HEADER_BYTES = 140
_SHORTEST_HEADER_BYTES = 128
_TEXT_BYTES = 16
_TIME_BYTES = 8  # Only "hh:mm:ss" is taken from the field of the time.
# The file's header and a buffer's header each hold one size, which has 64 bits in version 03.
_SMALL_HEADER_BYTES = 12
_SMALL_HEADER_BYTES_64 = 16
# The format's codes: of a buffer of plain floats, of hertz on the x axis, and of units of y.
_PLAIN_BUFFER = 1
_HERTZ = 6
_UNITS = {1: "V", 4: "A", 5: "dB"}
_FLOAT = np.dtype("<f4")

_MOST_BUFFERS = 16  # More than this chosen number means damage. A peak-detect entry has two.


@dataclass(frozen=True)
class _FileEntry:
    """One segment of one channel."""

    label: str
    segment: int
    """The segment's number. It is 0 in a file without segments."""
    offset: int
    """The byte at which the samples start."""
    end: int
    """The byte at which the entry ends."""
    samples: int
    interval_s: float
    origin_s: float
    trigger_time_s: float
    clock: str
    """The date and the time, by the instrument's clock."""
    units: str
    is_analog: bool


def read_bin(path: Path, layout: InputLayout) -> Waveform:
    """Return the file's analog channels, with one segment or many."""
    entries = list(_read_entries(path))
    warnings: list[Diagnostic] = []
    if entries:
        warnings += report_unread_bytes(path, path.stat().st_size - entries[-1].end)
        warnings += _drop_cut_entry(path, entries, layout.drop_partial_frame)
    if others := sorted({entry.label for entry in entries if not entry.is_analog}):
        warnings.append(
            Diagnostic(
                "traces_left_out", f"{path}: left out, as not plain samples: {', '.join(others)}"
            )
        )
    channels = _group_by_channel(path, entries)
    segments = min(len(channel) for channel in channels)
    first_channel = channels[0][:segments]
    for channel in channels:
        _require_same_segments(path, channel, first_channel, layout.drop_partial_frame)
    segment_time_s = trigger_times(np.array([entry.trigger_time_s for entry in first_channel]))
    if segment_time_s is None and (np.diff([e.segment for e in first_channel]) != 1).any():
        raise InputError(f"{path}: its segments' numbers skip, and no times tell what was missed")
    return Waveform(
        (path,),
        round_rate(first_channel[0].interval_s, FLOAT32_TOLERANCE, path),
        [_channel(path, channel[:segments], number) for number, channel in enumerate(channels, 1)],
        "Keysight binary waveform",
        segments=segments,
        segment_time_s=segment_time_s,
        segment_origin_s=np.array([entry.origin_s for entry in first_channel]),
        start_ns=clock_to_unix_ns(first_channel[0].clock, layout),
        warnings=tuple(warnings),
    )


def _drop_cut_entry(path: Path, entries: list[_FileEntry], allowed: bool) -> list[Diagnostic]:
    """Remove the last entry if the file ends inside its samples, and return the warning."""
    last = entries[-1]
    missing = last.end - path.stat().st_size
    if missing <= 0 or not last.is_analog:
        return []
    if len({entry.segment for entry in entries}) == 1:
        raise InputError(
            f"{path} is truncated: channel {last.label} lacks {missing} bytes of samples"
        )
    entries.pop()
    return [report_truncation(path, "a segment is cut", allowed)]


def _group_by_channel(path: Path, entries: Sequence[_FileEntry]) -> list[list[_FileEntry]]:
    """Return the entries of each analog channel.

    Channels may share a label, as in Rigol's files. So an entry whose label and segment number have
    both been seen before belongs to a further channel.
    """
    channels: dict[tuple[str, int], list[_FileEntry]] = {}
    times_seen: Counter[tuple[str, int]] = Counter()
    for entry in entries:
        if entry.is_analog:
            repeat = times_seen[entry.label, entry.segment]
            channels.setdefault((entry.label, repeat), []).append(entry)
            times_seen[entry.label, entry.segment] += 1
    if not channels:
        raise InputError(
            f"{path} holds no samples of an analog channel (peak-detect, digital and spectrum "
            "traces are not read)"
        )
    return list(channels.values())


def _require_same_segments(
    path: Path, channel: Sequence[_FileEntry], first: Sequence[_FileEntry], allow_cut: bool
) -> None:
    """Refuse a channel that does not start with the segments that the ``first`` channel keeps."""
    label, length = channel[0].label, channel[0].samples
    if len(channel) > len(first) and not allow_cut:
        report_truncation(path, f"channel {label} has more segments than another", allowed=False)
    if any(entry.samples != length or entry.interval_s != first[0].interval_s for entry in channel):
        raise InputError(f"{path}: channel {label} differs from the rest in length or rate")
    if any(entry.segment != other.segment for entry, other in zip(channel, first, strict=False)):
        raise InputError(f"{path}: channel {label} has other segments than the rest")


def _channel(path: Path, entries: Sequence[_FileEntry], number: int) -> Channel:
    first = entries[0]
    read = segments_at(path, [entry.offset for entry in entries], _FLOAT, first.samples)
    name = first.label or str(number)
    return Channel(name, len(entries) * first.samples, read, units=first.units)


def _read_entries(path: Path) -> Iterator[_FileEntry]:
    signature = read_bytes(path, 0, 4)
    if signature[:2] not in (b"AG", b"RG"):
        raise InputError(f"{path} is not a Keysight waveform: it does not start with AG")
    has_64_bit_sizes = signature[2:] == b"03"
    position = _SMALL_HEADER_BYTES_64 if has_64_bit_sizes else _SMALL_HEADER_BYTES
    count = BinaryHeader(path, 0, position).integer(position - 4, "I")  # It ends the file's header.
    size = path.stat().st_size
    for index in range(count):
        if position >= size:
            raise InputError(f"{path} is truncated: it has {index} of its {count} waveforms")
        entry = _read_entry(path, position, index + 1, has_64_bit_sizes)
        yield entry
        position = entry.end


def _read_entry(path: Path, position: int, number: int, has_64_bit_sizes: bool) -> _FileEntry:
    header = BinaryHeader(path, position, _FULL_HEADER_BYTES)
    header_bytes = header.integer(_EntryField.HEADER_BYTES, "I")
    buffers = header.integer(_EntryField.BUFFERS, "I")
    samples = header.integer(_EntryField.SAMPLES, "I")
    if header_bytes < _SHORTEST_HEADER_BYTES or not 0 < buffers <= _MOST_BUFFERS:
        raise InputError(f"{path} is damaged in the header of waveform {number}")
    end = position + header_bytes
    for _ in range(buffers):
        buffer = BinaryHeader(
            path, end, _SMALL_HEADER_BYTES_64 if has_64_bit_sizes else _SMALL_HEADER_BYTES
        )
        offset = end + max(_SMALL_HEADER_BYTES, buffer.integer(_BufferField.HEADER_BYTES, "I"))
        data_bytes = buffer.integer(_BufferField.DATA_BYTES, "Q" if has_64_bit_sizes else "I")
        end = offset + data_bytes
    holds_floats = (
        buffers == 1
        and buffer.integer(_BufferField.TYPE, "H") == _PLAIN_BUFFER
        and buffer.integer(_BufferField.BYTES_PER_SAMPLE, "H") == _FLOAT.itemsize
    )
    if holds_floats and data_bytes != samples * _FLOAT.itemsize:
        raise InputError(f"{path} is damaged: {data_bytes} bytes should hold {samples} samples")
    is_spectrum = header.integer(_EntryField.X_UNITS, "I") == _HERTZ
    has_segment = header_bytes >= _FULL_HEADER_BYTES
    date = header.text(_EntryField.DATE, _TEXT_BYTES)
    return _FileEntry(
        label=header.text(_EntryField.LABEL, _TEXT_BYTES),
        segment=header.integer(_EntryField.SEGMENT, "I") if has_segment else 0,
        offset=offset,
        end=end,
        samples=samples,
        interval_s=header.real(_EntryField.X_INCREMENT, "d"),
        origin_s=header.real(_EntryField.X_ORIGIN, "d"),
        trigger_time_s=header.real(_EntryField.TRIGGER_TIME, "d"),
        clock=f"{date} {header.text(_EntryField.TIME, _TIME_BYTES)}",
        units=_UNITS.get(header.integer(_EntryField.Y_UNITS, "I"), ""),
        is_analog=holds_floats and samples > 0 and not is_spectrum,
    )


READER = FormatReader("keysight", "Keysight binary waveform", read_bin, rb"(AG|RG)\d\d")
