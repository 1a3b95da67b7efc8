"""Reads a table that a vector network analyser (VNA) saved as CSV.

The table has a column of frequencies, which some makers repeat for each trace. A trace is a column
of complex cells, or a pair of columns: real and imaginary parts, or a magnitude (linear or in dB)
and an angle. Headings such as "re:S21" or "S21 Phase (deg)" say which. Several sweeps may follow
each other down the rows. The CSV reader offers every table to :func:`read_sweep` first.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import Trace, VnaSweep
from ..tables.columns import Columns
from ..tables.layout import TableLayout
from ..tables.quantities import hertz_in, seconds_in
from ..tables.table import TableReader

MAX_CELLS = 1 << 25  # A sweep is loaded whole. This chosen limit is 256 MiB of real numbers.
_PROBE_ROWS = 3  # The kind of table is judged by this many rows, the fewest that show even steps.
_NO_UNIT = 0.0  # This stands in place of a frequency unit's size where the heading gives none.

# The next limits are chosen from the frequencies at which VNAs work.
_HIGHEST_FREQUENCY = 1e16  # A larger number, in any unit, is a damaged or an empty cell.
_LOWEST_START_HZ = 1e5  # A first column without a heading is in hertz if it starts this high,
_SMALLEST_STEP_HZ = 1e3  # and then rises by more than this.
_LARGEST_IN_GHZ = 200  # Frequencies without a unit are in GHz if they all lie under this number,
_LARGEST_IN_MHZ = 1e6  # or else in MHz if they all lie under this one.
_SAME_FREQUENCY = 1e-9  # Repeated columns of frequencies must agree to this fraction.

# Frequencies that were printed with too few digits are made even again. The limits are chosen so
# that a sweep with truly uneven steps is left as it is.
_FEWEST_STEPS_TO_FIT = 8  # Fewer steps could lie near a line by chance.
_EVEN_ENOUGH = 0.005  # Steps that differ by no more than this share need no repair.
_DIGITS_PER_STEP = 4  # A step must be at least this many times the last printed digit.
_ROUNDING_DIGITS = 0.75  # Rounding errs by half the last digit, and the fit adds a little.

_LARGEST_RADIANS = 6.3  # This is just over 2π, so a larger angle must be in degrees.


class _TracePart(Enum):
    """The part of a complex trace that a column holds."""

    COMPLEX = auto()
    REAL = auto()
    IMAGINARY = auto()
    DB = auto()
    MAGNITUDE = auto()
    DEGREES = auto()
    RADIANS = auto()
    ANGLE = auto()
    """An angle whose unit the heading does not give."""


# The words for each part in headings. A heading with several, such as "Phase (rad)", takes the
# part that comes first here.
_PART_WORDS = {
    _TracePart.REAL: {"re", "real", "realteil"},
    _TracePart.IMAGINARY: {"im", "imag", "imaginary", "imaginärteil"},
    _TracePart.RADIANS: {"rad", "radian", "radians"},
    _TracePart.DEGREES: {"deg", "degree", "degrees", "°", "ang", "grad"},
    _TracePart.ANGLE: {"angle", "phase", "pha", "arg"},
    _TracePart.DB: {"db", "dbm", "log", "logmag"},
    _TracePart.MAGNITUDE: {"mag", "magnitude", "lin", "linear", "linmag", "abs", "betrag"}
    | {"amplitude", "amp"},
}
# Single letters at the end of a name mean parts only if every column has one of a pair.
_PART_LETTERS = (
    {"i": _TracePart.REAL, "q": _TracePart.IMAGINARY},
    {"r": _TracePart.REAL, "i": _TracePart.IMAGINARY},
)
_ANGLES = (_TracePart.DEGREES, _TracePart.RADIANS, _TracePart.ANGLE)
# The parts that make a trace together, first and second. Real with imaginary is preferred.
_PARTNERS = (
    ((_TracePart.REAL,), (_TracePart.IMAGINARY,)),
    ((_TracePart.DB, _TracePart.MAGNITUDE), _ANGLES),
)
# The parts of unlabelled pairs of columns, by the value of [input] pairs.
_STATED_PAIRS = {
    "ri": (_TracePart.REAL, _TracePart.IMAGINARY),
    "db": (_TracePart.DB, _TracePart.DEGREES),
    "ma": (_TracePart.MAGNITUDE, _TracePart.DEGREES),
}

_KNOWN_WORDS = {"part"}.union(*_PART_WORDS.values())
_NOT_TRACE_NAMES = _KNOWN_WORDS | {"u"}  # "U" is the unit of a linear value on some VNAs.
_ANY_WORD = "|".join(sorted(_KNOWN_WORDS, key=len, reverse=True))
# A known word that is joined to a parameter without a space, as in "reS21" or "S21dB".
_JOINED_WORD = re.compile(rf"(?i)(?<![^\W_])({_ANY_WORD})(?=s?\d)|(?<=\d)({_ANY_WORD})(?![^\W_])")
_FREQUENCY_NAME = re.compile(
    r"(?:f|(?:freq|frequency|frequenz|fr[ée]quence|stimulus)\d*)(?:[\W_]*([kmgt]?hz))?\.?"
)
_COUNTER_NAME = re.compile(r"(?i)index|n[or]?\.?|#|point|pnt|")
_S_PARAMETER = re.compile(r"s[_ ]?\(?(\d)[,_ ]?(\d)(?!\d)\)?")


class _ColumnHeading(NamedTuple):
    """A column's name and its unit, as the file has them."""

    name: str
    unit: str


