"""The setup: everything besides the radar itself that decides what numbers a frame gives.

A live radar has one setup in force at a time, and its recordings note each change. The pipeline
builds its processors from the radar's description and a setup. Every result names its setup by
``calibration_id`` and ``settings_id``.
"""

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
    """The processing settings, the calibration and the background that are in force together.

    A setup cannot be changed. It is replaced as a whole between two frames, so that no frame is
    processed with half of a change.
    """

    processing: Processing = field(default_factory=Processing)
    """The settings of ``[processing]``, such as the window and the coherent average."""
    calibration: Calibration | None = None
    """The calibration to apply, or None for uncalibrated results."""
    background: NDArray[np.complex64] | None = None
    """The echo of the empty scene, as the processor's ``measure_background`` gives it, or None."""

    @property
    def calibration_id(self) -> str | None:
        """The calibration's id, or None if there is no calibration."""
        return None if self.calibration is None else self.calibration.id

    @cached_property
    def settings_id(self) -> str:
        """A digest of the processing settings and the background, alike on every machine."""
        # Defaults are left out, so that a new setting does not change the ids in stored results.
        digest = hashlib.sha256(self.processing.model_dump_json(exclude_defaults=True).encode())
        if self.background is not None and self.processing.subtract_background:
            digest.update(np.ascontiguousarray(self.background, "<c8").tobytes())
        return digest.hexdigest()[:12]
