"""One radar's current settings in the database, as values that are stored by name.

The live service keeps here whatever an operator can change and a restart must not lose, such as the
processing settings and the background. A value is JSON, an array in NumPy's ``.npy`` format, or
plain bytes. Each key must be read in the form in which it was written.
"""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.errors import InputError
from .database import Database


class RadarState:
    """The stored values of the radar whose id is ``radar``.

    Setting a key to None removes it, and a key that is not there reads as None. Reading a damaged
    JSON value or array raises ``InputError``.
    """

    def __init__(self, database: Database, radar: str) -> None:
        self._database = database
        self._radar = radar

    def get(self, key: str) -> Any:
        """Return the value that is stored as JSON under ``key``."""
        value = self.get_bytes(key)
        try:
            return None if value is None else json.loads(value)
        except ValueError as error:
            raise self._damaged(key, error) from None

    def set(self, key: str, value: object) -> None:
        """Store ``value`` as JSON under ``key``."""
        self.set_bytes(key, None if value is None else json.dumps(value).encode())

    def get_array(self, key: str) -> NDArray[Any] | None:
        value = self.get_bytes(key)
        try:
            return None if value is None else np.load(io.BytesIO(value), allow_pickle=False)
        except Exception as error:  # NumPy raises many kinds of error for a damaged header
            raise self._damaged(key, error) from None

    def set_array(self, key: str, array: NDArray[Any] | None) -> None:
        if array is None:
            self.set_bytes(key, None)
            return
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        self.set_bytes(key, buffer.getvalue())

    def get_bytes(self, key: str) -> bytes | None:
        rows = self._database.rows(
            "SELECT value FROM state WHERE radar = ? AND key = ?", self._radar, key
        )
        return bytes(rows[0][0]) if rows else None

    def set_bytes(self, key: str, value: bytes | None) -> None:
        if value is None:
            self._database.rows("DELETE FROM state WHERE radar = ? AND key = ?", self._radar, key)
        else:
            self._database.rows("REPLACE INTO state VALUES (?, ?, ?)", self._radar, key, value)

    def _damaged(self, key: str, error: Exception) -> InputError:
        return InputError(f"the stored value of {key} is damaged: {error}")
