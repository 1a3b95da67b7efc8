"""Checks, as a radar runs, whether its active calibration can still be trusted.

About once a second the radar's runner shows its newest frames to a :class:`HealthMonitor`, which
compares three figures with the thresholds in ``[radars.health]``:

- Age: the time since the calibration was made.
- Drift: the change in the reference pulse or the delay line since then. Processing cancels this
  drift, but much of it suggests that the rest of the radar has changed too.
- Reciprocity: a monostatic radar should measure ``S_hv = S_vh`` of any ordinary scene. The residual
  ``|S_hv - S_vh|² / 2``, over the total power, shows a calibration that has gone wrong.
  The check is the one that warns on the products' rows (``processing/monitoring/reciprocity.py``).
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from ....calib import Calibration
from ...core.schema import Schema
from ...processing import Batch
from ...processing.monitoring.reciprocity import ReciprocityCheck, reciprocity_warnings
from ...processing.stages import RowProfiles
from ...sources.base import Level
from ..config import Thresholds

# A threshold counts as crossed, either way, after this many checks in a row. It is a chosen number,
# so that one odd frame makes no event.
_STREAK = 3

Concern = Literal["age", "drift", "reciprocity"]


class Health(Schema):
    """Whether the active calibration can still be trusted.

    A figure is null where this radar, or this scene, cannot give it.
    """

    state: Literal["uncalibrated", "good", "doubtful"] = Field(
        description="It is `doubtful` while any figure is past its threshold."
    )
    concerns: tuple[Concern, ...] = Field(
        (), description="The figures that are past their thresholds."
    )
    age_h: float | None = Field(None, description="The hours since the calibration was made.")
    drift_db: float | None = Field(
        None, description="The change in the reference's level since the calibration, in dB."
    )
    drift_deg: float | None = Field(
        None,
        description="The change in the reference's phase, in degrees. Only a delay line gives it.",
    )
    reciprocity_db: float | None = Field(
        None,
        description=(
            "The share of the strongest cells' power that is not reciprocal, in dB, with the "
            "noise taken out."
        ),
    )
    thresholds: Thresholds = Field(description="The limits that these figures are held to.")


class HealthMonitor:
    """The health of one calibration. The runner makes a new monitor at each activation.

    The radar's processing thread calls :meth:`sample`, and any thread may call :meth:`report`. Each
    figure is replaced in one assignment, so there is no lock.
    """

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
        """For each concern, how many checks in a row have disagreed with its present state."""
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
        """Check the age, and the last average of ``batch``, which is None if no frames came."""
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
        self._sample_reciprocity(batch)

    def _sample_reciprocity(self, batch: Batch) -> None:
        """Judge the reciprocity of a batch of one row, over all its cells."""
        check = ReciprocityCheck.if_possible(batch.chain, batch.chain.all_cells)
        found = None if check is None else check.of_row(batch)
        self._reciprocity_db = None if found is None else found.residual_db
        if check is None or found is None:
            return
        crossed = found.residual_db > self._thresholds.reciprocity_db
        message = f"the scene's reciprocity residual is {found.residual_db:.1f} dB"
        causes = reciprocity_warnings(found, check.allowance)
        self._judge("reciprocity", crossed, message, "".join(f". {cause}" for cause in causes))

    def _sample_drift(self, batch: Batch, at_calibration: complex | None, has_phase: bool) -> None:
        """Compare the last frame's reference with its complex level at the calibration."""
        level = complex(batch.chain.uncalibrated.processor.reference(batch.raw.samples[-1:])[0])
        if not cmath.isfinite(level) or not level:
            return
        # A calibration made elsewhere may not know the level; then drift counts from activation.
        self._first_reference = self._first_reference or at_calibration or level
        ratio = level / self._first_reference
        self._drift_db = 20 * math.log10(abs(ratio))
        crossed = abs(self._drift_db) > self._thresholds.drift_db
        message = f"the reference has drifted by {self._drift_db:+.2f} dB"
        if has_phase:
            self._drift_deg = math.degrees(cmath.phase(ratio))
            crossed |= abs(self._drift_deg) > self._thresholds.drift_deg
            message += f" and {self._drift_deg:+.1f}°"
        self._judge("drift", crossed, message)

    def _judge(self, concern: Concern, crossed: bool, message: str, cause: str = "") -> None:
        """Count one check, and raise or drop the concern once ``_STREAK`` checks in a row agree."""
        changed = crossed != (concern in self._concerns)
        self._streaks[concern] = self._streaks.get(concern, 0) + 1 if changed else 0
        if self._streaks[concern] >= _STREAK:
            self._streaks[concern] = 0
            self._concerns ^= {concern}
            if crossed:
                self._emit("warning", concern, f"{message}, past its threshold{cause}")
            else:
                self._emit("info", concern, f"{message}, within its threshold again")


def _age_h(calibration: Calibration) -> float | None:
    if calibration.created is None:
        return None
    return (datetime.now(UTC) - calibration.created).total_seconds() / 3600
