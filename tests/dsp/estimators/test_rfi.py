"""The policies for finding RFI, on profiles of noise and one strong target."""

import numpy as np
import pytest

from sinclair.dsp.estimators.rfi import CalibrationScreen, RecentScreen, RfiDetector, RunningScreen
from sinclair.dsp.estimators.zones import RangeZones
from sinclair.dsp.windows import make_window

CELLS = 512
DETECTOR = RfiDetector(RangeZones(np.arange(float(CELLS)), "off", make_window("hann", CELLS)))


def profiles(frames, hit=(), span=slice(None), rise_db=20, cells=CELLS, window="hann"):
    """The ``hit`` frames have more noise in the ``span`` of cells."""
    values = np.random.default_rng(1).standard_normal((frames, 4, cells, 2)) @ [1, 1j]
    values[list(hit), :, span] *= 10 ** (rise_db / 20)
    values[:, [0, 3], cells // 3] += 300
    return np.fft.ifft(np.fft.fft(values) * make_window(window, cells)).astype(np.complex64)


def within_group(looks):
    return DETECTOR.within_group(looks, DETECTOR.zones.powers(looks), np.ones(len(looks), bool))


def against_recent(looks):
    screen, found = RecentScreen(DETECTOR), np.zeros(len(looks), bool)
    for start in range(0, len(looks), 3):
        block = looks[start : start + 3]
        power = DETECTOR.zones.powers(block)
        frames, usual = screen.suspects(power, False)
        found[start + frames] = screen.hits(block[frames], power[frames], usual, False)
    return found


def against_longer_level(looks):
    screen, used = RunningScreen(DETECTOR), np.ones(16, bool)
    chunks = np.split(looks, len(looks) // 16)
    verdicts = [screen.judge(c, DETECTOR.zones.powers(c), used, False, False) for c in chunks]
    return ~np.concatenate([verdict.clean for verdict in verdicts])


def for_calibration(looks):
    screen = CalibrationScreen(looks.shape[2], looks.shape[2])
    return np.concatenate([screen.judge(chunk).hit for chunk in np.split(looks, len(looks) // 32)])


POLICIES = [within_group, against_recent, against_longer_level, for_calibration]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("span", [slice(300, 350), slice(None)], ids=["a tenth", "all"])
def test_every_policy_finds_brief_rfi_and_keeps_a_passing_target(policy, span):
    looks = profiles(64, [9, 30, 31, 63], span)
    looks[[20, 45]] = profiles(2, [0, 1], slice(400, 401), rise_db=50)
    assert np.flatnonzero(policy(looks)).tolist() == [9, 30, 31, 63]


@pytest.mark.parametrize("policy", [against_longer_level, for_calibration])
def test_rfi_that_outlasts_a_chunk_is_found_against_the_longer_level(policy):
    looks = profiles(128, range(60, 100), slice(300, 350))
    assert np.flatnonzero(policy(looks)).tolist() == list(range(60, 100))


@pytest.mark.parametrize("cells", [24, 40, 512])
def test_a_calibration_finds_rfi_in_most_frames_and_in_short_profiles(cells):
    hit = [frame for frame in range(32) if frame % 3]
    looks = profiles(
        32, hit, rise_db=25, cells=cells, window=CalibrationScreen(cells, cells).window
    )
    assert np.flatnonzero(for_calibration(looks)).tolist() == hit


def test_the_recent_screen_judges_no_frame_until_it_has_its_history():
    screen, power = RecentScreen(DETECTOR), DETECTOR.zones.powers(profiles(6, [3, 5]))
    assert screen.suspects(power, False)[0].tolist() == [5]
    screen.history.forget()
    assert screen.suspects(power[2:], False)[0].tolist() == []
