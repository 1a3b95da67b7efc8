"""Checks the configured size of a sink's items against the offsets in its messages."""

from __future__ import annotations

import numpy as np

from ...core.errors import InputError
from .config import FlowgraphConfig
from .tags import has_header, split_header

_MOST_HELD = 16


class ItemSizeCheck:
    """Holds a run's first messages until two in a row prove the size of the sink's items.

    With a wrong size every offset is misplaced, and the frames would be garbage.
    """

    def __init__(self, config: FlowgraphConfig) -> None:
        self._value_bytes = np.dtype(config.dtype).itemsize
        self._item_bytes = self._value_bytes * config.vector_length
        self._proven = config.tags is False
        self._held: list[bytes] = []
        self._last = (0, 0)
        self._sizes: list[float] = []

    def push(self, message: bytes) -> list[bytes]:
        """The messages that may now be read."""
        if self._proven or not has_header(message):
            return [message]
        offset, items = split_header(message)
        (start, size), self._last = self._last, (offset, len(items))
        if size and offset > start:
            self._sizes.append(size / (offset - start))
        self._held.append(message)
        # A lost message makes items look smaller than they are, but never the same thrice.
        size_now = self._sizes[-1] if self._sizes else 0
        steady = self._sizes[-3:] == [size_now] * 3
        self._proven = size_now == self._item_bytes
        if not self._proven and (steady or size_now > self._item_bytes):
            raise wrong_item_size(size_now, self._item_bytes)
        if len(self._held) > _MOST_HELD:
            del self._held[0], self._sizes[:-3]
        return self._release() if self._proven else []

    def flush(self) -> list[bytes]:
        """When no more come: those that nothing speaks against."""
        alone_and_late = not self._sizes and self._last[0] > 0
        if alone_and_late or any(size % self._value_bytes == 0 for size in self._sizes):
            return []
        return self._release()

    def _release(self) -> list[bytes]:
        held, self._held = self._held, []
        return held


def wrong_item_size(found: float, expected: int) -> InputError:
    """Return the error for a sink whose items have ``found`` bytes instead of ``expected``."""
    return InputError(
        f"the sink's items have {found:g} bytes, not {expected}: "
        "set dtype and vector_length as they are in the sink"
    )
