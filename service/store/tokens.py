"""Access tokens. Only their digests are kept."""

from __future__ import annotations

import hashlib
import re
import secrets
from dataclasses import dataclass
from typing import Literal

from ..core.errors import ConflictError, InputError, NotFoundError
from .database import Database, now

Role = Literal["viewer", "operator"]

# The audit log gives these names to changes that no token made.
RESERVED_NAMES = ("local", "service", "configuration")


@dataclass(frozen=True)
class Principal:
    """Who is asking."""

    name: str
    role: Role


def digest(token: str) -> str:
    # A token is 256 random bits, so a slow, salted hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Tokens:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, name: str, role: Role) -> str:
        """A new token. This is the only time that it can be seen."""
        if not re.fullmatch(r"[\w.@ -]{1,64}", name) or name in RESERVED_NAMES:
            raise InputError(
                "a token's name is 1 to 64 letters, digits, spaces or . @ _ -, "
                f"and none of {', '.join(RESERVED_NAMES)}"
            )
        token = "sinclair_" + secrets.token_urlsafe(32)
        with self._database.transaction():
            if not self._database.rows(
                "INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?) RETURNING name",
                *(name, role, digest(token), now()),
            ):
                raise ConflictError(f"a token named {name!r} exists: revoke it or pick a new name")
            self._database.audit("local", None, "create_token", name=name, role=role)
        return token

    def revoke(self, name: str) -> None:
        with self._database.transaction():
            statement = "DELETE FROM tokens WHERE name = ? RETURNING name"
            if not name.isprintable() or not self._database.rows(statement, name):
                raise NotFoundError(f"no token is named {name!r}")
            self._database.audit("local", None, "revoke_token", name=name)

    def holder(self, token_digest: str) -> Principal | None:
        rows = self._database.rows("SELECT name, role FROM tokens WHERE digest = ?", token_digest)
        return Principal(*rows[0]) if rows else None

    def by_digest(self) -> dict[str, Principal]:
        rows = self._database.rows("SELECT * FROM tokens ORDER BY name")
        return {row["digest"]: Principal(row["name"], row["role"]) for row in rows}
