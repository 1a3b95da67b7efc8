"""The two-way attenuation of a crop for each of its rows, from a mean power profile.

A radar that looks across planted rows sees one peak for each. Each peak is weaker than the one
before by the two-way loss of one row, so the loss is the slope of a line through their levels in
dB. The method is that of Nashashibi et al. (2002), section V. Each row's power is summed between
its neighbours, since the height of a peak depends on where the cells fall. The product ``row_loss``
calls this module. A "row" here is always a row of plants.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import LEAST_POWER_RATIO, Mask, Real, as_floats
from ..errors import CalibrationInputError

# A peak counts as a row if it rises this far from the trough before it, and is no deeper than this
# under the strongest. Both are chosen: looser limits would take ripple and sidelobes for rows.
_PROMINENCE_DB = 2.0
_DEPTH_DB = 60.0
_OFF_GRID = 0.3  # chosen: how far from its expected place a row may stand, in row spacings
_FEWEST_ROWS = 3  # two fix the line, and a third shows the scatter about it
# The floor is measured over this many spacings behind the last row, and a row is used while it has
# this many times the floor's power (9 dB). The floor then adds at most 0.6 dB. Both are chosen.
_FLOOR_ROWS = 10
_ABOVE_FLOOR = 8.0
_MOST_SCATTER_DB = 5.0  # chosen: peaks that stray farther from a line are not taken to be rows
_FLATTEST_PEAK_DB = -1e-9  # the second difference that stands in for a flat top's zero


class RowLoss(NamedTuple):
    """The attenuation of a crop, and the rows that it was found from."""

    loss_db: float
    """The two-way loss of one row."""
    error_db: float
    """The standard error of the loss, from the rows' scatter about the line."""
    spacing_m: float
    """The fitted distance from one row to the next."""
    range_m: Real
    """``[row]``: the range of each row that was used."""
    power_db: Real
    """``[row]``: the power of each row, summed over its width."""


def row_loss(
    range_m: ArrayLike, power: ArrayLike, spacing_m: float | None = None, noise: ArrayLike = 0
) -> RowLoss:
    """Estimate the two-way loss per row of a crop, from a power profile across its rows.

    The rows start at the strongest peak, and end at the first that is out of step or near the
    noise. So give a span of range that holds only the crop.

    Parameters
    ----------
    range_m
        The evenly spaced ascending range of each cell.
    power
        The mean power of each cell, on any scale. Every dependence on range but the crop's own
        loss must have been taken out.
    spacing_m
        The distance between rows, if it is known. By default the first few peaks give it.
    noise
        The noise power that is part of ``power``: a number, or one for each cell.

    Returns
    -------
    RowLoss
        The loss with its standard error, and the rows that were used.

    Raises
    ------
    CalibrationInputError
        If the shapes disagree, or the profile does not show three evenly spaced rows on a line.

    References
    ----------
    A. Y. Nashashibi, K. Sarabandi, P. Frantzis, R. D. De Roo and F. T. Ulaby, "An Ultrafast
    Wide-Band Millimeter-Wave (MMW) Polarimetric Radar for Remote Sensing Applications", 2002.

    Examples
    --------
    These five rows stand 0.75 m apart, and each is 4 dB under the one before it.

    >>> import numpy as np
    >>> from sinclair.calib.polarimetry import row_loss
    >>> range_m, row = np.arange(9, 16, 0.05), np.arange(5)[:, None]
    >>> peaks = 10 ** (-0.4 * row) * np.exp(-(((range_m - 10 - 0.75 * row) / 0.1) ** 2))
    >>> found = row_loss(range_m, peaks.sum(axis=0))
    >>> print(f"{found.loss_db:.1f} dB for each row, {found.spacing_m:.2f} m apart")
    4.0 dB for each row, 0.75 m apart
    """
    range_m, power = as_floats(range_m, "range_m"), as_floats(power, "power")
    noise = as_floats(noise, "noise")
    _check_arguments(range_m, power, noise, spacing_m)
    rows_m = _find_rows(range_m, power, spacing_m)
    spacing, first_m = np.polyfit(np.arange(len(rows_m)), rows_m, 1)
    borders_m = first_m + spacing * (np.arange(len(rows_m) + 1) - 0.5)
    sums = _sum_between(range_m, power - noise, borders_m)

    # Rows that sink into the noise floor would flatten the line, so they are left out.
    behind = power[(range_m > borders_m[-1]) & (range_m < borders_m[-1] + _FLOOR_ROWS * spacing)]
    floor = np.median(behind) * spacing / (range_m[1] - range_m[0]) if len(behind) else 0
    count = max(_FEWEST_ROWS, _count_until(sums < _ABOVE_FLOOR * floor))
    if not np.all(sums[:count] > 0):
        raise CalibrationInputError("these peaks lie under the noise: they are not rows")
    power_db = 10 * np.log10(sums[:count])
    slope_db, error_db = _fit_slope(power_db)
    return RowLoss(-slope_db, error_db, float(spacing), rows_m[:count], power_db)


