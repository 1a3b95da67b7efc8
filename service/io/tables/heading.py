"""Finds the names and units of a table's columns, and collects the settings around its data.

``layout`` calls this module once the first row of data is known. A unit may stand in a row of its
own, above or below the names, or inside a name, as in "Time (s)", "Time in s" and "Time/s".
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from .dialect import is_number
from .quantities import hertz_in, seconds_in, volts_in

# The heading is sought in this many rows above the data. The chosen number leaves room for names,
# units and one more line; a larger one would let settings pass for names.
_HEADING_ROWS = 3
_LONGEST_NAME = 200  # A chosen limit, which bounds the time that _NAME_WITH_UNIT takes.

# East Asian keyboards type full-width brackets.
_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
# What a row of units may hold besides times, rates and voltages. Rigol's index has "Sequence".
_OTHER_UNITS = re.compile(r"db\w*|deg(rees?)?|°|rad(ians?)?|[mu]?[aw]|m2?|m²|%|ampere|sequence|-")
_NAME_WITH_UNIT = re.compile(
    r"(?P<name>.*?)[\s_]*(?:[(\[](?P<bracketed>[^()\[\]]*)[)\]]|(?:\bin |/ ?)(?P<trailing>\S+))"
)


class Heading(NamedTuple):
    """The names and units that a table gives, each by its column in the file."""

    names: dict[int, str]
    units: dict[int, str]


def find_heading(above: Sequence[list[str]], columns: Sequence[int], spaced: bool) -> Heading:
    """Return the names and units in the rows ``above`` the data.

    ``columns`` are the columns that hold numbers. ``spaced`` says that blanks separate the cells.
    """
    heading = _read_heading_rows([row for row in above[-_HEADING_ROWS:] if row], columns, spaced)
    for column, text in heading.names.items():
        heading.names[column], unit = _split_name(text)
        if unit is not None:
            heading.units[column] = unit
    return heading


def _read_heading_rows(rows: list[list[str]], columns: Sequence[int], spaced: bool) -> Heading:
    """Search upwards from the data, for an optional row of units and then a row of names."""
    units: dict[int, str] = {}
    for index in reversed(range(len(rows))):
        cells = _heading_cells(rows[index], spaced)
        over_data = [cells[column] if column < len(cells) else "" for column in columns]
        if not units and _is_units_row(over_data):
            units = dict(zip(columns, _strip_units(over_data), strict=True))
        elif _is_names_row(cells, over_data, columns, bool(units)):
            if not units and index:
                units = _units_above_names(rows[index - 1], columns)
            return Heading({column: cell for column, cell in enumerate(cells) if cell}, units)
        elif units or len(columns) == 1 or sum(map(bool, cells)) > 1:
            break  # The search passes only a one-cell remark, over a table of several columns.
    return Heading({}, units)


def _heading_cells(row: list[str], spaced: bool) -> list[str]:
    """Return a row's cells with plain brackets. Among blanks, "Time (s)" is kept as one cell."""
    cells = [cell.translate(_BRACKETS) for cell in row]
    if spaced:
        return re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells)) or [""]
    return cells


def _is_unit(text: str) -> bool:
    known = seconds_in(text) or hertz_in(text) or volts_in(text)
    return bool(known or _OTHER_UNITS.fullmatch(text.lower()))


def _strip_units(cells: Sequence[str]) -> list[str]:
    """Return the cells of a row of units, without brackets or a label such as "Units:"."""
    return [re.sub(r"(?i)^units?\b[ :=]*", "", cell).strip("()[] ") for cell in cells]


def _is_units_row(over_data: Sequence[str]) -> bool:
    """Return whether the cells are all known units, or have a known unit in brackets."""
    filled = [cell for cell in _strip_units(over_data) if cell]
    bracketed = any(cell.startswith(("(", "[")) and _is_unit(cell[1:-1]) for cell in over_data)
    return bool(filled) and (bracketed or all(map(_is_unit, filled)))


def _is_names_row(
    cells: Sequence[str], over_data: Sequence[str], columns: Sequence[int], has_units_row: bool
) -> bool:
    """Return whether a row names the columns, and is not a setting such as "Gain:,3"."""
    # Only the first of several columns may lack a name, as an index column often does.
    if not (all(over_data[1:]) and over_data[-1]):
        return False
    starts_with_key = cells[0].endswith(":") and (columns[0] > 0 or len(columns) == 1)
    if starts_with_key or "=" in over_data[-1]:
        return False
    numbers = [cell for cell in over_data if is_number(cell)]
    if not numbers:
        return True
    # Names may be whole numbers, as in "x-axis,1,2". But two cells such as "Points,500" are more
    # likely a setting, unless a row of units follows them.
    return (has_units_row or len(columns) > 2) and all(map(str.isdigit, numbers))


def _units_above_names(row: Sequence[str], columns: Sequence[int]) -> dict[int, str]:
    """Return the units by column, if the row has a known unit over each of several columns."""
    units = _strip_units([row[column] for column in columns if column < len(row)])
    if len(units) == len(columns) > 1 and all(map(_is_unit, units)):
        return dict(zip(columns, units, strict=True))
    return {}


def _split_name(text: str) -> tuple[str, str | None]:
    """Return the name and the unit in a heading such as "Time (s)". The unit may be None."""
    found = _NAME_WITH_UNIT.fullmatch(text[:_LONGEST_NAME])
    if found is None:
        return text, None
    bracketed = found["bracketed"]
    if bracketed is None:
        return (found["name"], found["trailing"]) if _is_unit(found["trailing"]) else (text, None)
    if re.fullmatch(r"(?i)ch?\d+", bracketed):  # The brackets of "X(CH1)" hold the channel's name.
        return bracketed, None
    return found["name"], bracketed.strip()


def find_preamble(
    above: Sequence[list[str]], early: Sequence[list[str]], columns: Sequence[int]
) -> tuple[str, ...]:
    """Return all the text that may hold settings, as lines with tabs between their cells.

    The text comes from the rows ``above`` the data, and from the ``early`` rows of data, where it
    stands beside the ``columns`` of numbers.
    """
    lines = []
    if len(above) >= 2:
        # Rigol writes settings right of the heading: keys in its first row, values in its second.
        pairs = list(zip(above[-2], above[-1], strict=False))[columns[-1] + 1 :]
        lines += [f"{key}\t{value}" for key, value in pairs]
    lines += ["\t".join(cells) for cells in above]
    for cells in early:
        # A cell of data ends a line, so the settings on its left and on its right stay apart.
        masked = ["\n" if column in columns else cell for column, cell in enumerate(cells)]
        lines += "\t".join(masked).split("\n")
    return tuple(line.strip() for line in lines if line.strip())
