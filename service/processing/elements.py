"""Which of the elements hh, hv, vh and vv a product needs, and how to supply them.

Many radars measure only some of the four. A product states what it needs, and
:func:`require_elements` refuses it with a remedy if the radar cannot give that. The matrices here
act on ``vec S = (hh, hv, vh, vv)``: one fills in a missing cross-pol element by reciprocity, and
one turns the polarization basis.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ...dsp.capabilities import BaseRadar
from ...dsp.checks import ELEMENTS
from ..core.errors import InputError

ElementNeeds = Sequence[Sequence[str]]
"""Some sets of elements. A product can be made if all of any one set are known."""

ALL_ELEMENTS: ElementNeeds = (ELEMENTS,)


def measured_by(radar: BaseRadar) -> NDArray[np.bool_]:
    """Return ``[element]``: which of hh, hv, vh and vv the radar measures."""
    return np.array([element in radar.element_times_s for element in ELEMENTS])


def filling_matrix(measured: Collection[str], reciprocal: bool) -> NDArray[np.float64]:
    """Return the ``[4, 4]`` matrix that takes the measured elements to those that are known.

    In backscatter hv equals vh. So if only one of the two is measured, and ``reciprocal`` allows
    it, that one is copied to the other. The row of an unknown element is zero.
    """
    source = np.diag([float(element in measured) for element in ELEMENTS])
    if reciprocal and ("hv" in measured) != ("vh" in measured):
        source[1] = source[2] = source[1] + source[2]
    return source


def require_elements(
    name: str, needs: ElementNeeds, measured: Collection[str], reciprocal: bool
) -> None:
    """Refuse the product or option ``name`` unless the ``measured`` elements meet its ``needs``.

    With ``reciprocal``, either of hv and vh serves for both. The error names the fewest elements
    that would have to be added.
    """
    filling = filling_matrix(measured, reciprocal)
    known = {element for element, row in zip(ELEMENTS, filling, strict=True) if row.any()}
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
    """Return the names as a phrase, such as "hh, hv and vv"."""
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def basis_rotation(turn_deg: float) -> NDArray[np.float64]:
    """Return the ``[4, 4]`` matrix that gives ``vec S`` in a basis with h turned towards v.

    The turned matrix is ``R S Rᵀ`` for the rotation ``R``, and its ``vec`` is ``(R ⊗ R) vec S``.
    """
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    axes = np.array([[cos, sin], [-sin, cos]])
    return np.asarray(np.kron(axes, axes), np.float64)
