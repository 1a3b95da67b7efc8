"""The files of a series, as a reader finds them."""

from __future__ import annotations

import functools
import io
import json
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

_NAME = re.compile(r".+-(\d{8})T\d{6}Z(_\d+)?\.nc", re.ASCII)


class Field(NamedTuple):
    """Where a variable's first row lies in its file, and what it is."""

    dims: tuple[str, ...]
    units: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ArchiveFile:
    """What a file's header says. The rows stay on the disk."""

    path: Path
    provenance: dict[str, Any]
    warning_sets: dict[int, tuple[Diagnostic, ...]]
    axes: dict[str, Axis]
    fields: dict[str, Field]
    rows: int
    first_s: float
    last_s: float

    @property
    def product(self) -> str:
        return str(self.provenance["product"])

    @property
    def arrays(self) -> list[str]:
        """The product and its extras."""
        return [self.product, *self.provenance.get("extras", ())]

    @property
    def row_bytes(self) -> int:
        return self.fields["time"].strides[0]

    @property
    def setup(self) -> dict[str, Any]:
        """What made its rows."""
        calibration: dict[str, Any] = next(iter(self.provenance["calibrations"]), {})
        same = ("settings_id", "units", "simulated", "uncertainty", "every_s")
        own = {"calibration_id": calibration.get("id"), "scale": self.provenance["scales"][0]}
        return own | {key: self.provenance[key] for key in same}


class Changed(Exception):
    """The file was replaced or removed since its header was read."""


class Mapped:
    """A file's rows, by variable. They are views: copy what is to outlive it."""

    def __init__(self, stored: ArchiveFile) -> None:
        self._fields = stored.fields
        try:
            with stored.path.open("rb") as file:
                self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            same = self["time"][[0, -1]].tolist() == [stored.first_s, stored.last_s]
        except (FileNotFoundError, TypeError, ValueError):
            same = False
        if not same:
            raise Changed

    def __getitem__(self, name: str) -> NDArray[Any]:
        field = self._fields[name]
        return np.ndarray(field.shape, field.dtype, self._map, field.offset, field.strides)


def series_paths(folder: Path, start_s: float = -np.inf, stop_s: float = np.inf) -> list[Path]:
    """In order of time, the files that may hold rows of that span. None spans a UTC midnight."""
    found = []
    for path in sorted(folder.glob("*.nc")):
        try:
            named = _NAME.fullmatch(path.name)
            day = datetime.fromisoformat(named[1] if named else "").replace(tzinfo=UTC)
        except ValueError:  # somebody renamed it
            found.append(path)
            continue
        if start_s <= day.timestamp() + 86400 and day.timestamp() <= stop_s:
            found.append(path)
    return found


def is_archive_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"CDF" and layout.FORMAT.encode() in file.read(1 << 16)


def read_archive_file(path: Path) -> ArchiveFile:
    """Raises :class:`InputError`, which names the file, if it cannot be used."""
    try:
        stat = path.stat()
        # The count follows the row, so for a moment the size alone does not tell.
        with path.open("rb") as file:
            head = file.read(layout.COUNT_AT + 4)
        return _read(path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, head))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path.name}: {error.strerror or error}") from error
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        MemoryError,
    ) as error:
        raise InputError(f"{path.name} is damaged, or is not a file of the archive") from error


class _Reader(netcdf_file):
    def close(self) -> None:
        """The mapping goes with its last view, as a traceback may hold one."""

    __del__ = close


@functools.lru_cache(maxsize=4096)
def _read(path: Path, _version: object) -> ArchiveFile:
    with path.open("rb") as stream:
        return _described(path, stream)


def _described(path: Path, stream: io.BufferedReader) -> ArchiveFile:
    file: Any = _Reader(stream, mmap=True)
    if file.format.decode() != layout.FORMAT:
        raise ValueError
    if file.format_version > layout.VERSION:
        raise InputError(
            f"{path.name} is version {file.format_version}, from a newer Sinclair; "
            f"this one reads up to version {layout.VERSION}"
        )
    variables, time_s = file.variables, file.variables["time"].data
    whole = time_s
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    fields, axes = {}, {}
    for name, variable in variables.items():
        data, units = variable.data, getattr(variable, "units", b"").decode()
        if variable.isrec:
            place = data.ctypes.data - whole.ctypes.data, data.strides
            fields[name] = Field(variable.dimensions[1:], units, data.dtype, data.shape, *place)
        elif name in file.dimensions and data.dtype.kind != "S":
            axes[name] = _axis(data.tobytes(), data.dtype, units)
        elif name in file.dimensions:
            each = variables.get(f"{name}_units")
            axes[name] = Axis(_labels(data), "" if each is None else _labels(each.data))
    codes = json.loads(getattr(file, "warning_code_sets", "{}"))  # older files have none
    sets = {
        int(key): with_codes(sentences, codes.get(key))
        for key, sentences in json.loads(file.warning_sets).items()
    }
    span = float(time_s[0]), float(time_s[-1])
    if not 0 < span[0] <= span[1] < 2**33:
        raise ValueError
    return ArchiveFile(path, _document(file.provenance), sets, axes, fields, len(time_s), *span)


# A season's files nearly all say the same, so they share it.
@functools.lru_cache(maxsize=64)
def _document(text: bytes) -> dict[str, Any]:
    return dict(json.loads(text))


@functools.lru_cache(maxsize=64)
def _axis(content: bytes, dtype: np.dtype[Any], units: str) -> Axis:
    return Axis(np.frombuffer(content, dtype).astype(float), units)


def _labels(characters: NDArray[np.bytes_]) -> tuple[str, ...]:
    return tuple(row.tobytes().rstrip(b"\0").decode() for row in characters)