def _check_arguments(range_m: Real, power: Real, noise: Real, spacing_m: float | None) -> None:
    if noise.shape not in ((), (1,), power.shape):
        raise CalibrationInputError("noise must be one number, or one for each range")
    if range_m.ndim != 1 or range_m.shape != power.shape:
        raise CalibrationInputError(
            f"one power is needed for each range: {power.shape} for {range_m.shape}"
        )
    if len(range_m) < 2 * _FEWEST_ROWS or not (np.isfinite(power).all() and power.max() > 0):
        raise CalibrationInputError(
            "the profile is too short to hold rows, or holds no finite power"
        )
    if spacing_m is not None and not spacing_m > 0:
        raise CalibrationInputError(f"spacing_m must be positive, not {spacing_m}")


def _find_rows(range_m: Real, power: Real, spacing_m: float | None) -> Real:
    """Return the ranges of the evenly spaced peaks, from the strongest on."""
    cell_m = range_m[1] - range_m[0]
    level_db = 10 * np.log10(np.maximum(power / power.max(), LEAST_POWER_RATIO))
    fewest_cells = max(1.0, (1 - _OFF_GRID) * spacing_m / cell_m - 1) if spacing_m else 1.0
    peaks = np.fromiter(_peaks(level_db, fewest_cells), int)
    # A parabola through each peak and its two neighbours places the peak between cells.
    before, at, after = (level_db[peaks + side] for side in (-1, 0, 1))
    curvature = np.minimum(before - 2 * at + after, _FLATTEST_PEAK_DB)
    peaks_m = range_m[peaks] + cell_m * (before - after) / (2 * curvature)
    rows_m = _evenly_spaced(peaks_m, spacing_m)
    if len(rows_m) < _FEWEST_ROWS:
        raise CalibrationInputError(
            f"fewer than {_FEWEST_ROWS} evenly spaced rows follow the strongest peak: "
            "average more looks, or choose a span of range that holds only the crop"
        )
    return rows_m


def _sum_between(range_m: Real, power: Real, borders_m: Real) -> Real:
    """Return the power between each two borders, with a share of any cell that a border cuts."""
    cell_m = range_m[1] - range_m[0]
    edges_m = np.append(range_m, range_m[-1] + cell_m) - cell_m / 2
    # The sum runs from the far end, so that the strong rows' rounding does not reach the weak ones.
    beyond_edge = np.append(np.cumsum(power[::-1])[::-1], 0)
    return np.asarray(-np.diff(np.interp(borders_m, edges_m, beyond_edge)))


def _fit_slope(power_db: Real) -> tuple[float, float]:
    """Return the slope of a line through the rows' powers, and its standard error."""
    number = np.arange(len(power_db))
    slope, start = np.polyfit(number, power_db, 1)
    scatter_db = np.sqrt(np.sum((power_db - start - slope * number) ** 2) / (len(number) - 2))
    if not scatter_db < _MOST_SCATTER_DB:
        raise CalibrationInputError(
            f"these peaks stray {scatter_db:.0f} dB from a line: they are not rows"
        )
    return float(slope), float(scatter_db / np.sqrt(np.sum((number - number.mean()) ** 2)))


def _count_until(flags: Mask) -> int:
    """Return the number of flags before the first true one, or all of them if none is true."""
    return int(np.argmax(np.append(flags, True)))


def _peaks(level_db: Real, fewest_cells: float) -> Iterator[int]:
    """Yield the cell of the strongest peak, and then of each later one that stands clear.

    A peak must lie ``fewest_cells`` beyond the last one, and rise clear of the trough between them.
    """
    inner = level_db[1:-1]
    tops = 1 + np.flatnonzero((inner > level_db[:-2]) & (inner >= level_db[2:]))
    tops = tops[level_db[tops] > -_DEPTH_DB]
    if not len(tops):
        return
    last = int(tops[level_db[tops].argmax()])
    yield last
    for top in tops[tops > last].tolist():
        prominence_db = level_db[top] - level_db[last:top].min()
        if top - last >= fewest_cells and prominence_db >= _PROMINENCE_DB:
            last = top
            yield top


def _evenly_spaced(peaks_m: Real, spacing_m: float | None) -> Real:
    """Return the first peaks, stopping before the first that is out of step."""
    distances_m = np.diff(peaks_m)
    if not len(distances_m):
        return peaks_m
    spacing = spacing_m or np.median(distances_m[:_FEWEST_ROWS])
    return peaks_m[: _count_until(np.abs(distances_m / spacing - 1) > _OFF_GRID) + 1]
