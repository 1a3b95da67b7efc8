"""The two wave plates of a coherent-on-receive transmitter (Nashashibi et al., 1995)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Complex, as_complex

_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}


def transmitted_fields(
    states: Sequence[str], first: ArrayLike = -1j, second: ArrayLike = -1j
) -> Complex:
    """The fields ``[..., state, (h, v)]`` that leave plates with phase factors τ₁ and τ₂.

    The states are "v", "h", "45", "135", "lhc" and "rhc". An ideal plate has τ = −j.
    """
    if unknown := [state for state in states if state not in _ANGLES_DEG]:
        raise ValueError(f"unknown transmit state {unknown[0]!r}: use {', '.join(_ANGLES_DEG)}")
    angles = np.radians([_ANGLES_DEG[state] for state in states]).reshape(-1, 2)
    h, v = np.zeros(1, np.complex128), np.ones(1, np.complex128)
    for angle, factor in ((angles[:, 1], second), (angles[:, 0], first)):
        cos, sin = np.cos(angle), np.sin(angle)
        fast = cos * v + sin * h
        slow = (sin * v - cos * h) * as_complex(factor, "a plate's factor")[..., None]
        h, v = sin * fast - cos * slow, cos * fast + sin * slow
    return np.stack([h, v], -1)
