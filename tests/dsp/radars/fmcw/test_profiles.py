import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import FmcwProcessor, RadarInputError, SinusoidalPolarizer, gate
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

OFFSETS_M = [0.006, 0.0, -0.031, 0.2, 0.0, 0.0]
RADARS = {
    "paper": delft(),
    "triangular": delft(sweep="triangular"),
    "falling first": delft(14, sweep="triangular", first_sweep="falling", falling_shift_samples=1),
    "falling sawtooth": delft(first_sweep="falling", falling_shift_samples=-2),
    "odd": delft(7, samples_per_sweep=45),
    "lag": delft(polarizer=SinusoidalPolarizer(20, 0.3, lag_s=7e-4), sweep_interval_s=2e-3),
    "switched": switched(range_offset_m=0.37),
    "offsets": switched(channel_offset_m=OFFSETS_M, sweep="triangular", falling_shift_samples=1),
    "switched odd": switched(samples_per_sweep=45, channels=["vh", "unused", "vv", "hv", "hh"]),
}
each_radar = pytest.mark.parametrize("radar", RADARS.values(), ids=RADARS)
both_kinds = pytest.mark.parametrize("radar", [delft(), switched()], ids=["polarizer", "switched"])


@each_radar
@pytest.mark.parametrize("dtype", ["i2", "c8"])
@pytest.mark.parametrize("correct", ["none", "constant", "per frequency"])
def test_agrees_with_the_oracle(radar, dtype, correct):
    raw = noise(radar, 3, dtype)
    correction = {
        "none": None,
        "constant": random_correction(),
        "per frequency": random_correction((radar.samples_per_sweep,)),
    }[correct]
    found = FmcwProcessor(radar, correction=correction).profiles(raw)
    assert error_db(found.matrices, oracle(radar, raw, correction=correction)) < -100
    assert not found.flags.any()


@both_kinds
@pytest.mark.parametrize(
    "dtype", ["i1", "u1", "u2", ">i2", ">u2", "i4", "u4", "i8", "f2", ">f4", "f8", "c16", ">c8"]
)
def test_takes_every_sample_type(radar, dtype):
    raw = noise(radar, 2, dtype)
    found = FmcwProcessor(radar).profiles(raw)
    assert error_db(found.matrices, oracle(radar, raw)) < -100
    assert not found.flags.any()


@both_kinds
@pytest.mark.parametrize(("law", "exponent"), [("off", 0), ("inverse", 1), ("inverse_square", 2)])
def test_padding_window_and_range_law_agree_with_the_oracle(radar, law, exponent):
    radar = dataclasses.replace(radar, range_offset_m=cell_m(radar, 3.3))
    raw = noise(radar, 2)
    found = FmcwProcessor(radar, "kaiser 6", padding=2, range_law=law).profiles(raw)
    truth = oracle(radar, raw, lambda n: np.kaiser(n, 6), padding=2, exponent=exponent)
    assert error_db(found.matrices, truth) < -100
    np.testing.assert_allclose(found.range_m, cell_m(radar, np.arange(256) / 2 - 3.3))


@each_radar
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_a_point_comes_back_in_amplitude_and_phase(radar, part):
    matrix, range_m = RECIPROCAL if radar.polarizer else GENERAL, cell_m(radar, 11)
    found = FmcwProcessor(radar).profiles(part(beat(radar, matrix, range_m)))
    assert np.abs(found.matrices[0, :, 0, 0]).argmax() == 11
    assert found.range_m[11] == pytest.approx(range_m - radar.range_offset_m)
    assert error_db(found.matrices[0, 11], at_foot(radar, matrix, range_m)) < -75


@given(
    parts=st.lists(st.floats(-1, 1), min_size=6, max_size=6),
    cell=st.floats(8, 120),
    rest_rad=st.floats(-3, 3),
    sweeps=st.sampled_from([6, 8, 12, 18, 32]),
    sweep=st.sampled_from(["sawtooth", "triangular"]),
)
def test_any_reciprocal_target_keeps_its_shape_between_cells(parts, cell, rest_rad, sweeps, sweep):
    hh, hv, vv = np.reshape(parts, (3, 2)) @ [1, 1j] + [2, 0, 0]
    matrix = np.array([[hh, hv], [hv, vv]])
    radar = delft(polarizer=SinusoidalPolarizer(sweeps, rest_rad), sweep=sweep)
    raw = beat(radar, matrix, cell_m(radar, cell)).real
    found = FmcwProcessor(radar).profiles(raw).matrices[0, round(cell)]
    assert error_db(found / found[0, 0], matrix / hh) < -70
    assert -1.5 < 20 * np.log10(abs(found[0, 0] / hh)) < 0.01


