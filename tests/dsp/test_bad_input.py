import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import (
    ChirpProcessor,
    CoherentOnReceiveRadar,
    Quality,
    RadarInputError,
    SteppedRadar,
)
from sinclair.dsp.estimators.coherent_average import average_frames
from tests.dsp.example_radars import CHIRP
from tests.models.chirp import TARGET, record
from tests.models.distortion import random_correction
from tests.models.physics import error_db

RAW = record(CHIRP, [(5.0, TARGET)], 12, level=90, noise=1)
LIMITED = dataclasses.replace(CHIRP, full_scale=200)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "full_scale", "zero", "value", "flag"),
    [
        ("i1", None, 0, 127, Quality.CLIPPED),
        ("i1", None, 0, -128, Quality.CLIPPED),
        ("i1", None, 0, -127, 0),
        ("u1", None, 128, 0, Quality.CLIPPED),
        ("u1", None, 128, 255, Quality.CLIPPED),
        ("u2", None, 32768, 1, 0),
        ("u2", 4095, 2048, 4095, Quality.CLIPPED),
        ("u2", 4095, 2048, 4094, 0),
        (">i2", 2047, 0, -2048, Quality.CLIPPED),
        ("i4", None, 0, 2**31 - 1, Quality.CLIPPED),
        ("f8", 200.7, 0, 200.7, Quality.CLIPPED),
        ("c8", 200, 0, -200j, Quality.CLIPPED),
        ("f4", None, 0, 1e30, 0),
        ("f4", None, 0, np.nan, Quality.NOT_FINITE),
        ("f4", None, 0, -np.nan, Quality.NOT_FINITE),
        ("f4", None, 0, -np.inf, Quality.NOT_FINITE),
        ("f8", None, 0, 1e300, Quality.NOT_FINITE),
        ("c16", None, 0, complex(0, np.nan), Quality.NOT_FINITE),
    ],
)
def test_a_bad_sample_flags_its_frame_alone(dtype, full_scale, zero, value, flag):
    processor = ChirpProcessor(dataclasses.replace(CHIRP, full_scale=full_scale))
    raw = (RAW[:3] + zero).astype(dtype)
    good = processor.profiles(raw).matrices
    raw[1, 1, 1, -1] = value
    found = processor.profiles(raw)
    assert found.flags.tolist() == [0, flag, 0]
    np.testing.assert_array_equal(found.matrices[::2], good[::2])
    assert (np.isnan if flag == Quality.NOT_FINITE else np.isfinite)(found.matrices[1]).all()


NOISE = np.random.default_rng(0).standard_normal(512)
DEAD = {"zero": 0, "stuck": 7, "noise": NOISE, "out of band": 50 * (-1.0) ** np.arange(512)}


@pytest.mark.parametrize("pulse", [0, 1])
@pytest.mark.parametrize("kind", DEAD)
def test_a_dead_reference_is_flagged_and_left_out(kind, pulse):
    raw = RAW[:4].copy()
    raw[2, pulse, 2] = DEAD[kind]
    assert ChirpProcessor(CHIRP).profiles(raw).flags.tolist() == [0, 0, Quality.DEAD_REFERENCE, 0]
    found = ChirpProcessor(CHIRP, average=4).profiles(raw)
    assert found.flags.tolist() == [Quality.DEAD_REFERENCE | Quality.INCOMPLETE]
    truth = ChirpProcessor(CHIRP, average=3).profiles(raw[[0, 1, 3]])
    np.testing.assert_array_equal(found.matrices, truth.matrices)


def spoil(faults):
    raw = RAW[: len(faults)].copy()
    for frame, fault in zip(raw, faults, strict=True):
        if fault == "dead":
            frame[0, 2] = 0
        elif fault != "clean":
            frame[1, 0, 9] = {"clipped": 1e4, "nan": np.nan}[fault]
    return raw


def test_an_average_takes_the_best_frames_that_it_has():
    groups = ["clipped clean nan", "dead clipped clipped", "nan dead nan", "clean clean"]
    raw = spoil(" ".join(groups).split())
    single = ChirpProcessor(LIMITED).spectra(raw).matrices
    found = ChirpProcessor(LIMITED, average=3).spectra(raw)
    truth = [single[1], single[4:6].mean(0), single[1] * np.nan, single[9:].mean(0)]
    assert error_db(found.matrices, np.array(truth)) < -100
    assert found.flags.tolist() == [8 + 4 + 1, 8 + 2 + 1, 8 + 4 + 2, 8]


@given(
    faults=st.lists(st.sampled_from(["clean", "clipped", "nan", "dead"]), max_size=11),
    average=st.integers(1, 5),
)
def test_the_compiled_averaging_rule_is_the_shared_one(faults, average):
    raw = spoil(["clean", *faults])
    single = ChirpProcessor(LIMITED).spectra(raw)
    truth, flags = average_frames(single.matrices, single.flags, average)
    found = ChirpProcessor(LIMITED, average=average).spectra(raw)
    np.testing.assert_array_equal(found.flags, flags)
    np.testing.assert_allclose(found.matrices, truth, rtol=1e-5)


