import dataclasses
import time

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.core.programme import Programme
from sinclair.service.core.schema import validate
from sinclair.service.live.config import Config
from tests.service.processing.making import ANALYSER

from .seasons import NEAR, START_S, frames, make_rows


def seconds(rows):
    return [row.time_ns / 1e9 - START_S for row in rows]


def hh(rows, product="power"):
    return [abs(row.result.data[0, 1, 0, 0]) for row in rows]


@pytest.mark.parametrize("seed", range(3))
def test_a_row_is_the_mean_of_its_interval_however_the_frames_arrive(seed):
    chance = np.random.default_rng(seed)
    times, levels = np.sort(chance.uniform(0, 300, 80)), chance.uniform(1, 1.5, 80)
    whole, cuts = frames(times, levels), [0, *sorted(set(chance.integers(1, 80, 9).tolist())), 80]
    rows = make_rows(map(whole.cut, cuts[:-1], cuts[1:]), **NEAR)
    minutes = [times // 60 == minute for minute in range(5)]
    np.testing.assert_allclose(hh(rows), [np.mean(levels[m] ** 2) for m in minutes], rtol=1e-4)
    np.testing.assert_allclose(seconds(rows), [times[m][0] for m in minutes], atol=1e-5)
    assert [row.result.stamps.frames[0] for row in rows] == [m.sum() for m in minutes]
    assert not any(row.result.stamps.flags[0] for row in rows)


def test_looks_and_single_frames_take_the_start_of_each_interval():
    block = frames(np.arange(0, 120, 10), 1 + np.arange(12) / 100)
    two = make_rows([block.cut(0, 3), block.cut(3)], looks=2, **NEAR)
    np.testing.assert_allclose(hh(two), [(1 + 1.01**2) / 2, (1.06**2 + 1.07**2) / 2], rtol=1e-4)
    first = make_rows([block], product="matrices", processing={"average": 2}, **NEAR)
    np.testing.assert_allclose(hh(first, "matrices"), [1.005, 1.065], rtol=1e-4)
    assert seconds(two) == seconds(first) == [0, 60]


@pytest.mark.parametrize("product", ["power", "matrices"])
def test_each_pointing_has_its_own_row(product):
    description = ANALYSER.model_copy(update={"programme": Programme(incidence_deg=(30, 50))})
    pointing = np.radians([[0, -60]] * 3 + [[0, -40]] * 3)
    block = dataclasses.replace(frames(range(6), [1, 1, 1, 2, 2, 2]), pointing_rad=pointing)
    rows = make_rows([block], description=description, product=product, **NEAR)
    np.testing.assert_allclose(hh(rows, product), [1, 4 if product == "power" else 2], rtol=1e-4)
    np.testing.assert_allclose(
        [row.result.stamps.pointing_rad[0, 1] for row in rows], pointing[::3, 1]
    )


def test_a_bad_stamp_neither_starts_a_row_nor_goes_unflagged():
    block = frames([0, 10, -9e8, 30])
    [row] = make_rows([dataclasses.replace(block, flags=np.uint8([0, 0, 64, 0]))], **NEAR)
    assert (row.result.stamps.frames[0], row.result.stamps.flags[0] & 64) == (4, 64)


def test_frames_without_a_date_are_dated_as_they_come():
    before = time.time_ns()
    [row] = make_rows([dataclasses.replace(frames([0]), time_ns=np.array([5]))], **NEAR)
    assert before <= row.time_ns <= time.time_ns()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"archive": [{"product": "sigma", "every_s": 60}]}, "no product is named 'sigma'"),
        ({"archive": [{"product": "power"}]}, "every_s is missing"),
        ({"archive": [{"product": "power", "every_s": 0}]}, "every_s"),
        ({"archive": [{"product": "power", "every_s": 1, "name": "../a"}]}, "name"),
        ({"archive": [{"product": "power", "every_s": 1}] * 2}, "two series are called power"),
        ({"record": {"every_s": 60}}, "both every_s and for_s"),
        ({"record": {"every_s": 60, "for_s": 61}}, "longer than every_s"),
    ],
)
def test_a_wrong_configuration_is_refused_with_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        validate(Config, {"radars": [{"id": "a", "source": {"kind": "ingest"}, **keys}]}, "here")
