"""`weather` in rain that attenuates, and the coverage of its intervals, on a modelled shower."""

from dataclasses import replace

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import SteppedRadar
from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from tests.models.fmcw_faults import ANTENNA
from tests.models.physics import phasor
from tests.models.rain import BEAM_DEG, STEPS, SWEEP_S, Shower

from .making import named, outputs, with_budget
from .test_weather import DELFT, Rain, weather


def calibration_of(receive=np.eye(2), transmit=np.eye(2), **budget):  # noqa: B008
    plain = Calibration(Distortion(receive, transmit), range_law="inverse_square")
    return with_budget(plain, **budget)


# Typical of 45 dBZ at the X band, and of 50 dBZ at the C and the S band.
HEAVY = Shower(9.4e9, 45, loss_db_km=0.47, differential_db_km=0.07, kdp_deg_km=1.7)
C_BAND = Shower(5.6e9, 50, loss_db_km=0.22, differential_db_km=0.07, kdp_deg_km=2.8)
S_BAND = Shower(2.8e9, 50, loss_db_km=0.025, differential_db_km=0.004, kdp_deg_km=1.4)


def observe(shower, frames=128, seed=0, raw=None, channels=("h", "v"), antenna=None, **options):
    radar = SteppedRadar(shower.band_hz, STEPS, sweep_s=SWEEP_S, channels=channels)
    description = Description(radar=radar, antenna=antenna or Antenna(beamwidth_deg=BEAM_DEG))
    raw = shower.record(frames, np.random.default_rng(seed)) if raw is None else raw
    options = {"calibration": calibration_of(), "start_m": 800, "stop_m": 5700} | options
    (made,) = outputs(
        [RawBlock(raw, 0, np.arange(len(raw)))], description, product="weather", **options
    )
    found = named(made) | {name: extra[0] for name, extra in made.extras.items()}
    codes = [warning.code for warning in made.warnings]
    return found | {"range_m": made.form.axes["range_m"].values, "codes": codes}


def inside(found, truth_db):
    """Return the share of the bins in which each element's interval holds the truth."""
    return np.mean((found["low_db"] <= truth_db) & (truth_db <= found["high_db"]), axis=0)


def true_levels(rain, zh_dbz):
    return zh_dbz + np.array([[0, rain.ldr_db], [rain.ldr_db, -rain.zdr_db]])


@pytest.mark.parametrize("shower", [HEAVY, C_BAND, S_BAND], ids="XCS")
def test_the_phase_gives_the_attenuation(shower):
    found = observe(shower, 256, range_looks=8)
    loss_db = shower.loss_db_km * shower.path_km(found["range_m"])
    np.testing.assert_allclose(found["attenuation_db"], loss_db, atol=0.3)
    np.testing.assert_allclose(found["zh_dbz"], shower.zh_dbz - loss_db, atol=1.2)
    np.testing.assert_allclose(found["corrected_zh_dbz"], shower.zh_dbz, atol=1.2)
    np.testing.assert_allclose(found["corrected_zdr_db"], shower.zdr_db, atol=0.3)
    assert found["codes"] == (["rain_attenuation"] if loss_db.max() > 1 else [])
    assert inside(found, true_levels(shower, shower.zh_dbz)).min() >= 0.9
    assert np.all(found["low_db"][:, 0, 0] < found["zh_dbz"])


def test_the_rain_before_the_span_counts():
    found = observe(HEAVY, start_m=5000, range_looks=99)
    assert found["attenuation_db"] == pytest.approx(4.56, abs=0.3)
    assert found["corrected_zh_dbz"] == pytest.approx(45, abs=0.7)


def test_without_a_calibration_the_loss_counts_from_the_first_rain():
    raw = HEAVY.record(128, np.random.default_rng(0))
    raw[:, 1] *= phasor(0, 130)
    found = observe(HEAVY, raw=raw, calibration=None, start_m=400)
    loss_db = HEAVY.loss_db_km * HEAVY.path_km(found["range_m"])
    np.testing.assert_allclose(found["attenuation_db"][5:], loss_db[5:], atol=0.8)
    assert np.isnan(found["high_db"]).all() and "rain_attenuation" in found["codes"]


