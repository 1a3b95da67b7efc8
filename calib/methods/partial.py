"""What can be calibrated in a radar that measures only some of the four elements.

``general.py`` turns to this module when an element is missing from every measurement. It asks for
the families of distortion to try, fits them, and hands the solution to :func:`keep_correctable`.

Undoing an antenna's cross-talk takes both of the elements that it mixes. So a radar with one
transmitter and two receivers can have its receivers' cross-talk undone, and a radar with one
receiver and two transmitters that of its transmitters. Any other partial radar can have only its
gains corrected. Cross-talk that is not fitted is assumed to be that of an ordinary antenna.

Masks of elements are ``[4]``, in the order hh, hv, vh, vv. A target *echoes* in an element if its
true matrix may be other than zero there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra import CROSS, DB_PER_NEPER, Mask, Real, inverse, power
from ..budget import ELEMENTS, USUAL_CROSSTALK, neighbours
from ..diagnostics import CalibrationDiagnostic
from ..distortion import Distortion
from ..errors import UndeterminedError
from ..fitting.models import (
    DIAGONAL,
    FULL,
    R_HH,
    R_HV,
    R_VH,
    R_VV,
    T_HV,
    T_VH,
    T_VV,
    DistortionFamily,
)
from ..fitting.observations import NULL_AMPLITUDE, Observation
from ..report import Ambiguity
from ..solution import Solution

ADVICE = "Add a known target that echoes in every element measured, such as a dihedral at 22.5°."

# The cross-pol amplitude of an ordinary target, relative to its co-pol. -10 dB is a chosen figure.
_USUAL_CROSS_POL = 10 ** (-10 / 20)

_PARAMETER_NAMES = {
    R_HH: "gain",
    R_VV: "receive_imbalance",
    T_VV: "transmit_imbalance",
    R_HV: "receive_hv",
    R_VH: "receive_vh",
    T_HV: "transmit_hv",
    T_VH: "transmit_vh",
}
_OPEN_PHASE = Ambiguity(
    "element_phase",
    "The phase between the elements is open, since no one target echoes in them all.",
    ADVICE,
)


class _DualPolSlots(NamedTuple):
    """The slots of the parameter vector that matter for one co-pol and one cross-pol element."""

    imbalance: int
    into_cross_pol: int
    """The dual-polarized antenna's leak from the co-pol element into the cross-pol one."""
    into_co_pol: int
    """That antenna's leak in the other direction."""
    single_antenna: int
    """The leak of the antenna that has one polarization. It can be fitted, but not undone."""


_DUAL_POL_SLOTS: dict[tuple[str, ...], _DualPolSlots] = {
    ("hh", "vh"): _DualPolSlots(R_VV, R_VH, R_HV, T_VH),
    ("hv", "vv"): _DualPolSlots(R_VV, R_HV, R_VH, T_HV),
    ("hh", "hv"): _DualPolSlots(T_VV, T_HV, T_VH, R_HV),
    ("vh", "vv"): _DualPolSlots(T_VV, T_VH, T_HV, R_VH),
}


class GainProblem(NamedTuple):
    """The fit of the gains alone, cut down to the elements whose gains the targets determine."""

    family: DistortionFamily
    observations: list[Observation]
    uncalibrated: tuple[str, ...]
    """The elements that are measured, but whose gain no target shows."""
    ambiguities: list[Ambiguity]


def crosstalk_families(measured: Mask) -> Iterator[DistortionFamily]:
    """Yield the families with cross-talk that are worth trying, from the fullest to the simplest.

    The first has every term that affects the measured elements.
    """
    if _lacks_one_element(measured):
        yield FULL
    slots = _DUAL_POL_SLOTS.get(_element_names(measured))
    if slots is not None:
        always = (R_HH, slots.imbalance, slots.into_cross_pol)
        yield _family(*always, slots.into_co_pol, slots.single_antenna)
        yield _family(*always, slots.single_antenna)
        yield _family(*always)


def gain_problem(observations: Sequence[Observation], measured: Mask) -> GainProblem:
    """Return the problem of fitting the gains alone.

    An element in which a target does not echo holds only cross-talk, and so is left out.
    """
    linked, calibrated, phase_is_open = _link_elements(observations)
    if not calibrated.any():
        raise UndeterminedError(
            f"no target is known to echo in {' or '.join(_element_names(measured))}. {ADVICE}"
        )
    kept = []
    for observation in linked:
        used = _echoing(observation) & calibrated
        if used.any():
            values = observation.values[..., used[observation.used]]
            kept.append(replace(observation, values=values, used=used))
    uncalibrated = _element_names(measured & ~calibrated)
    return GainProblem(
        _gain_family(calibrated), kept, uncalibrated, [_OPEN_PHASE] if phase_is_open else []
    )


