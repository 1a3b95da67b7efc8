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
from ...core.result import Result
from . import cf
from .header import FileHeader


def write_netcdf(path: Path, head: FileHeader, blocks: Iterable[Result]) -> None:
    rest = iter(blocks)
    first = next(rest)
    start_ns = int(first.stamps.time_ns[0])
    # Counted from 1970, a float would hold only a quarter of a microsecond.
    origin_s = start_ns // 10**9 if start_ns >= FIRST_DATE_NS else None
    with h5netcdf.File(path, "w") as file:
        _lay_out(file, head, _columns(head, first, origin_s), origin_s)
    # Filled through h5py, as h5netcdf spends milliseconds on each write.
    with h5py.File(path, "r+") as file:
        row = 0
        for block in itertools.chain([first], rest):
            span = slice(row, row + len(block.data))
            arrays = {head.product: block.data, **block.extras, **_columns(head, block, origin_s)}
            for name, values in arrays.items():
                file[name][span] = cf.storable(values)
            row = span.stop
    with h5netcdf.File(path, "r+") as file:
        cf.annotate(file, cf.global_attributes(head))


def _columns(head: FileHeader, block: Result, origin_s: int | None) -> dict[str, NDArray[Any]]:
    if origin_s is None:
        return head.columns(block)
    return {**head.columns(block), "time": (block.stamps.time_ns - origin_s * 10**9) / 1e9}


def _lay_out(
    file: Any, head: FileHeader, columns: dict[str, NDArray[Any]], origin_s: int | None
) -> None:
    def create(name: str, dims: tuple[str, ...], like: NDArray[Any], units: str = "") -> Any:
        encoding = {"_Encoding": "utf-8"} if like.dtype.kind == "U" else {}
        return cf.create(file, name, dims, like, cf.variable_attributes(name, units) | encoding)

    axes = head.axes()
    file.dimensions = {head.first_dim: head.rows} | {n: len(a.values) for n, a in axes.items()}
    for name, axis in axes.items():
        values, each = np.asarray(axis.values), isinstance(axis.units, tuple)
        create(name, (name,), values, "" if each else str(axis.units))[:] = cf.storable(values)
        if each:
            units = np.asarray(axis.units)
            create(f"{name}_units", (name,), units)[:] = cf.storable(units)
    for name, column in columns.items():
        timed = name == "time" and origin_s is not None
        create(name, (head.first_dim,), column, cf.seconds_since(origin_s or 0) if timed else "")
    for name, form in head.forms().items():
        variable = create(name, (head.first_dim, *form.axes), np.empty(0, form.dtype), form.units)
        cf.annotate(variable, {"coordinates": " ".join([*cf.unit_variables(form), *columns])})
    if beside := " ".join(head.form.extras):
        cf.annotate(file[head.product], {"ancillary_variables": beside})
        # xarray then still finds one data variable, as open_dataarray requires.
        cf.annotate(file, {"coordinates": beside})
