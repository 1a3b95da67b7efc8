"""Calibration of a coherent-on-receive radar, from a sphere and any depolarizer.

Such a radar sets its transmit polarization with two wave plates (see ``calib/plates.py``), and
measures the received field in h and v for each transmit state::

    field = R · S · T · e(state; τ₁, τ₂),    T = [[1, c₃], [c₃, 1]]

The method is that of Nashashibi, Sarabandi and Ulaby (1995). Its closed form is:

1. Let ``A``, ``B`` and ``D`` be the sphere's v fields for "lhc", "rhc" and "45", over that for "v".
   Then ``τ₁ = A + B − 1`` and ``τ₂ = (2D − 1 − q)/(1 − q)``, with ``q = τ₁(A − B)/(2 − A − B)``.
2. Undoing the transmitted fields gives ``R T`` from the sphere and ``R S T`` from the depolarizer,
   and so ``M = T⁻¹ S T``.
3. ``S`` is symmetric if ``2c₃/(1 + c₃²) = (M_hv − M_vh)/(M_hh − M_vv)``. The smaller root is taken,
   in a form that holds at ``c₃ = 0``, where the paper's equation 23 is 0/0.

``plate_angles.py`` then refines the closed form by least squares. It also fits plates that stand
off their set angles, and targets that creep while the states are measured.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Real, adjoint, as_real, elements, inverse, matrix
from ..calibration import Calibration
from ..diagnostics import CalibrationDiagnostic
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.assembly import build_solution
from ..fitting.closed_forms import small_root
from ..fitting.inputs import FrequencyAxis, NoiseLevel
from ..fitting.models import (
    PLATES,
    PURE_PLATES,
    RECEIVE_GAINS,
    Candidate,
    parameter_vector,
)
from ..fitting.observations import RECIPROCAL_BASIS, Observation
from ..fitting.uncertainty import estimate_errors
from ..interpolation import interpolate
from ..plates import IDEAL_PLATE, plate_angles, transmitted_fields
from ..report import Ambiguity
from ..solution import Solution
from .plate_angles import CREEPS, OFFSETS, fit_plate_terms
from .public_solver import public_solver
from .refresh import Renewal, renewed_receivers, with_receiver_drift

Fields = Mapping[str, ArrayLike]
"""A target's received field ``[(frequency,) (h, v)]`` for each transmit state."""
_CheckedFields = dict[str, Complex]

