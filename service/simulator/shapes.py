"""The shapes of targets and their theoretical scattering, apart from where they stand.

A simulated scene (``scene.py``) adds a place to each shape. A calibration campaign takes the same
models as the keys of its steps, and compares its measurements with their matrices. The formulas are
in ``calib/targets.py``. A matrix ``S`` is in metres, so that the radar cross section is ``4π|S|²``.
The bounds on the fields are chosen limits, wide enough for any practical target.
"""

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

Size = Annotated[float, Field(ge=1e-4, le=10)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Decibels = Annotated[float, Field(ge=-200, le=100)]
Element = tuple[Decibels, Angle]

KIND_DESCRIPTION = "The kind of target, which decides what its other keys are."

# ka is a sphere's circumference in wavelengths. Past this value the Mie series is slow, and the
# specular echo alone is within -90 dB of it.
_OPTICAL_KA = 250


def to_complex(level_db: float, phase_deg: float) -> complex:
    """Return the complex amplitude that has this level and this phase."""
    return complex(10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg)))


class Rolled(Schema):
    """A target that can be turned about the line of sight."""

    roll_deg: Angle | None = Field(
        None, description="The roll about the line of sight, in degrees from h towards v."
    )

    @property
    def roll(self) -> float:
        """The whole roll in degrees: ``roll_deg``, plus whatever ``angle_deg`` adds."""
        return (self.roll_deg or 0.0) + self._roll_by_angle()

    def _roll_by_angle(self) -> float:
        """Return the roll from the older key ``angle_deg``, whose sign depends on the target."""
        return 0.0


class PointShape(Rolled):
    """A target whose scattering matrix is known: an amplitude times a pattern."""

    @abstractmethod
    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Return the factor that turns :meth:`pattern` into the target's scattering matrix.

        Parameters
        ----------
        frequency_hz : ndarray
            ``[frequency]``: the radio frequencies.

        Returns
        -------
        ndarray
            The complex amplitude in metres, ``[frequency]``.
        """

    def pattern(self) -> NDArray[np.complex128]:
        """Return the part of the target's matrix that does not depend on frequency, with its roll.

        The pattern of a cylinder is only approximate, because the true one changes with frequency.

        Returns
        -------
        ndarray
            The complex pattern, ``[receive, transmit]``.
        """
        return rolled(self._unrolled_pattern(), np.radians(self.roll))

    def _unrolled_pattern(self) -> NDArray[np.inexact]:
        """Return the pattern with no roll."""
        return np.eye(2)

    @property
    def aperture_m(self) -> float:
        """The diagonal of the area whose echoes must arrive in phase, which sets the far field."""
        return 0.0

    def matrices(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Return the target's theoretical scattering matrix at each frequency.

        Parameters
        ----------
        frequency_hz : ndarray
            ``[frequency]``: the radio frequencies.

        Returns
        -------
        ndarray
            The complex matrices in metres, ``[frequency, receive, transmit]``.
        """
        return self.amplitude(frequency_hz)[:, None, None] * self.pattern()


class SphereShape(PointShape):
    """A conducting sphere. Its range is that of its centre."""

    kind: Literal["sphere"] = Field("sphere", description=KIND_DESCRIPTION)
    diameter_m: float = Field(ge=1e-4, le=2, description="The sphere's diameter, in metres.")

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        ka = np.pi * self.diameter_m * frequency_hz / speed_of_light
        if ka.min() < _OPTICAL_KA:
            return sphere_amplitude(self.diameter_m, frequency_hz)
        # This is the specular echo from the front of the sphere, with its first correction in 1/ka.
        return np.asarray(-self.diameter_m / 4 * np.exp(2j * ka) * (1 + 0.5j / ka))


class TrihedralShape(PointShape):
    """A trihedral corner reflector."""

    kind: Literal["trihedral"] = Field("trihedral", description=KIND_DESCRIPTION)
    edge_m: Size = Field(description="The length of each edge that meets at the corner, in metres.")
    faces: Literal["triangular", "square"] = Field(
        "triangular", description="The shape of the three faces."
    )

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(trihedral_amplitude(self.edge_m, frequency_hz, self.faces), complex)

    @property
    def aperture_m(self) -> float:
        # The area that returns rays is √3 times the edge squared with square faces, and 1/√3 times
        # with triangles. This is the diagonal of a square of that area.
        return float(self.edge_m * np.sqrt(2 * 3 ** (0.5 if self.faces == "square" else -0.5)))


class DihedralShape(PointShape):
    """A dihedral: two plates at right angles. With no roll, the fold lies along h."""

    kind: Literal["dihedral"] = Field("dihedral", description=KIND_DESCRIPTION)
    width_m: Size = Field(description="The width of one plate, away from the fold, in metres.")
    height_m: Size = Field(description="The length of the plates along the fold, in metres.")
    angle_deg: Angle = Field(
        0.0,
        description="An older key for the roll, in degrees. Its sign is opposite to roll_deg's.",
    )

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.asarray(dihedral_amplitude(self.width_m, self.height_m, frequency_hz), complex)

    def _unrolled_pattern(self) -> NDArray[np.inexact]:
        return dihedral_matrix(0)

    def _roll_by_angle(self) -> float:
        return 0 - self.angle_deg  # unlike a plain minus, this never gives -0

    @property
    def aperture_m(self) -> float:
        return float(np.hypot(np.sqrt(2) * self.width_m, self.height_m))


