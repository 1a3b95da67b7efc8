"""Calibration from any mix of known, partly known and merely reciprocal point targets.

This method assumes nothing about the choice of targets, and so has no closed form. It minimises
``Σ |Z − R S T|² / noise²`` over the distortion and over whatever is unknown in each ``S``. The
cost has local minima, so the fit starts from up to 16 radars without cross-talk, whose two channel
imbalances have four phases each. ``fitting/minima.py`` chooses among the results.

If the radar measures only some of the four elements, ``partial.py`` says which terms of the
distortion can be fitted and undone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Mask, as_complex, matrix, mirrored, power
from ..calibration import Units
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution, is_well_determined
from ..fitting.inputs import FrequencyAxis, target_errors
from ..fitting.least_squares import fit_targets
from ..fitting.minima import (
    ROUNDING_COST_SHARE,
    SIMILAR_CROSSTALK,
    BestMinimum,
    best_minimum,
    rival_warning,
    settle_sign_if_open,
)
from ..fitting.models import (
    DIAGONAL,
    FULL,
    R_VV,
    RECEIVE_SLOTS,
    RECIPROCAL,
    T_VV,
    Candidate,
    DistortionFamily,
    GainKind,
    Indices,
    crosstalk,
    parameter_vector,
)
from ..fitting.observations import RECIPROCAL_BASIS, Observation
from ..fitting.uncertainty import DistortionFit, estimate_errors
from ..solution import Solution
from . import partial
from .public_solver import public_solver

_FAMILIES = {"full": FULL, "diagonal": DIAGONAL, "reciprocal": RECIPROCAL}

# The starting imbalances are a quarter turn apart. They lie 9° off the real and imaginary axes,
# where the cost has saddle points.
_START_PHASORS = np.exp(0.5j * np.pi * (np.arange(4) + 0.1))
# The first search refines about this many starts in all, a chosen limit on its time. So a band of
# up to 32 frequencies tries all 16 starts, and a longer one only its most promising.
_MOST_TRIES = 512
_LONGEST_FULLY_SEARCHED = _MOST_TRIES // len(_START_PHASORS) ** 2
# A longer band is searched fully at this chosen number of frequencies. Any frequency whose cost is
# ten times theirs is taken to be in a local minimum, and is searched fully too. The whole band has
# a rival if most of those frequencies have.
_SAMPLED_FREQUENCIES = 8
_TRAPPED_COST_RATIO = 10
_MAJORITY = 0.5

_ADVICE = (
    "Add a target unlike the others, or say more about those that there are: a sphere, "
    "an upright dihedral and a dihedral at 22.5° are always enough."
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """One measured reciprocal target for :func:`solve_general`, and what is known of it."""

    measured: ArrayLike
    """The measured matrix ``[(frequency,) 2, 2]``. An element that was not measured is NaN."""
    target: ArrayLike | None = None
    """The true matrix ``[(frequency,) 2, 2]`` in metres. NaN is unknown, and None all unknown."""
    _: KW_ONLY
    unknown: Literal["phase", "scale"] | None = None
    """An unknown factor on ``target``: a "phase" if the range is inexact, or a complex "scale"."""
    name: str = ""
    """The target's name in residuals and warnings. The default is "target 1", and so on."""
    noise: ArrayLike | None = None
    """The rms noise of one complex element: a number, or one per frequency."""
    size_error: float = 0.0
    """The standard error of the target's amplitude, as a share of it."""
    roll_error_rad: float = 0.0
    """The standard error of the target's roll.

    If the noise is given, a misfit that this and ``size_error`` explain draws no warning.
    """


