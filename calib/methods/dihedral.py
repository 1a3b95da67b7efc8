"""Reciprocal antennas, from one dihedral at several angles (Unal et al., 1994)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_real, elements, inverse, mirrored
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.branches import polish_best, second_solution, settle_if_open
from ..fitting.estimate import estimate
from ..fitting.inputs import Band, NoiseLevel, target_errors
from ..fitting.models import RECIPROCAL, Chart, state_of
from ..fitting.observations import Observation
from ..fitting.roots import null_vector, rotation, unrotated_root
from ..fitting.verdict import conclude
from ..report import Ambiguity
from ..solution import Solution
from ..targets import dihedral_matrix
from .public_solver import public_solver

_NULL = 0.02  # within 0.6° of a null, so that rounded angles count
_ADVICE = (
    "Measure at more angles, spread over 90° and not all multiples of 45°, "
    "such as 0°, 15°, 30°, 45°, 60° and 75°."
)
_ANGLE_ZERO = Ambiguity(
    "angle_zero",
    "An error in the zero of the dihedral's angle cannot be told from a turned antenna.",
    "Level the dihedral: 1° shows as cross-talk of -35 dB.",
)


@public_solver
def solve_rotating_dihedral(
    measured: ArrayLike,
    angle_rad: ArrayLike,
    amplitude: ArrayLike,
    *,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
    use_nulls: bool = False,
    transmit_phase_rad: float | None = None,
    size_error: float = 0.0,
    roll_error_rad: float = 0.0,
) -> Solution:
    """``R = Tᵀ``, from ``measured[angle, (frequency,) 2, 2]``, each with a phase of its own.

    The target is ``amplitude·dihedral_matrix(angle_rad)``. Its elements that are zero in theory
    hold mostly clutter, and are left out unless ``use_nulls``. ``T_hh`` comes out real. If the
    angles are all multiples of 45°, the sign of ``S_hv`` needs ``transmit_phase_rad``.

    ``size_error`` and ``roll_error_rad`` are the standard errors of each measurement's amplitude,
    as a share, and of its angle. A residual within them makes no outlier.
    """
    band = Band.of(measured, "measured", frequency_hz, lead="angle")
    matrices, angles = band.stack(measured, "measured"), as_real(angle_rad, "angle_rad")
    if angles.shape != matrices.shape[:1]:
        raise CalibrationInputError(
            f"measured has {len(matrices)} angles, but angle_rad has shape {angles.shape}"
        )
    if np.abs(angles).max(initial=0) > 4 * np.pi:
        raise CalibrationInputError("angle_rad goes past two full turns: is it in degrees?")
    if len(angles) < 2:
        raise UndeterminedError(f"one angle cannot determine the distortion. {_ADVICE}")
    known, level = band.amplitude(amplitude), band.noises(noise, ("measured",))["measured"]
    names = [f"dihedral at {angle:.4g}°" for angle in np.degrees(angles)]
    for name, each in zip(names, matrices, strict=True):
        band.checked(each, name)
    if mirrored(matrices[..., 0, 1], matrices[..., 1, 0]):
        matrices[..., 1, 0] = np.nan
    shapes = dihedral_matrix(angles)
    kept = np.where((np.abs(shapes) < _NULL)[:, None] & (not use_nulls), np.nan, matrices)
    observations = [
        replace(
            Observation.of(name, each, known=known * shape, unknown_phase=True, noise=level),
            errors=target_errors(size_error, roll_error_rad, "the dihedral"),
        )
        for name, each, shape in zip(names, kept, shapes, strict=True)
    ]
    # The nulls make the closed form exact, unless they are full of clutter: try both ways.
    starts = [
        Chart.around(RECIPROCAL, state, "real")
        for each in (matrices, kept)
        for state in _closed_forms(each / known, angles)
    ]
    # Angles that are all 45° apart fit both senses of rotation.
    periodicity = abs(np.exp(8j * angles).mean())
    on_axes = np.abs(np.sin(4 * angles)).max() < 1e-3
    minimum = polish_best(observations, starts, len(starts) if periodicity > 0.9 else 1)
    chart, ambiguities = settle_if_open(
        observations, minimum, band.frequency_hz, transmit_phase_rad, "a measurement at 22.5°"
    )
    rivalled = minimum.rivalled.mean() > 0.25 or (periodicity > 0.999 and not on_axes)
    return conclude(
        "rotating_dihedral",
        estimate(observations, chart),
        band,
        _ADVICE,
        ambiguities=[*ambiguities, _ANGLE_ZERO],
        warnings=[second_solution(_ADVICE)] if rivalled else [],
    )


def _closed_forms(measured: Complex, angles: Real) -> list[Complex]:
    """One state for each sense of rotation."""
    both = np.stack([measured, measured.mT])
    measured = np.nansum(both, 0) / np.maximum((~np.isnan(both)).sum(0), 1)
    hh, hv, _, vv = elements(measured)
    # A dihedral has no trace, so tr(G⁻¹Z) = 0 for G = TᵀT.
    equations = np.stack([vv, -2 * hv, hh], -1).swapaxes(0, 1)
    root = np.nan_to_num(unrotated_root(*null_vector(equations)))
    # What is left is the dihedral turned by one complex angle, plain to see in circular terms.
    hh, hv, _, vv = elements(inverse(root).mT @ measured @ inverse(root))
    right, left = (vv - hh) / 2 + 1j * hv, (vv - hh) / 2 - 1j * hv
    gain = np.sqrt(np.abs(right * left).mean(0))[:, None, None]
    stretch = np.log((np.abs(left) ** 2).sum(0) / (np.abs(right) ** 2).sum(0)) / 8
    states = []
    for sense in (1, -1):
        turn = np.angle((right * left.conj() * np.exp(-4j * sense * angles)[:, None]).sum(0)) / 4
        transmit = np.diag([1, sense]) @ rotation(turn + 1j * stretch) @ root
        states.append(state_of(gain * transmit.mT, transmit))
    return states
