"""Reads Tektronix .wfm files of versions 1 to 3, with FastFrame segments and I/Q exports.

A file holds one channel. Its parts are, in order:

1. a header, which describes the vertical axis and the time axis;
2. the first segment's timestamp, and its curve record, which says where its samples lie;
3. the timestamps of the other segments, and then their curve records;
4. the segments, each padded at both ends with samples for the screen's interpolation;
5. a checksum, and sometimes named settings after the mark ``tekmeta!``.

In volts, a sample is ``code * gain + offset``. Tektronix calls a segment a frame, and so do the
messages here. The tests compare this reader with Tektronix's own library, tm_data_types.
"""

from __future__ import annotations

import contextlib
import struct
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, read_bytes, read_rows, report_unread_bytes
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import (
    FLOAT64_TOLERANCE,
    SegmentGrid,
    check_scale,
    fit_to_file,
    segments_at,
    tektronix_iq,
    top_code_of_8_bits,
    trigger_times,
)


class _FileField(IntEnum):
    """The byte offsets of fields from the start of the file."""

    VERSION = 2  # The two bytes before it give the byte order.
    BYTES_PER_SAMPLE = 15
    SAMPLES_OFFSET = 16
    LABEL = 40
    EXTRA_SEGMENTS = 72  # The number of segments, less one.
    DATA_TYPE = 122
    SUMMARY_SEGMENT = 154  # Not zero if the last segment is an average or an envelope of the rest.


class _AxisField(IntEnum):
    """The byte offsets of fields within the description of an axis."""

    SCALE = 0  # Volts per code, or seconds per sample.
    OFFSET = 8
    UNITS = 20
    SAMPLE_TYPE = 72  # This field and those below belong to the vertical axis only.
    STORAGE_TYPE = 76
    OVER_RANGE = 84
    UNDER_RANGE = 88


class _CurveField(IntEnum):
    """The byte offsets of fields in a curve record. Each field is a byte offset in a segment."""

    SAMPLES_START = 14
    SAMPLES_END = 18
    PADDING_END = 22
    SEGMENT_END = 26


class _Version(NamedTuple):
    """Where one version of the format has the parts of its header, as byte offsets."""

    vertical_axis: int
    time_axis: int
    first_stamp: int
    has_summary_field: bool

    @property
    def first_curve(self) -> int:
        return self.first_stamp + _STAMP_BYTES

    @property
    def later_stamps(self) -> int:
        return self.first_curve + _CURVE_BYTES


_VERSIONS = {
    b":WFM#001": _Version(166, 478, 766, has_summary_field=False),
    b":WFM#002": _Version(168, 480, 768, has_summary_field=True),
    b":WFM#003": _Version(168, 488, 784, has_summary_field=True),
}
# Sizes that the format fixes.
_VERSION_BYTES = 8
_LABEL_BYTES = 32
_UNITS_BYTES = 20
_STAMP_BYTES = 24
_CURVE_BYTES = 30
_CHECKSUM_BYTES = 8
# The format's codes: of a big-endian file, of the DATA_TYPE of plain samples, and of the
# STORAGE_TYPE of pairs, which are an envelope's minimum and maximum or else I and Q.
_BIG_ENDIAN = 0xF0
_VECTOR = 2
_PAIRS = 1
# NumPy's type for each SAMPLE_TYPE, and the struct code for each type of numeric setting.
_SAMPLE_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 6: "u1", 7: "i1"}
_SETTING_TYPES = {2: "i", 3: "d", 4: "I"}
_TEXT_SETTING = 1

_SETTINGS_MARK = b"tekmeta!"
_MOST_TRAILER_BYTES = 1 << 22  # A chosen bound on what is read in the search for the settings.

Settings = dict[str, float | str]


