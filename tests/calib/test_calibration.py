import contextlib
import dataclasses
import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.calib import Calibration, CalibrationInputError, Distortion, solve_isolated_antenna
from sinclair.calib.report import Report
from tests.calib.cases import Isolated
from tests.models.distortion import random_radar
from tests.models.physics import phasor

SAMPLE, SECOND_SAMPLE = (
    (Path(__file__).parents[1] / "samples" / version / "calibration.json").read_text("utf-8")
    for version in ("v1", "v2")
)
MINIMAL = {
    "format": "sinclair-calibration",
    "version": 1,
    "receive": [[2, 0], [0, [0, 1]]],
    "transmit": [[1, 0], [0, 1]],
}
pytestmark = pytest.mark.filterwarnings("error")


def test_the_first_versions_file_still_opens_and_keeps_its_id():
    calibration = Calibration.from_json(SAMPLE)
    assert calibration.id == "c95cb7e20d457254"
    assert calibration.created == datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
    assert (calibration.band_hz, calibration.reference) == ((34e9, 35e9), 0.5 - 0.25j)
    np.testing.assert_allclose(calibration.distortion.receive[0], [[2, 0.2], [-0.1j, 1.6j]])
    np.testing.assert_allclose(calibration.distortion.transmit[2], [[1, 0.08], [0.08, 1]])
    np.testing.assert_allclose(calibration.wave_plates[1], phasor(0, -93))
    assert "(SIMULATED)" in calibration.summary()
    assert "-85.00 ±" in calibration.summary()
    assert calibration.to_dict() == json.loads(SAMPLE)


def test_the_second_versions_file_opens_with_its_doubts_and_keeps_its_id():
    calibration = Calibration.from_json(SECOND_SAMPLE)
    assert calibration.id == "cb9ef76ee16d2aa7" and calibration.to_dict() == json.loads(
        SECOND_SAMPLE
    )
    assert calibration.instrument == {"range_offset_m": pytest.approx(1.5, abs=0.01)}
    assert not calibration.tests[0]["passed"] and "FAILED" in calibration.warnings[0]
    assert "range_offset_m = 1.49" in calibration.summary() and calibration.notes
    assert calibration.interval_db()[0, 1] == calibration.uncertainty["interval_db"]["hv"]
    # Only terms that change numbers shut an older release out.
    assert dataclasses.replace(calibration, instrument={}).to_dict()["version"] == 1


def test_warning_codes_stand_beside_the_warnings_or_are_unclassified():
    stored = Calibration.from_json(SECOND_SAMPLE)
    assert stored.warning_codes == ("unclassified",) * len(stored.warnings) != ()
    report = {"warnings": ["One.", "Two."], "warning_codes": ["one", "two"]}
    coded = Calibration.from_dict(MINIMAL | {"report": report})
    assert Calibration.from_json(coded.to_json()).warning_codes == ("one", "two")
    # A program that knows nothing of codes may add a warning of its own.
    edited = dataclasses.replace(coded, report=report | {"warnings": ["Mine.", "One.", "Two."]})
    assert edited.warning_codes == ("unclassified",) * 3
    assert Calibration.from_dict(MINIMAL).warning_codes == ()


def test_the_typed_report_writes_the_json_that_it_read():
    stored = json.loads(SECOND_SAMPLE)["report"]
    report = Report.from_dict(stored)
    assert report.uncertainty.interval_db.hv == stored["uncertainty"]["interval_db"]["hv"]
    assert report.parameters[0].db == tuple(stored["parameters"][0]["db"])
    # A test's further figures are the campaign's, and are only written.
    tests = [{key: test[key] for key in ("name", "passed", "detail")} for test in stored["tests"]]
    codes = ["unclassified"] * len(stored["warnings"])
    assert report.to_dict() == stored | {"tests": tests, "warning_codes": codes}


