"""Tables of numbers in delimited text, as instruments and spreadsheets save them."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ...core.support.text import MAX_TEXT_BYTES, decoding_errors, detect_encoding, tidy
from ..disk import report_truncation
from .cells import parse_complex, plain_numbers, split_unit
from .compiled import by_arrow, by_numpy
from .dialect import (
    BESIDE_ROWS,
    DECIMAL_HINT,
    CsvDialect,
    detect_dialect,
    find_data,
    is_blank,
    is_comment,
    is_number,
)
from .heading import find_heading, find_preamble
from .quantities import AmbiguousNumberError, parse_number

CHUNK_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 1 << 16
MAX_COLUMNS = 1024
_MAX_FOOTER_LINES = 100
_HEAD_LINES = 2000
_CHANNEL = re.compile(r"ch(annel)? ?\d+", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """A whole table. Columns that hold words are kept apart from those that hold numbers."""

    path: Path
    names: tuple[str, ...]
    """Of the columns of numbers, without their units; empty where the file has none."""
    units: tuple[str, ...]
    """From "Name (unit)", "Name [unit]" or a row of units; empty where the file has none."""
    values: NDArray[np.float64]
    """``[row, column]``; NaN for an empty cell."""
    lines: NDArray[np.int64]
    """``[row]``: the line of the file, for messages."""
    words: dict[str, list[str]]
    """Each named column of words, by row."""
    warnings: tuple[Diagnostic, ...] = ()
    """The reader's warnings, such as of text after the last row."""


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Read a table that fits in memory. ``decimal`` is needed only where the file is ambiguous."""
    reader = TableReader(path, decimal)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for a table")
    values, lines = [], []
    words: dict[str, list[str]] = {name: [] for name in reader.word_columns}
    for block, numbers, texts in reader.blocks(texts=True):
        values.append(block)
        lines.append(numbers)
        for name, column in reader.word_columns.items():
            words[name] += ["".join(reader.dialect.split(t)[column : column + 1]) for t in texts]
    return Table(
        path,
        reader.names,
        reader.units,
        np.concatenate(values),
        np.concatenate(lines),
        words,
        tuple(reader.warnings),
    )


class TableReader:
    """Learns the layout from the file's first chunk, then reads any length in constant memory."""

    def __init__(
        self, path: Path, decimal: str | None = None, allow_cut: bool = False, rich: bool = False
    ) -> None:
        """``rich``: a column of complex numbers, or of numbers with units, is one of numbers."""
        self.path = path
        self.warnings: list[Diagnostic] = []
        self._allow_cut = allow_cut
        self._ended = True
        head = written = _enough(self._lines(next(self._chunks()), 0))
        if rich and sum(plain_numbers(line) != line for line in head[-200:]) > len(head[-200:]) / 4:
            head = [plain_numbers(line) for line in written]
        self.dialect = detect_dialect(head, str(path), decimal)
        filled = [index for index, line in enumerate(head) if not is_blank(line)]
        plain = [index for index in filled if not is_comment(head[index])]
        if max(len(head[index]) for index in plain) > 2 * MAX_COLUMNS and any(
            len(self.dialect.split(head[index])) > MAX_COLUMNS for index in plain
        ):
            raise InputError(f"{path} has over {MAX_COLUMNS} columns; samples go down the rows")
        rows = _LazyRows(self.dialect, [head[index] for index in plain])
        start, self._columns = find_data(rows, str(path))
        self._first = plain[start]
        # Rows of data must never pass for a preamble because later ones have other columns.
        if sum(all(map(is_number, filter(None, cells))) for cells in rows[:start][-50:]) > 3:
            raise self._error(self._first + 1, "the rows above have other columns than this one")
        above = [self._cells(head[index]) for index in filled if index < self._first]
        names, units = find_heading(above, self._columns, self.dialect.delimiter == " ")
        self.names = tuple(names.get(column, "") for column in self._columns)
        self.units = tuple(units.get(column, "") for column in self._columns)
        first = rows[start]
        others = [column for column in range(len(first)) if column not in self._columns]
        self.word_columns = {names[c]: c for c in others if names.get(c) and first[c]}
        early = rows[start : start + BESIDE_ROWS]
        # Wider rows than this have a delimiter inside a number, or two rows run together.
        self._width = max(len("\t".join(cells).rstrip("\t").split("\t")) for cells in early[-2:])
        self._width = max(self._width, self._columns[-1] + 1, *(column + 1 for column in names))
        self.left_out = [
            names.get(c) or f"column {c + 1}"
            for c in others
            if all(c < len(cells) and cells[c] for cells in (*early, rows[-1]))
        ]
        filled_in = {c for cells in early for c, cell in enumerate(cells) if cell}
        # Some makers keep their settings in headings, over nothing.
        empty = [c for c in others if c not in filled_in and c in names]
        self.left_out += [names[c] for c in empty if units.get(c) or _CHANNEL.fullmatch(names[c])]
        """The columns that are filled with words, and the channels that are empty."""
        self.complex: set[int] = set()
        """Which of ``names`` are."""
        self._cell_units: dict[int, tuple[float, str]] = {}
        if head is not written:
            self._learn_cells([self.dialect.split(written[index]) for index in plain[start:][:200]])
        self._repeats = {head[index] for index in filled if index < self._first}
        self.preamble = find_preamble(above, early, self._columns)

    def blocks(
        self, texts: bool = False
    ) -> Iterator[tuple[NDArray[Any], NDArray[np.int64], Sequence[str]]]:
        """Runs of rows: their ``values[row, column]``, line numbers and, if asked for, text."""
        seen, layout = 0, (self.dialect, self._columns, self._width)
        footer: list[tuple[int, str]] = []
        for text in self._chunks():
            first, lines = max(seen, self._first), None
            if seen < self._first or texts:
                lines = self._lines(text, seen)
                seen, lines = min(first, seen + len(lines)), lines[first - seen :]
                text = "\n".join([*lines, ""])
            values = None if footer else by_arrow(text, *layout)
            if values is None:
                lines = self._lines(text, seen) if lines is None else lines
                values = None if footer else by_numpy(lines, *layout)
            if values is None:
                seen += len(lines or ())
                yield self._carefully(lines or [], first + 1, footer)
            else:
                seen += len(values)
                yield values, np.arange(first + 1, seen + 1), lines or ()
        if footer:
            self.warnings.append(
                Diagnostic(
                    "text_after_table",
                    f"{self.path}: the text from line {footer[0][0]} on is left out",
                )
            )

    def _cells(self, line: str) -> list[str]:
        return self.dialect.split(re.sub(r"^\s*(?:[#%!]+|//) *", "", line))

    def _chunks(self) -> Iterator[str]:
        """Whole lines, as they are written."""
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        with file:
            data = file.read(CHUNK_BYTES)
            encoding, mark = detect_encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)(decoding_errors(encoding))
            data, rest = data[mark:], ""
            while True:
                following = file.read(CHUNK_BYTES)
                text = rest + decoder.decode(data, final=not following)
                # A carriage return at the very end may be half of a line's end.
                whole = text.rstrip("\r") if following else text
                cut = max(whole.rfind("\n"), whole.rfind("\r")) + 1 if following else len(text)
                if len(rest := text[cut:]) > MAX_LINE_CHARACTERS:
                    raise self._too_long()
                yield text[:cut]
                if not following:
                    return
                data = following

    def _lines(self, text: str, before: int) -> list[str]:
        lines = tidy(text, str(self.path), before).split("\n")
        self._ended = not lines[-1]
        if max(map(len, lines)) > MAX_LINE_CHARACTERS:
            raise self._too_long()
        return lines[:-1] if self._ended else lines

    def _too_long(self) -> InputError:
        cause = f"a line of over {MAX_LINE_CHARACTERS} characters; samples go down the rows"
        return InputError(f"{self.path} has {cause}")

    def _carefully(
        self, lines: list[str], first: int, footer: list[tuple[int, str]]
    ) -> tuple[NDArray[Any], NDArray[np.int64], list[str]]:
        rows, numbers, texts = [], [], []
        for number, line in enumerate(lines, first):
            if is_blank(line) or is_comment(line) or line in self._repeats:
                continue
            cells = self.dialect.split(line)
            row = [self._value(cells[c], c, number) for c in self._columns if c < len(cells)]
            short = len(row) < len(self._columns)
            if not row or row[0] is None:
                if "".join(cells).upper() == "END":  # as analysers close a table
                    continue
                footer.append((number, cells[self._columns[0]] if row else line))
                if len(footer) <= _MAX_FOOTER_LINES:
                    continue
            if footer:
                raise self._error(footer[0][0], f"{footer[0][1][:40]!r} is not a number")
            if number == first + len(lines) - 1 and not self._ended and (short or row[-1] is None):
                cause = f"line {number} stops halfway"
                self.warnings.append(report_truncation(self.path, cause, self._allow_cut))
                continue
            if None in row:
                cell = cells[self._columns[row.index(None)]]
                raise self._error(number, f"{cell[:40]!r} is not a number")
            extra = next(filter(None, cells[self._width :]), None)
            setting = extra and number <= self._first + BESIDE_ROWS and extra[0].isalpha()
            if short or (extra and not setting):
                raise self._error(number, f"{len(cells)} cells, where others have {self._width}")
            rows.append(row)
            numbers.append(number)
            texts.append(line)
        values = np.array(rows, complex if self.complex else float).reshape(-1, len(self._columns))
        return values, np.array(numbers, np.int64), texts

    def _value(self, cell: str, column: int, line: int) -> complex | None:
        if not cell:
            return math.nan
        if self.dialect.decimal != "," and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        try:
            value = parse_number(cell, self.dialect.decimal)
            return self._rich_value(cell, column) if value is None else value
        except AmbiguousNumberError:
            cause = f"the mark in {cell} could be for decimals or thousands; {DECIMAL_HINT}"
            raise self._error(line, cause) from None

    def _learn_cells(self, rows: Sequence[list[str]]) -> None:
        """Which columns are complex, and which have units in their cells."""
        units = list(self.units)
        for place, column in enumerate(self._columns):
            cells = [row[column] for row in rows if column < len(row)]
            if any(parse_complex(cell, self.dialect.decimal or ".") is not None for cell in cells):
                self.complex.add(place)
            elif found := next(filter(None, map(split_unit, cells)), None):
                # A cell's own unit counts. Values are given in the heading's, if that agrees.
                headed = split_unit(f"1 {units[place]}")
                if headed is None or headed[2] != found[2]:
                    headed, units[place] = ("", 1.0, found[2]), found[2]
                self._cell_units[column] = headed[1:]
        self.units = tuple(units)

    def _rich_value(self, cell: str, column: int) -> complex | None:
        if self._columns.index(column) in self.complex:
            return parse_complex(cell, self.dialect.decimal)
        found, own = split_unit(cell), self._cell_units.get(column)
        if found is None or own is None or found[2] != own[1]:
            return None
        number = parse_number(found[0], self.dialect.decimal)
        return None if number is None else number * found[1] / own[0]

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")


def _enough(lines: list[str]) -> list[str]:
    """The first few thousand, if they already end as the whole run does: in rows of data."""
    samples = [*lines[_HEAD_LINES - 500 : _HEAD_LINES : 50], *lines[-1:]]
    alike = len({re.sub(r"[-+\deE. ]", "", line) for line in samples}) == 1
    return lines[:_HEAD_LINES] if alike else lines


class _LazyRows(Sequence[list[str]]):
    """Lines that are split only when looked at, as few of a chunk's are."""

    def __init__(self, dialect: CsvDialect, lines: list[str]) -> None:
        self._dialect, self._lines = dialect, lines

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index):  # type: ignore[no-untyped-def]
        if isinstance(index, slice):
            return [self._dialect.split(line) for line in self._lines[index]]
        return self._dialect.split(self._lines[index])
