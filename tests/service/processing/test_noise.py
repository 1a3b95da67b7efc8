"""Second moments of fading scenes in noise, against the model's own powers."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwRadar
from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description
from tests.models import tower
from tests.models.physics import gaussian_iq
from tests.models.tower import CELL_M, NOISE_GAIN, SHAPE, echoes, fading, with_noise

from . import field
from .field import made
from .making import db, named

TRUTH_DB = db(0.01 * SHAPE)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def ground():
    return tower.ground(np.random.default_rng(1), 320)


@pytest.mark.parametrize(
    "options", [{"average": 4}, {"average": 64}, {"average": 16, "doppler": True}]
)
def test_sigma_nought_of_fading_ground_does_not_depend_on_the_average(ground, rng, options):
    samples = with_noise(rng, ground, 1e-6)
    plain, averaged = (made(samples, product="sigma0", **own) for own in ({}, options))
    np.testing.assert_allclose(named(plain)["sigma0_db"], TRUTH_DB, atol=0.25)
    # A dwell's window weights the frames, and this ground is faster than a dwell can follow.
    close = [[0.2, 0.7], [0.7, 0.2]] if "doppler" in options else 1e-5
    assert np.all(np.abs(averaged.data[0, 0] - plain.data[0, 0]) <= close)
    assert (plain.stamps.flags[0], plain.warnings) == (0, ())


@pytest.mark.parametrize("options", [{}, {"gate": {"start_m": 14, "stop_m": 26}}, {"padding": 2}])
def test_noise_is_subtracted_unless_it_is_wanted(ground, rng, options):
    samples = with_noise(rng, ground, 1e-4)
    output = made(samples, product="sigma0", **options)
    result = named(output)
    np.testing.assert_allclose(result["sigma0_db"], TRUTH_DB, atol=0.5)
    assert np.all((result["low_db"] < TRUTH_DB + 0.1) & (result["high_db"] > TRUTH_DB - 0.1))
    kept = named(made(samples, product="sigma0", subtract_noise=False, **options))["sigma0_db"]
    assert kept[0, 1] > TRUTH_DB[0, 1] + 3
    excess = 10 ** ((kept - result["sigma0_db"]) / 10) - 1
    np.testing.assert_allclose(output.extras["snr_db"][0], -db(excess), atol=0.05)


def test_what_lies_under_the_noise_is_no_measurement(rng):
    samples = 1e-4 * gaussian_iq(rng, 32, 2, 2, 512)
    sigma0 = made(samples, product="sigma0")
    assert np.isnan(sigma0.data[0, :2]).all()
    assert np.all(named(sigma0)["high_db"] < -35)
    assert "under the noise" in sigma0.warnings[0]
    for product in ("power", "pauli", "covariance", "mueller", "synthesis", "signature"):
        assert not made(samples, product=product).data.any(), product
    for product in ("decomposition", "phase", "faraday", "rotation", "point"):
        assert np.isnan(made(samples, product=product).data).all(), product
    rcs = made(samples, product="rcs", start_m=10, stop_m=14)
    assert not rcs.data.any()
    assert np.isnan(rcs.extras["snr_db"]).all()
    assert "above the noise" in rcs.warnings[0]


@pytest.mark.parametrize("looks", [1, 3, 16])
def test_noise_seldom_passes_for_an_echo(rng, looks):
    blocks = [field.block(gaussian_iq(rng, 96, 2, 2, 512))]
    rows = field.outputs(blocks, field.TOWER, None, product="power", looks=looks)
    assert np.mean([row.data != 0 for row in rows]) < 1e-4
    found_db = np.mean([row.extras["noise_db"] for row in rows])
    assert found_db == pytest.approx(db(1.5 / 511), abs=0.15)
    assert not any(row.stamps.flags[0] or row.warnings for row in rows)


def wide_scene(rng, frames, first, last, snr, steady=False):
    """As received, hh is ``snr`` times unit noise in each cell from ``first`` to ``last``."""
    range_m = np.arange(first, last) * CELL_M
    matrices = fading(rng, 1 if steady else frames, snr / 511 * range_m**4)
    return with_noise(rng, echoes(matrices, range_m) + np.zeros((frames, 1, 1, 1)), 1)


@pytest.mark.parametrize(
    ("first", "last", "snr", "steady"),
    [(20, 480, 30, False), (20, 480, 0.7, False), (1, 512, 30, False), (1, 512, 1000, True)],
)
def test_the_noise_is_found_under_a_scene_that_fills_the_range(rng, first, last, snr, steady):
    output = made(wide_scene(rng, 128, first, last, snr, steady), product="power")
    range_m = output.form.axes["range_m"].values[100:400, None, None]
    noise_db = output.extras["noise_db"][0, 100:400] - db(range_m**4)
    np.testing.assert_allclose(noise_db.mean(axis=0), db(NOISE_GAIN), atol=0.3)
    if not steady:
        power = (output.data[0, 100:400] / range_m**4).mean(axis=0)
        np.testing.assert_allclose(db(power[1, 1]), db(snr * 2 * 1.5 / 511), atol=0.3)
    assert output.warnings == ()


def test_noise_that_cannot_be_found_is_said_to_be_left_in(rng):
    radar = FmcwRadar(1e6, 1024, 1e9, 9.5e9, channels=("hh", "vv"))
    a, b = rng.standard_normal((2, 64, 1024))
    output = field.outputs(
        [field.RawBlock(np.stack([a, 0.8 * a + 0.6 * b], 1), 0, np.arange(64))],
        Description(radar=radar),
        None,
        product="power",
    )[0]
    assert "left in" in output.warnings[0]
    assert np.all(output.data[0, :, 0, 0] > 0)
    assert np.isnan(output.extras["snr_db"]).all()


@pytest.mark.parametrize("channels", [("hh", "hv", "vh", "vv"), ("vv",)])
@pytest.mark.parametrize("colour", ["flicker", "rising", "rolled off"])
def test_noise_that_varies_with_range_is_followed(rng, channels, colour):
    radar, cell = FmcwRadar(1e6, 1024, 1e9, 9.5e9, channels=channels), np.arange(513)
    noise = {
        "flicker": 1 + 400 / (cell + 8),
        "rising": 1 + (cell / 120) ** 2,
        "rolled off": 1 / (1 + (cell / 470) ** 30),
    }[colour]
    scene = 3 * noise[170] * ((cell > 130) & (cell < 210))
    elements = [("hh", "hv", "vh", "vv").index(name) for name in channels]
    beat = fading(rng, 200, scene).reshape(200, -1, 4)[..., elements].swapaxes(1, 2)
    samples = np.fft.irfft(beat + np.sqrt(noise) * gaussian_iq(rng, *beat.shape))
    blocks = [field.RawBlock(samples.astype(np.float32), 0, np.arange(200))]
    [output], [kept] = (
        field.outputs(blocks, Description(radar=radar), None, product="power", subtract_noise=on)
        for on in (True, False)
    )
    unit = np.median(kept.data[0, :, 1, 1] / (noise + 2 * scene)[:512])
    found_db = output.extras["noise_db"][0, :, 1, 1]
    assert np.abs(found_db - db(unit * noise[:512]))[8:450].max() < 1
    power = output.data[0, :, 1, 1]
    assert db(power[135:205].mean()) == pytest.approx(db(unit * 2 * scene[170]), abs=0.2)
    assert np.mean(power[8:][scene[8:512] == 0] != 0) < 0.03


def test_noise_does_not_raise_the_entropy_or_lower_the_correlation(ground, rng):
    span = {"start_m": 18, "stop_m": 20, "range_looks": 99}
    for product, close in (("decomposition", 0.02), ("phase", 0.02)):
        clean, noisy, kept = (
            made(with_noise(rng, ground, level), product=product, subtract_noise=on, **span).data
            for level, on in ((0, False), (2e-4, True), (2e-4, False))
        )
        assert noisy[0, 0, 0] == pytest.approx(clean[0, 0, 0], abs=close)
        assert abs(kept[0, 0, 0] - clean[0, 0, 0]) > 2 * close


def test_still_ground_in_noise_is_still_one_look(ground, rng):
    samples = with_noise(rng, np.repeat(ground[:1], 64, axis=0), 5e-4)
    one, many = (named(made(x, product="sigma0")) for x in (ground[:1], samples))
    np.testing.assert_allclose(many["independent_looks"], one["independent_looks"], rtol=0.2)


def test_intervals_hold_the_truth_near_the_noise(ground, rng):
    blocks = [field.block(with_noise(rng, ground, 3e-4))]
    options = {"product": "sigma0", "looks": 4, "confidence": 0.8}
    rows = [named(row) for row in field.outputs(blocks, field.TOWER, field.CALIBRATION, **options)]
    held = [~(r["low_db"] > TRUTH_DB) & (r["high_db"] > TRUTH_DB) for r in rows]
    assert np.mean(held, axis=0)[0, 0] == pytest.approx(0.8, abs=0.12)
    assert np.mean(held) > 0.75


def test_the_calibrations_doubt_reaches_the_output_and_the_interval(ground):
    budget = {
        "interval_db": dict.fromkeys(("hh", "hv", "vh", "vv"), 1.5),
        "terms": [],
        "leakage_db": -40.0,
    }
    report = {"warnings": ["The sphere was dented."], "uncertainty": budget}
    doubtful = dataclasses.replace(field.CALIBRATION, report=report)
    plain, output = (
        made(ground, calibration=c, product="sigma0") for c in (field.CALIBRATION, doubtful)
    )
    assert (output.warnings, output.provenance.uncertainty) == (("The sphere was dented.",), budget)
    widths = [o.data[0, 2] - o.data[0, 0] for o in (plain, output)]
    beyond_gain = widths[1] - np.hypot(widths[0], 1.5)
    np.testing.assert_allclose(np.diag(beyond_gain), 0, atol=1e-3)
    assert 1e-3 < beyond_gain[0, 1] < 0.1  # the leakage of -40 dB widens only the cross-pol
    raw = made(ground, calibration=doubtful, product="power", calibrated=False)
    assert (raw.warnings, raw.provenance.uncertainty) == ((), None)


def test_matrices_give_each_cells_noise_when_asked(rng):
    samples = with_noise(rng, echoes(np.ones((8, 1, 2, 2)) * 1e3, [20.0]), 1)
    assert not made(samples).extras
    output = made(samples, snr=True, start_m=10, stop_m=30)
    range_m = output.form.axes["range_m"].values[:, None, None]
    error_db = output.extras["noise_db"] - db(NOISE_GAIN * range_m**4)
    assert np.abs(error_db).max() < 1


@pytest.mark.parametrize(
    "beams", [{}, {"transmit_beamwidth_deg": 2}, dict.fromkeys(list(Antenna.model_fields)[:3], 2)]
)
def test_an_antenna_states_one_beam_or_two(beams):
    with pytest.raises(ValueError, match="either beamwidth_deg"):
        Antenna(**beams)


def test_one_look_at_an_extended_scene_keeps_its_mean(rng):
    samples = wide_scene(rng, 1, 100, 400, snr=12)
    output, kept = (made(samples, product="power", subtract_noise=on) for on in (True, False))
    law = output.form.axes["range_m"].values[120:380] ** 4
    found, noisy = (np.mean(o.data[0, 120:380, 0, 0] / law) for o in (output, kept))
    assert db(found) == pytest.approx(db(noisy - NOISE_GAIN[0, 0]), abs=0.1)
    assert not output.data[0, 420:].any()


def test_an_fmcw_radars_coupling_is_an_echo_and_not_flicker_noise(rng):
    radar = FmcwRadar(1e6, 128, 1e9, 9.5e9, channels=("hh",))
    samples = rng.standard_normal((4, 1, 128)) + 300 * np.cos(
        2 * np.pi * 2.2 * np.arange(128) / 128
    )
    blocks = [field.RawBlock(samples.astype(np.float32), 0, np.arange(4))]
    [output] = field.outputs(blocks, Description(radar=radar), None, product="point")
    np.testing.assert_allclose(output.data[:, 0], 2.2 * radar.resolution_m, rtol=0.05)


@pytest.mark.parametrize("level", [1e-5, 1e-4, 3e-4, 1e-3])
def test_a_decomposition_near_the_noise_is_right_or_nan(ground, rng, level):
    options = {"product": "decomposition", "start_m": 17, "stop_m": 21}
    truth = made(ground[:64], subtract_noise=False, **options).data[0]
    found = made(with_noise(rng, ground[:64], level), **options).data[0]
    assert not np.any(np.abs(found - truth) > [0.13, 0.2, 6])
    assert np.isfinite(found).all() or level > 1e-5
