"""Each method as an ordered list of steps that an operator can follow.

A plan comes before the stages: it suggests targets that suit the radar's wavelength and range, and
words an instruction for each. The wizard and the rehearsals measure its steps.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pydantic import Field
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
from .model.methods import METHODS, check_method, measures_all_elements, suited_methods
from .model.steps import (
    Area,
    Background,
    Depolarizer,
    MuellerSurface,
    Reference,
    Scatterers,
    Step,
    Symmetric,
    Target,
    role,
)
from .ranging.axes import NEARBY_CELLS, Axes

BACKGROUND = "background"
"""The name of a plan's background step."""

REFERENCE = "reference"
"""The name of a plan's step for the reference reflector."""

USUAL_ROLL_DEG = 20
"""The roll suggested for a depolarizer, at which it has both co-pol and cross-pol."""

LONG_RANGE_WIRE_DBSM = 30
"""The cross-section suggested for a wire grid that stands a kilometre or so away."""

# The other suggested sizes are chosen too. They are a starting point for an operator, who can name
# other targets, and they give the simulated radars strong echoes.
_SPHERE_M, _LONG_RANGE_SPHERE_M = 0.3, 2
_TRIHEDRAL_WAVELENGTHS, _LONG_RANGE_TRIHEDRAL_WAVELENGTHS = 6, 16
_DIHEDRAL_WAVELENGTHS = 4
_LONG_RANGE_DIHEDRAL_M = 1.5, 1.06  # the plates that Unal et al. (1994) used
_SMALLEST_SIZE_M, _LARGEST_SIZE_M = 1e-3, 5  # what can be made and carried
_TEST_WIRE_DBSM = -2
# Near 45°, a wire echoes alike in all four elements. So it shows the sign of cross-pol and the zero
# of the angle, neither of which a sphere would.
_TEST_WIRE_ROLL_DEG = 47
# A coherent-on-receive radar's depolarizer needs unlike hh and vv, so it stays well away from 45°.
_GRID_ROLL_DEG = 25
# Chosen counts of frames. A surface needs many, since its accuracy rests on independent looks.
_POINT_FRAMES, _SURFACE_FRAMES = 32, 400
# A test target's range over the stand's, in order of preference. Each differs enough to count as
# another stand, and farther is better, since it keeps the target in the far field.
_TEST_RANGE_RATIOS = (1.5, 1.3, 0.67, 0.8)

_PARTIAL_SUMMARY = "Known targets give the gain of each element that this radar measures."


class MethodInfo(Schema):
    """A method that suits a radar, with the steps for a set of suggested targets."""

    name: str = Field(description="The method's name, as a campaign or the wizard takes it.")
    title: str = Field(description="The method's name for people.")
    summary: str = Field(description="What the method needs, and what it gives.")
    recommended: bool = Field(description="Whether this is the method to choose for this radar.")
    steps: tuple[Step, ...] = Field(
        description="The steps of a campaign with the suggested targets, in order."
    )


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
    all_elements = measures_all_elements(description)
    return [
        MethodInfo(
            name=name,
            title=METHODS[name].title,
            summary=METHODS[name].summary
            if all_elements or METHODS[name].renews
            else _PARTIAL_SUMMARY,
            recommended=index == 0,
            steps=plan(description, name),
        )
        for index, name in enumerate(suited_methods(description))
    ]


