"""The checks that give a point target its verdict: how strong its echo is, and where it stands."""

from __future__ import annotations

import numpy as np
from scipy.constants import speed_of_light

from ....dsp.diagnostics import Diagnostic
from ...core.antenna import TRUSTED_OVERLAP, Antenna
from ...core.description import Description
from ...simulator.shapes import PointShape
from ..model.measured import Floats
from ..model.step_report import Finding
from ..model.steps import Step, range_tolerance_m

# A disturbance of 1 % in amplitude (40 dB down) is 0.09 dB, and one of 10 % (20 dB down) is 0.8 dB.
USABLE_SNR_DB, _GOOD_SNR_DB = 20, 40
_GOOD_TEST_SNR_DB = 34  # a test's noise goes into no result, and stays well within the tolerance
# These chosen limits on clutter are lower, since a real site is seldom 40 dB clear.
_USABLE_SCR_DB, GOOD_SCR_DB = 15, 25
_CLUTTER_OVER_NOISE_DB = 6  # the cells around a target hold clutter only if they exceed the noise

MISPLACED_TOLERANCES = 3
"""A target is misplaced if it is found this many tolerances from its stated range."""
_LOCATED_PER_CELL = 30  # no tolerance is finer than a peak can be located, to a cell over this


def judge_strength(step: Step, snr_db: float, scr_db: float, unsteady: bool) -> list[Finding]:
    """Judge an echo against noise and clutter. ``unsteady`` says that its own change is noise."""
    findings = []
    if snr_db < (_GOOD_TEST_SNR_DB if step.test else _GOOD_SNR_DB):
        advice = "check that the target is in the beam, or average more frames"
        if unsteady:
            advice = "the echo loses coherence between frames, so steady the target and the radar"
        sentence = f"The signal to noise is only {np.floor(snr_db):.0f} dB: {advice}."
        fault = Diagnostic("target_too_faint", sentence)
        findings.append(Finding("bad" if snr_db < USABLE_SNR_DB else "weak", fault))
    if is_cluttered(snr_db, scr_db):
        advice = "measure the background, or use a larger target"
        sentence = f"The target is only {scr_db:.0f} dB above the clutter around it: {advice}."
        fault = Diagnostic("target_in_clutter", sentence)
        findings.append(Finding("bad" if scr_db < _USABLE_SCR_DB else "weak", fault))
    return findings


def is_cluttered(snr_db: float | None, scr_db: float | None) -> bool:
    """Return whether the cells around a target hold too much, beyond what the noise explains."""
    if snr_db is None or scr_db is None:
        return False
    return scr_db < min(GOOD_SCR_DB, snr_db - _CLUTTER_OVER_NOISE_DB)


def judge_placement(
    step: Step, found_m: float, frequency_hz: float, cell_m: float = 0
) -> list[Finding]:
    """Judge where a point target stands: at its stated range, and in the far field."""
    findings = []
    if step.range_m is not None and abs(found_m - step.range_m) > allowed_miss_m(step, cell_m):
        sentence = (
            f"The target was found at {found_m:.2f} m, away from its stated {step.range_m:g} m: "
            "measure its range again, and check that this echo is the target's. If every target "
            "is off alike, the cables add a range offset."
        )
        findings.append(Finding("weak", Diagnostic("target_misplaced", sentence)))
    if isinstance(target := step.target, PointShape) and step.known_size:
        far_m = 2 * target.aperture_m**2 * frequency_hz / speed_of_light
        if found_m < far_m:
            sentence = (
                f"The {target.kind} stands in the near field, where it is weaker than its formula "
                f"says: stand it beyond {float(f'{far_m:.3g}'):g} m, use a smaller one, or let "
                "a sphere set the scale and give this one known_size = false."
            )
            findings.append(Finding("weak", Diagnostic("target_in_near_field", sentence)))
    return findings


def two_antennas(description: Description | None) -> Antenna | None:
    """Return the beams and the baseline of a radar that states a baseline, and otherwise None."""
    antenna = None if description is None else description.antenna
    return antenna.beams_only() if antenna is not None and antenna.baseline_m else None


def judge_overlap(antennas: Antenna | None, range_m: float, frequency_hz: Floats) -> list[Finding]:
    """Judge whether a point target stands where the beams of two antennas overlap enough."""
    if antennas is None or antennas.overlap(range_m, frequency_hz).min() >= TRUSTED_OVERLAP:
        return []
    sentence = (
        f"At {range_m:.2f} m the beams of the two antennas lose over 6 dB, so the level depends on "
        "the edges of their patterns: stand the target farther away."
    )
    return [Finding("weak", Diagnostic("beams_barely_overlap", sentence))]


def allowed_miss_m(step: Step, cell_m: float) -> float:
    """Return how far from its stated range a target may be found without being misplaced."""
    tolerance_m = range_tolerance_m(step, step.range_m or 0)
    return MISPLACED_TOLERANCES * max(tolerance_m, cell_m / _LOCATED_PER_CELL)
