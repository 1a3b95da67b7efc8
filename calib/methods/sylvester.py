"""Calibration from trihedrals and the reciprocity of any scene, by the Sylvester equation.

The method is that of S. R. Cloude, who works in the Pauli basis and assumes weak cross-talk. The
same steps are exact in this form:

1. A trihedral measures ``C = R T``. For any other target, ``M = C⁻¹Z = T⁻¹ S T``.
2. If ``S`` is reciprocal, ``G M`` is symmetric for ``G = TᵀT``. So each scatterer gives the linear
   equation ``G_hh M_hv + G_hv (M_vv − M_hh) − G_vv M_vh = 0``, and two unlike ones fix ``G``.
3. That leaves a rotation of ``T`` by a complex angle. One target that is diagonal, with unequal hh
   and vv, fixes it. Without such a target, the root of ``G`` nearest to diagonal is taken.
4. ``R = C T⁻¹``.

The closed form is then refined by least squares over all the targets.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_numbers, elements, inverse, power, singular
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.closed_forms import null_vector, rotation, unrotated_root
from ..fitting.inputs import FrequencyAxis, NoiseLevel, target_errors
from ..fitting.least_squares import refine
from ..fitting.models import FULL, UNROTATED, Candidate, DistortionParts, parameter_vector
from ..fitting.observations import DIAGONAL_BASIS, RECIPROCAL_BASIS, Observation
from ..fitting.signs import settle_sign
from ..fitting.uncertainty import estimate_errors
from ..report import Ambiguity
from ..solution import Detail, Solution
from .public_solver import public_solver

# Up to this chosen number, each scatterer has a residual of its own and can be named as an outlier.
# A larger scene is pooled into one observation, whose cost in time does not grow with it.
_MOST_NAMED_SCATTERERS = 8
_LARGEST_POWER = 1e60  # the square of the largest magnitude that any input may have
# The noise is taken to be at least this chosen share of the clutter. If the weights of the scene
# and of the reflectors were farther apart, rounding would hide the reflectors.
_LEAST_NOISE_PER_CLUTTER = 1e-4
_ROUNDING_RATIO = 1e-12  # a ratio under this is reported as zero, since its phase is only rounding

_ADVICE = (
    "The scene needs two or more unlike reciprocal scatterers, with cross-pol and with "
    "S_hh ≠ S_vv, such as vegetation, or a dihedral at 0° and at 22.5°."
)
_SYMMETRIC_ADVICE = (
    "The symmetric target needs S_hh ≠ S_vv, as an upright dihedral has, "
    "and the scene a reciprocal scatterer with strong cross-pol."
)
_ROTATION = Ambiguity(
    "rotation",
    "A rotation of the polarization basis, by a complex angle, is open, so T is taken nearest to "
    "diagonal. The errors and the isolation leave that out; a sphere does not show it.",
    "Give as symmetric a target with no cross-pol and S_hh ≠ S_vv, such as an upright dihedral.",
)


@public_solver
def solve_sylvester(
    trihedrals: ArrayLike,
    scene: ArrayLike,
    symmetric: ArrayLike | None = None,
    *,
    amplitude: ArrayLike | None = None,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
    clutter: ArrayLike | None = None,
    like: ArrayLike | None = None,
    transmit_phase_rad: float | None = None,
    size_error: float = 0.0,
) -> Solution:
    """Find any ``R`` and ``T`` from trihedrals and a scene of unknown reciprocal scatterers.

    The sign of ``S_hv`` stays open unless ``like`` or ``transmit_phase_rad`` is given.

    Parameters
    ----------
    trihedrals
        The measured matrices ``[(n,) (frequency,) 2, 2]`` of trihedrals or spheres. The first one
        sets the phase.
    scene
        The measured matrices ``[n, (frequency,) 2, 2]`` of two or more unlike reciprocal
        scatterers, such as an image's pixels. Those that are NaN or zero are skipped.
    symmetric
        The measured matrix ``[(frequency,) 2, 2]`` of a target that has no cross-pol and unequal hh
        and vv, and is otherwise unknown. Without it, a rotation of ``T`` stays open.
    amplitude
        The true ``s`` in every trihedral's ``S = s·I``, in metres: a number, or one per frequency.
        Without it their sizes may differ, the first counts as 1, and the units are relative.
    frequency_hz
        The ascending frequencies of the measurements, if they have that axis.
    noise
        The rms noise of one complex element: a number, one per frequency, or a mapping from
        "trihedrals", "scene" and "symmetric" to those. By default it is estimated.
    clutter
        The rms clutter in one element under the trihedrals and the symmetric target. Clutter is
        reciprocal, so no residual shows it. Give it for an image, or the errors will be too small.
    like
        The rough true matrix ``[2, 2]`` of the scene's first scatterer, on any scale.
    transmit_phase_rad
        The phase of ``T_vv/T_hh`` at mid band, to within 90°.
    size_error
        The standard error of each trihedral's amplitude, as a share. A misfit that it explains
        draws no warning.

    Returns
    -------
    Solution
        ``R`` and ``T``. Its ``details`` hold the Faraday angle and the paper's Pauli-basis ratios.

    Raises
    ------
    UndeterminedError
        If the scatterers are too few or too alike, or the noise is too strong.
    CalibrationInputError
        If an argument has the wrong shape, or a trihedral is not finite.

    References
    ----------
    S. R. Cloude, "Calibration of Polarimetric Radar Data using the Sylvester Equation in a Pauli
    Basis".

    Examples
    --------
    A trihedral, a random scene and an upright dihedral give back this radar's matrices.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion, solve_sylvester
    >>> radar = Distortion(receive=[[1, 0.1], [0.05, 0.8]], transmit=[[1, 0.02], [0.1, 1.2]])
    >>> random = np.random.default_rng(0).standard_normal((100, 2, 2))
    >>> scene = radar.distort(random + random.mT)
    >>> trihedral, dihedral = radar.distort([np.eye(2), np.diag([1, -1])])
    >>> solution = solve_sylvester(trihedral, scene, dihedral, amplitude=1, transmit_phase_rad=0)
    >>> solution.distortion.transmit.real.round(3)
    array([[1.  , 0.02],
           [0.1 , 1.2 ]])
    """
    is_one_scatterer = as_numbers(scene, "scene").ndim == 2
    axis = FrequencyAxis.of(scene, "scene", frequency_hz, lead="" if is_one_scatterer else "n")
    trihedrals, scene = axis.stack(trihedrals, "trihedrals"), axis.stack(scene, "scene")
    if not len(trihedrals):
        raise UndeterminedError("measure a trihedral or a sphere: there is none")
    names = ["trihedrals", "scene"] if symmetric is None else ["trihedrals", "scene", "symmetric"]
    noises = axis.noises(noise, names)
    size_is_known = amplitude is not None
    amplitude = axis.amplitude(1 if amplitude is None else amplitude)

    corners = _observe_trihedrals(axis, trihedrals, amplitude, size_is_known, noises["trihedrals"])
    errors = target_errors(size_error, 0.0, "the trihedrals")
    corners = [replace(corner, errors=errors) for corner in corners]
    scatterers = _observe_scene(scene, noises["scene"])
    upright = (
        [] if symmetric is None else [_observe_symmetric(axis, symmetric, noises["symmetric"])]
    )
    observations = [*corners, *scatterers, *upright]

    start = _closed_form(_dominant_matrix(trihedrals) / amplitude, scatterers, upright)
    candidate, _ = refine(observations, start)
    clutter_rms = axis.level(clutter, "clutter")
    if clutter_rms is not None:
        observations = _with_clutter(observations, [*corners, *upright], clutter_rms, candidate)
        candidate, _ = refine(observations, candidate)
    candidate, ambiguities = settle_sign(
        candidate,
        axis.frequency_hz,
        transmit_phase_rad=transmit_phase_rad,
        measured=scene[0],
        like=like,
        target_hint="the rough matrix of the scene's first scatterer as like",
    )
    return build_solution(
        "sylvester",
        estimate_errors(observations, candidate),
        axis,
        _SYMMETRIC_ADVICE if upright else _ADVICE,
        units="target" if size_is_known else "relative",
        ambiguities=ambiguities if upright else [*ambiguities, _ROTATION],
        details=_faraday_details(candidate.parts) | _pauli_details(candidate.parts),
    )


def _observe_trihedrals(
    axis: FrequencyAxis,
    trihedrals: Complex,
    amplitude: Complex,
    size_is_known: bool,
    noise: Real | None,
) -> list[Observation]:
    """Return an observation of each trihedral. After the first, the phase or the scale is free."""
    observations = []
    for index, measured in enumerate(trihedrals):
        name = f"trihedral {index + 1}"
        axis.checked(measured, name, whole=True)
        if index == 0 or size_is_known:
            known = amplitude * np.eye(2)
            observations.append(
                Observation.of(name, measured, known=known, unknown_phase=index > 0, noise=noise)
            )
        else:
            identity = np.eye(2, dtype=np.complex128).reshape(1, 4)
            observations.append(Observation.of(name, measured, basis=identity, noise=noise))
    return observations


def _observe_scene(scene: Complex, noise: Real | None) -> list[Observation]:
    """Return the observations of those scatterers that hold a finite signal."""
    size = power(scene, (1, 2, 3))
    kept = np.flatnonzero((size > 0) & (size < _LARGEST_POWER))
    if not len(kept):
        raise UndeterminedError(f"the scene holds no finite signal. {_ADVICE}")
    if len(kept) > _MOST_NAMED_SCATTERERS:
        name = f"scene of {len(kept)} scatterers"
        return [Observation.of(name, scene[kept], basis=RECIPROCAL_BASIS, noise=noise)]
    return [
        Observation.of(f"scatterer {index + 1}", scene[index], basis=RECIPROCAL_BASIS, noise=noise)
        for index in kept
    ]


def _observe_symmetric(
    axis: FrequencyAxis, symmetric: ArrayLike, noise: Real | None
) -> Observation:
    measured = axis.measurement(symmetric, "symmetric", whole=True)
    return Observation.of("symmetric", measured, basis=DIAGONAL_BASIS, noise=noise)


def _with_clutter(
    observations: list[Observation],
    reflectors: list[Observation],
    clutter: Real,
    candidate: Candidate,
) -> list[Observation]:
    """Return the observations with a noise each, to which the ``reflectors`` add the clutter."""
    estimated = np.sqrt(estimate_errors(observations, candidate).noise.factor)
    if observations[0].noise is None and np.isnan(estimated).any():
        raise CalibrationInputError(
            "the scene is too small to tell its noise: give noise as well as clutter"
        )
    weighted = []
    for observation in observations:
        noise = estimated if observation.noise is None else observation.noise
        noise = np.maximum(noise, _LEAST_NOISE_PER_CLUTTER * clutter)
        if observation in reflectors:
            noise = np.hypot(noise, clutter)
        weighted.append(replace(observation, noise=noise))
    return weighted


def _dominant_matrix(trihedrals: Complex) -> Complex:
    """Return the first trihedral, projected on the dominant eigenvector of them all."""
    vectors = trihedrals.reshape(len(trihedrals), -1, 4).swapaxes(0, 1)
    dominant = np.linalg.svd(vectors, full_matrices=False).Vh[:, 0]
    scale = (vectors[:, 0] * dominant.conj()).sum(1, keepdims=True)
    return np.asarray(scale * dominant).reshape(-1, 2, 2)


def _closed_form(
    product: Complex, scatterers: list[Observation], upright: list[Observation]
) -> Candidate:
    """Return the starting point, given ``product = R T``. ``upright`` has one target or none."""
    if singular(product).any():
        raise UndeterminedError(
            "the trihedrals' matrix is singular: check that both channels work, and measure again"
        )
    measured = np.concatenate([each.values for each in (*scatterers, *upright)], 1)
    similar = inverse(product)[:, None] @ measured.reshape(len(product), -1, 2, 2)  # M = T⁻¹ S T
    hh, hv, vh, vv = elements(similar)
    transmit = unrotated_root(*null_vector(np.stack([hv, vv - hh, -vh], -1)))
    if upright:
        # Corrected with that root, the upright target appears rotated. Its cross-pol vanishes
        # after a further turn by θ, where tan 2θ = −(hv + vh)/(hh − vv).
        hh, hv, vh, vv = elements(transmit @ similar[:, -1] @ inverse(transmit))
        transmit = rotation(-np.arctan((hv + vh) / (hh - vv)) / 2) @ transmit
    vector = parameter_vector(product @ inverse(transmit), transmit)
    return Candidate(FULL if upright else UNROTATED, vector)


def _faraday_details(parts: DistortionParts) -> dict[str, Detail]:
    """Return the one-way Faraday angle θ, from ``tan² 2θ = −C_hv C_vh/(C_hh C_vv)``.

    The formula needs antennas without cross-talk. The root's sign follows from the transmit
    imbalance, and so goes with the sign of ``S_hv``.
    """
    imbalance = parts.transmit[..., 1, 1]
    hh, hv, vh, vv = elements(parts.receive @ parts.transmit)
    tangent = np.sqrt(-hv * vh / (hh * vv))
    sense = np.where((tangent * (hv / (hh * imbalance)).conj()).real > 0, -1, 1)
    faraday_deg = np.degrees(np.arctan(sense * tangent).real / 2)
    return {"faraday_deg": Detail("Faraday angle, if isolated", "deg", faraday_deg)}


def _pauli_details(parts: DistortionParts) -> dict[str, Detail]:
    """Return the ratios of the paper's equations 7, 8, 12 and 15, where ``c = T_vv/T_hh``."""
    _, t_hv, t_vh, c = elements(parts.transmit)
    details = {}
    for name, label, ratio in (
        ("pauli_cross", "Pauli 2c/(1+c²)", 2 * c / (1 + c**2)),
        ("pauli_epsilon", "Pauli (1-c²)/(1+c²)", (1 - c**2) / (1 + c**2)),
        ("pauli_x1", "Pauli cross-talk x1", t_vh - t_hv / c),
        ("pauli_x2", "Pauli cross-talk x2", t_hv - t_vh / c),
        ("pauli_x3", "Pauli cross-talk x3", t_hv + t_vh / c),
    ):
        ratio = np.where(np.abs(ratio) > _ROUNDING_RATIO, ratio, 0)
        details[f"{name}_db"] = Detail(label, "dB", 20 * np.log10(np.abs(ratio)))
        phase_deg = np.where(ratio == 0, np.nan, np.degrees(np.angle(ratio)))
        details[f"{name}_deg"] = Detail(f"{label} phase", "deg", phase_deg)
    return details
