"""Guesses how a delimited text file is written: its delimiter, its decimal mark, and its first row.

``layout`` calls :func:`detect_dialect` and then :func:`find_data` on the start of a file. Both
judge by the last lines that they are given, because a preamble of settings may fill the first ones.
A file that could be read in two ways is refused, with a message that says how to settle it.

The limits below are chosen values, which the tests hold to the styles of many makers' files.
"""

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

# How many rows a guess is based on: enough to outvote a footer or a few damaged rows, and few
# enough to parse cell by cell.
SAMPLE_ROWS = 200
# Some oscilloscopes write their settings in columns beside the first rows of data. Such a side
# preamble is taken to be shorter than this, and a longer column of numbers to be a channel.
SIDE_PREAMBLE_ROWS = 40
# A side preamble stands left of the data if the numbers start in this column or later, because a
# setting takes two cells: its name and its value.
_SIDE_PREAMBLE_COLUMNS = 2

# The delimiters in order of preference. The comma is last, as it also splits decimal commas.
_DELIMITERS = "\t;| ,"
# The first delimiter is taken that splits over this share of the rows that the best one splits. The
# margin allows for preamble lines that use another delimiter.
_DELIMITER_SHARE = 0.7
# A decimal comma that was taken for a delimiter leaves cells such as "05e-3". A file is refused if
# it has more of those than one in this many rows; fewer may be dates in its preamble.
_ROWS_PER_SPLIT_NUMBER = 20
# A row of numbers alone has this many times the votes of a row that also holds words. So a short
# table outvotes a long preamble, whose rows are a word and a number.
_NUMBERS_ONLY_WEIGHT = 30
# Up to this many rows of numbers above a row of headings are a title, and not data.
_MOST_TITLE_ROWS = 2

# A spreadsheet's error value, such as #N/A or #DIV/0!, starts like a comment but is a bad cell.
_SPREADSHEET_ERROR = re.compile(r"#(?:N/?[AV]\b|[A-Z/0]{3,8}[!?])", re.IGNORECASE)
# A number such as 1,234 or 1.234.567, whose marks may stand between thousands.
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
# A row that could be one number with a decimal comma, such as "0,25", "1,5e-3" or "7".
_DECIMAL_COMMA_ROW = re.compile(
    r"(?P<whole>[-+]?\d+)(?:,(?P<fraction>\d+)|(?=[eE])|$)(?P<exponent>[eE][-+]?\d+)?"
)

Cells = Sequence[str]


@dataclass(frozen=True)
class CsvDialect:
    """The marks with which a file separates its cells and writes its decimals."""

    delimiter: str
    """The character between cells. A space stands for any number of blanks."""
    decimal: str | None
    """The decimal mark, "." or ",". None if the start of the file does not show one."""

    def split(self, line: str) -> list[str]:
        """Return the cells of a line, without quotes or surrounding blanks."""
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
    """Return whether a cell is a number, with either decimal mark."""
    try:
        return parse_number(cell) is not None
    except AmbiguousNumberError:
        return True


def holds_only_numbers(cells: Cells) -> bool:
    """Return whether every cell that is not empty is a number."""
    return all(is_number(cell) for cell in cells if cell)


def is_blank(line: str) -> bool:
    """Return whether a line is empty, or has only the delimiters of a spreadsheet's empty row."""
    return not line.strip(' \t,;|"\xa0\x0c')


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%", "!", "//")) and not _SPREADSHEET_ERROR.match(text)


