"""From raw simulated samples, against what was put in the scene."""

import numpy as np
import pytest

from sinclair.calib import polarimetry
from sinclair.dsp import Quality
from sinclair.service.campaign import calibrate_simulator
from sinclair.service.simulator import Matrix, RowCrop, Surface, Volume, make_simulator
from tests.models.physics import LIGHT_M_S

from .making import Watched, db, named, watch

GROUND = {"sigma0_db": -12, "vv_db": 3, "hv_db": -13, "correlation": 0.6, "phase_deg": 20}
GROUND_DB = [[-12, -25], [-25, -9]]
LEVELS_DBSM = np.array([[-10, -22], [-22, -13]])
TARGET = {"hh": (-10, 0), "hv": (-22, 70), "vv": (-13, -40)}
MATRIX = np.sqrt(10 ** (LEVELS_DBSM / 10) / (4 * np.pi)) * np.exp(
    1j * np.radians([[0, 70], [70, -40]])
)


@pytest.fixture(scope="module")
def ground():
    return watch("chirp35", 400, Surface(**GROUND))


@pytest.mark.parametrize("options", [{}, {"window": "kaiser 9", "padding": 2}, {"start_m": 23}])
def test_sigma_nought_with_a_measured_point_calibration(ground, options):
    calibration = calibrate_simulator(ground.simulator)
    result = named(ground.one(product="sigma0", calibration=calibration, **options))
    np.testing.assert_allclose(result["sigma0_db"], GROUND_DB, atol=0.3)


@pytest.mark.parametrize(("height_m", "incidence_deg"), [(300, 70), (700, 0)])
def test_sigma_nought_of_an_fmcw_radar_from_nadir_to_grazing(height_m, incidence_deg):
    geometry = {"height_m": height_m, "incidence_deg": incidence_deg}
    watched = watch("fmcw", 600, Surface(**GROUND, **geometry))
    description = watched.simulator.description
    antenna = description.antenna.model_copy(update=geometry)
    options = {"description": description.model_copy(update={"antenna": antenna})}
    result = named(watched.one(product="sigma0", confidence=0.999, **options))
    assert np.all((result["low_db"] < GROUND_DB) & (result["high_db"] > GROUND_DB))
    assert np.all(result["high_db"] - result["low_db"] < 1.5)


def test_sigma_nought_intervals_hold_the_truth_as_often_as_they_say(ground):
    results = [named(output) for output in ground.make(product="sigma0", looks=2, confidence=0.8)]
    held = [(r["low_db"] < GROUND_DB) & (r["high_db"] > GROUND_DB) for r in results]
    assert np.mean(held) == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize(("name", "shaking"), [("chirp35", False), ("cor", True)])
def test_staring_at_still_ground_is_one_look_however_long(name, shaking):
    still = watch(name, 32, Surface(**GROUND, steady=True), random_phase=shaking)
    one, many = (named(still.one(product="sigma0", looks=n))["independent_looks"] for n in (1, 32))
    np.testing.assert_allclose(many, one, rtol=0.1)


def test_sigma_nought_with_a_per_area_calibration(ground):
    calibration = calibrate_simulator(ground.simulator, "distributed_target")
    result = named(ground.one(product="sigma0", calibration=calibration))
    np.testing.assert_allclose(result["sigma0_db"], GROUND_DB, atol=0.5)
    plain = named(ground.one(product="sigma0", calibration=calibration, window="rectangular"))
    np.testing.assert_allclose(plain["sigma0_db"], result["sigma0_db"], atol=0.2)


def test_sigma_nought_from_stokes_vectors_on_a_shaking_platform():
    shaken = watch("cor", 400, Surface(**GROUND), random_phase=True)
    result = named(shaken.one(product="sigma0", fit="nine"))
    np.testing.assert_allclose(result["sigma0_db"], GROUND_DB, atol=0.3)


@pytest.mark.parametrize("calibrated", [True, False])
def test_loss_per_row_and_the_image_of_a_scan(calibrated):
    corn = RowCrop(range_m=16, rows=8, spacing_m=0.95, sigma0_db=-4, loss_per_row_db=2.6)
    field = watch("chirp95", 122, corn, Matrix(range_m=10, azimuth_deg=4, **TARGET))
    options = {"calibrated": calibrated, "start_m": 15, "stop_m": 30}
    result = named(field.one(product="row_loss", **options))
    np.testing.assert_allclose(np.diag(result["loss_db"]), 2.6, atol=0.3)
    np.testing.assert_allclose(np.diag(result["spacing_m"]), 0.95, atol=0.03)
    image = field.one(product="scan", calibrated=calibrated, stop_m=12)
    power = image.data[0, 0, :, :, 0, 0]
    azimuth, cell = np.unravel_index(power.argmax(), power.shape)
    assert image.form.axes["azimuth_deg"].values[azimuth] == 4
    assert image.form.axes["range_m"].values[cell] == pytest.approx(10, abs=0.15)


