"""How a radar finds out about itself from the captures of a calibration."""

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
    background: NDArray[Any] | None = None
    range_m: float | None = None
    """Roughly where its point target is. None if it has none."""
    response: NDArray[np.complex128] | None = None
    """The target's own amplitude at the radar's ``frequency_hz``, if that is known."""
    test: bool = False


@dataclass(frozen=True)
class InstrumentFit:
    terms: dict[str, Any] = field(default_factory=dict)
    """The radar's fields that are not as described, with their fitted values."""
    warnings: tuple[Diagnostic, ...] = ()
    notes: tuple[str, ...] = ()


@runtime_checkable
class SelfCalibrating(Protocol):
    """A radar that can fit some of its own fields."""

    fitted_fields: ClassVar[tuple[str, ...]]

    def fit_instrument(self, captures: Sequence[TargetFrames]) -> InstrumentFit: ...
