"""Two-way loss per row of a crop, from its mean power profile (Nashashibi and others 2002)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import as_floats
from ..errors import CalibrationInputError
from .moments import Real

_PROMINENCE_DB = 2.0
_DEPTH_DB = 60.0
_FEWEST_ROWS = 3
_FLOOR_ROWS = 10
_ABOVE_FLOOR = 8.0
_MOST_SCATTER_DB = 5.0
_OFF_GRID = 0.3
"""How far from its expected place a row may stand, in spacings."""


class RowLoss(NamedTuple):
    loss_db: float
    """Two-way, per row."""
    error_db: float
    """The standard error of that, from the rows' scatter about the line."""
    spacing_m: float
    range_m: Real
    """``[row]``, of the rows that were used."""
    power_db: Real
    """``[row]``, summed over each row's width."""


def row_loss(
    range_m: ArrayLike, power: ArrayLike, spacing_m: float | None = None, noise: ArrayLike = 0
) -> RowLoss:
    """Fit a line to the power of successive rows, from the strongest until they fade.

    ``power[cell]`` must have every dependence on range but the crop's own taken out. Each row's
    power is summed between its neighbours, since a peak's height depends on where cells fall.
    ``noise[cell]``, which is part of that power, is taken out of the sums.
    """
    cells, level = as_floats(range_m, "range_m"), as_floats(power, "power")
    noise = as_floats(noise, "noise")
    if noise.shape not in ((), (1,), level.shape):
        raise CalibrationInputError("noise must be one number, or one for each range")
    if cells.ndim != 1 or cells.shape != level.shape:
        raise CalibrationInputError(
            f"one power is needed for each range: {level.shape} for {cells.shape}"
        )
    if len(cells) < 2 * _FEWEST_ROWS or not (np.isfinite(level).all() and level.max() > 0):
        raise CalibrationInputError(
            "the profile is too short to hold rows, or holds no finite power"
        )
    if spacing_m is not None and not spacing_m > 0:
        raise CalibrationInputError(f"spacing_m must be positive, not {spacing_m}")
    step = cells[1] - cells[0]
    level_db = 10 * np.log10(np.maximum(level / level.max(), 1e-30))
    apart = max(1.0, (1 - _OFF_GRID) * spacing_m / step - 1) if spacing_m else 1.0
    peaks = np.fromiter(_peaks(level_db, apart), int)
    before, at, after = (level_db[peaks + side] for side in (-1, 0, 1))
    curvature = np.minimum(before - 2 * at + after, -1e-9)
    found = _evenly_spaced(cells[peaks] + step * (before - after) / (2 * curvature), spacing_m)
    if len(found) < _FEWEST_ROWS:
        raise CalibrationInputError(
            f"fewer than {_FEWEST_ROWS} evenly spaced rows follow the strongest peak: "
            "average more looks, or choose a span of range that holds only the crop"
        )
    spacing, first = np.polyfit(np.arange(len(found)), found, 1)
    borders = first + spacing * (np.arange(len(found) + 1) - 0.5)
    # From the far end, so that the strong rows' rounding does not reach the weak ones.
    beyond = np.append(np.cumsum((level - noise)[::-1])[::-1], 0)
    sums = -np.diff(np.interp(borders, np.append(cells, cells[-1] + step) - step / 2, beyond))
    # Rows that sink into the noise would flatten the line.
    behind = level[(cells > borders[-1]) & (cells < borders[-1] + _FLOOR_ROWS * spacing)]
    floor = np.median(behind) * spacing / step if len(behind) else 0
    rows = max(_FEWEST_ROWS, int(np.argmax(np.append(sums < _ABOVE_FLOOR * floor, True))))
    if not np.all(sums[:rows] > 0):
        raise CalibrationInputError("these peaks lie under the noise: they are not rows")
    number, power_db = np.arange(rows), 10 * np.log10(sums[:rows])
    slope, start = np.polyfit(number, power_db, 1)
    scatter_db = np.sqrt(np.sum((power_db - start - slope * number) ** 2) / (rows - 2))
    if not scatter_db < _MOST_SCATTER_DB:
        raise CalibrationInputError(
            f"these peaks stray {scatter_db:.0f} dB from a line: they are not rows"
        )
    error = scatter_db / np.sqrt(np.sum((number - number.mean()) ** 2))
    return RowLoss(float(-slope), float(error), float(spacing), found[:rows], power_db)


def _peaks(level_db: Real, apart: float) -> Iterator[int]:
    """The strongest peak, then each that stands clear of the trough before it."""
    inner = level_db[1:-1]
    tops = 1 + np.flatnonzero((inner > level_db[:-2]) & (inner >= level_db[2:]))
    tops = tops[level_db[tops] > -_DEPTH_DB]
    if not len(tops):
        return
    last = int(tops[level_db[tops].argmax()])
    yield last
    for top in tops[tops > last].tolist():
        if top - last >= apart and level_db[top] - level_db[last:top].min() >= _PROMINENCE_DB:
            yield (last := top)


def _evenly_spaced(peaks_m: Real, spacing_m: float | None) -> Real:
    """The first peaks, up to the first that is out of step."""
    gaps = np.diff(peaks_m)
    if not len(gaps):
        return peaks_m
    spacing = spacing_m or np.median(gaps[:_FEWEST_ROWS])
    broken = np.append(np.abs(gaps / spacing - 1) > _OFF_GRID, True)
    return peaks_m[: np.argmax(broken) + 1]
