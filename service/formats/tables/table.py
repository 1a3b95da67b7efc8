"""Tables of numbers in delimited text, as instruments and spreadsheets save them."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...text import MAX_TEXT_BYTES, decoding_errors, detect_encoding, tidy
from ..disk import cut_short
from .dialect import (
    BESIDE_ROWS,
    DECIMAL_HINT,
    Dialect,
    detect_dialect,
    find_data,
    is_blank,
    is_comment,
    is_number,
)
from .quantities import AmbiguousNumberError, hertz_in, parse_number, seconds_in, volts_in

CHUNK_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 1 << 16
MAX_COLUMNS = 1024
_MAX_FOOTER_LINES = 100
_OTHER_UNITS = re.compile(r"db\w*|deg(rees?)?|°|rad(ians?)?|[mu]?[aw]|m2?|m²|%|ampere|sequence|-")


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


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Read a table that fits in memory. ``decimal`` is needed only where the file is ambiguous."""
    reader = TableReader(path, decimal)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for a table")
    values, lines = [], []
    words: dict[str, list[str]] = {name: [] for name in reader.word_columns}
    for block, numbers, texts in reader.blocks():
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
    )


class TableReader:
    """Learns the layout from the file's first chunk, then reads any length in constant memory."""

    def __init__(self, path: Path, decimal: str | None = None, allow_cut: bool = False) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._allow_cut = allow_cut
        self._ended = True
        head = next(self._chunks())
        self.dialect = detect_dialect(head, str(path), decimal)
        filled = [index for index, line in enumerate(head) if not is_blank(line)]
        plain = [index for index in filled if not is_comment(head[index])]
        if max(len(head[index]) for index in plain) > 2 * MAX_COLUMNS and any(
            len(self.dialect.split(head[index])) > MAX_COLUMNS for index in plain
        ):
            raise InputError(f"{path} has over {MAX_COLUMNS} columns; samples go down the rows")
        rows = _Rows(self.dialect, [head[index] for index in plain])
        start, self._columns = find_data(rows, str(path))
        self._first = plain[start]
        # Rows of data must never pass for a preamble because later ones have other columns.
        if sum(all(map(is_number, filter(None, cells))) for cells in rows[:start][-50:]) > 3:
            raise self._error(self._first + 1, "the rows above have other columns than this one")
        above = [self._cells(head[index]) for index in filled if index < self._first]
        names, units = _header(above, self._columns, self.dialect.delimiter == " ")
        self.names = tuple(names.get(column, "") for column in self._columns)
        self.units = tuple(units.get(column, "") for column in self._columns)
        first = rows[start]
        others = [column for column in range(len(first)) if column not in self._columns]
        self.word_columns = {names[c]: c for c in others if names.get(c) and first[c]}
        early = rows[start : start + BESIDE_ROWS]
        # Wider rows than this have a delimiter inside a number, or two rows run together.
        self._width = max(len("\t".join(cells).rstrip("\t").split("\t")) for cells in early[-2:])
        self._width = max(self._width, self._columns[-1] + 1, *(column + 1 for column in names))
        self._repeats = {head[index] for index in filled if index < self._first}
        self.preamble = _preamble(above, early, self._columns)

    def blocks(self) -> Iterator[tuple[NDArray[np.float64], NDArray[np.int64], Sequence[str]]]:
        """Runs of rows: their ``values[row, column]``, line numbers and text."""
        seen = 0
        footer: list[tuple[int, str]] = []
        for lines in self._chunks():
            first, seen = max(seen, self._first), seen + len(lines)
            lines = lines[len(lines) - (seen - first) :]
            values = None if footer else self._quickly(lines)
            if values is not None:
                yield values, np.arange(first + 1, seen + 1), lines
            else:
                yield self._carefully(lines, first + 1, footer)
        if footer:
            self.warnings.append(f"{self.path}: the text from line {footer[0][0]} on is left out")

    def _cells(self, line: str) -> list[str]:
        return self.dialect.split(re.sub(r"^\s*(?:[#%!]+|//) *", "", line))

    def _chunks(self) -> Iterator[list[str]]:
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        with file:
            data = file.read(CHUNK_BYTES)
            encoding, mark = detect_encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)(decoding_errors(encoding))
            data, rest, count = data[mark:], "", 0
            while True:
                following = file.read(CHUNK_BYTES)
                text = rest + decoder.decode(data, final=not following)
                # A carriage return at the very end may be half of a line's end.
                whole = text.rstrip("\r") if following else text
                cut = max(whole.rfind("\n"), whole.rfind("\r")) + 1 if following else len(text)
                lines, rest = tidy(text[:cut], str(self.path), count).split("\n"), text[cut:]
                self._ended = not lines[-1]
                lines = lines[:-1] if self._ended else lines
                if max(len(rest), *map(len, lines), 0) > MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.path} has a line of over {MAX_LINE_CHARACTERS} characters; "
                        "samples go down the rows"
                    )
                yield lines
                if not following:
                    return
                data, count = following, count + len(lines)

    def _quickly(self, lines: list[str]) -> NDArray[np.float64] | None:
        """By NumPy's parser, if the rows are all alike and plain."""
        delimiter, text = self.dialect.delimiter, "\n".join(lines)
        if not lines or is_blank(lines[0]) or "#" in text:
            return None
        cells = self.dialect.split(lines[0])
        if any(cells[self._width :]):
            return None
        if delimiter == " ":
            if len(text.split()) != len(cells) * len(lines):
                return None
        elif text.count(delimiter) != (len(cells) - 1) * len(lines):
            return None
        if self.dialect.decimal == "," and delimiter != ",":
            if "." in text:
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            values = np.loadtxt(
                lines,
                delimiter=None if delimiter == " " else delimiter,
                usecols=self._columns,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return values if len(values) == len(lines) else None

    def _carefully(
        self, lines: list[str], first: int, footer: list[tuple[int, str]]
    ) -> tuple[NDArray[np.float64], NDArray[np.int64], list[str]]:
        rows, numbers, texts = [], [], []
        for number, line in enumerate(lines, first):
            if is_blank(line) or is_comment(line) or line in self._repeats:
                continue
            cells = self.dialect.split(line)
            row = [self._value(cells[c], number) for c in self._columns if c < len(cells)]
            short = len(row) < len(self._columns)
            if not row or row[0] is None:
                footer.append((number, cells[self._columns[0]] if row else line))
                if len(footer) <= _MAX_FOOTER_LINES:
                    continue
            if footer:
                raise self._error(footer[0][0], f"{footer[0][1][:40]!r} is not a number")
            if number == first + len(lines) - 1 and not self._ended and (short or row[-1] is None):
                cause = f"line {number} stops halfway"
                self.warnings.append(cut_short(self.path, cause, self._allow_cut))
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
        values = np.array(rows, np.float64).reshape(-1, len(self._columns))
        return values, np.array(numbers, np.int64), texts

    def _value(self, cell: str, line: int) -> float | None:
        if not cell:
            return math.nan
        if self.dialect.decimal != "," and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        try:
            return parse_number(cell, self.dialect.decimal)
        except AmbiguousNumberError:
            cause = f"the mark in {cell} could be for decimals or thousands; {DECIMAL_HINT}"
            raise self._error(line, cause) from None

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")


class _Rows(Sequence[list[str]]):
    """Lines that are split only when looked at, as few of a chunk's are."""

    def __init__(self, dialect: Dialect, lines: list[str]) -> None:
        self._dialect, self._lines = dialect, lines

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index):  # type: ignore[no-untyped-def]
        if isinstance(index, slice):
            return [self._dialect.split(line) for line in self._lines[index]]
        return self._dialect.split(self._lines[index])


