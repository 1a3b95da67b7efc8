"""Interpolating between calibrations in time, against distortions that are known at every time."""

import dataclasses
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from sinclair.calib import Calibration, CalibrationInputError, Distortion
from sinclair.calib.timeline import Timeline
from tests.models import tower
from tests.models.physics import phasor

START = datetime(2024, 1, 1, tzinfo=UTC)
HZ = np.linspace(9e9, 10e9, 65)


def radar_on(day, rates, scale=1):
    """Return a calibration whose four channels drift by ``rates[(dB, deg, ns), channel]`` a day."""
    db, deg, ns = day * np.asarray(rates)
    gains = phasor(db, deg) * np.exp(-2e-9j * np.pi * np.outer(HZ - HZ.mean(), ns))
    receive, transmit = gains[:, :2, None] * tower.RECEIVE, tower.TRANSMIT * gains[:, None, 2:]
    distortion = Distortion(receive * scale, transmit / scale, HZ)
    return Calibration(distortion, created=START + timedelta(days=day))


def on_day(timeline, day):
    return timeline.at(START.timestamp() + 86400 * day)


@pytest.mark.parametrize("seed", range(6))
def test_a_steady_drift_is_followed_though_its_delay_turns_the_bands_ends_round(seed):
    random = np.random.default_rng(seed)
    rates = random.uniform(-1, 1, (3, 4)) * [[0.1], [2], [0.2]]
    # A solver may put any factor into R instead of T.
    timeline = Timeline([radar_on(10, rates, scale=-3j), radar_on(0, rates)])
    day = random.uniform(0, 10)
    found, truth = on_day(timeline, day).distortion, radar_on(day, rates).distortion
    residual = found.correction() @ np.linalg.inv(truth.correction())
    residual *= np.exp(-1j * np.angle(residual[:, :1, :1]))  # the common phase moves in wider steps
    np.testing.assert_allclose(residual, np.broadcast_to(np.eye(4), residual.shape), atol=0.04)


def test_the_nearest_calibration_holds_outside_their_period():
    ends = [radar_on(day, np.ones((3, 4)) / 10) for day in (0, 4, 10)]
    assert [on_day(Timeline(ends), day) for day in (-5, 0, 4, 10, 50)] == [ends[0], *ends, ends[2]]


def test_the_warnings_of_both_ends_and_both_ids_reach_every_step():
    first, second = (radar_on(day, np.ones((3, 4)) / 10) for day in (0, 10))
    second = dataclasses.replace(second, report={"warnings": ["A test failed"]})
    step = on_day(Timeline([first, second]), 2)
    assert step.warnings == ("A test failed",)
    assert first.id in step.name and second.id in step.name


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"units": "relative"}, "units or range laws differ"),
        ({"created": START, "name": "twin"}, "the same date"),
        ({"created": None}, "has no date"),
        (
            {"distortion": Distortion(tower.RECEIVE * [1, -1], tower.TRANSMIT * [[1], [-1]])},
            "other sign of cross-pol",
        ),
    ],
)
def test_calibrations_with_nothing_between_them_are_refused(change, cause):
    first, second = (radar_on(day, np.zeros((3, 4))) for day in (0, 10))
    with pytest.raises(CalibrationInputError, match=cause):
        Timeline([first, dataclasses.replace(second, **change)])
