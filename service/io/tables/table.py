"""Reads the rows of a table of numbers in delimited text, as instruments and spreadsheets save it.

:class:`TableReader` learns the layout from the file's first chunk, and then reads any length in
constant memory. The CSV reader uses it for recordings. :func:`read_table` loads a small table
whole, for a campaign's tables of matrices.

Each chunk goes to a compiled parser first. Only a chunk that holds something unusual is parsed cell
by cell, where comments, repeated headers and a footer are skipped and any other fault is refused.
"""

from __future__ import annotations

import codecs
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.support.text import MAX_TEXT_BYTES, decoding_errors, detect_encoding, tidy
from ..disk import report_truncation
from .cells import parse_complex, split_unit
from .compiled import by_arrow, by_numpy
from .dialect import DECIMAL_HINT, SIDE_PREAMBLE_ROWS, is_blank, is_comment
from .layout import find_layout
from .quantities import AmbiguousNumberError, parse_number

# How much of the file is parsed at a time. The data must start well inside the first chunk. It is a
# chosen size, which trades the parsers' overhead for each call against memory.
CHUNK_BYTES = 1 << 20
# A chosen limit, which leaves 64 characters for each of the 1,024 columns that a table may have.
MAX_LINE_CHARACTERS = 1 << 16
# Text after the last row is left out with a warning. More lines than this chosen number are taken
# for spoilt data, and are refused.
_MAX_FOOTER_LINES = 100


