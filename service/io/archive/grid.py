"""The axes of an answer, and how the rows of each file go onto them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.result import Axis
from .layout import PARTS
from .reader import ArchiveFile, Mapped


class Grid:
    """Those of the ``model``. Other files' may differ, as when a calibration moves the range."""

    def __init__(
        self, model: ArchiveFile, start_m: float | None, stop_m: float | None, cells: int | None
    ) -> None:
        self.model = model
        self.names = model.arrays if cells is None else [model.product]
        self.moved: set[str] = set()
        """The axes on which some row was not at the answer's own points."""
        self._fine = _narrowed(model.axes, start_m, stop_m)
        self.axes = dict(self._fine)
        numeric = [dim for dim in self.dims(model.product) if _labels(self.axes[dim]) is None]
        self._merged = max(numeric, key=lambda dim: len(self.axes[dim].values), default="")
        self._group = 1
        if cells is not None and self._merged:
            axis = self.axes[self._merged]
            self._group = -(-len(axis.values) // cells)
            points = np.asarray(axis.values)[:: self._group]
            if self._group > 1 and self._keeps_peaks:
                points = points + (points[1] - points[0]) * (self._group - 1) / (2 * self._group)
            self.axes[self._merged] = Axis(points, axis.units)

    @property
    def _keeps_peaks(self) -> bool:
        """Merged cells give their strongest, so that no echo is lost; other products, the first."""
        return bool(self.model.provenance["level"] != "linear")

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(dim for dim in self.model.fields[name].dims if dim != PARTS)

    def takes(self, file: ArchiveFile, name: str) -> bool:
        return (
            name in file.fields
            and file.fields[name].dims == self.model.fields[name].dims
            and all(_labels(file.axes[dim]) == _labels(self.axes[dim]) for dim in self.dims(name))
        )

    def blank(self, name: str, rows: int) -> NDArray[Any]:
        field = self.model.fields[name]
        shape = (rows, *(len(self.axes[dim].values) for dim in self.dims(name)))
        if field.dtype.kind == "i":
            return np.zeros(shape, np.int32)
        return np.full(shape, np.nan, np.complex64 if PARTS in field.dims else np.float32)

    def values(self, file: ArchiveFile, mapped: Mapped, name: str, rows: Any) -> NDArray[Any]:
        values = mapped[name][rows]
        values = values.astype(values.dtype.newbyteorder("="), order="C")
        if PARTS in file.fields[name].dims:
            values = values.view(np.complex64)[..., 0]
        for place, dim in enumerate(self.dims(name), start=1):
            own, wanted = file.axes[dim], self._fine[dim]
            if own is not wanted and not isinstance(own.values, tuple):
                nearest, off, reach = _nearest(own.values, np.asarray(wanted.values))
                values = values.take(nearest, place)
                if values.dtype.kind != "i":
                    np.moveaxis(values, place, 0)[off > reach] = np.nan
                self.moved |= {dim} if off.any() else set()
            if dim == self._merged and self._group > 1:
                values = np.moveaxis(self._merge(np.moveaxis(values, place, 0)), 0, place)
        return np.asarray(values)

    def described(self) -> dict[str, Any]:
        """As in a stream's header."""
        return {
            name: {"units": axis.units}
            | ({"labels": axis.values} if _labels(axis) else {"values": [*map(float, axis.values)]})
            for name, axis in self.axes.items()
        }

    def _merge(self, values: NDArray[Any]) -> NDArray[Any]:
        best = values[:: self._group].copy()
        for offset in range(1, self._group) if self._keeps_peaks else ():
            other = values[offset :: self._group]
            so_far = best[: len(other)]
            np.copyto(so_far, other, where=(np.abs(other) > np.abs(so_far)) | np.isnan(so_far))
        return best


def _narrowed(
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


def _nearest(own: NDArray[Any], wanted: NDArray[Any]) -> tuple[NDArray[np.intp], Any, float]:
    """For each wanted point the nearest of ``own``, how far that is, and how far it may be."""
    order = np.argsort(own)
    nearest = order[((own[order][1:] + own[order][:-1]) / 2).searchsorted(wanted)]
    reach = float(np.diff(own[order]).max()) * 0.501 if len(own) > 1 else math.inf
    return nearest, np.abs(own[nearest] - wanted), reach


def _labels(axis: Axis) -> tuple[str, ...] | None:
    return axis.values if isinstance(axis.values, tuple) else None
