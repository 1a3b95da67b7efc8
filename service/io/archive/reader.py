"""Finds the files of an archived series, and gives fast access to their rows.

A query over a year touches hundreds of files, and parsing their NetCDF headers would take most of
its time. So reading has two steps:

1. :func:`read_archive_file` has SciPy parse a header once. It notes where each variable lies in the
   file, and caches that as an :class:`ArchiveFile`, which keeps no file open.
2. :class:`MappedRows` maps the file into memory, and makes NumPy views of the variables from those
   notes. Only the rows that a query picks are ever read from the disk.

The service may append to a file, replace it or lose it between the steps. :class:`MappedRows`
notices that, and the query then starts again. ``layout.py`` describes the files.
"""

from __future__ import annotations

import functools
import json
import math
import mmap
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import with_codes
from ...core.errors import InputError
from ...core.result import Axis
from . import layout

DAY_S = 86400  # Unix time has no leap seconds, so every UTC day is this long.

_FILE_NAME = re.compile(r".+-(\d{8})T\d{6}Z(_\d+)?\.nc", re.ASCII)
_LATEST_TIME_S = 2**33  # This is in the year 2242. A later time can only come from damage.
# The attribute that names the format comes early in the header, well within this chosen length.
_SNIFFED_BYTES = 1 << 16
# These chosen sizes of the caches hold ten years of daily files, and their few distinct setups.
_CACHED_HEADERS = 4096
_CACHED_PARTS = 64
# SciPy's parser raises any of these when it meets bytes that are not what it expects.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, MemoryError)


class RowVariable(NamedTuple):
    """A variable that has a value in every row, and where it lies in its file."""

    dims: tuple[str, ...]
    """The dimensions of one row's value, which leave out time."""
    units: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    """The shape of all the rows together."""
    offset: int
    """The position of the first row's value, in bytes from the start of the file."""
    strides: tuple[int, ...]
    """NumPy's strides. The first is the size of a whole row, with all its variables."""


@dataclass(frozen=True, eq=False)
class ArchiveFile:
    """What one file's header says. The rows stay on the disk."""

    path: Path
    provenance: dict[str, Any]
    warning_sets: dict[int, tuple[Diagnostic, ...]]
    axes: dict[str, Axis]
    variables: dict[str, RowVariable]
    rows: int
    first_s: float
    """The Unix time of the first row."""
    last_s: float

    @property
    def product(self) -> str:
        return str(self.provenance["product"])

    @property
    def array_names(self) -> list[str]:
        """The names of the product and of its extras."""
        return [self.product, *self.provenance.get("extras", ())]

    @property
    def row_bytes(self) -> int:
        return self.variables["time"].strides[0]

    @property
    def setup(self) -> dict[str, Any]:
        """A summary of what made the file's rows, as a query's answer lists it."""
        calibration: dict[str, Any] = next(iter(self.provenance["calibrations"]), {})
        copied = ("settings_id", "units", "simulated", "uncertainty", "every_s")
        return {
            "calibration_id": calibration.get("id"),
            "scale": self.provenance["scales"][0],
            **{key: self.provenance[key] for key in copied},
        }


class FileChangedError(Exception):
    """A file was replaced or removed after its header was read."""


class MappedRows:
    """A file's rows in a memory map, by variable. The arrays are read-only views of the file."""

    def __init__(self, file: ArchiveFile) -> None:
        self._variables = file.variables
        try:
            with file.path.open("rb") as stream:
                self._map = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            # A rewritten header moves the rows, so the times would not be where they were.
            is_same = self["time"][[0, -1]].tolist() == [file.first_s, file.last_s]
        except (FileNotFoundError, TypeError, ValueError):  # It is gone, too short, or empty.
            is_same = False
        if not is_same:
            raise FileChangedError

    def __getitem__(self, name: str) -> NDArray[Any]:
        where = self._variables[name]
        return np.ndarray(where.shape, where.dtype, self._map, where.offset, where.strides)


def series_paths(folder: Path, start_s: float = -math.inf, stop_s: float = math.inf) -> list[Path]:
    """Return the files that may hold rows of a period, in order of time.

    No file spans a UTC midnight, so the day in its name is enough to tell.
    """
    paths = []
    for path in sorted(folder.glob("*.nc")):
        day_s = _day_in_name(path)
        if day_s is None or (start_s <= day_s + DAY_S and day_s <= stop_s):
            paths.append(path)
    return paths


def _day_in_name(path: Path) -> float | None:
    """Return the Unix time at which a file's day starts, or None if somebody has renamed it."""
    if (match := _FILE_NAME.fullmatch(path.name)) is None:
        return None
    try:
        return datetime.fromisoformat(match[1]).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def is_archive_file(path: Path) -> bool:
    """Return whether a file is classic NetCDF, and names the archive's format."""
    with path.open("rb") as file:
        return file.read(3) == b"CDF" and layout.FORMAT.encode() in file.read(_SNIFFED_BYTES)


