"""Draws a quick look at any result, as PNG, SVG or PDF.

``formats`` calls this writer for those suffixes. ``overview`` first averages the result down to at
most two axes. With no axis the values are listed, with one they are drawn as lines, and with two as
images. Detections are drawn by ``plot_targets`` instead. The title says whether the data are
uncalibrated or simulated, and the warnings are printed underneath and kept in the metadata.
"""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from ...core.result import Result
from ...core.support.text import printable
from ...processing.forms import decibels
from .header import FORMAT, VERSION, FileHeader
from .overview import Overview, overview
from .plot_targets import draw_targets

# All these limits are chosen for the look of the picture. None changes a stored number.
_DYNAMIC_RANGE_DB = 60  # A colour scale reaches at most this far below its top.
_LINE_RANGE_DB = 90  # A line plot reaches further, so that it can show the noise floor too.
_MARGIN_DB = 3  # A line plot leaves this much above its peak, and shows at least this much below.
_COLOUR_PERCENTILES = (1, 99)  # A few outliers must not use up a colour scale.
_PAULI_PERCENTILES = (5, 99.8)  # These levels become black and full brightness.
_LEAST_PAULI_RANGE_DB = 1e-6  # This keeps a uniform image from dividing by zero.
_FOOTNOTE_COLUMNS = 150  # This many characters fit across the figure.
_FOOTNOTE_LINES = 10  # More lines of warnings would crowd out the plot.
_INPUTS_IN_TITLE = 3  # More names would not fit.
_INTERVAL_REACH_DB = 20  # An interval's low end extends a panel by at most this much.
_SHADE_ALPHA = 0.25  # The lines must show through the intervals' shading.
_FEW_POINTS = 50  # A line with fewer points has a marker on each.
_MOST_PROFILE_COMPONENTS = 4  # Up to one matrix of images leaves room for mean profiles above them.
_MOST_PANELS_IN_ONE_ROW = 3  # More panels are set in a square grid.
_LONG_TICK_VALUE = 1e4  # From here on tick labels are long, so an axis gets fewer of them.

# Each axis's label, and the factor that converts its values to the label's unit.
_AXIS_LABELS = {
    "range_m": ("Range (m)", 1),
    "frequency_hz": ("Frequency (GHz)", 1e-9),
    "velocity_m_s": ("Velocity (m/s)", 1),
    "time_s": ("Time (s)", 1),
}
# The metadata keys that take the format's version and the warnings. Each kind has its own keys.
_METADATA_KEYS = {
    "png": ("Description", "Comment"),
    "svg": ("Description", "Source"),
    "pdf": ("Subject", "Keywords"),
}


def write_plot(path: Path, kind: str, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Draw the rows, and save the figure as ``kind``, which is png, svg or pdf."""
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    if "target" in head.form.axes:
        flagged = draw_targets(figure, head, blocks)
    else:
        view = overview(head, blocks)
        flagged = view.flagged
        _draw_overview(figure, head, view)
    figure.suptitle(_title(head, flagged), parse_math=False)
    _draw_footnote(figure, head)
    version_key, warnings_key = _METADATA_KEYS[kind]
    metadata = {
        version_key: f"{FORMAT} version {VERSION}",
        warnings_key: json.dumps(head.warnings_and_uncertainty()),
    }
    figure.savefig(path, format=kind, dpi=110, metadata=metadata)


def _title(head: FileHeader, flagged: int) -> str:
    """Return the product and its inputs, over a line with the marks and the flagged rows."""
    names = ", ".join(head.provenance["inputs"][:_INPUTS_IN_TITLE])
    title = f"{head.product} of {printable(' '.join(names.split()))}"
    cautions = head.marks()
    if flagged:
        cautions.append(f"{flagged} of {head.rows} rows flagged")
    if cautions:
        title += "\n" + " · ".join(cautions)
    return title


def _draw_footnote(figure: Figure, head: FileHeader) -> None:
    """Print the warnings and the calibration's uncertainty under the plot."""
    warnings = head.warnings()
    lines = [
        line for text in warnings for line in textwrap.wrap(f"Warning: {text}", _FOOTNOTE_COLUMNS)
    ]
    if len(lines) > _FOOTNOTE_LINES:
        lines[_FOOTNOTE_LINES - 1 :] = [
            f"… {len(warnings)} warnings in all: see the file's metadata"
        ]
    if text := "\n".join(filter(None, [*lines, head.uncertainty_text()])):
        colour = "darkred" if warnings else "black"
        figure.supxlabel(text, x=0.01, ha="left", size=9, color=colour, parse_math=False)


def _draw_overview(figure: Figure, head: FileHeader, view: Overview) -> None:
    """Draw the overview in the way that suits its axes and its product."""
    if not view.axes:
        _draw_list(figure.subplots(), head, view)
    elif len(view.axes) == 1:
        _draw_lines(figure, head, view)
    elif head.product == "pauli":
        _draw_pauli(figure.subplots(), view)
    elif (
        "time_s" in view.axes
        and head.form.level != "linear"
        and len(head.components()) <= _MOST_PROFILE_COMPONENTS
    ):
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 3))[:, 0]
        _draw_lines(above, head, _mean_over_time(view))
        _draw_images(below, head, view)
    else:
        _draw_images(figure, head, view)


