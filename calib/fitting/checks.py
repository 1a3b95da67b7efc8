"""Judging a finished fit: whether to refuse it, and what to warn of.

``assembly.py`` calls :func:`check_fit` before it makes a solution. Two figures decide, at each
frequency. Both concern the worst gain or cross-talk term of a corrected target, as a complex rms
error relative to that target:

- The *magnification* is that error over the relative error of the measurements. It depends only on
  the choice of targets, like a condition number.
- The *interval* is that error at 95 %, with the noise that the measurements really have.

The limits below are chosen. A lower one would refuse or doubt usable calibrations, and a higher one
would let poor calibrations pass. docs/methods.md lists them for users.
"""

from __future__ import annotations

import numpy as np

from ..algebra import DB_PER_NEPER, Complex, Mask, Real, locate, power, singular
from ..diagnostics import CalibrationDiagnostic
from ..errors import UndeterminedError
from .inputs import FrequencyAxis
from .models import crosstalk
from .uncertainty import DistortionFit

# At this magnification, a measurement that is right to -100 dB leaves an error of 100 %.
_UNDETERMINED_MAGNIFICATION = 1e5
# Above this, a warning says that the fit is nearly undetermined. The stricter limit applies when
# little is known of the noise, since the interval then gives no protection.
_HIGH_MAGNIFICATION = 20.0
_HIGH_MAGNIFICATION_IN_UNKNOWN_NOISE = 10.0
_WELL_KNOWN_NOISE_COVERAGE = 2.5  # Student's t is under this from six degrees of freedom on

# An interval splits equally between amplitude and phase. So 0.16 is 1 dB and 6.5°, and 0.7 is about
# 4 dB and 30°.
_POOR_INTERVAL = 0.16
_HOPELESS_INTERVAL = 0.7
# A few hopeless frequencies, as at a null of the pulse, need not cost the whole band.
_MOST_HOPELESS_SHARE = 0.25
# A gate leaves the band's ends noisy, and windows give them little weight, so more is allowed
# there. The ends are the outer twentieths, if the band has enough frequencies to have any.
_POOR_INTERVAL_AT_ENDS = 0.4
_BAND_END = 0.9
_FEWEST_WITH_ENDS = 20

_MISFIT_DB = 6.0  # with residuals this far over the noise, less noise would gain little
_HARMLESS_RESIDUAL_DB = -40  # 1 % in amplitude, which draws no warning however low the noise is
_SWAPPED_CROSSTALK = 1.5  # crosstalk() is 0 for ideal antennas, and 2 if one side is swapped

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


def check_fit(
    fit: DistortionFit, effects: Complex, axis: FrequencyAxis, advice: str
) -> list[CalibrationDiagnostic]:
    """Return the warnings about a fit, or raise :class:`UndeterminedError` if it is of no use.

    ``effects[frequency, term, coordinate]`` is what each coordinate does to each gain and
    cross-talk term of a corrected target. ``advice`` says what to measure instead.
    """
    magnification = np.sqrt(power(effects @ fit.geometry_root, 2).max(1))
    _refuse_if_undetermined(fit, magnification, axis, advice)
    noise_is_known = fit.noise.coverage_factor < _WELL_KNOWN_NOISE_COVERAGE
    limit = _HIGH_MAGNIFICATION if noise_is_known else _HIGH_MAGNIFICATION_IN_UNKNOWN_NOISE
    sensitive = magnification > limit
    error = np.sqrt(power(effects @ fit.covariance_root, 2).max(1))
    _refuse_if_lost_in_noise(fit, error, sensitive, axis, advice)

    warnings = []
    if sensitive.any():
        sentence = (
            f"The distortion is nearly undetermined{locate(sensitive, axis.frequency_hz)}: an "
            f"error in a measurement is magnified up to {magnification.max():.0f} times. {advice}"
        )
        warnings.append(CalibrationDiagnostic("calibration_nearly_undetermined", sentence))
    warnings += _precision_warnings(fit, error, axis)
    warnings += _misfit_warnings(fit)
    if np.median(crosstalk(fit.candidate.parts)) > _SWAPPED_CROSSTALK:
        warnings.append(_CHANNELS_SWAPPED)
    if fit.noise.source == "unknown":
        warnings.append(ERRORS_UNKNOWN)
    return warnings


def has_low_magnification(fit: DistortionFit, effects: Complex) -> bool:
    """Return whether the magnification is under the stricter limit at every frequency."""
    limit = _HIGH_MAGNIFICATION_IN_UNKNOWN_NOISE
    return bool((power(effects @ fit.geometry_root, 2) < limit**2).all())