class _DataColumn(NamedTuple):
    """A column that holds a trace, or one part of a trace."""

    name: str
    number: int
    """The column's place among the data columns, from 1."""
    values: NDArray[Any]
    trace: str
    """The heading without its words for the part, such as "S21"."""
    part: _TracePart | None


def read_sweep(reader: TableReader, columns: Columns, layout: InputLayout) -> VnaSweep | None:
    """Return the table as a VNA's sweep, or None if it does not run against frequency."""
    path = reader.path
    headings = _read_headings(reader.layout)
    indices = range(len(headings))
    first_rows = [columns.column(i).read(0, min(columns.rows, _PROBE_ROWS)) for i in indices]
    frequency_units = _find_frequency_columns(reader.layout, headings, first_rows, layout)
    if not frequency_units:
        return None
    if columns.rows * len(headings) > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS} cells, the limit for a sweep")
    warnings = list(reader.warnings)
    values = [columns.column(index).read(0, columns.rows) for index in indices]
    all_sweeps_hz = _to_hertz(path, values, frequency_units, warnings)
    steps = _steps_per_sweep(all_sweeps_hz)
    frequency_hz = _undo_rounding(path, all_sweeps_hz[:steps], warnings)
    data = _data_columns(headings, values, frequency_units)
    groups = _group_into_traces(data, layout)
    traces = _make_traces(reader, groups, steps, layout)
    used = {column.number for group in groups for column in group}
    unused = ", ".join(c.name or f"column {c.number + 1}" for c in data if c.number not in used)
    if not traces:
        raise InputError(
            f"{path} runs against frequency, but its columns ({unused}) {_why_no_trace(data)}"
        )
    if unused:
        message = f"{path}: left out, as no whole complex trace: {unused}"
        warnings.append(Diagnostic("columns_left_out", message))
    return VnaSweep(path, "CSV of a network analyser", frequency_hz, traces, tuple(warnings))


def _preamble_cells(table: TableLayout, key: str) -> list[str]:
    """Return the cells after a key, which is a pattern, in the lines above the table."""
    matches = (re.match(rf"(?i){key}\s*(.*)", line) for line in table.preamble)
    return next((found[1].split("\t") for found in matches if found), [])


def _read_headings(table: TableLayout) -> list[_ColumnHeading]:
    """Return each column's heading. A Keysight FieldFox gives names and units in comments."""
    names = _preamble_cells(table, "data (?!unit)")
    if len(names) != len(table.names):
        return [_ColumnHeading(*pair) for pair in zip(table.names, table.units, strict=True)]
    frequency_unit = "".join(_preamble_cells(table, "freq unit")[:1])
    data_unit = "".join(_preamble_cells(table, "data unit")[:1])
    data_headings = [_ColumnHeading(name, data_unit) for name in names[1:]]
    return [_ColumnHeading(names[0], frequency_unit), *data_headings]


