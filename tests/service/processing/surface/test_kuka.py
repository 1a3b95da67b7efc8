"""Sigma0 of the KuKa scatterometer's Ku band: a raw recording, and its owners' processed scan."""

import tomllib

import numpy as np
import pytest
import xarray

from sinclair.dsp import SteppedRadar
from sinclair.service import process
from sinclair.service.core.description import Description
from tests.models.physics import gaussian_iq, round_trip
from tests.service.test_kuka import RADAR

from .scenes import CALIBRATION, one_row

BEAMWIDTH_DEG = 16.9


def test_the_recording_gives_one_sigma0_whatever_height_is_stated(real_data, tmp_path):
    recording, found = real_data / "kuka" / "KU-SCAT-20230911-201225.dat", []
    for height_m in (1.4, 1.5, 1.55, 1.6, 1.65, 1.7, 1.8):
        antenna = {"beamwidth_deg": BEAMWIDTH_DEG, "height_m": height_m, "incidence_deg": 0}
        radar = Description.from_table(tomllib.loads(RADAR) | {"antenna": antenna})
        output = tmp_path / f"{height_m}.npz"
        process(recording, output, radar=radar, calibration=CALIBRATION, product="sigma0")
        with np.load(output) as result:
            found.append(result["sigma0"][0, 0])
            assert result["height_m"][0] == pytest.approx(1.597, abs=0.03)  # as the owners find
            assert not result["warnings"].size
    assert np.ptp(found, axis=0).max() < 0.3


def frames_like(rng, range_m, power, steady_power, frequency_hz):
    """Return 64 frames of vv alone, whose mean profile is the owners' ``power``.

    Neighbouring scatterers fade by orthogonal codes, so that the mean has no speckle of its own.
    """
    codes = np.exp(2j * np.pi * np.outer(rng.permutation(64), 1 + np.arange(len(power)) % 63) / 64)
    phases = np.exp(2j * np.pi * rng.random((2, len(power))))
    echoes = np.sqrt(power - steady_power) * codes * phases[0] + np.sqrt(steady_power) * phases[1]
    spectra = echoes @ round_trip(frequency_hz, range_m[:, None])
    samples = 1e-6 * gaussian_iq(rng, 64, 2, 2, len(frequency_hz))
    samples[:, 1, 1] += spectra
    return samples


@pytest.mark.parametrize(
    "mount", [{"height_m": 1.7}, {"pivot_height_m": 2.1, "arm_m": 0.55, "arm_offset_m": 0.4}]
)
def test_the_owners_scan_is_followed_after_one_constant(real_data, mount):
    """The scan's raw samples are not available, so frames are made from its mean profiles."""
    path = real_data / "kuka" / "kuka_scan_decon_Ku-Scat20200914-035819.nc"
    with xarray.open_dataset(path, decode_times=False) as scan:
        scan = scan.sel(range=slice(0.1, 9)).load()
    range_m, profiles = scan["range"].values, scan["vv_power_decon0"].values.T
    # The radar's own clutter is what the steepest three incidences share, before their surface.
    clutter = profiles[-3:].min(axis=0) * (range_m < 2.6)
    radar = SteppedRadar((12e9, 18e9), 384, sweep_s=0.002)
    frequency_hz, rng, errors_db = np.linspace(12e9, 18e9, 384), np.random.default_rng(0), []
    for angle_deg, power, owners_db in zip(
        scan["elevation_angles"].values, profiles, scan["nrcs_decon0"].values[0], strict=True
    ):
        samples = frames_like(rng, range_m, power, np.minimum(clutter, power), frequency_hz)
        antenna = {"beamwidth_deg": BEAMWIDTH_DEG, "incidence_deg": abs(angle_deg), **mount}
        row = one_row(samples, Description(radar=radar, antenna=antenna))
        errors_db.append(row["sigma0_db"][1, 1] - owners_db)
    assert np.abs(errors_db - np.mean(errors_db)).max() < 0.3
