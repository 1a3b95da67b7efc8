"""What a target is, wherever it stands. Scenes and calibration campaigns share these."""

from __future__ import annotations

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.constants import speed_of_light

from ...calib import (
    dihedral_amplitude,
    dihedral_matrix,
    sphere_amplitude,
    trihedral_amplitude,
    wire_matrix,
)
from ..schema import Schema

Size = Annotated[float, Field(ge=1e-4, le=10, description="Metres.")]
Angle = Annotated[float, Field(ge=-360, le=360)]
Decibels = Annotated[float, Field(ge=-200, le=100)]
Element = tuple[Decibels, Angle]

# Past this the Mie series is slow, and the specular echo alone is within -90 dB of it.
_OPTICAL_KA = 250


def to_complex(level_db: float, phase_deg: float) -> complex:
    return complex(10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg)))


class PointShape(Schema):
    """A target whose scattering matrix is known: an amplitude times a fixed pattern."""

    @abstractmethod
    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """``[frequency]``, in metres."""

    def pattern(self) -> NDArray[np.complex128]:
        return np.eye(2, dtype=complex)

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


class DihedralShape(PointShape):
    """Two plates at right angles, turned about the line of sight."""

    kind: Literal["dihedral"] = "dihedral"
    width_m: Size
    height_m: Size
    angle_deg: Angle = Field(
        0.0, description="Of the fold, from h away from v: opposite to a wire's."
    )

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(dihedral_amplitude(self.width_m, self.height_m, frequency_hz), complex)

    def pattern(self) -> NDArray[np.complex128]:
        return np.asarray(dihedral_matrix(np.radians(self.angle_deg)), complex)


class WireShape(PointShape):
    """A thin wire or a wire grid."""

    kind: Literal["wire"] = "wire"
    rcs_dbsm: Decibels = Field(description="For a wave polarized along the wire.")
    angle_deg: Angle = Field(description="From h towards v.")

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), to_complex(self.rcs_dbsm, 0) / np.sqrt(4 * np.pi))

    def pattern(self) -> NDArray[np.complex128]:
        return np.asarray(wire_matrix(np.radians(self.angle_deg)), complex)


class MatrixShape(PointShape):
    """Any matrix. Each element is ``[dBsm, degrees]``, and zero if it is left out."""

    kind: Literal["matrix"] = "matrix"
    hh: Element | None = None
    hv: Element | None = Field(None, description="Received h, transmitted v.")
    vh: Element | None = Field(None, description="Unset: the same as hv.")
    vv: Element | None = None

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), 1 / np.sqrt(4 * np.pi), complex)

    def pattern(self) -> NDArray[np.complex128]:
        elements = (self.hh, self.hv, self.vh or self.hv, self.vv)
        return np.array([to_complex(*e) if e else 0j for e in elements]).reshape(2, 2)


class Statistics(Schema):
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


class SurfaceShape(Statistics):
    """Level ground of known sigma-nought."""

    kind: Literal["surface"] = "surface"
    sigma0_db: Decibels = Field(description="In hh, at the incidence of the measurement.")

    def covariance(self) -> NDArray[np.complex128]:
        """``[4, 4]`` of row-major vec S, per unit area."""
        return self.relative_covariance() * float(10 ** (self.sigma0_db / 10) / (4 * np.pi))
