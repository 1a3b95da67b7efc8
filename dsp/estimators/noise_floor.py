"""The noise floor. Which estimator to use depends on what else the data hold.

- :class:`ZoneNoise` is for whole profiles, in which a scene may fill any part of the range. It
  gives the noise's covariance, and its level against range. Products and surface steps use it.
  :func:`slow_noise_factor` adds the noise that changes too slowly for it to see.
- :func:`floor_from_quantile` is for powers of which most are known to hold no echo, such as the
  cells around a calibration target. It is the mean that an order statistic implies.
- :class:`CfarNoise` is for detecting point targets. It whitens the polarization of whatever
  surrounds them, and slides :func:`floor_from_quantile` along the range.

The noise *on* a steady echo is a different quantity, since it includes the echo's own jitter. It
comes from the scatter of repeats, as :meth:`.coherent_average.GroupMeans.deviations` gives it.
:mod:`.power_statistics` has the thresholds that an echo must pass over any of these floors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..errors import RadarInputError
from . import noise_kernels
from .moments import CHANGE, COVARIANCE, LAG, MomentSums
from .noise_kernels import NoisePrior
from .power_statistics import exact_threshold, power_quantile
from .zones import RangeZones

Doubles = NDArray[np.float64]

MEDIAN, LOWER_QUARTILE = 0.5, 0.25
"""The quantiles from which floors are usually estimated."""

_FEWEST_ZONES = 4  # a chosen limit: with fewer, one echo's main lobe may leave no zone empty
# In any one place, the noise is allowed to lie this share off a level floor, or off the curve that
# was found for coloured noise. The chosen values put a lower limit on the estimate's stated error.
_WHITE_ROUGHNESS, _COLOURED_ROUGHNESS = 0.01, 0.04
# Neighbouring differences share a look, so their powers correlate by 1/4. Each difference is then
# worth 1 / (1 + 2/4) of an independent sample.
_SAMPLES_PER_DIFFERENCE = 2 / 3

FEWEST_FOR_SLOW_NOISE = 32
"""Slow noise is looked for in rows of this many frames. It is a chosen limit, for speed."""

# Slow noise is measured in about this many cells, which are taken in this many groups along the
# range. The chosen sizes find it to a few per cent in 32 frames, at little cost.
_SAMPLED_CELLS, _GROUPS = 128, 8
# Every group must show the slow noise at this many standard errors, so that a scene that fades
# slowly in a part of the range is not taken for it.
_SLOW_SIGMAS = 2.0
# Slow noise may be as strong as the rest of the noise. It is a chosen limit: more is a scene.
_MOST_SLOW_FACTOR = 2.0

# These are chosen limits on the work of whitening: the samples that it takes, and its rounds.
_MOST_WHITENED, _WHITENING_ROUNDS = 2048, 6
# Whitening raises no direction by more than 60 dB against the strongest, so that it does not
# magnify rounding error. A direction within ten times of that limit counts as having no noise.
_LEAST_SHARE, _EMPTY_FACTOR = 1e-6, 10
# These two only keep a silent element, and a silent cell, from causing a division by zero.
_LEAST_ELEMENT_SHARE, _LEAST_LEVEL = 1e-12, 1e-30
# The sliding median takes about this many powers, from no fewer and no more cells than these. More
# give a steadier level, and fewer follow coloured noise more closely. The values are chosen.
_SLIDING_POWERS, _SLIDING_CELLS = 256, (16, 64)
_HOPS_PER_WINDOW = 4  # the median moves on by a quarter of its width, which saves work
# The next three corrections are chosen, not derived. The tests check the false-alarm rate with
# them.
_PEAK_CELLS = 2.8  # the cells that one peak lifts above the median
_PEAK_SHARE = 0.85  # the share of the cells over a threshold that are local maxima
_WHITENING_VARIANCE = 0.75  # weighs the variance that errors in the whitening's axes add
_LAGS = np.arange(-3, 4)  # beyond these, the usual windows leave no correlation that matters


def floor_from_quantile(
    power: NDArray[Any],
    share: float = MEDIAN,
    looks: float = 1,
    axis: int | tuple[int, ...] | None = None,
) -> Any:
    """Return the mean of the powers that hold only noise, or only fading clutter.

    The estimate is the powers' quantile over the same quantile of unit noise. For single powers and
    the median, that is ``median / ln 2``.

    Args:
        share: The quantile. A lower one allows for more echoes among the powers, and is noisier.
        looks: How many independent and equally strong powers were added up in each of ``power``.
            Leave it at 1 for clutter, whose elements may all fade together.
        axis: The axes to estimate over, by default all.
    """
    level = np.median(power, axis) if share == MEDIAN else np.quantile(power, share, axis)
    return level / power_quantile(looks, share)


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """The noise under some averaged looks. Its covariance in a cell is ``planes * level[cell]``."""

    planes: Doubles
    """``[16]``: a covariance, as the planes of :mod:`.moments`."""
    level: Doubles
    """``[cell]``: the noise's shape along the range, with the range law's gain."""
    error: float
    """The relative standard error."""
    known: bool
    """Whether the noise could be told from the scene. If not, it is given as zero."""

    def times(self, factor: float) -> NoiseFloor:
        """Return the floor with ``factor`` times the power."""
        return self if factor == 1 else replace(self, planes=self.planes * factor)


class LookFloors(NamedTuple):
    """The noise in each of some single looks."""

    power: Doubles
    """``[look, element]``, or NaN where it is not known."""
    level: Doubles
    """``[look, zone]``: what that power is multiplied by."""
    error: Doubles
    """``[look]``: the relative standard error."""


class ZoneNoise:
    """Finds the noise in the quietest zones of whole profiles. See :mod:`.noise_kernels`."""

    def __init__(self, zones: RangeZones, prior: NoisePrior) -> None:
        self.zones, self._prior = zones, prior
        self._roughness = _COLOURED_ROUGHNESS if prior.coloured else _WHITE_ROUGHNESS

    def of_sums(self, sums: MomentSums, samples_per_look: float = 1) -> NoiseFloor:
        """Estimate the floor from summed looks, each worth ``samples_per_look`` in a cell."""
        zones, looks, pairs = self.zones, sums.looks, sums.pairs
        if zones.count < _FEWEST_ZONES:
            return NoiseFloor(np.zeros(COVARIANCE), zones.gain, 0.0, known=False)
        means = noise_kernels.zone_means(sums.planes, zones.weight, zones.edges, looks, pairs)
        samples_in_time = max(
            1.0, _SAMPLES_PER_DIFFERENCE * pairs if pairs else samples_per_look * looks
        )
        planes, level, samples = noise_kernels.estimate(
            means, *self._prior, zones.samples * samples_in_time, pairs > 0
        )
        cells = self._over_cells(level, zones.gain)
        if not samples:
            return NoiseFloor(planes, cells, 0.0, known=False)
        return NoiseFloor(planes, cells, (1 / samples + self._roughness**2) ** 0.5, known=True)

    def of_zones(self, power: NDArray[np.float32], sparse: bool) -> LookFloors:
        """Estimate from each look alone, given its zone powers ``[look, element, zone]``.

        A ``sparse`` scene is taken to be points, so that whatever is smooth in it is noise.
        """
        zones = self.zones
        noise, level, samples = noise_kernels.estimate_each(
            power, zones.edges, *self._prior, zones.samples, sparse
        )
        if zones.count < _FEWEST_ZONES:
            noise[:] = np.nan
        return LookFloors(noise, level, np.sqrt(1 / np.maximum(samples, 1) + self._roughness**2))

    def at_cells(self, level: Doubles, cells: Any) -> Doubles:
        """Return ``[look, cell]``: ``level[look, zone]`` in these cells, with the range law."""
        gain = self.zones.gain
        if not self._prior.coloured:
            return np.broadcast_to(gain[cells], (len(level), len(gain[cells])))
        return np.array([self._over_cells(row, gain)[cells] for row in level])

    def at_places(self, level: Doubles, cell: Doubles) -> Doubles:
        """Return ``[look]``: ``level[look, zone]`` at each ``cell[look]``, with no range law."""
        if not self._prior.coloured:
            return np.ones(len(level))
        return noise_kernels.at_places(level, self.zones.edges, np.ascontiguousarray(cell, float))

    def _over_cells(self, level: Doubles, gain: Doubles) -> Doubles:
        if not self._prior.coloured:
            return gain
        return noise_kernels.over_cells(level, self.zones.edges, gain)


def sampled_cells(cells: int) -> slice:
    """Return the cells, among so many, in which slow noise is measured."""
    step = max(cells // _SAMPLED_CELLS, 1)
    return slice(0, cells // step // _GROUPS * _GROUPS * step, step)


def slow_noise_factor(
    frames: MomentSums, fields: NDArray[np.complex128], stacks: MomentSums | None = None
) -> float:
    """Return all the noise of a frame, or of a stack, over what the frames' changes imply.

    Noise that repeats over a few frames cancels between neighbours, where :class:`ZoneNoise` looks
    for it. It stays in a mean power, though, and builds up in a stack. All the noise is the
    variance about the frames' mean, so whatever repeats in every frame still counts as an echo.

    Args:
        fields: ``[element, cell]``: the sum of the frames in the :func:`sampled_cells`.
        stacks: The moments of the frames' coherent means, each counted once for each of its frames.
    """
    if not (frames.pairs and fields.size):
        return 1.0
    cells = sampled_cells(frames.planes.shape[1])
    change = frames.planes[CHANGE:LAG, cells].sum(axis=0) / frames.pairs
    still = np.nansum(np.abs(fields) ** 2, axis=0) / frames.looks

    def by_group(sums: MomentSums) -> Doubles:
        variance = (sums.planes[:4, cells].sum(axis=0) - still) / (sums.looks - 1)
        ratio = np.divide(variance, change, np.ones(len(change)), where=change > 0)
        return np.asarray(ratio.reshape(_GROUPS, -1).mean(axis=1))

    factors = by_group(frames)
    error = 1 / math.sqrt(frames.looks * len(change) / _GROUPS)
    if factors.min() < 1 + _SLOW_SIGMAS * error or np.median(factors) > _MOST_SLOW_FACTOR:
        return 1.0
    if stacks is not None and stacks.looks > 1:
        factors = by_group(stacks)
    return max(float(np.median(factors)), 1.0)


@dataclass(frozen=True, eq=False)
class CfarNoise:
    """The noise in ``values[row, output, cell]``, among which targets are the exception.

    Summing the whitened outputs' powers weighs each polarization by its own noise or clutter. That
    is the polarimetric whitening filter. The rows are Doppler bins, or there is only one.
    """

    whitening: NDArray[np.complex128]
    """The matrix that makes the outputs independent, with the same noise in each."""
    rank: int
    """How many of the whitened outputs have noise."""
    total_per_level: float
    """The noise power of all the outputs together before whitening, over :attr:`level`."""
    level: Doubles
    """``[cell]``: the power in each whitened output."""
    looks: float
    """:attr:`level` is as steady as the mean of this many independent powers."""
    self_masking: float
    """The factor by which a peak raises the level that it is judged against."""

    @classmethod
    def of(cls, values: NDArray[Any], row_overlap: Doubles, window: Doubles) -> CfarNoise:
        """Estimate the noise in ``values[row, output, cell]``.

        ``row_overlap[lag]`` is the correlation of the noise between rows. The ``window`` across the
        band gives the correlation between cells.
        """
        rows, outputs, cells = values.shape
        correlation = _power_correlation(row_overlap, rows, window)
        stride = math.ceil(rows * cells / _MOST_WHITENED)
        samples = values[:, :, ::stride].transpose(1, 0, 2).reshape(outputs, -1)
        whitening, rank, total_per_level = _whiten(samples.astype(np.complex128))
        independent = samples.shape[1] / correlation[:, _LAGS % stride == 0].sum()

        width = min(cells, int(np.clip(_SLIDING_POWERS // rows, *_SLIDING_CELLS)))
        level = _sliding_floor(_whitened_power(whitening, values), width, rank) / rank
        # A sum of rank unit powers has the median m, and the density f there. The logarithm of the
        # median of n such sums has the variance 1 / (4n·(m·f)²), if they are independent.
        median = rank * power_quantile(rank, MEDIAN)
        steepness = median**rank * math.exp(-median) / math.factorial(rank - 1)
        # Two values with the correlation ρ fall on the same side of the median with a correlation
        # of (2/π)·arcsin ρ, which is summed over each value's neighbours.
        variance = (2 / np.pi * np.arcsin(correlation)).sum() / (4 * rows * width * steepness**2)
        variance += (1 - 1 / rank) / independent * _WHITENING_VARIANCE
        self_masking = 1 + _PEAK_CELLS / 2 / (rows * width * steepness)
        level = np.maximum(level, _LEAST_LEVEL, dtype=np.float64)
        return cls(whitening, rank, total_per_level, level, float(1 / variance), self_masking)

    @cached_property
    def by_output(self) -> Doubles:
        """``[output]``: the noise power of each output before whitening, over :attr:`level`."""
        return np.asarray(np.sum(np.abs(np.linalg.inv(self.whitening)) ** 2, axis=1))

    def power(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return ``[..., cell]``: the whitened power of ``values[..., output, cell]``."""
        return _whitened_power(self.whitening, values)

    def threshold(self, rate: float) -> float:
        """Return the multiple of :attr:`level` that peaks of whitened noise pass at this rate."""
        return threshold_over_median(rate / _PEAK_SHARE, self.rank, self.looks) / self.self_masking


