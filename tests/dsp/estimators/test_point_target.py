import numpy as np
import pytest

from sinclair.dsp import RadarInputError, point_quality, range_profiles
from tests.dsp.test_gating import sweep
from tests.models.chirp import TARGET
from tests.models.physics import LIGHT_M_S

CELL_M = LIGHT_M_S / 2e9


# The windows' textbook half-power widths, in cells, and highest sidelobes.
@pytest.mark.parametrize(
    ("window", "width", "sidelobe_db"),
    [("rect", 0.886, -13.26), ("hann", 1.44, -31.47), ("hamming", 1.30, -42.68)],
)
@pytest.mark.parametrize("padding", [1, 4])
@pytest.mark.parametrize("range_m", [0.02, 10.0, 23.456])
def test_a_point_between_cells_has_its_windows_figures(
    window, width, sidelobe_db, padding, range_m
):
    spectra = sweep((range_m, 1))
    quality = point_quality(range_profiles(spectra, window, padding))
    assert quality.range_m == pytest.approx(range_m, abs=1e-4)
    np.testing.assert_allclose(quality.matrix, spectra.matrices[0, 0], atol=2e-3)
    np.testing.assert_allclose(quality.rcs_m2, 4 * np.pi * np.abs(TARGET) ** 2, rtol=1e-4)
    assert quality.resolution_m == pytest.approx(width * CELL_M, rel=0.005)
    assert quality.peak_sidelobe_db == pytest.approx(sidelobe_db, abs=0.05)
    assert quality.element == "hh"
    if window == "rect":
        assert quality.integrated_sidelobe_db == pytest.approx(-10.16, abs=0.03)


@pytest.mark.parametrize("padding", [1, 2])
def test_the_span_picks_the_target_under_a_range_law(padding):
    spectra = sweep((10.07, 1 / 10.07**2), (30, 1))
    profiles = range_profiles(spectra, "blackman", padding, "inverse_square")
    quality = point_quality(profiles, 9, 11, element="vv")
    assert quality.range_m == pytest.approx(10.07, abs=0.005)
    np.testing.assert_allclose(np.abs(quality.matrix), np.abs(TARGET), rtol=0.005)
    assert quality.element == "vv"


def test_what_cannot_be_measured_is_nan():
    profiles = range_profiles(sweep((10, 1)))
    profiles.matrices[..., 0, :] = np.nan
    assert point_quality(profiles).element == "vv"
    assert np.isnan(point_quality(profiles).rcs_m2).tolist() == [[True, True], [False, False]]
    assert np.isnan(point_quality(profiles, element="hh").range_m)
    assert np.isnan(point_quality(range_profiles(sweep((10, 0)))).resolution_m)
    assert np.isnan(point_quality(profiles, 10.1, 11).resolution_m)  # only the slope of a peak


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"start_m": 70}, "no cell"), ({"element": "xx"}, "element"), ({"frame": 1}, "frame")],
)
def test_bad_requests_are_refused(options, cause):
    with pytest.raises(RadarInputError, match=cause):
        point_quality(range_profiles(sweep((10, 1))), **options)
