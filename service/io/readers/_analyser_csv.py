"""A network analyser's CSV: a column of frequencies, then pairs of columns or complex cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..contents import Trace, VnaSweep
from ..tables.columns import Columns
from ..tables.quantities import hertz_in, seconds_in
from ..tables.table import TableReader

MAX_CELLS = 1 << 25
_FREQUENCY = re.compile(
    r"(?:f|(?:freq|frequency|frequenz|fr[ée]quence|stimulus)\d*)(?:[\W_]*([kmgt]?hz))?\.?"
)
_PARAMETER = re.compile(r"s[_ ]?\(?(\d)[,_ ]?(\d)(?!\d)\)?")
_PARTS = {  # the first that a heading has a word of
    "re": "re real realteil",
    "im": "im imag imaginary imaginärteil",
    "rad": "rad radian radians",
    "deg": "deg degree degrees ° ang grad",
    "angle": "angle phase pha arg",
    "db": "db dbm log logmag",
    "mag": "mag magnitude lin linear linmag abs amplitude amp betrag",
}
_LETTERS = ({"i": "re", "q": "im"}, {"r": "re", "i": "im"})  # only where both stand
_WORDS = {word for words in _PARTS.values() for word in words.split()} | {"u", "part"}
_ANY = "|".join(sorted(_WORDS - {"u"}, key=len, reverse=True))
_GLUED = re.compile(rf"(?i)(?<![^\W_])({_ANY})(?=s?\d)|(?<=\d)({_ANY})(?![^\W_])")
_ANGLES = ("deg", "rad", "angle")
_PAIRS = {"ri": ("re", "im"), "db": ("db", "deg"), "ma": ("mag", "deg")}


class _Column(NamedTuple):
    name: str
    place: int
    """From 1, among those that are not frequencies."""
    values: NDArray[Any]
    trace: str
    part: str


def read_sweep(reader: TableReader, columns: Columns, layout: InputLayout) -> VnaSweep | None:
    """None if the table does not run against frequency."""
    path, count = reader.path, len(reader.names)
    headings = _headings(reader)
    units = {at: unit for at in range(count) if (unit := _hertz(*headings[at], at)) is not None}
    starts = [columns.column(at).read(0, min(columns.rows, 3)).real for at in range(count)]
    labelled = any(_column(*heading, 0, starts[0]).part for heading in headings)
    if not units and not headings[0][0]:  # as pandas saves its index
        in_hertz = 1e5 <= starts[0][0] < starts[0][1] - 1e3
        named = labelled or any(_PARAMETER.match(name.lower()) for name, _ in headings)
        units = {0: 0.0} if layout.pairs is not None or (in_hertz and named) else {}
    counted = bool(re.fullmatch(r"(?i)index|n[or]?\.?|#|point|pnt|", headings[0][0]))
    counted = counted and 0 not in units and bool((np.diff(starts[0]) == 1).all())
    timed = any(seconds_in(unit) for unit in reader.units) or "time" in map(str.lower, reader.names)
    if not units or (timed and not (labelled and all(np.ptp(starts[at]) for at in units))):
        return None
    if columns.rows * count > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS} cells, the limit for a sweep")
    notes = list(reader.warnings)
    stored = [columns.column(index).read(0, columns.rows) for index in range(count)]
    frequency_hz = _frequencies(
        path, [(stored[at].real, unit) for at, unit in units.items()], notes
    )
    steps = _steps(frequency_hz)
    frequency_hz = _unrounded(path, frequency_hz[:steps], notes)
    others = [index for index in range(counted, count) if index not in units]
    found = [_column(*headings[at], place, stored[at]) for place, at in enumerate(others, 1)]
    found = _lettered(found)
    groups = _groups(found, layout)
    stated = _PARAMETER.findall(" ".join(_stated(reader, "parameter:")).lower())  # Anritsu's
    traces, used = [], set()
    for number, group in enumerate(groups, 1):
        name, own = group[0].trace or str(number), _PARAMETER.findall(group[0].trace.lower())
        if not own and len(stated) == len(groups):
            own, name = [stated[number - 1]], "S" + "".join(stated[number - 1])
        ports = (int(own[0][0]) - 1, int(own[0][1]) - 1) if own else None
        # With iq, [input] channels counts columns, as it does for any other table.
        places = [column.place for column in group] if layout.iq else [number]
        values = _joined(path, group).reshape(-1, steps)
        labels: tuple[str | int, ...] = (*(column.name for column in group), *places)
        traces.append(Trace(name, values, ports, labels))
        used |= {column.place for column in group}
    left = ", ".join(c.name or f"column {c.place + 1}" for c in found if c.place not in used)
    if not traces:
        unlabelled = not any(column.part for column in found) and len(found) > 1
        unlabelled = unlabelled and any(column.values.any() for column in found[1::2])
        raise InputError(
            f"{path} runs against frequency, but its columns ({left}) "
            + (
                'do not say what they are. Under [input], set pairs = "ri" (real, imaginary), '
                '"db" or "ma" (dB or magnitude, degrees)'
                if unlabelled
                else "lack the phase. Save real and imaginary parts, or dB and angle"
            )
        )
    if left:
        notes.append(
            Diagnostic("columns_left_out", f"{path}: left out, as no whole complex trace: {left}")
        )
    return VnaSweep(path, "CSV of a network analyser", frequency_hz, traces, tuple(notes))


def _stated(reader: TableReader, key: str) -> list[str]:
    """The cells after a key in the lines above the table."""
    found = (re.match(rf"(?i){key}\s*(.*)", line) for line in reader.preamble)
    return next((match[1].split("\t") for match in found if match), [])


def _headings(reader: TableReader) -> list[tuple[str, str]]:
    """Each column's name and unit. A FieldFox gives them in comments."""
    names = _stated(reader, "data (?!unit)")
    if len(names) != len(reader.names):
        return list(zip(reader.names, reader.units, strict=True))
    first, rest = ("".join(_stated(reader, f"{key} unit")[:1]) for key in ("freq", "data"))
    return [(name, rest if at else first) for at, name in enumerate(names)]


