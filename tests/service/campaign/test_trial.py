"""A few campaigns of the field trial, scored on the interval that the output file states.

``tests/benchmarks/bench_field.py`` runs enough of them to measure the rates.
"""

import pytest

from tests.trial.campaigns import METHODS, run

ISOLATED, SYLVESTER = map(list(METHODS).index, ("isolated_antenna", "sylvester"))


def test_careful_campaigns_by_every_method_seldom_warn_and_lie_inside_their_intervals():
    outcomes = [run(seed, 0) for seed in range(14, 14 + len(METHODS))]
    assert sum(bool(each.warnings) for each in outcomes) <= 1  # a few in a hundred do warn
    assert not any(each.outside for each in outcomes)
    assert max(abs(each.error_db).max() for each in outcomes) < 1


@pytest.mark.parametrize(
    ("seed", "faults"),
    [
        (ISOLATED, ["risen_surface", "two_horns"]),
        (SYLVESTER, ["volume", "extra_cable"]),
        (ISOLATED + 7, ["short_range", "leakage"]),
        (ISOLATED + 14, ["low_snr", "iq_imbalance"]),
    ],
)
def test_a_fault_that_can_be_put_right_leaves_the_truth_inside_the_interval(seed, faults):
    outcome = run(seed, faults)
    assert outcome.error_db is not None and not outcome.outside
    assert abs(outcome.error_db[0]) < 0.5


def test_a_fault_that_cannot_be_put_right_is_not_silent():
    outcome = run(ISOLATED, ["roll_sense"])
    assert outcome.outside and "verification_failed" in outcome.codes


def test_the_ringing_at_the_ends_of_a_real_sweep_is_not_taken_for_the_radars_response():
    outcome = run(24_214, 0)  # an FM-CW radar in grass, whose sphere rings by its whole amplitude
    assert (outcome.radar, outcome.warnings, outcome.outside) == ("Switched", [], False)
