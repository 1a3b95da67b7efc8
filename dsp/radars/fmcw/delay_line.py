"""An FM-CW radar's internal delay line, which shows the drift of everything but the antennas.

The line gives a fixed echo, either in a "loop" channel of its own or in one cell among the real
echoes. :class:`DelayLine` measures that echo, and ``frames.py`` divides each frame by its change
since the calibration. An outside echo in the same cell would be taken for drift, so
:class:`IntrusionDetector` looks for one.

Both classes read one cell with a *probe*: a Hann window times that cell's complex tone. The dot
product of a probe and a sweep is the windowed DFT at that cell, which need not be a whole number.
"""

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
"""A line whose amplitude falls under this share (-20 dB) of its calibrated value is missing.

The limit is a chosen one, far beyond any drift.
"""

# The search for the line zero-pads its FFT so many times, so that a parabola fits the peak well.
_SEARCH_PADDING = 4
# The search starts at this cell, because the mixer's DC offset fills the Hann main lobe before it.
_FIRST_CELL = 2
# An outside echo that changes the line's level by 0.1 dB makes the cell vary from sweep to sweep by
# about this share of the line. Less variation than that is not reported.
_POLARIZER_VARIATION = 0.0035
_SWITCHED_VARIATION = 0.012
# The chance that noise passes for an intrusion in one frame. It is a chosen value, which gives
# about one false warning in a year if 25 frames are tested each second.
_FALSE_ALARM_RATE = 1e-9
# With a polarizer, the model of the cell has five terms: a constant, a linear drift and three
# elements. With at least 12 sweeps, a chosen minimum, seven or more are left over to show the
# noise.
_POLARIZER_MODEL_TERMS = 5
_MIN_SWEEPS_TO_SHOW_NOISE = 12
# The warning asks for so many clear cells on each side: twice the half-width of the Hann main lobe.
_CLEAR_CELLS = 4


