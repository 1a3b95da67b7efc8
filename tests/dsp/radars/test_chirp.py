import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import ChirpProcessor, ChirpRadar, point_quality, range_profiles
from tests.dsp.example_radars import CHIRP
from tests.models.chirp import TARGET, cell_m, oracle_profiles, oracle_spectra, record
from tests.models.distortion import random_correction
from tests.models.physics import LIGHT_M_S, error_db

SCENE = [(20 * cell_m(CHIRP), TARGET), (13.37, 0.1j * TARGET.T)]
CORRECTION = random_correction(len(CHIRP.bins))


@pytest.fixture(scope="module")
def raw():
    return np.round(record(CHIRP, SCENE, 24, level=90, noise=1, jitter=0.5)).astype(np.int8)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", ">i2", "u2", "i4", "i8", "f2", "f4", ">f8"])
def test_every_sample_type_matches_the_oracle(raw, dtype):
    zero = {"u1": 128, "u2": 32768}.get(dtype, 0)
    samples = (raw[:2].astype(int) + zero).astype(dtype)
    processor = ChirpProcessor(CHIRP, correction=CORRECTION)
    truth = oracle_spectra(CHIRP, raw[:2], CORRECTION)
    assert error_db(processor.spectra(samples).matrices, truth) < -100
    profiles = processor.profiles(samples)
    assert error_db(profiles.matrices, oracle_profiles(truth)) < -100
    assert not profiles.flags.any()


@pytest.mark.parametrize(
    ("length", "band_hz", "real"),
    [
        (255, (50e6, 700e6), True),
        (127, (0, 1e9), True),
        (128, (0, 1e9), True),
        (128, (-1e9, 0.99e9), False),
        (255, (-600e6, 300e6), False),
        (255, (-600e6, -100e6), False),
        (128, (100e6, 600e6), False),
    ],
)
@pytest.mark.parametrize("compression", ["division", "matched"])
def test_any_length_and_band_matches_the_oracle(length, band_hz, real, compression):
    radar = ChirpRadar(2e9, length, band_hz, 35e9)
    rng = np.random.default_rng(length)
    raw = rng.standard_normal((2, 2, 3, length, 2)) @ [1, 0 if real else 1j]
    raw[:, :, 2] *= 0.02
    raw[:, :, 2, 3] += 1  # an impulse has no null anywhere, 0 Hz and Nyquist included
    correction = random_correction()
    processor = ChirpProcessor(radar, "hamming", correction, padding=2, compression=compression)
    window = np.hamming(len(processor.frequency_hz)) if compression == "matched" else None
    truth = oracle_spectra(radar, raw, correction, window)
    assert error_db(processor.spectra(raw).matrices, truth) < -100
    assert error_db(processor.profiles(raw).matrices, oracle_profiles(truth, np.hamming, 2)) < -100


@pytest.mark.parametrize("compression", ["division", "matched"])
@pytest.mark.parametrize(
    ("window", "padding"), [("hann", 1), ("rect", 4), ("kaiser 6", 2), ("blackmanharris", 1)]
)
def test_an_echo_peaks_at_its_matrix_and_range(window, padding, compression):
    range_m = 20 * cell_m(CHIRP)
    radar = dataclasses.replace(CHIRP, range_offset_m=1.5)
    processor = ChirpProcessor(radar, window, padding=padding, compression=compression)
    profiles = processor.profiles(record(radar, [(range_m, TARGET)]))
    cell = np.abs(profiles.matrices[0, :, 0, 0]).argmax()
    assert profiles.range_m[cell] == pytest.approx(range_m - 1.5)
    phase = np.exp(-4j * np.pi * processor.frequency_hz[0] * range_m / LIGHT_M_S)
    np.testing.assert_allclose(profiles.matrices[0, cell], TARGET * phase, atol=1e-5)


def test_spectra_are_at_radio_frequency():
    spectra = ChirpProcessor(CHIRP).spectra(record(CHIRP, [(7.0, TARGET)]))
    assert 34.84e9 <= spectra.frequency_hz[0] < spectra.frequency_hz[-1] <= 35.34e9
    delay = np.exp(-4j * np.pi * spectra.frequency_hz * 7.0 / LIGHT_M_S)
    np.testing.assert_allclose(spectra.matrices[0], TARGET * delay[:, None, None], atol=1e-5)


