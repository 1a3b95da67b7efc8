import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.calib import Calibration, Distortion, sphere_amplitude, transmitted_fields
from sinclair.service.campaign.files.tables import read_matrices
from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from tests.models.physics import LIGHT_M_S

EXAMPLES = sorted((Path(__file__).parents[3] / "docs" / "examples").glob("*.toml"))
R = np.array([[2, 0.1j], [-0.15, 1.5 + 0.8j]])
T = np.array([[1, 0.05 - 0.04j], [0.08j, 0.9 - 0.3j]])
PROBE = np.array([[1, 0.4j], [0.4j, -0.6]])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrate(text, *options, status=0):
    Path("campaign.toml").write_text(text, encoding="utf-8")
    assert main(["calibrate", "campaign.toml", "-o", "out.json", *options]) == status
    return Calibration.from_json(Path("out.json").read_text("utf-8")) if status != 2 else None


def step(target, matrices, more=""):
    return f'[[step]]\ntarget = {target}\nmatrices = "{matrices}"\n{more}\n'


def undoes(calibration, receive=R, transmit=T, frequency_hz=None):
    """The error left on a new target, but for a common phase."""
    distortion = calibration.distortion
    distortion = distortion if frequency_hz is None else distortion.at(frequency_hz)
    found = distortion.correct(receive @ PROBE @ transmit)
    return np.abs(found * abs(found[0, 0]) / found[0, 0] - PROBE).max()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_runs_as_its_comment_says(example, capsys):
    Path(example.name).write_bytes(example.read_bytes())
    simulate, solve = re.findall(r"^#   sinclair (.*)", example.read_text("utf-8"), re.MULTILINE)
    plotted = example.stem in ("general", "distributed_target")  # with frequencies, and without
    assert main(shlex.split(simulate)) == 0
    assert main(shlex.split(solve)[: None if plotted else -2]) == 0
    printed = capsys.readouterr().out
    assert "(SIMULATED)" in printed and ": passed." in printed and "Warning" not in printed
    found, truth = (
        Calibration.from_json(Path(name).read_text("utf-8"))
        for name in ("calibration.json", "demo/truth.json")
    )
    assert found.method == example.stem and found.settings == truth.settings
    middle_hz = np.mean(found.band_hz)
    left = found.distortion.at(middle_hz).correct(truth.distortion.at(middle_hz).distort(PROBE))
    per_area = found.units == "area"
    assert np.abs(left / left[0, 0] - PROBE).max() < (0.05 if per_area else 0.01)
    assert per_area or abs(left[0, 0]) == pytest.approx(1, abs=0.01)
    assert not plotted or Path("calibration.png").read_bytes().startswith(b"\x89PNG")


def test_there_is_an_example_of_every_method():
    assert len(EXAMPLES) == 7


DIHEDRAL = """\
Angle (deg),HH (dB),HH (deg),HV (dB),HV (deg),VV (dB),VV (deg)
0,0.0,0,-38.7,166,0.4,-181
15,-1.4,0,-6.3,-181,-0.8,-182
45,-49.3,0,0.2,52,-31.4,30
60,-5.9,0,-1.1,0,-5.5,-182
"""
TURNED = 'method = "rotating_dihedral"\nfrequency_hz = 3.315e9\n' + step(
    '{ kind = "dihedral", width_m = 1.5, height_m = 1.06 }', "table.csv", "known_size = false"
)


@pytest.mark.parametrize(
    "saved",
    [
        DIHEDRAL.encode(),
        re.sub(r"\n(?=[1-9])", "\n-", DIHEDRAL).replace("Angle", "Roll").encode(),
        ("Table III\n" + DIHEDRAL.replace(",", ";").replace(".", ",")).encode("utf-16"),
        re.sub(r" \((\w+)\)", r"_\1", DIHEDRAL).lower().replace("\n", "\r\n").encode("utf-8-sig"),
    ],
)
def test_the_measured_dihedral_of_unal_1994_gives_its_published_imbalance(saved):
    Path("table.csv").write_bytes(saved)
    calibration = calibrate(TURNED)
    transmit = calibration.distortion.transmit
    imbalance = transmit[1, 1] / transmit[0, 0]
    assert 20 * np.log10(abs(imbalance)) == pytest.approx(0.2, abs=0.1)
    assert np.angle(imbalance, deg=True) == pytest.approx(-1, abs=0.5)
    assert calibration.inputs[1]["target"].get("roll_deg", -15) == -15
    assert calibration.units == "relative" and not calibration.simulated
    assert len(calibration.inputs) == 4 and calibration.inputs[0]["source"] == "table.csv"