def read_wfm(path: Path, layout: InputLayout) -> Waveform:
    """Return the file's one channel, without the samples that pad each segment."""
    version, header = _read_header(path)
    settings, other_warnings = _read_trailer(path, _end_of_samples(header, version), header.order)
    is_iq = any(key.startswith("iq_") for key in settings)
    _require_samples_in_time(path, header, version, is_iq)
    stated = _stated_grid(path, header, version)
    has_summary = version.has_summary_field and header.integer(_FileField.SUMMARY_SEGMENT, "H")
    if has_summary and stated.segments > 1:
        stated = stated._replace(segments=stated.segments - 1)
        other_warnings += (
            Diagnostic(
                "summary_frame_left_out",
                f"{path}: its last frame, which sums up the others, is left out",
            ),
        )
    grid, truncation = fit_to_file(path, stated, layout.drop_partial_frame)
    channel = _channel(path, header, version, grid)
    start_ns, segment_time_s = _read_times(path, header.order, version, grid.segments)
    interval_s = header.real(version.time_axis + _AxisField.SCALE, "d")
    record = Waveform(
        (path,),
        round_rate(interval_s, FLOAT64_TOLERANCE, path),
        [channel],
        "Tektronix waveform",
        segments=grid.segments,
        segment_time_s=segment_time_s,
        warnings=truncation + other_warnings,
        start_ns=start_ns,
    )
    return tektronix_iq(record, settings) if is_iq else record


def _read_header(path: Path) -> tuple[_Version, BinaryHeader]:
    head = read_bytes(path, 0, _FileField.VERSION + _VERSION_BYTES)
    version = _VERSIONS.get(head[_FileField.VERSION :])
    if version is None:
        raise InputError(
            f"{path} is not a Tektronix waveform of version 1 to 3. Other makers use the "
            "suffix .wfm too: save their captures as CSV"
        )
    order = ">" if head[0] == _BIG_ENDIAN else "<"
    return version, BinaryHeader(path, 0, version.later_stamps, order)


def _segment_count(header: BinaryHeader) -> int:
    return header.integer(_FileField.EXTRA_SEGMENTS, "I") + 1


def _stride_bytes(header: BinaryHeader, version: _Version) -> int:
    """Return the bytes from the start of one segment to the start of the next."""
    ends = (_CurveField.PADDING_END, _CurveField.SEGMENT_END)
    return max(header.integer(version.first_curve + end, "I") for end in ends)


def _end_of_samples(header: BinaryHeader, version: _Version) -> int:
    first_byte = header.integer(_FileField.SAMPLES_OFFSET, "I")
    return first_byte + _segment_count(header) * _stride_bytes(header, version)


def _require_samples_in_time(
    path: Path, header: BinaryHeader, version: _Version, is_iq: bool
) -> None:
    has_pairs = header.integer(version.vertical_axis + _AxisField.STORAGE_TYPE, "i") == _PAIRS
    if header.integer(_FileField.DATA_TYPE, "i") != _VECTOR or (has_pairs and not is_iq):
        raise InputError(
            f"{path} holds a digital, envelope or database waveform, not samples; or I/Q that "
            "lacks its IQ_ settings, which alone tell it from an envelope"
        )
    time_unit = header.text(version.time_axis + _AxisField.UNITS, _UNITS_BYTES)
    if time_unit.lower() not in ("s", ""):
        raise InputError(f"{path} holds a waveform against {time_unit}, not time")


def _stated_grid(path: Path, header: BinaryHeader, version: _Version) -> SegmentGrid:
    """Return where the header says that each segment's samples lie, without their padding."""
    start = header.integer(version.first_curve + _CurveField.SAMPLES_START, "I")
    end = header.integer(version.first_curve + _CurveField.SAMPLES_END, "I")
    stride_bytes = _stride_bytes(header, version)
    code = _SAMPLE_TYPES.get(header.integer(version.vertical_axis + _AxisField.SAMPLE_TYPE, "i"))
    dtype = np.dtype(header.order + code) if code else None
    sample_bytes = header.integer(_FileField.BYTES_PER_SAMPLE, "B")
    if dtype is None or dtype.itemsize != sample_bytes or not start <= end <= stride_bytes:
        raise InputError(f"{path} is damaged: its header does not describe its samples")
    segments = _segment_count(header)
    first_byte = header.integer(_FileField.SAMPLES_OFFSET, "I")
    if first_byte < version.later_stamps + (segments - 1) * _STAMP_BYTES:
        raise InputError(f"{path} is damaged: its header has no room for {segments} frames")
    length = (end - start) // sample_bytes
    return SegmentGrid(first_byte + start, stride_bytes, segments, length, dtype)


