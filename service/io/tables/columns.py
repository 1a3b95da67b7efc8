"""Keeps a table of any length in a temporary file, so that its columns can be read as channels.

Text is slow to parse, and the CSV reader passes through the columns several times. So the table is
parsed once, and its numbers are kept in binary form.
"""

from __future__ import annotations

import bisect
import tempfile
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..waveform import Channel
from .table import TableReader

_OVER_RANGE = 9.9e37  # SCPI's number for infinity, with which instruments mark a clipped sample.
_SPOOL_BYTES = 16 << 20  # A table under this chosen size stays in memory and needs no file.


class Columns:
    """The numbers of a whole table. Over-range marks become infinities of the same sign.

    Each chunk of rows is stored column by column, so one column can be read without the others.
    """

    def __init__(self, reader: TableReader) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._width = len(reader.layout.names)
        self._complex_columns = reader.layout.complex_columns
        self._dtype = np.dtype(complex if self._complex_columns else float)
        self._chunk_starts = [0]
        """The first row of each chunk, and then the number of rows."""
        self.low = np.full(self._width, np.inf)
        """``[column]``: the lowest finite value."""
        self.high = np.full(self._width, -np.inf)
        """``[column]``: the highest finite value."""
        self.over_range = np.zeros(self._width, bool)
        """``[column]``: whether the column holds an over-range mark."""
        for chunk in reader.chunks():
            if len(chunk.values):
                by_column: NDArray[Any] = np.ascontiguousarray(chunk.values.T, self._dtype)
                self._track_extremes(by_column.real)
                self._file.write(by_column.data)
                self._chunk_starts.append(self._chunk_starts[-1] + len(chunk.values))
        self.rows = self._chunk_starts[-1]

    def _track_extremes(self, values: NDArray[np.float64]) -> None:
        """Update the extremes from ``values[column, row]``, and make over-range marks infinite."""
        low, high = values.min(axis=1), values.max(axis=1)
        if not (np.maximum(-low, high) < _OVER_RANGE).all():  # A NaN leads here too.
            is_over = np.abs(values) >= _OVER_RANGE
            values[is_over] *= np.inf
            self.over_range |= is_over.any(axis=1)
            low = values.min(axis=1, where=np.isfinite(values), initial=np.inf)
            high = values.max(axis=1, where=np.isfinite(values), initial=-np.inf)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)

    def column(self, index: int) -> Channel:
        """Return one column as a channel without a name."""

        def read(start: int, stop: int) -> NDArray[Any]:
            result = np.empty(stop - start, self._dtype)
            row = start
            while row < stop:
                chunk = bisect.bisect_right(self._chunk_starts, row) - 1
                first, end = self._chunk_starts[chunk : chunk + 2]
                position = first * self._width + index * (end - first) + row - first
                with self._lock:
                    self._file.seek(position * self._dtype.itemsize)
                    self._file.readinto(result[row - start : end - start].view(np.uint8).data)
                row = end
            return result if index in self._complex_columns else result.real

        return Channel("", self.rows, read)