@public_solver
def solve_general(
    measurements: Sequence[Measurement],
    *,
    model: Literal["full", "diagonal", "reciprocal"] = "full",
    frequency_hz: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    transmit_phase_rad: float | None = None,
) -> Solution:
    """Find the least-squares distortion from any mix of point targets.

    A sphere, an upright dihedral and a dihedral at 22.5° are always enough. Of the solutions that
    fit equally well, the one with the least cross-talk is kept.

    If some element is NaN in every measurement, the solver fits as much as the other elements
    determine and can undo. The solution's ambiguities and warnings then say what remains.

    Parameters
    ----------
    measurements
        The targets, each with what is known of it.
    model
        "full" fits any ``R`` and ``T``, "diagonal" fits no cross-talk, and "reciprocal" fits
        ``R = Tᵀ``.
    frequency_hz
        The ascending frequencies of the measurements, if they have that axis.
    noise
        The rms noise of one complex element, for the measurements that have none of their own: a
        number, or one per frequency. If none has any, the noise is estimated from the residuals.
    transmit_phase_rad
        The phase of ``T_vv/T_hh`` at mid band, to within 90°. It settles the sign of ``S_hv`` if
        no known target has both co-pol and cross-pol.

    Returns
    -------
    Solution
        ``R`` and ``T``. If no target's phase is known, the gain is real. If no target's size is
        known, the units are relative.

    Raises
    ------
    UndeterminedError
        If the targets are too few or too alike, or the noise is too strong.
    CalibrationInputError
        If an argument has the wrong shape, or only some of the measurements have a noise.

    Examples
    --------
    The sphere sets the phase here, so the dihedrals' ranges need not be exact.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion, Measurement, dihedral_matrix, solve_general
    >>> radar = Distortion(receive=[[2, 0.2], [0.1, 1.6]], transmit=[[1, 0.05], [0.02, -0.9]])
    >>> sphere = 0.05 * np.eye(2)
    >>> measurements = [Measurement(radar.distort(sphere), sphere)]
    >>> for dihedral in 0.3 * dihedral_matrix(np.radians([0, 22.5])):
    ...     measured = radar.distort(1j * dihedral)
    ...     measurements.append(Measurement(measured, dihedral, unknown="phase"))
    >>> solution = solve_general(measurements, noise=1e-5)
    >>> solution
    <Solution by general for any frequency; warnings: none>
    >>> solution.distortion.receive.real.round(3)
    array([[2. , 0.2],
           [0.1, 1.6]])
    """
    if model not in _FAMILIES:
        raise CalibrationInputError(f"model must be one of {', '.join(_FAMILIES)}, not {model!r}")
    if not all(isinstance(each, Measurement) for each in measurements):
        raise CalibrationInputError("measurements must be a list of Measurement")
    if not measurements:
        raise UndeterminedError(f"there are no measurements. {_ADVICE}")
    family = _FAMILIES[model]
    names = [each.name or f"target {number}" for number, each in enumerate(measurements, 1)]
    axis = FrequencyAxis.of(measurements[0].measured, names[0], frequency_hz)
    observations = [
        _observe(axis, measurement, name, noise, family)
        for measurement, name in zip(measurements, names, strict=True)
    ]
    if len({each.noise is None for each in observations}) > 1:
        raise CalibrationInputError("give the noise of every measurement, or of none")
    measured = np.any([each.used for each in observations], axis=0)
    if _has_enough_elements(measured, family):
        return _solve_whole(observations, measured, family, axis, transmit_phase_rad)
    return _solve_partial(observations, measured, family, axis)


def _has_enough_elements(measured: Mask, family: DistortionFamily) -> bool:
    """Return whether the radar measures whole matrices. With ``R = Tᵀ``, hv stands for vh too."""
    hh, hv, vh, vv = measured
    return bool(hh and vv and ((hv or vh) if family is RECIPROCAL else (hv and vh)))


def _solve_whole(
    observations: list[Observation],
    measured: Mask,
    family: DistortionFamily,
    axis: FrequencyAxis,
    transmit_phase_rad: float | None,
) -> Solution:
    minimum = _search(observations, family)
    candidate, ambiguities = settle_sign_if_open(
        observations,
        minimum,
        axis.frequency_hz,
        transmit_phase_rad,
        "a known target with both co-pol and cross-pol",
    )
    solution = build_solution(
        "general",
        estimate_errors(observations, candidate),
        axis,
        _ADVICE,
        units=_units(observations),
        ambiguities=ambiguities,
        warnings=[rival_warning(_ADVICE)] if minimum.has_rival else [],
        leakage=np.nan if family is DIAGONAL else 0.0,
    )
    if family is DIAGONAL:
        return partial.assume_crosstalk(solution, observations, measured)
    return solution


