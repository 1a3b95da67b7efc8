"""Averages a result of any size down to what a picture can show, a block at a time.

``plot`` draws the overview that is made here. Amplitudes are averaged as powers, and NaN values are
left out. Rows with a fault flag are left out too, unless no other row has a value.

A picture has at most two axes, so axes of one point are dropped first. With one numeric axis or
none, the rows are averaged in bins, which make an axis of time (or of an image's rows). With two,
all the rows are averaged together. Any further axis is averaged away as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.checks import ELEMENTS
from ...core.result import ROW_FAULTS, Result
from .header import FileHeader

# An overview has at most this many bins of rows, and this many points along another axis. Both are
# chosen to be near the pixels that a panel can have in a picture of about 1200 by 800.
_MOST_ROWS = 400
_MOST_POINTS = 1200
_PICTURE_AXES = 2  # A picture has a width and a height.
# The element whose interval belongs to each component that is not named after its element alone.
_ELEMENT_OF_COMPONENT = {f"rcs_{e}_dbsm": e for e in ELEMENTS} | {"zh_dbz": "hh"}


@dataclass(frozen=True, eq=False)
class Overview:
    """A result that has been averaged down to at most two axes."""

    values: NDArray[np.float64]
    """``[*axes, component]``, as powers unless the product is linear."""
    axes: dict[str, NDArray[np.float64]]
    """The mean position of each bin, by the name of the axis."""
    flagged: int
    """How many rows have any flag."""
    noise_db: NDArray[np.float64] | None = None
    """The highest noise floor of any row along the last axis, for a profile that has one."""
    ends: NDArray[np.float64] | None = None
    """``[*axes, (low, high), component]``: the mean ends of the intervals, on the values' scale.

    They are NaN for a component with no interval. None stands for a product that has none at all.
    """


def overview(head: FileHeader, blocks: Iterable[Result]) -> Overview:
    """Return the overview of all the rows."""
    averager = _OverviewAverager(head)
    for block in blocks:
        averager.add(block)
    return averager.finish()


class _OverviewAverager:
    """The running sums from which an overview is made."""

    def __init__(self, head: FileHeader) -> None:
        self._head = head
        self._has_interval = "high_db" in head.form.extras
        self._axes = {
            name: np.asarray(axis.values, float)
            for name, axis in head.numeric_axes().items()
            if len(axis.values) > 1
        }
        self._shape = [len(values) for values in self._axes.values()]
        self._row_bins = min(head.rows, _MOST_ROWS) if len(self._axes) < _PICTURE_AXES else 1
        # For each axis that is shown, this holds the index at which each bin starts.
        self._bin_starts = [
            np.arange(0, size, math.ceil(size / _MOST_POINTS))
            for size in self._shape[:_PICTURE_AXES]
        ]
        # The first index is 0 for rows without a fault, and 1 for rows with one.
        planes = len(head.components()) * (1 + 2 * self._has_interval)
        self._sums = np.zeros((2, self._row_bins, *map(len, self._bin_starts), planes))
        self._counts = np.zeros(self._sums.shape)
        self._position_sums = np.zeros(self._row_bins)
        self._rows_in_bin = np.zeros(self._row_bins)
        self._noise_db = np.full(self._shape, np.nan) if self._has_noise_profile() else None
        self._rows = 0
        self._flagged = 0
        self._origin_ns = 0

    def add(self, block: Result) -> None:
        """Add the next rows to the sums."""
        count = len(block)
        if self._noise_db is not None:
            noise_db = block.extras["noise_db"].reshape(count, *self._shape, -1)
            self._noise_db = np.fmax(self._noise_db, np.fmax.reduce(noise_db, axis=(0, 2)))
        values = self._values_to_average(block)
        if self._has_interval:
            values = np.concatenate([values, *self._ends_to_average(block, values)], axis=-1)
        finite = np.isfinite(values)
        bins = (self._rows + np.arange(count)) * self._row_bins // self._head.rows
        groups = (block.stamps.flags & ROW_FAULTS != 0).astype(int)
        for total, part in ((self._sums, np.where(finite, values, 0)), (self._counts, finite)):
            binned = _sum_in_bins(part, self._bin_starts)
            for group, row_bin, row in zip(groups, bins, binned, strict=True):
                total[group, row_bin] += row
        np.add.at(self._position_sums, bins, self._row_positions(block))
        np.add.at(self._rows_in_bin, bins, 1)
        self._rows += count
        self._flagged += int(np.count_nonzero(block.stamps.flags))

    def finish(self) -> Overview:
        """Return the means of the rows that have been added."""
        group = 0 if self._counts[0].any() else 1
        counts = self._counts[group]
        means = self._sums[group] / np.where(counts > 0, counts, np.nan)
        axes = {
            name: np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
            for (name, values), starts in zip(self._axes.items(), self._bin_starts, strict=False)
        }
        noise_db = None
        if self._noise_db is not None:
            noise_db = np.fmax.reduceat(self._noise_db, self._bin_starts[0])
        if self._row_bins == 1:
            means = means[0]
        else:
            row_axis = "time_s" if self._head.first_dim == "frame" else "row"
            axes = {row_axis: self._position_sums / self._rows_in_bin, **axes}
        parts = means.reshape(*means.shape[:-1], -1, len(self._head.components()))
        ends = parts[..., 1:, :] if self._has_interval else None
        return Overview(parts[..., 0, :], axes, self._flagged, noise_db, ends)

    def _has_noise_profile(self) -> bool:
        """Return whether the product is a level along one axis, with its noise on that axis."""
        form = self._head.form
        if form.level == "linear" or len(self._axes) != 1 or "noise_db" not in form.extras:
            return False
        return next(iter(self._axes)) in form.extras["noise_db"].axes

    def _values_to_average(self, block: Result) -> NDArray[Any]:
        """Return ``[row, *axes, component]``, as powers unless the product is linear."""
        level = self._head.form.level
        values = self._head.by_component(block.data).reshape(len(block), *self._shape, -1)
        if level == "linear":
            return values
        magnitudes: NDArray[np.float64] = np.abs(values).astype(float)
        return magnitudes**2 if level == "amplitude" else magnitudes

    def _ends_to_average(self, block: Result, values: NDArray[Any]) -> NDArray[np.float64]:
        """Return ``[(low, high), row, *axes, component]``, on the scale of ``values``."""
        head, ends = self._head, np.full((2, *values.shape), np.nan)
        extras = head.flat_extras(block)
        for index, (name, _) in enumerate(head.components()):
            element = _ELEMENT_OF_COMPONENT.get(name, name)
            if f"high_db_{element}" in extras:
                found = [extras[f"{end}_db_{element}"] for end in ("low", "high")]
                ends[..., index] = np.reshape(found, ends.shape[:-1])
        if "frequency_hz" in self._axes:  # the interval of ``rcs`` is that of mid-band alone
            ends[:, :, np.arange(self._shape[0]) != self._shape[0] // 2] = np.nan
        if head.form.level == "linear":
            return ends
        powers = 10 ** (ends / 10)
        powers[0, np.isnan(ends[0]) & np.isfinite(ends[1])] = 0  # there is only an upper limit
        return powers

    def _row_positions(self, block: Result) -> NDArray[Any]:
        """Return each row's seconds since the first row, or its place in an image."""
        if self._head.first_dim != "frame":
            return self._head.columns(block)["row"]
        if self._rows == 0:
            self._origin_ns = int(block.stamps.time_ns[0])
        return (block.stamps.time_ns - self._origin_ns) / 1e9


def _sum_in_bins(values: NDArray[Any], bin_starts: list[NDArray[Any]]) -> NDArray[np.float64]:
    """Sum ``[row, *axes, component]`` within each bin. Axes that have no bins are summed away."""
    sums = values.astype(float, copy=False)
    while sums.ndim > len(bin_starts) + 2:  # The other two axes are the row and the component.
        sums = sums.sum(axis=-2)
    for axis, starts in enumerate(bin_starts, start=1):
        if len(starts) < sums.shape[axis]:
            sums = np.add.reduceat(sums, starts, axis)
    return sums
