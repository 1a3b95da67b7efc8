"""A radar's own faults, through `sinclair calibrate` and `sinclair process`, and step by step."""

import json
from dataclasses import replace

import numpy as np
import pytest

from sinclair.dsp import SinusoidalPolarizer
from sinclair.service import campaign
from sinclair.service.campaign.model.measurement import Measurement
from sinclair.service.campaign.model.steps import Step
from sinclair.service.cli import main
from sinclair.service.core.description import Description
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.setup import Setup
from tests.dsp.example_radars import delft, switched
from tests.models.fmcw_faults import FaultyFmcw
from tests.models.physics import LIGHT_M_S, error_db, rolled
from tests.models.targets import SPHERE, WIRE

DIHEDRAL = np.diag([1.0, -1.0])
DELFT = delft(polarizer=SinusoidalPolarizer())
WIDE = switched(samples_per_sweep=1024, excursion_hz=5e8, channels=["hh", "hv", "vh", "vv"])
TRIHEDRAL = {"kind": "trihedral", "edge_m": 0.1}
GAIN = 1e7


def dihedral(roll_deg):
    return {"kind": "dihedral", "width_m": 0.06, "height_m": 0.06, "roll_deg": roll_deg}


def echo(target, range_m):
    """By physical optics, and under the radar equation."""
    if target["kind"] == "trihedral":
        shape = target["edge_m"] ** 2 / 3**0.5 * SPHERE
    else:
        shape = 2**0.5 * 0.06**2 * rolled(DIHEDRAL, target["roll_deg"])
    return lambda hz: (GAIN / range_m**2 * hz / LIGHT_M_S)[:, None, None] * shape, range_m


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


class Site:
    def __init__(self, folder, truth):
        self.folder, self.truth = folder, truth
        table = Description(radar=truth.radar).to_table()
        (folder / "radar.toml").write_text(
            "".join(f"{k} = {inline(v)}\n" for k, v in table.items())
        )

    def calibrate(self, method, targets, range_m, *clutter):
        """The last target is the test."""
        text = f'method = "{method}"\nradar = "radar.toml"\nrange_m = {range_m}\n'
        for k, target in enumerate([{"kind": "background"}, *targets]):
            echoes = [echo(target, range_m)] if k else []
            np.save(self.folder / f"{k}.npy", self.truth.record(*echoes, *clutter, frames=8))
            text += f'[[step]]\nname = "s{k}"\ntarget = {inline(target)}\nrecording = "{k}.npy"\n'
        (self.folder / "campaign.toml").write_text(text + "test = true\n")
        stored = self.folder / "cal.json"
        assert main(["calibrate", str(self.folder / "campaign.toml"), "-o", str(stored)]) == 0
        return json.loads(stored.read_text())

    def matrix(self, echoes):
        """That of the first echo, and the output's warnings."""
        range_m, folder = echoes[0][1], self.folder
        np.save(folder / "x.npy", self.truth.record(*echoes))
        near = 3 * self.truth.radar.resolution_m
        options = ["--start-m", range_m - near, "--stop-m", range_m + near, "--padding", 16]
        files = ["--radar", folder / "radar.toml", "--calibration", folder / "cal.json"]
        command = ["process", folder / "x.npy", *files, *options, "-o", folder / "o.npz"]
        assert main([*map(str, command)]) == 0
        with np.load(folder / "o.npz") as made:
            matrices = made["matrices"][0]
            return matrices[np.abs(matrices).sum(axis=(1, 2)).argmax()], made["warnings"].tolist()


def test_a_polarizer_with_every_term_off_is_isolated_to_50_db(tmp_path):
    faults = {"lag_s": 1.25e-3, "swing_deg": 82, "rest_deg": 47, "phase_rad": 0.25, "loss_db": 0.5}
    site = Site(tmp_path, FaultyFmcw(DELFT, lambda u: 0.01 * u * (u - 1), turns=True, **faults))
    stored = site.calibrate(
        "rotating_dihedral", [*map(dihedral, (0, 30, 90, 120)), TRIHEDRAL], 1139
    )
    assert stored["instrument"]["polarizer"]["swing_rad"] == pytest.approx(np.radians(82), abs=1e-3)
    assert not stored["report"]["warnings"]
    for matrix in (SPHERE, rolled(WIRE, 30), rolled(DIHEDRAL, 45)):
        found, warnings = site.matrix([(GAIN / 800**2 * matrix, 800)])
        assert error_db(found * np.exp(-1j * np.angle(np.vdot(matrix, found))), matrix) < -50
        assert not warnings


@pytest.mark.parametrize("range_m", [12, 27])
def test_a_bent_sweep_keeps_the_rcs_at_five_times_the_range(tmp_path, range_m):
    site = Site(tmp_path, FaultyFmcw(WIDE, lambda u: 0.08 * (u - 0.5) ** 2 - 0.01, noise=1.0))
    targets = [TRIHEDRAL, dihedral(0), dihedral(22.5), dihedral(60)]
    stored = site.calibrate("general", targets, range_m, (3e3 * WIRE, range_m + 1.5))
    assert stored["instrument"] == {"sweep_bend": [pytest.approx(0.02, abs=1e-4)]}
    assert not stored["report"]["warnings"]
    found, _ = site.matrix([(GAIN / (5 * range_m) ** 2 * SPHERE, 5 * range_m)])
    assert np.abs(20 * np.log10(np.abs(found.diagonal()))).max() < 0.1


def test_an_echo_on_the_delay_line_is_named_in_calibration_and_in_processing(tmp_path):
    site = Site(tmp_path, FaultyFmcw(replace(DELFT, delay_line_m=379.3), line=0.1))
    plan = ("rotating_dihedral", [*map(dihedral, (0, 30, 90, 120)), TRIHEDRAL], 1139)
    target, intruder = (SPHERE, 900), (0.02 * SPHERE, 379.31)
    stored = site.calibrate(*plan)
    assert "instrument" not in stored and not stored["report"]["warnings"]
    assert site.matrix([target])[1] == []
    (warning,) = site.matrix([target, intruder])[1]
    assert "shares the delay line's cell" in warning
    report = site.calibrate(*plan, intruder)["report"]
    assert (report["warnings"], report["warning_codes"]) == ([warning], ["echo_on_delay_line"])


def test_step_by_step_a_smeared_echo_is_good_and_a_later_test_passes():
    truth, description = (
        FaultyFmcw(WIDE, lambda u: 0.1 * u * (1 - u), noise=0.1),
        Description(radar=WIDE),
    )

    def stored(name, target, range_m, **options):
        raw = truth.record(echo(target, range_m), frames=8)
        step = Step(name=name, target=target, range_m=range_m, **options)
        found = campaign.measure(description, Setup(), [RawBlock(raw, 0, np.arange(8))], step)
        assert found.report.verdict == "good"
        return Measurement.from_bytes(found.to_bytes())

    steps = [stored(str(k), t, 45) for k, t in enumerate([TRIHEDRAL, dihedral(0), dihedral(25)])]
    calibration = campaign.solve(description, "general", steps)
    assert calibration.instrument["sweep_bend"] == [pytest.approx(-0.025, abs=1e-4)]
    check = campaign.verify(description, calibration, stored("test", dihedral(60), 20, test=True))
    assert check.passed and check.error_db < 0.1
