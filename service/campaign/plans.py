"""Each method as an ordered list of steps that an operator can follow.

A plan comes before the stages: it suggests targets that suit the radar's wavelength and range, and
words an instruction for each. The wizard and the rehearsals measure its steps.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.constants import speed_of_light

from ...dsp.capabilities import capabilities_of
from ..core.description import Description
from ..core.errors import InputError
from ..core.schema import Schema, validate
from ..simulator.shapes import (
    CylinderShape,
    DihedralShape,
    PointShape,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)
from .model.methods import METHODS, check_method, suited_methods
from .model.steps import (
    Area,
    Background,
    Depolarizer,
    MuellerSurface,
    Scatterers,
    Step,
    Symmetric,
    Target,
    role,
)
from .ranging.axes import NEARBY_CELLS, Axes

BACKGROUND = "background"
"""The name of a plan's background step."""

USUAL_ROLL_DEG = 20
"""The roll suggested for a depolarizer, at which it has both co-pol and cross-pol."""

_PARTIAL = "Known targets give the gain of each element that this radar measures."


class MethodInfo(Schema):
    """A method that suits a radar, with the steps for a set of suggested targets."""

    name: str
    title: str
    summary: str
    recommended: bool
    steps: tuple[Step, ...]


def methods(description: Description) -> list[MethodInfo]:
    """List the calibration methods that suit a radar.

    Parameters
    ----------
    description
        The radar.

    Returns
    -------
    list of MethodInfo
        Each method with its suggested steps. The recommended method is first.
    """
    all_elements = len(description.radar.element_times_s) == 4
    return [
        MethodInfo(
            name=name,
            title=METHODS[name].title,
            summary=METHODS[name].summary if all_elements else _PARTIAL,
            recommended=not place,
            steps=plan(description, name),
        )
        for place, name in enumerate(suited_methods(description))
    ]


def plan(
    description: Description,
    method: str,
    targets: Mapping[str, Target] | None = None,
    range_m: float | None = None,
    test_range_m: float | None = None,
) -> tuple[Step, ...]:
    """Plan the steps of a campaign, ending with a test target.

    Parameters
    ----------
    description
        The radar.
    method
        The name of one of the radar's :func:`methods`.
    targets
        Your own targets, which replace the suggested ones, by the name of their step.
    range_m
        The measured range of the stand. Without it, each step takes the strongest echo.
    test_range_m
        The range of the test target, which should stand apart from the others. By default another
        range is suggested.

    Returns
    -------
    tuple of Step
        The steps in the order in which to measure them, each with its instruction.

    Raises
    ------
    InputError
        If the method does not suit the radar, or a target does not suit its step.
    """
    check_method(description, method)
    chosen = _with_own_targets(method, _suggested(description, method), targets or {})
    test = chosen.pop("test")
    # A sphere's size is known best, and it has no near field, so it alone sets the scale.
    whole = len(description.radar.element_times_s) == 4
    by_sphere = whole and method == "general" and isinstance(chosen["sphere"], SphereShape)
    steps = [
        _step(
            name,
            target,
            instruction=_instruct(target),
            range_m=None if isinstance(target, Area | Scatterers) else range_m,
            known_size=not (by_sphere and name.startswith("dihedral")),
            optional=name == BACKGROUND,
        )
        for name, target in chosen.items()
    ]
    return *steps, _test_step(description, test, range_m, test_range_m, BACKGROUND in chosen)


def _with_own_targets(
    method: str, suggested: dict[str, Target], own: Mapping[str, Target]
) -> dict[str, Target]:
    for name, target in own.items():
        if name not in suggested:
            names = ", ".join(suggested)
            raise InputError(f"no step is named {name!r:.60}; the steps are {names}")
        if not _fits(method, name, target, suggested[name]):
            raise InputError(
                f"step {name}: this {target.kind} cannot stand in for a {suggested[name].kind}"
            )
    return {**suggested, **own}


def _test_step(
    description: Description,
    target: Target,
    stand_m: float | None,
    range_m: float | None,
    has_stand: bool,
) -> Step:
    if range_m is None and stand_m is not None:
        range_m = other_range_m(description, stand_m)
    where = "another range" if range_m is None else f"{range_m:g} m"
    move = f"Move the stand to {where}, and to another height. " if has_stand else ""
    instruction = f"{move}{_instruct(target)} This checks the result."
    return _step("test", target, instruction=instruction, range_m=range_m, test=True)


def _step(name: str, target: Target, **keys: object) -> Step:
    table = {"name": name, "target": target, "frames": usual_frames(target), **keys}
    return validate(Step, table, f"step {name}")


def other_range_m(description: Description, range_m: float) -> float:
    """Return a range for a test target: farther if the radar allows, clear of its delay line."""
    axes = Axes.of(description)
    choices_m = np.array([float(f"{share * range_m:.3g}") for share in (1.5, 1.3, 0.67, 0.8)])
    usable = axes.clear_of_delay_line(choices_m) & (
        choices_m < axes.range_m[-1] - NEARBY_CELLS * axes.cell_m
    )
    return float(choices_m[usable.argmax() if usable.any() else -1])


