"""Reads Teledyne LeCroy .trc files, and the identical reply of an oscilloscope to ``WF?``.

The layout is the LECROY_2_3 template, which the instruments print on request. A file holds one
channel: a short prefix, the descriptor WAVEDESC, optional blocks such as the trigger times of a
sequence, and then the samples as 8-bit or 16-bit codes. In volts, a sample is
``code * VERTICAL_GAIN - VERTICAL_OFFSET``.
"""

from __future__ import annotations

from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, File, InMemory, read_bytes, read_rows, report_unread_bytes, size_of
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import (
    FLOAT32_TOLERANCE,
    SegmentGrid,
    check_scale,
    clock_to_unix_ns,
    fit_to_file,
    segments_at,
    top_code_of_8_bits,
    trigger_times,
)


class _Wavedesc(IntEnum):
    """The byte offsets of the descriptor's fields, under their names in the template."""

    TEMPLATE_NAME = 16
    COMM_TYPE = 32  # 0 for 8-bit samples, 1 for 16-bit.
    COMM_ORDER = 34  # 0 for big-endian, 1 for little-endian.
    WAVE_DESCRIPTOR = 36  # This and the next seven are the lengths of the blocks, in their order.
    USER_TEXT = 40
    RES_DESC1 = 44
    TRIGTIME_ARRAY = 48
    RIS_TIME_ARRAY = 52
    RES_ARRAY1 = 56
    WAVE_ARRAY_1 = 60  # This block holds the samples.
    WAVE_ARRAY_2 = 64
    INSTRUMENT_NAME = 76
    TRACE_LABEL = 96
    WAVE_ARRAY_COUNT = 116
    FIRST_VALID_PNT = 124
    LAST_VALID_PNT = 128
    SPARSING_FACTOR = 136  # Only one sample in this many was saved.
    SUBARRAY_COUNT = 144  # The number of segments.
    VERTICAL_GAIN = 156
    VERTICAL_OFFSET = 160
    MAX_VALUE = 164  # This and the next are the codes at the edges of the screen's grid.
    MIN_VALUE = 168
    HORIZ_INTERVAL = 176
    VERTUNIT = 196
    HORUNIT = 244
    TRIGGER_TIME = 296  # A double of seconds, bytes of minute, hour, day and month, then the year.
    RECORD_TYPE = 316
    WAVE_SOURCE = 344


# Sizes that the template fixes.
_DESCRIPTOR_BYTES = 346
_NAME_BYTES = 16
_UNIT_BYTES = 48
_TRIGGER_BYTES = 16  # Each segment has two doubles: its trigger's time, and its offset from that.
# The values of RECORD_TYPE that mean something other than samples in time.
_NOT_SAMPLES = {2: "histogram", 3: "graph", 4: "filter", 5: "spectrum", 6: "envelope", 9: "peak"}
_TEMPLATES = ("LECROY_2_2", "LECROY_2_3", "LECROY_2_4")

_PREFIX_SEARCH_BYTES = 64  # A chosen length, ample for a prefix such as "C1:WF ALL,#9000001350".
_MOST_INPUTS = 8  # A WAVE_SOURCE under this is an input channel, and others are computed traces.
_SPARE_SAMPLES = 2  # An instrument adds a sample at each end of the screen, which is no padding.
_LINE_END_BYTES = 2  # An instrument ends its reply with a line end.


def parse_trc(data: bytes, name: str) -> Waveform:
    """Return the channel in an oscilloscope's reply to ``WF?``. Errors call the reply ``name``."""
    return read_trc(InMemory(name, data), InputLayout())


