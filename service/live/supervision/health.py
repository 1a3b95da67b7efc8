"""Whether the active calibration can still be trusted: its age, drift and reciprocity."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....calib import Calibration
from ....dsp.capabilities import capabilities_of
from ....dsp.estimators.noise_floor import floor_from_quantile
from ...core.schema import Schema
from ...processing import Batch
from ...processing.stages import RowProfiles
from ...sources.base import Level
from ..config import Thresholds

_STREAK = 3
"""Samples in a row on the other side of a threshold before that counts as crossing it."""
# Reciprocity is judged in the cells within 20 dB of the strongest, if they are 30 dB over noise.
# These are chosen limits: weaker cells would add more noise than evidence.
_STRONG_SHARE, _LEAST_SNR = 0.01, 1000

Concern = Literal["age", "drift", "reciprocity"]


class Health(Schema):
    """A figure is null where this radar, or this scene, cannot give it."""

    state: Literal["uncalibrated", "good", "doubtful"]
    concerns: tuple[Concern, ...] = ()
    age_h: float | None = None
    drift_db: float | None = Field(None, description="Of the reference, since calibration.")
    drift_deg: float | None = Field(None, description="Delay lines only.")
    reciprocity_db: float | None = Field(
        None, description="The non-reciprocal share of the strongest cells' power, above noise."
    )
    thresholds: Thresholds


def reciprocity_db(
    matrices: NDArray[np.complex64],
    gain: NDArray[np.float64] | float = 1.0,
    passed: NDArray[np.bool_] | bool = True,
) -> float | None:
    """Return ``|S_hv - S_vh|²/2`` over the total power, in the strong cells of one profile.

    Args:
        matrices: ``[cell, 2, 2]``, with no gate, since a gate would hide the noise.
        gain: What the range law has multiplied each cell's power by, and so its noise too.
        passed: The cells that the operator's gate lets through.
    """
    total = np.sum(np.abs(matrices) ** 2, axis=(-2, -1), dtype=float) * passed
    skew = np.abs(matrices[:, 0, 1] - matrices[:, 1, 0]).astype(float) ** 2 / 2
    if not np.isfinite(total).all() or not total.any():
        return None
    # Noise is not reciprocal either. Echoes cancel in the skew, so most cells hold only its noise.
    gain = np.broadcast_to(gain, skew.shape)
    noise = floor_from_quantile(skew[gain > 0] / gain[gain > 0]) * gain
    clear = total * (total > _LEAST_SNR * noise)
    if not (strong := clear > _STRONG_SHARE * clear.max()).any():
        return None
    mean_noise = noise[strong].mean()
    excess = max(skew[strong].mean() - mean_noise, mean_noise / math.sqrt(strong.sum()))
    return 10 * math.log10(max(excess / total[strong].mean(), 1e-12))


class HealthMonitor:
    """Watches one calibration; the radar makes a new monitor at each activation."""

    def __init__(
        self,
        calibration: Calibration | None,
        thresholds: Thresholds,
        emit: Callable[[Level, str, str], object],
    ) -> None:
        self.calibration = calibration
        self._thresholds = thresholds
        self._emit = emit
        self._streaks: dict[Concern, int] = {}
        self._concerns: frozenset[Concern] = frozenset()
        self._drift_db: float | None = None
        self._drift_deg: float | None = None
        self._reciprocity_db: float | None = None
        self._first_reference: complex | None = None

    def report(self) -> Health:
        if self.calibration is None:
            return Health(state="uncalibrated", thresholds=self._thresholds)
        return Health(
            state="doubtful" if self._concerns else "good",
            concerns=tuple(sorted(self._concerns)),
            age_h=_age_h(self.calibration),
            drift_db=self._drift_db,
            drift_deg=self._drift_deg,
            reciprocity_db=self._reciprocity_db,
            thresholds=self._thresholds,
        )

    def sample(self, batch: Batch | None) -> None:
        """Look at the newest frames, if any came. Called about once a second."""
        if (calibration := self.calibration) is None:
            return
        limits, age_h = self._thresholds, _age_h(calibration)
        if age_h is not None:
            self._judge("age", age_h > limits.age_h, f"the calibration is {age_h:.1f} h old")
        if batch is None or batch.chain.setup.calibration is not calibration:
            return
        batch = batch.last()
        chain = batch.chain
        profiles = batch.get(RowProfiles.of(chain))
        if profiles.flags.any():
            return
        radar = chain.description.radar
        self._sample_drift(batch, calibration.reference, radar.reference_kind == "delay_line")
        # A polarizer's fit assumes reciprocity, and without pulse coherence it cannot show.
        if radar.keeps_phase and capabilities_of(radar).separate_channels:
            passed = chain.passed(profiles.range_m)
            found = reciprocity_db(profiles.matrices[0], chain.zones.gain, passed)
            self._reciprocity_db = found
            if found is not None:
                told = f"the scene's reciprocity residual is {found:.1f} dB"
                self._judge("reciprocity", found > limits.reciprocity_db, told)

    def _sample_drift(self, batch: Batch, at_calibration: complex | None, coherent: bool) -> None:
        level = complex(batch.chain.uncalibrated.processor.reference(batch.raw.samples[-1:])[0])
        if not cmath.isfinite(level) or not level:
            return
        # A calibration made elsewhere may not know the level; then drift counts from activation.
        self._first_reference = self._first_reference or at_calibration or level
        ratio = level / self._first_reference
        self._drift_db = 20 * math.log10(abs(ratio))
        crossed = abs(self._drift_db) > self._thresholds.drift_db
        told = f"the reference has drifted by {self._drift_db:+.2f} dB"
        if coherent:
            self._drift_deg = math.degrees(cmath.phase(ratio))
            crossed |= abs(self._drift_deg) > self._thresholds.drift_deg
            told += f" and {self._drift_deg:+.1f}°"
        self._judge("drift", crossed, told)

    def _judge(self, concern: Concern, crossed: bool, told: str) -> None:
        changed = crossed != (concern in self._concerns)
        self._streaks[concern] = self._streaks.get(concern, 0) + 1 if changed else 0
        if self._streaks[concern] >= _STREAK:
            self._streaks[concern] = 0
            self._concerns ^= {concern}
            if crossed:
                self._emit("warning", concern, f"{told}, past its threshold")
            else:
                self._emit("info", concern, f"{told}, within its threshold again")


def _age_h(calibration: Calibration) -> float | None:
    if calibration.created is None:
        return None
    return (datetime.now(UTC) - calibration.created).total_seconds() / 3600
