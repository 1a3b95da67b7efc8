"""One step of a campaign: what stands before the radar, and how to measure it.

A :class:`Step` comes from a plan or from a ``campaign.toml``. Its target says what is known of the
reflector, and its tolerances say how well, which the solver and the uncertainty budget both use.
"""

from __future__ import annotations

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ....calib import dihedral_matrix, rolled, wire_matrix
from ....calib.polarimetry import covariance_from_mueller
from ...core.errors import InputError
from ...core.schema import Schema
from ...simulator.shapes import (
    Angle,
    CylinderShape,
    DihedralShape,
    MatrixShape,
    PointShape,
    Rolled,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)

Distance = Annotated[float, Field(gt=0, le=1e7)]
"""A range in metres. The chosen limit of 10,000 km refuses only what must be a mistake."""

ERRORS_PER_TOLERANCE = 1.96
"""A tolerance is a 95 % interval, which is this many standard errors."""

# The default tolerances on a cross-section, which are chosen values. A sphere needs no aiming,
# whereas corners are a little out of square and their formulas are rough. A surface is known only
# as well as another measurement gave it.
_SPHERE_TOLERANCE_DB, _POINT_TOLERANCE_DB, _SURFACE_TOLERANCE_DB = 0.2, 0.3, 1.0
# The default tolerance on a range: that of a tape or a rangefinder, with the doubt about where a
# target's centre is.
_RANGE_TOLERANCE_SHARE, _LEAST_RANGE_TOLERANCE_M = 0.005, 0.02
_ALL_FRAMES = 10**9  # more than any step's recording holds, and so no limit
_MOST_FREQUENCIES = 4096  # a chosen limit on a solver's time and on a stored measurement's size
_ZERO_ELEMENT = 1e-6  # a share of a target's largest element, under which another is only rounding


class Background(Schema):
    """The site without a target, but with its stand."""

    kind: Literal["background"] = Field(
        "background", description="Selects the site without a target."
    )


class Reference(Schema):
    """A fixed reflector that stays for the season. Its size and its matrix need not be known."""

    kind: Literal["reference"] = Field(
        "reference", description="Selects the reference reflector, by which drift is corrected."
    )


class Depolarizer(Rolled):
    """Any reciprocal point target with strong cross-pol. Its matrix need not be known."""

    kind: Literal["depolarizer"] = Field(
        "depolarizer", description="Selects an unknown target with strong cross-pol."
    )
    like: Literal["dihedral", "wire"] = Field(
        "dihedral", description="The known target that this one roughly resembles."
    )
    roll_deg: Angle | None = Field(
        None, description="The rough roll, from h towards v. It settles the sign of cross-pol."
    )
    angle_deg: Angle | None = Field(
        None,
        description="The older key for the rough roll. It is a wire's roll, and minus a "
        "dihedral's.",
    )

    @property
    def has_roll(self) -> bool:
        """Whether a rough roll was given, by either key."""
        return (self.roll_deg, self.angle_deg) != (None, None)

    def _roll_by_angle(self) -> float:
        return (self.angle_deg or 0.0) * (1 if self.like == "wire" else -1)


class Symmetric(Schema):
    """A point target without cross-pol, whose hh and vv differ but need not be known."""

    kind: Literal["symmetric"] = Field(
        "symmetric", description="Selects an unknown target without cross-pol."
    )


class Scatterers(Schema):
    """Two or more unlike reciprocal scatterers, all unknown: trees, buildings, a field."""

    kind: Literal["scene"] = Field(
        "scene", description="Selects a scene of unknown reciprocal scatterers."
    )


_MuellerRow = tuple[float, float, float, float]


class MuellerSurface(Schema):
    """A surface known by its differential Mueller matrix, as another radar measured it."""

    kind: Literal["mueller"] = Field(
        "mueller", description="Selects a surface whose Mueller matrix is known."
    )
    matrix: tuple[_MuellerRow, _MuellerRow, _MuellerRow, _MuellerRow] = Field(
        description="The differential Mueller matrix, for modified Stokes vectors. Sigma-nought "
        "in vv is 4π times its first entry."
    )

    def covariance(self) -> NDArray[np.complex128]:
        """Return the covariance ``[4, 4]`` of row-major vec S, per unit area."""
        return covariance_from_mueller(np.array(self.matrix))


Area = SurfaceShape | MuellerSurface
"""A distributed target whose covariance per unit area is known."""
Target = Annotated[
    SphereShape
    | TrihedralShape
    | DihedralShape
    | WireShape
    | CylinderShape
    | MatrixShape
    | Area
    | Depolarizer
    | Symmetric
    | Scatterers
    | Reference
    | Background,
    Field(discriminator="kind"),
]
"""Whatever a step can measure. Its ``kind`` selects the class."""


