"""Detection: its false alarms on noise, and what it measures of points in closed form."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import CoherentOnReceiveRadar, Quality, SteppedRadar, ideal_transmitted
from tests.dsp.doppler.example_radars import CHIRP, FMCW, RADARS, STEPPED
from tests.dsp.example_radars import delft
from tests.models import fmcw
from tests.models.chirp import TARGET
from tests.models.moving_points import cell_m, distortion, fastest, record
from tests.models.physics import LIGHT_M_S, shape_error_db

WIDE = SteppedRadar((9.9e9, 10.1e9), 512, sweep_s=5e-4)
SINGLE = dataclasses.replace(WIDE, transmit=("h",), channels=("h",))
WIRE = np.array([[0.25, 0.433], [0.433, 0.75]])
each_radar = pytest.mark.parametrize("radar", RADARS.values(), ids=RADARS)


def count(found):
    return np.isfinite(found.range_m).sum(axis=1)


@pytest.mark.parametrize(
    ("radar", "frames", "rate", "options"),
    [
        (WIDE, 200, 1e-3, {}),
        (SINGLE, 200, 1e-3, {"padding": 3, "range_law": "inverse_square"}),
        (WIDE, 1984, 1e-4, {"doppler": True, "average": 64}),
        (SINGLE, 208, 1e-3, {"doppler": True, "average": 16, "suppress_fixed": True}),
        (FMCW, 1600, 1e-3, {"doppler": True, "average": 8}),
        (delft(), 800, 1e-3, {}),
        (delft(), 240, 1e-4, {"doppler": True}),
        (delft(), 240, 1e-4, {"doppler": True, "average": 2, "suppress_fixed": True}),
    ],
)
def test_noise_gives_false_alarms_at_the_stated_rate(radar, frames, rate, options):
    """The receivers' noise is unequal, and the correction correlates it."""
    raw = np.random.default_rng(2).standard_normal((frames, *radar.frame_shape, 2), np.float32)
    raw = raw[..., 0] if radar.kind == "fmcw" else raw.view(np.complex64)[..., 0]
    if radar is WIDE:
        raw[:, :, 0] *= 3
        options = options | {"correction": np.linalg.inv(distortion(radar))}
    processor = radar.processor(**options)
    found = processor.targets(raw, rate, 64)
    cells = frames * len(processor.range_m) / options.get("padding", 1)
    if radar.has_polarizer and options:
        cells *= radar.frame_shape[0]
    assert 0.5 < count(found).sum() / (rate * cells) < 1.5
    assert not found.flags.any()


@each_radar
@pytest.mark.parametrize("window", ["hann", "rectangular", "hamming"])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_still_targets_between_cells_and_none_of_their_sidelobes(radar, window, noise):
    scene = [(14.5 * cell_m(radar), 0, 3 * TARGET), (41.23 * cell_m(radar), 0, 2 * WIRE)]
    mixing = distortion(radar)
    processor = radar.processor(window=window, correction=np.linalg.inv(mixing), padding=2)
    found = processor.targets(record(radar, scene, 1, mixing=mixing, noise=noise))
    assert count(found) == 2
    assert np.isnan(found.velocity_m_s).all()
    for place, (range_m, _, matrix) in zip(found.range_m[0].argsort(), scene, strict=False):
        assert found.range_m[0, place] == pytest.approx(range_m, abs=0.03 * cell_m(radar))
        assert shape_error_db(found.matrices[0, place], matrix) < (-35 if window == "hann" else -27)


@each_radar
@pytest.mark.parametrize("suppress", [False, True])
def test_movers_under_clutter_30_db_stronger(radar, suppress):
    range_m, top = 20.4 * cell_m(radar), fastest(radar)
    scene = [(range_m, 0, 24 * np.eye(2)), (range_m, 0.13 * top, TARGET)]
    scene += [(range_m + 25 * cell_m(radar), -0.93 * top, 0.1 * WIRE)]
    mixing = distortion(radar)
    processor = radar.processor(
        correction=np.linalg.inv(mixing), doppler=True, average=32, suppress_fixed=suppress
    )
    found = processor.targets(record(radar, scene, 32, mixing=mixing, noise=0.003))
    assert count(found) == 3 - suppress
    for place, (range_m, velocity_m_s, matrix) in enumerate(scene[suppress:]):
        assert found.range_m[0, place] == pytest.approx(range_m, abs=0.02 * cell_m(radar))
        assert found.velocity_m_s[0, place] == pytest.approx(velocity_m_s, abs=0.003 * top)
        assert shape_error_db(found.matrices[0, place], matrix) < -35


