"""How often each product's ``low_db`` and ``high_db`` hold the truth of a forward model."""

import dataclasses

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.clients import wire
from sinclair.service.core.description import Description, Scan
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.result import concatenate
from sinclair.service.io.writers.header import FileHeader
from sinclair.service.io.writers.overview import overview
from sinclair.service.live.streaming.messages import MessageEncoder
from tests.models.physics import gaussian, round_trip
from tests.service.recorded import describe

from .making import ANALYSER, CELL_M, RADAR, db, outputs, with_budget

RANGE_M = 30 * CELL_M
SHAPE = np.array([[1.0, 0.5], [0.5, 0.8]])
IDEAL = with_budget(Calibration(Distortion(np.eye(2), np.eye(2)), range_law="inverse_square"))
AT_TARGET = {"start_m": RANGE_M - CELL_M / 2, "stop_m": RANGE_M + CELL_M / 2}
GATE = {"start_m": RANGE_M - 4 * CELL_M, "stop_m": RANGE_M + 4 * CELL_M}
RCS_DB = db(4 * np.pi * SHAPE**2)


def amplitudes(rng, frames, correlation=None):
    """Return ``[frame, 2, 2]``: steady, or Rayleigh fading with this correlation between frames."""
    if correlation is None:
        return np.broadcast_to(SHAPE, (frames, 2, 2))
    field = gaussian(rng, frames, 2, 2)
    for frame in range(1, frames):
        field[frame] = correlation * field[frame - 1] + np.sqrt(1 - correlation**2) * field[frame]
    return field * SHAPE


def recorded(rng, matrices, snr_db):
    """Return the frames of a point, in which an amplitude of 1 has this SNR in a Hann profile."""
    path = round_trip(RADAR.frequency_hz, RANGE_M) / RANGE_M**2
    samples = matrices.swapaxes(1, 2)[..., None] * path
    noise = np.sqrt(len(path) / 1.5 * 10 ** (-snr_db / 10)) / RANGE_M**2
    samples = samples + noise * gaussian(rng, *samples.shape)
    return RawBlock(samples.astype(np.complex64), 0, np.arange(len(samples)) * 10**7)


def made(block, description=ANALYSER, calibration=IDEAL, **options):
    return concatenate(outputs([block], description, calibration, **options))


def share_held(result, truth_db):
    """Return the share of the intervals that hold the truth. A missing low end sets no limit."""
    low_db, high_db = result.extras["low_db"], result.extras["high_db"]
    assert np.isfinite(high_db).all()
    return np.mean(~(low_db > truth_db) & (truth_db <= high_db))


@pytest.mark.parametrize("snr_db", [18, 40])
@pytest.mark.parametrize("product", ["point", "rcs"])
def test_a_steady_target_in_noise(product, snr_db):
    rng = np.random.default_rng(snr_db)
    result = made(recorded(rng, amplitudes(rng, 400), snr_db), product=product, **GATE)
    assert 0.92 < share_held(result, RCS_DB) < 0.975


@pytest.mark.parametrize("product", ["point", "rcs"])
def test_a_target_that_fades_within_its_average(product):
    rng = np.random.default_rng(1)
    block = recorded(rng, amplitudes(rng, 16 * 100, correlation=0.0), 30)
    assert 0.92 < share_held(made(block, product=product, average=16, **GATE), RCS_DB) < 0.98


@pytest.mark.parametrize(
    ("correlation", "snr_db", "options"),
    [
        (None, 3, {"looks": 16}),
        (None, 40, {"looks": 16}),
        (None, 6, {"looks": 4, "stack": 8}),
        (0.0, 6, {"looks": 16}),
        (0.0, 40, {"looks": 16}),
        (0.7, 40, {"looks": 64}),
        (0.0, 40, {"looks": 16, "range_looks": 3, **GATE}),
    ],
)
def test_a_mean_power_whether_steady_or_fading(correlation, snr_db, options):
    rng, frames = np.random.default_rng(2), 120 * options["looks"] * options.get("stack", 1)
    block = recorded(rng, amplitudes(rng, frames, correlation), snr_db)
    if "range_looks" in options:  # Hann's window leaves a quarter of the power in each neighbour
        options = options | {"start_m": RANGE_M - 1.5 * CELL_M, "stop_m": RANGE_M + 1.5 * CELL_M}
    result = made(block, product="power", **AT_TARGET | options)
    truth_db = db(SHAPE**2 * (0.5 if "range_looks" in options else 1))
    assert 0.92 < share_held(result, truth_db) < 0.985


def test_a_steady_echo_whose_phase_wanders_does_not_count_as_fading():
    rng = np.random.default_rng(3)
    turning = np.exp(1j * np.cumsum(rng.normal(0, 0.5, 64)))[:, None, None] * SHAPE
    result = made(recorded(rng, turning, 40), product="power", **AT_TARGET)
    assert np.all(result.extras["high_db"] - result.extras["low_db"] < 0.1)


