"""Bad input to a campaign is one of the errors that the service reports, never one of NumPy's."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.service.campaign import Measurement, plan, solve, verify
from sinclair.service.campaign.files import run
from sinclair.service.core.errors import InputError
from sinclair.service.core.user_errors import USER_ERRORS
from tests.service.campaign.field import GENERAL, RADARS, WIRE_TEST, Site
from tests.service.campaign.test_calibrate_command import DIHEDRAL, TURNED
from tests.service.campaign.test_measuring import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SITE = Site()
TARGETS = {
    "background": '"background"',
    "sphere": '{ kind = "sphere", diameter_m = 0.3 }',
    "upright": '{ kind = "dihedral", width_m = 0.1, height_m = 0.1 }',
    "wire": '{ kind = "wire", rcs_dbsm = 0, roll_deg = 30 }',
    "scene": '"scene"',
    "surface": '{ kind = "surface", sigma0_db = -6, vv_db = 3, hv_db = -13, correlation = 0.8 }',
}
CAMPAIGNS = {
    "general": ["background", "sphere", "upright", "wire"],
    "isolated_antenna": ["sphere", "wire"],
    "sylvester": ["sphere", "scene", "upright"],
    "distributed_target": ["surface"],
    "coherent_on_receive": ["sphere", "wire"],
}


@pytest.fixture(scope="module")
def taken():
    return SITE.take([*GENERAL, WIRE_TEST])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"values": m.values[:9]}, "must have shape"),
        (lambda m: {"values": m.values[..., 0]}, "must have shape"),
        (lambda m: {"values": m.values[:0], "frequency_hz": m.frequency_hz[:0]}, "not be empty"),
        (lambda m: {"noise": m.noise[:9]}, "noise must have"),
        (lambda m: {"spectra": m.spectra[:, :100]}, "another radar"),
        (lambda m: {"range_law": "cubic"}, "range_law must be"),
    ],
)
def test_a_measurement_that_was_put_together_wrongly_is_named(taken, change, message):
    empty, sphere, *others, test = taken
    with pytest.raises(InputError, match=message):
        solve(SITE.description, "general", [empty, replace(sphere, **change(sphere)), *others])
    calibration = solve(SITE.description, "general", taken[:-1])
    with pytest.raises(InputError, match=message):
        verify(SITE.description, calibration, replace(test, **change(test)))


def test_another_radars_measurements_and_a_wrong_range_are_named(taken):
    with pytest.raises(InputError, match="another radar"):
        solve(Site(RADARS["plates"]).description, "coherent_on_receive", taken)
    with pytest.raises(InputError, match="background is unusable"):
        SITE.measure(GENERAL[0][0], SITE.record(), taken[1])
    for range_m in (-1, np.nan):
        with pytest.raises(InputError, match="range_m"):
            plan(SITE.description, "general", range_m=range_m)


@settings(max_examples=100)
@given(st.data())
def test_a_damaged_stored_measurement_is_read_or_refused(data):
    stored = bytearray(SAMPLE.read_bytes())
    place = data.draw(st.integers(0, len(stored) - 1))
    stored[place] ^= data.draw(st.integers(1, 255))
    with contextlib.suppress(InputError):
        assert Measurement.from_bytes(bytes(stored)).step.name == "it"
    with pytest.raises(InputError, match="damaged"):
        Measurement.from_bytes(bytes(stored[: min(place, len(stored) - 2)]))


@settings(max_examples=120)
@given(st.data())
def test_any_arrays_of_matrices_give_a_calibration_or_a_clear_refusal(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("arrays")
    method, swept = data.draw(st.sampled_from(list(CAMPAIGNS))), data.draw(st.booleans())
    text = f'method = "{method}"\nfrequency_hz = {"[9e9, 10e9]" if swept else "9e9"}\n'
    names = [*CAMPAIGNS[method], data.draw(st.sampled_from(list(TARGETS)))]
    spoilt, random = data.draw(st.integers(0, len(names) - 1)), np.random.default_rng(0)
    for index, name in enumerate(names):
        shape = (5, *[3] * swept, 4 if method == "coherent_on_receive" else 2, 2)
        values = random.normal(size=(*shape[1:], 2)) @ [1, 1j] + 1e-3 * random.normal(size=shape)
        if index == spoilt:
            part = data.draw(st.sampled_from([np.s_[:], np.s_[0], np.s_[:, 0], np.s_[..., 0, 1]]))
            values[part] *= data.draw(st.sampled_from([0, np.nan, np.inf, 1e-200, 1e40, 1e200]))
        np.save(folder / f"{index}.npy", values)
        text += f'[[step]]\ntarget = {TARGETS[name]}\nmatrices = "{index}.npy"\n'
    (folder / "campaign.toml").write_text(text + f"test = {str(data.draw(st.booleans())).lower()}")
    with contextlib.suppress(*USER_ERRORS):
        assert run.run_campaign(folder / "campaign.toml").calibration.method == method


def test_a_programming_error_is_not_reported_as_the_users(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "extract_given", lambda *_: np.ones(2) + np.ones(3))
    (tmp_path / "table.csv").write_text(DIHEDRAL)
    (tmp_path / "campaign.toml").write_text(TURNED)
    with pytest.raises(ValueError, match="broadcast") as caught:
        run.run_campaign(tmp_path / "campaign.toml")
    assert not isinstance(caught.value, USER_ERRORS)