def detect_dialect(lines: Sequence[str], name: str, decimal: str | None) -> CsvDialect:
    """Return the dialect of the file ``name``, which starts with ``lines``.

    ``decimal`` is the decimal mark if the user has stated it.
    """
    with_digits = (
        line for line in reversed(lines) if re.search(r"\d", line) and not is_comment(line)
    )
    rows = list(itertools.islice(with_digits, SAMPLE_ROWS))[::-1]
    if not rows:
        raise InputError(f"{name} holds no rows of numbers")
    delimiter = _guess_delimiter(rows)
    if delimiter == "," and _is_one_column(lines, rows, name, decimal):
        return CsvDialect(";", ",")  # The rows hold no semicolon, so each stays one cell.
    cells = [cell for row in rows for cell in CsvDialect(delimiter, None).split(row)]
    split_numbers = sum(1 for cell in cells if re.match(r"0\d+e?[-+]", cell))
    if delimiter == "," and split_numbers > len(rows) / _ROWS_PER_SPLIT_NUMBER:
        raise InputError(f"{name}: commas mark both decimals and columns; save it with semicolons")
    return CsvDialect(delimiter, decimal or _guess_decimal_mark(cells, delimiter))


def _guess_delimiter(rows: Sequence[str]) -> str:
    counts = {
        delimiter: _count_split_rows(rows, delimiter)
        for delimiter in _DELIMITERS
        if any(delimiter in row for row in rows)
    }
    enough = _DELIMITER_SHARE * max(counts.values(), default=0)
    delimiter = next((delimiter for delimiter, count in counts.items() if count > enough), " ")
    # In a row such as "1, 2, 3", the commas separate the cells and the blanks only pad them.
    blanks_only_pad = re.search(r",\s+\S", rows[-1]) and not re.search(r"[^,\s][ \t]+\S", rows[-1])
    if delimiter in " \t" and counts.get(",") and blanks_only_pad:
        return ","
    return delimiter


def _count_split_rows(rows: Sequence[str], delimiter: str) -> int:
    """Return how many rows a delimiter splits into cells of which at least one is a number.

    Blanks also separate the words of any sentence, so for them every cell must be a number.
    """
    dialect = CsvDialect(delimiter, None)
    enough = all if delimiter == " " else any
    return sum(
        len(cells) > 1 and enough(map(is_number, cells)) for cells in map(dialect.split, rows)
    )


def _guess_decimal_mark(cells: Cells, delimiter: str) -> str | None:
    """Return the commonest mark among the numbers in which it can only be a decimal mark."""
    numbers = [cell for cell in cells if is_number(cell)]
    marks: Counter[str] = Counter()
    for number in numbers:
        last_mark = re.search(r"([.,])\d*(?:[eE].*)?$", number)
        if last_mark and not _MAYBE_GROUPED.fullmatch(number):
            marks[last_mark[1]] += 1
    if marks:
        return marks.most_common(1)[0][0]
    # A spreadsheet separates cells with semicolons in those countries that use a decimal comma.
    return "," if delimiter == ";" and any("," in number for number in numbers) else None


def _is_one_column(
    lines: Sequence[str], rows: Sequence[str], name: str, decimal: str | None
) -> bool:
    """Return whether rows such as "0,25" are one number each, and not two integers."""
    numeric = [row.strip() for row in rows if all(map(is_number, row.strip(", ").split(",")))]
    matches = [found for row in numeric if (found := _DECIMAL_COMMA_ROW.fullmatch(row))]
    if not matches or len(matches) < len(numeric) or decimal == ".":
        return False
    if decimal == "," or any(map(_cannot_be_two_integers, matches)):
        return True
    if headings := _count_headings(lines):
        return headings == 1
    first_numbers = [int(found["whole"]) for found in matches]
    counts_rows = all(after == before + 1 for before, after in itertools.pairwise(first_numbers))
    if len(matches) > 2 and counts_rows:
        return False  # The first of two columns is an index.
    raise InputError(f"{name}: a row such as {numeric[0]} is one number or two; {DECIMAL_HINT}")


def _cannot_be_two_integers(row: re.Match[str]) -> bool:
    """Return whether a row is like "7", "1,5e3", "-0,5" or "1,05"."""
    fraction = row["fraction"]
    return bool(
        not fraction or row["exponent"] or row["whole"] == "-0" or re.match(r"0\d", fraction)
    )


def _count_headings(lines: Sequence[str]) -> int:
    """Return the number of comma-separated headings in the last line of text, or 0 if none."""
    texts = [line for line in lines if not re.match(r"\s*[-+]?\d", line) and not is_blank(line)]
    if not texts:
        return 0
    return max(1, sum(1 for cell in texts[-1].split(",") if cell.strip()))


