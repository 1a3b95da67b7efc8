"""Each fault of the field is put right, or named."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sinclair.calib import Calibration, Distortion
from sinclair.service.campaign import Measurement, Step, plan, solve, verify
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain
from tests.models.physics import LIGHT_M_S, rolled
from tests.models.targets import (
    dihedral_target,
    fixed,
    sphere_target,
    trihedral_target,
    wire_target,
)
from tests.service.campaign.field import BALL, GENERAL, PROBE, RADARS, WIRE_TEST, Site, corner, step

ISOLATED = {"receive": np.diag([1, 0.7 + 0.5j]), "transmit": np.diag([1, 1.05 - 0.3j])}
PLATES = {"radar": RADARS["plates"], "transmit": np.array([[1, 0.04j], [0.04j, 1]])}
GRID = step("grid", "depolarizer", like="wire", roll_deg=25), wire_target(27)
TRIHEDRAL_TEST = step("corner", "trihedral", edge_m=0.05, test=True), trihedral_target()
METHODS = {
    "general": ({}, GENERAL),
    "isolated_antenna": (ISOLATED, [BALL, GRID]),
    "sylvester": ({}, [BALL, GRID, corner(-20), (step("level", "symmetric"), dihedral_target(0))]),
    "coherent_on_receive": (PLATES, [BALL, GRID]),
}


def calibrated(method, **faults):
    own, targets = METHODS[method]
    site = Site(**own | faults)
    return site, site.calibrate([*targets, WIRE_TEST], method)


def said(calibration):
    return " ".join(calibration.warnings)


def sway(size_m):
    return lambda frames: size_m * np.sin(0.2 * frames + 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_clean_campaign_has_no_warning_and_a_narrow_interval(method):
    site, calibration = calibrated(method, noise=4e-5)
    assert 40 < calibration.inputs[1]["snr_db"] < 45
    assert not calibration.warnings and not calibration.instrument
    assert calibration.tests[0]["passed"] and site.worst_db(calibration) < 0.15
    assert (calibration.interval_db() > 0.2).all() and (calibration.interval_db() < 0.5).all()
    assert Calibration.from_json(calibration.to_json()).uncertainty == calibration.uncertainty


@pytest.mark.parametrize(
    ("radar", "size_m", "noise"),
    [("chirp", 7e-4, 3e-5), ("fmcw", 1e-3, 3e-5), ("stepped", 5e-4, 1e-3)],
)
def test_a_swaying_target_keeps_its_strength(radar, size_m, noise):
    site = Site(
        RADARS[radar], moved_m=sway(size_m), frames=63 if noise < 1e-4 else 440, noise=noise
    )
    targets = [BALL, corner(0, 0.05, known_size=False), corner(22.5, 0.05, known_size=False)]
    calibration = site.calibrate(targets)
    assert site.worst_db(calibration) < 0.1 and calibration.inputs[1]["motion_db"] > 1
    assert "move" not in said(calibration) and "coherence" not in said(calibration)


@pytest.mark.parametrize("creep_m", [1e-3, 0.02, 0.2])
def test_a_creeping_target_keeps_its_strength(creep_m):
    site = Site(moved_m=lambda frames: creep_m * (frames // 1 / 64 - 0.5), frames=64)
    assert site.worst_db(site.calibrate(GENERAL)) < 0.1


def test_a_target_that_moves_between_h_and_v_is_named():
    site = Site(moved_m=lambda frames: 3e-4 * frames)
    report = site.take([BALL])[1].report
    assert report.verdict == "weak" and "0.3 mm a frame" in report.detail
    assert "between H and V" in report.detail and "13°" in report.detail


@pytest.mark.parametrize(
    "keys",
    [
        {"moved_m": lambda t: 3e-4 * t, "frame_rate_hz": 25},
        {"moved_m": sway(1.5e-3), "frames": 16},
        {"moved_m": lambda t: sway(3e-3)(t // 1), "frames": 16},
    ],
    ids=["stated", "seen in a sway", "seen to be none"],
)
def test_a_drift_is_taken_out_if_the_time_between_the_pulses_is_known(keys):
    site = Site(replace(RADARS["stepped"], sweep_s=0.02), **keys)
    calibration = site.calibrate()
    found = site.look(calibration).matrix
    assert np.angle(found / found[0, 0] / PROBE, deg=True) == pytest.approx(0, abs=1)
    assert not calibration.warnings


def test_lost_coherence_is_named():
    jolts_m = np.random.default_rng(1).normal(0, 3e-3, (32, 2))
    report = Site(moved_m=lambda _: jolts_m, frames=32).take([BALL])[1].report
    assert report.verdict == "bad" and "lost coherence" in report.detail
    site = Site(frames=32)
    fading = (
        site.record((sphere_target(), 12))
        * (1 - 0.4 * np.sin(np.arange(32)) ** 2)[:, None, None, None]
    )
    report = site.measure(BALL[0], fading).report
    assert report.verdict == "weak" and "lost coherence" in report.detail


@pytest.mark.parametrize("kind", ["noise", "tone", "passer-by"])
def test_rfi_and_passers_by_are_left_out_and_counted(kind):
    site = Site(frames=40)
    raw = site.record((sphere_target(), 12))
    clean = site.measure(BALL[0], raw)
    for frame in (0, 17, 18):
        if kind == "noise":
            raw[frame, 1] += 3e-3 * site.random.standard_normal((2, 301))
        elif kind == "tone":
            raw[frame, :, 0, 140] += 0.1
        else:
            raw[frame] += site.record((fixed(np.eye(2) / 2), 12.05))[0]
    found = site.measure(BALL[0], raw)
    assert (found.report.frames, found.report.rejected, clean.report.rejected) == (37, 3, 0)
    assert found.report.verdict == ("weak" if kind == "passer-by" else "good")
    assert ("disturbed" if kind == "passer-by" else "interference") in found.report.detail
    np.testing.assert_allclose(abs(found.values[32]), abs(clean.values[32]), atol=3e-4)


@settings(max_examples=3)
@given(st.tuples(*[st.floats(-30, 30)] * 2), st.sampled_from(["stepped", "chirp", "fmcw"]))
@example((30, 30), "stepped")
@example((30, -30), "fmcw")
@example((-30, -30), "chirp")
def test_unequal_cables_are_right_across_the_band(extra_ns, radar):
    site = Site(RADARS[radar], cables_ns=(0, extra_ns[0], 0, extra_ns[1]))
    calibration = site.calibrate()
    assert not calibration.warnings and site.worst_db(calibration) < 0.05
    details = {each["name"]: each["values"][0] for each in calibration.report["details"]}
    found_ns = [details.get(f"{side}_delay_ns", 0) for side in ("receive", "transmit")]
    assert found_ns == pytest.approx(extra_ns, abs=0.02)
    assert calibration.report["frequency_hz"][::64] == list(calibration.band_hz)
    chain = Chain(site.description, Setup(calibration=calibration))
    spectra = chain.processor.spectra(replace(site, noise=0).record((fixed(PROBE), 20))).matrices
    inner = spectra[0, len(spectra[0]) // 16 : -len(spectra[0]) // 16]
    assert np.abs(20 * np.log10(np.abs(inner * 20**2 / PROBE))).max() < 0.3


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_every_method_takes_unequal_cables(method):
    cables_ns = (0, 27, 0, 0 if method.startswith("coherent") else -11)
    site, calibration = calibrated(method, cables_ns=cables_ns, noise=2e-6)
    assert not calibration.warnings and site.worst_db(calibration) < 0.03


def test_a_refresh_keeps_the_cables_and_the_range_offset():
    site, first = calibrated("coherent_on_receive", cables_ns=(9, 30, 0, 0))
    aged = replace(site, receive=np.diag([0.8, 1.1j]) @ site.receive)
    unstated = BALL[0].model_copy(update={"range_m": None}), sphere_target(), 12
    fresh = aged.calibrate([unstated, WIRE_TEST], "coherent_on_receive_refresh", previous=first)
    assert fresh.instrument == first.instrument != {}
    assert not fresh.warnings and aged.worst_db(fresh) < 0.05


def test_a_known_surface_takes_unequal_cables():
    site, random = Site(cables_ns=(0, 20, 0, 7), frames=1), np.random.default_rng(2)
    range_m, f = np.arange(10, 22, 0.05), site.radar.frequency_hz
    a, b, c = random.normal(0, 0.5**0.5, (3, 150, len(range_m), 2)) @ [1, 1j]
    ground = np.stack([a, 0.2 * c, 0.2 * c, 1.1 * a + 0.825 * b], -1) / range_m[:, None] ** 2
    echoes = np.exp(-4j * np.pi * np.outer(f, range_m) / LIGHT_M_S) @ ground
    raw = np.concatenate([site.record((lambda _, e=e: e.reshape(-1, 2, 2), 1)) for e in echoes])
    known = {"sigma0_db": 0, "vv_db": 2.77, "hv_db": -13.98, "correlation": 0.8}
    field = site.measure(step("field", "surface", None, start_m=13, stop_m=21, **known), raw)
    calibration = solve(site.description, "distributed_target", [field], transmit_phase_deg=0)
    error_db = site.error_db(calibration)
    assert field.report.delays_ns == pytest.approx((20, 7), abs=0.05)
    assert np.ptp(error_db) < 0.4 and calibration.interval_db() == pytest.approx(1, abs=0.1)


def test_a_delay_may_carry_an_echo_past_the_last_cell():
    site = Site(replace(RADARS["stepped"], steps=141), cables_ns=(0, 30, 0, 30), noise=3e-6)
    calibration = site.calibrate()
    assert not calibration.warnings and site.worst_db(calibration, 8) < 0.05


def test_a_delay_that_no_cable_explains_is_named():
    site, f = Site(RADARS["fmcw"]), RADARS["fmcw"].frequency_hz
    late = np.exp(-4j * np.pi * np.multiply.outer(f, [[0, 0.8], [0, 0]]) / LIGHT_M_S)
    site.record = lambda *echoes: Site.record(
        Site(site.radar, np.eye(2), np.eye(2)),
        *((lambda f, t=t: t(f) * late, r) for t, r in echoes),
    )
    with pytest.raises(ValueError, match="channel_offset_m"):
        site.calibrate()


def test_a_chirp_radar_with_no_reference_channel_calibrates():
    pulse = {"length_s": 2.56e-7}
    table = Site(RADARS["chirp"]).description.to_table() | {"channels": ["h", "v"], "pulse": pulse}
    jitter_m = np.random.default_rng(3).normal(0, 0.02, (16, 1))
    site = Site(Description.from_table(table).radar, frames=16, moved_m=lambda _: jitter_m)
    calibration = site.calibrate()
    assert not calibration.warnings and site.worst_db(calibration) < 0.1


def test_targets_within_their_tolerances_draw_no_warning_in_little_noise():
    larger = corner(0)[0], dihedral_target(0.4, 0.0305)
    tilted = corner(22.5)[0], dihedral_target(22.1, 0.0296)
    site = Site(noise=1e-7)
    calibration = site.calibrate([BALL, larger, tilted, WIRE_TEST])
    assert not calibration.warnings
    assert (np.abs(site.error_db(calibration)) < calibration.interval_db(PROBE)).all()
    askew = site.calibrate([BALL, corner(0), (corner(22.5)[0], dihedral_target(25))])
    assert "disagree with at 22.5" in said(askew) and "outlier_target" in askew.warning_codes


def test_clutter_is_not_taken_for_a_delay():
    poles = ((fixed(np.diag([0, 1.0])), 15.5), (fixed(np.diag([1.0, 0])), 7.5))
    site = Site(clutter=poles)
    taken = [site.measure(each, site.record((target, 12))) for each, target in GENERAL]
    calibration = solve(site.description, "general", taken)
    assert site.worst_db(calibration) < 0.05


def test_a_test_sees_the_edges_of_the_band():
    site = Site(receive=np.eye(2), transmit=np.eye(2))
    f = site.radar.frequency_hz
    receive = np.tile(np.eye(2), (len(f), 1, 1))
    receive[-40:, 1, 1] = 1.3
    check = verify(
        site.description,
        Calibration(Distortion(receive, np.eye(2), f), range_law="inverse_square"),
        site.take([TRIHEDRAL_TEST])[1],
    )
    assert not check.passed and check.mean_error_db < 0.1 and check.cause == "band"


def test_what_processing_would_refuse_is_not_made():
    site = Site()
    taken = site.take(GENERAL)
    jump = np.where(np.arange(65) == 30, -1, 1)[:, None, None]
    rough = [taken[0], *(replace(m, values=m.values * jump) for m in taken[1:])]
    with pytest.raises(InputError, match="could not use"):
        solve(site.description, "general", rough)


@pytest.mark.parametrize("cable_ns", [2, 45])
def test_stated_ranges_give_the_range_offset(cable_ns):
    site = Site(cables_ns=(cable_ns, cable_ns, 0, 0))
    calibration = site.calibrate()
    offset_m = calibration.instrument["range_offset_m"]
    assert offset_m == pytest.approx(cable_ns * LIGHT_M_S / 2e9, abs=2e-3)
    assert not calibration.warnings and site.look(calibration).range_m == pytest.approx(
        25, abs=0.01
    )
    assert site.worst_db(calibration, 6) < 0.05 and site.worst_db(calibration, 30) < 0.05


def test_one_stand_cannot_tell_a_cable_from_a_rough_range_and_says_so():
    site = Site(cables_ns=(5, 5, 5, 5))
    calibration = site.calibrate(GENERAL)
    assert "found at 13.50 m" in said(calibration) and site.worst_db(calibration) < 0.05
    assert calibration.warning_codes == ("range_offset_from_one_stand",)
    rough = [(s.model_copy(update={"range_tolerance_m": 1}), t, 12.8) for s, t in GENERAL]
    calibration = Site().calibrate(rough)
    assert not calibration.warnings and Site().worst_db(calibration) < 0.05


@pytest.mark.parametrize("misplaced", [1, 3])
def test_a_misplaced_target_is_named_and_gives_no_offset(misplaced):
    targets = [(*each, 15) for each in GENERAL[:misplaced]] + GENERAL[misplaced:]
    calibration = Site().calibrate([*targets, WIRE_TEST])
    assert "ball" in said(calibration) and "15.00 m, away from its stated 12 m" in said(calibration)
    assert set(calibration.warning_codes) == {"target_misplaced"}
    assert not calibration.instrument and Site().worst_db(calibration) < 0.05


@pytest.mark.parametrize(
    ("side_m", "known_size", "warns"), [(0.2, True, 1), (0.2, False, 0), (0.1, True, 0)]
)
def test_a_corner_in_the_near_field_is_named_if_it_sets_the_scale(side_m, known_size, warns):
    calibration = Site().calibrate([BALL, corner(0, side_m, known_size=known_size), GENERAL[2]])
    assert ("near field" in said(calibration) and "beyond 28 m" in said(calibration)) == warns


def test_the_plans_own_test_shows_ground_bounce():
    def above_ground(target, range_m, height_m):
        longer_m = np.hypot(range_m, 2 * height_m) - range_m
        beam = np.exp(-2 * np.log(2) * (np.degrees(2 * height_m / range_m) / 4) ** 2)
        return lambda f: (
            target(f)
            * np.square(1 - 0.9 * beam * np.exp(-2j * np.pi * f * longer_m / LIGHT_M_S))[
                :, None, None
            ]
        )

    site = Site()
    *own, test = plan(site.description, "general", range_m=12)[1:]
    assert test.range_m == 18 and "another height" in test.instruction
    targets = [(s, above_ground(s.target.matrices, 12, 0.5)) for s in own]
    calibration = site.calibrate([*targets, (test, above_ground(wire_target(47, -2), 18, 2))])
    assert site.worst_db(calibration) > 1 and "ground bounce" in said(calibration)
    same_stand = TRIHEDRAL_TEST[0], above_ground(trihedral_target(), 12, 0.5)
    calibration = site.calibrate([*targets, same_stand])
    notes = " ".join(calibration.notes)
    assert not calibration.warnings and "another range" in notes and "sign of cross-pol" in notes


@pytest.mark.parametrize(
    ("rolls_deg", "cause", "words"),
    [((0, -22.5), "sign", "the other way"), ((2, 24.5), "zero", "rolled by -2.")],
)
def test_a_wire_shows_a_dihedral_that_was_turned_wrongly(rolls_deg, cause, words):
    wrong = [
        (s, dihedral_target(roll)) for (s, _), roll in zip(GENERAL[1:], rolls_deg, strict=True)
    ]
    calibration = Calibration.from_json(Site().calibrate([BALL, *wrong, WIRE_TEST]).to_json())
    (test,) = calibration.tests
    assert (test["passed"], test["cause"]) == (False, cause)
    assert "FAILED" in said(calibration) and words in said(calibration)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_test_settles_a_sign_that_the_method_left_open(sign):
    site = Site(receive=ISOLATED["receive"], transmit=np.diag([1, sign]))
    unknown = step("any", "depolarizer"), dihedral_target(20)
    calibration = site.calibrate([BALL, unknown, WIRE_TEST], "isolated_antenna")
    found = site.look(calibration).matrix
    assert found[0, 1] / found[0, 0] == pytest.approx(0.5j, abs=0.01) and not calibration.warnings
    assert "settled it" in calibration.notes[-1] and not calibration.report["ambiguities"]


def test_a_stand_that_moved_is_named():
    stand = fixed(np.diag([0.02, 0.024]))
    site = Site(clutter=((stand, 12.1503),))
    taken = site.take([*GENERAL, WIRE_TEST], replace(site, clutter=((stand, 12.15),)))
    assert "the stand's own echo" in said(solve(site.description, "general", taken))


def test_a_sphere_of_the_wrong_size_widens_the_interval_to_hold_the_truth():
    calibration = Site().calibrate([(BALL[0], sphere_target(0.29)), *GENERAL[1:], WIRE_TEST])
    error_db = Site().error_db(calibration)
    assert (error_db > 0.25).all() and (error_db < calibration.interval_db()).all()


def test_each_term_of_the_budget_is_what_its_mistake_does():
    site = Site(noise=1e-7)
    loose = {"size_tolerance_db": 0.6, "roll_tolerance_deg": 1.0, "range_tolerance_m": 0.15}
    stated = [(s.model_copy(update=loose), target) for s, target in GENERAL]
    calibration = site.calibrate(stated)
    terms = {term["name"]: term for term in calibration.uncertainty["terms"]}

    def error_db(targets, site=site, **keys):
        return np.abs(site.error_db(site.calibrate(targets), **keys))

    larger = [(stated[0][0], sphere_target(0.3 * 10 ** (0.6 / 20))), *stated[1:]]
    assert error_db(larger) == pytest.approx(terms["size"]["interval_db"]["hv"], abs=0.02)
    cabled = replace(site, cables_ns=(1, 1, 0, 0))  # 0.15 m, which its tolerance lets pass
    far_db = error_db([(*each, 12) for each in stated], cabled, range_m=40) / (1 - 12 / 40)
    assert far_db == pytest.approx(terms["range"]["interval_db"]["hh"], rel=0.1)
    misrolled = [
        stated[0],
        (stated[1][0], dihedral_target(1)),
        (stated[2][0], dihedral_target(23.5)),
    ]
    assert terms["angle"]["leakage_db"] == pytest.approx(20 * np.log10(np.radians(1)), abs=1)
    tilted = rolled(np.diag([0.2, 0]), 20)
    worst_db = error_db(misrolled, matrix=tilted)
    assert worst_db.max() > calibration.interval_db().max()
    assert (worst_db < calibration.interval_db(tilted)).all()


def test_a_stored_capture_can_be_gated_again():
    site = Site(cables_ns=(10, 25, 0, 5))
    stored = [Measurement.from_bytes(m.to_bytes()) for m in site.take([*GENERAL, WIRE_TEST])]
    calibration = solve(site.description, "general", stored)
    assert not calibration.warnings and site.worst_db(calibration) < 0.05


def test_roll_has_one_sense_and_the_older_key_keeps_its_own():
    f, sides = np.array([35e9]), {"width_m": 0.03, "height_m": 0.03}
    for keys, truth in (
        ({"kind": "dihedral", **sides, "roll_deg": 20}, dihedral_target(20)),
        ({"kind": "dihedral", **sides, "angle_deg": 20}, dihedral_target(-20)),
        ({"kind": "wire", "rcs_dbsm": -8, "roll_deg": 20}, wire_target(20)),
        ({"kind": "wire", "rcs_dbsm": -8, "angle_deg": 20}, wire_target(20)),
        ({"kind": "matrix", "hh": (-8, 0), "roll_deg": 20}, wire_target(20)),
        ({"kind": "trihedral", "edge_m": 0.05, "roll_deg": 20}, trihedral_target()),
    ):
        np.testing.assert_allclose(
            Step(name="it", target=keys).target.matrices(f), truth(f), atol=1e-12
        )
    with pytest.raises(ValueError, match="not both"):
        step("it", "wire", rcs_dbsm=0, roll_deg=5, angle_deg=5)
    with pytest.raises(ValueError, match="roll_deg is missing"):
        step("it", "wire", rcs_dbsm=0)


@pytest.mark.parametrize("off_deg", [3, -5])
def test_a_misfit_names_the_rolled_target_and_asks_for_no_more_signal(off_deg):
    askew = corner(22.5, known_size=False)[0], corner(22.5 + off_deg)[1]
    said = " ".join(Site().calibrate([*GENERAL[:2], askew]).warnings)
    assert f"at 22.5 by {off_deg:+.1f}°" in said and "average longer" not in said