def read_archive_file(path: Path) -> ArchiveFile:
    """Return a file's header, or raise an :class:`InputError` that names the file."""
    try:
        stat = path.stat()
        # A row is written before it is counted, so the size alone cannot show that the count rose.
        with path.open("rb") as file:
            bytes_to_count = file.read(layout.COUNT_AT + layout.COUNT_BYTES)
        return _parse_header(path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, bytes_to_count))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path.name}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path.name} is damaged, or is not a file of the archive") from error


class _NeverClosedNetcdf(netcdf_file):
    """SciPy's reader, without the ``close`` that it also runs when it is garbage-collected.

    With ``mmap=True``, SciPy's variables are views of its memory map, and its ``close`` emits a
    ``RuntimeWarning`` if one is still alive. That cannot be ruled out, because the traceback of a
    damaged file's error holds such views. Nothing leaks without ``close``: the caller closes the
    stream, and Python unmaps the file when its last view goes.
    """

    def close(self) -> None:
        """Do nothing."""

    __del__ = close


@functools.lru_cache(maxsize=_CACHED_HEADERS)
def _parse_header(path: Path, _file_state: object) -> ArchiveFile:
    """Parse a file. ``_file_state`` is only part of the cache's key, so that a change misses."""
    with path.open("rb") as stream:
        # Without mmap, SciPy would read every row into memory.
        file: Any = _NeverClosedNetcdf(stream, mmap=True)
    if file.format.decode() != layout.FORMAT:
        raise ValueError
    if file.format_version > layout.VERSION:
        raise InputError(
            f"{path.name} is version {file.format_version}, from a newer Sinclair; "
            f"this one reads up to version {layout.VERSION}"
        )
    time_s = file.variables["time"].data
    first_s, last_s = float(time_s[0]), float(time_s[-1])
    if not 0 < first_s <= last_s < _LATEST_TIME_S:
        raise ValueError
    return ArchiveFile(
        path,
        _shared_provenance(file.provenance),
        _read_warning_sets(file),
        _read_axes(file),
        _locate_row_variables(file),
        len(time_s),
        first_s,
        last_s,
    )


def _locate_row_variables(file: Any) -> dict[str, RowVariable]:
    variables = {}
    for name, variable in file.variables.items():
        if variable.isrec:  # SciPy says this of a variable along the unlimited dimension.
            data, dims = variable.data, variable.dimensions[1:]
            variables[name] = RowVariable(
                dims, _units_of(variable), data.dtype, data.shape, _file_offset(data), data.strides
            )
    return variables


def _file_offset(view: NDArray[Any]) -> int:
    """Return the position in the file at which one of SciPy's variables starts.

    SciPy reads each variable's offset from the header, but does not keep it. However, it wraps the
    whole memory map in one array, and makes every variable a view of that array. So the offset is
    the distance in memory from the start of that array, which is the last in the chain of ``base``.
    """
    whole_file = view
    while isinstance(whole_file.base, np.ndarray):
        whole_file = whole_file.base
    return view.ctypes.data - whole_file.ctypes.data


def _read_axes(file: Any) -> dict[str, Axis]:
    """Return copies of the axes, which are the fixed variables that are named after a dimension."""
    axes = {}
    for name, variable in file.variables.items():
        if variable.isrec or name not in file.dimensions:
            continue
        data = variable.data
        if data.dtype.kind == "S":
            units = file.variables.get(f"{name}_units")
            axes[name] = Axis(_decode_text(data), "" if units is None else _decode_text(units.data))
        else:
            axes[name] = _shared_axis(data.tobytes(), data.dtype, _units_of(variable))
    return axes


def _read_warning_sets(file: Any) -> dict[int, tuple[Diagnostic, ...]]:
    codes = json.loads(getattr(file, "warning_code_sets", "{}"))  # Older files have no codes.
    return {
        int(key): with_codes(sentences, codes.get(key))
        for key, sentences in json.loads(file.warning_sets).items()
    }


def _units_of(variable: object) -> str:
    return getattr(variable, "units", b"").decode()


# Nearly all of a season's files have the same provenance and axes. These two caches give them one
# object for each, which saves memory and lets a query compare them by identity.
@functools.lru_cache(maxsize=_CACHED_PARTS)
def _shared_provenance(text: bytes) -> dict[str, Any]:
    return dict(json.loads(text))


@functools.lru_cache(maxsize=_CACHED_PARTS)
def _shared_axis(content: bytes, dtype: np.dtype[Any], units: str) -> Axis:
    return Axis(np.frombuffer(content, dtype).astype(float), units)


def _decode_text(characters: NDArray[np.bytes_]) -> tuple[str, ...]:
    """Return the strings in ``[string, character]``, which NetCDF pads with zeros."""
    return tuple(row.tobytes().rstrip(b"\0").decode() for row in characters)
