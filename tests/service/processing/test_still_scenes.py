"""Scenes that stand still: a point among clutter, and weak echoes that need a stack."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwRadar, Quality
from sinclair.service import process
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.result import concatenate
from tests.models.physics import gaussian
from tests.models.tower import CELL_M, NOISE_GAIN, STEPS, echoes, with_noise

from . import field
from .making import db, outputs, watch

BEAT = Description(radar=FmcwRadar(1e6, 512, 1e9, 9.5e9, channels=("vv",)))
CELL = np.arange(257)
RANGE_M = 100 * CELL_M
AT_TARGET = {"start_m": RANGE_M - CELL_M / 2, "stop_m": RANGE_M + CELL_M / 2}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def beats(spectra):
    """Return the frames of a one-channel FM-CW radar whose beat has ``spectra[frame, cell]``."""
    samples = np.fft.irfft(spectra)[:, None].astype(np.float32)
    return RawBlock(samples, 0, np.arange(len(samples)))


def made(block, description=BEAT, calibration=None, size=64, **options):
    pieces = [block.cut(at, at + size) for at in range(0, len(block), size)]
    return concatenate(outputs(pieces, description, calibration, **options))


def point_in_noise(rng, amplitude, snr_db):
    """Return a tower's frames of one point, whose hh has ``amplitude[frame]`` and this SNR at 1."""
    samples = echoes(amplitude[:, None, None, None] * np.eye(2), [RANGE_M])
    level = 10 ** (-snr_db / 20) / np.sqrt(NOISE_GAIN[0, 0]) / RANGE_M**2
    return field.block(with_noise(rng, samples, level))


@pytest.mark.parametrize("options", [{}, {"average": 4}, {"average": 8, "doppler": True}])
def test_still_clutter_that_falls_with_range_is_not_flicker_noise(rng, options):
    clutter = (
        gaussian(rng, 257) * 10 ** (np.maximum(33 - CELL / 2, -30) / 20) * (abs(CELL - 14) > 2)
    )
    block = beats(clutter + 150 * (CELL == 14) + gaussian(rng, 32, 257))
    bare = made(beats(150 * (CELL == 14) + gaussian(rng, 32, 257)), product="point", **options)
    found, apart = (made(block, size=size, product="point", **options) for size in (32, 1))
    np.testing.assert_allclose(found.data[:, 4], bare.data[:, 4], atol=0.3)
    np.testing.assert_array_equal(found.extras["noise_db"], apart.extras["noise_db"])
    assert not found.warnings
    if "doppler" not in options:
        noise_db = [np.median(one.extras["noise_db"][:, 1, 1]) for one in (found, bare)]
        assert noise_db[0] == pytest.approx(noise_db[1], abs=1.5)


def test_steep_flicker_noise_is_still_not_an_echo(rng):
    block = beats(gaussian(rng, 60, 257) * np.sqrt(1 + 3e5 / (CELL + 16) ** 2.5))
    assert np.isfinite(made(block, product="point").data[1:, 4]).mean() < 0.1


@pytest.mark.parametrize("average", [1, 4])
@pytest.mark.parametrize("product", ["point", "rcs"])
def test_still_clutter_over_the_whole_range_is_not_noise(rng, product, average):
    block = point_in_noise(rng, np.ones(16), 50)
    rough = 0.1 * np.abs(block.samples).mean() * np.sqrt(STEPS) * gaussian(rng, 2, 2, STEPS)
    options = {
        "product": product,
        "average": average,
        "start_m": RANGE_M - 2,
        "stop_m": RANGE_M + 2,
    }
    clear, cluttered = (
        made(one, field.TOWER, field.CALIBRATION, 3, **options).extras["noise_db"][1:]
        for one in (block, field.block(block.samples + rough))
    )
    np.testing.assert_allclose(cluttered, clear, atol=1.5)


