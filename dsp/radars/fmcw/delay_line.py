"""The radar's internal echo, which follows the drift of everything but the antennas."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...diagnostics import Diagnostic
from ...estimators.noise_floor import LOWER_QUARTILE, floor_from_quantile
from ...estimators.peaks import parabolic_peak
from ...estimators.power_statistics import exact_threshold
from ...windows import make_window
from .description import FmcwDescription
from .sweep_nonlinearity import swept
from .sweeps import SweepReader

DEAD_BELOW = 0.1
"""A delay line this much weaker than at calibration (20 dB) is missing, not drifting."""

_SEARCH_PADDING = 4
_FIRST_CELL = 2  # nearer than this lies only the mixer's offset
# The variation from sweep to sweep, over the line, that an echo worth 0.1 dB of it brings.
_POLARIZER_VARIATION, _SWITCHED_VARIATION = 0.0035, 0.012
_FALSE_ALARM = 1e-9


class DelayLine:
    """Measures the echo at ``delay_line_m``, or else the loop channel's strongest.

    The window is always Hann, so the value does not depend on how profiles are made. Its phase
    is that at the middle of the sweep, which hardly changes with an error in the range.
    """

    def __init__(self, radar: FmcwDescription, sweeps: SweepReader) -> None:
        channels, count = radar.channels or (), radar.samples_per_sweep
        self.rows = (channels.index("loop"),) if "loop" in channels else sweeps.rows
        """The sweeps to measure it in: without a loop channel, all that hold echoes."""
        self._sweeps = sweeps
        self._window = make_window("hann", count)
        self._turn = 2j * np.pi * (np.arange(count) - (count - 1) / 2) / count
        self._last_cell = count if radar.full_beat_band else count // 2
        self._probe: NDArray[np.complex128] | None = None
        if radar.delay_line_m is not None:
            range_m = radar.delay_line_m + radar.range_offset_m
            self._probe = self._probe_at(range_m / radar.resolution_m)

    def measure(self, lines: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """``[frame]``, from ``lines[frame, n]``: the mean rising sweep of :attr:`rows`."""
        probe, lines = self._probe, lines.copy()
        self._sweeps.straighten(lines[:, None])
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
        between, _ = parabolic_peak(*level[peak - 1 : peak + 2])
        return self._probe_at((peak + between) / _SEARCH_PADDING)


class IntrusionDetector:
    """Looks for an outside echo in the cell of a delay line that lies among the echoes.

    The line is the same in every sweep of a frame, and an echo changes with the polarization.
    """

    def __init__(self, radar: FmcwDescription, sweeps: SweepReader, delay_line_m: float) -> None:
        count, rows = radar.samples_per_sweep, len(sweeps.rows)
        cell = (delay_line_m + radar.range_offset_m) / radar.resolution_m
        self._window = make_window("hann", count)
        turns = cell * swept(np.arange(count) / count, radar.bend_terms)
        rising = self._window * np.exp(-2j * np.pi * turns)
        falling = np.roll(rising, -radar.falling_shift_samples)[::-1]
        self._rows, self._falling = list(sweeps.rows), radar.falling.take(sweeps.rows)
        self._probes = np.stack([rising, falling], axis=1).astype(np.complex64)
        # A polarizer leaves enough sweeps to allow for drift within a frame, and to show the noise.
        self._spare = rows - 5 if radar.polarizer is not None and rows >= 12 else 0
        steady = np.vander(np.arange(rows), 2 if self._spare else 1).astype(np.complex128)
        echoes = np.eye(rows, dtype=np.complex128)[:, 1:]
        if radar.polarizer is not None:
            echoes = radar.polarizer.design_matrix(radar.frame_duration_s)
        space = np.linalg.qr(np.column_stack([steady, echoes]), "complete")[0]
        self._varying = space[:, steady.shape[1] :].conj()
        self._terms = self._varying.shape[1] - self._spare
        self._least = _POLARIZER_VARIATION if radar.polarizer else _SWITCHED_VARIATION
        floor_looks = self._spare or count * self._terms // 8 / 2
        self._margin = exact_threshold(_FALSE_ALARM, self._terms, max(floor_looks, 2))

    @classmethod
    def of(cls, radar: FmcwDescription, sweeps: SweepReader) -> IntrusionDetector | None:
        """None if no echo can reach the line, or if one sweep is all there is to compare."""
        if radar.delay_line_m is None or "loop" in (radar.channels or ()) or len(sweeps.rows) < 2:
            return None
        return cls(radar, sweeps, radar.delay_line_m)

    def intruded(self, samples: NDArray[Any]) -> bool:
        """Judges each clean frame of ``samples[frame, sweep, n]``, and their mean."""
        lines = samples if len(self._rows) == samples.shape[1] else samples[:, self._rows]
        flat = lines.reshape(-1, lines.shape[2])
        if flat.dtype.kind == "c":
            both = flat @ self._probes
        else:
            both = (flat.astype(np.float32) @ self._probes.view(np.float32)).view(np.complex64)
        both = both.reshape(*lines.shape[:2], 2)
        voltages = np.where(self._falling, both[..., 1], both[..., 0]).conj().astype(np.complex128)
        voltages = np.vstack([voltages, voltages.mean(axis=0)])
        power = np.abs(voltages @ self._varying) ** 2
        varying = power[:, : self._terms].sum(axis=1)
        found = varying > len(self._rows) * np.abs(self._least * voltages.mean(axis=1)) ** 2
        if not found.any():
            return False
        noise = power[:, self._terms :].mean(axis=1) if self._spare else self._floor(lines)
        return bool((found & (varying > self._margin * noise)).any())

    def _floor(self, lines: NDArray[Any]) -> NDArray[np.float64]:
        """The noise in a cell of each frame and of their mean, from the quietest quarter."""
        power = np.abs(np.fft.fft(lines * self._window)) ** 2
        each = floor_from_quantile(power, LOWER_QUARTILE, axis=(1, 2))
        return np.append(each, each.mean() / len(each))


def intrusion_warning(radar: FmcwDescription) -> Diagnostic:
    """The cause and the remedy, for when an :class:`IntrusionDetector` has found an echo."""
    clear_m = 4 * radar.resolution_m
    return Diagnostic(
        "echo_on_delay_line",
        "An outside echo shares the delay line's cell. It is taken for a change of gain, so the "
        f"level and phase of every cell may be wrong. Keep {clear_m:.3g} m either side of the line "
        "clear, or move the line to an empty range, or calibrate without delay_line_m.",
    )
