import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import FmcwProcessor, Quality, RadarInputError, SinusoidalPolarizer
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import (
    GENERAL,
    RECIPROCAL,
    at_foot,
    beat,
    cell_m,
    frequencies,
    noise,
    oracle,
    random_correction,
)
from tests.models.physics import LIGHT_M_S, error_db

RADAR = delft()
CELL = 75
RANGE_M = cell_m(RADAR, CELL)
TARGETS = {
    "sphere": np.eye(2),
    "dihedral": np.diag([-1.0, 1.0]),
    "turned dihedral": np.array([[0, 1.0], [1.0, 0]]),
    "wire": np.diag([1.0, 0]),
    "general": RECIPROCAL,
}
each_target = pytest.mark.parametrize("matrix", TARGETS.values(), ids=TARGETS)


def moving(matrix, velocities_m_s, radar=RADAR, **options):
    """One period for each velocity."""
    return np.concatenate([beat(radar, matrix, RANGE_M, v, **options) for v in velocities_m_s]).real


def shape_error_db(found, matrix):
    """The error that is left after the best common factor."""
    return error_db(found * np.vdot(found, matrix) / np.vdot(found, found), matrix)


@each_target
@pytest.mark.parametrize(
    "radar",
    [RADAR, delft(sweep="triangular"), delft(polarizer=SinusoidalPolarizer(32, 0.2, lag_s=5e-4))],
    ids=["sawtooth", "triangular", "lag"],
)
def test_velocity_and_matrix_over_the_whole_span(matrix, radar):
    velocities = np.linspace(-18, 18, 25)
    found = FmcwProcessor(radar, doppler=True).profiles(moving(matrix, velocities, radar))
    np.testing.assert_allclose(found.velocity_m_s[:, CELL], velocities, atol=0.005)
    assert error_db(found.matrices[:, CELL], at_foot(radar, matrix, RANGE_M)) < -45
    assert found.residual[:, CELL].max() < 1e-4


@given(
    parts=st.lists(st.floats(-1, 1), min_size=6, max_size=6).filter(lambda p: max(p) > 0.1),
    cell=st.floats(8, 120),
    velocity=st.floats(-18, 18),
    sweep=st.sampled_from(["sawtooth", "triangular"]),
    excursion_hz=st.sampled_from([9.88e6, 50e6]),
)
def test_any_target_between_cells_that_moves_within_sweeps(
    parts, cell, velocity, sweep, excursion_hz
):
    hh, hv, vv = np.reshape(parts, (3, 2)) @ [1, 1j]
    matrix, radar = np.array([[hh, hv], [hv, vv]]), delft(sweep=sweep, excursion_hz=excursion_hz)
    raw = beat(radar, matrix, cell_m(radar, cell), velocity, moves_in_sweep=True).real
    found = FmcwProcessor(radar, doppler=True).profiles(raw)
    peak = np.linalg.norm(found.matrices[0], axis=(1, 2)).argmax()
    assert found.velocity_m_s[0, peak] == pytest.approx(velocity, abs=0.05)
    assert shape_error_db(found.matrices[0, peak], matrix) < -35


@each_target
@pytest.mark.parametrize("sweep", ["sawtooth", "triangular"])
def test_a_target_that_crosses_a_quarter_of_a_cell_in_one_period(matrix, sweep):
    radar = delft(excursion_hz=50e6, sweep=sweep)
    raw = beat(radar, matrix, cell_m(radar, 75.4), 18, moves_in_sweep=True).real
    found = FmcwProcessor(radar, doppler=True).profiles(raw)
    assert shape_error_db(found.matrices[0, 75], matrix) < -35


def test_without_compensation_slow_motion_makes_false_cross_pol():
    raw = moving(np.eye(2), [0.25])
    plain, fitted = (FmcwProcessor(RADAR, doppler=on).profiles(raw) for on in (False, True))
    assert plain.velocity_m_s is None
    false_db, left_db = (
        20 * np.log10(abs(found.matrices[0, CELL, 0, 1] / found.matrices[0, CELL, 0, 0]))
        for found in (plain, fitted)
    )
    assert -26 < false_db < -24
    assert left_db < -60


