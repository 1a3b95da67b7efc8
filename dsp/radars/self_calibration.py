"""The interface through which a calibration campaign asks a radar to fit its own imperfections.

Some faults, such as a nonlinear FM-CW sweep, cannot be described by the distortion matrices. The
campaign gives the raw frames of its targets to a :class:`SelfCalibrating` radar, which returns
better values for some of its own fields. The campaign then measures its targets again with those
values. Only the FM-CW radar implements this interface, in ``fmcw/self_calibration.py``. The I/Q
imbalance, which any kind of radar may have, is fitted in ``fit_iq_imbalance.py``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..diagnostics import Diagnostic


@dataclass(frozen=True, eq=False)
class TargetFrames:
    """Raw frames of a scene that stands still, and of the same scene without its target."""

    raw: NDArray[Any]
    """``[frame, *radar.frame_shape]``: the scene with the target in it."""
    background: NDArray[Any] | None = None
    """``[frame, *radar.frame_shape]``: the scene without the target, if that was measured."""
    range_m: float | None = None
    """The approximate range of the point target. None if the scene has no point target."""
    response: NDArray[np.complex128] | None = None
    """The target's theoretical amplitude at the radar's ``frequency_hz``, if that is known."""
    test: bool = False
    """Whether the target is a test target, which is kept out of the calibration's solution."""


@dataclass(frozen=True)
class InstrumentFit:
    """What a radar found out about itself, with the warnings and notes for the calibration."""

    terms: dict[str, Any] = field(default_factory=dict)
    """The radar's fields that are not as described, with their fitted values."""
    warnings: tuple[Diagnostic, ...] = ()
    notes: tuple[str, ...] = ()


@runtime_checkable
class SelfCalibrating(Protocol):
    """A radar that can fit some of its own fields."""

    fitted_fields: ClassVar[tuple[str, ...]]
    """The names of the fields that :meth:`fit_instrument` may change."""

    def fit_instrument(self, captures: Sequence[TargetFrames]) -> InstrumentFit:
        """Return new values for those ``fitted_fields`` that the captures show to be wrong."""