def test_the_interval_counts_what_leaks_into_a_weak_element():
    figures = {"interval_db": {"hh": 0.3, "hv": 0.3, "vh": 0.3, "vv": None}, "leakage_db": -40}
    calibration = Calibration.from_dict(
        MINIMAL | {"report": {"uncertainty": figures | {"terms": []}}}
    )
    found = calibration.interval_db([[[1, 0.01], [0.1, 0]]])[0]
    assert found[0, 1] == pytest.approx(np.hypot(0.3, 6.0206), abs=1e-3) and np.isnan(found[1, 1])
    assert found[0, 0] == pytest.approx(0.3, abs=1e-3)
    assert np.isnan(Calibration.from_dict(MINIMAL).interval_db(np.eye(2))).all()
    with pytest.raises(CalibrationInputError, match=r"report\.uncertainty"):
        Calibration.from_dict(MINIMAL | {"report": {"uncertainty": {"interval_db": 3}}})


def test_a_hand_written_file_loads_and_has_a_steady_id():
    calibration = Calibration.from_dict(MINIMAL)
    assert np.array_equal(calibration.distortion.receive, np.diag([2, 1j]))
    assert (calibration.method, calibration.created, calibration.band_hz) == ("manual", None, None)
    assert "errors are not known" in calibration.summary()
    assert calibration.transmitted(["v"]) is None
    calibration.check({"kind": "anything"}, [1.0, 1e12])
    shouted = {key.upper(): value for key, value in MINIMAL.items()}
    for text in (calibration.to_json(), "\ufeff" + json.dumps(shouted)):
        assert Calibration.from_json(text).id == calibration.id


def test_the_id_follows_the_content_and_not_its_spelling():
    calibration = Calibration.from_json(SAMPLE)
    as_a_browser_writes = SAMPLE.replace("-0.0,", "0,").replace(".0,", ",").replace(".0]", "]")
    assert Calibration.from_json(as_a_browser_writes) == calibration
    changes = [{"name": "x"}, {"simulated": False}, {"units": "area"}, {"reference": 1}, {}]
    assert len({dataclasses.replace(calibration, **each) for each in changes}) == 5


def test_other_settings_and_other_bands_are_refused():
    made_for = {"kind": "fmcw", "carrier_hz": 3.315e9, "channels": ("hh",), "polarizer": {"n": 32}}
    flat = Distortion(np.eye(2), np.eye(2))
    calibration = Calibration(flat, settings=made_for, band_hz=(3.3e9, 3.33e9))
    calibration.check(made_for | {"channels": ["hh"], "added_later": 1}, [3.3e9, 3.33e9])
    with pytest.raises(
        CalibrationInputError, match=r"carrier_hz was 3315000000\.0 and is 3320.*polarizer"
    ):
        calibration.check(made_for | {"carrier_hz": 3.32e9, "polarizer": {"n": 64}})
    with pytest.raises(CalibrationInputError, match=r"3\.34 GHz reaches outside"):
        calibration.check(made_for, [3.3e9, 3.34e9])


