"""The field trial's site, and an operator who follows the plan as well as the faults allow.

Spheres follow the Mie series. A corner reflector is an aperture under a spherical wave (physical
optics), so it loses level in the near field. A ground bounce adds a second ray on each way, with
the Fresnel coefficients of soil. The mast's motion turns the phase of every echo alike. Even with
no fault, each target's level and roll are off by about the default tolerances.
"""

import numpy as np

from .physics import LIGHT_M_S, gaussian_iq, rolled
from .targets import DIHEDRAL, SPHERE, WIRE, mie_sphere, mirror_gain
from .trial_radars import LINE_OVER_NOISE

SOIL_PERMITTIVITY = 5 - 0.5j


def either(random, low, high):
    """Return a size between ``low`` and ``high``, with either sign."""
    return random.choice([-1, 1]) * random.uniform(low, high)


# Each fault's name, and a function that draws its size.
FAULTS = {
    "sway": lambda r: r.uniform(0.02, 0.3),  # wavelengths
    "creep": lambda r: either(r, 0.05, 0.5),  # wavelengths a second
    "lost_coherence": lambda r: r.uniform(0.3, 3),  # radians from pulse to pulse
    "extra_cable": lambda r: r.uniform(0.02, 0.15),  # of the stand's range
    "wrong_range": lambda r: either(r, 0.04, 0.12),  # of the range, for one target
    "ground_bounce": lambda r: r.uniform(0.5, 1.3),  # the bounce's angle, in beamwidths
    "near_field": lambda r: r.uniform(0.8, 1.4),  # a corner's side, over sqrt(wavelength range / 2)
    "roll_zero": lambda r: either(r, 1.5, 4),  # degrees
    "roll_sense": lambda r: -1,
    "wrong_size": lambda r: either(r, 1, 2),  # dB, for one target
    "stand_moves": lambda r: r.uniform(0.1, 0.3),  # its echo, over the weakest target's
    "interference": lambda r: r.uniform(0.03, 0.15),  # of the frames
    "cables": lambda r: r.uniform(0, 15, 4) * (r.random(4) < 0.6),  # ns
    "bend": lambda r: either(r, 0.002, 0.01),  # the sweep's nonlinearity, in excursions
    "plates": lambda r: r.uniform(-2.5, 2.5, 2),  # degrees, in each plate's angle
    # The lag in s, the swing in degrees, the phase in radians and the loss in dB.
    "polarizer": lambda r: r.uniform((-1.3e-3, 80, 0.2, 0), (1.3e-3, 95, 0.6, 0.6)),
    "line_echo": lambda r: r.uniform(0.05, 0.4),  # over the delay line's own
    "cross_talk": lambda r: r.uniform(-32, -22),  # dB, for the method that assumes none
}
EVERYWHERE = list(FAULTS)[:12]
"""The faults that any radar can have."""