def usual_frames(target: Target) -> int:
    """Return how many frames to suggest. A surface needs many, for its independent looks."""
    return 400 if isinstance(target, Area) else 32


def suggested_dihedral(description: Description, angle_deg: float) -> DihedralShape:
    """Return a dihedral whose size suits the radar's wavelength and range."""
    if capabilities_of(description.radar).long_range:
        return DihedralShape(width_m=1.5, height_m=1.06, angle_deg=angle_deg)
    side_m = _wavelengths(description, 4)
    return DihedralShape(width_m=side_m, height_m=side_m, angle_deg=angle_deg)


def _wavelengths(description: Description, count: float) -> float:
    """A size in metres, to two figures."""
    size_m = count * speed_of_light / description.radar.frequency_hz.mean()
    return float(f"{np.clip(size_m, 1e-3, 5):.2g}")


def _suggested(description: Description, method: str) -> dict[str, Target]:
    far = capabilities_of(description.radar).long_range
    sphere = SphereShape(diameter_m=2 if far else 0.3)
    trihedral = TrihedralShape(edge_m=_wavelengths(description, 16 if far else 6))

    def dihedrals(*angles_deg: float) -> dict[str, Target]:
        return {f"dihedral-{a:g}": suggested_dihedral(description, a) for a in angles_deg}

    own: dict[str, dict[str, Target]] = {
        "isolated_antenna": {"sphere": sphere, "depolarizer": Depolarizer(angle_deg=20)},
        # A quarter turn negates a dihedral, so each such pair cancels the fixed clutter.
        "rotating_dihedral": dihedrals(0, 30, 90, 120),
        "coherent_on_receive": {
            "sphere": sphere,
            "depolarizer": Depolarizer(like="wire", angle_deg=25),
        },
        "coherent_on_receive_refresh": {"sphere": sphere},
        "sylvester": {"trihedral": trihedral, "scene": Scatterers(), "symmetric": Symmetric()},
        "distributed_target": {
            "surface": SurfaceShape(sigma0_db=-6, vv_db=3, hv_db=-13, correlation=0.8, phase_deg=10)
        },
        "general": {"sphere": sphere, **dihedrals(0, 22.5)},
    }
    # A sphere would show neither the sign of cross-pol nor the zero of the angle.
    test: Target = WireShape(rcs_dbsm=30 if far else -2, angle_deg=47)
    if method == "distributed_target":
        return {**own[method], "test": test}
    chosen, elements = own[method], set(description.radar.element_times_s)
    if elements <= {"hh", "vv"}:
        chosen, test = {"sphere": sphere}, trihedral
    elif elements <= {"hv", "vh"}:
        # A wire's co-pol would leak in, and fail a calibration that is as good as it can be.
        chosen, test = dihedrals(45), suggested_dihedral(description, 45)
    elif len(elements) < 4:
        chosen = {"sphere": sphere, **dihedrals(0, 22.5, 45)}
    return {BACKGROUND: Background(), **chosen, "test": test}


def _fits(method: str, name: str, target: Target, suggested: Target) -> bool:
    if name == "test":
        return isinstance(target, PointShape)
    if method == "general" and name != BACKGROUND:
        return not isinstance(target, Area | Scatterers | Background)
    if method == "rotating_dihedral":
        return target.kind == suggested.kind
    return role(target) == role(suggested)


def _instruct(target: Target) -> str:
    match target:
        case Background():
            return "Take the target away, but leave its stand and keep the antenna pointed at it."
        case Scatterers():
            return "Point at a scene with several unlike scatterers, such as trees and buildings."
        case SurfaceShape() | MuellerSurface():
            return "Point at the known surface, and keep moving over it at one incidence."
        case Symmetric():
            thing = "a dihedral or a wire grid, exactly horizontal or vertical,"
        case Depolarizer():
            turned = _turned(target.roll if target.has_roll else USUAL_ROLL_DEG)
            grid = "wire grid" if target.like == "wire" else "dihedral"
            thing = f"any {grid}, roughly {turned},"
        case _:
            thing = _name_known_target(target)
    return f"Put {thing} on the stand, in the middle of the beam."


def _name_known_target(target: PointShape) -> str:
    match target:
        case SphereShape():
            thing = f"the sphere of {target.diameter_m:g} m diameter"
        case TrihedralShape():
            thing = f"the trihedral with {target.edge_m:g} m edges and {target.faces} faces"
        case DihedralShape():
            thing = (
                f"the dihedral of {target.width_m:g} by {target.height_m:g} m plates, "
                f"its fold {_turned(target.roll)},"
            )
        case WireShape():
            thing = f"the wire grid of {target.rcs_dbsm:g} dBsm, {_turned(target.roll)},"
        case CylinderShape():
            size = f"{target.length_m:g} m long and {target.diameter_m:g} m across"
            thing = f"the cylinder {size}, broadside on and {_turned(target.roll)},"
        case _:
            turned = f", {_turned(target.roll)}," if target.roll else ""
            thing = f"the target of known matrix{turned}"
    return thing


def _turned(roll_deg: float) -> str:
    sense = "towards" if roll_deg > 0 else "away from"
    return f"turned {abs(roll_deg):g}° from h {sense} v" if roll_deg else "horizontal"
