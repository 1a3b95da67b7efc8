"""Two horns side by side, and a sphere at short range, from the campaign to the products."""

import dataclasses
import functools

import numpy as np
import pytest

from sinclair.calib import Calibration
from sinclair.service import Description
from sinclair.service.campaign.files.run import run_campaign
from sinclair.service.core.frames import RawBlock
from tests.models.targets import SPHERE, fixed, mirror_gain, sphere_target
from tests.service.processing.making import db, named, outputs

from .field import BALL, GENERAL, RADARS, WIRE_TEST, Site

HORNS = {"beamwidth_deg": 6, "baseline_m": 0.3}
AMPLITUDE_M = 0.075
RCS_DBSM = db(4 * np.pi * AMPLITUDE_M**2)


def horns(baseline_m=0.3, toe_in_deg=0.0, beamwidth_deg=lambda hz: 6):
    """Return the two-way gain in amplitude towards a target that stands midway between them."""

    def gain(range_m, hz):
        off_axis_deg = np.degrees(np.arctan(baseline_m / 2 / range_m)) - toe_in_deg / 2
        return 0.5 ** (2 * off_axis_deg / beamwidth_deg(hz)) ** 2

    return gain


@dataclasses.dataclass
class Mast(Site):
    antenna: dict | None = None

    @property
    def description(self):
        return Description(radar=self.radar, antenna=self.antenna)

    def product(self, calibration, range_m, **options):
        raw = self.record((fixed(AMPLITUDE_M * SPHERE), range_m))
        block = RawBlock(raw, 0, np.arange(len(raw)))
        options = {"start_m": range_m - 1, "stop_m": range_m + 1} | options
        return outputs([block], self.description, calibration, **options)[0]

    def rcs_dbsm(self, calibration, range_m):
        return float(named(self.product(calibration, range_m, product="point"))["rcs_hh_dbsm"])


def mast(antenna=HORNS, **keys):
    return Mast(**{"two_way_gain": horns(), "noise": 1e-6} | keys, antenna=antenna)


@functools.cache
def calibrated(stated=True):
    return mast(HORNS if stated else None).calibrate(GENERAL)


@pytest.mark.parametrize("range_m", [3, 4, 12])
def test_a_sphere_at_short_range_sets_the_right_scale(range_m):
    near = [(step.model_copy(update={"range_m": range_m}), target) for step, target in GENERAL]
    site = Site(noise=1e-6)
    assert site.worst_db(site.calibrate(near)) < 0.03


def test_a_table_of_a_near_sphere_before_two_horns_sets_the_right_scale(tmp_path):
    echo = sphere_target()(np.array([35e9]))[0] * mirror_gain(0.15, 5) * horns()(5, 35e9) / 5**2
    np.save(tmp_path / "ball.npy", echo)
    np.save(tmp_path / "wire.npy", np.ones((2, 2), complex))
    (tmp_path / "radar.toml").write_text(
        'kind = "stepped"\nband_hz = [34.5e9, 35.5e9]\nsteps = 301\n'
        "antenna = {beamwidth_deg = 6, baseline_m = 0.3}\n"
    )
    (tmp_path / "campaign.toml").write_text(
        'method = "isolated_antenna"\nradar = "radar.toml"\nstep = [\n'
        '{name = "a", target = {kind = "sphere", diameter_m = 0.3}, range_m = 5, '
        'matrices = "ball.npy"},\n'
        '{name = "b", target = {kind = "depolarizer"}, matrices = "wire.npy"}]\n'
    )
    calibration = run_campaign(tmp_path / "campaign.toml").calibration
    assert db(abs(calibration.distortion.correct(np.eye(2)).ravel()[0]) ** 2) == pytest.approx(
        0, abs=0.02
    )


@pytest.mark.parametrize("kind", ["stepped", "chirp", "fmcw"])
def test_a_point_is_right_at_every_range_and_a_test_target_passes(kind):
    site = mast(radar=RADARS[kind])
    near_test = WIRE_TEST[0].model_copy(update={"range_m": 5}), WIRE_TEST[1]
    calibration = site.calibrate([*GENERAL, near_test])
    assert (calibration.tests[0]["passed"], calibration.warnings) == (True, ())
    found = [site.rcs_dbsm(calibration, range_m) for range_m in (4, 12, 25)]
    assert found == pytest.approx([RCS_DBSM] * 3, abs=0.05)


