"""An image of matrices that stays on disk."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError

Element = tuple[int, int]
"""(receive, transmit), with h as 0 and v as 1."""


@dataclass(frozen=True, eq=False)
class MatrixImage:
    paths: tuple[Path, ...]
    """Every file that it reads, so that no output replaces one."""
    shape: tuple[int, int]
    """Rows (azimuth) and columns (range)."""
    elements: Mapping[Element, Callable[[int, int], NDArray[Any]]]
    """A reader of rows ``start:stop`` for each element that was measured."""
    format: str
    frequency_hz: float | None = None
    range_m: NDArray[np.float64] | None = None
    """``[column]``: slant range, where the file gives it."""
    warnings: tuple[Diagnostic, ...] = ()
    moments: Callable[[int, int], NDArray[Any]] | None = None
    """The covariances of rows ``start:stop``, of an image that holds those and no matrices."""

    @property
    def averaged(self) -> bool:
        return self.moments is not None

    def covariances(self, row_start: int, row_stop: int) -> NDArray[np.complex64]:
        """``[row, column, 4, 4]``, of (hh, hv, vh, vv)."""
        if self.moments is not None:
            return self.moments(row_start, min(row_stop, self.shape[0]))
        vectors = self.read(row_start, row_stop).reshape(-1, self.shape[1], 4)
        return vectors[..., :, None] * vectors[..., None, :].conj()

    def read(self, row_start: int, row_stop: int) -> NDArray[np.complex64]:
        """``[row, column, receive, transmit]``; NaN for an element that was not measured."""
        if self.averaged:
            raise InputError(
                f"{self.paths[0].parent} is a {self.format} image, whose averages no longer hold "
                "the scattering matrices: use the S2 folder that it was made from"
            )
        row_stop = min(row_stop, self.shape[0])
        shape = (row_stop - row_start, self.shape[1], 2, 2)
        block = np.full(shape, complex(math.nan, math.nan), np.complex64)
        with np.errstate(over="ignore"):  # what overflows is not finite, and is counted as such
            for (receive, transmit), read in self.elements.items():
                block[..., receive, transmit] = read(row_start, row_stop)
        return block
