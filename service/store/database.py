"""The service's SQLite database: its tables, its version, its transactions and the audit log.

The service opens one :class:`Database` in its data folder, and all of its threads share it.
``sinclair token`` opens the same file from another process. The tables are defined in
``_MIGRATIONS``, and SQLite's ``user_version`` holds the file's version. Triggers make the
calibrations, the activations and the audit log append-only.
"""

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
from pydantic import Field

from ..core.errors import InputError
from ..core.schema import Schema

FILE_NAME = "sinclair.sqlite3"
LOCK_NAME = "service.lock"

# How long a statement waits for another process's write. It is a chosen limit, far longer than a
# write takes, after which the database is reported as locked.
_BUSY_TIMEOUT_S = 10

# These result codes mean trouble with the disk or the file, and not a bug in Sinclair's SQL.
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
    """One line of the audit log: a change to the service, and who made it."""

    id: int = Field(description="The entry's number. Later entries have higher numbers.")
    time: datetime = Field(description="When the change was made.")
    actor: str = Field(
        description="The name of the token that made the change. It is local, service or "
        "configuration for a change that no token made."
    )
    radar: str | None = Field(
        description="The id of the radar that was changed. It is null for any other change."
    )
    action: str = Field(description="What was done, such as activate or create_token.")
    detail: dict[str, Any] = Field(description="The particulars, whose keys depend on the action.")


def default_folder() -> Path:
    """Return the data folder to use if none is given: ``SINCLAIR_DATA_DIR``, or the user's own."""
    return Path(os.environ.get("SINCLAIR_DATA_DIR") or platformdirs.user_data_path("sinclair"))


@contextmanager
def storage_errors(folder: Path) -> Iterator[None]:
    """Turn the error of a full, locked or damaged database into an :class:`InputError`.

    Any other error from SQLite is a bug, and passes through.
    """
    try:
        yield
    except sqlite3.DatabaseError as error:
        # The low byte of an extended result code is its primary code.
        if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _STORAGE_CODES:
            raise
        raise InputError(f"the database in {folder} cannot be used: {error}") from error


def now() -> str:
    """Return the present time as the tables hold it: in UTC, as ISO 8601 text."""
    return datetime.now(UTC).isoformat()


class Database:
    """The database in a data folder, which is created or upgraded when it is opened.

    Any thread may use it. What a transaction wrote is on the disk when the transaction ends.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        self.path = folder / FILE_NAME
        self._lock = threading.RLock()
        try:
            self._connection = sqlite3.connect(
                self.path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
            )
            # Damaged text is read with replacement characters, so that its reader can report it.
            self._connection.text_factory = lambda text: text.decode(errors="replace")
            self._connection.row_factory = sqlite3.Row
            self._migrate()
        except sqlite3.Error as error:
            raise InputError(f"{self.path}: {error}; the file was left as it is") from error

    def _migrate(self) -> None:
        """Make writes durable, and bring the file up to this version. Refuse a newer file."""
        version = self.rows("PRAGMA user_version")[0][0]
        self.is_new = not version
        """Whether the file had no tables when it was opened."""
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
        """Commit all the statements in the block, or none. A nested block joins the outer one."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                yield
                self._connection.commit()
            except BaseException:
                self._connection.rollback()
                raise

    def rows(self, statement: str, *values: object) -> list[sqlite3.Row]:
        """Run any SQL statement with ``values`` for its placeholders, and return its rows."""
        with self._lock:
            return self._connection.execute(statement, values).fetchall()

    def audit(self, actor: str, radar: str | None, action: str, /, **detail: object) -> None:
        """Append an entry to the audit log. The keywords must be values that JSON can hold."""
        self.rows(
            "INSERT INTO audit (time, actor, radar, action, detail) VALUES (?, ?, ?, ?, ?)",
            *(now(), actor, radar, action, json.dumps(detail)),
        )

    def audit_log(self, radar: str | None, after: int, limit: int) -> list[AuditEntry]:
        """Return the oldest ``limit`` entries with an id above ``after``, for one radar or all."""
        rows = self.rows(
            "SELECT * FROM audit WHERE id > ? AND (? IS NULL OR radar = ?) ORDER BY id LIMIT ?",
            *(after, radar, radar, limit),
        )
        return [AuditEntry(**dict(row) | {"detail": json.loads(row["detail"])}) for row in rows]

    def close(self) -> None:
        with self._lock:
            self._connection.close()


def claim(folder: Path) -> sqlite3.Connection:
    """Lock the data folder for one service, until the result is closed or the process ends."""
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
