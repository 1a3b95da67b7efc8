"""Radars in the field, from physics alone: nothing here comes from Sinclair's simulator."""

from dataclasses import dataclass, field, replace

import numpy as np

from sinclair.dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SteppedRadar, point_quality
from sinclair.service.campaign import Step, measure, solve
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain

LIGHT_M_S = 299_792_458.0
BAND_HZ = (34.5e9, 35.5e9)
RADARS = {
    "stepped": SteppedRadar(BAND_HZ, 301),
    "chirp": ChirpRadar(1e9, 512, (-2.5e8, 2.5e8), 35e9),
    "fmcw": FmcwRadar(1e6, 512, 1e9, 35e9, channels=("hh", "vv", "hv", "vh")),
    "plates": CoherentOnReceiveRadar(BAND_HZ, 301),
}
RECEIVE = np.array([[1, 0.04 + 0.03j], [-0.02 + 0.04j, 0.7 + 0.5j]])
TRANSMIT = np.array([[1, 0.05j], [0.03 - 0.03j, 1.05 - 0.3j]])
_SENT = np.array([[0, 2], [1 - 1j, 1 - 1j], [1 + 1j, 1 - 1j], [-1 - 1j, 1 - 1j]]).T / 2


def turned(matrix, roll_deg):
    cos, sin = np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg))
    return np.array([[cos, -sin], [sin, cos]]) @ matrix @ np.array([[cos, sin], [-sin, cos]])


def sphere(diameter_m=0.3):
    """Large enough to be a mirror at its front."""
    return lambda f: np.multiply.outer(
        -diameter_m / 4 * np.exp(2j * np.pi * f * diameter_m / LIGHT_M_S), np.eye(2)
    )


def trihedral(edge_m=0.05):
    return lambda f: np.multiply.outer(edge_m**2 * f / LIGHT_M_S / 3**0.5, np.eye(2))


def dihedral(roll_deg, side_m=0.03):
    pattern = turned(np.diag([-1, 1]), roll_deg)
    return lambda f: np.multiply.outer(2**0.5 * side_m**2 * f / LIGHT_M_S, pattern)


def wire(roll_deg, rcs_dbsm=-8):
    return fixed(turned(np.diag([1, 0]), roll_deg) * (10 ** (rcs_dbsm / 10) / 4 / np.pi) ** 0.5)


def fixed(matrix):
    return lambda f: np.multiply.outer(np.ones(len(f)), matrix)


def step(name, kind, range_m=12, **keys):
    own = {key: keys.pop(key) for key in list(keys) if key in Step.model_fields}
    return Step(name=name, target={"kind": kind, **keys}, range_m=range_m, **own)


def corner(roll_deg, side_m=0.03, **keys):
    sides = {"width_m": side_m, "height_m": side_m, "roll_deg": roll_deg}
    return step(f"at {roll_deg:g}", "dihedral", **sides, **keys), dihedral(roll_deg, side_m)


BALL = step("ball", "sphere", diameter_m=0.3), sphere()
WIRE_TEST = step("wire", "wire", 18, rcs_dbsm=-8, roll_deg=45, test=True), wire(45)
GENERAL = [BALL, corner(0, known_size=False), corner(22.5, known_size=False)]
PROBE = np.array([[0.2, 0.1j], [0.1j, -0.15 + 0.05j]])


@dataclass
class Site:
    """A radar with its faults. An echo is ``(matrices(frequency), range_m)``."""

    radar: object = RADARS["stepped"]
    receive: np.ndarray = field(default_factory=lambda: RECEIVE)
    transmit: np.ndarray = field(default_factory=lambda: TRANSMIT)
    cables_ns: tuple = (0, 0, 0, 0)
    """Receive h and v, then transmit h and v."""
    moved_m: object = None
    """Of the targets, given the time in frames."""
    frame_rate_hz: float | None = None
    clutter: tuple = ()
    noise: float = 1e-5
    frames: int = 8
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def description(self):
        return Description(radar=self.radar, frame_rate_hz=self.frame_rate_hz)

    def record(self, *echoes):
        radar, f = self.radar, self.radar.frequency_hz
        cable = np.exp(-2e-9j * np.pi * np.outer(f, self.cables_ns))
        receive, transmit = cable[:, :2, None] * self.receive, self.transmit * cable[:, None, 2:]
        pulses = radar.frame_shape[0]
        times = np.arange(self.frames)[:, None] + np.arange(pulses) / pulses
        seen = np.zeros((self.frames, pulses, len(f), 2, 2), complex)
        for index, (target, range_m) in enumerate([*echoes, *self.clutter]):
            moves = self.moved_m is not None and index < len(echoes)
            path_m = range_m + (self.moved_m(times) if moves else np.zeros((1, 1)))
            phase = np.exp(-4j * np.pi * f * path_m[..., None] / LIGHT_M_S) / range_m**2
            seen += phase[..., None, None] * (receive @ target(f) @ transmit)
        if radar.kind == "fmcw":
            sweeps = [seen[:, k, :, *map("hv".index, e)] for k, e in enumerate(radar.channels)]
            clean = 2 * np.stack(sweeps, 1).real
            return (clean + self.noise * self.random.standard_normal(clean.shape)).astype("f4")
        sent = np.eye(2)[:, list(map("hv".index, radar.transmit))] if pulses < 4 else _SENT
        fields = np.einsum("npfij,jp->npif", seen, sent)
        if pulses < 4:
            fields = fields[:, :, ["hv".index(name) for name in radar.channels if name != "ref"]]
        fields = fields + self.noise * (self.random.standard_normal((*fields.shape, 2)) @ [1, 1j])
        if radar.kind != "chirp":
            return fields.astype("c8")
        if "ref" in radar.channels:
            fields = np.concatenate([fields, np.ones_like(fields[:, :, :1])], 2)
        bins, spectra = np.array(radar.bins), np.zeros((*fields.shape[:3], 512), complex)
        time = np.arange(256) - 127.5
        spectra[..., bins] = fields * np.fft.fft(np.exp(1j * np.pi * time**2 / 512), 512)[bins]
        return np.fft.ifft(spectra).astype("c8")

    def measure(self, step, raw, background=None):
        blocks = [RawBlock(raw, 0, np.zeros(len(raw), np.int64))]
        return measure(self.description, Setup(), blocks, step, background)

    def take(self, targets, site_only=None):
        """Each is ``(step, target)``, at its stated range unless a third entry gives the truth."""
        empty = (site_only or self).record()
        taken = [self.measure(Step(name="empty", target={"kind": "background"}), empty)]
        for step, target, *true_m in targets:
            raw = self.record((target, (*true_m, step.range_m)[0]))
            taken.append(self.measure(step, raw, taken[0]))
        return taken

    def calibrate(self, targets=(*GENERAL, WIRE_TEST), method="general", **keys):
        return solve(self.description, method, self.take(targets), **keys)

    def look(self, calibration, matrix=PROBE, range_m=25.0):
        """A still target elsewhere, through the pipeline and free of noise."""
        raw = replace(self, moved_m=None, clutter=(), noise=0, frames=1)
        chain = Chain(self.description, Setup(Processing(padding=2), calibration))
        profiles = chain.processor.profiles(raw.record((fixed(matrix), range_m)))
        return point_quality(profiles, range_m - 4, range_m + 4)

    def error_db(self, calibration, matrix=PROBE, range_m=25.0):
        return 20 * np.log10(np.abs(self.look(calibration, matrix, range_m).matrix / matrix))

    def worst_db(self, calibration, range_m=25.0):
        return np.nanmax(np.abs(self.error_db(calibration, range_m=range_m)))