def test_leaving_out_the_polarizers_phase_costs_14_degrees_or_more():
    radar = delft()
    blind = dataclasses.replace(radar, polarizer=SinusoidalPolarizer(32, 0.785, phase_rad=0))
    matrix = np.array([[-np.cos(np.pi / 6), 0.5], [0.5, np.cos(np.pi / 6)]])  # a dihedral at 15°
    range_m = cell_m(radar, 75)
    raw, truth = beat(radar, matrix, range_m).real, at_foot(radar, matrix, range_m)

    def worst_deg(radar):
        found = FmcwProcessor(radar).profiles(raw).matrices[0, 75]
        return np.abs(np.angle(found / truth, deg=True)).max()

    assert worst_deg(radar) < 0.01
    assert worst_deg(blind) > 14


@pytest.mark.parametrize(("law", "exponent"), [("inverse", 1), ("inverse_square", 2)])
def test_the_range_law_makes_equal_targets_equal(law, exponent):
    radar = delft()
    ranges_m = [cell_m(radar, cell) for cell in (20, 90)]
    raw = sum(beat(radar, RECIPROCAL / r**exponent, r) for r in ranges_m).real
    found = FmcwProcessor(radar, range_law=law).profiles(raw).matrices[0, [20, 90]]
    assert error_db(np.abs(found), np.abs(RECIPROCAL)) < -70


def test_the_full_beat_band_doubles_the_range():
    radar = delft(full_beat_band=True)
    range_m = cell_m(radar, 200)
    raw, processor = beat(radar, RECIPROCAL, range_m), FmcwProcessor(radar)
    found = processor.profiles(raw).matrices[0, 200]
    assert error_db(found, at_foot(radar, RECIPROCAL, range_m)) < -100
    truth = (
        RECIPROCAL * np.exp(-4j * np.pi * frequencies(radar) * range_m / LIGHT_M_S)[:, None, None]
    )
    assert error_db(processor.spectra(raw).matrices[0], truth) < -100
    with pytest.raises(RadarInputError, match="needs complex samples"):
        processor.profiles(raw.real)


def cables(radar):
    """``R`` and ``T`` against frequency, with cross-talk and centimetres of cable on v."""
    turn = -2j * np.pi * frequencies(radar)[:, None] / LIGHT_M_S
    receive = np.exp(turn * [0, 0.21])[:, :, None] * np.array([[1.1, 0.05j], [-0.08, 0.7j]])
    transmit = np.array([[0.9, 0.03], [0.1j, -1.2]]) * np.exp(turn * [0, 0.36])[:, None, :]
    inverses = [np.linalg.inv(np.kron(r, t.T)) for r, t in zip(receive, transmit, strict=True)]
    return receive, transmit, np.array(inverses)


@pytest.mark.parametrize("sweep", ["sawtooth", "triangular"])
def test_a_cable_delay_in_the_correction_is_taken_out(sweep):
    radar = switched(sweep=sweep)
    receive, transmit, correction = cables(radar)
    range_m = cell_m(radar, 40.3)
    raw = beat(radar, receive @ GENERAL @ transmit, range_m).real
    found = FmcwProcessor(radar, correction=correction).profiles(raw).matrices
    assert error_db(found, oracle(radar, beat(radar, GENERAL, range_m))) < -65
    uncorrected = np.abs(FmcwProcessor(radar).profiles(raw).matrices[0, :, 1, 1])
    assert uncorrected.argmax() > 50


@pytest.mark.parametrize("channels", [["vv", "hh"], ["vv", "hh", "hv"]])
def test_missing_elements_are_nan_and_do_not_spread(channels):
    radar = switched(channels=channels)
    raw = noise(radar, 2)
    diagonal = np.diag([2, 3, 4j, 5j])
    for correction in (None, diagonal, diagonal * np.linspace(1, 2, 256)[:, None, None]):
        processor = FmcwProcessor(radar, correction=correction)
        truth = oracle(radar, raw, correction=correction)
        assert error_db(processor.profiles(raw).matrices, truth) < -100
        missing = np.isnan(processor.spectra(raw).matrices)
        assert (missing == [[False, "hv" not in channels], [True, False]]).all()
    with pytest.raises(RadarInputError, match=r"needs .*vh"):
        FmcwProcessor(radar, correction=random_correction())


