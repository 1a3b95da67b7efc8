"""Products of a part of the band, asked for with ``band_hz``."""

import dataclasses
import functools

import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import FmcwRadar, SteppedRadar
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.schema import validate
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from sinclair.service.processing.products import ProductRequest
from sinclair.service.processing.products.registry import catalogue
from sinclair.service.simulator import Matrix
from tests.models import wideband
from tests.models.physics import LIGHT_M_S, round_trip

from .making import db, named, outputs, watch

HZ = wideband.FREQUENCY_HZ
ANTENNA = {
    "beamwidth_deg": wideband.BEAMWIDTH_DEG,
    "height_m": wideband.HEIGHT_M,
    "incidence_deg": wideband.INCIDENCE_DEG,
}
HORN = Description(radar=SteppedRadar((2e9, 10e9), len(HZ)), antenna=ANTENNA)
EYE = np.broadcast_to(np.eye(2), (len(HZ), 2, 2))
TRUTH = Calibration(
    Distortion(wideband.GAIN[:, None, None] * EYE, EYE, HZ), range_law="inverse_square"
)


def block(samples):
    return RawBlock(samples, 0, np.arange(len(samples)) * 1000)


def made(copol, noise=1e-6, calibration=TRUTH, **options):
    samples = wideband.recorded(np.random.default_rng(1), copol, noise)
    return outputs([block(samples)], HORN, calibration, **options)[0]


@functools.cache
def ground():
    return wideband.ground(np.random.default_rng(0), 300)


def point(range_m, frames=8):
    """Return the echo of a point whose amplitude is 0.1 m at 6 GHz, and rises with frequency."""
    return np.tile(0.1 * HZ / 6e9 * round_trip(HZ, range_m) / range_m**2, (frames, 1))


@pytest.mark.parametrize("low_hz", [2e9, 4e9, 6.5e9, 9e9])
def test_sigma0_by_sub_band_on_a_horn_whose_beam_goes_as_one_over_frequency(low_hz):
    scene = ground() + wideband.coupling(3)
    result = made(scene, product="sigma0", band_hz=(low_hz, low_hz + 1e9))
    found, truth_db = named(result), db(wideband.sigma0(low_hz + 0.5e9))
    assert found["sigma0_db"][0, 0] == pytest.approx(truth_db, abs=0.4)
    assert found["low_db"][0, 0] < truth_db < found["high_db"][0, 0]
    assert {warning.code for warning in result.warnings} <= {
        "sigma0_under_noise"
    }  # the ground has no hv


def test_a_narrower_part_has_fewer_looks():
    wide, narrow = (
        named(made(ground(), product="sigma0", band_hz=(3e9 - half, 3e9 + half)))
        for half in (1e9, 0.25e9)
    )
    assert 2.5 < wide["independent_looks"][0, 0] / narrow["independent_looks"][0, 0] < 4.5


@pytest.mark.parametrize("low_hz", [2e9, 5e9, 9.5e9])
def test_the_coupling_is_gated_out_before_the_cut(low_hz):
    """The coupling is 70 dB over the target, and only 8 of the part's cells in front of it."""
    scene = point(2.5) + wideband.coupling(50)
    options = {"start_m": 2.0, "stop_m": 4.0, "band_hz": (low_hz, low_hz + 0.5e9)}
    found = {key: float(v) for key, v in named(made(scene, product="point", **options)).items()}
    truth_db = db(4 * np.pi * (0.1 * (low_hz + 0.25e9) / 6e9) ** 2)
    assert found["rcs_hh_dbsm"] == pytest.approx(truth_db, abs=0.15)
    assert found["range_m"] == pytest.approx(2.5, abs=0.01)
    assert found["resolution_m"] == pytest.approx(1.44 * LIGHT_M_S / 1e9, rel=0.04)


def test_the_noise_is_that_of_the_part_although_the_gate_empties_some_cells():
    band_hz, gate = (9e9, 10e9), {"start_m": 4.0, "stop_m": 15.0}
    result = made(point(6, 64), 1e-4, product="power", band_hz=band_hz, gate=gate, start_m=5)
    range_m, window = result.form.axes["range_m"].values, np.hanning(101) / 50
    truth = 1e-8 * np.sum((window / abs(wideband.GAIN[-101:])) ** 2) * range_m**4
    assert np.abs(result.extras["noise_db"][0, :, 0, 0] - db(truth)).max() < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_the_gate_never_harms_the_nearest_echo_that_is_wanted(seed):
    rng = np.random.default_rng(seed)
    range_m, width_hz = rng.uniform(0.3, 3), rng.uniform(0.2e9, 2e9)
    low_hz = (2e9, 10e9 - width_hz)[seed % 2]
    options = {"band_hz": (low_hz, low_hz + width_hz), "padding": 8, "range_law": "off"}
    gated = made(point(range_m, 1), start_m=range_m, **options)
    plain = made(point(range_m, 1), start_m=0, **options)
    cells = gated.data.shape[1]
    assert gated.data[0, 0, 0, 0] == pytest.approx(plain.data[0, -cells, 0, 0], rel=0.02)


