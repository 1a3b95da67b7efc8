"""The layout of an archive's file: classic NetCDF, with time as its unlimited dimension.

Classic NetCDF keeps whole rows, which it calls records, one after another at the file's end, and
counts them in its header. So a file is valid at every moment of its growth, which an HDF5 file is
not. A file is, with all numbers big-endian::

    bytes 0 to 3    "CDF", and the format's version
    bytes 4 to 7    the number of rows
    then            the dimensions, the attributes, and the values of the axes
    then each row   the columns of _COLUMN_TYPES, the product, and its extras

SciPy encodes everything before the rows, and this module packs the rows with NumPy. ``writer.py``
puts both on the disk, and ``reader.py`` reads them back.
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
from ...core.result import Axis, Form
from ..writers import FileHeader, cf
from ..writers.header import one_line_each
from .row_builder import ArchiveRow

FORMAT = "sinclair-archive"
VERSION = 1  # The reader refuses a file of a higher version.
# Classic NetCDF has the number of rows at this offset, in this many bytes.
COUNT_AT = 4
COUNT_BYTES = 4
COMPLEX_DIM = "complex"
"""The last dimension of a complex array, under the name by which the netCDF4 package knows it."""

WarningSets = Mapping[int, tuple[Diagnostic, ...]]
"""Each different list of warnings that a file's rows have, by its :func:`warning_key`."""

_LARGEST_INTEGER = 2**31 - 1  # Classic NetCDF has no integer wider than 32 bits.
_COLUMN_TYPES = {
    "time": ">f8",
    "sequence": ">f8",  # A frame's number can outgrow 32 bits.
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
# These attributes add to, or replace, those that the columns have in other NetCDF outputs.
_COLUMN_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"units": "seconds since 1970-01-01T00:00:00Z", "axis": "T"},
    "flags": {"flag_masks": cf.variable_attributes("flags")["flag_masks"].astype(np.int32)},
    "warning_set": {"long_name": "key in the attribute warning_sets, or 0 for no warnings"},
}


def warning_key(warnings: tuple[str, ...]) -> int:
    """Return the positive number that stands for these warnings in a row, or 0 for none.

    It is a hash of the sentences, so that it is the same in every file and files can be joined.
    """
    if not warnings:
        return 0
    return zlib.crc32(json.dumps(warnings).encode()) % _LARGEST_INTEGER + 1


def row_warnings(row: ArchiveRow) -> tuple[Diagnostic, ...]:
    """Return a row's warnings as its file stores them."""
    return one_line_each(row.result.warnings)


def record_type(header: FileHeader) -> np.dtype[Any]:
    """Return the type of one stored row.

    NetCDF pads each field to four bytes. Every field here fills whole words, so it needs none.
    """
    arrays = [
        (name, ">i4" if form.integer else ">f4", (*form.shape, 2) if form.complex else form.shape)
        for name, form in header.forms().items()
    ]
    return np.dtype([*_COLUMN_TYPES.items(), *arrays])


def record(row: ArchiveRow) -> bytes:
    """Return the bytes that a file holds for this row."""
    result, packed = row.result, np.zeros((), record_type(row.head))
    columns = {name: column[0] for name, column in row.head.columns(result).items()}
    values = {
        "time": int(columns.pop("time_ns")) / 10**9,
        "warning_set": warning_key(row_warnings(row)),
        **columns,
        **{name: min(columns.get(name, 1), _LARGEST_INTEGER) for name in ("frames", "looks")},
        result.product: result.data[0],
        **{name: extra[0] for name, extra in result.extras.items()},
    }
    for name, value in values.items():
        packed[name] = np.stack([value.real, value.imag], -1) if np.iscomplexobj(value) else value
    return packed.tobytes()


