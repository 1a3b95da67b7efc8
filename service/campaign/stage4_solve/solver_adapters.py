"""One adapter for each method, which sorts a campaign's steps into its solver's arguments.

An adapter takes a :class:`SolverInput`, and returns the solver's ``Solution``. The solver's
warnings come back as values in that solution, and are not issued as Python warnings.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from .... import calib
from ....calib import Solution, UndeterminedError
from ....calib.algebra import DB_PER_NEPER
from ....calib.methods.public_solver import without_python_warnings
from ....calib.methods.refresh import refresh_from_sphere
from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError
from ...simulator.shapes import DihedralShape, PointShape
from ..model.measured import Complex, Floats, MeasuredStep, ScattererEchoes, SurfaceCovariance
from ..model.methods import DistortionModel, SolveRequest
from ..model.steps import (
    ERRORS_PER_TOLERANCE,
    Area,
    Symmetric,
    role,
    rough_pattern,
    size_tolerance_db,
)
from ..ranging.axes import Axes
from ..ranging.cable_delays import CableDelays
from ..stage3_delays.renewal import with_equal_cables

_ROLE_WORDS = {
    "isotropic": "sphere or trihedral",
    "depolarizer": "depolarizer",
    "symmetric": "symmetric target",
    "scene": "scene",
    "surface": "surface",
}


class _Count(NamedTuple):
    """How many targets a method takes in one role."""

    needed: bool
    several: bool


_ONE, _AT_MOST_ONE = _Count(needed=True, several=False), _Count(needed=False, several=False)
_AT_LEAST_ONE, _ANY = _Count(needed=True, several=True), _Count(needed=False, several=True)


@dataclass(frozen=True, eq=False)
class SolverInput:
    """Usable steps at the same frequencies, and their arrays in the form that solvers take.

    Steps at one frequency lose their frequency axis, so that the solution holds across the band.
    """

    description: Description | None
    request: SolveRequest
    steps: Sequence[MeasuredStep]
    delays: CableDelays
    """The delays that were taken out of the steps."""
    axes: Axes | None

    @property
    def frequency_hz(self) -> Floats | None:
        return None if self._is_flat else self._axis_hz

    @property
    def transmit_phase_rad(self) -> float | None:
        phase_deg = self.request.transmit_phase_deg
        return None if phase_deg is None else np.radians(phase_deg)

    def by_role(self, **wanted: _Count) -> list[list[MeasuredStep]]:
        """Return the steps for each role, refusing too few, too many and any other role."""
        method = self.request.method
        found: dict[str, list[MeasuredStep]] = {name: [] for name in wanted}
        for measured in self.steps:
            if (name := role(measured.step.target)) not in found:
                raise InputError(
                    f"step {measured.step.name}: {method} cannot use a {_ROLE_WORDS[name]}; "
                    f"it takes: {', '.join(_ROLE_WORDS[each] for each in wanted)}"
                )
            found[name].append(measured)
        for name, count in wanted.items():
            _check_count(method, _ROLE_WORDS[name], found[name], count)
        return list(found.values())

    def matrices(self, measured: MeasuredStep) -> Complex:
        return self.shaped(measured.gated_echo.matrices)

    def fields(self, measured: MeasuredStep) -> dict[str, Complex]:
        """Return the received field for each transmit state."""
        states, fields = measured.origin.states or (), self.matrices(measured)
        return {state: fields[..., k, :] for k, state in enumerate(states)}

    def amplitude(self, measured: MeasuredStep) -> Complex:
        """Return the true amplitude of a known point target."""
        target = measured.step.target
        assert isinstance(target, PointShape)
        amplitude = target.amplitude(self._axis_hz)
        if role(target) == "isotropic":
            amplitude = amplitude * target.pattern()[0, 0]
        return np.asarray(amplitude[0] if self._is_flat else amplitude)

    def true_matrices(self, target: PointShape) -> Complex:
        return self.shaped(target.matrices(self._axis_hz))

    def rough_pattern(self, measured: MeasuredStep) -> Complex | None:
        return rough_pattern(measured.step.target, self._axis_hz)

    def equal_sized(self, several: Sequence[MeasuredStep]) -> Complex:
        """Return the matrices stacked, as if each target had the size of the first."""
        sizes = [self.amplitude(measured)[..., None, None] for measured in several]
        pairs = zip(several, sizes, strict=True)
        return np.stack([self.matrices(measured) * (sizes[0] / size) for measured, size in pairs])

    def noise(self, **by_argument: Sequence[MeasuredStep]) -> dict[str, Floats] | None:
        """Return the worst noise for each argument, or None if the solver must estimate it."""
        worst = {name: self.worst_noise(steps) for name, steps in by_argument.items() if steps}
        known = {name: level for name, level in worst.items() if level is not None}
        return known if len(known) == len(worst) else None

    def worst_noise(self, several: Sequence[MeasuredStep]) -> Floats | None:
        """Return the highest noise of these steps at each frequency, if every step's is known."""
        levels = [measured.gated_echo.noise for measured in several]
        known = [level for level in levels if level is not None and level.all()]
        if len(known) < len(levels):
            return None
        worst: Floats = np.max(np.broadcast_arrays(*known), axis=0)
        return worst[0] if self._is_flat else worst

    def shaped(self, matrices: Complex) -> Complex:
        """Return ``matrices[..., frequency, :, :]``, without that axis if it has one entry."""
        return matrices[..., 0, :, :] if self._is_flat else matrices

    @property
    def _axis_hz(self) -> Floats:
        return self.steps[0].frequency_hz

    @property
    def _is_flat(self) -> bool:
        return len(self._axis_hz) == 1


