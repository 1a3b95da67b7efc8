"""An archive's file: classic NetCDF, with time as its unlimited dimension.

That format keeps whole rows one after another at the file's end, and counts them in its header.
So a file is valid at every moment of its growth, which HDF5's are not. SciPy lays it out.
"""

from __future__ import annotations

import dataclasses
import io
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of, distinct
from ..writers import FileHeader, cf
from ..writers.header import one_line_each
from .row_builder import ArchiveRow

FORMAT = "sinclair-archive"
VERSION = 1
COUNT_AT = 4
"""Where the header holds the number of rows, in four bytes, big-endian."""
PARTS = "complex"
"""The last dimension of a complex array, under the name that netCDF4 knows it by."""

_MOST_COUNTED = 2**31 - 1  # classic NetCDF has no wider integer
_COLUMNS = {
    "time": ">f8",
    "sequence": ">f8",
    "frames": ">i4",
    "looks": ">i4",
    "flags": ">i4",
    "warning_set": ">i4",
    "azimuth_rad": ">f4",
    "elevation_rad": ">f4",
    "calibration_id": "S16",
    "settings_id": "S12",
    "scale": "S8",
}
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"units": "seconds since 1970-01-01T00:00:00Z", "axis": "T"},
    "flags": {"flag_masks": cf.DESCRIBED["flags"]["flag_masks"].astype(np.int32)},
    "warning_set": {"long_name": "key in the attribute warning_sets, or 0 for no warnings"},
}


def warning_key(warnings: tuple[str, ...]) -> int:
    """The same in every file, so that files can be joined."""
    return zlib.crc32(json.dumps(warnings).encode()) % (2**31 - 1) + 1 if warnings else 0


def row_warnings(row: ArchiveRow) -> tuple[Diagnostic, ...]:
    return one_line_each(row.result.warnings)


def record_type(head: FileHeader) -> np.dtype[Any]:
    """Every field fills whole words of four bytes, so the format adds no padding."""
    arrays = [
        (name, ">i4" if form.integer else ">f4", (*form.shape, *[2] * form.complex))
        for name, form in head.forms().items()
    ]
    return np.dtype([*_COLUMNS.items(), *arrays])


def record(row: ArchiveRow) -> bytes:
    """Return the bytes that a file holds for this row."""
    result, packed = row.result, np.zeros((), record_type(row.head))
    columns = {name: column[0] for name, column in row.head.columns(result).items()}
    values = {
        "time": int(columns.pop("time_ns")) / 10**9,
        "warning_set": warning_key(row_warnings(row)),
        **columns,
        **{name: min(columns.get(name, 1), _MOST_COUNTED) for name in ("frames", "looks")},
        result.product: result.data[0],
        **{name: extra[0] for name, extra in result.extras.items()},
    }
    for name, value in values.items():
        packed[name] = np.stack([value.real, value.imag], -1) if np.iscomplexobj(value) else value
    return packed.tobytes()


def header(head: FileHeader, warning_sets: Mapping[int, tuple[Diagnostic, ...]]) -> bytes:
    """All that comes before the rows, with a count of one."""
    buffer, fields = io.BytesIO(), record_type(head)
    with netcdf_file(buffer, "w", version=2) as file:
        file.createDimension("time", None)
        for name, axis in head.axes().items():
            file.createDimension(name, len(axis.values))
            each, values = isinstance(axis.units, tuple), np.asarray(axis.values)
            values = values.astype("S" if values.dtype.kind == "U" else float)
            _add(file, name, (name,), values, cf.described(name, "" if each else str(axis.units)))
            if each:
                _add(file, f"{name}_units", (name,), np.array(axis.units, "S"), {})
        row = np.zeros(1, fields)
        for name in _COLUMNS:
            _add(file, name, ("time",), row[name], cf.described(name) | _ATTRIBUTES.get(name, {}))
        for name, form in head.forms().items():
            if form.complex and PARTS not in file.dimensions:
                file.createDimension(PARTS, 2)
            units = [f"{n}_units" for n, a in form.axes.items() if isinstance(a.units, tuple)]
            beside = {"coordinates": " ".join([*units, *list(_COLUMNS)[1:]])}
            dims = ("time", *form.axes, *[PARTS] * form.complex)
            _add(file, name, dims, row[name], cf.described(name, form.units) | beside)
        _annotate(file, _global_attributes(head, warning_sets))
        file.flush()
        return buffer.getvalue()[: -fields.itemsize]


def _global_attributes(
    head: FileHeader, sets: Mapping[int, tuple[Diagnostic, ...]]
) -> dict[str, Any]:
    named = {"format": FORMAT, "version": VERSION}
    head = dataclasses.replace(head, context={**head.context, **named})
    warnings = distinct(*sets.values())
    return cf.global_attributes(head) | {
        "format": FORMAT,
        "format_version": VERSION,
        "warnings": "\n".join(warnings),
        "warning_codes": "\n".join(codes_of(warnings)),
        "warning_sets": json.dumps(sets),
        "warning_code_sets": json.dumps({key: codes_of(one) for key, one in sets.items()}),
    }


def _add(
    file: Any, name: str, dims: tuple[str, ...], values: NDArray[Any], attributes: dict[str, Any]
) -> None:
    if values.dtype.kind == "S":
        if (across := f"string{values.itemsize}") not in file.dimensions:
            file.createDimension(across, values.itemsize)
        values, dims = np.ascontiguousarray(values)[:, None].view("S1"), (*dims, across)
        attributes = attributes | {"_Encoding": "utf-8"}
    variable = file.createVariable(name, values.dtype, dims)
    variable[:] = values
    _annotate(variable, attributes)


def _annotate(target: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value.encode() if isinstance(value, str) else value)
