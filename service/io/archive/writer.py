"""Appends the rows of one series to its files, and repairs those files after a power cut.

The archiver (``live/recording/archiver.py``) passes each finished row here. A row is written at the
file's end before the count in the header is raised, so a reader never meets half a row. A new file
starts at each UTC midnight, change of setup or of the housekeeping's names, and start of the
service, and at a limit of size. It is named ``SERIES-YYYYMMDDTHHMMSSZ.nc`` after its first row, and
``layout.py`` describes its content.
"""

from __future__ import annotations

import bisect
import contextlib
import io
import shutil
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from ...core.support.atomic import atomic_output, sync_path
from ...processing.monitoring.housekeeping import sensor_names
from ..writers import FileHeader
from . import layout
from .row_builder import ArchiveRow

# A file ends at this chosen size, which keeps it quick to copy, and to read whole for a repair.
MOST_BYTES = 64 << 20
# The header lists the warnings, so a new warning needs a new header. A file up to this chosen size
# is copied for that. Copying a larger one would hold up the radar, so a new file starts instead.
_MOST_REWRITTEN_BYTES = 2 << 20
# A power cut can catch two files with unsynced rows: the open one, and the one just before it.
_FILES_TO_REPAIR = 2
_DAY_NS = 86400 * 10**9  # Unix time has no leap seconds, so every UTC day is this long.


@dataclass
class _CurrentFile:
    """The file to which rows are being added, as the writer last left it."""

    path: Path
    header: FileHeader
    warning_sets: layout.WarningSets
    header_bytes: int
    size_bytes: int
    rows: int
    last_time_ns: int


class SeriesWriter:
    """Writes one series into its folder.

    A row is safe from a killed process when :meth:`append` returns, and from a power cut after the
    next :meth:`sync`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: _CurrentFile | None = None
        self._unsynced: set[Path] = set()

    def append(self, row: ArchiveRow) -> None:
        """Store a row. If this raises :class:`OSError`, the files are as they were."""
        file, record, warnings = self._file, layout.record(row), layout.row_warnings(row)
        warning_sets = {layout.warning_key(warnings): warnings} if warnings else {}
        if file is not None and _can_take(file, row):
            if warning_sets.keys() <= file.warning_sets.keys():
                self._extend(file, row, record)
                return
            if file.size_bytes <= _MOST_REWRITTEN_BYTES:
                records = file.path.read_bytes()[file.header_bytes : file.size_bytes] + record
                all_sets = {**file.warning_sets, **warning_sets}
                # Windows cannot replace a file that a reader has open. A new file starts then.
                with contextlib.suppress(PermissionError):
                    self._write_whole(file.path, row, all_sets, records, file.rows + 1)
                    return
        self._write_whole(self._new_path(row), row, warning_sets, record, rows=1)

    def sync(self) -> None:
        """Sync the new rows. Any thread may call this, so the radar's need not wait for a disk."""
        while self._unsynced:
            with contextlib.suppress(FileNotFoundError, KeyError):
                sync_path(self._unsynced.pop())

    def _new_path(self, row: ArchiveRow) -> Path:
        """Return an unused name for a file that starts with this row."""
        self._folder.mkdir(parents=True, exist_ok=True)
        start = datetime.fromtimestamp(row.time_ns // 10**9, UTC)
        stem = f"{self._folder.name}-{start:%Y%m%dT%H%M%S}Z"
        path = self._folder / f"{stem}.nc"
        number = 1
        while path.exists():
            number += 1
            path = self._folder / f"{stem}_{number:04}.nc"
        return path

    def _write_whole(
        self,
        path: Path,
        last_row: ArchiveRow,
        warning_sets: layout.WarningSets,
        records: bytes,
        rows: int,
    ) -> None:
        """Create or replace a file in one step, and make it the current one."""
        encoded = layout.encode_header(last_row.head, warning_sets)
        with atomic_output(path) as scratch:
            scratch.write_bytes(layout.with_row_count(encoded, rows) + records)
        size_bytes = len(encoded) + len(records)
        self._file = _CurrentFile(
            path, last_row.head, warning_sets, len(encoded), size_bytes, rows, last_row.time_ns
        )

    def _extend(self, file: _CurrentFile, row: ArchiveRow, record: bytes) -> None:
        with file.path.open("r+b", buffering=0) as stream:
            try:
                stream.seek(file.size_bytes)
                unwritten = memoryview(record)
                while unwritten:
                    unwritten = unwritten[stream.write(unwritten) :]
                # The count goes last, so that no reader counts a row that is not all there.
                stream.seek(layout.COUNT_AT)
                stream.write((file.rows + 1).to_bytes(layout.COUNT_BYTES))
            except OSError:
                stream.truncate(file.size_bytes)
                raise
        file.size_bytes += len(record)
        file.rows += 1
        file.last_time_ns = row.time_ns
        self._unsynced.add(file.path)


def _can_take(file: _CurrentFile, row: ArchiveRow) -> bool:
    """Return whether a row belongs at the end of this file, and nobody has changed the file."""
    next_midnight_ns = (file.last_time_ns // _DAY_NS + 1) * _DAY_NS
    return (
        (row.head is file.header or row.head.provenance == file.header.provenance)
        and sensor_names(row.head.form) == sensor_names(file.header.form)
        and file.last_time_ns <= row.time_ns < next_midnight_ns
        and file.size_bytes < MOST_BYTES
        and file.path.is_file()
        and file.path.stat().st_size == file.size_bytes
    )


def repair_series(folder: Path) -> list[str]:
    """Undo what a kill or a power cut did to the newest files. Return a sentence for each loss."""
    for scratch in folder.glob(".sinclair-*.part"):
        shutil.rmtree(scratch, ignore_errors=True)
    by_age = sorted(folder.glob("*.nc"), key=lambda path: path.stat().st_mtime_ns)
    lost = {path.name: _correct_row_count(path) for path in by_age[-_FILES_TO_REPAIR:]}
    return [f"{name} had lost its last {rows} rows" for name, rows in lost.items() if rows]


def _correct_row_count(path: Path) -> int:
    """Lower a file's count to the rows that it really has, and return how many were lost.

    In a power cut, the count may reach the disk ahead of its rows. Those rows are then missing, or
    read as zeros. A bisection finds the largest count with which all the times are valid.
    """
    content = path.read_bytes()
    claimed = int.from_bytes(content[layout.COUNT_AT : layout.COUNT_AT + layout.COUNT_BYTES])

    def is_broken_with(rows: int) -> bool:
        try:
            with netcdf_file(io.BytesIO(layout.with_row_count(content, rows))) as file:
                return not np.all(file.variables["time"].data > 0)
        except (ValueError, TypeError, LookupError, MemoryError, OverflowError):
            return True

    most_rows = min(claimed, len(content))  # A damaged count may be absurdly large.
    if claimed == most_rows and not is_broken_with(claimed):
        return 0
    rows = bisect.bisect(range(most_rows + 1), False, key=is_broken_with) - 1
    if rows < 1:
        return 0  # This is damage of another kind, which each query will name.
    with path.open("r+b") as stream:
        stream.seek(layout.COUNT_AT)
        stream.write(rows.to_bytes(layout.COUNT_BYTES))
    sync_path(path)
    return claimed - rows
