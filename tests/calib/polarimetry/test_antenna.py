"""The antenna's formulas, against sums over the directions of a beam."""

import numpy as np
import pytest

from sinclair.calib.polarimetry.antenna import basis_turn, beam_overlap, beamwidth_at

SOIL = np.array([[1, 0, 0, 1.1j], [0, 0.01, 0.01, 0], [0, 0.01, 0.01, 0], [-1.1j, 0, 0, 2]])


def pattern(off_axis, beamwidth):
    return 0.5 ** (2 * off_axis / beamwidth) ** 2


def test_two_pairs_describe_a_beam_that_goes_as_one_over_frequency():
    frequency_hz = np.array([1.9e9, 2e9, 3e9, 7.5e9, 10.5e9])
    found = beamwidth_at([(2e9, 60), (10e9, 12)], frequency_hz)
    assert found == pytest.approx(120e9 / frequency_hz)
    assert beamwidth_at([(1, 9), (2, 5), (3, 6)], [1, 2, 3]) == pytest.approx([9, 5, 6])


@pytest.mark.parametrize("seed", range(5))
def test_the_overlap_is_the_loss_of_a_surface_and_of_a_point_at_the_peak(seed):
    rng = np.random.default_rng(seed)
    transmit, receive = rng.uniform(0.05, 0.2, 2)
    range_m, baseline_m, toe_in = rng.uniform(3, 20), rng.uniform(0.1, 0.5), rng.uniform(0, 0.05)
    across_m = np.linspace(-0.5, 0.5, 4001) * range_m
    off_axis = [
        np.arctan((across_m + s * baseline_m / 2) / range_m) - s * toe_in / 2 for s in (1, -1)
    ]
    apart = pattern(off_axis[0], transmit) * pattern(off_axis[1], receive)
    together = np.prod([pattern(np.arctan(across_m / range_m), b) for b in (transmit, receive)], 0)
    found = beam_overlap(range_m, transmit, receive, baseline_m, toe_in)
    assert found == pytest.approx(apart.max(), rel=0.01)
    assert found == pytest.approx(apart.sum() / together.sum(), rel=0.01)


@pytest.mark.parametrize(("beam_deg", "incidence_deg"), [(12, 20), (20, 30), (30, 5), (6, 60)])
def test_the_turn_of_the_basis_matches_a_sum_over_facets(beam_deg, incidence_deg):
    beam, incidence = np.radians([beam_deg, incidence_deg])
    u, w = (a.ravel() for a in np.meshgrid(*[np.linspace(-1.4, 1.4, 200) * beam] * 2))
    off_axis = np.hypot(u, w)[:, None]
    axis, h = np.array([0, np.sin(incidence), -np.cos(incidence)]), np.array([1.0, 0, 0])
    outward = (u[:, None] * h + w[:, None] * np.cross(h, axis)) / off_axis
    ray = np.cos(off_axis) * axis + np.sin(off_axis) * outward
    antenna_h = h - (ray @ h / (1 + ray @ axis))[:, None] * (ray + axis)
    ground_h = np.cross(ray, [0, 0, 1])
    psi = np.arctan2((np.cross(antenna_h, ground_h) * ray).sum(1), (antenna_h * ground_h).sum(1))
    weight = (pattern(off_axis, beam) ** 2 * np.sinc(off_axis / np.pi))[:, 0] / -ray[:, 2]
    turn = np.moveaxis([[np.cos(psi), -np.sin(psi)], [np.sin(psi), np.cos(psi)]], -1, 0)
    of_matrix = np.einsum("nij,nkl->nikjl", turn, turn).reshape(-1, 4, 4)
    truth = np.average(of_matrix @ SOIL @ of_matrix.transpose(0, 2, 1), 0, weight)

    found = basis_turn(beam, incidence)
    assert (found.operator @ SOIL.ravel()).reshape(4, 4) == pytest.approx(truth, abs=2e-3)
    assert 0.01 + found.leakage * (3 - 4 * 0.01) == pytest.approx(truth[1, 1].real, rel=0.01)
