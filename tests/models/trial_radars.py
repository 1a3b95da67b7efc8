"""The field trial's five kinds of radar, each with random hardware.

Pulse p of a frame sends the field ``sent[p]`` at ``time_s[p]``, and each channel listens with the
vector ``taken[p, channel]``. Its voltage at the frequency f is ``takenᵀ R(f) S(f) T(f) sent``.
R and T hold random imbalance and cross-talk, the delays of the cables, a standing wave and the
edges of a filter. A subclass sets the two vectors, and turns voltages into the samples that its
digitiser would give.

``table`` is the ``radar.toml`` that the radar's owner would write, which knows nothing of the
faults. ``faults`` maps some of the names in ``trial_site.FAULTS`` to their sizes.
"""

import numpy as np

from .physics import LIGHT_M_S, phasor, round_trip, through_cables

LINE_OVER_NOISE = 3e3
"""The amplitude of the delay line's echo over the noise in one sample: about 70 dB."""


def antenna(random, leak_db):
    """Return one side of the distortion: imbalance, and cross-talk within 3 dB of ``leak_db``."""
    leaks = [phasor(leak_db + random.uniform(-3, 3), random.uniform(0, 360)) for _ in "hv"]
    imbalance = phasor(random.uniform(-1.5, 1.5), random.uniform(-40, 40))
    return np.array([[1, leaks[0]], [leaks[1], imbalance]])


class Radar:
    """What all the kinds share. A subclass adds ``prepare()`` and ``digitise(volts, level)``."""

    range_m = 12.0
    """The range of the stand."""
    law = 2
    """An echo's amplitude falls as this power of the range."""
    beam_deg = 8.0
    period_s = 0.025
    """The time from one frame to the next."""
    special_faults = ("cables",)
    """The faults that this kind can have, beside those that any radar can."""

    def __init__(self, random, leak_db, faults):
        self.random, self.faults = random, faults
        self.receive, self.transmit = antenna(random, leak_db), antenna(random, leak_db)
        self.sent, self.taken = np.eye(2), np.stack([np.eye(2)] * 2)
        self.prepare()
        self.centre_hz = self.frequency_hz.mean()
        self.cell_m = LIGHT_M_S / (2 * np.ptp(self.frequency_hz))

    def response(self):
        """Return ``[frequency]``: a standing wave in the feed, and a filter of the eighth order."""
        across = (self.frequency_hz - self.centre_hz) / np.ptp(self.frequency_hz)
        level_db, cells, phase_deg = self.faults.get("standing_wave", (-np.inf, 0, 0))
        echo = phasor(level_db, phase_deg) * np.exp(-2j * np.pi * across * cells)
        edge = 10 ** (self.faults.get("filter_edge", 0) / 10) - 1
        return 1 / (1 - echo) / np.sqrt(1 + edge * (2 * across) ** 16)

    def voltages(self, matrices):
        """Return ``[..., pulse, channel, frequency]`` from ``[..., frequency, 2, 2]``."""
        cables_ns = self.faults.get("cables", [0] * 4)
        sides = through_cables(self.receive, self.transmit, self.frequency_hz, cables_ns)
        weights = np.einsum("pca,fai,fjb,pb->pcfij", self.taken, *sides, self.sent)
        return np.einsum("pcfij,...fij->...pcf", weights * self.response()[:, None, None], matrices)

    def noise(self, shape, level):
        return level * self.random.standard_normal(shape, np.float32)


class Stepped(Radar):
    """An X-band VNA that sends h and then v, and receives both at once."""

    special_faults = ("cables", "iq_imbalance")

    def prepare(self):
        self.frequency_hz = np.linspace(9.5e9, 10.5e9, 401)
        self.time_s = np.arange(2) * 2e-3
        self.table = {"kind": "stepped", "band_hz": [9.5e9, 10.5e9], "steps": 401, "sweep_s": 2e-3}

    def digitise(self, volts, level):
        noise = self.noise((*volts.shape, 2), level / 2**0.5).view(np.complex64)[..., 0]
        samples, gain = volts + noise, self.faults.get("iq_imbalance", 1)
        return (samples.real + 1j * (gain * samples).imag).astype(np.complex64)