@dataclass(frozen=True, eq=False)
class Table:
    """A whole table. Columns that hold words are kept apart from those that hold numbers."""

    path: Path
    names: tuple[str, ...]
    """The name of each column of numbers, without its unit. It is empty if the file gives none."""
    units: tuple[str, ...]
    """The unit of each column of numbers. It is empty if the file gives none."""
    values: NDArray[np.float64]
    """``[row, column]``, with NaN for an empty cell."""
    lines: NDArray[np.int64]
    """``[row]``: each row's line number in the file, for messages."""
    words: dict[str, list[str]]
    """The cells of each named column of words."""
    warnings: tuple[Diagnostic, ...] = ()
    """The reader's warnings, such as of text after the last row."""


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Read a table that fits in memory. ``decimal`` is needed only where the file is ambiguous."""
    reader = TableReader(path, decimal)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for a table")
    layout = reader.layout
    values, line_numbers = [], []
    words: dict[str, list[str]] = {name: [] for name in layout.word_columns}
    for chunk in reader.chunks(keep_lines=True):
        values.append(chunk.values)
        line_numbers.append(chunk.line_numbers)
        for name, column in layout.word_columns.items():
            rows = map(layout.dialect.split, chunk.lines)
            words[name] += [cells[column] if column < len(cells) else "" for cells in rows]
    return Table(
        path,
        layout.names,
        layout.units,
        np.concatenate(values),
        np.concatenate(line_numbers),
        words,
        tuple(reader.warnings),
    )


class ParsedRows(NamedTuple):
    """The rows of data in one chunk of a file."""

    values: NDArray[Any]
    """``[row, column]``, real or complex."""
    line_numbers: NDArray[np.int64]
    """``[row]``, from 1."""
    lines: Sequence[str]
    """The text of each row. It may be empty unless ``keep_lines`` was asked for."""


class _FooterLine(NamedTuple):
    """A line of text after the data, which is an error if more data follow it."""

    number: int
    text: str


class TableReader:
    """Reads a table of any length, a chunk at a time.

    ``decimal`` is the decimal mark if the user has stated it. ``allow_cut`` accepts a last line
    that stops halfway, with a warning. With ``rich``, cells such as ``1-2i`` and ``12 mV`` count as
    numbers.
    """

    def __init__(
        self, path: Path, decimal: str | None = None, allow_cut: bool = False, rich: bool = False
    ) -> None:
        self.path = path
        self.warnings: list[Diagnostic] = []
        """Complete once :meth:`chunks` has reached the end of the file."""
        self._allow_cut = allow_cut
        self._has_final_newline = True
        """Whether the text that was last split into lines ends with a line end."""
        first_lines = self._split_lines(next(self._read_text()), 0)
        self.layout = find_layout(first_lines, path, decimal, rich)

    def chunks(self, keep_lines: bool = False) -> Iterator[ParsedRows]:
        """Yield all the rows of data. With ``keep_lines``, each row's text comes with them."""
        lines_read = 0
        footer: list[_FooterLine] = []
        for text in self._read_text():
            first = max(lines_read, self.layout.first_line)
            lines = None  # pyarrow takes the text whole, so it is split only if that is needed.
            if lines_read < first or keep_lines:
                with_header = self._split_lines(text, lines_read)
                lines = with_header[first - lines_read :]
                lines_read = min(first, lines_read + len(with_header))
                text = "\n".join([*lines, ""])
            # After a footer has begun, any further row is an error that the slow parser names.
            values = None if footer else by_arrow(text, self.layout)
            if values is None:
                if lines is None:
                    lines = self._split_lines(text, lines_read)
                values = None if footer else by_numpy(lines, self.layout)
                if values is None:
                    lines_read += len(lines)
                    yield self._parse_cell_by_cell(lines, first + 1, footer)
                    continue
            lines_read += len(values)
            yield ParsedRows(values, np.arange(first + 1, lines_read + 1), lines or ())
        if footer:
            self.warnings.append(
                Diagnostic(
                    "text_after_table",
                    f"{self.path}: the text from line {footer[0].number} on is left out",
                )
            )

    def _read_text(self) -> Iterator[str]:
        """Yield the file's decoded text, in chunks of whole lines with their own line ends."""
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        with file:
            data = file.read(CHUNK_BYTES)
            encoding, bom_bytes = detect_encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)(decoding_errors(encoding))
            data = data[bom_bytes:]
            unfinished_line = ""
            while following := file.read(CHUNK_BYTES):
                text = unfinished_line + decoder.decode(data)
                # A carriage return at the very end may be the first half of a line end.
                searched = text.rstrip("\r")
                end = max(searched.rfind("\n"), searched.rfind("\r")) + 1
                unfinished_line = text[end:]
                if len(unfinished_line) > MAX_LINE_CHARACTERS:
                    raise self._line_too_long()
                yield text[:end]
                data = following
            yield unfinished_line + decoder.decode(data, final=True)

    def _split_lines(self, text: str, lines_before: int) -> list[str]:
        lines = tidy(text, str(self.path), lines_before).split("\n")
        self._has_final_newline = not lines[-1]
        if max(map(len, lines)) > MAX_LINE_CHARACTERS:
            raise self._line_too_long()
        return lines[:-1] if self._has_final_newline else lines

    def _parse_cell_by_cell(
        self, lines: list[str], first_number: int, footer: list[_FooterLine]
    ) -> ParsedRows:
        """Parse a chunk that the compiled parsers declined. Lines of text go to ``footer``."""
        layout = self.layout
        unended_number = None if self._has_final_newline else first_number + len(lines) - 1
        rows, numbers, kept_lines = [], [], []
        for number, line in enumerate(lines, first_number):
            if is_blank(line) or is_comment(line) or line in layout.header_lines:
                continue
            cells = layout.dialect.split(line)
            row = [self._parse_cell(cells[c], c, number) for c in layout.columns if c < len(cells)]
            if not row or row[0] is None:
                self._add_to_footer(footer, number, line, cells)
                continue
            if footer:
                raise self._not_a_number(*footer[0])
            if number == unended_number and (len(row) < len(layout.columns) or row[-1] is None):
                cause = f"line {number} stops halfway"
                self.warnings.append(report_truncation(self.path, cause, self._allow_cut))
                continue
            self._check_row(number, cells, row)
            rows.append(row)
            numbers.append(number)
            kept_lines.append(line)
        values = np.array(rows, complex if layout.complex_columns else float)
        return ParsedRows(
            values.reshape(-1, len(layout.columns)), np.array(numbers, np.int64), kept_lines
        )

    def _add_to_footer(
        self, footer: list[_FooterLine], number: int, line: str, cells: list[str]
    ) -> None:
        """Note a line that does not start with a number."""
        if "".join(cells).upper() == "END":  # Network analysers close a table with this word.
            return
        column = self.layout.columns[0]
        footer.append(_FooterLine(number, cells[column] if column < len(cells) else line))
        if len(footer) > _MAX_FOOTER_LINES:
            raise self._not_a_number(*footer[0])

    def _check_row(self, number: int, cells: list[str], row: list[complex | None]) -> None:
        """Refuse a row that has text in place of a number, or too few or too many cells."""
        layout = self.layout
        if None in row:
            raise self._not_a_number(number, cells[layout.columns[row.index(None)]])
        surplus = next(filter(None, cells[layout.width :]), "")
        is_side_setting = number <= layout.first_line + SIDE_PREAMBLE_ROWS and surplus[:1].isalpha()
        if len(row) < len(layout.columns) or (surplus and not is_side_setting):
            raise self._error(number, f"{len(cells)} cells, where others have {layout.width}")

    def _parse_cell(self, cell: str, column: int, number: int) -> complex | None:
        """Return a cell's value: NaN if the cell is empty, and None if it is no number."""
        if not cell:
            return math.nan
        decimal = self.layout.dialect.decimal
        if decimal != "," and "_" not in cell:  # Python's float would read "1_0" as 10.
            try:
                return float(cell)
            except ValueError:
                pass
        try:
            value = parse_number(cell, decimal)
            return self._parse_rich_cell(cell, column) if value is None else value
        except AmbiguousNumberError:
            cause = f"the mark in {cell} could be for decimals or thousands; {DECIMAL_HINT}"
            raise self._error(number, cause) from None

    def _parse_rich_cell(self, cell: str, column: int) -> complex | None:
        """Return a cell such as ``1-2i`` or ``12 mV``, if its column is of that kind, or None."""
        layout = self.layout
        if layout.columns.index(column) in layout.complex_columns:
            return parse_complex(cell, layout.dialect.decimal)
        column_unit = layout.cell_units.get(column)
        parts = split_unit(cell)
        if column_unit is None or parts is None:
            return None
        digits, unit = parts
        if unit.base != column_unit.base:
            return None
        value = parse_number(digits, layout.dialect.decimal)
        return None if value is None else value * unit.factor / column_unit.factor

    def _line_too_long(self) -> InputError:
        cause = f"a line of over {MAX_LINE_CHARACTERS} characters; samples go down the rows"
        return InputError(f"{self.path} has {cause}")

    def _not_a_number(self, number: int, text: str) -> InputError:
        return self._error(number, f"{text[:40]!r} is not a number")

    def _error(self, number: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {number}: {cause}")
