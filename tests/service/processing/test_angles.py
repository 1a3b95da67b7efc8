"""The products of a programme, from frames of a forward model."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.calib import Calibration, Distortion
from sinclair.dsp import Quality
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products import ProductRequest, make_product
from sinclair.service.sources.instruments.simulated.bench import analyser_bench
from tests.service.recorded import describe

RADAR = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 101}
TURNTABLE = describe(RADAR, programme={"azimuth_deg": [-20, 0, 20], "frames": 4})
IDEAL = Calibration(Distortion(np.eye(2), np.eye(2)), range_law="inverse_square", created=None)
SHAPE = np.array([[1, 0.1], [0.2, 0.5]])
RCS = {"product": "rcs_angle", "start_m": 5, "stop_m": 9}


def frames(visits):
    """From ``(azimuth or None, amplitude in metres, frames)``, of a point at 7 m."""
    path = np.exp(-4j * np.pi * 7 * np.linspace(9e9, 10e9, 101) / 299_792_458) / 7**2
    first, blocks = 0, []
    for azimuth_deg, amplitude_m, count in visits:
        samples = np.tile(amplitude_m * SHAPE.T[..., None] * path, (count, 1, 1, 1))
        noise = np.random.default_rng(first).normal(0, 1e-7, (*samples.shape, 2)) @ [1, 1j]
        pointing = None if azimuth_deg is None else np.radians([[azimuth_deg, 0]] * count)
        time_ns = np.arange(first, first + count) * 10**7
        blocks.append(RawBlock((samples + noise).astype("c8"), first, time_ns, pointing))
        first += count
    return blocks


def rows(description, blocks, setup=None, **request):
    pipeline = Pipeline(description, setup or Setup(calibration=IDEAL))
    product = make_product(ProductRequest(**request), pipeline.chain)
    batches = [*(batch for block in blocks for batch in pipeline.push(block)), *pipeline.flush()]
    due = product.count_rows(blocks)
    made = [*(row for batch in batches for row in product.feed(batch)), *product.flush()]
    assert len(made) == due
    return made


def assert_rcs(row, amplitudes_m):
    expected = 4 * np.pi * np.multiply.outer(amplitudes_m, SHAPE) ** 2
    np.testing.assert_allclose(row.data[0, 0], expected, rtol=0.02)


@given(st.integers(0, 9), st.integers(0, 9), st.integers(1, 5), st.sampled_from([1, 2]))
def test_a_run_is_one_row_wherever_the_antenna_stood_before_and_after(before, after, size, average):
    run = [(-20.1, 1, 4), (0, 2, 4), (20.05, 3, 4)]
    blocks = frames([(None, 9, 2), (-20, 9, before), *run, (20, 9, after), *run, (7, 9, 3)])
    pieces = [block.cut(at, at + size) for block in blocks for at in range(0, len(block), size)]
    first, second = rows(TURNTABLE, pieces, Setup(Processing(average=average), IDEAL), **RCS)
    for row in (first, second):
        assert_rcs(row, [1, 2, 3])
        assert (row.stamps.flags.tolist(), row.warnings) == ([0], ())
    assert (first.stamps.sequence.tolist(), first.stamps.end) == ([2 + before], 14 + before)
    assert tuple(first.form.axes) == ("elevation_deg", "azimuth_deg", "receive", "transmit")
    np.testing.assert_allclose(first.extras["measured_azimuth_deg"], [[[-20.1, 0, 20.05]]])


def test_a_run_that_is_cut_short_says_so_and_one_that_made_up_a_loss_does_not():
    cut, whole = rows(
        TURNTABLE,
        [
            *frames([(-20, 1, 4), (0, 2, 4), (None, 9, 1), (-20, 4, 4), (0, 5, 2)]),
            *frames([(0, 0, 16), (0, 5, 2), (20, 6, 4)])[1:],
        ],
        **RCS,
    )
    assert_rcs(cut, [1, 2, np.nan])
    assert cut.stamps.flags.tolist() == [Quality.INCOMPLETE]
    assert "did not reach every pointing" in cut.warnings[0]
    assert_rcs(whole, [4, 5, 6])
    assert whole.stamps.flags.tolist() == [0]


def test_sigma0_pools_the_azimuths_and_takes_the_measured_incidence():
    programme = {"azimuth_deg": [0, 30], "incidence_deg": [40, 20], "frames": 200}
    description = describe(
        RADAR,
        steps=201,
        programme=programme | {"tolerance_deg": 4},
        antenna={"beamwidth_deg": 15, "height_m": 10},
        input={"transmit_ports": {"h": 1, "v": 2}},
    )
    simulator, server = analyser_bench("pna", description, None, 0, None)
    server.close()
    blocks = []
    for pointing_rad in np.radians([(0, -47), (30, -47), (0, -70), (30, -70)]):
        simulator.aim(*pointing_rad)
        pointing = np.tile(pointing_rad, (200, 1))
        blocks.append(dataclasses.replace(simulator.read(200), pointing_rad=pointing))
    setup = Setup(calibration=simulator.truth())
    (row,) = rows(description, blocks, setup, product="sigma0_incidence")
    truth_db = -10 + 20 * np.log10(np.cos(np.radians([43, 20])))[:, None, None]
    np.testing.assert_allclose(row.data[0, :, 0], np.add(truth_db, [[0, -12], [-12, 2]]), atol=0.4)
    np.testing.assert_allclose(row.extras["measured_incidence_deg"], [[43, 20]], rtol=1e-6)
    assert row.form.axes["incidence_deg"].values.tolist() == [40, 20]
    assert row.data[0, 1, 3, 0, 0] > 800  # looks: more than one azimuth has


@pytest.mark.parametrize(
    ("description", "request_", "cause"),
    [
        (describe(RADAR), RCS, "add a programme"),
        (TURNTABLE, RCS | {"calibrated": False}, "uncalibrated"),
        (TURNTABLE, {"product": "rcs_angle"}, "needs start_m and stop_m"),
        (TURNTABLE, {"product": "sigma0_incidence"}, "height_m"),
        (TURNTABLE, {"product": "sigma0"}, "ask for sigma0_incidence"),
    ],
)
def test_what_cannot_be_given_is_refused(description, request_, cause):
    with pytest.raises(InputError, match=cause):
        rows(description, [], **request_)


def test_pointings_that_wrap_at_north_are_the_programmes():
    blocks = frames([(340.1, 1, 4), (359.9, 2, 2), (0.1, 2, 2), (-340, 3, 4)])
    (row,) = rows(TURNTABLE, blocks, **RCS)
    assert_rcs(row, [1, 2, 3])
    assert (row.stamps.flags.tolist(), row.warnings) == ([0], ())
    np.testing.assert_allclose(row.extras["measured_azimuth_deg"], [[[-19.9, 0, 20]]], atol=1e-9)


def test_an_antenna_that_stands_at_north_is_not_turning():
    (block,) = frames([(359.99, 1, 2)])
    assert not block.turned_from(np.radians([0.01, 0]))
    assert block.turned_from(np.radians([0.1, 0]))


@pytest.mark.parametrize("description", [TURNTABLE, describe(RADAR)])
@pytest.mark.parametrize("average", [1, 4])
def test_frames_without_a_pointing_never_join_a_pointed_row(description, average):
    pipeline = Pipeline(description, Setup(Processing(average=average), IDEAL))
    request = ProductRequest(product="power", looks=100, start_m=5, stop_m=9)
    product = make_product(request, pipeline.chain)
    blocks = frames([(-20, 1, 6), (None, 10, 5), (-20, 1, 3)])
    batches = [*(batch for block in blocks for batch in pipeline.push(block)), *pipeline.flush()]
    made = [*(row for batch in batches for row in product.feed(batch)), *product.flush()]
    assert [row.stamps.pointing_rad is None for row in made] == [False, True, False]
    peaks = np.array([row.data.max() for row in made])
    np.testing.assert_allclose(peaks / peaks[0], [1, 100, 1], rtol=1e-3)
