"""The setup: everything besides the radar itself that decides what numbers a frame gives.

A live radar has one setup in force at a time, and its recordings note each change. The pipeline
builds its processors from the radar's description and a setup. Every result names its setup by
``calibration_id`` and ``settings_id``.
"""

from __future__ import annotations

import hashlib
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from ...calib import Calibration
from .errors import InputError
from .processing_options import Processing
from .schema import validate


@dataclass(frozen=True)
class SplitState:
    """How the radar's gain was last seen to be shared between hv and vh."""

    time_ns: int
    value: complex
    """Half the logarithm of the gain of hv over that of vh."""
    variance: float
    imbalance: complex
    """The logarithm of the reflector's echo in vv over that in hh, at that time."""


@dataclass(frozen=True)
class DriftState:
    """All that following a reference reflector has to remember from one frame to the next.

    The echo is kept as it was measured, and not as a drift, so another calibration can use it too.
    """

    calibration_id: str
    """The calibration against which ``settled_db`` and the doubts were judged."""
    elements: tuple[str, ...]
    """The elements in which the reflector is followed. The other tuples are in this order."""
    time_ns: int | None
    """When the reflector was last seen and believed, if that is known."""
    amplitude: tuple[complex, ...]
    delay_s: tuple[float, ...]
    variance: float = 0.0
    """The variance of ``amplitude``, as a share of its power."""
    visit_frames: int = 0
    """How many frames of the present visit are in that mean. It is 0 between visits."""
    missed: int = 0
    """In how many frames in a row the reflector was looked for and not found."""
    settled_db: tuple[float, ...] | None = None
    """The level over the calibration's that the echo has reached without a jump."""
    doubts: int = 0
    doubt_db: float = 0.0
    """How far the drift is wrong if a jump, or a large change, was misjudged."""
    split: SplitState | None = None

    def to_json(self) -> dict[str, Any]:
        """Return plain values for the database or a recording, with complex numbers as text."""
        return dict(_DRIFT_STATE.dump_python(self, mode="json"))

    @classmethod
    def from_json(cls, stored: object) -> DriftState | None:
        """Read what :meth:`to_json` gave, or None for None. Raise ``InputError`` for damage."""
        if stored is None:
            return None
        state = validate(_DRIFT_STATE, stored, "the stored drift")
        lists = state.amplitude, state.delay_s, state.settled_db or state.elements
        sizes_agree = all(len(each) == len(state.elements) for each in lists)
        if not (sizes_agree and all(state.amplitude) and np.isfinite(state.amplitude).all()):
            raise InputError("the stored drift is damaged: it lacks the reflector's echo")
        return state


_DRIFT_STATE = TypeAdapter(DriftState)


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
    _: KW_ONLY
    background_drift: DriftState | None = None
    """The drift while the background was measured, if a reference reflector showed it."""
    sky_background: bool = False
    """Whether the background is from a visit to the sky, which each pass of a programme renews."""
    last_drift: DriftState | None = None
    """The drift just before the first frame, as a recording or the database has kept it."""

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
            # All the backgrounds of the sky count as one setting, so that a series runs on.
            content = np.ascontiguousarray(self.background, "<c8").tobytes()
            digest.update(b"sky" if self.sky_background else content)
        return digest.hexdigest()[:12]
