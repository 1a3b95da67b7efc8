"""Products share one pass over the samples. Neither the plan nor their order changes a number."""

import itertools

import numpy as np
import pytest

from sinclair.service.core.setup import Setup
from sinclair.service.processing import Batch, Chain, stages
from sinclair.service.processing.multilook import looks
from sinclair.service.processing.planner import merge_plans
from sinclair.service.processing.products import ProductRequest, make_product

from . import field
from .field import CALIBRATION, TOWER

NARROW = {"start_m": 1, "stop_m": 3}
REQUESTS = (NARROW, {"product": "power", "looks": 16}, {"product": "point"}, {"snr": True})


@pytest.fixture
def batch():
    samples = np.random.default_rng(0).standard_normal((32, 2, 2, 2 * TOWER.radar.steps), "f4")
    samples[20] *= 30  # RFI
    return Batch(field.block(samples.view("c8")), Chain(TOWER, Setup(calibration=CALIBRATION)))


def feed_together(batch, requests):
    products = [make_product(ProductRequest(**request), batch.chain) for request in requests]
    planned = batch.with_plan(merge_plans(product.plan for product in products))
    return [list(product.feed(planned)) for product in products]


@pytest.mark.parametrize(
    ("requests", "cells"), [([NARROW], (7, 21)), (REQUESTS, (0, 512)), (REQUESTS[::-1], (0, 512))]
)
def test_one_pass_keeps_only_the_cells_that_some_product_wants(batch, monkeypatch, requests, cells):
    passes, fused = [], stages.profiles_with_zone_powers

    def counted(processor, samples, span, *rest):
        passes.append((len(samples), span.start, span.stop))
        return fused(processor, samples, span, *rest)

    def unfused(samples, *arguments, **options):
        assert len(samples) == 1, "only the frame with RFI may be transformed again"
        return profiles(samples, *arguments, **options)

    profiles = batch.chain.processor.profiles
    monkeypatch.setattr(stages, "profiles_with_zone_powers", counted)
    monkeypatch.setattr(batch.chain.processor, "profiles", unfused)
    feed_together(batch, requests)
    assert passes == [(32, *cells)]


def test_products_give_the_same_rows_in_any_order_and_company(batch):
    alone = [feed_together(batch, [request])[0] for request in REQUESTS]
    assert any(result.stamps.flags.any() for result in alone[0])
    for order in itertools.permutations(range(len(REQUESTS))):
        together = feed_together(batch, [REQUESTS[place] for place in order])
        for place, results in zip(order, together, strict=True):
            for expected, result in zip(alone[place], results, strict=True):
                np.testing.assert_array_equal(result.data, expected.data)
                np.testing.assert_array_equal(result.stamps.flags, expected.stamps.flags)


def test_products_whose_rows_coincide_add_their_looks_once(batch, monkeypatch):
    calls, add = [], looks.sum_looks
    monkeypatch.setattr(looks, "sum_looks", lambda *given: calls.append(1) or add(*given))
    names = ("covariance", "mueller", "decomposition")
    made = feed_together(batch, [{"product": name, "looks": 16, **NARROW} for name in names])
    assert [len(results) for results in made] == [2, 2, 2]
    assert len(calls) == 2
