"""The product ``coherence``, against forward models, Monte Carlo trials and xapres."""

import dataclasses
import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import Quality
from sinclair.service import InputError, open_dataset
from sinclair.service.core.description import Description
from sinclair.service.core.frames import CALIBRATION_UNDER_WAY, RawBlock
from sinclair.service.core.programme import Programme
from sinclair.service.core.result import concatenate
from tests.models.physics import LIGHT_M_S, gaussian_iq, round_trip
from tests.models.targets import fixed
from tests.service.campaign.field import PROBE, RADARS, Site

from .drift import season
from .making import ANALYSER, CELL_M, RADAR, outputs

MM_PER_RAD = 1e3 * LIGHT_M_S / 9.5e9 / (4 * np.pi)
SPAN = {"start_m": 10 * CELL_M, "stop_m": 50 * CELL_M}


def scene(amplitudes, range_m, moved_mm=0.0, noise=0.0, seed=0):
    """Return a block of scatterers with ``amplitudes[frame, element, scatterer]``."""
    frames = len(amplitudes)
    spectra = amplitudes @ round_trip(RADAR.frequency_hz, np.asarray(range_m)[:, None])
    moved_m = np.broadcast_to(moved_mm, frames)[:, None, None] / 1e3
    spectra = spectra * round_trip(RADAR.frequency_hz, moved_m)
    spectra = spectra + noise * gaussian_iq(np.random.default_rng(seed), *spectra.shape)
    return RawBlock(spectra.reshape(frames, 2, 2, -1).astype("c8"), 0, np.arange(frames) * 10**9)


def reflector(moved_mm, noise=1e-3, seed=0):
    return scene(np.ones((len(moved_mm), 4, 1)), [3.07], moved_mm, noise, seed)


def speckle(frames, coherence, cells=(0, 64), seed=0, **more):
    """Return frames of a surface in which each has this coherence with the one before."""
    rng, range_m = np.random.default_rng(seed), CELL_M * np.arange(*cells, 0.5)
    amplitudes = gaussian_iq(rng, frames, 4, len(range_m))
    for k in range(1, frames):
        amplitudes[k] = coherence * amplitudes[k - 1] + (1 - coherence**2) ** 0.5 * amplitudes[k]
    return scene(amplitudes, range_m, seed=seed + 1, **more)


def measured(*blocks, description=ANALYSER, **options):
    """Return ``[row, element]`` of each quantity by its name, and the rows' codes and flags."""
    options = {"product": "coherence", "calibration": None, **SPAN, **options}
    whole = concatenate(outputs(blocks, description, **options))
    names = whole.form.axes["quantity"].values
    found = dict(zip(names, whole.data.reshape(len(whole), -1, 4).swapaxes(0, 1), strict=True))
    codes = [warning.code for warning in whole.warnings]
    return found | {
        "mm": 1e3 * found["displacement_m"],
        "codes": codes,
        "flags": whole.stamps.flags,
    }


@pytest.mark.parametrize("against", ["previous", "pinned"])
@pytest.mark.parametrize("kind", ["stepped", "chirp", "fmcw"])
def test_two_millimetres_read_as_two_millimetres(kind, against):
    site = Site(RADARS[kind], frames=5, moved_m=lambda time: 5e-4 * np.floor(time))
    block = RawBlock(site.record((fixed(PROBE), 12.0)), 0, np.arange(5))
    found = measured(block, description=site.description, start_m=10, stop_m=14, against=against)
    np.testing.assert_allclose(found["mm"].T, [[0, 0.5, 1, 1.5, 2]] * 4, atol=0.01)
    assert np.isnan(found["coherence"][0]).all() and (found["coherence"][1:] > 0.99).all()
    assert found["codes"] == []


def test_the_wavelength_is_that_of_the_bands_centre_in_the_medium():
    found = measured(reflector([0, 2, -3]))
    np.testing.assert_allclose(found["mm"][:, 0], [0, 2, -3], atol=0.005)
    assert found["phase_deg"][1, 0] == pytest.approx(-np.degrees(2 / MM_PER_RAD), abs=0.1)
    upper = measured(reflector([0, 2]), band_hz=(9.5e9, 10e9))
    assert upper["mm"][1, 0] == pytest.approx(2, abs=0.005)
    assert upper["phase_deg"][1, 0] / found["phase_deg"][1, 0] == pytest.approx(
        9.75 / 9.5, abs=2e-3
    )
    in_ice = measured(reflector([0, 2]), permittivity=4, start_m=1, stop_m=2)
    assert in_ice["mm"][1, 0] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("against", ["previous", "pinned"])
