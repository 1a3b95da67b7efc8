"""A polarimetric image that stays on the disk, in a form that is the same for every file format.

The readers in this package make a :class:`MatrixImage`. Offline processing and calibration
campaigns then take its scattering matrices, or their covariances, some rows at a time.
"""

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
"""An element of the scattering matrix as ``(receive, transmit)``, with h as 0 and v as 1."""
RowReader = Callable[[int, int], NDArray[Any]]
"""Reads the rows ``start:stop`` of an image, as ``[row, column, ...]``."""


@dataclass(frozen=True, eq=False)
class MatrixImage:
    """An image of scattering matrices, or one that holds only their averaged covariances."""

    paths: tuple[Path, ...]
    """Every file that the image is read from, so that no output replaces one of them."""
    shape: tuple[int, int]
    """The number of rows (azimuth) and of columns (range)."""
    elements: Mapping[Element, RowReader]
    """A reader for each element that was measured. An averaged image has none."""
    format: str
    """The name of the file's format, for people to read."""
    frequency_hz: float | None = None
    """The radar's centre frequency, if the file gives it."""
    range_m: NDArray[np.float64] | None = None
    """The slant range of each column, if the file gives it."""
    warnings: tuple[Diagnostic, ...] = ()
    read_covariances: RowReader | None = None
    """For an averaged image, the reader of what :meth:`covariances` returns."""

    @property
    def averaged(self) -> bool:
        """Whether the image holds only covariances, from which no matrix can be recovered."""
        return self.read_covariances is not None

    def covariances(self, row_start: int, row_stop: int) -> NDArray[np.complex64]:
        """Return ``k kᴴ`` for ``k = (hh, hv, vh, vv)``, as ``[row, column, 4, 4]``."""
        if self.read_covariances is not None:
            return self.read_covariances(row_start, min(row_stop, self.shape[0]))
        vectors = self.read(row_start, row_stop).reshape(-1, self.shape[1], 4)
        return vectors[..., :, None] * vectors[..., None, :].conj()

    def read(self, row_start: int, row_stop: int) -> NDArray[np.complex64]:
        """Return matrices as ``[row, column, receive, transmit]``. An unmeasured element is NaN."""
        if self.averaged:
            raise InputError(
                f"{self.paths[0].parent} is a {self.format} image, whose averages no longer hold "
                "the scattering matrices: use the S2 folder that it was made from"
            )
        row_stop = min(row_stop, self.shape[0])
        shape = (row_stop - row_start, self.shape[1], 2, 2)
        matrices = np.full(shape, complex(math.nan, math.nan), np.complex64)
        # A value too large for complex64 becomes infinite, and is later counted as not finite.
        with np.errstate(over="ignore"):
            for (receive, transmit), read_rows in self.elements.items():
                matrices[..., receive, transmit] = read_rows(row_start, row_stop)
        return matrices
