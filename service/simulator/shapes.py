"""What a target is, wherever it stands. Scenes and calibration campaigns share these."""

from __future__ import annotations

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.constants import speed_of_light

from ...calib import (
    cylinder_matrix,
    dihedral_amplitude,
    dihedral_matrix,
    rolled,
    sphere_amplitude,
    trihedral_amplitude,
    wire_matrix,
)
from ..core.errors import InputError
from ..core.schema import Schema

Size = Annotated[float, Field(ge=1e-4, le=10, description="Metres.")]
Angle = Annotated[float, Field(ge=-360, le=360)]
Decibels = Annotated[float, Field(ge=-200, le=100)]
Element = tuple[Decibels, Angle]

# Past this the Mie series is slow, and the specular echo alone is within -90 dB of it.
_OPTICAL_KA = 250


def to_complex(level_db: float, phase_deg: float) -> complex:
    return complex(10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg)))


class Rolled(Schema):
    """A target that can be turned about the line of sight."""

    roll_deg: Angle | None = Field(None, description="About the line of sight, from h towards v.")

    @property
    def roll(self) -> float:
        """In degrees: ``roll_deg``, on top of any ``angle_deg``."""
        return (self.roll_deg or 0.0) + self._roll_by_angle()

    def _roll_by_angle(self) -> float:
        """What the older key ``angle_deg`` says, whose sense depends on the target."""
        return 0.0


class PointShape(Rolled):
    """A target whose scattering matrix is known: an amplitude times a pattern."""

    @abstractmethod
    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """``[frequency]``, in metres."""

    def pattern(self) -> NDArray[np.complex128]:
        """``[2, 2]``. It is only rough for a cylinder, whose own changes with frequency."""
        return rolled(self._level_pattern(), np.radians(self.roll))

    def _level_pattern(self) -> NDArray[np.inexact]:
        return np.eye(2)

    @property
    def aperture_m(self) -> float:
        """The diagonal of the area whose echoes must arrive in phase."""
        return 0.0

    def matrices(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """``[frequency, receive, transmit]``, in metres."""
        return self.amplitude(frequency_hz)[:, None, None] * self.pattern()


class SphereShape(PointShape):
    """A conducting sphere. Its range is that of its centre."""

    kind: Literal["sphere"] = "sphere"
    diameter_m: float = Field(ge=1e-4, le=2)

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        ka = np.pi * self.diameter_m * frequency_hz / speed_of_light
        if ka.min() < _OPTICAL_KA:
            return sphere_amplitude(self.diameter_m, frequency_hz)
        return np.asarray(-self.diameter_m / 4 * np.exp(2j * ka) * (1 + 0.5j / ka))


class TrihedralShape(PointShape):
    """A trihedral corner reflector."""

    kind: Literal["trihedral"] = "trihedral"
    edge_m: Size
    faces: Literal["triangular", "square"] = "triangular"

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(trihedral_amplitude(self.edge_m, frequency_hz, self.faces), complex)

    @property
    def aperture_m(self) -> float:
        # Of a square as large as the part of its mouth that returns rays.
        return float(self.edge_m * np.sqrt(2 * 3 ** (0.5 if self.faces == "square" else -0.5)))


class DihedralShape(PointShape):
    """Two plates at right angles. Unrolled, the fold lies along h."""

    kind: Literal["dihedral"] = "dihedral"
    width_m: Size
    height_m: Size
    angle_deg: Angle = Field(0.0, description="The older key: minus roll_deg.")

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(dihedral_amplitude(self.width_m, self.height_m, frequency_hz), complex)

    def _level_pattern(self) -> NDArray[np.inexact]:
        return dihedral_matrix(0)

    def _roll_by_angle(self) -> float:
        return 0 - self.angle_deg

    @property
    def aperture_m(self) -> float:
        return float(np.hypot(np.sqrt(2) * self.width_m, self.height_m))


class WireShape(PointShape):
    """A thin wire or a wire grid. Unrolled, it lies along h."""

    kind: Literal["wire"] = "wire"
    rcs_dbsm: Decibels = Field(description="For a wave polarized along the wire.")
    angle_deg: Angle = Field(0.0, description="The older key: the same as roll_deg.")

    @model_validator(mode="after")
    def _has_an_angle(self) -> Self:
        if self.roll_deg is None and "angle_deg" not in self.model_fields_set:
            raise InputError("roll_deg is missing")
        return self

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), to_complex(self.rcs_dbsm, 0) / np.sqrt(4 * np.pi))

    def _level_pattern(self) -> NDArray[np.inexact]:
        return wire_matrix(0)

    def _roll_by_angle(self) -> float:
        return self.angle_deg


class CylinderShape(PointShape):
    """A conducting rod several wavelengths long, broadside on. Unrolled, it lies along h."""

    kind: Literal["cylinder"] = "cylinder"
    diameter_m: float = Field(ge=1e-5, le=1)
    length_m: Size

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return cylinder_matrix(self.diameter_m, self.length_m, frequency_hz)[:, 0, 0]

    def matrices(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        level = cylinder_matrix(self.diameter_m, self.length_m, frequency_hz)
        return rolled(level, np.radians(self.roll))

    def _level_pattern(self) -> NDArray[np.inexact]:
        return np.diag([1, 0.5])

    @property
    def aperture_m(self) -> float:
        return self.length_m


class MatrixShape(PointShape):
    """Any matrix. Each element is ``[dBsm, degrees]``, and zero if it is left out."""

    kind: Literal["matrix"] = "matrix"
    hh: Element | None = None
    hv: Element | None = Field(None, description="Received h, transmitted v.")
    vh: Element | None = Field(None, description="Unset: the same as hv.")
    vv: Element | None = None

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), 1 / np.sqrt(4 * np.pi), complex)

    def _level_pattern(self) -> NDArray[np.inexact]:
        elements = (self.hh, self.hv, self.vh or self.hv, self.vv)
        return np.array([to_complex(*e) if e else 0j for e in elements]).reshape(2, 2)


class DistributedShape(Schema):
    """A reciprocal distributed target whose cross-pol is uncorrelated with its co-pol."""

    vv_db: float = Field(0.0, ge=-100, le=60, description="Power, relative to hh.")
    hv_db: float = Field(-15.0, ge=-200, le=60, description="Power, relative to hh.")
    correlation: float = Field(0.7, ge=0, le=1, description="Between hh and vv.")
    phase_deg: Angle = Field(0.0, description="The angle of the mean of hh times conj(vv).")

    def mixing(self) -> NDArray[np.complex128]:
        """``[4, 3]``: turns three independent unit Gaussians into row-major vec S."""
        vv, hv = to_complex(self.vv_db, -self.phase_deg), to_complex(self.hv_db, 0)
        rest = np.sqrt(1 - self.correlation**2)
        return np.array([[1, 0, 0], [0, 0, hv], [0, 0, hv], [vv * self.correlation, vv * rest, 0]])

    def relative_covariance(self) -> NDArray[np.complex128]:
        """``[4, 4]`` of row-major vec S, over the power in hh."""
        mixing = self.mixing()
        return mixing @ mixing.conj().T


class SurfaceShape(DistributedShape):
    """Level ground of known sigma-nought."""

    kind: Literal["surface"] = "surface"
    sigma0_db: Decibels = Field(description="In hh, at the incidence of the measurement.")

    def covariance(self) -> NDArray[np.complex128]:
        """``[4, 4]`` of row-major vec S, per unit area."""
        return self.relative_covariance() * float(10 ** (self.sigma0_db / 10) / (4 * np.pi))