def test_many_wavelengths_are_followed_and_a_step_near_the_limit_warns(against):
    found = measured(reflector(np.arange(8) * 5.0), against=against)
    assert found["mm"][-1] == pytest.approx(35, abs=0.05) and found["codes"] == []
    limit_mm = np.pi * MM_PER_RAD
    found = measured(reflector([0, limit_mm, limit_mm], 0.1), against=against)
    assert found["codes"] == ["phase_may_wrap"]
    if against == "previous":
        assert (np.abs(found["mm"][2] - limit_mm) < 1.05e3 * found["displacement_error_m"][2]).all()


@pytest.mark.parametrize(
    ("coherence", "cells", "options"),
    [
        (0.95, (0, 64), {}),
        (0.6, (0, 64), {"padding": 4}),
        (0.9, (25, 37), {}),  # the surface fills under a third of the span
        (0.9, (0, 64), {"stop_m": 18 * CELL_M}),
    ],
)
def test_the_intervals_hold_the_truth_nineteen_times_in_twenty(coherence, cells, options):
    found = measured(speckle(300, coherence, cells), drop_bursts=False, **options)
    assert 0.92 < np.mean(np.abs(found["phase_deg"][1:]) <= found["phase_error_deg"][1:]) < 0.985
    inside = (found["coherence_low"] <= coherence) & (coherence <= found["coherence_high"])
    assert 0.92 < inside[1:].mean() < 0.99


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: reflector(np.zeros(25), noise=0.3, seed=seed),
        lambda seed: speckle(25, 0.97, seed=seed),
        lambda seed: speckle(25, 0.99, seed=seed, noise=3),
    ],
    ids=["noise", "change", "both"],
)
def test_the_summed_displacements_interval_is_neither_too_narrow_nor_far_too_wide(make):
    trials = [measured(make(seed)) for seed in range(30)]
    found, error = (np.array([t[f"displacement{k}_m"][-1] for t in trials]) for k in ("", "_error"))
    assert np.mean(np.abs(found) <= error) > 0.9
    assert error.mean() < 2 * 1.96 * found.std()


def test_stacking_lifts_a_weak_echo_and_unrelated_rows_warn():
    weak = reflector(np.repeat([0, 2.0], 200), noise=5)
    assert np.nanmean(measured(weak)["coherence"]) < 0.3
    for options in ({"stack": 200}, {"average": 200}, {"stack": 200, "average": 8}):
        found = measured(weak, **options)
        assert (found["coherence"][1] > 0.7).all() and found["codes"] == []
        assert (np.abs(found["mm"][1] - 2) < 2e3 * found["displacement_error_m"][1]).all()
    assert "coherence_lost" in measured(speckle(8, 0))["codes"]


