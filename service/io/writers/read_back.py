"""Reads the files that Sinclair's writers made back as xarray datasets.

``open_dataset`` calls :func:`read_output` before it tries a path as a raw recording. A file is
recognised by its first bytes, and not by its name. Each reader here undoes the writer of the same
name, whose module describes the layout, and restores the warnings as attributes of the dataset.
"""

from __future__ import annotations

import json
import math
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ....clients.labelled import Array, dataset, storable
from ....dsp.checks import ELEMENTS
from ...core.diagnostics import codes_of, with_codes
from ...core.errors import InputError
from ...core.support.optional import require
from ...core.support.text import read_json
from .csv import SEPARATOR
from .header import FORMAT, VERSION
from .polsarpro import PROVENANCE_FILE

if TYPE_CHECKING:
    import xarray

# The type of every column that a file can have for its rows.
_COLUMNS = {
    **dict.fromkeys(("sequence", "frames", "time_ns", "looks"), np.int64),
    **dict.fromkeys(("row", "azimuth_rad", "elevation_rad"), np.float64),
    **dict.fromkeys(("calibration_id", "settings_id", "scale"), np.str_),
    "flags": np.uint16,
}
# The units of a numeric axis, by the end of its name.
_UNITS = {"_m": "m", "_hz": "Hz", "_m_s": "m/s", "_deg": "deg", "column": "", "target": ""}
_WARNINGS = ("warnings", "warning_codes")
_POLARIZATIONS = {name: {"labels": ["h", "v"]} for name in ("receive", "transmit")}
_CSV_UNCERTAINTIES = {name: f"uncertainty_{name}_db" for name in ELEMENTS}
# These columns of a CSV file describe the whole file, and so do not become arrays.
_CSV_CONSTANTS = ("units", "simulated", "format_version", *_WARNINGS, *_CSV_UNCERTAINTIES.values())
# This much of a file is read to recognise it. The size is chosen to hold a CSV file's header line.
_SIGNATURE_BYTES = 1 << 14


def read_output(path: Path) -> xarray.Dataset | None:
    """Return an output file or folder as a dataset, or None if Sinclair did not write it.

    Raise ``InputError`` for a picture, and for an output that is damaged or of a later version.
    """
    try:
        if path.is_dir():
            return _read_polsarpro(path) if (path / PROVENANCE_FILE).is_file() else None
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(_SIGNATURE_BYTES)
        if start.startswith((b"\x89PNG", b"%PDF")) or re.match(rb"<\?xml.*<svg", start, re.DOTALL):
            raise InputError("a picture holds no numbers: write .nc or .npz")
        for signature, read in _READERS:
            if re.match(signature, start):
                return read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, EOFError) as error:
        raise InputError(f"{path} is damaged, or has been changed: {error}") from error
    return None


def _axis_units(axis: str) -> str:
    return next((units for end, units in _UNITS.items() if axis.endswith(end)), "")


def _check_version(version: int) -> None:
    if version > VERSION:
        raise InputError(f"it is version {version}, and this Sinclair reads up to {VERSION}")


def _warning_attributes(sentences: list[str], codes: list[str] | None) -> dict[str, Any]:
    """Return the warnings and their codes. ``codes`` is None for a file that stores none."""
    return {"warnings": sentences, "warning_codes": codes_of(with_codes(sentences, codes))}


