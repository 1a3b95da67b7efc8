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

from ...clients.history import History
from ...clients.labelled import Array
from ..errors import BusyError, InputError
from ..formats.writers.result import FAULTS
from ..pipeline import FLAG_NAMES, Axis
from ..schema import Schema
from . import layout
from .logbook import Entry, Logbook
from .stored import Changed, Mapped, Stored, open_stored, paths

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
    azimuth_deg: float | None = Field(None, description="Only rows within 0.5° of it.")
    elevation_deg: float | None = Field(None, description="Only rows within 0.5° of it.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start is not None and self.stop is not None and self.stop < self.start:
            raise ValueError("stop is before start")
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
        self._query, self._notes = query, list[str]()
        self._folder = path.parent if path.is_file() else path
        self._span_s = query.span_s
        if path.is_file():
            files = [open_stored(path)]
            self._span_s = (
                max(self._span_s[0], files[0].first_s),
                min(self._span_s[1], math.nextafter(files[0].last_s, math.inf)),
            )
        else:
            files = self._readable(paths(path, *self._span_s))
        start_s, stop_s = self._span_s
        self._all = sorted(files, key=lambda file: file.first_s)
        inside = [f for f in self._all if f.last_s >= start_s and f.first_s < stop_s]
        # With no rows, the newest file still gives the answer its shape.
        self._model = next(reversed(inside or self._readable(paths(self._folder)[-1:])), None)
        self._files = [file for file in inside if self._is_alike(file)]
        if len(self._files) < len(inside):
            self._notes.append(
                "Earlier rows of this series are of another product or shape, and are left out: "
                "ask for their span alone"
            )
        self._axes = {} if self._model is None else self._narrowed(self._model.axes)

    def history(self, most_bytes: float) -> History:
        found, total, whole = self._find()
        points, arrays = self._query.points, dict[str, Array]()
        thinned = points is not None and (len(found.row) > points or not whole)
        chosen = found
        if points is not None and thinned and len(found.row):
            starts, picks = _thin(found, points)
            chosen = found[picks]
            if whole:
                arrays |= self._summaries(found, starts, chosen)
        if (size := len(chosen.row) * self._row_bytes()) > most_bytes:
            raise InputError(
                f"the answer would take {size / 1e6:.0f} MB, and the limit is "
                f"{most_bytes / 1e6:.0f} MB: ask for fewer points, or less time or range"
            )
        arrays = self._arrays(chosen) | arrays
        return History(self._header(total, thinned), arrays)

    def _readable(self, candidates: Sequence[Path]) -> list[Stored]:
        files = []
        for path in candidates:
            try:
                files.append(open_stored(path))
            except InputError as error:
                self._notes.append(f"Rows are missing: {error}")
        return files

    def _is_alike(self, file: Stored) -> bool:
        """Numeric axes may differ, as they do when a calibration moves the range."""
        assert self._model is not None
        if file.product != self._model.product:
            return False
        dims = self._model.fields[file.product].dims
        return file.fields[file.product].dims == dims and all(
            _labels(file.axes[dim]) == _labels(self._model.axes[dim])
            for dim in dims
            if dim != layout.PARTS
        )

    def _narrowed(self, axes: dict[str, Axis]) -> dict[str, Axis]:
        start_m, stop_m = self._query.start_m, self._query.stop_m
        if start_m is None and stop_m is None:
            return axes
        if "range_m" not in axes:
            raise InputError("start_m and stop_m do not apply: this series has no axis of range")
        range_m = np.asarray(axes["range_m"].values)
        inside = range_m >= (-math.inf if start_m is None else start_m)
        inside &= range_m <= (math.inf if stop_m is None else stop_m)
        if not inside.any():
            raise InputError(f"this series covers only {range_m[0]:.6g} to {range_m[-1]:.6g} m")
        return axes | {"range_m": Axis(range_m[inside], "m")}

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
            for name, angle in aimed.items():
                off_deg = (np.degrees(mapped[f"{name}_rad"][taken]) - angle + 180) % 360 - 180
                keep &= np.abs(off_deg) <= _NEAR_DEG
            time_s, flags = mapped["time"][taken][keep], mapped["flags"][taken][keep]
            numbers = np.full(len(time_s), number, np.intp)
            parts.append((numbers, rows[keep], time_s.astype(float), flags.astype(np.uint8)))
        found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
        if (np.diff(found.time_s) < 0).any():
            found = found[np.argsort(found.time_s, kind="stable")]
        return found, len(found.row) if aimed else total, step == 1

    def _dims(self, name: str) -> tuple[str, ...]:
        assert self._model is not None
        return tuple(dim for dim in self._model.fields[name].dims if dim != layout.PARTS)

    def _blank(self, name: str, rows: int) -> NDArray[Any]:
        assert self._model is not None
        field = self._model.fields[name]
        shape = (rows, *(len(self._axes[dim].values) for dim in self._dims(name)))
        if field.dtype.kind == "i":
            return np.zeros(shape, np.int32)
        return np.full(shape, np.nan, np.complex64 if layout.PARTS in field.dims else np.float32)

    def _row_bytes(self) -> int:
        names = [] if self._model is None else self._model.arrays
        return 48 + sum(self._blank(name, 1).nbytes for name in names)

    def _values(self, file: Stored, mapped: Mapped, name: str, rows: Any) -> NDArray[Any]:
        """These rows, each at the cells nearest to those of the answer."""
        values = mapped[name][rows]
        if layout.PARTS in file.fields[name].dims:
            values = values.astype(np.float32, order="C").view(np.complex64)[..., 0]
        for place, dim in enumerate(self._dims(name), start=1):
            own, wanted = file.axes[dim], self._axes[dim]
            if own is wanted or isinstance(own.values, tuple):
                continue
            nearest, off, reach = _nearest(own.values, np.asarray(wanted.values))
            values = values.take(nearest, place)
            if values.dtype.kind != "i":
                np.moveaxis(values, place, 0)[off > reach] = np.nan
            if off.any():
                told = (
                    f"The {dim} axis changed during this time: earlier rows give the nearest cell"
                )
                self._notes.append(told)
        return values

    def _arrays(self, chosen: _Found) -> dict[str, Array]:
        model, count = self._model, len(chosen.row)
        columns = {name: np.zeros(count, dtype) for name, dtype in _COLUMNS.items()}
        data = {name: self._blank(name, count) for name in ([] if model is None else model.arrays)}
        for number, places in chosen.by_file():
            file, rows = self._files[number], chosen.row[places]
            mapped = Mapped(file)
            for name, column in columns.items():
                column[places] = mapped[name][rows]
            for name, array in data.items():
                if (
                    model
                    and name in file.fields
                    and file.fields[name].dims == model.fields[name].dims
                ):
                    array[places] = self._values(file, mapped, name, rows)
        columns |= {"time_s": chosen.time_s, "setup": self._setups()[1][chosen.file]}
        arrays = {name: Array(values, ("time",), "") for name, values in columns.items()}
        for name, array in data.items():
            assert model is not None
            units = {f.fields[name].units for f in self._files or [model] if name in f.fields}
            dims = ("time", *self._dims(name))
            arrays[name] = Array(array, dims, units.pop() if len(units) == 1 else "mixed")
        return arrays

    def _summaries(
        self, found: _Found, starts: NDArray[np.intp], chosen: _Found
    ) -> dict[str, Array]:
        """What the rows that each chosen one stands for hold, so that no peak goes unseen."""
        assert self._model is not None
        counts, name = np.diff(starts, append=len(found.row)), self._model.product
        arrays = {
            "rows": Array(counts.astype(np.int32), ("time",), ""),
            "flags_seen": Array(np.bitwise_or.reduceat(found.flags, starts), ("time",), ""),
        }
        if (one := self._blank(name, 1)).size > _ENVELOPE_VALUES or one.dtype.kind != "f":
            return arrays
        setups = self._setups()[1]
        bins = np.repeat(np.arange(len(starts)), counts)
        # Only sound rows made alike: an uncalibrated one has other units.
        alike = (found.flags & FAULTS == 0) & (setups[found.file] == setups[chosen.file][bins])
        sound, bins = found[alike], bins[alike]
        least, most = (self._blank(name, len(starts)) for _ in range(2))
        for number, places in sound.by_file():
            file = self._files[number]
            values = self._values(file, Mapped(file), name, sound.row[places]).astype(np.float32)
            which, edges = np.unique(bins[places], return_index=True)
            for bound, choose in ((least, np.fmin), (most, np.fmax)):
                bound[which] = choose(bound[which], choose.reduceat(values, edges))
        dims, units = ("time", *self._dims(name)), self._model.fields[name].units
        return arrays | {"least": Array(least, dims, units), "most": Array(most, dims, units)}

    def _setups(self) -> tuple[list[dict[str, Any]], NDArray[np.int32]]:
        """The distinct ones, and the place of each file's among them."""
        places: dict[str, int] = {}
        texts = {id(f.provenance): f for f in self._files}
        keys = {key: json.dumps(file.setup) for key, file in texts.items()}
        of_file = [places.setdefault(keys[id(f.provenance)], len(places)) for f in self._files]
        return [json.loads(text) for text in places], np.array(of_file, np.int32)

    def _header(self, total: int, thinned: bool) -> dict[str, Any]:
        provenance = {} if self._model is None else self._model.provenance
        sets = {key: texts for file in self._files for key, texts in file.warning_sets.items()}
        warnings = [text for texts in sets.values() for text in texts]
        events = self._events()
        return {
            "name": self._folder.name,
            "radar": provenance.get("radar_id"),
            **{key: provenance.get(key) for key in ("product", "level", "every_s")},
            "axes": {name: _described(axis) for name, axis in self._axes.items()},
            "columns": ["time_s", "setup", *_COLUMNS, "rows", "flags_seen"],
            "rows": total,
            "thinned": thinned,
            "flag_names": FLAG_NAMES,
            "setups": self._setups()[0],
            "warnings": list(dict.fromkeys([*self._notes, *warnings])),
            "warning_sets": {str(key): texts for key, texts in sets.items()},
            "events": [entry.model_dump(mode="json") for entry in _fewer(events)],
            "events_left_out": max(len(events) - _MOST_EVENTS, 0),
        }

    def _events(self) -> list[Entry]:
        logged = Logbook(self._folder.parent).between(*self._span_s)
        events = [entry for entry in logged if entry.series in (None, self._folder.name)]
        # A change at midnight shows only against the day before.
        day_before = paths(self._folder, stop_s=self._span_s[0] - 86400)[-1:]
        files = self._all
        with contextlib.suppress(InputError):
            files = [*(open_stored(path) for path in day_before if len(files) > 0), *files]
        for old, new in itertools.pairwise(files):
            if new in self._files and new.first_s >= self._span_s[0]:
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


def _nearest(own: NDArray[Any], wanted: NDArray[Any]) -> tuple[NDArray[np.intp], Any, float]:
    """For each wanted point the nearest of ``own``, how far that is, and how far it may be."""
    order = np.argsort(own)
    nearest = order[((own[order][1:] + own[order][:-1]) / 2).searchsorted(wanted)]
    reach = float(np.diff(own[order]).max()) * 0.501 if len(own) > 1 else math.inf
    return nearest, np.abs(own[nearest] - wanted), reach


def _labels(axis: Axis) -> tuple[str, ...] | None:
    return axis.values if isinstance(axis.values, tuple) else None


def _described(axis: Axis) -> dict[str, Any]:
    if isinstance(axis.values, tuple):
        return {"labels": axis.values, "units": axis.units}
    return {"values": axis.values.tolist(), "units": axis.units}


def _changes(old: dict[str, Any], new: dict[str, Any], at_s: float) -> Iterator[Entry]:
    for kind in ("calibration", "settings"):
        before, after = (setup[f"{kind}_id"] or "none" for setup in (old, new))
        if before != after:
            told = f"the {kind} changed from {before} to {after}"
            yield Entry(
                time=datetime.fromtimestamp(at_s, UTC), level="info", kind=kind, message=told
            )


def _fewer(events: list[Entry]) -> list[Entry]:
    """Changes of calibration come first, then alarms; what does not all fit is spread evenly."""
    kept: list[Entry] = []
    ranks = ("calibration", "alarm", "warning", "info")
    for rank in ranks:
        group = [e for e in events if (e.kind if e.kind == ranks[0] else e.level) == rank]
        room = min(_MOST_EVENTS - len(kept), len(group))
        kept += [group[place * len(group) // room] for place in range(room)]
    return sorted(kept, key=lambda entry: entry.time)
