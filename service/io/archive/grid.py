"""The common axes onto which a query of the archive puts the rows of all its files.

The files of one series need not share their axes. A new calibration, for example, can move the
range axis. So the newest file is the reference, and a row of any other file gives its nearest point
for each of the reference's. Values are never interpolated. The grid can also be cut to a span of
range, and have its longest axis merged down for a picture.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.housekeeping import HOUSEKEEPING, SENSOR_DIM
from ...core.result import Axis
from .layout import COMPLEX_DIM
from .reader import ArchiveFile, MappedRows

# A point inside an axis is at most half a step from its nearest. The rest allows for rounding.
_MOST_STEPS_AWAY = 0.501
# The extras that a picture can show start with these: the measured drift, and sigma0's footprint.
_PICTURED = ("drift_", "gamma0_db", "echo_range_m", "height_m", "local_incidence_deg")


class _NearestPoints(NamedTuple):
    """For each point of the grid's axis, the nearest point of a file's."""

    indices: NDArray[np.intp]
    is_outside: NDArray[np.bool_]
    """True where the grid's point lies beyond the ends of the file's axis."""
    is_exact: bool
    """Whether the file has every one of the grid's points."""


class CommonGrid:
    """The axes of one answer, taken from its ``reference`` file."""

    def __init__(
        self,
        reference: ArchiveFile,
        start_m: float | None,
        stop_m: float | None,
        cells: int | None,
    ) -> None:
        """With ``cells``, the longest axis has at most that many points.

        Of the extras, only the measured drift and sigma0's footprint are then kept. The
        housekeeping is never on the grid, because its names differ from file to file.
        """
        self.reference = reference
        product, *extras = (name for name in reference.array_names if name != HOUSEKEEPING)
        kept = (name for name in extras if cells is None or name.startswith(_PICTURED))
        self.array_names = [product, *kept]
        self.moved_dims: set[str] = set()
        """The axes on which some file that was read did not have the grid's own points."""
        axes = {dim: axis for dim, axis in reference.axes.items() if dim != SENSOR_DIM}
        self._unmerged_axes = _limit_range(axes, start_m, stop_m)
        self.axes = dict(self._unmerged_axes)
        numeric = [dim for dim in self.dims(reference.product) if _labels(self.axes[dim]) is None]
        self._merged_dim = max(numeric, key=lambda dim: len(self.axes[dim].values), default="")
        self._merge_factor = 1
        """How many neighbouring points of that axis become one."""
        if cells is not None and self._merged_dim:
            axis = self.axes[self._merged_dim]
            self._merge_factor = factor = math.ceil(len(axis.values) / cells)
            points = np.asarray(axis.values)[::factor]
            if factor > 1 and self._keeps_peaks:  # Each point moves to the middle of its group.
                points = points + (points[1] - points[0]) * (factor - 1) / (2 * factor)
            self.axes[self._merged_dim] = Axis(points, axis.units)

    @property
    def _keeps_peaks(self) -> bool:
        """Whether merged cells give their strongest value, so that no echo is lost.

        That suits amplitudes and powers. For any other product they give their first value.
        """
        return bool(self.reference.provenance["level"] != "linear")

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of one row of an array."""
        return tuple(dim for dim in self.reference.variables[name].dims if dim != COMPLEX_DIM)

    def accepts(self, file: ArchiveFile, name: str) -> bool:
        """Return whether a file has this array, with the grid's dimensions and labels."""
        return (
            name in file.variables
            and file.variables[name].dims == self.reference.variables[name].dims
            and all(_labels(file.axes[dim]) == _labels(self.axes[dim]) for dim in self.dims(name))
        )

    def empty_array(self, name: str, rows: int) -> NDArray[Any]:
        """Return that many rows of an array, filled with NaN, or with zeros if it has integers."""
        variable = self.reference.variables[name]
        shape = (rows, *(len(self.axes[dim].values) for dim in self.dims(name)))
        if variable.dtype.kind == "i":
            return np.zeros(shape, np.int32)
        return np.full(shape, np.nan, np.complex64 if COMPLEX_DIM in variable.dims else np.float32)

    def read(
        self, file: ArchiveFile, mapped: MappedRows, name: str, rows: NDArray[np.intp]
    ) -> NDArray[Any]:
        """Return these rows of one of a file's arrays, on the grid's axes."""
        values = mapped[name][rows]
        values = values.astype(values.dtype.newbyteorder("="), order="C")
        if COMPLEX_DIM in file.variables[name].dims:
            values = values.view(np.complex64)[..., 0]
        for axis, dim in enumerate(self.dims(name), start=1):
            stored, wanted = file.axes[dim], self._unmerged_axes[dim]
            # The reader gives equal axes as one object, so the usual case costs nothing here.
            if stored is not wanted and not isinstance(stored.values, tuple):
                nearest = _nearest_points(stored.values, np.asarray(wanted.values))
                values = values.take(nearest.indices, axis)
                if values.dtype.kind != "i":
                    np.moveaxis(values, axis, 0)[nearest.is_outside] = np.nan
                if not nearest.is_exact:
                    self.moved_dims.add(dim)
            if dim == self._merged_dim and self._merge_factor > 1:
                values = np.moveaxis(self._merge(np.moveaxis(values, axis, 0)), 0, axis)
        return np.asarray(values)

    def axes_as_json(self) -> dict[str, Any]:
        """Return the axes in the form that a stream's header has."""
        return {
            name: {"units": axis.units}
            | ({"labels": axis.values} if _labels(axis) else {"values": [*map(float, axis.values)]})
            for name, axis in self.axes.items()
        }

    def _merge(self, values: NDArray[Any]) -> NDArray[Any]:
        """Reduce each group of neighbours along the first axis to one value."""
        merged = values[:: self._merge_factor].copy()
        if not self._keeps_peaks:
            return merged
        for offset in range(1, self._merge_factor):
            other = values[offset :: self._merge_factor]
            best = merged[: len(other)]  # The last group may be short.
            np.copyto(best, other, where=(np.abs(other) > np.abs(best)) | np.isnan(best))
        return merged


def _limit_range(
    axes: dict[str, Axis], start_m: float | None, stop_m: float | None
) -> dict[str, Axis]:
    if start_m is None and stop_m is None:
        return axes
    if "range_m" not in axes:
        raise InputError("start_m and stop_m do not apply: this series has no axis of range")
    range_m = np.asarray(axes["range_m"].values)
    inside = range_m >= (-math.inf if start_m is None else start_m)
    inside &= range_m <= (math.inf if stop_m is None else stop_m)
    if not inside.any():
        raise InputError(f"this series covers only {range_m[0]:.6g} to {range_m[-1]:.6g} m")
    return axes | {"range_m": Axis(range_m[inside], "m")}


def _nearest_points(stored: NDArray[Any], wanted: NDArray[Any]) -> _NearestPoints:
    order = np.argsort(stored)
    ascending = stored[order]
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    indices = order[midpoints.searchsorted(wanted)]
    distances = np.abs(stored[indices] - wanted)
    largest_step = float(np.diff(ascending).max()) if len(stored) > 1 else math.inf
    return _NearestPoints(indices, distances > largest_step * _MOST_STEPS_AWAY, not distances.any())


def _labels(axis: Axis) -> tuple[str, ...] | None:
    return axis.values if isinstance(axis.values, tuple) else None
