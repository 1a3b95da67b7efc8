"""The range axis: where each cell lies, which cells are wanted, and the range law.

A range profile is the inverse FFT of a spectrum. With a frequency step ``Δf``, the profile repeats
after the unambiguous range ``c / (2·Δf)``, and its cells divide that range evenly. An echo's
amplitude falls as ``1/r²``, or as ``1/r`` behind an amplifier that rises by 6 dB an octave. The
*range law* is the factor that takes this loss out. The processors and :mod:`.gating` use both.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .errors import RadarInputError

SPEED_OF_LIGHT_M_S = 299_792_458.0  # exact, by the definition of the metre
# A frequency may lie this share of a step off an even grid. The chosen limit allows for frequencies
# that a file has rounded, and costs at most 3.6° of phase, at the unambiguous range.
_STEP_TOLERANCE = 0.01

LAW_EXPONENTS = {"off": 0, "inverse": 1, "inverse_square": 2}
"""The power of range by which each range law multiplies an amplitude."""


def range_gain(range_law: str, range_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the factor by which ``range_law`` multiplies each cell's amplitude: 1, r or r².

    With a law on, cells before zero range get zero.
    """
    if not isinstance(range_law, str) or range_law not in LAW_EXPONENTS:
        raise RadarInputError(
            f"range_law must be one of {', '.join(LAW_EXPONENTS)}, not {range_law!r}"
        )
    return np.asarray(np.maximum(range_m, 0.0) ** LAW_EXPONENTS[range_law])


def cell_span(cells: slice | None, count: int) -> tuple[int, int]:
    """Return the first of the wanted ``cells`` and the one after the last. None wants all."""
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
    """Return the range of each cell of the inverse transform over ``frequency_hz``."""
    cells = len(frequency_hz) * padding
    return np.arange(cells, dtype=np.float64) * (unambiguous_range_m(frequency_hz) / cells)


def unambiguous_range_m(frequency_hz: NDArray[np.float64]) -> float:
    """Return the range after which a profile repeats. The frequencies must rise in even steps."""
    if np.ndim(frequency_hz) != 1 or len(frequency_hz) < 2:
        raise RadarInputError("a range profile needs two or more frequencies")
    even, step_hz = np.linspace(frequency_hz[0], frequency_hz[-1], len(frequency_hz), retstep=True)
    if not (step_hz > 0 and np.abs(frequency_hz - even).max() <= _STEP_TOLERANCE * step_hz):
        raise RadarInputError("frequency_hz must rise in even steps to be transformed to range")
    return SPEED_OF_LIGHT_M_S / (2 * float(step_hz))


@dataclass(frozen=True, eq=False)
class Ranging:
    """The window, the length and the range axis of a processor's transform to range."""

    window: NDArray[np.float64]
    """``[frequency]``, summing to one."""
    length: int
    """The length of the inverse FFT, with the padding."""
    range_m: NDArray[np.float64]
    """``[cell]``: the range of each cell that is kept. The kept cells are the transform's first."""
    range_law: str

    @property
    def padding(self) -> int:
        """The number of cells to a resolution cell."""
        return self.length // len(self.window)

    @property
    def circular(self) -> bool:
        """Whether the last cell lies next to the first."""
        return len(self.range_m) == self.length

    @cached_property
    def gain(self) -> NDArray[np.float64]:
        """``[cell]``: the range law's factor on amplitude."""
        return range_gain(self.range_law, self.range_m)
