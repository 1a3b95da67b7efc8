"""Keysight and Agilent .bin files, whose layout Rigol's .bin files follow too."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..disk import BinaryHeader, left_over, read_bytes, report_truncation
from ..waveform import Channel, Waveform, round_rate
from ._reader import FormatReader
from ._scopes import dated_ns, runs_at, trigger_times

_FLOAT = np.dtype("<f4")
_UNITS = {1: "V", 4: "A", 5: "dB"}


@dataclass(frozen=True)
class _Segment:
    """One segment of one channel."""

    label: str
    segment: int
    offset: int
    samples: int
    interval_s: float
    time_s: float
    units: str
    analog: bool
    end: int
    clock: str


def read_bin(path: Path, layout: InputLayout) -> Waveform:
    """The analog channels, of one trigger or of many."""
    size, warnings = path.stat().st_size, list[Diagnostic]()
    runs = list(_segments(path))
    warnings += left_over(path, size - runs[-1].end) if runs else ()
    if runs and (missing := runs[-1].offset + 4 * runs[-1].samples - size) > 0 and runs[-1].analog:
        if len({run.segment for run in runs}) == 1:
            raise InputError(
                f"{path} is truncated: channel {runs[-1].label} lacks {missing} bytes of samples"
            )
        warnings.append(report_truncation(path, "a segment is cut", layout.drop_partial_frame))
        runs.pop()
    if others := sorted({run.label for run in runs if not run.analog}):
        warnings.append(
            Diagnostic(
                "traces_left_out", f"{path}: left out, as not plain samples: {', '.join(others)}"
            )
        )
    channels: dict[tuple[str, int], list[_Segment]] = {}
    seen: Counter[tuple[str, int]] = Counter()
    for run in runs:
        if run.analog:  # a segment that comes again is another channel's, whatever their labels
            channels.setdefault((run.label, seen[run.label, run.segment]), []).append(run)
            seen[run.label, run.segment] += 1
    if not channels:
        raise InputError(
            f"{path} holds no samples of an analog channel (peak-detect, digital and spectrum "
            "traces are not read)"
        )
    first = next(iter(channels.values()))
    segments = min(len(group) for group in channels.values())
    numbers = [run.segment for run in first[:segments]]
    for (label, _), group in channels.items():
        if len(group) > segments and not layout.drop_partial_frame:
            report_truncation(path, f"channel {label} has more segments than another", False)
        if any(r.samples != group[0].samples or r.interval_s != first[0].interval_s for r in group):
            raise InputError(f"{path}: channel {label} differs from the rest in length or rate")
        if [run.segment for run in group[:segments]] != numbers:
            raise InputError(f"{path}: channel {label} has other segments than the rest")
    times = trigger_times(np.array([run.time_s for run in first[:segments]]))
    if times is None and (np.diff(numbers) != 1).any():
        raise InputError(f"{path}: its segments' numbers skip, and no times tell what was missed")
    return Waveform(
        (path,),
        round_rate(first[0].interval_s, 2e-7, path),
        [
            Channel(
                label or str(number),
                segments * group[0].samples,
                runs_at(path, [run.offset for run in group], _FLOAT, group[0].samples),
                units=group[0].units,
            )
            for number, ((label, _), group) in enumerate(channels.items(), 1)
        ],
        "Keysight binary waveform",
        segments=segments,
        segment_time_s=times,
        start_ns=dated_ns(first[0].clock, layout),
        warnings=tuple(warnings),
    )


def _segments(path: Path) -> Iterator[_Segment]:
    cookie, size = read_bytes(path, 0, 4), path.stat().st_size
    if cookie[:2] not in (b"AG", b"RG"):
        raise InputError(f"{path} is not a Keysight waveform: it does not start with AG")
    count, position = ("Q", 16) if cookie[2:] == b"03" else ("I", 12)  # 03 has 64-bit sizes
    waveforms = BinaryHeader(path, 0, position).number(position - 4, "I")
    for number in range(waveforms):
        if position >= size:
            raise InputError(f"{path} is truncated: it has {number} of its {waveforms} waveforms")
        header = BinaryHeader(path, position, 140)
        length, buffers, samples = (header.number(at, "I") for at in (0, 8, 12))
        if length < 128 or not 0 < buffers <= 16:
            raise InputError(f"{path} is damaged in the header of waveform {number + 1}")
        position += length
        for _ in range(buffers):
            data = BinaryHeader(path, position, 16 if count == "Q" else 12)
            offset, stored = position + max(12, data.number(0, "I")), data.number(8, count)
            position = offset + stored
        analog = buffers == 1 and data.number(4, "H") == 1 and data.number(6, "H") == 4
        if analog and stored != 4 * samples:
            raise InputError(f"{path} is damaged: {stored} bytes should hold {samples} samples")
        yield _Segment(
            label=header.text(112, 16),
            segment=header.number(136, "I") if length >= 140 else 0,
            offset=offset,
            samples=samples,
            interval_s=header.number(32, "d"),
            end=position,
            clock=f"{header.text(56, 16)} {header.text(72, 8)}",
            time_s=header.number(128, "d"),
            units=_UNITS.get(header.number(52, "I"), ""),
            analog=analog and samples > 0 and header.number(48, "I") != 6,  # 6: against hertz
        )


READER = FormatReader("keysight", "Keysight binary waveform", read_bin, rb"(AG|RG)\d\d")