def _isolated_antenna(given: SolverInput) -> Solution:
    (sphere,), (depolarizer,) = given.by_role(isotropic=_ONE, depolarizer=_ONE)
    solution = without_python_warnings(calib.solve_isolated_antenna)(
        given.matrices(sphere),
        given.amplitude(sphere),
        given.matrices(depolarizer),
        like=given.rough_pattern(depolarizer),
        noise=given.noise(sphere=[sphere], depolarizer=[depolarizer]),
        frequency_hz=given.frequency_hz,
        transmit_phase_rad=given.transmit_phase_rad,
    )
    return _scaled_by([sphere], solution)


def _rotating_dihedral(given: SolverInput) -> Solution:
    angles_deg = []
    for step in (measured.step for measured in given.steps):
        if not isinstance(step.target, DihedralShape):
            raise InputError(f"step {step.name}: rotating_dihedral takes only dihedrals")
        angles_deg.append(0 - step.target.roll)  # a plain minus would name the first one "-0°"
    try:
        # No noise is given: clutter and alignment limit this method, and only residuals show those.
        solution = without_python_warnings(calib.solve_rotating_dihedral)(
            given.equal_sized(given.steps),
            np.radians(angles_deg),
            given.amplitude(given.steps[0]),
            size_error=_size_error(given.steps),
            roll_error_rad=_roll_error_rad(given.steps),
            frequency_hz=given.frequency_hz,
            transmit_phase_rad=given.transmit_phase_rad,
        )
    except UndeterminedError as error:
        advice = "If the receivers differ from the transmitters, use the general method."
        raise UndeterminedError(f"{error} {advice}") from None
    return _scaled_by(given.steps, solution)


def _coherent_on_receive(given: SolverInput) -> Solution:
    (sphere,), depolarizers = given.by_role(isotropic=_ONE, depolarizer=_AT_MOST_ONE)
    radar = None if given.description is None else given.description.radar
    solution = without_python_warnings(calib.solve_coherent_on_receive)(
        given.fields(sphere),
        given.amplitude(sphere),
        given.fields(depolarizers[0]) if depolarizers else None,
        noise=given.noise(sphere=[sphere], depolarizer=depolarizers),
        plate_offset_deg=None if radar is None else capabilities_of(radar).plate_offset_deg,
        frequency_hz=given.frequency_hz,
    )
    return _scaled_by([sphere], solution)


def _coherent_on_receive_refresh(given: SolverInput) -> Solution:
    ((sphere,),) = given.by_role(isotropic=_ONE)
    previous = given.request.previous
    if previous is None or previous.wave_plates is None:
        raise InputError("a refresh needs an earlier calibration by coherent_on_receive")
    previous.check(None if given.description is None else given.description.settings())
    solution = without_python_warnings(calib.refresh_coherent_on_receive)(
        previous,
        given.fields(sphere),
        given.amplitude(sphere),
        noise=given.noise(sphere=[sphere]),
        frequency_hz=given.frequency_hz,
    )
    return _scaled_by([sphere], solution)


def _refresh(given: SolverInput) -> Solution:
    (sphere,), depolarizers = given.by_role(isotropic=_ONE, depolarizer=_ANY)
    previous, description = given.request.previous, given.description
    if previous is None or previous.wave_plates is not None:
        raise InputError("a refresh needs an earlier calibration of this radar: calibrate it fully")
    previous.check(None if description is None else description.settings(), sphere.frequency_hz)
    if given.axes is None:
        earlier = previous.distortion.at(sphere.frequency_hz)
    else:
        earlier = with_equal_cables(
            previous.distortion, given.delays, given.axes, sphere.frequency_hz
        )
    if given.frequency_hz is None:
        earlier = earlier.at(sphere.frequency_hz[0])
    solution = without_python_warnings(refresh_from_sphere)(
        previous,
        earlier,
        given.matrices(sphere),
        given.amplitude(sphere),
        [given.matrices(measured) for measured in depolarizers],
        one_path=_usual_model(description) == "reciprocal",
        noise=given.noise(sphere=[sphere]),
        frequency_hz=given.frequency_hz,
    )
    return _scaled_by([sphere], solution)


