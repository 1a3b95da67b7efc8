"""Least squares over point targets: the general solver behind every polish.

What is unknown about a target enters linearly, or as a phase, so it is eliminated in closed form
(variable projection). Only the distortion is iterated on, however many targets there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..algebra import Complex, Mask, Real, adjoint, power, vec_operator
from ..errors import UndeterminedError
from ..plates import State, transmitted_fields
from .levenberg_marquardt import Linearised, descend
from .models import Chart, Parts, Rows

RECIPROCAL_BASIS = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0]], np.complex128)
DIAGONAL_BASIS = RECIPROCAL_BASIS[:2]
_TURN = np.array([[0, -1], [1, 0]])


@dataclass(frozen=True, eq=False)
class Observation:
    """Measurements of targets ``vec S = exp(jφ)·known + Σ cᵢ·basis[i]``, with any ``cᵢ``."""

    name: str
    values: Complex
    """``[frequency, n, element]``: the elements that were measured."""
    used: Mask
    """Which elements those are, of row-major ``Z``, or of ``[(h, v), state]``."""
    known: Complex | None
    """``[frequency, 1, 4]``"""
    basis: Complex | None
    """``[frequency, unknown, 4]``"""
    unknown_phase: bool
    noise: Real | None
    """``[frequency]``: the rms of one complex element."""
    states: tuple[State, ...] | None
    """Set if fields were measured, through wave plates."""
    count: int
    """The number of targets. Many are held as four that have the same second moments."""
    errors: tuple[float, float] = (0.0, 0.0)
    """The standard errors of the target's amplitude, as a share, and of its roll."""

    @classmethod
    def of(
        cls,
        name: str,
        measured: Complex,
        *,
        known: Complex | None = None,
        basis: Complex | None = None,
        unknown_phase: bool = False,
        noise: Real | None = None,
        states: tuple[State, ...] | None = None,
    ) -> Observation:
        """From ``measured[(n,) frequency, 2, 2 or state]``, in which NaN was not measured."""
        frequencies = measured.shape[-3]
        values = measured.reshape(-1, frequencies, 2 * measured.shape[-1]).swapaxes(0, 1)
        used = ~np.isnan(values[0, 0])
        values, count = values[..., used], values.shape[1]
        if known is not None:
            known = np.broadcast_to(known.reshape(-1, 1, 4), (frequencies, 1, 4))
            if not power(values, (1, 2)).all():
                raise UndeterminedError(f"{name} holds no signal: measure it again")
        if basis is not None:
            basis = np.broadcast_to(basis, (frequencies, *basis.shape[-2:]))
        if count > 4:
            values = np.asarray(np.linalg.qr(values, "r"))
        return cls(name, values, used, known, basis, unknown_phase, noise, states, count)

    def take(self, rows: Rows) -> Observation:
        arrays = {name: getattr(self, name) for name in ("values", "known", "basis", "noise")}
        return replace(self, **{k: v[rows] for k, v in arrays.items() if v is not None})

    @cached_property
    def weight(self) -> Real:
        return np.ones((1, 1, 1)) if self.noise is None else 1 / self.noise[:, None, None]

    @cached_property
    def power(self) -> Real:
        """``[frequency]``, on the scale of the cost."""
        return power(self.values * self.weight, (1, 2))


