"""Fitting a distortion to point targets by least squares, with variable projection.

Every solver for point targets calls :func:`refine` on its first guess. At each frequency, the cost
is the sum over the observations of ``|Z − R S T|² / noise²``.

What is unknown about a target enters linearly, or as one phase. So for any trial distortion its
best value has a closed form, and only the distortion is iterated on, however many targets there
are. This is variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 413-432, 1973). The
Jacobian here is the change in ``R S T``, less the part that the targets' unknowns could absorb.

Vectors are rows, so a linear map multiplies from the right. A "real element" is the real or the
imaginary part of one measured element.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..algebra import TINY, Complex, Real, adjoint, power, vec_operator
from ..plates import State, transmitted_fields
from .levenberg_marquardt import QuadraticCost, minimise
from .models import Candidate, DistortionParts, Indices
from .observations import Observation

# The derivative of the rotation Q(α) at α = 0. So a small roll changes S by α·(G S − S G).
_ROLL_GENERATOR = np.array([[0, -1], [1, 0]])
# A ridge at the level of rounding, relative to the Gram matrix. It keeps that matrix invertible
# when no measured element depends on one of a target's unknowns.
_RIDGE = 1e-15

_States = tuple[State, ...] | None


class _ForwardModel:
    """The linear map from ``vec S`` to what a candidate radar measures, and its derivative.

    Both are kept for each set of transmit states, since many observations share one.
    """

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self._maps: dict[_States, Complex] = {}
        self._derivatives: dict[_States, Complex] = {}

    def map(self, states: _States) -> Complex:
        """Return the map as ``[frequency, 4, element]``."""
        if states not in self._maps:
            self._maps[states] = _measurement_map(self.candidate.parts, states)
        return self._maps[states]

    def derivative(self, states: _States) -> Complex:
        """Return the map's derivative as ``[frequency, 4, free slot, element]``."""
        if states not in self._derivatives:
            up, down = (_measurement_map(parts, states) for parts in self._neighbours)
            self._derivatives[states] = np.ascontiguousarray((up - down).swapaxes(1, 2)) / 2
        return self._derivatives[states]

    @cached_property
    def _neighbours(self) -> tuple[DistortionParts, DistortionParts]:
        return self.candidate.neighbours()


def _measurement_map(parts: DistortionParts, states: _States) -> Complex:
    """Return ``(R ⊗ Tᵀ)ᵀ``. With wave plates, ``T`` takes in the field sent in each state."""
    transmit = parts.transmit
    if states is not None:
        sent = transmitted_fields(states, parts.plates[..., 0], parts.plates[..., 1])
        transmit = (
            transmit[..., :1] * sent[..., None, :, 0] + transmit[..., 1:] * sent[..., None, :, 1]
        )
    return vec_operator(parts.receive, transmit).mT


