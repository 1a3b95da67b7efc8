"""From an estimate to a solution, a warning or a refusal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra import DB_PER_NEPER, Complex, Mask, Real, elements, inverse, locate, power, singular
from ..calibration import Units
from ..diagnostics import CalibrationDiagnostic
from ..distortion import Distortion
from ..errors import UndeterminedError
from ..report import Ambiguity
from ..solution import Detail, Parameter, Sensitivity, Solution
from .estimate import Estimate
from .inputs import Band
from .models import Parts, crosstalk

# Errors below are complex rms, as a share of a corrected target.
_BLIND = 1e5  # magnification at which only rounding is left
_SENSITIVE = 20.0
_SENSITIVE_UNCHECKED = 10.0  # with little known of the noise, the geometry is the guard
_POOR = 0.16  # at 95 %: 1 dB or 6.5°
_POOR_AT_EDGES = 0.4  # a gate leaves the band's ends noisy, and windows give them little weight
_MISFIT_DB = 6.0  # over the noise: then less noise would gain little
_HOPELESS = 0.7  # at 95 %: 4 dB or 30°
_SWAPPED_CROSSTALK = 1.5  # by crosstalk(), which is 0 for ideal antennas and 2 for one swapped

ERRORS_UNKNOWN = CalibrationDiagnostic(
    "calibration_errors_unknown",
    "The errors are unknown, since nothing is measured twice over: "
    "give the noise, or add a target.",
)
_CHANNELS_SWAPPED = CalibrationDiagnostic(
    "channels_swapped",
    "The cross-talk is stronger than the channels themselves. Unless Faraday rotation is "
    "past 30°, h and v are swapped on one side, and may come out swapped on both.",
)


def conclude(
    method: str,
    fit: Estimate,
    band: Band,
    advice: str,
    *,
    units: Units = "target",
    ambiguities: Sequence[Ambiguity] = (),
    details: dict[str, Detail] | None = None,
    warnings: Sequence[CalibrationDiagnostic] = (),
    leakage: Real | float = 0.0,
) -> Solution:
    """``advice`` says what to measure instead. ``leakage`` is cross-pol power that stays."""
    parts = fit.chart.parts
    slopes = _slopes(fit)
    errors, leaks = _effects(parts, slopes)
    warnings = [*warnings, *_judge(fit, errors, band, advice), *_misfits(fit)]
    if np.median(crosstalk(parts)) > _SWAPPED_CROSSTALK:
        warnings.append(_CHANNELS_SWAPPED)
    if fit.noise.source == "unknown":
        warnings.append(ERRORS_UNKNOWN)
    if fit.chart.gain == "real":
        ambiguities = [*ambiguities, _COMMON_PHASE]
    receive, transmit, plates = parts
    if fit.chart.model.tie == "reciprocal":
        transmit = transmit * np.sqrt(receive[:, :1, :1])
        receive = transmit.mT
    noise_leaks = power(leaks @ fit.spread, 2).max(1)
    shaped = band.shaped
    return Solution(
        method=method,
        distortion=Distortion(shaped(receive), shaped(transmit), band.frequency_hz),
        units=units,
        wave_plates=(
            (shaped(plates[:, 0]), shaped(plates[:, 1])) if fit.chart.model.has_plates else None
        ),
        parameters=_parameters(fit, slopes, band),
        coverage_factor=fit.noise.coverage_factor,
        noise_source=fit.noise.source,
        degrees_of_freedom=fit.noise.spare,
        isolation_db=shaped(10 * np.log10(np.maximum(noise_leaks + leakage, 1e-30))),
        residuals=fit.residuals,
        details={k: Detail(d.label, d.units, shaped(d.values)) for k, d in (details or {}).items()},
        ambiguities=tuple(ambiguities),
        warnings=tuple(warnings),
        sensitivity=_sensitivity(fit, errors, float(np.median(noise_leaks)) ** 0.5),
    )


def is_robust(fit: Estimate) -> bool:
    """Whether the targets alone determine the distortion well, whatever the noise."""
    errors, _ = _effects(fit.chart.parts, _slopes(fit))
    return bool((power(errors @ fit.sensitivity, 2) < _SENSITIVE_UNCHECKED**2).all())


def _slopes(fit: Estimate) -> Parts:
    pairs = zip(*fit.chart.neighbours(), strict=True)
    return Parts(*(fit.chart.along_coordinates((up - down) / 2) for up, down in pairs))


def _sensitivity(fit: Estimate, errors: Complex, leakage: float) -> Sensitivity:
    gains = DB_PER_NEPER * errors[:, :4].real
    noise_db = np.median(np.linalg.norm(gains @ fit.spread, axis=2), axis=0)
    if fit.shifts is None:
        return Sensitivity(noise_db, leakage, np.ones(4), 0.0, np.zeros(4), 0.0)
    middle = errors[len(errors) // 2]
    changes = np.tensordot(np.concatenate([middle[:4].real, middle[4:8]]), fit.shifts, 1)
    size, roll = np.maximum(np.abs(changes.sum(-1)), np.sqrt(power(changes, -1))).T
    return Sensitivity(
        noise_db,
        leakage,
        size[:4],
        float(size[4:].max()),
        DB_PER_NEPER * roll[:4],
        float(roll[4:].max()),
    )


_COMMON_PHASE = Ambiguity(
    "common_phase",
    "The phase common to all four elements is open, so the gain is taken as real.",
    "Only absolute phase needs it: measure a point target at an exactly known range.",
)


def _effects(parts: Parts, slopes: Parts) -> tuple[Complex, Complex]:
    """What each coordinate does to corrected targets, as ``[frequency, effect, coordinate]``.

    First every gain and leak; then the cross-pol of a sphere and of an upright dihedral.
    """
    r_hh, r_hv, r_vh, r_vv = elements(inverse(parts.receive)[:, None] @ slopes.receive)
    t_hh, t_hv, t_vh, t_vv = elements(slopes.transmit @ inverse(parts.transmit)[:, None])
    gains = [r + t for r in (r_hh, r_vv) for t in (t_hh, t_vv)]
    errors = [*gains, r_hv, r_vh, t_hv, t_vh, slopes.plates[..., 0], slopes.plates[..., 1]]
    leaks = [r_hv + t_hv, r_hv - t_hv, r_vh + t_vh, r_vh - t_vh]
    return np.stack(errors, 1), np.stack(leaks, 1)


def _judge(fit: Estimate, errors: Complex, band: Band, advice: str) -> list[CalibrationDiagnostic]:
    def at(where: Mask) -> str:
        return locate(where, band.frequency_hz)

    magnification = np.sqrt(power(errors @ fit.sensitivity, 2).max(1))
    error = np.sqrt(power(errors @ fit.spread, 2).max(1))
    parts = fit.chart.parts
    blind = ~(magnification < _BLIND) | singular(parts.receive) | singular(parts.transmit)
    if blind.any():
        raise UndeterminedError(
            f"these measurements cannot determine the distortion{at(blind)}. {advice}"
        )
    limit = _SENSITIVE if fit.noise.coverage_factor < 2.5 else _SENSITIVE_UNCHECKED
    sensitive = magnification > limit
    # In a set-up that is blind but for its noise, the noise itself can pass for a little signal.
    interval = error * fit.noise.coverage_factor
    hopeless = interval > np.where(sensitive, _HOPELESS / 2, _HOPELESS)
    misfit = fit.noise.excess_db > _MISFIT_DB
    if hopeless.mean() > 0.25:  # a few, as at a null of the pulse, need not cost the band
        cause = "misfit" if misfit else "noise"
        raise UndeterminedError(
            " ".join(
                [
                    f"these measurements leave the distortion lost in their {cause}{at(hopeless)}.",
                    *_misfits(fit),
                    f"{advice} If that is so already, check the targets"
                    + ("." if misfit else ", and average longer."),
                ]
            )
        )
    warnings = []
    if sensitive.any():
        warnings.append(
            CalibrationDiagnostic(
                "calibration_nearly_undetermined",
                f"The distortion is nearly undetermined{at(sensitive)}: an error in a measurement "
                f"is magnified up to {magnification.max():.0f} times. {advice}",
            )
        )
    edge = np.abs(np.linspace(-1, 1, band.count)) > (0.9 if band.count >= 20 else 1)
    if (poor := interval > np.where(edge, _POOR_AT_EDGES, _POOR)).any():
        each = error[poor].max() / np.sqrt(2)
        remedy = (
            "That is misfit, not noise. Unless another warning explains it, check the targets' "
            "rolls, sizes and surroundings."
            if misfit
            else "Check the residuals, use stronger targets, or average longer."
        )
        warnings.append(
            CalibrationDiagnostic(
                "calibration_poorly_determined",
                f"The distortion is poorly determined{at(poor)}: standard errors reach "
                f"{8.686 * each:.2g} dB and {min(np.degrees(each), 180):.0f}°. {remedy}",
            )
        )
    return warnings


def _misfits(fit: Estimate) -> list[CalibrationDiagnostic]:
    found = [
        CalibrationDiagnostic(
            "outlier_target",
            f"The other measurements disagree with {residual.name} (residual {residual.db:.0f} "
            "dB): check its alignment and its surroundings, or leave it out.",
        )
        for residual in fit.residuals
        if residual.outlier
    ]
    if fit.noise.excess_db and any(residual.db > -40 for residual in fit.residuals):
        found.append(
            CalibrationDiagnostic(
                "residuals_above_noise",
                f"The residuals are {fit.noise.excess_db:.0f} dB above the noise given, and the "
                "errors have been widened to match: a target or the radar is not as this method "
                "assumes.",
            )
        )
    if found and fit.rolls:
        either = ", or ".join(f"{name} by {np.degrees(roll):+.1f}°" for name, roll in fit.rolls)
        found[0] = CalibrationDiagnostic(
            found[0].code,
            f"{found[0]} The misfit is that of a target rolled, from h towards v, beyond what is "
            f"stated: {either}. Level it and measure again, or state its true roll.",
        )
    return found


def _parameters(fit: Estimate, slopes: Parts, band: Band) -> dict[str, Parameter]:
    parts = fit.chart.parts
    found = {
        "gain": (parts.receive[:, 0, 0], slopes.receive[..., 0, 0]),
        "plate_1": (parts.plates[:, 0], slopes.plates[..., 0]),
        "plate_2": (parts.plates[:, 1], slopes.plates[..., 1]),
    }
    for side, values, changes in zip(("receive", "transmit"), parts, slopes, strict=False):
        (hh, *others), (hh_slope, *other_slopes) = elements(values), elements(changes)
        for name, value, slope in zip(("hv", "vh", "imbalance"), others, other_slopes, strict=True):
            ratio = value / hh
            found[f"{side}_{name}"] = ratio, (slope - ratio[:, None] * hh_slope) / hh[:, None]
    parameters = {}
    for name in fit.chart.model.reported:
        value, slope = found[name]
        scatter = (slope[:, None] @ fit.spread)[:, 0] * np.exp(-1j * np.angle(value))[:, None]
        radial, tangential = (np.linalg.norm(part, axis=1) for part in (scatter.real, scatter.imag))
        if name == "gain" and fit.chart.gain != "complex":  # chosen, not measured
            tangential = tangential * np.nan
            radial = radial if fit.chart.gain == "real" else tangential
        parameters[name] = Parameter(*map(band.shaped, (value, radial, tangential)))
    return parameters
