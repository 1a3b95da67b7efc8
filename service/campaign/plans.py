"""Each method as an ordered list of steps that an operator can follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
from scipy.constants import speed_of_light

from ...dsp.capabilities import capabilities_of
from ..core.description import Description
from ..core.errors import InputError
from ..core.schema import Schema
from ..simulator.shapes import (
    CylinderShape,
    DihedralShape,
    MatrixShape,
    PointShape,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)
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

Method = Literal[
    "isolated_antenna",
    "rotating_dihedral",
    "coherent_on_receive",
    "sylvester",
    "distributed_target",
    "general",
    "coherent_on_receive_refresh",
]

_TEXTS: dict[str, tuple[str, str]] = {
    "isolated_antenna": (
        "Isolated antennas",
        "A sphere and any depolarizer. It balances the channels, but leaves cross-talk as it is.",
    ),
    "rotating_dihedral": (
        "Rotating dihedral",
        "One dihedral at several angles. The radar must distort alike on transmit and receive.",
    ),
    "coherent_on_receive": (
        "Coherent on receive",
        "A sphere and any depolarizer. It finds the wave plates and the cross-talk.",
    ),
    "sylvester": (
        "Trihedral and reciprocity",
        "A trihedral and whatever else is in view. No target has to be aligned closely.",
    ),
    "distributed_target": (
        "Known distributed target",
        "A surface of known statistics. The result is per unit area, not per point target.",
    ),
    "general": (
        "Known targets",
        "A sphere, and a dihedral at two angles. It assumes nothing about the radar.",
    ),
    "coherent_on_receive_refresh": (
        "Refresh with a sphere",
        "A sphere alone renews the receivers' gains in the active calibration.",
    ),
}
_PARTIAL = "Known targets give the gain of each element that this radar measures."


class MethodInfo(Schema):
    """A method that suits a radar, with the steps for a set of suggested targets."""

    name: str
    title: str
    summary: str
    recommended: bool
    steps: tuple[Step, ...]


def methods(description: Description) -> list[MethodInfo]:
    """Those that suit the radar, the recommended one first."""
    return [
        MethodInfo(
            name=name,
            title=_TEXTS[name][0],
            summary=_TEXTS[name][1] if len(description.radar.element_times_s) == 4 else _PARTIAL,
            recommended=not place,
            steps=plan(description, name),
        )
        for place, name in enumerate(_suited(description))
    ]


def check_method(description: Description | None, method: str) -> None:
    if method not in _TEXTS:
        raise InputError(f"unknown method {method!r:.60}: choose from {', '.join(_TEXTS)}")
    if description is not None and method not in (suited := _suited(description)):
        radar, elements = f"a {description.radar.kind} radar", description.radar.element_times_s
        if len(elements) < 4:
            radar = f"a radar that measures only {', '.join(elements)}"
        raise InputError(f"{method} does not suit {radar}: choose from {', '.join(suited)}")


def plan(
    description: Description,
    method: str,
    targets: Mapping[str, Target] | None = None,
    range_m: float | None = None,
    test_range_m: float | None = None,
) -> tuple[Step, ...]:
    """The method's steps. ``targets`` replace the suggested ones, by the name of their step.

    The test stands apart from the others: at ``test_range_m``, or at a range that is suggested.
    """
    check_method(description, method)
    chosen = _suggested(description, method)
    for name, target in (targets or {}).items():
        if name not in chosen:
            raise InputError(f"no step is named {name!r:.60}; the steps are {', '.join(chosen)}")
        if not _fits(method, name, target, chosen[name]):
            raise InputError(
                f"step {name}: this {target.kind} cannot stand in for a {chosen[name].kind}"
            )
        chosen[name] = target
    test = chosen.pop("test")
    # A sphere's size is known best, and it has no near field, so it alone sets the scale.
    whole = len(description.radar.element_times_s) == 4
    by_sphere = whole and method == "general" and isinstance(chosen["sphere"], SphereShape)
    steps = [
        Step(
            name=name,
            target=target,
            instruction=_instruct(target),
            frames=usual_frames(target),
            range_m=None if isinstance(target, Area | Scatterers) else range_m,
            known_size=not (by_sphere and name.startswith("dihedral")),
            optional=name == BACKGROUND,
        )
        for name, target in chosen.items()
    ]
    if test_range_m is None and range_m is not None:
        test_range_m = other_range_m(description, range_m)
    where = "another range" if test_range_m is None else f"{test_range_m:g} m"
    move = f"Move the stand to {where}, and to another height. " * (BACKGROUND in chosen)
    instruction = f"{move}{_instruct(test)} This checks the result."
    frames = usual_frames(test)
    check = Step(
        name="test",
        target=test,
        instruction=instruction,
        frames=frames,
        range_m=test_range_m,
        test=True,
    )
    return *steps, check


def other_range_m(description: Description, range_m: float) -> float:
    """Half as far again, or else a third nearer, and clear of the radar's delay line."""
    axes = Axes.of(description)
    choices_m = np.array([float(f"{share * range_m:.3g}") for share in (1.5, 1.3, 0.67, 0.8)])
    usable = axes.clear(choices_m) & (choices_m < axes.range_m[-1] - NEARBY_CELLS * axes.cell_m)
    return float(choices_m[usable.argmax() if usable.any() else -1])


def usual_frames(target: Target) -> int:
    return 400 if isinstance(target, Area) else 32


def suggested_dihedral(description: Description, angle_deg: float) -> DihedralShape:
    if capabilities_of(description.radar).long_range:
        return DihedralShape(width_m=1.5, height_m=1.06, angle_deg=angle_deg)
    side_m = _wavelengths(description, 4)
    return DihedralShape(width_m=side_m, height_m=side_m, angle_deg=angle_deg)


def _suited(description: Description) -> list[str]:
    names = list(get_args(Method))
    if description.radar.transmit_states is not None:
        return [name for name in names if name.startswith("coherent")]
    if len(description.radar.element_times_s) < 4:
        return ["general"]
    best = (
        "general" if capabilities_of(description.radar).separate_channels else "rotating_dihedral"
    )
    return [best, *(name for name in names if name != best and not name.startswith("coherent"))]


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
        case MatrixShape():
            thing = "the target of known matrix" + f", {_turned(target.roll)}," * bool(target.roll)
        case Symmetric():
            thing = "a dihedral or a wire grid, exactly horizontal or vertical,"
        case Depolarizer():
            turned = _turned(target.roll if target.has_roll else 20)
            grid = "wire grid" if target.like == "wire" else "dihedral"
            thing = f"any {grid}, roughly {turned},"
    return f"Put {thing} on the stand, in the middle of the beam."


def _turned(roll_deg: float) -> str:
    sense = "towards" if roll_deg > 0 else "away from"
    return f"turned {abs(roll_deg):g}° from h {sense} v" if roll_deg else "horizontal"
