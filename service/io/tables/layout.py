"""Works out a table's layout from the start of its file.

The layout is all that the table reader needs in order to parse any later row: the dialect, where
the data start, which columns hold numbers, and their names and units. ``dialect`` and ``heading``
make the guesses, and this module joins them and refuses a file in which they do not fit together.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import overload

from ...core.errors import InputError
from .cells import Unit, parse_complex, plain_numbers, split_unit
from .dialect import (
    SAMPLE_ROWS,
    SIDE_PREAMBLE_ROWS,
    CsvDialect,
    detect_dialect,
    find_data,
    holds_only_numbers,
    is_blank,
    is_comment,
)
from .heading import Heading, find_heading, find_preamble

# A wider table is taken to have its samples along the rows, and is refused. It is a chosen limit,
# far above any digitiser's number of channels.
MAX_COLUMNS = 1024
# Only the first lines are examined, if every 50th of their last 500 looks like a row of data. These
# are chosen numbers, which save time on a long table and still cope with a long preamble.
_HEAD_LINES = 2000
_HEAD_PROBES = slice(_HEAD_LINES - 500, _HEAD_LINES, 50)
# The data have complex cells or units if more than this share of the sampled lines do. The chosen
# share keeps a few such lines in a preamble or a footer from counting.
_RICH_SHARE = 1 / 4
# Of the lines just above the data, only a few may hold numbers alone. More than that are data with
# other columns, which must not be dropped as a preamble. Both are chosen numbers.
_PREAMBLE_LINES_CHECKED = 50
_MOST_NUMERIC_PREAMBLE_LINES = 3

_CHANNEL_NAME = re.compile(r"ch(annel)? ?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    """How a table is written. A column counts among all the file's columns, unless stated."""

    dialect: CsvDialect
    first_line: int
    """The index of the first line of data, from 0."""
    columns: tuple[int, ...]
    """The columns that hold numbers."""
    names: tuple[str, ...]
    """The name of each of ``columns``, without its unit. It is empty if the file gives none."""
    units: tuple[str, ...]
    """The unit of each of ``columns``. It is empty if the file gives none."""
    width: int
    """The cells in a row. A wider row has a delimiter inside a number, or is two rows joined."""
    word_columns: Mapping[str, int]
    """The named columns that hold words."""
    left_out: tuple[str, ...]
    """The names of the columns that are filled with words, and of the channels that are empty."""
    header_lines: frozenset[str]
    """The lines above the data. They are skipped if they come again, as between segments."""
    preamble: tuple[str, ...]
    """The text above and beside the data, as lines with tabs between their cells."""
    complex_columns: frozenset[int] = frozenset()
    """The columns that have complex cells, as indices into ``columns``."""
    cell_units: Mapping[int, Unit] = dataclasses.field(default_factory=dict)
    """For each column that has units in its cells, the unit to which the cells are converted."""


def find_layout(lines: list[str], path: Path, decimal: str | None, rich: bool) -> TableLayout:
    """Return the layout of a file that starts with ``lines``.

    ``decimal`` is the decimal mark if the user has stated it. With ``rich``, cells such as ``1-2i``
    and ``12 mV`` count as numbers.
    """
    lines = _shorten(lines)
    if not (rich and _has_rich_cells(lines[-SAMPLE_ROWS:])):
        return _find_plain_layout(lines, path, decimal)
    plain = [plain_numbers(line) for line in lines]
    layout = _find_plain_layout(plain, path, decimal)
    data = [index for index in _content_lines(plain) if index >= layout.first_line]
    return _with_rich_cells(layout, [layout.dialect.split(lines[i]) for i in data[:SAMPLE_ROWS]])


def _shorten(lines: list[str]) -> list[str]:
    """Return only the first lines, if those already end in rows like the very last line."""
    probes = [*lines[_HEAD_PROBES], *lines[-1:]]
    without_numbers = {re.sub(r"[-+\deE. ]", "", line) for line in probes}
    return lines[:_HEAD_LINES] if len(without_numbers) == 1 else lines


def _has_rich_cells(lines: Sequence[str]) -> bool:
    return sum(plain_numbers(line) != line for line in lines) > _RICH_SHARE * len(lines)


def _content_lines(lines: Sequence[str]) -> list[int]:
    """Return the indices of the lines that are neither blank nor comments."""
    return [index for index, line in enumerate(lines) if not (is_blank(line) or is_comment(line))]


