"""Runs of plain rows through a compiled parser. None leaves a run to the careful one."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .dialect import CsvDialect, is_blank

Values = NDArray[np.float64]


def by_arrow(text: str, dialect: CsvDialect, columns: Sequence[int], width: int) -> Values | None:
    """``[row, column]`` with a row for every line, if pyarrow is there and every cell is filled."""
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    first = re.match(r"[^\r\n]*", text)
    names = [str(n) for n in range(first[0].count(dialect.delimiter) + 1 if first else 0)]
    if len(names) <= columns[-1] or "#" in text:
        return None
    # Cells past the table's width must be empty, which is all that the null type takes.
    types = {str(n): pyarrow.float64() for n in columns}
    types |= dict.fromkeys(names[width:], pyarrow.null())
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
        # to_numpy would import pandas, which takes longer than the parsing.
        target[:] = np.frombuffer(column.chunk(0).buffers()[1], np.float64, len(table))
    return values.T


def by_numpy(
    lines: list[str], dialect: CsvDialect, columns: Sequence[int], width: int
) -> Values | None:
    """Slower, and takes columns that are lined up with blanks too."""
    delimiter, text = dialect.delimiter, "\n".join(lines)
    if not lines or is_blank(lines[0]) or "#" in text:
        return None
    cells = dialect.split(lines[0])
    if any(cells[width:]):
        return None
    if delimiter == " ":
        if len(text.split()) != len(cells) * len(lines):
            return None
    elif text.count(delimiter) != (len(cells) - 1) * len(lines):
        return None
    if dialect.decimal == "," and delimiter != ",":
        if "." in text:
            return None
        lines = text.replace(",", ".").split("\n")
    try:
        values = np.loadtxt(
            lines,
            delimiter=None if delimiter == " " else delimiter,
            usecols=columns,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    return values if len(values) == len(lines) else None
