"""Appends rows to a series' files: a new one for each day, setup and run of the service."""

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

from ....dsp.diagnostics import Diagnostic
from ...core.support.atomic import atomic_output, sync_path
from ..writers import FileHeader
from . import layout
from .row_builder import ArchiveRow

MOST_BYTES = 64 << 20
_REWRITTEN_BYTES = 2 << 20
"""A new warning needs a new header. A file up to this size is copied for it; a larger one ends."""
_DAY_NS = 86400 * 10**9


@dataclass
class _Open:
    path: Path
    head: FileHeader
    warning_sets: dict[int, tuple[Diagnostic, ...]]
    header_bytes: int
    size: int
    rows: int
    last_ns: int


class SeriesWriter:
    """A row is safe from a kill when :meth:`append` returns, and from a power cut once synced."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._open: _Open | None = None
        self._unsynced: set[Path] = set()

    def append(self, row: ArchiveRow) -> None:
        """On :class:`OSError` the files are as they were."""
        file, record, warnings = self._open, layout.record(row), layout.row_warnings(row)
        sets = {layout.warning_key(warnings): warnings} if warnings else {}
        if file is None or not _continues(file, row):
            self._create(self._new_path(row), row, sets, record)
        elif sets.keys() <= file.warning_sets.keys():
            self._extend(file, row, record)
        elif file.size > _REWRITTEN_BYTES:
            self._create(self._new_path(row), row, sets, record)
        else:
            records = file.path.read_bytes()[file.header_bytes : file.size] + record
            try:
                self._create(file.path, row, file.warning_sets | sets, records, file.rows + 1)
            except PermissionError:  # Windows replaces no file that a reader has open
                self._create(self._new_path(row), row, sets, record)

    def sync(self) -> None:
        """Any thread may call it, so that the radar's need not wait for the disk."""
        while self._unsynced:
            with contextlib.suppress(FileNotFoundError, KeyError):
                sync_path(self._unsynced.pop())

    def _new_path(self, row: ArchiveRow) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        start = datetime.fromtimestamp(row.time_ns // 10**9, UTC)
        stem = f"{self._folder.name}-{start:%Y%m%dT%H%M%S}Z"
        path, again = self._folder / f"{stem}.nc", 1
        while path.exists():
            path, again = self._folder / f"{stem}_{again + 1:04}.nc", again + 1
        return path

    def _create(
        self,
        path: Path,
        row: ArchiveRow,
        sets: dict[int, tuple[Diagnostic, ...]],
        records: bytes,
        rows: int = 1,
    ) -> None:
        header = layout.header(row.head, sets)
        with atomic_output(path) as scratch:
            scratch.write_bytes(_counted(header, rows) + records)
        size = len(header) + len(records)
        self._open = _Open(path, row.head, sets, len(header), size, rows, row.time_ns)

    def _extend(self, file: _Open, row: ArchiveRow, record: bytes) -> None:
        with file.path.open("r+b", buffering=0) as stream:
            try:
                stream.seek(file.size)
                left = memoryview(record)
                while left:
                    left = left[stream.write(left) :]
                # Last, so that no reader counts a row that is not all there.
                stream.seek(layout.COUNT_AT)
                stream.write((file.rows + 1).to_bytes(4))
            except OSError:
                stream.truncate(file.size)
                raise
        file.size, file.rows, file.last_ns = file.size + len(record), file.rows + 1, row.time_ns
        self._unsynced.add(file.path)


def _continues(file: _Open, row: ArchiveRow) -> bool:
    """Also false if somebody has moved or changed the file."""
    return (
        (row.head is file.head or row.head.provenance == file.head.provenance)
        and file.last_ns <= row.time_ns < (file.last_ns // _DAY_NS + 1) * _DAY_NS
        and file.size < MOST_BYTES
        and file.path.is_file()
        and file.path.stat().st_size == file.size
    )


def _counted(content: bytes, rows: int) -> bytes:
    return content[: layout.COUNT_AT] + rows.to_bytes(4) + content[layout.COUNT_AT + 4 :]


def repair_series(folder: Path) -> list[str]:
    """Undo what a kill or a power cut did to the files written last. Says what that cost."""
    for scratch in folder.glob(".sinclair-*.part"):
        shutil.rmtree(scratch, ignore_errors=True)
    newest = sorted(folder.glob("*.nc"), key=lambda path: path.stat().st_mtime_ns)[-2:]
    lost = {path.name: _recount(path) for path in newest}
    return [f"{name} had lost its last {rows} rows" for name, rows in lost.items() if rows]


def _recount(path: Path) -> int:
    """After a power cut, the count may have reached the disk ahead of its rows."""
    content = path.read_bytes()
    claimed = int.from_bytes(content[layout.COUNT_AT : layout.COUNT_AT + 4])

    def broken(rows: int) -> bool:
        try:
            with netcdf_file(io.BytesIO(_counted(content, rows))) as file:
                return not np.all(file.variables["time"].data > 0)
        except (ValueError, TypeError, LookupError, MemoryError, OverflowError):
            return True

    if claimed <= len(content) and not broken(claimed):
        return 0
    if (rows := bisect.bisect(range(min(claimed, len(content)) + 1), False, key=broken) - 1) < 1:
        return 0  # damage of another kind, which each query names
    with path.open("r+b") as stream:
        stream.seek(layout.COUNT_AT)
        stream.write(rows.to_bytes(4))
    sync_path(path)
    return claimed - rows
