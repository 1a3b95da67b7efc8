"""Trihedrals and the reciprocity of any scene (Cloude), without assuming weak coupling."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_numbers, elements, inverse, power, singular
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.estimate import estimate
from ..fitting.inputs import Band, NoiseLevel, target_errors
from ..fitting.models import FULL, UNROTATED, Chart, Parts, state_of
from ..fitting.observations import DIAGONAL_BASIS, RECIPROCAL_BASIS, Observation, polish
from ..fitting.roots import null_vector, rotation, unrotated_root
from ..fitting.signs import settle_sign
from ..fitting.verdict import conclude
from ..report import Ambiguity
from ..solution import Detail, Solution
from .public_solver import public_solver

_NAMED_SCATTERERS = 8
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
    """Any ``R`` and ``T``, from ``trihedrals`` and ``scene``, each ``[n, (frequency,) 2, 2]``.

    The scene's scatterers need only be reciprocal; those that are NaN or zero are skipped.
    ``symmetric[(frequency,) 2, 2]``, diagonal and otherwise unknown, fixes the rotation that they
    leave open. The first trihedral sets the phase. With ``amplitude``, all are of that size;
    without, they may differ, the first counts as 1 and the units are relative. The sign of
    ``S_hv`` needs ``like``, the rough matrix of ``scene[0]``, or ``transmit_phase_rad``.

    Clutter is reciprocal, so no residual shows it: in an image, give its rms under the
    reflectors as ``clutter``, or the errors will be too small. ``size_error`` is the standard error
    of each trihedral's amplitude, as a share: a misfit that it explains draws no warning.
    """
    single = as_numbers(scene, "scene").ndim == 2
    band = Band.of(scene, "scene", frequency_hz, lead="" if single else "n")
    corners, scatterers = band.stack(trihedrals, "trihedrals"), band.stack(scene, "scene")
    if not len(corners):
        raise UndeterminedError("measure a trihedral or a sphere: there is none")
    names = ["trihedrals", "scene"] + ["symmetric"] * (symmetric is not None)
    noises = band.noises(noise, names)
    known = band.amplitude(1 if amplitude is None else amplitude)
    observations = _trihedrals(band, corners, known, amplitude is not None, noises["trihedrals"])
    errors = target_errors(size_error, 0.0, "the trihedrals")
    observations = [replace(each, errors=errors) for each in observations]
    targets = _scatterers(scatterers, noises["scene"])
    if symmetric is not None:
        upright = band.measurement(symmetric, "symmetric", whole=True)
        targets.append(
            Observation.of("symmetric", upright, basis=DIAGONAL_BASIS, noise=noises["symmetric"])
        )
    reflectors = [*observations, *targets[-1:] * (symmetric is not None)]
    observations += targets

    product = _dominant(corners) / known
    if singular(product).any():
        raise UndeterminedError(
            "the trihedrals' matrix is singular: check that both channels work, and measure again"
        )
    values = np.concatenate([each.values for each in targets], 1)
    similar = inverse(product)[:, None] @ values.reshape(band.count, -1, 2, 2)
    transmit = _transmit(similar, symmetric is not None)
    start = state_of(product @ inverse(transmit), transmit)
    chart, _ = polish(observations, Chart(UNROTATED if symmetric is None else FULL, start))
    if (level := band.level(clutter, "clutter")) is not None:
        observations = _with_clutter(observations, reflectors, level, chart)
        chart, _ = polish(observations, chart)
    chart, ambiguities = settle_sign(
        chart,
        band.frequency_hz,
        transmit_phase_rad=transmit_phase_rad,
        witness=scatterers[0],
        like=like,
        target_hint="the rough matrix of the scene's first scatterer as like",
    )
    return conclude(
        "sylvester",
        estimate(observations, chart),
        band,
        _ADVICE if symmetric is None else _SYMMETRIC_ADVICE,
        units="relative" if amplitude is None else "target",
        ambiguities=ambiguities + [_ROTATION] * (symmetric is None),
        details=_details(chart.parts),
    )


def _trihedrals(
    band: Band, corners: Complex, amplitude: Complex, alike: bool, noise: Real | None
) -> list[Observation]:
    observations = []
    for index, corner in enumerate(corners):
        name = f"trihedral {index + 1}"
        band.checked(corner, name, whole=True)
        if index and not alike:
            identity = np.eye(2, dtype=np.complex128).reshape(1, 4)
            observations.append(Observation.of(name, corner, basis=identity, noise=noise))
        else:
            known = amplitude * np.eye(2)
            observations.append(
                Observation.of(name, corner, known=known, unknown_phase=index > 0, noise=noise)
            )
    return observations


def _scatterers(scene: Complex, noise: Real | None) -> list[Observation]:
    size = power(scene, (1, 2, 3))
    kept = np.flatnonzero((size > 0) & (size < 1e60))
    if not len(kept):
        raise UndeterminedError(f"the scene holds no finite signal. {_ADVICE}")
    if len(kept) > _NAMED_SCATTERERS:
        name = f"scene of {len(kept)} scatterers"
        return [Observation.of(name, scene[kept], basis=RECIPROCAL_BASIS, noise=noise)]
    return [
        Observation.of(f"scatterer {index + 1}", scene[index], basis=RECIPROCAL_BASIS, noise=noise)
        for index in kept
    ]


def _with_clutter(
    observations: list[Observation], reflectors: list[Observation], clutter: Real, chart: Chart
) -> list[Observation]:
    estimated = np.sqrt(estimate(observations, chart).noise.factor)
    if observations[0].noise is None and np.isnan(estimated).any():
        raise CalibrationInputError(
            "the scene is too small to tell its noise: give noise as well as clutter"
        )
    weighted = []
    for each in observations:
        noise = estimated if each.noise is None else each.noise
        # Unless the weights stay within reach of each other, rounding hides the reflectors.
        noise = np.maximum(noise, 1e-4 * clutter)
        weighted.append(replace(each, noise=np.hypot(noise, clutter * (each in reflectors))))
    return weighted


def _dominant(corners: Complex) -> Complex:
    """``C = R T``: the first trihedral, projected on the dominant eigenvector of them all."""
    vectors = corners.reshape(len(corners), -1, 4).swapaxes(0, 1)
    dominant = np.linalg.svd(vectors, full_matrices=False)[2][:, 0]
    scale = (vectors[:, 0] * dominant.conj()).sum(1, keepdims=True)
    return np.asarray(scale * dominant).reshape(-1, 2, 2)


def _transmit(similar: Complex, last_is_diagonal: bool) -> Complex:
    """``T``, from ``similar[frequency, n] = T⁻¹ S T``, which ``TᵀT`` makes symmetric."""
    hh, hv, vh, vv = elements(similar)
    root = unrotated_root(*null_vector(np.stack([hv, vv - hh, -vh], -1)))
    if not last_is_diagonal:
        return root
    hh, hv, vh, vv = elements(root @ similar[:, -1] @ inverse(root))
    return rotation(-np.arctan((hv + vh) / (hh - vv)) / 2) @ root


def _details(parts: Parts) -> dict[str, Detail]:
    """The Faraday angle, and the paper's ratios in the Pauli basis (its 7, 8, 12 and 15)."""
    _, t_hv, t_vh, c = elements(parts.transmit)
    hh, hv, vh, vv = elements(parts.receive @ parts.transmit)
    tangent = np.sqrt(-hv * vh / (hh * vv))
    sense = np.where((tangent * (hv / (hh * c)).conj()).real > 0, -1, 1)
    faraday_deg = np.degrees(np.arctan(sense * tangent).real / 2)
    details = {"faraday_deg": Detail("Faraday angle, if isolated", "deg", faraday_deg)}
    for name, label, ratio in (
        ("pauli_cross", "Pauli 2c/(1+c²)", 2 * c / (1 + c**2)),
        ("pauli_epsilon", "Pauli (1-c²)/(1+c²)", (1 - c**2) / (1 + c**2)),
        ("pauli_x1", "Pauli cross-talk x1", t_vh - t_hv / c),
        ("pauli_x2", "Pauli cross-talk x2", t_hv - t_vh / c),
        ("pauli_x3", "Pauli cross-talk x3", t_hv + t_vh / c),
    ):
        ratio = np.where(np.abs(ratio) > 1e-12, ratio, 0)
        level_db = 20 * np.log10(np.abs(ratio))
        details[f"{name}_db"] = Detail(label, "dB", level_db)
        phase_deg = np.where(ratio == 0, np.nan, np.degrees(np.angle(ratio)))
        details[f"{name}_deg"] = Detail(f"{label} phase", "deg", phase_deg)
    return details
