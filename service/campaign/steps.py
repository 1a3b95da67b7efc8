"""One step of a campaign: what stands before the radar, and how to measure it."""

from __future__ import annotations

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ...calib import dihedral_matrix, wire_matrix
from ...calib.polarimetry import covariance_from_mueller
from ..schema import Schema
from ..simulator.shapes import (
    Angle,
    DihedralShape,
    MatrixShape,
    PointShape,
    SphereShape,
    SurfaceShape,
    TrihedralShape,
    WireShape,
)

Distance = Annotated[float, Field(gt=0, le=1e7)]


class Background(Schema):
    """The site without a target, but with its stand."""

    kind: Literal["background"] = "background"


class Depolarizer(Schema):
    """Any reciprocal point target with strong cross-pol. Its matrix need not be known."""

    kind: Literal["depolarizer"] = "depolarizer"
    like: Literal["dihedral", "wire"] = "dihedral"
    angle_deg: Angle | None = Field(None, description="Rough. It settles the sign of cross-pol.")


class Symmetric(Schema):
    """A point target without cross-pol whose hh and vv differ. They need not be known."""

    kind: Literal["symmetric"] = "symmetric"


class Scatterers(Schema):
    """Two or more unlike reciprocal scatterers, all unknown: trees, buildings, a field."""

    kind: Literal["scene"] = "scene"


Row = tuple[float, float, float, float]


class MuellerSurface(Schema):
    """A surface known by its differential Mueller matrix, as another radar measured it."""

    kind: Literal["mueller"] = "mueller"
    matrix: tuple[Row, Row, Row, Row] = Field(
        description="For modified Stokes vectors. Sigma-nought in vv is 4π times the first entry."
    )

    def covariance(self) -> NDArray[np.complex128]:
        """``[4, 4]`` of row-major vec S, per unit area."""
        return covariance_from_mueller(np.array(self.matrix))


Area = SurfaceShape | MuellerSurface
Target = Annotated[
    SphereShape
    | TrihedralShape
    | DihedralShape
    | WireShape
    | MatrixShape
    | Area
    | Depolarizer
    | Symmetric
    | Scatterers
    | Background,
    Field(discriminator="kind"),
]


class Step(Schema):
    """A target, and where to look for it."""

    name: str = Field(min_length=1, max_length=100)
    target: Target
    instruction: str = Field("", max_length=1000, description="What the operator has to do.")
    frames: int = Field(10**9, ge=1, description="The most to average. Unset: all there are.")
    range_m: Distance | None = Field(
        None, description="Rough: the peak is sought within the gate round it. Unset: anywhere."
    )
    start_m: Distance | None = Field(None, description="The nearest range to use or search.")
    stop_m: Distance | None = Field(None, description="The farthest range to use or search.")
    gate_m: Distance | None = Field(None, description="The gate's width. Unset: 16 range cells.")
    frequencies: int | None = Field(
        None,
        ge=1,
        le=4096,
        description="How many to solve at. Unset: 65, or 1 for an FM-CW radar with a polarizer.",
    )
    known_size: bool = Field(True, description="False trusts its matrix only up to a factor.")
    optional: bool = False
    test: bool = Field(False, description="It checks the calibration, and has no part in it.")

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.start_m and self.stop_m and self.start_m >= self.stop_m:
            raise ValueError("start_m must be less than stop_m")
        return self


def rough_pattern(target: Target) -> NDArray[np.inexact] | None:
    """``[2, 2]``: the target's matrix up to a factor, if that is known even roughly."""
    if isinstance(target, PointShape):
        return target.pattern()
    if isinstance(target, Depolarizer) and target.angle_deg is not None:
        matrix = wire_matrix if target.like == "wire" else dihedral_matrix
        return matrix(np.radians(target.angle_deg))
    return None


def role(target: Target) -> str:
    """The part that it can play: "isotropic", "symmetric", "depolarizer", or else its kind."""
    if not isinstance(target, PointShape):
        return "surface" if isinstance(target, Area) else target.kind
    (hh, hv), (vh, vv) = pattern = target.pattern()
    nothing = 1e-6 * np.abs(pattern).max()
    if max(abs(hv), abs(vh)) > nothing:
        return "depolarizer"
    return "symmetric" if abs(hh - vv) > nothing else "isotropic"