def test_each_point_of_a_scan_and_each_angle_of_a_turntable():
    rng, steps = np.random.default_rng(4), 40
    block = recorded(rng, amplitudes(rng, 3 * steps * 16, correlation=0.0), 30)
    scan = Scan(azimuth_deg=(0, steps - 1), azimuth_steps=steps, frames_per_step=16)
    image = made(block, Description(radar=RADAR, scan=scan), product="scan", **AT_TARGET)
    assert 0.92 < share_held(image, db(SHAPE**2)) < 0.98

    radar = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 64}
    table = describe(radar, programme={"azimuth_deg": list(range(3 * steps)), "frames": 16})
    pointing_rad = np.radians([[frame // 16, 0] for frame in range(len(block))])
    turned = dataclasses.replace(block, pointing_rad=pointing_rad)
    assert 0.92 < share_held(made(turned, table, product="rcs_angle", **GATE), RCS_DB) < 0.98


@pytest.mark.parametrize("product", ["point", "rcs", "power"])
def test_errors_of_gain_and_leakage_drawn_from_the_budget(product):
    """Each row has a radar of its own, whose errors are as large as the calibration states."""
    rng, rows, truth = np.random.default_rng(5), 400, np.array([[1, 0.03], [0.03, 1]])
    # Cross-talk is drawn so that its size passes the stated -40 dB one time in 20.
    receive, transmit = np.eye(2) + 0.01 / np.sqrt(3) * gaussian(rng, 2, rows, 2, 2) * (
        1 - np.eye(2)
    )
    gain = 10 ** (rng.normal(0, 0.5 / 1.96, (rows, 1, 1)) / 20)
    block = recorded(rng, gain * receive @ truth @ transmit, 70)
    options = AT_TARGET | {"looks": 1} if product == "power" else GATE
    result = made(block, calibration=with_budget(IDEAL, 0.5, -40.0), product=product, **options)
    truth_db = db(truth**2 * (1 if product == "power" else 4 * np.pi))
    held = (result.extras["low_db"] <= truth_db) & (truth_db <= result.extras["high_db"])
    held = held.reshape(rows, 4).mean(axis=0)
    assert np.all(held > 0.93) and np.all(held[[0, 3]] < 0.98)
    assert np.median((result.extras["high_db"] - result.extras["low_db"])[..., 0, 1]) < 16


def test_a_turned_basis_has_the_interval_of_its_own_elements():
    rng = np.random.default_rng(6)
    dihedral = np.diag([1.0, -1.0]) * gaussian(rng, 16 * 60, 1, 1)
    result = made(recorded(rng, dihedral, 40), product="power", turn_deg=30, looks=16, **AT_TARGET)
    assert share_held(result, db(np.array([[0.25, 0.75], [0.75, 0.25]]))) > 0.88


@pytest.mark.parametrize(
    "options",
    [
        {"product": "point", **GATE},
        {"product": "rcs", **GATE},
        {"product": "power", "looks": 4},
        {"product": "power", "looks": 2, "stack": 5},
        {"product": "matrices", "interval": True},
    ],
)
def test_the_intervals_do_not_depend_on_the_blocks_and_need_a_budget(options):
    rng = np.random.default_rng(7)
    block = recorded(rng, amplitudes(rng, 20, correlation=0.5), 25)
    whole = made(block, **options)
    pieces = [block.cut(at, at + 3) for at in range(0, 20, 3)]
    apart = concatenate(outputs(pieces, calibration=IDEAL, **options))
    unstated = made(block, calibration=dataclasses.replace(IDEAL, report=None), **options)
    for name in ("low_db", "high_db"):
        assert whole.extras[name].shape == whole.extras["snr_db"].shape
        assert np.isfinite(whole.extras[name]).any() and np.isnan(unstated.extras[name]).all()
        np.testing.assert_array_equal(whole.extras[name], apart.extras[name])


def test_with_the_noise_left_in_the_interval_holds_the_truth_and_the_level():
    rng = np.random.default_rng(8)
    block = recorded(rng, amplitudes(rng, 64 * 20), 6)
    result = made(block, product="power", looks=64, subtract_noise=False, **AT_TARGET)
    assert share_held(result, db(SHAPE**2)) > 0.93
    assert np.all(db(result.data) < result.extras["high_db"] + 1e-4)


@pytest.mark.parametrize("product", ["point", "rcs", "power"])
def test_a_stream_and_a_plot_carry_the_same_interval(product):
    rng = np.random.default_rng(9)
    span = AT_TARGET if product == "power" else GATE
    result = made(recorded(rng, amplitudes(rng, 8), 30), product=product, average=8, **span)
    ends_db = np.array([result.extras["low_db"], result.extras["high_db"]]).reshape(2, 4)

    [message] = MessageEncoder({}).encode(result)
    sent = wire.decode(message.binary)[0]["extras"]
    streamed_db = np.reshape([sent["low_db"]["values"], sent["high_db"]["values"]], (2, 4))
    np.testing.assert_allclose(streamed_db, ends_db, atol=0.0051)

    drawn = overview(FileHeader(result.form, 1, [result.provenance]), [result]).ends
    drawn = drawn[len(drawn) // 2] if product == "rcs" else drawn
    np.testing.assert_allclose(
        drawn[:, -4:] if product == "point" else db(drawn), ends_db, atol=1e-4
    )
