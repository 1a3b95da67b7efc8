"""Calibration targets before a radar with cross-talk, cables, clutter and noise.

A target at the range r gives ``R S(f) T exp(-4πi f r / c) / r²``, where R and T include a delay in
each of the four cables. The targets may move from one pulse to the next, while the clutter stands
still. The result is sampled as a stepped, chirp, switched FM-CW or coherent-on-receive radar would
sample it.

The model reads a radar's ``kind``, ``transmit``, ``channels``, ``frequency_hz``, ``frame_shape``
and ``bins``.
"""

from dataclasses import dataclass, field

import numpy as np

from .physics import INDEX, round_trip, through_cables
from .targets import mirror_gain

# Arbitrary distortions, with cross-talk of about -26 dB.
RECEIVE = np.array([[1, 0.04 + 0.03j], [-0.02 + 0.04j, 0.7 + 0.5j]])
TRANSMIT = np.array([[1, 0.05j], [0.03 - 0.03j, 1.05 - 0.3j]])
_PLATE_FIELDS = np.array([[0, 2], [1 - 1j, 1 - 1j], [1 + 1j, 1 - 1j], [-1 - 1j, 1 - 1j]]).T / 2
"""``[(h, v), state]``: what ideal quarter-wave plates send as v, 45°, lhc and rhc."""
_PULSE_SAMPLES = 512
"""A chirp radar's ``samples_per_pulse`` has to be this. The chirp fills half of the samples."""


@dataclass
class CalibrationRange:
    """A radar with its faults, on its site. An echo is ``(matrices(frequency_hz), range_m)``."""

    radar: object
    receive: np.ndarray = field(default_factory=lambda: RECEIVE)
    transmit: np.ndarray = field(default_factory=lambda: TRANSMIT)
    cables_ns: tuple = (0, 0, 0, 0)
    """The delays of receive h and v, and then of transmit h and v."""
    moved_m: object = None
    """How far the targets have moved away, as a function of the time in frames."""
    clutter: tuple = ()
    """Echoes that are in every recording."""
    noise: float = 1e-5
    frames: int = 8
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    two_way_gain: object = None
    """The antennas' gain in amplitude towards a target, as a function of range and frequency."""

    def record(self, *echoes):
        """Return the raw frames of these echoes and the clutter."""
        seen = self._matrices(echoes)
        if self.radar.kind == "fmcw":
            return self._beat(seen)
        fields = self._received_fields(seen)
        return self._pulses(fields) if self.radar.kind == "chirp" else fields.astype("c8")

    def _matrices(self, echoes):
        """Return ``[frame, pulse, frequency, 2, 2]``: the distorted scene during each pulse."""
        hz, pulses = self.radar.frequency_hz, self.radar.frame_shape[0]
        receive, transmit = through_cables(self.receive, self.transmit, hz, self.cables_ns)
        times = np.arange(self.frames)[:, None] + np.arange(pulses) / pulses
        seen = np.zeros((self.frames, pulses, len(hz), 2, 2), complex)
        for index, (target, range_m) in enumerate([*echoes, *self.clutter]):
            moves = self.moved_m is not None and index < len(echoes)
            path_m = range_m + (self.moved_m(times) if moves else np.zeros((1, 1)))
            path = round_trip(hz, path_m[..., None]) / range_m**2
            if radius_m := getattr(target, "mirror_radius_m", 0):
                path = path * mirror_gain(radius_m, range_m)
            if self.two_way_gain is not None:
                path = path * self.two_way_gain(range_m, hz)
            seen += path[..., None, None] * (receive @ target(hz) @ transmit)
        return seen

    def _beat(self, seen):
        sweeps = [seen[:, k, :, *INDEX[name]] for k, name in enumerate(self.radar.channels)]
        clean = 2 * np.stack(sweeps, 1).real
        return (clean + self.noise * self.random.standard_normal(clean.shape)).astype("f4")

    def _received_fields(self, seen):
        """Return ``[frame, pulse, receiver, frequency]``, with noise."""
        radar = self.radar
        if radar.kind == "coherent_on_receive":
            sent, receivers = _PLATE_FIELDS, [0, 1]
        else:
            sent = np.eye(2)[:, ["hv".index(name) for name in radar.transmit]]
            receivers = ["hv".index(name) for name in radar.channels if name != "ref"]
        fields = np.einsum("npfij,jp->npif", seen, sent)[:, :, receivers]
        return fields + self.noise * (self.random.standard_normal((*fields.shape, 2)) @ [1, 1j])

    def _pulses(self, fields):
        """Return I/Q pulses. A reference channel, which has to be the last, is free of noise."""
        if "ref" in self.radar.channels:
            fields = np.concatenate([fields, np.ones_like(fields[:, :, :1])], 2)
        time = np.arange(_PULSE_SAMPLES // 2) - (_PULSE_SAMPLES // 2 - 1) / 2
        chirp = np.fft.fft(np.exp(1j * np.pi * time**2 / _PULSE_SAMPLES), _PULSE_SAMPLES)
        bins = np.array(self.radar.bins)
        spectra = np.zeros((*fields.shape[:3], _PULSE_SAMPLES), complex)
        spectra[..., bins] = fields * chirp[bins]
        return np.fft.ifft(spectra).astype("c8")
