"""The reciprocity check, whose noise must follow the range law and ignore the operator's gate."""

import numpy as np
import pytest

from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.live.config import Thresholds
from sinclair.service.live.supervision.health import HealthMonitor
from sinclair.service.processing import Pipeline
from tests.models import tower
from tests.service.processing import field


def reciprocity_db(matrix, range_m, noise, **processing):
    raw = tower.echoes(np.asarray(matrix)[None, None], [range_m])
    block = field.block(tower.with_noise(np.random.default_rng(0), raw, noise))
    (batch,) = Pipeline(field.TOWER, Setup(Processing(**processing), field.CALIBRATION)).push(block)
    monitor = HealthMonitor(field.CALIBRATION, Thresholds(), lambda *event: None)
    monitor.sample(batch)
    return monitor.report().reciprocity_db


def test_noise_behind_a_narrow_gate_is_no_fault_of_reciprocity():
    assert reciprocity_db(np.zeros((2, 2)), 20, 1e-5, gate={"start_m": 18, "stop_m": 22}) is None


def test_a_near_target_is_judged_by_the_noise_at_its_own_range():
    # The target is 60 dB over its own noise, but the range law lifts far noise above it.
    found = reciprocity_db([[0.01, 0.002], [0, 0.01]], 2.0, 5e-5)
    assert found == pytest.approx(10 * np.log10(0.02 / 2.04), abs=0.2)
