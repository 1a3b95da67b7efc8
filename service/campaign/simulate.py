"""Rehearsals: a campaign on a simulated radar.

The simulator only supplies frames. They go through the same stages as a real radar's.
"""

from __future__ import annotations

from typing import Any

from ...calib import Calibration
from ...dsp.capabilities import capabilities_of
from ..core.description import Description
from ..core.errors import InputError
from ..core.schema import validate
from ..core.setup import Setup
from ..simulator import Scene, Simulator
from ..simulator.shapes import SurfaceShape, WireShape
from .model.measurement import Measurement
from .model.steps import (
    Background,
    Depolarizer,
    MuellerSurface,
    Scatterers,
    Step,
    Symmetric,
    Target,
)
from .plans import BACKGROUND, USUAL_ROLL_DEG, other_range_m, plan, suggested_dihedral
from .sequence import measure, solve

_METHODS = {
    "chirp35": "general",
    "chirp95": "isolated_antenna",
    "fmcw": "rotating_dihedral",
    "cor": "coherent_on_receive",
}


def rehearsal(description: Description, step: Step) -> Scene:
    """Make the scene that doing a step would give: its target, on a stand that echoes a little.

    Parameters
    ----------
    description
        The simulated radar.
    step
        The step. A test target is raised above the ground, and by default stands at another range.

    Returns
    -------
    Scene
        The scene to give to the simulator.

    Raises
    ------
    InputError
        If the target is a surface that is known only by its Mueller matrix.
    """
    far, target = capabilities_of(description.radar).long_range, step.target
    if isinstance(target, MuellerSurface):
        raise InputError(f'step {step.name}: only a surface of kind "surface" can be simulated')
    if isinstance(target, SurfaceShape):
        things = [target.model_dump() | ({"height_m": 300, "incidence_deg": 75} if far else {})]
    else:
        things = _on_a_stand(description, step, far)
    return validate(Scene, {"targets": things}, f"the scene for step {step.name}")


def _on_a_stand(description: Description, step: Step, far: bool) -> list[dict[str, Any]]:
    usual_m = 1139 if far else 12
    range_m = step.range_m or (other_range_m(description, usual_m) if step.test else usual_m)
    raised = {"above_ground_m": min(range_m / 8, 1e4)} if step.test else {}
    stand = {"kind": "wire", "rcs_dbsm": -20 if far else -45, "angle_deg": 70}
    placed = [
        {**shape.model_dump(), "range_m": range_m * share, **raised}
        for shape, share in _reflectors(description, step.target)
    ]
    return [{**stand, "range_m": range_m * 1.01}, *placed]


def _reflectors(description: Description, target: Target) -> list[tuple[Target, float]]:
    """Return the known shapes that play a target, each with its range over the stand's."""
    match target:
        case Background():
            return []
        case Scatterers():
            return [
                (suggested_dihedral(description, 30), 1),
                (_wire(description, 60), 1.3),
                (suggested_dihedral(description, -5), 1.6),
            ]
        case Symmetric():
            return [(suggested_dihedral(description, 0), 1)]
        case Depolarizer():
            # Its angle is only rough, so it is set a little off.
            roll_deg = (target.roll if target.has_roll else USUAL_ROLL_DEG) % 180 + 2
            make = _wire if target.like == "wire" else suggested_dihedral
            return [(make(description, 0).model_copy(update={"roll_deg": roll_deg}), 1)]
    return [(target, 1)]


def _wire(description: Description, angle_deg: float) -> WireShape:
    return WireShape(
        rcs_dbsm=30 if capabilities_of(description.radar).long_range else -8, angle_deg=angle_deg
    )


def calibrate_simulator(
    simulator: Simulator, method: str | None = None, previous: Calibration | None = None
) -> Calibration:
    """Calibrate a simulator by measuring simulated targets, without consulting its truth.

    Parameters
    ----------
    simulator
        The radar. A twin of it is measured, so its own scene and frames are left alone.
    method
        The name of one of the radar's :func:`methods`. The default depends on the preset.
    previous
        The calibration that a refresh starts from.

    Returns
    -------
    Calibration
        Marked as simulated, and not verified on any test target.
    """
    twin, description = simulator.twin(), simulator.description
    method = method or _METHODS[simulator.name]
    taken: dict[str, Measurement] = {}
    for step in plan(description, method):
        if not step.test:
            twin.scene = rehearsal(description, step)
            blocks, setup = twin.blocks(step.frames), Setup(description.processing)
            taken[step.name] = measure(description, setup, blocks, step, taken.get(BACKGROUND))
    measurements = list(taken.values())
    return solve(description, method, measurements, previous=previous, simulated=True)
