"""Which of a watched folder's files have been read. It is on disk, so memory stays flat."""

from __future__ import annotations

import sqlite3
from pathlib import Path
from typing import Literal, NamedTuple

from ..errors import InputError

_VERSION = 1


class Entry(NamedTuple):
    signature: str
    """The files' sizes and times when they were last looked at."""
    frames: int = 0
    """How many were handed on."""
    digest: str = ""
    """Of the last of those, to tell a file that has grown from another of the same name."""
    state: Literal["reading", "read", "failed"] = "read"


class Ledger:
    """Without a file, it lasts as long as the process."""

    def __init__(self, path: Path | None) -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
        self._database = sqlite3.connect(path or "", check_same_thread=False)
        try:
            version = self._database.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.DatabaseError as error:
            self.close()
            raise InputError(f"{path} is damaged ({error}): delete it to start afresh") from None
        if version > _VERSION:
            self.close()
            raise InputError(f"{path} has version {version}, which needs a newer Sinclair")
        self.is_new = not version
        if self.is_new:
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS captures (name BLOB PRIMARY KEY, signature TEXT, "
                "frames INTEGER, digest TEXT, state TEXT)"
            )

    def get(self, name: str) -> Entry | None:
        query = "SELECT signature, frames, digest, state FROM captures WHERE name = ?"
        row = self._database.execute(query, [_key(name)]).fetchone()
        return None if row is None else Entry(*row)

    def put(self, entries: dict[str, Entry]) -> None:
        with self._database:
            self._database.executemany(
                "REPLACE INTO captures VALUES (?, ?, ?, ?, ?)",
                [(_key(name), *entry) for name, entry in entries.items()],
            )
            self._database.execute(f"PRAGMA user_version = {_VERSION}")

    def close(self) -> None:
        self._database.close()


def _key(name: str) -> bytes:
    return name.encode(errors="surrogatepass")  # a file's name need not be Unicode
