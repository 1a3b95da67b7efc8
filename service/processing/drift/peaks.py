"""Measures the peak of a reference reflector's echo, in a campaign and in every later frame.

The echo's complex amplitude and its delay are read at the top of the range profile. Drift
multiplies the whole echo by one gain and one delay, so the ratio of two peaks is that gain,
whatever the shape of the echo. The window is always Hann, so the value does not depend on how the
user's profiles are made.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.noise_floor import floor_from_quantile
from ....dsp.estimators.peaks import parabolic_peak
from ....dsp.windows import make_window

# The peak is sought within two resolution cells of its place, which is 2 ns for a band of 1 GHz.
# That is far more than cables drift, and keeps other echoes out. At eight points to a cell, a
# parabola errs by under 0.001 dB.
_POINTS_PER_CELL = 8
_SEARCHED_CELLS = np.arange(-2 * _POINTS_PER_CELL, 2 * _POINTS_PER_CELL + 1) / _POINTS_PER_CELL
# The noise and the clutter are measured in these cells, which lie just outside the main lobe.
_FLANK_CELLS = np.array([-9, -8, -7, -6, -5, -4, 4, 5, 6, 7, 8, 9])


class Peaks(NamedTuple):
    """The reflector's peak in some frames. Each array is ``[frame, element]``."""

    amplitude: NDArray[np.complex128]
    """The peak's value, with its phase at mid band."""
    delay_s: NDArray[np.float64]
    disturbance: NDArray[np.float64]
    """The power of the noise and the clutter, over the peak's. Infinite if there is no peak."""


class PeakFinder:
    """Finds an echo near ``delay_s[element]``, in spectra at ``frequency_hz``."""

    def __init__(self, frequency_hz: NDArray[np.float64], delay_s: NDArray[np.float64]) -> None:
        self._delay_s = delay_s
        self._cell_s = 1 / (len(frequency_hz) * float(frequency_hz[1] - frequency_hz[0]))
        points_s = delay_s[:, None] + self._cell_s * np.append(_SEARCHED_CELLS, _FLANK_CELLS)
        cycles = (frequency_hz - frequency_hz.mean())[:, None] * points_s[:, None]
        window = make_window("hann", len(frequency_hz))[:, None]
        self._transform = (window * np.exp(2j * np.pi * cycles)).astype(np.complex64)

    def reaches(self, delay_s: Sequence[float]) -> bool:
        """Return whether echoes with these delays lie where this finder looks."""
        return bool(np.abs(delay_s - self._delay_s).max() < _SEARCHED_CELLS[-1] * self._cell_s)

    def find(self, spectra: NDArray[Any]) -> Peaks:
        """Return the peaks of ``spectra[frame, element, frequency]``."""
        # Each frame has a product of its own, so its rounding does not depend on the other frames.
        rows = np.ascontiguousarray(spectra, np.complex64)[:, :, None]
        values = (rows @ self._transform)[:, :, 0].astype(np.complex128)
        searched, flanks = np.split(values, [len(_SEARCHED_CELLS)], axis=-1)
        highest = np.abs(searched).argmax(axis=-1)
        middle = highest.clip(1, len(_SEARCHED_CELLS) - 2)
        three = np.take_along_axis(searched, middle[..., None] + np.arange(-1, 2), axis=-1)
        before, at, after = np.moveaxis(three, -1, 0)
        with np.errstate(all="ignore"):  # an unusable frame is NaN, and an empty one is zero
            offset, _ = parabolic_peak(np.abs(before), np.abs(at), np.abs(after))
            amplitude = at + offset * (after - before + offset * (after + before - 2 * at)) / 2
            floor = floor_from_quantile(np.abs(flanks) ** 2, axis=-1)
            disturbance = floor / np.abs(amplitude) ** 2
        cells = _SEARCHED_CELLS[middle] + offset / _POINTS_PER_CELL
        found = (highest == middle) & np.isfinite(disturbance)
        return Peaks(
            amplitude, self._delay_s + cells * self._cell_s, np.where(found, disturbance, np.inf)
        )
