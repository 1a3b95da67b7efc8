"""Products through ``process``, from a .npy in memory to an .npz, against the bare profiles.

The workload is bench_chirp's radar, with a point at 10 m: 4,096 frames of int8, each with noise
of its own, and a calibration for each frequency. All is on one thread unless a row says so.
"""

import tempfile
from pathlib import Path

import numpy as np

from sinclair.calib import Calibration, Distortion, polarimetry
from sinclair.dsp import ChirpProcessor, Profiles, Spectra, gate, point_quality
from sinclair.service import process
from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description
from tests.benchmarks.bench_chirp import RADAR
from tests.benchmarks.timing import paired, row
from tests.models import chirp

FRAMES = 4096
ROUNDS = 7
SPAN = {"start_m": 9, "stop_m": 11}
DESCRIPTION = Description(
    radar=RADAR, antenna=Antenna(beamwidth_deg=2.5, height_m=5, incidence_deg=60)
)
ROWS = {
    "covariance, 16 looks": ({"product": "covariance", "looks": 16}, 1.7),
    "mueller, 16 looks": ({"product": "mueller", "looks": 16}, 1.7),
    "sigma0": ({"product": "sigma0"}, 1.7),
    "decomposition, 16 looks": ({"product": "decomposition", "looks": 16}, 2.5),
    "decomposition of every cell, noise left in": (
        {"product": "decomposition", "looks": 16, "subtract_noise": False},
        2.5,
    ),
    "rcs over 9-11 m": ({"product": "rcs", **SPAN}, 2.5),
    "point over 9-11 m": ({"product": "point", **SPAN}, 2.5),
}
ON_TWO = ("covariance, 16 looks", "mueller, 16 looks", "decomposition, 16 looks")


def workload(frames=FRAMES):
    rng = np.random.default_rng(0)
    some = chirp.record(RADAR, [(10.0, chirp.TARGET)], 4, level=90, noise=0.0, jitter=0.3)
    raw = np.empty((frames, *RADAR.frame_shape), np.int8)
    for start in range(0, frames, len(some)):
        raw[start : start + 4] = np.round(some + rng.standard_normal(some.shape, np.float32))
    ripple = 0.03 * np.exp(2j * np.pi * np.linspace(0, 1, len(RADAR.bins)))[:, None, None]
    sides = [np.eye(2) + ripple * rng.standard_normal((2, 2)) for _ in range(2)]
    return raw, Calibration(Distortion(*sides, RADAR.frequency_hz), range_law="inverse_square")


def errors_db(raw, calibration, make):
    """Against float64 from the samples on, with the noise left in."""
    correction = calibration.distortion.correction(RADAR.frequency_hz)
    spectra = chirp.oracle_spectra(RADAR, raw[:16], correction)
    profiles = chirp.oracle_profiles(spectra)
    profiles[:, 0] = 0  # the range law leaves nothing there
    range_m = ChirpProcessor(RADAR).range_m
    inside = (range_m >= 9) & (range_m <= 11)
    covariance = polarimetry.covariance(profiles, axis=0)

    def made(product, **options):
        with np.load(make(product=product, frames=(0, 16), subtract_noise=False, **options)) as out:
            return out[product].astype(complex)

    def error_db(found, truth, per=20):
        return per * np.log10(np.abs(found - truth).max() / np.abs(truth).max())

    law = np.maximum(range_m, 1e-9)[:, None, None] ** 4
    yield "covariance", error_db(made("covariance")[0, 1:] / law[1:], covariance[1:])
    # The anisotropy of one point is that of the noise, 55 dB down, and is as exact as that.
    entropy, _, alpha_rad = polarimetry.entropy_anisotropy_alpha(covariance[inside])
    truth = np.stack([entropy, alpha_rad / (np.pi / 2)], axis=-1)
    yield "entropy and alpha", error_db(made("decomposition")[0, inside][:, ::2] / [1, 90], truth)
    power = (np.abs(profiles[:, inside]) ** 2).sum(axis=(2, 3))
    centre_m = (power @ range_m[inside] / power.sum(axis=1))[:, None, None, None]
    gated = gate(Spectra(RADAR.frequency_hz, spectra), 9, 11).matrices
    yield "rcs", error_db(made("rcs", **SPAN), 4 * np.pi * np.abs(gated * centre_m**2) ** 2)
    peaks = [point_quality(Profiles(range_m, profiles), 9, 11, frame=n) for n in range(16)]
    truth = np.array([peak.rcs_m2.ravel() * peak.range_m**4 for peak in peaks])
    yield "point", error_db(10 ** (made("point", **SPAN)[:, 5:] / 10), truth)


def main():
    raw, calibration = workload()
    correction = calibration.distortion.correction(RADAR.frequency_hz)
    bare = ChirpProcessor(RADAR, "hann", correction, range_law="inverse_square")
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as name:
        source, output = Path(name, "run.npy"), Path(name, "out.npz")
        np.save(source, raw)

        def make(threads=1, **options):
            setup = {"radar": DESCRIPTION, "calibration": calibration, "threads": threads}
            return process(source, output, **setup, **options).output

        for product, error in errors_db(raw, calibration, make):
            row(f"Products, error of {product} against float64", error, "dB", at_most=-100)
        runs = {label: lambda asked=asked: make(**asked) for label, (asked, _) in ROWS.items()}
        runs |= {(label, 2): lambda o=ROWS[label][0]: make(2, **o) for label in ON_TWO}
        runs["blocks"] = lambda: [bare.profiles(block).flags for block in np.split(raw, 16)]
        found = paired(runs, lambda: bare.profiles(raw), ROUNDS, lambda: output.unlink(True))

    def show(name, label, **target):
        seconds, ratio = found[label]
        note = f"{seconds / FRAMES * 1e6:.1f} us a frame; {ratio / found['blocks'][1]:.2f}x blocks"
        row(name, ratio, **target, note=note)

    show("Bare profiles in blocks that stay in cache, over one call", "blocks")
    for label, (_, most) in ROWS.items():
        show(f"{label}, over bare profiles", label, at_most=most)
    for label in ON_TWO:
        show(f"{label}, on two threads", (label, 2))
    gain = found[ON_TWO[-1]][1] / found[ON_TWO[-1], 2][1]
    row("decomposition, two threads against one", gain, at_least=1.5)


if __name__ == "__main__":
    main()
