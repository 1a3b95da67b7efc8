"""Everything besides the radar itself that decides what numbers a frame gives."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...calib import Calibration
from .processing_options import Processing


@dataclass(frozen=True, eq=False)
class Setup:
    """It is swapped whole, between two frames, so that no frame sees half of a change."""

    processing: Processing = field(default_factory=Processing)
    calibration: Calibration | None = None
    background: NDArray[np.complex64] | None = None
    """From the processor's ``measure_background``."""

    @property
    def calibration_id(self) -> str | None:
        return None if self.calibration is None else self.calibration.id

    @cached_property
    def settings_id(self) -> str:
        """A digest of the processing and the background: the same on any machine."""
        # Without defaults, so that a setting added later leaves the old names as they were.
        digest = hashlib.sha256(self.processing.model_dump_json(exclude_defaults=True).encode())
        if self.background is not None and self.processing.subtract_background:
            digest.update(np.ascontiguousarray(self.background, "<c8").tobytes())
        return digest.hexdigest()[:12]
