"""CFAR detection: which peaks of a map of power are targets.

:mod:`.targets` searches a range profile here, and Doppler mode a range-Doppler map. The caller
whitens the map and finds its noise threshold, with :class:`.noise_floor.CfarNoise`. A local maximum
that passes the threshold is a target, unless one of these explains it:

- **Clutter.** This is an order-statistic, smallest-of CFAR. The background is the median of the
  training cells on the quieter side in range. Where that is well above the noise, the peak must
  stand out from it at the same false-alarm rate.
- **A stronger peak's sidelobes.** The peaks are taken from the strongest down. Each raises the
  thresholds of the rest by its own amplitude times the window's :func:`sidelobe_envelope`.
- **A ridge.** An echo that jitters or fades spreads over all the velocities of its range cell. The
  ridge's level comes from the lower quartile of that cell's rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .noise_floor import LOWER_QUARTILE, MEDIAN, threshold_over_median
from .power_statistics import power_quantile

SIDELOBE_MARGIN = 1.5
"""The factor on a predicted sidelobe's amplitude: a chosen 3.5 dB, for imperfect echoes."""

# The limits from here on are chosen. Stricter ones lose weak targets beside clutter or beside
# strong echoes, and looser ones report parts of those as targets.
# There are 32 training cells on each side of a peak, beyond three guard cells for its main lobe.
_TRAINING_OFFSETS = np.arange(4, 36)
_FEWEST_TRAINING_CELLS = 8  # a side that the profile's end cuts shorter than this is not used
_CLUTTER_LOOKS = 12.0  # their median counts as a mean of this many powers, as neighbours correlate
_CLUTTER_OVER_NOISE = 3.0  # a background with this many times the noise's power is clutter
_FEWEST_RIDGE_ROWS = 8  # with fewer rows, a target's own main lobe would pass for a ridge
# Jitter puts at most -30 dB of a fixed echo's power into any one row. Where there are too few rows
# to see the ridge, the jitter is taken to be -40 dB.
_MOST_JITTER, _ASSUMED_JITTER = 1e-3, 1e-4

_DYNAMIC_RANGE = 1e-5  # in amplitude: the single-precision processing is good to -100 dB
_ENVELOPE_OVERSAMPLING = 8  # points to a cell, which is enough to catch the top of each sidelobe
_UNIT_MEDIAN = power_quantile(1, MEDIAN)


class CfarPeak(NamedTuple):
    """A peak of the map that has passed as a target."""

    row: int
    cell: int
    amplitude: float
    """The square root of the whitened power."""
    order: int
    """The peak's place among all the local maxima, from the strongest down."""


class Sidelobes(NamedTuple):
    """How far one echo spreads over a map."""

    across_rows: NDArray[np.float64]
    """The :func:`sidelobe_envelope` in velocity."""
    along_range: NDArray[np.float64]
    """The :func:`sidelobe_envelope` in range."""
    period_cells: int
    """Range repeats after this many cells, of which the map may hold only the first."""


