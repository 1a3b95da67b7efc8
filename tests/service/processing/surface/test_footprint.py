"""Sigma0 of modelled surfaces that are not where, or not what, ``[antenna]`` says."""

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from tests.models import surfaces
from tests.models.surfaces import SOIL_DB, ground, layered, point, volume

from ..making import db, with_budget
from .scenes import CALIBRATION, FAULTY, PLAIN, holds, mounted, one_row, recorded, rows, score

TOWER = mounted(10, 40, 5)
LEVEL = ground(10, 40, 5)
CENTRE_M = 10 / np.cos(np.radians(40))


def assert_right(row, within_db=0.3, codes=()):
    np.testing.assert_allclose(row["sigma0_db"], SOIL_DB, atol=within_db)
    assert row["codes"] == set(codes)


@pytest.fixture(scope="module")
def level():
    return recorded(LEVEL, 512)


@pytest.fixture(scope="module")
def still():
    return recorded(LEVEL, 8, correlation=1)


@pytest.fixture(scope="module")
def risen():
    return recorded(ground(9, 40, 5), 512)


@pytest.mark.parametrize("stated_m", [6, 9, 10, 14, None])
def test_the_stated_height_does_not_matter(risen, stated_m):
    row = one_row(risen, mounted(stated_m, 40, 5))
    assert_right(row)
    np.testing.assert_allclose(row["gamma0_db"], SOIL_DB - db(np.cos(np.radians(40))), atol=0.3)
    assert row["height_m"] == pytest.approx(9, abs=0.02)
    assert row["echo_range_m"] == pytest.approx(0.9 * CENTRE_M, abs=0.05)


@pytest.mark.parametrize(("stated_deg", "true_deg"), [(40, 45), (40, 35), (65, 70)])
def test_the_echos_width_tells_a_tilt_from_a_height(stated_deg, true_deg):
    row = one_row(recorded(ground(8, true_deg, 5), 512), mounted(8, stated_deg, 5))
    assert_right(row)
    assert (row["local_incidence_deg"], row["height_m"]) == pytest.approx((true_deg, 8), rel=0.01)


def test_a_tilt_that_the_width_cannot_show_is_in_the_interval():
    row = one_row(recorded(ground(3, 66, 0.5), 1024), mounted(3, 60, 0.5))
    assert row["sigma0_db"][0, 0] > SOIL_DB[0, 0] + 0.5
    assert holds(row).all()


@pytest.mark.parametrize(("depth_m", "loss_db"), [(1.5, 0), (4, 20)])
def test_a_volume_is_summed_whole(depth_m, loss_db):
    row = one_row(recorded(volume(LEVEL, depth_m, loss_db), 256), TOWER)
    assert_right(row)
    assert row["local_incidence_deg"] == pytest.approx(40)


@pytest.mark.parametrize("mount", [(2, 82, 4), (3, 50, 30), (5, 0, 20)])
def test_grazing_wide_and_nadir_beams_over_a_risen_surface(mount):
    height_m, incidence_deg, beam_deg = mount
    shells = ground(0.85 * height_m, incidence_deg, beam_deg, turns=incidence_deg > 0)
    row = one_row(recorded(shells, 768), mounted(*mount))
    assert_right(row, 0.4)
    assert row["height_m"] == pytest.approx(0.85 * height_m, rel=0.01)


def test_a_wall_of_crop_behind_the_coupling_and_a_fence():
    crop = volume(surfaces.wall(16, 3), 4, 24)
    samples = recorded(crop, 256) + point(crop, 0.7, 50) + point(crop, 12, 15)
    row = one_row(samples, mounted(None, 90, 3))
    assert_right(row)
    np.testing.assert_array_equal(row["gamma0_db"], row["sigma0_db"])
    assert row["echo_range_m"] == pytest.approx(16.7, abs=0.1)
    assert np.isnan(row["height_m"])