@pytest.mark.parametrize("name", ["paper", "odd", "switched"])
def test_spectra_are_the_transform_of_the_unwindowed_profile(name):
    radar, correction = RADARS[name], random_correction()
    raw, count = noise(radar, 2), radar.samples_per_sweep
    processor = FmcwProcessor(radar, correction=correction, padding=2, range_law="inverse")
    found = processor.spectra(raw)
    truth = np.fft.fft(oracle(radar, raw, np.ones, correction), count, axis=1)
    assert error_db(found.matrices, truth) < -100
    np.testing.assert_allclose(found.frequency_hz, frequencies(radar))
    assert np.array_equal(found.frequency_hz, processor.frequency_hz)


def test_gated_spectra_show_the_corrected_frequency_response():
    radar = switched(range_offset_m=0.5, channel_offset_m=OFFSETS_M)
    receive, transmit, correction = cables(radar)
    target = GENERAL * np.linspace(1, 1.5, 256)[:, None, None]
    near_m, far_m = cell_m(radar, 40.4), cell_m(radar, 90.7)
    raw = beat(radar, receive @ target @ transmit, near_m) + beat(radar, GENERAL, far_m)
    spectra = FmcwProcessor(radar, correction=correction).spectra(raw.real)
    found = gate(spectra, near_m - 0.5 - 0.4, near_m - 0.5 + 0.4).matrices[0]
    truth = target * np.exp(-4j * np.pi * frequencies(radar) * near_m / LIGHT_M_S)[:, None, None]
    assert error_db(found[26:-26], truth[26:-26]) < -40


@pytest.mark.parametrize("name", ["paper", "triangular", "odd", "offsets", "switched odd"])
@pytest.mark.parametrize("average", [1, 3])
def test_the_same_bits_whatever_the_batch_threads_or_cells(name, average):
    radar = RADARS[name]
    radar = dataclasses.replace(radar, delay_line_m=cell_m(radar, 9.2))
    raw = (noise(radar, 75) // 4 + beat(radar, 9000, radar.delay_line_m).real).astype(np.int16)
    options = {
        "correction": random_correction(),
        "average": average,
        "delay_line_reference": 5e3 + 1e3j,
        "background": FmcwProcessor(radar).measure_background(raw[:4]),
    }
    one, three = FmcwProcessor(radar, **options), FmcwProcessor(radar, threads=3, **options)
    for method in ("profiles", "spectra"):
        whole = getattr(one, method)(raw).matrices
        assert np.isfinite(whole).all()
        assert np.array_equal(getattr(three, method)(raw).matrices, whole)
        for size in (average, 7 * average):
            with ThreadPoolExecutor(2) as pool:
                parts = pool.map(getattr(one, method), np.split(raw, range(size, 75, size)))
            assert np.array_equal(np.concatenate([part.matrices for part in parts]), whole)
    some = one.profiles(raw, slice(3, 14))
    assert np.array_equal(some.matrices, one.profiles(raw).matrices[:, 3:14])
    assert np.array_equal(some.range_m, one.range_m[3:14])


@both_kinds
def test_awkward_arrays_read_like_plain_ones_and_are_left_alone(radar, tmp_path):
    raw, processor = noise(radar, 5), FmcwProcessor(radar)
    plain = processor.profiles(raw)
    kept = plain.matrices.copy()
    records = np.zeros(5, [("header", "V3"), ("samples", ">i2", raw.shape[1:])])
    records["samples"] = raw
    records.tofile(tmp_path / "frames")
    np.save(tmp_path / "raw.npy", raw)
    for awkward in (
        np.memmap(tmp_path / "frames", records.dtype, "r")["samples"],
        np.load(tmp_path / "raw.npy", mmap_mode="r"),
        np.asfortranarray(raw),
        np.repeat(raw, 2, axis=2)[..., ::2],
        raw.tolist(),
    ):
        assert np.array_equal(processor.profiles(awkward).matrices, kept)
    processor.profiles(noise(radar, 5, seed=9))
    assert np.array_equal(plain.matrices, kept)
    assert np.array_equal(raw, noise(radar, 5))


@both_kinds
def test_no_frames_give_no_rows(radar):
    processor, raw = FmcwProcessor(radar, average=2), noise(radar, 0)
    assert processor.profiles(raw).matrices.shape == (0, 128, 2, 2)
    assert processor.spectra(raw).matrices.shape == (0, 256, 2, 2)
    assert processor.reference(raw).shape == (0,)
