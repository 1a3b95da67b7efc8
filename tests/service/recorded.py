"""Small radars, frames and setups for the tests of recordings and sources."""

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup

START_NS = 1_800_000_000_123_456_789
CHIRP = {
    "kind": "chirp",
    "sample_rate_hz": 1e9,
    "samples_per_pulse": 64,
    "band_hz": [50e6, 400e6],
    "carrier_hz": 35e9,
}
SWITCHED = {
    "kind": "fmcw",
    "sample_rate_hz": 1e5,
    "samples_per_sweep": 32,
    "excursion_hz": 1e8,
    "carrier_hz": 1e10,
    "channels": ["hh", "vv", "hv", "vh"],
}
POLARIZER = {key: SWITCHED[key] for key in SWITCHED if key != "channels"} | {
    "polarizer": {"sweeps_per_period": 32, "rest_rad": 0.785}
}
STEPPED = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 16}


def describe(table=CHIRP, **more):
    return Description.from_table({**table, **more})


def block(first, count, table=CHIRP, dtype="i2", pointed=False):
    """Each frame's samples, time and pointing follow from its number alone."""
    shape = describe(table).radar.frame_shape
    numbers = np.arange(first, first + count)
    samples = np.stack([np.random.default_rng(n).integers(1, 100, shape) for n in numbers])
    if np.dtype(dtype).kind == "c":
        samples = samples + 1j * samples[..., ::-1]
    pointing = np.stack([numbers / 7, -numbers / 11], axis=1) if pointed else None
    times = START_NS + numbers * 1_000_000 + numbers % 7
    return RawBlock(samples.astype(dtype), first, times, pointing)


def setup(gain=None, background=None, **processing):
    calibration = gain and Calibration(Distortion(np.diag([gain, 1j]), np.eye(2)), created=None)
    return Setup(Processing(**processing), calibration, background)


def numbers_of(blocks):
    return [number for one in blocks for number in range(one.sequence, one.end)]


def assert_frames(recording, numbers, **options):
    """The recording holds just these frames, exactly as :func:`block` made them."""
    blocks = list(recording.blocks())
    assert numbers_of(blocks) == list(numbers)
    for got in blocks:
        made = block(got.sequence, len(got), **options)
        assert got.samples.dtype == made.samples.dtype.newbyteorder("=")
        np.testing.assert_array_equal(got.samples, made.samples)
        np.testing.assert_array_equal(got.time_ns, made.time_ns)
        np.testing.assert_array_equal(got.pointing_rad, made.pointing_rad)


def long_record(pulses, spacing=256):
    """``[channel, n]`` of a chirp radar whose echo in h is 10 after an H pulse and 20 after a V."""
    record = np.zeros((3, spacing * (pulses + 1)), np.int16)
    wave = np.cos(2 * np.pi * (0.1 + 0.003 * np.arange(40)) * np.arange(40))
    for number in range(pulses):
        at = slice(100 + number * spacing, 140 + number * spacing)
        record[0, at], record[2, at] = 10 * (1 + number % 2), 1000 * wave
    return record
