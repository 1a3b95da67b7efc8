"""Rain before a stepped radar, as a Gaussian random signal in each range cell.

Each cell's echo has a Gaussian Doppler spectrum, which makes it far quicker to draw than single
drops. The wave loses power, and H falls behind V, in the rain that it passes through. The radar is
ideal, fills its band with ``STEPS`` steps, and sends H and V in turn, half a frame apart.
"""

from dataclasses import dataclass

import numpy as np

from .physics import LIGHT_M_S

STEPS, BAND_HZ, SWEEP_S, BEAM_DEG = 128, 2.5e6, 2e-4, 2.0
CELL_M = LIGHT_M_S / 2 / BAND_HZ * (STEPS - 1) / STEPS
RANGE_M = np.arange(STEPS) * CELL_M


@dataclass
class Shower:
    """Uniform rain within ``reach_m``. The loss and the phase are one way, for each kilometre."""

    carrier_hz: float = 9.4e9
    zh_dbz: float = 30.0
    zdr_db: float = 1.5
    ldr_db: float = -25.0
    correlation: float = 0.99
    velocity_m_s: float = 4.0
    width_m_s: float = 2.0
    loss_db_km: float = 0.0
    differential_db_km: float = 0.0
    kdp_deg_km: float = 0.0
    reach_m: tuple = (500.0, 6000.0)
    noise: float = 1e-9

    @property
    def band_hz(self):
        return self.carrier_hz, self.carrier_hz + BAND_HZ

    def path_km(self, range_m):
        """Return the length of rain on the way to a range and back."""
        return 2 * (np.clip(range_m, *self.reach_m) - self.reach_m[0]) / 1e3

    def record(self, frames, random):
        """Return ``[frame, transmit, receive, step]``."""
        wavelength_m = LIGHT_M_S / self.carrier_hz
        inside = (self.reach_m[0] < RANGE_M) & (self.reach_m[1] > RANGE_M)
        range_m, km = RANGE_M[inside], self.path_km(RANGE_M[inside])
        volume = np.pi * (range_m * np.radians(BEAM_DEG)) ** 2 / (8 * np.log(2)) * CELL_M
        eta = np.pi**5 * 0.93 * 10 ** (self.zh_dbz / 10) * 1e-18 / wavelength_m**4
        size = np.sqrt(eta * volume / (4 * np.pi)) / range_m**2
        h = 10 ** (-self.loss_db_km * km / 40) * np.exp(-0.5j * np.radians(self.kdp_deg_km * km))
        v = 10 ** ((self.differential_db_km - self.loss_db_km) * km / 40)

        own, other, cross = self._fading((3, len(range_m)), 2 * frames, wavelength_m, random)
        vv = self.correlation * own + np.sqrt(1 - self.correlation**2) * other
        vv *= (10 ** (-self.zdr_db / 20) * size * v * v)[:, None]
        cross *= (10 ** (self.ldr_db / 20) * size * h * v)[:, None]
        hh = own * (size * h * h)[:, None]
        cells = np.zeros((frames, 2, 2, STEPS), complex)
        by_pulse = [[hh[:, ::2], cross[:, ::2]], [cross[:, 1::2], vv[:, 1::2]]]
        cells[..., inside] = np.moveaxis(by_pulse, -1, 0)
        noise = self.noise * random.standard_normal((*cells.shape, 2)) @ [1, 1j]
        return (np.fft.fft(cells) + noise).astype(np.complex64)

    def _fading(self, shape, pulses, wavelength_m, random):
        """Return ``[*shape, pulse]`` of unit power. It is cut from a longer, periodic series."""
        length = pulses + 512
        speeds = -np.fft.fftfreq(length, SWEEP_S) * wavelength_m / 2
        spectrum = np.exp(-(((speeds - self.velocity_m_s) / self.width_m_s) ** 2) / 2)
        used = spectrum > 1e-8
        lines = random.standard_normal((*shape, used.sum(), 2)) @ [1, 1j]
        tones = np.exp(2j * np.pi * np.outer(np.flatnonzero(used), np.arange(pulses)) / length)
        return lines * np.sqrt(spectrum[used] / spectrum.sum() / 2) @ tones
