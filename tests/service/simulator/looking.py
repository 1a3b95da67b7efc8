"""What a user sees of a simulator through the real pipeline, and the theory to hold it to."""

import numpy as np

from sinclair.dsp import point_quality
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Pipeline
from sinclair.service.processing.stages import RowProfiles
from sinclair.service.simulator import Matrix, Scene


def batch(simulator, frames, calibration=None, **processing):
    setup = Setup(Processing(**processing), calibration)
    (whole,) = Pipeline(simulator.description, setup).push(simulator.read(frames))
    return whole


def profiles_of(whole, cells=None):
    return whole.get(RowProfiles.of(whole.chain, cells))


def unseen(name):
    """A target unlike any reference, off the cell centres and at a range of its own."""
    level, range_m = (28, 834.7) if name == "fmcw" else (-6, 15.83)
    elements = {"hh": (level, 0), "hv": (level - 5, 70), "vv": (level - 2, -125)}
    target = Matrix(range_m=range_m, **elements)
    hh, hv, vv = (10 ** (db / 20) * np.exp(1j * np.radians(deg)) for db, deg in elements.values())
    return target, np.array([[hh, hv], [hv, vv]]) / np.sqrt(4 * np.pi)


def peak(simulator, target, calibration, frames=32):
    simulator.scene = Scene(targets=[target])
    whole = batch(simulator, frames, calibration, average=frames, padding=4)
    profiles = profiles_of(whole)
    assert not profiles.flags.any()
    return point_quality(profiles, 0.9 * target.range_m, 1.1 * target.range_m)


def errors(found, truth):
    """The worst error in dB, and in degrees from hh."""
    ratio = found / truth
    return np.abs(20 * np.log10(np.abs(ratio))).max(), np.abs(
        np.angle(ratio / ratio[0, 0], True)
    ).max()


def isolation_db(matrix):
    return 20 * np.log10(max(abs(matrix[0, 1]), abs(matrix[1, 0])) / abs(matrix[0, 0]))
