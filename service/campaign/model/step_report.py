"""What the operator is told about one measured step: its verdict, the reasons, and its figures.

Stage 1 starts a report with the counts of frames. Each check of stages 1 and 2 then gives
:class:`Finding` values, and :func:`graded_report` turns the worst of them into the verdict.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....dsp.diagnostics import Diagnostic
from ...core.antenna import Antenna
from ...core.diagnostics import codes_of
from ...core.schema import Schema

Verdict = Literal["good", "weak", "bad"]

_LIMIT_DB = 300.0  # far beyond any real ratio; JSON has no infinity
TINY_POWER = 1e-300
"""Stands in for a power or a size of zero, in a divisor or a logarithm."""


class Finding(NamedTuple):
    """One thing that is wrong with a step, and the verdict that it calls for."""

    verdict: Verdict
    sentence: str
    """A :class:`Diagnostic` if the step can still be used, so that each cause has its code."""


class MeasurementReport(Schema):
    """The verdict on one measured step, with the reasons and the figures behind it."""

    verdict: Verdict = Field(
        description="A good measurement can be used. A weak one can too, but would be better "
        "taken again. A bad one has to be taken again."
    )
    detail: str = Field(description="What was found, in words, with the remedy for any fault.")
    frames: int = Field(description="The number of frames that were averaged.")
    rejected: int = Field(
        0,
        description="The number of frames that were left out as clipped, damaged, disturbed or "
        "hit by RFI.",
    )
    snr_db: float | None = Field(None, description="The signal-to-noise ratio after averaging.")
    scr_db: float | None = Field(
        None, description="The target's level over the clutter in the cells around it."
    )
    range_m: float | None = Field(
        None, description="The range at which the target, or a scene's strongest echo, was found."
    )
    span_m: tuple[float, float] | None = Field(
        None,
        description="The ranges of the first and the last cell that were taken from a surface.",
    )
    window: str | None = Field(
        None,
        description="The window used on a surface. The surface's level holds for this window "
        "alone.",
    )
    incidence_deg: float | None = Field(
        None, description="The incidence on a surface, as [antenna] states it."
    )
    echo_area_m2: float | None = Field(
        None,
        description="A surface's mean power in the span, over its whole echo's sum of power over "
        "range squared. With it, sigma0 converts a per-area calibration to another geometry.",
    )
    looks: float | None = Field(None, description="The number of independent looks at a surface.")
    motion_db: float | None = Field(
        None,
        description="What the target's sway or creep would have cost, had the frames not been "
        "aligned.",
    )
    background_db: float | None = Field(
        None, description="The background's level in the target's cell, relative to the target."
    )
    antennas: Antenna | None = Field(
        None,
        description="The beams and the baseline of two antennas, if their loss of overlap at the "
        "target's range was taken out of the echo.",
    )
    delays_ns: tuple[float, float] | None = Field(
        None,
        description="The cable delays of v behind h, on receive and on transmit, that the echo "
        "was gated with.",
    )
    level_db: list[list[float | None]] | None = Field(
        None,
        description="The uncalibrated level of each element, as [receive][transmit], relative to "
        "the strongest.",
    )
    measured: datetime | None = Field(
        None, description="When the frames were taken. Null if they have no date."
    )
    warnings: tuple[str, ...] = Field(
        (), description="The reader's warnings about the step's data. The calibration keeps them."
    )
    warning_codes: tuple[str, ...] = Field((), description="The stable code of each warning.")
    faults: tuple[str, ...] = Field(
        (), description="Each reason why the verdict is weak, with its remedy."
    )
    fault_codes: tuple[str, ...] = Field((), description="The stable code of each fault.")


def ungraded_report(
    frames: int, warnings: Sequence[Diagnostic], **figures: Any
) -> MeasurementReport:
    """Return the report of a step whose data have been read, but not yet judged."""
    return MeasurementReport(
        verdict="good",
        detail="",
        frames=frames,
        warnings=tuple(warnings),
        warning_codes=tuple(codes_of(warnings)),
        **figures,
    )


def graded_report(
    report: MeasurementReport,
    findings: Sequence[tuple[Verdict, str]],
    otherwise: str,
    **figures: Any,
) -> MeasurementReport:
    """Return the report with the worst verdict of these findings, and with new ``figures``.

    The detail lists the findings. For a good step, it begins with the sentence ``otherwise``.
    """
    verdicts = {verdict for verdict, _ in findings}
    worst = next((verdict for verdict in ("bad", "weak") if verdict in verdicts), "good")
    sentences = [otherwise if worst == "good" else "", *(sentence for _, sentence in findings)]
    detail = " ".join(sentences).strip()
    faults = tuple(sentence for verdict, sentence in findings if verdict == worst == "weak")
    figures |= {"faults": faults, "fault_codes": tuple(codes_of(faults))}
    return report.model_copy(update={"verdict": worst, "detail": detail, **figures})


def decibels(power: SupportsFloat) -> float:
    """Return a ratio of powers in dB, clipped so that it is finite."""
    return float(np.clip(10 * np.log10(max(float(power), TINY_POWER)), -_LIMIT_DB, _LIMIT_DB))


def relative_levels(power: NDArray[Any]) -> list[list[float | None]]:
    """Return ``power[2, 2]`` in dB below its strongest element, with None where it is NaN."""
    top = np.nanmax(power) or 1.0
    return [[None if np.isnan(p) else round(decibels(p / top), 2) for p in row] for row in power]
