"""A series' rows over a span of time, thinned to as many as are wanted."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from ....clients.history import History
from ....clients.labelled import Array
from ....dsp.diagnostics import Diagnostic
from ....dsp.results import FAULTS
from ...core.diagnostics import codes_of, distinct
from ...core.errors import BusyError, InputError
from ...core.programme import Programme
from ...core.result import FLAG_NAMES
from ...core.schema import Schema
from .grid import Grid
from .logbook import Logbook, LogEntry
from .reader import ArchiveFile, Changed, Mapped, read_archive_file, series_paths

_SCANNED_BYTES = 256 << 20
"""Past this, only a sample of the rows is looked at to choose among them."""
_SAMPLED = 4
_ENVELOPE_VALUES = 64
_MOST_EVENTS = 1000
_NEAR_DEG = 0.5
_COLUMNS = {
    "sequence": np.float64,
    "frames": np.int32,
    "looks": np.int32,
    "flags": np.uint8,
    "warning_set": np.int32,
    "azimuth_rad": np.float32,
    "elevation_rad": np.float32,
}

Time = Annotated[datetime, AfterValidator(lambda time: time.replace(tzinfo=time.tzinfo or UTC))]


class Query(Schema):
    start: Time | None = Field(None, description="UTC unless it says otherwise, or Unix seconds.")
    stop: Time | None = Field(None, description="Rows at this time or later are left out.")
    points: int | None = Field(None, ge=1, le=1_000_000, description="The most rows to give.")
    start_m: float | None = Field(None, description="The nearest range wanted.")
    stop_m: float | None = Field(None, description="The farthest range wanted.")
    cells: int | None = Field(
        None, ge=2, description="For a picture: the most points on the longest axis, and no extras."
    )
    azimuth_deg: float | None = Field(None, description="Only the rows of this pointing.")
    elevation_deg: float | None = Field(None, description="Incidence less 90°.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start is not None and self.stop is not None and self.stop < self.start:
            raise InputError("stop is before start")
        return self

    @property
    def span_s(self) -> tuple[float, float]:
        start_s = -math.inf if self.start is None else self.start.timestamp()
        return start_s, math.inf if self.stop is None else self.stop.timestamp()


@dataclass(frozen=True, eq=False)
class _Found:
    """Rows, in order of time."""

    file: NDArray[np.intp]
    row: NDArray[np.intp]
    time_s: NDArray[np.float64]
    flags: NDArray[np.uint8]

    def __getitem__(self, which: Any) -> _Found:
        return _Found(self.file[which], self.row[which], self.time_s[which], self.flags[which])

    def by_file(self) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """Each file's number, and the places of its rows among these."""
        order = np.argsort(self.file, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(self.file[order])) + 1):
            if len(places):
                yield int(self.file[places[0]]), places


def read_history(path: Path, query: Query, most_bytes: float = math.inf) -> History:
    """``path`` is a series' folder, or one of its files."""
    for _ in range(5):
        with contextlib.suppress(Changed):
            return _Reading(path, query).history(most_bytes)
    raise BusyError("the archive's files kept changing while they were read: ask again")


