"""How a surface's echo fades from look to look, which decides how many looks are independent.

A radar that stares at still ground has only one independent look, however many frames it takes.
``sigma0`` sums this statistic over each row, and takes its confidence interval from it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....dsp.estimators.power_statistics import power_at_sigmas
from ....dsp.results import FAULTS
from ..chain import Chain
from ..stages import frame_profiles
from .accumulator import left_out_as_rfi
from .looks import FrameLooks, Looks, gather

# A look's total power is an outlier if fading gives it only at this many standard deviations, which
# is once in 10⁹ looks.
_OUTLIER_SIGMAS = 6.0
# The usual power is a geometric mean, which an outlier hardly moves. For Rayleigh fading the true
# mean is up to 1.78 times higher, and this factor covers that.
_MEAN_OVER_GEOMETRIC_MEAN = 2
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
_TINY = 1e-300  # keeps the logarithm of a gated cell finite


@dataclass(eq=False, slots=True)
class FadingSums:
    """Sums over some looks. A *field* is the complex value of one element in one cell."""

    power: float
    """The power of all the fields."""
    overlap: complex
    """The product of each look's fields with the conjugates of those of the look before."""
    fields: NDArray[np.complex128]
    """``[field]``: the fields themselves. A part of the echo that never fades builds up here."""
    log_power: NDArray[np.float64]
    """``[field + 1]``: the logarithm of each field's power, and last that of their total."""

    def __add__(self, other: FadingSums) -> FadingSums:
        return FadingSums(
            self.power + other.power,
            self.overlap + other.overlap,
            self.fields + other.fields,
            self.log_power + other.log_power,
        )


class Fading:
    """The fading in the ``cells`` of one row. ``passed`` marks those inside the operator's gate."""

    def __init__(
        self,
        chain: Chain,
        source: FrameLooks,
        cells: slice,
        passed: NDArray[np.bool_],
        measured: NDArray[np.bool_],
    ) -> None:
        self._chain, self._source = chain, source
        self._cells, self._passed, self._measured = cells, passed, measured
        self._previous: NDArray[np.complex128] | None = None
        self._brightest: NDArray[np.float64] = np.zeros(1)
        """The largest power so far of each field, and last of their total."""

    def add(self, totals: FadingSums | None, looks: Looks) -> FadingSums:
        """Return ``totals`` with the used looks added."""
        fields = self._fields(looks)
        previous = np.zeros_like(fields[0]) if self._previous is None else self._previous
        overlap = (fields * np.concatenate([previous[None], fields[:-1]]).conj()).sum(axis=1)
        if not self._source.coherent:  # turn each look's phase to meet the look before
            fields *= np.exp(-1j * np.cumsum(np.angle(overlap)))[:, None]
            overlap = np.abs(overlap)
        power = np.empty((len(fields), fields.shape[1] + 1))
        power[:, :-1] = fields.real**2 + fields.imag**2
        power[:, -1] = power[:, :-1].sum(axis=1)
        self._previous = fields[-1]
        self._brightest = np.maximum(self._brightest, power.max(axis=0))
        log_power = np.log(power + _TINY).sum(axis=0)
        sums = FadingSums(power[:, -1].sum(), overlap.sum(), fields.sum(axis=0), log_power)
        return sums if totals is None else totals + sums

    def has_outlier(self, sums: FadingSums, looks: int, range_samples: float) -> bool:
        """Return whether a look outshone fading, in one field or in all of them together.

        ``range_samples`` is the number of independent samples in one look's total power.
        """
        usual = np.exp(sums.log_power / looks)
        samples = max(range_samples * _TRUSTED_SAMPLES_SHARE, 1)
        limit = _MEAN_OVER_GEOMETRIC_MEAN * power_at_sigmas(samples, _OUTLIER_SIGMAS) * usual[-1]
        if self._brightest[-1] > limit:
            return True
        cells = len(self._passed)
        each, peak = usual[:-1].reshape(-1, cells), self._brightest[:-1].reshape(-1, cells)
        matters = peak > _MATERIAL_SHARE * looks * each.sum(axis=1, keepdims=True)
        caution = math.exp(_LOG_MEAN_ALLOWANCE / math.sqrt(looks))
        return bool(np.any(matters & (peak > _OUTLIER_RATIO * caution * each)))

    def _fields(self, looks: Looks) -> NDArray[np.complex128]:
        """Return ``[used look, field]``."""
        values, used = looks.values, looks.used
        if not self._source.in_time:  # a dwell's bins cannot show how the ground fades
            parts = [frame_profiles(p.batch, self._chain, p.frames) for p in looks.pieces]
            values, flags = gather(parts)
            clean = ~left_out_as_rfi(looks.pieces) & ((flags & FAULTS) == 0)
            used = used & clean if (used & clean).any() else used
        near = values[:, :, self._cells][used] * self._passed
        if not self._source.coherent:
            near = near[:, :2]  # the states share no phase, so the first stands for all
        elif not self._measured.all():
            near = near[:, self._measured]
        return near.reshape(len(near), -1).astype(np.complex128)


def independent_in_time(sums: FadingSums, looks: int, signal_share: float) -> float:
    """Return how many of the looks are independent.

    Two models are tried, and the one that leaves fewer looks wins. If the power's correlation ``r``
    decays geometrically from look to look, ``N`` looks are worth ``N (1 - r) / (1 + r)``. If a part
    of the echo never fades, so that all the looks' powers have one correlation ``s``, they are
    worth ``1 / (s + (1 - s) / N)``.

    ``signal_share`` is the share of the power that is not noise, since noise would pass for fading.
    """
    if looks < 2 or not sums.power * signal_share > 0:
        return 1.0
    lag_one = abs(sums.overlap) / (sums.power * signal_share) * looks / (looks - 1)
    correlation = min(lag_one, 1) ** 2
    decaying = looks * (1 - correlation) / (1 + correlation)
    still = float(np.sum(np.abs(sums.fields) ** 2)) / sums.power
    steady = min(max((still - 1) / (looks - 1), 0) / signal_share, 1) ** 2
    return float(max(1.0, min(decaying, 1 / (steady + (1 - steady) / looks))))
