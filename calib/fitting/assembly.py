"""The last step of every solver: turning a fit into the public ``Solution``.

The fit's covariance is in the optimiser's coordinates. This module propagates it, to first order,
into what users read: the named parameters, the isolation, and the sensitivities for an uncertainty
budget. If the fitted matrices are wrong by ``δR`` and ``δT``, a corrected target is wrong by::

    δS = −(R⁻¹ δR) S − S (δT T⁻¹)

The diagonals of the two brackets are errors of gain, and their other elements are cross-talk.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra import DB_PER_NEPER, LEAST_POWER_RATIO, Complex, Real, elements, inverse, power
from ..calibration import Units
from ..diagnostics import CalibrationDiagnostic
from ..distortion import Distortion
from ..report import Ambiguity
from ..solution import Detail, Parameter, Sensitivity, Solution
from .checks import check_fit, has_low_magnification
from .inputs import FrequencyAxis
from .models import Candidate, DistortionParts
from .uncertainty import DistortionFit

# The places of the four elements' gains, and of the four cross-talk terms, in _Effects.terms.
_GAINS, _CROSSTALK = slice(0, 4), slice(4, 8)

_COMMON_PHASE = Ambiguity(
    "common_phase",
    "The phase common to all four elements is open, so the gain is taken as real.",
    "Only absolute phase needs it: measure a point target at an exactly known range.",
)


class _Effects(NamedTuple):
    """What each coordinate does to corrected targets, as ``[frequency, ..., coordinate]``."""

    terms: Complex
    """The gains of hh, hv, vh and vv, the four cross-talk terms, and the two plates' factors."""
    false_cross_pol: Complex
    """The hv and the vh that appear in a sphere and in an upright dihedral."""


def build_solution(
    method: str,
    fit: DistortionFit,
    axis: FrequencyAxis,
    advice: str,
    *,
    units: Units = "target",
    ambiguities: Sequence[Ambiguity] = (),
    details: dict[str, Detail] | None = None,
    warnings: Sequence[CalibrationDiagnostic] = (),
    leakage: Real | float = 0.0,
) -> Solution:
    """Return the solution for a fit, or raise :class:`UndeterminedError` if the fit is of no use.

    ``advice`` says what to measure instead, and goes into refusals and warnings. ``leakage`` is the
    cross-pol power that the method leaves in, relative to co-pol. NaN means that it is unknown.
    """
    candidate, shaped = fit.candidate, axis.shaped
    slopes = _slopes(candidate)
    effects = _effects(candidate.parts, slopes)
    warnings = [*warnings, *check_fit(fit, effects.terms, axis, advice)]
    if candidate.gain == "real":
        ambiguities = [*ambiguities, _COMMON_PHASE]
    receive, transmit, plates = candidate.parts
    if candidate.family.constraint == "reciprocal":
        # The gain is shared between the two sides, so that R is exactly Tᵀ.
        transmit = transmit * np.sqrt(receive[:, :1, :1])
        receive = transmit.mT
    noise_leakage = power(effects.false_cross_pol @ fit.covariance_root, 2).max(1)
    isolation = np.maximum(noise_leakage + leakage, LEAST_POWER_RATIO)
    return Solution(
        method=method,
        distortion=Distortion(shaped(receive), shaped(transmit), axis.frequency_hz),
        units=units,
        wave_plates=(
            (shaped(plates[:, 0]), shaped(plates[:, 1])) if candidate.family.has_plates else None
        ),
        parameters=_parameters(fit, slopes, axis),
        coverage_factor=fit.noise.coverage_factor,
        noise_source=fit.noise.source,
        degrees_of_freedom=fit.noise.degrees_of_freedom,
        isolation_db=shaped(10 * np.log10(isolation)),
        residuals=fit.residuals,
        details={
            name: Detail(detail.label, detail.units, shaped(detail.values))
            for name, detail in (details or {}).items()
        },
        ambiguities=tuple(ambiguities),
        warnings=tuple(warnings),
        sensitivity=_sensitivity(fit, effects.terms, float(np.median(noise_leakage)) ** 0.5),
    )


def is_well_determined(fit: DistortionFit) -> bool:
    """Return whether the choice of targets determines the distortion well, whatever the noise."""
    effects = _effects(fit.candidate.parts, _slopes(fit.candidate))
    return has_low_magnification(fit, effects.terms)


