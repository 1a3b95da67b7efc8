"""Results warn of a drifted channel or swapped cables, and are silent on good data."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.calib import Calibration, Distortion
from sinclair.service import process
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from tests.models import tower
from tests.models.physics import gaussian_iq, phasor, rolled, rotation
from tests.models.targets import fixed
from tests.service import test_kuka
from tests.service.campaign.field import RADARS, Site

from . import field
from .making import outputs, with_budget

CODES = {"channel_drift", "cables_swapped", "not_reciprocal"}
CALIBRATION = with_budget(field.CALIBRATION, gain_db=0.3, leakage_db=-40)
GROUND = tower.ground(np.random.default_rng(0), 32)
"""``[frame, transmit, receive, step]``."""
SPAN = {"start_m": 16, "stop_m": 22}
POINTS = [np.eye(2), *(rolled(np.diag([1, end]), d) for end in (0, -1) for d in (0, 22.5, 45))]


def faults(samples, calibration=CALIBRATION, description=field.TOWER, noise=1e-7, **options):
    noisy = tower.with_noise(np.random.default_rng(1), samples, noise)
    made = outputs([field.block(noisy)], description, calibration, **options)
    return {warning.code for one in made for warning in one.warnings} & CODES


def drifted(samples, receive=1, transmit=1):
    return samples * np.outer([1, transmit], [1, receive])[:, :, None]


@pytest.mark.parametrize("product", ["sigma0", "power", "mueller", "matrices", "point", "rcs"])
def test_each_kind_of_product_names_the_fault(product):
    options = {"product": product, **({} if product == "sigma0" else SPAN)}
    assert faults(GROUND, **options) == set()
    assert faults(drifted(GROUND, receive=phasor(-1.5, 20)), **options) == {"channel_drift"}
    assert faults(GROUND[:, :, ::-1], **options) == {"cables_swapped"}
    assert faults(GROUND[:, ::-1], **options) == {"cables_swapped"}


def test_one_decibel_or_seven_degrees_is_found_but_a_shared_drift_cannot_be():
    for gain in (phasor(1, 0), phasor(0, -7)):
        assert faults(drifted(GROUND, transmit=gain), product="power") == {"channel_drift"}
    assert faults(GROUND * phasor(2, 40), product="power") == set()
    assert faults(drifted(GROUND, phasor(2, 40)), product="power", calibrated=False) == set()


def test_a_turned_receive_antenna_is_not_taken_for_drift():
    turned = tower.RECEIVE @ rotation(np.radians(8)) @ np.linalg.inv(tower.RECEIVE)
    assert faults(turned @ GROUND, product="power") == {"not_reciprocal"}


@given(st.integers(0, 999), st.floats(-50, -25), st.floats(-7, -2.5), st.sampled_from([1, 4, 32]))
def test_noise_and_the_stated_leakage_draw_no_warning(seed, leakage_db, noise, looks):
    rng = np.random.default_rng(seed)
    receive, transmit = np.eye(2) + (1 - np.eye(2)) * phasor(
        leakage_db, rng.uniform(0, 360, (2, 2, 2))
    )
    distortion = Distortion(tower.RECEIVE @ receive, transmit @ tower.TRANSMIT)
    rough = dataclasses.replace(field.CALIBRATION, distortion=distortion)
    calibration = with_budget(rough, 0.3, leakage_db)
    point = tower.echoes(np.tile(POINTS[seed % len(POINTS)], (8, 1, 1, 1)), [20.0])
    for samples in (GROUND, point):
        for options in ({"product": "power", "looks": looks}, {}):
            assert faults(samples, calibration, noise=10**noise, **options) == set()


def test_coupling_between_the_antennas_and_a_moving_wire_draw_no_warning():
    coupling = tower.echoes(np.array([[[[1, 0.3j], [-0.1, 1]]]]), [0.2]) * 1e-3
    assert faults(GROUND + coupling, product="power") == set()
    # The wire's phase turns by 0.6 rad from frame to frame, and V is sent half a frame after H.
    turn = np.exp(0.6j * (np.arange(32)[:, None] + [0, 0.5]))[:, :, None, None]
    moving = tower.echoes(rolled(np.diag([1, 0]), 45)[None, None], [20.0]) * turn
    for product in ("power", "matrices"):
        assert faults(moving, product=product) == set()


@pytest.mark.parametrize("kind", RADARS)
def test_every_kind_of_radar_is_checked(kind):
    scene = tower.fading(np.random.default_rng(2), 1, np.ones(30))[0] * [[1, 2], [2, 1]]
    echoes = [(fixed(one), 10 + 0.5 * k) for k, one in enumerate(scene)]
    good = Site(radar=RADARS[kind], frames=64, noise=1e-6)
    calibration = with_budget(Calibration(Distortion(good.receive, good.transmit)), 0.3, -40)
    for change, codes in (
        (np.eye(2), set()),
        (np.diag([1, phasor(-2, 30)]), set() if kind == "plates" else {"channel_drift"}),
        (np.eye(2)[::-1], {"cables_swapped"}),
    ):
        raw = dataclasses.replace(good, receive=change @ good.receive).record(*echoes)
        made = outputs(
            [RawBlock(raw, 0, np.arange(64))], good.description, calibration, product="power"
        )
        assert {warning.code for warning in made[0].warnings} & CODES == codes


@pytest.mark.parametrize("product", ["matrices", "covariance"])
def test_an_image_warns_of_faraday_rotation_and_of_drift(tmp_path, product):
    rng = np.random.default_rng(3)
    scene = tower.fading(rng, 40, np.ones(200))
    calibration = Calibration(Distortion(tower.RECEIVE, tower.TRANSMIT))

    def codes(matrices, product=product):
        image = tower.RECEIVE @ matrices @ tower.TRANSMIT + 0.03 * gaussian_iq(rng, *scene.shape)
        np.save(tmp_path / "image.npy", image.astype(np.complex64))
        options = {"calibration": calibration, "product": product}
        return process(tmp_path / "image.npy", tmp_path / "out.npz", **options).warning_codes

    faraday = rotation(np.radians(6))
    assert codes(scene) == ()
    assert codes(faraday @ scene @ faraday) == ("not_reciprocal",)
    assert codes(faraday @ scene @ faraday, "faraday") == ()
    assert codes(np.diag([1, phasor(2, 30)]) @ scene) == ("channel_drift",)


def test_a_file_is_checked_alike_on_any_threads(tmp_path):
    radar = Description(radar=field.RADAR)
    np.save(tmp_path / "run.npy", drifted(GROUND, phasor(-1.5, 20)).astype(np.complex64))
    for threads in (1, 2):
        options = {"radar": radar, "calibration": CALIBRATION, "threads": threads}
        summary = process(tmp_path / "run.npy", tmp_path / "out.npz", **options)
        assert summary.warning_codes == ("channel_drift",)


def test_kukas_own_coupling_is_no_fault_and_uncorrected_alos_is_one_of_balance(real_data, tmp_path):
    radar, output = tmp_path / "radar.toml", tmp_path / "out.npz"
    radar.write_text(test_kuka.RADAR)
    owners = Calibration(test_kuka.owners_distortion(real_data / "kuka"))
    kuka = real_data / "kuka" / "KU-SCAT-20230911-201225.dat"
    for product in ("power", "matrices"):
        summary = process(kuka, output, radar=radar, calibration=owners, product=product)
        assert not CODES & set(summary.warning_codes)
    # As it was received, this image's vh is about 2 dB and 20° from its hv.
    [alos] = (real_data / "alos").glob("*.h5")
    summary = process(alos, output, calibration=Calibration(Distortion(np.eye(2), np.eye(2))))
    assert summary.warning_codes == ("channel_drift",)
