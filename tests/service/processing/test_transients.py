"""RFI, passing targets, and targets that move between H and V."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.dsp import ChirpRadar, Quality
from sinclair.service.core.description import Description
from tests.models import tower
from tests.models.physics import LIGHT_M_S, gaussian_iq
from tests.models.tower import echoes, with_noise

from . import field
from .field import CALIBRATION, RADAR, TOWER, made
from .making import db, named, outputs

LEFT_OUT = Quality.INTERFERENCE | Quality.INCOMPLETE


@pytest.fixture(scope="module")
def ground():
    rng = np.random.default_rng(2)
    return with_noise(rng, tower.ground(rng, 192), 1e-5)


def jammed(samples, frames, kind="spike"):
    """A spike in a few steps fills the range; a jammer's own sweep fills a fifth of it."""
    samples, step = samples.copy(), np.arange(512)
    rfi = {
        "spike": 0.02 * gaussian_iq(np.random.default_rng(5), 512) * (abs(step - 250) < 3),
        "sweep": 1e-3 * np.exp(-2j * np.pi * (0.1 * step + 0.15 * step**2 / 512)),
    }[kind]
    samples[frames] += rfi
    return samples


@pytest.mark.parametrize("kind", ["spike", "sweep"])
@pytest.mark.parametrize(
    "frames", [[0, 50, 100, 191], range(40, 46), range(67, 112), range(32), range(21)], ids=str
)
def test_frames_with_rfi_are_left_out_flagged_and_counted(ground, kind, frames):
    samples = jammed(ground, list(frames), kind)
    output = made(samples, product="sigma0")
    clean = made(np.delete(ground, list(frames), axis=0), product="sigma0")
    np.testing.assert_allclose(output.data[0, 0], clean.data[0, 0], atol=0.01)
    assert output.extras["bursts"].tolist() == [len(frames)]
    assert (output.stamps.flags[0], output.stamps.looks[0]) == (LEFT_OUT, 192 - len(frames))
    assert ["drop_bursts" in said for said in output.warnings] == [True]
    kept = made(samples, product="sigma0", drop_bursts=False, subtract_noise=False)
    assert (kept.stamps.flags[0], kept.data[0, 0, 0, 1] > clean.data[0, 0, 0, 1] + 0.5) == (0, True)


def test_interference_for_half_the_time_is_kept_and_warned_of(ground):
    output = made(jammed(ground, slice(96, None), "sweep"), product="sigma0")
    assert (output.extras["bursts"][0], output.stamps.looks[0]) == (0, 192)
    assert "level changed" in output.warnings[0]


@pytest.mark.parametrize("window", ["hann", "rectangular", "kaiser 9"])
def test_fading_is_no_rfi(ground, window):
    rng = np.random.default_rng(4)
    trees = echoes(tower.fading(rng, 192, np.full(30, 0.1)), rng.uniform(10, 70, 30))
    output = made(ground + trees, product="power", window=window)
    assert (output.stamps.flags[0], output.warnings) == (0, ())


@pytest.mark.parametrize("window", ["hann", "rectangular"])
@pytest.mark.parametrize("frames", [slice(70, 73), slice(64, 84)])
def test_a_passing_target_is_kept_and_sigma_nought_warns_of_it(ground, window, frames):
    samples = ground.copy()
    samples[frames] += echoes(np.eye(2)[None, None] * [[[[0.5]], [[0.3]]]], [19.03, 19.5])
    power = made(samples, product="power", window=window)
    assert (power.stamps.flags[0], power.stamps.looks[0]) == (0, 192)
    assert "passes through" in made(samples, product="sigma0", window=window).warnings[0]


@pytest.mark.parametrize("options", [{}, {"doppler": True}])
def test_a_coherent_average_leaves_its_rfi_out(options):
    samples = with_noise(np.random.default_rng(6), echoes(np.ones((32, 1, 2, 2)), [20.0]), 1e-5)
    clean, output = (made(x, average=16, **options) for x in (samples, jammed(samples, [3, 4])))
    assert output.extras["bursts"].tolist() == [2, 0]
    assert output.stamps.flags.tolist() == [LEFT_OUT, 0]
    near = slice(100, 170)
    assert np.abs(output.data - clean.data)[:, near].max() < 2e-3