@dataclass(frozen=True)
class _RowPattern:
    """Which columns of a row hold numbers, and which hold words."""

    numbers: tuple[int, ...]
    words: tuple[int, ...]

    @classmethod
    def of(cls, cells: Cells) -> _RowPattern:
        numbers = tuple(column for column, cell in enumerate(cells) if is_number(cell))
        words = tuple(column for column, cell in enumerate(cells) if cell and column not in numbers)
        return cls(numbers, words)

    def fits(self, cells: Cells) -> bool:
        """Return whether a row has numbers where this pattern has, and is not a named setting."""
        if len(cells) <= self.numbers[-1] or not all(is_number(cells[c]) for c in self.numbers):
            return False
        word_may_lead = self.numbers[0] >= _SIDE_PREAMBLE_COLUMNS or 0 in self.words
        return word_may_lead or not cells[0] or is_number(cells[0])


def find_data(rows: Sequence[Cells], name: str) -> tuple[int, tuple[int, ...]]:
    """Return the index of the first row of data, and the columns that hold numbers."""
    pattern = _commonest_pattern(rows[-SAMPLE_ROWS:], name)
    start = next(index for index, cells in enumerate(rows) if pattern.fits(cells))
    start = _skip_numeric_title(rows, start, pattern)
    while start and pattern.numbers[0] == 0 and _is_damaged_data(rows[start - 1], pattern.numbers):
        start -= 1
    # A channel may end before the others do, so that only the early rows show it.
    early_rows = rows[start : start + 2 * SIDE_PREAMBLE_ROWS]
    counts = Counter(column for cells in early_rows for column in _RowPattern.of(cells).numbers)
    early_columns = {column for column, count in counts.items() if count >= SIDE_PREAMBLE_ROWS}
    return start, tuple(sorted({*pattern.numbers, *early_columns}))


def _commonest_pattern(rows: Sequence[Cells], name: str) -> _RowPattern:
    """Return the pattern of the data, by a vote that favours wide rows of numbers alone."""
    votes: Counter[_RowPattern] = Counter()
    for cells in reversed(rows):  # In a tie, the pattern that ends the rows wins.
        pattern = _RowPattern.of(cells)
        if pattern.numbers:
            weight = 1 if pattern.words else _NUMBERS_ONLY_WEIGHT
            votes[pattern] += weight * len(pattern.numbers) ** 2
    if not votes:
        raise InputError(f"{name} holds no rows of numbers")
    return votes.most_common(1)[0][0]


def _skip_numeric_title(rows: Sequence[Cells], start: int, pattern: _RowPattern) -> int:
    """Return the row after the headings, if headings closely follow the numbers at ``start``."""
    for index in range(start + 1, min(start + _MOST_TITLE_ROWS + 1, len(rows) - 1)):
        cells = rows[index]
        is_text = len(cells) > pattern.numbers[-1] and not any(map(is_number, cells))
        if is_text and pattern.fits(rows[index + 1]):
            return index + 1 if cells[0][:1].isalpha() else start
    return start


def _is_damaged_data(cells: Cells, columns: Sequence[int]) -> bool:
    """Return whether a row just above the data is data too, with an empty or a spoilt cell.

    Such a row must not be dropped in silence as a heading or a setting.
    """
    if len(cells) < 2:
        return False
    if is_number(cells[0]):
        return len(cells) > columns[-1] or holds_only_numbers(cells)
    rest = [cells[column] for column in columns[1:] if column < len(cells)]
    rest_is_numeric = len(rest) == len(columns) - 1 and all(map(is_number, rest))
    first_is_spoilt = not cells[0] or cells[0].startswith("#") or re.search(r"\d[.,]\d", cells[0])
    # Whole numbers alone may be channels' names, as in the heading ",1,2".
    return bool(rest_is_numeric and first_is_spoilt and not all(map(str.isdigit, rest)))