def _hertz(name: str, unit: str, index: int) -> float | None:
    """The size of a frequency column's unit; 0 if it has none, None if it is no such column."""
    name, unit = name.lower(), unit.lower()
    named = _FREQUENCY.fullmatch(name)
    unit = (named and named[1]) or unit or ("" if named else name)
    if unit.endswith("hz") and (named or index == 0):
        return hertz_in(unit)
    return 0.0 if named and not unit and len(name) > 1 else None


def _frequencies(
    path: Path, stated: Sequence[tuple[NDArray[np.float64], float]], notes: list[Diagnostic]
) -> NDArray[np.float64]:
    values, unit = stated[0]
    if not (np.abs(values) < 1e16).all():
        raise InputError(f"{path}: row {np.argmin(np.abs(values) < 1e16) + 1} has no frequency")
    if not all(np.allclose(other, values, rtol=1e-9, atol=0) for other, _ in stated):
        raise InputError(f"{path}: its traces were swept over different frequencies")
    if not unit and values.max() < 1e6:
        name, unit = ("GHz", 1e9) if values.max() < 200 else ("MHz", 1e6)
        notes.append(
            Diagnostic(
                "frequency_unit_assumed",
                f"{path}: its frequencies have no unit, and are taken as {name}",
            )
        )
    return values * (unit or 1.0)


def _steps(frequency_hz: NDArray[np.float64]) -> int:
    """The rows of one sweep, where several follow each other."""
    again = np.flatnonzero(frequency_hz == frequency_hz[0])
    steps = int(again[1]) if len(again) > 1 else len(frequency_hz)
    whole = steps > 1 and len(frequency_hz) % steps == 0
    repeats = whole and (frequency_hz.reshape(-1, steps) == frequency_hz[:steps]).all()
    return steps if repeats else len(frequency_hz)


