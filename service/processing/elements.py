"""What a product needs of the four elements, and what to do when a radar lacks some."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ...dsp.capabilities import BaseRadar
from ...dsp.checks import ELEMENTS
from ..core.errors import InputError

Needs = Sequence[Sequence[str]]
"""Any one of these sets of elements will do."""

ALL: Needs = (ELEMENTS,)


def measured_by(radar: BaseRadar) -> NDArray[np.bool_]:
    """``[element]``."""
    return np.array([element in radar.element_times_s for element in ELEMENTS])


def stand_ins(measured: Collection[str], reciprocal: bool) -> NDArray[np.float64]:
    """``[4, 4]``, from what is measured to what is known. In backscatter, hv and vh are equal."""
    source = np.diag([float(element in measured) for element in ELEMENTS])
    if reciprocal and ("hv" in measured) != ("vh" in measured):
        source[1] = source[2] = source[1] + source[2]
    return source


def require_elements(name: str, needs: Needs, measured: Collection[str], reciprocal: bool) -> None:
    known = {
        e for e, row in zip(ELEMENTS, stand_ins(measured, reciprocal), strict=True) if row.any()
    }
    missing = min(([e for e in wanted if e not in known] for wanted in needs), key=len)
    if not missing:
        return
    if reciprocal and "hv" in missing:
        missing = ["one of hv and vh" if e == "hv" else e for e in missing if e != "vh"]
    raise InputError(
        f"{name} needs {_listed(missing)} too, and only {_listed(list(measured))} "
        f"{'is' if len(measured) == 1 else 'are'} measured: add the transmitter or the receiver "
        "that gives it, or ask for power or covariance, which work on any elements"
    )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def turned(turn_deg: float) -> NDArray[np.float64]:
    """``[4, 4]``: ``vec S`` in a basis whose h is turned this far towards v."""
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    axes = np.array([[cos, sin], [-sin, cos]])
    return np.asarray(np.kron(axes, axes), np.float64)