def _find_frequency_columns(
    table: TableLayout,
    headings: Sequence[_ColumnHeading],
    first_rows: Sequence[NDArray[Any]],
    layout: InputLayout,
) -> dict[int, float]:
    """Return the hertz in the unit of each column of frequencies, by the column's index.

    The result is empty if the table is no sweep.
    """
    units = {
        index: unit_hz
        for index, heading in enumerate(headings)
        if (unit_hz := _frequency_unit(heading, is_first=index == 0)) is not None
    }
    names_parts = any(_parse_heading(heading)[1] for heading in headings)
    if not units and not headings[0].name:  # pandas saves its index without a heading.
        names_traces = names_parts or any(_S_PARAMETER.match(h.name.lower()) for h in headings)
        if layout.pairs is not None or (names_traces and _looks_like_hertz(first_rows[0].real)):
            units = {0: _NO_UNIT}
    # A record in time may log a frequency too. It is a sweep only if the frequency changes, and the
    # headings name the parts of traces.
    is_swept = names_parts and all(np.ptp(first_rows[index].real) for index in units)
    return units if is_swept or not _has_time_column(table) else {}


def _frequency_unit(heading: _ColumnHeading, is_first: bool) -> float | None:
    """Return the hertz in a frequency column's unit, or ``_NO_UNIT``; None for other columns."""
    name, unit = heading.name.lower(), heading.unit.lower()
    named = _FREQUENCY_NAME.fullmatch(name)
    if named is None:
        unit = unit or name  # A first column may be headed by its unit alone.
        return hertz_in(unit) if is_first and unit.endswith("hz") else None
    unit = named[1] or unit
    if unit:
        return hertz_in(unit) if unit.endswith("hz") else None
    return _NO_UNIT if len(name) > 1 else None  # A bare "f" may name a channel.


def _looks_like_hertz(values: NDArray[np.float64]) -> bool:
    return bool(_LOWEST_START_HZ <= values[0] < values[1] - _SMALLEST_STEP_HZ)


def _has_time_column(table: TableLayout) -> bool:
    return any(map(seconds_in, table.units)) or "time" in map(str.lower, table.names)


def _to_hertz(
    path: Path,
    columns: Sequence[NDArray[Any]],
    frequency_units: Mapping[int, float],
    warnings: list[Diagnostic],
) -> NDArray[np.float64]:
    """Return each row's frequency in hertz. A unit that has to be guessed adds to ``warnings``."""
    first, unit_hz = next(iter(frequency_units.items()))
    values: NDArray[np.float64] = columns[first].real
    is_valid = np.abs(values) < _HIGHEST_FREQUENCY
    if not is_valid.all():
        raise InputError(f"{path}: row {np.argmin(is_valid) + 1} has no frequency")
    for index in frequency_units:
        if not np.allclose(columns[index].real, values, rtol=_SAME_FREQUENCY, atol=0):
            raise InputError(f"{path}: its traces were swept over different frequencies")
    if unit_hz == _NO_UNIT and values.max() < _LARGEST_IN_MHZ:
        name, unit_hz = ("GHz", 1e9) if values.max() < _LARGEST_IN_GHZ else ("MHz", 1e6)
        message = f"{path}: its frequencies have no unit, and are taken as {name}"
        warnings.append(Diagnostic("frequency_unit_assumed", message))
    return values * (unit_hz or 1.0)


def _steps_per_sweep(frequency_hz: NDArray[np.float64]) -> int:
    """Return the rows after which the frequencies repeat exactly, or all the rows."""
    rows = len(frequency_hz)
    starts = np.flatnonzero(frequency_hz == frequency_hz[0])
    steps = int(starts[1]) if len(starts) > 1 else rows
    if steps == 1 or rows % steps:
        return rows
    return steps if (frequency_hz.reshape(-1, steps) == frequency_hz[:steps]).all() else rows


