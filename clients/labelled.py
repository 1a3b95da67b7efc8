"""Results as xarray objects. Nothing else in the clients needs xarray."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .wire import axis_values

if TYPE_CHECKING:
    import xarray

FIRST_DATE_NS = 10**17
"""Times before 1973 count from a recording's first frame: its file had no date."""


class Array(NamedTuple):
    data: NDArray[Any]
    dims: tuple[str, ...]
    units: str


def dataset(
    arrays: Mapping[str, Array],
    axes: Mapping[str, Mapping[str, Any]],
    columns: Mapping[str, NDArray[Any]],
    attributes: Mapping[str, Any],
) -> xarray.Dataset:
    """``axes`` are described as in a stream's header. ``columns`` have a value for each row."""
    try:
        import xarray
    except ImportError:
        raise ImportError("this needs xarray: run pip install xarray") from None
    variables = {name: (a.dims, a.data, _units(a.units)) for name, a in arrays.items()}
    sizes = {d: n for a in arrays.values() for d, n in zip(a.dims, a.data.shape, strict=True)}
    first = next(iter(sizes), "time")
    coordinates: dict[str, Any] = {name: (first, column) for name, column in columns.items()}
    if "time_ns" in columns and "time" not in columns and columns["time_ns"][0] >= FIRST_DATE_NS:
        coordinates["time"] = (first, columns["time_ns"].astype("datetime64[ns]"))
    for name, axis in axes.items():
        if name not in sizes:
            continue
        units = axis.get("units", "")
        each = not isinstance(units, str)
        coordinates[name] = (name, axis_values(axis, sizes[name]), {} if each else _units(units))
        if each:
            coordinates[f"{name}_units"] = (name, np.array(units, str))
    return xarray.Dataset(variables, coordinates, storable(attributes))


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """As NetCDF can hold them, so that ``to_netcdf`` works: tables become JSON."""
    plain: dict[str, Any] = {}
    for name, value in attributes.items():
        if name in ("warnings", "warning_codes"):
            plain[name] = list(value)
        elif value is None or isinstance(value, Mapping | list | tuple):
            plain[name] = json.dumps(value)
        else:
            plain[name] = int(value) if isinstance(value, bool) else value
    return plain


def _units(units: str) -> dict[str, str]:
    return {"units": units} if units else {}