@pytest.mark.parametrize("incidence_deg", [0, 30])
def test_rows_do_not_hop_while_the_snow_grows_and_takes_over_the_echo(incidence_deg):
    found = []
    for depth_m in np.linspace(0, 0.8, 17):
        top = ground(4 - depth_m, incidence_deg, 4, turns=False)
        delay_m = 1.25 * depth_m / np.cos(np.radians(incidence_deg))
        snow = layered(top, [0, delay_m], [0.1 + depth_m, 0.9 - depth_m])
        found.append(one_row(recorded(snow, 384, seed=len(found)), mounted(4, incidence_deg, 4)))
    assert not any(row["codes"] for row in found)
    errors_db = [row["sigma0_db"][1, 1] - SOIL_DB[1, 1] for row in found]
    assert np.abs(errors_db).max() < 0.6  # 384 looks at a thin echo scatter by 0.2 dB
    assert abs(np.mean(errors_db)) < 0.15
    assert np.abs(np.diff([row["echo_range_m"] for row in found])).max() < 0.15


@pytest.mark.parametrize("incidence_deg", [0, 40])
def test_a_height_that_changes_within_the_row_loses_no_echo(incidence_deg):
    heights_m = np.linspace(8.5, 11.5, 12)
    parts = [ground(height_m, incidence_deg, 5, turns=False) for height_m in heights_m]
    samples = np.concatenate([recorded(part, 48, seed=at) for at, part in enumerate(parts)])
    row = one_row(samples, mounted(10, incidence_deg, 5), drop_bursts=False)
    np.testing.assert_allclose(np.diag(row["sigma0_db"]), np.diag(SOIL_DB), atol=0.5)


def test_an_arm_changes_the_stated_height():
    arm = mounted(None, 40, 5, pivot_height_m=10 + 2 * np.cos(np.radians(40)), arm_m=2)
    assert_right(one_row(recorded(LEVEL, 512), arm, footprint="stated"))


def test_a_weak_surface_is_found_where_it_is_and_none_is_not_invented():
    weak = one_row(recorded(ground(8.5, 40, 5), 256, snr_db=-3), TOWER)
    assert weak["sigma0_db"][1, 1] == pytest.approx(SOIL_DB[1, 1], abs=0.6)
    assert weak["height_m"] == pytest.approx(8.5, abs=0.1)
    noise = surfaces.noise(np.random.default_rng(0), LEVEL, 640, 20)
    for row in rows(noise + point(LEVEL, 6, 10), TOWER, looks=16):
        assert row["codes"] == {"sigma0_under_noise"}
        assert np.isnan([*row["sigma0_db"].ravel(), row["echo_range_m"], row["height_m"]]).all()
        assert np.all(row["high_db"] < SOIL_DB[0, 0] - 10)


@pytest.mark.parametrize("range_m", [6, 11, 15.5, 22])
def test_a_fence_beside_the_footprint_is_left_out(level, still, range_m):
    assert_right(one_row(level + point(LEVEL, range_m, 15), TOWER))
    alone, fenced = (one_row(x, TOWER) for x in (still, still + point(LEVEL, range_m, 15)))
    np.testing.assert_allclose(fenced["sigma0_db"], alone["sigma0_db"], atol=0.2)


def test_a_post_in_the_footprint_is_taken_out_of_fading_ground_and_warned_of_on_still(level, still):
    assert_right(one_row(level + point(LEVEL, 13.2, -3), TOWER))
    assert_right(one_row(level + point(LEVEL, 13.2, 20), TOWER), codes=["steady_echo_removed"])
    kept = one_row(still + point(LEVEL, 13.2, 25), TOWER)
    assert kept["codes"] == {"steady_echo_in_footprint"}
    assert holds(kept).all()


def test_the_couplings_sidelobes_are_taken_out_or_warned_of(level, still):
    coupling, plain = point(LEVEL, 0.22, 48), {"window": "rectangular"}
    assert_right(one_row(level + coupling, TOWER, **plain), codes=["steady_echo_removed"])
    kept = one_row(still + coupling, TOWER, **plain)
    assert "coupling_in_footprint" in kept["codes"]
    assert_right(one_row(level + coupling, TOWER))  # a Hann window's sidelobes do not reach


def test_a_second_surface_far_from_the_first_is_named(level):
    trees = recorded(volume(surfaces.wall(24, 5), 2), 512, seed=1)
    assert_right(one_row(level + trees, TOWER), codes=["several_surfaces"])
    assert_right(one_row(level + trees, TOWER, start_m=11, stop_m=16))


