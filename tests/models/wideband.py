"""A VNA from 2 to 10 GHz with one horn whose beam goes as 1/f, over level, rough ground.

The ground is cut into thin rings of equal range. Each ring is one Rayleigh-fading scatterer, drawn
anew for every frame. Its amplitude at each frequency is the root of σ⁰ there, times its area under
that frequency's two-way beam.
"""

import numpy as np

from .physics import gaussian_iq, round_trip

FREQUENCY_HZ = np.linspace(2e9, 10e9, 801)
BEAMWIDTH_DEG = [[2e9, 30], [10e9, 6]]
HEIGHT_M, INCIDENCE_DEG = 3.0, 30.0
GAIN = (FREQUENCY_HZ / 6e9) ** -1.5 * np.exp(1j * np.sin(FREQUENCY_HZ / 1e9))
"""``[frequency]``: the radar's own response, which a calibration takes out."""


def sigma0(frequency_hz):
    """Return the ground's σ⁰ in hh and in vv, which rises by 7 dB across the band."""
    return 0.01 * frequency_hz / 6e9


def ground(rng, frames):
    """Return ``[frame, frequency]`` of the ground's co-pol echo."""
    range_m, ring_m = np.linspace(HEIGHT_M + 0.002, 9, 1500, retstep=True)
    azimuth = (np.arange(180) + 0.5) * np.pi / 180
    down, axis = np.arccos(HEIGHT_M / range_m)[:, None], np.radians(INCIDENCE_DEG)
    cosine = np.cos(down) * np.cos(axis) + np.sin(down) * np.sin(axis) * np.cos(azimuth)
    off_deg = np.degrees(np.arccos(cosine))
    knots_hz = FREQUENCY_HZ[::20]
    pattern = [(0.25 ** (2 * off_deg * hz / 60e9) ** 2).mean(axis=1) for hz in knots_hz]
    pattern = np.array([np.interp(FREQUENCY_HZ, knots_hz, ring) for ring in np.transpose(pattern)])
    area_m2 = pattern * (2 * np.pi * range_m * ring_m)[:, None]
    amplitude = np.sqrt(sigma0(FREQUENCY_HZ) * area_m2 / (4 * np.pi)) / range_m[:, None] ** 2
    rings = amplitude * round_trip(FREQUENCY_HZ, range_m[:, None])
    return gaussian_iq(rng, frames, len(range_m)) @ rings


def coupling(amplitude):
    """Return ``[frequency]``: the leak between the ports, and the horn's ringing after it."""
    echoes = ((0.02, 1), (0.25, 0.5), (0.7, 0.1))
    return amplitude * sum(level * round_trip(FREQUENCY_HZ, at_m) for at_m, level in echoes)


def recorded(rng, copol, noise):
    """Return ``[frame, transmit, receive, step]`` for a scene with this hh and vv, and no hv."""
    samples = (copol * GAIN)[:, None, None] * np.eye(2)[..., None]
    return (samples + noise * gaussian_iq(rng, *samples.shape)).astype(np.complex64)