def encode_header(header: FileHeader, warning_sets: WarningSets) -> bytes:
    """Return all the bytes that come before a file's rows. They count one row.

    SciPy writes only whole files. So it writes one with a row of zeros, which is then cut off.
    """
    buffer, row = io.BytesIO(), np.zeros(1, record_type(header))
    with netcdf_file(buffer, "w", version=2) as file:
        file.createDimension("time", None)
        for name, axis in header.axes().items():
            _add_axis(file, name, axis)
        for name in _COLUMN_TYPES:
            attributes = cf.variable_attributes(name) | _COLUMN_ATTRIBUTES.get(name, {})
            _add_variable(file, name, ("time",), row[name], attributes)
        for name, form in header.forms().items():
            _add_array(file, name, form, row[name])
        _set_attributes(file, _global_attributes(header, warning_sets))
        file.flush()
        return buffer.getvalue()[: -row.nbytes]


def with_row_count(content: bytes, rows: int) -> bytes:
    """Return a file's bytes, or those of its header, with another number of rows."""
    return content[:COUNT_AT] + rows.to_bytes(COUNT_BYTES) + content[COUNT_AT + COUNT_BYTES :]


def _add_axis(file: netcdf_file, name: str, axis: Axis) -> None:
    """Add a dimension and its values. Units that differ from label to label are a variable too."""
    file.createDimension(name, len(axis.values))
    values = np.asarray(axis.values)
    values = values.astype("S" if values.dtype.kind == "U" else float)
    if isinstance(axis.units, tuple):
        _add_variable(file, name, (name,), values, cf.variable_attributes(name))
        _add_variable(file, f"{name}_units", (name,), np.array(axis.units, "S"), {})
    else:
        _add_variable(file, name, (name,), values, cf.variable_attributes(name, axis.units))


def _add_array(file: netcdf_file, name: str, form: Form, values: NDArray[Any]) -> None:
    """Add the product or one of its extras, with the columns as its CF coordinates."""
    dims = ("time", *form.axes)
    if form.complex:
        dims += (COMPLEX_DIM,)
        if COMPLEX_DIM not in file.dimensions:
            file.createDimension(COMPLEX_DIM, 2)
    columns = [column for column in _COLUMN_TYPES if column != "time"]
    coordinates = {"coordinates": " ".join([*cf.unit_variables(form), *columns])}
    _add_variable(file, name, dims, values, cf.variable_attributes(name, form.units) | coordinates)


def _global_attributes(header: FileHeader, warning_sets: WarningSets) -> dict[str, Any]:
    format_keys = {"format": FORMAT, "version": VERSION}
    header = dataclasses.replace(header, context={**header.context, **format_keys})
    warnings = distinct(*warning_sets.values())
    return cf.global_attributes(header) | {
        "format": FORMAT,
        "format_version": VERSION,
        "warnings": "\n".join(warnings),
        "warning_codes": "\n".join(codes_of(warnings)),
        "warning_sets": json.dumps(warning_sets),
        "warning_code_sets": json.dumps({key: codes_of(one) for key, one in warning_sets.items()}),
    }


def _add_variable(
    file: Any, name: str, dims: tuple[str, ...], values: NDArray[Any], attributes: dict[str, Any]
) -> None:
    """Add a variable. Text gets a last dimension for its characters, as classic NetCDF needs."""
    if values.dtype.kind == "S":
        character_dim = f"string{values.itemsize}"
        if character_dim not in file.dimensions:
            file.createDimension(character_dim, values.itemsize)
        values = np.ascontiguousarray(values)[:, None].view("S1")
        dims = (*dims, character_dim)
        attributes = attributes | {"_Encoding": "utf-8"}
    variable = file.createVariable(name, values.dtype, dims)
    variable[:] = values
    _set_attributes(variable, attributes)


def _set_attributes(target: object, attributes: Mapping[str, Any]) -> None:
    """Set the attributes of one of SciPy's files or variables, with text as UTF-8."""
    for name, value in attributes.items():
        setattr(target, name, value.encode() if isinstance(value, str) else value)