def test_a_gated_target_has_its_own_rcs_beside_a_neighbour():
    pair = watch("chirp35", 16, Matrix(range_m=10.07, **TARGET), Matrix(range_m=18, hh=(-5, 0)))
    rcs = pair.one(product="rcs", start_m=8, stop_m=12, average=16).data[0]
    np.testing.assert_allclose(db(rcs[100:-100]) - LEVELS_DBSM, 0, atol=0.25)
    gated = pair.one(product="rcs", gate={"start_m": 8, "stop_m": 12}, average=16).data[0]
    np.testing.assert_allclose(gated, rcs, rtol=1e-4)
    rest = pair.one(product="response", start_m=8, stop_m=12, gate_mode="stop", average=16)
    alone = np.abs(rest.data[0, 100:-100, 0, 0] * 18**2) ** 2
    np.testing.assert_allclose(db(4 * np.pi * alone), -5, atol=0.5)
    assert rest.form.units == "relative"

    point = named(pair.one(product="point", average=16))
    assert point["range_m"] == pytest.approx(10.07, abs=0.01)
    assert (point["rcs_hh_dbsm"], point["rcs_hv_dbsm"]) == pytest.approx((-10, -22), abs=0.1)
    assert point["resolution_m"] == pytest.approx(1.44 * LIGHT_M_S / 1e9, rel=0.02)
    assert point["peak_sidelobe_db"] == pytest.approx(-31.5, abs=1.5)
    assert np.isnan(named(pair.one(product="point", calibrated=False))["rcs_hh_dbsm"])


@pytest.mark.parametrize("fit", ["rows", "nine"])
def test_random_pulse_phase_ruins_the_scattering_matrix_and_not_the_mueller_matrix(fit):
    truth = polarimetry.mueller_from_covariance(polarimetry.covariance(MATRIX))
    range_m = 60 * LIGHT_M_S * 400 / (2 * 401 * 1e9)

    def error(watched, fit):
        span = {"start_m": range_m - 0.01, "stop_m": range_m + 0.01}
        mueller = watched.one(product="mueller", fit=fit, **span).data[0, 0]
        return np.abs(mueller - truth).max() / truth.max()

    steady, shaken = (
        watch("cor", 16, Matrix(range_m=range_m, **TARGET), random_phase=s) for s in (False, True)
    )
    assert error(steady, "coherent") < 0.01
    assert error(shaken, "coherent") > 0.3
    assert error(shaken, fit) < 0.01


def test_velocity_residual_and_spectrum_of_a_mover():
    mover = watch("fmcw", 3, Matrix(range_m=759, velocity_m_s=-7.3, hh=(10, 0), vv=(7, 40)))
    options = {"doppler": True, "start_m": 750, "stop_m": 765}
    np.testing.assert_allclose(mover.one(product="velocity", **options).data, -7.3, atol=0.05)
    assert mover.one(product="residual", **options).data.max() < 0.01
    spectrum = mover.one(product="doppler_spectrum", **options)
    fastest = spectrum.form.axes["velocity_m_s"].values[spectrum.data[:, 0].argmax(axis=1)]
    np.testing.assert_allclose(fastest, -7.3, atol=0.15)


def test_weather_quantities_of_rain():
    drops = {"eta_db": -55, "vv_db": -1.5, "hv_db": -20, "correlation": 0.98}
    rain = watch("fmcw", 100, Volume(start_m=900, stop_m=1700, velocity_m_s=-5, **drops))
    options = {"product": "weather", "start_m": 1000, "stop_m": 1600, "range_looks": 100}
    result = named(rain.one(doppler=True, **options))
    zh_dbz = -55 + db(1e18 * (LIGHT_M_S / 3.315e9) ** 4 / (np.pi**5 * 0.93))
    levels = [result[name][0] for name in ("zh_dbz", "zdr_db", "ldr_db")]
    np.testing.assert_allclose(levels, [zh_dbz, 1.5, -20], atol=0.4)
    assert result["velocity_m_s"][0] == pytest.approx(-5, abs=0.05)
    assert result["residual"][0] < 0.05
    assert np.isnan(named(rain.one(calibrated=False, **options))["zh_dbz"]).all()


@pytest.mark.parametrize("name", ["chirp35", "chirp95", "fmcw", "cor"])
def test_a_presets_own_scene_gives_no_warning(name):
    simulator = make_simulator(name)
    watched = Watched(simulator, list(simulator.blocks(32 if name == "fmcw" else 160)))
    asked = [{"product": "power"}, {"product": "decomposition", "looks": 16}]
    if name != "fmcw":
        asked += [
            {"product": "sigma0"},
            {"average": 4, "stop_m": 11},
            {"stop_m": 11},
        ]  # short of the movers
    for options in asked:
        for output in watched.make(doppler=name == "fmcw", **options):
            assert output.warnings == (), options
            assert not set(output.stamps.flags.tolist()) - {0, Quality.INCOMPLETE}, options
