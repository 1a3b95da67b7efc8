"""Any maker's CSV: which columns are time, which are channels, and the sample rate."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.support.text import read_text
from ..contents import VnaSweep
from ..disk import report_truncation
from ..tables.columns import Columns
from ..tables.preamble import Preamble
from ..tables.quantities import parse_number, seconds_in, volts_in
from ..tables.table import TableReader
from ..tables.timebase import Ramp, first_restart, fit_ramp
from ..waveform import Channel, Waveform, round_rate
from ._analyser_csv import read_sweep
from ._reader import FormatReader
from ._scopes import joined, tektronix_iq, trigger_times

_TIME = re.compile(
    r"(?:time|zeit|temps|tiempo|tempo)(?:[ _]?(?:stamps?|tags?|axis))?|t|x(?:-axis)?"
)
_INDEX = re.compile(r"index|idx|sequence|samples?(?:[ _]?(?:no\.?|number|index))?|n[or]\.?|n|#")


def read_csv(path: Path, layout: InputLayout) -> Waveform | VnaSweep:
    """An analyser's sweep; or channels, in volts where the file gives a unit of voltage."""
    path, settings_file = _pair(path)
    reader = TableReader(path, layout.decimal, layout.drop_partial_frame, rich=True)
    columns = Columns(reader)
    if columns.rows < 2:
        raise InputError(f"{path} holds no table of samples, which go down the rows")
    if reader.left_out:
        reader.warnings.append(
            Diagnostic(
                "columns_left_out",
                f"{path}: left out, as not numbers: {', '.join(reader.left_out)}",
            )
        )
    if (sweep := read_sweep(reader, columns, layout)) is not None:
        return sweep
    lines = [*reader.preamble, *(read_text(settings_file).split("\n") if settings_file else ())]
    preamble = Preamble(lines, reader.dialect.decimal)
    warnings = list(reader.warnings)
    length = _segment_length(reader, columns, preamble, layout, warnings)
    axes, interval = _axes(reader, columns, length, preamble)
    stated, bare = preamble.interval_s(), preamble.interval_s(in_time_unit=False)
    if interval and bare and abs(bare[0] / interval[0] - 1) < 0.01:
        stated = bare  # the horizontal unit was the screen's, and not the interval's
    kept = [index for index in range(len(reader.names)) if index not in axes]
    if not kept:
        raise InputError(f"{path} has a column of times, but none of samples")
    segments = columns.rows // length
    channels = [
        dataclasses.replace(_channel(reader, columns, preamble, kept, n), samples=segments * length)
        for n in range(len(kept))
    ]
    times = preamble.trigger_times_s()
    if len(times) == len(channels) > 1 and len(set(times)) > 1:  # a segment in each column
        parts, segments = channels, len(channels)
        read = joined(lambda segment, start, stop: parts[segment].read(start, stop), length)
        channels = [dataclasses.replace(parts[0], samples=segments * length, read=read)]
    if interval and stated and abs(stated[0] / interval[0] - 1) > 2 * interval[1] + stated[1]:
        warnings.append(
            Diagnostic(
                "sample_rates_disagree",
                f"{path}: its header gives {1 / stated[0]:.6g} samples a second and its time "
                f"column {1 / interval[0]:.6g}, which is used. Was it thinned when it was saved?",
            )
        )
    elif stated and (interval is None or interval[1] > stated[1]):
        interval = stated
    rate = None
    if interval:
        rate = round_rate(interval[0], 1e-12 if interval is stated else interval[1] / 2, path)
    record = Waveform(
        (path, settings_file) if settings_file else (path,),
        rate,
        channels,
        "CSV",
        rate_tolerance=max(1e-6, 2 * interval[1]) if interval else 0.0,
        segments=segments,
        segment_time_s=trigger_times(np.array(times)) if len(times) == segments else None,
        warnings=tuple(warnings),
        axis=columns.column(0) if 0 in axes and not _role(reader, 0)[0] else None,
    )
    spectrum = preamble.settings("iq_")
    return tektronix_iq(record, spectrum) if spectrum and len(channels) == 1 else record


def _pair(path: Path) -> tuple[Path, Path | None]:
    """Rohde & Schwarz keep the samples in NAME.Wfm.csv and the settings in NAME.csv."""
    samples = path if path.name.lower().endswith(".wfm.csv") else path.with_suffix(".Wfm.csv")
    settings = samples.with_name(samples.name[: -len(".Wfm.csv")] + ".csv")
    both = samples.is_file() and settings.is_file() and settings.stat().st_size < 1 << 20
    if both and "signalresolution:" in read_text(settings).lower():
        return samples, settings
    return path, None


def _role(reader: TableReader, index: int) -> tuple[str, float | None]:
    """By a column's heading: "time", "index", "channel" or ""; and the unit of a time."""
    name, unit = reader.names[index].lower(), reader.units[index].lower()
    if suffixed := re.fullmatch(r"(time|t)[ _](\w+)", name):
        name, unit = (suffixed[1], suffixed[2]) if seconds_in(suffixed[2]) else (name, unit)
    if index in reader.complex:
        return "channel", None
    if seconds := seconds_in(unit) or (index == 0 and not unit and seconds_in(name)):
        return "time", seconds
    if _INDEX.fullmatch(unit) or (_INDEX.fullmatch(name) and not unit):
        return "index", None
    if volts_in(unit):
        return "channel", None
    return ("time", None) if _TIME.fullmatch(name) and (index == 0 or len(name) > 1) else ("", None)


