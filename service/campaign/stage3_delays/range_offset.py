"""The range offset of a cable that is common to all channels, from the targets' stated ranges.

A cable moves every target alike. So an offset is accepted only if most targets agree on it, and no
target was found where it was said to be.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....dsp.diagnostics import Diagnostic
from ..model.measured import MeasuredStep, PointSpectra
from ..model.steps import Reference, Step
from ..stage2_extract.point_checks import MISPLACED_TOLERANCES, allowed_miss_m

_OTHER_STAND = 1.15  # a chosen ratio of two ranges, beyond which they are not the same stand


class RangeMiss(NamedTuple):
    """A recorded point target that was found ``miss_m`` beyond its ``stated_m``."""

    step: Step
    stated_m: float
    miss_m: float


class RangeOffset(NamedTuple):
    """The offset that the targets show, and any doubt about it."""

    change_m: float = 0.0
    """What to add to the radar's ``range_offset_m``."""
    warnings: tuple[Diagnostic, ...] = ()


def are_different_stands(one_m: float, other_m: float) -> bool:
    """Return whether two ranges differ enough to count as two places."""
    return max(one_m, other_m) > _OTHER_STAND * min(one_m, other_m)


def range_misses(steps: Sequence[MeasuredStep]) -> list[RangeMiss]:
    """Return the miss of each usable, recorded point target whose range is stated."""
    return [
        RangeMiss(m.step, m.step.range_m, m.report.range_m - m.step.range_m)
        for m in steps
        if m.step.range_m is not None
        and m.report.range_m is not None
        and isinstance(m.spectra, PointSpectra)
        and not isinstance(m.step.target, Reference)  # its range is only there to find it by
        and m.report.verdict != "bad"
    ]


def estimate_range_offset(steps: Sequence[MeasuredStep], cell_m: float) -> RangeOffset:
    """Return the offset that the targets show. Test targets can only confirm it or rule it out."""
    misses = range_misses(steps)
    if (common := _commonest_miss(misses, cell_m)) is None:
        return RangeOffset()
    change_m, allowed_m = common
    stated_m = [miss.stated_m for miss in _agreeing(misses, change_m, cell_m)]
    within_tolerance = abs(change_m) <= allowed_m / MISPLACED_TOLERANCES
    if within_tolerance or not stated_m or _any_in_place(misses, change_m, cell_m):
        return RangeOffset()
    if are_different_stands(min(stated_m), max(stated_m)):
        return RangeOffset(change_m)
    if abs(change_m) <= allowed_m:
        return RangeOffset()
    warning = Diagnostic(
        "range_offset_from_one_stand",
        f"The targets stated at {stated_m[0]:g} m were found at {stated_m[0] + change_m:.2f} m. "
        f"That is taken as a range offset of {change_m:+.2f} m in the cables, and taken out. If "
        "range_m was only rough, far targets now have the wrong level: correct it, or give "
        "range_tolerance_m. A target at a second stated range tells which.",
    )
    return RangeOffset(change_m, (warning,))


def _commonest_miss(misses: list[RangeMiss], cell_m: float) -> tuple[float, float] | None:
    """Return the miss that most of the solver's targets share, and the least that they allow."""
    own = [miss for miss in misses if not miss.step.test]
    if not own:
        return None
    most = max((_agreeing(own, miss.miss_m, cell_m) for miss in own), key=len)
    change_m = float(np.median([miss.miss_m for miss in most]))
    return change_m, min(allowed_miss_m(miss.step, cell_m) for miss in most)


def _agreeing(misses: list[RangeMiss], change_m: float, cell_m: float) -> list[RangeMiss]:
    """Return the misses that this offset explains, and explains better than no offset does."""
    return [
        miss
        for miss in misses
        if abs(miss.miss_m - change_m) <= min(allowed_miss_m(miss.step, cell_m), abs(miss.miss_m))
    ]


def _any_in_place(misses: list[RangeMiss], change_m: float, cell_m: float) -> bool:
    """Return whether a target is at its stated range, and would be less so with this offset."""
    return any(
        abs(miss.miss_m) <= min(allowed_miss_m(miss.step, cell_m), abs(miss.miss_m - change_m))
        for miss in misses
    )
