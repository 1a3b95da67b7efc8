"""An FM-CW radar that is not as its description says, for the instrument's self-calibration.

The beat is that of ``fmcw.py``, ``conj(V) exp(4πi f r / c)``, with these faults. The sweep is
nonlinear, so f departs from a straight line. The polarizer's lag, swing, rest angle, phase and loss
differ from the nominal ones, and it may turn during a sweep. The antenna has cross-talk, and the
path may be dispersive.
"""

from dataclasses import dataclass

import numpy as np

from .fmcw import falls, interval_s, sweep_count
from .physics import INDEX, LIGHT_M_S

# Arbitrary distortions: of a polarizer's one antenna, and of a switched radar's two sides.
ANTENNA = np.array([[1, 0.006 - 0.004j], [-0.005 - 0.006j, 1.03 * np.exp(-0.03j)]])
RECEIVE = np.array([[1, 0.03 + 0.04j], [0.02 - 0.03j, 0.7 + 0.5j]])
TRANSMIT = np.array([[1, -0.01 + 0.05j], [0.04, 1.0 - 0.4j]])


@dataclass
class FaultyFmcw:
    """The radar as it really is. The defaults are the nominal values."""

    radar: object
    """The description, of which only the plain fields are read."""
    sag: object = np.zeros_like
    """The error of the frequency, in excursions, given the place in the band (0 to 1)."""
    lag_s: float = 0.0
    swing_deg: float = 90.0
    rest_deg: float = 45.0
    phase_rad: float = 0.45
    """The polarizer's one-way phase at the ends of its swing."""
    loss_db: float = 0.0
    """The polarizer's two-way loss at the ends of its swing."""
    turns: bool = False
    """Whether the polarizer goes on turning during a sweep."""
    dispersion_rad: float = 0.0
    """A quadratic phase in the targets' echoes, at the edges of the band."""
    line: float = 0.0
    """The amplitude of the delay line's echo."""
    noise: float = 1e-4
    seed: int = 0

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)

    def weights(self, sweep, along):
        """Return ``[n, 2, 2]``: what each element of S gives to this sweep's samples."""
        radar = self.radar
        if radar.polarizer is None:
            row, column = INDEX[radar.channels[sweep]]
            return np.outer(RECEIVE[row], TRANSMIT[:, column])[None]
        time_s = sweep * interval_s(radar) + self.lag_s
        time_s = np.full_like(along, time_s)
        if self.turns:
            time_s += along * radar.samples_per_sweep / radar.sample_rate_hz
        s = np.sin(2 * np.pi * time_s / (sweep_count(radar) * interval_s(radar)))
        angle = np.radians(180 - self.rest_deg - self.swing_deg * s)
        field = np.stack([np.cos(angle), np.sin(angle)], axis=1) @ ANTENNA.T
        two_way = np.exp(2j * self.phase_rad * s**2) * 10 ** (-self.loss_db * s**2 / 20)
        return field[:, :, None] * field[:, None] * two_way[:, None, None]

    def record(self, *targets, frames=4, dtype=np.float32):
        """Return raw frames of ``(S, range_m)`` targets. S may be a function of the frequency."""
        radar, count = self.radar, self.radar.samples_per_sweep
        along, beat = np.arange(count) / count, np.zeros((sweep_count(radar), count), complex)
        for sweep in range(len(beat)):
            up = along[::-1] if falls(radar, sweep) else along
            hz = radar.carrier_hz + radar.excursion_hz * (up - 0.5 + self.sag(up))
            weights = self.weights(sweep, along)
            spread = np.exp(1j * self.dispersion_rad * (2 * up - 1) ** 2)
            for matrix, range_m in targets:
                voltage = (weights * (matrix(hz) if callable(matrix) else matrix)).sum(axis=(1, 2))
                path = np.exp(4j * np.pi * hz * range_m / LIGHT_M_S)
                beat[sweep] += (voltage * spread).conj() * path
            if self.line:
                beat[sweep] += self.line * np.exp(4j * np.pi * hz * radar.delay_line_m / LIGHT_M_S)
        noise = self.noise * self.random.standard_normal((frames, *beat.shape, 2)) @ [1, 1j]
        samples = beat + noise
        return (samples if np.dtype(dtype).kind == "c" else samples.real).astype(dtype)