_SPHERE_STATES = ("v", "45", "lhc", "rhc")  # the four that the closed form needs
# A warning is given for a creep above this chosen phase, from one state to the next. As an angle in
# radians, it is a false cross-pol of about -45 dB.
_MOST_CREEP_DEG = 0.3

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
    """Find the distortion and the wave plates' factors of a coherent-on-receive radar.

    The targets and the radar's phase must be steady. Give each target's states in the order in
    which they were measured, so that a slow creep can be fitted.

    Parameters
    ----------
    sphere
        The received fields ``{state: [(frequency,) (h, v)]}`` of a sphere or a trihedral. It needs
        the states "v", "45", "lhc" and "rhc". The states "h" and "135" are used too, if given.
    amplitude
        That target's true ``s`` in ``S = s·I``, in metres: a number, or one per frequency.
    depolarizer
        The received fields, in two or more states, of any reciprocal target whose ``S_hh`` and
        ``S_vv`` differ. Without it, the transmit antenna is taken to have no cross-talk.
    frequency_hz
        The ascending frequencies of the fields, if they have that axis.
    noise
        The rms noise of one complex field component: a number, one per frequency, or a mapping
        from "sphere" and "depolarizer" to those. By default it is estimated.
    plate_offset_deg
        How far each of the two plates is known to stand from the angle that it is set to. Where
        the fields show otherwise, the offsets are fitted.

    Returns
    -------
    Solution
        ``R``, ``T = [[1, c₃], [c₃, 1]]`` and the ``wave_plates``. Its ``instrument`` holds any
        ``plate_offset_deg``, whether given or fitted.

    Raises
    ------
    UndeterminedError
        If a state is missing, or the depolarizer's ``S_hh`` and ``S_vv`` are too alike.
    CalibrationInputError
        If a state is unknown, or a field has the wrong shape or is not finite.

    References
    ----------
    A. Nashashibi, K. Sarabandi and F. T. Ulaby, "A Calibration Technique for Polarimetric
    Coherent-on-Receive Radar Systems", IEEE Trans. Antennas Propagat. 43, 1995.

    Examples
    --------
    The first plate of this radar delays by 80°, where an ideal one would delay by 90°.

    >>> import numpy as np
    >>> from sinclair.calib import Distortion, solve_coherent_on_receive
    >>> from sinclair.calib import transmitted_fields, wire_matrix
    >>> radar = Distortion(receive=[[1, 0.05], [0.02, 0.8]], transmit=[[1, 0.1], [0.1, 1]])
    >>> states = ["v", "45", "lhc", "rhc"]
    >>> sent = transmitted_fields(states, first=np.exp(-1j * np.radians(80)))
    >>> def measure(target):
    ...     return {state: radar.distort(target) @ field for state, field in zip(states, sent)}
    >>> sphere, grid = measure(0.04 * np.eye(2)), measure(wire_matrix(np.radians(20)))
    >>> fitted = solve_coherent_on_receive(sphere, 0.04, grid, noise=1e-6).parameters
    >>> print(f"{fitted['plate_1'].deg:.1f}°, c₃ at {fitted['transmit_hv'].db:.1f} dB")
    -80.0°, c₃ at -20.0 dB
    """
    axis = _frequency_axis(sphere, frequency_hz)
    targets = {"sphere": _checked_fields(axis, sphere, "sphere")}
    sphere_amplitude = axis.amplitude(amplitude)
    missing = [state for state in _SPHERE_STATES if state not in targets["sphere"]]
    if missing:
        raise UndeterminedError(f"measure the sphere in the states {', '.join(missing)} too")
    noises = axis.noises(noise, ["sphere"] if depolarizer is None else ["sphere", "depolarizer"])
    # The state "v" sets both plates to zero, so its true angles are the checked offsets.
    (given_deg,) = np.array(
        plate_angles(["v"], (0, 0) if plate_offset_deg is None else plate_offset_deg)
    )
    if depolarizer is not None:
        targets["depolarizer"] = _checked_fields(axis, depolarizer, "depolarizer")
        if len(targets["depolarizer"]) < 2:
            raise UndeterminedError("measure the depolarizer in two states, such as v and 45")

    def observe(terms_rad: Real) -> list[Observation]:
        offset_deg = given_deg + np.degrees(terms_rad[OFFSETS])
        steady = {
            name: _without_creep(axis, fields, creep_rad)
            for (name, fields), creep_rad in zip(targets.items(), terms_rad[CREEPS], strict=True)
        }
        found = _observe_sphere(steady["sphere"], sphere_amplitude, noises["sphere"], offset_deg)
        if "depolarizer" in steady:
            found += [
                _observe_depolarizer(steady["depolarizer"], noises["depolarizer"], offset_deg)
            ]
        return found

    start = _closed_form(targets["sphere"], sphere_amplitude, targets.get("depolarizer"), given_deg)
    plate_fit = fit_plate_terms(observe, len(targets), start)
    fit = estimate_errors(plate_fit.observations, plate_fit.candidate)
    covariance_root = np.concatenate([fit.covariance_root, plate_fit.added_covariance_root], 2)
    solution = build_solution(
        "coherent_on_receive",
        replace(fit, covariance_root=covariance_root),
        axis,
        "Check that the wave plates turn." if depolarizer is None else _ADVICE,
        ambiguities=[_PURE_TRANSMITTER] if depolarizer is None else [],
        warnings=_creep_warnings(list(targets), plate_fit.terms_rad[CREEPS]),
    )
    offset_deg = given_deg + np.degrees(plate_fit.terms_rad[OFFSETS])
    return _with_offsets(solution, offset_deg, were_given=plate_offset_deg is not None)


