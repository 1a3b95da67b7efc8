"""The two wave plates that set the polarization of a coherent-on-receive transmitter.

A vertical field passes plate 2 and then plate 1. In the order (v, h), a plate at the angle α with
the phase factor τ has the Jones matrix::

    P(α, τ) = [[cos²α + τ sin²α,    (1 − τ) sinα cosα],
               [(1 − τ) sinα cosα,  sin²α + τ cos²α  ]]

so the transmitted field is ``P(α₁, τ₁) P(α₂, τ₂) (1, 0)ᵀ``. An ideal quarter-wave plate has τ = −j.
``methods/coherent.py`` fits τ₁ and τ₂, and a calibration uses them to say what was really sent.

The model is that of Nashashibi, Sarabandi and Ulaby, "A Calibration Technique for Polarimetric
Coherent-on-Receive Radar Systems", 1995. This module returns fields in the order (h, v).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .algebra import Complex, as_complex, as_real, require_broadcast
from .errors import CalibrationInputError

IDEAL_PLATE = -1j
"""The phase factor τ of a quarter-wave plate, which delays its slow axis by 90°."""

# The angles (α₁, α₂) to which the plates are set for each transmit state, from v.
_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}

PlateAngles = tuple[float, float]
"""The angles (α₁, α₂) of the two plates, in degrees."""
State = str | PlateAngles
"""A transmit state, by its name or by its plates' angles."""


def plate_angles(
    states: Sequence[State], offset_deg: ArrayLike = (0, 0)
) -> tuple[PlateAngles, ...]:
    """Return the plates' true angles in each state, which are ``offset_deg`` from those set."""
    unknown = [state for state in states if not _is_state(state)]
    if unknown:
        raise CalibrationInputError(
            f"unknown transmit state {unknown[0]!r}: use {', '.join(_ANGLES_DEG)}"
        )
    offset = as_real(offset_deg, "plate_offset_deg")
    if offset.shape != (2,):
        raise CalibrationInputError("plate_offset_deg must be two angles, one for each plate")
    nominal = (state if isinstance(state, tuple) else _ANGLES_DEG[state] for state in states)
    return tuple((float(first + offset[0]), float(second + offset[1])) for first, second in nominal)


def transmitted_fields(
    states: Sequence[State],
    first: ArrayLike = IDEAL_PLATE,
    second: ArrayLike = IDEAL_PLATE,
    offset_deg: ArrayLike = (0, 0),
) -> Complex:
    """Compute the fields that leave the two wave plates of a coherent-on-receive radar.

    Parameters
    ----------
    states
        The transmit states. Each is one of "v", "h", "45", "135", "lhc" and "rhc", or a tuple of
        the two plates' angles in degrees.
    first, second
        The phase factors τ₁ and τ₂ of the plates: numbers, or arrays that broadcast together. The
        default is that of an ideal quarter-wave plate.
    offset_deg
        How far each of the two plates stands from the angle that it is set to.

    Returns
    -------
    ndarray
        The complex fields ``[..., state, (h, v)]``, for a unit field into the plates.

    Raises
    ------
    CalibrationInputError
        If a state is unknown, or the shapes do not agree.

    Examples
    --------
    >>> from sinclair.calib import transmitted_fields
    >>> abs(transmitted_fields(["v", "h", "lhc"])).round(3)
    array([[0.   , 1.   ],
           [1.   , 0.   ],
           [0.707, 0.707]])
    """
    angles = np.radians(plate_angles(states, offset_deg)).reshape(-1, 2)
    inner, outer = (as_complex(factor, "a plate's factor") for factor in (second, first))
    require_broadcast(first=outer.shape, second=inner.shape)
    h, v = np.zeros(1, np.complex128), np.ones(1, np.complex128)
    for angle, factor in ((angles[:, 1], inner), (angles[:, 0], outer)):
        cos, sin = np.cos(angle), np.sin(angle)
        # Resolve the field along the plate's two axes, delay the slow one, and resolve it back.
        fast = cos * v + sin * h
        slow = (sin * v - cos * h) * factor[..., None]
        h, v = sin * fast - cos * slow, cos * fast + sin * slow
    return np.stack([h, v], -1)


def _is_state(state: State) -> bool:
    return len(state) == 2 if isinstance(state, tuple) else state in _ANGLES_DEG
