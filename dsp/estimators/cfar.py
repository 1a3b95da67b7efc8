"""Which peaks of a map of power are targets, and not noise, clutter or another's sidelobes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .noise_floor import LOWER_QUARTILE, MEDIAN, threshold_over_median
from .power_statistics import power_quantile

SIDELOBE_MARGIN = 1.5
_TRAINING = np.arange(4, 36)  # the cells on either side that show the clutter
_FEWEST_TRAINING = 8
_CLUTTER_LOOKS = 12.0
_ABOVE_NOISE = 3.0  # a background this much over the noise is clutter
_FEWEST_RIDGE_ROWS = 8
_MOST_JITTER = 1e-3  # of a fixed echo, in any one row
_USUAL_JITTER = 1e-4  # assumed where there are too few rows to see it
_DYNAMIC_RANGE = 1e-5  # in amplitude: single precision is good to -100 dB
_STEPS = 8
_UNIT_MEDIAN = power_quantile(1, MEDIAN)


class CfarPeak(NamedTuple):
    row: int
    cell: int
    height: float
    """In amplitude."""
    place: int
    """Among the peaks."""


def envelope(window: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """``[distance]``: the most that an echo gives to another cell, over its own strongest one.

    The cells are those of a transform of ``length``.
    """
    response = np.abs(np.fft.fft(window, length * _STEPS))[: length * _STEPS // 2 + 1]
    beyond = np.maximum.accumulate(response[::-1])[::-1]
    nearest = np.maximum(np.arange(length // 2 + 1) * _STEPS - _STEPS // 2, 0)
    return np.asarray(np.minimum(beyond[nearest] / response[_STEPS // 2], 1))


class CfarSearch:
    """Goes through the peaks of ``power[row, cell]``, from the strongest down.

    It is the whitened power of ``values[row, output, cell]``. ``noise[cell]`` is its mean where
    there is no echo, and a peak must pass ``least[cell]``. The rows wrap round. ``lobes`` are the
    :func:`envelope` across them, and along the cells.
    """

    def __init__(
        self,
        power: NDArray[np.floating],
        values: NDArray[np.complexfloating],
        noise: NDArray[np.float64],
        least: NDArray[np.float64],
        rate: float,
        lobes: tuple[NDArray[np.float64], NDArray[np.float64]],
        circle: int,
        fixed: NDArray[np.floating] | None = None,
    ) -> None:
        """Range repeats after ``circle`` cells, of which the map may hold only the first.

        ``fixed[cell]`` is the power of what stands still, if that was taken out of the map.
        """
        self._power, self._noise, self._lobes, self._circle = power, noise, lobes, circle
        # Clutter may have one polarization, and so fade as deeply as a single power does.
        self._over_clutter = threshold_over_median(rate, 1, _CLUTTER_LOOKS) / _UNIT_MEDIAN
        floor = _DYNAMIC_RANGE**2 * max(power.max(), 0 if fixed is None else fixed.max())
        rows, cells = self._summits(*np.nonzero(power > np.maximum(least, floor)))
        order = np.argsort(-power[rows, cells], kind="stable")
        self._rows, self._cells = rows, cells = rows[order], cells[order]
        self._height = np.sqrt(power[rows, cells], dtype=np.float64)
        self._needed = np.sqrt(least[cells])
        # Whitening may magnify a sidelobe more than its peak, so they are compared without it too.
        self._size = np.linalg.norm(values[rows, :, cells], axis=1).astype(np.float64)
        self._sidelobes = np.zeros(len(rows))
        self._ridge = self._ridges()
        self._barred = self._height**2 < self._clutter()
        if fixed is not None:
            jitter = self._height**2 < _MOST_JITTER * fixed[cells]
            self._barred |= jitter & (self._height < self._ridge)
            if len(power) < _FEWEST_RIDGE_ROWS:
                self._barred |= self._height**2 < _USUAL_JITTER * fixed[cells]

    def __iter__(self) -> Iterator[CfarPeak]:
        """Call :meth:`cast` for each, before taking the next."""
        for index, height in enumerate(self._height):
            clear = height > self._needed[index] and self._size[index] > self._sidelobes[index]
            if clear and not self._barred[index]:
                yield CfarPeak(
                    int(self._rows[index]), int(self._cells[index]), float(height), index
                )

    def cast(
        self, peak: CfarPeak, spread: float = 0.0, row: int | None = None, share: float = 1
    ) -> None:
        """Discount the sidelobes of a peak that is ``spread`` cells and rows wide.

        With ``row``, discount those of a ``share`` of its amplitude that lies there.
        """
        across, along = self._lobes
        reach = math.floor(spread / 2 + 0.5)
        rows = _apart(self._rows - (peak.row if row is None else row), len(self._power))
        lobes = along[np.maximum(_apart(self._cells - peak.cell, self._circle) - reach, 0)]
        if self._power.shape[1] <= (self._circle + 1) // 2:  # real samples, with a mirror image
            lobes = lobes + along[_apart(self._cells + peak.cell, self._circle)]
        level = SIDELOBE_MARGIN * share * across[np.maximum(rows - reach, 0)] * lobes
        self._needed += level * peak.height + lobes * self._ridge[peak.place] * (row is None)
        self._sidelobes += level * self._size[peak.place]

    def _ridges(self) -> NDArray[np.float64]:
        """``[peak]``: the amplitude that stands out, if jitter or fading fill its cell's rows."""
        if len(self._power) < _FEWEST_RIDGE_ROWS:
            return np.zeros(len(self._cells))
        quarter = len(self._power) // 4
        level = np.partition(self._power[:, self._cells], quarter, axis=0)[quarter]
        return np.sqrt(self._over(level * (_UNIT_MEDIAN / power_quantile(1, LOWER_QUARTILE))))

    def _over(self, medians: NDArray[np.floating]) -> NDArray[np.float64]:
        """``[peak]``: the power that stands out from each background, or zero if it is noise."""
        above = medians > _ABOVE_NOISE * self._noise[self._cells]
        return np.where(above, medians.astype(np.float64) * self._over_clutter, 0)

    def _summits(
        self, rows: NDArray[np.int64], cells: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        count, width = self._power.shape
        near = np.arange(-1, 2)
        beside = cells[:, None, None] + near
        beside = beside % width if width == self._circle else beside.clip(0, width - 1)
        around = self._power[(rows[:, None, None] + near[:, None]) % count, beside]
        top = self._power[rows, cells] >= around.max(axis=(1, 2))
        return rows[top], cells[top]

    def _clutter(self) -> NDArray[np.float64]:
        """``[peak]``: the power that it must pass, if the cells on both sides hold clutter."""
        width = self._power.shape[1]
        cells = self._cells[:, None, None] + np.stack([-_TRAINING, _TRAINING])
        inside = (cells >= 0) & (cells < width)
        values = np.where(inside, self._power[self._rows[:, None, None], cells % width], np.inf)
        count = inside.sum(axis=2, keepdims=True)
        middle = np.take_along_axis(np.sort(values, axis=2), count // 2, axis=2)
        # The quieter side, so that a target beside clutter or the radar's own leakage is kept.
        level = np.where(count >= _FEWEST_TRAINING, middle, np.inf).min(axis=(1, 2))
        return self._over(np.where(np.isfinite(level), level, 0))


def _apart(difference: NDArray[np.int64], circle: int) -> NDArray[np.int64]:
    return np.minimum(difference % circle, -difference % circle)