def _undo_rounding(
    path: Path, frequency_hz: NDArray[np.float64], warnings: list[Diagnostic]
) -> NDArray[np.float64]:
    """Return evenly stepped frequencies if only their rounding makes them uneven, and warn."""
    steps_hz = np.abs(np.diff(frequency_hz))
    if len(steps_hz) < _FEWEST_STEPS_TO_FIT or np.ptp(steps_hz) <= _EVEN_ENOUGH * steps_hz.min():
        return frequency_hz
    # The last printed digit is the largest power of ten that divides every frequency.
    divisor = str(np.gcd.reduce(np.rint(frequency_hz).astype(np.int64)))
    digit_hz = 10 ** (len(divisor) - len(divisor.rstrip("0")))
    rows = np.arange(len(frequency_hz))
    even_hz = np.polyval(np.polyfit(rows, frequency_hz, 1), rows)
    is_too_coarse = digit_hz > steps_hz.min() / _DIGITS_PER_STEP
    if is_too_coarse or np.abs(even_hz - frequency_hz).max() > _ROUNDING_DIGITS * digit_hz:
        return frequency_hz
    message = f"{path}: its frequencies are rounded to {digit_hz:g} Hz, and taken as even steps"
    warnings.append(Diagnostic("frequencies_rounded", message))
    return np.asarray(np.rint(even_hz), np.float64)


def _parse_heading(heading: _ColumnHeading) -> tuple[str, _TracePart | None]:
    """Return the trace and the part that a heading names: "reS21" gives "S21" and REAL."""
    spaced = _JOINED_WORD.sub(r" \1\2 ", f"{heading.name} {heading.unit}")
    words = re.findall(r"°|[^\W_]+", spaced)
    lower = {word.lower() for word in words}
    part = next((part for part, part_words in _PART_WORDS.items() if lower & part_words), None)
    return "_".join(word for word in words if word.lower() not in _NOT_TRACE_NAMES), part


def _data_columns(
    headings: Sequence[_ColumnHeading],
    values: Sequence[NDArray[Any]],
    frequency_units: Mapping[int, float],
) -> list[_DataColumn]:
    """Return all the columns but the frequencies, and a first column that only counts the rows."""
    skipped = set(frequency_units)
    rises_by_one = (np.diff(values[0][:_PROBE_ROWS].real) == 1).all()
    if rises_by_one and _COUNTER_NAME.fullmatch(headings[0].name):
        skipped.add(0)
    columns: list[_DataColumn] = []
    for index, heading in enumerate(headings):
        if index not in skipped:
            trace, part = _parse_heading(heading)
            if values[index].dtype.kind == "c":
                part = _TracePart.COMPLEX
            columns.append(_DataColumn(heading.name, len(columns) + 1, values[index], trace, part))
    return _with_parts_from_letters(columns)


def _with_parts_from_letters(columns: list[_DataColumn]) -> list[_DataColumn]:
    """Return the columns with their parts, if they are named like I and Q, or S21_r and S21_i."""
    splits = [column.trace.rpartition("_") for column in columns]
    for parts in _PART_LETTERS:
        if {letter.lower() for _, _, letter in splits} == set(parts):
            return [
                column._replace(trace=trace, part=column.part or parts[letter.lower()])
                for column, (trace, _, letter) in zip(columns, splits, strict=True)
            ]
    return columns


def _group_into_traces(
    columns: Sequence[_DataColumn], layout: InputLayout
) -> list[list[_DataColumn]]:
    """Return the one or two columns of each trace, in the file's order."""
    groups = [[column] for column in columns if column.part is _TracePart.COMPLEX]
    for first_parts, second_parts in _PARTNERS:
        # A trace that the file gives in two forms is taken only in the first.
        found_already = {group[0].trace for group in groups} - {""}
        pairs = _find_pairs(columns, first_parts, second_parts)
        groups += [pair for pair in pairs if pair[0].trace not in found_already]
    groups += _pair_unlabelled(columns, layout)
    return sorted(groups, key=lambda group: group[0].number)


def _find_pairs(
    columns: Sequence[_DataColumn],
    first_parts: Sequence[_TracePart],
    second_parts: Sequence[_TracePart],
) -> list[list[_DataColumn]]:
    """Pair each column of one of ``first_parts`` with its trace's column of ``second_parts``."""
    unpaired = {column.number: column for column in columns if column.part in second_parts}
    pairs = []
    for first in (column for column in columns if column.part in first_parts):
        second = next((c for c in unpaired.values() if _are_one_trace(first, c)), None)
        if second is not None:
            pairs.append([first, unpaired.pop(second.number)])
    return pairs


