"""How a surface's echo fades from look to look, which decides how many looks are independent.

A radar that stares at still ground has only one independent look, however many frames it takes.
``sigma0`` sums this statistic over each row, in all the cells where the surface may lie. It takes
its confidence interval from the sums, and tells the surface from steady and passing echoes by them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.power_statistics import power_at_sigmas
from ....dsp.kernels import fading_sums as kernels
from ....dsp.results import FAULTS
from ..chain import Chain
from ..stages import frame_profiles
from .accumulator import left_out_as_rfi
from .looks import FrameLooks, Looks, Values, gather

# A look's total power is an outlier if fading gives it only at this many standard deviations, which
# is once in 10⁹ looks.
_OUTLIER_SIGMAS = 6.0
# The total power is taken to have only this share of the independent samples that the footprint
# predicts. It is a chosen margin, which gives fewer false warnings but misses weaker outliers.
_TRUSTED_SAMPLES_SHARE = 0.5
# One cell is an outlier at this many times its geometric mean. Rayleigh fading passes that about
# once in 10¹⁰ looks.
_OUTLIER_RATIO = 40
# Few looks give the geometric mean only roughly: its logarithm has a standard error of 1.28/√looks.
# The ratio above is widened by this many over √looks, which is about four standard errors.
_LOG_MEAN_ALLOWANCE = 5
# An outlier matters only if it holds this share of an element's power in the whole row (0.02 dB).
_MATERIAL_SHARE = 0.005


class CellFading(NamedTuple):
    """How each cell's echo behaves from look to look. Each is ``[cell]`` of a mean power."""

    steady: NDArray[np.float64]
    """The power of the mean field, which is the part that never changes."""
    lag_real: NDArray[np.float64]
    """The product of a look's fields with the conjugates of those of the look before."""
    lag_imag: NDArray[np.float64]
    incoherent: NDArray[np.float64]
    """The power that the look before does not predict. A target that moves steadily has none."""
    change: NDArray[np.float64]
    """Half the power of the difference between neighbouring looks."""
    lasting: NDArray[np.float64]
    """The power, less any that was there in only a few of the looks."""


@dataclass(eq=False, slots=True)
class FadingSums:
    """Sums over some looks. A *field* is the complex value of one element in one cell."""

    planes: NDArray[np.float64]
    """``[sum, element, cell]``, as in :mod:`sinclair.dsp.kernels.fading_sums`."""
    pairs: int
    """How many of the looks had one before them."""
    log_total: float
    """The logarithm of each look's weighted total power."""

    def __add__(self, other: FadingSums) -> FadingSums:
        return FadingSums(
            self.planes + other.planes, self.pairs + other.pairs, self.log_total + other.log_total
        )

    def mean_fields(self, looks: int) -> NDArray[np.complex128]:
        """Return ``[element, cell]``: each field's mean."""
        real, imag = self.planes[kernels.FIELD : kernels.FIELD + 2]
        return np.asarray((real + 1j * imag) / looks)

    def divide(self, power: NDArray[np.float64], looks: int) -> CellFading:
        """Return the parts of each cell's mean ``power``, with the elements added together.

        The sums give only the shares, since some radars' powers are not those of these fields.
        """
        return CellFading(*kernels.divide_power(self.planes, looks, self.pairs, power))


class Fading:
    """The fading in the ``cells`` of one row. ``weight[cell]`` is each one's part in a total."""

    def __init__(
        self,
        chain: Chain,
        source: FrameLooks,
        cells: slice,
        weight: NDArray[np.float32],
        measured: NDArray[np.bool_],
    ) -> None:
        self._chain, self._source = chain, source
        self._first, self._weight = cells.start, weight
        # A radar that keeps no phase shares none between its states, so the first stands for all.
        self._elements = measured.nonzero()[0] if source.coherent else np.arange(2)
        self._memory = np.zeros((kernels.MEMORIES, len(self._elements), len(weight)), np.float32)
        self._follows = False
        self._brightest = 0.0, 0.0
        """The highest total power of a look so far, and the cell at the centre of that power."""

    def add(self, totals: FadingSums | None, looks: Looks) -> FadingSums:
        """Return ``totals`` with the used looks added."""
        values, used = self._frames(looks)
        places = used.nonzero()[0]
        planes, (total, centre) = kernels.sum_fading(
            np.ascontiguousarray(values).view(np.float32),
            places,
            self._elements,
            self._first,
            self._weight,
            self._memory,
            self._follows,
            not self._source.coherent,
        )
        pairs, self._follows = len(places) - (not self._follows), True
        brightest = total.argmax()
        self._brightest = max(self._brightest, (total[brightest], centre[brightest]))
        sums = FadingSums(planes.astype(np.float64), pairs, kernels.sum_logarithms(total))
        return sums if totals is None else totals + sums

    def has_outlier(self, sums: FadingSums, looks: int, span: slice, range_samples: float) -> bool:
        """Return whether a look outshone fading, in one field or in all of them together.

        Only the ``span`` of the cells counts. ``range_samples`` is the number of independent
        samples in one look's power there.
        """
        samples = max(range_samples * _TRUSTED_SAMPLES_SHARE, 1)
        # The usual power is a geometric mean, which an outlier hardly moves.
        limit = kernels.MEAN_OVER_GEOMETRIC_MEAN * power_at_sigmas(samples, _OUTLIER_SIGMAS)
        total, centre = self._brightest
        if total > limit * math.exp(sums.log_total / looks) and span.start <= centre < span.stop:
            return True
        ratio = _OUTLIER_RATIO * math.exp(_LOG_MEAN_ALLOWANCE / math.sqrt(looks))
        ends = span.start, span.stop
        return kernels.has_outlying_field(
            sums.planes, self._memory, self._weight, ends, looks, ratio, _MATERIAL_SHARE
        )

    def _frames(self, looks: Looks) -> tuple[Values, NDArray[np.bool_]]:
        """Return ``[frame, element, cell]``, and which of the frames to use."""
        if self._source.in_time:
            return looks.values, looks.used
        # A dwell's bins cannot show how the ground fades.
        parts = [frame_profiles(p.batch, self._chain, p.frames) for p in looks.pieces]
        values, flags = gather(parts)
        clean = looks.used & ~left_out_as_rfi(looks.pieces) & ((flags & FAULTS) == 0)
        return values, clean if clean.any() else looks.used


def independent_in_time(
    power: float, lag: float, steady: float, looks: int, signal_share: float
) -> float:
    """Return how many of the looks are independent.

    Two models are tried, and the one that leaves fewer looks wins. If the power's correlation ``r``
    decays geometrically from look to look, ``N`` looks are worth ``N (1 - r) / (1 + r)``. If a part
    of the echo never fades, so that all the looks' powers have one correlation ``s``, they are
    worth ``1 / (s + (1 - s) / N)``.

    ``power`` is summed over the footprint, with the ``lag`` and ``steady`` of :class:`CellFading`.
    ``signal_share`` is the share of the power that is not noise, since noise would pass for fading.
    """
    if looks < 2 or not power * signal_share > 0:
        return 1.0
    correlation = min(lag / (power * signal_share), 1) ** 2
    decaying = looks * (1 - correlation) / (1 + correlation)
    still = min(max((looks * steady / power - 1) / (looks - 1), 0) / signal_share, 1) ** 2
    return float(max(1.0, min(decaying, 1 / (still + (1 - still) / looks))))
