"""The warnings that measured steps give rise to, whatever the solver makes of them.

A step is one target's measurement in a calibration campaign. The campaign's last stage stores these
in the calibration, as warnings or as notes. If the solver finds no solution, its error lists them
as likely causes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import UNCLASSIFIED, distinct
from .measured import MeasuredStep

_MOST_NAMES = 8  # keeps the sentence readable when a table gives a step for every angle
# A stand that shifts by a twelfth of a wavelength leaves its whole echo uncancelled. From this
# level on, that is an error of 0.5 dB in the target's.
_STRONG_STAND_DB = -25


def reader_warnings(steps: Sequence[MeasuredStep]) -> tuple[Diagnostic, ...]:
    """Return the warnings of the readers that found these steps' data, each once."""
    return distinct(*(measured.warnings for measured in steps))


def verdict_warnings(steps: Sequence[MeasuredStep]) -> Iterator[Diagnostic]:
    """Yield each fault of the steps that are not good. Steps with the same fault share one."""
    names_by_fault: dict[Diagnostic, list[str]] = {}
    for measured in steps:
        for fault in _faults(measured):
            names_by_fault.setdefault(fault, []).append(measured.step.name)
    for fault, names in names_by_fault.items():
        listed = ", ".join(names[:_MOST_NAMES]) + (", …" if len(names) > _MOST_NAMES else "")
        yield fault.reworded(f"{'Steps' if len(names) > 1 else 'Step'} {listed}: {fault}")


def _faults(measured: MeasuredStep) -> Sequence[Diagnostic]:
    report = measured.report
    if report.verdict == "bad":
        return [Diagnostic("bad_step", report.detail)]
    if report.verdict == "weak":  # a measurement that an earlier release stored lists no faults
        return measured.faults or [Diagnostic(UNCLASSIFIED, report.detail)]
    return []


def stand_warnings(steps: Sequence[MeasuredStep]) -> Iterator[Diagnostic]:
    """Yield a warning if the stand echoes so strongly that moving it would spoil a target."""
    levels = [
        (m.report.background_db, m.step.name) for m in steps if m.report.background_db is not None
    ]
    level_db, name = max(levels, default=(-float("inf"), ""))
    if level_db >= _STRONG_STAND_DB:
        yield Diagnostic(
            "strong_stand_echo",
            f"In step {name} the stand's own echo is at {level_db:+.0f} dB beside the target's. If "
            "the stand moved at all when a target was put on it, the background no longer cancels "
            "it: use a stand that echoes less, such as foam, or larger targets.",
        )