def _link_elements(observations: Sequence[Observation]) -> tuple[list[Observation], Mask, bool]:
    """Find the elements whose gains the targets determine, by growing that set target by target.

    A known target gives the gains of the elements in which it echoes. A target whose ratios are
    known passes a gain on from one element to the others. Returns the observations in the order of
    their use, the calibrated elements, and whether the phase between some of those is open.
    """
    waiting = sorted(
        observations,
        key=lambda each: (each.known is None, each.unknown_phase, -_echoing(each).sum()),
    )
    linked, calibrated, phase_is_open = [], np.zeros(4, bool), False
    while waiting:
        # A target that passes a gain on goes first, since it ties its elements to the same phase.
        observation = next((each for each in waiting if _passes_on(each, calibrated)), waiting[0])
        waiting.remove(observation)
        echoing = _echoing(observation)
        overlaps = (echoing & calibrated).any()
        if observation.known is not None and echoing.any() and not overlaps:
            # Nothing ties these elements to the earlier ones, so this target sets their phase.
            phase_is_open |= bool(calibrated.any())
            observation = replace(observation, unknown_phase=False)
            calibrated = calibrated | echoing
        elif _has_known_ratios(observation) and (overlaps or not calibrated.any()):
            calibrated = calibrated | echoing
        linked.append(observation)
    return linked, calibrated, phase_is_open


def _passes_on(observation: Observation, calibrated: Mask) -> bool:
    """Return whether a target ties its other elements to one that is calibrated already."""
    return bool((_echoing(observation) & calibrated).any()) and _has_known_ratios(observation)


def _gain_family(calibrated: Mask) -> DistortionFamily:
    """Return the family that has one gain for each of up to three calibrated elements."""
    if _lacks_one_element(calibrated):
        return DIAGONAL
    if calibrated.sum() == 1:
        return _family(R_HH)
    uses_both_receivers = calibrated.reshape(2, 2).any(axis=1).all()
    return _family(R_HH, R_VV if uses_both_receivers else T_VV)


def with_crosstalk_as_noise(observations: Sequence[Observation]) -> list[Observation]:
    """Add to each observation's noise what an ordinary antenna's cross-talk would put into it.

    The targets that are least exposed to cross-talk then weigh most. The usual cross-talk is taken
    as a 95 % bound, so half of it is the standard error.
    """
    noisier = []
    for observation in observations:
        echoing = _echoing(observation)
        if observation.noise is not None and echoing.any():
            rms = np.sqrt(power(observation.values, (1, 2)) / observation.count / echoing.sum())
            leaked = USUAL_CROSSTALK / 2 * _exposure(observation)[echoing].min() * rms
            observation = replace(observation, noise=np.hypot(observation.noise, leaked))
        noisier.append(observation)
    return noisier


def assume_crosstalk(
    solution: Solution, observations: Sequence[Observation], measured: Mask
) -> Solution:
    """Record in the solution's sensitivity how far unfitted cross-talk may have moved each gain."""
    assert solution.sensitivity is not None
    exposure = np.min([_exposure(each) for each in observations], axis=0)
    exposure = np.where(np.isfinite(exposure), exposure, 0)
    # A radar with only co-pol, or only cross-pol, cannot see what leaks into its later results. So
    # the exposure of an ordinary target, whose elements have two neighbours each, is added here.
    is_cross_pol = CROSS.ravel()[measured]
    if is_cross_pol.all():
        exposure = np.hypot(exposure, 2 / _USUAL_CROSS_POL)
    elif not is_cross_pol.any():
        exposure = np.hypot(exposure, 2 * _USUAL_CROSS_POL)
    gains_db = DB_PER_NEPER * USUAL_CROSSTALK * exposure
    return replace(solution, sensitivity=replace(solution.sensitivity, crosstalk_db=gains_db))


def keep_correctable(
    solution: Solution,
    observations: Sequence[Observation],
    measured: Mask,
    uncalibrated: Sequence[str],
) -> Solution:
    """Drop the cross-talk that the measured elements cannot undo, and say what remains."""
    distortion, dropped = _drop_uncorrectable(solution.distortion, measured)
    observed = _observed_leakage(distortion, observations).reshape(dropped.shape)
    if _lacks_one_element(measured):
        # Both antennas' leaks are left in, and they add in an element that should be empty. Two
        # equal leaks in phase give four times the power of one.
        observed = observed / 4
    left_in = np.fmax(dropped, observed)
    left_in = np.where(left_in > 0, left_in, np.nan)  # if nothing showed a leak, it is unknown
    isolation_db = 10 * np.log10(left_in + np.nan_to_num(10 ** (solution.isolation_db / 10)))
    warnings = [
        CalibrationDiagnostic(
            "element_not_calibrated",
            f"The gain of {name} is NOT calibrated, since no known target echoes in it: it is only "
            f"taken from the other elements. {ADVICE}",
        )
        for name in uncalibrated
    ]
    sensitivity = solution.sensitivity
    if sensitivity is not None:
        unknown = ~measured | np.isin(ELEMENTS, uncalibrated)
        sensitivity = replace(sensitivity, noise_db=np.where(unknown, np.nan, sensitivity.noise_db))
    return replace(
        solution,
        distortion=distortion,
        isolation_db=isolation_db,
        ambiguities=(*solution.ambiguities, _remaining_crosstalk(distortion, measured)),
        warnings=(*solution.warnings, *warnings),
        sensitivity=sensitivity,
    )


