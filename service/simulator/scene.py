"""What stands before a simulated radar. Operators send scenes, so every number is bounded."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..core.errors import InputError
from ..core.schema import Schema
from .shapes import (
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

MAX_TARGETS = 24
MAX_DISTRIBUTED = 6
NEAREST_M = 0.5

Range = Annotated[float, Field(ge=NEAREST_M, le=1e5)]
Bearing = Annotated[float, Field(ge=-180, le=180)]
Velocity = Annotated[float, Field(ge=-300, le=300, description="Positive away from the radar.")]


class Placement(Schema):
    """Where a point target is, and how it moves along the line of sight."""

    range_m: Range = Field(description="At frame 0.")
    azimuth_deg: Bearing | None = Field(None, description="Unset: it stays on the beam's axis.")
    elevation_deg: Bearing | None = Field(None, description="Unset: it stays on the beam's axis.")
    above_ground_m: float | None = Field(
        None, ge=1e-3, le=1e4, description="If the ground reflects. Unset: the antenna's."
    )
    velocity_m_s: Velocity = 0.0
    travel_m: float | None = Field(
        None, ge=1e-3, le=1e5, description="It turns back after this far. Unset: it goes on."
    )


class Sphere(Placement, SphereShape):
    """A conducting sphere."""


class Trihedral(Placement, TrihedralShape):
    """A trihedral corner reflector."""


class Dihedral(Placement, DihedralShape):
    """A dihedral corner reflector."""


class Wire(Placement, WireShape):
    """A thin wire or a wire grid."""


class Cylinder(Placement, CylinderShape):
    """A conducting cylinder, seen broadside."""


class Matrix(Placement, MatrixShape):
    """A point with any scattering matrix."""


class Speckle(DistributedShape):
    """Many random scatterers."""

    steady: bool = Field(False, description="The same scatterers in every frame, not new ones.")
    velocity_m_s: Velocity = 0.0
    spread_m_s: float = Field(0.0, ge=0, le=100, description="Of the scatterers' velocities.")
    sector_deg: tuple[Bearing, Bearing] | None = Field(
        None, description="The azimuths that it lies between. Unset: all round."
    )

    @model_validator(mode="after")
    def _sector_ascends(self) -> Self:
        if self.sector_deg is not None and self.sector_deg[0] >= self.sector_deg[1]:
            raise InputError("sector_deg must go from low to high")
        return self


class Surface(Speckle, SurfaceShape):
    """Level ground, seen through the beam."""

    height_m: Range | None = Field(None, description="Of the antenna. Unset: the radar's own.")
    incidence_deg: float | None = Field(None, ge=0, le=89.5, description="Unset: the radar's own.")
    cosine_power: float = Field(0, ge=0, le=20, description="σ⁰ falls as this power of cos θ.")


class Volume(Speckle):
    """Rain, or anything else that fills the beam between two ranges."""

    kind: Literal["volume"] = "volume"
    start_m: Range
    stop_m: Range
    eta_db: Decibels = Field(description="Radar cross section in hh, in m² per m³.")

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.start_m >= self.stop_m:
            raise InputError("start_m must be less than stop_m")
        return self


class RowCrop(Speckle):
    """Rows of plants across the beam, each of which fills it and dims those behind."""

    kind: Literal["rows"] = "rows"
    range_m: Range = Field(description="Of the middle of the first row.")
    rows: int = Field(ge=1, le=100)
    spacing_m: float = Field(ge=0.01, le=1e3)
    depth_m: float = Field(0.2, ge=0.01, le=1e3, description="Of one row.")
    sigma0_db: Decibels = Field(description="In hh, per unit area of a row's face.")
    loss_per_row_db: float = Field(ge=0, le=60, description="Two-way.")


Point = Sphere | Trihedral | Dihedral | Wire | Cylinder | Matrix
Distributed = Surface | Volume | RowCrop
SceneTarget = Annotated[Point | Distributed, Field(discriminator="kind")]


class Scene(Schema):
    """Whatever lies beyond the radar's reach gives no echo."""

    targets: tuple[SceneTarget, ...] = Field((), max_length=MAX_TARGETS)
    random_phase: bool = Field(
        False, description="Each pulse or sweep has a random phase, as on a shaking platform."
    )

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if sum(isinstance(target, Speckle) for target in self.targets) > MAX_DISTRIBUTED:
            raise InputError(f"a scene holds at most {MAX_DISTRIBUTED} distributed targets")
        return self
