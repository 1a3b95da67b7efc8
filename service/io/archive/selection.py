"""Chooses the rows that answer a query of the archive, from their times, pointings and flags.

:func:`find_rows` lists the rows of a period without reading their products. If they are more than
the query's ``points``, :func:`thin` divides the period into that many equal bins, and picks the
first row of each bin that has no fault. Rows are never averaged. ``query.py`` then reads the rows
that were picked.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.angles import is_at
from ...core.result import ROW_FAULTS
from .reader import ArchiveFile, MappedRows

# Looking at every row's time touches most of a file's pages. So if a query's rows take more than
# this chosen size, only a sample is looked at. The sample has at least this chosen number of rows
# for each wanted point, so that a bin with a faulty row usually has another.
_MOST_SCANNED_BYTES = 256 << 20
_SAMPLES_PER_POINT = 4
# A row has the wanted pointing if it is within its programme's tolerance, or else this chosen one.
_DEFAULT_TOLERANCE_DEG = 0.5


@dataclass(frozen=True, eq=False)
class RowIndex:
    """Some rows of a series, in order of time. Each array has one entry for each row."""

    file: NDArray[np.intp]
    """The row's file, as an index into the query's list of files."""
    row: NDArray[np.intp]
    """The row's number within that file."""
    time_s: NDArray[np.float64]
    flags: NDArray[np.uint16]

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: NDArray[Any]) -> RowIndex:
        return RowIndex(self.file[which], self.row[which], self.time_s[which], self.flags[which])

    def by_file(self) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """Yield the number of each file, with the positions in this index of that file's rows."""
        order = np.argsort(self.file, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(self.file[order])) + 1):
            if len(positions):
                yield int(self.file[positions[0]]), positions


class FoundRows(NamedTuple):
    """The rows among which a query chooses."""

    rows: RowIndex
    total: int
    """How many rows match the query."""
    is_sample: bool
    """Whether ``rows`` is only a sample of those."""


class Thinning(NamedTuple):
    """For each bin that holds any rows, two positions in a :class:`RowIndex`."""

    bin_starts: NDArray[np.intp]
    picks: NDArray[np.intp]


def find_rows(
    files: Sequence[ArchiveFile],
    period_s: tuple[float, float],
    pointing_deg: Mapping[str, float],
    points: int | None,
) -> FoundRows:
    """Return the rows of a period that have the given ``azimuth`` and ``elevation``, if any."""
    row_ranges = [_rows_in_period(file, *period_s) for file in files]
    total = sum(map(len, row_ranges))
    size = sum(len(rows) * file.row_bytes for rows, file in zip(row_ranges, files, strict=True))
    stride = 1
    # A sample could miss one pointing's rows altogether, since pointings repeat regularly.
    if points is not None and size > _MOST_SCANNED_BYTES and not pointing_deg:
        stride = max(1, total // (_SAMPLES_PER_POINT * points))
    parts = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0, np.uint16))]
    for number, (file, rows) in enumerate(zip(files, row_ranges, strict=True)):
        mapped, taken = MappedRows(file), slice(rows.start, rows.stop, stride)
        matches = _has_pointing(file, mapped, taken, pointing_deg)
        time_s = mapped["time"][taken][matches].astype(float)
        flags = mapped["flags"][taken][matches].astype(np.uint16)
        row_numbers = np.arange(rows.start, rows.stop, stride)[matches]
        parts.append((np.full(len(time_s), number, np.intp), row_numbers, time_s, flags))
    index = RowIndex(*map(np.concatenate, zip(*parts, strict=True)))
    if (np.diff(index.time_s) < 0).any():  # Files overlap in time if a clock was set back.
        index = index[np.argsort(index.time_s, kind="stable")]
    return FoundRows(index, len(index) if pointing_deg else total, stride > 1)


def thin(rows: RowIndex, points: int) -> Thinning:
    """Pick each bin's first row without a fault, or its very first row if all have one."""
    bin_edges_s = np.linspace(rows.time_s[0], rows.time_s[-1], points + 1)[:-1]
    bin_starts = np.unique(rows.time_s.searchsorted(bin_edges_s))
    past_end = len(rows)
    good_positions = np.where(rows.flags & ROW_FAULTS == 0, np.arange(len(rows)), past_end)
    first_good = np.minimum.reduceat(good_positions, bin_starts)
    return Thinning(bin_starts, np.where(first_good < past_end, first_good, bin_starts))


def _rows_in_period(file: ArchiveFile, start_s: float, stop_s: float) -> range:
    if start_s <= file.first_s and file.last_s < stop_s:
        return range(file.rows)
    time_s = MappedRows(file)["time"]
    return range(bisect.bisect_left(time_s, start_s), bisect.bisect_left(time_s, stop_s))


def _has_pointing(
    file: ArchiveFile, mapped: MappedRows, rows: slice, pointing_deg: Mapping[str, float]
) -> NDArray[np.bool_]:
    programme = file.provenance["radar"].get("programme", {})
    tolerance_deg = programme.get("tolerance_deg", _DEFAULT_TOLERANCE_DEG)
    matches = np.ones(len(mapped["time"][rows]), bool)
    for name, wanted_deg in pointing_deg.items():
        measured_deg = np.degrees(mapped[f"{name}_rad"][rows].astype(float))
        matches &= is_at(measured_deg, wanted_deg, tolerance_deg)
    return matches