def _refuse_if_undetermined(
    fit: DistortionFit, magnification: Real, axis: FrequencyAxis, advice: str
) -> None:
    parts = fit.candidate.parts
    undetermined = ~(magnification < _UNDETERMINED_MAGNIFICATION)  # this counts NaN too
    undetermined |= singular(parts.receive) | singular(parts.transmit)
    if undetermined.any():
        where = locate(undetermined, axis.frequency_hz)
        raise UndeterminedError(
            f"these measurements cannot determine the distortion{where}. {advice}"
        )


def _refuse_if_lost_in_noise(
    fit: DistortionFit, error: Real, sensitive: Mask, axis: FrequencyAxis, advice: str
) -> None:
    # Where the targets determine next to nothing, noise can pass for a little signal, and make the
    # interval too narrow. So the limit is halved there.
    limit = np.where(sensitive, _HOPELESS_INTERVAL / 2, _HOPELESS_INTERVAL)
    hopeless = error * fit.noise.coverage_factor > limit
    if hopeless.mean() <= _MOST_HOPELESS_SHARE:
        return
    if fit.noise.excess_db > _MISFIT_DB:
        cause, remedy = "misfit", "check the targets"
    else:
        cause, remedy = "noise", "check the targets, and average longer"
    where = locate(hopeless, axis.frequency_hz)
    sentences = [
        f"these measurements leave the distortion lost in their {cause}{where}.",
        *_misfit_warnings(fit),
        f"{advice} If that is so already, {remedy}.",
    ]
    raise UndeterminedError(" ".join(sentences))


def _precision_warnings(
    fit: DistortionFit, error: Real, axis: FrequencyAxis
) -> list[CalibrationDiagnostic]:
    """Return a warning if the interval is too wide at any frequency."""
    limit = np.full(axis.count, _POOR_INTERVAL)
    if axis.count >= _FEWEST_WITH_ENDS:
        limit[np.abs(np.linspace(-1, 1, axis.count)) > _BAND_END] = _POOR_INTERVAL_AT_ENDS
    poor = error * fit.noise.coverage_factor > limit
    if not poor.any():
        return []
    if fit.noise.excess_db > _MISFIT_DB:
        remedy = (
            "That is misfit, not noise. Unless another warning explains it, check the targets' "
            "rolls, sizes and surroundings."
        )
    else:
        remedy = "Check the residuals, use stronger targets, or average longer."
    worst = error[poor].max() / np.sqrt(2)  # in nepers of amplitude, and in radians of phase
    sentence = (
        f"The distortion is poorly determined{locate(poor, axis.frequency_hz)}: standard errors "
        f"reach {DB_PER_NEPER * worst:.2g} dB and {min(np.degrees(worst), 180):.0f}°. {remedy}"
    )
    return [CalibrationDiagnostic("calibration_poorly_determined", sentence)]


def _misfit_warnings(fit: DistortionFit) -> list[CalibrationDiagnostic]:
    """Return warnings of an outlier and of residuals above the noise, with any roll that fits."""
    warnings = [
        CalibrationDiagnostic(
            "outlier_target",
            f"The other measurements disagree with {residual.name} (residual {residual.db:.0f} "
            "dB): check its alignment and its surroundings, or leave it out.",
        )
        for residual in fit.residuals
        if residual.outlier
    ]
    matters = any(residual.db > _HARMLESS_RESIDUAL_DB for residual in fit.residuals)
    if fit.noise.excess_db and matters:
        sentence = (
            f"The residuals are {fit.noise.excess_db:.0f} dB above the noise given, and the errors "
            "have been widened to match: a target or the radar is not as this method assumes."
        )
        warnings.append(CalibrationDiagnostic("residuals_above_noise", sentence))
    if warnings and fit.suspected_rolls:
        rolls = ", or ".join(
            f"{name} by {np.degrees(roll_rad):+.1f}°" for name, roll_rad in fit.suspected_rolls
        )
        rolled = CalibrationDiagnostic(
            "target_rolled",
            f"{warnings[0]} The misfit is that of a target rolled, from h towards v, beyond what "
            f"is stated: {rolls}. Level it and measure again, or state its true roll.",
        )
        is_outlier = warnings[0].code == "outlier_target"
        warnings[0] = CalibrationDiagnostic("outlier_target", rolled) if is_outlier else rolled
    return warnings
