"""Our own outputs, read back as xarray datasets."""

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

_COLUMNS = {
    **dict.fromkeys(("sequence", "frames", "time_ns", "looks"), np.int64),
    **dict.fromkeys(("row", "azimuth_rad", "elevation_rad"), np.float64),
    **dict.fromkeys(("calibration_id", "settings_id", "scale"), np.str_),
    "flags": np.uint8,
}
_UNITS = {"_m": "m", "_hz": "Hz", "_m_s": "m/s", "_deg": "deg", "column": "", "target": ""}
"""Of an axis, by the end of its name."""
_WARNINGS = ("warnings", "warning_codes")
_POLARIZATIONS = {name: {"labels": ["h", "v"]} for name in ("receive", "transmit")}


def read_output(path: Path) -> xarray.Dataset | None:
    """None if it is not an output of ours. It goes by the content, not by the name."""
    try:
        if path.is_dir():
            return _polsarpro(path) if (path / PROVENANCE_FILE).is_file() else None
        if not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(1 << 14)
        if head.startswith((b"\x89PNG", b"%PDF")) or re.match(rb"<\?xml.*<svg", head, re.DOTALL):
            raise InputError("a picture holds no numbers: write .nc or .npz")
        for signature, read in _READERS:
            if re.match(signature, head):
                return read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, EOFError) as error:
        raise InputError(f"{path} is damaged, or has been changed: {error}") from error
    return None


def _units(axis: str) -> str:
    return next((units for end, units in _UNITS.items() if axis.endswith(end)), "")


def _check_version(version: int) -> None:
    if version > VERSION:
        raise InputError(f"it is version {version}, and this Sinclair reads up to {VERSION}")


def _warnings(sentences: list[str], codes: list[str] | None) -> dict[str, Any]:
    return {"warnings": sentences, "warning_codes": codes_of(with_codes(sentences, codes))}


def _attributes(document: Mapping[str, Any]) -> dict[str, Any]:
    _check_version(document["version"])
    return {
        "product": document["product"],
        "simulated": document["simulated"],
        "scales": ", ".join(document["scales"]),
        **_warnings(document.get("warnings", []), document.get("warning_codes")),
        "uncertainty": document.get("uncertainty"),
        "flag_names": document["flag_names"],
        "provenance": document,
    }


def _named_arrays(stored: Mapping[str, Any]) -> xarray.Dataset:
    document = json.loads(str(np.ravel(stored["provenance"])[0]))
    attributes, axes, arrays = _attributes(document), {}, {}
    for name, said in {document["product"]: document, **document.get("extras", {})}.items():
        for dim in said["dims"][1:]:
            each = stored.get(f"{dim}_units")
            units = _units(dim) if each is None else _column(each).tolist()
            axes[dim] = {"values": _column(stored[dim]), "units": units}
        shape = [len(axes[dim]["values"]) for dim in said["dims"][1:]]
        arrays[name] = Array(stored[name].reshape(-1, *shape), tuple(said["dims"]), said["units"])
    columns = {name: _column(stored[name]) for name in _COLUMNS if name in stored}
    return dataset(arrays, axes, columns, attributes)


def _column(values: NDArray[Any]) -> NDArray[Any]:
    """MATLAB has no vectors, pads its text, and keeps lists of it in cells."""
    if values.dtype.kind == "O":
        return np.array(["".join(cell) for cell in values.ravel()])
    return np.char.strip(values.ravel()) if values.dtype.kind == "U" else values.ravel()


def _npz(path: Path) -> xarray.Dataset | None:
    with np.load(path, allow_pickle=False) as stored:
        return _named_arrays(dict(stored)) if "provenance" in stored else None


def _matlab(path: Path) -> xarray.Dataset | None:
    import scipy.io

    ours = any(name == "provenance" for name, *_ in scipy.io.whosmat(str(path)))
    return _named_arrays(scipy.io.loadmat(str(path))) if ours else None


def _netcdf(path: Path) -> xarray.Dataset | None:
    """Left on the disk until it is used."""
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