def _channel(path: Path, header: BinaryHeader, version: _Version, grid: SegmentGrid) -> Channel:
    axis = version.vertical_axis
    gain = header.real(axis + _AxisField.SCALE, "d")
    offset = header.real(axis + _AxisField.OFFSET, "d")
    check_scale(path, gain, offset)
    end = grid.first_byte + grid.segments * grid.stride_bytes
    offsets = range(grid.first_byte, end, grid.stride_bytes)
    return Channel(
        name=header.text(_FileField.LABEL, _LABEL_BYTES) or "1",
        samples=grid.segments * grid.length,
        read=segments_at(path, offsets, grid.dtype, grid.length),
        gain=gain,
        offset=offset,
        limits=_clipping_limits(header, axis, grid.dtype),
        units=header.text(axis + _AxisField.UNITS, _UNITS_BYTES),
    )


def _clipping_limits(
    header: BinaryHeader, axis: int, dtype: np.dtype[Any]
) -> tuple[int, int] | None:
    """Return the codes that mark clipping, if the samples are a converter's own 8 or 16 bits."""
    if dtype.name not in ("int8", "int16"):
        return None
    highest = top_code_of_8_bits(dtype)
    over = header.integer(axis + _AxisField.OVER_RANGE, dtype.char)
    under = header.integer(axis + _AxisField.UNDER_RANGE, dtype.char)
    return (max(under, -highest), min(over, highest)) if under < 0 < over else (-highest, highest)


def _read_times(
    path: Path, order: str, version: _Version, segments: int
) -> tuple[int, NDArray[np.float64] | None]:
    """Return the first trigger's Unix time in ns, or 0, and each trigger's seconds after it."""
    # A timestamp ends with the fraction of a second, and then the whole seconds since 1970.
    stamp = np.dtype([("", "V12"), ("fraction", order + "f8"), ("second", order + "i4")])
    first = read_rows(path, version.first_stamp, stamp, 1, 1)[0]
    later = read_rows(path, version.later_stamps, stamp, segments - 1, 1)[:, 0]
    stamps = np.concatenate([first, later])
    first_second, first_fraction = stamps["second"][0], stamps["fraction"][0]
    with np.errstate(all="ignore"):
        seconds = stamps["second"] - np.float64(first_second) + stamps["fraction"]
    start_ns = 0
    if first_second > 0:
        start_ns = int(first_second) * 10**9
        if 0 <= first_fraction < 1:
            start_ns += round(first_fraction * 1e9)
    return start_ns, trigger_times(seconds)


def _read_trailer(path: Path, start: int, order: str) -> tuple[Settings, tuple[Diagnostic, ...]]:
    """Return the settings that follow the samples, and a warning of any other bytes there."""
    trailer_bytes = path.stat().st_size - start
    data = read_bytes(path, start, _MOST_TRAILER_BYTES) if trailer_bytes > 0 else b""
    before, mark, after = data.partition(_SETTINGS_MARK)
    if not mark:
        return {}, report_unread_bytes(path, trailer_bytes - _CHECKSUM_BYTES)
    return _parse_settings(after, order), report_unread_bytes(path, len(before) - _CHECKSUM_BYTES)


def _parse_settings(data: bytes, order: str) -> Settings:
    """Return the settings by their keys in lower case, up to any that is damaged.

    The data are a count, and then a key, a byte of type and a value for each setting.
    """
    position = 0

    def take(code: str) -> Any:
        nonlocal position
        (value,) = struct.unpack_from(order + code, data, position)
        position += struct.calcsize(order + code)
        return value

    def take_text() -> str:
        length = take("I")
        return str(take(f"{length}s"), "latin-1")

    settings: Settings = {}
    with contextlib.suppress(struct.error, KeyError):
        for _ in range(take("I")):
            key = take_text().lower()
            kind = take("B")
            is_text = kind == _TEXT_SETTING
            settings[key] = take_text() if is_text else float(take(_SETTING_TYPES[kind]))
    return settings


READER = FormatReader("wfm", "Tektronix waveform", read_wfm, rb"..:WFM#", r"\.wfm")
