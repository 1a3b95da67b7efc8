"""Calibration with a rotatable dihedral, for a radar that transmits and receives along one path.

The model is that of Unal et al. (1994). At each angle α the radar measures::

    Z = exp(jφ) · Tᵀ S T,    S = s·[[−cos 2α, sin 2α], [sin 2α, cos 2α]]

where ``T = T_hh·[[1, δ₁], [δ₂, f]]``, and each measurement has an unknown phase φ of its own. ``T``
is fitted by nonlinear least squares over all the angles. The starting point is a closed form that
is not in the paper:

1. A dihedral has no trace, so ``tr(G⁻¹Z) = 0`` for ``G = TᵀT``. That is linear in ``G``'s elements.
2. Any root of ``G`` is ``T`` up to a rotation by a complex angle, which the known angles α fix.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_real, elements, inverse, mirrored
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.closed_forms import null_vector, rotation, unrotated_root
from ..fitting.inputs import FrequencyAxis, NoiseLevel, target_errors
from ..fitting.minima import BestMinimum, best_minimum, rival_warning, settle_sign_if_open
from ..fitting.models import RECIPROCAL, Candidate, parameter_vector
from ..fitting.observations import NULL_AMPLITUDE, Observation
from ..fitting.uncertainty import estimate_errors
from ..report import Ambiguity
from ..solution import Solution
from ..targets import dihedral_matrix
from .public_solver import public_solver

_LARGEST_ANGLE_RAD = 4 * np.pi  # beyond two turns, an angle was probably given in degrees
# Angles that are all 45° apart fit both senses of rotation, and have a _periodicity() of 1. Above
# the first chosen limit (a scatter of about 3°), every start is refined. Above the second (0.3°),
# the two senses are taken to be rivals.
_NEARLY_PERIODIC, _PERIODIC = 0.9, 0.999
_ON_AXES = 1e-3  # a limit on |sin 4α|, which takes an angle within 0.014° as a multiple of 45°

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
    """Find the distortion of a radar with ``R = Tᵀ``, from one dihedral at several angles.

    Parameters
    ----------
    measured
        The matrices ``[angle, (frequency,) 2, 2]``. Each may have a phase of its own. An element
        that was not measured is NaN.
    angle_rad
        The dihedral's angle in each measurement, as in :func:`dihedral_matrix`.
    amplitude
        The dihedral's true amplitude in metres: a number, or one per frequency.
    frequency_hz
        The ascending frequencies of the measurements, if they have that axis.
    noise
        The rms noise of one complex element: a number, or one per frequency. By default it is
        estimated from the residuals.
    use_nulls
        Whether to fit the elements that are zero in theory, which hold mostly clutter. Angles that
        are all multiples of 45° need them.
    transmit_phase_rad
        The phase of ``T_vv/T_hh`` at mid band, to within 90°. It settles the sign of ``S_hv`` if
        the angles are all multiples of 45°.
    size_error, roll_error_rad
        The standard errors of each measurement's amplitude, as a share, and of its angle. A
        residual within them makes no outlier.

    Returns
    -------
    Solution
        ``T`` and ``R = Tᵀ``, with ``T_hh`` real, since the common phase is not observed.

    Raises
    ------
    UndeterminedError
        If the angles are too few or too alike, or the noise is too strong.
    CalibrationInputError
        If an argument has the wrong shape, or is not finite.

    References
    ----------
    C. M. H. Unal, R. J. Niemeijer, J. S. van Sinttruyen and L. P. Ligthart, "Calibration of a
    Polarimetric Radar Using a Rotatable Dihedral Corner Reflector", 1994.

    Examples
    --------
    This antenna has a cross-talk of 0.01, which is -40 dB.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion, dihedral_matrix, solve_rotating_dihedral
    >>> antenna = np.array([[1, 0.01], [0.02j, 0.9]])
    >>> angle_rad = np.radians([0, 15, 30, 45, 60, 75])
    >>> measured = Distortion(antenna.T, antenna).distort(2.5 * dihedral_matrix(angle_rad))
    >>> solution = solve_rotating_dihedral(measured, angle_rad, 2.5, noise=1e-4)
    >>> print(f"{solution.parameters['transmit_hv'].db:.1f} dB")
    -40.0 dB
    """
    axis = FrequencyAxis.of(measured, "measured", frequency_hz, lead="angle")
    matrices = axis.stack(measured, "measured")
    angles = _checked_angles(angle_rad, len(matrices))
    amplitude = axis.amplitude(amplitude)
    noise_rms = axis.noises(noise, ("measured",))["measured"]
    names = [f"dihedral at {angle:.4g}°" for angle in np.degrees(angles)]
    for name, each in zip(names, matrices, strict=True):
        axis.checked(each, name)
    if mirrored(matrices[..., 0, 1], matrices[..., 1, 0]):
        matrices[..., 1, 0] = np.nan  # a copy of hv must not count as a second measurement

    patterns = dihedral_matrix(angles)
    is_null = (np.abs(patterns) < NULL_AMPLITUDE)[:, None]
    fitted = matrices if use_nulls else np.where(is_null, np.nan, matrices)
    observations = [
        Observation.of(name, each, known=amplitude * pattern, unknown_phase=True, noise=noise_rms)
        for name, each, pattern in zip(names, fitted, patterns, strict=True)
    ]
    errors = target_errors(size_error, roll_error_rad, "the dihedral")
    observations = [replace(observation, errors=errors) for observation in observations]

    # The nulls make the closed form exact, unless they are full of clutter. So both ways are tried.
    starts = [
        Candidate.normalised(RECIPROCAL, vector, "real")
        for each in (matrices, fitted)
        for vector in _closed_forms(each / amplitude, angles)
    ]
    tries = len(starts) if _periodicity(angles) > _NEARLY_PERIODIC else 1
    minimum = best_minimum(observations, starts, tries)
    candidate, ambiguities = settle_sign_if_open(
        observations, minimum, axis.frequency_hz, transmit_phase_rad, "a measurement at 22.5°"
    )
    return build_solution(
        "rotating_dihedral",
        estimate_errors(observations, candidate),
        axis,
        _ADVICE,
        ambiguities=[*ambiguities, _ANGLE_ZERO],
        warnings=[rival_warning(_ADVICE)] if _has_rival(minimum, angles) else [],
    )


def _checked_angles(angle_rad: ArrayLike, count: int) -> Real:
    angles = as_real(angle_rad, "angle_rad")
    if angles.shape != (count,):
        raise CalibrationInputError(
            f"measured has {count} angles, but angle_rad has shape {angles.shape}"
        )
    if np.abs(angles).max(initial=0) > _LARGEST_ANGLE_RAD:
        raise CalibrationInputError("angle_rad goes past two full turns: is it in degrees?")
    if count < 2:
        raise UndeterminedError(f"one angle cannot determine the distortion. {_ADVICE}")
    return angles


def _periodicity(angles: Real) -> float:
    """Return 1 if the angles all differ by multiples of 45°, and less the more they do not."""
    return float(abs(np.exp(8j * angles).mean()))


def _has_rival(minimum: BestMinimum, angles: Real) -> bool:
    """Return whether a different distortion fits as well.

    For multiples of 45°, the other sense of rotation only flips ``S_hv``, which is reported apart.
    """
    on_axes = np.abs(np.sin(4 * angles)).max() < _ON_AXES
    return minimum.has_rival or (_periodicity(angles) > _PERIODIC and not on_axes)


def _closed_forms(measured: Complex, angles: Real) -> list[Complex]:
    """Return a parameter vector for each sense of rotation.

    ``measured[angle, frequency, 2, 2]`` is for a dihedral of unit amplitude.
    """
    # Z is symmetric, so hv and vh are averaged. An element that is NaN in both is taken as zero.
    both = np.stack([measured, measured.mT])
    measured = np.nansum(both, 0) / np.maximum((~np.isnan(both)).sum(0), 1)
    hh, hv, _, vv = elements(measured)
    # tr(G⁻¹Z) = 0 is G_hh Z_vv − 2 G_hv Z_hv + G_vv Z_hh = 0.
    equations = np.stack([vv, -2 * hv, hh], -1).swapaxes(0, 1)
    root = np.nan_to_num(unrotated_root(*null_vector(equations)))

    # With that root undone, what is left is the dihedral turned by one complex angle. Its two
    # circular components go as exp(±2jα). So the angle's real part is a quarter of their phase
    # difference beyond 4α, and its imaginary part an eighth of the logarithm of their power ratio.
    hh, hv, _, vv = elements(inverse(root).mT @ measured @ inverse(root))
    right, left = (vv - hh) / 2 + 1j * hv, (vv - hh) / 2 - 1j * hv
    gain = np.sqrt(np.abs(right * left).mean(0))[:, None, None]
    imaginary = np.log((np.abs(left) ** 2).sum(0) / (np.abs(right) ** 2).sum(0)) / 8
    vectors = []
    for sense in (1, -1):
        real = np.angle((right * left.conj() * np.exp(-4j * sense * angles)[:, None]).sum(0)) / 4
        transmit = np.diag([1, sense]) @ rotation(real + 1j * imaginary) @ root
        vectors.append(parameter_vector(gain * transmit.mT, transmit))
    return vectors
