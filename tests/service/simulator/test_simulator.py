import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.calib import sphere_amplitude
from sinclair.dsp import Quality
from sinclair.service.core.errors import InputError
from sinclair.service.core.schema import validate
from sinclair.service.simulator import PRESETS, Scene, Sphere, Trihedral, Volume, make_simulator
from sinclair.service.sources import simulated
from tests.models.physics import LIGHT_M_S
from tests.service.simulator.looking import batch, errors, peak, profiles_of, unseen

CLEAN = {"noise": 0, "quantise": False}


@pytest.mark.parametrize("name", PRESETS)
def test_samples_depend_on_the_seed_and_not_on_the_block_size(name):
    whole, cut = make_simulator(name, 5).read(7), make_simulator(name, 5)
    parts = [cut.read(frames) for frames in (1, 4, 2)]
    assert [part.sequence for part in parts] == [0, 1, 5]
    np.testing.assert_array_equal(np.concatenate([part.samples for part in parts]), whole.samples)
    np.testing.assert_array_equal(np.concatenate([part.time_ns for part in parts]), whole.time_ns)
    assert whole.samples.shape[1:] == cut.description.radar.frame_shape
    assert not np.array_equal(make_simulator(name, 6).read(7).samples, whole.samples)


@pytest.mark.parametrize("name", PRESETS)
def test_the_truth_undoes_the_radar_however_it_has_drifted(name):
    simulator, (target, matrix) = make_simulator(name), unseen(name)
    simulator.sequence = 2000
    found = peak(simulator, target, simulator.truth())
    error_db, error_deg = errors(found.matrix, matrix)
    assert error_db < 0.04 and error_deg < 0.2
    assert found.range_m == pytest.approx(target.range_m, rel=1e-3)
    assert errors(peak(simulator, target, None).matrix, matrix)[1] > 10


@pytest.mark.parametrize("name", PRESETS)
def test_the_default_scenes_never_clip(name):
    simulator = make_simulator(name)
    for sequence in range(0, 12_000, 1000):
        simulator.sequence = sequence
        assert not profiles_of(batch(simulator, 6)).flags.any()


def test_a_chirp_is_a_pulse_whose_echo_comes_late():
    scene = Scene(targets=[Trihedral(edge_m=0.2, range_m=60)])
    frame = make_simulator("chirp95", scene=scene, **CLEAN).read(1).samples[0, 0]
    echo, reference = np.cumsum(frame[0] ** 2), np.cumsum(frame[2] ** 2)
    start_s, middle_s, end_s = np.searchsorted(reference / reference[-1], [0.01, 0.5, 0.99]) / 2e9
    assert end_s - start_s == pytest.approx(1e-6, rel=0.05)
    late_s = np.searchsorted(echo / echo[-1], 0.5) / 2e9 - middle_s
    assert late_s == pytest.approx(2 * 60 / LIGHT_M_S, rel=0.08)


def test_ripple_jitter_and_drift_are_in_the_reference():
    def spectra(**faults):
        steady = dict.fromkeys(("ripple_db", "jitter_s", "drift_db", "drift_deg"), 0)
        simulator = make_simulator("chirp35", scene=Scene(), **CLEAN, **steady | faults)
        simulator.sequence = 3000
        return np.fft.rfft(simulator.read(50).samples[:, :, 2])[..., 17:1041].reshape(100, -1)

    ideal = spectra()
    assert np.ptp(20 * np.log10(abs(spectra(ripple_db=3) / ideal))) == pytest.approx(3, abs=0.01)
    turn = np.unwrap(np.angle(spectra(jitter_s=2e-10) / ideal))
    assert np.std(turn[:, -1] - turn[:, 0]) / (2 * np.pi * 5e8) == pytest.approx(2e-10, rel=0.25)
    assert 0.3 < 20 * np.log10(abs(spectra(drift_db=1) / ideal)).mean() <= 1


def test_noise_is_as_stated_and_a_strong_target_clips():
    simulator = make_simulator("chirp35", scene=Scene(), noise=3)
    samples = simulator.read(4).samples
    assert samples.dtype == np.int8
    assert samples[:, :, :2].std() == pytest.approx(np.sqrt(9 + 1 / 12), rel=0.02)
    simulator.scene = Scene(targets=[Trihedral(edge_m=0.3, range_m=10)])
    assert (profiles_of(batch(simulator, 2)).flags & Quality.CLIPPED).all()


def test_a_mover_has_its_doppler_and_turns_back():
    mover = Trihedral(edge_m=1, range_m=700, velocity_m_s=12, travel_m=120)
    simulator = make_simulator("fmcw", scene=Scene(targets=[mover]))
    for seconds, range_m, velocity_m_s in ((5, 760, 12), (18, 724, -12)):
        simulator.sequence = 25 * seconds
        profiles = profiles_of(batch(simulator, 1, doppler=True), slice(30, None))
        cell = np.abs(profiles.matrices[0, :, 0, 0]).argmax()
        assert profiles.range_m[cell] == pytest.approx(range_m, abs=15.2)
        assert profiles.velocity_m_s[0, cell] == pytest.approx(velocity_m_s, abs=0.05)


def test_a_scan_draws_the_beam_on_a_point():
    scene = Scene(targets=[Sphere(diameter_m=0.3, range_m=10, azimuth_deg=4)])
    whole = batch(make_simulator("chirp95", scene=scene, **CLEAN), 61)
    level = np.abs(profiles_of(whole).matrices[:, 33, 0, 0])
    off_deg = np.degrees(whole.raw.pointing_rad[:, 0]) - 4
    np.testing.assert_allclose(level / level.max(), 0.5 ** ((2 * off_deg / 1.77) ** 2), atol=1e-4)