@given(st.lists(st.integers(1, 23), max_size=6), st.sampled_from([1, 5]), st.sampled_from([1, 2]))
def test_rows_do_not_depend_on_the_blocks(cuts, stack, average):
    whole, edges = speckle(24, 0.95), sorted({0, 24, *cuts})
    expected = measured(whole, stack=stack, average=average)
    found = measured(*map(whole.cut, edges[:-1], edges[1:]), stack=stack, average=average)
    for name in ("coherence", "mm", "displacement_error_m", "flags"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("planned", [True, False])
def test_only_like_pointings_are_compared(planned):
    # The antenna goes to and fro between two reflectors. One lies at north, where the angle wraps.
    block = reflector([0, 500, 1, 499, 2, 498])
    azimuths_deg = np.array([0.05, 10, 359.95, 10.1, 0, 9.9] if not planned else [0.05, 10] * 3)
    block = dataclasses.replace(block, pointing_rad=np.radians(np.outer(azimuths_deg, [1, 0])))
    programme = Programme(azimuth_deg=[0, 10], elevation_deg=[0], frames=1) if planned else None
    found = measured(block, description=Description(radar=RADAR, programme=programme))
    np.testing.assert_allclose(found["mm"][:, 0], [0, 0, 1, -1, 2, -2], atol=0.01)
    if not planned:
        assert measured(block, stack=2)["codes"] == ["pointing_not_compared"]


def test_rows_of_the_sky_or_of_no_known_pointing_are_compared_with_nothing():
    programme = Programme(azimuth_deg=[0], frames=1, sky_deg=(0, 80))
    pointing_rad = np.radians([[0, 0], [0, 80], [0, 80], [0, 0]])
    block = dataclasses.replace(reflector([0, 3, 5, 2]), pointing_rad=pointing_rad)
    unpointed = dataclasses.replace(reflector([4]), sequence=4)
    found = measured(block, unpointed, description=Description(radar=RADAR, programme=programme))
    np.testing.assert_allclose(found["mm"][:, 0], [0, np.nan, np.nan, 2, np.nan], atol=0.01)
    assert found["codes"] == ["pointing_not_compared"]


def test_a_reference_reflector_keeps_drift_from_passing_for_movement():
    site, calibration = season.calibrated("Stepped")
    range_m, blocks = site.radar.range_m, []
    for hour, (warmth, away_m) in enumerate([(0, 0), (0.2, 1e-3), (0.4, 2e-3)]):
        samples = site.record([(season.WIRE, range_m + away_m), site.reflector], warmth)
        at_ns = season.CALIBRATED_NS + hour * season.HOUR_NS
        blocks.append(season.block(samples, at_ns, sequence=hour * len(samples)))
    options = {"product": "coherence", "stack": len(samples)}
    options |= {"start_m": range_m - 1, "stop_m": range_m + 1}
    followed = season.run(site, calibration, blocks, **options)
    np.testing.assert_allclose(followed.data[-1, 2], 2e-3, atol=5e-5)
    assert np.abs(followed.extras["drift_deg"][-1]).max() > 10
    unfollowed = season.run(site, calibration, blocks, calibrated=False, **options)
    assert np.abs(unfollowed.data[-1, 2] - 2e-3).max() > 2e-4


def test_a_spoilt_row_never_becomes_the_reference():
    block, other = reflector([0, 1, 1, 1, 2]), speckle(5, 0)
    placing = dataclasses.replace(other.cut(2, 3), warnings=(CALIBRATION_UNDER_WAY,))
    clipped = dataclasses.replace(other.cut(3, 4), flags=np.uint8([Quality.CLIPPED]))
    found = measured(block.cut(0, 2), placing, clipped, block.cut(4))
    assert found["flags"].tolist() == [0, 0, 256, Quality.CLIPPED, 0]
    assert found["mm"][4] == pytest.approx(2, abs=0.01) and found["coherence"][4, 0] > 0.99


def test_a_row_is_pinned_by_its_time():
    found = measured(reflector([0, 1, 2, 4]), against="pinned", pin_time="1970-01-01T00:00:01")
    np.testing.assert_allclose(found["mm"][:, 0], [np.nan, 0, 1, 3], atol=0.01)


def test_what_cannot_be_measured_is_refused():
    for options, words in (
        ({"description": Description(radar=RADARS["plates"])}, "keeps its phase"),
        ({"stop_m": 11 * CELL_M}, "widen the span"),
        ({"pin_time": "2026-01-01"}, 'against="pinned"'),
    ):
        with pytest.raises(InputError, match=words):
            measured(**options)


@pytest.fixture(scope="module")
def xapres():
    """Return xapres's own file of utilities. The whole package would need cloud libraries."""
    folder = Path(os.environ.get("SINCLAIR_XAPRES", Path(sys.prefix) / "xapres"))
    if not (path := folder / "xapres" / "utils.py").is_file():
        pytest.skip(f"xapres is not in {folder}: `make test` installs it")
    spec = importlib.util.spec_from_file_location("xapres_utils", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_real_ice_agrees_with_xapres(xapres, real_cases):
    folder = real_cases / "recordings" / "apres-deep-coherence"
    chirps = np.load(folder / "hh_vv.npy")[:, 0].astype(float)
    stacks = (chirps - chirps.mean(axis=1, keepdims=True)).reshape(2, 50, -1).mean(axis=1)
    profiles = np.fft.rfft(stacks * np.hanning(4000))
    cell_m = LIGHT_M_S / (2 * 20e6 * 3.18**0.5)
    for first in (80, 400, 480):  # down to 2.2 km, where noise lowers the coherence
        bins = [xarray.DataArray(p[first : first + 40], dims="sample_in_bin") for p in profiles]
        theirs = complex(xapres.compute_coherence(*bins))
        span = {"start_m": (first - 0.5) * cell_m, "stop_m": (first + 39.5) * cell_m}
        options = {"radar": folder / "radar.toml", "product": "coherence", "stack": 50, **span}
        ours = open_dataset(folder / "hh_vv.npy", **options)["coherence"][1, :, 0, 0]
        assert ours.sel(quantity="coherence") == pytest.approx(abs(theirs), abs=1e-3)
        assert ours.sel(quantity="phase_deg") == pytest.approx(np.angle(theirs, deg=True), abs=0.1)
        # A beat's phase grows with range, and xapres takes the earlier profile's less the later's.
        moved_m = xapres.phase2range(xarray.DataArray(-np.angle(theirs)))
        assert ours.sel(quantity="displacement_m") == pytest.approx(float(moved_m), rel=0.01)