def test_a_real_sar_image_gives_its_published_imbalances(real_data):
    image = (real_data / "alos" / "calib_RSLC_ALPSRP025826990_RIO_BRANCO_CR.h5").as_posix()
    window = "rows = [40, 60], columns = [22, 28]"
    calibration = calibrate(
        'method = "sylvester"\n'
        + step('{ kind = "trihedral", edge_m = 2.5 }', image, window.replace("], ", "]\n"))
        + step('"scene"', image, f"exclude = {{ {window} }}")
    )
    assert "row 50, column 25" in calibration.inputs[0]["detail"]
    assert np.mean(calibration.band_hz) == pytest.approx(1.27e9, rel=0.01)
    sides = calibration.distortion.transmit, calibration.distortion.receive
    for side, size, deg in zip(sides, (1.015, 0.725), (20.3, -3.2), strict=True):
        assert abs(side[1, 1] / side[0, 0]) == pytest.approx(size, abs=0.13)
        assert np.angle(side[1, 1] / side[0, 0], deg=True) == pytest.approx(deg, abs=5)


def wire(angle_deg):
    along = np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))])
    return np.outer(along, along) / np.sqrt(4 * np.pi)


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_swept_matrices_lose_their_background_range_and_delay(suffix):
    frequency_hz = np.linspace(9e9, 10e9, 11)
    path = np.exp(-4j * np.pi * frequency_hz * 7 / LIGHT_M_S)[:, None, None] / 7**2
    sphere = sphere_amplitude(0.2, frequency_hz)[:, None, None] * np.eye(2)
    sphere *= 7 / 6.9  # its face is nearer than its centre
    text = 'method = "general"\nfrequency_hz = [9e9, 10e9]\nrange_m = 7\n'
    targets = {'"background"': 0 * sphere, '{ kind = "sphere", diameter_m = 0.2 }': sphere}
    targets |= {f'{{ kind = "wire", rcs_dbsm = 0, angle_deg = {a} }}': wire(a) for a in (0, 40)}
    for number, (target, matrices) in enumerate(targets.items()):
        measured = R @ matrices @ T * path + 0.01
        np.save(f"{number}.npy", measured)
        names = [f"S{e} {part}" for e in ("hh", "hv", "vh", "vv") for part in ("re", "im")]
        rows = np.column_stack([frequency_hz / 1e9, measured.reshape(-1, 4).view(float)])[::-1]
        np.savetxt(
            f"{number}.csv", rows, "%.12g", ",", header=",".join(["f (GHz)", *names]), comments=""
        )
        text += step(target, f"{number}{suffix}")
    calibration = calibrate(text)
    assert (calibration.range_law, calibration.band_hz) == ("inverse_square", (9e9, 10e9))
    assert undoes(calibration, frequency_hz=9.55e9) < 1e-6


def test_a_surface_in_an_image_or_as_a_covariance():
    # (vv, hh) powers 0.02 and 0.01, cross-pol 0.001, and a real correlation of 0.01.
    mueller = [[0.02, 0.001, 0, 0], [0.001, 0.01, 0, 0], [0, 0, 0.011, 0], [0, 0, 0, 0.009]]
    a, b, c = np.random.default_rng(0).normal(0, 0.5**0.5, (3, 300, 300, 2)) @ [1, 1j]
    elements = [0.1 * a, 0.001**0.5 * c, 0.001**0.5 * c, 0.1 * (a + b)]
    image = R @ np.stack(elements, -1).reshape(300, 300, 2, 2) @ T
    image[:10] = 0  # a margin without data
    np.save("image.npy", image.astype(np.complex64))
    vectors = image[10:].reshape(-1, 4)
    np.save("covariance.npy", vectors.T @ vectors.conj() / len(vectors))
    head = 'method = "distributed_target"\nfrequency_hz = 1.25e9\n'
    target = f'{{ kind = "mueller", matrix = {mueller} }}'
    for name, more in (("image.npy", ""), ("covariance.npy", "looks = 87000")):
        calibration = calibrate(head + step(target, name, more))
        assert calibration.units == "area" and calibration.inputs[0]["looks"] == 87000
        assert undoes(calibration) < 0.02


