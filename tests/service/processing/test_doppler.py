"""Doppler mode, targets and a radar with no reference, as users meet them."""

import numpy as np
import pytest

from sinclair.dsp import Quality
from sinclair.service.cli import main
from sinclair.service.core.description import Description, load_description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.io.sigmf import SigmfWriter
from sinclair.service.simulator import Dihedral, Sphere, Trihedral
from tests.dsp.doppler.example_radars import STEPPED
from tests.models import chirp, moving_points
from tests.models.physics import LIGHT_M_S

from .making import db, named, outputs, watch

SENTINEL = """
kind = "chirp"
sample_rate_hz = 66.728395e6
samples_per_pulse = 21558
band_hz = [-28e6, 28e6]
carrier_hz = 5.405e9
transmit = ["v"]
channels = ["v"]
[pulse]
"""


@pytest.fixture
def process(tmp_path):
    def run(*arguments):
        assert main(["process", *map(str, arguments), "-o", str(tmp_path / "out.npz")]) == 0
        with np.load(tmp_path / "out.npz") as result:
            return dict(result)

    return run


def table(result):
    return dict(
        zip(result["quantity"].tolist(), np.moveaxis(result["targets"], -1, 0), strict=True)
    )


@pytest.fixture(scope="module")
def scene():
    mover = Trihedral(edge_m=0.1, range_m=32, velocity_m_s=2, travel_m=28)
    turned = Dihedral(width_m=0.03, height_m=0.03, roll_deg=22.5, range_m=14)
    return watch("chirp35", 16, mover, turned, Sphere(diameter_m=0.3, range_m=10))


def test_the_simulated_35_ghz_radar_gives_a_movers_velocity_rcs_and_matrix(scene):
    output = scene.one(product="targets", doppler=True, average=16, suppress_fixed=True)
    found = named(output)
    assert np.isfinite(found["range_m"]).sum() == 1
    assert found["range_m"][0] == pytest.approx(32 + 2 * 7.5 / 40, abs=0.02)
    assert (found["velocity_m_s"][0], found["folds"][0]) == (pytest.approx(2, abs=0.001), 12)
    truth_dbsm = db(4 * np.pi * 0.1**4 / 3 * (35.058e9 / LIGHT_M_S) ** 2)
    assert found["rcs_hh_dbsm"][0] == pytest.approx(truth_dbsm, abs=0.1)
    hh, hv, vv = (found[f"{e}_real"][0] + 1j * found[f"{e}_imag"][0] for e in ("hh", "hv", "vv"))
    assert max(abs(hv / hh), abs(vv / hh - 1)) < 10 ** (-45 / 20)
    assert output.attributes["max_velocity_m_s"] == pytest.approx(0.0855, abs=1e-4)
    assert not output.stamps.flags.any()


def test_the_span_the_gate_and_the_scale(scene):
    def ranges(**options):
        found = named(scene.one(product="targets", **options))["range_m"]
        return sorted(found[np.isfinite(found)].round())

    assert ranges() == [10, 14, 32]
    assert ranges(start_m=12) == [14, 32]
    assert ranges(gate={"start_m": 12, "stop_m": 20, "mode": "stop"}, max_targets=2) == [10, 32]
    raw = named(scene.one(product="targets", calibration=None))
    assert np.isnan(raw["rcs_hh_dbsm"]).all()
    assert np.isfinite(raw["power_db"][:3]).all()


def test_a_lost_frame_ends_the_dwell():
    radar = STEPPED
    speed = 0.5 * moving_points.fastest(radar, 4e-3)
    raw = moving_points.record(radar, [(15, speed, chirp.TARGET)], 33, period_s=4e-3, noise=0.01)
    times = np.arange(33) * 4_000_000
    blocks = [RawBlock(raw[:9], 0, times[:9]), RawBlock(raw[10:], 10, times[10:])]
    description = Description(radar=radar, frame_rate_hz=250)
    made = outputs(blocks, description, product="doppler_moments", doppler=True, average=16)
    assert [int(out.stamps.flags[0]) for out in made] == [Quality.INCOMPLETE, 0, Quality.INCOMPLETE]
    for out in made:
        assert named(out)["velocity_m_s"][20] == pytest.approx(speed, rel=0.005)
        assert named(out)["width_m_s"][20] < 0.03 * speed


