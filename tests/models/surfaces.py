"""Ground, snow, crops and walls under a VNA's beams, at any height and incidence.

The ground is a polar grid of facets around the foot of the mast. A facet has the RCS σ⁰·dA in its
own h and v, which is weighted by the two Gaussian beams and turned into the antenna's h and v. The
facets of each thin shell of range add up to one Gaussian scatterer. A layer repeats the ground's
echo farther away, with a share of its σ⁰.
"""

from typing import NamedTuple

import numpy as np

from .physics import gaussian_iq, round_trip, stepped_cell_m

BAND_HZ, STEPS = (9e9, 10e9), 320
CELL_M = stepped_cell_m(STEPS, BAND_HZ[1] - BAND_HZ[0])
FREQUENCY_HZ = np.linspace(*BAND_HZ, STEPS)
SHELL_M = CELL_M / 4
SOIL_DB = np.array([[-14.0, -27.0], [-27.0, -11.5]])
"""The σ⁰ of each element."""


class Shells(NamedTuple):
    """Scatterers at ``range_m[shell]``, which are received with ``covariance[shell, 4, 4]``."""

    range_m: np.ndarray
    covariance: np.ndarray


def soil(levels_db=SOIL_DB, correlation=0.75):
    """Return the covariance of (hh, hv, vh, vv) whose diagonal is σ⁰."""
    hh, hv, _, vv = 10 ** (np.ravel(levels_db) / 20)
    parts = [[hh, 0, 0], [0, hv, 0], [0, hv, 0], [correlation, 0, np.sqrt(1 - correlation**2)]]
    parts = np.array(parts) * [[1], [1], [1], [vv]]
    return parts @ parts.T


def ground(height_m, incidence_deg, beam_deg, sigma0=None, baseline_m=0.0, turns=True):
    """Return level ground under two equal horns. Without ``turns``, facets share one basis."""
    tilt, beam = np.radians([incidence_deg, beam_deg])
    reach = 1.6 * beam + baseline_m / height_m
    flattest = min(tilt + reach, np.arccos(height_m / (0.97 * STEPS * CELL_M)))
    edges = np.linspace(max(tilt - reach, 0), flattest, 601)
    theta = (edges[1:, None] + edges[:-1, None]) / 2
    half = np.pi if tilt < 1.2 * reach else 1.2 * np.arcsin(np.sin(reach) / np.sin(tilt))
    phi = half * (np.arange(40) - 19.5) / 20
    area_m2 = np.diff((height_m * np.tan(edges)) ** 2)[:, None] / 2 * half / 20
    # x lies across the beam, y along the ground, and z up.
    sine, cosine = np.sin(theta), np.cos(theta)
    ray = np.stack(np.broadcast_arrays(sine * np.sin(phi), sine * np.cos(phi), -cosine), -1)
    range_m, axis = height_m / cosine, np.array([0, np.sin(tilt), -np.cos(tilt)])
    power = area_m2 / range_m**4 / (4 * np.pi)
    for side in (-0.5, 0.5):
        path = ray * range_m[..., None] - [side * baseline_m, 0, 0]
        off_axis = np.arccos(np.minimum(path @ axis / np.linalg.norm(path, axis=-1), 1))
        power = power * 0.5 ** (2 * off_axis / beam) ** 2
    # The antenna's h is x, carried along the great circle from the axis to the ray.
    own_h = [1, 0, 0] - (ray + axis) * (ray[..., :1] / (1 + ray @ axis)[..., None])
    level_h = np.stack([np.cos(phi), -np.sin(phi), 0 * phi], -1)
    psi = turns * np.arctan2((np.cross(level_h, own_h) * ray).sum(-1), (level_h * own_h).sum(-1))
    turn = np.stack([np.cos(psi), -np.sin(psi), np.sin(psi), np.cos(psi)], -1).reshape(
        600, 40, 2, 2
    )
    both = np.einsum("rpij,rpkl->rpikjl", turn, turn).reshape(600, 40, 4, 4)
    seen = both @ (soil() if sigma0 is None else sigma0) @ both.mT
    return _gathered(range_m[:, 0], (seen * power[..., None, None]).sum(axis=1))


def wall(range_m, beam_deg):
    """Return a thin wall that faces the beam, and whose σ⁰ is that of :func:`soil`."""
    off_axis, step = np.linspace(0, 3 * np.radians(beam_deg), 2000, retstep=True)
    pattern = 0.25 ** (2 * np.degrees(off_axis) / beam_deg) ** 2
    solid_angle = 2 * np.pi * step * pattern @ np.sin(off_axis)
    return Shells(np.array([range_m]), soil()[None] * solid_angle / range_m**2 / (4 * np.pi))


def layered(shells, depths_m, shares):
    """Return an echo whose σ⁰ comes in these ``shares`` from so much farther in range."""
    range_m = shells.range_m + np.asarray(depths_m)[:, None]
    gain = (np.asarray(shares) / np.sum(shares))[:, None] * (shells.range_m / range_m) ** 2
    return _gathered(range_m.ravel(), (gain[..., None, None] * shells.covariance).reshape(-1, 4, 4))


def volume(shells, depth_m, loss_db=0.0):
    """Return an echo spread over a depth, across which it falls by ``loss_db``."""
    return layered(shells, np.linspace(0, depth_m, 40), 10 ** np.linspace(0, -loss_db / 10, 40))


def _gathered(range_m, covariance):
    shells, place = np.unique(np.rint(range_m / SHELL_M), return_inverse=True)
    total = np.zeros((len(shells), 4, 4))
    np.add.at(total, place, covariance)
    return Shells(shells * SHELL_M, total)


def frames(rng, shells, count, correlation=0.0):
    """Return ``[frame, transmit, receive, step]``. Each frame correlates so with the one before."""
    values, vectors = np.linalg.eigh(shells.covariance)
    draws = gaussian_iq(rng, count, len(values), 4)
    for frame in range(1, count):
        draws[frame] = correlation * draws[frame - 1] + np.sqrt(1 - correlation**2) * draws[frame]
    echoes = np.einsum("sij,fsj->fis", vectors * np.sqrt(values.clip(0))[:, None], draws)
    spectra = echoes.reshape(4 * count, -1) @ round_trip(FREQUENCY_HZ, shells.range_m[:, None])
    return spectra.reshape(count, 2, 2, STEPS).swapaxes(1, 2)


def point(shells, range_m, over_db):
    """Return one frame of a steady odd-bounce echo, whose hh is so far over the shells'."""
    amplitude = np.sqrt(shells.covariance[:, 0, 0].sum()) * 10 ** (over_db / 20)
    return amplitude * np.eye(2)[None, :, :, None] * round_trip(FREQUENCY_HZ, range_m)


def noise(rng, shells, count, snr_db):
    """Return frames of noise that lies ``snr_db`` under the shells' hh in their strongest cell."""
    cells = np.bincount(np.rint(shells.range_m / CELL_M).astype(int), shells.covariance[:, 0, 0])
    return (
        np.sqrt(cells.max() * STEPS) * 10 ** (-snr_db / 20) * gaussian_iq(rng, count, 2, 2, STEPS)
    )
