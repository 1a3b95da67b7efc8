"""Scenes of ``tests.models.surfaces`` through ``sigma0``, and a seeded sweep of such scenes.

``python -m tests.service.processing.surface.scenes 0 40`` scores seeds 0 to 39 of each kind.
"""

import collections
import sys
from typing import NamedTuple

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import SteppedRadar
from sinclair.service.core.description import Description
from tests.models import surfaces
from tests.models.surfaces import SOIL_DB

from ..field import block
from ..making import named, outputs

RADAR = SteppedRadar(surfaces.BAND_HZ, surfaces.STEPS, sweep_s=0.005)
CALIBRATION = Calibration(
    Distortion(np.eye(2), np.eye(2)), range_law="inverse_square", created=None
)


def mounted(height_m, incidence_deg, beamwidth_deg, **more):
    """Return the radar with this ``[antenna]``."""
    antenna = {"height_m": height_m, "incidence_deg": incidence_deg, "beamwidth_deg": beamwidth_deg}
    return Description(radar=RADAR, antenna=antenna | more)


def recorded(shells, count=128, correlation=0.0, snr_db=45, seed=0):
    """Return frames of these shells in noise."""
    rng = np.random.default_rng(seed)
    echo = surfaces.frames(rng, shells, count, correlation)
    return echo + surfaces.noise(rng, shells, count, snr_db)


def rows(samples, description, calibration=CALIBRATION, **options):
    """Return each row's quantities and extras by name, with the ``codes`` of its warnings."""
    return [
        named(row)
        | {name: values[0] for name, values in row.extras.items()}
        | {"codes": {warning.code for warning in row.warnings}}
        for row in outputs([block(samples)], description, calibration, product="sigma0", **options)
    ]


def one_row(*arguments, **options):
    [row] = rows(*arguments, **options)
    return row


def holds(row, truth_db=SOIL_DB):
    """Return whether each element's interval holds the truth. A low end of NaN is no limit."""
    return ~(row["low_db"] > truth_db) & (row["high_db"] >= truth_db)


class Scene(NamedTuple):
    samples: np.ndarray
    description: Description
    causes: set
    """The warnings that would name a true cause."""
    options: dict
    label: str


STEADY = {"steady_echo_removed", "steady_echo_in_footprint"}
PLAIN = ("level", "nadir", "grazing", "wide", "risen", "tilted", "volume", "snow", "wall", "weak")
FAULTY = ("fence", "post", "coupling", "cut")


def draw(kind, seed):
    """Return a random scene of one kind, whose σ⁰ is ``SOIL_DB``."""
    rng = np.random.default_rng([seed, (*PLAIN, *FAULTY).index(kind)])
    height_m, incidence_deg, beam_deg = _mount(rng, kind)
    shells = _surface(rng, kind, height_m, incidence_deg, beam_deg)
    count, correlation = rng.choice([16, 64]), rng.choice([0, 0, 0.8, 1])
    snr_db = rng.uniform(-8, 8) if kind == "weak" else rng.uniform(25, 55)
    samples = recorded(shells, count, correlation, snr_db, rng)
    options = {"window": rng.choice(["hann", "hann", "kaiser 9"]), "padding": rng.choice([1, 1, 2])}
    causes = {"sigma0_under_noise"} if kind == "weak" else set()
    centre_m = np.average(shells.range_m, weights=shells.covariance[:, 0, 0])
    if kind == "fence":
        place = rng.choice([rng.uniform(0.3, 0.7), rng.uniform(1.4, 1.8)])
        samples += surfaces.point(shells, place * centre_m, rng.uniform(0, 30))
        causes = STEADY | {"several_surfaces"}
    elif kind == "post":
        samples += surfaces.point(shells, rng.uniform(0.97, 1.03) * centre_m, rng.uniform(-5, 30))
        causes = STEADY
    elif kind == "coupling":
        samples += surfaces.point(shells, rng.uniform(0.05, 0.5), rng.uniform(20, 50))
        causes, options["window"] = {"coupling_in_footprint", "steady_echo_removed"}, "rectangular"
    elif kind == "cut":
        causes, options["footprint"] = {"echo_outside_footprint", "sigma0_under_noise"}, "stated"
    if correlation == 1:  # the one look at still ground may fade into the noise
        causes = causes | {"sigma0_under_noise"}
    label = (
        f"{height_m} m {incidence_deg:.0f}° {beam_deg:.1f}° {count} {correlation} {snr_db:.0f} dB"
    )
    return Scene(samples, mounted(height_m, incidence_deg, beam_deg), causes, options, label)


def _mount(rng, kind):
    """Return the stated height, incidence and beamwidth."""
    lows, highs = {
        "nadir": ((2, 0, 3), (12, 8, 20)),
        "grazing": ((1.5, 76, 2), (3, 83, 5)),
        "wide": ((2, 25, 15), (6, 55, 30)),
        "wall": ((0, 90, 2), (0, 90, 8)),
        "snow": ((3, 0, 4), (10, 50, 12)),
        "post": ((7, 45, 5), (10, 60, 10)),
    }.get(kind, ((4, 20, 3), (10, 60, 10)))
    height_m, incidence_deg, beam_deg = np.round(rng.uniform(lows, highs), 1)
    return height_m or None, incidence_deg, beam_deg


def _surface(rng, kind, height_m, incidence_deg, beam_deg):
    """Return the shells of what really lies under that mount."""
    if kind == "wall":
        face = surfaces.wall(rng.uniform(6, 30), beam_deg)
        return surfaces.volume(face, rng.uniform(1, 5), rng.uniform(5, 30))
    risen_m = {"risen": rng.uniform(-1, 2), "snow": rng.uniform(0.1, 1), "cut": 0.12 * height_m}
    height_m -= risen_m.get(kind, 0)
    incidence_deg += rng.uniform(-6, 6) * (kind == "tilted")
    shells = surfaces.ground(
        height_m, incidence_deg, beam_deg, turns=kind != "nadir" and incidence_deg > beam_deg
    )
    if kind == "volume":
        return surfaces.volume(shells, rng.uniform(0.3, 3), rng.uniform(0, 25))
    if kind == "snow":  # the top of the snow, and the ground, which the snow delays
        depth_m = 1.25 * risen_m[kind] / np.cos(np.radians(incidence_deg))
        return surfaces.layered(shells, [0, depth_m], [1, 10 ** rng.uniform(-1.2, 1.2)])
    return shells


def verdict(scene, row):
    """Return how a scene's row has fared. Its interval is taken at 99.9 %."""
    if row["codes"] - scene.causes:
        return "false cause"
    if row["codes"] - {"sigma0_under_noise"}:
        return "warned"
    return "inside" if holds(row).all() else "silent miss"


def score(kind, seed):
    scene = draw(kind, seed)
    row = one_row(scene.samples, scene.description, confidence=0.999, **scene.options)
    return verdict(scene, row), scene, row


def report(kind, seeds):
    """Print how the scenes of one kind fare, and each that has failed."""
    counts = collections.Counter()
    for seed in seeds:
        found, scene, row = score(kind, seed)
        counts[found] += 1
        if found in ("false cause", "silent miss"):
            error_db = (row["sigma0_db"] - SOIL_DB).ravel().round(1)
            print("   ", seed, found, scene.label, *scene.options.values(), row["codes"], error_db)
    print(kind, dict(counts))


if __name__ == "__main__":
    for kind in sys.argv[3:] or (*PLAIN, *FAULTY):
        report(kind, range(int(sys.argv[1]), int(sys.argv[2])))
