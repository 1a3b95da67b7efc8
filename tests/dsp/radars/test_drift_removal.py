"""Taking drift out of raw frames, and a network analyser's loop trace."""

import numpy as np
import pytest

from sinclair.dsp import FmcwRadar, Quality, SteppedRadar
from sinclair.dsp.radars.drift_removal import ChannelDrift, background_without_drift, without_drift
from sinclair.service import Description, open_dataset
from tests.models import drift
from tests.models.physics import error_db, round_trip

TARGET = np.array([[0.5, 0.1j], [0.1j, -0.3]])


def drift_at(warmth, frequency_hz):
    db, deg, ns = (part.reshape(1, 4) for part in drift.element_drift(warmth))
    gain = 10 ** (db / 20) * np.exp(1j * np.radians(deg))
    return ChannelDrift(gain, ns * 1e-9, frequency_hz.mean())


@pytest.mark.parametrize("kind", ["complex", "real", "unsigned"])
@pytest.mark.parametrize("sweep", ["sawtooth", "triangular"])
def test_an_fmcw_frame_and_its_background_lose_their_drift(kind, sweep):
    radar = FmcwRadar(1e6, 256, 2e9, 24e9, channels=("hh", "hv", "vh", "vv"), sweep=sweep)
    hz, processor = radar.frequency_hz, radar.processor()

    def frame(warmth):
        seen = TARGET * drift.gains(warmth, hz) * round_trip(hz, 4.02)[:, None, None]
        beats = seen.reshape(-1, 4).T.conj()
        beats[radar.falling] = np.roll(beats[radar.falling], -radar.falling_shift_samples, 1)[
            :, ::-1
        ]
        if kind == "unsigned":
            return np.rint(32768 + 3e4 * beats.real).astype("u2")[None]
        return (beats.real if kind == "real" else beats)[None]

    true = processor.profiles(frame(0), slice(10, 100)).matrices
    corrected = without_drift(radar, frame(2), drift_at(2, hz))
    assert error_db(processor.profiles(corrected, slice(10, 100)).matrices, true) < -55
    background = background_without_drift(
        radar, processor.measure_background(frame(2)), drift_at(2, hz)
    )
    left = radar.processor(background=background).profiles(frame(0), slice(10, 100)).matrices
    assert np.abs(left).max() < 0.002 * np.abs(true).max()


def looped_sweeps(hz, seed):
    """Return ``[transmit, (h, v, loop), step]``, under a drift that ripples across the band."""
    random = np.random.default_rng(seed)
    ripple = 1 + 0.1 * np.sin(hz / 1e8 + random.uniform(0, 6, (2, 1, 1)))
    paths = np.concatenate([TARGET.T[..., None] * round_trip(hz, 6.0), np.ones((2, 1, len(hz)))], 1)
    return paths * ripple * random.uniform(0.5, 2) * round_trip(hz, random.uniform(1, 2))


def test_a_loop_trace_cancels_drift_at_each_frequency_and_a_dead_one_is_flagged():
    radar = SteppedRadar(band_hz=(9e9, 10e9), steps=101, channels=("h", "v", "loop"))
    hz = radar.frequency_hz
    raw = np.stack([looped_sweeps(hz, seed) for seed in range(3)])
    raw[2, :, 2] = 0
    processor = radar.processor()
    spectra = processor.spectra(raw)
    assert error_db(spectra.matrices[:2], TARGET * round_trip(hz, 6.0)[:, None, None]) < -100
    assert spectra.flags.tolist() == [0, 0, Quality.DEAD_REFERENCE]
    level = np.sqrt(np.mean(np.abs(raw[:2, :, 2]) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(processor.reference(raw[:2]), level, rtol=1e-5)


@pytest.mark.parametrize("loop_driven", [False, True])
def test_a_loop_trace_is_read_from_a_touchstone_file_by_its_ports(tmp_path, loop_driven):
    hz = np.linspace(9e9, 10e9, 51)
    sweeps, network = looped_sweeps(hz, 0), np.zeros((len(hz), 4, 4), complex)
    ports = {"transmit_ports": {"h": 1, "v": 2}, "receive_ports": {"h": 1, "v": 2, "loop": 3}}
    network[:, :3, :2] = sweeps.T
    if loop_driven:  # the loop is S34, and is measured once for both sweeps
        ports["transmit_ports"]["loop"] = 4
        network[:, :2, 1] *= (sweeps[0, 2] / sweeps[1, 2])[:, None]
        network[:, 2, 3], network[:, 2, :2] = sweeps[0, 2], 0
    lines = ["# Hz S RI R 50"]
    for frequency, matrix in zip(hz, network, strict=True):
        rows = [" ".join(f"{value:.9g}" for value in row.view(float)) for row in matrix]
        lines.append(f"{frequency:.0f} " + "\n".join(rows))
    (tmp_path / "run.s4p").write_text("\n".join(lines))
    table = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 51, "channels": ["h", "v", "loop"]}
    radar = Description.from_table(table | {"input": ports})
    found = open_dataset(tmp_path / "run.s4p", radar=radar, product="spectra")["spectra"].values
    assert error_db(found[0], TARGET * round_trip(hz, 6.0)[:, None, None]) < -100


def test_the_image_of_an_unbalanced_receiver_still_cancels():
    radar = SteppedRadar(band_hz=(9e9, 10e9), steps=101, iq_imbalance=[[0.5, 5], [0.5, 5]])
    hz, processor = radar.frequency_hz, radar.processor()

    def frame(warmth):
        echo = drift.drifted(TARGET.T[None, ..., None] * round_trip(hz, 4.0), warmth, hz)
        return echo.real + 1j * 10 ** (0.5 / 20) * (echo * np.exp(1j * np.radians(5))).imag

    corrected = without_drift(radar, frame(1), drift_at(1, hz))
    assert (
        error_db(processor.spectra(corrected).matrices, processor.spectra(frame(0)).matrices) < -80
    )
