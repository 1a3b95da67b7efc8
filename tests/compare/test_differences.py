"""The comparison between commits notices what it is there to notice."""

import numpy as np
import pytest

from .differences import compare_arrays, compare_fields

VALUES = np.array([1.0, 100.0, np.nan])


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (np.array([1.001, 100.0, np.nan]), "off by up to 0.001"),
        (np.array([1.0, 100.0, 0.0]), "NaN"),
        (VALUES[:2], "became"),
        (None, "has gone"),
    ],
)
def test_a_changed_array_is_reported(new, words):
    assert words in compare_arrays(VALUES, new, 1e-6)


def test_rounding_is_no_change():
    assert compare_arrays(VALUES, VALUES * (1 + 1e-8), 1e-6) is None


def test_fields_may_be_added_but_not_changed_or_dropped():
    old = {"kept": [1.0, "a"], "changed": {"deep": True}, "dropped": 1}
    new = {"kept": [1.0, "a"], "changed": {"deep": False}, "added": 2}
    assert list(compare_fields(old, new, 1e-6)) == [
        "/changed/deep: True became False",
        "/dropped has gone",
    ]
