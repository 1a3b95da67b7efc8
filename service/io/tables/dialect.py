"""How a delimited text file is written, and where its rows of numbers begin."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ...core.errors import InputError
from .quantities import AmbiguousNumberError, parse_number

DECIMAL_HINT = 'say which with decimal = "," or "." under [input], or save the file with points'
_SPREADSHEET_ERROR = re.compile(r"#(?:N/?[AV]\b|[A-Z/0]{3,8}[!?])", re.IGNORECASE)
_SAMPLE_ROWS = 200
BESIDE_ROWS = 40  # a preamble that stands beside the data is shorter than this


@dataclass(frozen=True)
class CsvDialect:
    delimiter: str
    """A space stands for any run of blanks."""
    decimal: str | None
    """None until the file has shown one."""

    def split(self, line: str) -> list[str]:
        """The cells of a line, trimmed and unquoted."""
        if '"' not in line:
            cells = line.split() if self.delimiter == " " else line.split(self.delimiter)
        else:
            text = line.strip().replace("\t", " ") if self.delimiter == " " else line
            try:
                cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    try:
        return parse_number(cell) is not None
    except AmbiguousNumberError:
        return True


def is_blank(line: str) -> bool:
    """Empty, or what a spreadsheet leaves of an empty row."""
    return not line.strip(' \t,;|"\xa0\x0c')


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%", "!", "//")) and not _SPREADSHEET_ERROR.match(text)


def detect_dialect(lines: Sequence[str], name: str, decimal: str | None) -> CsvDialect:
    """From the last of ``lines``, which are rows of data if any are."""
    numbered = (line for line in reversed(lines) if re.search(r"\d", line) and not is_comment(line))
    rows = list(itertools.islice(numbered, _SAMPLE_ROWS))[::-1]
    if not rows:
        raise InputError(f"{name} holds no rows of numbers")

    def count(delimiter: str) -> int:
        """The rows that it splits, with a number among the cells."""
        split = [CsvDialect(delimiter, None).split(row) for row in rows]
        test = all if delimiter == " " else any
        return sum(len(cells) > 1 and test(map(is_number, cells)) for cells in split)

    counts = {mark: count(mark) for mark in "\t;| ," if any(mark in row for row in rows)}
    most = max(counts.values(), default=0)
    # Commas come last: they also split rows in which they mark decimals.
    delimiter = next((mark for mark, n in counts.items() if n > 0.7 * most), " ")
    if delimiter in " \t" and counts.get(",") and not re.search(r"[^,\s][ \t]+\S", rows[-1]):
        delimiter = "," if re.search(r",\s+\S", rows[-1]) else delimiter  # blanks only pad it
    if delimiter == "," and _one_column(lines, rows, name, decimal):
        return CsvDialect(";", ",")
    cells = [cell for row in rows for cell in CsvDialect(delimiter, None).split(row)]
    if delimiter == "," and sum(bool(re.match(r"0\d+e?[-+]", c)) for c in cells) > len(rows) / 20:
        raise InputError(f"{name}: commas mark both decimals and columns; save it with semicolons")
    return CsvDialect(delimiter, decimal or _decimal([c for c in cells if is_number(c)], delimiter))


def _decimal(numbers: Sequence[str], delimiter: str) -> str | None:
    marks = Counter(
        found[1]
        for cell in numbers
        if (found := re.search(r"([.,])\d*(?:[eE].*)?$", cell))
        and not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", cell)
    )
    if marks:
        return marks.most_common(1)[0][0]
    # Semicolons are what a spreadsheet uses where the comma is taken.
    return "," if delimiter == ";" and any("," in cell for cell in numbers) else None


def _one_column(lines: Sequence[str], rows: Sequence[str], name: str, decimal: str | None) -> bool:
    """Whether rows such as 0,25 are one number each, and not two."""
    numeric = [row.strip() for row in rows if all(map(is_number, row.strip(", ").split(",")))]
    pattern = re.compile(r"([-+]?\d+)(?:,(\d+)|(?=[eE])|$)([eE][-+]?\d+)?")
    parts = [found for row in numeric if (found := pattern.fullmatch(row))]
    if not parts or len(parts) < len(numeric) or decimal == ".":
        return False
    if decimal == "," or any(
        not p[2] or p[3] or p[1] == "-0" or re.match(r"0\d", p[2]) for p in parts
    ):
        return True
    words = [line for line in lines if not re.match(r"\s*[-+]?\d", line) and not is_blank(line)]
    if words:
        return len([cell for cell in words[-1].split(",") if cell.strip()]) < 2
    if len(parts) > 2 and all(int(p[1]) == int(parts[0][1]) + n for n, p in enumerate(parts)):
        return False
    raise InputError(f"{name}: a row such as {numeric[0]} is one number or two; {DECIMAL_HINT}")


def find_data(rows: Sequence[Sequence[str]], name: str) -> tuple[int, tuple[int, ...]]:
    """The first row of data among ``rows`` of cells, and the columns that hold numbers."""

    def numeric(cells: Sequence[str]) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(cells) if is_number(cell))

    def worded(cells: Sequence[str]) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(cells) if cell and not is_number(cell))

    votes: Counter[tuple[tuple[int, ...], tuple[int, ...]]] = Counter()
    for cells in reversed(rows[-_SAMPLE_ROWS:]):
        if columns := numeric(cells):
            words = worded(cells)
            # A short table must outvote a long preamble, whose rows are a word and a number.
            votes[columns, words] += len(columns) ** 2 * (1 if words else 30)
    if not votes:
        raise InputError(f"{name} holds no rows of numbers")
    (columns, words), _ = votes.most_common(1)[0]
    beside = columns[0] >= 2

    def matches(cells: Sequence[str]) -> bool:
        if len(cells) <= columns[-1] or not all(is_number(cells[column]) for column in columns):
            return False
        return beside or not cells[0] or is_number(cells[0]) or 0 in words

    start = next(index for index, cells in enumerate(rows) if matches(cells))
    for index in range(start + 1, min(start + 4, len(rows) - 1)):  # numbers in a title
        if len(rows[index]) > columns[-1] and not numeric(rows[index]) and matches(rows[index + 1]):
            start = index + 1 if index - start < 3 and rows[index][0][:1].isalpha() else start
            break
    while start and columns[0] == 0 and _is_damaged_data(rows[start - 1], columns):
        start -= 1
    # A channel may end before the others do.
    early = Counter(c for cells in rows[start : start + 2 * BESIDE_ROWS] for c in numeric(cells))
    return start, tuple(sorted({*columns, *(c for c, n in early.items() if n >= BESIDE_ROWS)}))


def _is_damaged_data(cells: Sequence[str], columns: Sequence[int]) -> bool:
    """A first row with an empty or a spoilt cell is data still, and not a heading or a setting."""
    if len(cells) < 2:
        return False
    if is_number(cells[0]):
        return len(cells) > columns[-1] or all(map(is_number, filter(None, cells)))
    rest = [cells[column] for column in columns[1:] if column < len(cells)]
    measured = len(rest) == len(columns) - 1 and all(map(is_number, rest))
    spoilt = not cells[0] or cells[0].startswith("#") or re.search(r"\d[.,]\d", cells[0])
    return bool(measured and spoilt and not all(map(str.isdigit, rest)))