def mover(frames, velocity_m_s, apart_s=RADAR.sweep_s, rng=None):
    """A trihedral, with V taken ``apart_s`` after H, beside a stronger one that stands still."""
    time_s = (2 * np.arange(frames)[:, None] + [0, 1]) * apart_s
    moved = np.exp(-4j * np.pi * RADAR.frequency_hz * velocity_m_s * time_s[..., None] / LIGHT_M_S)
    one, still = (echoes(size * np.eye(2)[None, None], [r]) for size, r in ((1, 20.0), (3, 12.0)))
    return with_noise(rng or np.random.default_rng(7), one * moved[:, :, None] + still, 1e-4)


@pytest.mark.parametrize("product", ["phase", "decomposition", "matrices", "point", "rcs"])
@pytest.mark.parametrize("average", [1, 8])
def test_a_target_that_moves_between_h_and_v_is_flagged_with_the_remedy(product, average):
    options = {"product": product, "average": average, "start_m": 18, "stop_m": 22}
    output = made(mover(16, 0.2), **options)  # 23° between H and V
    assert output.stamps.flags[-1] == Quality.MOVING
    assert "Doppler mode" in output.warnings[0]
    for harmless in (mover(16, 0), mover(16, 0.01)):
        output = made(harmless, **options)
        assert (output.stamps.flags.max(), output.warnings) == (0, ())
    elsewhere = made(mover(16, 0.2), **options | {"start_m": 10, "stop_m": 14})
    assert not elsewhere.stamps.flags.any()


def test_doppler_mode_is_that_remedy():
    options = {"product": "phase", "start_m": 19.8, "stop_m": 20.2, "range_looks": 9}
    plain = named(made(mover(16, 0.2), **options))
    output = made(mover(16, 0.2), doppler=True, average=16, **options)
    assert plain["copol_phase_deg"][0] == pytest.approx(22.8, abs=0.5)
    assert abs(named(output)["copol_phase_deg"][0]) < 0.5
    assert (output.stamps.flags[0], output.warnings) == (0, ())


@pytest.mark.parametrize(("interval_s", "flag"), [(None, Quality.MOVING), (1e-6, 0)])
def test_an_unstated_time_between_pulses_is_taken_at_its_worst(interval_s, flag):
    from tests.models import chirp

    radar = ChirpRadar(2e9, 512, (40e6, 540e6), 34.8e9, pulse_interval_s=interval_s)
    raw = np.concatenate([chirp.record(radar, [(9 + 5e-4 * n, np.eye(2))]) for n in range(8)])
    blocks = [field.RawBlock(raw.astype(np.float32), 0, np.arange(8))]
    [output] = outputs(blocks, Description(radar=radar, frame_rate_hz=40), None, product="phase")
    assert output.stamps.flags[0] == flag
    assert ["pulse_interval_s" in said for said in output.warnings] == [True] * bool(flag)