def _sylvester(given: SolverInput) -> Solution:
    trihedrals, depolarizers, scenes, symmetric = given.by_role(
        isotropic=_AT_LEAST_ONE, depolarizer=_ANY, scene=_ANY, symmetric=_AT_MOST_ONE
    )
    if not depolarizers and not scenes:
        raise InputError("sylvester needs a scene, or depolarizers at two unlike angles")
    # The first scatterer settles the sign of cross-pol, so one with a known pattern goes first.
    depolarizers.sort(key=lambda measured: given.rough_pattern(measured) is None)
    samples = [*(given.matrices(m)[None] for m in depolarizers), *map(given.matrices, scenes)]
    solution = without_python_warnings(calib.solve_sylvester)(
        given.equal_sized(trihedrals),
        np.concatenate(samples),
        given.matrices(symmetric[0]) if symmetric else None,
        amplitude=given.amplitude(trihedrals[0]),
        size_error=_size_error(trihedrals),
        like=given.rough_pattern(depolarizers[0]) if depolarizers else None,
        noise=given.noise(trihedrals=trihedrals, scene=depolarizers + scenes, symmetric=symmetric),
        frequency_hz=given.frequency_hz,
        transmit_phase_rad=given.transmit_phase_rad,
    )
    return _scaled_by(trihedrals, solution)


def _distributed_target(given: SolverInput) -> Solution:
    ((surface,),) = given.by_role(surface=_ONE)
    assert isinstance(surface.step.target, Area) and isinstance(surface.echo, SurfaceCovariance)
    solution = without_python_warnings(calib.solve_distributed_target)(
        given.shaped(surface.echo.covariance),
        surface.step.target.covariance(),
        looks=surface.report.looks,
        frequency_hz=given.frequency_hz,
        transmit_phase_rad=given.transmit_phase_rad,
    )
    return _scaled_by([surface], solution)


def _general(given: SolverInput) -> Solution:
    for step in (measured.step for measured in given.steps):
        if isinstance(step.target, Area):
            raise InputError(f"step {step.name}: a surface is for the distributed_target method")
    sized = [m for m in given.steps if isinstance(m.step.target, PointShape) and m.step.known_size]
    first_sized, with_noise = next(iter(sized), None), given.worst_noise(given.steps) is not None
    listed = []
    for measured in given.steps:
        listed += _general_measurements(given, measured, measured is first_sized, with_noise)
    solution = without_python_warnings(calib.solve_general)(
        listed,
        model=given.request.model or _usual_model(given.description),
        frequency_hz=given.frequency_hz,
        transmit_phase_rad=given.transmit_phase_rad,
    )
    return solution if sized else replace(solution, units="relative")


def _general_measurements(
    given: SolverInput, measured: MeasuredStep, sets_phase: bool, with_noise: bool
) -> list[calib.Measurement]:
    """Return a step as the general solver's measurements: one, or one for each sample of a scene.

    No range is known to a part of a wavelength, so only one target may set the phase.
    """
    step, matrices, known = measured.step, given.matrices(measured), None
    unknown: Literal["phase", "scale"] | None = None
    if isinstance(step.target, PointShape):
        known = given.true_matrices(step.target)
        if not sets_phase:
            unknown = "phase" if step.known_size else "scale"
    elif isinstance(step.target, Symmetric):
        known = np.array([[np.nan, 0], [0, np.nan]], complex)
    whole = calib.Measurement(
        matrices,
        known,
        unknown=unknown,
        name=step.name,
        noise=given.worst_noise([measured]) if with_noise else None,
        size_error=_size_error([measured]),
        roll_error_rad=_roll_error_rad([measured]),
    )
    if isinstance(measured.echo, ScattererEchoes):
        return [replace(whole, measured=sample) for sample in matrices]
    return [whole]


def _usual_model(description: Description | None) -> DistortionModel:
    one_path = description is not None and not capabilities_of(description.radar).separate_channels
    return "reciprocal" if one_path else "full"


def _check_count(method: str, words: str, steps: list[MeasuredStep], count: _Count) -> None:
    if count.needed and not steps:
        raise InputError(f"{method} needs a {words}")
    if len(steps) > 1 and not count.several:
        names = ", ".join(measured.step.name for measured in steps)
        raise InputError(f"{method} takes one {words}, not {names}: mark the rest as tests")


def _scaled_by(steps: Sequence[MeasuredStep], solution: Solution) -> Solution:
    """Return the solution, in relative units unless all these targets are of known size."""
    absolute = all(measured.step.known_size for measured in steps)
    return solution if absolute else replace(solution, units="relative")


def _size_error(steps: Sequence[MeasuredStep]) -> float:
    """Return the worst of these targets' standard errors in amplitude, as a share."""
    return max(size_tolerance_db(m.step) for m in steps) / DB_PER_NEPER / ERRORS_PER_TOLERANCE


def _roll_error_rad(steps: Sequence[MeasuredStep]) -> float:
    return float(np.radians(max(m.step.roll_tolerance_deg for m in steps)) / ERRORS_PER_TOLERANCE)


ADAPTERS: dict[str, Callable[[SolverInput], Solution]] = {
    "isolated_antenna": _isolated_antenna,
    "rotating_dihedral": _rotating_dihedral,
    "coherent_on_receive": _coherent_on_receive,
    "coherent_on_receive_refresh": _coherent_on_receive_refresh,
    "refresh": _refresh,
    "sylvester": _sylvester,
    "distributed_target": _distributed_target,
    "general": _general,
}
"""The adapter of each method in ``model/methods.py``."""
