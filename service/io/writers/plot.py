"""A quick look at any result, as PNG, SVG or PDF."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from ...core.result import Result
from ...core.support.text import printable
from ...processing.forms import decibels
from .header import FORMAT, VERSION, FileHeader
from .overview import Overview, overview
from .plot_targets import draw_targets

_DEPTH_DB = 60
_NOTE_COLUMNS, _NOTE_LINES = 150, 10
_AXES = {
    "range_m": ("Range (m)", 1),
    "frequency_hz": ("Frequency (GHz)", 1e-9),
    "velocity_m_s": ("Velocity (m/s)", 1),
    "time_s": ("Time (s)", 1),
}


def write_plot(path: Path, kind: str, head: FileHeader, blocks: Iterable[Result]) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    if "target" in head.form.axes:
        flagged = draw_targets(figure, head, blocks)
    else:
        seen = overview(head, blocks)
        flagged = seen.flagged
        _draw_overview(figure, head, seen)
    notes = [*head.marks(), *[f"{flagged} of {head.rows} rows flagged"] * bool(flagged)]
    inputs = printable(" ".join(", ".join(head.provenance["inputs"][:3]).split()))
    title = f"{head.product} of {inputs}" + ("\n" + " · ".join(notes) if notes else "")
    figure.suptitle(title, parse_math=False)
    _footnote(figure, head)
    doubt = json.dumps(head.doubt())
    keys = {"pdf": ("Subject", "Keywords"), "svg": ("Description", "Source")}
    what, how_far = keys.get(kind, ("Description", "Comment"))
    metadata = {what: f"{FORMAT} version {VERSION}", how_far: doubt}
    figure.savefig(path, format=kind, dpi=110, metadata=metadata)


def _footnote(figure: Figure, head: FileHeader) -> None:
    """The warnings, and the calibration's uncertainty."""
    said = head.warnings()
    lines = [line for text in said for line in textwrap.wrap(f"Warning: {text}", _NOTE_COLUMNS)]
    if len(lines) > _NOTE_LINES:
        lines[_NOTE_LINES - 1 :] = [f"… {len(said)} warnings in all: see the file's metadata"]
    if text := "\n".join(filter(None, [*lines, head.uncertainty_text()])):
        colour = "darkred" if said else "black"
        figure.supxlabel(text, x=0.01, ha="left", size=9, color=colour, parse_math=False)


def _draw_overview(figure: Figure, head: FileHeader, seen: Overview) -> None:
    if not seen.axes:
        _list(figure.subplots(), head, seen)
    elif len(seen.axes) == 1:
        _lines(figure, head, seen)
    elif head.product == "pauli":
        _colours(figure.subplots(), seen)
    elif "time_s" in seen.axes and head.form.level != "linear" and len(head.series()) <= 4:
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 3))[:, 0]
        _lines(above, head, _mean_over_time(seen))
        _images(below, head, seen)
    else:
        _images(figure, head, seen)


def _shown(head: FileHeader, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], list[str]]:
    """The values as people read them, and each series' units."""
    if head.form.level == "linear":
        return values, ["" if units == "1" else units for _, units in head.series()]
    units = "|S|² (dB re 1 m²)" if head.form.units in ("m", "m^2") else "dB"
    return decibels(values), ["dBsm" if head.product.startswith("rcs") else units] * values.shape[
        -1
    ]


def _axis(name: str, values: NDArray[np.float64]) -> tuple[str, NDArray[np.float64]]:
    label, factor = _AXES.get(name, (name.capitalize().replace("_deg", " (°)"), 1))
    return label, values * factor


def _limits(head: FileHeader, values: NDArray[np.float64]) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not len(known):
        return 0, 1
    low, high = float(np.percentile(known, 1)), float(known.max())
    if head.product == "mueller":
        reach = float(np.percentile(np.abs(known), 99))
        return -reach, reach
    if head.form.level == "linear":
        return low, float(np.percentile(known, 99))
    return max(low, high - _DEPTH_DB), high


