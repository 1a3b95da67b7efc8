"""The families of distortion that the methods fit, and the coordinates in which a fit moves.

Every family is a set of constraints on one complex parameter vector ``[frequency, slot]``::

    R = diag(ROW_H, ROW_V) · [[R_HH, R_HV],      T = [[1,    T_HV],
                              [R_VH, R_VV]]           [T_VH, T_VV]]

``T_hh`` is always 1, so ``R`` carries the gain. The slots PLATE_1 and PLATE_2 hold the phase
factors of the wave plates. ROW_H and ROW_V are 1, except while only the receivers' gains are being
fitted.

A :class:`DistortionFamily` says which slots are free. A :class:`Candidate` is one member of a
family: a solver makes one from its closed form, and ``least_squares.py`` improves it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..algebra import Complex, Real, matrix, power, singular
from ..plates import IDEAL_PLATE

Indices = NDArray[np.intp]
GainKind = Literal["complex", "real", "fixed"]
"""The gain is "real" if no target shows the common phase, and "fixed" if none shows the scale."""

_SLOTS = 11  # the length of the parameter vector, whose slots the next line names
R_HH, R_HV, R_VH, R_VV, T_HV, T_VH, T_VV, PLATE_1, PLATE_2, ROW_H, ROW_V = range(_SLOTS)
RECEIVE_SLOTS = slice(R_HH, R_VV + 1)
_TRANSMIT_SLOTS = slice(T_HV, T_VV + 1)
_PLATE_SLOTS = slice(PLATE_1, PLATE_2 + 1)
_ROW_SLOTS = slice(ROW_H, ROW_V + 1)

_ALL_OF_R = (R_HH, R_HV, R_VH, R_VV)
_BALANCE_NAMES = ("gain", "receive_imbalance", "transmit_imbalance")
_RECEIVER_NAMES = ("gain", "receive_imbalance", "receive_hv", "receive_vh")
_ALL_NAMES = (*_BALANCE_NAMES, "receive_hv", "receive_vh", "transmit_hv", "transmit_vh")


class DistortionParts(NamedTuple):
    """The matrices that a parameter vector stands for, or their derivatives."""

    receive: Complex
    transmit: Complex
    plates: Complex
    """``[..., 2]``: the wave plates' phase factors."""


@dataclass(frozen=True)
class DistortionFamily:
    """The distortions that a method considers."""

    free: tuple[int, ...]
    """The slots that are fitted. The others keep their starting values, or follow a constraint."""
    reported: tuple[str, ...]
    """The names that appear in ``Solution.parameters``."""
    constraint: Literal["none", "reciprocal", "unrotated", "equal_receivers"] = "none"
    """What ties some slots to others.

    "reciprocal" is ``R = R_hh·Tᵀ``. "unrotated" is ``T_hv = T_vh·T_vv``, which fixes a rotation of
    ``T`` that the targets cannot show. "equal_receivers" is ``R_vv = R_hh``, for a radar whose two
    receivers' gains cannot be told apart.
    """
    has_plates: bool = False

    def parts(self, vector: Complex) -> DistortionParts:
        """Return the matrices for parameter vectors ``[..., slot]``."""
        hv, vh, vv = (vector[..., slot] for slot in (T_HV, T_VH, T_VV))
        if self.constraint == "unrotated":
            hv = vh * vv
        transmit = matrix(1, hv, vh, vv)
        if self.constraint == "reciprocal":
            receive = vector[..., R_HH, None, None] * transmit.mT
        else:
            row_gains = vector[..., _ROW_SLOTS, None]
            receive = vector[..., RECEIVE_SLOTS].reshape(transmit.shape) * row_gains
        if self.constraint == "equal_receivers":
            receive[..., 1, 1] = receive[..., 0, 0]
        return DistortionParts(receive, transmit, vector[..., _PLATE_SLOTS])


FULL = DistortionFamily((*_ALL_OF_R, T_HV, T_VH, T_VV), _ALL_NAMES)
"""Any ``R`` and ``T``."""
DIAGONAL = DistortionFamily((R_HH, R_VV, T_VV), _BALANCE_NAMES)
"""Antennas without cross-talk."""
RECIPROCAL = DistortionFamily((R_HH, T_HV, T_VH, T_VV), _ALL_NAMES, "reciprocal")
"""A radar that transmits and receives along one path."""
UNROTATED = DistortionFamily((*_ALL_OF_R, T_VH, T_VV), _ALL_NAMES, "unrotated")
"""Any ``R``, and of the rotations of ``T`` the one that is nearest to diagonal."""
PLATES = DistortionFamily(
    (*_ALL_OF_R, T_VH, PLATE_1, PLATE_2),
    (*_RECEIVER_NAMES, "transmit_hv", "plate_1", "plate_2"),
    "unrotated",
    has_plates=True,
)
"""Wave plates and any ``R``. Since T_VV stays 1, the constraint gives ``T = [[1, c], [c, 1]]``."""
PURE_PLATES = DistortionFamily(
    (*_ALL_OF_R, PLATE_1, PLATE_2), (*_RECEIVER_NAMES, "plate_1", "plate_2"), has_plates=True
)
"""Wave plates and any ``R``, with no cross-talk in the transmit antenna."""
RECEIVE_GAINS = DistortionFamily((ROW_H, ROW_V), ("gain", "receive_imbalance"), has_plates=True)
"""A known coherent-on-receive radar whose two receivers' gains have drifted."""