def _preamble(
    above: Sequence[list[str]], early: Sequence[list[str]], columns: Sequence[int]
) -> tuple[str, ...]:
    """The rows above the data and the runs of cells beside it, with tabs between the cells."""
    # One maker writes settings as two more columns of its two header rows.
    stacked = [
        f"{key}\t{value}"
        for upper, lower in zip(above[-2:-1], above[-1:], strict=False)
        for key, value in list(zip(upper, lower, strict=False))[columns[-1] + 1 :]
    ]
    beside = "\n".join(
        "\t".join("\n" if column in columns else cell for column, cell in enumerate(cells))
        for cells in early
    )
    parts = [*stacked, *map("\t".join, above), *beside.split("\n")]
    return tuple(part.strip() for part in parts if part.strip())


def _is_unit(text: str) -> bool:
    known = seconds_in(text) or hertz_in(text) or volts_in(text)
    return bool(known or _OTHER_UNITS.fullmatch(text.lower()))


def _header(
    above: Sequence[list[str]], columns: Sequence[int], spaced: bool
) -> tuple[dict[int, str], dict[int, str]]:
    """Names and units by column, from the rows just above the data."""
    names: dict[int, str] = {}
    units: dict[int, str] = {}
    for cells in reversed([row for row in above[-3:] if row]):
        if spaced:  # "Time (s)" is one cell
            cells = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells)) or [""]
        own = [cells[column] if column < len(cells) else "" for column in columns]
        bare = [cell.strip("()[] ") for cell in own]
        bracketed = any(cell.startswith(("(", "[")) and _is_unit(cell[1:-1]) for cell in own)
        if not units and any(bare) and (bracketed or all(_is_unit(cell) for cell in bare if cell)):
            units = dict(zip(columns, bare, strict=True))
            continue
        # Names may be numbers, as in "x-axis,1,2", but a setting's value is no name.
        numbers = [cell for cell in own if is_number(cell)]
        plausible = not numbers or ((units or len(own) > 2) and all(map(str.isdigit, numbers)))
        setting = cells[0].endswith(":") and (columns[0] > 0 or len(own) == 1)
        if plausible and all(own[1:]) and own[-1] and not (setting or "=" in own[-1]):
            names = {column: cell for column, cell in enumerate(cells) if cell}
            break
        if units or len(own) < 2 or len([cell for cell in cells if cell]) > 1:
            break
    for column, name in names.items():
        found = re.fullmatch(
            r"(.*?)[\s_]*(?:[(\[]([^()\[\]]*)[)\]]|(?:\bin |/ ?)(\S+))", name[:200]
        )
        labelled = found and re.fullmatch(r"(?i)ch?\d+", found[2] or "")  # as in "X(CH1)"
        if found and labelled:
            names[column] = found[2]
        elif found and (found[2] is not None or _is_unit(found[3])):
            names[column] = found[1]
            units[column] = (found[2] or found[3] or "").strip()
    return names, units