def plan(
    description: Description,
    method: str,
    targets: Mapping[str, Target] | None = None,
    range_m: float | None = None,
    test_range_m: float | None = None,
    reference_range_m: float | None = None,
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
    reference_range_m
        The range of a fixed reference reflector. It adds a step, so that the calibration can
        correct later drift.

    Returns
    -------
    tuple of Step
        The steps in the order in which to measure them, each with its instruction.

    Raises
    ------
    InputError
        If the method does not suit the radar, or a target does not suit its step.

    Examples
    --------
    >>> from sinclair.service.campaign import plan
    >>> from sinclair.service.simulator import make_simulator
    >>> steps = plan(make_simulator("chirp35").description, "general", range_m=12)
    >>> [step.name for step in steps]
    ['background', 'sphere', 'dihedral-0', 'dihedral-22.5', 'test']
    >>> steps[1].instruction
    'Put the sphere of 0.3 m diameter on the stand, in the middle of the beam.'
    """
    check_method(description, method)
    chosen = _with_replacements(method, _suggested_targets(description, method), targets or {})
    test = chosen.pop("test")
    # A sphere's size is known best, and it has no near field, so it alone sets the scale.
    scaled_by_sphere = (
        method == "general"
        and measures_all_elements(description)
        and isinstance(chosen["sphere"], SphereShape)
    )
    steps = [
        _step(
            name,
            target,
            instruction=_instruction(target),
            range_m=None if isinstance(target, Area | Scatterers) else range_m,
            known_size=not (scaled_by_sphere and name.startswith("dihedral")),
            optional=name == BACKGROUND,
        )
        for name, target in chosen.items()
    ]
    if reference_range_m is not None:
        steps.append(_reference_step(description, reference_range_m))
    return *steps, _test_step(description, test, range_m, test_range_m, BACKGROUND in chosen)


def _with_replacements(
    method: str, suggested: dict[str, Target], replacements: Mapping[str, Target]
) -> dict[str, Target]:
    """Return the suggested targets, with the user's targets in the steps that they name."""
    for name, target in replacements.items():
        if name not in suggested:
            names = ", ".join(suggested)
            raise InputError(f"no step is named {name!r:.60}; the steps are {names}")
        if not _can_replace(method, name, target, suggested[name]):
            raise InputError(
                f"step {name}: this {target.kind} cannot stand in for a {suggested[name].kind}"
            )
    return {**suggested, **replacements}


def _reference_step(description: Description, range_m: float) -> Step:
    """Return the step that records the reference reflector, as the radar will see it later."""
    aim = "Point the antenna as it will stay for the season"
    if description.programme is not None and description.programme.reference_deg is not None:
        azimuth, elevation = description.programme.reference_deg
        aim = f"Point the antenna to azimuth {azimuth:g}° and elevation {elevation:g}°"
    instruction = (
        f"Take the stand out of the beam. {aim}, so that it sees the fixed reference reflector at "
        f"{range_m:g} m, which must be clean and dry."
    )
    return _step(REFERENCE, Reference(), instruction=instruction, range_m=range_m)


def _test_step(
    description: Description,
    target: Target,
    stand_m: float | None,
    range_m: float | None,
    has_stand: bool,
) -> Step:
    """Return the last step. ``stand_m`` is the other targets' range, and ``range_m`` the test's."""
    if range_m is None and stand_m is not None:
        range_m = other_range_m(description, stand_m)
    where = "another range" if range_m is None else f"{range_m:g} m"
    move = f"Move the stand to {where}, and to another height. " if has_stand else ""
    instruction = f"{move}{_instruction(target)} This checks the result."
    return _step("test", target, instruction=instruction, range_m=range_m, test=True)


def _step(name: str, target: Target, **keys: object) -> Step:
    table = {"name": name, "target": target, "frames": usual_frames(target), **keys}
    return validate(Step, table, f"step {name}")


def other_range_m(description: Description, range_m: float) -> float:
    """Return a range for a test target: farther if the radar allows, clear of its delay line."""
    axes = Axes.of(description)
    choices_m = np.array([float(f"{ratio * range_m:.3g}") for ratio in _TEST_RANGE_RATIOS])
    farthest_m = axes.range_m[-1] - NEARBY_CELLS * axes.cell_m
    usable = axes.clear_of_delay_line(choices_m) & (choices_m < farthest_m)
    return float(choices_m[usable.argmax() if usable.any() else -1])


def usual_frames(target: Target) -> int:
    """Return how many frames to suggest for a target."""
    return _SURFACE_FRAMES if isinstance(target, Area) else _POINT_FRAMES


def suggested_dihedral(description: Description, angle_deg: float) -> DihedralShape:
    """Return a dihedral whose size suits the radar's wavelength and range."""
    if capabilities_of(description.radar).long_range:
        width_m, height_m = _LONG_RANGE_DIHEDRAL_M
    else:
        width_m = height_m = _size_m(description, _DIHEDRAL_WAVELENGTHS)
    return DihedralShape(width_m=width_m, height_m=height_m, angle_deg=angle_deg)


def _size_m(description: Description, wavelengths: float) -> float:
    """Return the size of so many wavelengths at mid band, in metres and to two figures."""
    size_m = wavelengths * speed_of_light / description.radar.frequency_hz.mean()
    return float(f"{np.clip(size_m, _SMALLEST_SIZE_M, _LARGEST_SIZE_M):.2g}")


def _suggested_targets(description: Description, method: str) -> dict[str, Target]:
    """Return the target of each step, by the step's name and in order. The last is "test"."""
    long_range = capabilities_of(description.radar).long_range
    wire_dbsm = LONG_RANGE_WIRE_DBSM if long_range else _TEST_WIRE_DBSM
    test: Target = WireShape(rcs_dbsm=wire_dbsm, angle_deg=_TEST_WIRE_ROLL_DEG)
    if method == "distributed_target":
        # This example has what the method needs: unlike hh and vv, and some cross-pol.
        surface = SurfaceShape(sigma0_db=-6, vv_db=3, hv_db=-13, correlation=0.8, phase_deg=10)
        return {"surface": surface, "test": test}
    elements = set(description.radar.element_times_s)
    targets: dict[str, Target]
    if METHODS[method].renews:
        targets = {"sphere": _sphere(description)}
        test = test if measures_all_elements(description) else suggested_trihedral(description)
    elif elements <= {"hh", "vv"}:
        targets, test = {"sphere": _sphere(description)}, suggested_trihedral(description)
    elif elements <= {"hv", "vh"}:
        # A wire's co-pol would leak in, and fail a calibration that is as good as it can be.
        targets, test = _dihedrals(description, 45), suggested_dihedral(description, 45)
    elif not measures_all_elements(description):
        targets = {"sphere": _sphere(description), **_dihedrals(description, 0, 22.5, 45)}
    else:
        targets = _targets_for_all_elements(description, method)
    return {BACKGROUND: Background(), **targets, "test": test}


def _targets_for_all_elements(description: Description, method: str) -> dict[str, Target]:
    sphere = _sphere(description)
    by_method: dict[str, dict[str, Target]] = {
        "isolated_antenna": {
            "sphere": sphere,
            "depolarizer": Depolarizer(angle_deg=USUAL_ROLL_DEG),
        },
        # A quarter turn negates a dihedral, so each such pair cancels the fixed clutter.
        "rotating_dihedral": _dihedrals(description, 0, 30, 90, 120),
        "coherent_on_receive": {
            "sphere": sphere,
            "depolarizer": Depolarizer(like="wire", angle_deg=_GRID_ROLL_DEG),
        },
        "sylvester": {
            "trihedral": suggested_trihedral(description),
            "scene": Scatterers(),
            "symmetric": Symmetric(),
        },
        # At 0° a dihedral has only co-pol, and at 22.5° as much cross-pol as co-pol.
        "general": {"sphere": sphere, **_dihedrals(description, 0, 22.5)},
    }
    return by_method[method]


def _sphere(description: Description) -> SphereShape:
    long_range = capabilities_of(description.radar).long_range
    return SphereShape(diameter_m=_LONG_RANGE_SPHERE_M if long_range else _SPHERE_M)


def suggested_trihedral(description: Description) -> TrihedralShape:
    """Return a trihedral whose size suits the radar's wavelength and range."""
    long_range = capabilities_of(description.radar).long_range
    wavelengths = _LONG_RANGE_TRIHEDRAL_WAVELENGTHS if long_range else _TRIHEDRAL_WAVELENGTHS
    return TrihedralShape(edge_m=_size_m(description, wavelengths))


def _dihedrals(description: Description, *angles_deg: float) -> dict[str, Target]:
    return {f"dihedral-{angle:g}": suggested_dihedral(description, angle) for angle in angles_deg}


def _can_replace(method: str, name: str, target: Target, suggested: Target) -> bool:
    """Return whether a user's target can do the job of the suggested one in the step ``name``."""
    if name == "test":
        return isinstance(target, PointShape)
    if method == "general" and name != BACKGROUND:
        return not isinstance(target, Area | Scatterers | Background | Reference)
    if method == "rotating_dihedral":
        return target.kind == suggested.kind
    return role(target) == role(suggested)


def _instruction(target: Target) -> str:
    """Return the sentence that tells the operator how to set up a target."""
    match target:
        case Background():
            return "Take the target away, but leave its stand and keep the antenna pointed at it."
        case Scatterers():
            return "Point at a scene with several unlike scatterers, such as trees and buildings."
        case SurfaceShape() | MuellerSurface():
            return "Point at the known surface, and keep moving over it at one incidence."
        case Reference():
            return "Point at the fixed reference reflector, which must be clean and dry."
        case Symmetric():
            phrase = "a dihedral or a wire grid, exactly horizontal or vertical,"
        case Depolarizer():
            turned = _describe_roll(target.roll if target.has_roll else USUAL_ROLL_DEG)
            grid = "wire grid" if target.like == "wire" else "dihedral"
            phrase = f"any {grid}, roughly {turned},"
        case _:
            phrase = _describe_known_target(target)
    return f"Put {phrase} on the stand, in the middle of the beam."


def _describe_known_target(target: PointShape) -> str:
    match target:
        case SphereShape():
            phrase = f"the sphere of {target.diameter_m:g} m diameter"
        case TrihedralShape():
            phrase = f"the trihedral with {target.edge_m:g} m edges and {target.faces} faces"
        case DihedralShape():
            phrase = (
                f"the dihedral of {target.width_m:g} by {target.height_m:g} m plates, "
                f"its fold {_describe_roll(target.roll)},"
            )
        case WireShape():
            phrase = f"the wire grid of {target.rcs_dbsm:g} dBsm, {_describe_roll(target.roll)},"
        case CylinderShape():
            size = f"{target.length_m:g} m long and {target.diameter_m:g} m across"
            phrase = f"the cylinder {size}, broadside on and {_describe_roll(target.roll)},"
        case _:
            turned = f", {_describe_roll(target.roll)}," if target.roll else ""
            phrase = f"the target of known matrix{turned}"
    return phrase


def _describe_roll(roll_deg: float) -> str:
    sense = "towards" if roll_deg > 0 else "away from"
    return f"turned {abs(roll_deg):g}° from h {sense} v" if roll_deg else "horizontal"
