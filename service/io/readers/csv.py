"""Reads the CSV files of any maker's oscilloscope, digitiser or vector network analyser (VNA).

``tables`` parses the text into columns of numbers. A table that runs against frequency then goes to
``_analyser_csv``. Any other table is a record, and this module works out:

- which columns are axes that count time or rows, and which are channels;
- the sample rate, from a column of times or from the settings above the table;
- the segments, which follow each other down the rows or have a column each;
- each channel's name, unit and clipping limits.
"""

from __future__ import annotations

import dataclasses
import re
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ...core.support.text import read_text
from ..contents import VnaSweep
from ..disk import report_truncation
from ..tables.columns import Columns
from ..tables.preamble import Preamble, SampleInterval
from ..tables.quantities import parse_number, seconds_in, volts_in
from ..tables.table import TableReader
from ..tables.timebase import LARGEST_TIMESTAMP, Ramp, first_restart, fit_ramp
from ..waveform import RATE_TOLERANCE, Channel, Waveform, round_rate
from ._analyser_csv import read_sweep
from ._reader import FormatReader
from ._scopes import FLOAT64_TOLERANCE, join_segments, tektronix_iq, trigger_times

_TIME_NAME = re.compile(
    r"(?:time|zeit|temps|tiempo|tempo)(?:[ _]?(?:stamps?|tags?|axis))?|t|x(?:-axis)?"
)
_INDEX_NAME = re.compile(
    r"index|idx|sequence|samples?(?:[ _]?(?:no\.?|number|index))?|n[or]\.?|n|#"
)

_SPARE_ROWS = 2  # An oscilloscope may add a sample at each end of the screen to its stated count.
_MOST_SETTINGS_BYTES = 1 << 20  # A chosen limit: a larger file holds samples, and not settings.

# The limits below decide whether a column without a telling name is an axis. All are chosen values.
# Looser ones would drop a slowly rising signal as an axis; tighter ones would keep coarsely rounded
# times as a channel.
_FEWEST_AXIS_ROWS = 3  # Any two values lie on a line, so they show no axis.
_PROBE_ROWS = 1000  # The quick tests look at this many rows.
_SAME_INTERVAL = 0.01  # Two intervals that agree to this fraction are taken for the same.
_EVEN_SHARE = 0.9  # A first column is an axis if over this share of its intervals are the same,
_LONG_COLUMN_TOLERANCE = 0.02  # or if a line fits it this well,
_SHORT_COLUMN_TOLERANCE = 0.1  # or this well where rounding weighs more,
_SHORT_COLUMN_ROWS = 100  # which is up to this many rows.
_LATER_COLUMN_TOLERANCE = 1e-3  # A later column is seldom an axis, so a line must fit it this well,
_LATER_COLUMN_ROWS = 8  # over more than this many rows.


class _ColumnRole(Enum):
    """What a column holds, by its heading. Each value is the role's word in messages."""

    TIME = "time"
    INDEX = "index"
    CHANNEL = "channel"
    UNKNOWN = ""


class _AxisColumn(NamedTuple):
    """A column that counts time or rows."""

    role: _ColumnRole
    unit_s: float | None
    """The seconds in the unit that the heading gives, if it gives a unit of time."""
    ramp: Ramp | None
    """The line through the column. None if the column does not rise."""


def read_csv(path: Path, layout: InputLayout) -> Waveform | VnaSweep:
    """Return a VNA's sweep, or else a record, in volts where the file gives a unit of voltage."""
    path, settings_file = _find_file_pair(path)
    reader = TableReader(path, layout.decimal, layout.drop_partial_frame, rich=True)
    columns = Columns(reader)
    if columns.rows < 2:
        raise InputError(f"{path} holds no table of samples, which go down the rows")
    if left_out := reader.layout.left_out:
        message = f"{path}: left out, as not numbers: {', '.join(left_out)}"
        reader.warnings.append(Diagnostic("columns_left_out", message))
    sweep = read_sweep(reader, columns, layout)
    if sweep is not None:
        return sweep
    return _RecordTable(reader, columns, settings_file).to_waveform(layout.drop_partial_frame)


def _find_file_pair(path: Path) -> tuple[Path, Path | None]:
    """Return the file of samples, and the file of settings if there is one.

    Rohde & Schwarz keep the samples in NAME.Wfm.csv and the settings in NAME.csv. Either may be
    named as ``path``.
    """
    samples = path if path.name.lower().endswith(".wfm.csv") else path.with_suffix(".Wfm.csv")
    settings = samples.with_name(samples.name[: -len(".Wfm.csv")] + ".csv")
    if not (samples.is_file() and settings.is_file()):
        return path, None
    is_small = settings.stat().st_size < _MOST_SETTINGS_BYTES
    if is_small and "signalresolution:" in read_text(settings).lower():
        return samples, settings
    return path, None


