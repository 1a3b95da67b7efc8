"""Checks that the configured size of a GNU Radio sink's items is the true one.

A tagged message gives the offset of its first item, counted in items. With a wrong ``dtype`` or
``vector_length``, every message would be put in the wrong place and the frames would be garbage.
Two messages in a row show the true size: it is the first one's bytes divided by the step in offset.
``source.py`` passes each message through this check before the reframer sees it.
"""

from __future__ import annotations

import numpy as np

from ...core.errors import InputError
from .config import FlowgraphConfig
from .tags import has_header, split_header

# A chosen limit on memory. If so many messages have not settled the size, the oldest is dropped.
_MOST_HELD_MESSAGES = 16
# A lost message makes the items look smaller than they are. It is unlikely to do so by the same
# amount this many times in a row, which is a chosen count.
_AGREEING_SIZES = 3


class ItemSizeCheck:
    """Holds back a flowgraph's first messages until two in a row confirm the size of an item."""

    def __init__(self, config: FlowgraphConfig) -> None:
        self._value_bytes = np.dtype(config.dtype).itemsize
        self._item_bytes = self._value_bytes * config.vector_length
        self._is_confirmed = config.tags is False  # Without tags, there is nothing to check.
        self._held: list[bytes] = []
        self._previous_offset = 0
        self._previous_bytes = 0
        self._measured_sizes: list[float] = []

    def push(self, message: bytes) -> list[bytes]:
        """Return the messages that may now be decoded. Raise if the size is shown to be wrong."""
        if self._is_confirmed or not has_header(message):
            return [message]
        self._held.append(message)
        size = self._measure(message)
        if size == self._item_bytes:
            self._is_confirmed = True
        elif size > self._item_bytes or self._latest_sizes_agree():
            raise wrong_item_size(size, self._item_bytes)
        if len(self._held) > _MOST_HELD_MESSAGES:
            del self._held[0]
            del self._measured_sizes[:-_AGREEING_SIZES]
        return self._release() if self._is_confirmed else []

    def flush(self) -> list[bytes]:
        """Return the held messages when no more come, unless the size is in doubt.

        It is in doubt if a measured size could be a real item's. A lone message is safe only at
        offset 0, where its position does not depend on the size.
        """
        is_lone_and_late = not self._measured_sizes and self._previous_offset > 0
        other_size_fits = any(size % self._value_bytes == 0 for size in self._measured_sizes)
        return [] if is_lone_and_late or other_size_fits else self._release()

    def _measure(self, message: bytes) -> float:
        """Measure the item size against the previous message. Return the latest size, or 0."""
        offset, items = split_header(message)
        if self._previous_bytes and offset > self._previous_offset:
            self._measured_sizes.append(self._previous_bytes / (offset - self._previous_offset))
        self._previous_offset, self._previous_bytes = offset, len(items)
        return self._measured_sizes[-1] if self._measured_sizes else 0

    def _latest_sizes_agree(self) -> bool:
        latest = self._measured_sizes[-_AGREEING_SIZES:]
        return len(latest) == _AGREEING_SIZES and len(set(latest)) == 1

    def _release(self) -> list[bytes]:
        held, self._held = self._held, []
        return held


def wrong_item_size(found: float, expected: int) -> InputError:
    """Return the error for a sink whose items have ``found`` bytes instead of ``expected``."""
    return InputError(
        f"the sink's items have {found:g} bytes, not {expected}: "
        "set dtype and vector_length as they are in the sink"
    )
