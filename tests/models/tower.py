"""A VNA with cross-talk on a tower, which looks down at level, rough ground.

A scatterer at the range r gives ``R S T exp(-4πi f r / c) / r²``. The ground is cut into strips of
equal range. Each strip is one Rayleigh-fading scatterer, drawn anew for every frame, whose mean RCS
is σ⁰ times its area, weighted by the power patterns of the two Gaussian beams.
"""

import numpy as np

from .physics import gaussian_iq, round_trip, stepped_cell_m

BAND_HZ, STEPS = (9e9, 10e9), 512
CELL_M = stepped_cell_m(STEPS, BAND_HZ[1] - BAND_HZ[0])
HEIGHT_M, INCIDENCE_DEG = 8.0, 65.0
BEAMS_DEG = (6.0, 3.0)
"""The one-way half-power widths of the transmit and the receive beam."""
RECEIVE = np.array([[1, 0.04j], [-0.05, 0.7 - 0.3j]])
TRANSMIT = np.array([[1, 0.03], [0.05j, 1.2j]])
SHAPE = np.array([[1, 10**-1.5], [10**-1.5, 2]])
"""The mean power of each element of the ground, against hh."""
NOISE_GAIN = np.outer(*(np.sum(np.abs(np.linalg.inv(m)) ** 2, 1) for m in (RECEIVE, TRANSMIT.T)))
NOISE_GAIN *= 1.5 / (STEPS - 1)
"""What the correction and a Hann window make of unit noise in each sample."""


def fading(rng, frames, power):
    """Return ``[frame, facet, 2, 2]``: reciprocal, with a co-pol correlation of 0.8."""
    a, b, c = gaussian_iq(rng, 3, frames, len(power))
    unit = np.stack([a, c, c, 0.8 * a + 0.6 * b], axis=-1).reshape(frames, -1, 2, 2)
    return unit * np.sqrt(SHAPE * power[:, None, None])


def echoes(matrices, range_m):
    """Return ``[frame, transmit, receive, step]`` of ``matrices[frame, facet]`` at each range."""
    path = round_trip(np.linspace(*BAND_HZ, STEPS), np.asarray(range_m)[:, None])
    seen = RECEIVE @ matrices @ TRANSMIT / np.asarray(range_m)[:, None, None] ** 2
    return seen.transpose(0, 3, 2, 1) @ path


def ground(rng, frames, sigma0=0.01):
    """Return frames of the ground within 5° of the boresight in elevation, and 3 m to each side."""
    down = np.radians(INCIDENCE_DEG)
    along, strip_m = np.linspace(*HEIGHT_M * np.tan(down + np.radians([-5, 5])), 200, retstep=True)
    across, facet_m = np.linspace(-3, 3, 121, retstep=True)
    distance = np.sqrt(along**2 + across[:, None] ** 2 + HEIGHT_M**2)
    off_deg = np.degrees(np.arccos((along * np.sin(down) + HEIGHT_M * np.cos(down)) / distance))
    pattern = np.prod([0.5 ** (2 * off_deg / beam) ** 2 for beam in BEAMS_DEG], axis=0)
    area_m2 = pattern.sum(axis=0) * facet_m * strip_m
    return echoes(fading(rng, frames, sigma0 * area_m2 / (4 * np.pi)), np.hypot(along, HEIGHT_M))


def with_noise(rng, samples, level):
    """Add complex noise whose rms is ``level``."""
    return samples + level * gaussian_iq(rng, *samples.shape)