def test_a_large_sphere_agrees_with_the_mie_series():
    frequency_hz = np.linspace(94.5e9, 95e9, 5)
    quick = Sphere(diameter_m=0.253, range_m=1).amplitude(frequency_hz)
    np.testing.assert_allclose(quick, sphere_amplitude(0.253, frequency_hz), rtol=3e-5)


def test_steady_clutter_stays_put_when_a_target_joins_it():
    clutter = Volume(start_m=500, stop_m=700, eta_db=-40, steady=True)
    simulator = make_simulator(
        "fmcw", scene=Scene(targets=[clutter]), **CLEAN, drift_db=0, drift_deg=0
    )
    before = profiles_of(batch(simulator, 1), slice(34, 45)).matrices
    simulator.scene = Scene(targets=[Sphere(diameter_m=1, range_m=1500), clutter])
    after = profiles_of(batch(simulator, 1), slice(34, 45)).matrices
    assert np.abs(after - before).max() < 1e-3 * np.abs(before).max()


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ([{"kind": "sphere", "diameter_m": 1, "range_m": 0}], "range_m"),
        ([{"kind": "sphere", "diameter_m": float("nan"), "range_m": 5}], "diameter_m"),
        ([{"kind": "sphere", "diameter": 1, "range_m": 5}], "did you mean diameter_m"),
        ([{"kind": "sphere", "diameter_m": 1, "range_m": 5}] * 25, "at most 24"),
        ([{"kind": "surface", "sigma0_db": -10}] * 7, "at most 6"),
        ([{"kind": "volume", "start_m": 9, "stop_m": 8, "eta_db": 0}], "less than stop_m"),
    ],
)
def test_a_bad_scene_names_its_fault(targets, cause):
    with pytest.raises(InputError, match=cause):
        validate(Scene, {"targets": targets}, "the scene")


def test_a_scene_that_does_not_suit_the_radar_changes_nothing():
    simulator = make_simulator("fmcw")
    with pytest.raises(InputError, match="height_m"):
        simulator.scene = Scene(targets=[{"kind": "surface", "sigma0_db": -10}])
    assert simulator.scene == PRESETS["fmcw"].scene
    with pytest.raises(InputError, match="chirp35, chirp95"):
        make_simulator("chirp")


def anything(schema, definitions):
    """Values of a JSON schema. A number or a list without bounds is an error."""
    if "$ref" in schema:
        return anything(definitions[schema["$ref"].split("/")[-1]], definitions)
    if choices := schema.get("oneOf") or schema.get("anyOf"):
        return st.one_of([anything(choice, definitions) for choice in choices])
    if "const" in schema or "enum" in schema:
        return st.sampled_from(schema.get("enum") or [schema["const"]])
    if "prefixItems" in schema:
        return st.tuples(*(anything(item, definitions) for item in schema["prefixItems"]))
    if schema["type"] == "array":
        return st.lists(anything(schema["items"], definitions), max_size=schema["maxItems"] // 4)
    if schema["type"] == "object":
        parts = {key: anything(part, definitions) for key, part in schema["properties"].items()}
        return st.fixed_dictionaries(parts).map(ascending)
    if schema["type"] in ("number", "integer"):
        ends = schema["minimum"], schema["maximum"]
        between = st.floats(*ends) if schema["type"] == "number" else st.integers(*ends)
        return st.sampled_from(ends) | between
    return st.booleans() if schema["type"] == "boolean" else st.none()


def ascending(table):
    if table.get("sector_deg") and table["sector_deg"][0] >= table["sector_deg"][1]:
        table["sector_deg"] = None
    if table.get("start_m", 0) >= table.get("stop_m", 1):
        table["start_m"], table["stop_m"] = 0.5, 1e5
    return table


SCHEMA = Scene.model_json_schema()


@settings(max_examples=30)
@given(anything(SCHEMA, SCHEMA["$defs"]), st.sampled_from(list(PRESETS)))
def test_any_scene_that_the_schema_allows_gives_finite_samples(table, name):
    simulator = make_simulator(name, quantise=False)
    simulator.sequence = 10**9
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        try:
            simulator.scene = Scene(**table)
        except InputError as error:
            assert name == "fmcw" and "height_m" in str(error)
        assert np.isfinite(simulator.read(1).samples).all()


class Clock:
    now_s = 100.0

    def monotonic(self):
        return self.now_s

    def monotonic_ns(self):
        return round(self.now_s * 1e9)

    def time_ns(self):
        return 10**18 + self.monotonic_ns()

    def sleep(self, seconds):
        self.now_s += seconds


def test_the_source_keeps_time_and_slips_rather_than_lose_frames(monkeypatch):
    monkeypatch.setattr(simulated, "time", clock := Clock())
    source = simulated.SimulatedSource(make_simulator("fmcw"))
    assert source.read(0.1).time_ns[0] == clock.time_ns()
    assert source.read(0.01) is None
    assert source.read(0.1).sequence == 1
    assert clock.now_s == pytest.approx(100.04)
    clock.sleep(0.21)
    late = source.read(0.1)
    np.testing.assert_allclose(np.diff(late.time_ns), [4e7] * 4, atol=2)
    clock.sleep(60)
    after = source.read(0.1)
    assert (after.sequence, len(after), after.time_ns[0]) == (late.end, 1, clock.time_ns())
