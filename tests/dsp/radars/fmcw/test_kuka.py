"""A real recording from the KuKa scatterometer, against what its owners' software finds."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwProcessor
from tests.dsp.example_radars import switched
from tests.models.fmcw import oracle
from tests.models.physics import error_db

RADAR = switched(samples_per_sweep=1250, range_offset_m=2.37)


@pytest.fixture(scope="module")
def raw(real_data):
    frame = np.dtype([("header", "V146"), ("samples", "<i2", (6, 1250))])
    path = real_data / "kuka" / "KU-SCAT-20230911-201225.dat"
    return np.memmap(path, frame, "r", offset=1090)["samples"]


def mean_power(radar, raw, **options):
    found = FmcwProcessor(radar, **options).profiles(raw)
    assert len(found.flags) == 66 and not found.flags.any()
    beyond = found.range_m > 0
    return found.range_m[beyond], np.mean(np.abs(found.matrices[:, beyond]) ** 2, axis=0)


def peak_m(range_m, power):
    """Between cells, by a parabola through the logarithm."""
    top = power.argmax()
    a, b, _ = np.polyfit(range_m[top - 1 : top + 2], np.log(power[top - 1 : top + 2]), 2)
    return -b / (2 * a)


def test_the_surface_and_the_channels_levels(raw):
    range_m, power = mean_power(RADAR, raw)
    surface_m = range_m[power[:, 1, 1].argmax()]
    assert surface_m == pytest.approx(1.597, abs=RADAR.resolution_m)
    level = power[np.abs(range_m - surface_m) <= 0.15].sum(axis=0)
    np.testing.assert_allclose(
        10 * np.log10(level / level[1, 1]), [[-0.3, -36.9], [-35.9, 0]], atol=0.15
    )


def test_it_agrees_with_the_oracle(raw):
    assert error_db(FmcwProcessor(RADAR).profiles(raw).matrices, oracle(RADAR, raw)) < -100


def test_a_channel_offset_brings_hh_onto_vv(raw):
    def behind_m(radar):
        range_m, power = mean_power(radar, raw)
        return peak_m(range_m, power[:, 0, 0]) - peak_m(range_m, power[:, 1, 1])

    offset_m = behind_m(RADAR)
    assert 0.004 < offset_m < 0.012  # a third of a cell
    aligned = dataclasses.replace(RADAR, channel_offset_m=[offset_m, 0, 0, 0, 0, 0])
    assert behind_m(aligned) == pytest.approx(0, abs=0.001)


def test_the_loop_echo_is_found_at_1_19_m_and_is_steady(raw):
    searched = FmcwProcessor(RADAR).reference(raw)
    told = FmcwProcessor(dataclasses.replace(RADAR, delay_line_m=1.19)).reference(raw)
    np.testing.assert_allclose(searched, told, rtol=0.05)
    assert np.std(searched) < 0.02 * abs(searched.mean())
