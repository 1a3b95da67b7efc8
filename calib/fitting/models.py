"""The families of distortion that the methods fit, as constraints on one vector of numbers.

A state is complex ``[frequency, slot]``. ``T_hh`` is always 1, so ``R`` carries the gain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..algebra import Complex, Real, matrix, power, singular

Rows = NDArray[np.intp]
Gain = Literal["complex", "real", "fixed"]

_SLOTS = 11
R_HH, R_HV, R_VH, R_VV, T_HV, T_VH, T_VV, PLATE_1, PLATE_2, ROW_H, ROW_V = range(_SLOTS)
_RECEIVE = (R_HH, R_HV, R_VH, R_VV)
_BALANCE = ("gain", "receive_imbalance", "transmit_imbalance")
_RECEIVER = ("gain", "receive_imbalance", "receive_hv", "receive_vh")
_ALL = (*_BALANCE, "receive_hv", "receive_vh", "transmit_hv", "transmit_vh")


class Parts(NamedTuple):
    receive: Complex
    transmit: Complex
    plates: Complex
    """``[..., 2]``"""


@dataclass(frozen=True)
class Model:
    free: tuple[int, ...]
    reported: tuple[str, ...]
    tie: Literal["none", "reciprocal", "unrotated", "level"] = "none"
    """With "level", R_vv is R_hh: the two receivers' gains cannot be told apart."""
    has_plates: bool = False

    def parts(self, state: Complex) -> Parts:
        hv, vh, vv = (state[..., slot] for slot in (T_HV, T_VH, T_VV))
        if self.tie == "unrotated":
            hv = vh * vv
        transmit = matrix(1, hv, vh, vv)
        if self.tie == "reciprocal":
            receive = state[..., R_HH, None, None] * transmit.mT
        else:
            receive = state[..., :4].reshape(transmit.shape) * state[..., ROW_H:, None]
        if self.tie == "level":
            receive[..., 1, 1] = receive[..., 0, 0]
        return Parts(receive, transmit, state[..., PLATE_1:ROW_H])


FULL = Model((*_RECEIVE, T_HV, T_VH, T_VV), _ALL)
DIAGONAL = Model((R_HH, R_VV, T_VV), _BALANCE)
RECIPROCAL = Model((R_HH, T_HV, T_VH, T_VV), _ALL, "reciprocal")
UNROTATED = Model((*_RECEIVE, T_VH, T_VV), _ALL, "unrotated")
PLATES = Model(
    (*_RECEIVE, T_VH, PLATE_1, PLATE_2),
    (*_RECEIVER, "transmit_hv", "plate_1", "plate_2"),
    "unrotated",  # with T_vv = 1, that is [[1, c], [c, 1]]
    has_plates=True,
)
PURE_PLATES = Model(
    (*_RECEIVE, PLATE_1, PLATE_2), (*_RECEIVER, "plate_1", "plate_2"), has_plates=True
)
RECEIVE_GAINS = Model((ROW_H, ROW_V), ("gain", "receive_imbalance"), has_plates=True)


def state_of(receive: Complex, transmit: Complex, plates: Complex | None = None) -> Complex:
    """Where a closed form has broken down, an ideal radar stands in, so that a fit can say why."""
    pivot = transmit[:, :1, :1]
    receive, transmit = receive * pivot, transmit / pivot
    broken = (singular(receive) | singular(transmit))[:, None, None]
    state = np.ones((len(receive), _SLOTS), np.complex128)
    state[:, :4] = np.where(broken, np.eye(2), receive).reshape(-1, 4)
    state[:, T_HV:PLATE_1] = np.where(broken, np.eye(2), transmit).reshape(-1, 4)[:, 1:]
    state[:, PLATE_1:ROW_H] = -1j if plates is None else np.where(np.isfinite(plates), plates, -1j)
    return state


def with_sign(state: Complex, sign: Real | float) -> Complex:
    """Where ``sign`` is −1, the solution that gives the opposite ``S_hv`` and ``S_vh``."""
    state = state.copy()
    state[:, [R_HV, R_VV, T_VH, T_VV]] *= np.reshape(sign, (-1, 1))
    return state


def crosstalk(parts: Parts) -> Real:
    """A measure of how far from diagonal a solution is, whatever its channels' gains."""
    total = np.zeros(parts.receive.shape[:-2])
    for rows in (parts.receive, parts.transmit.mT):
        share = np.abs(rows) ** 2 / power(rows, -1)[..., None]
        total += share[..., 0, 1] + share[..., 1, 0]
    return total


@dataclass(frozen=True, eq=False)
class Chart:
    """Real coordinates of order one around a state: what the optimiser moves."""

    model: Model
    state: Complex
    gain: Gain = "complex"
    """It is real if the common phase cannot be observed, and fixed if nor can the scale."""

    @classmethod
    def around(cls, model: Model, state: Complex, gain: Gain = "complex") -> Chart:
        if gain != "complex":
            pivot = state[:, :1]
            state = state.copy()
            state[:, :4] *= np.exp(-1j * np.angle(pivot)) if gain == "real" else 1 / pivot
        return cls(model, state, gain)

    @cached_property
    def _axes(self) -> tuple[Rows, Complex]:
        """For each coordinate: which free slot it moves, and whether along 1 or j."""
        count = len(self.model.free)
        slots, units = np.repeat(np.arange(count), 2), np.tile([1, 1j], count)
        kept = np.ones(2 * count, bool)
        kept[:2] = self.gain != "fixed", self.gain == "complex"
        return slots[kept], units[kept]

    @cached_property
    def _steps(self) -> Real:
        """``[frequency, free slot, slot]``: one unit of each."""
        size: Real = np.ones(self.state.shape)
        size[:, :4] = np.sqrt(power(self.parts.receive, (1, 2)) / 2)[:, None]
        return np.asarray(size[:, None] * np.eye(_SLOTS)[list(self.model.free)])

    @cached_property
    def parts(self) -> Parts:
        return self.model.parts(self.state)

    @property
    def size(self) -> int:
        return len(self._axes[0])

    def take(self, rows: Rows) -> Chart:
        return Chart(self.model, self.state[rows], self.gain)

    def moved(self, step: Real) -> Complex:
        """The state at ``step[frequency, coordinate]``."""
        slots, units = self._axes
        along = (step * units) @ np.eye(len(self.model.free))[slots]
        return np.asarray(self.state + (along[:, :, None] * self._steps).sum(1))

    def neighbours(self) -> tuple[Parts, Parts]:
        """The parts ``[frequency, free slot, ...]`` one unit up and one down.

        All that is measured is analytic, and at most quadratic in each slot, so half the
        difference between the two is the exact derivative.
        """
        centre = self.state[:, None]
        return self.model.parts(centre + self._steps), self.model.parts(centre - self._steps)

    def along_coordinates(self, derivative: Complex) -> Complex:
        """``[frequency, free slot, ...]`` to ``[frequency, coordinate, ...]``."""
        slots, units = self._axes
        return np.take(derivative, slots, 1) * units.reshape(-1, *[1] * (derivative.ndim - 2))