class _RecordTable:
    """A parsed table that holds samples in time. An index counts its columns of numbers."""

    def __init__(self, reader: TableReader, columns: Columns, settings_file: Path | None) -> None:
        self._reader = reader
        self._columns = columns
        self._path = reader.path
        self._paths = (reader.path, settings_file) if settings_file else (reader.path,)
        self._names = reader.layout.names
        self._units = reader.layout.units
        settings = read_text(settings_file).split("\n") if settings_file else []
        lines = [*reader.layout.preamble, *settings]
        self._preamble = Preamble(lines, reader.layout.dialect.decimal)
        self._warnings = list(reader.warnings)

    def to_waveform(self, allow_cut: bool) -> Waveform:
        length = self._segment_length(allow_cut)
        axes = self._find_axes(length)
        interval, rounding = self._choose_interval(axes)
        segments = self._columns.rows // length
        channels = self._channels(axes, segments * length)
        times = self._preamble.trigger_times_s()
        if len(times) == len(channels) > 1 and len(set(times)) > 1:
            # Each column has a trigger time of its own, so the columns are one channel's segments.
            segments = len(channels)
            channels = [_join_columns(channels, length)]
        first_is_unnamed_axis = 0 in axes and self._heading_role(0)[0] is _ColumnRole.UNKNOWN
        record = Waveform(
            self._paths,
            round_rate(interval.seconds, rounding, self._path) if interval else None,
            channels,
            "CSV",
            rate_tolerance=max(RATE_TOLERANCE, 2 * interval.tolerance) if interval else 0.0,
            segments=segments,
            segment_time_s=trigger_times(np.array(times)) if len(times) == segments else None,
            warnings=tuple(self._warnings),
            unnamed_axis=self._columns.column(0) if first_is_unnamed_axis else None,
        )
        iq_settings = self._preamble.settings("iq_")
        return tektronix_iq(record, iq_settings) if iq_settings and len(channels) == 1 else record

    def _heading_role(self, index: int) -> tuple[_ColumnRole, float | None]:
        """Return what a column's heading says that it holds, and the seconds in a time's unit."""
        if index in self._reader.layout.complex_columns:
            return _ColumnRole.CHANNEL, None
        return _role_of_heading(self._names[index].lower(), self._units[index].lower(), index == 0)

    def _segment_length(self, allow_cut: bool) -> int:
        """Return the rows in one segment, as the header states or else as the times show."""
        rows = self._columns.rows
        length, segments = self._preamble.samples(), self._preamble.segments()
        if length is None or segments == 1:
            return self._length_from_times(length)
        if rows < length:
            raise InputError(f"{self._path} is truncated: not one of its segments is whole")
        if rows % length or rows < length * segments:
            cause = f"its header promises {segments} segments of {length} rows, but {rows} follow"
            self._warnings.append(report_truncation(self._path, cause, allow_cut))
        return length

    def _length_from_times(self, stated_rows: int | None) -> int:
        """Return the rows after which the times start again, or all the rows if they do not."""
        rows = self._columns.rows
        if self._heading_role(0)[0] is _ColumnRole.TIME:
            restart = first_restart(self._columns.column(0))
            if restart is not None and restart >= _FEWEST_AXIS_ROWS and rows % restart == 0:
                return restart
        # Some makers state the memory's length and save only the screen, so this is no error.
        if stated_rows is not None and not stated_rows <= rows <= stated_rows + _SPARE_ROWS:
            message = f"{self._path}: its header speaks of {stated_rows} samples; it has {rows}"
            self._warnings.append(Diagnostic("sample_count_differs", message))
        return rows

    def _find_axes(self, length: int) -> dict[int, _AxisColumn]:
        """Return the columns that count time or rows, judged by their first ``length`` rows."""
        axes: dict[int, _AxisColumn] = {}
        stated = self._preamble.interval()
        for index in range(len(self._names)):
            column = dataclasses.replace(self._columns.column(index), samples=length)
            axis = self._as_axis(index, column, stated, follows_axis=bool(axes))
            if axis is None:
                continue
            if axis.ramp is not None and axis.ramp.fault_row is not None:
                raise InputError(
                    f"{self._path}, line {self._line_of_row(axis.ramp.fault_row)}: the "
                    f"{axis.role.value or 'time'} column is not evenly spaced here. Rows are "
                    "missing, or the samples were not taken evenly"
                )
            axes[index] = axis
        return axes

    def _as_axis(
        self, index: int, column: Channel, stated: SampleInterval | None, follows_axis: bool
    ) -> _AxisColumn | None:
        """Return a column as an axis, or None if it is a channel."""
        role, unit_s = self._heading_role(index)
        if role is _ColumnRole.TIME:
            return self._as_time_axis(index, column, unit_s)
        if role is _ColumnRole.CHANNEL or len(self._names) == 1:
            return None
        if role is _ColumnRole.INDEX:
            ramp = fit_ramp(column)
            return None if ramp is None and column.samples > 1 else _AxisColumn(role, None, ramp)
        if index == 0 and stated and _rises_by(column, stated.seconds):
            return self._as_time_axis(index, column, None)
        # An unnamed axis is one of the first two columns, unless each channel has an axis.
        ramp = _fit_unnamed_axis(column, index == 0) if index <= 1 or follows_axis else None
        return None if ramp is None else _AxisColumn(role, None, ramp)

    def _as_time_axis(
        self, index: int, column: Channel, unit_s: float | None
    ) -> _AxisColumn | None:
        """Return a column that should hold times as an axis. Refuse one that does not rise."""
        ramp = fit_ramp(column)
        if ramp is None and self._columns.low[index] < self._columns.high[index]:
            if not unit_s and len(self._names[index]) == 1:  # "X" may be a channel's name.
                return None
            raise InputError(f"{self._path}: its times do not rise from the first row to the last")
        return _AxisColumn(_ColumnRole.TIME, unit_s, ramp)

    def _line_of_row(self, row: int) -> int:
        """Return a row's line number, by reading the file again."""
        for chunk in self._reader.chunks():
            if row < len(chunk.line_numbers):
                return int(chunk.line_numbers[row])
            row -= len(chunk.line_numbers)
        return 0

    def _fitted_interval(self, axes: dict[int, _AxisColumn]) -> SampleInterval | None:
        """Return the sample interval of the first axis that is known to be in time."""
        header_unit_s = seconds_in(self._preamble.time_unit())
        for index, (role, unit_s, ramp) in axes.items():
            if ramp is None or role is _ColumnRole.INDEX:
                continue
            # A header's unit of plain seconds says nothing: it stands over columns of counts too.
            if role is _ColumnRole.TIME and not self._units[index] and header_unit_s != 1:
                unit_s = unit_s or header_unit_s
            # Without any unit, fractions are seconds, while whole numbers only count the rows.
            if unit_s or not (ramp.all_integers or self._units[index]):
                return SampleInterval(ramp.interval * (unit_s or 1.0), ramp.tolerance)
        return None

    def _choose_interval(self, axes: dict[int, _AxisColumn]) -> tuple[SampleInterval | None, float]:
        """Return the sample interval, and the fraction within which its rate may be rounded.

        If the times and the header agree, the more precise is taken. If not, the times are.
        """
        fitted = self._fitted_interval(axes)
        stated = self._preamble.interval()
        if fitted is None:
            return stated, FLOAT64_TOLERANCE
        in_seconds = self._preamble.interval(in_time_unit=False)
        if in_seconds and abs(in_seconds.seconds / fitted.seconds - 1) < _SAME_INTERVAL:
            stated = in_seconds  # The header's horizontal unit is the screen's, not the interval's.
        if stated is None:
            return fitted, fitted.tolerance / 2
        if abs(stated.seconds / fitted.seconds - 1) > 2 * fitted.tolerance + stated.tolerance:
            self._warnings.append(
                Diagnostic(
                    "sample_rates_disagree",
                    f"{self._path}: its header gives {1 / stated.seconds:.6g} samples a second and "
                    f"its time column {1 / fitted.seconds:.6g}, which is used. Was it thinned when "
                    "it was saved?",
                )
            )
        elif fitted.tolerance > stated.tolerance:
            return stated, FLOAT64_TOLERANCE
        return fitted, fitted.tolerance / 2

    def _channels(self, axes: dict[int, _AxisColumn], samples: int) -> list[Channel]:
        indices = [index for index in range(len(self._names)) if index not in axes]
        if not indices:
            raise InputError(f"{self._path} has a column of times, but none of samples")
        return [
            dataclasses.replace(self._channel(index, position, len(indices)), samples=samples)
            for position, index in enumerate(indices)
        ]

    def _channel(self, index: int, position: int, channel_count: int) -> Channel:
        """Return column ``index``, which is at ``position`` among the channels, as a channel."""

        def setting(keys: str) -> str:
            """Return this channel's cell of a setting that has one cell for each channel."""
            cells = self._preamble.cells(keys)
            return re.sub(r"^\w+:\s*", "", cells[position]) if len(cells) == channel_count else ""

        name = self._names[index]
        if not name or re.fullmatch(r"(?i)value|ampl|volts?", name):
            name = setting("tracename|source") or name or str(position + 1)
        unit = self._units[index] or setting("vertical units?|vunit|yunits?")
        if not unit and (suffix := re.search(r"[ _]([muµμ]V|mv|uv|(?i:millivolts?))$", name)):
            unit = suffix[1]
        volts = volts_in(unit)
        # Rohde & Schwarz's settings give the converter's range.
        low = parse_number(setting("baseystart"), ".")
        high = parse_number(setting("baseystop"), ".")
        return dataclasses.replace(
            self._columns.column(index),
            name=name,
            gain=volts or 1.0,
            limits=self._clipping_limits(index, low, high),
            units="V" if volts else unit,
        )

    def _clipping_limits(
        self, index: int, low: float | None, high: float | None
    ) -> tuple[float, float] | None:
        """Return the stated range ``low`` to ``high``, or else the limits of over-range marks."""
        if low is not None and high is not None and low < high:
            return low, high
        if not self._columns.over_range[index]:
            return None
        # The limits lie just outside the column's extremes, so that only the marks are clipped.
        extremes = [self._columns.low[index], self._columns.high[index]]
        lowest, highest = np.nan_to_num(extremes, posinf=0, neginf=0)
        return float(np.nextafter(lowest, -np.inf)), float(np.nextafter(highest, np.inf))


