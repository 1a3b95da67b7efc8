"""Writes NetCDF-4 under the CF conventions, with named axes, units and provenance.

``formats`` calls this writer for ``.nc``. The product and each extra are variables. The axes and
the rows' columns are their coordinates. The file is laid out from the first block, then filled, and
gets its global attributes last, when all the warnings are known.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from ....clients.labelled import FIRST_DATE_NS
from ...core.result import Axis, Result
from . import cf
from .header import FileHeader


def write_netcdf(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    """Write the rows as NetCDF. A recording that has a date also gets the coordinate ``time``."""
    rest = iter(blocks)
    first = next(rest)
    start_ns = int(first.stamps.time_ns[0])
    # Times count from the first row's whole second. Counted from 1970, a float64 would resolve
    # only a quarter of a microsecond.
    origin_s = start_ns // 10**9 if start_ns >= FIRST_DATE_NS else None
    with h5netcdf.File(path, "w") as file:
        _lay_out(file, head, _columns(head, first, origin_s), origin_s)
    # The values go through h5py, because h5netcdf spends milliseconds on each write.
    with h5py.File(path, "r+") as file:
        row = 0
        for block in itertools.chain([first], rest):
            rows = slice(row, row + len(block.data))
            arrays = {head.product: block.data, **block.extras, **_columns(head, block, origin_s)}
            for name, values in arrays.items():
                file[name][rows] = cf.storable(values)
            row = rows.stop
    with h5netcdf.File(path, "r+") as file:
        cf.annotate(file, cf.global_attributes(head))


def _columns(head: FileHeader, block: Result, origin_s: int | None) -> dict[str, NDArray[Any]]:
    """Return the block's columns, and ``time`` in seconds from ``origin_s`` if there is a date."""
    if origin_s is None:
        return head.columns(block)
    return {**head.columns(block), "time": (block.stamps.time_ns - origin_s * 10**9) / 1e9}


def _lay_out(
    file: Any, head: FileHeader, columns: dict[str, NDArray[Any]], origin_s: int | None
) -> None:
    """Create every dimension and variable, and write the axes. The rows are left empty."""
    axes = head.axes()
    sizes = {name: len(axis.values) for name, axis in axes.items()}
    file.dimensions = {head.first_dim: head.rows} | sizes
    for name, axis in axes.items():
        _write_axis(file, name, axis)
    for name, column in columns.items():
        units = cf.seconds_since(origin_s) if name == "time" and origin_s is not None else ""
        _create(file, name, (head.first_dim,), column, units)
    for name, form in head.forms().items():
        dims = (head.first_dim, *form.axes)
        variable = _create(file, name, dims, np.empty(0, form.dtype), form.units)
        cf.annotate(variable, {"coordinates": " ".join([*cf.unit_variables(form), *columns])})
    if extras := " ".join(head.form.extras):
        cf.annotate(file[head.product], {"ancillary_variables": extras})
        # With the extras as coordinates, xarray finds one data variable, as open_dataarray needs.
        cf.annotate(file, {"coordinates": extras})


def _write_axis(file: Any, name: str, axis: Axis) -> None:
    """Write an axis. If each label has its own unit, the units go in ``NAME_units``."""
    values = np.asarray(axis.values)
    common_units = "" if isinstance(axis.units, tuple) else axis.units
    _create(file, name, (name,), values, common_units)[:] = cf.storable(values)
    if isinstance(axis.units, tuple):
        units = np.asarray(axis.units)
        _create(file, f"{name}_units", (name,), units)[:] = cf.storable(units)


def _create(
    file: Any, name: str, dims: tuple[str, ...], like: NDArray[Any], units: str = ""
) -> Any:
    """Add an empty variable. ``_Encoding`` makes xarray read characters back as strings."""
    encoding = {"_Encoding": "utf-8"} if like.dtype.kind == "U" else {}
    return cf.create(file, name, dims, like, cf.variable_attributes(name, units) | encoding)
