"""Five radars from their physics, with random hardware. Nothing here comes from Sinclair."""

import numpy as np

C = 299_792_458.0


def phasor(db, deg):
    return 10 ** (db / 20) * np.exp(1j * np.radians(deg))


def antenna(random, leak_db):
    """One side of the distortion: imbalance, and cross-talk at about that level."""
    leaks = [phasor(leak_db + random.uniform(-3, 3), random.uniform(0, 360)) for _ in "hv"]
    imbalance = phasor(random.uniform(-1.5, 1.5), random.uniform(-40, 40))
    return np.array([[1, leaks[0]], [leaks[1], imbalance]])


class Radar:
    """Pulse p sends ``sent[p]`` at ``time_s[p]``, and listens with ``taken[p, channel]``."""

    range_m, law, beam_deg = 12.0, 2, 8.0
    period_s = 0.025
    faults = ("cables",)
    """Those that only some radars can have."""

    def __init__(self, random, leak_db, off):
        self.random, self.off = random, off
        self.receive, self.transmit = antenna(random, leak_db), antenna(random, leak_db)
        self.sent, self.taken = np.eye(2), np.stack([np.eye(2)] * 2)
        self.prepare()
        self.centre_hz = self.frequency_hz.mean()

    def voltages(self, matrices):
        """``[..., pulse, channel, frequency]`` from ``[..., frequency, 2, 2]``."""
        late = np.exp(-2e-9j * np.pi * self.frequency_hz[:, None] * self.off.get("cables", [0] * 4))
        receive, transmit = late[:, :2, None] * self.receive, self.transmit * late[:, None, 2:]
        weights = np.einsum("pca,fai,fjb,pb->pcfij", self.taken, receive, transmit, self.sent)
        return np.einsum("pcfij,...fij->...pcf", weights, matrices)

    def noise(self, shape, level):
        return level * self.random.standard_normal(shape, np.float32)


class Stepped(Radar):
    def prepare(self):
        self.frequency_hz = np.linspace(9.5e9, 10.5e9, 401)
        self.time_s = np.arange(2) * 2e-3
        self.table = {"kind": "stepped", "band_hz": [9.5e9, 10.5e9], "steps": 401, "sweep_s": 2e-3}

    def digitise(self, volts, level):
        noise = self.noise((*volts.shape, 2), level / 2**0.5).view(np.complex64)[..., 0]
        return (volts + noise).astype(np.complex64)


class CoherentOnReceive(Stepped):
    faults = ("cables", "plates")

    def prepare(self):
        settings = {"v": (0, 0), "45": (0, 45), "lhc": (45, 0), "rhc": (-45, 0)}
        self.frequency_hz, self.time_s = np.linspace(34e9, 35e9, 401), np.arange(4) * 2e-3
        self.transmit = np.array([[1, self.transmit[0, 1]], [self.transmit[0, 1], 1]])
        slow = [phasor(-0.2, self.random.uniform(-94, -86)) for _ in "12"]

        def plate(angle_deg, factor):
            axis = np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
            return factor * np.eye(2) + (1 - factor) * np.outer(axis, axis)

        turned = np.array(list(settings.values())) + self.off.get("plates", 0)
        self.sent = np.array([plate(a, slow[0]) @ plate(b, slow[1]) @ [0, 1] for a, b in turned])
        self.taken = np.stack([np.eye(2)] * 4)
        band = {"band_hz": [34e9, 35e9], "steps": 401, "sweep_s": 2e-3}
        self.table = {"kind": "coherent_on_receive", "states": list(settings), **band}
        if "cables" in self.off:  # one feed transmits
            self.off["cables"][2:] = 0


class Chirp(Radar):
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
    faults = ("cables", "bend")

    def prepare(self):
        self._sweep(13.5e9, 500e6, 1024, 1e6)
        self.time_s = np.arange(4) * 1.024e-3
        self.sent, self.taken = np.eye(2)[[0, 1, 0, 1]], np.eye(2)[[0, 0, 1, 1], None]
        self.table |= {"channels": ["hh", "hv", "vh", "vv"]}

    def _sweep(self, carrier_hz, excursion_hz, samples, rate_hz):
        across = np.arange(samples) / samples - 0.5
        bend = self.off.get("bend", 0) * (8 * across**2 - 1)
        self.frequency_hz = carrier_hz + excursion_hz * (across + bend)
        self.table = {
            "kind": "fmcw", "sample_rate_hz": rate_hz, "samples_per_sweep": samples,
            "excursion_hz": excursion_hz, "carrier_hz": carrier_hz,
        }  # fmt: skip

    def digitise(self, volts, level):
        return (volts[:, :, 0].real + self.noise(volts[:, :, 0].shape, level / 2)).astype("f4")


class Polarizer(Switched):
    range_m, law, beam_deg, period_s = 700.0, 1, 2.0, 0.04
    faults = ("bend", "polarizer", "line_echo")
    line_m = 379.3

    def prepare(self):
        self._sweep(3.315e9, 9.88e6, 256, 204.8e3)
        self.time_s, self.receive = np.arange(32) * 1.25e-3, self.transmit.T
        lag_s, swing_deg, phase_rad, loss_db = self.off.get("polarizer", (0, 90, 0.45, 0))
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
        line = 3e3 * level * np.exp(-4j * np.pi * self.frequency_hz * self.line_m / C)
        return super().digitise(volts + line, level)