def _find_plain_layout(lines: list[str], path: Path, decimal: str | None) -> TableLayout:
    """Return the layout of a table whose numbers have no units or imaginary parts."""
    dialect = detect_dialect(lines, str(path), decimal)
    content = _content_lines(lines)
    rows = _LazyRows(dialect, [lines[index] for index in content])
    if rows.is_wider_than(MAX_COLUMNS):
        raise InputError(f"{path} has over {MAX_COLUMNS} columns; samples go down the rows")
    start, columns = find_data(rows, str(path))
    first_line = content[start]
    just_above = rows[max(0, start - _PREAMBLE_LINES_CHECKED) : start]
    if sum(map(holds_only_numbers, just_above)) > _MOST_NUMERIC_PREAMBLE_LINES:
        raise InputError(
            f"{path}, line {first_line + 1}: the rows above have other columns than this one"
        )
    # Comments above the data are read too, because a heading is often written as a comment.
    header_lines = [line for line in lines[:first_line] if not is_blank(line)]
    above = [dialect.split(re.sub(r"^\s*(?:[#%!]+|//) *", "", line)) for line in header_lines]
    heading = find_heading(above, columns, spaced=dialect.delimiter == " ")
    early = rows[start : start + SIDE_PREAMBLE_ROWS]
    others = [column for column in range(len(early[0])) if column not in columns]
    return TableLayout(
        dialect=dialect,
        first_line=first_line,
        columns=columns,
        names=tuple(heading.names.get(column, "") for column in columns),
        units=tuple(heading.units.get(column, "") for column in columns),
        width=_width(early, columns, heading),
        word_columns=_named_word_columns(others, heading, early[0]),
        left_out=(
            *_filled_columns(others, heading, [*early, rows[-1]]),
            *_empty_channels(others, heading, early),
        ),
        header_lines=frozenset(header_lines),
        preamble=find_preamble(above, early, columns),
    )


def _width(early: Sequence[list[str]], columns: Sequence[int], heading: Heading) -> int:
    """Return the cells in a row, judged by the last early rows, where a side preamble has ended."""
    filled = [len("\t".join(cells).rstrip("\t").split("\t")) for cells in early[-2:]]
    return max(*filled, columns[-1] + 1, *(column + 1 for column in heading.names))


def _named_word_columns(
    others: Sequence[int], heading: Heading, first_row: list[str]
) -> dict[str, int]:
    names = heading.names
    return {names[column]: column for column in others if names.get(column) and first_row[column]}


def _filled_columns(
    others: Sequence[int], heading: Heading, rows: Sequence[list[str]]
) -> list[str]:
    """Return the names of the ``others`` that have text in every one of the rows."""
    return [
        heading.names.get(column) or f"column {column + 1}"
        for column in others
        if all(column < len(cells) and cells[column] for cells in rows)
    ]


def _empty_channels(
    others: Sequence[int], heading: Heading, rows: Sequence[list[str]]
) -> list[str]:
    """Return the names of the ``others`` that are empty, although they are headed as channels.

    Other empty columns are no loss: Rigol keeps settings in headings that stand over nothing.
    """
    filled = {column for cells in rows for column, cell in enumerate(cells) if cell}
    empty = [column for column in others if column not in filled and column in heading.names]
    return [
        heading.names[column]
        for column in empty
        if heading.units.get(column) or _CHANNEL_NAME.fullmatch(heading.names[column])
    ]


def _with_rich_cells(layout: TableLayout, rows: Sequence[list[str]]) -> TableLayout:
    """Return the layout with the columns marked that are complex, or have units in their cells."""
    decimal = layout.dialect.decimal or "."
    units = list(layout.units)
    complex_columns = set()
    cell_units = {}
    for index, column in enumerate(layout.columns):
        cells = [row[column] for row in rows if column < len(row)]
        if any(parse_complex(cell, decimal) is not None for cell in cells):
            complex_columns.add(index)
        elif first_with_unit := next(filter(None, map(split_unit, cells)), None):
            # Values are converted to the heading's unit if that measures the same quantity as the
            # cells do. Otherwise the cells' unit, without its prefix, replaces the heading's.
            base = first_with_unit[1].base
            in_heading = split_unit(f"1 {units[index]}")
            if in_heading is not None and in_heading[1].base == base:
                cell_units[column] = in_heading[1]
            else:
                cell_units[column] = Unit(1.0, base)
                units[index] = base
    return dataclasses.replace(
        layout,
        units=tuple(units),
        complex_columns=frozenset(complex_columns),
        cell_units=cell_units,
    )


class _LazyRows(Sequence[list[str]]):
    """Lines that are split into cells only when they are looked at, because few of them are."""

    def __init__(self, dialect: CsvDialect, lines: list[str]) -> None:
        self._dialect = dialect
        self._lines = lines

    def __len__(self) -> int:
        return len(self._lines)

    @overload
    def __getitem__(self, index: int) -> list[str]: ...

    @overload
    def __getitem__(self, index: slice) -> list[list[str]]: ...

    def __getitem__(self, index: int | slice) -> list[str] | list[list[str]]:
        if isinstance(index, slice):
            return [self._dialect.split(line) for line in self._lines[index]]
        return self._dialect.split(self._lines[index])

    def is_wider_than(self, cells: int) -> bool:
        # A filled cell and its delimiter take two characters, so short lines need no splitting.
        return max(map(len, self._lines)) > 2 * cells and any(len(row) > cells for row in self)
