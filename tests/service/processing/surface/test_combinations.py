"""The footprint of sigma0, together with arms, sub-bands and a released archive."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from sinclair.service import open_dataset
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from tests.models import surfaces
from tests.models.surfaces import SOIL_DB
from tests.service.io.archive.seasons import START_S, keep, make_rows

from ..making import outputs
from .scenes import CALIBRATION, RADAR, mounted, recorded

RELEASED = Path(__file__).parents[3] / "samples" / "archive-v1-sigma0" / "soil"
UPPER_HALF_HZ = (float(np.mean(surfaces.BAND_HZ)), surfaces.BAND_HZ[1])


@pytest.mark.parametrize("band_hz", [None, UPPER_HALF_HZ])
@pytest.mark.parametrize("footprint", ["echo", "stated"])
def test_an_arm_gives_each_incidence_its_own_height(footprint, band_hz):
    incidences_deg, count = np.array([30, 60]), 256
    antenna = {"beamwidth_deg": 6, "pivot_height_m": 8, "arm_m": 3}
    programme = {"incidence_deg": incidences_deg.tolist(), "frames": count}
    description = Description(radar=RADAR, antenna=antenna, programme=programme)
    heights_m = 8 - 3 * np.cos(np.radians(incidences_deg))
    blocks = []
    for visit, (height_m, incidence_deg) in enumerate(zip(heights_m, incidences_deg, strict=True)):
        samples = recorded(surfaces.ground(height_m, incidence_deg, 6), count)
        pointing_rad = np.radians([[0, incidence_deg - 90]] * count)
        numbers = visit * count + np.arange(count)
        blocks.append(RawBlock(samples, visit * count, numbers * 10**7, pointing_rad))

    options = {"product": "sigma0_incidence", "footprint": footprint, "band_hz": band_hz}
    (row,) = outputs(blocks, description, CALIBRATION, **options)
    np.testing.assert_allclose(row.data[0, :, 0], [SOIL_DB, SOIL_DB], atol=0.6)
    np.testing.assert_allclose(row.extras["height_m"][0], heights_m, atol=0.1)
    assert not row.warnings


def test_a_series_from_before_the_search_carries_on(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "soil")
    before = open_dataset(folder)["sigma0"].values
    samples = recorded(surfaces.ground(8, 40, 6), 64)
    later = RawBlock(samples, 0, (START_S + 120) * 10**9 + np.arange(64) * 10**7)
    keep(folder, make_rows([later], CALIBRATION, mounted(8, 40, 6), product="sigma0"))

    series = open_dataset(folder)
    np.testing.assert_array_equal(series["sigma0"][:-1], before)
    np.testing.assert_allclose(series["sigma0"][:, 0, 0, 0], SOIL_DB[0, 0], atol=0.6)
    np.testing.assert_allclose(series["height_m"], [np.nan, np.nan, 8], atol=0.1)
