"""Choosing the sign of ``S_hv``, with one branch for the whole band.

Most methods find the transmit imbalance ``T_vv/T_hh`` as a square root. Its two signs fit the
measurements equally well, and give corrected targets whose hv and vh have opposite signs. After
its fit, a solver calls :func:`settle_sign`, which does two things:

1. It makes the sign consistent across the band, by following the imbalance's phase.
2. It chooses the sign of the whole band: from a target's rough matrix if it can, else from a hint
   on the imbalance's phase, and else by taking that phase nearest to zero and saying so.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import CROSS, Complex, Real, as_complex, as_real, inverse, power, require_finite
from ..errors import CalibrationInputError
from ..interpolation import phase_slope
from ..report import Ambiguity
from .models import Candidate, DistortionParts, with_sign

# These chosen limits are on _agreement(), which runs from -1 to 1. A rough matrix tells the sign if
# it agrees by more than 0.01, as a dihedral does from about 1.5° off its axes. One frequency tells
# its own sign if it also reaches half of the band's median, and is trusted to do so if nearly all
# do.
_LEAST_AGREEMENT = 0.01
_CLEAR_SHARE_OF_MEDIAN = 0.5
_CLEAR_SHARE_OF_BAND = 0.9

# The phase has been followed the wrong way round if a target's cross-pol flips at nearly every
# step. These chosen limits ask for a net 80 % of flips, in enough steps to rule out chance, and by
# more than the rounding in a target without cross-pol.
_FLIPPING_SHARE = 0.8
_FEWEST_FLIPPING_STEPS = 12
_ROUNDING_AGREEMENT = 1e-6

# The weight of each earlier frequency falls by this chosen factor. Above 0.5, the earlier ones
# together outweigh the latest. Much nearer to 1, they would lag behind a curving phase.
_MEMORY = 0.6

_PHASE_HINT = "transmit_phase_rad, the phase of T_vv/T_hh at mid band to within 90°"


def settle_sign(
    candidate: Candidate,
    frequency_hz: Real | None,
    *,
    transmit_phase_rad: float | None,
    measured: Complex | None = None,
    like: ArrayLike | None = None,
    target_hint: str = "",
) -> tuple[Candidate, list[Ambiguity]]:
    """Return the candidate with its sign chosen, and an ambiguity if nothing settled the choice.

    ``measured[frequency, 2, 2]`` is a target with cross-pol, whose true matrix is roughly ``like``.
    ``target_hint`` tells the user which argument would settle the sign.
    """
    parts = candidate.parts
    imbalance = parts.transmit[:, 1, 1]
    target = None if measured is None else corrected(parts, measured)
    sign = continuous_sign(imbalance, frequency_hz, target)
    vote = 0.0
    if like is not None and target is not None:
        sign, vote = _compare_with_rough_matrix(sign, target, _as_rough_matrix(like))
    settled_by_target = abs(vote) > _LEAST_AGREEMENT
    if not settled_by_target:
        middle = len(sign) // 2
        vote = phase_vote(sign[middle] * imbalance[middle], transmit_phase_rad)
    vector = with_sign(candidate.vector, sign if vote >= 0 else -sign)
    candidate = replace(candidate, vector=vector)
    if settled_by_target or transmit_phase_rad is not None:
        return candidate, []
    if like is not None:
        target_hint = "a target with both co-pol and cross-pol (the hint given cannot tell)"
    return candidate, [open_sign(target_hint)]


def open_sign(target_hint: str = "") -> Ambiguity:
    """Return the ambiguity which says that the sign is open, and what would settle it."""
    return Ambiguity(
        "cross_pol_sign",
        "The sign of S_hv and S_vh is open; one branch is kept across the band.",
        f"Give {target_hint}, or {_PHASE_HINT}." if target_hint else f"Give {_PHASE_HINT}.",
    )


def phase_vote(imbalance: complex, transmit_phase_rad: float | None) -> float:
    """Return a positive number if the imbalance is within 90° of the hint, which defaults to 0°."""
    phase = as_real(0.0 if transmit_phase_rad is None else transmit_phase_rad, "transmit_phase_rad")
    if phase.ndim:
        raise CalibrationInputError(
            "transmit_phase_rad must be one number, for the middle of the band"
        )
    return float(np.cos(np.angle(imbalance) - phase))


def corrected(parts: DistortionParts, measured: Complex) -> Complex:
    """Return ``R⁻¹ Z T⁻¹``, with an element that was not measured taken as zero."""
    return inverse(parts.receive) @ np.nan_to_num(measured) @ inverse(parts.transmit)


def continuous_sign(
    imbalance: Complex, frequency_hz: Real | None, target: Complex | None = None
) -> Real:
    """Return the signs ``[frequency]`` that make ``imbalance`` smooth, apart from a steady delay.

    The delay is found from the imbalance's square, which has no doubtful sign. But the square
    cannot tell a step of 100° from one of −80°. A corrected ``target[frequency, 2, 2]`` can, since
    a real target does not flip its cross-pol at every step.
    """
    if len(imbalance) == 1:
        return np.ones(1)
    axis = np.arange(len(imbalance), dtype=float) if frequency_hz is None else frequency_hz
    unit = np.exp(1j * np.nan_to_num(np.angle(imbalance)))
    slope = float(phase_slope(axis, (unit[1:] * unit[:-1].conj()) ** 2)) / 2
    sign = _follow(unit * np.exp(-1j * slope * (axis - axis[0])))
    if target is not None and _flips_at_every_step(sign, target):
        slope -= np.copysign(np.pi, slope) / np.median(np.diff(axis))
        sign = _follow(unit * np.exp(-1j * slope * (axis - axis[0])))
    return sign


def _flips_at_every_step(sign: Real, target: Complex) -> bool:
    """Return whether these signs would make a target's cross-pol alternate along the band."""
    steps = sign[1:] * sign[:-1] * _agreement(target[1:], target[:-1])
    limit = -_FLIPPING_SHARE * np.abs(steps).sum() - _ROUNDING_AGREEMENT * len(steps)
    return bool(steps.sum() < limit) and len(steps) >= _FEWEST_FLIPPING_STEPS


