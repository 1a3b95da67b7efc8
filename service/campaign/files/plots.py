"""The page of plots that ``sinclair calibrate --plots`` draws of a calibration's report.

Its six panels show the channel imbalances in level and in phase, the gain, the cross-talk, the
residual of each measurement, and the warnings and notes. A parameter is a curve with a shaded 95 %
interval if the calibration has frequencies, and a point with an error bar if it has none.
"""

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

# Blue, vermilion, green and pink, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MOST_BARS, _MOST_LINES, _LINE_CHARACTERS = 24, 22, 68  # what fits in one panel
_WIDEST_INTERVAL_DB = 20  # an error as large as the value itself has no end in dB
_LABEL_CHARACTERS, _NAME_CHARACTERS = 14, 30  # what fits under a point, and beside a bar
_FEWEST_BAR_PLACES = 6  # so that one or two bars do not fill their panel


def write_plots(calibration: Calibration, path: Path, inputs: Iterable[Path]) -> None:
    """Draw a calibration's report into an image file, never in place of one of ``inputs``."""
    report = report_of(calibration)
    figure = Figure(figsize=(11, 11), layout="constrained")
    title = f"Calibration {calibration.id} {calibration.name}".rstrip()
    simulated = " (SIMULATED)" if calibration.simulated else ""
    note = "Bands and bars are 95 % intervals" if report.coverage_factor else "Errors unknown"
    figure.suptitle(f"{title}{simulated}\n{calibration.method}. {note}.", parse_math=False)
    (level, phase), (gain, leak), (residual, text) = figure.subplots(3, 2)
    _draw_parameters(level, report, ("imbalance", "plate"), "db", "Channel imbalance (dB)")
    _draw_parameters(phase, report, ("imbalance", "plate"), "deg", "Channel imbalance (°)")
    _draw_parameters(gain, report, ("gain",), "db", "Gain (dB)")
    _draw_parameters(leak, report, ("crosstalk",), "db", "Cross-talk (dB)")
    _draw_isolation(leak, report)
    _draw_residuals(residual, report)
    _draw_remarks(text, report)
    with atomic_output(path, inputs) as temporary:
        figure.savefig(temporary, dpi=100)


def _as_array(values: Series | None) -> NDArray[np.float64]:
    """Return a report's series as an array, with NaN where it has None."""
    return np.array(values, float)


def _draw_parameters(
    axes: Axes, report: Report, kinds: tuple[str, ...], unit: Literal["db", "deg"], title: str
) -> None:
    """Draw the level or the phase of each parameter that is of one of these ``kinds``."""
    chosen = [parameter for parameter in report.parameters if parameter.kind in kinds]
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if not chosen:
        _draw_notice(axes, "Not found by this method")
        return
    for place, (parameter, colour) in enumerate(zip(chosen, _COLOURS, strict=False)):
        values, half_width = _with_interval(parameter, unit, report.coverage_factor or 0)
        if report.frequency_hz is None:
            axes.errorbar(place, values, half_width, fmt="o", color=colour, capsize=4)
            continue
        values = np.unwrap(values, period=360) if unit == "deg" else values
        ghz = _as_array(report.frequency_hz) / 1e9
        axes.plot(ghz, values, color=colour, label=parameter.label)
        axes.fill_between(
            ghz, values - half_width, values + half_width, color=colour, alpha=0.25, lw=0
        )
    if report.frequency_hz is None:
        labels = [textwrap.fill(parameter.label, _LABEL_CHARACTERS) for parameter in chosen]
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
    return _as_array(values), np.minimum(_as_array(errors) * coverage_factor, widest)


def _draw_isolation(axes: Axes, report: Report) -> None:
    """Add the isolation to the cross-talk's panel, unless that panel is empty."""
    values = _as_array(report.isolation_db)
    if not axes.lines or not np.isfinite(values).any():
        return
    style: dict[str, Any] = {"color": "0.3", "linestyle": "--", "label": "isolation to expect"}
    if report.frequency_hz is None:
        axes.axhline(values[0], **style)
    else:
        axes.plot(_as_array(report.frequency_hz) / 1e9, values, **style)
    axes.legend(fontsize="small")


def _draw_residuals(axes: Axes, report: Report) -> None:
    """Draw a bar for each of the largest residuals, with any outlier in another colour."""
    axes.set_title("Residual of each measurement (dB)")
    known = [(each.db, each) for each in report.residuals if each.db is not None]
    if not known:
        _draw_notice(axes, "No measurement is redundant")
        return
    known = sorted(known, key=lambda pair: -pair[0])[:_MOST_BARS]
    levels_db, residuals = zip(*known, strict=True)
    floor = 10 * np.floor(levels_db[-1] / 10) - 10  # the bars start at a round level below
    colours = [_COLOURS[1 if residual.outlier else 0] for residual in residuals]
    axes.barh(range(len(known)), np.array(levels_db) - floor, 0.6, left=floor, color=colours)
    names = [
        each.name[:_NAME_CHARACTERS] + (" (outlier)" if each.outlier else "") for each in residuals
    ]
    axes.set_yticks(range(len(known)), names, parse_math=False)
    axes.set(
        xlim=(floor, max(0, levels_db[0])), ylim=(max(len(known), _FEWEST_BAR_PLACES) - 0.5, -0.5)
    )
    axes.grid(axis="x", alpha=0.3)


def _sentences(report: Report) -> Iterator[str]:
    """Yield the report's remarks, the most important first. A failed test is among the warnings."""
    yield from (f"Warning: {warning}" for warning in report.warnings)
    yield from (f"Test {test.name} passed. {test.detail}" for test in report.tests if test.passed)
    if report.uncertainty is not None:
        yield from _interval_sentences(report.uncertainty)
    yield from (f"Note: {note}" for note in report.notes)
    yield from (f"Left open: {ambiguity.message}" for ambiguity in report.ambiguities)


def _interval_sentences(uncertainty: Uncertainty) -> Iterator[str]:
    intervals = zip(ELEMENTS, astuple(uncertainty.interval_db), strict=True)
    if listed := ", ".join(f"{element} ±{db:.2f}" for element, db in intervals if db is not None):
        yield f"With the targets' tolerances, at 95 %: {listed} dB."


def _draw_remarks(axes: Axes, report: Report) -> None:
    wrapped = (textwrap.wrap(sentence, _LINE_CHARACTERS) for sentence in _sentences(report))
    shown = [line for paragraph in wrapped for line in [*paragraph, ""]]
    if len(shown) > _MOST_LINES:
        shown[_MOST_LINES - 1 :] = ["… the summary has the rest."]
    axes.axis("off")
    axes.text(0, 1, "\n".join(shown), va="top", fontsize="small", parse_math=False)


def _draw_notice(axes: Axes, text: str) -> None:
    """Fill a panel that has nothing to plot with a line of text."""
    axes.text(0.5, 0.5, text, ha="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
