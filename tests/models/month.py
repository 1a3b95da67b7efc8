"""A VNA with cross-talk on a tower, through a month of drifting channels and 0.8 m of snowfall.

The radar is that of ``tower``, and drifts as ``drift`` says. It looks at the ground of
``surfaces``, and has a trihedral in its beam. The snow falls from day 8 to day 20. Its top and the
ground under it share the surface's σ⁰, which stays the same.
"""

import numpy as np

from . import drift, surfaces, tower
from .physics import gaussian_iq, round_trip
from .targets import fixed

HZ = surfaces.FREQUENCY_HZ
HEIGHT_M, INCIDENCE_DEG, BEAM_DEG = 8.0, 40.0, 6.0
SNOW_INDEX = 1.25
"""The refractive index of dry snow, by which the ground's echo comes late."""


def snow_m(time_s):
    return float(np.interp(time_s / drift.DAY_S, [8, 20], [0, 0.8]))


class Tower:
    """Records targets on a stand, or the field. It can stand in for a ``drift.Site``."""

    range_m, reflector_m = 14.0, 26.0

    def __init__(self, seed=0):
        self.radar, self.random = self, np.random.default_rng(seed)
        self.table = {"kind": "stepped", "band_hz": list(surfaces.BAND_HZ), "steps": len(HZ)}
        self.reflector = (fixed(0.5 * np.eye(2)), self.reflector_m)

    def record(self, echoes, warmth=0.0, frames=16):
        """Return frames of ``(matrices(frequency_hz), range_m)`` echoes."""
        return self._received(self._points(echoes, frames), warmth)

    def field(self, time_s, warmth, frames=64):
        """Return frames of the field and the reflector, and the σ⁰ that those frames hold, in dB.

        A few hundred looks fade by some tenths of a dB. That is a property of the scatterers that
        were drawn, and not an error of the measurement, so it is counted in the truth.
        """
        depth_m = snow_m(time_s)
        top = surfaces.ground(HEIGHT_M - depth_m, INCIDENCE_DEG, BEAM_DEG)
        below_m = SNOW_INDEX * depth_m / np.cos(np.radians(INCIDENCE_DEG))
        shells = surfaces.layered(top, [0, below_m], [1, 1])
        scene = surfaces.frames(self.random, shells, frames).transpose(0, 3, 2, 1)
        weights = np.hanning(len(HZ)) ** 2
        drawn = np.average(np.abs(scene) ** 2, axis=1, weights=weights).mean(axis=0)
        expected = shells.covariance.sum(axis=0).diagonal().reshape(2, 2)
        samples = self._received(scene + self._points([self.reflector], frames), warmth)
        return samples, surfaces.SOIL_DB + 10 * np.log10(drawn / expected)

    def _points(self, echoes, frames):
        scene = np.zeros((frames, len(HZ), 2, 2), complex)
        for target, range_m in echoes:
            scene += target(HZ) * round_trip(HZ, range_m)[:, None, None] / range_m**2
        return scene

    def _received(self, scene, warmth):
        seen = (tower.RECEIVE @ scene @ tower.TRANSMIT).transpose(0, 3, 2, 1)
        noise = 1e-5 * gaussian_iq(self.random, *seen.shape)
        return (drift.drifted(seen, warmth, HZ) + noise).astype(np.complex64)