def _follow(phasors: Complex) -> Real:
    """Return the signs that keep each phasor within 90° of a running mean of the earlier ones.

    With a mean, and not just the last phasor, one bad frequency flips no others.
    """
    signs, mean = [], 0j
    for phasor in phasors.tolist():
        signs.append(-1.0 if (phasor * mean.conjugate()).real < 0 else 1.0)
        mean = _MEMORY * mean + signs[-1] * phasor
    return np.array(signs)


def _compare_with_rough_matrix(sign: Real, target: Complex, rough: Complex) -> tuple[Real, float]:
    """Return the signs, and a vote that is positive if they make ``target`` resemble ``rough``.

    If nearly every frequency can tell its own sign, those signs replace the followed ones. That
    also bridges frequencies which are too far apart for their phase to be followed.
    """
    agreement = _agreement(target, rough)
    strength = np.abs(agreement)
    clear = strength > max(_CLEAR_SHARE_OF_MEDIAN * np.median(strength), _LEAST_AGREEMENT)
    if clear.mean() > _CLEAR_SHARE_OF_BAND:
        sign = np.where(clear, np.sign(agreement), sign * np.copysign(1, sign @ agreement))
    return sign, float(np.mean(sign * agreement))


def _agreement(first: Complex, second: Complex) -> Real:
    """Return how far two matrices agree on the sign of their cross-pol relative to their co-pol.

    The result is 1 for equal matrices with as much cross-pol as co-pol, and −1 if one has the
    opposite cross-pol. It is 0 if either matrix lacks co-pol or cross-pol.
    """
    products = first * second.conj()
    co_pol, cross_pol = products[..., ~CROSS].sum(-1), products[..., CROSS].sum(-1)
    size = power(first, (-2, -1)) * power(second, (-2, -1))
    return np.asarray(np.nan_to_num(4 * (co_pol * cross_pol.conj()).real / size))


def _as_rough_matrix(like: ArrayLike) -> Complex:
    rough = as_complex(like, "like")
    require_finite(rough, "like")
    if rough.shape != (2, 2):
        raise CalibrationInputError(f"like must be one 2×2 matrix, not of shape {rough.shape}")
    return rough