@public_solver
def refresh_coherent_on_receive(
    previous: Calibration | Solution,
    sphere: Fields,
    amplitude: ArrayLike,
    *,
    frequency_hz: ArrayLike | None = None,
    noise: NoiseLevel = None,
) -> Solution:
    """Renew the two receivers' gains of a coherent-on-receive radar, from a sphere alone.

    The receivers drift, whereas the antennas and the wave plates are passive and are kept.

    Parameters
    ----------
    previous
        The result of :func:`solve_coherent_on_receive`, or the calibration made from it.
    sphere
        The received fields ``{state: [(frequency,) (h, v)]}`` of a sphere or a trihedral. One state
        that reaches both receivers, such as "45", is enough.
    amplitude
        That target's true ``s`` in ``S = s·I``, in metres: a number, or one per frequency.
    frequency_hz
        The ascending frequencies of the fields. By default they are those of ``previous``.
    noise
        The rms noise of one complex field component: a number, or one per frequency.

    Returns
    -------
    Solution
        The renewed distortion. Its standard errors are those of the new gains alone, but its
        isolation also counts that of ``previous``.

    Raises
    ------
    UndeterminedError
        If the states do not reach both receivers.
    CalibrationInputError
        If ``previous`` has no wave plates, or does not cover the sphere's frequencies.

    Examples
    --------
    The v receiver has lost 1 dB since this ideal radar was calibrated.

    >>> import numpy as np
    >>> from sinclair.calib import Calibration, Distortion, refresh_coherent_on_receive
    >>> previous = Calibration(Distortion(np.eye(2), np.eye(2)), wave_plates=(-1j, -1j))
    >>> field = 0.04 * previous.transmitted(["45"])[0] * [1, 10 ** (-1 / 20)]
    >>> solution = refresh_coherent_on_receive(previous, {"45": field}, 0.04, noise=1e-6)
    >>> print(f"{solution.parameters['receive_imbalance'].db:.1f} dB")
    -1.0 dB
    """
    if getattr(previous, "wave_plates", None) is None:
        raise CalibrationInputError(
            "previous must be a coherent-on-receive calibration, with wave plates"
        )
    axis = _frequency_axis(sphere, frequency_hz)
    if frequency_hz is None and axis.shape == previous.distortion.receive.shape[:-2]:
        axis = FrequencyAxis(axis.shape, previous.distortion.frequency_hz)
    fields = _checked_fields(axis, sphere, "sphere")
    amplitude = axis.amplitude(amplitude)
    offset_deg = as_real(previous.instrument.get("plate_offset_deg", (0, 0)), "plate_offset_deg")
    noise_rms = axis.noises(noise, ["sphere"])["sphere"]
    observations = _observe_sphere(fields, amplitude, noise_rms, offset_deg)

    vector = _previous_vector(previous, axis, frequency_hz)
    old = RECEIVE_GAINS.parts(vector)
    expected = amplitude * old.receive @ old.transmit @ _sent_fields(fields, old.plates, offset_deg)
    renewed = Candidate(RECEIVE_GAINS, with_receiver_drift(vector, _as_columns(fields), expected))
    advice = "Measure the sphere in a state that lights both channels, such as 45."
    renewal = Renewal("coherent_on_receive_refresh", previous.units, advice)
    solution = renewed_receivers(previous, renewed, observations, axis, renewal)
    return _with_offsets(solution, offset_deg, "plate_offset_deg" in previous.instrument)


def _frequency_axis(sphere: Fields, frequency_hz: ArrayLike | None) -> FrequencyAxis:
    if not isinstance(sphere, Mapping) or not sphere:
        raise CalibrationInputError('sphere must be a mapping such as {"v": field, "45": field, …}')
    state, field = next(iter(sphere.items()))
    return FrequencyAxis.of(field, f"sphere in state {state}", frequency_hz, (2,))


def _checked_fields(axis: FrequencyAxis, fields: Fields, name: str) -> _CheckedFields:
    """Return a target's fields as ``[frequency, (h, v)]``, with the states' names in lower case."""
    if not isinstance(fields, Mapping):
        raise CalibrationInputError(f'{name} must be a mapping such as {{"v": field, "45": field}}')
    checked = {
        str(state).lower(): axis.measurement(field, f"{name} in state {state}", (2,), whole=True)
        for state, field in fields.items()
    }
    plate_angles(list(checked))  # refuses unknown states
    return checked


def _closed_form(
    sphere: _CheckedFields, amplitude: Complex, depolarizer: _CheckedFields | None, offset_deg: Real
) -> Candidate:
    """Return the starting point, by the three steps in this module's docstring."""
    count = len(amplitude)
    # The formula for τ takes the plates to stand as they are set. If not, ideal plates stand in.
    plates = np.full((count, 2), IDEAL_PLATE) if offset_deg.any() else _plate_factors(sphere)
    product = _undo_plates(sphere, plates, offset_deg) / amplitude
    crosstalk = np.zeros(count, np.complex128)
    if depolarizer is not None:
        hh, hv, vh, vv = elements(inverse(product) @ _undo_plates(depolarizer, plates, offset_deg))
        crosstalk = np.nan_to_num(small_root(hv - vh, hh - vv))
    transmit = matrix(1, crosstalk, crosstalk, 1)
    vector = parameter_vector(product @ inverse(transmit), transmit, plates)
    return Candidate(PURE_PLATES if depolarizer is None else PLATES, vector)


