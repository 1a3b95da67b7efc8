"""Campaigns under RFI: they leave out the frames that products leave out, and stay right."""

from dataclasses import dataclass

import numpy as np
import pytest

from sinclair.dsp import SteppedRadar
from sinclair.service.campaign import Step, measure
from sinclair.service.core.description import Description
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from tests.models import tower
from tests.models.physics import gaussian_iq
from tests.models.targets import sphere_target
from tests.service.processing import field
from tests.service.processing.making import outputs

from .field import BALL, BAND_HZ, Site

RADAR = SteppedRadar(BAND_HZ, 1024)
HIT = [0, 11, 12, 29]
# The rise over the noise in dB, and the share of the range that has it.
KINDS = [(30, 0.1), (30, 0.3), (5, 1.0)]
GROUND = Step(name="ground", target={"kind": "surface", "sigma0_db": -20}, start_m=17, stop_m=21)


def with_rfi(raw, frames, rise_db, share, noise_power, rng):
    """Add noise to the nearest ``share`` of the range, where the targets stand."""
    raw, steps = raw.copy(), raw.shape[-1]
    cells = gaussian_iq(rng, len(frames), 2, 2, steps) * (np.arange(steps) < share * steps)
    raw[frames] += (
        np.fft.fft(cells, norm="ortho") * (noise_power * (10 ** (rise_db / 10) - 1)) ** 0.5
    )
    return raw


@dataclass
class JammedSite(Site):
    rfi: tuple = (0, 0)
    drop_bursts: bool = True

    @property
    def description(self):
        return Description(radar=self.radar, processing=Processing(drop_bursts=self.drop_bursts))

    def record(self, *echoes):
        hit = HIT if self.noise else []
        return with_rfi(super().record(*echoes), hit, *self.rfi, 2 * self.noise**2, self.random)


@pytest.mark.parametrize("rfi", KINDS, ids=str)
def test_products_and_campaigns_drop_the_same_frames(rfi):
    site = JammedSite(RADAR, frames=32, rfi=rfi)
    raw = site.record((sphere_target(), 12))
    both = raw, np.delete(raw, HIT, axis=0)
    options = {"product": "power", "subtract_noise": False}
    row, clean_row = (outputs([field.block(x)], site.description, None, **options)[0] for x in both)
    assert row.extras["bursts"].tolist() == [len(HIT)]
    np.testing.assert_allclose(row.data, clean_row.data, rtol=1e-5)
    found, clean = (site.measure(BALL[0], x) for x in both)
    assert (found.report.rejected, clean.report.rejected) == (len(HIT), 0)
    assert found.report.verdict == "good"
    np.testing.assert_array_equal(found.values, clean.values)


@pytest.mark.parametrize("rfi", KINDS, ids=str)
def test_a_calibration_taken_under_rfi_is_right(rfi):
    site = JammedSite(RADAR, frames=32, noise=2e-4, rfi=rfi)
    calibration = site.calibrate()
    assert calibration.warnings == ()
    assert site.worst_db(calibration) < 0.1


def test_that_rfi_would_spoil_the_measurement_if_it_were_kept():
    site = JammedSite(RADAR, frames=32, noise=2e-4, rfi=KINDS[0])
    raw = site.record((sphere_target(), 12))
    dropped = site.measure(BALL[0], raw).report
    site.drop_bursts = False
    kept = site.measure(BALL[0], raw).report
    assert (kept.rejected, kept.verdict, dropped.verdict) == (0, "weak", "good")
    # Four frames at 1,000 times the noise, beside 28 clean ones, cost 20.4 dB.
    assert dropped.snr_db - kept.snr_db == pytest.approx(20.4, abs=3)


def test_rfi_that_shows_only_when_it_stops_is_warned_of():
    site = Site(frames=96)
    raw = with_rfi(site.record((sphere_target(), 12)), range(32), 20, 0.3, 2e-10, site.random)
    report = site.measure(BALL[0].model_copy(update={"frames": 96}), raw).report
    assert report.verdict == "weak" and "The first 32 frames" in report.detail


def measure_ground(raw):
    return measure(
        field.TOWER, Setup(), [field.block(raw)], GROUND.model_copy(update={"frames": 192})
    )


@pytest.fixture(scope="module")
def ground():
    return tower.ground(np.random.default_rng(2), 192)


@pytest.mark.parametrize(("share", "verdict"), [(1.0, "good"), (0.3, "weak")])
def test_a_surface_is_freed_of_rfi_and_doubted_if_that_could_be_a_bright_patch(
    ground, share, verdict
):
    rng = np.random.default_rng(3)
    raw = tower.with_noise(rng, ground, 1e-5)
    found = measure_ground(with_rfi(raw, HIT, 40, share, 1e-10, rng))
    clean = measure_ground(np.delete(raw, HIT, axis=0))
    assert (found.report.rejected, found.report.verdict) == (len(HIT), verdict)
    assert clean.report.verdict == "good"
    np.testing.assert_allclose(found.values, clean.values, rtol=1e-6)


@pytest.mark.parametrize("frames", [2, 192])
def test_a_surfaces_signal_to_noise_is_the_true_one(ground, frames):
    raw = tower.with_noise(np.random.default_rng(3), ground[:frames], 1e-5)
    window, range_m = np.hanning(512), np.arange(512) * tower.CELL_M
    cells = np.fft.ifft(raw * window)[..., (range_m >= 17) & (range_m <= 21)]
    truth = np.mean(np.abs(cells) ** 2) / (1e-10 * np.sum(window**2) / 512**2)
    assert measure_ground(raw).report.snr_db == pytest.approx(10 * np.log10(truth), abs=0.3)