@pytest.mark.parametrize(("law", "power"), [("inverse", 1), ("inverse_square", 2)])
def test_range_laws_and_profiles_from_spectra(raw, law, power):
    radar = dataclasses.replace(CHIRP, range_offset_m=2.0)
    processor = ChirpProcessor(radar, range_law=law)
    gain = np.maximum(np.arange(128) * cell_m(CHIRP) - 2, 0)[:, None, None] ** power
    truth = oracle_profiles(oracle_spectra(CHIRP, raw)) * gain
    assert error_db(processor.profiles(raw).matrices, truth) < -100
    again = range_profiles(processor.spectra(raw), range_law=law)
    assert error_db(again.matrices, truth) < -100
    np.testing.assert_allclose(again.range_m, processor.range_m)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    ("transmit", "channels"),
    [
        (("v", "h"), ("ref", "unused", "v", "h")),
        (("h",), ("h", "v", "ref")),
        (("h", "v"), ("v", "ref")),
        (("v",), ("ref", "h")),
    ],
)
def test_unmeasured_elements_are_nan_and_do_not_spread(transmit, channels, real):
    radar = dataclasses.replace(CHIRP, transmit=transmit, channels=channels)
    raw = record(radar, SCENE, 2, real=real)
    gains = np.array([2, 3j, -4, 5])
    truth = oracle_profiles(oracle_spectra(radar, raw) * gains.reshape(2, 2))
    raw[:, :, np.array(channels) == "unused"] = np.nan
    profiles = ChirpProcessor(radar, correction=np.diag(gains)).profiles(raw)
    assert error_db(profiles.matrices, truth) < -100
    assert not profiles.flags.any()


@pytest.mark.parametrize("gains", [(1, 1e-7, 1), (1e-7, 1, 1e6), (1e-25,) * 3, (1e25,) * 3])
def test_each_element_is_accurate_against_its_own_peak(gains):
    raw = record(CHIRP, SCENE) * np.array(gains)[:, None]
    found = ChirpProcessor(CHIRP).profiles(raw).matrices
    truth = oracle_profiles(oracle_spectra(CHIRP, raw))
    for element in np.ndindex(2, 2):
        assert error_db(found[..., *element], truth[..., *element]) < -100


def test_a_silent_channel_gets_nothing_from_its_partner(raw):
    silent = raw.copy()
    silent[:, :, 1] = 0
    matrices = ChirpProcessor(CHIRP).profiles(silent).matrices
    assert not matrices[:, :, 1].any()
    assert matrices[:, :, 0].all()


@given(cut=st.integers(0, 40), threads=st.integers(1, 4), average=st.sampled_from([1, 3, 8]))
def test_the_bits_do_not_depend_on_batches_or_threads(raw, cut, threads, average):
    many = np.tile(raw, (8, 1, 1, 1))[:-1].astype(">i2" if cut % 2 else "i1")
    whole = ChirpProcessor(CHIRP, correction=CORRECTION, average=average).profiles(many)
    processor = ChirpProcessor(CHIRP, "hann", CORRECTION, threads, average=average)
    parts = [processor.profiles(part) for part in np.split(many, [cut * average])]
    np.testing.assert_array_equal(np.concatenate([p.matrices for p in parts]), whole.matrices)
    np.testing.assert_array_equal(np.concatenate([p.flags for p in parts]), whole.flags)


def test_callers_on_many_threads_do_not_disturb_each_other(raw):
    processor = ChirpProcessor(CHIRP, average=2)
    truth = processor.profiles(raw).matrices
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda i: processor.profiles(raw[2 * (i % 12) :]), range(200)))
    for i, profiles in enumerate(found):
        np.testing.assert_array_equal(profiles.matrices, truth[i % 12 :])


def test_any_memory_layout_gives_the_same_bits_and_is_left_alone(raw, tmp_path):
    processor = ChirpProcessor(CHIRP)
    first = processor.profiles(raw)
    kept = first.matrices.copy()
    path = tmp_path / "raw.bin"
    path.write_bytes(b"\0" + raw.astype("<i2").tobytes())
    unaligned = np.memmap(path, "<i2", "r", 1, raw.shape)
    layouts = [unaligned, np.asfortranarray(raw), np.repeat(raw, 2, -1)[..., ::2], raw.tolist()]
    for samples in [*layouts, np.frombuffer(raw.tobytes(), "i1").reshape(raw.shape)]:
        np.testing.assert_array_equal(processor.profiles(samples).matrices, kept)
        np.testing.assert_array_equal(samples, raw)
    np.testing.assert_array_equal(processor.profiles(raw[::-1]).matrices, kept[::-1])
    np.testing.assert_array_equal(first.matrices, kept)


@pytest.mark.parametrize("cells", [slice(10, 74), slice(-5, None), slice(9, 3), slice(100, 999)])
def test_cells_are_the_same_numbers(raw, cells):
    processor = ChirpProcessor(CHIRP, range_law="inverse")
    whole, part = processor.profiles(raw), processor.profiles(raw, cells)
    np.testing.assert_array_equal(part.matrices, whole.matrices[:, cells])
    np.testing.assert_array_equal(part.range_m, whole.range_m[cells])