def test_a_span_of_the_users_wins_and_says_if_it_cuts_the_echo(level, risen):
    assert_right(one_row(level, TOWER, start_m=CENTRE_M), 0.4)
    assert_right(one_row(level, TOWER, gate={"start_m": 12.9, "stop_m": 13.2, "mode": "stop"}), 0.4)
    assert_right(one_row(level, TOWER, footprint="stated"))
    cut = one_row(recorded(volume(LEVEL, 4), 256), TOWER, start_m=11, stop_m=CENTRE_M + 2)
    assert cut["sigma0_db"][0, 0] == pytest.approx(SOIL_DB[0, 0] - 3, abs=0.4)
    stated = one_row(risen, TOWER, footprint="stated")
    assert stated["height_m"] == pytest.approx(9, abs=0.02)
    assert cut["codes"] == stated["codes"] == {"echo_outside_footprint"}


def test_two_horns_and_a_wide_beams_cross_pol():
    parallax = recorded(ground(4, 30, 6, baseline_m=0.3), 1024)
    assert_right(one_row(parallax, mounted(4.5, 30, 6, baseline_m=0.3)), 0.4)
    smooth_db = np.array([[-14, -34], [-34, -11.5]])
    row = one_row(recorded(ground(5, 30, 20, surfaces.soil(smooth_db)), 1024), mounted(5, 30, 20))
    np.testing.assert_allclose(row["sigma0_db"], smooth_db, atol=0.7)
    assert row["high_db"][0, 1] > smooth_db[0, 1] + 3  # which is about what the antenna measures


@pytest.mark.parametrize(
    ("tolerance", "below_db"),
    [
        ({"beamwidth_tolerance_percent": 10}, 20 * np.log10(1.1)),
        ({"incidence_tolerance_deg": 5}, db(np.cos(np.radians(40)) / np.cos(np.radians(45)))),
        ({"height_tolerance_m": 1}, 0),
    ],
)
def test_a_tolerance_widens_the_interval_by_its_own_effect(level, tolerance, below_db):
    plain, wide = (one_row(level, mounted(10, 40, 5, **t)) for t in ({}, tolerance))
    widths_db = [(row["sigma0_db"] - row["low_db"])[0, 0] for row in (plain, wide)]
    assert widths_db[1] == pytest.approx(np.hypot(widths_db[0], below_db), abs=0.02)


def test_a_stated_footprint_bears_the_heights_tolerance(level):
    row = one_row(level, mounted(10, 40, 5, height_tolerance_m=0.5), footprint="stated")
    assert (row["high_db"] - row["sigma0_db"])[0, 0] > 1


def test_cross_talk_that_the_calibration_left_is_in_the_interval():
    smooth_db, leak = np.array([[-14, -44], [-44, -11.5]]), 10 ** (-30 / 20)
    mixing = np.array([[1, leak], [leak, 1]])
    samples = recorded(ground(10, 60, 3, surfaces.soil(smooth_db)), 256, snr_db=60)
    samples = np.einsum("ab,fbcs,cd->fads", mixing, samples, mixing)
    row = one_row(samples, mounted(10, 60, 3), with_budget(CALIBRATION, leakage_db=-24))
    assert row["sigma0_db"][0, 1] > smooth_db[0, 1] + 3
    assert holds(row, smooth_db)[0, 1]


@pytest.mark.parametrize(
    ("description", "options", "cause"),
    [
        (mounted(10, None, 5), {}, "incidence_deg"),
        (mounted(None, 40, 5), {"footprint": "stated"}, "needs height_m"),
        (mounted(80, 40, 5), {}, "meets the surface at 104.4 m"),
    ],
)
def test_what_cannot_be_found_is_refused(level, description, options, cause):
    with pytest.raises(InputError, match=cause):
        rows(level[:1], description, **options)


@pytest.mark.parametrize("kind", [*PLAIN, *FAULTY])
def test_random_scenes_are_inside_their_interval_or_warned_of_with_the_true_cause(kind):
    allowed = {"inside"} if kind in PLAIN else {"inside", "warned"}
    assert {score(kind, seed)[0] for seed in range(4)} <= allowed