def _csv(path: Path) -> xarray.Dataset:
    """A variable for each label, since the file does not say which axes the labels made."""
    import pandas  # type: ignore[import-untyped, unused-ignore]

    text = {name: str for name, kind in _COLUMNS.items() if kind is np.str_} | dict.fromkeys(
        _WARNINGS, str
    )
    table = pandas.read_csv(path, dtype=text)
    if table["format_version"].isna().any():
        raise InputError("a line is cut short")
    _check_version(table["format_version"][0])
    names, first = list(table.columns), "row" if "row" in table else "frame"
    place = sum(name in _COLUMNS for name in names)
    axes = _csv_axes(table, names[place:])
    dims, shape = list(axes), [len(axis["values"]) for axis in axes.values()]
    rows = table.iloc[:: math.prod(shape)].fillna(dict.fromkeys(text, ""))
    columns = {name: np.asarray(rows[name], _COLUMNS[name]) for name in names[:place]}
    widths = {name: f"uncertainty_{name}_db" for name in ELEMENTS}
    constants = ("units", "simulated", "format_version", *_WARNINGS, *widths.values())
    arrays, units = {}, str(table["units"][0]) if "units" in table else ""
    for name in names[place + len(dims) :]:
        if name not in constants and not name.endswith("_im"):
            values = table[name].to_numpy(np.float32)
            if name.endswith("_re"):
                values = values + 1j * table[f"{name[:-3]}_im"].to_numpy(np.float32)
            own = units if names.index(name) < names.index("simulated") else ""
            arrays[name.removesuffix("_re")] = Array(
                values.reshape(-1, *shape), (first, *dims), own
            )
    known = {e: float(table[n][0]) for e, n in widths.items() if n in table and table[n].notna()[0]}
    simulated = bool(table["simulated"][0])
    cells = (rows[name].iloc[0] if name in table else "" for name in _WARNINGS)
    warnings = _warnings(*(cell.split(SEPARATOR) if cell else [] for cell in cells))
    uncertainty = {"interval_db": known} if known else None
    attributes = {"simulated": simulated, **warnings, "uncertainty": uncertainty}
    return dataset(arrays, axes, columns, attributes)


def _csv_axes(table: Any, names: list[str]) -> dict[str, Any]:
    """The leading columns whose values make a grid: a quantity may be called range_m too."""
    axes, lines = {}, len(table) // table.iloc[:, 0].nunique()
    for name in names:
        values = table[name].unique()
        if not name.endswith(tuple(_UNITS)) or lines % len(values) or table[name].isna().any():
            break
        axes[name], lines = {"values": values, "units": _units(name)}, lines // len(values)
    if lines != 1:
        raise InputError("lines are missing")
    return axes


def _touchstone(path: Path) -> xarray.Dataset:
    lines = path.read_text(encoding="ascii").splitlines()
    comments = [line[2:] for line in lines if line.startswith("! ")]
    if not (head := re.fullmatch(r"\S+ version (\d+): (\w+), with units: (.*)", comments[0])):
        raise InputError("its first line is not ours")
    _check_version(int(head[1]))
    said = {key: value for key, _, value in (comment.partition(": ") for comment in comments)}
    table = np.loadtxt(lines, comments=("!", "#"), ndmin=2)
    matrices = np.ascontiguousarray(table[:, 1:]).view(complex).reshape(-1, 2, 2).swapaxes(1, 2)
    for name in re.findall("[hv]{2}", said.get("NOT MEASURED, and written as zero", "")):
        matrices[:, "hv".index(name[0]), "hv".index(name[1])] = np.nan
    attributes = {"product": head[2], "simulated": "SIMULATED" in said}
    attributes |= _warnings(*(json.loads(said.get(name, "[]")) for name in _WARNINGS))
    attributes |= {"uncertainty": json.loads(said.get("uncertainty", "null"))}
    axes: dict[str, Any] = {
        "frequency_hz": {"values": table[:, 0], "units": "Hz"},
        **_POLARIZATIONS,
    }
    return dataset({head[2]: Array(matrices, tuple(axes), head[3])}, axes, {}, attributes)


def _polsarpro(folder: Path) -> xarray.Dataset:
    """A variable for each image."""
    document = read_json(folder / PROVENANCE_FILE)
    dims, arrays = tuple(document["dims"][:2]), {}
    axes = {dims[1]: {"values": document.pop(dims[1]), "units": _units(dims[1])}}
    for header in sorted(folder.glob("*.bin.hdr")):
        said = dict(re.findall(r"^(.+?) = (.*)$", header.read_text(encoding="ascii"), re.MULTILINE))
        image = np.fromfile(header.with_suffix(""), "<c8" if said["data type"] == "6" else "<f4")
        name, shape = (
            header.name.removesuffix(".bin.hdr"),
            (int(said["lines"]), int(said["samples"])),
        )
        beside = name == "flags" or name.startswith(tuple(document.get("extras", ())))
        arrays[name] = Array(image.reshape(shape), dims, "" if beside else document["units"])
    columns = (
        {"flags": arrays.pop("flags").data[:, 0].astype(np.uint8)} if "flags" in arrays else {}
    )
    return dataset(arrays, axes, columns, _attributes(document))


_READERS: list[tuple[bytes, Callable[[Path], xarray.Dataset | None]]] = [
    (rb"PK\x03\x04", _npz),
    (rb"\x89HDF", _netcdf),
    (rb"MATLAB 5\.0", _matlab),
    (rb"(sequence|row),[^\n]*,simulated,format_version", _csv),
    (f"! {FORMAT} ".encode(), _touchstone),
]
