"""The radar's internal echo, which follows the drift of everything but the antennas."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..windows import make_window
from .radar import FmcwRadar
from .sweeps import Rows

DEAD_BELOW = 0.1
"""A delay line this much weaker than at calibration (20 dB) is missing, not drifting."""

_SEARCH_PADDING = 4
_FIRST_CELL = 2  # nearer than this lies only the mixer's offset


class DelayLine:
    """Measures the echo at ``delay_line_m``, or else the loop channel's strongest.

    The window is always Hann, so the value does not depend on how profiles are made. Its phase
    is that at the middle of the sweep, which hardly changes with an error in the range.
    """

    def __init__(self, radar: FmcwRadar, sweeps: Rows) -> None:
        """``sweeps`` are those that hold echoes: without a loop channel, all see the line."""
        channels, count = radar.channels or (), radar.samples_per_sweep
        self.rows = (channels.index("loop"),) if "loop" in channels else sweeps
        """The sweeps to measure it in."""
        self._window = make_window("hann", count)
        self._turn = 2j * np.pi * (np.arange(count) - (count - 1) / 2) / count
        self._last_cell = count if radar.full_beat_band else count // 2
        self._probe: NDArray[np.complex128] | None = None
        if radar.delay_line_m is not None:
            range_m = radar.delay_line_m + radar.range_offset_m
            self._probe = self._probe_at(range_m / radar.resolution_m)

    def measure(self, lines: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """``[frame]``, from ``lines[frame, n]``: the mean rising sweep of :attr:`rows`."""
        probe = self._probe
        if probe is None:
            probe = np.array([self._search(line) for line in lines]).reshape(lines.shape)
        # Row by row, unlike a matrix product, whose rounding depends on how many there are.
        return np.asarray(np.vecdot(probe, lines.astype(np.complex128)))

    def _probe_at(self, cell: float) -> NDArray[np.complex128]:
        return np.asarray(self._window * np.exp(-self._turn * cell), np.complex128)

    def _search(self, line: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """The probe for the strongest echo, placed between cells by a parabola."""
        centred = line - (line * self._window).sum()
        level = np.abs(np.fft.ifft(centred * self._window, len(line) * _SEARCH_PADDING))
        first = _FIRST_CELL * _SEARCH_PADDING
        peak = first + int(level[first : self._last_cell * _SEARCH_PADDING - 1].argmax())
        before, top, after = level[peak - 1 : peak + 2]
        bend = 2 * top - before - after
        between = np.clip((after - before) / (2 * bend), -1, 1) if bend > 0 else 0.0
        return self._probe_at((peak + between) / _SEARCH_PADDING)
