"""Answers a query for the rows of an archived series over a period of time.

The HTTP route and ``open_dataset`` both call :func:`read_history`. It opens the files of the period
(``reader.py``), chooses their rows (``selection.py``), reads those onto common axes (``grid.py``),
and adds the warnings and the events (``events.py``). The answer is a :class:`History`.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ....clients.history import History
from ....clients.labelled import Array
from ....dsp.diagnostics import Diagnostic
from ...core.diagnostics import codes_of, distinct
from ...core.errors import BusyError, InputError
from ...core.housekeeping import SENSOR_DIM
from ...core.programme import Programme
from ...core.request import Band
from ...core.result import FLAG_NAMES, ROW_FAULTS
from ...core.schema import Schema, UtcTime
from .events import find_events, most_important
from .grid import CommonGrid
from .layout import WarningSets
from .reader import ArchiveFile, FileChangedError, MappedRows, read_archive_file, series_paths
from .selection import RowIndex, find_rows, thin
from .sensors import read_housekeeping, sensors_of

_ATTEMPTS = 5  # A chosen count. Files are seldom replaced, so a second attempt nearly always works.
# A thinned answer gives each bin's least and greatest values only if a row has at most this chosen
# number of them, because finding them reads every row.
_MOST_ENVELOPE_VALUES = 64
_STORED_COLUMNS = {
    "sequence": np.float64,
    "frames": np.int32,
    "looks": np.int32,
    "flags": np.uint16,
    "warning_set": np.int32,
    "azimuth_rad": np.float32,
    "elevation_rad": np.float32,
}
_COLUMN_BYTES = 48  # This counts time_s, setup, rows and flags_seen too.
_ANGLE_AXES = {"azimuth_deg", "elevation_deg", "incidence_deg"}


class Query(Schema):
    """Which rows of a series are wanted, and how much of each."""

    start: UtcTime | None = Field(
        None,
        description="The time of the first row to give, in ISO 8601 or as Unix seconds. A time "
        "without a zone is in UTC.",
    )
    stop: UtcTime | None = Field(None, description="Rows at this time or later are left out.")
    points: int | None = Field(
        None,
        ge=1,
        le=1_000_000,
        description="The most rows to give. The period is divided into this many bins, and each "
        "gives its first row without a fault. Rows are not averaged.",
    )
    start_m: float | None = Field(None, description="The nearest range to give.")
    stop_m: float | None = Field(None, description="The farthest range to give.")
    band_hz: Band | None = Field(
        None,
        description="For a series that is kept by band: the band to give, written as 2e9,3e9.",
    )
    cells: int | None = Field(
        None,
        ge=2,
        description="Merge the longest axis down to at most this many points, for a picture. The "
        "extras are then left out, except for the housekeeping, the drift and sigma0's "
        "footprint.",
    )
    azimuth_deg: float | None = Field(None, description="Give only rows with this azimuth.")
    elevation_deg: float | None = Field(
        None,
        description="Give only rows with this elevation, which is the incidence angle less 90°.",
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start is not None and self.stop is not None and self.stop < self.start:
            raise InputError("stop is before start")
        return self

    @property
    def period_s(self) -> tuple[float, float]:
        """The start and the stop as Unix times, which are infinite if they are not given."""
        start_s = -math.inf if self.start is None else self.start.timestamp()
        stop_s = math.inf if self.stop is None else self.stop.timestamp()
        return start_s, stop_s

    @property
    def pointing_deg(self) -> dict[str, float]:
        """The angles that are given, by the names ``azimuth`` and ``elevation``."""
        angles = {"azimuth": self.azimuth_deg, "elevation": self.elevation_deg}
        return {name: angle for name, angle in angles.items() if angle is not None}


def read_history(path: Path, query: Query, most_bytes: float = math.inf) -> History:
    """Answer a query on a series' folder, or on one of its files.

    Raise :class:`InputError` if the answer's arrays would take more than ``most_bytes``.
    """
    for _ in range(_ATTEMPTS):
        with contextlib.suppress(FileChangedError):
            return _HistoryReader(path, query).read(most_bytes)
    raise BusyError("the archive's files kept changing while they were read: ask again")


class _HistoryReader:
    """One attempt at a query, on the files as they are when it is made."""

    def __init__(self, path: Path, query: Query) -> None:
        self._query = query
        self._warnings: list[Diagnostic] = []
        self._folder = path.parent if path.is_file() else path
        self._period_s = query.period_s
        self._opened_files = sorted(self._open_files(path), key=lambda file: file.first_s)
        """The files of the period's days, some of which may hold no row of the period."""
        start_s, stop_s = self._period_s
        in_period = [f for f in self._opened_files if f.last_s >= start_s and f.first_s < stop_s]
        self._grid = grid = self._make_grid(in_period)
        """The answer's axes, or None if the series has no readable file at all."""
        self._files = [f for f in in_period if grid and grid.accepts(f, grid.reference.product)]
        """The files whose rows go into the answer."""
        if len(self._files) < len(in_period):
            self._warnings.append(
                Diagnostic(
                    "series_changed",
                    "Earlier rows of this series are of another product or shape, and are left "
                    "out: ask for their span alone",
                )
            )
        self._setups, self._setup_of_file = _distinct_setups(self._files)

    def read(self, most_bytes: float) -> History:
        grid, points = self._grid, self._query.points
        found = find_rows(self._files, self._period_s, self._query.pointing_deg, points)
        is_thinned = points is not None and (len(found.rows) > points or found.is_sample)
        chosen = found.rows
        summaries: dict[str, Array] = {}
        if grid is not None and points is not None and is_thinned:
            bin_starts, picks = thin(found.rows, points)
            chosen = found.rows[picks]
            if not found.is_sample:
                summaries = self._summarise_bins(grid, found.rows, bin_starts, chosen)
        self._check_size(len(chosen), most_bytes)
        arrays = self._read_rows(chosen) | read_housekeeping(self._files, chosen) | summaries
        return History(self._header(found.total, is_thinned), arrays)

    def _open_files(self, path: Path) -> list[ArchiveFile]:
        """Open a folder's files for the period; or one file, to which the period is then cut."""
        if not path.is_file():
            return self._open_readable(series_paths(path, *self._period_s))
        file = read_archive_file(path)
        start_s, stop_s = self._period_s
        after_last_s = math.nextafter(file.last_s, math.inf)
        self._period_s = max(start_s, file.first_s), min(stop_s, after_last_s)
        return [file]

    def _open_readable(self, paths: Sequence[Path]) -> list[ArchiveFile]:
        """Open these files, with a warning in place of each that cannot be read."""
        files = []
        for path in paths:
            try:
                files.append(read_archive_file(path))
            except InputError as error:
                self._warnings.append(
                    Diagnostic("archive_file_unreadable", f"Rows are missing: {error}")
                )
        return files

    def _make_grid(self, in_period: list[ArchiveFile]) -> CommonGrid | None:
        # If the period has no rows, the series' newest file still gives the answer its shape.
        candidates = in_period or self._open_readable(series_paths(self._folder)[-1:])
        if not candidates:
            return None
        query = self._query
        return CommonGrid(candidates[-1], query.start_m, query.stop_m, query.cells)

    def _check_size(self, rows: int, most_bytes: float) -> None:
        row_bytes = _COLUMN_BYTES + np.float32().nbytes * len(sensors_of(self._files))
        if (grid := self._grid) is not None:
            row_bytes += sum(grid.empty_array(name, 1).nbytes for name in grid.array_names)
        if (size := rows * row_bytes) > most_bytes:
            raise InputError(
                f"the answer would take {size / 1e6:.0f} MB, and the limit is "
                f"{most_bytes / 1e6:.0f} MB: ask for fewer points, or less time or range"
            )

    def _read_rows(self, chosen: RowIndex) -> dict[str, Array]:
        """Return the columns, the product and the extras of the chosen rows."""
        grid, count = self._grid, len(chosen)
        columns = {name: np.zeros(count, dtype) for name, dtype in _STORED_COLUMNS.items()}
        data = {name: grid.empty_array(name, count) for name in grid.array_names} if grid else {}
        for number, positions in chosen.by_file():
            file, rows = self._files[number], chosen.row[positions]
            mapped = MappedRows(file)
            for name, column in columns.items():
                column[positions] = mapped[name][rows]
            for name, array in data.items():
                if grid and grid.accepts(file, name):
                    array[positions] = grid.read(file, mapped, name, rows)
        columns |= {"time_s": chosen.time_s, "setup": self._setup_of_file[chosen.file]}
        arrays = {name: _as_column(values) for name, values in columns.items()}
        return arrays | {name: self._labelled(name, array) for name, array in data.items()}

    def _labelled(self, name: str, values: NDArray[Any]) -> Array:
        """Return values with the dimensions and units of the array called ``name``."""
        assert self._grid is not None
        files = self._files or [self._grid.reference]
        units = {file.variables[name].units for file in files if name in file.variables}
        dims = ("time", *self._grid.dims(name))
        return Array(values, dims, "mixed" if len(units) > 1 else min(units))

    def _summarise_bins(
        self, grid: CommonGrid, found: RowIndex, bin_starts: NDArray[np.intp], chosen: RowIndex
    ) -> dict[str, Array]:
        """Return what each bin holds besides its chosen row, so that thinning hides no peak."""
        product = grid.reference.product
        counts = np.diff(bin_starts, append=len(found))
        summaries = {
            "rows": _as_column(counts.astype(np.int32)),
            "flags_seen": _as_column(np.bitwise_or.reduceat(found.flags, bin_starts)),
        }
        one_row = grid.empty_array(product, 1)
        if one_row.size > _MOST_ENVELOPE_VALUES or one_row.dtype.kind != "f":
            return summaries
        bins, setups = np.repeat(np.arange(len(bin_starts)), counts), self._setup_of_file
        # Only rows with the chosen row's setup count, since another setup may have other units.
        same_setup = setups[found.file] == setups[chosen.file][bins]
        is_counted = (found.flags & ROW_FAULTS == 0) & same_setup
        counted, bins = found[is_counted], bins[is_counted]
        least = grid.empty_array(product, len(bin_starts))
        most = grid.empty_array(product, len(bin_starts))
        for number, positions in counted.by_file():
            file = self._files[number]
            values = grid.read(file, MappedRows(file), product, counted.row[positions])
            file_bins, starts = np.unique(bins[positions], return_index=True)
            least[file_bins] = np.fmin(least[file_bins], np.fmin.reduceat(values, starts))
            most[file_bins] = np.fmax(most[file_bins], np.fmax.reduceat(values, starts))
        envelope = {"least": self._labelled(product, least), "most": self._labelled(product, most)}
        return summaries | envelope

    def _header(self, total_rows: int, is_thinned: bool) -> dict[str, Any]:
        """Return the answer's header. Call this after the rows are read, which can add warnings."""
        grid = self._grid
        provenance = grid.reference.provenance if grid else {}
        sets = {key: one for file in self._files for key, one in file.warning_sets.items()}
        warnings = self._all_warnings(sets)
        events = find_events(self._folder, self._opened_files, *self._period_s)
        shown_events = most_important(events)
        axes = grid.axes_as_json() if grid else {}
        if sensors := sensors_of(self._files):
            axes[SENSOR_DIM] = {"units": "", "labels": sensors}
        return {
            "name": self._folder.name,
            "radar": provenance.get("radar_id"),
            **{key: provenance.get(key) for key in ("product", "level", "every_s")},
            "axes": axes,
            "columns": ["time_s", "setup", *_STORED_COLUMNS, "rows", "flags_seen"],
            "pointings_deg": _row_pointings_deg(grid) if grid else [],
            "rows": total_rows,
            "thinned": is_thinned,
            "flag_names": FLAG_NAMES,
            "setups": self._setups,
            "warnings": list(map(str, warnings)),
            "warning_codes": codes_of(warnings),
            "warning_sets": {str(key): list(map(str, one)) for key, one in sets.items()},
            "warning_code_sets": {str(key): codes_of(one) for key, one in sets.items()},
            "events": [entry.model_dump(mode="json") for entry in shown_events],
            "events_left_out": len(events) - len(shown_events),
        }

    def _all_warnings(self, warning_sets: WarningSets) -> tuple[Diagnostic, ...]:
        """Return the query's own warnings, those of its rows, and any about a changed axis."""
        axis_changes = [
            Diagnostic(
                "axis_changed",
                f"The {dim} axis changed in this span: earlier rows give the nearest cell",
            )
            for dim in sorted(self._grid.moved_dims if self._grid else ())
        ]
        return distinct(self._warnings, *warning_sets.values(), axis_changes)


def _as_column(values: NDArray[Any]) -> Array:
    return Array(values, ("time",), "")


def _row_pointings_deg(grid: CommonGrid) -> Sequence[Sequence[float]]:
    """Return the pointings that a query may choose among, if each row has one of a programme's."""
    programme = grid.reference.provenance.get("radar", {}).get("programme")
    row_has_all_pointings = bool(grid.axes.keys() & _ANGLE_AXES)
    if programme is None or row_has_all_pointings:
        return []
    return Programme(**programme).pointings_deg


def _distinct_setups(files: list[ArchiveFile]) -> tuple[list[dict[str, Any]], NDArray[np.int32]]:
    """Return the different setups of these files, and the index among them of each file's."""
    indices: dict[str, int] = {}
    of_each_file = [indices.setdefault(json.dumps(file.setup), len(indices)) for file in files]
    return [json.loads(text) for text in indices], np.array(of_each_file, np.int32)