def read_trc(path: File, layout: InputLayout) -> Waveform:
    """Return the file's one channel, with one segment or a sequence of them."""
    start = read_bytes(path, 0, _PREFIX_SEARCH_BYTES).find(b"WAVEDESC")
    if start < 0:
        raise InputError(f"{path} is not a LeCroy trace: it has no WAVEDESC block")
    header = _read_descriptor(path, start)
    stated = _stated_grid(path, header, start)
    grid, warnings = fit_to_file(path, stated, layout.drop_partial_frame)
    warnings += _warn_of_unread_parts(path, header, stated)
    triggers = _triggers(path, header, start, grid.segments)
    channel = _channel(path, header, grid)
    rate_hz = None
    if header.integer(_Wavedesc.SPARSING_FACTOR, "i") <= 1:
        rate_hz = round_rate(header.real(_Wavedesc.HORIZ_INTERVAL, "f"), FLOAT32_TOLERANCE, path)
    return Waveform(
        (Path(str(path)),),
        rate_hz,
        [channel],
        f"LeCroy trace ({header.text(_Wavedesc.INSTRUMENT_NAME, _NAME_BYTES)})",
        segments=grid.segments,
        segment_time_s=None if triggers is None else trigger_times(triggers[:, 0]),
        segment_origin_s=None if triggers is None else triggers[:, 1],
        warnings=warnings,
        start_ns=_start_ns(header, layout),
    )


def _read_descriptor(path: File, start: int) -> BinaryHeader:
    """Return the descriptor at byte ``start``. Refuse one that is not of samples in time."""
    up_to_order = BinaryHeader(path, start, _Wavedesc.WAVE_DESCRIPTOR)
    order = "<" if up_to_order.integer(_Wavedesc.COMM_ORDER, "H") else ">"
    header = BinaryHeader(path, start, _DESCRIPTOR_BYTES, order)
    template = header.text(_Wavedesc.TEMPLATE_NAME, _NAME_BYTES)
    if template not in _TEMPLATES:
        raise InputError(f"{path} follows template {template!r}, where LECROY_2_3 was expected")
    if kind := _NOT_SAMPLES.get(header.integer(_Wavedesc.RECORD_TYPE, "H")):
        raise InputError(f"{path} holds a {kind} trace, not samples: save the channel itself")
    horizontal_unit = header.text(_Wavedesc.HORUNIT, _UNIT_BYTES)
    if horizontal_unit.lower() not in ("s", ""):
        raise InputError(f"{path} holds a trace against {horizontal_unit}, not time")
    return header


def _bytes_before(header: BinaryHeader, block: _Wavedesc) -> int:
    """Return how far a block lies from the descriptor's start, by adding the earlier lengths."""
    return sum(header.integer(field, "I") for field in range(_Wavedesc.WAVE_DESCRIPTOR, block, 4))


def _stated_grid(path: File, header: BinaryHeader, start: int) -> SegmentGrid:
    """Return where the descriptor says that the segments lie. They follow without a gap."""
    dtype = np.dtype(header.order + ("i2" if header.integer(_Wavedesc.COMM_TYPE, "H") else "i1"))
    samples = header.integer(_Wavedesc.WAVE_ARRAY_1, "I") // dtype.itemsize
    segments = max(1, header.integer(_Wavedesc.SUBARRAY_COUNT, "I"))
    length, left_over = divmod(samples, segments)
    if header.integer(_Wavedesc.WAVE_DESCRIPTOR, "I") < _DESCRIPTOR_BYTES or left_over:
        raise InputError(f"{path} is damaged: the lengths in its header do not fit together")
    first_byte = start + _bytes_before(header, _Wavedesc.WAVE_ARRAY_1)
    return SegmentGrid(first_byte, length * dtype.itemsize, segments, length, dtype)


def _triggers(
    path: File, header: BinaryHeader, start: int, segments: int
) -> NDArray[np.float64] | None:
    """Return ``[segment, 2]``: each trigger's time, and the time from it to the first sample."""
    if header.integer(_Wavedesc.TRIGTIME_ARRAY, "I") < _TRIGGER_BYTES * segments:
        return None
    offset = start + _bytes_before(header, _Wavedesc.TRIGTIME_ARRAY)
    return read_rows(path, offset, np.dtype(header.order + "f8"), segments, 2)


