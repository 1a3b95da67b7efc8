"""Teledyne LeCroy .trc files, by the LECROY_2_3 template that the instruments print."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, File, InMemory, left_over, read_bytes, read_rows, size_of
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import check_scale, dated_ns, present, runs_at, trigger_times

_DESCRIPTOR_BYTES = 346
_NOT_SAMPLES = {2: "histogram", 3: "graph", 4: "filter", 5: "spectrum", 6: "envelope", 9: "peak"}


def parse_trc(data: bytes, name: str) -> Waveform:
    """An instrument's reply to ``WF?``, which is such a file."""
    return read_trc(InMemory(name, data), InputLayout())


def read_trc(path: File, layout: InputLayout) -> Waveform:
    """One channel, of one sweep or of a sequence of segments."""
    start = read_bytes(path, 0, 64).find(b"WAVEDESC")
    if start < 0:
        raise InputError(f"{path} is not a LeCroy trace: it has no WAVEDESC block")
    order = "<" if BinaryHeader(path, start, 36).number(34, "H") else ">"
    header = BinaryHeader(path, start, _DESCRIPTOR_BYTES, order)
    if (template := header.text(16, 16)) not in ("LECROY_2_2", "LECROY_2_3", "LECROY_2_4"):
        raise InputError(f"{path} follows template {template!r}, where LECROY_2_3 was expected")
    if kind := _NOT_SAMPLES.get(header.number(316, "H")):
        raise InputError(f"{path} holds a {kind} trace, not samples: save the channel itself")
    if header.text(244, 48).lower() not in ("s", ""):
        raise InputError(f"{path} holds a trace against {header.text(244, 48)}, not time")
    dtype = np.dtype(order + ("i2" if header.number(32, "H") else "i1"))
    # The descriptor, user text, a reserved block, trigger times, RIS times, a reserved block.
    blocks = [header.number(offset, "I") for offset in range(36, 60, 4)]
    total, segments = header.number(60, "I") // dtype.itemsize, max(1, header.number(144, "I"))
    if blocks[0] < _DESCRIPTOR_BYTES or total % segments:
        raise InputError(f"{path} is damaged: the lengths in its header do not fit together")
    first, stride = start + sum(blocks), total // segments * dtype.itemsize
    segments, length, warnings = present(
        path, first, stride, segments, total // segments, dtype.itemsize, layout.drop_partial_frame
    )
    warnings += _unread(path, header, size_of(path) - first - total * dtype.itemsize, total)
    times = None
    if blocks[3] >= 16 * segments:
        pairs = read_rows(path, start + sum(blocks[:3]), np.dtype(order + "f8"), segments, 2)
        times = trigger_times(pairs[:, 0])
    gain, offset, top, bottom = (header.number(at, "f") for at in range(156, 172, 4))
    check_scale(path, gain, offset)
    # The edges of the grid. Eight bits in a word of sixteen reach only 127 * 256.
    highest, lowest = 127 * 256 ** (dtype.itemsize - 1), np.iinfo(dtype).min
    limits = (max(bottom, lowest), min(top, highest)) if bottom < 0 < top else (lowest, highest)
    source = header.number(344, "H")
    channel = Channel(
        f"C{source + 1}" if source < 8 else header.text(96, 16) or "1",
        segments * length,
        runs_at(path, [first], dtype, segments * length),
        gain,
        -offset,
        limits,
        header.text(196, 48),
    )
    minute, hour, day, month = (header.number(at, "B") for at in range(304, 308))
    clock = f"{header.number(308, 'H')}-{month}-{day} {hour}:{minute}:0"
    return Waveform(
        (Path(str(path)),),
        None if header.number(136, "i") > 1 else round_rate(header.number(176, "f"), 2e-7, path),
        [channel],
        f"LeCroy trace ({header.text(76, 16)})",
        segments=segments,
        segment_time_s=times,
        warnings=warnings,
        start_ns=dated_ns(clock, layout, header.number(296, "d")),
    )


def _unread(path: File, header: BinaryHeader, after: int, total: int) -> tuple[Diagnostic, ...]:
    """``after``: the bytes that follow the samples."""
    second, notes = header.number(64, "I"), []
    if second:
        notes.append(
            Diagnostic(
                "arrays_left_out", f"{path}: its second array, of {second} bytes, is left out"
            )
        )
    first, last, thinning = (header.number(at, "i") for at in (124, 128, 136))
    if thinning > 1:
        notes.append(
            Diagnostic(
                "record_thinned",
                f"{path} holds one sample in {thinning}, so its sample rate is not taken",
            )
        )
    elif (stated := header.number(116, "i")) not in (0, total):
        notes.append(
            Diagnostic(
                "sample_count_differs",
                f"{path}: its header speaks of {stated} samples, and has room for {total}",
            )
        )
    elif 0 < last < total and first + total - 1 - last > 2 and header.number(144, "I") < 2:
        notes.append(
            Diagnostic(
                "record_padded",
                f"{path}: only samples {first} to {last} are valid; the rest are padding",
            )
        )
    # An instrument ends its reply with a line end.
    return (*notes, *left_over(path, after - second if after - second > 2 else 0))


READER = FormatReader("trc", "LeCroy trace", read_trc, rb".{0,50}WAVEDESC", r"\.trc")
