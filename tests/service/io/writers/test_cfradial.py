"""CfRadial, opened by the two libraries that weather radar people use."""

import numpy as np
import pytest

from sinclair.service import InputError, open_dataset, process
from sinclair.service.core.description import Scan, Site
from sinclair.service.simulator import make_simulator
from tests.service.offline.files import save_sigmf

SITE = Site(latitude_deg=52, longitude_deg=4.4, altitude_m=95, heading_deg=350, elevation_deg=30)


@pytest.fixture(scope="module")
def rain():
    simulator = make_simulator("fmcw")
    return simulator, list(simulator.blocks(48))


def write(folder, rain, **tables):
    simulator, blocks = rain
    path = save_sigmf(folder / "run", blocks, simulator.description.model_copy(update=tables), True)
    options = {"calibration": simulator.truth(), "looks": 8, "start_m": 1300, "stop_m": 1900}
    process(path, folder / "a.nc", format="cfradial", **options)
    process(path, folder / "a.npz", product="weather", **options)
    return folder / "a.nc", open_dataset(folder / "a.npz")


def test_pyart_and_xradar_place_a_fixed_beam_s_rain(tmp_path, rain):
    import pyart
    import xradar

    path, ours = write(tmp_path, rain, site=SITE)
    zh = ours["weather"].sel(quantity="zh_dbz").values
    radar = pyart.io.read_cfradial(str(path))
    np.testing.assert_array_equal(radar.fields["DBZH"]["data"].filled(np.nan), zh)
    assert np.isfinite(zh).any()
    assert radar.fields["ZDR"]["units"] == "dB"
    assert "SIMULATED" in radar.metadata["title"]
    assert "map" not in radar.metadata["warnings"]
    assert radar.gate_altitude["data"][0, 0] == pytest.approx(95 + ours["range_m"][0] / 2, abs=1)
    assert radar.gate_latitude["data"][0, 0] > 52
    assert radar.gate_longitude["data"][0, 0] < 4.4
    start = np.datetime64(pyart.util.datetime_from_radar(radar).isoformat(), "ns")
    assert abs(start.astype(np.int64) - int(ours["time_ns"][0])) < 1000
    with xradar.io.open_cfradial1_datatree(path) as tree:
        np.testing.assert_array_equal(tree["sweep_0"]["DBZH"], zh)
        assert float(tree["sweep_0"]["sweep_fixed_angle"]) == 30
    with open_dataset(path) as plain:
        np.testing.assert_array_equal(plain["DBZH"], zh)


def test_a_scan_has_a_sweep_for_each_elevation_and_no_site_is_a_warning(tmp_path, rain):
    import pyart
    import xradar

    steps = {"azimuth_steps": 3, "elevation_steps": 2, "frames_per_step": 8}
    path, _ = write(tmp_path, rain, scan=Scan(azimuth_deg=(-10, 10), elevation_deg=(1, 5), **steps))
    radar = pyart.io.read_cfradial(str(path))
    np.testing.assert_allclose(radar.fixed_angle["data"], [1, 5], atol=1e-5)
    np.testing.assert_allclose(radar.get_azimuth(1), [350, 0, 10], atol=1e-4)
    assert "lacks latitude_deg" in radar.metadata["warnings"]
    with xradar.io.open_cfradial1_datatree(path) as tree:
        assert tree["sweep_1"]["DBZH"].sizes["azimuth"] == 3


def test_another_product_is_refused(tmp_path, rain):
    path = save_sigmf(tmp_path / "run", rain[1][:1], rain[0].description)
    with pytest.raises(InputError, match="CfRadial holds weather, not power"):
        process(path, tmp_path / "a.nc", format="cfradial", product="power")
