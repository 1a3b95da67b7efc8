import dataclasses
import json
from datetime import timedelta

import numpy as np
import pytest

from sinclair.clients import History
from sinclair.service import InputError, open_dataset
from sinclair.service.core.programme import Programme
from sinclair.service.io.archive import selection
from sinclair.service.io.archive.query import Query, read_history
from tests.service.offline.files import gain
from tests.service.processing.making import ANALYSER, CELL_M, with_budget

from .seasons import DAY_S, NEAR, START, START_S, fill, frames, keep, make_rows

SECONDS = np.delete(60 * np.arange(5 * 1440), slice(2000, 3000))
VALUES = np.random.default_rng(0).uniform(1, 2, (len(SECONDS), 3, 2, 2)).astype(np.float32)
VALUES[4321, 1, 0, 1] = 50


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    [row] = make_rows([frames([0])], **NEAR)
    return fill(tmp_path_factory.mktemp("a") / "power", row, SECONDS, VALUES)


def read(folder, **asked):
    return History.decode(read_history(folder, Query(**asked)).encode())


def places(history):
    return SECONDS.searchsorted(history.arrays["time_s"].data - START_S)


@pytest.mark.parametrize("seed", range(8))
def test_any_span_gives_exactly_its_rows(days, seed):
    start_s, stop_s = np.sort(np.random.default_rng(seed).integers(-999, 15_000, 2)) * 30
    history = read(days, start=START + timedelta(seconds=int(start_s)), stop=START_S + int(stop_s))
    inside = (start_s <= SECONDS) & (stop_s > SECONDS)
    np.testing.assert_array_equal(history, VALUES[inside])
    assert (history.header["rows"], history.header["thinned"]) == (inside.sum(), False)


@pytest.mark.parametrize("points", [1, 7, 500])
def test_thinning_gives_true_rows_and_loses_no_peak(days, points):
    history = read(days, points=points)
    assert 0.85 * points <= len(history) <= points
    np.testing.assert_array_equal(history, VALUES[places(history)])
    for name, choose in (("most", np.maximum), ("least", np.minimum)):
        np.testing.assert_array_equal(
            history.arrays[name].data, choose.reduceat(VALUES, places(history))
        )
    assert history.arrays["rows"].data.sum() == history.header["rows"] == len(SECONDS)


def test_a_vast_span_is_sampled(days, monkeypatch):
    monkeypatch.setattr(selection, "_MOST_SCANNED_BYTES", 1000)
    history = read(days, points=100)
    assert 85 <= len(history) <= 100
    np.testing.assert_array_equal(history, VALUES[places(history)])
    assert "most" not in history.arrays


def test_thinning_passes_over_a_faulty_row_and_says_that_it_was_there(tmp_path):
    rows = make_rows([frames([0, 60, 120, 180], [200, 1, 2, 3])], product="matrices", **NEAR)
    history = read(keep(tmp_path / "s", rows), points=2)
    np.testing.assert_allclose(abs(history.data[:, 1, 0, 0]), [1, 2], rtol=1e-4)
    assert history.flags.tolist() == [0, 0]
    assert history.arrays["flags_seen"].data.tolist() == [1, 0]


def test_each_row_says_what_made_it_and_a_change_at_midnight_is_an_event(tmp_path):
    keep(tmp_path / "s", make_rows([frames([0, 60])], None, **NEAR))
    folder = keep(tmp_path / "s", make_rows([frames([3 * DAY_S])], gain(2), **NEAR))
    history = read(folder)
    assert history.arrays["power"].units == "mixed"
    assert [history.setup_of(row)["calibration_id"] for row in (1, 2)] == [None, gain(2).id]
    assert "uncalibrated" in repr(history)
    later = read(folder, start=START + timedelta(days=3))
    assert (later.arrays["power"].units, later.warnings) == ("m^2", [])
    assert [event["message"] for event in later.events] == [
        f"the calibration changed from none to {gain(2).id}"
    ]


def test_rows_on_an_older_axis_keep_their_ranges(tmp_path):
    keep(tmp_path / "s", make_rows([frames([0])], **NEAR))
    span = {"start_m": 15.9 * CELL_M, "stop_m": 24.1 * CELL_M}
    folder = keep(tmp_path / "s", make_rows([frames([60])], processing={"padding": 2}, **span))
    whole = open_dataset(folder)
    hh = whole["power"].sel(receive="h", transmit="h")
    np.testing.assert_allclose(hh.sel(range_m=20 * CELL_M, method="nearest"), 1, rtol=1e-4)
    assert np.isnan(hh[0, 0])
    assert "range_m axis changed" in whole.attrs["warnings"][0]
    assert json.loads(whole.attrs["events"])[0]["kind"] == "settings"


def test_another_product_under_the_same_name_is_not_mixed_in(tmp_path):
    keep(tmp_path / "s", make_rows([frames([0])], product="matrices", **NEAR))
    history = read(keep(tmp_path / "s", make_rows([frames([60])], **NEAR)))
    assert (len(history), history.header["product"]) == (1, "power")
    assert "left out" in history.warnings[0]


def test_a_picture_s_merged_cells_keep_the_echo_where_it_was(tmp_path):
    history = read(keep(tmp_path / "s", make_rows([frames([0])], product="matrices")), cells=10)
    level = abs(history.data[0, :, 0, 0])
    assert (len(level), level.max()) == (10, pytest.approx(1, 1e-4))
    assert abs(history.axis("range_m")[level.argmax()] / CELL_M - 20) <= 3.001


def test_one_pointing_can_be_chosen(tmp_path):
    description = ANALYSER.model_copy(update={"programme": Programme(incidence_deg=(30, 50))})
    pointing = np.radians([[0, -60.1], [0, -40]] * 2)
    block = dataclasses.replace(frames([0, 1, 60, 61], [1, 2, 3, 4]), pointing_rad=pointing)
    folder = keep(tmp_path / "s", make_rows([block], description=description, **NEAR))
    history = read(folder, elevation_deg=-60)
    np.testing.assert_allclose(history.data[:, 1, 0, 0], [1, 9], rtol=1e-4)
    assert history.header["pointings_deg"] == [[0, -60], [0, -40]]


def test_no_rows_and_too_many(days, tmp_path):
    assert read(days, stop=START, points=5).to_xarray()["power"].shape == (0, 3, 2, 2)
    assert read(tmp_path / "never", points=5).to_xarray().sizes["time"] == 0
    with pytest.raises(InputError, match="fewer points"):
        read_history(days, Query(), 1e5)
    with pytest.raises(InputError, match="covers only"):
        read(days, start_m=500)
    with pytest.raises(InputError, match="stop is before start"):
        open_dataset(days, start="2024-01-02", stop=np.datetime64("2024-01-01"))


def test_a_series_from_before_the_intervals_carries_on_with_them(tmp_path):
    old, new = make_rows([frames([0, 60], [1, 2])], with_budget(gain_db=0.5), **NEAR)
    form = old.result.form
    kept = {name: extra for name, extra in form.extras.items() if name not in ("low_db", "high_db")}
    form = dataclasses.replace(form, extras=kept)
    extras = {name: old.result.extras[name] for name in kept}
    result = dataclasses.replace(old.result, form=form, extras=extras)
    keep(tmp_path, [old._replace(head=dataclasses.replace(old.head, form=form), result=result)])
    with open_dataset(keep(tmp_path, [new])) as series:
        assert np.isfinite(series["power"]).all() and np.isnan(series["high_db"][0]).all()
        np.testing.assert_array_equal(series["high_db"][1], new.result.extras["high_db"][0])
        assert np.isfinite(series["high_db"][1]).any()