class TargetFit:
    """One observation, with its targets' unknowns set to suit a candidate distortion best."""

    residual: Complex
    """``[frequency, target, element]``: the weighted measurement less the model."""
    targets: Complex
    """``[frequency, target, 4]``: the best ``vec S`` of each target."""
    known_echo: Complex
    """The part of the known matrix's echo that the unknowns cannot imitate, if there is one."""

    def __init__(self, observation: Observation, model: _ForwardModel) -> None:
        self.observation = observation
        self._model = model
        self._map = model.map(observation.states)[..., observation.used] * observation.weight
        self.residual = observation.values * observation.weight
        self.targets = np.zeros((*self.residual.shape[:2], 4), np.complex128)
        self._basis_echoes: Complex | None = None
        self._projector: Complex | None = None
        if observation.basis is not None:
            self._prepare_projection(observation.basis)
        if observation.known is not None:
            self._subtract_known(observation.known)
        if self._projector is not None:
            self.targets += self.residual @ self._residual_to_target
            self.residual = self._project(self.residual)

    def _prepare_projection(self, basis: Complex) -> None:
        """Find the maps from a measurement to its best unknowns, and to what those leave over."""
        echoes = self._basis_echoes = basis @ self._map
        gram = echoes @ adjoint(echoes)
        ridge = _RIDGE * np.abs(gram).max(2, keepdims=True) + TINY
        pseudo_inverse = np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), echoes).conj().mT
        self._residual_to_target = pseudo_inverse @ basis
        self._projector = np.eye(self._map.shape[2]) - pseudo_inverse @ echoes

    def _subtract_known(self, known: Complex) -> None:
        """Take the known matrix's echo out of the residual, at its best phase if that is free."""
        echo = known @ self._map
        distinct = self._project(echo)
        phasor = np.ones((1, 1, 1), np.complex128)
        if self.observation.unknown_phase:
            overlap = (self.residual * distinct.conj()).sum(2, keepdims=True)
            phasor = np.exp(1j * np.angle(overlap))
        self.known_echo = distinct * phasor
        self.targets += known * phasor
        self.residual = self.residual - echo * phasor

    def _project(self, vectors: Complex) -> Complex:
        """Return the part of ``vectors[..., element]`` that the unknowns cannot absorb."""
        return vectors if self._projector is None else vectors @ self._projector

    @property
    def equations(self) -> int:
        """The number of real equations that the targets' own unknowns leave for the distortion."""
        rank = 0
        if self._basis_echoes is not None:
            mid_band = self._basis_echoes[len(self._basis_echoes) // 2]
            if np.isfinite(mid_band).all():
                rank = int(np.linalg.matrix_rank(mid_band))
        elements = int(self.observation.used.sum()) - rank
        unknown_phases = 1 if self.observation.unknown_phase else 0
        return self.observation.count * max(2 * elements - unknown_phases, 0)

    def real_residual(self) -> Real:
        """Return the residual as ``[frequency, real element]``."""
        return _as_real_pairs(self.residual.reshape(len(self.residual), -1))

    def jacobian(self) -> Real:
        """Return the model's derivative as ``[frequency, coordinate, real element]``."""
        jacobian = self._jacobian_for(self.targets)
        if self.observation.unknown_phase:
            # The target's phase absorbs any change along j times its echo.
            direction = _as_real_pairs(1j * self.known_echo)
            direction = direction / np.sqrt((direction**2).sum(2, keepdims=True) + TINY)
            jacobian -= (jacobian @ direction.mT) * direction
        return jacobian

    def target_error_slopes(self) -> Real:
        """Return the residuals that a wrong size and a wrong roll of the target would leave.

        The result is ``[frequency, (size, roll), real element]``, per neper of amplitude and per
        radian of roll.
        """
        targets = self.targets.reshape(*self.targets.shape[:2], 2, 2)
        per_radian = _ROLL_GENERATOR @ targets - targets @ _ROLL_GENERATOR
        roll = self._project(per_radian.reshape(self.targets.shape) @ self._map)
        size = 0 * roll if self.observation.known is None else self.known_echo
        return _as_real_pairs(np.stack([size, roll], 1).reshape(len(roll), 2, -1))

    def noise_curvature(self) -> Real | float:
        """Return what noise of unit variance adds to the curvature, if it is taken for a target."""
        if self._projector is None:
            return 0.0
        jacobian = self._jacobian_for(self._residual_to_target)
        return self.observation.count * (jacobian @ jacobian.mT)

    def _jacobian_for(self, targets: Complex) -> Real:
        """Return the projected derivative of the echoes of ``targets[frequency, target, 4]``."""
        observation = self.observation
        derivative = self._model.derivative(observation.states)
        frequencies, _, slots, elements = derivative.shape
        change = (targets * observation.weight) @ derivative.reshape(frequencies, 4, -1)
        change = change.reshape(frequencies, -1, slots, elements).swapaxes(1, 2)
        change = self._project(change.reshape(frequencies, -1, elements)[..., observation.used])
        change = self._model.candidate.along_coordinates(change.reshape(frequencies, slots, -1))
        return _as_real_pairs(change)


def _as_real_pairs(values: NDArray[np.complexfloating]) -> Real:
    """Return complex values with their real and imaginary parts interleaved along the last axis."""
    return np.ascontiguousarray(values).view(np.float64)


def fit_targets(observations: Sequence[Observation], candidate: Candidate) -> list[TargetFit]:
    """Fit the unknowns of each observation's targets, with the distortion held at ``candidate``."""
    model = _ForwardModel(candidate)
    return [TargetFit(observation, model) for observation in observations]


def joint_residual(fits: Sequence[TargetFit]) -> Real:
    """Return the residuals of all the observations, as ``[frequency, real element]``."""
    return np.concatenate([fit.real_residual() for fit in fits], 1)


def joint_jacobian(fits: Sequence[TargetFit]) -> Real:
    """Return the Jacobian of all the observations, as ``[frequency, coordinate, real element]``."""
    return np.concatenate([fit.jacobian() for fit in fits], 2)


def degrees_of_freedom(fits: Sequence[TargetFit], candidate: Candidate) -> int:
    """Return the number of real equations at each frequency, less the number of real unknowns."""
    return sum(fit.equations for fit in fits) - candidate.unknowns


def cost_of(observations: Sequence[Observation], candidate: Candidate) -> Real:
    """Return the cost ``[frequency]`` of a candidate, with infinity in place of NaN."""
    cost = np.sum([power(fit.residual, (1, 2)) for fit in fit_targets(observations, candidate)], 0)
    return np.where(np.isfinite(cost), cost, np.inf)


def refine(observations: Sequence[Observation], start: Candidate) -> tuple[Candidate, Real]:
    """Return the least-squares solution nearest to ``start``, and its cost at each frequency."""

    def linearise(vector: Complex, indices: Indices) -> QuadraticCost:
        unfinished = [observation.take(indices) for observation in observations]
        fits = fit_targets(unfinished, replace(start, vector=vector))
        return QuadraticCost.of(joint_residual(fits), joint_jacobian(fits))

    def move(vector: Complex, step: Real) -> Complex:
        return replace(start, vector=vector).moved(step)

    vector, cost = minimise(start.vector, linearise, move)
    return Candidate.normalised(start.family, vector, start.gain), cost
