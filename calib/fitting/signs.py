"""The sign of ``S_hv``, which comes out of a square root: one branch for the whole band."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import CROSS, Complex, Real, as_complex, as_real, inverse, power, require_finite
from ..errors import CalibrationInputError
from ..interpolation import phase_slope
from ..report import Ambiguity
from .models import Chart, Parts, with_sign

_PHASE_HINT = "transmit_phase_rad, the phase of T_vv/T_hh at mid band to within 90°"


def settle_sign(
    chart: Chart,
    frequency_hz: Real | None,
    *,
    transmit_phase_rad: float | None,
    witness: Complex | None = None,
    like: ArrayLike | None = None,
    target_hint: str = "",
) -> tuple[Chart, list[Ambiguity]]:
    """``witness[frequency, 2, 2]`` is a measured target, whose matrix is roughly ``like``."""
    parts = chart.parts
    target = None if witness is None else corrected(parts, witness)
    sign = continuous_sign(parts.transmit[:, 1, 1], frequency_hz, target)
    vote = 0.0
    if like is not None and target is not None:
        agreement = _agreement(target, _rough_matrix(like))
        clear = np.abs(agreement) > max(0.5 * np.median(np.abs(agreement)), 0.01)
        if clear.mean() > 0.9:  # then it also bridges frequencies too far apart to follow
            sign = np.where(clear, np.sign(agreement), sign * np.copysign(1, sign @ agreement))
        vote = float(np.mean(sign * agreement))
    settled = abs(vote) > 0.01
    if not settled:
        middle = len(sign) // 2
        vote = phase_vote(sign[middle] * parts.transmit[middle, 1, 1], transmit_phase_rad)
    chart = Chart(chart.model, with_sign(chart.state, sign if vote >= 0 else -sign), chart.gain)
    if settled or transmit_phase_rad is not None:
        return chart, []
    if like is not None:
        target_hint = "a target with both co-pol and cross-pol (the hint given cannot tell)"
    return chart, [open_sign(target_hint)]


def open_sign(target_hint: str = "") -> Ambiguity:
    return Ambiguity(
        "cross_pol_sign",
        "The sign of S_hv and S_vh is open; one branch is kept across the band.",
        f"Give {target_hint}, or {_PHASE_HINT}." if target_hint else f"Give {_PHASE_HINT}.",
    )


def phase_vote(imbalance: complex, transmit_phase_rad: float | None) -> float:
    """Positive if the transmit imbalance is within 90° of the hint, or else of zero."""
    phase = as_real(0.0 if transmit_phase_rad is None else transmit_phase_rad, "transmit_phase_rad")
    if phase.ndim:
        raise CalibrationInputError(
            "transmit_phase_rad must be one number, for the middle of the band"
        )
    return float(np.cos(np.angle(imbalance) - phase))


def corrected(parts: Parts, measured: Complex) -> Complex:
    return inverse(parts.receive) @ np.nan_to_num(measured) @ inverse(parts.transmit)


def continuous_sign(
    imbalance: Complex, frequency_hz: Real | None, target: Complex | None = None
) -> Real:
    """The signs ``[frequency]`` that make ``imbalance`` smooth, but for a steady delay."""
    if len(imbalance) == 1:
        return np.ones(1)
    axis = np.arange(len(imbalance), dtype=float) if frequency_hz is None else frequency_hz
    unit = np.exp(1j * np.nan_to_num(np.angle(imbalance)))
    slope = float(phase_slope(axis, (unit[1:] * unit[:-1].conj()) ** 2)) / 2
    sign = _follow(unit * np.exp(-1j * slope * (axis - axis[0])))
    if target is not None:
        # The square cannot tell a step of 100° from one of −80°, but a real target does not
        # flip its cross-pol at every step.
        steps = sign[1:] * sign[:-1] * _agreement(target[1:], target[:-1])
        if steps.sum() < -0.8 * np.abs(steps).sum() - 1e-6 * len(steps) and len(steps) >= 12:
            slope -= np.copysign(np.pi, slope) / np.median(np.diff(axis))
            sign = _follow(unit * np.exp(-1j * slope * (axis - axis[0])))
    return sign


def _follow(phasors: Complex) -> Real:
    """Each is compared with a few before it, so that one bad frequency flips no others."""
    signs, memory = [], 0j
    for phasor in phasors.tolist():
        signs.append(-1.0 if (phasor * memory.conjugate()).real < 0 else 1.0)
        memory = 0.6 * memory + signs[-1] * phasor
    return np.array(signs)


def _agreement(first: Complex, second: Complex) -> Real:
    """Up to 1 where cross-pol stands to co-pol alike in both, and down to −1 where opposite."""
    products = first * second.conj()
    co, cross = products[..., ~CROSS].sum(-1), products[..., CROSS].sum(-1)
    size = power(first, (-2, -1)) * power(second, (-2, -1))
    return np.asarray(np.nan_to_num(4 * (co * cross.conj()).real / size))


def _rough_matrix(like: ArrayLike) -> Complex:
    rough = as_complex(like, "like")
    require_finite(rough, "like")
    if rough.shape != (2, 2):
        raise CalibrationInputError(f"like must be one 2×2 matrix, not of shape {rough.shape}")
    return rough