def _plate_factors(sphere: _CheckedFields) -> Complex:
    """Return ``[frequency, (τ₁, τ₂)]``, from the sphere's fields in the v receiver."""
    a, b, d = (sphere[state][:, 1] / sphere["v"][:, 1] for state in ("lhc", "rhc", "45"))
    first = a + b - 1
    q = first * (a - b) / (2 - a - b)
    plates = np.stack([first, (2 * d - 1 - q) / (1 - q)], -1)
    return np.where(np.isfinite(plates), plates, IDEAL_PLATE)


def _as_columns(fields: _CheckedFields) -> Complex:
    """Return the received fields as ``[frequency, (h, v), state]``."""
    return np.stack(list(fields.values()), -1)


def _sent_fields(fields: _CheckedFields, plates: Complex, offset_deg: Real) -> Complex:
    """Return what was sent in each state of ``fields``, as ``[frequency, (h, v), state]``."""
    return transmitted_fields(list(fields), plates[:, 0], plates[:, 1], offset_deg).mT


def _undo_plates(fields: _CheckedFields, plates: Complex, offset_deg: Real) -> Complex:
    """Return a target's ``R S T``, by least squares over its states."""
    sent = _sent_fields(fields, plates, offset_deg)
    return _as_columns(fields) @ adjoint(sent) @ inverse(sent @ adjoint(sent))


def _observe_sphere(
    sphere: _CheckedFields, amplitude: Complex, noise: Real | None, offset_deg: Real
) -> list[Observation]:
    """Return one observation for each state, so that a bad state can show as an outlier."""
    known, settings = amplitude * np.eye(2), plate_angles(list(sphere), offset_deg)
    return [
        Observation.of(
            f"sphere, {state}", field[..., None], known=known, noise=noise, states=(angles,)
        )
        for (state, field), angles in zip(sphere.items(), settings, strict=True)
    ]


def _observe_depolarizer(
    fields: _CheckedFields, noise: Real | None, offset_deg: Real
) -> Observation:
    """Return one observation for all the states, since they share the unknown matrix."""
    states = plate_angles(list(fields), offset_deg)
    return Observation.of(
        "depolarizer", _as_columns(fields), basis=RECIPROCAL_BASIS, noise=noise, states=states
    )


def _without_creep(axis: FrequencyAxis, fields: _CheckedFields, creep_rad: float) -> _CheckedFields:
    """Take out a phase that grows by ``creep_rad``, at mid band, from each state to the next."""
    axis_hz = np.ones(1) if axis.frequency_hz is None else axis.frequency_hz
    undo = np.exp(-1j * creep_rad * axis_hz / axis_hz.mean())[:, None]
    return {state: field * undo**index for index, (state, field) in enumerate(fields.items())}


def _creep_warnings(names: Sequence[str], creeps_rad: Real) -> list[CalibrationDiagnostic]:
    return [
        CalibrationDiagnostic(
            "target_crept",
            f"The {name} moved, or the radar's phase drifted, by {abs(creep_deg):.2g}° from each "
            "transmit state to the next. That was taken out as a steady creep, but other targets' "
            "matrices will suffer from it: steady the target and the radar.",
        )
        for name, creep_deg in zip(names, np.degrees(creeps_rad), strict=True)
        if abs(creep_deg) > _MOST_CREEP_DEG
    ]


def _with_offsets(solution: Solution, offset_deg: Real, were_given: bool) -> Solution:
    """Record the plates' offsets in the solution, unless they are zero and the user gave none."""
    if not (were_given or offset_deg.any()):
        return solution
    return replace(solution, instrument={"plate_offset_deg": offset_deg.round(6).tolist()})


def _previous_vector(
    previous: Calibration | Solution, axis: FrequencyAxis, frequency_hz: ArrayLike | None
) -> Complex:
    """Return the parameter vector of an earlier calibration, at the new sphere's frequencies."""
    distortion, plates = previous.distortion, np.stack(previous.wave_plates or (), -1)
    previous_hz = distortion.frequency_hz
    if frequency_hz is not None and previous_hz is not None:
        if isinstance(previous, Calibration):
            previous.check(frequency_hz=frequency_hz)
        distortion = distortion.at(np.ravel(frequency_hz))
        plates = interpolate(previous_hz, plates, np.ravel(frequency_hz))
    if distortion.receive.ndim == 3 and len(distortion.receive) != axis.count:
        raise CalibrationInputError(
            f"previous has {len(distortion.receive)} frequencies and the sphere has {axis.count}: "
            "both need frequency_hz"
        )
    return parameter_vector(
        axis.broadcast(distortion.receive, "previous", (2, 2)),
        axis.broadcast(distortion.transmit, "previous", (2, 2)),
        axis.broadcast(plates, "previous", (2,)),
    )
