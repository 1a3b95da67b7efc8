"""The SQLite file: its schema, its version, its transactions and the audit log."""

from __future__ import annotations

import json
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import platformdirs

from ..core.errors import InputError
from ..core.schema import Schema

FILE_NAME = "sinclair.sqlite3"
LOCK_NAME = "service.lock"

_STORAGE_CODES = (
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
)

_APPEND_ONLY = [
    f"CREATE TRIGGER {table}_no_{action.lower()} BEFORE {action} ON {table} "
    f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
    for table in ("calibrations", "activations", "audit")
    for action in ("UPDATE", "DELETE")
]

# Entry n takes a file from version n to n + 1. Released entries never change.
_MIGRATIONS = [
    [
        """CREATE TABLE calibrations (radar TEXT NOT NULL, id TEXT NOT NULL, entry TEXT NOT NULL,
           document TEXT NOT NULL, PRIMARY KEY (radar, id))""",
        """CREATE TABLE activations (radar TEXT NOT NULL, revision INTEGER NOT NULL,
           calibration_id TEXT, undo_to INTEGER NOT NULL, time TEXT NOT NULL, actor TEXT NOT NULL,
           action TEXT NOT NULL, PRIMARY KEY (radar, revision))""",
        """CREATE TABLE state (radar TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL,
           PRIMARY KEY (radar, key))""",
        """CREATE TABLE audit (id INTEGER PRIMARY KEY, time TEXT NOT NULL, actor TEXT NOT NULL,
           radar TEXT, action TEXT NOT NULL, detail TEXT NOT NULL)""",
        "CREATE TABLE events (id INTEGER PRIMARY KEY, event TEXT NOT NULL)",
        """CREATE TABLE tokens (name TEXT PRIMARY KEY, role TEXT NOT NULL,
           digest TEXT NOT NULL UNIQUE, created TEXT NOT NULL)""",
        *_APPEND_ONLY,
    ]
]


class AuditEntry(Schema):
    """One change, and who made it."""

    id: int
    time: datetime
    actor: str
    radar: str | None
    action: str
    detail: dict[str, Any]


def default_folder() -> Path:
    return Path(os.environ.get("SINCLAIR_DATA_DIR") or platformdirs.user_data_path("sinclair"))


@contextmanager
def storage_errors(folder: Path) -> Iterator[None]:
    """Raise a full, locked or damaged database as an :class:`InputError`. Bad SQL stays a bug."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        # The low byte of an extended result code is its primary code.
        if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _STORAGE_CODES:
            raise
        raise InputError(f"the database in {folder} cannot be used: {error}") from error


def now() -> str:
    return datetime.now(UTC).isoformat()


class Database:
    """Safe from any thread. What a transaction wrote is on the disk when it ends."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        self.path = folder / FILE_NAME
        self._lock = threading.RLock()
        try:
            self._sql = sqlite3.connect(
                self.path, timeout=10, isolation_level=None, check_same_thread=False
            )
            self._sql.text_factory = lambda text: text.decode(errors="replace")  # if damaged
            self._sql.row_factory = sqlite3.Row
            self._migrate()
        except sqlite3.Error as error:
            raise InputError(f"{self.path}: {error}; the file was left as it is") from error

    def _migrate(self) -> None:
        version = self.rows("PRAGMA user_version")[0][0]
        self.is_new = not version
        if version > len(_MIGRATIONS):
            raise InputError(
                f"{self.path} is version {version}, from a newer Sinclair; "
                f"this one reads up to version {len(_MIGRATIONS)}"
            )
        self.rows("PRAGMA journal_mode = WAL")
        self.rows("PRAGMA synchronous = FULL")
        self.rows("PRAGMA fullfsync = ON")  # macOS's fsync stops at the drive's cache
        if version == len(_MIGRATIONS):
            return
        with self.transaction():
            # Read again under the write lock: another process may have got here first.
            for statements in _MIGRATIONS[self.rows("PRAGMA user_version")[0][0] :]:
                for statement in statements:
                    self.rows(statement)
            self.rows(f"PRAGMA user_version = {len(_MIGRATIONS)}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. One inside another joins it."""
        with self._lock:
            if self._sql.in_transaction:
                yield
                return
            self._sql.execute("BEGIN IMMEDIATE")
            try:
                yield
                self._sql.commit()
            except BaseException:
                self._sql.rollback()
                raise

    def rows(self, statement: str, *values: object) -> list[sqlite3.Row]:
        with self._lock:
            return self._sql.execute(statement, values).fetchall()

    def audit(self, actor: str, radar: str | None, action: str, /, **detail: object) -> None:
        self.rows(
            "INSERT INTO audit (time, actor, radar, action, detail) VALUES (?, ?, ?, ?, ?)",
            *(now(), actor, radar, action, json.dumps(detail)),
        )

    def audit_log(self, radar: str | None, after: int, limit: int) -> list[AuditEntry]:
        """The oldest ``limit`` entries whose id is above ``after``."""
        rows = self.rows(
            "SELECT * FROM audit WHERE id > ? AND (? IS NULL OR radar = ?) ORDER BY id LIMIT ?",
            *(after, radar, radar, limit),
        )
        return [AuditEntry(**dict(row) | {"detail": json.loads(row["detail"])}) for row in rows]

    def close(self) -> None:
        with self._lock:
            self._sql.close()


def claim(folder: Path) -> sqlite3.Connection:
    """Hold the data folder for one service, until the result is closed or the process dies."""
    # SQLite's own locking works on every platform, and leaves nothing stale after a crash.
    lock = sqlite3.connect(folder / LOCK_NAME, timeout=0, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = MEMORY")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        lock.close()
        raise InputError(
            f"another service is using {folder}: stop it, or give this one its own --data-dir"
        ) from None
    return lock