def _drop_uncorrectable(fitted: Distortion, measured: Mask) -> tuple[Distortion, Real]:
    """Return the distortion that can be undone, and the power of the dropped cross-talk."""
    receive, transmit = fitted.receive, fitted.transmit
    dropped = np.zeros(receive.shape[:-2])
    if _lacks_one_element(measured):  # each antenna mixes the missing element into a measured one
        leaks = (side / side.diagonal(0, -2, -1)[..., None] for side in (receive, transmit.mT))
        dropped += np.max([np.abs(leak[..., CROSS]).max(-1) ** 2 for leak in leaks], axis=0)
        receive, transmit = receive * ~CROSS, transmit * ~CROSS
    if not measured.reshape(2, 2).any(axis=1).all():  # there is one receiver
        dropped += power(receive[..., CROSS], -1) / np.abs(receive[..., 0, 0]) ** 2
        receive = receive * ~CROSS
    if not measured.reshape(2, 2).any(axis=0).all():  # there is one transmitter, and T_hh is 1
        dropped += power(transmit[..., CROSS], -1)
        transmit = transmit * ~CROSS
    return Distortion(receive, transmit, fitted.frequency_hz), dropped


def _remaining_crosstalk(distortion: Distortion, measured: Mask) -> Ambiguity:
    sides = {"receive": distortion.receive, "transmit": distortion.transmit}
    undone = [name for name, side in sides.items() if side[..., CROSS].any()]
    stays = (
        f"The {undone[0]} antenna's cross-talk is undone, but the other's stays in."
        if undone
        else "The antennas' cross-talk stays in."
    )
    return Ambiguity(
        "crosstalk",
        f"The radar measures only {', '.join(_element_names(measured))}. {stays} It matters for "
        "targets with strong cross-pol.",
        "Undoing all of it takes all four elements.",
    )


def _observed_leakage(distortion: Distortion, observations: Sequence[Observation]) -> Real:
    """Return the most power that any corrected target has where it should have none.

    The result is ``[frequency]``, as a share of that target's echo. It is NaN if no target has such
    an element.
    """
    worst = np.full(len(observations[0].values), np.nan)
    for observation in observations:
        echoing = _echoing(observation)
        empty = observation.used & ~echoing
        if echoing.any() and empty.any():
            measured = np.zeros((len(worst), 4), np.complex128)
            measured[:, observation.used] = observation.values[:, 0]
            corrected = inverse(distortion.receive) @ measured.reshape(-1, 2, 2)
            corrected = (corrected @ inverse(distortion.transmit)).reshape(-1, 4)
            worst = np.fmax(worst, power(corrected[:, empty], 1) / power(corrected[:, echoing], 1))
    return worst


def _element_names(elements: Mask) -> tuple[str, ...]:
    return tuple(name for name, chosen in zip(ELEMENTS, elements, strict=True) if chosen)


def _lacks_one_element(elements: Mask) -> bool:
    return bool((~elements).sum() == 1)


def _family(*free: int) -> DistortionFamily:
    names = tuple(_PARAMETER_NAMES[slot] for slot in free)
    return DistortionFamily(free, names, "none" if R_VV in free else "equal_receivers")


def _relative_sizes(observation: Observation) -> Real:
    """Return ``[4]``: how large each true element may be at mid band, relative to the largest."""
    parts = (observation.known, observation.basis)
    size = np.abs(np.concatenate([part[len(part) // 2] for part in parts if part is not None]))
    return np.asarray(np.fmax.reduce(size / size.max(axis=1, keepdims=True), axis=0))


def _echoing(observation: Observation) -> Mask:
    """Return the measured elements in which the target may echo."""
    return np.asarray((_relative_sizes(observation) > NULL_AMPLITUDE) & observation.used)


def _exposure(observation: Observation) -> Real:
    """Return ``[4]``: each element's relative error for each unit of cross-talk.

    That is the size of the element's two neighbours over its own, and infinite where it is empty.
    """
    size = _relative_sizes(observation)
    return np.where(_echoing(observation), neighbours(size.reshape(2, 2)).ravel() / size, np.inf)


def _has_known_ratios(observation: Observation) -> bool:
    """Return whether the ratios of the elements in which the target echoes are known."""
    if observation.basis is None:
        return True
    if observation.known is not None:
        return False
    # With one unknown factor on two or more elements, their ratios are still known.
    echoing = _echoing(observation)
    return bool(np.linalg.matrix_rank(observation.basis[0][:, echoing]) == 1 and echoing.sum() > 1)
