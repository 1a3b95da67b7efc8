"""Tektronix .wfm files, versions 1 to 3, with FastFrame."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...layout import InputLayout
from ..disk import Header, read_bytes, read_rows
from ..waveform import Channel, Waveform, round_rate
from ._reader import Reader
from ._scopes import check_scale, present, runs_at, trigger_times

# By version: where the vertical axis, the time axis and the first frame's stamp are described.
_PLACES = {b":WFM#001": (166, 478, 766), b":WFM#002": (168, 480, 768), b":WFM#003": (168, 488, 784)}
_TYPES = {0: "i2", 1: "i4", 2: "u4", 3: "u8", 4: "f4", 5: "f8", 7: "u1", 8: "i1"}
_STAMP_BYTES, _CURVE_BYTES = 24, 30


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
    header = Header(path, 0, curve + _CURVE_BYTES, order)
    code = _TYPES.get(header.number(vertical + 72, "i"))
    if header.number(122, "i") != 2 or header.number(vertical + 76, "i") == 1:
        raise InputError(f"{path} holds a digital, envelope or database waveform, not samples")
    if header.text(time + 20, 20).lower() not in ("s", ""):
        raise InputError(f"{path} holds a waveform against {header.text(time + 20, 20)}, not time")
    begin, end, padded, stride = (header.number(curve + at, "I") for at in (14, 18, 22, 26))
    frames, first = header.number(72, "I") + 1, header.number(16, "I")
    stride = max(stride, padded)
    if code is None or int(code[1]) != header.number(15, "B") or not begin <= end <= stride:
        raise InputError(f"{path} is damaged: its header does not describe its samples")
    if first < curve + _CURVE_BYTES + (frames - 1) * _STAMP_BYTES:
        raise InputError(f"{path} is damaged: its header has no room for {frames} frames")
    if frames > 1 and vertical == 168 and header.number(154, "H"):
        frames -= 1  # the last is the instrument's average or envelope of the others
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
    return Waveform(
        (path,),
        round_rate(header.number(time, "d"), 1e-12, path),
        [channel],
        "Tektronix waveform",
        segments=frames,
        segment_time_s=trigger_times(seconds),
        warnings=warnings,
    )


READER = Reader("wfm", "Tektronix waveform", read_wfm, rb"..:WFM#", r"\.wfm")