@pytest.mark.parametrize("average", [4, 32])
def test_a_fading_targets_rcs_does_not_depend_on_the_average(average):
    rng = np.random.default_rng(8)
    matrices = tower.fading(rng, average, np.ones(1))
    truth_dbsm = db(4 * np.pi * np.mean(np.abs(matrices[:, 0]) ** 2, axis=0))
    samples = with_noise(rng, echoes(matrices, [20.07]), 1e-5)
    options = {"average": average, "start_m": 18, "stop_m": 22}
    point = made(samples, product="point", **options).data[0]
    np.testing.assert_allclose(point[5:], truth_dbsm.ravel(), atol=0.02)
    rcs = made(samples, product="rcs", **options).data[0, 200:300]
    np.testing.assert_allclose(db(rcs) - truth_dbsm, 0, atol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"product": "covariance", "looks": 40},
        {"product": "sigma0", "average": 3},
        {"product": "matrices", "snr": True},
        {"product": "point", "average": 6},
        {"product": "rcs", "gate": {"start_m": 18, "stop_m": 22}},
    ],
    ids=lambda options: options["product"],
)
@settings(max_examples=5, deadline=None)
@given(cuts=st.lists(st.integers(1, 59), max_size=8, unique=True))
def test_nothing_depends_on_how_frames_arrive(ground, options, cuts):
    whole = field.block(jammed(ground[:60] + mover(60, 0.2), [7, 33]))
    pieces = [whole.cut(a, b) for a, b in itertools.pairwise([0, *sorted(cuts), 60])]

    def everything(blocks):
        rows = outputs(blocks, TOWER, CALIBRATION, **options)
        arrays = [(r.data, r.stamps.flags, *(e.data for e in r.extras.values())) for r in rows]
        return [np.concatenate(parts) for parts in zip(*arrays, strict=True)]

    for one, other in zip(everything([whole]), everything(pieces), strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_mover_in_a_coherent_average_is_flagged_or_keeps_its_power():
    span = {"start_m": 18, "stop_m": 22, "average": 16}
    one_pulse = Description(radar=dataclasses.replace(RADAR, transmit=("h",)))
    output = made(mover(16, 0.2)[:, :1], one_pulse, None, **span)
    assert output.stamps.flags[0] == Quality.MOVING
    assert "during the coherent average" in output.warnings[0]
    rcs, response = (
        made(mover(16, 0.2), product=product, doppler=True, suppress_fixed=True, **span)
        for product in ("rcs", "response")
    )
    np.testing.assert_allclose(db(rcs.data[0, 200:300, 0, 0].mean()), db(4 * np.pi), atol=0.1)
    assert response.stamps.flags[0] == Quality.MOVING
    assert ["against frequency" in said for said in response.warnings] == [True, True]


@pytest.mark.parametrize("kind", ["spike", "sweep"])
@pytest.mark.parametrize("options", [{"start_m": 18, "stop_m": 20}, {"product": "point"}])
def test_a_single_frame_that_holds_rfi_is_flagged(ground, kind, options):
    output = made(jammed(ground, [20, 90, 91], kind), **options)
    assert np.flatnonzero(output.stamps.flags == Quality.INTERFERENCE).tolist() == [20, 90, 91]
    assert any("hold a burst" in said for said in output.warnings)
    assert not made(ground, **options).stamps.flags.any()


@pytest.mark.parametrize("frames", [[20, 64, 130], range(8, 192, 6)], ids=["few", "many"])
@pytest.mark.parametrize("size", [1, 7, 64])
def test_rfi_outside_a_narrow_span_flags_the_same_frames(ground, frames, size):
    whole = field.block(jammed(ground, list(frames), "sweep"))
    blocks = [whole.cut(start, start + size) for start in range(0, len(whole), size)]
    narrow = outputs(blocks, TOWER, CALIBRATION, start_m=1, stop_m=3)
    [wide] = outputs([whole], TOWER, CALIBRATION, snr=True)
    struck = np.concatenate([output.stamps.flags for output in narrow]) & Quality.INTERFERENCE
    assert np.flatnonzero(struck).tolist() == list(frames)
    np.testing.assert_array_equal(struck, wide.stamps.flags & Quality.INTERFERENCE)
    inside = np.isin(wide.form.axes["range_m"].values, narrow[0].form.axes["range_m"].values)
    np.testing.assert_array_equal(np.concatenate([o.data for o in narrow]), wide.data[:, inside])


def test_a_dwells_rfi_is_counted_and_is_no_passing_target(ground):
    output = made(jammed(ground, [9, 100]), product="sigma0", doppler=True, average=16)
    assert output.extras["bursts"].tolist() == [2]
    # Ground that is new in every frame fills the velocity axis, which Doppler mode says too.
    bursts, folded = output.warnings
    assert "drop_bursts" in bursts and "unambiguous velocity" in folded


def test_narrow_rfi_that_only_cross_pol_shows_is_warned_of(ground):
    samples = ground[:64].copy()
    samples[[5, 30, 31]] += 1e-4 * np.exp(-2j * np.pi * 126.3 * np.arange(512) / 512)
    clean, output = (made(x, product="sigma0") for x in (ground[:64], samples))
    assert 0.5 < output.data[0, 0, 0, 1] - clean.data[0, 0, 0, 1] < 3
    assert (clean.warnings, ["narrow interference" in w for w in output.warnings]) == ((), [True])
