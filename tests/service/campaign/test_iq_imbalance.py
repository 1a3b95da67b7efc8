"""An unbalanced I/Q receiver: a campaign fits its image, and every product loses that image."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from sinclair.calib import Calibration
from sinclair.dsp import Pulse, Quality, RadarInputError, SteppedRadar
from sinclair.dsp.radars.fit_iq_imbalance import fit_iq_imbalance
from sinclair.dsp.radars.self_calibration import TargetFrames
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from tests.models.physics import INDEX, unbalanced
from tests.models.targets import fixed

from .field import BALL, GENERAL, PROBE, RADARS, Site
from .test_field import GRID, PLATES

TIME = np.arange(256) - 127.5
KINDS = RADARS | {
    "fmcw": replace(RADARS["fmcw"], full_beat_band=True),
    "stored pulse": replace(
        RADARS["chirp"],
        channels=("h", "v"),
        pulse=Pulse.from_samples(np.exp(1j * np.pi * TIME**2 / 512)),
    ),
}
ERRORS = np.array([[0.5, 5.0], [-0.3, 2.0], [0.2, -3.0]])
CLUTTER = ((fixed(np.array([[0.3, 0.1], [0.1, 0.2j]])), 7.0),)


@dataclass
class MixerSite(Site):
    """A range whose radar has an I/Q mixer in each receiver, with ``share`` of the errors."""

    share: float = 1.0

    @property
    def errors(self):
        return self.share * ERRORS[: 1 if self.radar.kind == "fmcw" else self.radar.frame_shape[1]]

    def record(self, *echoes):
        return unbalanced(super().record(*echoes), *self.errors.T[..., None])

    def _beat(self, seen):
        sweeps = [seen[:, k, :, *INDEX[name]] for k, name in enumerate(self.radar.channels)]
        clean = np.stack(sweeps, 1).conj()
        return clean + self.noise * self.random.standard_normal((*clean.shape, 2)) @ [1, 1j]


def site_of(kind, **keys):
    hardware = PLATES if kind == "plates" else {"radar": KINDS[kind]}
    return MixerSite(**hardware, random=np.random.default_rng(3), **keys)


def calibrate(site):
    if site.radar.kind == "coherent_on_receive":
        return site.calibrate([BALL, GRID], "coherent_on_receive")
    return site.calibrate(GENERAL)


def spurious_db(site, calibration, background=None, **processing):
    """Return the power of the cells away from one target, over the power of its own."""
    chain = Chain(site.description, Setup(Processing(**processing), calibration, background))
    profiles = chain.processor.profiles(replace(site, noise=0).record((fixed(PROBE), 14.0)))
    received = profiles.matrices[0] / np.maximum(profiles.range_m, 1)[:, None, None] ** 2
    power = (np.abs(received) ** 2).sum(axis=(1, 2))
    away = np.abs(profiles.range_m - 14) > 4
    return 10 * np.log10(power[away].sum() / power[~away].sum())


@pytest.mark.parametrize("kind", KINDS)
def test_the_image_is_fitted_kept_and_taken_out(kind):
    site = site_of(kind, clutter=CLUTTER)
    empty = site.description.radar.processor().measure_background(replace(site, noise=0).record())
    calibration = Calibration.from_json(calibrate(site).to_json())
    fitted = np.array(calibration.instrument["iq_imbalance"])
    np.testing.assert_allclose(fitted[:, 0], site.errors[:, 0], atol=0.03)
    np.testing.assert_allclose(fitted[:, 1], site.errors[:, 1], atol=0.2)
    assert site.worst_db(calibration) < 0.2

    # The background was measured before the calibration, and so holds the clutter's image.
    assert spurious_db(site, replace(calibration, instrument={}), empty) > -36
    assert spurious_db(site, calibration, empty) < -52
    if site.radar.keeps_phase:
        assert spurious_db(site, calibration, empty, doppler=True, average=8) < -52


@pytest.mark.parametrize("kind", KINDS)
def test_a_balanced_radar_is_left_alone_whatever_its_clutter(kind):
    site = site_of(kind, share=0, frames=2)
    period_m = 299_792_458 / 2 / np.diff(site.radar.frequency_hz)[0]
    for seed in range(12):
        random = np.random.default_rng(seed)
        ranges_m = [*random.uniform(3, period_m, 3 * seed), period_m - 12]  # one is in the mirror
        shapes = random.standard_normal((len(ranges_m), 2, 2, 2)) @ [1, 1j]
        site.clutter = tuple((fixed(0.02 * s), r) for s, r in zip(shapes, ranges_m, strict=True))
        site.noise = 10 ** random.uniform(-7, -3.5)
        captures = [TargetFrames(site.record((target, 12.0))) for _, target in GENERAL]
        assert fit_iq_imbalance(site.radar, captures).terms == {}, seed


@pytest.mark.parametrize("kind", ["stepped", "fmcw"])
def test_a_stated_imbalance_is_used_and_a_right_one_is_not_fitted_again(kind):
    site = site_of(kind)
    site.radar = replace(site.radar, iq_imbalance=site.errors)
    calibration = calibrate(site)
    assert calibration.instrument == {} and "iq_imbalance" not in calibration.settings
    assert spurious_db(site, calibration) < -52


@pytest.mark.parametrize("kind", ["stepped", "fmcw"])
def test_clipping_is_judged_on_the_samples_as_they_were_taken(kind):
    site = site_of(kind)
    radar = replace(site.radar, iq_imbalance=site.errors, full_scale=1.0)
    raw = np.zeros((3, *radar.frame_shape), np.complex64)
    raw.reshape(3, -1)[:, 5] = 0.99 + 0.99j, 1j, np.nan  # the correction lifts I, and lowers Q
    assert radar.processor().profiles(raw).flags.tolist() == [
        0,
        Quality.CLIPPED,
        Quality.NOT_FINITE,
    ]


@pytest.mark.parametrize("given", [[0.5, 5], [[0.5, 5]], [[0, 0], [0, 90]], [[0, 0], [np.nan, 0]]])
def test_a_bad_imbalance_is_refused(given):
    with pytest.raises(RadarInputError, match="iq_imbalance must be"):
        SteppedRadar((9e9, 10e9), 64, iq_imbalance=given)


def test_real_samples_have_no_imbalance():
    radar = replace(RADARS["fmcw"], iq_imbalance=[[0.5, 5]])
    with pytest.raises(RadarInputError, match="these are real"):
        radar.processor().profiles(np.ones((1, *radar.frame_shape)))
