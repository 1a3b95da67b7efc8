"""The two-way attenuation by the rain between the radar and each range, in dB.

**From the differential phase.** Raindrops are flattened, so they delay H more than V. The two-way
phase ``Φ = −arg⟨hh·vv*⟩`` grows along the path nearly in proportion to the loss. This is the linear
method of Bringi and Chandrasekar, *Polarimetric Doppler Weather Radar*, chapter 7::

    loss of Zh = α·Φ        loss of Zdr = β·Φ

**From the reflectivity.** Rain at the rate ``R`` has ``Z = 200·R^1.6`` (Marshall and Palmer), and
attenuates by ``k·R^n`` dB/km one way (CCIR Recommendation 838, 1992). Together these give
``a·Z^b``, and Hitschfeld and Bordan's solution for the measured, attenuated ``Z`` is::

    loss of Zh = −(10/b)·log₁₀(1 − 0.2·ln 10·a·b·∫Z^b dr)

That is too unstable to correct with. It serves as an upper limit, which keeps an error in the phase
from passing for attenuation in light rain, and it is all that a radar without the phase has.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import brief_kernel, subroutine

Real = NDArray[np.float64]

# The top of each band, with α and β in dB for each degree. Those of the S band are LROSE's
# defaults, and those of the C and X bands are Py-ART's. Under 2 GHz the phase is not used, since
# the loss is negligible. Above 12 GHz, drops are too large against the wavelength for one pair to
# hold.
_PHASE_BANDS = (
    (2e9, math.nan, math.nan),
    (4e9, 0.017, 0.003),
    (8e9, 0.08, 0.03),
    (12e9, 0.28, 0.04),
)
# Some of the recommendation's k and n for H, which it interpolates against the log of frequency.
_TABLE_GHZ = (1, 2, 4, 6, 8, 10, 15, 20, 30, 40, 60, 90)
_TABLE_K = (
    3.87e-5,
    1.54e-4,
    6.5e-4,
    0.00175,
    0.00454,
    0.0101,
    0.0367,
    0.0751,
    0.187,
    0.35,
    0.707,
    1.06,
)
_TABLE_N = (0.912, 0.963, 1.121, 1.308, 1.327, 1.276, 1.154, 1.099, 1.021, 0.939, 0.826, 0.753)
_Z_AT_1_MM_H, _Z_EXPONENT = 200, 1.6

# The values from here on are chosen.
_HAIL_Z = 10**5.5  # an echo above 55 dBZ is hail or clutter, and counts as rain of 55 dBZ
_LIMIT_FACTOR = 3.0  # on a, for the upper limit: it allows for small drops and a Z that reads low
_ALPHA_ERROR = 0.5  # the share by which the drops' size and temperature may change α, at 95 %
_OFFSET_DEG = 5.0  # the drops' own backscatter phase, and the calibration's error, at 95 %
_BIN_VARIANCE_DEG2 = 1.0  # added to each bin's variance, so that no bin outweighs all the others
_STATED_SIGMAS, _SURE_SIGMAS = 2.0, 3.0
# If H and V alternate, an aliased velocity turns the phase by 180°. So Φ is followed modulo 180°,
# and its first value is taken within 90° of this.
_FIRST_PHASE_DEG = 45.0

EXPECTED, LIMIT = range(2)
"""The rows that :func:`loss_from_reflectivity` returns."""
LOSS, SURE_LOSS, MOST_LOSS = range(3)
"""The rows that :func:`loss_from_phase` returns."""


class RainLaws(NamedTuple):
    """The coefficients of both methods at one frequency."""

    alpha: float
    """NaN, as is ``beta``, at a frequency at which the phase does not show the loss."""
    beta: float
    a: float
    """In dB for each metre, one way."""
    b: float

    @classmethod
    def at(cls, frequency_hz: float) -> RainLaws:
        bands = (band[1:] for band in _PHASE_BANDS if frequency_hz < band[0])
        alpha, beta = next(bands, (math.nan, math.nan))
        place, table = math.log(max(frequency_hz, 1) / 1e9), np.log(_TABLE_GHZ)
        k_per_km = math.exp(np.interp(place, table, np.log(_TABLE_K)))
        b = float(np.interp(place, table, _TABLE_N)) / _Z_EXPONENT
        return cls(alpha, beta, k_per_km / 1e3 / _Z_AT_1_MM_H**b, b)


@brief_kernel
def loss_from_reflectivity(
    z: Real, cell_m: float, ends: NDArray[np.int64], a: float, b: float
) -> Real:
    """Return ``[(EXPECTED, LIMIT), bin]``: the loss in dB through the cells before ``ends[bin]``.

    ``z[cell]`` is in mm⁶/m³, from the radar outwards. A loss that has no limit is infinite.
    """
    losses, total, cell = np.empty((2, len(ends))), 0.0, 0
    for place in range(len(ends)):
        while cell < ends[place]:
            if z[cell] > 0:
                total += float(np.float32(min(z[cell], _HAIL_Z)) ** np.float32(b))
            cell += 1
        lost = 0.2 * math.log(10) * a * b * total * cell_m
        for row, share in ((EXPECTED, lost), (LIMIT, _LIMIT_FACTOR * lost)):
            losses[row, place] = -10 / b * math.log10(1 - share) if share < 1 else np.inf
    return losses


@subroutine
def _sum_phasors(phase_deg: Real, variance_deg2: Real, sums: Real) -> None:
    """Fill ``sums[bin + 1]`` with running sums of the weights, and of ``weight·exp(2jΦ)``."""
    for place in range(len(phase_deg)):
        weight, angle = 1 / (variance_deg2[place] + _BIN_VARIANCE_DEG2), -phase_deg[place]
        if not (weight > 0 and math.isfinite(angle)):
            weight, angle = 0.0, 0.0
        doubled = np.float32(math.radians(2 * angle))
        sums[place + 1, 0] = sums[place, 0] + weight
        sums[place + 1, 1] = sums[place, 1] + weight * math.cos(doubled)
        sums[place + 1, 2] = sums[place, 2] + weight * math.sin(doubled)


@brief_kernel
def loss_from_phase(
    copol_phase_deg: Real,
    variance_deg2: Real,
    limit_db: Real,
    reach: int,
    alpha: float,
    zeroed: bool,
) -> Real:
    """Return ``[(LOSS, SURE_LOSS, MOST_LOSS), bin]`` in dB: the loss of Zh, and limits on it.

    A bin with no phase around it keeps the loss of the last bin that had one. Before the first such
    bin, the loss is NaN and its upper limit is ``limit_db``.

    Args:
        copol_phase_deg: ``arg⟨hh·vv*⟩`` in each bin, or NaN where that is not rain's.
        variance_deg2: The variance of each phase.
        limit_db: The most loss that the reflectivity allows, or NaN if that is not known.
        reach: The phase is averaged over this many bins on each side.
        alpha: The loss in dB for each degree.
        zeroed: Whether a calibration makes the phase zero at the antenna. If not, the loss counts
            from the first bin that has a phase.
    """
    bins = len(copol_phase_deg)
    sums, losses = np.zeros((bins + 1, 3)), np.empty((3, bins))
    _sum_phasors(copol_phase_deg, variance_deg2, sums)
    phase, variance, zero, zero_variance = np.nan, np.nan, 0.0, 0.0
    for place in range(bins):
        last, first = sums[min(place + reach + 1, bins)], sums[max(place - reach, 0)]
        weight = last[0] - first[0]
        if weight > 0:
            mean = math.degrees(math.atan2(last[2] - first[2], last[1] - first[1])) / 2
            variance = 1 / weight
            if math.isnan(phase):
                phase = _FIRST_PHASE_DEG
                if not zeroed:
                    phase, zero, zero_variance = mean, mean, variance
            phase += (mean - phase + 90) % 180 - 90
        rise, error, limit = phase - zero, math.sqrt(variance + zero_variance), limit_db[place]
        loss = alpha * (0.0 if rise < 0 else rise)
        doubt_deg = math.hypot(_STATED_SIGMAS * error, _OFFSET_DEG)
        most = loss + math.hypot(_ALPHA_ERROR * loss, alpha * doubt_deg)
        # Without a limit from the reflectivity, nothing else guards against an offset of the phase.
        sure = alpha * (rise - _SURE_SIGMAS * error - _OFFSET_DEG * math.isnan(limit))
        losses[LOSS, place] = limit if loss > limit else loss
        losses[SURE_LOSS, place] = limit if sure > limit else sure
        losses[MOST_LOSS, place] = limit if most > limit or math.isnan(most) else most
    return losses
