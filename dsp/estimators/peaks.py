"""Placing a peak between its samples. Which method to use depends on how fine the samples are.

- Two or more samples to a resolution cell: :func:`parabolic_peak`. Through the logarithm of the
  power it is exact for a Gaussian lobe, which a tapered window's main lobe nearly is.
  :func:`parabolic_summit` and :func:`local_maxima` apply it to true maxima only.
- The same, where the parabola's bias is too large: :func:`quartic_offset`, through five samples.
- One sample to a resolution cell: :class:`WindowFit`, which fits the window's own response to the
  complex values. A parabola is biased there, both in place and in height.

Two users need more than a peak. :mod:`.point_target` first interpolates the whole profile, since it
measures the lobes too. Doppler mode's ``fit_tones`` is a window fit whose model also holds the
notch that suppresses fixed echoes.

The parabola and the quartic are each written once, for both Python and kernels. From Python, the
parabola also takes arrays. Offsets are in samples, from the middle sample.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import subroutine

_LEAST_CURVATURE = np.finfo(np.float64).tiny  # so that three equal samples give no offset
_NEWTON_STEPS = 3  # each squares the error, and the first gives the parabola's accuracy
_FITS_PER_CELL = 128  # so that the search itself errs by under 0.004 of a cell


@subroutine
def parabolic_peak(before: Any, at: Any, after: Any, reach: float = 1.0) -> tuple[Any, Any]:
    """Return the offset and the height of the top of the parabola through three samples.

    The offset is ``(after - before) / (2·(2·at - before - after))``. Where the top would lie beyond
    ``reach``, or the samples have no top, the offset is ``reach`` in the rising direction.
    """
    rise = after - before
    curvature = np.maximum(
        np.maximum(2 * at - before - after, np.abs(rise) / (2 * reach)), _LEAST_CURVATURE
    )
    offset = rise / (2 * curvature)
    return offset, at + rise * offset / 4


@subroutine
def parabolic_summit(before: float, at: float, after: float) -> tuple[float, float]:
    """Return :func:`parabolic_peak` if the middle sample is the highest, or else that sample."""
    if at < max(before, after):
        return 0.0, at
    return parabolic_peak(before, at, after, 1.0)


def local_maxima(power: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the index of each maximum of a positive power, strongest first, and its place."""
    level = np.log(power)
    found = 1 + np.flatnonzero((level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:]))
    found = found[np.argsort(-level[found])]
    return found, found + parabolic_peak(level[found - 1], level[found], level[found + 1])[0]


@subroutine
def quartic_offset(
    far_before: float, before: float, at: float, after: float, far_after: float
) -> float:
    """Return the offset of the top of the quartic through five samples, by Newton's method."""
    odd, far_odd = after - before, far_after - far_before
    even, far_even = after + before - 2 * at, far_after + far_before - 2 * at
    # These are the quartic's derivatives at the middle sample, from central differences.
    first, second = (8 * odd - far_odd) / 12, (16 * even - far_even) / 12
    third, fourth = (far_odd - 2 * odd) / 2, far_even - 4 * even
    offset = 0.0
    for _ in range(_NEWTON_STEPS):
        slope = first + offset * (second + offset * (third / 2 + offset * fourth / 6))
        curvature = second + offset * (third + offset * fourth / 2)
        if curvature < 0:
            offset = min(max(offset - slope / curvature, -1.0), 1.0)
    return offset


class WindowFit:
    """The least-squares fit of one point, as ``window`` images it, to three resolution cells."""

    def __init__(self, window: NDArray[np.float64]) -> None:
        count = len(window)
        distances = np.arange(2 * _FITS_PER_CELL + 1) / _FITS_PER_CELL
        from_middle = np.arange(count) - (count - 1) / 2
        slopes_rad = distances * 2 * np.pi / count
        response = np.array([window @ np.cos(slope_rad * from_middle) for slope_rad in slopes_rad])
        # Each trial offset, from -1 to 1 cell, gives the shape that a point there has in three
        # cells.
        self._offsets = distances - 1
        apart = np.abs(np.arange(-1, 2) - self._offsets[:, None])
        self._shapes = response[np.rint(apart * _FITS_PER_CELL).astype(int)]
        self._norms = (self._shapes**2).sum(axis=1)

    def __call__(self, cells: NDArray[Any]) -> tuple[float, NDArray[np.complex128]]:
        """Return the offset and each output's amplitude, from ``cells[output, 3]``.

        The cells must have the phase of the band's middle, at which the response is real.
        """
        fits = cells @ self._shapes.T
        best = int(((np.abs(fits) ** 2).sum(axis=0) / self._norms).argmax())
        return float(self._offsets[best]), fits[:, best] / self._norms[best]
