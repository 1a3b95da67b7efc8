"""NetCDF-4 under the CF conventions, with named axes, units and the calibration's provenance."""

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
from . import cf
from .result import Result, Rows


def write_netcdf(path: Path, result: Result, blocks: Iterable[Rows]) -> None:
    rest = iter(blocks)
    first = next(rest)
    start_ns = int(first.columns["time_ns"][0]) if "time_ns" in first.columns else 0
    # Counted from 1970, a float would hold only a quarter of a microsecond.
    origin_s = start_ns // 10**9 if start_ns >= FIRST_DATE_NS else None
    with h5netcdf.File(path, "w") as file:
        _lay_out(file, result, _columns(first, origin_s), origin_s)
    # Filled through h5py, as h5netcdf spends milliseconds on each write.
    with h5py.File(path, "r+") as file:
        row = 0
        for block in itertools.chain([first], rest):
            span = slice(row, row + len(block.data))
            arrays = {result.product: block.data, **block.extras, **_columns(block, origin_s)}
            for name, values in arrays.items():
                file[name][span] = cf.storable(values)
            row = span.stop
    with h5netcdf.File(path, "r+") as file:
        cf.annotate(file, cf.global_attributes(result))


def _columns(block: Rows, origin_s: int | None) -> dict[str, NDArray[Any]]:
    if origin_s is None:
        return dict(block.columns)
    return {**block.columns, "time": (block.columns["time_ns"] - origin_s * 10**9) / 1e9}


def _lay_out(
    file: Any, result: Result, columns: dict[str, NDArray[Any]], origin_s: int | None
) -> None:
    def create(name: str, dims: tuple[str, ...], like: NDArray[Any], units: str = "") -> Any:
        encoding = {"_Encoding": "utf-8"} if like.dtype.kind == "U" else {}
        return cf.create(file, name, dims, like, cf.described(name, units) | encoding)

    axes = result.axes()
    file.dimensions = {result.first_dim: result.rows} | {n: len(a.values) for n, a in axes.items()}
    for name, axis in axes.items():
        values, each = np.asarray(axis.values), isinstance(axis.units, tuple)
        create(name, (name,), values, "" if each else str(axis.units))[:] = cf.storable(values)
        if each:
            units = np.asarray(axis.units)
            create(f"{name}_units", (name,), units)[:] = cf.storable(units)
    for name, column in columns.items():
        timed = name == "time" and origin_s is not None
        create(name, (result.first_dim,), column, cf.seconds_since(origin_s or 0) if timed else "")
    for name, form in result.forms().items():
        variable = create(name, (result.first_dim, *form.axes), np.empty(0, form.dtype), form.units)
        each_units = [f"{n}_units" for n, a in form.axes.items() if isinstance(a.units, tuple)]
        cf.annotate(variable, {"coordinates": " ".join([*each_units, *columns])})
    if beside := " ".join(result.form.extras):
        cf.annotate(file[result.product], {"ancillary_variables": beside})
        # xarray then still finds one data variable, as open_dataarray requires.
        cf.annotate(file, {"coordinates": beside})