class DelayLine:
    """Measures the echo at ``delay_line_m``, or else the strongest echo in the loop channel.

    The window is always Hann, so the value does not depend on how profiles are made. The phase is
    that at the middle of the sweep, which hardly changes with an error in the range.
    """

    def __init__(self, radar: FmcwDescription, reader: SweepReader) -> None:
        channels = radar.channels or ()
        count = radar.samples_per_sweep
        self.sweeps = (channels.index("loop"),) if "loop" in channels else reader.echo_sweeps
        """The sweeps that show the line: the loop channel, or else all that hold echoes."""
        self._reader = reader
        self._window = make_window("hann", count)
        self._exponent_per_cell = 2j * np.pi * (np.arange(count) - (count - 1) / 2) / count
        self._last_cell = count if radar.full_beat_band else count // 2
        self._probe: NDArray[np.complex128] | None = None
        if radar.delay_line_m is not None:
            range_m = radar.delay_line_m + radar.range_offset_m
            self._probe = self._probe_at(range_m / radar.resolution_m)

    def measure(self, beats: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """Return the line's echo in each of ``beats[frame, n]``, the mean of :attr:`sweeps`."""
        beats = beats.copy()
        self._reader.linearize(beats[:, None])
        probe = self._probe
        if probe is None:
            probe = np.array([self._search(beat) for beat in beats]).reshape(beats.shape)
        # vecdot works frame by frame. A matrix product's rounding depends on the number of frames.
        return np.asarray(np.vecdot(probe, beats.astype(np.complex128)))

    def _probe_at(self, cell: float) -> NDArray[np.complex128]:
        return np.asarray(self._window * np.exp(-self._exponent_per_cell * cell), np.complex128)

    def _search(self, beat: NDArray[np.complex64]) -> NDArray[np.complex128]:
        """Return the probe for the strongest echo, which a parabola places between cells."""
        centred = beat - (beat * self._window).sum()
        level = np.abs(np.fft.ifft(centred * self._window, len(beat) * _SEARCH_PADDING))
        first = _FIRST_CELL * _SEARCH_PADDING
        peak = first + int(level[first : self._last_cell * _SEARCH_PADDING - 1].argmax())
        offset, _ = parabolic_peak(*level[peak - 1 : peak + 2])
        return self._probe_at((peak + offset) / _SEARCH_PADDING)


class IntrusionDetector:
    """Looks for an outside echo in the cell of a delay line that lies among the echoes.

    The line is the same in every sweep of a frame, whereas an echo changes with the polarization.
    So the cell's voltages are projected onto the ways in which an echo can vary from sweep to
    sweep. An echo is reported if that variation is large enough to matter, and passes a CFAR
    threshold.
    """

    def __init__(self, radar: FmcwDescription, reader: SweepReader, delay_line_m: float) -> None:
        self._sweeps = list(reader.echo_sweeps)
        self._falling = radar.falling.take(self._sweeps)
        self._window = make_window("hann", radar.samples_per_sweep)
        self._probes = _raw_probes(radar, delay_line_m, self._window)
        self._noise_terms = 0
        if radar.polarizer is not None and len(self._sweeps) >= _MIN_SWEEPS_TO_SHOW_NOISE:
            self._noise_terms = len(self._sweeps) - _POLARIZER_MODEL_TERMS
        self._basis = _varying_basis(radar, len(self._sweeps), allow_drift=self._noise_terms > 0)
        self._echo_terms = self._basis.shape[1] - self._noise_terms
        self._min_variation = _POLARIZER_VARIATION if radar.polarizer else _SWITCHED_VARIATION
        # Without noise terms, the floor is the lower quartile of all cells. That counts as a mean
        # of only 1/16 as many looks, which is a chosen, cautious allowance.
        floor_looks = self._noise_terms or radar.samples_per_sweep * self._echo_terms // 8 / 2
        self._threshold = exact_threshold(_FALSE_ALARM_RATE, self._echo_terms, max(floor_looks, 2))

    @classmethod
    def for_radar(cls, radar: FmcwDescription, reader: SweepReader) -> IntrusionDetector | None:
        """Return a detector, or None if no echo can reach the line or there is only one sweep."""
        has_loop = "loop" in (radar.channels or ())
        if radar.delay_line_m is None or has_loop or len(reader.echo_sweeps) < 2:
            return None
        return cls(radar, reader, radar.delay_line_m)

    def finds_echo(self, samples: NDArray[Any]) -> bool:
        """Return whether any of the clean ``samples[frame, sweep, n]``, or their mean, has an echo.

        The mean of the frames shows a steady echo that is too weak to be seen in one frame.
        """
        sweeps = samples if len(self._sweeps) == samples.shape[1] else samples[:, self._sweeps]
        voltages = self._voltages(sweeps)
        voltages = np.vstack([voltages, voltages.mean(axis=0)])
        power = np.abs(voltages @ self._basis) ** 2
        variation = power[:, : self._echo_terms].sum(axis=1)
        harmless = len(self._sweeps) * np.abs(self._min_variation * voltages.mean(axis=1)) ** 2
        matters = variation > harmless
        if not matters.any():
            return False
        if self._noise_terms:
            noise = power[:, self._echo_terms :].mean(axis=1)
        else:
            noise = self._noise_floor(sweeps)
        return bool((matters & (variation > self._threshold * noise)).any())

    def _voltages(self, sweeps: NDArray[Any]) -> NDArray[np.complex128]:
        """Return the voltage in the line's cell, ``[frame, sweep]``."""
        flat = sweeps.reshape(-1, sweeps.shape[2])
        if flat.dtype.kind == "c":
            probed = flat @ self._probes
        else:  # a real matrix product does the same without making the samples complex
            probed = (flat.astype(np.float32) @ self._probes.view(np.float32)).view(np.complex64)
        probed = probed.reshape(*sweeps.shape[:2], 2)
        return np.where(self._falling, probed[..., 1], probed[..., 0]).conj().astype(np.complex128)

    def _noise_floor(self, sweeps: NDArray[Any]) -> NDArray[np.float64]:
        """Return the noise power in one cell of each frame, and last that of the frames' mean."""
        power = np.abs(np.fft.fft(sweeps * self._window)) ** 2
        floors = floor_from_quantile(power, LOWER_QUARTILE, axis=(1, 2))
        return np.append(floors, floors.mean() / len(floors))


def line_tone(radar: FmcwDescription, delay_line_m: float) -> NDArray[np.complex128]:
    """Return ``[n]``: the line's unit beat signal in a rising sweep, as that was sampled."""
    count = radar.samples_per_sweep
    cell = (delay_line_m + radar.range_offset_m) / radar.resolution_m
    cycles = cell * swept(np.arange(count) / count, radar.bend_terms)
    return np.asarray(np.exp(-2j * np.pi * cycles))


def _raw_probes(
    radar: FmcwDescription, delay_line_m: float, window: NDArray[np.float64]
) -> NDArray[np.complex64]:
    """Return ``[n, (rising, falling)]``: the line's probes for sweeps as they were sampled."""
    rising = window * line_tone(radar, delay_line_m)
    falling = np.roll(rising, -radar.falling_shift_samples)[::-1]
    return np.stack([rising, falling], axis=1).astype(np.complex64)


def _varying_basis(
    radar: FmcwDescription, sweeps: int, allow_drift: bool
) -> NDArray[np.complex128]:
    """Return ``[sweep, term]``: an orthonormal basis for all variation that is not the line's own.

    The line is constant over a frame, or drifts linearly if ``allow_drift``. The first terms span
    what an echo can do, and any that follow hold only noise.
    """
    line = np.vander(np.arange(sweeps), 2 if allow_drift else 1).astype(np.complex128)
    echo = np.eye(sweeps, dtype=np.complex128)[:, 1:]
    if radar.polarizer is not None:
        echo = radar.polarizer.design_matrix(radar.frame_duration_s)
    basis = np.linalg.qr(np.column_stack([line, echo]), "complete")[0]
    return np.asarray(basis[:, line.shape[1] :].conj())


def intrusion_warning(radar: FmcwDescription) -> Diagnostic:
    """Return the warning to give when an :class:`IntrusionDetector` has found an echo."""
    clear_m = _CLEAR_CELLS * radar.resolution_m
    return Diagnostic(
        "echo_on_delay_line",
        "An outside echo shares the delay line's cell. It is taken for a change of gain, so the "
        f"level and phase of every cell may be wrong. Keep {clear_m:.3g} m either side of the line "
        "clear, or move the line to an empty range, or calibrate without delay_line_m.",
    )
