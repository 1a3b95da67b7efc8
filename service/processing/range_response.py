"""How a point spreads over range, under the chain's window."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...dsp.ranges import SPEED_OF_LIGHT_M_S
from ...dsp.windows import make_window
from .chain import Chain

_STEPS_PER_CELL = 16
# Even a rectangular window has under 0.01 dB of its power beyond this.
_REACH_CELLS = 64


@dataclass(frozen=True, eq=False)
class RangeResponse:
    window: NDArray[np.float64]
    """``[frequency]``, summing to one."""
    cell_m: float
    """Without padding."""

    @classmethod
    def of(cls, chain: Chain, window: str | None = None) -> RangeResponse:
        frequency_hz, processing = chain.processor.frequency_hz, chain.setup.processing
        count = len(frequency_hz)
        cell_m = SPEED_OF_LIGHT_M_S * (count - 1) / (2 * count * np.ptp(frequency_hz))
        return cls(make_window(window or processing.window, count), float(cell_m))

    @property
    def depth_m(self) -> float:
        """The integral over range of a unit point's power."""
        return float(self.cell_m * len(self.window) * np.sum(self.window**2))

    def power(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Finely spaced offsets in metres, and a unit point's power at each."""
        reach = min(_REACH_CELLS, (len(self.window) - 1) // 2) * _STEPS_PER_CELL
        steps = np.arange(-reach, reach + 1)
        response = np.fft.fft(self.window, len(self.window) * _STEPS_PER_CELL)[steps]
        return steps.astype(np.float64) * (self.cell_m / _STEPS_PER_CELL), np.abs(response) ** 2

    def correlation(self, step_m: float) -> NDArray[np.float64]:
        """``[lag]``: between the speckle of cells that are ``step_m`` apart."""
        reach = min(_REACH_CELLS, len(self.window) // 2) * _STEPS_PER_CELL
        fine = np.abs(np.fft.fft(self.window**2, len(self.window) * _STEPS_PER_CELL)[: reach + 1])
        lags = np.arange(0, reach, step_m / self.cell_m * _STEPS_PER_CELL)
        return np.asarray(np.interp(lags, np.arange(reach + 1), fine / fine[0]))