class _Reading:
    def __init__(self, path: Path, query: Query) -> None:
        self._query, self._notes = query, list[Diagnostic]()
        self._folder = path.parent if path.is_file() else path
        self._span_s = query.span_s
        if path.is_file():
            files = [read_archive_file(path)]
            self._span_s = (
                max(self._span_s[0], files[0].first_s),
                min(self._span_s[1], math.nextafter(files[0].last_s, math.inf)),
            )
        else:
            files = self._readable(series_paths(path, *self._span_s))
        start_s, stop_s = self._span_s
        self._all = sorted(files, key=lambda file: file.first_s)
        inside = [f for f in self._all if f.last_s >= start_s and f.first_s < stop_s]
        # With no rows, the newest file still gives the answer its shape.
        model = next(reversed(inside or self._readable(series_paths(self._folder)[-1:])), None)
        grid = None if model is None else Grid(model, query.start_m, query.stop_m, query.cells)
        self._grid = grid
        self._files = [file for file in inside if grid and grid.takes(file, grid.model.product)]
        if len(self._files) < len(inside):
            self._notes.append(
                Diagnostic(
                    "series_changed",
                    "Earlier rows of this series are of another product or shape, and are left "
                    "out: ask for their span alone",
                )
            )
        self._setups, self._setup_of = _distinct_setups(self._files)

    def history(self, most_bytes: float) -> History:
        found, total, whole = self._find()
        grid, points, summaries = self._grid, self._query.points, dict[str, Array]()
        thinned, chosen = points is not None and (len(found.row) > points or not whole), found
        if grid is not None and points is not None and thinned:
            starts, picks = _thin(found, points)
            chosen = found[picks]
            summaries = self._summaries(grid, found, starts, chosen) if whole else {}
        row_bytes = 48 + (sum(grid.blank(name, 1).nbytes for name in grid.names) if grid else 0)
        if (size := len(chosen.row) * row_bytes) > most_bytes:
            raise InputError(
                f"the answer would take {size / 1e6:.0f} MB, and the limit is "
                f"{most_bytes / 1e6:.0f} MB: ask for fewer points, or less time or range"
            )
        arrays = self._arrays(chosen) | summaries
        return History(self._header(total, thinned), arrays)

    def _readable(self, candidates: Sequence[Path]) -> list[ArchiveFile]:
        files = []
        for path in candidates:
            try:
                files.append(read_archive_file(path))
            except InputError as error:
                self._notes.append(
                    Diagnostic("archive_file_unreadable", f"Rows are missing: {error}")
                )
        return files

    def _find(self) -> tuple[_Found, int, bool]:
        """The rows to choose among, how many the span has, and whether those are all of them."""
        (start_s, stop_s), spans = self._span_s, []
        for file in self._files:
            if start_s <= file.first_s and file.last_s < stop_s:
                spans.append(range(file.rows))
            else:
                time_s = Mapped(file)["time"]
                spans.append(range(*(bisect.bisect_left(time_s, at) for at in self._span_s)))
        total, step = sum(map(len, spans)), 1
        size = sum(len(span) * f.row_bytes for span, f in zip(spans, self._files, strict=True))
        aimed = {
            name: angle
            for name in ("azimuth", "elevation")
            if (angle := getattr(self._query, f"{name}_deg")) is not None
        }
        if self._query.points is not None and size > _SCANNED_BYTES and not aimed:
            step = max(1, total // (_SAMPLED * self._query.points))
        parts = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0, np.uint8))]
        for number, (file, span) in enumerate(zip(self._files, spans, strict=True)):
            mapped, taken = Mapped(file), slice(span.start, span.stop, step)
            rows = np.arange(span.start, span.stop, step)
            keep = np.ones(len(rows), bool)
            programme = file.provenance["radar"].get("programme", {})
            near_deg = programme.get("tolerance_deg", _NEAR_DEG) + 1e-4
            for name, angle in aimed.items():
                off_deg = (np.degrees(mapped[f"{name}_rad"][taken]) - angle + 180) % 360 - 180
                keep &= np.abs(off_deg) <= near_deg
            time_s, flags = mapped["time"][taken][keep], mapped["flags"][taken][keep]
            numbers = np.full(len(time_s), number, np.intp)
            parts.append((numbers, rows[keep], time_s.astype(float), flags.astype(np.uint8)))
        found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
        if (np.diff(found.time_s) < 0).any():
            found = found[np.argsort(found.time_s, kind="stable")]
        return found, len(found.row) if aimed else total, step == 1

    def _arrays(self, chosen: _Found) -> dict[str, Array]:
        grid, count = self._grid, len(chosen.row)
        columns = {name: np.zeros(count, dtype) for name, dtype in _COLUMNS.items()}
        data = {name: grid.blank(name, count) for name in grid.names} if grid else {}
        for number, places in chosen.by_file():
            file, rows = self._files[number], chosen.row[places]
            mapped = Mapped(file)
            for name, column in columns.items():
                column[places] = mapped[name][rows]
            for name, array in data.items():
                if grid and grid.takes(file, name):
                    array[places] = grid.values(file, mapped, name, rows)
        columns |= {"time_s": chosen.time_s, "setup": self._setup_of[chosen.file]}
        arrays = {name: Array(values, ("time",), "") for name, values in columns.items()}
        return arrays | {name: self._named(name, array) for name, array in data.items()}

    def _named(self, name: str, array: NDArray[Any]) -> Array:
        assert self._grid is not None
        files = self._files or [self._grid.model]
        units = {file.fields[name].units for file in files if name in file.fields}
        return Array(
            array, ("time", *self._grid.dims(name)), "mixed" if len(units) > 1 else min(units)
        )

    def _summaries(
        self, grid: Grid, found: _Found, starts: NDArray[np.intp], chosen: _Found
    ) -> dict[str, Array]:
        """What the rows that each chosen one stands for hold, so that no peak goes unseen."""
        counts, name = np.diff(starts, append=len(found.row)), grid.model.product
        arrays = {
            "rows": Array(counts.astype(np.int32), ("time",), ""),
            "flags_seen": Array(np.bitwise_or.reduceat(found.flags, starts), ("time",), ""),
        }
        if (one := grid.blank(name, 1)).size > _ENVELOPE_VALUES or one.dtype.kind != "f":
            return arrays
        bins, setups = np.repeat(np.arange(len(starts)), counts), self._setup_of
        # Only sound rows made alike: an uncalibrated one has other units.
        alike = (found.flags & FAULTS == 0) & (setups[found.file] == setups[chosen.file][bins])
        sound, bins = found[alike], bins[alike]
        least, most = (grid.blank(name, len(starts)) for _ in range(2))
        for number, places in sound.by_file():
            file = self._files[number]
            values = grid.values(file, Mapped(file), name, sound.row[places])
            which, edges = np.unique(bins[places], return_index=True)
            for bound, choose in ((least, np.fmin), (most, np.fmax)):
                bound[which] = choose(bound[which], choose.reduceat(values, edges))
        return arrays | {"least": self._named(name, least), "most": self._named(name, most)}

    def _header(self, total: int, thinned: bool) -> dict[str, Any]:
        grid = self._grid
        provenance = grid.model.provenance if grid else {}
        sets = {key: texts for file in self._files for key, texts in file.warning_sets.items()}
        warnings = [*self._notes, *(text for texts in sets.values() for text in texts)]
        for dim in sorted(grid.moved) if grid else ():
            sentence = f"The {dim} axis changed in this span: earlier rows give the nearest cell"
            warnings.append(Diagnostic("axis_changed", sentence))
        events, programme = self._events(), provenance.get("radar", {}).get("programme")
        if grid and grid.axes.keys() & {"azimuth_deg", "elevation_deg", "incidence_deg"}:
            programme = None  # each row holds all the pointings
        return {
            "name": self._folder.name,
            "radar": provenance.get("radar_id"),
            **{key: provenance.get(key) for key in ("product", "level", "every_s")},
            "axes": grid.described() if grid else {},
            "columns": ["time_s", "setup", *_COLUMNS, "rows", "flags_seen"],
            "pointings_deg": [] if programme is None else Programme(**programme).pointings_deg,
            "rows": total,
            "thinned": thinned,
            "flag_names": FLAG_NAMES,
            "setups": self._setups,
            "warnings": list(map(str, distinct(warnings))),
            "warning_codes": codes_of(distinct(warnings)),
            "warning_sets": {str(key): list(map(str, one)) for key, one in sets.items()},
            "warning_code_sets": {str(key): codes_of(one) for key, one in sets.items()},
            "events": [entry.model_dump(mode="json") for entry in _fewer(events)],
            "events_left_out": max(len(events) - _MOST_EVENTS, 0),
        }

    def _events(self) -> list[LogEntry]:
        logged = Logbook(self._folder.parent).between(*self._span_s)
        events = [entry for entry in logged if entry.series in (None, self._folder.name)]
        files, (start_s, _) = self._all, self._span_s
        # A change at midnight shows only against the day before.
        for path in series_paths(self._folder, stop_s=start_s - 86400 - 1e-3)[-1:] if files else ():
            with contextlib.suppress(InputError):
                files = sorted({read_archive_file(path), *files}, key=lambda file: file.first_s)
        for old, new in itertools.pairwise(files):
            if start_s <= new.first_s < self._span_s[1] and old.provenance is not new.provenance:
                events += _changes(old.setup, new.setup, new.first_s)
        return sorted(events, key=lambda entry: entry.time)


