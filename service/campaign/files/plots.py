"""One page that shows how far a calibration can be trusted."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...core.atomic import atomic_output
from .run import Outcome

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MOST_BARS = 24


def write_plots(outcome: Outcome, path: Path, inputs: Iterable[Path]) -> None:
    calibration = outcome.calibration
    report = calibration.report or {}
    figure = Figure(figsize=(11, 11), layout="constrained")
    title = f"Calibration {calibration.id} {calibration.name}".rstrip()
    simulated = " (SIMULATED)" * calibration.simulated
    note = "Bands and bars are 95 % intervals" if report["coverage_factor"] else "Errors unknown"
    figure.suptitle(f"{title}{simulated}\n{calibration.method}. {note}.", parse_math=False)
    (level, phase), (gain, leak), (residual, text) = figure.subplots(3, 2)
    _parameters(level, report, ("imbalance", "plate"), "db", "Channel imbalance (dB)")
    _parameters(phase, report, ("imbalance", "plate"), "deg", "Channel imbalance (°)")
    _parameters(gain, report, ("gain",), "db", "Gain (dB)")
    _parameters(leak, report, ("crosstalk",), "db", "Cross-talk (dB)")
    _isolation(leak, report)
    _residuals(residual, report)
    _remarks(text, outcome)
    with atomic_output(path, inputs) as temporary:
        figure.savefig(temporary, dpi=100)


def _series(values: list[float | None]) -> NDArray[np.float64]:
    return np.array(values, float)


def _parameters(
    axes: Axes, report: dict[str, Any], kinds: tuple[str, ...], unit: str, title: str
) -> None:
    chosen = [parameter for parameter in report["parameters"] if parameter["kind"] in kinds]
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if not chosen:
        _say(axes, "Not found by this method")
        return
    for place, (parameter, colour) in enumerate(zip(chosen, _COLOURS, strict=False)):
        values = _series(parameter[unit])
        # An error as large as the value itself has no end in dB.
        spread = np.minimum(
            _series(parameter[f"{unit}_error"]) * (report["coverage_factor"] or 0),
            20 if unit == "db" else 180,
        )
        if report["frequency_hz"] is None:
            axes.errorbar(place, values, spread, fmt="o", color=colour, capsize=4)
            continue
        values = np.unwrap(values, period=360) if unit == "deg" else values
        ghz = _series(report["frequency_hz"]) / 1e9
        axes.plot(ghz, values, color=colour, label=parameter["label"])
        axes.fill_between(ghz, values - spread, values + spread, color=colour, alpha=0.25, lw=0)
    if report["frequency_hz"] is None:
        labels = [textwrap.fill(parameter["label"], 14) for parameter in chosen]
        axes.set_xticks(range(len(chosen)), labels, fontsize="small")
        axes.set_xlim(-0.5, len(chosen) - 0.5)
    else:
        axes.set_xlabel("Frequency (GHz)")
        axes.legend(fontsize="small")
    axes.ticklabel_format(axis="y", useOffset=False)


def _isolation(axes: Axes, report: dict[str, Any]) -> None:
    values = _series(report["isolation_db"])
    if not axes.lines or not np.isfinite(values).any():
        return
    style: dict[str, Any] = {"color": "0.3", "linestyle": "--", "label": "isolation to expect"}
    if report["frequency_hz"] is None:
        axes.axhline(values[0], **style)
    else:
        axes.plot(_series(report["frequency_hz"]) / 1e9, values, **style)
    axes.legend(fontsize="small")


def _residuals(axes: Axes, report: dict[str, Any]) -> None:
    axes.set_title("Residual of each measurement (dB)")
    known = [residual for residual in report["residuals"] if residual["db"] is not None]
    if not known:
        _say(axes, "No measurement is redundant")
        return
    known = sorted(known, key=lambda residual: -residual["db"])[:_MOST_BARS]
    floor = 10 * np.floor(known[-1]["db"] / 10) - 10
    colours = [_COLOURS[residual["outlier"]] for residual in known]
    axes.barh(range(len(known)), [r["db"] - floor for r in known], 0.6, left=floor, color=colours)
    names = [r["name"][:30] + " (outlier)" * r["outlier"] for r in known]
    axes.set_yticks(range(len(known)), names, parse_math=False)
    axes.set(xlim=(floor, max(0, known[0]["db"])), ylim=(max(len(known), 6) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)


def _remarks(axes: Axes, outcome: Outcome) -> None:
    report = outcome.calibration.report or {}
    remarks = [f"Warning: {warning}" for warning in report["warnings"]]
    remarks += [f"Test {t['name']} passed. {t['detail']}" for t in report["tests"] if t["passed"]]
    known = {e: db for e, db in report["uncertainty"]["interval_db"].items() if db is not None}
    if known:
        listed = ", ".join(f"{element} ±{db:.2f}" for element, db in known.items())
        remarks.append(f"With the targets' tolerances, at 95 %: {listed} dB.")
    remarks += [f"Note: {note}" for note in report["notes"]]
    remarks += [f"Left open: {open_['message']}" for open_ in report["ambiguities"]]
    lines = [line for remark in remarks for line in [*textwrap.wrap(remark, 68), ""]]
    shown = lines if len(lines) <= 22 else [*lines[:21], "… the summary has the rest."]
    axes.axis("off")
    axes.text(0, 1, "\n".join(shown), va="top", fontsize="small", parse_math=False)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