def _mean_over_time(seen: Overview) -> Overview:
    count = np.isfinite(seen.values).sum(axis=0)
    mean = np.nansum(seen.values, axis=0) / np.where(count > 0, count, np.nan)
    return Overview(mean, dict(list(seen.axes.items())[1:]), seen.flagged, seen.noise_db)


def _list(axes: Axes, head: FileHeader, seen: Overview) -> None:
    values, units = _shown(head, seen.values)
    names = [name for name, _ in head.series()]
    lines = [f"{n:<24}{v:>12.4g} {u}" for n, v, u in zip(names, values, units, strict=True)]
    axes.text(0.3, 0.97, "\n".join(lines), family="monospace", size=13, va="top")
    axes.set_axis_off()


def _lines(figure: Figure | SubFigure, head: FileHeader, seen: Overview) -> None:
    """A panel for each quantity; the elements share one."""
    values, units = _shown(head, seen.values)
    label, x = _axis(*next(iter(seen.axes.items())))
    names = [name for name, _ in head.series()]
    quantity = head.form.axes.get("quantity")
    titles = [""] if quantity is None else [str(name) for name in quantity.values]
    each = len(names) // len(titles)
    for index, (axes, title) in enumerate(zip(_grid(figure, len(titles)), titles, strict=True)):
        for series in range(index * each, (index + 1) * each):
            style = "." if len(x) < 50 else ""
            name = names[series].removeprefix(f"{title}_")
            axes.plot(x, values[:, series], marker=style, linewidth=1, label=name)
        if seen.noise_db is not None:
            axes.plot(x, seen.noise_db, "--", color="grey", linewidth=1, label="noise")
        if x.min() < x.max():
            axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)  # NaN at the ends too
            axes.autoscale_view()
        axes.set(xlabel=label, ylabel=units[index * each], title=title)
        axes.grid(alpha=0.3)
        if each > 1 and index == 0:
            axes.legend(ncols=5, fontsize="small")
        if head.form.level != "linear" and np.isfinite(values).any():
            top = float(np.nanmax(values))
            axes.set_ylim(np.clip(axes.get_ylim()[0], top - 1.5 * _DEPTH_DB, top - 3), top + 3)


def _images(figure: Figure | SubFigure, head: FileHeader, seen: Overview) -> None:
    values, units = _shown(head, seen.values)
    names = [name for name, _ in head.series()]
    shared = "quantity" not in head.form.axes
    colours = "RdBu_r" if head.product == "mueller" else "viridis"
    panels = _grid(figure, len(names))
    for index, (axes, name) in enumerate(zip(panels, names, strict=True)):
        low, high = _limits(head, values if shared else values[..., index])
        image = _draw(axes, seen, values[..., index], vmin=low, vmax=high, cmap=colours)
        axes.set_title(name)
        if not shared:
            figure.colorbar(image, ax=axes, label=units[index])
    if shared:
        figure.colorbar(image, ax=panels, label=units[0])


def _colours(axes: Axes, seen: Overview) -> None:
    level = decibels(seen.values[..., [1, 2, 0]])
    low, high = np.nanpercentile(level, [5, 99.8]) if np.isfinite(level).any() else (0, 1)
    low = max(low, high - _DEPTH_DB)
    _draw(axes, seen, np.nan_to_num(np.clip((level - low) / max(high - low, 1e-6), 0, 1)))
    axes.set_title(
        f"Red: even bounce. Green: cross-pol. Blue: odd bounce. {low:.0f} to {high:.0f} dB"
    )


def _draw(axes: Axes, seen: Overview, values: NDArray[np.float64], **limits: Any) -> Any:
    (y_label, y), (x_label, x) = (_axis(*item) for item in seen.axes.items())
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.label_outer()
    axes.locator_params(axis="x", nbins=4 if abs(x).max() >= 1e4 else "auto")
    axes.yaxis.set_inverted("row" in seen.axes)
    return axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **limits)


def _grid(figure: Figure | SubFigure, count: int) -> list[Axes]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