class Step(Schema):
    """One measurement of a campaign: a target, where to look for it, and how well it is known."""

    name: str = Field(
        min_length=1,
        max_length=100,
        description="The step's name, as reports and warnings give it.",
    )
    target: Target = Field(description="What stands before the radar, and what is known of it.")
    instruction: str = Field("", max_length=1000, description="What the operator has to do.")
    frames: int = Field(
        _ALL_FRAMES, ge=1, description="The most frames to average. By default, all that there are."
    )
    range_m: Distance | None = Field(
        None,
        description="The measured range of the target's centre or apex. If it is not given, the "
        "strongest echo is taken.",
    )
    start_m: Distance | None = Field(None, description="The nearest range to use or search.")
    stop_m: Distance | None = Field(None, description="The farthest range to use or search.")
    gate_m: Distance | None = Field(
        None,
        description="The whole width of the gate around the target. The default is 16 range cells.",
    )
    frequencies: int | None = Field(
        None,
        ge=1,
        le=_MOST_FREQUENCIES,
        description="How many frequencies to solve at. The default is 65, or 1 for an FM-CW radar "
        "with a polarizer.",
    )
    known_size: bool = Field(
        True, description="False trusts the target's matrix only up to an unknown factor."
    )
    size_tolerance_db: float | None = Field(
        None,
        ge=0,
        le=20,
        description="The 95 % tolerance on the target's cross-section. The default is 0.2 for a "
        "sphere, 1 for a surface, and 0.3 for any other target.",
    )
    roll_tolerance_deg: float = Field(
        0.5, ge=0, le=45, description="The 95 % tolerance on the target's roll."
    )
    range_tolerance_m: Distance | None = Field(
        None,
        description="The 95 % tolerance on range_m. The default is 0.5 % of the range, and at "
        "least 0.02 m.",
    )
    optional: bool = Field(False, description="Whether the operator may skip this step.")
    test: bool = Field(
        False,
        description="True keeps the target out of the solution, and checks the calibration on it.",
    )

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        target = self.target
        if isinstance(target, Rolled) and target.roll_deg not in (None, target.roll):
            raise InputError("give the target's roll_deg or its angle_deg, not both")
        if isinstance(target, Reference) and (self.range_m is None or self.test):
            raise InputError("a reference reflector needs its range_m, and cannot be a test target")
        if self.start_m and self.stop_m and self.start_m >= self.stop_m:
            raise InputError("start_m must be less than stop_m")
        return self


def size_tolerance_db(step: Step) -> float:
    """Return the tolerance on the target's cross-section: the stated one, or its kind's."""
    if step.size_tolerance_db is not None:
        return step.size_tolerance_db
    if isinstance(step.target, Area):
        return _SURFACE_TOLERANCE_DB
    return _SPHERE_TOLERANCE_DB if isinstance(step.target, SphereShape) else _POINT_TOLERANCE_DB


def usual_range_tolerance_m(range_m: float) -> float:
    """Return the default tolerance on a measured range."""
    return max(_RANGE_TOLERANCE_SHARE * range_m, _LEAST_RANGE_TOLERANCE_M)


def range_tolerance_m(step: Step, range_m: float) -> float:
    """Return the step's stated tolerance on its range, or else the default for ``range_m``."""
    return step.range_tolerance_m or usual_range_tolerance_m(range_m)


def own_response(target: Target, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Return a known target's amplitude at each frequency, or ones for any other target.

    With this response taken out, a sphere peaks at its centre and not at its face.
    """
    if isinstance(target, PointShape):
        return target.amplitude(frequency_hz)
    return np.ones(len(frequency_hz), complex)


def rough_pattern(
    target: Target, frequency_hz: NDArray[np.float64]
) -> NDArray[np.complex128] | None:
    """Return ``[2, 2]``: the target's matrix up to a factor, if that is known even roughly."""
    if isinstance(target, PointShape):
        return np.asarray(target.matrices(frequency_hz.mean(keepdims=True))[0])
    if isinstance(target, Depolarizer) and target.has_roll:
        matrix = wire_matrix if target.like == "wire" else dihedral_matrix
        return rolled(matrix(0), np.radians(target.roll))
    return None


def role(target: Target) -> str:
    """Return what a target can do in a solver.

    A known point target is "isotropic" if its matrix is ``s·I``, "symmetric" if it is any other
    diagonal, and "depolarizer" if it has cross-pol. A known area is a "surface". The role of any
    other target is its kind.
    """
    if not isinstance(target, PointShape):
        return "surface" if isinstance(target, Area) else target.kind
    pattern = target.pattern()
    (hh, hv), (vh, vv) = pattern
    rounding = _ZERO_ELEMENT * np.abs(pattern).max()
    if max(abs(hv), abs(vh)) > rounding:
        return "depolarizer"
    return "symmetric" if abs(hh - vv) > rounding else "isotropic"