@pytest.mark.parametrize("frames", [1, 32])
def test_signal_to_noise_and_the_range_law(frames):
    range_m = 100.3 * cell_m(WIDE)
    raw = record(WIDE, [(range_m, 0.4 * fastest(WIDE) * (frames > 1), TARGET)], frames)
    raw = np.tile(raw, (20, 1, 1, 1))
    raw += np.random.default_rng(0).standard_normal((*raw.shape, 2)) @ [1, 1j] / 2
    found = WIDE.processor(doppler=frames > 1, average=frames, range_law="inverse").targets(raw)
    noise = 0.5 * 1.5 / 511 * (1 if frames == 1 else 1.5 / 32.5)
    assert found.snr[:, 0].mean() == pytest.approx(np.sum(abs(TARGET) ** 2) / noise, rel=0.15)
    assert abs(found.matrices[:, 0, 0, 0]).mean() / range_m == pytest.approx(0.854, rel=0.03)


def test_an_echo_too_weak_in_each_element_is_found_in_all_together():
    noise, rng = 2 * 1.5 / 511, np.random.default_rng(0)
    echo = record(WIDE, [(100 * cell_m(WIDE), 0, np.full((2, 2), np.sqrt(9 * noise)))], 40)
    raw = echo + rng.standard_normal((*echo.shape, 2)) @ [1, 1j]
    assert count(WIDE.processor().targets(raw)).mean() > 0.85
    assert count(SINGLE.processor().targets(raw[:, :1, :1])).mean() < 0.3


@each_radar
@pytest.mark.parametrize("share", [2.0, 2.7, -5.3, -14.4])
def test_the_range_walk_unfolds_a_velocity(radar, share):
    """At a share of 2, it folds onto the clutter."""
    range_m, velocity_m_s = 30.2 * cell_m(radar), share * fastest(radar)
    scene = [(range_m, velocity_m_s, TARGET), (10 * cell_m(radar), 0, 5 * np.eye(2))]
    raw = record(radar, scene, 64, noise=0.003)
    found = radar.processor(doppler=True, average=64).targets(raw)
    place = np.nanargmax(found.range_m[0])
    assert count(found) == 2
    assert found.velocity_m_s[0, place] == pytest.approx(velocity_m_s, rel=0.001)
    assert found.folds[0, place] == round(share / 2)
    assert found.range_m[0, place] == pytest.approx(range_m, abs=0.05 * cell_m(radar))
    assert shape_error_db(found.matrices[0, place], TARGET) < -35
    assert not found.flags.any()


def test_profiles_are_unfolded_round_the_target_too():
    scene = [(30 * cell_m(CHIRP), -5.3 * fastest(CHIRP), TARGET), (9, 0.2 * fastest(CHIRP), WIRE)]
    processor, raw = CHIRP.processor(doppler=True, average=64), record(CHIRP, scene, 64, noise=0.01)
    for found in (processor.moments(raw), processor.profiles(raw)):
        np.testing.assert_allclose(found.velocity_m_s[0, 28:33], scene[0][1], rtol=1e-3)
        assert found.velocity_m_s[0, 15] == pytest.approx(scene[1][1], rel=0.01)
    assert shape_error_db(found.matrices[0, 30], TARGET) < -45


def test_a_walk_that_cannot_count_its_folds_is_flagged():
    radar = dataclasses.replace(STEPPED, band_hz=(9.99e9, 10.01e9), sweep_s=1e-6)
    velocity_m_s = 2.5 * cell_m(radar) / 8e-3
    raw = record(radar, [(30 * cell_m(radar), velocity_m_s, TARGET)], 8, period_s=1e-3, noise=0.3)
    processor = radar.processor(doppler=True, average=8, frame_period_s=1e-3)
    found = processor.targets(raw)
    assert found.flags == processor.profiles(raw).flags == [Quality.MOVING]
    assert found.velocity_m_s[0, 0] == pytest.approx(velocity_m_s, rel=0.1)
    assert np.isnan(found.folds[0, 0])