class WireShape(PointShape):
    """A thin wire or a wire grid. With no roll, it lies along h."""

    kind: Literal["wire"] = Field("wire", description=KIND_DESCRIPTION)
    rcs_dbsm: Decibels = Field(
        description="The radar cross section for a wave polarized along the wire, in dBsm."
    )
    angle_deg: Angle = Field(
        0.0, description="An older key for the roll, in degrees, with the same sign as roll_deg."
    )

    @model_validator(mode="after")
    def _has_an_angle(self) -> Self:
        if self.roll_deg is None and "angle_deg" not in self.model_fields_set:
            raise InputError("roll_deg is missing")
        return self

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), to_complex(self.rcs_dbsm, 0) / np.sqrt(4 * np.pi))

    def _unrolled_pattern(self) -> NDArray[np.inexact]:
        return wire_matrix(0)

    def _roll_by_angle(self) -> float:
        return self.angle_deg


class CylinderShape(PointShape):
    """A conducting rod several wavelengths long, seen broadside. With no roll, it lies along h."""

    kind: Literal["cylinder"] = Field("cylinder", description=KIND_DESCRIPTION)
    diameter_m: float = Field(ge=1e-5, le=1, description="The cylinder's diameter, in metres.")
    length_m: Size = Field(description="The cylinder's length, in metres.")

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return cylinder_matrix(self.diameter_m, self.length_m, frequency_hz)[:, 0, 0]

    def matrices(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        unrolled = cylinder_matrix(self.diameter_m, self.length_m, frequency_hz)
        return rolled(unrolled, np.radians(self.roll))

    def _unrolled_pattern(self) -> NDArray[np.inexact]:
        # The echo across the axis runs from 0 for a thin rod to 1 for a thick one. This is midway.
        return np.diag([1, 0.5])

    @property
    def aperture_m(self) -> float:
        return self.length_m


class MatrixShape(PointShape):
    """A point target with any scattering matrix, given element by element."""

    kind: Literal["matrix"] = Field("matrix", description=KIND_DESCRIPTION)
    hh: Element | None = Field(
        None, description="The element hh, as [dBsm, degrees]. By default it is zero."
    )
    hv: Element | None = Field(
        None,
        description="The element hv (received h, transmitted v), as [dBsm, degrees]. "
        "By default it is zero.",
    )
    vh: Element | None = Field(
        None, description="The element vh, as [dBsm, degrees]. By default it equals hv."
    )
    vv: Element | None = Field(
        None, description="The element vv, as [dBsm, degrees]. By default it is zero."
    )

    def amplitude(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        return np.full(len(frequency_hz), 1 / np.sqrt(4 * np.pi), complex)

    def _unrolled_pattern(self) -> NDArray[np.inexact]:
        elements = (self.hh, self.hv, self.vh or self.hv, self.vv)
        return np.array([to_complex(*e) if e else 0j for e in elements]).reshape(2, 2)


class DistributedShape(Schema):
    """A reciprocal distributed target whose cross-pol is uncorrelated with its co-pol."""

    vv_db: float = Field(
        0.0, ge=-100, le=60, description="The power in vv relative to that in hh, in dB."
    )
    hv_db: float = Field(
        -15.0, ge=-200, le=60, description="The power in hv relative to that in hh, in dB."
    )
    correlation: float = Field(
        0.7, ge=0, le=1, description="The magnitude of the correlation between hh and vv."
    )
    phase_deg: Angle = Field(
        0.0, description="The phase of the mean of hh times the conjugate of vv, in degrees."
    )

    def mixing(self) -> NDArray[np.complex128]:
        """Return the matrix that gives random scatterers this target's covariance.

        Returns
        -------
        ndarray
            ``[4, 3]``: turns three independent complex Gaussians of unit power into (hh, hv, vh,
            vv), with unit power in hh.
        """
        vv = to_complex(self.vv_db, -self.phase_deg)
        hv = to_complex(self.hv_db, 0)
        uncorrelated = np.sqrt(1 - self.correlation**2)
        return np.array(
            [[1, 0, 0], [0, 0, hv], [0, 0, hv], [vv * self.correlation, vv * uncorrelated, 0]]
        )

    def relative_covariance(self) -> NDArray[np.complex128]:
        """Return the target's covariance matrix, relative to its power in hh.

        Returns
        -------
        ndarray
            The complex covariance of (hh, hv, vh, vv), ``[4, 4]``.
        """
        mixing = self.mixing()
        return mixing @ mixing.conj().T


class SurfaceShape(DistributedShape):
    """Level ground whose backscattering coefficient σ⁰ is known."""

    kind: Literal["surface"] = Field("surface", description=KIND_DESCRIPTION)
    sigma0_db: Decibels = Field(description="σ⁰ in hh at the incidence of the measurement, in dB.")

    def covariance(self) -> NDArray[np.complex128]:
        """Return the covariance matrix of one square metre of the surface.

        Returns
        -------
        ndarray
            The complex covariance of (hh, hv, vh, vv), ``[4, 4]``. Its first entry is ``σ⁰/4π``.
        """
        return self.relative_covariance() * float(10 ** (self.sigma0_db / 10) / (4 * np.pi))
