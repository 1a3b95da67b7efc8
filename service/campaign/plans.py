"""Each method as an ordered list of steps that an operator can follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
from scipy.constants import speed_of_light

from ..description import Description
from ..errors import InputError
from ..schema import Schema
from ..simulator.shapes import (
    DihedralShape,
    MatrixShape,
    PointShape,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)
from .steps import (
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
            summary=_TEXTS[name][1],
            recommended=not place,
            steps=plan(description, name),
        )
        for place, name in enumerate(_suited(description))
    ]


def check_method(description: Description | None, method: str) -> None:
    if method not in _TEXTS:
        raise InputError(f"unknown method {method!r:.60}: choose from {', '.join(_TEXTS)}")
    if description is not None and method not in (suited := _suited(description)):
        kind = description.radar.kind
        raise InputError(f"{method} does not suit a {kind} radar: choose from {', '.join(suited)}")


def plan(
    description: Description,
    method: str,
    targets: Mapping[str, Target] | None = None,
    range_m: float | None = None,
) -> tuple[Step, ...]:
    """The method's steps. ``targets`` replace the suggested ones, by the name of their step."""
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
    return tuple(
        Step(
            name=name,
            target=target,
            instruction=_instruct(target) + " This checks the result." * (name == "test"),
            frames=usual_frames(target),
            range_m=None if isinstance(target, Area | Scatterers) else range_m,
            optional=name == BACKGROUND,
            test=name == "test",
        )
        for name, target in chosen.items()
    )


def usual_frames(target: Target) -> int:
    return 400 if isinstance(target, Area) else 32


def suggested_dihedral(description: Description, angle_deg: float) -> DihedralShape:
    if description.radar.has_polarizer:
        return DihedralShape(width_m=1.5, height_m=1.06, angle_deg=angle_deg)
    side_m = _wavelengths(description, 4)
    return DihedralShape(width_m=side_m, height_m=side_m, angle_deg=angle_deg)


def suggested_wire(description: Description, angle_deg: float) -> WireShape:
    return WireShape(rcs_dbsm=30 if description.radar.has_polarizer else -8, angle_deg=angle_deg)


def _suited(description: Description) -> list[str]:
    names = list(get_args(Method))
    if description.radar.transmit_states is not None:
        return [name for name in names if name.startswith("coherent")]
    best = "rotating_dihedral" if description.radar.has_polarizer else "general"
    return [best, *(name for name in names if name != best and not name.startswith("coherent"))]


def _wavelengths(description: Description, count: float) -> float:
    """A size in metres, to two figures."""
    size_m = count * speed_of_light / description.radar.frequency_hz.mean()
    return float(f"{np.clip(size_m, 1e-3, 5):.2g}")


def _suggested(description: Description, method: str) -> dict[str, Target]:
    far = description.radar.has_polarizer
    sphere, test = (SphereShape(diameter_m=d) for d in ((2, 1.5) if far else (0.3, 0.2)))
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
    if method == "distributed_target":
        return {**own[method], "test": sphere}
    if method == "isolated_antenna":  # a sphere would not show whether cross-pol is right
        return {BACKGROUND: Background(), **own[method], "test": suggested_wire(description, 47)}
    return {BACKGROUND: Background(), **own[method], "test": test}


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
                f"its fold {_turned(target.kind, target.angle_deg)},"
            )
        case WireShape():
            turned = _turned(target.kind, target.angle_deg)
            thing = f"the wire grid of {target.rcs_dbsm:g} dBsm, {turned},"
        case MatrixShape():
            thing = "the target of known matrix"
        case Symmetric():
            thing = "a dihedral or a wire grid, exactly horizontal or vertical,"
        case Depolarizer():
            turned = _turned(target.like, 20 if target.angle_deg is None else target.angle_deg)
            grid = "wire grid" if target.like == "wire" else "dihedral"
            thing = f"any {grid}, roughly {turned},"
    return f"Put {thing} on the stand, in the middle of the beam."


def _turned(kind: str, angle_deg: float) -> str:
    sense = "towards" if kind == "wire" else "away from"
    return f"turned {angle_deg:g}° from h {sense} v" if angle_deg else "horizontal"
