"""What `targets` says beside its list: intervals, I/Q ghosts, and tracks that belie a velocity."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from sinclair.dsp import CoherentOnReceiveRadar, FmcwRadar, Quality, SteppedRadar
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.result import concatenate
from sinclair.service.core.setup import Setup
from sinclair.service.offline import process, recordings
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products import ProductRequest, make_product
from tests.models import moving_points, rain
from tests.models.calibration_range import CalibrationRange
from tests.models.physics import unbalanced
from tests.models.targets import fixed

from .making import PERFECT, named, outputs, with_budget

STEPPED = SteppedRadar((9.7e9, 10.3e9), 128, sweep_s=1e-4)
FMCW = FmcwRadar(1.28e6, 128, 6e8, 10e9, channels=("hh", "vv", "hv", "vh"), full_beat_band=True)
MATRIX = np.array([[1, 0.2j], [0.2j, -0.6]])
DWELL = 8
"""A target that is one fold too fast walks half a cell in so many frames."""


def listed(radar, raw, blocks=None, **options):
    blocks = blocks or [RawBlock(raw.astype("c8"), 0, np.arange(len(raw)))]
    options.setdefault("calibration", None)
    return concatenate(outputs(blocks, Description(radar=radar), product="targets", **options))


def codes(result):
    return {warning.code for warning in result.warnings}


def noise_for(snr_db, frames=1):
    """Return the noise in I or Q that leaves an amplitude of 1 this SNR, under Hann windows."""
    return np.sqrt(128 / 1.5 * max(frames / 1.5, 1) / 2) * 10 ** (-snr_db / 20)


def mover(radar, axes, seed=0, snr_db=18, dwells=8):
    velocity_m_s = axes * moving_points.fastest(radar)
    noise, scene = noise_for(snr_db, DWELL), [(16.0, velocity_m_s, MATRIX), (3.0, 0, MATRIX)]
    return moving_points.record(radar, scene, dwells * DWELL, noise=noise, seed=seed), velocity_m_s


@pytest.mark.parametrize("radar", [STEPPED, FMCW], ids=["stepped", "fmcw"])
@pytest.mark.parametrize("axes", [2.5, -3.4])
def test_a_track_shows_a_folded_velocity(radar, axes):
    raw, velocity_m_s = mover(radar, axes)
    found = listed(radar, raw, doppler=True, average=DWELL, start_m=5)
    folded = np.abs(found.data[:, 0, 1]) < moving_points.fastest(radar)
    folded[:3] = False  # these have too few dwells before them
    assert folded.sum() >= 3 and np.all(found.stamps.flags[folded] & Quality.MOVING)
    tracks = found.extras["track_velocity_m_s"][folded, 0]
    np.testing.assert_allclose(tracks, velocity_m_s, rtol=0.25)
    assert "track_contradicts_velocity" in codes(found)


@pytest.mark.parametrize("seed", range(8))
def test_consistent_targets_are_not_flagged(seed):
    random, axis = np.random.default_rng(seed), moving_points.fastest(STEPPED)
    ranges_m = random.uniform(2, 30, 2 + seed)
    speeds = random.uniform(-0.9, 0.9, len(ranges_m)) * axis * (random.random(len(ranges_m)) < 0.6)
    sizes = random.uniform(0.5, 2, len(ranges_m))  # the weakest come and go
    scene = [(r, v, s * MATRIX) for r, v, s in zip(ranges_m, speeds, sizes, strict=True)]
    raw = moving_points.record(STEPPED, scene, 12 * DWELL, noise=noise_for(14, DWELL), seed=seed)
    assert not codes(listed(STEPPED, raw, doppler=True, average=DWELL))


def test_a_patch_of_rain_makes_no_track():
    shower = rain.Shower(reach_m=(3000, 3600), noise=1e-8)
    radar = SteppedRadar(shower.band_hz, rain.STEPS, sweep_s=rain.SWEEP_S)
    found = listed(radar, shower.record(640, np.random.default_rng(0)), doppler=True, average=16)
    assert np.isfinite(found.data[:, 0, 0]).all()
    assert "track_contradicts_velocity" not in codes(found)


def test_a_wall_that_the_antenna_turns_along_makes_no_track():
    parts = [
        moving_points.record(
            STEPPED, [(10 + k, 0, MATRIX)], DWELL, noise=noise_for(18, DWELL), seed=k
        )
        for k in range(6)
    ]
    block = RawBlock(np.concatenate(parts).astype("c8"), 0, np.arange(6 * DWELL))
    mode = {"doppler": True, "average": DWELL}
    assert "track_contradicts_velocity" in codes(listed(STEPPED, None, [block], **mode))
    pointing_rad = np.repeat(0.02 * np.arange(6), 2 * DWELL).reshape(-1, 2)
    assert not codes(listed(STEPPED, None, [replace(block, pointing_rad=pointing_rad)], **mode))


def test_a_track_across_pauses_goes_by_the_frames_times():
    raw, velocity_m_s = mover(STEPPED, 0.8, dwells=40)
    period_ns = round(STEPPED.frame_duration_s * 1e9)
    bursts = [
        RawBlock(
            raw[a : a + DWELL].astype("c8"),
            a // 8,
            (a + np.arange(DWELL)) * period_ns,
            after_pause=True,
        )
        for a in range(0, len(raw), 8 * DWELL)
    ]
    assert not codes(listed(STEPPED, None, bursts, doppler=True, average=DWELL))
    slower = [replace(burst, time_ns=4 * burst.time_ns) for burst in bursts]
    found = listed(STEPPED, None, slower, doppler=True, average=DWELL, start_m=5)
    assert np.isnan(found.extras["track_velocity_m_s"]).all()  # a quarter of it is on the axis
    faster = [replace(burst, time_ns=burst.time_ns // 4) for burst in bursts]
    found = listed(STEPPED, None, faster, doppler=True, average=DWELL, start_m=5)
    assert found.extras["track_velocity_m_s"][-1, 0] == pytest.approx(4 * velocity_m_s, rel=0.1)


def test_tracks_do_not_depend_on_how_the_frames_are_cut(tmp_path, monkeypatch):
    raw = mover(STEPPED, 2.5, dwells=24)[0].astype("c8")
    mode = {"doppler": True, "average": DWELL}
    whole = listed(STEPPED, raw, **mode)
    expected = whole.extras["track_velocity_m_s"]
    assert np.isfinite(expected).any(axis=1).sum() > 12
    blocks = [RawBlock(raw[a:b], a, np.arange(a, b)) for a, b in pairwise([0, 3, 50, 51, 99, 192])]
    cut = listed(STEPPED, None, blocks, **mode)
    np.testing.assert_array_equal(cut.extras["track_velocity_m_s"], expected)

    pipeline = Pipeline(Description(radar=STEPPED), Setup(Processing(**mode)))
    stream = make_product(ProductRequest(product="targets"), pipeline.chain)
    for batch in (batch for block in blocks for batch in pipeline.push(block)):
        (newest,) = stream.feed(batch.last())  # as a stream with a rate does
        row = newest.stamps.sequence[0] // DWELL
        np.testing.assert_array_equal(newest.extras["track_velocity_m_s"][0], expected[row])

    np.save(tmp_path / "raw.npy", raw)
    monkeypatch.setattr(recordings, "_SLICE_BYTES", 1)
    monkeypatch.setattr(recordings, "_FRAMES_PER_REPEATED", 0)  # so that each row is a slice
    options = {"radar": Description(radar=STEPPED), "product": "targets", "threads": 2, **mode}
    process(tmp_path / "raw.npy", tmp_path / "out.npz", **options)
    with np.load(tmp_path / "out.npz") as stored:
        np.testing.assert_array_equal(stored["track_velocity_m_s"], expected)


@pytest.mark.parametrize("radar", [STEPPED, replace(STEPPED, range_offset_m=1.3), FMCW])
@pytest.mark.parametrize("doppler", [False, True])
def test_a_ghost_is_marked_even_if_its_echo_is_outside_the_span(radar, doppler):
    scene = [(9.1, doppler * 0.4 * moving_points.fastest(radar), MATRIX), (14.0, 0, MATRIX / 300)]
    clean = moving_points.record(radar, scene, DWELL, noise=noise_for(70, DWELL))
    mode = {"doppler": doppler, "average": DWELL}
    ghost_m = 128 * moving_points.cell_m(radar) - 9.1 - radar.range_offset_m
    for start_m in (None, 12):
        found = listed(radar, unbalanced(clean, 0.5, 5), start_m=start_m, **mode)
        marked = named(found)["range_m"][found.extras["ghost"][0] == 1]
        assert marked[0] == pytest.approx(ghost_m, abs=0.1) and "mirror_ghost" in codes(found)
        assert not np.any(np.abs(marked - 14 + radar.range_offset_m) < 1)
        assert not codes(listed(radar, clean, start_m=start_m, **mode))


def test_a_coherent_on_receive_radars_ghost_is_marked():
    site = CalibrationRange(CoherentOnReceiveRadar((34.5e9, 35.5e9), 201))
    found = listed(site.radar, unbalanced(site.record((fixed(MATRIX), 8.0)), 0.5, 5), average=8)
    assert found.extras["ghost"][0, :3].tolist() == [0, 1, 0]


def test_real_targets_near_each_others_mirror_are_not_ghosts():
    period_m = 128 * (cell_m := moving_points.cell_m(STEPPED))
    near = [(9.0, 0, MATRIX), (period_m - 9 + 0.4 * cell_m, 0, MATRIX / 20)]
    exact = [(9.0, 0, MATRIX), (period_m - 9, 0, MATRIX / 20), (5.0, 0, 3 * MATRIX)]
    for scene in (near, exact):
        found = listed(STEPPED, moving_points.record(STEPPED, scene, 1, noise=noise_for(65)))
        assert np.isfinite(found.data[0, :, 0]).sum() == len(scene) and not codes(found)


def test_a_dc_offset_is_not_a_target_at_the_far_end():
    raw = moving_points.record(STEPPED, [(9.0, 0, MATRIX)], 1, noise=noise_for(60)) + 0.1
    ranges_m = named(listed(STEPPED, raw, range_law="inverse_square"))["range_m"]
    assert ranges_m[np.isfinite(ranges_m)] == pytest.approx([9], abs=0.01)


@pytest.mark.parametrize(("snr_db", "frames"), [(18, 1), (30, 1), (20, DWELL)])
def test_the_intervals_hold_the_rcs_19_times_in_20(snr_db, frames):
    random, rows = np.random.default_rng(0), []
    for seed in range(200):
        speed = random.uniform(-0.8, 0.8) * moving_points.fastest(STEPPED) * (frames > 1)
        scene = [(random.uniform(8, 24), speed, MATRIX)]
        rows.append(
            moving_points.record(STEPPED, scene, frames, noise=noise_for(snr_db, frames), seed=seed)
        )
    mode = {"doppler": frames > 1, "average": frames, "calibration": with_budget(PERFECT)}
    extras = listed(STEPPED, np.concatenate(rows), **mode).extras
    truth_db = 10 * np.log10(4 * np.pi * np.abs(MATRIX) ** 2)
    low_db, high_db = extras["low_db"][:, 0], extras["high_db"][:, 0]
    covered = ~(truth_db < low_db) & (truth_db <= high_db)  # under the noise there is no low end
    assert 0.92 < covered.mean() < 0.985 and covered.mean(axis=0).min() > 0.88


def test_the_interval_holds_the_calibrations_error_and_leakage():
    raw = moving_points.record(STEPPED, [(9.0, 0, np.array([[1, 0.01], [0.01, 1]]))], 1, noise=1e-4)
    found = listed(STEPPED, raw, calibration=with_budget(PERFECT, 0.5, leakage_db=-40))
    above_db = found.extras["high_db"][0, 0].ravel() - found.data[0, 0, 4:8]
    assert above_db[0] == pytest.approx(0.5, abs=0.01) and above_db[1] > 9  # hv may be 0.03
    assert np.isnan(listed(STEPPED, raw).extras["high_db"]).all()