def test_flags_from_the_reader_count_as_found_ones():
    flags = np.array([0, Quality.CLIPPED, Quality.NOT_FINITE], np.uint8)
    processor = ChirpProcessor(CHIRP, average=3)
    found = processor.profiles(RAW[:3], flags=flags)
    assert found.flags.tolist() == [Quality.CLIPPED | Quality.NOT_FINITE | Quality.INCOMPLETE]
    np.testing.assert_array_equal(found.matrices, processor.profiles(RAW[:1]).matrices)
    np.testing.assert_array_equal(
        processor.measure_background(RAW[:3], flags=flags), processor.measure_background(RAW[:1])
    )


def test_no_frames_give_no_rows():
    processor = ChirpProcessor(CHIRP, average=4, threads=2)
    assert processor.profiles(RAW[:0]).matrices.shape == (0, 128, 2, 2)
    assert processor.spectra(RAW[:0]).flags.shape == processor.reference(RAW[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"band_hz": (8e6, 1.1e9)}, "Nyquist"),
        ({"band_hz": (-1.1e9, 0)}, "Nyquist"),
        ({"band_hz": (5e8, 1e8)}, "low to high"),
        ({"band_hz": 5e8}, "two frequencies"),
        ({"band_hz": (1e8, 1.01e8)}, "fewer than two"),
        ({"sample_rate_hz": 0}, "sample_rate_hz"),
        ({"sample_rate_hz": np.nan}, "sample_rate_hz"),
        ({"samples_per_pulse": 100.5}, "samples_per_pulse"),
        ({"samples_per_pulse": 10**12}, "samples_per_pulse"),
        ({"carrier_hz": -1}, "carrier_hz"),
        ({"channels": ["h", "v"]}, "ref"),
        ({"channels": ["ref", "unused"]}, "receiver"),
        ({"channels": ["h", "h", "ref"]}, "more than once"),
        ({"transmit": ["x"]}, "'x'"),
        ({"transmit": "hv"}, "list"),
        ({"full_scale": -1}, "full_scale"),
        ({"kind": "fmcw"}, "kind"),
    ],
)
def test_a_bad_radar_is_refused(change, cause):
    with pytest.raises(RadarInputError, match=cause):
        dataclasses.replace(CHIRP, **change)


def test_bad_sweeps_are_refused():
    with pytest.raises(RadarInputError, match="steps"):
        SteppedRadar((1e9, 2e9), 1)
    with pytest.raises(RadarInputError, match="radio frequency"):
        SteppedRadar((-1e9, 2e9), 11)
    with pytest.raises(RadarInputError, match="two or more"):
        CoherentOnReceiveRadar((1e9, 2e9), 11, ["v"])


def test_lists_and_capitals_describe_the_same_radar():
    radar = dataclasses.replace(CHIRP, band_hz=[40e6, 540e6], channels=["H", "V", "Ref"])
    assert {radar} == {CHIRP}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "han"}, "unknown window"),
        ({"window": "kaiser"}, "beta"),
        ({"padding": 0}, "padding"),
        ({"average": 2.5}, "average"),
        ({"threads": 0}, "threads"),
        ({"range_law": "r2"}, "range_law"),
        ({"compression": "wiener"}, "compression"),
        ({"correction": np.eye(2)}, r"\(128, 4, 4\)"),
        ({"correction": np.ones((127, 4, 4))}, r"\(128, 4, 4\)"),
        ({"correction": np.full((4, 4), np.nan)}, "NaN"),
        ({"correction": 1e300 * np.eye(4)}, "too large"),
        ({"background": np.zeros(128)}, "measure_background"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_option_is_refused(options, cause):
    with pytest.raises(RadarInputError, match=cause):
        ChirpProcessor(CHIRP, **options)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda p: p.profiles(RAW[0]), r"raw\[None\]"),
        (lambda p: p.spectra(RAW[..., :-1]), r"\(frames, 2, 3, 512\)"),
        (lambda p: p.profiles(RAW.astype(str)), "integer, float or complex"),
        (lambda p: p.profiles(RAW, slice(0, 9, 2)), "neighbouring"),
        (lambda p: p.profiles(RAW, flags=[0]), "each of 12 frames"),
        (lambda p: p.measure_background(RAW[:0]), "at least one"),
        (lambda p: p.measure_background(0 * RAW), "DEAD_REFERENCE"),
    ],
)
def test_a_bad_call_is_refused(use, cause):
    with pytest.raises(RadarInputError, match=cause):
        use(ChirpProcessor(CHIRP))


def test_a_negative_band_needs_complex_samples():
    with pytest.raises(RadarInputError, match="must be complex"):
        ChirpProcessor(dataclasses.replace(CHIRP, band_hz=(-250e6, 250e6))).profiles(RAW)


def test_a_correction_that_needs_an_unmeasured_element_is_refused():
    with pytest.raises(RadarInputError, match="needs hv, vv"):
        ChirpProcessor(dataclasses.replace(CHIRP, transmit=["h"]), correction=random_correction())