def _slopes(candidate: Candidate) -> DistortionParts:
    """Return the derivatives of the candidate's parts, as ``[frequency, coordinate, ...]``."""
    pairs = zip(*candidate.neighbours(), strict=True)
    return DistortionParts(*(candidate.along_coordinates((up - down) / 2) for up, down in pairs))


def _effects(parts: DistortionParts, slopes: DistortionParts) -> _Effects:
    r_hh, r_hv, r_vh, r_vv = elements(inverse(parts.receive)[:, None] @ slopes.receive)
    t_hh, t_hv, t_vh, t_vv = elements(slopes.transmit @ inverse(parts.transmit)[:, None])
    gains = [r + t for r in (r_hh, r_vv) for t in (t_hh, t_vv)]
    terms = [*gains, r_hv, r_vh, t_hv, t_vh, slopes.plates[..., 0], slopes.plates[..., 1]]
    false_cross_pol = [r_hv + t_hv, r_hv - t_hv, r_vh + t_vh, r_vh - t_vh]
    return _Effects(np.stack(terms, 1), np.stack(false_cross_pol, 1))


def _sensitivity(fit: DistortionFit, terms: Complex, noise_leakage: float) -> Sensitivity:
    """Return what noise, and errors in the targets' sizes and rolls, do to corrected targets."""
    gains_db = DB_PER_NEPER * terms[:, _GAINS].real
    noise_db = np.median(np.linalg.norm(gains_db @ fit.covariance_root, axis=2), axis=0)
    if fit.target_error_shifts is None:  # a surface's level goes straight into every gain
        return Sensitivity(noise_db, noise_leakage, np.ones(4), 0.0, np.zeros(4), 0.0)
    mid_band = terms[len(terms) // 2]
    per_coordinate = np.concatenate([mid_band[_GAINS].real, mid_band[_CROSSTALK]])
    per_target = np.tensordot(per_coordinate, fit.target_error_shifts, 1)
    if_alike, if_independent = np.abs(per_target.sum(-1)), np.sqrt(power(per_target, -1))
    size, roll = np.maximum(if_alike, if_independent).T
    return Sensitivity(
        noise_db,
        noise_leakage,
        size[_GAINS],
        float(size[_CROSSTALK].max()),
        DB_PER_NEPER * roll[_GAINS],
        float(roll[_CROSSTALK].max()),
    )


def _parameters(
    fit: DistortionFit, slopes: DistortionParts, axis: FrequencyAxis
) -> dict[str, Parameter]:
    """Return the parameters that the fit's family reports, with their standard errors."""
    candidate = fit.candidate
    named = _named_values(candidate.parts, slopes)
    parameters = {}
    for name in candidate.family.reported:
        value, slope = named[name]
        # With the value's own phase taken out, the real part lies along it and the other across.
        phasor = np.exp(-1j * np.angle(value))[:, None]
        errors = (slope[:, None] @ fit.covariance_root)[:, 0] * phasor
        radial = np.linalg.norm(errors.real, axis=1)
        tangential = np.linalg.norm(errors.imag, axis=1)
        # A part of the gain that was set by convention, and not measured, has no known error.
        if name == "gain" and candidate.gain != "complex":
            tangential = np.full_like(tangential, np.nan)
        if name == "gain" and candidate.gain == "fixed":
            radial = np.full_like(radial, np.nan)
        parameters[name] = Parameter(*map(axis.shaped, (value, radial, tangential)))
    return parameters


def _named_values(
    parts: DistortionParts, slopes: DistortionParts
) -> dict[str, tuple[Complex, Complex]]:
    """Return each parameter's value ``[frequency]`` and derivative ``[frequency, coordinate]``."""
    named = {
        "gain": (parts.receive[:, 0, 0], slopes.receive[..., 0, 0]),
        "plate_1": (parts.plates[:, 0], slopes.plates[..., 0]),
        "plate_2": (parts.plates[:, 1], slopes.plates[..., 1]),
    }
    for side, matrices, matrix_slopes in (
        ("receive", parts.receive, slopes.receive),
        ("transmit", parts.transmit, slopes.transmit),
    ):
        hh, *others = elements(matrices)
        hh_slope, *other_slopes = elements(matrix_slopes)
        for name, value, slope in zip(("hv", "vh", "imbalance"), others, other_slopes, strict=True):
            ratio = value / hh
            named[f"{side}_{name}"] = ratio, (slope - ratio[:, None] * hh_slope) / hh[:, None]
    return named
