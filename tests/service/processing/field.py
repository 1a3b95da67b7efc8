"""Field conditions for an analyser, from a model that shares nothing with the simulator."""

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import SteppedRadar
from sinclair.service.core.description import Antenna, Description
from sinclair.service.core.frames import RawBlock

from .making import LIGHT_M_S, outputs

RADAR = SteppedRadar((9e9, 10e9), 512, sweep_s=0.005)
CELL_M = LIGHT_M_S * 511 / (2 * 512 * 1e9)
HEIGHT_M, INCIDENCE_DEG, BEAMS_DEG = 8.0, 65.0, (6.0, 3.0)
TOWER = Description(
    radar=RADAR,
    antenna=Antenna(
        transmit_beamwidth_deg=BEAMS_DEG[0],
        receive_beamwidth_deg=BEAMS_DEG[1],
        height_m=HEIGHT_M,
        incidence_deg=INCIDENCE_DEG,
    ),
)
RECEIVE = np.array([[1, 0.04j], [-0.05, 0.7 - 0.3j]])
TRANSMIT = np.array([[1, 0.03], [0.05j, 1.2j]])
CALIBRATION = Calibration(Distortion(RECEIVE, TRANSMIT), range_law="inverse_square", created=None)
SHAPE = np.array([[1, 10**-1.5], [10**-1.5, 2]])
"""The mean power of each element of the ground, against hh."""
NOISE_GAIN = np.outer(*(np.sum(np.abs(np.linalg.inv(m)) ** 2, 1) for m in (RECEIVE, TRANSMIT.T)))
NOISE_GAIN *= 1.5 / 511
"""What the correction and a Hann window make of unit noise in each sample."""


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def fading(rng, frames, power):
    """``[frame, facet, 2, 2]``: reciprocal, with a co-pol correlation of 0.8."""
    a, b, c = gaussian(rng, 3, frames, len(power))
    unit = np.stack([a, c, c, 0.8 * a + 0.6 * b], axis=-1).reshape(frames, -1, 2, 2)
    return unit * np.sqrt(SHAPE * power[:, None, None])


def echoes(matrices, range_m, frequency_hz=RADAR.frequency_hz):
    """``[frame, transmit, receive, step]`` of ``matrices[frame, facet]``, through the radar."""
    path = np.exp(-4j * np.pi * np.outer(range_m, frequency_hz) / LIGHT_M_S)
    seen = RECEIVE @ matrices @ TRANSMIT / np.asarray(range_m)[:, None, None] ** 2
    return seen.transpose(0, 3, 2, 1) @ path


def ground(rng, frames, sigma0=0.01):
    """Strips of level ground, each weighted by the two beams across its width."""
    down = np.radians(INCIDENCE_DEG)
    along, strip_m = np.linspace(*HEIGHT_M * np.tan(down + np.radians([-5, 5])), 200, retstep=True)
    across, facet_m = np.linspace(-3, 3, 121, retstep=True)
    distance = np.sqrt(along**2 + across[:, None] ** 2 + HEIGHT_M**2)
    off_deg = np.degrees(np.arccos((along * np.sin(down) + HEIGHT_M * np.cos(down)) / distance))
    pattern = np.prod([0.5 ** (2 * off_deg / beam) ** 2 for beam in BEAMS_DEG], axis=0)
    area_m2 = pattern.sum(axis=0) * facet_m * strip_m
    return echoes(fading(rng, frames, sigma0 * area_m2 / (4 * np.pi)), np.hypot(along, HEIGHT_M))


def with_noise(rng, samples, level):
    return samples + level * gaussian(rng, *samples.shape)


def block(samples):
    return RawBlock(samples.astype(np.complex64), 0, np.arange(len(samples)))


def made(samples, description=TOWER, calibration=CALIBRATION, **options):
    """The one output of these frames."""
    [output] = outputs([block(samples)], description, calibration, **options)
    return output
