"""A table of any length, parsed once and kept in a temporary file."""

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

_OVER_RANGE = 9.9e37  # SCPI's infinity
_SPOOL_BYTES = 16 << 20


class Columns:
    """Each block of rows is stored column by column, so that a channel is read without the rest."""

    def __init__(self, reader: TableReader) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._width, self._complex = len(reader.names), reader.complex
        self._dtype = np.dtype(complex if reader.complex else float)
        self._starts = [0]
        self.low, self.high = np.full(self._width, np.inf), np.full(self._width, -np.inf)
        """Of each column's finite values."""
        self.over_range = np.zeros(self._width, bool)
        for values, _, _ in reader.blocks():
            if len(values):
                block = np.ascontiguousarray(values.T, self._dtype)
                self._measure(block.real)
                self._file.write(block.data)
                self._starts.append(self._starts[-1] + len(values))
        self.rows = self._starts[-1]

    def _measure(self, block: NDArray[Any]) -> None:
        low, high = block.min(axis=1), block.max(axis=1)
        if not (np.maximum(-low, high) < _OVER_RANGE).all():
            over = np.abs(block) >= _OVER_RANGE
            block[over] *= np.inf
            self.over_range |= over.any(axis=1)
            low = block.min(axis=1, where=np.isfinite(block), initial=np.inf)
            high = block.max(axis=1, where=np.isfinite(block), initial=-np.inf)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)

    def column(self, index: int) -> Channel:
        def read(start: int, stop: int) -> NDArray[Any]:
            result, row = np.empty(stop - start, self._dtype), start
            while row < stop:
                block = bisect.bisect_right(self._starts, row)
                first, end = self._starts[block - 1 : block + 1]
                place = first * self._width + index * (end - first) + row - first
                with self._lock:
                    self._file.seek(place * self._dtype.itemsize)
                    self._file.readinto(result[row - start : end - start].view(np.uint8).data)
                row = end
            return result if index in self._complex else result.real

        return Channel("", self.rows, read)