def test_every_cell_has_its_own_velocity_in_noise():
    cells, velocities = np.arange(10, 120, 10), np.linspace(-17.5, 17.5, 11)
    pairs = zip(cells, velocities, strict=True)
    raw = sum(beat(RADAR, 300 * RECIPROCAL, cell_m(RADAR, c), v) for c, v in pairs).real
    raw = np.rint(raw + 100 * noise(RADAR, 4, "f4")).astype(np.int16)
    found = FmcwProcessor(RADAR, doppler=True).profiles(raw)
    assert np.abs(found.velocity_m_s[:, cells] - velocities).max() < 0.05
    assert found.residual[:, cells].max() < 0.02
    assert 0.6 < found.residual[:, cells + 5].mean() < 0.9  # noise alone


def test_the_residual_is_the_share_of_power_that_does_not_fit():
    raw = beat(RADAR, np.eye(2), RANGE_M, 3.0) + beat(RADAR, 0.5 * np.eye(2), RANGE_M, -14.0)
    found = FmcwProcessor(RADAR, doppler=True).profiles(raw.real)
    assert found.velocity_m_s[0, CELL] == pytest.approx(3, abs=0.05)
    assert found.residual[0, CELL] == pytest.approx(0.25 / 1.25, abs=0.01)


def test_a_still_scene_gives_the_plain_numbers_with_every_option():
    radar = delft(delay_line_m=cell_m(RADAR, 25))
    clutter = beat(radar, 3 * np.eye(2), RANGE_M) + beat(radar, 2.0, radar.delay_line_m)
    raw = ((clutter + beat(radar, RECIPROCAL, RANGE_M)) * 0.7j).real
    plain = FmcwProcessor(radar)
    options = {
        "correction": random_correction(),
        "padding": 2,
        "range_law": "inverse",
        "background": plain.measure_background(clutter.real),
        "delay_line_reference": plain.reference(clutter.real)[0],
    }
    found = FmcwProcessor(radar, doppler=True, **options).profiles(raw)
    alone = beat(radar, RECIPROCAL, RANGE_M)
    truth = oracle(radar, alone, correction=options["correction"], padding=2, exponent=1)
    assert error_db(found.matrices, truth) < -70


@pytest.mark.parametrize("padding", [1, 3])
def test_a_per_frequency_correction_keeps_matrix_and_velocity_together(padding):
    delays_m = cell_m(RADAR, np.array([9.3, 9.8]))
    side = np.exp(-2j * np.pi * frequencies(RADAR)[:, None] * delays_m / LIGHT_M_S)
    side = side[:, None, :] * np.array([[1, 0.1j], [0.05, 0.8]])
    correction = np.linalg.inv([np.kron(t.T, t.T) for t in side])
    raw = beat(RADAR, side.mT @ RECIPROCAL @ side, RANGE_M, 7.0).real
    processor = FmcwProcessor(RADAR, correction=correction, doppler=True, padding=padding)
    found = processor.profiles(raw, slice(CELL * padding, CELL * padding + 1))
    assert found.velocity_m_s[0, 0] == pytest.approx(7, abs=0.01)
    assert error_db(found.matrices[0, 0], at_foot(RADAR, RECIPROCAL, RANGE_M)) < -40


@each_target
def test_fixed_targets_are_suppressed_even_when_they_sway(matrix):
    raw = moving(matrix, [0, 0.005, -0.02]) + beat(RADAR, 1.0, cell_m(RADAR, 25)).real
    raw += 0.03 * noise(RADAR, 3, "f4")
    found = FmcwProcessor(RADAR, doppler=True, suppress_fixed=True).profiles(raw)
    assert 20 * np.log10(np.abs(found.matrices).max()) < -20
    assert 20 * np.log10(np.abs(found.matrices[0]).max()) < -40


