"""Each field fault, against what it must do to an uncorrected result."""

import numpy as np
import pytest

from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from sinclair.service.simulator import Dihedral, Faults, Scene, Trihedral, Wire, make_simulator
from tests.models.physics import LIGHT_M_S
from tests.service.simulator.looking import errors, peak, unseen

QUIET = dict.fromkeys(("noise", "ripple_db", "jitter_s", "drift_db", "drift_deg"), 0)
CORNER = Trihedral(edge_m=0.05, range_m=12)


def raw(name, target=CORNER, frames=1, hardware=QUIET, **faults):
    scene = Scene(targets=[target] if target else [])
    simulator = make_simulator(
        name, scene=scene, quantise=False, faults=Faults(**faults), **hardware
    )
    return simulator.read(frames).samples


def ratio(target=CORNER, frames=1, **faults):
    """``[frame, transmit, receive, frequency]``: the faulty chirp radar over the sound one."""
    faulty, sound = (np.fft.rfft(raw("chirp95", target, frames, **f)) for f in (faults, {}))
    return faulty[:, :, :2, 100:900] / (sound[:, :, :2, 100:900] + 1e-30)


RADIO_HZ = 94.5e9 + np.arange(100, 900) * 2e9 / 4096


def test_the_mast_sways_and_creeps():
    time_s = np.arange(6) / 40
    moved_m = 2e-4 * np.sin(2 * np.pi * 3 * time_s) + 1e-3 * time_s
    found = ratio(frames=6, sway_m=2e-4, sway_hz=3, creep_m_s=1e-3)[:, 0, 0]
    wanted = np.exp(-4j * np.pi * moved_m[:, None] * RADIO_HZ / LIGHT_M_S)
    np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_cables_delay_their_own_elements():
    found = ratio(cables_ns=(1, 7, 0, 5), extra_range_m=1.5)[0]
    for k, late_ns in enumerate((1, 12)):
        late_s = late_ns * 1e-9 + 3 / LIGHT_M_S
        np.testing.assert_allclose(found[k, k], np.exp(-2j * np.pi * RADIO_HZ * late_s), atol=2e-3)


def test_ground_at_grazing_incidence_makes_lobes_of_12_db_and_nulls():
    # Both rays are nearly equal and opposite, so the field goes as 2 sin(2 pi h h' / (lambda r)).
    lobe_m = (LIGHT_M_S / RADIO_HZ[400] * 100 / 4) / 1.0
    far = Trihedral(edge_m=0.5, range_m=100)
    for height_m, least, most in ((lobe_m, 3.8, 4), (2 * lobe_m, 0, 0.01)):
        level = abs(ratio(far.model_copy(update={"above_ground_m": height_m}), ground_m=1.0))
        assert least < level[0, 0, 0, 400] < most


def test_a_corner_in_the_near_field_loses_what_physical_optics_says():
    plate = Dihedral(width_m=0.1, height_m=0.2, range_m=12)
    across = np.linspace(-0.5, 0.5, 2001)
    wanted = np.prod(
        [
            np.exp(-2j * np.pi * (across * side_m) ** 2 * RADIO_HZ[0] / LIGHT_M_S / 12).mean()
            for side_m in (0.1 * np.sqrt(2), 0.2)
        ]
    )
    assert ratio(plate, near_field=True)[0, 0, 0, 0] == pytest.approx(wanted, abs=3e-3)


def test_a_roll_error_turns_a_wire_from_h_towards_v():
    wires = [Wire(rcs_dbsm=-10, angle_deg=angle, range_m=12) for angle in (30, 34)]
    np.testing.assert_allclose(
        raw("chirp35", wires[0], roll_deg=4), raw("chirp35", wires[1]), atol=1e-3
    )


@pytest.mark.parametrize("name", ["chirp35", "fmcw", "cor"])
def test_bursts_come_in_the_stated_share_of_frames(name):
    sound = raw(name, None, 1)
    hit = raw(name, None, 200, QUIET | {"noise": 1}, interference_share=0.2) - sound
    assert 25 < (abs(hit).reshape(200, -1).max(axis=1) > 20).sum() < 55


def test_a_bent_sweep_smears_a_far_echo_more_than_a_near_one():
    def loss(range_m):
        corner = Trihedral(edge_m=1, range_m=range_m)
        beats = [
            raw("fmcw", corner, sweep_bend=bend)[0, 0] - raw("fmcw", None, sweep_bend=bend)[0, 0]
            for bend in (0.02, 0)
        ]
        bent, straight = (abs(np.fft.rfft(beat * np.hanning(256), 4096)).max() for beat in beats)
        return bent / straight

    assert loss(100) > 0.99 and loss(1500) < 0.7


def test_a_polarizer_that_lags_by_a_sweep_is_a_sweep_ahead():
    wire = Wire(rcs_dbsm=30, angle_deg=20, range_m=800)
    late, sound = raw("fmcw", wire, polarizer_lag_s=1.25e-3), raw("fmcw", wire)
    np.testing.assert_allclose(late[0], np.roll(sound[0], -1, axis=0), atol=0.05)


def test_only_a_radar_with_wave_plates_can_have_them_askew():
    with pytest.raises(InputError, match="plate_errors_deg needs a radar with wave plates"):
        raw("chirp35", plate_errors_deg=(1, 1))
    assert not np.allclose(raw("cor", plate_errors_deg=(1, -1)), raw("cor"), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("chirp35", {"extra_range_m": 1.5, "cables_ns": (0, 9, 4, 0)}),
        ("cor", {"plate_errors_deg": (2, -1)}),
        ("fmcw", {"sweep_bend": 0.01, "polarizer_lag_s": 1e-3, "polarizer_swing_deg": 84}),
        ("fmcw", {"polarizer_phase_rad": -0.2, "polarizer_loss_db": 0.5, "extra_range_m": 20}),
    ],
)
def test_the_truth_undoes_the_radars_own_faults(name, faults):
    simulator, (target, matrix) = make_simulator(name, faults=Faults(**faults)), unseen(name)
    found = peak(simulator, target, simulator.truth())
    error_db, error_deg = errors(found.matrix, matrix)
    assert error_db < 0.05 and error_deg < 0.3
    assert found.range_m == pytest.approx(target.range_m, rel=2e-3)


def test_the_command_takes_faults_and_names_a_misspelt_one(tmp_path, capsys):
    def simulate(name, *more):
        return main(["simulate", "cor", "--frames", "2", "-o", str(tmp_path / name), *more])

    assert simulate("a.npy") == simulate("b.npy", "--fault", "cables_ns=[0,9,0,0]") == 0
    sound, late = np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy")
    np.testing.assert_allclose(late[:, :, 0], sound[:, :, 0], atol=1e-6)
    assert abs(late - sound).max() > 0.01
    assert simulate("c.npy", "--fault", "swey_m=1") == 2
    assert "did you mean sway_m" in capsys.readouterr().err
