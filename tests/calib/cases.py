"""One case for each calibration method: what it measures, and how its solver is called.

A case turns a true radar of ``tests.models.distortion`` into its solver's arguments.
"""

import numpy as np

from sinclair import calib
from tests.models.distortion import CROSSTALK, covariance, fields, measure, sample_covariance
from tests.models.physics import gaussian, two_by_two
from tests.models.targets import dihedral, scatterers, surface, wire

UNSEEN = np.array([[0.7 - 0.2j, 0.3 + 0.4j], [0.3 + 0.4j, -0.5 + 0.9j]])


def target_error(solution, radar, common_phase=False):
    """Return the worst error in a target that no solver has seen."""
    found = solution.distortion.correct(measure(radar, UNSEEN))
    if common_phase:
        overlap = (found * UNSEEN.conj()).sum((-2, -1), keepdims=True)
        found = found * np.exp(-1j * np.angle(overlap))
    return np.abs(found - UNSEEN).max()


class Case:
    """``data`` is a flat list of arrays, so that noise and derivatives can treat all alike."""

    free = ("gain", "receive_imbalance", "transmit_imbalance", *CROSSTALK)
    common_phase = False
    nuisance = np.zeros(0)
    """The true values of what the solver is not told about the targets, as real numbers."""

    def __repr__(self):
        return type(self).__name__

    def constrain(self, radar):
        """Return the nearest radar of the kind that the method assumes."""
        return radar

    def observe(self, radar, rng=None, noise=0.0):
        data = self.data(radar, self.nuisance)
        return [each + noise * gaussian(rng, *each.shape) for each in data] if noise else data


def _pack(*values):
    return np.array(values, complex).ravel().view(float)


def _unpack(nuisance):
    hh, hv, vv = nuisance.view(complex).reshape(-1, 3).T
    return two_by_two(hh, hv, hv, vv)


class Isolated(Case):
    free = ("gain", "receive_imbalance", "transmit_imbalance")
    amplitude = 0.8j
    nuisance = _pack(-0.6, 0.8, 0.6)

    def constrain(self, radar):
        return radar | dict.fromkeys(CROSSTALK, 0)

    def data(self, radar, nuisance):
        return [measure(radar, self.amplitude * np.eye(2)), measure(radar, _unpack(nuisance)[0])]

    def solve(self, data, **options):
        return calib.solve_isolated_antenna(data[0], self.amplitude, data[1], **options)


class Dihedral(Case):
    free = ("gain", "transmit_imbalance", "transmit_hv", "transmit_vh")
    common_phase = True
    degrees = (0, 15, 30, 45, -45, 60, 75, 90)
    nuisance = np.array([0.3, -2.0, 1.1, 2.9, -0.7, 1.9, -3.0, 0.5])

    def constrain(self, radar):
        return radar | {
            "gain": abs(radar["gain"]),
            "receive_imbalance": radar["transmit_imbalance"],
            "receive_hv": radar["transmit_vh"],
            "receive_vh": radar["transmit_hv"],
        }

    def data(self, radar, nuisance):
        """The elements that are zero in theory are not used, so they are not data."""
        return [
            np.where(abs(dihedral(deg)) < 1e-9, np.nan, measure(radar, dihedral(deg)))
            * np.exp(1j * phase)
            for deg, phase in zip(self.degrees, nuisance, strict=True)
        ]

    def solve(self, data, **options):
        return calib.solve_rotating_dihedral(data, np.radians(self.degrees), 1, **options)


class Coherent(Case):
    free = ("gain", "receive_imbalance", *CROSSTALK[:3], "plate_1", "plate_2")
    states = ("v", "45", "lhc", "rhc")
    amplitude = -0.9 + 0.3j
    nuisance = _pack(0.88, 0.32, 0.12)  # a wire at 20°

    def constrain(self, radar):
        return radar | {"transmit_imbalance": 1, "transmit_vh": radar["transmit_hv"]}

    def data(self, radar, nuisance):
        sphere = fields(radar, self.amplitude * np.eye(2), self.states)
        return [*sphere.values(), *fields(radar, _unpack(nuisance)[0], self.states[:2]).values()]

    def solve(self, data, **options):
        sphere = dict(zip(self.states, data, strict=False))
        other = dict(zip(self.states, data[4:], strict=False))
        return calib.solve_coherent_on_receive(sphere, self.amplitude, other, **options)


class Sylvester(Case):
    """Two trihedrals, an upright target and twelve scatterers."""

    nuisance = _pack(
        0.7j,
        1.1,
        -0.8j,
        *scatterers(np.random.default_rng(5), 12).reshape(-1, 4)[:, [0, 1, 3]].ravel(),
    )

    def data(self, radar, nuisance):
        scale, hh, vv = nuisance[:6].view(complex)
        targets = [np.eye(2), scale * np.eye(2), np.diag([hh, vv]), *_unpack(nuisance[6:])]
        return [measure(radar, target) for target in targets]

    def solve(self, data, **options):
        return calib.solve_sylvester(data[:2], data[3:], data[2], **options)


class SylvesterUnrotated(Sylvester):
    """Without the upright target, for a radar whose T happens to be the one nearest diagonal."""

    free = Case.free[:-2] + Case.free[-1:]

    def constrain(self, radar):
        return radar | {"transmit_hv": radar["transmit_vh"] * radar["transmit_imbalance"]}

    def data(self, radar, nuisance):
        data = super().data(radar, nuisance)
        return data[:2] + data[3:]

    def solve(self, data, **options):
        return calib.solve_sylvester(data[:2], data[2:], **options)


class General(Case):
    """A sphere, a dihedral at an inexact range, a wire of unknown size, and a stranger."""

    nuisance = np.r_[_pack(0.5, 0.4j, -0.9), _pack(1.2 - 0.4j), 2.2]

    def data(self, radar, nuisance):
        targets = [
            np.eye(2),
            dihedral(22.5) * np.exp(1j * nuisance[8]),
            wire(0) * complex(*nuisance[6:8]),
            _unpack(nuisance[:6])[0],
        ]
        return [measure(radar, target) for target in targets]

    def solve(self, data, **options):
        measurements = [
            calib.Measurement(data[0], np.eye(2)),
            calib.Measurement(data[1], dihedral(22.5), unknown="phase"),
            calib.Measurement(data[2], wire(0), unknown="scale"),
            calib.Measurement(data[3]),
        ]
        return calib.solve_general(measurements, **options)


class Distributed(Case):
    """Here ``noise`` is one over the root of the looks, as a share of the gain."""

    common_phase = True
    known = surface()
    nuisance = np.array([0.003])  # the noise floor, over the gain squared

    def constrain(self, radar):
        return radar | {"gain": abs(radar["gain"])}

    def data(self, radar, nuisance):
        floor = nuisance[0] * np.abs(radar["gain"])[..., None, None] ** 2 * np.eye(4)
        return [covariance(radar, self.known) + floor]

    def observe(self, radar, rng=None, noise=0.0):
        (expected,) = self.data(radar, self.nuisance)
        self.gain = np.abs(radar["gain"]).mean()
        return [sample_covariance(rng, expected, (self.gain / noise) ** 2) if noise else expected]

    def solve(self, data, noise=None, **options):
        looks = None if noise is None else (self.gain / noise) ** 2
        return calib.solve_distributed_target(data[0], self.known, looks=looks, **options)


CASES = [
    Isolated(),
    Dihedral(),
    Coherent(),
    Sylvester(),
    SylvesterUnrotated(),
    Distributed(),
    General(),
]