def test_refusals_say_what_would_work(scene):
    with pytest.raises(InputError, match="set average"):
        scene.one(product="velocity", doppler=True)
    with pytest.raises(InputError, match="turn doppler on"):
        scene.one(product="range_doppler")
    with pytest.raises(InputError, match="mueller"):
        watch("cor", 1).one(product="velocity")
    with pytest.raises(InputError, match="use doppler_spectrum"):
        watch("fmcw", 1).one(product="range_doppler", doppler=True)


def test_real_velocities_and_targets(real_cases, process):
    def run(name, file, *options):
        folder = real_cases / "radars" / name
        return process(folder / file, "--radar", folder / "radar.toml", "--product", *options)

    walker = run("ti-mmwave", "signed.npy", "velocity", "--average", 128)
    np.testing.assert_allclose(walker["velocity"][0, [41, 107]], [-0.64, 0], atol=0.01)
    reflectors = table(run("infineon", "radar.npy", "targets", "--average", 64))
    np.testing.assert_allclose(reflectors["range_m"][:, :2] / 0.02725, [[11, 17]] * 4, atol=0.2)

    options = ("--doppler", "--suppress-fixed", "--average", 4)
    result = run("coffee-can", "car32.wav", "targets", *options)
    speeds = table(result)["velocity_m_s"][4:15, 0]
    assert np.median(speeds) == pytest.approx(-15, rel=0.25)  # the radar's own span is ±0.8 m/s
    assert np.all(result["flags"][4:15] & Quality.MOVING)
    # Where the car's range walk fails, its track still shows that the velocity is folded.
    folded = np.abs(speeds) < 1
    assert folded.any() and np.all(result["track_velocity_m_s"][4:15, 0][folded] < -10)


def test_a_sentinel_1_echo_against_its_stored_chirp(real_data, process, tmp_path):
    echo, sent = (real_data / "sentinel1" / f"{n}.npy" for n in ("echo", "transmitted-chirp"))
    (tmp_path / "chirp.npy").write_bytes(sent.read_bytes())
    (radar := tmp_path / "radar.toml").write_text(SENTINEL + 'file = "chirp.npy"')
    result = process(echo, "--radar", radar)

    hz = np.fft.fftshift(np.fft.fftfreq(21558, 1 / 66.728395e6))
    z, r = (np.fft.fftshift(np.fft.fft(np.load(f).astype(complex), 21558)) for f in (echo, sent))
    ratio = (z / r)[np.abs(hz) <= 28e6]
    window = np.hanning(len(ratio))
    truth = np.fft.ifft(ratio * window / window.sum(), norm="forward")
    assert np.abs(result["matrices"][0, :, 1, 1] - truth).max() < 1e-5 * np.abs(truth).max()
    assert "no reference channel" in str(result["warnings"])

    samples = np.load(echo).reshape(1, 1, 1, -1)
    with SigmfWriter(tmp_path / "kept", load_description(radar), simulated=False) as writer:
        writer.write(RawBlock(samples, 0, np.zeros(1, np.int64)))
    (tmp_path / "chirp.npy").unlink()
    np.testing.assert_array_equal(
        process(tmp_path / "kept.sigmf-meta")["matrices"], result["matrices"]
    )


def test_the_real_chirp_against_its_description(real_data, process, tmp_path):
    loop = tmp_path / "loop.npy"
    sent = np.load(real_data / "sentinel1" / "transmitted-chirp.npy")
    np.save(loop, np.pad(sent, (1000, 21558 - 1000 - len(sent))))
    text = SENTINEL + "length_s = 44.17e-6\nband_hz = [-29.7e6, 29.7e6]"
    (radar := tmp_path / "radar.toml").write_text(text)
    result = process(loop, "--radar", radar, "--product", "point")
    found = dict(zip(result["quantity"].tolist(), result["point"][0], strict=True))
    assert found["resolution_m"] == pytest.approx(1.44 * LIGHT_M_S / (2 * 56e6), rel=0.1)
    assert found["peak_sidelobe_db"] < -20


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("missing.npy", None, "No such file"),
        ("empty.npy", b"", "pulse.file"),
        ("text.npy", b"1,2,3", "pulse.file"),
        ("odd.cf32", b"12345", "pulse.file"),
        ("chirp.csv", b"1", r"must be a \.npy"),
    ],
)
def test_a_bad_file_for_the_pulse_is_named(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    (radar := tmp_path / "radar.toml").write_text(f'{SENTINEL}file = "{name}"')
    with pytest.raises(InputError, match=cause):
        load_description(radar)