class TrialSite:
    """The scene before one of ``trial_radars``. ``faults`` maps names in FAULTS to sizes."""

    def __init__(self, radar, random, faults):
        self.radar, self.random, self.faults = radar, random, faults
        self.wavelength_m = LIGHT_M_S / radar.frequency_hz
        self.noise = 0.0

    def reference(self, target, range_m, test):
        """Return ``[frequency, 2, 2]`` of a plan's target, as a careful operator sets it up."""
        random, kind, wavelength_m = self.random, target["kind"], self.wavelength_m
        wiry = "wire" in (kind, target.get("like"))
        roll_deg = target.get("roll_deg", target.get("angle_deg", 0) * (1 if wiry else -1))
        if not test:  # a test target is set by a spirit level, not by the others' mount
            roll_deg = roll_deg * self.faults.get("roll_sense", 1) + self.faults.get("roll_zero", 0)
        roll_deg += random.normal(0, 3 if kind == "depolarizer" else 0.25)
        pattern, sides_m = SPHERE, ()
        if kind == "sphere":
            level = mie_sphere(target["diameter_m"], self.radar.frequency_hz)
            level = level * mirror_gain(target["diameter_m"] / 2, range_m)
        elif kind == "trihedral":
            sides_m = (target["edge_m"] / 3**0.25,) * 2
        elif kind == "dihedral":
            pattern, sides_m = DIHEDRAL, (target["width_m"] * 2**0.5, target["height_m"])
        elif kind == "wire":
            pattern, level = WIRE, 10 ** (target["rcs_dbsm"] / 20) / (4 * np.pi) ** 0.5
        else:
            pattern = WIRE if wiry else np.diag([-1, 0.8])
            level = self.usual_m
        if sides_m:  # physical optics under a spherical wave
            across = (np.arange(32) - 15.5) / 32
            phase = -2j * np.pi * across**2 / (wavelength_m[:, None] * range_m)
            level = np.prod([s * np.exp(phase * s**2).mean(axis=1) for s in sides_m], axis=0)
            level = level / wavelength_m
        level = level * 10 ** (random.normal(0, 0.1 if kind == "sphere" else 0.15) / 20)
        return (level * np.ones_like(wavelength_m))[:, None, None] * rolled(pattern, roll_deg)

    @property
    def usual_m(self):
        """The amplitude of the sphere that the plans suggest."""
        return 0.5 if self.radar.law == 1 else 0.075

    def bounced(self, matrices, range_m, height):
        """Add the ray by way of the soil. ``height`` is the target's, over the antenna's."""
        if "ground_bounce" not in self.faults:
            return matrices
        radar = self.radar
        antenna_m = (
            radar.range_m / 2 * np.tan(np.radians(self.faults["ground_bounce"] * radar.beam_deg))
        )
        longer_m = np.sqrt(range_m**2 + 4 * height * antenna_m**2)
        grazing = np.arcsin((1 + height) * antenna_m / longer_m)
        off_axis = grazing + np.arcsin((height - 1) * antenna_m / range_m)
        slant = np.sin(grazing) * np.array([1, SOIL_PERMITTIVITY])
        root = np.sqrt(SOIL_PERMITTIVITY - np.cos(grazing) ** 2)
        beam = 0.25 ** (np.degrees(off_axis) / radar.beam_deg) ** 2
        late = np.exp(-2j * np.pi * (longer_m - range_m) / self.wavelength_m)[:, None]
        way = 1 + beam * range_m / longer_m * late * (slant - root) / (slant + root)
        return way[:, :, None] * matrices * way[:, None, :]

    def echo(self, matrices, range_m):
        """Apply the phase and the spreading loss of the path to ``range_m``."""
        path_m = range_m + self.faults.get("extra_cable", 0) * self.radar.range_m
        way = np.exp(-4j * np.pi * path_m / self.wavelength_m) / range_m**self.radar.law
        return matrices * way[:, None, None]

    def ground(self, surface, frames, span_m):
        """Return ``[frame, frequency, 2, 2]``: independent looks at a surface in that span."""
        ranges_m = np.linspace(*span_m, 60)
        hh, other, hv = gaussian_iq(self.random, 3, frames, 60)
        rho, turn = surface["correlation"], np.exp(-1j * np.radians(surface["phase_deg"]))
        vv = 10 ** (surface["vv_db"] / 20) * turn * (rho * hh + (1 - rho**2) ** 0.5 * other)
        hv *= 10 ** (surface["hv_db"] / 20)
        level = 10 ** (surface["sigma0_db"] / 20) * self.usual_m * np.hanning(60)
        ways = np.array([self.echo(np.ones((1, 1, 1)), r)[:, 0, 0] for r in ranges_m])
        elements = np.stack([hh, hv, hv, vv], axis=1) * level @ ways
        return elements.transpose(0, 2, 1).reshape(frames, -1, 2, 2)

    def record(self, echoes, frames):
        """Return raw samples of ``echoes[(frame,) frequency, 2, 2]``, from a mast that may move."""
        radar, random, faults = self.radar, self.random, self.faults
        time_s = np.arange(frames)[:, None] * radar.period_s + radar.time_s
        moved = faults.get("sway", 0) * np.sin(2 * np.pi * (0.6 * time_s + random.random()))
        moved = moved + faults.get("creep", 0) * time_s
        phase = 4 * np.pi * moved + faults.get("lost_coherence", 0) * random.normal(
            size=time_s.shape
        )
        volts = radar.voltages(echoes) * np.exp(-1j * phase)[:, :, None, None]
        if "line_echo" in faults:
            path_m = radar.line_m + 2 + random.uniform(0, 0.01)
            level = LINE_OVER_NOISE * self.noise * faults["line_echo"]
            echo = level * np.exp(-4j * np.pi * path_m / self.wavelength_m)
            volts = volts + radar.voltages(echo[:, None, None] * np.eye(2))
        for frame in np.flatnonzero(random.random(frames) < faults.get("interference", 0)):
            rfi = volts[frame, random.integers(volts.shape[1]), :, 60:130]
            rfi += 300 * self.noise * np.exp(1j * random.uniform(0, 2 * np.pi, 70))
        return radar.digitise(volts, self.noise)
