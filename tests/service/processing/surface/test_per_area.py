"""A calibration against a known surface, used at another height and incidence."""

import dataclasses

import numpy as np
import pytest

from sinclair.service.campaign import calibrate_simulator
from sinclair.service.core.errors import InputError
from sinclair.service.simulator import Surface, make_simulator

from ..making import named, watch

GROUND = {"sigma0_db": -12, "vv_db": 3, "hv_db": -13}
GROUND_DB = [[-12, -25], [-25, -9]]
MOVED = {"height_m": 9, "incidence_deg": 55}  # the radar was calibrated at 6 m and 75°


@pytest.fixture(scope="module")
def calibration():
    return calibrate_simulator(make_simulator("chirp35"), "distributed_target")


@pytest.fixture(scope="module")
def moved():
    watched = watch("chirp35", 512, Surface(**GROUND, **MOVED))
    description = watched.simulator.description
    antenna = description.antenna.model_copy(update=MOVED)
    return watched, description.model_copy(update={"antenna": antenna})


def test_it_converts_to_another_geometry(calibration, moved):
    watched, description = moved
    row = watched.one(product="sigma0", calibration=calibration, description=description)
    np.testing.assert_allclose(named(row)["sigma0_db"], GROUND_DB, atol=0.5)
    assert row.extras["height_m"][0] == pytest.approx(9, abs=0.05)


def test_one_that_noted_no_geometry_refuses_another(calibration, moved):
    watched, description = moved
    noted = ("incidence_deg", "echo_area_m2", "range_m")
    inputs = [{k: v for k, v in step.items() if k not in noted} for step in calibration.inputs]
    older = dataclasses.replace(calibration, inputs=inputs)
    with pytest.raises(InputError, match="holds for its own surface"):
        watched.one(product="sigma0", calibration=older, description=description)
    unstated = watched.one(product="sigma0", calibration=older)
    assert np.isnan(named(unstated)["sigma0_db"]).all()
    assert "calibration_geometry" in [warning.code for warning in unstated.warnings]
    own = watch("chirp35", 256, Surface(**GROUND)).one(product="sigma0", calibration=older)
    np.testing.assert_allclose(named(own)["sigma0_db"], GROUND_DB, atol=0.5)
