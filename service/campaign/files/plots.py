"""One page that shows how far a calibration can be trusted."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ....calib import Calibration
from ....calib.budget import ELEMENTS, Uncertainty
from ....calib.calibration import report_of
from ....calib.report import ParameterSeries, Report, Series
from ...core.support.atomic import atomic_output

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MOST_BARS, _MOST_LINES, _LINE_CHARACTERS = 24, 22, 68  # what fits in one panel
_WIDEST_INTERVAL_DB = 20  # an error as large as the value itself has no end in dB


def write_plots(calibration: Calibration, path: Path, inputs: Iterable[Path]) -> None:
    """Draw a calibration's report into an image file, never in place of one of ``inputs``."""
    report = report_of(calibration)
    figure = Figure(figsize=(11, 11), layout="constrained")
    title = f"Calibration {calibration.id} {calibration.name}".rstrip()
    simulated = " (SIMULATED)" * calibration.simulated
    note = "Bands and bars are 95 % intervals" if report.coverage_factor else "Errors unknown"
    figure.suptitle(f"{title}{simulated}\n{calibration.method}. {note}.", parse_math=False)
    (level, phase), (gain, leak), (residual, text) = figure.subplots(3, 2)
    _parameters(level, report, ("imbalance", "plate"), "db", "Channel imbalance (dB)")
    _parameters(phase, report, ("imbalance", "plate"), "deg", "Channel imbalance (°)")
    _parameters(gain, report, ("gain",), "db", "Gain (dB)")
    _parameters(leak, report, ("crosstalk",), "db", "Cross-talk (dB)")
    _isolation(leak, report)
    _residuals(residual, report)
    _remarks(text, report)
    with atomic_output(path, inputs) as temporary:
        figure.savefig(temporary, dpi=100)


def _series(values: Series | None) -> NDArray[np.float64]:
    return np.array(values, float)


def _parameters(
    axes: Axes, report: Report, kinds: tuple[str, ...], unit: Literal["db", "deg"], title: str
) -> None:
    chosen = [parameter for parameter in report.parameters if parameter.kind in kinds]
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if not chosen:
        _say(axes, "Not found by this method")
        return
    for place, (parameter, colour) in enumerate(zip(chosen, _COLOURS, strict=False)):
        values, spread = _with_interval(parameter, unit, report.coverage_factor or 0)
        if report.frequency_hz is None:
            axes.errorbar(place, values, spread, fmt="o", color=colour, capsize=4)
            continue
        values = np.unwrap(values, period=360) if unit == "deg" else values
        ghz = _series(report.frequency_hz) / 1e9
        axes.plot(ghz, values, color=colour, label=parameter.label)
        axes.fill_between(ghz, values - spread, values + spread, color=colour, alpha=0.25, lw=0)
    if report.frequency_hz is None:
        labels = [textwrap.fill(parameter.label, 14) for parameter in chosen]
        axes.set_xticks(range(len(chosen)), labels, fontsize="small")
        axes.set_xlim(-0.5, len(chosen) - 0.5)
    else:
        axes.set_xlabel("Frequency (GHz)")
        axes.legend(fontsize="small")
    axes.ticklabel_format(axis="y", useOffset=False)


def _with_interval(
    parameter: ParameterSeries, unit: Literal["db", "deg"], coverage_factor: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a parameter's values, and the half width of the interval to draw around them."""
    if unit == "db":
        values, errors, widest = parameter.db, parameter.db_error, _WIDEST_INTERVAL_DB
    else:
        values, errors, widest = parameter.deg, parameter.deg_error, 180
    return _series(values), np.minimum(_series(errors) * coverage_factor, widest)


def _isolation(axes: Axes, report: Report) -> None:
    values = _series(report.isolation_db)
    if not axes.lines or not np.isfinite(values).any():
        return
    style: dict[str, Any] = {"color": "0.3", "linestyle": "--", "label": "isolation to expect"}
    if report.frequency_hz is None:
        axes.axhline(values[0], **style)
    else:
        axes.plot(_series(report.frequency_hz) / 1e9, values, **style)
    axes.legend(fontsize="small")


def _residuals(axes: Axes, report: Report) -> None:
    axes.set_title("Residual of each measurement (dB)")
    known = [(each.db, each) for each in report.residuals if each.db is not None]
    if not known:
        _say(axes, "No measurement is redundant")
        return
    known = sorted(known, key=lambda pair: -pair[0])[:_MOST_BARS]
    levels_db, residuals = zip(*known, strict=True)
    floor = 10 * np.floor(levels_db[-1] / 10) - 10
    colours = [_COLOURS[residual.outlier] for residual in residuals]
    axes.barh(range(len(known)), np.array(levels_db) - floor, 0.6, left=floor, color=colours)
    names = [each.name[:30] + (" (outlier)" if each.outlier else "") for each in residuals]
    axes.set_yticks(range(len(known)), names, parse_math=False)
    axes.set(xlim=(floor, max(0, levels_db[0])), ylim=(max(len(known), 6) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)


def _sentences(report: Report) -> Iterator[str]:
    yield from (f"Warning: {warning}" for warning in report.warnings)
    yield from (f"Test {test.name} passed. {test.detail}" for test in report.tests if test.passed)
    if report.uncertainty is not None:
        yield from _intervals(report.uncertainty)
    yield from (f"Note: {note}" for note in report.notes)
    yield from (f"Left open: {ambiguity.message}" for ambiguity in report.ambiguities)


def _intervals(uncertainty: Uncertainty) -> Iterator[str]:
    intervals = zip(ELEMENTS, astuple(uncertainty.interval_db), strict=True)
    if listed := ", ".join(f"{element} ±{db:.2f}" for element, db in intervals if db is not None):
        yield f"With the targets' tolerances, at 95 %: {listed} dB."


def _remarks(axes: Axes, report: Report) -> None:
    wrapped = (textwrap.wrap(sentence, _LINE_CHARACTERS) for sentence in _sentences(report))
    shown = [line for paragraph in wrapped for line in [*paragraph, ""]]
    if len(shown) > _MOST_LINES:
        shown[_MOST_LINES - 1 :] = ["… the summary has the rest."]
    axes.axis("off")
    axes.text(0, 1, "\n".join(shown), va="top", fontsize="small", parse_math=False)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
