"""The few frames before a block, which a kernel carries from one call to the next."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import subroutine

HISTORY_FRAMES = 4
"""The frames before each one that its motion and its RFI are judged with."""


class FrameHistory:
    """One row of this shape for each of the latest frames. A kernel moves the rows on."""

    def __init__(self, *shape: int) -> None:
        self.rows = np.zeros((HISTORY_FRAMES, *shape), np.float32)
        self._remembered = 0

    def advance(self, frames: int) -> int:
        """Count the frames that are about to be appended. Return how many rows held one before."""
        before, self._remembered = self._remembered, min(self._remembered + frames, HISTORY_FRAMES)
        return before

    def forget(self) -> None:
        """Start again, because the next frame does not follow the last."""
        self._remembered = 0


@subroutine
def append_rows(history: NDArray[np.float32], rows: NDArray[np.float32]) -> None:
    """Append ``rows`` to ``history`` in place, and drop as many of its oldest rows."""
    for row in range(len(history)):
        later = row + len(rows)
        source = history[later] if later < len(history) else rows[later - len(history)]
        target = history[row]
        for i in range(len(target)):
            target[i] = source[i]