def _thin(found: _Found, points: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each occupied one of ``points`` equal spans starts, and its first sound row."""
    edges = np.linspace(found.time_s[0], found.time_s[-1], points + 1)[:-1]
    starts = np.unique(found.time_s.searchsorted(edges))
    count = len(found.row)
    sound = np.where(found.flags & FAULTS == 0, np.arange(count), count)
    first = np.minimum.reduceat(sound, starts)
    return starts, np.where(first < count, first, starts)


def _distinct_setups(files: list[ArchiveFile]) -> tuple[list[dict[str, Any]], NDArray[np.int32]]:
    """And the place of each file's among them."""
    places: dict[str, int] = {}
    of_file = [places.setdefault(json.dumps(file.setup), len(places)) for file in files]
    return [json.loads(text) for text in places], np.array(of_file, np.int32)


def _changes(old: dict[str, Any], new: dict[str, Any], at_s: float) -> Iterator[LogEntry]:
    for kind in ("calibration", "settings"):
        before, after = (setup[f"{kind}_id"] or "none" for setup in (old, new))
        if before != after:
            told = f"the {kind} changed from {before} to {after}"
            yield LogEntry(
                time=datetime.fromtimestamp(at_s, UTC), level="info", kind=kind, message=told
            )


def _fewer(events: list[LogEntry]) -> list[LogEntry]:
    """Changes of calibration come first, then alarms; what does not all fit is spread evenly."""
    kept: list[LogEntry] = []
    ranks = ("calibration", "alarm", "warning", "info")
    for rank in ranks:
        group = [e for e in events if (e.kind if e.kind == ranks[0] else e.level) == rank]
        room = min(_MOST_EVENTS - len(kept), len(group))
        kept += [group[place * len(group) // room] for place in range(room)]
    return sorted(kept, key=lambda entry: entry.time)
