"""Scatter and coverage over many noisy trials, beside a bound made from the forward model alone."""

from typing import NamedTuple

import numpy as np

from tests.calib.cases import Distributed
from tests.models.distortion import random_radar

_DB, _DEG = 20 / np.log(10), 180 / np.pi


class Score(NamedTuple):
    """Each has one entry per real parameter: a magnitude or a phase."""

    coverage: np.ndarray
    """The share of the 95 % intervals that held the truth."""
    efficiency: np.ndarray
    """The rms error over the Cramér-Rao bound."""


def quantities(case):
    """(name, 1) for a magnitude and (name, j) for a phase: the parts of a logarithm."""
    pairs = [(name, unit) for name in case.free for unit in (1, 1j)]
    return [pair for pair in pairs if not (case.common_phase and pair == ("gain", 1j))]


def cramer_rao(case, radar, noise):
    """In dB and degrees, by finite differences over the radar's and the targets' unknowns."""
    wanted = quantities(case)

    def data(step):
        moved = dict(radar)
        for (name, unit), each in zip(wanted, step, strict=False):
            moved[name] = moved[name] * np.exp(unit * each)
        arrays = case.data(case.constrain(moved), case.nuisance + step[len(wanted) :])
        return np.nan_to_num(np.concatenate([each.ravel() for each in arrays]))

    steps = 1e-6 * np.eye(len(wanted) + len(case.nuisance))
    slopes = np.array([(data(step) - data(-step)) / 2e-6 for step in steps])
    if isinstance(case, Distributed):
        relative = np.linalg.solve(data(0 * steps[0]).reshape(4, 4), slopes.reshape(-1, 4, 4))
        information = np.einsum("aij,bji->ab", relative, relative).real / noise**2
    else:
        information = 2 * (slopes.conj() @ slopes.T).real / noise**2
    seen = information.diagonal() > 0
    variance = np.linalg.inv(information[seen][:, seen]).diagonal()[: len(wanted)]
    return np.sqrt(variance) * [_DB if unit == 1 else _DEG for _, unit in wanted]


def score(case, noise, trials, *, told, seed=0):
    """A solver that is ``told`` the noise takes all trials at once, as if they were a band.

    Otherwise each trial is a call of its own, and has only its own residuals to go by.
    """
    rng = np.random.default_rng(seed)
    radar = case.constrain(random_radar(rng, -20.0) | {"gain": np.exp(0.4j)})
    if told:
        band = {name: np.full(trials, value) for name, value in radar.items()}
        solutions = [case.solve(case.observe(band, rng, noise), noise=noise)]
    else:
        solutions = [case.solve(case.observe(radar, rng, noise)) for _ in range(trials)]
    errors, widths = [], []
    for name, unit in quantities(case):
        found = [(each.parameters[name], each.coverage_factor) for each in solutions]
        logarithm = np.log(np.ravel([parameter.value for parameter, _ in found]) / radar[name])
        errors.append(_DB * logarithm.real if unit == 1 else _DEG * logarithm.imag)
        widths.append(np.ravel([k * (p.db_error if unit == 1 else p.deg_error) for p, k in found]))
    rms = np.sqrt(np.mean(np.square(errors), 1))
    return Score((np.abs(errors) < widths).mean(1), rms / cramer_rao(case, radar, noise))
