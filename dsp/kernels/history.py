"""The few frames before a block, which a kernel carries from one call to the next.

The tests for motion and for RFI compare each frame with those just before it. With this history,
their verdict on a frame does not depend on how the frames were cut into blocks.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import subroutine

HISTORY_FRAMES = 4
"""How many earlier frames a frame is compared with.

This is a chosen number. More would give steadier tests, but no verdict on more of the first frames.
"""


class FrameHistory:
    """One row of ``shape`` for each of the latest frames. Kernels call :func:`append_rows`."""

    def __init__(self, *shape: int) -> None:
        self.rows = np.zeros((HISTORY_FRAMES, *shape), np.float32)
        self._remembered = 0

    def advance(self, frames: int) -> int:
        """Count the frames about to be appended, and return how many rows were valid before."""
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
