"""Range: the speed of light, the range laws, and spans of cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

SPEED_OF_LIGHT_M_S = 299_792_458.0

_EXPONENTS = {"off": 0, "inverse": 1, "inverse_square": 2}


def range_gain(range_law: str, range_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """The factor that takes the loss ``range_law`` out of each cell: 1, r or r².

    With a law on, cells before zero range get zero.
    """
    if range_law not in _EXPONENTS:
        raise ValueError(f"range_law must be one of {', '.join(_EXPONENTS)}, not {range_law!r}")
    return np.asarray(np.maximum(range_m, 0.0) ** _EXPONENTS[range_law])


def cell_span(cells: slice | None, count: int) -> tuple[int, int]:
    """The first cell and the one after the last."""
    if cells is None:
        return 0, count
    if not isinstance(cells, slice) or cells.step not in (None, 1):
        raise ValueError(f"cells must be a slice of neighbouring cells, not {cells!r}")
    start, stop, _ = cells.indices(count)
    return start, max(start, stop)
