"""A measured point target, together with what is known of its true matrix.

Each solver for point targets states its measurements as a list of :class:`Observation`, and
``least_squares.py`` fits a distortion to that list. One form covers every kind of target::

    vec S = exp(jφ)·known + Σᵢ cᵢ·basis[i]

A sphere has only ``known``. A depolarizer has only a ``basis``, which spans all reciprocal
matrices. The complex ``cᵢ`` are unknown, and so is φ if the target's range is not known to a small
part of a wavelength.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra import Complex, Mask, Real, power
from ..errors import UndeterminedError
from ..plates import State
from .models import Indices

RECIPROCAL_BASIS = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0]], np.complex128)
"""The rows are ``vec S`` for hh alone, vv alone, and equal hv and vh."""
DIAGONAL_BASIS = RECIPROCAL_BASIS[:2]
"""The rows span the targets without cross-pol."""

NULL_AMPLITUDE = 0.02
"""A true element under this share of a target's size counts as zero, and holds only clutter.

For a dihedral that is within 0.6° of a null, a chosen margin which lets rounded angles count.
"""

_ELEMENTS = 4  # of a matrix, and so the most rows that the second moments of any targets need


class TargetErrors(NamedTuple):
    """The standard errors in what is stated of a target."""

    size: float = 0.0
    """The error of the target's amplitude, as a share of it."""
    roll_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class Observation:
    """The measurements of one target, or of many unknown targets of one kind."""

    name: str
    values: Complex
    """``[frequency, target, element]``, for the elements that were measured."""
    used: Mask
    """Which elements were measured: of row-major ``Z``, or of the fields ``[(h, v), state]``."""
    known: Complex | None
    """``[frequency, 1, 4]``: the known part of ``vec S``."""
    basis: Complex | None
    """``[frequency, unknown, 4]``: the directions in which ``vec S`` is unknown."""
    unknown_phase: bool
    """Whether ``known`` holds only up to a phase factor."""
    noise: Real | None
    """``[frequency]``: the rms noise of one complex element."""
    states: tuple[State, ...] | None
    """The transmit states, if fields were measured through wave plates."""
    count: int
    """The number of targets, which may exceed the number of rows in ``values``."""
    errors: TargetErrors = TargetErrors()  # noqa: RUF009 (it is immutable)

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
        """Make an observation from ``measured[(target,) frequency, 2, 2 or state]``.

        An element that is NaN was not measured. Many targets are replaced by four rows that have
        the same second moments, which give the same fit in a time that does not grow with a scene.
        """
        frequencies = measured.shape[-3]
        values = measured.reshape(-1, frequencies, 2 * measured.shape[-1]).swapaxes(0, 1)
        count = values.shape[1]
        used = ~np.isnan(values[0, 0])
        values = values[..., used]
        if known is not None:
            known = np.broadcast_to(known.reshape(-1, 1, 4), (frequencies, 1, 4))
            if not power(values, (1, 2)).all():
                raise UndeterminedError(f"{name} holds no signal: measure it again")
        if basis is not None:
            basis = np.broadcast_to(basis, (frequencies, *basis.shape[-2:]))
        if count > _ELEMENTS:
            values = np.asarray(np.linalg.qr(values, "r"))
        return cls(name, values, used, known, basis, unknown_phase, noise, states, count)

    def take(self, indices: Indices) -> Observation:
        """Return the observation at these indices of its frequency axis."""
        arrays = {name: getattr(self, name) for name in ("values", "known", "basis", "noise")}
        taken = {name: array[indices] for name, array in arrays.items() if array is not None}
        return replace(self, **taken)

    @cached_property
    def weight(self) -> Real:
        """``[frequency, 1, 1]``: the factor on the residuals, which is 1 over any known noise."""
        return np.ones((1, 1, 1)) if self.noise is None else 1 / self.noise[:, None, None]

    @cached_property
    def power(self) -> Real:
        """``[frequency]``: the power of the weighted values, which is on the scale of the cost."""
        return power(self.values * self.weight, (1, 2))