def parameter_vector(receive: Complex, transmit: Complex, plates: Complex | None = None) -> Complex:
    """Return the vector ``[frequency, slot]`` for ``R`` and ``T``, each ``[frequency, 2, 2]``.

    Where a closed form has broken down and left a singular matrix, an ideal radar stands in. The
    fit can then go on, and its checks say what the measurements lack.
    """
    pivot = transmit[:, :1, :1]
    receive, transmit = receive * pivot, transmit / pivot
    broken = (singular(receive) | singular(transmit))[:, None, None]
    vector = np.ones((len(receive), _SLOTS), np.complex128)
    vector[:, RECEIVE_SLOTS] = np.where(broken, np.eye(2), receive).reshape(-1, 4)
    vector[:, _TRANSMIT_SLOTS] = np.where(broken, np.eye(2), transmit).reshape(-1, 4)[:, 1:]
    vector[:, _PLATE_SLOTS] = (
        IDEAL_PLATE if plates is None else np.where(np.isfinite(plates), plates, IDEAL_PLATE)
    )
    return vector


def with_sign(vector: Complex, sign: Real | float) -> Complex:
    """Return a copy that gives the opposite ``S_hv`` and ``S_vh`` wherever ``sign`` is −1.

    With ``F = diag(1, −1)``, the copy is ``R F`` and ``F T``. No co-pol element changes.
    """
    vector = vector.copy()
    vector[:, [R_HV, R_VV, T_VH, T_VV]] *= np.reshape(sign, (-1, 1))
    return vector


def crosstalk(parts: DistortionParts) -> Real:
    """Return the sum, over the four channels, of the share of power in the wrong polarization.

    The sum does not depend on the channels' gains. It is 0 for ideal antennas, 2 if h and v are
    swapped on one side, and 4 if they are swapped on both.
    """
    total = np.zeros(parts.receive.shape[:-2])
    for channels in (parts.receive, parts.transmit.mT):
        share = np.abs(channels) ** 2 / power(channels, -1)[..., None]
        total += share[..., 0, 1] + share[..., 1, 0]
    return total


@dataclass(frozen=True, eq=False)
class Candidate:
    """A distortion under trial, with the real coordinates in which the optimiser moves it.

    Each free slot has two coordinates, for its real and its imaginary part. The first free slot is
    the gain, which has fewer unless it is "complex". The coordinates are zero at the candidate, and
    are scaled so that a step of 1 is about as large as the matrix that it changes.
    """

    family: DistortionFamily
    vector: Complex
    """``[frequency, slot]``"""
    gain: GainKind = "complex"

    @classmethod
    def normalised(
        cls, family: DistortionFamily, vector: Complex, gain: GainKind = "complex"
    ) -> Candidate:
        """Return a candidate with ``R`` scaled to make ``R_hh`` real, or 1, as ``gain`` asks."""
        if gain != "complex":
            pivot = vector[:, R_HH, None]
            factor = np.exp(-1j * np.angle(pivot)) if gain == "real" else 1 / pivot
            vector = vector.copy()
            vector[:, RECEIVE_SLOTS] *= factor
        return cls(family, vector, gain)

    @cached_property
    def parts(self) -> DistortionParts:
        return self.family.parts(self.vector)

    @property
    def unknowns(self) -> int:
        """The number of real coordinates at each frequency."""
        return len(self._directions[0])

    def moved(self, step: Real) -> Complex:
        """Return the parameter vector at the coordinates ``step[frequency, coordinate]``."""
        slots, units = self._directions
        by_slot = (step * units) @ np.eye(len(self.family.free))[slots]
        return np.asarray(self.vector + (by_slot[:, :, None] * self._unit_steps).sum(1))

    def neighbours(self) -> tuple[DistortionParts, DistortionParts]:
        """Return the parts ``[frequency, free slot, ...]`` one step up and one down in each slot.

        Every measured quantity is analytic in each slot, and at most quadratic. So half the
        difference between the two neighbours is the exact derivative.
        """
        centre, steps = self.vector[:, None], self._unit_steps
        return self.family.parts(centre + steps), self.family.parts(centre - steps)

    def along_coordinates(self, derivative: Complex) -> Complex:
        """Turn a derivative ``[frequency, free slot, ...]`` into one for each coordinate."""
        slots, units = self._directions
        trailing_axes = (1,) * (derivative.ndim - 2)
        return np.take(derivative, slots, 1) * units.reshape(-1, *trailing_axes)

    @cached_property
    def _directions(self) -> tuple[Indices, Complex]:
        """For each coordinate: the free slot that it moves, and its direction, which is 1 or j."""
        count = len(self.family.free)
        slots, units = np.repeat(np.arange(count), 2), np.tile([1, 1j], count)
        kept = np.ones(2 * count, bool)
        kept[0] = self.gain != "fixed"
        kept[1] = self.gain == "complex"
        return slots[kept], units[kept]

    @cached_property
    def _unit_steps(self) -> Real:
        """``[frequency, free slot, slot]``: the change of the vector for one step in each slot."""
        size: Real = np.ones(self.vector.shape)
        size[:, RECEIVE_SLOTS] = np.sqrt(power(self.parts.receive, (1, 2)) / 2)[:, None]
        return np.asarray(size[:, None] * np.eye(_SLOTS)[list(self.family.free)])