def _role_of_heading(name: str, unit: str, is_first: bool) -> tuple[_ColumnRole, float | None]:
    """Return what a name and a unit in lower case stand for, and the seconds in a time's unit."""
    suffixed = re.fullmatch(r"(time|t)[ _](\w+)", name)  # The name is like "time_ms".
    if suffixed and seconds_in(suffixed[2]):
        name, unit = suffixed[1], suffixed[2]
    unit_s = seconds_in(name if is_first and not unit else unit)  # "Second" may be the whole name.
    if unit_s:
        return _ColumnRole.TIME, unit_s
    if _INDEX_NAME.fullmatch(unit or name):
        return _ColumnRole.INDEX, None
    if volts_in(unit):
        return _ColumnRole.CHANNEL, None
    if _TIME_NAME.fullmatch(name) and (is_first or len(name) > 1):
        return _ColumnRole.TIME, None
    return _ColumnRole.UNKNOWN, None


def _rises_by(column: Channel, interval: float) -> bool:
    """Return whether a column's first rows typically rise by ``interval``."""
    start = np.nan_to_num(column.read(0, min(column.samples, _PROBE_ROWS)), posinf=0, neginf=0)
    if len(start) < _FEWEST_AXIS_ROWS:
        return False
    return bool(abs(np.median(np.diff(start)) / interval - 1) < _SAME_INTERVAL)


