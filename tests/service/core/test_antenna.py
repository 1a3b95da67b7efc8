"""The keys of ``[antenna]``."""

import numpy as np
import pytest

from sinclair.service import Description
from sinclair.service.core.errors import InputError

HORN = [[2e9, 60], [10e9, 12]]


def described(**antenna):
    radar = {"kind": "stepped", "band_hz": [2e9, 10e9], "steps": 101}
    return Description.from_table(radar | {"antenna": antenna})


def test_a_table_of_beamwidths_survives_being_stored():
    description = described(transmit_beamwidth_deg=HORN, receive_beamwidth_deg=40)
    assert Description.from_table(description.to_table()) == description
    found_deg = np.degrees(description.antenna.beamwidth_at([3e9, 4e9]))
    assert found_deg == pytest.approx([40, 24 * 2**0.5])


def test_keys_that_are_not_used_are_not_stored():
    assert described(beamwidth_deg=5).to_table()["antenna"] == {"beamwidth_deg": 5}


def test_an_arm_lowers_the_antenna_as_it_looks_down():
    antenna = described(beamwidth_deg=5, pivot_height_m=2, arm_m=0.8, arm_offset_m=0.1).antenna
    assert [antenna.height_at(deg) for deg in (0, 90)] == pytest.approx([1.2, 2.1])
    with pytest.raises(InputError, match="under the surface"):
        described(beamwidth_deg=5, pivot_height_m=2, arm_m=3).antenna.height_at(10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"beamwidth_deg": [[2, 60], [10, 12]]}, "frequencies in Hz"),
        ({"beamwidth_deg": [[2e9, 60], [6e9, 20]]}, "cover the band"),
        ({"beamwidth_deg": HORN[::-1]}, "rising frequency"),
        ({"beamwidth_deg": [[60, 2e9], [12, 10e9]]}, "antenna.beamwidth_deg: give an angle"),
        ({"beamwidth_deg": 0}, "antenna.beamwidth_deg: give an angle"),
        ({"toe_in_deg": 2}, "needs baseline_m"),
        ({"arm_m": 1, "height_m": 2}, "needs pivot_height_m"),
        ({"pivot_height_m": 1, "height_m": 2}, "not both"),
    ],
)
def test_an_impossible_antenna_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        described(**{"beamwidth_deg": 5} | keys)
