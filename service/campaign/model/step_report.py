"""What the operator is told about one measured step: its verdict, the reasons, and its figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of
from ...core.schema import Schema

Verdict = Literal["good", "weak", "bad"]

_LIMIT_DB = 300.0  # far beyond any real ratio; JSON has no infinity


class Finding(NamedTuple):
    """One thing that is wrong with a step, and the verdict that it calls for."""

    verdict: Verdict
    sentence: str


class MeasurementReport(Schema):
    """For the operator. A weak measurement can be used; a bad one has to be taken again."""

    verdict: Verdict
    detail: str
    frames: int = Field(description="Those used.")
    rejected: int = Field(0, description="Frames left out: clipped, broken or interfered.")
    snr_db: float | None = Field(None, description="Signal to noise, after averaging.")
    scr_db: float | None = Field(None, description="Signal to the clutter in the cells around.")
    range_m: float | None = None
    span_m: tuple[float, float] | None = Field(None, description="A surface's first and last cell.")
    window: str | None = Field(None, description="A surface's level holds for this window alone.")
    looks: float | None = Field(None, description="A surface's independent samples.")
    motion_db: float | None = Field(None, description="What its sway or creep would have cost.")
    background_db: float | None = Field(None, description="In the target's cell, relative to it.")
    delays_ns: tuple[float, float] | None = Field(
        None, description="Of v behind h, on receive and on transmit, as far as this step shows."
    )
    level_db: list[list[float | None]] | None = Field(
        None, description="Uncalibrated, as [receive][transmit], relative to the strongest."
    )
    warnings: tuple[str, ...] = Field(
        (), description="The reader's warnings about the step's data. The calibration keeps them."
    )
    warning_codes: tuple[str, ...] = Field((), description="The stable code of each warning.")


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
    return report.model_copy(update={"verdict": worst, "detail": detail, **figures})


def decibels(power: Any) -> float:
    """Return a ratio of powers in dB, clipped so that it is finite."""
    return float(np.clip(10 * np.log10(max(float(power), 1e-300)), -_LIMIT_DB, _LIMIT_DB))


def relative_levels(power: NDArray[Any]) -> list[list[float | None]]:
    """Return ``power[2, 2]`` in dB below its strongest element, with None where it is NaN."""
    top = np.nanmax(power) or 1.0
    return [[None if np.isnan(p) else round(decibels(p / top), 2) for p in row] for row in power]
