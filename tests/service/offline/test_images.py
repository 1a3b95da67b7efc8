import dataclasses

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import Quality
from sinclair.service.core.errors import InputError
from sinclair.service.offline import images, process
from tests.service.processing.making import speckle

from .files import assert_same, load

RECEIVE, TRANSMIT = np.array([[2, 0.1j], [0.05, 1.5j]]), np.array([[1, 0.02], [-0.1j, 0.8]])
CALIBRATION = Calibration(Distortion(RECEIVE, TRANSMIT), created=None)
SCENE = speckle(70).reshape(10, 7, 2, 2)


@pytest.fixture
def image(tmp_path):
    np.save(tmp_path / "image.npy", (RECEIVE @ SCENE @ TRANSMIT).astype(np.complex64))
    return tmp_path / "image.npy"


def test_calibration_gives_back_the_scene(image, tmp_path):
    summary = process(image, tmp_path / "a.npz", calibration=CALIBRATION)
    np.testing.assert_allclose(load(tmp_path / "a.npz")["matrices"], SCENE, atol=1e-5)
    assert summary.dims == ("row", "column", "receive", "transmit")


def test_looks_are_boxes_whatever_the_block_size(image, tmp_path, monkeypatch):
    options = {"calibration": CALIBRATION, "product": "covariance", "looks": 4, "range_looks": 3}
    process(image, tmp_path / "a.npz", **options)
    result = load(tmp_path / "a.npz")
    vectors = SCENE[4:8, 3:6].reshape(-1, 4)
    np.testing.assert_allclose(
        result["covariance"][1, 1], vectors.T @ vectors.conj() / 12, atol=1e-5
    )
    assert (result["row"].tolist(), result["column"].tolist()) == ([1.5, 5.5, 8.5], [1, 4, 6])
    assert result["flags"].tolist() == [0, 0, Quality.INCOMPLETE]
    monkeypatch.setattr(images, "_PIXELS_AT_ONCE", 21)
    process(image, tmp_path / "b.npz", **options)
    assert_same(tmp_path / "a.npz", tmp_path / "b.npz")


def test_a_pixel_without_data_is_left_out_of_its_box(tmp_path):
    matrices = np.ones((2, 2, 2, 2), np.complex64)
    matrices[0, 1, 0, 0] = np.nan
    np.save(tmp_path / "image.npy", matrices)
    summary = process(tmp_path / "image.npy", tmp_path / "a.npz", product="power", looks=2)
    np.testing.assert_allclose(load(tmp_path / "a.npz")["power"], 1)
    assert summary.flagged["not_finite"] == 1


def test_sigma_nought_needs_a_calibration_per_area(image, tmp_path):
    options = {"product": "sigma0", "looks": 1, "range_looks": 1}
    with pytest.raises(InputError, match="per-area"):
        process(image, tmp_path / "a.npz", calibration=CALIBRATION, **options)
    per_area = dataclasses.replace(CALIBRATION, units="area")
    process(image, tmp_path / "a.npz", calibration=per_area, **options)
    np.testing.assert_allclose(
        load(tmp_path / "a.npz")["sigma0"], 4 * np.pi * abs(SCENE) ** 2, 1e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "hann"}, "raw samples"),
        ({"product": "rcs"}, "an image gives"),
        ({"start_m": 3}, "start_m"),
    ],
)
def test_what_an_image_cannot_give_is_refused(image, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        process(image, tmp_path / "a.npz", **options)


def test_published_imbalances_turn_the_real_trihedral_into_an_odd_bounce(real_data, tmp_path):
    receive, transmit = (
        np.diag([1, a * np.exp(1j * np.radians(deg))]) for a, deg in ((0.725, -3.2), (1.015, 20.3))
    )
    published = Calibration(Distortion(receive, transmit), units="relative")
    [path] = (real_data / "alos").glob("*.h5")

    def alpha_deg(**options):
        process(
            path, tmp_path / "a.npz", product="decomposition", looks=1, range_looks=1, **options
        )
        return load(tmp_path / "a.npz")["decomposition"][50, 25, 2]

    assert alpha_deg(calibration=published) < 8 < 14 < alpha_deg()
