"""The scene before a simulated radar: a list of targets, each with its place and its motion.

These models are the format of a scene file, and the body of ``PUT /v1/radars/{id}/scene``. Each
target joins a shape from ``shapes.py`` to a place, and ``echoes.py`` works out its echo. Operators
send scenes to a running service, so every number is bounded. The bounds are chosen limits, wide
enough for any plausible scene, which keep the arithmetic finite.
"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..core.errors import InputError
from ..core.schema import Schema, validate
from ..core.support.text import read_json, read_toml
from .shapes import (
    KIND_DESCRIPTION,
    CylinderShape,
    Decibels,
    DihedralShape,
    DistributedShape,
    MatrixShape,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)

# These are chosen limits on the work for each frame, so that a live simulator can keep up. A
# distributed target costs more, because its scatterers are drawn again for every frame.
MAX_TARGETS = 24
MAX_DISTRIBUTED = 6
# Nothing nearer than this gives an echo. It is a chosen limit, which keeps the range law finite.
NEAREST_M = 0.5

Range = Annotated[float, Field(ge=NEAREST_M, le=1e5)]
Bearing = Annotated[float, Field(ge=-180, le=180)]
Velocity = Annotated[float, Field(ge=-300, le=300)]


class Placement(Schema):
    """Where a point target is, and how it moves along the line of sight."""

    range_m: Range = Field(description="The target's range at frame 0, in metres.")
    azimuth_deg: Bearing | None = Field(
        None, description="The target's azimuth, in degrees. By default it is always the beam's."
    )
    elevation_deg: Bearing | None = Field(
        None, description="The target's elevation, in degrees. By default it is always the beam's."
    )
    above_ground_m: float | None = Field(
        None,
        ge=1e-3,
        le=1e4,
        description="The target's height in metres, which matters only with the fault ground_m. "
        "By default it is the antenna's height.",
    )
    velocity_m_s: Velocity = Field(
        0.0, description="The target's velocity, in m/s. It is positive away from the radar."
    )
    travel_m: float | None = Field(
        None,
        ge=1e-3,
        le=1e5,
        description="A moving target goes to and fro over this distance, in metres. "
        "By default it never turns back.",
    )


class Sphere(Placement, SphereShape):
    """A conducting sphere in a simulated scene. Its range is that of its centre."""


class Trihedral(Placement, TrihedralShape):
    """A trihedral corner reflector in a simulated scene."""


class Dihedral(Placement, DihedralShape):
    """A dihedral corner reflector in a simulated scene. With no roll, its fold lies along h."""


class Wire(Placement, WireShape):
    """A thin wire or a wire grid in a simulated scene. With no roll, it lies along h."""


class Cylinder(Placement, CylinderShape):
    """A conducting cylinder in a simulated scene, seen broadside. With no roll, it lies along h."""


class Matrix(Placement, MatrixShape):
    """A point in a simulated scene with any scattering matrix."""


class Speckle(DistributedShape):
    """A distributed target, which is simulated as many random scatterers."""

    steady: bool = Field(
        False,
        description="Whether every frame sees the same scatterers. By default each frame is an "
        "independent look.",
    )
    velocity_m_s: Velocity = Field(
        0.0,
        description="The scatterers' mean velocity, in m/s. It is positive away from the radar.",
    )
    spread_m_s: float = Field(
        0.0,
        ge=0,
        le=100,
        description="The standard deviation of the scatterers' velocities, in m/s.",
    )
    sector_deg: tuple[Bearing, Bearing] | None = Field(
        None,
        description="The two azimuths that the target lies between, in degrees. "
        "By default it lies all round.",
    )

    @model_validator(mode="after")
    def _sector_ascends(self) -> Self:
        if self.sector_deg is not None and self.sector_deg[0] >= self.sector_deg[1]:
            raise InputError("sector_deg must go from low to high")
        return self


class Surface(Speckle, SurfaceShape):
    """Level ground in a simulated scene, seen through the antenna's beam."""

    height_m: Range | None = Field(
        None,
        description="The antenna's height above the surface, in metres. By default it comes from "
        "the radar's description.",
    )
    incidence_deg: float | None = Field(
        None,
        ge=0,
        le=89.5,
        description="The angle of the beam from the vertical, in degrees. By default it comes from "
        "the radar's description.",
    )
    cosine_power: float = Field(
        0,
        ge=0,
        le=20,
        description="σ⁰ is multiplied by the cosine of the incidence, raised to this power.",
    )


class Volume(Speckle):
    """Rain, or anything else that fills the beam between two ranges."""

    kind: Literal["volume"] = Field("volume", description=KIND_DESCRIPTION)
    start_m: Range = Field(description="The range at which the volume begins, in metres.")
    stop_m: Range = Field(description="The range at which the volume ends, in metres.")
    eta_db: Decibels = Field(
        description="The radar cross section in hh for each unit of volume, in dB over 1 m²/m³."
    )

    @model_validator(mode="after")
    def _range_ascends(self) -> Self:
        if self.start_m >= self.stop_m:
            raise InputError("start_m must be less than stop_m")
        return self


class RowCrop(Speckle):
    """Rows of plants across the beam. Each row fills the beam, and dims the rows behind it."""

    kind: Literal["rows"] = Field("rows", description=KIND_DESCRIPTION)
    range_m: Range = Field(description="The range of the middle of the first row, in metres.")
    rows: int = Field(ge=1, le=100, description="The number of rows.")
    spacing_m: float = Field(
        ge=0.01, le=1e3, description="The distance from one row to the next, in metres."
    )
    depth_m: float = Field(0.2, ge=0.01, le=1e3, description="The depth of one row, in metres.")
    sigma0_db: Decibels = Field(
        description="The radar cross section in hh for each unit of area of a row's face, in dB."
    )
    loss_per_row_db: float = Field(
        ge=0, le=60, description="The two-way loss through one row, in dB."
    )


Point = Sphere | Trihedral | Dihedral | Wire | Cylinder | Matrix
Distributed = Surface | Volume | RowCrop
SceneTarget = Annotated[Point | Distributed, Field(discriminator="kind")]


class Scene(Schema):
    """The targets that a simulated radar looks at.

    Targets do not shadow each other, and one beyond the radar's reach gives no echo.

    Examples
    --------
    A target is an object, or a dict with the keys of a scene file:

    >>> from sinclair.service.simulator import Scene, Sphere
    >>> ground = {"kind": "surface", "sigma0_db": -12}
    >>> scene = Scene(targets=[Sphere(diameter_m=0.3, range_m=10), ground])
    >>> [type(target).__name__ for target in scene.targets]
    ['Sphere', 'Surface']
    """

    targets: tuple[SceneTarget, ...] = Field(
        (),
        max_length=MAX_TARGETS,
        description=f"The targets. At most {MAX_DISTRIBUTED} may be surfaces, volumes or crops.",
    )
    random_phase: bool = Field(
        False,
        description="Whether each pulse or sweep has a random phase, as on a shaking platform.",
    )

    @model_validator(mode="after")
    def _few_are_distributed(self) -> Self:
        if sum(isinstance(target, Speckle) for target in self.targets) > MAX_DISTRIBUTED:
            raise InputError(f"a scene holds at most {MAX_DISTRIBUTED} distributed targets")
        return self


def read_scene(path: Path) -> Scene:
    """Read a scene from a file, which is JSON if its name ends in ``.json``, and else TOML."""
    read = read_json if path.suffix.lower() == ".json" else read_toml
    return validate(Scene, read(path), str(path))
