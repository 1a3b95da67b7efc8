"""A coherent-on-receive radar with two wave plates (Nashashibi, Sarabandi and Ulaby, 1995)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, as_real, elements, inverse, matrix
from ..calibration import Calibration, report_of
from ..diagnostics import CalibrationDiagnostic
from ..distortion import Distortion
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.estimate import estimate
from ..fitting.inputs import Band, NoiseLevel
from ..fitting.models import PLATES, PURE_PLATES, RECEIVE_GAINS, Chart, state_of
from ..fitting.observations import RECIPROCAL_BASIS, Observation
from ..fitting.roots import small_root
from ..fitting.verdict import conclude
from ..interpolation import interpolate
from ..plates import plate_angles, transmitted_fields
from ..report import Ambiguity
from ..solution import Solution, build_report
from .plate_angles import refine
from .public_solver import public_solver

Fields = Mapping[str, ArrayLike]

_SPHERE_STATES = ("v", "45", "lhc", "rhc")
_CREEP_DEG = 0.3  # from state to state: false cross-pol of about -45 dB
_ADVICE = (
    "The depolarizer's S_hh and S_vv must differ, which they do not for a sphere, or for a wire, "
    "grid or dihedral at 45°: turn it to between 0° and 30°, and measure it in the states v and 45."
)
_PURE_TRANSMITTER = Ambiguity(
    "transmit_crosstalk",
    "With a sphere alone the transmit antenna is taken to have no cross-talk, "
    "and the errors and the isolation hold only if that is so.",
    "Measure a depolarizer in two states.",
)


@public_solver
def solve_coherent_on_receive(
    sphere: Fields,
    amplitude: ArrayLike,
    depolarizer: Fields | None = None,
    *,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
    plate_offset_deg: ArrayLike | None = None,
) -> Solution:
    """``R``, ``T = [[1, c₃], [c₃, 1]]`` and the plates' factors, from steady received fields.

    Each target is ``{state: field[(frequency,) (h, v)]}``. The sphere, ``amplitude·I``, needs the
    states "v", "45", "lhc" and "rhc". The depolarizer needs any two, and ``S_hh ≠ S_vv``; without
    one, ``c₃`` is taken as zero. Further states ("h", "135") are used too. Give the states in the
    order that they were measured in.

    ``plate_offset_deg`` is how far each plate is known to stand from the angle that it is set to.
    Where the fields show otherwise it is fitted. The solution's ``instrument`` holds the result.
    """
    band = _band(sphere, frequency_hz)
    ball, known = _fields(band, sphere, "sphere"), band.amplitude(amplitude)
    if missing := [state for state in _SPHERE_STATES if state not in ball]:
        raise UndeterminedError(f"measure the sphere in the states {', '.join(missing)} too")
    noises = band.noises(noise, ["sphere"] + ["depolarizer"] * (depolarizer is not None))
    targets = {"sphere": ball}
    offset_deg = np.array(
        plate_angles(["v"], (0, 0) if plate_offset_deg is None else plate_offset_deg)[0]
    )
    # The closed form takes the plates to stand as they are set.
    plates = np.full((band.count, 2), -1j) if offset_deg.any() else _plates(ball)
    product = _undo_plates(ball, plates, offset_deg) / known
    leak = np.zeros(band.count, np.complex128)
    if depolarizer is not None:
        other = targets["depolarizer"] = _fields(band, depolarizer, "depolarizer")
        if len(other) < 2:
            raise UndeterminedError("measure the depolarizer in two states, such as v and 45")
        hh, hv, vh, vv = elements(inverse(product) @ _undo_plates(other, plates, offset_deg))
        leak = np.nan_to_num(small_root(hv - vh, hh - vv))

    def observe(terms: Real) -> list[Observation]:
        turned_deg = offset_deg + np.degrees(terms[:2])
        still = [_held(band, *each) for each in zip(targets.values(), terms[2:], strict=True)]
        observations = _sphere_observations(still[0], known, noises["sphere"], turned_deg)
        return observations + [
            Observation.of(
                "depolarizer",
                np.stack(list(fields.values()), -1),
                basis=RECIPROCAL_BASIS,
                noise=noises["depolarizer"],
                states=plate_angles(list(fields), turned_deg),
            )
            for fields in still[1:]
        ]

    transmit = matrix(1, leak, leak, 1)
    model = PURE_PLATES if depolarizer is None else PLATES
    start = Chart(model, state_of(product @ inverse(transmit), transmit, plates))
    found = refine(observe, 2 + len(targets), start)
    fit = estimate(found.observations, found.chart)
    solution = conclude(
        "coherent_on_receive",
        replace(fit, spread=np.concatenate([fit.spread, found.spread], 2)),
        band,
        "Check that the wave plates turn." if depolarizer is None else _ADVICE,
        ambiguities=[_PURE_TRANSMITTER] * (depolarizer is None),
        warnings=[
            CalibrationDiagnostic(
                "target_crept",
                f"The {name} moved, or the radar's phase drifted, by {abs(creep_deg):.2g}° from "
                "each transmit state to the next. That was taken out as a steady creep, but other "
                "targets' matrices will suffer from it: steady the target and the radar.",
            )
            for name, creep_deg in zip(targets, np.degrees(found.terms[2:]), strict=True)
            if abs(creep_deg) > _CREEP_DEG
        ],
    )
    offset_deg = offset_deg + np.degrees(found.terms[:2])
    return _with_offset(solution, offset_deg, plate_offset_deg is not None)


@public_solver
def refresh_coherent_on_receive(
    previous: Calibration | Solution,
    sphere: Fields,
    amplitude: ArrayLike,
    *,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
) -> Solution:
    """The two receive gains, which drift, from a sphere alone. All that is passive is kept.

    One state that lights both channels, such as "45", is enough. The standard errors are those of
    this step; the isolation also counts that of ``previous``.
    """
    if getattr(previous, "wave_plates", None) is None:
        raise CalibrationInputError(
            "previous must be a coherent-on-receive calibration, with wave plates"
        )
    own_hz = previous.distortion.frequency_hz
    band = _band(sphere, frequency_hz)
    if frequency_hz is None and band.shape == previous.distortion.receive.shape[:-2]:
        band = Band(band.shape, own_hz)
    ball, known = _fields(band, sphere, "sphere"), band.amplitude(amplitude)
    offset_deg = as_real(previous.instrument.get("plate_offset_deg", (0, 0)), "plate_offset_deg")
    level = band.noises(noise, ["sphere"])["sphere"]
    observations = _sphere_observations(ball, known, level, offset_deg)

    old, plates = previous.distortion, np.stack(previous.wave_plates or (), -1)
    if frequency_hz is not None and own_hz is not None:
        if isinstance(previous, Calibration):
            previous.check(frequency_hz=frequency_hz)
        old = old.at(np.ravel(frequency_hz))
        plates = interpolate(own_hz, plates, np.ravel(frequency_hz))
    state = _earlier_state(band, old, plates)
    start = Chart(RECEIVE_GAINS, state).parts
    expected = known * start.receive @ start.transmit @ _sent(ball, start.plates, offset_deg)
    overlap = (np.stack(list(ball.values()), -1) * expected.conj()).sum(-1)
    gains = overlap / (np.abs(expected) ** 2).sum(-1)
    state[:, :4] *= np.repeat(np.where(np.abs(gains) > 0, gains, 1), 2, 1)
    earlier = build_report(previous) if isinstance(previous, Solution) else report_of(previous)
    solution = conclude(
        "coherent_on_receive_refresh",
        estimate(observations, Chart(RECEIVE_GAINS, state)),
        band,
        "Measure the sphere in a state that lights both channels, such as 45.",
        units=previous.units,
        ambiguities=earlier.ambiguities,
        leakage=float(np.mean(10 ** (np.array(earlier.isolation_db, float) / 10))),
    )
    return _with_offset(solution, offset_deg, "plate_offset_deg" in previous.instrument)


def _with_offset(solution: Solution, offset_deg: Real, entered: bool) -> Solution:
    if not (entered or offset_deg.any()):
        return solution
    return replace(solution, instrument={"plate_offset_deg": offset_deg.round(6).tolist()})


def _held(band: Band, fields: dict[str, Complex], creep_rad: float) -> dict[str, Complex]:
    """As if the target had stayed put, in place of turning by ``creep_rad`` at each state."""
    axis_hz = np.ones(1) if band.frequency_hz is None else band.frequency_hz
    turn = np.exp(-1j * creep_rad * axis_hz / axis_hz.mean())[:, None]
    return {state: field * turn**step for step, (state, field) in enumerate(fields.items())}


def _earlier_state(band: Band, old: Distortion, plates: Complex) -> Complex:
    if old.receive.ndim == 3 and len(old.receive) != band.count:
        raise CalibrationInputError(
            f"previous has {len(old.receive)} frequencies and the sphere has {band.count}: "
            "both need frequency_hz"
        )
    receive, transmit = (band.spread(m, "previous", (2, 2)) for m in (old.receive, old.transmit))
    return state_of(receive, transmit, band.spread(plates, "previous", (2,)))


def _band(sphere: Fields, frequency_hz: ArrayLike | None) -> Band:
    if not isinstance(sphere, Mapping) or not sphere:
        raise CalibrationInputError('sphere must be a mapping such as {"v": field, "45": field, …}')
    state, field = next(iter(sphere.items()))
    return Band.of(field, f"sphere in state {state}", frequency_hz, (2,))


def _fields(band: Band, fields: Fields, name: str) -> dict[str, Complex]:
    if not isinstance(fields, Mapping):
        raise CalibrationInputError(f'{name} must be a mapping such as {{"v": field, "45": field}}')
    checked = {
        str(state).lower(): band.measurement(field, f"{name} in state {state}", (2,), whole=True)
        for state, field in fields.items()
    }
    transmitted_fields(list(checked))  # refuses unknown states
    return checked


def _sphere_observations(
    sphere: dict[str, Complex], amplitude: Complex, noise: Real | None, offset_deg: Real
) -> list[Observation]:
    known, settings = amplitude * np.eye(2), plate_angles(list(sphere), offset_deg)
    return [
        Observation.of(
            f"sphere, {state}", field[..., None], known=known, noise=noise, states=(angles,)
        )
        for (state, field), angles in zip(sphere.items(), settings, strict=True)
    ]


def _plates(sphere: dict[str, Complex]) -> Complex:
    """``[frequency, (τ₁, τ₂)]``, from the v channel alone."""
    a, b, d = (sphere[state][:, 1] / sphere["v"][:, 1] for state in ("lhc", "rhc", "45"))
    first = a + b - 1
    q = first * (a - b) / (2 - a - b)
    plates = np.stack([first, (2 * d - 1 - q) / (1 - q)], -1)
    return np.where(np.isfinite(plates), plates, -1j)


def _sent(fields: dict[str, Complex], plates: Complex, offset_deg: Real) -> Complex:
    return transmitted_fields(list(fields), plates[:, 0], plates[:, 1], offset_deg).mT


def _undo_plates(fields: dict[str, Complex], plates: Complex, offset_deg: Real) -> Complex:
    """``R S T``, by least squares over the states."""
    sent = _sent(fields, plates, offset_deg)
    received = np.stack(list(fields.values()), -1)
    return received @ sent.conj().mT @ inverse(sent @ sent.conj().mT)