def _segment_length(
    reader: TableReader,
    columns: Columns,
    preamble: Preamble,
    layout: InputLayout,
    warnings: list[Diagnostic],
) -> int:
    """From the header, or from where the time column starts again."""
    rows, length, segments = columns.rows, preamble.samples(), preamble.segments()
    if length is None or segments == 1:
        restart = first_restart(columns.column(0)) if _role(reader, 0)[0] == "time" else None
        if restart is not None and restart > 2 and rows % restart == 0:
            return restart
        # Some makers state the memory's length and save only the screen, so this is no error.
        if length is not None and not length <= rows <= length + 2:
            warnings.append(
                Diagnostic(
                    "sample_count_differs",
                    f"{reader.path}: its header speaks of {length} samples; it has {rows}",
                )
            )
        return rows
    if rows < length:
        raise InputError(f"{reader.path} is truncated: not one of its segments is whole")
    if rows % length or rows < length * segments:
        cause = f"its header promises {segments} segments of {length} rows, but {rows} follow"
        warnings.append(report_truncation(reader.path, cause, layout.drop_partial_frame))
    return length


def _axes(
    reader: TableReader, columns: Columns, length: int, preamble: Preamble
) -> tuple[set[int], tuple[float, float] | None]:
    """The columns that count rows or time; and the interval, with its tolerance, if one tells."""
    axes: set[int] = set()
    interval, stated, usual = None, preamble.interval_s(), seconds_in(preamble.time_unit())
    for index in range(len(reader.names)):
        role, seconds = _role(reader, index)
        column = dataclasses.replace(columns.column(index), samples=length)
        if role == "channel" or (len(reader.names) == 1 and role != "time"):
            continue
        if not role and index == 0 and stated and _steps_by(column, stated[0]):
            role = "time"
        # Unnamed, it must rise evenly, and lead the row or follow a channel as in a pair.
        if not role and (length < 3 or (index > 1 and not axes) or not _rises(column)):
            continue
        ramp = fit_ramp(column)
        if not role and not _is_axis(ramp, column, index):
            continue
        if role == "index" and ramp is None and length > 1:
            continue
        if role == "time" and ramp is None and columns.low[index] < columns.high[index]:
            if not seconds and len(reader.names[index]) == 1:  # "X" may name a channel
                continue
            raise InputError(f"{reader.path}: its times do not rise from the first row to the last")
        axes.add(index)
        if ramp is not None and ramp.fault is not None:
            raise InputError(
                f"{reader.path}, line {_line(reader, ramp.fault)}: the {role or 'time'} column is "
                "not evenly spaced here. Rows are missing, or the samples were not taken evenly"
            )
        if role == "time" and not reader.units[index] and usual != 1:
            seconds = seconds or usual
        # Whole numbers without a unit count something, and not seconds.
        unknown = not seconds and (ramp is None or ramp.whole or bool(reader.units[index]))
        if ramp is not None and role != "index" and not unknown and interval is None:
            interval = (ramp.step * (seconds or 1.0), ramp.tolerance)
    return axes, interval


def _steps_by(column: Channel, step: float) -> bool:
    start = np.nan_to_num(column.read(0, min(column.samples, 1000)), posinf=0, neginf=0)
    return len(start) > 2 and bool(abs(np.median(np.diff(start)) / step - 1) < 0.01)


def _rises(column: Channel) -> bool:
    start = column.read(0, min(column.samples, 1000))
    sane = bool((np.abs(start) < 1e100).all() and (start[1:] >= start[:-1]).all())
    return sane and first_restart(column) is None


def _is_axis(ramp: Ramp | None, column: Channel, index: int) -> bool:
    """A slow signal can rise too, but not along a line."""
    if ramp is None:
        return False
    if index:
        return ramp.fault is None and ramp.tolerance < 1e-3 and column.samples > 8
    steps = np.diff(column.read(0, min(column.samples, 1000)))
    with_gaps = np.mean(np.abs(steps - np.median(steps)) < 0.01 * steps) > 0.9
    return bool(with_gaps) or ramp.tolerance < (0.02 if column.samples > 100 else 0.1)


def _line(reader: TableReader, row: int) -> int:
    for _, lines, _ in reader.blocks():
        if row < len(lines):
            return int(lines[row])
        row -= len(lines)
    return 0


def _channel(
    reader: TableReader, columns: Columns, preamble: Preamble, kept: list[int], place: int
) -> Channel:
    def stated(keys: str) -> str:
        cells = preamble.cells(keys)
        return re.sub(r"^\w+:\s*", "", cells[place]) if len(cells) == len(kept) else ""

    index = kept[place]
    name = reader.names[index]
    if not name or re.fullmatch(r"(?i)value|ampl|volts?", name):
        name = stated("tracename|source") or name or str(place + 1)
    unit = reader.units[index] or stated("vertical units?|vunit|yunits?")
    if not unit and (suffix := re.search(r"[ _]([muµμ]V|mv|uv|(?i:millivolts?))$", name)):
        unit = suffix[1]
    volts = volts_in(unit)
    low, high = (parse_number(stated(key), ".") for key in ("baseystart", "baseystop"))
    limits = (low, high) if low is not None and high is not None and low < high else None
    if columns.over_range[index] and limits is None:
        # The marks alone are clipped; they take the place of the column's extremes.
        low, high = np.nan_to_num([columns.low[index], columns.high[index]], posinf=0, neginf=0)
        limits = (float(np.nextafter(low, -np.inf)), float(np.nextafter(high, np.inf)))
    return dataclasses.replace(
        columns.column(index),
        name=name,
        gain=volts or 1.0,
        limits=limits,
        units="V" if volts else unit,
    )


READER = FormatReader("csv", "CSV", read_csv, suffix=r"\.(csv|tsv|txt|prn)")
