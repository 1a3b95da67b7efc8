"""Where the targets stood: the range offset that their stated ranges give, and the near field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from ...simulator.shapes import PointShape
from ..model.measurement import Finding, Measurement
from ..model.steps import Step

_USUAL_SHARE, _USUAL_M = 0.005, 0.02
_AWAY = 3  # tolerances
_APART = 1.15  # the ratio of two ranges that are not the same stand


class Offset(NamedTuple):
    change_m: float = 0.0
    """To add to the radar's ``range_offset_m``."""
    warnings: tuple[str, ...] = ()


def usual_tolerance_m(range_m: float) -> float:
    """Of a tape or a rangefinder, with the doubt about where a target's centre is."""
    return max(_USUAL_SHARE * range_m, _USUAL_M)


def apart(one_m: float, other_m: float) -> bool:
    return max(one_m, other_m) > _APART * min(one_m, other_m)


def site_findings(
    step: Step, found_m: float, frequency_hz: float, cell_m: float = 0
) -> list[Finding]:
    """What is wrong with where a point target stands."""
    findings: list[Finding] = []
    if step.range_m is not None and abs(found_m - step.range_m) > _away_m(step, cell_m):
        text = (
            f"The target was found at {found_m:.2f} m, away from its stated {step.range_m:g} m: "
            "measure its range again, and check that this echo is the target's. If every target "
            "is off alike, the cables add a range offset."
        )
        findings.append(("weak", text))
    if isinstance(target := step.target, PointShape) and step.known_size:
        far_m = 2 * target.aperture_m**2 * frequency_hz / speed_of_light
        if found_m < far_m:
            text = (
                f"The {target.kind} stands in the near field, where it is weaker than its formula "
                f"says: stand it beyond {float(f'{far_m:.3g}'):g} m, use a smaller one, or let "
                "a sphere set the scale and give this one known_size = false."
            )
            findings.append(("weak", text))
    return findings


def misses_m(measurements: Sequence[Measurement]) -> list[tuple[Step, float]]:
    """How far beyond its stated range each recorded point target was found."""
    return [
        (m.step, m.report.range_m - m.step.range_m)
        for m in measurements
        if m.step.range_m is not None
        and m.report.range_m is not None
        and m.spectra is not None
        and m.step.target.kind != "scene"
        and m.report.verdict != "bad"
    ]


def fit_offset(measurements: Sequence[Measurement], cell_m: float) -> Offset:
    """A cable moves every target alike. One that is found where it was said to be rules it out."""
    misses = misses_m(measurements)
    own = [(step, miss_m) for step, miss_m in misses if not step.test]
    if not own:
        return Offset()

    def agreeing(change_m: float, among: list[tuple[Step, float]]) -> list[tuple[Step, float]]:
        return [
            (step, miss_m)
            for step, miss_m in among
            if abs(miss_m - change_m) <= min(_away_m(step, cell_m), abs(miss_m))
        ]

    most = max((agreeing(miss_m, own) for _, miss_m in own), key=len)
    change_m = float(np.median([miss_m for _, miss_m in most]))
    least_m = min(_away_m(step, cell_m) for step, _ in most)
    ranges_m = [step.range_m or 0 for step, _ in agreeing(change_m, misses)]
    in_place = any(
        abs(miss_m) <= min(_away_m(step, cell_m), abs(miss_m - change_m)) for step, miss_m in misses
    )
    if in_place or not ranges_m or abs(change_m) <= least_m / _AWAY:
        return Offset()
    if apart(min(ranges_m), max(ranges_m)):
        return Offset(change_m)
    if abs(change_m) <= least_m:
        return Offset()
    stated_m = ranges_m[0]
    warning = (
        f"The targets stated at {stated_m:g} m were found at {stated_m + change_m:.2f} m. That is "
        f"taken as a range offset of {change_m:+.2f} m in the cables, and taken out. If range_m "
        "was only rough, far targets now have the wrong level: correct it, or give "
        "range_tolerance_m. A target at a second stated range tells which."
    )
    return Offset(change_m, (warning,))


def _away_m(step: Step, cell_m: float) -> float:
    usual_m = usual_tolerance_m(step.range_m or 0)
    return _AWAY * max(step.range_tolerance_m or usual_m, cell_m / 30)