@each_target
def test_a_mover_is_measured_under_clutter_40_db_stronger(matrix):
    velocities = np.array([-18, -9.04, -4.52, -2.26, -1.13, -0.5, 0.5, 0.8, 2.4, 3.39, 6, 13])
    clutter = beat(RADAR, 100 * np.array([[1, 0.4j], [0.4j, 0.7]]), RANGE_M + 3).real
    raw = moving(matrix, velocities) + clutter
    found = FmcwProcessor(RADAR, doppler=True, suppress_fixed=True).profiles(raw)
    np.testing.assert_allclose(found.velocity_m_s[:, CELL], velocities, atol=0.01)
    assert error_db(found.matrices[:, CELL], at_foot(RADAR, matrix, RANGE_M)) < -35
    assert found.residual[:, CELL].max() < 1e-4
    unsuppressed = FmcwProcessor(RADAR, doppler=True).profiles(raw)
    assert np.abs(unsuppressed.velocity_m_s[:, CELL]).max() < 0.05


@pytest.mark.parametrize("suppress", [False, True])
def test_an_average_is_one_dwell_that_skips_flagged_periods(suppress):
    raw = beat(RADAR, RECIPROCAL, RANGE_M, 1.7, frames=10).real
    raw[1, 5, 5], raw[4:8] = np.nan, np.inf
    processor = FmcwProcessor(RADAR, doppler=True, average=4, suppress_fixed=suppress)
    found = processor.profiles(raw)
    bad = Quality.NOT_FINITE | Quality.INCOMPLETE
    assert found.flags.tolist() == [bad, bad, Quality.INCOMPLETE]
    for group in (0, 2):
        truth = at_foot(RADAR, RECIPROCAL, RANGE_M + 1.7 * 0.16 * group)
        assert np.abs(found.matrices[group, CELL] - truth).max() < 0.15
        assert error_db(np.abs(found.matrices[group, CELL]), np.abs(truth)) < -45
        assert found.velocity_m_s[group, CELL] == pytest.approx(1.7, abs=0.005)
    assert error_db(found.matrices[0, CELL], at_foot(RADAR, RECIPROCAL, RANGE_M)) < -45
    spectrum = processor.doppler_spectrum(raw)
    for values in (found.matrices, found.velocity_m_s, found.residual, spectrum.power):
        assert np.isnan(values[1]).all() and np.isfinite(values[::2]).all()


@each_target
@pytest.mark.parametrize("suppress", [False, True])
def test_the_spectrum_peaks_at_the_velocity_and_the_span(matrix, suppress):
    processor = FmcwProcessor(
        RADAR, correction=2 * np.eye(4), doppler=True, suppress_fixed=suppress
    )
    raw = moving(matrix, [-6.3, 11.0]) + suppress * beat(RADAR, 30 * np.eye(2), RANGE_M).real
    found = processor.doppler_spectrum(raw, slice(CELL, CELL + 1), bins=1024)
    peaks = found.velocity_m_s[found.power[:, 0].argmax(axis=1)]
    np.testing.assert_allclose(peaks, [-6.3, 11.0], atol=0.025)
    span = 4 * np.sum(np.abs(matrix) ** 2)
    np.testing.assert_allclose(found.power[:, 0].max(axis=1), span, rtol=0.01)
    assert found.range_m == pytest.approx([RANGE_M])


def test_a_long_dwell_separates_drops_that_fall_at_nearly_one_speed():
    drop = np.diag([1, 0.9])
    raw = sum(beat(RADAR, a * drop, RANGE_M, v, frames=24) for a, v in ((1, 2.0), (0.5, 2.15)))
    processor = FmcwProcessor(RADAR, doppler=True, average=24)
    found = processor.doppler_spectrum(raw.real, slice(CELL, CELL + 1))
    assert np.array_equal(found.velocity_m_s, processor.velocity_m_s)
    level_db = 10 * np.log10(found.power[0, 0] / found.power.max())
    first, dip, second = np.interp([2.0, 2.08, 2.15], found.velocity_m_s, level_db)
    assert first > -0.2 and dip < -15
    assert second == pytest.approx(-6, abs=0.3)
    assert level_db[np.abs(found.velocity_m_s - 2.07) > 0.5].max() < -20


