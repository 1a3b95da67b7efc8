"""Writes a reprocessed series as a folder of the archive's files, and says what it holds.

The series appears whole or not at all, and never replaces another. An input that had to be left out
is named in the summary, and in the logbook beside the series, so that the gap keeps its cause.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.support.atomic import atomic_output
from ...core.support.text import printable
from ...io.archive.logbook import Logbook, LogEntry
from ...io.archive.row_builder import ArchiveRow
from ...io.archive.writer import SeriesWriter


class Omission(NamedTuple):
    """An input that could not be used, or not to its end."""

    path: Path
    reason: str
    time_s: float | None = None
    """The Unix time at which the input starts, if that is known."""

    def __str__(self) -> str:
        return f"{self.path.name} was left out: {self.reason}"


@dataclass
class SeriesSummary:
    """What one reprocessed series holds. Its ``str`` is the text that the command prints."""

    folder: Path
    rows: int = 0
    first_s: float = 0.0
    last_s: float = 0.0
    marks: dict[str, None] = field(default_factory=dict)
    """The notices that some rows are uncalibrated, relative or simulated."""
    warnings: Counter[str] = field(default_factory=Counter)
    """The number of rows that have each warning."""

    def count(self, row: ArchiveRow) -> None:
        self.last_s = row.time_ns / 1e9
        self.first_s = self.first_s or self.last_s
        self.rows += 1
        self.marks |= dict.fromkeys(row.head.marks())
        self.warnings.update(row.result.warnings)

    def __str__(self) -> str:
        first, last = (f"{_date(s):%Y-%m-%d %H:%M:%S}" for s in (self.first_s, self.last_s))
        lines = [f"Wrote {self.folder}: {self.rows} rows from {first} to {last} UTC", *self.marks]
        lines += (f"Warning on {rows} rows: {text}" for text, rows in self.warnings.items())
        return "\n  ".join(map(printable, lines))


def require_new(folder: Path) -> None:
    """Refuse a series' folder that is there already, since its rows may be irreplaceable."""
    if folder.exists():
        raise InputError(f"{folder} exists, and a series is never replaced: name another output")


def write_series(
    folder: Path, rows: Iterable[ArchiveRow], omissions: list[Omission]
) -> SeriesSummary:
    """Write the rows to a new folder. ``omissions`` grows while the rows are being made."""
    require_new(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    summary = SeriesSummary(folder)
    with atomic_output(folder) as scratch:
        writer = SeriesWriter(scratch)
        for row in rows:
            writer.append(row)
            summary.count(row)
        if not summary.rows:
            cause = "every input was left out" if omissions else "the input holds no whole row"
            raise InputError(f"no row of {folder.name} could be made, because {cause}")
    logbook = Logbook(folder.parent)
    for omission in omissions:
        # The time is kept within the series, so that a query of all its rows finds the entry.
        time_s = min(max(omission.time_s or 0, summary.first_s), summary.last_s)
        logbook.add(
            LogEntry(
                time=_date(time_s),
                series=folder.name,
                level="warning",
                kind="archive_gap",
                message=str(omission),
            )
        )
    logbook.sync()
    return summary


def _date(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)
