"""A risen surface before each kind of simulated radar, with other targets in the search."""

import numpy as np
import pytest

from sinclair.service.simulator import Sphere, Surface, Trihedral

from ..making import named, watch

GROUND = {"sigma0_db": -12, "vv_db": 3, "hv_db": -13}
GROUND_DB = [[-12, -25], [-25, -9]]


@pytest.mark.parametrize(
    ("name", "height_m", "options"),
    [("chirp35", 5, {}), ("chirp35", 5, {"doppler": True, "average": 16}), ("cor", 7, {})],
)
def test_a_sphere_and_a_passing_vehicle_are_left_out(name, height_m, options):
    vehicle = Trihedral(edge_m=0.1, range_m=29, velocity_m_s=1, travel_m=10)
    targets = Surface(**GROUND, height_m=height_m), Sphere(diameter_m=0.3, range_m=10), vehicle
    row = watch(name, 256, *targets, random_phase=name == "cor").one(product="sigma0", **options)
    np.testing.assert_allclose(np.diag(named(row)["sigma0_db"]), np.diag(GROUND_DB), atol=0.5)
    assert row.extras["height_m"][0] == pytest.approx(height_m, abs=0.05)
    assert row.warnings == ()


@pytest.mark.parametrize("steady", [False, True])
def test_an_fmcw_radars_delay_line_is_not_the_surface(steady):
    """The delay line shows at 379 m, which is nearer to the stated height than the surface is."""
    watched = watch("fmcw", 64, Surface(**GROUND, height_m=500, incidence_deg=0, steady=steady))
    description = watched.simulator.description
    antenna = description.antenna.model_copy(update={"height_m": 400, "incidence_deg": 0})
    description = description.model_copy(update={"antenna": antenna})
    row = watched.one(product="sigma0", description=description)
    assert row.extras["height_m"][0] == pytest.approx(500, abs=2)
    assert row.warnings == ()
