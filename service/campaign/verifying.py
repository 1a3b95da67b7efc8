"""A calibration, judged on a known target that had no part in it."""

from __future__ import annotations

import numpy as np
from pydantic import Field

from ...calib import Calibration
from ...dsp import ideal_transmitted
from ...dsp.windows import make_window
from ..description import Description
from ..errors import InputError
from ..schema import Schema
from ..simulator.shapes import PointShape
from .measurement import Complex, Measurement, decibels
from .measuring import as_matrices

_STRONG, _NULL = 0.1, 1e-3  # an element's size in theory, over the largest


class Tolerance(Schema):
    """What a test target has to meet."""

    error_db: float = Field(0.5, gt=0)
    error_deg: float = Field(5.0, gt=0)
    isolation_db: float = Field(-30.0, lt=0)


class Verification(Schema):
    """Errors are the worst among the elements within 20 dB of the strongest, over the band."""

    passed: bool
    error_db: float = Field(description="Absolute if the calibration is per target.")
    error_deg: float = Field(description="In phase, from the strongest element.")
    isolation_before_db: float | None = Field(
        description="The worst element that should be zero, over the strongest. Null if none is."
    )
    isolation_after_db: float | None
    detail: str


def verify(
    description: Description | None,
    calibration: Calibration,
    measurement: Measurement,
    tolerance: Tolerance | None = None,
) -> Verification:
    """Correct an uncalibrated measurement, and compare it with its target's theory."""
    target, limit = measurement.step.target, tolerance or Tolerance()
    if not isinstance(target, PointShape):
        raise InputError(f"a test target must be a known point target, not a {target.kind}")
    if measurement.report.verdict == "bad":
        raise InputError(f"step {measurement.step.name} is no use: {measurement.report.detail}")
    frequency_hz, states = measurement.frequency_hz, measurement.states
    calibration.check(None if description is None else description.settings(), frequency_hz)
    before = after = measurement.at_reference(calibration.reference).values
    if states is not None:
        ideal, sent = ideal_transmitted(states), calibration.transmitted(states, frequency_hz)
        before, after = (
            as_matrices(before, ideal),
            as_matrices(after, ideal if sent is None else sent),
        )
    after = calibration.distortion.at(frequency_hz).correct(after)

    pattern = target.pattern()
    weights = make_window("hann", len(after)) / target.amplitude(frequency_hz)
    before, after = (np.einsum("f,fij->ij", weights, values) for values in (before, after))
    size = np.abs(pattern) / np.abs(pattern).max()
    if not (strong := (size >= _STRONG) & np.isfinite(after) & (after != 0)).any():
        raise InputError("the radar measures none of the test target's strong elements")
    ratio = after[strong] / pattern[strong]
    relative = ratio / ratio[size[strong].argmax()]
    absolute = calibration.units == "target" and measurement.step.known_size
    error_db = float(np.abs(20 * np.log10(np.abs(ratio if absolute else relative))).max())
    error_deg = float(np.abs(np.angle(relative, deg=True)).max())

    def isolation(matrix: Complex) -> float | None:
        power = np.square(np.abs(matrix))
        nulls = power[(size < _NULL) & np.isfinite(power)]
        return decibels(nulls.max() / power[strong].max()) if len(nulls) else None

    was_db, now_db = isolation(before), isolation(after)
    parts = [
        f"{'amplitude' if absolute else 'relative amplitude'} off by {error_db:.2f} dB"
        + f" (limit {limit.error_db:g})" * (error_db > limit.error_db),
        f"phase by {error_deg:.2f}°"
        + f" (limit {limit.error_deg:g})" * (error_deg > limit.error_deg),
    ]
    leaks = now_db is not None and now_db > limit.isolation_db
    if now_db is not None:
        isolated = f"isolation {now_db:.1f} dB, from {was_db:.1f} dB uncalibrated"
        parts.append(isolated + f" (limit {limit.isolation_db:g})" * leaks)
    return Verification(
        passed=error_db <= limit.error_db and error_deg <= limit.error_deg and not leaks,
        error_db=error_db,
        error_deg=error_deg,
        isolation_before_db=was_db,
        isolation_after_db=now_db,
        detail=f"On the {target.kind}: {'; '.join(parts)}.",
    )
