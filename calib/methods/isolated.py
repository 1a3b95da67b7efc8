"""The isolated-antenna calibration technique, which needs a sphere and any depolarizer.

The antennas are taken to have no cross-talk, so ``R`` and ``T`` are diagonal. With the imbalances
``r = R_vv/R_hh`` and ``t = T_vv/T_hh``:

- A sphere ``s·I`` gives the gain ``R_hh T_hh = Z_hh/s``, and the product ``r·t = Z_vv/Z_hh``.
- Any reciprocal target with cross-pol has ``S_hv = S_vh``, and gives the ratio ``t/r = Z_hv/Z_vh``.

So ``t`` is a square root, and its sign is that of ``S_hv``. The closed form is then refined by
least squares. Whatever cross-talk the antennas do have stays in, and shows as the sphere's
cross-pol.

The method is that of Nashashibi et al. (2002), section IV.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import CROSS, Complex, Real, elements, matrix, power
from ..diagnostics import CalibrationDiagnostic
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.inputs import FrequencyAxis, NoiseLevel
from ..fitting.least_squares import refine
from ..fitting.models import DIAGONAL, Candidate, parameter_vector
from ..fitting.noise import running_mean
from ..fitting.observations import RECIPROCAL_BASIS, Observation
from ..fitting.signs import corrected, settle_sign
from ..fitting.uncertainty import estimate_errors
from ..solution import Solution
from ..targets import dihedral_matrix
from .public_solver import public_solver

# The sphere's cross-pol is averaged over this many frequencies. It is a chosen width: a greater one
# would steady the reported isolation further, but hide how it changes across the band.
_SMOOTHED_FREQUENCIES = 15
# The depolarizer's cross-pol must exceed the sphere's by these chosen margins. At the first,
# leakage may be half of its amplitude, and it is refused. Under the second, leakage may be over a
# sixth, and there is a warning.
_USABLE_MARGIN_DB, _GOOD_MARGIN_DB = 6, 15
# A warning is given if the sphere's cross-pol exceeds these chosen levels. The first is the
# isolation that the manual asks of this method, and applies if the cross-pol is known not to be
# noise. The second applies otherwise.
_MOST_LEAKAGE_DB, _MOST_LEAKAGE_OR_NOISE_DB = -40, -25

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
    """Find the channel imbalances of antennas without cross-talk, from a sphere and a depolarizer.

    The sign of ``S_hv`` stays open unless ``tilt_rad``, ``like`` or ``transmit_phase_rad`` is
    given.

    Parameters
    ----------
    sphere
        The measured matrix ``[(frequency,) 2, 2]`` of a sphere or a trihedral. Its cross-pol may be
        NaN, if that was not measured.
    amplitude
        That target's true ``s`` in ``S = s·I``, in metres: a number, or one per frequency.
    depolarizer
        The measured matrix ``[(frequency,) 2, 2]`` of any reciprocal target with strong cross-pol.
    frequency_hz
        The ascending frequencies of the measurements, if they have that axis.
    noise
        The rms noise of one complex element: a number, one per frequency, or a mapping from
        "sphere" and "depolarizer" to those. By default the sphere's cross-pol is taken as noise.
    tilt_rad
        The depolarizer's rough angle, as in :func:`dihedral_matrix`, if it is a dihedral.
    like
        The depolarizer's rough matrix ``[2, 2]``, on any scale, in place of ``tilt_rad``.
    transmit_phase_rad
        The phase of ``T_vv/T_hh`` at mid band, to within 90°.

    Returns
    -------
    Solution
        Diagonal ``R`` and ``T``. Its ``isolation_db`` counts the cross-pol that the sphere showed.

    Raises
    ------
    UndeterminedError
        If the depolarizer's cross-pol is within 6 dB of the sphere's, or is lost in the noise.
    CalibrationInputError
        If an argument has the wrong shape, or is not finite.

    References
    ----------
    A. Y. Nashashibi, K. Sarabandi, P. Frantzis, R. D. De Roo and F. T. Ulaby, "An Ultrafast
    Wide-Band Millimeter-Wave (MMW) Polarimetric Radar for Remote Sensing Applications", 2002.

    Examples
    --------
    This radar's v receiver is 6 dB weaker than its h receiver, and 90° ahead of it.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion, dihedral_matrix, solve_isolated_antenna
    >>> radar = Distortion(receive=np.diag([2, 1j]), transmit=np.diag([1, -0.9]))
    >>> sphere = radar.distort(0.05 * np.eye(2))
    >>> dihedral = radar.distort(0.3 * dihedral_matrix(np.radians(22)))
    >>> solution = solve_isolated_antenna(sphere, 0.05, dihedral, tilt_rad=np.radians(20))
    >>> imbalance = solution.parameters["receive_imbalance"]
    >>> print(f"{imbalance.db:.1f} dB, {imbalance.deg:.0f}°")
    -6.0 dB, 90°
    """
    axis = FrequencyAxis.of(sphere, "sphere", frequency_hz)
    sphere = axis.measurement(sphere, "sphere")
    depolarizer = axis.measurement(depolarizer, "depolarizer")
    amplitude = axis.amplitude(amplitude)
    noises = axis.noises(noise, ("sphere", "depolarizer"))
    if tilt_rad is not None:
        if like is not None or np.ndim(tilt_rad):
            raise CalibrationInputError(
                "give one angle as tilt_rad, or one matrix as like, but not both"
            )
        like = dihedral_matrix(tilt_rad)
    if np.isnan(sphere[:, ~CROSS]).any() or np.isnan(depolarizer[:, CROSS]).any():
        raise UndeterminedError("measure the sphere's hh and vv, and the depolarizer's hv and vh")
    # Exact zeros were typed, not measured, and would pass for a radar without noise.
    sphere[:, CROSS & (sphere == 0).all(0)] = np.nan

    observations = [
        Observation.of("sphere", sphere, known=amplitude * np.eye(2), noise=noises["sphere"]),
        Observation.of(
            "depolarizer", depolarizer, basis=RECIPROCAL_BASIS, noise=noises["depolarizer"]
        ),
    ]
    start = Candidate(DIAGONAL, _closed_form(sphere / amplitude, depolarizer))
    candidate, ambiguities = settle_sign(
        refine(observations, start)[0],
        axis.frequency_hz,
        transmit_phase_rad=transmit_phase_rad,
        measured=depolarizer,
        like=like,
        target_hint="the depolarizer's rough angle as tilt_rad, or its rough matrix as like",
    )
    fit = estimate_errors(observations, candidate)

    sphere_cross_pol = _cross_pol_ratio(corrected(candidate.parts, sphere))
    leakage = running_mean(sphere_cross_pol, _SMOOTHED_FREQUENCIES)
    if np.isnan(sphere[:, CROSS]).all():
        leakage[:] = np.nan
    depolarization = _cross_pol_ratio(corrected(candidate.parts, depolarizer))
    return build_solution(
        "isolated_antenna",
        fit,
        axis,
        _ADVICE,
        ambiguities=ambiguities,
        warnings=_check_leakage(leakage, depolarization, above_noise=bool(fit.noise.excess_db)),
        leakage=leakage,
    )


def _closed_form(product: Complex, depolarizer: Complex) -> Complex:
    """Return the parameter vector, from the sphere's ``product = R T`` and the depolarizer's Z."""
    hh, _, _, vv = elements(product)
    _, hv, vh, _ = elements(depolarizer)
    imbalance = np.sqrt(vv / hh * hv / vh)  # t² = (r·t)·(t/r)
    return parameter_vector(matrix(hh, 0, 0, vv / imbalance), matrix(1, 0, 0, imbalance))


def _cross_pol_ratio(target: Complex) -> Real:
    """Return the cross-pol power over the co-pol power of ``target[frequency, 2, 2]``."""
    return power(target[:, CROSS], 1) / power(target[:, ~CROSS], 1)


def _check_leakage(
    leakage: Real, depolarization: Real, above_noise: bool
) -> list[CalibrationDiagnostic]:
    """Refuse, or warn, if the sphere's cross-pol is high or comes near to the depolarizer's.

    The fit's errors do not show this. A strong target's leakage is well above the noise, and could
    pass for its cross-pol.
    """
    level_db = 10 * np.log10(np.median(leakage))
    margin_db = 10 * np.log10(np.median(depolarization)) - level_db
    finding = f"depolarizer's cross-pol is {margin_db:.0f} dB above the sphere's"
    if margin_db < _USABLE_MARGIN_DB:
        raise UndeterminedError(f"the {finding}, so it may be leakage or noise. {_ADVICE}")
    warnings = []
    if margin_db < _GOOD_MARGIN_DB:
        sentence = f"The {finding}, which is too little. {_ADVICE}"
        warnings.append(CalibrationDiagnostic("weak_depolarizer", sentence))
    if level_db > (_MOST_LEAKAGE_DB if above_noise else _MOST_LEAKAGE_OR_NOISE_DB):
        sentence = (
            f"The sphere shows cross-pol at {level_db:.0f} dB. Unless that is noise, the antennas "
            "are not isolated, and this method leaves their cross-talk in: the general method "
            "takes it out."
        )
        warnings.append(CalibrationDiagnostic("antennas_not_isolated", sentence))
    return warnings
