"""The distortion model ``Z = R S T``, which the calibration solvers have to invert.

S is a target's true matrix and Z the measured one. A radar is a dict of complex parameters, named
as solutions name them, and each is a number or one number for each frequency::

    R = gain * [[1, receive_hv], [receive_vh, receive_imbalance]]
    T = [[1, transmit_hv], [transmit_vh, transmit_imbalance]]

A coherent-on-receive radar sends a vertical field through two rotatable wave plates. ``plate_1``
and ``plate_2`` are the factors by which each plate's slow axis lags, ideally ``-i``.

For a distributed target, the covariance of (hh, hv, vh, vv) becomes ``L C Lᴴ`` with ``L = R ⊗ Tᵀ``.
"""

import numpy as np

from .physics import gaussian, phasor, two_by_two

CROSSTALK = ("receive_hv", "receive_vh", "transmit_hv", "transmit_vh")
PLATE_ANGLES_DEG = {
    "v": (0, 0),
    "h": (45, 45),
    "45": (0, 45),
    "135": (0, -45),
    "lhc": (45, 0),
    "rhc": (-45, 0),
}
"""The angles of plates 1 and 2 from the vertical, for each state that is sent."""


def random_radar(rng, crosstalk_db=-20.0, frequency_hz=None, delay_s=9e-9):
    """Return a radar. With a band, every parameter has a delay of its own: many turns of phase."""
    offset_hz = 0 if frequency_hz is None else frequency_hz - frequency_hz[len(frequency_hz) // 2]

    def delayed(db, deg, delay_s):
        return phasor(db, deg) * np.exp(-2j * np.pi * offset_hz * delay_s * rng.uniform(-1, 1))

    radar = {
        "gain": delayed(rng.uniform(-20, 20), rng.uniform(-180, 180), delay_s),
        "receive_imbalance": delayed(rng.uniform(-2, 2), rng.uniform(-180, 180), delay_s),
        "transmit_imbalance": delayed(rng.uniform(-2, 2), rng.uniform(-80, 80), delay_s),
        "plate_1": delayed(rng.uniform(-0.3, 0), rng.uniform(-100, -80), 1e-11),
        "plate_2": delayed(rng.uniform(-0.3, 0), rng.uniform(-100, -80), 1e-11),
    }
    return radar | {name: delayed(crosstalk_db, rng.uniform(-180, 180), 1e-9) for name in CROSSTALK}


def matrices(radar):
    """Return R and T."""
    receive, transmit = (
        two_by_two(1, radar[f"{side}_hv"], radar[f"{side}_vh"], radar[f"{side}_imbalance"])
        for side in ("receive", "transmit")
    )
    return receive * np.asarray(radar["gain"])[..., None, None], transmit


def measure(radar, target):
    """Return ``R S T``."""
    receive, transmit = matrices(radar)
    return receive @ target @ transmit


def sent(radar, state):
    """Return the (h, v) field that leaves the plates. Their matrices are written in (v, h)."""
    field = np.array([[1], [0]])
    for deg, name in zip(PLATE_ANGLES_DEG[state][::-1], ("plate_2", "plate_1"), strict=True):
        cos, sin, tau = np.cos(np.radians(deg)), np.sin(np.radians(deg)), radar[name]
        cross = (1 - tau) * sin * cos
        field = two_by_two(cos**2 + tau * sin**2, cross, cross, sin**2 + tau * cos**2) @ field
    return field[..., ::-1, 0]


def fields(radar, target, states):
    """Return the (h, v) field that is received for each state that is sent."""
    return {s: (measure(radar, target) @ sent(radar, s)[..., None])[..., 0] for s in states}


def covariance(radar, known):
    """Return the covariance that the radar measures of a surface whose true one is ``known``."""
    receive, transmit = matrices(radar)
    linear = np.einsum("...ac,...db->...abcd", receive, transmit)
    linear = linear.reshape(*receive.shape[:-2], 4, 4)
    return linear @ known @ linear.conj().mT


def sample_covariance(rng, expected, looks):
    """Return a draw from the complex Wishart distribution, by Bartlett's decomposition."""
    lower = np.tril(gaussian(rng, *expected.shape), -1)
    diagonal = np.sqrt(rng.gamma(looks - np.arange(4), size=expected.shape[:-1]))
    lower += diagonal[..., None] * np.eye(4)
    levels, vectors = np.linalg.eigh(expected)
    root = vectors * np.sqrt(levels.clip(0))[..., None, :] @ lower
    return root @ root.conj().mT / looks


def random_correction(*shape, spread=0.2, seed=0):
    """Return ``[*shape, 4, 4]`` matrices near the identity, to stand for a calibration."""
    rng = np.random.default_rng(seed)
    return np.eye(4) + spread * (rng.standard_normal((*shape, 4, 4, 2)) @ [1, 1j])
