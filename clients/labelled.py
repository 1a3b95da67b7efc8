"""Turns arrays, with the axes that a header describes, into an xarray Dataset.

A stream's messages, an archive's rows and the service's output files all pass through ``dataset``,
so that they are laid out alike. xarray is optional, and is imported only when it is needed.
"""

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
"""March 1973, in Unix time. An earlier time is not a date: the recording had none, so its times
count from its first frame."""
SETUP_KEYS = ("calibration_id", "settings_id", "scale")
"""The fields that say which setup made a row. A Dataset has a coordinate for each."""


class Array(NamedTuple):
    """An array with the names of its axes, and the unit of its values."""

    data: NDArray[Any]
    dims: tuple[str, ...]
    units: str


def dataset(
    arrays: Mapping[str, Array],
    axes: Mapping[str, Mapping[str, Any]],
    columns: Mapping[str, NDArray[Any]],
    attributes: Mapping[str, Any],
) -> xarray.Dataset:
    """Return a Dataset of arrays whose first axis counts the rows.

    ``axes`` is as in a stream's header. Each of the ``columns`` has one value for each row, and
    becomes a coordinate.
    """
    try:
        import xarray
    except ImportError:
        raise ImportError("this needs xarray: run pip install xarray") from None
    variables = {name: (a.dims, a.data, _units(a.units)) for name, a in arrays.items()}
    sizes = {d: n for a in arrays.values() for d, n in zip(a.dims, a.data.shape, strict=True)}
    row_dim = next(iter(sizes), "time")
    coordinates: dict[str, Any] = {name: (row_dim, column) for name, column in columns.items()}
    if "time_ns" in columns and "time" not in columns and columns["time_ns"][0] >= FIRST_DATE_NS:
        coordinates["time"] = (row_dim, columns["time_ns"].astype("datetime64[ns]"))
    for name, axis in axes.items():
        if name not in sizes:
            continue
        units = axis.get("units", "")
        values = axis_values(axis, sizes[name])
        if isinstance(units, str):
            coordinates[name] = (name, values, _units(units))
        else:  # each label has its own unit, as on a ``quantity`` axis
            coordinates[name] = (name, values)
            coordinates[f"{name}_units"] = (name, np.array(units, str))
    return xarray.Dataset(variables, coordinates, storable(attributes))


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return attributes that NetCDF can hold. None, mappings and lists become JSON text.

    The warnings and their codes stay lists of strings.
    """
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
