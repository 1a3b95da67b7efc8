"""Radars with fewer than four elements, media, and turns of the basis."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwRadar
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from sinclair.service.processing.products import catalogue
from tests.models.physics import LIGHT_M_S

from .making import CELL_M, PERFECT, RADAR, named, outputs, speckle, sweeps

AT_TARGET = {"start_m": 19.5 * CELL_M, "stop_m": 20.5 * CELL_M}
ANY = {"matrices", "spectra", "response", "rcs", "point", "power", "covariance", "row_loss"}
ANY |= {"coherence"}


def switched(*channels):
    return Description(radar=FmcwRadar(1e6, 128, 1e9, 9.5e9, channels=channels))


def beats(description, matrices):
    """A point in cell 20, as real beat samples."""
    elements = [("hh", "hv", "vh", "vv").index(name) for name in description.radar.channels]
    tone = np.exp(-2j * np.pi * 20 * np.arange(128) / 128)
    samples = 2 * (matrices.reshape(-1, 4)[:, elements, None] * tone).real
    return [RawBlock(samples.astype(np.float32), 0, np.arange(len(samples)))]


@pytest.mark.parametrize(
    ("channels", "more"),
    [
        (("vv",), {"mueller"}),
        (("hh", "vh"), {"mueller", "synthesis", "pauli"}),
        (("hh", "vv"), {"mueller", "synthesis", "pauli", "coherency", "phase"}),
    ],
)
def test_each_product_works_on_the_elements_that_it_needs(channels, more):
    description = switched(*channels)
    offered = {info.name for info in catalogue(Chain(description, Setup(calibration=PERFECT)))}
    assert offered - {"weather", "targets"} == ANY | more
    for product in (ANY | more) - {"row_loss", "spectra"}:
        options = {"product": product, "start_m": 2, "stop_m": 4}
        frames = 2 if product == "coherence" else 1
        [output] = outputs(beats(description, speckle(frames)), description, **options)
        assert np.nanmax(np.abs(output.data)) > 0, product
    [power] = outputs(beats(description, speckle(1)), description, product="power")
    measured = [name in channels for name in ("hh", "hv", "vh", "vv")]
    assert np.isfinite(power.data[0, 20]).ravel().tolist() == measured


@pytest.mark.parametrize("product", ["decomposition", "mueller", "coherency", "signature"])
def test_one_cross_pol_element_stands_for_both(product):
    matrices = speckle(12)
    matrices[:, 1, 0] = matrices[:, 0, 1]
    three, four = (
        outputs(beats(d, matrices), d, product=product, start_m=2.95, stop_m=3.05)[0].data
        for d in (switched("hh", "vh", "vv"), switched("hh", "hv", "vh", "vv"))
    )
    assert np.isfinite(three).all()
    np.testing.assert_allclose(three, four, atol=1e-4)


@pytest.mark.parametrize(
    ("channels", "options", "cause"),
    [
        (
            ("hh", "vv"),
            {"product": "decomposition"},
            "needs one of hv and vh too, and only hh and vv",
        ),
        (("hh",), {"product": "phase"}, "needs vv too.*add the transmitter or the receiver"),
        (("hh", "hv", "vv"), {"product": "faraday"}, "needs vh too"),
        (("vv",), {"product": "synthesis"}, "this synthesis needs hh"),
        (("hh", "vv"), {"product": "power", "turn_deg": 10}, "turn_deg needs one of hv and vh"),
    ],
)
def test_what_the_elements_cannot_give_is_refused(channels, options, cause):
    with pytest.raises(InputError, match=cause):
        outputs([], switched(*channels), **options)


def test_co_pol_phase_and_coherence_at_any_turn_of_the_basis():
    # Birefringent ice: the two axes, at 25° from h towards v, differ in phase by 70°.
    cos, sin = np.cos(np.radians(25)), np.sin(np.radians(25))
    axes = np.array([[cos, -sin], [sin, cos]])
    ice = axes @ np.diag([np.exp(1j * np.radians(70)), 1]) @ axes.T
    blocks = [sweeps(speckle(8)[:, :1, :1] * ice)]
    for turn_deg, phase_deg in ((25, 70), (70, 0), (115, -70)):
        result = named(outputs(blocks, product="phase", turn_deg=turn_deg, **AT_TARGET)[0])
        assert result["copol_phase_deg"][0] == pytest.approx(phase_deg, abs=1e-3)
        assert result["copol_correlation"][0] == pytest.approx(1)
    [output] = outputs(blocks, product="rotation", **AT_TARGET)
    result, turn = named(output), np.radians(output.form.axes["turn_deg"].values - 25)
    fast, slow = np.exp(1j * np.radians(70)), 1
    hh, vv = (
        a * np.cos(turn) ** 2 + b * np.sin(turn) ** 2 for a, b in ((fast, slow), (slow, fast))
    )
    np.testing.assert_allclose(result["copol_phase_deg"][0], np.angle(hh / vv, True), atol=1e-3)
    cross_db = np.nan_to_num(result["power_hv_db"][0] - result["power_hh_db"][0], nan=-200)
    assert np.flatnonzero(cross_db < -60).tolist() == [5, 23]


@pytest.mark.parametrize("surface_m", [0, 1.5])
def test_ranges_in_a_medium(surface_m):
    depth_m, medium = 1.7, {"permittivity": 3.18, "surface_m": surface_m}
    blocks = [sweeps([np.eye(2)], surface_m + depth_m * np.sqrt(3.18))]
    range_m = surface_m + depth_m
    span = {"start_m": range_m - 0.4, "stop_m": range_m + 0.4}
    point = named(outputs(blocks, product="point", **medium, **span)[0])
    assert point["range_m"] == pytest.approx(range_m, abs=1e-3)
    assert point["resolution_m"] == pytest.approx(1.44 * LIGHT_M_S / 2e9 / np.sqrt(3.18), rel=0.02)
    [power] = outputs(blocks, product="power", padding=8, gate=span, **medium)
    axis = power.form.axes["range_m"].values
    assert axis[power.data[0, :, 0, 0].argmax()] == pytest.approx(range_m, abs=0.01)
    assert np.abs(axis[power.data[0, :, 0, 0] > 0] - range_m).max() <= 0.4
    np.testing.assert_array_equal(power.form.extras["snr_db"].axes["range_m"].values, axis)
    rcs = outputs(blocks, product="rcs", **medium, **span)[0].data
    np.testing.assert_allclose(rcs[0, 20:44, 0, 0], 4 * np.pi, rtol=0.01)


def test_a_calibrations_range_offset_moves_only_the_calibrated_axis():
    fitted = dataclasses.replace(PERFECT, instrument={"range_offset_m": 1.25})
    for calibrated, range_m in ((True, 20 * CELL_M - 1.25), (False, 20 * CELL_M)):
        options = {"calibrated": calibrated, "start_m": range_m - 0.5, "stop_m": range_m + 0.5}
        blocks = [sweeps([np.eye(2)])]
        [point] = outputs(blocks, calibration=fitted, product="point", **options)
        assert named(point)["range_m"] == pytest.approx(range_m, abs=1e-3)
        [response] = outputs(blocks, calibration=fitted, product="response", **options)
        np.testing.assert_allclose(np.abs(response.data[0, :, 0, 0]), 1, rtol=0.01)


def test_a_field_at_its_default_leaves_the_settings_as_they_were():
    assert Description(radar=RADAR).settings() == {
        "band_hz": [9e9, 10e9],
        "steps": 64,
        "transmit": ["h", "v"],
        "channels": ["h", "v"],
        "kind": "stepped",
    }
    assert Setup().settings_id == "44136fa355b3"  # that of no settings at all, as first released
