"""A campaign on a simulated radar."""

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
from .model.steps import Background, Depolarizer, MuellerSurface, Scatterers, Step, Symmetric
from .plans import BACKGROUND, other_range_m, plan, suggested_dihedral
from .stage2_extract.self_calibration import measure
from .stage4_solve.solving import solve

_METHODS = {
    "chirp35": "general",
    "chirp95": "isolated_antenna",
    "fmcw": "rotating_dihedral",
    "cor": "coherent_on_receive",
}


def rehearsal(description: Description, step: Step) -> Scene:
    """The scene that doing the step would give: its target, on a stand that echoes a little."""
    far, target = capabilities_of(description.radar).long_range, step.target
    usual_m = 1139 if far else 12
    range_m = step.range_m or (other_range_m(description, usual_m) if step.test else usual_m)
    raised = {"above_ground_m": min(range_m / 8, 1e4)} if step.test else {}
    stand = {"kind": "wire", "rcs_dbsm": -20 if far else -45, "angle_deg": 70}
    things: list[dict[str, Any]] = [{**stand, "range_m": range_m * 1.01}]

    def place(shape: Any, share: float = 1) -> None:
        things.append({**shape.model_dump(), "range_m": range_m * share, **raised})

    match target:
        case Background():
            pass
        case SurfaceShape():
            things = [target.model_dump() | ({"height_m": 300, "incidence_deg": 75} if far else {})]
        case MuellerSurface():
            raise InputError(f'step {step.name}: only a surface of kind "surface" can be simulated')
        case Scatterers():
            place(suggested_dihedral(description, 30))
            place(_wire(description, 60), 1.3)
            place(suggested_dihedral(description, -5), 1.6)
        case Symmetric():
            place(suggested_dihedral(description, 0))
        case Depolarizer():
            # Its angle is only rough, so it is set a little off.
            roll_deg = (target.roll if target.has_roll else 20) % 180 + 2
            make = _wire if target.like == "wire" else suggested_dihedral
            place(make(description, 0).model_copy(update={"roll_deg": roll_deg}))
        case _:
            place(target)
    return validate(Scene, {"targets": things}, f"the scene for step {step.name}")


def _wire(description: Description, angle_deg: float) -> WireShape:
    return WireShape(
        rcs_dbsm=30 if capabilities_of(description.radar).long_range else -8, angle_deg=angle_deg
    )


def calibrate_simulator(
    simulator: Simulator, method: str | None = None, previous: Calibration | None = None
) -> Calibration:
    """Measure simulated reference targets, and solve. The truth is never consulted.

    It works on a twin, so the simulator's own scene and frames are left alone.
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