@pytest.mark.parametrize("average", [1, 2])
@pytest.mark.parametrize("shape", [(), (45,)], ids=["constant", "per frequency"])
def test_the_same_bits_whatever_the_batch_threads_or_cells(average, shape):
    radar = delft(14, samples_per_sweep=45)
    raw = noise(radar, 6)
    options = {"doppler": True, "suppress_fixed": True, "average": average}
    one, two = (
        FmcwProcessor(radar, "hann", random_correction(shape), n, **options) for n in (1, 2)
    )
    whole, some = two.profiles(raw), one.profiles(raw[2:4], slice(3, 20))
    rows = slice(2 // average, 4 // average)
    for name in ("matrices", "velocity_m_s", "residual"):
        assert np.array_equal(getattr(some, name), getattr(whole, name)[rows, 3:20])
    spectrum = one.doppler_spectrum(raw[2:4], slice(3, 20))
    assert np.array_equal(spectrum.power, two.doppler_spectrum(raw).power[rows, 3:20])


@pytest.mark.filterwarnings("error")
def test_silence_gives_zeros():
    processor, raw = FmcwProcessor(RADAR, doppler=True), np.zeros((1, 32, 256), np.int16)
    found = processor.profiles(raw)
    for values in (found.matrices, found.velocity_m_s, found.residual):
        assert not values.any()
    assert not processor.doppler_spectrum(raw).power.any()


def test_dead_time_between_sweeps_narrows_the_span():
    radar = dataclasses.replace(RADAR, sweep_interval_s=2.5e-3)
    assert RADAR.max_velocity_m_s == pytest.approx(18.087, abs=0.001)
    found = FmcwProcessor(radar, doppler=True).profiles(moving(RECIPROCAL, [8, 10], radar))
    np.testing.assert_allclose(found.velocity_m_s[:, CELL], [8, 10 - 18.087], atol=0.005)


@pytest.mark.parametrize("sweep", ["sawtooth", "triangular"])
@pytest.mark.parametrize("real", [True, False])
def test_a_switched_radar_takes_out_the_time_between_its_sweeps(sweep, real):
    offsets_m = [0, 2, 1, 1, 0, 0]
    radar = switched(excursion_hz=1e8, sweep=sweep, channel_offset_m=offsets_m)
    raw = beat(radar, GENERAL, cell_m(radar, 40), 1.1, frames=32, moves_in_sweep=True)
    found = FmcwProcessor(radar, doppler=True, average=32).profiles(raw.real if real else raw)
    matrix = found.matrices[0, 40]
    assert found.velocity_m_s[0, 40] == pytest.approx(1.1, abs=0.01)
    assert error_db(matrix / matrix[0, 0], GENERAL / GENERAL[0, 0]) < -35


def test_a_polarizer_gives_targets_and_refuses_each_elements_spectrum():
    radar = delft()
    raw = beat(radar, RECIPROCAL, cell_m(radar, 75), 6.5).real
    raw += 0.05 * np.random.default_rng(0).standard_normal(raw.shape)
    processor = FmcwProcessor(radar, doppler=True)
    found = processor.targets(raw)
    assert found.range_m[0, 0] == pytest.approx(cell_m(radar, 75), abs=3)
    assert found.velocity_m_s[0, 0] == pytest.approx(6.5, abs=0.05)
    assert np.isnan(found.range_m[0, 1:]).all()
    for refused in (processor.range_doppler, processor.moments):
        with pytest.raises(RadarInputError, match="weather"):
            refused(raw)
