"""The range response: how the echo of one point spreads over range, under the chain's window.

The response is the Fourier transform of the window. ``sigma0`` needs it to find the area of ground
that each cell sees, and how far the speckle of neighbouring cells is correlated. ``weather`` needs
it for the depth of the volume that each cell sees.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...dsp.ranges import SPEED_OF_LIGHT_M_S
from ...dsp.windows import make_window
from .chain import Chain

# The response is tabulated at this many points in each resolution cell. It is a chosen value, which
# puts at least 32 points across a main lobe.
_POINTS_PER_CELL = 16
# The table ends this many resolution cells from the peak. Even a rectangular window has under 0.01
# dB of its power beyond that.
_REACH_CELLS = 64


@dataclass(frozen=True, eq=False)
class RangeResponse:
    """The response to a point whose peak has an amplitude of one."""

    window: NDArray[np.float64]
    """``[frequency]``: the window's weights, which sum to one."""
    cell_m: float
    """The size of a resolution cell, which is the spacing of the cells without padding."""

    @classmethod
    def of(cls, chain: Chain, window: str | None = None) -> RangeResponse:
        """Return the response of a chain's profiles, or what it would be under another window."""
        frequency_hz, processing = chain.processor.frequency_hz, chain.setup.processing
        count = len(frequency_hz)
        # K frequencies that are Δf apart give cells of c / (2 K Δf).
        cell_m = SPEED_OF_LIGHT_M_S * (count - 1) / (2 * count * np.ptp(frequency_hz))
        return cls(make_window(window or processing.window, count), float(cell_m))

    @property
    def depth_m(self) -> float:
        """The integral of the response's power over range, by Parseval's theorem."""
        return float(self.cell_m * len(self.window) * np.sum(self.window**2))

    def power(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return finely spaced offsets from the peak in metres, and the power at each."""
        reach = min(_REACH_CELLS, (len(self.window) - 1) // 2) * _POINTS_PER_CELL
        offsets = np.arange(-reach, reach + 1)
        response = np.fft.fft(self.window, len(self.window) * _POINTS_PER_CELL)[offsets]
        return offsets.astype(np.float64) * (self.cell_m / _POINTS_PER_CELL), np.abs(response) ** 2

    def correlation(self, step_m: float) -> NDArray[np.float64]:
        """Return ``[lag]``: the correlation of speckle between cells ``lag × step_m`` apart.

        That is the magnitude of the Fourier transform of the squared window, scaled to 1 at lag 0.
        """
        reach = min(_REACH_CELLS, len(self.window) // 2) * _POINTS_PER_CELL
        fine = np.abs(np.fft.fft(self.window**2, len(self.window) * _POINTS_PER_CELL)[: reach + 1])
        lags = np.arange(0, reach, step_m / self.cell_m * _POINTS_PER_CELL)
        return np.asarray(np.interp(lags, np.arange(reach + 1), fine / fine[0]))
