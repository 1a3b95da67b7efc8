"""Targets written out by hand, and random draws with a known covariance."""

import numpy as np

SPHERE = np.eye(2)
DIHEDRAL = np.diag([-1.0, 1.0])
# A cloud of thin wires at every angle, in the order (hh, hv, vh, vv).
WIRES = np.array([[3, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 3]]) / 8


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def reciprocal(rng, *shape):
    matrices = noise(rng, *shape, 2, 2)
    return matrices + matrices.swapaxes(-1, -2)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
