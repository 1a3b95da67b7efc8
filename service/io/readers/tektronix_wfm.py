"""Tektronix .wfm files, versions 1 to 3, with FastFrame."""

from __future__ import annotations

import contextlib
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, left_over, read_bytes, read_rows
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import check_scale, present, runs_at, tektronix_iq, trigger_times

# By version: where the vertical axis, the time axis and the first frame's stamp are described.
_PLACES = {b":WFM#001": (166, 478, 766), b":WFM#002": (168, 480, 768), b":WFM#003": (168, 488, 784)}
_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 6: "u1", 7: "i1"}
_STAMP_BYTES, _CURVE_BYTES, _CHECKSUM_BYTES = 24, 30, 8


def read_wfm(path: Path, layout: InputLayout) -> Waveform:
    """One channel, without the samples that pad each frame for the screen's interpolation."""
    head = read_bytes(path, 0, 10)
    if head[2:] not in _PLACES:
        raise InputError(
            f"{path} is not a Tektronix waveform of version 1 to 3. Other makers use the "
            "suffix .wfm too: save their captures as CSV"
        )
    vertical, time, stamp = _PLACES[head[2:]]
    order = ">" if head[0] == 0xF0 else "<"
    curve = stamp + _STAMP_BYTES
    header = BinaryHeader(path, 0, curve + _CURVE_BYTES, order)
    begin, end, padded, stride = (header.number(curve + at, "I") for at in (14, 18, 22, 26))
    frames, first = header.number(72, "I") + 1, header.number(16, "I")
    stride = max(stride, padded)
    settings, notes = _trailer(path, first + frames * stride, order)
    iq = any(key.startswith("iq_") for key in settings)
    code = _TYPES.get(header.number(vertical + 72, "i"))
    if header.number(122, "i") != 2 or (header.number(vertical + 76, "i") == 1 and not iq):
        raise InputError(
            f"{path} holds a digital, envelope or database waveform, not samples; or I/Q that "
            "lacks its IQ_ settings, which alone tell it from an envelope"
        )
    if header.text(time + 20, 20).lower() not in ("s", ""):
        raise InputError(f"{path} holds a waveform against {header.text(time + 20, 20)}, not time")
    if code is None or int(code[1]) != header.number(15, "B") or not begin <= end <= stride:
        raise InputError(f"{path} is damaged: its header does not describe its samples")
    if first < curve + _CURVE_BYTES + (frames - 1) * _STAMP_BYTES:
        raise InputError(f"{path} is damaged: its header has no room for {frames} frames")
    if frames > 1 and vertical == 168 and header.number(154, "H"):
        frames -= 1
        notes += (
            Diagnostic(
                "summary_frame_left_out",
                f"{path}: its last frame, which sums up the others, is left out",
            ),
        )
    dtype, first = np.dtype(order + code), first + begin
    size = dtype.itemsize
    frames, length, warnings = present(
        path, first, stride, frames, (end - begin) // size, size, layout.drop_partial_frame
    )
    gain, offset = header.number(vertical, "d"), header.number(vertical + 8, "d")
    check_scale(path, gain, offset)
    limits = None
    if code in ("i1", "i2"):
        over, under = (header.number(vertical + at, dtype.char) for at in (84, 88))
        highest = 127 * 256 ** (size - 1)  # as far as eight bits reach
        limits = (-highest, highest)
        if under < 0 < over:
            limits = (max(under, -highest), min(over, highest))
    channel = Channel(
        header.text(40, 32) or "1",
        frames * length,
        runs_at(path, range(first, first + frames * stride, stride), dtype, length),
        gain,
        offset,
        limits,
        header.text(vertical + 20, 20),
    )
    fields = np.dtype([("", "V12"), ("fraction", order + "f8"), ("second", order + "i4")])
    later = read_rows(path, curve + _CURVE_BYTES, fields, frames - 1, 1)[:, 0]
    stamps = np.concatenate([read_rows(path, stamp, fields, 1, 1)[0], later])
    with np.errstate(all="ignore"):
        seconds = stamps["second"] - np.float64(stamps["second"][0]) + stamps["fraction"]
    since_1970 = int(stamps["second"][0]) * 10**9
    if 0 <= stamps["fraction"][0] < 1:
        since_1970 += round(stamps["fraction"][0] * 1e9)
    record = Waveform(
        (path,),
        round_rate(header.number(time, "d"), 1e-12, path),
        [channel],
        "Tektronix waveform",
        segments=frames,
        segment_time_s=trigger_times(seconds),
        warnings=warnings + notes,
        start_ns=since_1970 if stamps["second"][0] > 0 else 0,
    )
    return tektronix_iq(record, settings) if iq else record


def _trailer(
    path: Path, end: int, order: str
) -> tuple[dict[str, float | str], tuple[Diagnostic, ...]]:
    """The named settings that may follow the samples and their checksum, and a note of the rest."""
    after = path.stat().st_size - end
    data = read_bytes(path, end, 1 << 22) if after > 0 else b""
    if (mark := data.find(b"tekmeta!")) < 0:
        return {}, left_over(path, after - _CHECKSUM_BYTES)
    position, settings = mark + 8, dict[str, float | str]()

    def take(code: str) -> Any:
        nonlocal position
        (value,) = struct.unpack_from(order + code, data, position)
        position += struct.calcsize(order + code)
        return value

    with contextlib.suppress(struct.error, KeyError):
        for _ in range(take("I")):
            key, kind = take(f"{take('I')}s").decode("latin-1").lower(), take("B")
            if kind == 1:
                settings[key] = take(f"{take('I')}s").decode("latin-1")
            else:
                settings[key] = float(take({2: "i", 3: "d", 4: "I"}[kind]))
    return settings, left_over(path, mark - _CHECKSUM_BYTES)


READER = FormatReader("wfm", "Tektronix waveform", read_wfm, rb"..:WFM#", r"\.wfm")