def _solve_partial(
    observations: list[Observation], measured: Mask, family: DistortionFamily, axis: FrequencyAxis
) -> Solution:
    """Solve for a radar that lacks some elements, with the cross-talk that is well determined."""
    gains = partial.gain_problem(observations, measured)
    fit, has_all_crosstalk = None, False
    if family is FULL and not gains.uncalibrated:
        fit, has_all_crosstalk = _fit_most_crosstalk(observations, measured)
    if fit is None:
        fit = _fit_despite_crosstalk(gains.observations, gains.family)
    units = _units(gains.observations)
    solution = build_solution(
        "general", fit, axis, partial.ADVICE, units=units, ambiguities=gains.ambiguities
    )
    if not has_all_crosstalk:
        solution = partial.assume_crosstalk(solution, gains.observations, measured)
    return partial.keep_correctable(solution, observations, measured, gains.uncalibrated)


def _fit_most_crosstalk(
    observations: list[Observation], measured: Mask
) -> tuple[DistortionFit | None, bool]:
    """Return the fullest fit with cross-talk that is well determined, and whether it has all."""
    for index, family in enumerate(partial.crosstalk_families(measured)):
        has_all_crosstalk = index == 0
        if has_all_crosstalk:
            fit = estimate_errors(observations, _search(observations, family).candidate)
        else:
            fit = _fit_despite_crosstalk(observations, family)
        if is_well_determined(fit):
            return fit, has_all_crosstalk
    return None, False


def _fit_despite_crosstalk(
    observations: list[Observation], family: DistortionFamily
) -> DistortionFit:
    """Fit a family that leaves out some of the cross-talk.

    That cross-talk must not count as a misfit, so the fit treats it as more noise. But it has a
    term of its own in the uncertainty budget, so the standard errors are those of the true noise.
    """
    noisier = partial.with_crosstalk_as_noise(observations)
    candidate = _search(noisier, family).candidate
    fit = estimate_errors(noisier, candidate)
    if fit.noise.source != "given":
        return fit
    in_true_noise = estimate_errors(observations, candidate)
    widening = np.sqrt(in_true_noise.noise.factor)[:, None, None]
    return replace(fit, covariance_root=in_true_noise.covariance_root / widening)


def _units(observations: list[Observation]) -> Units:
    return "target" if any(each.known is not None for each in observations) else "relative"


def _observe(
    axis: FrequencyAxis,
    measurement: Measurement,
    name: str,
    default_noise: ArrayLike | None,
    family: DistortionFamily,
) -> Observation:
    """Return a user's measurement as a checked observation."""
    if measurement.unknown not in (None, "phase", "scale"):
        raise CalibrationInputError(
            f'unknown must be "phase", "scale" or None, not {measurement.unknown!r}'
        )
    measured = axis.measurement(measurement.measured, name)
    if family is RECIPROCAL and mirrored(measured[:, 0, 1], measured[:, 1, 0]):
        measured[:, 1, 0] = np.nan  # a copy of hv must not count as a second measurement
    known, basis = _split_target(axis, measurement, f"the target of {name}")
    errors = target_errors(measurement.size_error, measurement.roll_error_rad, name)
    noise = default_noise if measurement.noise is None else measurement.noise
    observation = Observation.of(
        name,
        measured,
        known=known,
        basis=basis,
        unknown_phase=known is not None and measurement.unknown == "phase",
        noise=axis.level(noise, "noise"),
    )
    return replace(observation, errors=errors)


def _split_target(
    axis: FrequencyAxis, measurement: Measurement, name: str
) -> tuple[Complex | None, Complex | None]:
    """Return the known part of a target's matrix, and the basis of its unknown part."""
    given = np.full((2, 2), np.nan) if measurement.target is None else measurement.target
    target = axis.broadcast(as_complex(given, name), name, (2, 2))
    is_unknown = np.isnan(target).all(0)
    known = axis.checked(np.where(is_unknown, 0, target), name, whole=True)
    hh, hv, vh, vv = np.ravel(is_unknown)
    if hv != vh:
        raise CalibrationInputError(f"{name} must have both of hv and vh known, or neither")
    basis = RECIPROCAL_BASIS[[hh, vv, hv]]
    basis = np.broadcast_to(basis, (axis.count, *basis.shape))
    if not known.any():
        if not is_unknown.any():
            raise CalibrationInputError(f"{name} is zero")
        return None, basis
    if measurement.unknown == "scale":  # the known pattern is then one more unknown direction
        return None, np.concatenate([basis, known.reshape(-1, 1, 4)], 1)
    return known, basis if is_unknown.any() else None