class CoherentOnReceive(Stepped):
    """A Ka-band VNA that sends a vertical field through two imperfect quarter-wave plates."""

    special_faults = ("cables", "iq_imbalance", "plates")

    def prepare(self):
        settings = {"v": (0, 0), "45": (0, 45), "lhc": (45, 0), "rhc": (-45, 0)}
        self.frequency_hz, self.time_s = np.linspace(34e9, 35e9, 401), np.arange(4) * 2e-3
        self.transmit = np.array([[1, self.transmit[0, 1]], [self.transmit[0, 1], 1]])
        slow = [phasor(-0.2, self.random.uniform(-94, -86)) for _ in "12"]

        def plate(angle_deg, factor):
            axis = np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
            return factor * np.eye(2) + (1 - factor) * np.outer(axis, axis)

        turned = np.array(list(settings.values())) + self.faults.get("plates", 0)
        self.sent = np.array([plate(a, slow[0]) @ plate(b, slow[1]) @ [0, 1] for a, b in turned])
        self.taken = np.stack([np.eye(2)] * 4)
        band = {"band_hz": [34e9, 35e9], "steps": 401, "sweep_s": 2e-3}
        self.table = {"kind": "coherent_on_receive", "states": list(settings), **band}
        if "cables" in self.faults:  # one feed transmits
            self.faults["cables"][2:] = 0


class Chirp(Radar):
    """A Ka-band chirp radar with real samples, a reference channel and trigger jitter."""

    def prepare(self):
        self.frequency_hz, self.time_s = 34.8e9 + np.arange(280) * 2e9 / 1024, np.arange(2) * 1e-4
        self._pulse = np.fft.rfft(np.cos(np.pi * 2.7e15 * (np.arange(400) / 2e9) ** 2), 1024)[:280]
        self._pulse /= np.abs(self._pulse[20:240]).mean() / 1024**0.5
        self.table = {
            "kind": "chirp", "sample_rate_hz": 2e9, "samples_per_pulse": 1024,
            "band_hz": [8e6, 508e6], "carrier_hz": 34.8e9, "pulse_interval_s": 1e-4,
        }  # fmt: skip

    def digitise(self, volts, level):
        jitter = self.random.uniform(0, 2, (*volts.shape[:2], 1, 1)) * np.arange(280) / 1024
        channels = np.concatenate([volts, np.full_like(volts[:, :, :1], 1e4 * level)], axis=2)
        samples = np.fft.irfft(channels * self._pulse * np.exp(-2j * np.pi * jitter), 1024)
        return (samples + self.noise(samples.shape, level)).astype(np.float32)


class Switched(Radar):
    """A Ku-band FM-CW radar with one mixer, which measures one element in each sweep."""

    special_faults = ("cables", "bend")

    def prepare(self):
        self._sweep(13.5e9, 500e6, 1024, 1e6)
        self.time_s = np.arange(4) * 1.024e-3
        self.sent, self.taken = np.eye(2)[[0, 1, 0, 1]], np.eye(2)[[0, 0, 1, 1], None]
        self.table |= {"channels": ["hh", "hv", "vh", "vv"]}

    def _sweep(self, carrier_hz, excursion_hz, samples, rate_hz):
        across = np.arange(samples) / samples - 0.5
        bend = self.faults.get("bend", 0) * (8 * across**2 - 1)
        self.frequency_hz = carrier_hz + excursion_hz * (across + bend)
        self.table = {
            "kind": "fmcw", "sample_rate_hz": rate_hz, "samples_per_sweep": samples,
            "excursion_hz": excursion_hz, "carrier_hz": carrier_hz,
        }  # fmt: skip

    def digitise(self, volts, level):
        return (volts[:, :, 0].real + self.noise(volts[:, :, 0].shape, level / 2)).astype("f4")


class Polarizer(Switched):
    """The S-band FM-CW radar of Unal et al. (1994): one antenna, a polarizer and a delay line."""

    range_m, law, beam_deg, period_s = 700.0, 1, 2.0, 0.04
    special_faults = ("bend", "polarizer", "line_echo")
    line_m = 379.3

    def prepare(self):
        self._sweep(3.315e9, 9.88e6, 256, 204.8e3)
        self.time_s, self.receive = np.arange(32) * 1.25e-3, self.transmit.T
        lag_s, swing_deg, phase_rad, loss_db = self.faults.get("polarizer", (0, 90, 0.45, 0))
        swing = np.sin(2 * np.pi * (self.time_s + lag_s) / 0.04)
        angle = np.radians(135 - swing_deg * swing)
        level = np.exp(1j * phase_rad * swing**2) * 10 ** (-loss_db * swing**2 / 40)
        self.sent = np.stack([np.cos(angle), np.sin(angle)], axis=1) * level[:, None]
        self.taken = self.sent[:, None]
        self.table |= {
            "delay_line_m": self.line_m,
            "polarizer": {"sweeps_per_period": 32},
            "processing": {"range_law": "inverse"},
        }

    def digitise(self, volts, level):
        line = LINE_OVER_NOISE * level * round_trip(self.frequency_hz, self.line_m)
        return super().digitise(volts + line, level)