def test_fields_in_a_table_and_repeats_with_phases_of_their_own():
    fields = transmitted_fields(("v", "45", "lhc", "rhc")) @ R.T
    rows = [(fields * np.exp(1j * turn)).ravel().view(float) for turn in (0, 2, 4)]
    names = [f"{s}_{p}_{x}" for s in ("v", "45", "lhc", "rhc") for p in "hv" for x in ("re", "im")]
    np.savetxt("sphere.csv", rows, "%.12g", ",", header=",".join(names), comments="")
    unit = '{ kind = "matrix", hh = [10.99209864, 0], vv = [10.99209864, 0] }'
    text = 'method = "coherent_on_receive"\nfrequency_hz = 35e9\n' + step(unit, "sphere.csv")
    calibration = calibrate(text)
    assert undoes(calibration, R, np.eye(2)) < 1e-6
    np.testing.assert_allclose(calibration.wave_plates, [-1j, -1j], atol=1e-6)


def test_a_failed_test_target_is_an_exit_status_of_one(capsys):
    Path("table.csv").write_text(DIHEDRAL)
    np.save("corner.npy", np.diag([1, 1.3]))
    corner = step('{ kind = "trihedral", edge_m = 1 }', "corner.npy", 'test = true\nname = "$x^$"')
    assert calibrate(TURNED + corner, "--plots", "page.svg", status=1).method == "rotating_dihedral"
    assert "FAILED" in capsys.readouterr().out and Path("page.svg").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("known_size", "known_sise", "did you mean known_size"),
        ("table.csv", "missing.csv", "no such file"),
        ("matrices =", "recording =", "need the key radar"),
        ("frequency_hz = 3.315e9", "", "give frequency_hz"),
        ("frequency_hz", "version = 2\nfrequency_hz", "newer"),
        ("known_size = false", 'background = "sky"', "no background is named"),
        ("known_size = false", "rows = [1, 2]", "for images"),
        ("rotating_dihedral", "isolated_antenna", "cannot use a symmetric"),
        ("HV (deg)", "HV phase", "must name its unit"),
        (",HV (deg)", ",notes", "needs two columns"),
        ("-6.3,-181", "-6.3,", "line 3: half of hv"),
        ("-6.3,-181", "1e9,0", "line 3: hv is out of range"),
        ("15,-1.4", ",-1.4", "line 3: the angle is missing"),
    ],
)
def test_a_bad_campaign_names_its_fault(old, new, cause, capsys):
    Path("table.csv").write_text(DIHEDRAL.replace(old, new))
    calibrate(TURNED.replace(old, new), status=2)
    assert cause in capsys.readouterr().err and not Path("out.json").exists()


def test_the_output_never_replaces_an_input():
    Path("table.csv").write_text(DIHEDRAL)
    calibrate(TURNED)
    assert main(["calibrate", "campaign.toml", "-o", "table.csv"]) == 2
    assert Path("table.csv").read_text() == DIHEDRAL


def test_the_frozen_campaign_still_runs():
    sample = Path(__file__).parents[2] / "samples" / "v1" / "campaign" / "campaign.toml"
    assert main(["calibrate", str(sample), "-o", "out.json"]) == 0
    truth = Distortion(np.diag([2, 1j]), np.diag([1, 0.5]))
    found = Calibration.from_json(Path("out.json").read_text("utf-8"))
    assert undoes(found, truth.receive, truth.transmit) < 1e-4


@settings(max_examples=60)
@given(st.data())
def test_a_damaged_table_is_read_or_refused(data):
    start = data.draw(st.integers(0, len(DIHEDRAL)))
    stop = data.draw(st.integers(start, start + 12))
    junk = data.draw(st.text("0123456789,;.-e\n()hvdBf inf", max_size=6))
    Path("table.csv").write_text(DIHEDRAL[:start] + junk + DIHEDRAL[stop:])
    try:
        parts = list(read_matrices(Path("table.csv"), None, None))
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert parts and not any(np.isinf(part.values).any() for part in parts)