def _fit_unnamed_axis(column: Channel, is_first: bool) -> Ramp | None:
    """Return the line through a column that rises evenly, as no signal does, or else None."""
    if column.samples < _FEWEST_AXIS_ROWS:
        return None
    start = column.read(0, min(column.samples, _PROBE_ROWS))
    start_rises = (np.abs(start) < LARGEST_TIMESTAMP).all() and (start[1:] >= start[:-1]).all()
    ramp = fit_ramp(column) if start_rises and first_restart(column) is None else None
    if ramp is None:
        return None
    if not is_first:
        is_exact = ramp.fault_row is None and ramp.tolerance < _LATER_COLUMN_TOLERANCE
        return ramp if is_exact and column.samples > _LATER_COLUMN_ROWS else None
    # A first column with lost rows is still an axis, so that the loss is reported.
    intervals = np.diff(start)
    is_usual = np.abs(intervals - np.median(intervals)) < _SAME_INTERVAL * intervals
    is_short = column.samples <= _SHORT_COLUMN_ROWS
    tolerance = _SHORT_COLUMN_TOLERANCE if is_short else _LONG_COLUMN_TOLERANCE
    return ramp if np.mean(is_usual) > _EVEN_SHARE or ramp.tolerance < tolerance else None


def _join_columns(columns: list[Channel], length: int) -> Channel:
    """Return one channel whose segments are the first ``length`` rows of each column."""
    read = join_segments(lambda segment, start, stop: columns[segment].read(start, stop), length)
    return dataclasses.replace(columns[0], samples=len(columns) * length, read=read)


READER = FormatReader("csv", "CSV", read_csv, suffix=r"\.(csv|tsv|txt|prn)")
