"""The SQLite ledger that remembers how far each file of a watched folder has been read.

It lets the folder source resume after a restart without losing a frame or reading one twice. It
has two tables:

- ``captures`` has a :class:`FileProgress` for each group of files, under the name of its first.
- ``unsafe`` has a row for each block that the source has given out, but that the service has not
  yet confirmed as processed and recorded. The row holds the block's ``sequence`` and ``count`` of
  frames, and the progress to return to: ``first``, the index in the file of the block's first
  frame, and ``digest``, that of the frame before it.
"""

from __future__ import annotations

import sqlite3
from pathlib import Path
from typing import Literal, NamedTuple

from ...core.errors import InputError

_SCHEMA_VERSION = 1  # It is stored as SQLite's user_version, which is 0 in a new database.

ReadingState = Literal["reading", "read", "failed"]


class ProcessedFilesError(InputError):
    """The ledger cannot be used. ``event`` is the kind of the alarm that this raises."""

    event = "ledger"


class FileProgress(NamedTuple):
    """How far one group of files has been read."""

    signature: str
    """The files' sizes and modification times when they were last read."""
    frames: int = 0
    """How many of their frames the source has given out."""
    digest: str = ""
    """A hash of the last such frame, to tell a file that has grown from another of its name."""
    state: ReadingState = "read"


class ProcessedFiles:
    """An open ledger. If ``path`` is None, the ledger is a temporary one."""

    def __init__(self, path: Path | None) -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
        self.was_emptied = path is not None and path.exists() and not path.stat().st_size
        """Whether the file had no bytes. SQLite takes such a file for a new database."""
        self._database = sqlite3.connect(path or "", check_same_thread=False)
        try:
            version = self._database.execute("PRAGMA user_version").fetchone()[0]
            if (verdict := self._database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        except sqlite3.DatabaseError as error:
            self.close()
            raise ProcessedFilesError(
                f"{path} is damaged ({error}): delete it to start afresh"
            ) from None
        if version > _SCHEMA_VERSION:
            self.close()
            raise ProcessedFilesError(f"{path} has version {version}, which needs a newer Sinclair")
        self.is_new = not version
        """Whether nothing was ever stored, not even the files that were there at the start."""
        if self.is_new:
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS captures (name BLOB PRIMARY KEY, signature TEXT, "
                "frames INTEGER, digest TEXT, state TEXT)"
            )
        # Releases that do not know this table lose nothing by it, so it needs no new version.
        self._database.execute(
            "CREATE TABLE IF NOT EXISTS unsafe (sequence INTEGER, count INTEGER, name BLOB, "
            "signature TEXT, first INTEGER, digest TEXT)"
        )
        self._database.execute("PRAGMA fullfsync = ON")

    def get(self, name: str) -> FileProgress | None:
        query = "SELECT signature, frames, digest, state FROM captures WHERE name = ?"
        row = self._database.execute(query, [_encode_name(name)]).fetchone()
        return None if row is None else FileProgress(*row)

    def put(self, entries: dict[str, FileProgress]) -> None:
        """Store the progress of these files, and commit."""
        with self._database:
            self._database.executemany(
                "REPLACE INTO captures VALUES (?, ?, ?, ?, ?)",
                [(_encode_name(name), *entry) for name, entry in entries.items()],
            )
            self._database.execute(f"PRAGMA user_version = {_SCHEMA_VERSION}")

    def add_unconfirmed(self, name: str, progress: FileProgress, sequence: int, count: int) -> None:
        """Store a file's progress, whose last ``count`` frames go out as ``sequence`` onwards."""
        previous_digest = (self.get(name) or progress).digest
        first = progress.frames - count
        self._database.execute(
            "INSERT INTO unsafe VALUES (?, ?, ?, ?, ?, ?)",
            (sequence, count, _encode_name(name), progress.signature, first, previous_digest),
        )
        self.put({name: progress})  # This commits both tables together.

    def confirm(self, sequence: int) -> None:
        """Forget the blocks before frame ``sequence``, and shorten a block that straddles it."""
        if self._database.execute("SELECT 1 FROM unsafe WHERE sequence < ?", [sequence]).fetchone():
            with self._database:
                self._database.execute("DELETE FROM unsafe WHERE sequence + count <= ?", [sequence])
                self._database.execute(
                    "UPDATE unsafe SET first = first + :n - sequence, digest = '', "
                    "count = count - :n + sequence, sequence = :n WHERE sequence < :n",
                    {"n": sequence},
                )

    def rewind_unconfirmed(self) -> None:
        """Mark as unread the frames that an earlier run gave out, and that were never confirmed."""
        with self._database:
            # In descending order, each file's earliest block is written last, and so it stands.
            self._database.execute(
                "REPLACE INTO captures SELECT name, signature, first, digest, 'reading' "
                "FROM unsafe ORDER BY sequence DESC"
            )
            self._database.execute("DELETE FROM unsafe")

    def close(self) -> None:
        self._database.close()


def _encode_name(name: str) -> bytes:
    """Return a file's name as bytes, since the name need not be valid Unicode."""
    return name.encode(errors="surrogatepass")
