"""The fast paths for parsing a chunk of plain rows: pyarrow's CSV parser, or NumPy's.

Each function returns ``values[row, column]`` with exactly one row for each line. It returns None if
the chunk holds anything unusual, such as a comment, an empty cell or a row of another length. The
table reader then parses that chunk cell by cell, which is slow but can name a faulty line.
"""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from .dialect import CsvDialect, is_blank
from .layout import TableLayout

Values = NDArray[np.float64]


def by_arrow(text: str, layout: TableLayout) -> Values | None:
    """Parse the lines of ``text`` with pyarrow. Return None too if pyarrow is not installed."""
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    dialect, columns = layout.dialect, layout.columns
    first_line = re.match(r"[^\r\n]*", text)
    cell_count = first_line[0].count(dialect.delimiter) + 1 if first_line else 0
    if cell_count <= columns[-1] or "#" in text:
        return None
    names = [str(column) for column in range(cell_count)]
    types = {names[column]: pyarrow.float64() for column in columns}
    # Cells past the table's width must be empty, which is all that the null type accepts.
    types |= dict.fromkeys(names[layout.width :], pyarrow.null())
    data = text.encode(errors="replace")
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                decimal_point=dialect.decimal or ".",
            ),
            pyarrow.system_memory_pool(),
        )
    except pyarrow.ArrowException:
        return None
    values = np.empty((len(columns), len(table)))
    for target, column in zip(values, table.columns, strict=False):
        if column.null_count or column.num_chunks != 1:
            return None
        # The column's to_numpy would import pandas, which takes longer than the parsing.
        target[:] = np.frombuffer(column.chunk(0).buffers()[1], np.float64, len(table))
    return values.T


def by_numpy(lines: list[str], layout: TableLayout) -> Values | None:
    """Parse lines with NumPy, which is slower but also takes columns lined up with blanks."""
    dialect = layout.dialect
    text = "\n".join(lines)
    if not lines or is_blank(lines[0]) or "#" in text:
        return None
    first_row = dialect.split(lines[0])
    # NumPy ignores the cells past those that it is asked for, so they are checked here.
    if any(first_row[layout.width :]) or not _has_cells(text, dialect, len(lines), len(first_row)):
        return None
    if dialect.decimal == "," and dialect.delimiter != ",":
        if "." in text:
            return None
        lines = text.replace(",", ".").split("\n")
    try:
        values = np.loadtxt(
            lines,
            delimiter=None if dialect.delimiter == " " else dialect.delimiter,
            usecols=layout.columns,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    return values if len(values) == len(lines) else None


def _has_cells(text: str, dialect: CsvDialect, rows: int, cells_per_row: int) -> bool:
    """Return whether the text has just as many cells as so many rows of one length would have."""
    if dialect.delimiter == " ":
        return len(text.split()) == cells_per_row * rows
    return text.count(dialect.delimiter) == (cells_per_row - 1) * rows