def _channel(path: File, header: BinaryHeader, grid: SegmentGrid) -> Channel:
    gain = header.real(_Wavedesc.VERTICAL_GAIN, "f")
    offset = header.real(_Wavedesc.VERTICAL_OFFSET, "f")
    check_scale(path, gain, offset)
    source = header.integer(_Wavedesc.WAVE_SOURCE, "H")
    label = header.text(_Wavedesc.TRACE_LABEL, _NAME_BYTES) or "1"
    samples = grid.segments * grid.length
    return Channel(
        name=f"C{source + 1}" if source < _MOST_INPUTS else label,
        samples=samples,
        read=segments_at(path, [grid.first_byte], grid.dtype, samples),
        gain=gain,
        offset=-offset,
        limits=_clipping_limits(header, grid.dtype),
        units=header.text(_Wavedesc.VERTUNIT, _UNIT_BYTES),
    )


def _clipping_limits(header: BinaryHeader, dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the codes at the edges of the screen's grid, within what the converter can reach."""
    lowest, highest = np.iinfo(dtype).min, top_code_of_8_bits(dtype)
    bottom = header.real(_Wavedesc.MIN_VALUE, "f")
    top = header.real(_Wavedesc.MAX_VALUE, "f")
    return (max(bottom, lowest), min(top, highest)) if bottom < 0 < top else (lowest, highest)


def _start_ns(header: BinaryHeader, layout: InputLayout) -> int:
    seconds = header.real(_Wavedesc.TRIGGER_TIME, "d")
    minute, hour, day, month = (
        header.integer(_Wavedesc.TRIGGER_TIME + 8 + index, "B") for index in range(4)
    )
    year = header.integer(_Wavedesc.TRIGGER_TIME + 12, "H")
    return clock_to_unix_ns(f"{year}-{month}-{day} {hour}:{minute}:0", layout, seconds)


def _warn_of_unread_parts(
    path: File, header: BinaryHeader, stated: SegmentGrid
) -> tuple[Diagnostic, ...]:
    """Return warnings of a second array, of samples that are missing, and of surplus bytes."""
    warnings = []
    second_bytes = header.integer(_Wavedesc.WAVE_ARRAY_2, "I")
    if second_bytes:
        warnings.append(
            Diagnostic(
                "arrays_left_out", f"{path}: its second array, of {second_bytes} bytes, is left out"
            )
        )
    if incomplete := _warn_of_incomplete_record(path, header, stated):
        warnings.append(incomplete)
    end = stated.first_byte + stated.segments * stated.stride_bytes + second_bytes
    if size_of(path) - end > _LINE_END_BYTES:
        warnings += report_unread_bytes(path, size_of(path) - end)
    return tuple(warnings)


def _warn_of_incomplete_record(
    path: File, header: BinaryHeader, stated: SegmentGrid
) -> Diagnostic | None:
    samples = stated.segments * stated.length
    thinning = header.integer(_Wavedesc.SPARSING_FACTOR, "i")
    if thinning > 1:
        return Diagnostic(
            "record_thinned",
            f"{path} holds one sample in {thinning}, so its sample rate is not taken",
        )
    counted = header.integer(_Wavedesc.WAVE_ARRAY_COUNT, "i")
    if counted not in (0, samples):
        return Diagnostic(
            "sample_count_differs",
            f"{path}: its header speaks of {counted} samples, and has room for {samples}",
        )
    first = header.integer(_Wavedesc.FIRST_VALID_PNT, "i")
    last = header.integer(_Wavedesc.LAST_VALID_PNT, "i")
    padding = samples - (last - first + 1)
    if 0 < last < samples and padding > _SPARE_SAMPLES and stated.segments == 1:
        return Diagnostic(
            "record_padded",
            f"{path}: only samples {first} to {last} are valid; the rest are padding",
        )
    return None


READER = FormatReader("trc", "LeCroy trace", read_trc, rb".{0,50}WAVEDESC", r"\.trc")