class Radar:
    """The linear maps from ``vec S`` to what is measured, and their derivatives, at one state."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self._maps: dict[tuple[State, ...] | None, Complex] = {}
        self._derivatives: dict[tuple[State, ...] | None, Complex] = {}

    def map(self, states: tuple[State, ...] | None) -> Complex:
        """``[frequency, 4, element]``, for row vectors."""
        if states not in self._maps:
            self._maps[states] = _map(self.chart.parts, states)
        return self._maps[states]

    def derivative(self, states: tuple[State, ...] | None) -> Complex:
        """``[frequency, 4, free slot, element]``"""
        if states not in self._derivatives:
            up, down = (_map(parts, states) for parts in self._neighbours)
            self._derivatives[states] = np.ascontiguousarray((up - down).swapaxes(1, 2)) / 2
        return self._derivatives[states]

    @cached_property
    def _neighbours(self) -> tuple[Parts, Parts]:
        return self.chart.neighbours()


def _map(parts: Parts, states: tuple[State, ...] | None) -> Complex:
    transmit = parts.transmit
    if states is not None:
        sent = transmitted_fields(states, parts.plates[..., 0], parts.plates[..., 1])
        transmit = (
            transmit[..., :1] * sent[..., None, :, 0] + transmit[..., 1:] * sent[..., None, :, 1]
        )
    return vec_operator(parts.receive, transmit).mT


class Projection:
    """One observation, with its targets' unknowns set to suit a radar best."""

    def __init__(self, observation: Observation, radar: Radar) -> None:
        self.observation, self._radar = observation, radar
        linear = radar.map(observation.states)[..., observation.used] * observation.weight
        self._linear = linear
        self.residual = observation.values * observation.weight
        self.targets = np.zeros((*self.residual.shape[:2], 4), np.complex128)
        self.unexplained: Complex | None = None
        self.span: Complex | None = None
        if observation.basis is not None:
            self.span = observation.basis @ linear
            gram = self.span @ adjoint(self.span)
            ridge = 1e-15 * np.abs(gram).max(2, keepdims=True) + 1e-290
            solver = np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), self.span).conj().mT
            self._to_target = solver @ observation.basis
            self.unexplained = np.eye(linear.shape[2]) - solver @ self.span
        if observation.known is not None:
            echo = observation.known @ linear
            self.visible = self._project(echo)
            turn = np.ones((1, 1, 1), np.complex128)
            if observation.unknown_phase:
                overlap = (self.residual * self.visible.conj()).sum(2, keepdims=True)
                turn = np.exp(1j * np.angle(overlap))
            self.visible = self.visible * turn
            self.targets += observation.known * turn
            self.residual = self.residual - echo * turn
        if self.unexplained is not None:
            self.targets += self.residual @ self._to_target
            self.residual = self._project(self.residual)

    def _project(self, rows: Complex) -> Complex:
        return rows if self.unexplained is None else rows @ self.unexplained

    @property
    def spare(self) -> int:
        """The real equations that are left for the distortion."""
        rank = 0
        if self.span is not None and np.isfinite(middle := self.span[len(self.span) // 2]).all():
            rank = int(np.linalg.matrix_rank(middle))
        elements = int(self.observation.used.sum()) - rank
        return self.observation.count * max(2 * elements - self.observation.unknown_phase, 0)

    def real_residual(self) -> Real:
        return _real(self.residual.reshape(len(self.residual), -1))

    def jacobian(self) -> Real:
        """``[frequency, coordinate, real element]``, less what the unknowns can absorb."""
        jacobian = self._jacobian(self.targets)
        if self.observation.unknown_phase:
            turning = _real(1j * self.visible)
            turning = turning / np.sqrt((turning**2).sum(2, keepdims=True) + 1e-290)
            jacobian -= (jacobian @ turning.mT) * turning
        return jacobian

    def mistakes(self) -> Real:
        """``[frequency, (size, roll), real element]``: the residual that each would leave.

        They are an error of one neper in the target's amplitude, and of a radian in its roll.
        """
        targets = self.targets.reshape(*self.targets.shape[:2], 2, 2)
        turning = (_TURN @ targets - targets @ _TURN).reshape(self.targets.shape)
        roll = self._project(turning @ self._linear)
        size = 0 * roll if self.observation.known is None else self.visible
        return _real(np.stack([size, roll], 1).reshape(len(roll), 2, -1))

    def noise_curvature(self) -> Real | float:
        """What noise of unit variance, mistaken for the targets, adds to the curvature."""
        if self.unexplained is None:
            return 0.0
        jacobian = self._jacobian(self._to_target)
        return self.observation.count * (jacobian @ jacobian.mT)

    def _jacobian(self, targets: Complex) -> Real:
        observation = self.observation
        derivative = self._radar.derivative(observation.states)
        frequencies, _, slots, elements = derivative.shape
        change = (targets * observation.weight) @ derivative.reshape(frequencies, 4, -1)
        change = change.reshape(frequencies, -1, slots, elements).swapaxes(1, 2)
        change = self._project(change.reshape(frequencies, -1, elements)[..., observation.used])
        return _real(self._radar.chart.along_coordinates(change.reshape(frequencies, slots, -1)))


def _real(values: NDArray[np.complexfloating]) -> Real:
    return np.ascontiguousarray(values).view(np.float64)


def project(observations: Sequence[Observation], chart: Chart) -> list[Projection]:
    radar = Radar(chart)
    return [Projection(observation, radar) for observation in observations]


def cost_of(observations: Sequence[Observation], chart: Chart) -> Real:
    cost = np.sum([power(p.residual, (1, 2)) for p in project(observations, chart)], 0)
    return np.where(np.isfinite(cost), cost, np.inf)


def polish(observations: Sequence[Observation], start: Chart) -> tuple[Chart, Real]:
    """The least-squares solution nearest to ``start``, and its cost at each frequency."""

    def chart(state: Complex) -> Chart:
        return replace(start, state=state)

    def linearise(state: Complex, rows: Rows) -> Linearised:
        projections = project([each.take(rows) for each in observations], chart(state))
        return Linearised.of(
            np.concatenate([p.real_residual() for p in projections], 1),
            np.concatenate([p.jacobian() for p in projections], 2),
        )

    state, cost = descend(start.state, linearise, lambda state, step: chart(state).moved(step))
    return Chart.around(start.model, state, start.gain), cost