def _search(observations: list[Observation], family: DistortionFamily) -> BestMinimum:
    """Return the best minimum at each frequency, from as many starts as the time allows."""
    gain, count = _observable_gain(observations), len(observations[0].values)
    tries = max(1, _MOST_TRIES // count)
    quick = best_minimum(observations, _starts(observations, family, gain), tries)
    if count <= _LONGEST_FULLY_SEARCHED:
        return quick

    sampled = np.linspace(0, count - 1, _SAMPLED_FREQUENCIES).astype(int)
    thorough = _search_fully(observations, family, gain, sampled)
    rounding = ROUNDING_COST_SHARE * sum(each.power for each in observations)
    fits_worse = quick.cost > _TRAPPED_COST_RATIO * thorough.cost.mean() + rounding
    most_crosstalk = crosstalk(thorough.candidate.parts).max() + SIMILAR_CROSSTALK
    trapped = np.flatnonzero(fits_worse | (crosstalk(quick.candidate.parts) > most_crosstalk))
    vector, cost = quick.candidate.vector, quick.cost
    if len(trapped):
        again = _search_fully(observations, family, gain, trapped)
        vector[trapped], cost[trapped] = again.candidate.vector, again.cost
    rivalled = quick.rivalled | (thorough.rivalled.mean() > _MAJORITY)
    return BestMinimum(Candidate(family, vector, gain), cost, rivalled)


def _observable_gain(observations: list[Observation]) -> GainKind:
    """Return how much of the gain the known targets show."""
    known = [each for each in observations if each.known is not None]
    if not known:
        return "fixed"
    return "real" if all(each.unknown_phase for each in known) else "complex"


def _search_fully(
    observations: list[Observation], family: DistortionFamily, gain: GainKind, indices: Indices
) -> BestMinimum:
    """Return the best minimum from every start, at these indices of the frequency axis."""
    chosen = [each.take(indices) for each in observations]
    starts = _starts(chosen, family, gain)
    return best_minimum(chosen, starts, len(starts))


def _starts(
    observations: list[Observation], family: DistortionFamily, gain: GainKind
) -> list[Candidate]:
    """Return a radar without cross-talk for each starting phase of each free imbalance."""
    receive = _START_PHASORS if R_VV in family.free else [1]
    transmit = _START_PHASORS if T_VV in family.free else [1]
    pairs = [(t if family is RECIPROCAL else r, t) for r in receive for t in transmit]
    return [_ideal_radar(observations, family, gain, *pair) for pair in pairs]


def _ideal_radar(
    observations: list[Observation],
    family: DistortionFamily,
    gain: GainKind,
    receive_imbalance: complex,
    transmit_imbalance: complex,
) -> Candidate:
    """Return a radar with these imbalances, no cross-talk, and a gain to suit the known targets."""
    ones = np.ones(len(observations[0].values))
    vector = parameter_vector(
        matrix(ones, 0, 0, receive_imbalance), matrix(ones, 0, 0, transmit_imbalance)
    )
    known = [each for each in observations if each.known is not None]
    if known:
        vector[:, RECEIVE_SLOTS] *= _matching_gain(known, Candidate(family, vector))[:, None]
    return Candidate.normalised(family, vector, gain)


def _matching_gain(known: list[Observation], candidate: Candidate) -> Complex:
    """Return the factor ``[frequency]`` that gives a candidate's echoes the measured power.

    The factor's phase comes from the targets whose phase is known.
    """
    measured_power, model_power = np.zeros((2, len(candidate.vector)))
    overlap = np.zeros(len(candidate.vector), np.complex128)
    for fit in fit_targets(known, candidate):
        echo = fit.residual + fit.known_echo
        measured_power += power(echo, (1, 2))
        model_power += power(fit.known_echo, (1, 2))
        if not fit.observation.unknown_phase:
            overlap += (echo * fit.known_echo.conj()).sum((1, 2))
    factor = np.sqrt(measured_power / model_power) * np.exp(1j * np.angle(overlap))
    return np.where(np.isfinite(factor) & (factor != 0), factor, 1)