def test_averaging_eight_frames_gains_nine_db_despite_jitter():
    raw = record(CHIRP, SCENE[:1], 256, noise=0.05, jitter=2.0)
    one, eight = (ChirpProcessor(CHIRP, average=n).profiles(raw).matrices for n in (1, 8))
    noise = [np.mean(np.abs(matrices[:, 40:]) ** 2) for matrices in (one, eight)]
    assert 10 * np.log10(noise[0] / noise[1]) == pytest.approx(9.03, abs=0.2)
    np.testing.assert_allclose(np.abs(eight[:, 20]).mean(axis=0), np.abs(TARGET), atol=0.003)


@pytest.mark.parametrize("compression", ["division", "matched"])
def test_background_is_subtracted_despite_jitter_and_drift(compression):
    clutter = [(6.1, 30 * TARGET.T)]
    background = ChirpProcessor(CHIRP, "rect", CORRECTION, padding=2).measure_background(
        record(CHIRP, clutter, 5, jitter=2.0, seed=1)
    )
    options = {"correction": CORRECTION, "compression": compression}
    raw = record(CHIRP, clutter + SCENE, 2, level=0.7, jitter=2.0)
    found = ChirpProcessor(CHIRP, background=background, **options).profiles(raw).matrices
    truth = ChirpProcessor(CHIRP, **options).profiles(record(CHIRP, SCENE, 2)).matrices
    assert error_db(found, truth) < -90


@pytest.mark.parametrize("depth", [0, 1e-6])
def test_a_null_in_the_reference_does_not_blow_up(depth):
    spectrum = np.fft.rfft(record(CHIRP, SCENE[:1], noise=0.003))
    spectrum[:, :, 2, 70] *= depth
    profiles = ChirpProcessor(CHIRP).profiles(np.fft.irfft(spectrum))
    np.testing.assert_allclose(np.abs(profiles.matrices[0, 20]), np.abs(TARGET), atol=0.03)
    assert np.abs(profiles.matrices[0, 40:]).max() < 0.03
    assert not profiles.flags.any()


@pytest.mark.parametrize("real", [True, False])
def test_reference_is_the_rms_inside_the_band(real):
    raw = record(CHIRP, SCENE, 3, real=real) * np.array([1, 50, 0])[:, None, None, None]
    spectrum = np.fft.fft(raw[:, :, 2])
    inside = np.isin(np.abs(np.fft.fftfreq(512, 1 / 512)), CHIRP.bins)
    spectrum[..., ~inside | (False if real else np.arange(512) > 256)] = 0
    rms = np.sqrt(np.mean(np.abs(np.fft.ifft(spectrum)) ** 2, axis=(1, 2)))
    found = ChirpProcessor(CHIRP, average=2).reference(raw)
    np.testing.assert_allclose(found, [*rms[:2], np.nan], rtol=1e-5)


def sentinel(real_data, echo):
    chirp = np.load(real_data / "sentinel1" / "transmitted-chirp.npy")
    radar = ChirpRadar(66.728395e6, 21558, (-28e6, 28e6), 5.405e9, ["h"], ["h", "ref"])
    reference = np.pad(chirp, (0, radar.samples_per_pulse - len(chirp)))
    return radar, np.stack([echo(reference), reference])[None, None]


@pytest.mark.parametrize("compression", ["division", "matched"])
def test_sentinel_chirp_compresses_its_echo_as_the_oracle_does(real_data, compression):
    radar, raw = sentinel(real_data, lambda _: np.load(real_data / "sentinel1" / "echo.npy"))
    profiles = ChirpProcessor(radar, compression=compression).profiles(raw)
    window = np.hanning(len(radar.bins)) if compression == "matched" else None
    truth = oracle_profiles(oracle_spectra(radar, raw, None, window))
    assert error_db(profiles.matrices, truth) < -100
    assert not profiles.flags.any()


def test_sentinel_chirp_has_lower_sidelobes_under_division(real_data):
    radar, raw = sentinel(real_data, lambda reference: 0.5 * np.roll(reference, 1000))
    division, matched = (
        point_quality(ChirpProcessor(radar, "blackman", compression=compression).profiles(raw))
        for compression in ("division", "matched")
    )
    assert division.range_m == pytest.approx(
        1000 * LIGHT_M_S / (2 * radar.sample_rate_hz), abs=0.01
    )
    assert abs(division.matrix[0, 0]) == pytest.approx(0.5, rel=1e-4)
    assert division.peak_sidelobe_db == pytest.approx(-58.1, abs=0.2)  # the window's own
    assert matched.peak_sidelobe_db > division.peak_sidelobe_db + 10
