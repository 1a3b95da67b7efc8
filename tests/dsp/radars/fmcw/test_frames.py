"""Flags, averages, the background and the delay line."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwProcessor, Quality, RadarInputError
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import RECIPROCAL, at_foot, beat, cell_m, noise, oracle
from tests.models.physics import error_db

both_kinds = pytest.mark.parametrize("radar", [delft(), switched()], ids=["polarizer", "switched"])
WITH_LINE = {
    "polarizer": delft(sweep="triangular", delay_line_m=cell_m(delft(), 25.3)),
    "loop": switched(delay_line_m=cell_m(switched(), 25.3) - 0.1, range_offset_m=0.1),
    "loop, range not given": switched(),
    "in every channel": switched(channels=["hh", "hv", "vh", "vv"], delay_line_m=0.632),
}
each_line = pytest.mark.parametrize("radar", WITH_LINE.values(), ids=WITH_LINE)


@both_kinds
@pytest.mark.parametrize(
    ("dtype", "full_scale", "value", "flag"),
    [
        ("i2", None, 32767, Quality.CLIPPED),
        ("i2", None, -32768, Quality.CLIPPED),
        ("i2", None, 32766, 0),
        ("i2", 30000.5, -30001, Quality.CLIPPED),
        ("i2", 30000.5, 30000, 0),
        ("u1", None, 0, Quality.CLIPPED),
        ("u2", None, 65535, Quality.CLIPPED),
        ("i4", None, 2**31 - 1, Quality.CLIPPED),
        ("i4", None, 2**31 - 2, 0),
        ("f4", None, 1e9, 0),
        ("f4", 10, -10, Quality.CLIPPED),
        ("c8", 10, 10j, Quality.CLIPPED),
        ("f4", None, np.nan, Quality.NOT_FINITE),
        ("f4", None, -np.inf, Quality.NOT_FINITE),
        ("f8", None, 1e300, Quality.NOT_FINITE),
        ("c8", None, complex(0, np.inf), Quality.NOT_FINITE),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_sample_flags_its_frame_alone(radar, dtype, full_scale, value, flag):
    processor = FmcwProcessor(dataclasses.replace(radar, full_scale=full_scale))
    raw = noise(radar, 3, dtype)
    good = processor.profiles(raw).matrices
    raw[1, 3, 255] = value
    found = processor.profiles(raw)
    assert found.flags.tolist() == processor.spectra(raw).flags.tolist() == [0, flag, 0]
    assert np.array_equal(found.matrices[::2], good[::2])
    assert (np.isnan(found.matrices[1]) == (flag == Quality.NOT_FINITE)).all()


def test_channels_that_are_not_used_may_hold_anything():
    radar = switched()
    raw = noise(radar, 2, "f4")
    truth = oracle(radar, raw)
    raw[:, 4:] = np.nan
    found = FmcwProcessor(radar).profiles(raw)
    assert not found.flags.any()
    assert error_db(found.matrices, truth) < -100


@both_kinds
def test_averaging_eight_frames_gains_9_db(radar):
    raw = noise(radar, 160, "f4")
    single, mean = (FmcwProcessor(radar, average=n).profiles(raw).matrices for n in (1, 8))
    gain_db = 10 * np.log10(np.mean(np.abs(single) ** 2) / np.mean(np.abs(mean) ** 2))
    assert gain_db == pytest.approx(9.03, abs=0.25)


@both_kinds
@pytest.mark.parametrize("average", [4, 20])
def test_flagged_frames_stay_out_of_averages(radar, average):
    radar = dataclasses.replace(radar, full_scale=10)
    raw = noise(radar, 4 * average + 2, "f4")
    raw[average + 1, 0, 0], raw[average + 2, 1, 1] = np.nan, 11
    raw[2 * average : 3 * average, 0, 9] = 10
    raw[3 * average : 4 * average, 0, 9] = np.inf
    known = np.zeros(len(raw), np.uint8)
    known[1] = Quality.CLIPPED
    found = FmcwProcessor(radar, average=average).profiles(raw, flags=known)
    clipped, broken, short = Quality.CLIPPED, Quality.NOT_FINITE, Quality.INCOMPLETE
    expected = [clipped | short, clipped | broken | short, clipped, broken | short, short]
    assert found.flags.tolist() == expected
    assert np.flatnonzero(known).tolist() == [1]
    groups = np.split(raw, range(average, len(raw), average))
    for group, left_out in ((0, [1]), (1, [1, 2]), (2, []), (4, [])):
        mean = np.delete(groups[group], left_out, axis=0).mean(axis=0, keepdims=True, dtype=float)
        assert error_db(found.matrices[group], oracle(radar, mean)[0]) < -100
    assert np.isnan(found.matrices[3]).all()


@pytest.mark.parametrize("radar", [delft(sweep="triangular"), switched(sweep="triangular")])
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_the_background_uncovers_a_weak_target(radar, part):
    clutter = beat(radar, 100 * RECIPROCAL[::-1, ::-1], cell_m(radar, 50.4), frames=20)
    target = beat(radar, RECIPROCAL, cell_m(radar, 50))
    empty = part(clutter).copy()
    empty[17, 0, 0] = np.nan
    background = FmcwProcessor(radar, "hamming", padding=2).measure_background(empty)
    processor = FmcwProcessor(radar, background=background)
    found = processor.profiles(part(clutter[:1] + target)).matrices
    assert error_db(found, oracle(radar, part(target))) < -80
    with pytest.raises(RadarInputError, match=r"no clean frame .* not_finite"):
        processor.measure_background(empty[17:18])


def scene(radar, drift, line=3 - 4j):
    """A target and the delay line, both under ``drift[frame]``."""
    raw = beat(radar, RECIPROCAL, cell_m(radar, 75)) + beat(radar, line, cell_m(radar, 25.3))
    return (raw * np.conj(drift)[:, None, None]).real + 7  # a mixer's offset


@each_line
def test_the_delay_line_cancels_drift(radar):
    drift = np.array([1, 1.3 * np.exp(2j), 0.6 * np.exp(-1j)])
    raw, plain = scene(radar, drift), FmcwProcessor(radar)
    values = plain.reference(raw)
    np.testing.assert_allclose(values / values[0], drift, rtol=3e-4)
    assert abs(values[0]) == pytest.approx(5, rel=1e-3)
    truth = at_foot(radar, RECIPROCAL, cell_m(radar, 75))
    for average in (1, 3):
        processor = FmcwProcessor(radar, average=average, delay_line_reference=values[0])
        assert error_db(processor.profiles(raw).matrices[:, 75], truth) < -70
    assert error_db(plain.profiles(raw).matrices[:, 75], truth) > 0


@each_line
def test_a_background_from_another_day_is_brought_to_the_same_gain(radar):
    plain = FmcwProcessor(radar)
    at_calibration, with_background, now = np.split(scene(radar, np.array([1, 0.8j, -1.2])), 3)
    processor = FmcwProcessor(
        radar,
        background=plain.measure_background(with_background),
        delay_line_reference=plain.reference(at_calibration)[0],
    )
    assert np.abs(processor.profiles(now).matrices[0, 75]).max() < 1e-3


@each_line
@pytest.mark.filterwarnings("error")
def test_a_missing_delay_line_is_flagged_and_left_out(radar):
    raw = scene(radar, np.ones(4))
    reference = FmcwProcessor(radar).reference(raw)[0]
    raw[1], raw[2], raw[3, :, 0] = scene(radar, np.ones(1), line=0)[0], 0, np.inf
    found = FmcwProcessor(radar, delay_line_reference=reference).profiles(raw)
    dead = Quality.DEAD_REFERENCE
    assert found.flags.tolist() == [0, dead, dead, Quality.NOT_FINITE]
    assert np.isnan(found.matrices[1:]).all()
    mean = FmcwProcessor(radar, average=4, delay_line_reference=reference).profiles(raw)
    assert np.array_equal(mean.matrices[0], found.matrices[0])


def test_a_radar_without_a_delay_line_has_no_reference():
    assert np.isnan(FmcwProcessor(delft()).reference(noise(delft(), 2))).all()


@both_kinds
def test_twelve_bits_in_an_unsigned_word_are_centred(radar):
    signed = noise(radar, 2) // 16
    raw = (signed + 2048).astype(np.uint16)
    raw[1, 0, 0] = 4095
    found = FmcwProcessor(dataclasses.replace(radar, full_scale=4095)).profiles(raw)
    assert found.flags.tolist() == [0, Quality.CLIPPED]
    assert error_db(found.matrices[0], oracle(radar, signed)[0]) < -100