def threshold_over_median(rate: float, terms: int, looks: float) -> float:
    """Return :func:`exact_threshold` for a floor whose median is right, rather than its mean."""
    return exact_threshold(rate, terms, looks) * power_quantile(looks, MEDIAN)


def _power_correlation(row_overlap: Doubles, rows: int, window: Doubles) -> Doubles:
    """Return ``[row lag, cell lag]``: the correlation between two powers of noise."""
    across = np.append(row_overlap, np.zeros(len(_LAGS)))[np.abs(_LAGS)] ** 2
    across *= np.maximum(1 - np.abs(_LAGS) / rows, 0)
    along = np.abs(np.fft.fft(window**2).take(_LAGS, mode="wrap") / np.sum(window**2)) ** 2
    return np.asarray(np.minimum(np.outer(across, along), 1))


def _sliding_floor(power: NDArray[Any], width: int, looks: int) -> NDArray[Any]:
    """Return ``[cell]``: the floor in ``width`` cells of ``power[row, cell]`` around each."""
    cells, hop = power.shape[1], max(width // _HOPS_PER_WINDOW, 1)
    starts = np.unique(np.append(np.arange(0, cells - width, hop), cells - width))
    windows = sliding_window_view(power.T, width, axis=0)[starts].reshape(len(starts), -1)
    nearest = np.searchsorted((starts[1:] + starts[:-1] + width) / 2, np.arange(cells), "right")
    return np.asarray(floor_from_quantile(windows, looks=looks, axis=1)[nearest])


def _whitened_power(whitening: NDArray[np.complex128], values: NDArray[Any]) -> NDArray[Any]:
    white = whitening.astype(values.dtype) @ values
    return np.asarray((white.real**2 + white.imag**2).sum(axis=-2))


def _whiten(samples: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], int, float]:
    """Return the ``whitening``, ``rank`` and ``total_per_level`` of ``samples[output, sample]``.

    The covariance is Tyler's estimate, the fixed point of ``C ∝ Σ x·xᴴ / (xᴴ·C⁻¹·x)``. A strong
    sample counts no more than a weak one in it, so targets do not bias it. The outputs are first
    balanced by their median powers, which gives the iteration a good start.
    """
    outputs, power = len(samples), np.abs(samples) ** 2
    typical = np.median(power, axis=1)
    least = _LEAST_ELEMENT_SHARE * typical.max()
    typical = np.maximum(typical, least) if typical.any() else np.ones(outputs)
    whitening, rank = np.diag(typical**-0.5).astype(np.complex128), outputs
    balance = whitening
    samples = balance @ samples[:, power.any(axis=0)]
    if outputs > 1 and samples.size:
        if not np.isfinite(samples).all():
            raise RadarInputError(
                "the corrected echoes are too large for single precision: "
                "scale the correction or the samples down"
            )
        inner = np.eye(outputs, dtype=np.complex128)
        for _ in range(_WHITENING_ROUNDS):
            scatter = (samples / _whitened_power(inner, samples)) @ samples.conj().T
            eigenvalues, eigenvectors = np.linalg.eigh(scatter)
            eigenvalues = np.maximum(eigenvalues / eigenvalues[-1], _LEAST_SHARE)
            inner = eigenvectors.conj().T / np.sqrt(eigenvalues)[:, None]
        whitening = inner @ balance
        rank = int(np.count_nonzero(eigenvalues > _EMPTY_FACTOR * _LEAST_SHARE))
    return whitening, rank, float(np.sum(np.abs(np.linalg.inv(whitening)) ** 2))