def test_spectra_are_a_slice_of_the_whole_band():
    scene = point(4) + wideband.coupling(1)
    whole, part = (made(scene, product="spectra", band_hz=band) for band in (None, "3e9,4e9"))
    assert np.array_equal(part.data, whole.data[:, 100:201])
    assert np.array_equal(part.form.axes["frequency_hz"].values, HZ[100:201])


def test_the_rows_do_not_depend_on_the_blocks():
    whole = block(wideband.recorded(np.random.default_rng(1), ground()[:9], 1e-5))
    options = {"description": HORN, "calibration": TRUTH, "band_hz": (2e9, 3e9)}
    pieces = outputs([whole.cut(0, 1), whole.cut(1, 4), whole.cut(4)], **options)
    assert np.array_equal(
        np.concatenate([piece.data for piece in pieces]), outputs([whole], **options)[0].data
    )


def upper_half(description):
    frequency_hz = description.radar.frequency_hz
    return float(frequency_hz.mean()), float(frequency_hz[-1])


@pytest.mark.parametrize(("name", "range_m"), [("chirp35", 20), ("cor", 15), ("fmcw", 900)])
def test_every_kind_of_radar_gives_every_product_in_a_part(name, range_m):
    target = Matrix(range_m=range_m, hh=(10, 0), vv=(4, 0))
    watched = watch(name, 8, target)
    description, span = watched.simulator.description, target.range_m * np.array([0.7, 1.3])
    options = {"band_hz": upper_half(description), "start_m": span[0], "stop_m": span[1]}
    whole = named(watched.one(product="point", **options | {"band_hz": None}))
    part = named(watched.one(product="point", **options))
    assert [part["rcs_hh_dbsm"], part["rcs_vv_dbsm"]] == pytest.approx([10, 4], abs=0.2)
    assert part["resolution_m"] / whole["resolution_m"] == pytest.approx(2, rel=0.05)
    power = watched.one(product="power", padding=8, **options).data[0].max(axis=0)
    assert db(4 * np.pi * power.diagonal()) == pytest.approx([10, 4], abs=0.3)

    offered = catalogue(Chain(description, Setup(Processing(), watched.simulator.truth())))
    for info in offered:
        if info.name not in ("weather", "sigma0"):
            asked = {key: options[key] for key in options if key in (*info.options, "band_hz")}
            assert watched.one(product=info.name, **asked).data.size


@pytest.mark.parametrize("kind", ["stepped", "fmcw"])
def test_doppler_mode_uses_the_wavelength_and_the_times_of_the_part(kind):
    velocity_m_s, sweep_s = 0.4, 1e-3
    if kind == "stepped":
        radar = SteppedRadar((2e9, 10e9), 512, sweep_s=sweep_s)
    else:
        radar = FmcwRadar(512 / sweep_s, 512, 8e9, 6e9, channels=("hh", "vv"))
    time_s = (np.arange(32)[:, None] + np.arange(512) / 512) * sweep_s
    echo = round_trip(radar.frequency_hz, 3 + velocity_m_s * time_s).reshape(16, 2, 512)
    echo = echo + 1e-3 * np.random.default_rng(0).standard_normal(echo.shape)
    samples = echo[:, :, None] * np.eye(2)[..., None] if kind == "stepped" else echo.real
    options = {"product": "targets", "band_hz": (8e9, 10e9), "doppler": True, "average": 16}
    description = Description(radar=radar, frame_rate_hz=500)
    found = named(outputs([block(samples)], description, None, **options)[0])
    assert found["velocity_m_s"][0] == pytest.approx(velocity_m_s, rel=0.01)
    hh, vv = (complex(found[f"{e}_real"][0], found[f"{e}_imag"][0]) for e in ("hh", "vv"))
    assert (abs(hh), vv / hh) == pytest.approx((1, 1), abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band_hz": (2, 3)}, "radio frequencies in Hz"),
        ({"band_hz": (9e9, 11e9)}, "the radar measures from"),
        ({"band_hz": (3e9, 3.05e9)}, "at least 160 MHz wide"),
        (
            {"band_hz": (3e9, 4e9), "calibration": dataclasses.replace(TRUTH, units="area")},
            "per unit area",
        ),
    ],
)
def test_a_part_that_cannot_be_given_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        made(point(4), **options)


@pytest.mark.parametrize("band", [(3e9, 2e9), "3e9", "a,b", [1, 2, 3], "nan,1"])
def test_a_band_is_two_rising_frequencies(band):
    with pytest.raises(InputError, match="band_hz: give the lowest and then the highest"):
        validate(ProductRequest, {"band_hz": band}, "options")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fmcw", {"doppler": True}, "polarizer"),
        ("fmcw", {"product": "weather"}, "polarizer"),
        ("chirp35", {"compression": "matched"}, "division"),
    ],
)
def test_what_needs_the_whole_band_says_so(name, options, message):
    watched = watch(name, 1)
    with pytest.raises(InputError, match=message):
        watched.one(band_hz=upper_half(watched.simulator.description), **options)


def test_a_calibration_of_one_frequency_draws_a_warning_in_a_part_alone():
    flat = Calibration(Distortion(np.eye(2), np.eye(2)), report={"frequency_hz": None})
    assert not made(point(4), calibration=flat).warnings
    (warning,) = made(point(4), calibration=flat, band_hz=(2e9, 3e9)).warnings
    assert warning.code == "band_not_resolved"