def _display_values(
    head: FileHeader, values: NDArray[np.float64]
) -> tuple[NDArray[np.float64], list[str]]:
    """Return the values, in dB unless the product is linear, and the units of each component."""
    if head.form.level == "linear":
        return values, ["" if units == "1" else units for _, units in head.components()]
    if head.product.startswith("rcs"):
        units = "dBsm"
    elif head.form.units in ("m", "m^2"):
        units = "|S|² (dB re 1 m²)"
    else:
        units = "dB"
    return decibels(values), [units] * values.shape[-1]


def _labelled_axis(name: str, values: NDArray[np.float64]) -> tuple[str, NDArray[np.float64]]:
    """Return an axis's label, and its values in the unit that the label names."""
    label, factor = _AXIS_LABELS.get(name, (name.capitalize().replace("_deg", " (°)"), 1))
    return label, values * factor


def _colour_limits(head: FileHeader, values: NDArray[np.float64]) -> tuple[float, float]:
    """Return the ends of a colour scale. A Mueller matrix's scale is symmetric about zero."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0, 1
    lower, upper = _COLOUR_PERCENTILES
    low = float(np.percentile(finite, lower))
    high = float(finite.max())
    if head.product == "mueller":
        reach = float(np.percentile(np.abs(finite), upper))
        return -reach, reach
    if head.form.level == "linear":
        return low, float(np.percentile(finite, upper))
    return max(low, high - _DYNAMIC_RANGE_DB), high


def _mean_over_time(view: Overview) -> Overview:
    """Return the overview averaged over its first axis, which is time, leaving NaN out."""

    def mean(values: NDArray[np.float64]) -> NDArray[np.float64]:
        count = np.isfinite(values).sum(axis=0)
        return np.asarray(np.nansum(values, axis=0) / np.where(count > 0, count, np.nan))

    axes, ends = dict(list(view.axes.items())[1:]), None if view.ends is None else mean(view.ends)
    return Overview(mean(view.values), axes, view.flagged, view.noise_db, ends)


def _display_ends(head: FileHeader, view: Overview) -> NDArray[np.float64]:
    """Return ``[*axes, (low, high), component]`` of the intervals in dB, or NaN for none."""
    if view.ends is None:
        return np.full((*view.values.shape[:-1], 2, view.values.shape[-1]), np.nan)
    return _display_values(head, view.ends)[0]


def _draw_intervals(
    axes: Axes, x: NDArray[np.float64], ends: NDArray[np.float64], colours: list[Any]
) -> None:
    """Shade ``ends[point, (low, high), line]`` behind a panel's lines, or draw them as bars.

    An interval that has no lower limit reaches the bottom of the panel.
    """
    shown = np.concatenate([ends[np.isfinite(ends)], axes.get_ylim()])
    least_db = axes.get_ylim()[0] - _INTERVAL_REACH_DB
    bottom, top = shown[shown > least_db].min(), shown.max()
    for (low, high), colour in zip(ends.transpose(2, 1, 0), colours, strict=True):
        if np.isfinite(high).sum() < _FEW_POINTS:
            axes.vlines(x, np.fmax(low, bottom), high, colour, linewidth=4, alpha=_SHADE_ALPHA)
        else:
            axes.fill_between(x, np.fmax(low, bottom), high, color=colour, alpha=_SHADE_ALPHA, lw=0)
    axes.set_ylim(bottom, top)
    axes.set_ylabel(f"{axes.get_ylabel()}, with 95 % interval")


def _draw_list(axes: Axes, head: FileHeader, view: Overview) -> None:
    """Print the value of each component, for a result that has no axis to plot along."""
    values, units = _display_values(head, view.values)
    names = [name for name, _ in head.components()]
    lines = [f"{n:<24}{v:>12.4g} {u}" for n, v, u in zip(names, values, units, strict=True)]
    for index, (low, high) in enumerate(_display_ends(head, view).T):
        if np.isfinite(high):
            lines[index] += f"   95 %: {low:.2f} to {high:.2f}".replace("nan to", "up to")
    axes.text(0.2, 0.97, "\n".join(lines), family="monospace", size=13, va="top")
    axes.set_axis_off()


def _draw_lines(figure: Figure | SubFigure, head: FileHeader, view: Overview) -> None:
    """Draw one panel for each quantity, with a line for each of its elements."""
    values, units = _display_values(head, view.values)
    label, x = _labelled_axis(*next(iter(view.axes.items())))
    names = [name for name, _ in head.components()]
    quantity = head.form.axes.get("quantity")
    titles = [""] if quantity is None else [str(name) for name in quantity.values]
    per_panel, ends = len(names) // len(titles), _display_ends(head, view)
    for index, (axes, title) in enumerate(
        zip(_add_panels(figure, len(titles)), titles, strict=True)
    ):
        for component in range(index * per_panel, (index + 1) * per_panel):
            style = "." if len(x) < _FEW_POINTS else ""
            name = names[component].removeprefix(f"{title}_")
            axes.plot(x, values[:, component], marker=style, linewidth=1, label=name)
        if view.noise_db is not None:
            axes.plot(x, view.noise_db, "--", color="grey", linewidth=1, label="noise")
        if x.min() < x.max():
            # Show the whole axis, even if the values at its ends are NaN.
            axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)
            axes.autoscale_view()
        axes.set(xlabel=label, ylabel=units[index * per_panel], title=title)
        axes.grid(alpha=0.3)
        if np.isfinite(own := ends[..., index * per_panel : (index + 1) * per_panel]).any():
            _draw_intervals(axes, x, own, [line.get_color() for line in axes.lines[:per_panel]])
        if per_panel > 1 and index == 0:
            axes.legend(ncols=5, fontsize="small")
        if head.form.level != "linear" and np.isfinite(values).any():
            peak = float(np.nanmax(values))
            bottom = np.clip(axes.get_ylim()[0], peak - _LINE_RANGE_DB, peak - _MARGIN_DB)
            axes.set_ylim(bottom, peak + _MARGIN_DB)


def _draw_images(figure: Figure | SubFigure, head: FileHeader, view: Overview) -> None:
    """Draw an image of each component. They share a colour scale unless their quantities differ."""
    values, units = _display_values(head, view.values)
    names = [name for name, _ in head.components()]
    shared = "quantity" not in head.form.axes
    colours = "RdBu_r" if head.product == "mueller" else "viridis"
    panels = _add_panels(figure, len(names))
    for index, (axes, name) in enumerate(zip(panels, names, strict=True)):
        low, high = _colour_limits(head, values if shared else values[..., index])
        image = _draw_mesh(axes, view, values[..., index], vmin=low, vmax=high, cmap=colours)
        axes.set_title(name)
        if not shared:
            figure.colorbar(image, ax=axes, label=units[index])
    if shared:
        figure.colorbar(image, ax=panels, label=units[0])


def _draw_pauli(axes: Axes, view: Overview) -> None:
    """Draw the Pauli powers as one colour image."""
    level = decibels(view.values[..., [1, 2, 0]])  # The product's order is odd, even, cross.
    low, high = np.nanpercentile(level, _PAULI_PERCENTILES) if np.isfinite(level).any() else (0, 1)
    low = max(low, high - _DYNAMIC_RANGE_DB)
    brightness = np.clip((level - low) / max(high - low, _LEAST_PAULI_RANGE_DB), 0, 1)
    _draw_mesh(axes, view, np.nan_to_num(brightness))
    axes.set_title(
        f"Red: even bounce. Green: cross-pol. Blue: odd bounce. {low:.0f} to {high:.0f} dB"
    )


def _draw_mesh(axes: Axes, view: Overview, values: NDArray[np.float64], **style: Any) -> QuadMesh:
    """Draw values over the overview's two axes. The first row of an image goes at the top."""
    (y_label, y), (x_label, x) = (_labelled_axis(*item) for item in view.axes.items())
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.label_outer()
    axes.locator_params(axis="x", nbins=4 if abs(x).max() >= _LONG_TICK_VALUE else "auto")
    axes.yaxis.set_inverted("row" in view.axes)
    return axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def _add_panels(figure: Figure | SubFigure, count: int) -> list[Axes]:
    columns = count if count <= _MOST_PANELS_IN_ONE_ROW else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