def _attributes(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dataset's attributes from the JSON that a file stores as its ``provenance``."""
    _check_version(document["version"])
    return {
        "product": document["product"],
        "simulated": document["simulated"],
        "scales": ", ".join(document["scales"]),
        **_warning_attributes(document.get("warnings", []), document.get("warning_codes")),
        "uncertainty": document.get("uncertainty"),
        "flag_names": document["flag_names"],
        "provenance": document,
    }


def _named_arrays(stored: Mapping[str, Any]) -> xarray.Dataset:
    """Return the dataset that the arrays of a .npz or .mat file make."""
    document = json.loads(str(np.ravel(stored["provenance"])[0]))
    attributes = _attributes(document)
    axes, arrays = {}, {}
    layouts = {document["product"]: document, **document.get("extras", {})}
    for name, layout in layouts.items():
        dims = tuple(layout["dims"])
        for dim in dims[1:]:
            label_units = stored.get(f"{dim}_units")
            units = _axis_units(dim) if label_units is None else _as_vector(label_units).tolist()
            axes[dim] = {"values": _as_vector(stored[dim]), "units": units}
        shape = [len(axes[dim]["values"]) for dim in dims[1:]]
        arrays[name] = Array(stored[name].reshape(-1, *shape), dims, layout["units"])
    columns = {name: _as_vector(stored[name]) for name in _COLUMNS if name in stored}
    return dataset(arrays, axes, columns, attributes)


def _as_vector(values: NDArray[Any]) -> NDArray[Any]:
    """Return stored values as a plain vector.

    MATLAB stores a vector as a matrix, pads text with spaces, and keeps lists of text in cells.
    """
    if values.dtype.kind == "O":
        return np.array(["".join(cell) for cell in values.ravel()])
    return np.char.strip(values.ravel()) if values.dtype.kind == "U" else values.ravel()


def _read_npz(path: Path) -> xarray.Dataset | None:
    with np.load(path, allow_pickle=False) as stored:
        return _named_arrays(dict(stored)) if "provenance" in stored else None


def _read_matlab(path: Path) -> xarray.Dataset | None:
    import scipy.io

    is_output = any(name == "provenance" for name, *_ in scipy.io.whosmat(str(path)))
    return _named_arrays(scipy.io.loadmat(str(path))) if is_output else None


def _read_netcdf(path: Path) -> xarray.Dataset | None:
    """Open a NetCDF output, whose values stay on the disk until they are used."""
    require("h5netcdf", "files", "reading NetCDF")
    import h5py
    import xarray

    with h5py.File(path) as file:
        if "provenance" not in file.attrs:
            return None
    # netCDF4, which xarray prefers, gives complex numbers as records unless it is asked.
    opened = xarray.open_dataset(path, engine="h5netcdf")
    document = json.loads(opened.attrs["provenance"])
    opened.attrs |= storable(_attributes(document))
    extras = [name for name in document.get("extras", ()) if name in opened.coords]
    arranged = opened.reset_coords(extras)
    arranged.set_close(opened.close)
    return arranged


def _read_csv(path: Path) -> xarray.Dataset:
    """Read a CSV output. Each component is a variable, as the file names no labelled axes."""
    import pandas  # type: ignore[import-untyped, unused-ignore]

    text_columns = [*(name for name, kind in _COLUMNS.items() if kind is np.str_), *_WARNINGS]
    table = pandas.read_csv(path, dtype=dict.fromkeys(text_columns, str))
    if table["format_version"].isna().any():
        raise InputError("a line is cut short")
    _check_version(table["format_version"][0])
    # The rows' columns come first, then the numeric axes, and then the values.
    names = list(table.columns)
    column_count = sum(name in _COLUMNS for name in names)
    axes = _csv_axes(table, names[column_count:])
    shape = [len(axis["values"]) for axis in axes.values()]
    first_lines = table.iloc[:: math.prod(shape)].fillna(dict.fromkeys(text_columns, ""))
    columns = {name: np.asarray(first_lines[name], _COLUMNS[name]) for name in names[:column_count]}
    dims = ("row" if "row" in table else "frame", *axes)
    arrays = _csv_arrays(table, names[column_count + len(axes) :], dims, shape)
    return dataset(arrays, axes, columns, _csv_attributes(first_lines))


def _csv_arrays(
    table: Any, names: list[str], dims: tuple[str, ...], row_shape: list[int]
) -> dict[str, Array]:
    """Return the values in the named columns of a pandas table, with complex parts rejoined."""
    product_units = str(table["units"][0]) if "units" in table else ""
    arrays = {}
    for name in names:
        if name in _CSV_CONSTANTS or name.endswith("_im"):
            continue
        values = table[name].to_numpy(np.float32)
        stem = name.removesuffix("_re")
        if name.endswith("_re"):
            values = values + 1j * table[f"{stem}_im"].to_numpy(np.float32)
        # The extras come after the column "simulated", and the file does not give their units.
        units = product_units if names.index(name) < names.index("simulated") else ""
        arrays[stem] = Array(values.reshape(-1, *row_shape), dims, units)
    return arrays


def _csv_attributes(table: Any) -> dict[str, Any]:
    """Return a dataset's attributes from the first line of a pandas table."""
    interval_db = {
        element: float(table[name][0])
        for element, name in _CSV_UNCERTAINTIES.items()
        if name in table and table[name].notna()[0]
    }
    cells = (table[name][0] if name in table else "" for name in _WARNINGS)
    sentences, codes = (cell.split(SEPARATOR) if cell else [] for cell in cells)
    return {
        "simulated": bool(table["simulated"][0]),
        **_warning_attributes(sentences, codes),
        "uncertainty": {"interval_db": interval_db} if interval_db else None,
    }


def _csv_axes(table: Any, names: list[str]) -> dict[str, Any]:
    """Return the numeric axes, which are the first of the named columns that make a grid.

    A name alone does not show an axis, because a quantity may be called ``range_m`` too.
    """
    axes = {}
    lines = len(table) // table.iloc[:, 0].nunique()  # The axes must explain a row's lines.
    for name in names:
        values = table[name].unique()
        if not name.endswith(tuple(_UNITS)) or lines % len(values) or table[name].isna().any():
            break
        axes[name] = {"values": values, "units": _axis_units(name)}
        lines //= len(values)
    if lines != 1:
        raise InputError("lines are missing")
    return axes


def _read_touchstone(path: Path) -> xarray.Dataset:
    """Read a Touchstone output. Elements that were not measured become NaN again."""
    lines = path.read_text(encoding="ascii").splitlines()
    comments = [line[2:] for line in lines if line.startswith("! ")]
    title = re.fullmatch(r"\S+ version (\d+): (\w+), with units: (.*)", comments[0])
    if not title:
        raise InputError("its first line is not ours")
    version, product, units = title.groups()
    _check_version(int(version))
    fields = {key: value for key, _, value in (comment.partition(": ") for comment in comments)}
    table = np.loadtxt(lines, comments=("!", "#"), ndmin=2)
    matrices = np.ascontiguousarray(table[:, 1:]).view(complex).reshape(-1, 2, 2).swapaxes(1, 2)
    for name in re.findall("[hv]{2}", fields.get("NOT MEASURED, and written as zero", "")):
        matrices[:, "hv".index(name[0]), "hv".index(name[1])] = np.nan
    attributes = {"product": product, "simulated": "SIMULATED" in fields}
    attributes |= _warning_attributes(*(json.loads(fields.get(name, "[]")) for name in _WARNINGS))
    attributes |= {"uncertainty": json.loads(fields.get("uncertainty", "null"))}
    axes: dict[str, Any] = {
        "frequency_hz": {"values": table[:, 0], "units": "Hz"},
        **_POLARIZATIONS,
    }
    return dataset({product: Array(matrices, tuple(axes), units)}, axes, {}, attributes)


def _read_polsarpro(folder: Path) -> xarray.Dataset:
    """Read a PolSARpro folder, with one variable for each image."""
    document = read_json(folder / PROVENANCE_FILE)
    dims = tuple(document["dims"][:2])
    arrays = {}
    axes = {dims[1]: {"values": document.pop(dims[1]), "units": _axis_units(dims[1])}}
    for header in sorted(folder.glob("*.bin.hdr")):
        text = header.read_text(encoding="ascii")
        fields = dict(re.findall(r"^(.+?) = (.*)$", text, re.MULTILINE))
        dtype = "<c8" if fields["data type"] == "6" else "<f4"  # ENVI's type 6 is complex64.
        image = np.fromfile(header.with_suffix(""), dtype)
        name = header.name.removesuffix(".bin.hdr")
        shape = (int(fields["lines"]), int(fields["samples"]))
        is_extra = name == "flags" or name.startswith(tuple(document.get("extras", ())))
        arrays[name] = Array(image.reshape(shape), dims, "" if is_extra else document["units"])
    columns = {}
    if "flags" in arrays:  # The image repeats each row's flags in every cell.
        columns["flags"] = arrays.pop("flags").data[:, 0].astype(np.uint16)
    return dataset(arrays, axes, columns, _attributes(document))


# A pattern for the first bytes of each format, with the format's reader.
_READERS: list[tuple[bytes, Callable[[Path], xarray.Dataset | None]]] = [
    (rb"PK\x03\x04", _read_npz),
    (rb"\x89HDF", _read_netcdf),
    (rb"MATLAB 5\.0", _read_matlab),
    (rb"(sequence|row),[^\n]*,simulated,format_version", _read_csv),
    (f"! {FORMAT} ".encode(), _read_touchstone),
]
