"""The access tokens of the service's users, of which the database keeps only digests.

``sinclair token`` creates and revokes tokens. The HTTP layer takes the SHA-256 digest of the token
in a request, and looks up here whose it is and what role it has. A viewer may only read, and an
operator may also make changes.
"""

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

# A token holds 256 random bits, which is as many as its digest keeps.
_TOKEN_BYTES = 32


@dataclass(frozen=True)
class Principal:
    """The user behind a request: the name and the role of the token that came with it."""

    name: str
    role: Role


def digest(token: str) -> str:
    """Return the digest under which a token is stored."""
    # A token is 256 random bits, so a slow, salted hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Tokens:
    """The tokens in the database. Each change is audited as made by "local"."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, name: str, role: Role) -> str:
        """Create a token and return it. It cannot be recovered later."""
        if not re.fullmatch(r"[\w.@ -]{1,64}", name) or name in RESERVED_NAMES:
            raise InputError(
                "a token's name is 1 to 64 letters, digits, spaces or . @ _ -, "
                f"and none of {', '.join(RESERVED_NAMES)}"
            )
        token = "sinclair_" + secrets.token_urlsafe(_TOKEN_BYTES)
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
        """Return whose token has this digest, or None if it is unknown or revoked."""
        rows = self._database.rows("SELECT name, role FROM tokens WHERE digest = ?", token_digest)
        return Principal(*rows[0]) if rows else None

    def by_digest(self) -> dict[str, Principal]:
        """Return the holder of every token by the token's digest, in the order of their names."""
        rows = self._database.rows("SELECT * FROM tokens ORDER BY name")
        return {row["digest"]: Principal(row["name"], row["role"]) for row in rows}
