"""A forward model of FM-CW radars that are not as described. It shares no code with Sinclair."""

from dataclasses import dataclass

import numpy as np

from tests.dsp.radars.fmcw.model import INDEX, C, falls, interval_s, sweep_count

ANTENNA = np.array([[1, 0.006 - 0.004j], [-0.005 - 0.006j, 1.03 * np.exp(-0.03j)]])
RECEIVE = np.array([[1, 0.03 + 0.04j], [0.02 - 0.03j, 0.7 + 0.5j]])
TRANSMIT = np.array([[1, -0.01 + 0.05j], [0.04, 1.0 - 0.4j]])


def rolled(matrix, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ matrix @ turn.T


SPHERE, DIHEDRAL, WIRE = np.eye(2), np.diag([1.0, -1.0]), np.diag([1.0, 0.0])


@dataclass
class Faulty:
    """The radar as it really is. ``sag`` gives the error of its frequency, in excursions."""

    radar: object
    sag: object = np.zeros_like
    lag_s: float = 0.0
    swing_deg: float = 90.0
    rest_deg: float = 45.0
    phase_rad: float = 0.45
    loss_db: float = 0.0
    turns: bool = False
    dispersion_rad: float = 0.0
    line: float = 0.0
    noise: float = 1e-4
    seed: int = 0

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)

    def weights(self, sweep, along):
        """``[n, 2, 2]``: what each element of S gives to this sweep's samples."""
        radar = self.radar
        if radar.polarizer is None:
            row, column = INDEX[radar.channels[sweep]]
            return np.outer(RECEIVE[row], TRANSMIT[:, column])[None]
        time_s = sweep * interval_s(radar) + self.lag_s
        time_s = time_s + self.turns * along * radar.samples_per_sweep / radar.sample_rate_hz
        s = np.sin(2 * np.pi * time_s / (sweep_count(radar) * interval_s(radar)))
        angle = np.radians(180 - self.rest_deg - self.swing_deg * s)
        field = np.stack([np.cos(angle), np.sin(angle)], axis=1) @ ANTENNA.T
        two_way = np.exp(2j * self.phase_rad * s**2) * 10 ** (-self.loss_db * s**2 / 20)
        return field[:, :, None] * field[:, None] * two_way[:, None, None]

    def record(self, *targets, frames=4, dtype=np.float32):
        """Each target is ``(S, range_m)``, and ``S`` may be a function of the frequency."""
        radar, count = self.radar, self.radar.samples_per_sweep
        along, beat = np.arange(count) / count, np.zeros((sweep_count(radar), count), complex)
        for sweep in range(len(beat)):
            up = along[::-1] if falls(radar, sweep) else along
            hz = radar.carrier_hz + radar.excursion_hz * (up - 0.5 + self.sag(up))
            weights = self.weights(sweep, along)
            spread = np.exp(1j * self.dispersion_rad * (2 * up - 1) ** 2)
            for matrix, range_m in targets:
                voltage = (weights * (matrix(hz) if callable(matrix) else matrix)).sum(axis=(1, 2))
                beat[sweep] += (voltage * spread).conj() * np.exp(4j * np.pi * hz * range_m / C)
            if self.line:
                beat[sweep] += self.line * np.exp(4j * np.pi * hz * radar.delay_line_m / C)
        noise = self.noise * self.random.standard_normal((frames, *beat.shape, 2)) @ [1, 1j]
        samples = beat + noise
        return (samples if np.dtype(dtype).kind == "c" else samples.real).astype(dtype)
