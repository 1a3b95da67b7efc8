"""`weather` on falling drops, through radars whose samples are modelled here."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import ChirpRadar, CoherentOnReceiveRadar, SinusoidalPolarizer, SteppedRadar
from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw import falls, frequencies, polarization
from tests.models.fmcw_faults import ANTENNA, RECEIVE, TRANSMIT
from tests.models.physics import INDEX, LIGHT_M_S

from .making import named, outputs, with_budget

CARRIER_HZ, BAND_HZ, BEAM_DEG = 3.315e9, 9.88e6, 2.0
DELFT = delft(polarizer=SinusoidalPolarizer(), samples_per_sweep=128, sample_rate_hz=102.4e3)
BAND = {"excursion_hz": BAND_HZ, "carrier_hz": CARRIER_HZ, "samples_per_sweep": 128}
RADARS = {
    "polarizer": DELFT,
    "triangular": replace(DELFT, sweep="triangular"),
    "switched": switched(**BAND, sample_rate_hz=320e3, channels=["hh", "vh", "hv", "vv"]),
    "stepped": SteppedRadar((3.31e9, 3.31e9 + BAND_HZ), 64, sweep_s=8e-4),
    "chirp": ChirpRadar(
        19.76e6, 128, (-BAND_HZ / 2, BAND_HZ / 2), CARRIER_HZ, pulse_interval_s=8e-4
    ),
}
SPAN = {"start_m": 380, "stop_m": 620}


def delayed(hertz_metres):
    cycles = 2 / LIGHT_M_S * hertz_metres
    phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(phase) - 1j * np.sin(phase)


@dataclass
class Rain:
    """Drops from 300 to 700 m that fill a Gaussian beam with 30 dBZ. The noise is per sample."""

    velocity_m_s: float = 5.0
    width_m_s: float = 1.0
    ldr_db: float = -25.0
    noise: float = 1e-9
    reach_m: tuple = (300.0, 700.0)
    zdr_db, correlation, phase_deg, count = 1.5, 0.98, 25.0, 1200

    @cached_property
    def drops(self):
        random = np.random.default_rng(1)
        range_m = np.linspace(*self.reach_m, self.count)
        volume = np.pi * (range_m * np.radians(BEAM_DEG)) ** 2 / (8 * np.log(2))
        eta = np.pi**5 * 0.93 * 1e3 * 1e-18 / (LIGHT_M_S / CARRIER_HZ) ** 4
        size = np.sqrt(eta * volume * np.ptp(range_m) / self.count / (4 * np.pi))
        own, other, cross = np.exp(2j * np.pi * random.random((3, self.count)))
        vv = self.correlation * own + np.sqrt(1 - self.correlation**2) * other
        vv *= 10 ** (-self.zdr_db / 20) * np.exp(-1j * np.radians(self.phase_deg))
        cross *= 10 ** (self.ldr_db / 20)
        matrices = (np.array([[own, cross], [cross, vv]]) * size / range_m**2).transpose(2, 0, 1)
        return matrices, range_m, self.velocity_m_s + self.width_m_s * random.normal(size=len(size))

    def echo(self, receive, transmit, time_s, hz, along_s=0.0):
        """``[frame, frequency]``, taken at ``time_s[frame]`` and then ``along_s[frequency]``."""
        matrices, range_m, speed = self.drops
        key = len(time_s), round(np.ptp(time_s), 9), hz[0]
        if key not in self.paths:
            path = np.outer(range_m, hz) + np.outer(speed, CARRIER_HZ * along_s * np.ones(len(hz)))
            since = np.outer(time_s - time_s[0], speed)
            self.paths[key] = delayed(CARRIER_HZ * since), delayed(path)
        slow, fast = self.paths[key]
        first = receive @ matrices @ transmit * delayed(CARRIER_HZ * time_s[0] * speed)
        return slow @ (first.astype(np.complex64)[:, None] * fast)

    @cached_property
    def paths(self):
        """The phases that all the sweeps of a record share."""
        return {}

    def record(self, radar, frames, period_s=None):
        start_s = np.arange(frames) * (period_s or radar.frame_duration_s)
        if radar.kind == "fmcw":
            raw = np.stack([self.sweep(radar, m, start_s) for m in range(radar.frame_shape[0])], 1)
        else:
            raw = np.zeros((frames, 2, 2, len(radar.frequency_hz)), complex)
            for sent, got in np.ndindex(2, 2):
                time_s = start_s + sent * 8e-4
                raw[:, sent, got] = self.echo(
                    RECEIVE[got], TRANSMIT[:, sent], time_s, radar.frequency_hz
                )
        if radar.kind == "chirp":
            spectra = np.zeros((frames, 2, 3, 128), complex)
            pulse = np.exp(1j * np.pi * np.array(radar.bins) ** 2 / 128)
            spectra[:, :, :2, radar.bins], spectra[:, :, 2, radar.bins] = raw * pulse, pulse
            raw = np.fft.ifft(spectra, norm="ortho")
        noise = self.noise * np.random.default_rng(2).standard_normal((*raw.shape, 2)) @ [1, 1j]
        return (
            (raw + noise).real.astype("f4") if radar.kind == "fmcw" else (raw + noise).astype("c8")
        )

    def sweep(self, radar, m, start_s):
        if radar.polarizer:
            receive = transmit = ANTENNA @ polarization(radar)[m]
        else:
            row, column = INDEX[radar.channels[m]]
            receive, transmit = RECEIVE[row], TRANSMIT[:, column]
        hz = frequencies(radar)[:: -1 if falls(radar, m) else 1]
        along_s = np.arange(128) / radar.sample_rate_hz
        return self.echo(
            receive, transmit, start_s + m * 128 / radar.sample_rate_hz, hz, along_s
        ).conj()


def weather(radar, raw, blocks=None, rate_hz=None, **options):
    sides = (ANTENNA.T, ANTENNA) if radar.has_polarizer else (RECEIVE, TRANSMIT)
    options.setdefault("calibration", Calibration(Distortion(*sides), range_law="inverse_square"))
    description = Description(
        radar=radar, antenna=Antenna(beamwidth_deg=BEAM_DEG), frame_rate_hz=rate_hz
    )
    blocks = blocks or [RawBlock(raw, 0, np.arange(len(raw)))]
    (made,) = outputs(
        blocks, description, product="weather", **SPAN | {"range_looks": 99} | options
    )
    beside = {name: extra[0] for name, extra in made.extras.items()}
    return named(made) | beside | {"warnings": " ".join(made.warnings), "data": made.data}


def frames_for(radar, rain):
    return (320 if rain.width_m_s > 1 else 64) if radar.has_polarizer else 512


def assert_moments(found, rain):
    assert found["zh_dbz"] == pytest.approx(30, abs=0.5)
    assert found["zdr_db"] == pytest.approx(rain.zdr_db, abs=0.2)
    assert found["velocity_m_s"] == pytest.approx(rain.velocity_m_s, abs=0.2)
    assert found["spread_m_s"] == pytest.approx(rain.width_m_s, rel=0.15)


@pytest.mark.parametrize("name", RADARS)
@pytest.mark.parametrize(("velocity_m_s", "width_m_s"), [(5, 0.5), (-9, 2.0)])
def test_moving_rain_in_every_mode(name, velocity_m_s, width_m_s):
    radar, rain = RADARS[name], Rain(velocity_m_s, width_m_s)
    raw = rain.record(radar, frames_for(radar, rain))
    found = weather(radar, raw)
    assert_moments(found, rain)
    assert found["copol_phase_deg"] == pytest.approx(rain.phase_deg, abs=3)
    if radar.has_polarizer:
        assert np.isnan(found["ldr_db"]) and "Ldr is NaN where the echo fades" in found["warnings"]
    else:
        assert found["ldr_db"] == pytest.approx(rain.ldr_db, abs=0.5) and not found["warnings"]
    if not radar.has_polarizer or width_m_s < 1:
        assert found["copol_correlation"] == pytest.approx(rain.correlation, abs=0.01)
    raw = raw[:50]
    found, cuts = weather(radar, raw), [0, 1, 23, 24, len(raw)]
    blocks = [RawBlock(raw[a:b], a, np.arange(a, b)) for a, b in pairwise(cuts)]
    for mode in ({"average": 3}, {"doppler": True, "average": 8}, {"blocks": blocks}):
        np.testing.assert_array_equal(weather(radar, raw, **mode)["data"], found["data"])


@pytest.mark.parametrize(("width_m_s", "ldr_db"), [(0.02, -30), (0.5, -12)])
def test_a_polarizer_gives_ldr_where_fading_does_not_hide_it(width_m_s, ldr_db):
    found = weather(DELFT, Rain(5, width_m_s, ldr_db, noise=1e-11).record(DELFT, 96))
    assert found["ldr_db"] == pytest.approx(ldr_db, abs=1)
    assert "Ldr" not in found["warnings"]


@pytest.mark.parametrize("name", ["polarizer", "switched", "chirp"])
def test_noise_is_taken_out_and_is_never_a_measurement(name):
    radar, rain = RADARS[name], Rain(width_m_s=2, noise=1.1e-8)
    raw = rain.record(radar, frames_for(radar, rain))
    found = weather(radar, raw)
    assert found["snr_db"][0, 0, 0] < 6
    assert_moments(found, rain)
    assert np.isnan(found["ldr_db"]) and "Ldr is NaN" in found["warnings"]
    assert weather(radar, raw, subtract_noise=False)["zh_dbz"] > found["zh_dbz"] + 1
    clear = weather(radar, raw, start_m=780, stop_m=900, range_looks=1)
    assert np.isnan(clear["data"]).all() and np.isnan(clear["copol_correlation"]).all()
    assert not clear["warnings"]


@pytest.mark.parametrize("name", ["polarizer", "stepped"])
def test_rain_in_every_cell_is_not_taken_for_noise(name):
    radar, rain = RADARS[name], Rain(width_m_s=2, reach_m=(40, 960))
    assert_moments(weather(radar, rain.record(radar, frames_for(radar, rain))), rain)


@pytest.mark.parametrize("name", ["polarizer", "stepped"])
def test_fixed_targets_are_suppressed_and_the_rain_is_kept(name):
    radar, rain = RADARS[name], Rain(3, 1)
    ground = 30 * Rain(0, 0, noise=0).record(radar, 1)
    raw = rain.record(radar, frames_for(radar, rain)) + ground
    mode = {"doppler": True, "suppress_fixed": True, "average": 4}
    assert_moments(weather(radar, raw, **mode), rain)
    assert weather(radar, raw)["zh_dbz"] > 50
    still = weather(radar, Rain(0, 0.03).record(radar, 64), **mode)
    assert np.isnan(still["zh_dbz"]) and "suppress_fixed" in still["warnings"]


@pytest.mark.parametrize("shuffled", [False, True])
def test_narrow_rain_keeps_its_level_under_suppression_even_if_periods_are_unrelated(shuffled):
    raw = Rain(14, 0.2).record(DELFT, 128)
    if shuffled:
        raw = np.random.default_rng(0).permutation(raw)
    suppressed = weather(DELFT, raw, doppler=True, suppress_fixed=True)
    assert suppressed["zh_dbz"] == pytest.approx(weather(DELFT, raw)["zh_dbz"], abs=0.3)


def test_lost_frames_faults_and_pauses_are_not_correlated_across():
    radar, rain = RADARS["stepped"], Rain(7, 0.5)
    raw = rain.record(radar, 900)
    raw[100::50] = np.nan
    starts = range(0, 900, 9)
    lost = [RawBlock(raw[a : a + 6], a, np.arange(6)) for a in starts]
    paused = [RawBlock(b.samples, 6 * k, b.time_ns, after_pause=True) for k, b in enumerate(lost)]
    for blocks in (lost, paused):
        assert_moments(weather(radar, raw, blocks), rain)


def test_an_aliased_velocity_is_unfolded_by_reciprocity():
    radar, rain = RADARS["stepped"], Rain(19, 0.5)  # 14.1 m/s is unambiguous
    found = weather(radar, rain.record(radar, 512))
    assert_moments(found, rain)
    assert found["copol_phase_deg"] == pytest.approx(rain.phase_deg, abs=3)
    assert (
        found["ldr_db"] == pytest.approx(rain.ldr_db, abs=0.5) and "unfolded" in found["warnings"]
    )


@pytest.mark.parametrize("stated_db", [None, -36, -60])
def test_cross_talk_that_the_calibration_left_does_not_unfold_a_right_velocity(stated_db):
    radar = RADARS["stepped"]
    raw = Rain(4, 0.5, ldr_db=-45, noise=1e-11).record(radar, 256)
    for seed in range(8):
        leaks = 10 ** ((stated_db or -30) / 20) * np.exp(
            2j * np.pi * np.random.default_rng(seed).random(4)
        )
        left, right = (np.array([[1, a], [b, 1]]) for a, b in 0.9 * leaks.reshape(2, 2))
        calibration = Calibration(
            Distortion(RECEIVE @ left, right @ TRANSMIT), range_law="inverse_square"
        )
        if stated_db is not None:
            calibration = with_budget(calibration, leakage_db=stated_db)
        found = weather(radar, raw, calibration=calibration, range_looks=1)
        np.testing.assert_allclose(found["velocity_m_s"], 4, atol=0.5)
        assert "unfolded" not in found["warnings"]


def test_without_the_time_between_h_and_v_the_phase_is_withheld():
    rain = Rain(5, 0.5)
    raw = rain.record(RADARS["chirp"], 512, period_s=2e-3)
    found = weather(replace(RADARS["chirp"], pulse_interval_s=None), raw, rate_hz=500)
    assert_moments(found, rain)
    assert np.isnan(found["copol_phase_deg"]) and "state pulse_interval_s" in found["warnings"]


def test_frames_too_slow_for_the_rain_give_powers_and_no_motion():
    radar = RADARS["chirp"]
    found = weather(radar, Rain(5, 2).record(radar, 256, period_s=0.05), rate_hz=20)
    assert found["zh_dbz"] == pytest.approx(30, abs=0.5)
    assert np.isnan([found[q] for q in ("velocity_m_s", "spread_m_s", "copol_phase_deg")]).all()
    assert "take the frames faster" in found["warnings"]


@pytest.mark.parametrize("sweeps", [3, 8])
def test_a_polarizer_with_few_angles_says_so(sweeps):
    radar = replace(DELFT, polarizer=SinusoidalPolarizer(sweeps))
    found = weather(radar, Rain().record(radar, 256))
    assert found["zh_dbz"] == pytest.approx(30, abs=0.5)
    assert "fewer than five angles" in found["warnings"]


def test_each_quantity_needs_only_its_own_elements():
    radar, rain = replace(RADARS["switched"], channels=["hh"]), Rain()
    found = weather(radar, rain.record(radar, 1024), calibration=None)
    assert found["velocity_m_s"] == pytest.approx(5, abs=0.2) and np.isfinite(found["power_hh_db"])
    assert np.isnan([found[q] for q in ("zh_dbz", "zdr_db", "ldr_db", "copol_correlation")]).all()
    assert not found["warnings"]
    radar = replace(radar, channels=["hh", "vh"])
    assert "upper limit" in weather(radar, rain.record(radar, 64), calibration=None)["warnings"]
    with pytest.raises(InputError, match="keeps its phase"):
        weather(
            CoherentOnReceiveRadar((3.31e9, 3.32e9), 64),
            np.ones((1, 4, 2, 64), "c8"),
            calibration=None,
        )