def sidelobe_envelope(window: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """Return ``[distance]``: the most amplitude that an echo gives to a cell so far from its peak.

    The cells are those of a transform of ``length``. The result is relative to the echo's strongest
    cell, and allows for an echo that lies half a cell off that one.
    """
    fine = _ENVELOPE_OVERSAMPLING
    response = np.abs(np.fft.fft(window, length * fine))[: length * fine // 2 + 1]
    highest_beyond = np.maximum.accumulate(response[::-1])[::-1]
    nearest = np.maximum(np.arange(length // 2 + 1) * fine - fine // 2, 0)
    return np.asarray(np.minimum(highest_beyond[nearest] / response[fine // 2], 1))


class CfarSearch:
    """Iterates over the targets in a map, from the strongest down.

    Call :meth:`mask_sidelobes` for each peak before taking the next.

    Args:
        power: ``[row, cell]``: the whitened power. The rows are Doppler bins, and wrap round.
        values: ``[row, output, cell]``: the complex values before whitening.
        noise: ``[cell]``: the mean of ``power`` where there is no echo.
        threshold: ``[cell]``: the power that a peak must pass in noise alone.
        rate: The false-alarm rate for each cell, which sets the thresholds over clutter.
        fixed: ``[cell]``: the power of the fixed echoes, if they were taken out of the map.
    """

    def __init__(
        self,
        power: NDArray[np.floating],
        values: NDArray[np.complexfloating],
        noise: NDArray[np.float64],
        threshold: NDArray[np.float64],
        rate: float,
        sidelobes: Sidelobes,
        fixed: NDArray[np.floating] | None = None,
    ) -> None:
        self._power, self._noise, self._sidelobes = power, noise, sidelobes
        # Clutter may have one polarization, and so fade as deeply as a single power does.
        self._clutter_factor = threshold_over_median(rate, 1, _CLUTTER_LOOKS) / _UNIT_MEDIAN
        rounding = _DYNAMIC_RANGE**2 * max(power.max(), 0 if fixed is None else fixed.max())
        rows, cells = self._local_maxima(*np.nonzero(power > np.maximum(threshold, rounding)))
        order = np.argsort(-power[rows, cells], kind="stable")
        rows, cells = rows[order], cells[order]

        # Each array from here on has one entry for each local maximum.
        self._rows, self._cells = rows, cells
        self._amplitude = np.sqrt(power[rows, cells], dtype=np.float64)
        self._needed = np.sqrt(threshold[cells])
        # Whitening may magnify a sidelobe more than its peak, so the two are also compared without.
        self._raw_amplitude = np.linalg.norm(values[rows, :, cells], axis=1).astype(np.float64)
        self._raw_needed = np.zeros(len(rows))
        self._ridge = self._ridge_thresholds()
        self._rejected = self._amplitude**2 < self._clutter_thresholds()
        if fixed is not None:
            self._rejected |= self._is_jitter(fixed[cells])

    def __iter__(self) -> Iterator[CfarPeak]:
        for index, amplitude in enumerate(self._amplitude):
            passes = amplitude > self._needed[index]
            passes_raw = self._raw_amplitude[index] > self._raw_needed[index]
            if passes and passes_raw and not self._rejected[index]:
                row, cell = int(self._rows[index]), int(self._cells[index])
                yield CfarPeak(row, cell, float(amplitude), index)

    def mask_sidelobes(
        self, peak: CfarPeak, extent: float = 0.0, row: int | None = None, share: float = 1
    ) -> None:
        """Raise the other peaks' thresholds by the sidelobes and the ridge of ``peak``.

        The peak is smeared over ``extent`` cells and rows. If ``row`` is given, mask instead the
        sidelobes of a copy of the peak that lies in that row, with a ``share`` of its amplitude.
        """
        across_rows, along_range, period = self._sidelobes
        reach = math.floor(extent / 2 + 0.5)
        rows_apart = _distance(self._rows - (peak.row if row is None else row), len(self._power))
        in_range = along_range[np.maximum(_distance(self._cells - peak.cell, period) - reach, 0)]
        if self._power.shape[1] <= (period + 1) // 2:  # real samples, which have a mirror image
            in_range = in_range + along_range[_distance(self._cells + peak.cell, period)]
        level = SIDELOBE_MARGIN * share * across_rows[np.maximum(rows_apart - reach, 0)] * in_range
        ridge = self._ridge[peak.order] if row is None else 0.0
        self._needed += level * peak.amplitude + in_range * ridge
        self._raw_needed += level * self._raw_amplitude[peak.order]

    def _local_maxima(
        self, rows: NDArray[np.int64], cells: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return those of the given places that none of their eight neighbours exceeds."""
        height, width = self._power.shape
        offsets = np.arange(-1, 2)
        near = cells[:, None, None] + offsets
        near = near % width if width == self._sidelobes.period_cells else near.clip(0, width - 1)
        around = self._power[(rows[:, None, None] + offsets[:, None]) % height, near]
        highest = self._power[rows, cells] >= around.max(axis=(1, 2))
        return rows[highest], cells[highest]

    def _is_jitter(self, fixed_power: NDArray[np.floating]) -> NDArray[np.bool_]:
        """Return ``[peak]``: whether each may be the jitter of the fixed echo in its cell."""
        power = self._amplitude**2
        jitter = (power < _MOST_JITTER * fixed_power) & (self._amplitude < self._ridge)
        if len(self._power) < _FEWEST_RIDGE_ROWS:
            jitter |= power < _ASSUMED_JITTER * fixed_power
        return np.asarray(jitter)

    def _ridge_thresholds(self) -> NDArray[np.float64]:
        """Return ``[peak]``: the amplitude that stands out from its cell's ridge, or 0 if none."""
        if len(self._power) < _FEWEST_RIDGE_ROWS:
            return np.zeros(len(self._cells))
        quarter = len(self._power) // 4
        quartile = np.partition(self._power[:, self._cells], quarter, axis=0)[quarter]
        median = quartile * (_UNIT_MEDIAN / power_quantile(1, LOWER_QUARTILE))
        return np.sqrt(self._thresholds_over(median))

    def _clutter_thresholds(self) -> NDArray[np.float64]:
        """Return ``[peak]``: the power that stands out from the clutter on both sides, or 0."""
        width = self._power.shape[1]
        cells = self._cells[:, None, None] + np.stack([-_TRAINING_OFFSETS, _TRAINING_OFFSETS])
        inside = (cells >= 0) & (cells < width)
        values = np.where(inside, self._power[self._rows[:, None, None], cells % width], np.inf)
        count = inside.sum(axis=2, keepdims=True)
        medians = np.take_along_axis(np.sort(values, axis=2), count // 2, axis=2)
        # The quieter side counts, so that a target beside clutter or the radar's leakage is kept.
        quieter = np.where(count >= _FEWEST_TRAINING_CELLS, medians, np.inf).min(axis=(1, 2))
        return self._thresholds_over(np.where(np.isfinite(quieter), quieter, 0))

    def _thresholds_over(self, medians: NDArray[np.floating]) -> NDArray[np.float64]:
        """Return ``[peak]``: the CFAR threshold over each background, or 0 if that is noise."""
        is_clutter = medians > _CLUTTER_OVER_NOISE * self._noise[self._cells]
        return np.where(is_clutter, medians.astype(np.float64) * self._clutter_factor, 0)


def _distance(difference: NDArray[np.int64], period: int) -> NDArray[np.int64]:
    """Return the size of a difference on a circular axis, by the shorter way round."""
    return np.minimum(difference % period, -difference % period)