def _unrounded(
    path: Path, frequency_hz: NDArray[np.float64], notes: list[Diagnostic]
) -> NDArray[np.float64]:
    """Even steps, if only their last digit makes them uneven."""
    steps, rows = np.abs(np.diff(frequency_hz)), np.arange(len(frequency_hz))
    if len(steps) < 8 or np.ptp(steps) <= 0.005 * steps.min():
        return frequency_hz
    digit = int(np.gcd.reduce(np.rint(frequency_hz).astype(np.int64)))
    digit = 10 ** (len(str(digit)) - len(str(digit).rstrip("0")))
    even = np.polyval(np.polyfit(rows, frequency_hz, 1), rows)
    if digit > steps.min() / 4 or np.abs(even - frequency_hz).max() > 0.75 * digit:
        return frequency_hz
    notes.append(
        Diagnostic(
            "frequencies_rounded",
            f"{path}: its frequencies are rounded to {digit:g} Hz, and taken as even steps",
        )
    )
    return np.asarray(np.rint(even), np.float64)


def _column(name: str, unit: str, place: int, values: NDArray[Any]) -> _Column:
    words = re.findall(r"°|[^\W_]+", _GLUED.sub(r" \1\2 ", f"{name} {unit}"))
    lower = {word.lower() for word in words}
    part = next((part for part, own in _PARTS.items() if lower & set(own.split())), "")
    trace = "_".join(word for word in words if word.lower() not in _WORDS)
    return _Column(name, place, values, trace, "complex" if values.dtype.kind == "c" else part)


def _lettered(columns: list[_Column]) -> list[_Column]:
    """I and Q, or ``S21_r`` and ``S21_i``."""
    ends = [column.trace.rpartition("_") for column in columns]
    for parts in _LETTERS:
        if {end[2].lower() for end in ends} == set(parts):
            pairs = zip(columns, ends, strict=True)
            return [
                c._replace(trace=end[0], part=c.part or parts[end[2].lower()]) for c, end in pairs
            ]
    return columns


def _belongs(first: _Column, second: _Column) -> bool:
    """By name; or it is the angle in the next column, and not another parameter's."""
    if first.trace == second.trace:
        return True
    own, other = (_PARAMETER.findall(column.trace.lower()) for column in (first, second))
    beside = second.place == first.place + 1 and second.part in _ANGLES
    alike = not second.trace or (bool(own) and own == other)
    return beside and alike and "loss" not in first.trace.lower()  # whose sign is the maker's


def _groups(columns: Sequence[_Column], layout: InputLayout) -> list[list[_Column]]:
    """The columns of each trace, in the file's order."""
    groups = [[column] for column in columns if column.part == "complex"]
    free = [column for column in columns if column.part != "complex"]
    for firsts, seconds in ((["re"], ["im"]), (["db", "mag"], _ANGLES)):
        done = {group[0].trace for group in groups} - {""}
        for first in [column for column in free if column.part in firsts]:
            second = next((c for c in free if c.part in seconds and _belongs(first, c)), None)
            if second is not None:
                free = [
                    column for column in free if column.place not in (first.place, second.place)
                ]
                groups += [[first, second]] * (first.trace not in done)
    if form := layout.pairs or ("ri" if layout.iq else None):
        blank = [column for column in free if not column.part]
        for pair in zip(blank[0::2], blank[1::2], strict=False):
            groups.append([c._replace(part=p) for c, p in zip(pair, _PAIRS[form], strict=True)])
    return sorted(groups, key=lambda group: group[0].place)


def _joined(path: Path, group: Sequence[_Column]) -> NDArray[np.complex128]:
    first, second = group[0], group[-1]
    with np.errstate(all="ignore"):
        if first.part in ("complex", "re"):
            return np.asarray(
                first.values + (0 if first is second else 1j * second.values), complex
            )
        if second.part == "angle" and not (np.abs(second.values) > 6.3).any():
            raise InputError(f"{path}: add (deg) or (rad) to the heading {second.name!r}")
        in_db = first.part == "db" or (first.values < 0).any()
        size = 10 ** (first.values / 20) if in_db else first.values
        angle = second.values if second.part == "rad" else np.radians(second.values)
        return np.asarray(size * np.exp(1j * angle), complex)
