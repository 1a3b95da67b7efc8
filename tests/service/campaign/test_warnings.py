"""A calibration keeps its readers' warnings and simulated mark, and each warning has a code."""

from dataclasses import replace

import numpy as np
import pytest

from sinclair.calib import Calibration
from sinclair.dsp.diagnostics import Diagnostic
from sinclair.service import load_calibration
from sinclair.service.campaign import Measurement, Step, measure, solve
from sinclair.service.cli import main
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.setup import Setup
from tests.models.fmcw_faults import FaultyFmcw
from tests.models.targets import wire_target
from tests.service.campaign.field import BALL, GENERAL, RADARS, WIRE_TEST, Site, step
from tests.service.campaign.test_calibrate_command import DIHEDRAL, TURNED
from tests.service.campaign.test_instrument import TRIHEDRAL, WIDE, dihedral, echo

MISREAD = Diagnostic("misread", "The samples may be signed.")
CUT = Diagnostic("cut", "The last frame was cut short.")
EMPTY = Step(name="empty", target={"kind": "background"})

pytestmark = pytest.mark.filterwarnings("error::sinclair.calib.CalibrationWarning")


def stored(description, raw, step, background=None, **facts):
    """Only the second of two blocks has the facts, and the result has been through its .npz."""
    whole = RawBlock(raw, 0, np.arange(len(raw)))
    blocks = [whole.cut(0, 2), replace(whole.cut(2), **facts)]
    return Measurement.from_bytes(
        measure(description, Setup(), blocks, step, background).to_bytes()
    )


@pytest.mark.parametrize("simulated", [False, True])
def test_the_blocks_facts_reach_the_calibration_once_and_come_first(simulated):
    site = Site()
    taken = [
        stored(site.description, site.record((target, 12)), each, warnings=(MISREAD,))
        for each, target in GENERAL
    ]
    raw, facts = site.record((wire_target(-45), 18)), {"warnings": (CUT,), "simulated": simulated}
    test = stored(site.description, raw, WIRE_TEST[0], **facts)
    assert (test.warnings, test.warning_codes, test.simulated) == ((CUT,), ("cut",), simulated)
    made = solve(site.description, "general", [*taken, test])
    calibration = Calibration.from_json(made.to_json())
    assert calibration.warnings[:2] == (MISREAD, CUT) and calibration.simulated == simulated
    assert calibration.warning_codes == ("misread", "cut", "verification_failed")
    assert calibration.summary().count(MISREAD) == 1 and made.to_json().count(MISREAD) == 1


def test_a_subtracted_background_passes_its_facts_on_though_it_is_not_given_to_solve():
    site = Site()
    empty = stored(site.description, site.record(), EMPTY, warnings=(CUT,), simulated=True)
    taken = [site.measure(each, site.record((target, 12)), empty) for each, target in GENERAL]
    calibration = solve(site.description, "general", taken)
    assert calibration.warning_codes == ("cut",) and calibration.simulated


def test_the_facts_survive_measuring_again_under_a_fitted_sweep_bend():
    truth = FaultyFmcw(WIDE, lambda u: 0.1 * u * (1 - u), noise=0.1)
    description, facts = Description(radar=WIDE), {"warnings": (MISREAD,), "simulated": True}
    taken = [
        stored(
            description,
            truth.record(echo(target, 45), frames=8),
            Step(name=str(k), target=target),
            **facts,
        )
        for k, target in enumerate([TRIHEDRAL, dihedral(0), dihedral(25)])
    ]
    calibration = solve(description, "general", taken)
    assert "sweep_bend" in calibration.instrument
    assert calibration.warning_codes == ("misread",) and calibration.simulated
    without_frames = [replace(taken[0], raw=None), *(replace(m, raw=m.raw[:4]) for m in taken[1:])]
    with pytest.raises(InputError, match="could not be put right"):
        solve(description, "general", without_frames)


def test_a_refusal_lists_the_readers_warnings_as_possible_causes():
    site = Site()
    nothing = stored(site.description, site.record(), BALL[0], warnings=(MISREAD,))
    with pytest.raises(InputError, match=f"measured again.*{MISREAD}"):
        solve(site.description, "general", [nothing])


