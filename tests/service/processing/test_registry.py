import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.antenna import Antenna
from sinclair.service.core.description import Description, Scan
from sinclair.service.core.errors import InputError
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from sinclair.service.processing.products import ProductRequest, catalogue
from sinclair.service.processing.products.registry import PRODUCTS
from sinclair.service.simulator import make_simulator

from .making import ANALYSER, PERFECT, RADAR, outputs, speckle, sweeps


def test_each_radar_gives_what_its_catalogue_says_and_together_they_give_all():
    offered = set()
    for name, average in (("chirp95", 1), ("chirp35", 4), ("fmcw", 1), ("cor", 1)):
        simulator = make_simulator(name)
        truth, block = simulator.truth(), simulator.read(2 * average)
        processing = {"doppler": name in ("chirp35", "fmcw"), "average": average}
        chain = Chain(simulator.description, Setup(Processing(**processing), truth))
        range_m = chain.processor.range_m
        for info in catalogue(chain):
            span = dict(zip(info.required, range_m[[30, 45]], strict=False))
            options = {"product": info.name, **processing, **span}
            [output] = outputs([block], simulator.description, truth, False, **options)
            rows = 2 if info.framewise or info.name == "coherence" else 1
            assert output.data.shape == (rows, *(len(a.values) for a in output.form.axes.values()))
            assert (("frame", *output.form.axes), output.form.units) == (info.dims, info.units)
            assert output.data.dtype == (np.complex64 if info.complex else np.float32)
            assert np.isfinite(output.data).any() or info.name == "row_loss"
            for key, extra in output.extras.items():
                sizes = (len(axis.values) for axis in output.form.extras[key].axes.values())
                assert extra.shape == (rows, *sizes), (info.name, key)
            offered.add(info.name)
    assert offered == set(PRODUCTS) - {"sigma0_incidence", "rcs_angle"}  # these need a programme


def test_an_uncalibrated_radar_offers_nothing_in_absolute_units():
    offered = {info.name: info.units for info in catalogue(Chain(ANALYSER, Setup()))}
    assert not {"rcs", "sigma0", "velocity", "scan"} & set(offered)
    assert (offered["matrices"], offered["covariance"]) == ("raw", "raw^2")


@pytest.mark.parametrize(
    ("fields", "options", "units", "scale"),
    [
        ({}, {"product": "power"}, "m^2", "target"),
        ({}, {"product": "power", "calibrated": False}, "raw^2", "raw"),
        ({"units": "area"}, {"product": "power"}, "m^2/m^2", "area"),
        ({}, {"product": "power", "range_law": "inverse"}, "relative^2", "relative"),
        ({"range_law": "inverse"}, {"product": "spectra"}, "relative", "relative"),
        (
            {"range_law": "inverse"},
            {"product": "response", "start_m": 2, "stop_m": 4},
            "m",
            "target",
        ),
    ],
)
def test_units_claim_no_more_than_the_calibration_gives(fields, options, units, scale):
    calibration = dataclasses.replace(PERFECT, **fields)
    [output] = outputs([sweeps(speckle(1))], calibration=calibration, **options)
    assert (output.form.units, output.provenance.scale) == (units, scale)


PER_AREA = dataclasses.replace(PERFECT, units="area")
HIGH = Description(radar=RADAR, antenna=Antenna(beamwidth_deg=5, height_m=90, incidence_deg=30))
WIDE = Description(
    radar=RADAR, scan=Scan(azimuth_deg=(0, 9), azimuth_steps=2048, elevation_steps=9)
)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"product": "sigmaO"}, "did you mean sigma0"),
        ({"looks": 4}, "looks does not apply to matrices"),
        ({"product": "mueller", "fit": "nine"}, "fit does not apply"),
        ({"product": "response", "start_m": 3}, "needs start_m and stop_m"),
        ({"product": "rcs", "start_m": 2, "stop_m": 4, "calibration": None}, "uncalibrated"),
        ({"product": "rcs", "start_m": 2, "stop_m": 4, "calibration": PER_AREA}, "per unit area"),
        ({"product": "sigma0"}, r"\[antenna\]"),
        ({"product": "sigma0", "description": HIGH}, "meets the surface at 103.9 m"),
        ({"product": "velocity"}, "FM-CW"),
        ({"product": "scan"}, r"\[scan\]"),
        ({"product": "scan", "description": WIDE}, "the limit is"),
        ({"product": "signature", "range_looks": 1, "looks": 2}, "needs looks=44"),
    ],
)
def test_what_a_stream_cannot_have_is_refused_with_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        outputs([], offline=False, **options)


def test_a_dear_stream_averages_longer_unless_told():
    made = outputs([sweeps(speckle(44))], offline=False, product="signature", range_looks=1)
    assert [output.stamps.looks[0] for output in made] == [44]


LOW = Description(radar=RADAR, antenna=Antenna(beamwidth_deg=20, height_m=2, incidence_deg=45))
ranges = st.none() | st.floats(-2, 12) | st.sampled_from([-1e308, 1e308])


@pytest.mark.parametrize("product", ["response", "point", "sigma0", "row_loss", "decomposition"])
@pytest.mark.filterwarnings("error")
@given(start_m=ranges, stop_m=ranges, level=st.sampled_from([0, 1, np.nan]))
def test_any_span_is_refused_at_once_or_served(product, start_m, stop_m, level):
    calibration = dataclasses.replace(PERFECT, range_law="inverse_square")
    options = ProductRequest(product=product, start_m=start_m, stop_m=stop_m).model_dump()
    try:
        outputs([], LOW, calibration, False, **options)
    except InputError:
        return
    assert outputs([sweeps(speckle(2) * level)], LOW, calibration, False, **options)


def test_a_bug_in_a_product_is_not_taken_for_a_refusal(monkeypatch):
    monkeypatch.setattr(PRODUCTS["point"], "_prepare", lambda _: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast") as raised:
        catalogue(Chain(ANALYSER, Setup()))
    assert not isinstance(raised.value, InputError)
