"""Rehearsals: a campaign on a simulated radar.

:func:`rehearsal` makes the scene that an operator would set up for a step. The wizard and
``sinclair simulate`` use it, and so does :func:`calibrate_simulator`. The simulator only supplies
frames, which go through the same stages as a real radar's.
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
    Reference,
    Scatterers,
    Step,
    Symmetric,
    Target,
)
from .plans import (
    BACKGROUND,
    LONG_RANGE_WIRE_DBSM,
    USUAL_ROLL_DEG,
    other_range_m,
    plan,
    suggested_dihedral,
    suggested_trihedral,
)
from .sequence import measure, solve

# The method for each preset. It is that of the paper which the preset follows, except that chirp35
# takes the general method, which also removes its cross-talk.
_METHODS = {
    "chirp35": "general",
    "chirp95": "isolated_antenna",
    "fmcw": "rotating_dihedral",
    "cor": "coherent_on_receive",
}

# The rehearsed site. The long range is that of the dihedral of Unal et al. (1994). The other values
# are chosen, to give a plausible site on which a correct campaign passes.
_STAND_M, _LONG_RANGE_STAND_M = 12, 1139
_LONG_RANGE_SURFACE = {"height_m": 300, "incidence_deg": 75}  # its footprint is near that range
_WIRE_DBSM = -8
# The stand echoes like a faint, tilted wire just behind the target. So it shows in every element,
# and a campaign needs its background step.
_STAND_DBSM, _LONG_RANGE_STAND_DBSM = -45, -20
_STAND_ROLL_DEG, _STAND_RANGE_RATIO = 70, 1.01
# A test target is raised by an eighth of its range, so that its ground bounce differs from the
# stand's. The limit is the greatest height that a scene accepts.
_RANGE_PER_TEST_HEIGHT, _GREATEST_HEIGHT_M = 8, 1e4
_DEPOLARIZER_ERROR_DEG = (
    2  # a depolarizer's stated roll is only rough, so it is set this long_range off
)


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
    long_range, target = capabilities_of(description.radar).long_range, step.target
    if isinstance(target, MuellerSurface):
        raise InputError(f'step {step.name}: only a surface of kind "surface" can be simulated')
    if isinstance(target, SurfaceShape):
        targets = [target.model_dump() | (_LONG_RANGE_SURFACE if long_range else {})]
    else:
        targets = _on_a_stand(description, step, long_range)
    return validate(Scene, {"targets": targets}, f"the scene for step {step.name}")


def _on_a_stand(description: Description, step: Step, long_range: bool) -> list[dict[str, Any]]:
    """Return the targets of a scene: the stand, and the shapes that play the step's target."""
    usual_m = _LONG_RANGE_STAND_M if long_range else _STAND_M
    range_m = step.range_m or (other_range_m(description, usual_m) if step.test else usual_m)
    height_m = min(range_m / _RANGE_PER_TEST_HEIGHT, _GREATEST_HEIGHT_M)
    raised = {"above_ground_m": height_m} if step.test else {}
    stand_dbsm = _LONG_RANGE_STAND_DBSM if long_range else _STAND_DBSM
    stand = {"kind": "wire", "rcs_dbsm": stand_dbsm, "angle_deg": _STAND_ROLL_DEG}
    placed = [
        {**shape.model_dump(), "range_m": range_m * share, **raised}
        for shape, share in _reflectors(description, step.target)
    ]
    if isinstance(step.target, Reference):  # it has a post of its own, which stays with it
        return placed
    return [{**stand, "range_m": range_m * _STAND_RANGE_RATIO}, *placed]


def _reflectors(description: Description, target: Target) -> list[tuple[Target, float]]:
    """Return the known shapes that play a target, each with its range over the stand's."""
    match target:
        case Background():
            return []
        case Scatterers():  # three unlike scatterers, far enough apart to be gated separately
            return [
                (suggested_dihedral(description, 30), 1),
                (_wire(description, 60), 1.3),
                (suggested_dihedral(description, -5), 1.6),
            ]
        case Reference():
            return [(suggested_trihedral(description), 1)]
        case Symmetric():
            return [(suggested_dihedral(description, 0), 1)]
        case Depolarizer():
            stated_deg = target.roll if target.has_roll else USUAL_ROLL_DEG
            roll_deg = stated_deg % 180 + _DEPOLARIZER_ERROR_DEG
            make = _wire if target.like == "wire" else suggested_dihedral
            return [(make(description, 0).model_copy(update={"roll_deg": roll_deg}), 1)]
    return [(target, 1)]


def _wire(description: Description, angle_deg: float) -> WireShape:
    long_range = capabilities_of(description.radar).long_range
    return WireShape(
        rcs_dbsm=LONG_RANGE_WIRE_DBSM if long_range else _WIRE_DBSM, angle_deg=angle_deg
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

    Raises
    ------
    InputError
        If the method does not suit the radar, or a refresh has no ``previous``.

    Examples
    --------
    >>> from sinclair.service.campaign import calibrate_simulator
    >>> from sinclair.service.simulator import make_simulator
    >>> calibrate_simulator(make_simulator("cor"))
    <Calibration ... by coherent_on_receive at 65 frequencies from ... GHz, simulated, 0 warnings>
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