def test_a_refresh_inherits_warnings_with_their_codes():
    site = Site(RADARS["plates"], transmit=np.eye(2))
    sphere = stored(site.description, site.record((BALL[1], 12)), BALL[0], warnings=(MISREAD,))
    calibration = solve(site.description, "coherent_on_receive", [sphere])
    for _ in range(2):
        calibration = site.calibrate([BALL], "coherent_on_receive_refresh", previous=calibration)
        assert calibration.warnings == (f"Of the calibration that this one renews: {MISREAD}",)
        assert calibration.warning_codes == ("misread",)


@pytest.mark.parametrize("kind", ["table", "array", "image"])
def test_a_file_of_matrices_gives_its_readers_warning_once(kind, tmp_path, capsys):
    campaign, footer = TURNED, "\nThese were measured on the roof\n"
    (tmp_path / "table.csv").write_text(DIHEDRAL + (footer if kind == "table" else ""))
    if kind != "table":
        corner = np.eye(2, dtype=np.complex64)
        with (tmp_path / "corner.npy").open("wb") as file:
            np.save(file, corner[None, None] if kind == "image" else corner)
            file.write(bytes(4000))
        campaign += '[[step]]\ntarget = { kind = "trihedral", edge_m = 1 }\n'
        campaign += 'matrices = "corner.npy"\ntest = true\n'
    (tmp_path / "campaign.toml").write_text(campaign)
    assert main(["calibrate", str(tmp_path / "campaign.toml"), "-o", str(tmp_path / "o.json")]) == 0
    calibration = load_calibration(tmp_path / "o.json")
    words = "is left out" if kind == "table" else "4000 bytes"
    assert words in calibration.warnings[0] and "unclassified" not in calibration.warning_codes
    assert "".join(capsys.readouterr()).count(words) == 1


def test_a_test_that_cannot_be_judged_warns_in_python_and_is_refused_in_a_file(tmp_path, capsys):
    unknown = step("odd", "depolarizer", test=True), wire_target(45)
    absent = WIRE_TEST[0], wire_target(45, rcs_dbsm=-200)
    calibration = Site().calibrate([*GENERAL, unknown, absent])
    assert calibration.warning_codes == ("test_not_judged", "bad_step") and not calibration.tests
    assert "odd could not be judged: a test target must be a known" in calibration.warnings[0]

    np.save(tmp_path / "odd.npy", np.ones((2, 2)))
    (tmp_path / "table.csv").write_text(DIHEDRAL)
    odd = '[[step]]\ntarget = "depolarizer"\nmatrices = "odd.npy"\ntest = true\n'
    (tmp_path / "campaign.toml").write_text(TURNED + odd)
    assert main(["calibrate", str(tmp_path / "campaign.toml"), "-o", str(tmp_path / "o.json")]) == 2
    assert "a test target must be a known point target" in capsys.readouterr().err


def with_figures(measurement, **figures):
    """Without its spectra, a step is not gated again, so its report stays as it is given."""
    return replace(measurement, spectra=None, report=measurement.report.model_copy(update=figures))


@pytest.mark.parametrize(
    ("figures", "share"),
    [
        ({"scr_db": 0.0, "snr_db": None, "background_db": None}, 1.0),
        ({"scr_db": -10.0, "snr_db": 0.0, "background_db": None}, 8**0.5),
        ({"scr_db": None, "snr_db": None, "background_db": 0.0}, 0.05),
    ],
)
def test_exactly_0_db_is_a_level_and_not_a_missing_figure(figures, share):
    site = Site(noise=1e-7)
    _, sphere, *others = site.take(GENERAL)
    calibration = solve(site.description, "general", [with_figures(sphere, **figures), *others])
    (clutter,) = (term for term in calibration.uncertainty["terms"] if term["name"] == "clutter")
    expected_db = 20 * np.log10(1 + share * 1.96 / 2**0.5)
    assert clutter["interval_db"]["hh"] == pytest.approx(expected_db, rel=0.01)


def test_a_stand_exactly_as_strong_as_its_target_is_named():
    site = Site()
    _, sphere, *others = site.take([*GENERAL, (WIRE_TEST[0], wire_target(45, rcs_dbsm=-5))])
    calibration = solve(
        site.description, "general", [with_figures(sphere, background_db=0.0), *others]
    )
    assert calibration.warning_codes == ("strong_stand_echo", "verification_failed")
    assert "step ball the stand's own echo is at +0 dB" in calibration.warnings[0]