def _are_one_trace(first: _DataColumn, second: _DataColumn) -> bool:
    """Return whether two columns name one trace, or the second is the angle beside the first."""
    if first.trace == second.trace:
        return True
    is_next_angle = second.number == first.number + 1 and second.part in _ANGLES
    parameters = _S_PARAMETER.findall(first.trace.lower())
    same_parameter = bool(parameters) and parameters == _S_PARAMETER.findall(second.trace.lower())
    # Makers differ on the sign of a "return loss" in dB, so a loss is never paired by its place.
    is_loss = "loss" in first.trace.lower()
    return is_next_angle and (not second.trace or same_parameter) and not is_loss


def _pair_unlabelled(
    columns: Sequence[_DataColumn], layout: InputLayout
) -> list[list[_DataColumn]]:
    """Pair the columns whose headings name no part, if ``[input]`` says what such pairs are."""
    form = layout.pairs or ("ri" if layout.iq else None)
    if form is None:
        return []
    first_part, second_part = _STATED_PAIRS[form]
    unlabelled = [column for column in columns if column.part is None]
    return [
        [first._replace(part=first_part), second._replace(part=second_part)]
        for first, second in zip(unlabelled[0::2], unlabelled[1::2], strict=False)
    ]


def _make_traces(
    reader: TableReader, groups: Sequence[Sequence[_DataColumn]], steps: int, layout: InputLayout
) -> list[Trace]:
    # Anritsu names each trace's S-parameter in a line above the table.
    listed = _S_PARAMETER.findall(" ".join(_preamble_cells(reader.layout, "parameter:")).lower())
    traces = []
    for number, group in enumerate(groups, 1):
        name = group[0].trace or str(number)
        digits = next(iter(_S_PARAMETER.findall(group[0].trace.lower())), None)
        if digits is None and len(listed) == len(groups):
            digits = listed[number - 1]
            name = "S" + "".join(digits)
        ports = (int(digits[0]) - 1, int(digits[1]) - 1) if digits else None
        # With iq, [input] channels counts columns, as it does for any other table.
        numbers = [column.number for column in group] if layout.iq else [number]
        labels: tuple[str | int, ...] = (*(column.name for column in group), *numbers)
        traces.append(Trace(name, _combine(reader.path, group).reshape(-1, steps), ports, labels))
    return traces


def _combine(path: Path, group: Sequence[_DataColumn]) -> NDArray[np.complex128]:
    """Return the complex values of a trace's one or two columns."""
    first, second = group[0], group[-1]
    if first.part is _TracePart.COMPLEX:
        return np.asarray(first.values + 0, complex)  # Adding 0 turns any -0.0 into 0.0.
    with np.errstate(all="ignore"):
        if first.part is _TracePart.REAL:
            return np.asarray(first.values + 1j * second.values, complex)
        if second.part is _TracePart.ANGLE and not (np.abs(second.values) > _LARGEST_RADIANS).any():
            raise InputError(f"{path}: add (deg) or (rad) to the heading {second.name!r}")
        is_db = first.part is _TracePart.DB or (first.values < 0).any()  # No magnitude is negative.
        magnitude = 10 ** (first.values / 20) if is_db else first.values
        angle_rad = (
            second.values if second.part is _TracePart.RADIANS else np.radians(second.values)
        )
        return np.asarray(magnitude * np.exp(1j * angle_rad), complex)


def _why_no_trace(columns: Sequence[_DataColumn]) -> str:
    """Return the end of the message for a sweep whose columns make no complex trace."""
    is_unlabelled = not any(column.part for column in columns)
    if is_unlabelled and any(column.values.any() for column in columns[1::2]):
        return (
            'do not say what they are. Under [input], set pairs = "ri" (real, imaginary), '
            '"db" or "ma" (dB or magnitude, degrees)'
        )
    return "lack the phase. Save real and imaginary parts, or dB and angle"
