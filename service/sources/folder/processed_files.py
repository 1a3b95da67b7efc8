"""Which of a watched folder's files have been read, and which of their frames are not yet safe."""

from __future__ import annotations

import sqlite3
from pathlib import Path
from typing import Literal, NamedTuple

from ...core.errors import InputError

_VERSION = 1

State = Literal["reading", "read", "failed"]


class ProcessedFilesError(InputError):
    event = "ledger"


class FileProgress(NamedTuple):
    signature: str
    """The files' sizes and times when they were last looked at."""
    frames: int = 0
    """How many were handed on."""
    digest: str = ""
    """Of the last of those, to tell a file that has grown from another of the same name."""
    state: State = "read"


class ProcessedFiles:
    """Without a file, it lasts as long as the process."""

    def __init__(self, path: Path | None) -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
        self.was_emptied = path is not None and path.exists() and not path.stat().st_size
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
        if version > _VERSION:
            self.close()
            raise ProcessedFilesError(f"{path} has version {version}, which needs a newer Sinclair")
        self.is_new = not version
        if self.is_new:
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS captures (name BLOB PRIMARY KEY, signature TEXT, "
                "frames INTEGER, digest TEXT, state TEXT)"
            )
        # Releases that do not know this table lose nothing by it, so the version stays.
        self._database.execute(
            "CREATE TABLE IF NOT EXISTS unsafe (sequence INTEGER, count INTEGER, name BLOB, "
            "signature TEXT, first INTEGER, digest TEXT)"
        )
        self._database.execute("PRAGMA fullfsync = ON")

    def get(self, name: str) -> FileProgress | None:
        query = "SELECT signature, frames, digest, state FROM captures WHERE name = ?"
        row = self._database.execute(query, [_key(name)]).fetchone()
        return None if row is None else FileProgress(*row)

    def put(self, entries: dict[str, FileProgress]) -> None:
        with self._database:
            self._database.executemany(
                "REPLACE INTO captures VALUES (?, ?, ?, ?, ?)",
                [(_key(name), *entry) for name, entry in entries.items()],
            )
            self._database.execute(f"PRAGMA user_version = {_VERSION}")

    def hand_on(self, name: str, entry: FileProgress, sequence: int, count: int) -> None:
        """The last ``count`` of the entry's frames go out now, numbered from ``sequence``."""
        digest = (self.get(name) or entry).digest
        self._database.execute(
            "INSERT INTO unsafe VALUES (?, ?, ?, ?, ?, ?)",
            (sequence, count, _key(name), entry.signature, entry.frames - count, digest),
        )
        self.put({name: entry})

    def confirm(self, sequence: int) -> None:
        """The frames before this one are safe."""
        if self._database.execute("SELECT 1 FROM unsafe WHERE sequence < ?", [sequence]).fetchone():
            with self._database:
                self._database.execute("DELETE FROM unsafe WHERE sequence + count <= ?", [sequence])
                self._database.execute(
                    "UPDATE unsafe SET first = first + :n - sequence, digest = '', "
                    "count = count - :n + sequence, sequence = :n WHERE sequence < :n",
                    {"n": sequence},
                )

    def take_back(self) -> None:
        """Mark as unread what an earlier run handed on and never saw safe."""
        with self._database:
            self._database.execute(
                "REPLACE INTO captures SELECT name, signature, first, digest, 'reading' "
                "FROM unsafe ORDER BY sequence DESC"
            )
            self._database.execute("DELETE FROM unsafe")

    def close(self) -> None:
        self._database.close()


def _key(name: str) -> bytes:
    return name.encode(errors="surrogatepass")  # a file's name need not be Unicode
