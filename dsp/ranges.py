"""Range: the speed of light, the range laws, and spans of cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .errors import RadarInputError

SPEED_OF_LIGHT_M_S = 299_792_458.0

LAW_EXPONENTS = {"off": 0, "inverse": 1, "inverse_square": 2}
"""The power of range by which each range law multiplies an amplitude."""


def range_gain(range_law: str, range_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """The factor that takes the loss ``range_law`` out of each cell: 1, r or r².

    With a law on, cells before zero range get zero.
    """
    if not isinstance(range_law, str) or range_law not in LAW_EXPONENTS:
        raise RadarInputError(
            f"range_law must be one of {', '.join(LAW_EXPONENTS)}, not {range_law!r}"
        )
    return np.asarray(np.maximum(range_m, 0.0) ** LAW_EXPONENTS[range_law])


def cell_span(cells: slice | None, count: int) -> tuple[int, int]:
    """The first cell and the one after the last."""
    if cells is None:
        return 0, count
    if not isinstance(cells, slice) or cells.step not in (None, 1):
        raise RadarInputError(f"cells must be a slice of neighbouring cells, not {cells!r}")
    try:
        start, stop, _ = cells.indices(count)
    except TypeError:
        raise RadarInputError(f"cells must be a slice of whole numbers, not {cells!r}") from None
    return start, max(start, stop)


def range_axis(frequency_hz: NDArray[np.float64], padding: int = 1) -> NDArray[np.float64]:
    """The range of each cell of the inverse transform over ``frequency_hz``."""
    cells = len(frequency_hz) * padding
    return np.arange(cells, dtype=np.float64) * (unambiguous_range_m(frequency_hz) / cells)


def unambiguous_range_m(frequency_hz: NDArray[np.float64]) -> float:
    """The range after which a profile repeats. The frequencies must rise in even steps."""
    if np.ndim(frequency_hz) != 1 or len(frequency_hz) < 2:
        raise RadarInputError("a range profile needs two or more frequencies")
    even, step_hz = np.linspace(frequency_hz[0], frequency_hz[-1], len(frequency_hz), retstep=True)
    if not (step_hz > 0 and np.abs(frequency_hz - even).max() <= 0.01 * step_hz):
        raise RadarInputError("frequency_hz must rise in even steps to be transformed to range")
    return SPEED_OF_LIGHT_M_S / (2 * float(step_hz))


@dataclass(frozen=True, eq=False)
class Ranging:
    """A processor's transform from frequency to range."""

    window: NDArray[np.float64]
    """``[frequency]``, summing to one."""
    length: int
    """With the padding."""
    range_m: NDArray[np.float64]
    """``[cell]``: those of the ``length`` cells that are kept, from the first."""
    range_law: str

    @property
    def padding(self) -> int:
        return self.length // len(self.window)

    @property
    def circular(self) -> bool:
        """Whether the last cell lies next to the first."""
        return len(self.range_m) == self.length

    @cached_property
    def gain(self) -> NDArray[np.float64]:
        return range_gain(self.range_law, self.range_m)
