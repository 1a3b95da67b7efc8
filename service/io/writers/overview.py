"""A result of any size, averaged down to what a picture can show."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.results import FAULTS
from ...core.result import Result
from .header import FileHeader

_MOST_ROWS, _MOST_POINTS = 400, 1200


@dataclass(frozen=True, eq=False)
class Overview:
    values: NDArray[np.float64]
    """``[*axes, series]``, as powers unless the product is linear. It has at most two axes."""
    axes: dict[str, NDArray[np.float64]]
    flagged: int
    noise_db: NDArray[np.float64] | None = None
    """Along the last axis, for a profile that has its noise beside it: the highest in any row."""


def overview(head: FileHeader, blocks: Iterable[Result]) -> Overview:
    """Axes of one point go. With three left the rows are merged, and then the last axis too."""
    axes = {n: np.asarray(a.values, float) for n, a in head.numeric_axes().items()}
    axes = {name: values for name, values in axes.items() if len(values) > 1}
    shape = [len(values) for values in axes.values()]
    linear = head.form.level == "linear"
    bins = min(head.rows, _MOST_ROWS) if len(axes) < 2 else 1
    kept = list(axes)[:2]
    starts = [np.arange(0, len(axes[name]), -(-len(axes[name]) // _MOST_POINTS)) for name in kept]
    # Clean rows, then faulty ones, which are shown only if there are no others.
    sums = np.zeros((2, bins, *map(len, starts), len(head.series())))
    counts, places, members = np.zeros(sums.shape), np.zeros(bins), np.zeros(bins)
    row = flagged = origin_ns = 0
    noise = head.form.extras.get("noise_db")
    floored = not linear and len(axes) == 1 and noise is not None and kept[0] in noise.axes
    floor_db = np.full(shape, np.nan)
    for block in blocks:
        if floored:
            each = block.extras["noise_db"].reshape(len(block.data), *shape, -1)
            floor_db = np.fmax(floor_db, np.fmax.reduce(each, axis=(0, 2)))
        if row == 0 and head.first_dim == "frame":
            origin_ns = int(block.stamps.time_ns[0])
        data = head.by_series(block.data).reshape(len(block.data), *shape, -1)
        if not linear:
            data = np.abs(data).astype(float) ** (2 if head.form.level == "amplitude" else 1)
        known = np.isfinite(data)
        index = (row + np.arange(len(data))) * bins // head.rows
        faulty = (block.stamps.flags & FAULTS != 0).astype(int)
        for total, part in ((sums, np.where(known, data, 0)), (counts, known)):
            for group, place, merged in zip(faulty, index, _merged(part, starts), strict=True):
                total[group, place] += merged
        timed = head.first_dim == "frame"
        at = (block.stamps.time_ns - origin_ns) / 1e9 if timed else head.columns(block)["row"]
        np.add.at(places, index, at)
        np.add.at(members, index, 1)
        row, flagged = row + len(data), flagged + int(np.count_nonzero(block.stamps.flags))
    chosen = 0 if counts[0].any() else 1
    values = sums[chosen] / np.where(counts[chosen] > 0, counts[chosen], np.nan)
    shown = {
        name: np.add.reduceat(axes[name], start) / np.diff(start, append=len(axes[name]))
        for name, start in zip(kept, starts, strict=True)
    }
    noise_db = np.fmax.reduceat(floor_db, starts[0]) if floored else None
    if bins == 1:
        return Overview(values[0], shown, flagged, noise_db)
    first = "time_s" if head.first_dim == "frame" else "row"
    return Overview(values, {first: places / members, **shown}, flagged, noise_db)


def _merged(values: NDArray[Any], starts: list[NDArray[Any]]) -> NDArray[np.float64]:
    merged = values.astype(float, copy=False)
    while merged.ndim > len(starts) + 2:
        merged = merged.sum(axis=-2)
    for axis, start in enumerate(starts, start=1):
        if len(start) < merged.shape[axis]:
            merged = np.add.reduceat(merged, start, axis)
    return merged