@pytest.mark.parametrize("seed", range(10))
def test_light_rain_draws_no_warning_whatever_the_noise_and_the_phase(seed):
    random = np.random.default_rng(seed)
    shower = Shower(
        zh_dbz=random.uniform(10, 28),
        correlation=random.uniform(0.95, 1),
        width_m_s=random.uniform(0.3, 3),
        noise=10 ** random.uniform(-9, -7),
    )
    drifted = calibration_of(transmit=np.diag([1, phasor(0, random.uniform(-25, 25))]))
    found = observe(shower, 16, seed, calibration=drifted)
    assert not any("attenuation" in code for code in found["codes"])
    assert not np.any(found["attenuation_db"] > 1)


def test_an_aliased_velocity_and_still_clutter_are_not_attenuation():
    raw = replace(HEAVY, ldr_db=-70, noise=1e-8).record(128, np.random.default_rng(0))
    raw[:, 1] *= -1  # one fold of the velocity turns V by half a cycle
    post = np.exp(-2j * np.pi * 40 * np.arange(STEPS) / STEPS)
    raw += 1e-6 * np.diag([1, 1j])[..., None] * post
    found = observe(HEAVY, raw=raw)
    loss_db = HEAVY.loss_db_km * HEAVY.path_km(found["range_m"])
    np.testing.assert_allclose(found["attenuation_db"], loss_db, atol=0.8)


@pytest.mark.parametrize(
    ("shower", "channels"),
    [(HEAVY, ("h", "unused")), (Shower(35e9, 25, loss_db_km=0.35, velocity_m_s=2), ("h", "v"))],
    ids=["no vv", "Ka band"],
)
def test_a_loss_that_the_phase_cannot_show_is_still_said(shower, channels):
    found = observe(shower, channels=channels, start_m=4000, range_looks=8)
    assert "rain_attenuation_unknown" in found["codes"] and np.isnan(found["attenuation_db"]).all()
    assert not np.any(found["high_db"][:, 0, 0] < shower.zh_dbz)
    light = replace(shower, zh_dbz=10, loss_db_km=0.02, kdp_deg_km=0)
    assert not any("attenuation" in code for code in observe(light, channels=channels)["codes"])


@pytest.mark.parametrize(
    ("width_m_s", "frames", "cells"),
    [(2, 128, 1), (2, 16, 1), (0.5, 32, 1), (5, 16, 1), (1, 32, 4)],
)
def test_the_intervals_hold_the_truth_19_times_in_20(width_m_s, frames, cells):
    shower = Shower(zh_dbz=20, width_m_s=width_m_s, noise=3e-10)
    rows = [observe(shower, frames, seed, range_looks=cells) for seed in range(8 * cells)]
    covered = np.mean([inside(found, true_levels(shower, 20)) for found in rows], axis=0)
    assert np.all((covered > 0.92) & (covered < 0.99)), covered


@pytest.mark.parametrize("width_m_s", [0.3, 2])
def test_a_polarizers_intervals_hold_the_truth(width_m_s):
    rain = Rain(5, width_m_s)
    options = {"calibration": calibration_of(ANTENNA.T, ANTENNA), "range_looks": 1}
    rows = [weather(DELFT, raw, **options) for raw in np.split(rain.record(DELFT, 192), 12)]
    covered = np.mean([inside(found, true_levels(rain, 30)) for found in rows], axis=0).diagonal()
    assert np.all((covered > 0.89) & (covered < 0.995)), covered


def test_the_calibration_and_the_beamwidth_widen_the_interval():
    shower = Shower(zh_dbz=10, noise=1e-10)
    antenna = Antenna(beamwidth_deg=BEAM_DEG, beamwidth_tolerance_percent=20)
    found = observe(
        shower, 512, range_looks=99, antenna=antenna, calibration=calibration_of(gain_db=2)
    )
    below = found["zh_dbz"] - found["low_db"][:, 0, 0]
    assert below == pytest.approx(np.hypot(2, 20 * np.log10(1.2)), abs=0.05)


def test_a_part_of_the_band_gives_the_same_rain():
    low_hz, high_hz = HEAVY.band_hz
    found = observe(HEAVY, 256, range_looks=8, band_hz=((low_hz + high_hz) / 2, high_hz))
    np.testing.assert_allclose(found["corrected_zh_dbz"], HEAVY.zh_dbz, atol=1.2)
