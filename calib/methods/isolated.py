"""Antennas without cross-talk: a sphere and any depolarizer (Nashashibi et al., 2002)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import CROSS, Complex, Real, elements, matrix, power
from ..diagnostics import CalibrationDiagnostic
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.estimate import estimate, running_mean
from ..fitting.inputs import Band, NoiseLevel
from ..fitting.models import DIAGONAL, Chart, state_of
from ..fitting.observations import RECIPROCAL_BASIS, Observation, polish
from ..fitting.signs import corrected, settle_sign
from ..fitting.verdict import conclude
from ..solution import Solution
from ..targets import dihedral_matrix
from .public_solver import public_solver

_ADVICE = (
    "Use a depolarizer with strong cross-pol, such as a dihedral turned by 22.5°, "
    "and another method if the antennas have cross-talk."
)


@public_solver
def solve_isolated_antenna(
    sphere: ArrayLike,
    amplitude: ArrayLike,
    depolarizer: ArrayLike,
    *,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
    tilt_rad: float | None = None,
    like: ArrayLike | None = None,
    transmit_phase_rad: float | None = None,
) -> Solution:
    """Diagonal ``R`` and ``T``, from two measured matrices ``[(frequency,) 2, 2]``.

    The sphere, or a trihedral, is ``amplitude·I``. The depolarizer need only be reciprocal and
    have cross-pol. The sign of ``S_hv`` stays open without one of three hints: ``tilt_rad``, the
    rough angle of a dihedral; ``like``, the rough matrix of any depolarizer, on any scale; or
    ``transmit_phase_rad``. Without ``noise``, the sphere's cross-pol is taken as the noise.
    """
    band = Band.of(sphere, "sphere", frequency_hz)
    ball, other = band.measurement(sphere, "sphere"), band.measurement(depolarizer, "depolarizer")
    known, noises = band.amplitude(amplitude), band.noises(noise, ("sphere", "depolarizer"))
    if tilt_rad is not None:
        if like is not None or np.ndim(tilt_rad):
            raise CalibrationInputError(
                "give one angle as tilt_rad, or one matrix as like, but not both"
            )
        like = dihedral_matrix(tilt_rad)
    if np.isnan(ball[:, ~CROSS]).any() or np.isnan(other[:, CROSS]).any():
        raise UndeterminedError("measure the sphere's hh and vv, and the depolarizer's hv and vh")
    # Exact zeros were typed, not measured, and would pass for a radar without noise.
    ball[:, CROSS & (ball == 0).all(0)] = np.nan
    observations = [
        Observation.of("sphere", ball, known=known * np.eye(2), noise=noises["sphere"]),
        Observation.of("depolarizer", other, basis=RECIPROCAL_BASIS, noise=noises["depolarizer"]),
    ]
    chart, _ = polish(observations, Chart(DIAGONAL, _closed_form(ball / known, other)))
    chart, ambiguities = settle_sign(
        chart,
        band.frequency_hz,
        transmit_phase_rad=transmit_phase_rad,
        witness=other,
        like=like,
        target_hint="the depolarizer's rough angle as tilt_rad, or its rough matrix as like",
    )
    leakage = running_mean(_cross_pol(corrected(chart.parts, ball)), 15)
    if np.isnan(ball[:, CROSS]).all():
        leakage[:] = np.nan
    fit = estimate(observations, chart)
    depolarization = _cross_pol(corrected(chart.parts, other))
    warnings = _check_leakage(leakage, depolarization, bool(fit.noise.excess_db))
    return conclude(
        "isolated_antenna",
        fit,
        band,
        _ADVICE,
        ambiguities=ambiguities,
        warnings=warnings,
        leakage=leakage,
    )


def _closed_form(product: Complex, depolarizer: Complex) -> Complex:
    hh, _, _, vv = elements(product)
    _, hv, vh, _ = elements(depolarizer)
    imbalance = np.sqrt(vv / hh * hv / vh)
    return state_of(matrix(hh, 0, 0, vv / imbalance), matrix(1, 0, 0, imbalance))


def _cross_pol(target: Complex) -> Real:
    return power(target[:, CROSS], 1) / power(target[:, ~CROSS], 1)


def _check_leakage(
    leakage: Real, depolarization: Real, above_noise: bool
) -> list[CalibrationDiagnostic]:
    """A strong target's leakage is well above the noise, and could pass for its cross-pol."""
    level_db = 10 * np.log10(np.median(leakage))
    margin_db = 10 * np.log10(np.median(depolarization)) - level_db
    finding = f"depolarizer's cross-pol is {margin_db:.0f} dB above the sphere's"
    if margin_db < 6:
        raise UndeterminedError(f"the {finding}, so it may be leakage or noise. {_ADVICE}")
    warnings = []
    if margin_db < 15:
        sentence = f"The {finding}, which is too little. {_ADVICE}"
        warnings.append(CalibrationDiagnostic("weak_depolarizer", sentence))
    if level_db > (-40 if above_noise else -25):
        warnings.append(
            CalibrationDiagnostic(
                "antennas_not_isolated",
                f"The sphere shows cross-pol at {level_db:.0f} dB. Unless that is noise, the "
                "antennas are not isolated, and this method leaves their cross-talk in: the "
                "general method takes it out.",
            )
        )
    return warnings