def test_a_long_band_is_thinned_in_the_report_but_not_in_the_distortion():
    band_hz, case = np.linspace(1e9, 2e9, 3000), Isolated()
    radar = case.constrain(random_radar(np.random.default_rng(0), frequency_hz=band_hz))
    calibration = case.solve(case.observe(radar), frequency_hz=band_hz).calibration()
    reported_hz = calibration.report["frequency_hz"]
    assert (len(reported_hz), reported_hz[0], reported_hz[-1]) == (1024, 1e9, 2e9)
    assert len(calibration.distortion.receive) == 3000
    with pytest.raises(CalibrationInputError, match="needs frequency_hz"):
        case.solve(case.observe(radar)).calibration()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2, "novelty": 1}, "newer"),
        ({"version": "1"}, "version must be a number"),
        ({"format": "other"}, "not a calibration"),
        ({"recieve": 1}, "did you mean 'receive'"),
        ({"transmit": None}, r"transmit must have shape \[2\]\[2\]"),
        ({"receive": [[1, 1], [1, 1]]}, "receive is singular"),
        ({"receive": [[float("nan"), 0], [0, 1]]}, "receive is not finite"),
        ({"receive": [[10**400, 0], [0, 1]]}, "receive is not finite"),
        ({"receive": [["1", 0], [0, 1]]}, "must be a number"),
        ({"frequency_hz": [1, 2, 3]}, r"shape \[3\]\[2\]\[2\]"),
        ({"frequency_hz": [1] * 131_073}, "131072"),
        ({"band_hz": [2, 1]}, "band_hz"),
        ({"created": "yesterday"}, "created"),
        ({"created": "0001-01-01T00:00:00+01:00"}, "created"),
        ({"units": ["area"]}, "units must be one of"),
        ({"name": "x" * 201}, "limit of 200"),
        ({"name": "\ud800"}, "Unicode"),
        ({"reference": [0, 0]}, "reference"),
        ({"wave_plates": [0, 0]}, "wave_plates"),
        ({"settings": {"a": float("inf")}}, "not finite"),
        ({"inputs": json.loads("[" * 30 + "]" * 30)}, "16 levels"),
        ({"report": {"isolation_db": ["<b>"]}}, "report.isolation_db"),
        ({"report": {"parameters": [{"name": "gain"}]}}, r"report.parameters\[0\]"),
        ({"report": {"uncertainty": None}}, "report.uncertainty must be an object"),
        ({"report": {"tests": [{"name": "a", "passed": 1, "detail": ""}]}}, "passed cannot be"),
    ],
)
def test_each_fault_is_named(change, message):
    with pytest.raises(CalibrationInputError, match=message):
        Calibration.from_json(json.dumps(MINIMAL | change))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "", "not valid JSON"),
        (lambda: b"\xff\xfe\xfd", "not valid JSON"),
        (lambda: SAMPLE[:900], "not valid JSON"),
        (lambda: "[]", "JSON object"),
        (lambda: '{"version": 1, "version": 1}', "twice"),
        (lambda: "[" * 100_000, "too deeply"),
        (lambda: " " * (64 * 2**20 + 1), "64 MiB"),
    ],
)
def test_text_that_is_no_calibration(make, message):
    with pytest.raises(CalibrationInputError, match=message):
        Calibration.from_json(make())


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


@settings(max_examples=200)
@given(st.booleans(), st.lists(st.integers(0, 99), min_size=1, max_size=6), JSON)
def test_any_damage_is_refused_clearly_or_is_harmless(second, path, value):
    content = inner = json.loads(SECOND_SAMPLE if second else SAMPLE)
    for index in path:
        if not isinstance(inner, dict | list) or not inner:
            break
        keys = list(inner) if isinstance(inner, dict) else range(len(inner))
        parent, key = inner, keys[index % len(keys)]
        inner = parent[key]
    parent[key] = value
    try:
        calibration = Calibration.from_json(json.dumps(content))
    except CalibrationInputError:
        return
    assert Calibration.from_json(calibration.to_json()).id == calibration.id
    assert calibration.id in calibration.summary()
    assert calibration.interval_db(np.eye(2)).shape == (2, 2)
    wanted_hz = [35.01e9 if second else 34.2e9]
    with contextlib.suppress(CalibrationInputError):
        assert np.isfinite(calibration.distortion.correction(wanted_hz)).all()
        calibration.transmitted(["v"], wanted_hz)


def test_a_repr_is_one_short_line_that_says_what_matters():
    frequency_hz = np.linspace(34.8e9, 35.3e9, 2001)
    sphere = np.tile(np.eye(2), (2001, 1, 1))
    solution = solve_isolated_antenna(sphere, 1, sphere + 1, frequency_hz=frequency_hz)
    band = "at 2001 frequencies from 34.8 GHz to 35.3 GHz"
    assert repr(solution.distortion) == f"<Distortion {band}>"
    assert repr(solution) == (
        f"<Solution by isolated_antenna {band}; left open: cross_pol_sign; "
        "warnings: calibration_errors_unknown>"
    )
    stored = solution.calibration(name="Roof", simulated=True)
    assert repr(stored) == (
        f"<Calibration {stored.id} 'Roof' by isolated_antenna {band}, simulated, 1 warning>"
    )
    flat = Distortion([[1 / 3, -0.0], [0.5j, 2 - 1j]], np.eye(2))
    assert repr(flat) == (
        "<Distortion with receive [[0.3333, 0], [0+0.5j, 2-1j]] and transmit [[1, 0], [0, 1]]>"
    )