def test_a_real_echo_among_the_still_clutter_of_a_room(real_cases, tmp_path):
    folder = real_cases / "recordings/point-in-clutter"
    setup = {"radar": folder / "radar.toml", "start_m": 1, "stop_m": 20}
    process(folder / "adc_data01.bin", tmp_path / "out.npz", product="point", **setup)
    with np.load(tmp_path / "out.npz") as result:
        np.testing.assert_allclose(result["point"][:, 0], 2.56, atol=0.05)
        np.testing.assert_allclose(result["point"][:, 4], 40.3, atol=0.6)
        assert np.median(result["snr_db"][:, 1, 1]) == pytest.approx(39, abs=1.5)


@pytest.mark.parametrize(("stack", "rows"), [(256, 1), (100, 1), (16, 2)])
def test_a_stack_lifts_a_still_echo_out_of_the_noise(rng, stack, rows):
    block = point_in_noise(rng, np.ones(256), -4)
    options = {"product": "power", "looks": None if rows == 1 else 8, **AT_TARGET}
    stacked, apart = (
        made(block, field.TOWER, field.CALIBRATION, size, stack=stack, **options)
        for size in (256, 7)
    )
    np.testing.assert_array_equal(stacked.data, apart.data)
    np.testing.assert_allclose(db(stacked.data[:, 0, 0, 0]), 0, atol=3)
    stacks = -(-256 // stack)
    assert stacked.stamps.looks.tolist() == [stacks // rows] * rows
    noise_db = stacked.extras["noise_db"][:, 0, 0, 0]
    np.testing.assert_allclose(noise_db, 4 + db(stacks / 256), atol=0.2)
    assert not stacked.warnings and not stacked.stamps.flags.any()


def test_a_stack_leaves_out_a_bad_frame_and_ends_at_a_pause(rng):
    block = point_in_noise(rng, np.r_[np.ones(10), -np.ones(10)], 40)
    block.samples[3] = np.nan
    bursts = [block.cut(0, 10), dataclasses.replace(block.cut(10), after_pause=True)]
    [result] = outputs(
        bursts, field.TOWER, field.CALIBRATION, product="power", stack=20, **AT_TARGET
    )
    assert result.data[0, 0, 0, 0] == pytest.approx(1, rel=0.02)
    assert result.stamps.flags[0] & Quality.INCOMPLETE


def test_a_stack_of_an_echo_that_fades_warns(rng):
    block = point_in_noise(rng, gaussian(rng, 32), 20)
    result = made(block, field.TOWER, field.CALIBRATION, product="power", stack=16)
    assert [warning.code for warning in result.warnings] == ["stack_loses_power"]


def test_a_stack_is_refused_where_frames_cannot_be_added():
    with pytest.raises(InputError, match="Doppler mode"):
        outputs([], product="power", stack=4, average=8, doppler=True)
    with pytest.raises(InputError, match="keeps its phase"):
        watch("cor", 1).make(product="power", stack=4)
    with pytest.raises(InputError, match="at most"):
        outputs([], product="power", stack=1 << 20, offline=False)


def test_noise_that_repeats_over_a_few_frames_is_found_whole(rng):
    slow = np.exp(2j * np.pi * np.arange(100) / 25)[:, None] * gaussian(rng, 257)
    white = gaussian(rng, 100, 257)
    block, plain = beats(white + np.sqrt(0.4) * slow), beats(white)
    noise_db = [made(b, product="power").extras["noise_db"][0, :, 1, 1] for b in (block, plain)]
    assert np.median(noise_db[0] - noise_db[1]) == pytest.approx(db(1.4), abs=0.4)


def test_deep_ice_is_coherent_once_its_chirps_are_stacked(real_cases, tmp_path):
    folder, path = real_cases / "recordings/apres-deep-coherence", tmp_path / "out.npz"
    setup = {"radar": folder / "radar.toml", "product": "phase", "range_looks": 40, "stack": 100}
    # The first pair is NumPy's for the mean chirps. Taking the noise out raises it a little.
    for subtract, expected in (False, [0.82, 0.92]), (True, [0.86, 0.97]):
        process(folder / "hh_vv.npy", path, subtract_noise=subtract, **setup)
        with np.load(path) as result:
            np.testing.assert_allclose(result["phase"][0, 10:12, 0], expected, atol=0.015)
            assert not result["warnings"].size