def test_every_product_gives_the_same_level():
    site, calibration, range_m = mast(), calibrated(), 27 * 299_792_458 * 300 / 301 / 2e9

    def made(product, **options):
        result = site.product(calibration, range_m, product=product, **options)
        assert not result.warnings
        return result

    def hh(product, **options):
        return np.abs(made(product, **options).data[0, ..., 0, 0])

    targets = named(made("targets"))
    rcs, wide = made("rcs"), hh("power", range_looks=1000, stop_m=20)
    cells = len(hh("power", stop_m=20))
    powers = [
        hh("matrices").max() ** 2,
        hh("response")[150] ** 2,
        hh("power").max(),
        wide[0] * cells / 1.5,  # a Hann window spreads a point over 1.5 cells
        rcs.data[0, 150, 0, 0] / (4 * np.pi),
        targets["hh_real"][0] ** 2 + targets["hh_imag"][0] ** 2,
        10 ** (targets["power_db"][0] / 10) / 2,
        made("doppler_spectrum", doppler=True, average=8).data.max() / 2,
    ]
    assert db(4 * np.pi * np.array(powers)) == pytest.approx(RCS_DBSM, abs=0.07)
    for result in (rcs, made("point")):
        assert result.extras["low_db"][0, 0, 0] < RCS_DBSM < result.extras["high_db"][0, 0, 0]
    power = made("power")
    low_db, high_db = (np.nanmax(power.extras[end][0, :, 0, 0]) for end in ("low_db", "high_db"))
    assert low_db < db(AMPLITUDE_M**2) < high_db


@pytest.mark.parametrize(
    ("stated_then", "antenna_now"), [(False, HORNS), (True, None), (True, {"beamwidth_deg": 6})]
)
def test_a_calibration_stays_right_if_only_it_or_the_description_knows_the_baseline(
    stated_then, antenna_now
):
    stored = Calibration.from_dict(calibrated(stated_then).to_dict())
    assert ("antennas" in stored.inputs[1]) == stated_then
    found = [mast(antenna_now).rcs_dbsm(stored, range_m) for range_m in (4, 25)]
    assert found == pytest.approx([RCS_DBSM] * 2, abs=0.05)


def test_a_baseline_that_was_stated_wrongly_can_be_corrected_afterwards():
    calibration = mast(HORNS | {"baseline_m": 0.6}).calibrate(GENERAL)
    assert mast().rcs_dbsm(calibration, 4) == pytest.approx(RCS_DBSM, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_toed_in_horns_whose_beams_narrow_across_the_band(seed):
    rng = np.random.default_rng(seed)
    baseline_m, toe_in_deg, range_m = rng.uniform(0.2, 0.4), rng.uniform(0, 3), rng.uniform(5, 25)
    table = [[34.5e9, 9], [35.5e9, 6]]
    exponent = np.log(6 / 9) / np.log(35.5 / 34.5)
    site = mast(
        {"beamwidth_deg": table, "baseline_m": baseline_m, "toe_in_deg": toe_in_deg},
        two_way_gain=horns(baseline_m, toe_in_deg, lambda hz: 9 * (hz / 34.5e9) ** exponent),
    )
    calibration = site.calibrate(GENERAL)
    assert site.rcs_dbsm(calibration, range_m) == pytest.approx(RCS_DBSM, abs=0.05)
    by_frequency = site.product(calibration, range_m, product="rcs").data[0, 30:-30, 0, 0]
    assert db(by_frequency) == pytest.approx(RCS_DBSM, abs=0.1)


def test_beams_that_barely_overlap_draw_a_warning():
    site = mast()
    for product in ("point", "rcs", "power"):
        (warning,) = site.product(calibrated(), 2.2, product=product).warnings
        assert warning.code == "beams_barely_overlap"
    assert not site.product(calibrated(), 10, product="power", start_m=None).warnings
    step = BALL[0].model_copy(update={"range_m": 2.5})
    report = site.measure(step, site.record((BALL[1], 2.5))).report
    assert (report.verdict, "lose over 6 dB" in report.detail) == ("weak", True)
