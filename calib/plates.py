"""The two wave plates of a coherent-on-receive transmitter (Nashashibi et al., 1995)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Complex, as_complex, as_real, require_broadcast
from .errors import CalibrationInputError

_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}

State = str | tuple[float, float]
"""A transmit state's name, or the angles of the two plates in degrees."""


def plate_angles(
    states: Sequence[State], offset_deg: ArrayLike = (0, 0)
) -> tuple[tuple[float, float], ...]:
    """Where the plates stand in each state, if each is ``offset_deg`` from where it is set."""
    if unknown := [s for s in states if not _is_state(s)]:
        raise CalibrationInputError(
            f"unknown transmit state {unknown[0]!r}: use {', '.join(_ANGLES_DEG)}"
        )
    offset = as_real(offset_deg, "plate_offset_deg")
    if offset.shape != (2,):
        raise CalibrationInputError("plate_offset_deg must be two angles, one for each plate")
    nominal = (state if isinstance(state, tuple) else _ANGLES_DEG[state] for state in states)
    return tuple((float(one + offset[0]), float(other + offset[1])) for one, other in nominal)


def transmitted_fields(
    states: Sequence[State],
    first: ArrayLike = -1j,
    second: ArrayLike = -1j,
    offset_deg: ArrayLike = (0, 0),
) -> Complex:
    """The fields ``[..., state, (h, v)]`` that leave plates with phase factors τ₁ and τ₂.

    The states are "v", "h", "45", "135", "lhc" and "rhc". An ideal plate has τ = −j.
    ``offset_deg`` is how far each plate stands from the angle that it is set to.
    """
    angles = np.radians(plate_angles(states, offset_deg)).reshape(-1, 2)
    inner, outer = (as_complex(factor, "a plate's factor") for factor in (second, first))
    require_broadcast(first=outer.shape, second=inner.shape)
    h, v = np.zeros(1, np.complex128), np.ones(1, np.complex128)
    for angle, factor in ((angles[:, 1], inner), (angles[:, 0], outer)):
        cos, sin = np.cos(angle), np.sin(angle)
        fast = cos * v + sin * h
        slow = (sin * v - cos * h) * factor[..., None]
        h, v = sin * fast - cos * slow, cos * fast + sin * slow
    return np.stack([h, v], -1)


def _is_state(state: State) -> bool:
    return len(state) == 2 if isinstance(state, tuple) else state in _ANGLES_DEG
