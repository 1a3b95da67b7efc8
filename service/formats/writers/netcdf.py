"""NetCDF-4, with named axes, units and the calibration's provenance."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from ...pipeline import FLAG_NAMES
from .result import FORMAT, VERSION, Result, Rows

# Times before 1973 count from a recording's first frame: its file had no date.
_FIRST_DATE_NS = 10**17
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"units": "nanoseconds since 1970-01-01", "standard_name": "time"},
    "time_ns": {"long_name": "nanoseconds since 1970, or since the first frame if undated"},
    "azimuth_rad": {"units": "rad"},
    "elevation_rad": {"units": "rad"},
    "flags": {
        "flag_masks": np.array([*FLAG_NAMES.values()], np.uint8),
        "flag_meanings": " ".join(FLAG_NAMES),
    },
}


def write_netcdf(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    rest = iter(blocks)
    first = next(rest)
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(_global_attributes(result))
        file.dimensions = dict(zip(result.dims, result.shape, strict=True))
        coordinates = _write_axes(file, result)
        columns = _create_columns(file, result.first_dim, first)
        data = file.create_variable(result.product, result.dims, result.form.dtype)
        data.attrs["coordinates"] = " ".join([*coordinates, *columns])
        if result.form.units:
            data.attrs["units"] = result.form.units
    # Filled through h5py, as h5netcdf spends milliseconds on each write.
    with h5py.File(path, "r+") as file:
        row = 0
        for block in itertools.chain([first], rest):
            span = slice(row, row + len(block.data))
            file[result.product][span] = block.data
            for name in columns:
                file[name][span] = _storable(block.columns["time_ns" if name == "time" else name])
            row = span.stop


def _global_attributes(result: Result) -> dict[str, Any]:
    calibrations = result.provenance["calibrations"]
    attributes = {
        "title": ", ".join([f"Sinclair {result.product}", *result.warnings()]),
        "format": FORMAT,
        "format_version": VERSION,
        "simulated": int(result.provenance["simulated"]),
        "provenance": result.document(),
    }
    for key in ("id", "method", "created", "units"):
        values = [str(calibration[key] or "unknown") for calibration in calibrations]
        attributes[f"calibration_{key}"] = ", ".join(values) or "none"
    return attributes


def _write_axes(file: Any, result: Result) -> list[str]:
    """Returns the coordinates that are not named for a dimension."""
    others = []
    for name, axis in result.form.axes.items():
        variable = _create(file, name, name, np.asarray(axis.values))
        variable[:] = _storable(np.asarray(axis.values))
        if isinstance(axis.units, tuple):
            others.append(f"{name}_units")
            units = np.asarray(axis.units)
            _create(file, others[-1], name, units)[:] = _storable(units)
        elif axis.units:
            variable.attrs["units"] = axis.units
    return others


def _create_columns(file: Any, dim: str, block: Rows) -> list[str]:
    columns = dict(block.columns)
    if "time_ns" in columns and columns["time_ns"][0] >= _FIRST_DATE_NS:
        columns["time"] = columns["time_ns"]
    for name, column in columns.items():
        _create(file, name, dim, column).attrs.update(_ATTRIBUTES.get(name, {}))
    return list(columns)


def _create(file: Any, name: str, dim: str, like: NDArray[Any]) -> Any:
    dtype = h5py.string_dtype() if like.dtype.kind == "U" else like.dtype
    return file.create_variable(name, (dim,), dtype)


def _storable(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(object) if values.dtype.kind == "U" else values
