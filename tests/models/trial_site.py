"""The field trial's site, and an operator who follows the plan as well as the faults allow.

Spheres follow the Mie series. A corner reflector is an aperture under a spherical wave (physical
optics), so it loses level in the near field. A ground bounce adds a second ray on each way, with
the Fresnel coefficients of soil. The mast's motion turns the phase of every echo alike. A sphere
at the range r returns r / (r - a) of its far-field amplitude. Two Gaussian beams, Δ apart, lose
6.02 (Δ / β)² dB.

Even a careful campaign is imperfect: ``IMPERFECTIONS`` lists how. Besides that, each target's
level, roll and range are off by about the default tolerances.
"""

import numpy as np

from .physics import LIGHT_M_S, gaussian_iq, phasor, rolled, two_by_two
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
    "clutter": lambda r: r.uniform(-27, -18),  # dB in each cell, against the sphere
    # Its level in dB against the sphere, and its distance from one target in cells.
    "echo_in_gate": lambda r: (r.uniform(-25, -12), either(r, 2, 7)),
    "low_snr": lambda r: r.uniform(24, 38),  # dB, of the sphere after averaging
    "leakage": lambda r: r.uniform(0.5, 4),  # degrees of roll, so the unseen point has little hv
    "cables": lambda r: r.uniform(0, 15, 4) * (r.random(4) < 0.6),  # ns
    "bend": lambda r: either(r, 0.002, 0.01),  # the sweep's nonlinearity, in excursions
    "plates": lambda r: r.uniform(-2.5, 2.5, 2),  # degrees, in each plate's angle
    # The lag in s, the swing in degrees, the phase in radians and the loss in dB.
    "polarizer": lambda r: r.uniform((-1.3e-3, 80, 0.2, 0), (1.3e-3, 95, 0.6, 0.6)),
    "line_echo": lambda r: r.uniform(0.05, 0.4),  # over the delay line's own
    "cross_talk": lambda r: r.uniform(-32, -22),  # dB, for the method that assumes none
    "iq_imbalance": lambda r: phasor(r.uniform(-1, 1), r.uniform(-8, 8)),  # Q's gain, over I's
    "short_range": lambda r: r.uniform(3.5, 5),  # the stand's range in metres
    "two_horns": lambda r: r.uniform(0.2, 0.6),  # metres between the antennas, as the owner states
    "risen_surface": lambda r: either(r, 0.3, 1),  # metres above the stated ground
    "volume": lambda r: r.uniform(0.5, 1.5),  # metres of snow or crop that echo, above the ground
}
EVERYWHERE = list(FAULTS)[:16]
"""The faults that any radar can have."""
AT_CLOSE_QUARTERS = ("short_range", "two_horns", "risen_surface", "volume")
"""The faults of a scatterometer that is calibrated on points."""

# What every campaign has, unless a fault of the same name replaces it.
IMPERFECTIONS = {
    "clutter": lambda r: r.uniform(-42, -30),  # grass, which moves, so no background cancels it
    "low_snr": lambda r: r.uniform(42, 65),
    "sway": lambda r: r.uniform(0, 0.03),
    "aim": lambda r: r.uniform(0, 0.04),  # the rms error in each axis, in beamwidths
    # The standing wave's level in dB, its delay in cells and its phase in degrees.
    "standing_wave": lambda r: r.uniform((-45, 2, 0), (-25, 6, 360)),
    "filter_edge": lambda r: r.uniform(0, 3),  # dB lost at the band's ends
}
HEIGHT_M, INCIDENCE_DEG = 10.0, 50.0
"""Where the antenna is said to stand when it measures σ⁰."""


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
        level = level * 16 ** -((self.faults.get("aim", 0) * random.normal(size=2)) ** 2).sum()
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
        apart = np.degrees(self.faults.get("two_horns", 0) / range_m) / self.radar.beam_deg
        return matrices * way[:, None, None] * 0.5 ** (apart**2)

    def grass(self, range_m):
        """Return the echo of one reciprocal scatterer in each of the 25 cells around a target."""
        hh, hv, vv = gaussian_iq(self.random, 3, 25) * [[1], [0.3], [1]]
        level = self.usual_m * phasor(self.faults["clutter"], 0) / 1.5**0.5  # as Hann shows it
        beyond_m = (np.arange(-12, 13) + self.random.random()) * self.radar.cell_m
        ways = np.exp(-4j * np.pi * beyond_m / self.wavelength_m[:, None])
        return self.echo(np.tensordot(ways, level * two_by_two(hh, hv, hv, vv), 1), range_m)

    def post(self, range_m):
        """Return the echo of an upright post near a target."""
        level_db, cells = self.faults["echo_in_gate"]
        beyond = np.exp(-4j * np.pi * cells * self.radar.cell_m / self.wavelength_m)
        matrix = self.usual_m * phasor(level_db, 0) * np.diag([0.5, 1.3])
        return self.echo(beyond[:, None, None] * matrix, range_m)

    def ground(self, surface, frames, span_m):
        """Return ``[frame, frequency, 2, 2]``: independent looks at a surface in that span."""
        return self._looks(surface, frames, np.linspace(*span_m, 60), self.usual_m * np.hanning(60))

    def field(self, surface, frames):
        """Return looks at level ground under a Gaussian beam, with its σ⁰ in absolute terms.

        A volume is ten layers that share the σ⁰. Each ray meets a layer over an area of
        ``r² dΩ / cos θ``, and the rays' cross-sections are gathered into 80 ranges.
        """
        beam_rad, faults = np.radians(self.radar.beam_deg), self.faults
        off, step = np.linspace(-1.3 * beam_rad, 1.3 * beam_rad, 81, retstep=True)
        across = off[:, None]
        cosine = np.cos(across) * np.cos(np.radians(INCIDENCE_DEG) + off)
        layers_m = faults.get("risen_surface", 0) + np.linspace(0, faults.get("volume", 0), 10)
        range_m = (HEIGHT_M - layers_m[:, None, None]) / cosine
        two_way = 0.5 ** (8 * (off**2 + across**2) / beam_rad**2)
        area_m2 = two_way * range_m**2 * step**2 * np.cos(across) / cosine / len(layers_m)
        area_m2, edges_m = np.histogram(range_m, 80, weights=area_m2)
        middles_m = (edges_m[1:] + edges_m[:-1]) / 2
        return self._looks(surface, frames, middles_m, np.sqrt(area_m2 / (4 * np.pi)))

    def _looks(self, surface, frames, ranges_m, amplitudes_m):
        hh, other, hv = gaussian_iq(self.random, 3, frames, len(ranges_m))
        rho, turn = surface["correlation"], np.exp(-1j * np.radians(surface["phase_deg"]))
        vv = 10 ** (surface["vv_db"] / 20) * turn * (rho * hh + (1 - rho**2) ** 0.5 * other)
        hv *= 10 ** (surface["hv_db"] / 20)
        level = 10 ** (surface["sigma0_db"] / 20) * amplitudes_m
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
