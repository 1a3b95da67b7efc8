import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.dsp import Quality
from sinclair.service.core.description import Description, Scan
from sinclair.service.core.errors import InputError

from .making import CELL_M, RADAR, named, outputs, speckle, sweeps

AT_TARGET = {"start_m": 19.5 * CELL_M, "stop_m": 20.5 * CELL_M}


def test_covariance_is_the_mean_over_each_set_of_looks():
    matrices = speckle(10)
    made = outputs([sweeps(matrices, sequence=7)], product="covariance", looks=4, **AT_TARGET)
    for output, start in zip(made, (0, 4, 8), strict=True):
        vectors = matrices[start : start + 4].reshape(-1, 4)
        expected = vectors.T @ vectors.conj() / len(vectors)
        np.testing.assert_allclose(output.data[0, 0], expected, atol=1e-4)
    stamps = [
        (o.stamps.sequence[0], o.stamps.end, o.stamps.flags[0], o.stamps.looks[0]) for o in made
    ]
    short = (15, 17, Quality.INCOMPLETE, 2)
    assert stamps == [(7, 11, 0, 4), (11, 15, 0, 4), short]


def test_every_measure_of_a_known_mixture():
    # Three looks at a sphere for one at a dihedral, whose hh and vv are opposed.
    block = sweeps([np.eye(2)] * 3 + [np.diag([1, -1])])

    def made(product, **options):
        return outputs([block], product=product, **AT_TARGET, **options)[0]

    close = {"atol": 1e-4}
    np.testing.assert_allclose(made("power").data[0, 0], np.eye(2), **close)
    np.testing.assert_allclose(made("pauli").data[0, 0], [1.5, 0.5, 0], **close)
    np.testing.assert_allclose(made("coherency").data[0, 0], np.diag([1.5, 0.5, 0]), **close)
    np.testing.assert_allclose(made("mueller").data[0, 0], np.diag([1, 1, 0.5, 0.5]), **close)
    np.testing.assert_allclose(made("decomposition").data[0, 0], [0.51186, 1, 22.5], **close)
    np.testing.assert_allclose(made("phase").data[0, 0, :2], [0.5, 0], **close)
    circular = made("synthesis", transmit_ellipticity_deg=45)
    opposite = made("synthesis", transmit_ellipticity_deg=45, receive_ellipticity_deg=-45)
    np.testing.assert_allclose([circular.data[0, 0], opposite.data[0, 0]], [0.25, 0.75], **close)
    np.testing.assert_allclose(made("signature").data[0, 0, :, 27, 9], [0.75, 0.25], **close)


def test_faraday_rotation_is_in_degrees_one_way():
    cos, sin = np.cos(np.radians(6)), np.sin(np.radians(6))
    [output] = outputs([sweeps([[[cos, -sin], [sin, cos]]])], product="faraday", **AT_TARGET)
    assert output.data[0, 0] == pytest.approx(3, abs=1e-3)


def test_merged_cells_give_their_mean_at_their_mean_range():
    block = sweeps(speckle(3))
    [fine], [coarse] = (outputs([block], product="power", range_looks=n) for n in (1, 10))
    np.testing.assert_allclose(coarse.data[0, 2], fine.data[0, 20:30].mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(coarse.form.axes["range_m"].values[-2:] / CELL_M, [54.5, 61.5])


@given(st.lists(st.integers(1, 23), max_size=6, unique=True), st.sampled_from([1, 3]))
def test_numbers_do_not_depend_on_how_frames_arrive(cuts, average):
    block, edges = sweeps(speckle(24)), sorted(cuts)
    pieces = [block.cut(a, b) for a, b in zip([0, *edges], [*edges, 24], strict=True)]
    options = {"product": "mueller", "looks": 5, "average": average}
    whole, parted = ([o.data for o in outputs(blocks, **options)] for blocks in ([block], pieces))
    np.testing.assert_array_equal(whole, parted)


def test_flagged_frames_are_left_out_and_told_of():
    matrices = np.array([np.eye(2) * level for level in (500, 1, np.nan, 3, 500)])
    [output] = outputs([sweeps(matrices)], product="power", **AT_TARGET)
    assert output.data[0, 0, 0, 0] == pytest.approx(5, rel=1e-4)
    assert output.stamps.looks.tolist() == [2]
    assert output.stamps.flags[0] == Quality.CLIPPED | Quality.NOT_FINITE | Quality.INCOMPLETE


@pytest.mark.parametrize(("level", "power"), [(500, 250_000), (np.nan, np.nan)])
def test_with_no_clean_frame_the_result_is_the_clipped_ones_or_nan(level, power):
    [output] = outputs([sweeps([np.eye(2) * level] * 2)], product="power", **AT_TARGET)
    assert output.data[0, 0, 0, 0] == pytest.approx(power, rel=1e-4, nan_ok=True)
    assert output.stamps.flags[0] & (Quality.CLIPPED | Quality.NOT_FINITE)


def test_an_average_runs_on_across_a_gap_but_not_across_a_restart():
    blocks = [sweeps(speckle(2), sequence=sequence) for sequence in (10, 13, 0)]
    made = outputs(blocks, product="power", looks=8)
    assert [(o.stamps.sequence[0], o.stamps.looks[0]) for o in made] == [(10, 4), (0, 2)]
    assert made[0].stamps.flags[0] == Quality.INCOMPLETE


SCANNER = Description(
    radar=RADAR,
    scan=Scan(
        azimuth_deg=(-10, 10),
        azimuth_steps=3,
        elevation_deg=(0, 5),
        elevation_steps=2,
        frames_per_step=2,
    ),
)


def test_a_scan_puts_each_frame_where_it_pointed():
    levels = np.arange(1.0, 17)
    block = sweeps(levels[:, None, None] * np.eye(2))
    whole, begun = outputs([block], SCANNER, product="scan", **AT_TARGET)
    expected = (levels[:12] ** 2).reshape(2, 3, 2).mean(axis=2)
    np.testing.assert_allclose(whole.data[0, :, :, 0, 0, 0], expected, rtol=1e-4)
    assert np.isnan(begun.data[0, :, :, 0, 0, 0]).tolist() == [[False, False, True], [True] * 3]
    assert (whole.stamps.flags[0], begun.stamps.flags[0]) == (0, Quality.INCOMPLETE)


def test_a_scan_follows_the_pointing_that_frames_carry():
    pointing = np.radians([[9, 4.2], [349, 0], [40, 0]])
    block = dataclasses.replace(sweeps([np.eye(2) * n for n in (1, 2, 3)]), pointing_rad=pointing)
    [image] = outputs([block], SCANNER, product="scan", **AT_TARGET)
    expected = [[4, np.nan, np.nan], [np.nan, np.nan, 1]]
    np.testing.assert_allclose(image.data[0, :, :, 0, 0, 0], expected, rtol=1e-4)


def test_a_coherent_average_may_not_mix_pointings():
    with pytest.raises(InputError, match="mix pointings"):
        outputs([], SCANNER, product="scan", average=3)


def test_no_rows_give_nan_and_not_an_error():
    [output] = outputs([sweeps(speckle(4))], product="row_loss")
    assert np.isnan(named(output)["loss_db"]).all()
