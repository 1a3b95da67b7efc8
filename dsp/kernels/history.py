"""A fixed number of recent rows, which a kernel carries from one call to the next."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import step


@step
def append_rows(history: NDArray[np.float32], rows: NDArray[np.float32]) -> None:
    """Append ``rows`` to ``history`` in place, and drop as many of its oldest rows."""
    for row in range(len(history)):
        later = row + len(rows)
        source = history[later] if later < len(history) else rows[later - len(history)]
        target = history[row]
        for i in range(len(target)):
            target[i] = source[i]
