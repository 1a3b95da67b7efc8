"""Scattering matrices of the usual targets, written out by hand.

The first part gives patterns of unit size, with no frequency. The second gives targets of a real
size as functions from frequencies to ``[frequency, 2, 2]`` in metres, from these cross sections:

- a sphere of diameter d, by geometrical optics: ``σ = π d² / 4``, echoing from its front;
- a triangular trihedral of edge a, by physical optics: ``σ = 4π a⁴ / (3 λ²)``;
- a dihedral of two square plates of side a, by physical optics: ``σ = 8π a⁴ / λ²``.

``mie_sphere`` sums the exact series of a perfectly conducting sphere instead.
"""

import functools

import numpy as np
from scipy.special import spherical_jn, spherical_yn

from .physics import LIGHT_M_S, gaussian, rolled, two_by_two

SPHERE = np.eye(2)
DIHEDRAL = np.diag([-1.0, 1.0])
WIRE = np.diag([1.0, 0.0])
WIRES = np.array([[3, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 3]]) / 8
"""The covariance of a cloud of thin wires at every angle, in the order (hh, hv, vh, vv)."""


def dihedral(deg):
    """Return ``DIHEDRAL`` after a roll of ``deg`` from v toward h."""
    cos, sin = np.cos(np.radians(2 * deg)), np.sin(np.radians(2 * deg))
    return two_by_two(-cos, sin, sin, cos)


def wire(deg):
    """Return a thin wire that lies ``deg`` from h toward v."""
    along = np.array([np.cos(np.radians(deg)), np.sin(np.radians(deg))])
    return np.outer(along, along).astype(complex)


def reciprocal(rng, *shape):
    """Return random symmetric matrices, each the sum of a Gaussian matrix and its transpose."""
    matrices = gaussian(rng, *shape, 2, 2)
    return matrices + matrices.swapaxes(-1, -2)


def scatterers(rng, count):
    """Return random symmetric matrices whose hh and vv have unit power, and hv 4.4 dB less."""
    hh, hv, vv = gaussian(rng, 3, count)
    return two_by_two(hh, 0.6 * hv, 0.6 * hv, vv)


def surface(hv_db=-10.0, correlation=0.57 + 0.18j, vv_db=2.0):
    """Return the covariance of (hh, hv, vh, vv) of a reflection-symmetric surface, with hh = 1."""
    hv, vv = 10 ** (hv_db / 10), 10 ** (vv_db / 10)
    co = correlation * np.sqrt(vv)
    return np.array([[1, 0, 0, co], [0, hv, hv, 0], [0, hv, hv, 0], [np.conj(co), 0, 0, vv]])


def fixed(matrix):
    """Return a target that has this matrix at every frequency."""
    return lambda hz: np.multiply.outer(np.ones(len(hz)), matrix)


def sphere_target(diameter_m=0.3):
    """Return a sphere that is large enough to be a mirror at its front. Its range is its centre."""

    def matrices(hz):
        front = -diameter_m / 4 * np.exp(2j * np.pi * hz * diameter_m / LIGHT_M_S)
        return np.multiply.outer(front, SPHERE)

    matrices.mirror_radius_m = diameter_m / 2
    return matrices


def mirror_gain(radius_m, range_m):
    """Return a convex mirror's echo at a range from its centre, over that of a plane wave.

    The antenna, at ``s`` from the face, has a virtual image ``b`` behind it: ``1/b = 1/s + 2/a``.
    The wave reaches the face as ``1/s``, and then spreads from the image as ``b / (b + s)``.
    """
    face_m = range_m - radius_m
    image_m = 1 / (1 / face_m + 2 / radius_m)
    return image_m / (image_m + face_m) / face_m / (radius_m / 2 / range_m**2)


def trihedral_target(edge_m=0.05):
    return lambda hz: np.multiply.outer(edge_m**2 * hz / LIGHT_M_S / 3**0.5, SPHERE)


def dihedral_target(roll_deg, side_m=0.03):
    pattern = rolled(DIHEDRAL, roll_deg)
    return lambda hz: np.multiply.outer(2**0.5 * side_m**2 * hz / LIGHT_M_S, pattern)


def wire_target(roll_deg, rcs_dbsm=-8):
    return fixed(rolled(WIRE, roll_deg) * (10 ** (rcs_dbsm / 10) / 4 / np.pi) ** 0.5)


@functools.cache
def _mie_about_front(diameter_m, low_hz, high_hz):
    """Return frequencies and the sphere's amplitude about its front, where it varies slowly."""
    frequency_hz = np.linspace(low_hz, high_hz, 129)
    x = np.pi * diameter_m * frequency_hz / LIGHT_M_S
    n = np.arange(1, int(x[-1] + 6 * x[-1] ** (1 / 3) + 4))[:, None]  # later terms are negligible
    j, j_slope = spherical_jn(n, x), spherical_jn(n, x, True)
    h, h_slope = j - 1j * spherical_yn(n, x), j_slope - 1j * spherical_yn(n, x, True)
    terms = (-1.0) ** n * (2 * n + 1) * ((j + x * j_slope) / (h + x * h_slope) - j / h)
    return frequency_hz, 1j * terms.sum(axis=0) * diameter_m / (4 * x) * np.exp(-2j * x)


def mie_sphere(diameter_m, frequency_hz):
    """Return a conducting sphere's amplitude about its centre, over a band of at most ±7 %."""
    centre_hz = float(f"{frequency_hz.mean():.3g}")  # rounded, so that the cache is hit
    table = _mie_about_front(diameter_m, 0.93 * centre_hz, 1.07 * centre_hz)
    front = np.interp(frequency_hz, *table)
    return front * np.exp(2j * np.pi * diameter_m * frequency_hz / LIGHT_M_S)