def test_swaying_scatterers_do_not_pass_for_a_walk():
    rng, top = np.random.default_rng(0), fastest(STEPPED)
    processor = STEPPED.processor(doppler=True, average=16)
    for seed in range(20):
        scene = [
            (rng.uniform(20, 24) * cell_m(STEPPED), rng.normal(0.4, 0.03) * top, size * np.eye(2))
            for size in rng.standard_normal((10, 2)) @ [1, 1j]
        ]
        found = processor.profiles(record(STEPPED, scene, 16, noise=0.3, seed=seed))
        assert 0 < found.velocity_m_s[0, 22] < top
        assert not found.flags.any()


def test_a_fixed_echo_that_jitters_makes_no_movers():
    raw = record(STEPPED, [(20 * cell_m(STEPPED), 0, 100 * TARGET)], 640, noise=0.01)
    raw *= np.exp(0.01j * np.random.default_rng(0).standard_normal((640, 1, 1, 1)))
    found = STEPPED.processor(doppler=True, average=64, suppress_fixed=True).targets(raw)
    assert not count(found).any()


@pytest.mark.parametrize("velocity_m_s", [None, 7.3])
def test_the_polarizer_radar_and_not_its_delay_line(velocity_m_s):
    radar = delft(delay_line_m=379.3)
    raw = fmcw.beat(radar, fmcw.RECIPROCAL, 1100, velocity_m_s or 0)
    raw = (raw + fmcw.beat(radar, np.eye(2), 379.3)).real + 0.1 * fmcw.noise(radar, 1, "f4")
    found = radar.processor(doppler=velocity_m_s is not None).targets(raw)
    assert count(found) == 1
    assert found.range_m[0, 0] == pytest.approx(1100, abs=0.5)
    assert found.velocity_m_s[0, 0] == pytest.approx(velocity_m_s or np.nan, abs=0.02, nan_ok=True)
    assert shape_error_db(found.matrices[0, 0], fmcw.RECIPROCAL) < -35


def test_coherent_on_receive_and_only_where_wanted():
    radar = CoherentOnReceiveRadar((34e9, 35e9), 401)
    delays = np.exp(-4j * np.pi * np.outer([9, 20, 33], radar.frequency_hz) / LIGHT_M_S)
    raw = (ideal_transmitted(radar.states) @ TARGET.T)[None, :, :, None] * ([1, 2, 3] @ delays)
    found = radar.processor().targets(raw, max_targets=1, wanted=lambda range_m: range_m < 30)
    assert found.range_m == pytest.approx(20, abs=0.002)
    assert shape_error_db(found.matrices[0, 0], 2 * TARGET) < -50


@pytest.mark.parametrize("doppler", [False, True])
def test_silence_and_bad_frames_have_no_targets(doppler):
    raw = np.zeros((8, *FMCW.frame_shape))
    raw[4:] = np.nan
    found = FMCW.processor(doppler=doppler, average=4).targets(raw)
    assert count(found).tolist() == [0, 0]
    assert found.flags.tolist() == [0, Quality.NOT_FINITE | Quality.INCOMPLETE]


@given(
    steps=st.sampled_from([2, 3, 8, 9, 33]),
    frames=st.sampled_from([2, 3, 4, 7]),
    level=st.sampled_from([0, 1e-25, 1e-9, 1, 1e14]),
    noise=st.sampled_from([0, 0.01]),
    suppress=st.booleans(),
    options=st.sampled_from([{}, {"padding": 3, "range_law": "inverse"}, {"window": "none"}]),
)
@pytest.mark.filterwarnings("error")
def test_small_radars_short_dwells_and_any_level(steps, frames, level, noise, suppress, options):
    radar = SteppedRadar((9.9e9, 10.1e9), steps, range_offset_m=0.8)
    frames += suppress
    scene = [(steps // 2 * cell_m(radar), 0.6 * fastest(radar), TARGET)]
    raw = level * record(radar, scene, 2 * frames - 1, noise=noise)
    processor = radar.processor(doppler=True, average=frames, suppress_fixed=suppress, **options)
    found = processor.profiles(raw)
    assert np.isfinite(found.matrices[0]).all()
    assert np.isfinite(processor.looks(raw).matrices[:frames]).all()
    assert processor.moments(raw).flags[1] & Quality.INCOMPLETE
    if steps >= 8:
        assert count(processor.targets(raw))[0] <= (level > 0)
    if steps == 33 and frames > 2 and level >= 1e-9:
        velocity_m_s = found.velocity_m_s[0, 16 * options.get("padding", 1)]
        assert velocity_m_s == pytest.approx(scene[0][1], rel=0.05)
