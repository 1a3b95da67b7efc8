import io
import itertools
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinclair.dsp import SteppedRadar
from sinclair.service.campaign import Measurement, Step, measure
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.setup import Setup
from sinclair.service.io.opening import open_recording
from sinclair.service.simulator import Scene, Sphere, Surface, Trihedral, make_simulator
from tests.models.physics import LIGHT_M_S
from tests.service.campaign.papers import take

SAMPLE = Path(__file__).parents[2] / "samples" / "v1" / "measurement.npz"
ANALYSER = Description(radar=SteppedRadar((9e9, 10e9), 201, range_offset_m=1.5))
MATRIX = np.array([[1, 0.3j], [0.2, -0.7]])
ANYTHING = Step(name="it", target={"kind": "depolarizer"})


def sweeps(echoes, frames=8, noise=0.0, seed=0):
    """A network analyser's frames, of (matrix, range) pairs."""
    frequency_hz = np.linspace(9e9, 10e9, 201)
    total = sum(
        matrix.T[..., None] * np.exp(-4j * np.pi * frequency_hz * (r + 1.5) / LIGHT_M_S) / r**2
        for matrix, r in echoes
    )
    hiss = np.random.default_rng(seed).normal(0, noise / 2**0.5, (frames, 2, 2, 201, 2)) @ [1, 1j]
    return [RawBlock((total + hiss).astype(np.complex64), 0, np.zeros(frames, np.int64))]


def up_to_a_phase(found):
    return found * np.abs(found[..., :1, :1]) / found[..., :1, :1]


@settings(max_examples=15)
@given(st.floats(2, 26), st.sampled_from([1, 33]))
def test_a_point_is_found_between_cells_and_freed_of_range_and_neighbours(range_m, frequencies):
    step = ANYTHING.model_copy(update={"range_m": range_m + 0.4, "frequencies": frequencies})
    wall = (np.eye(2) * 3 * ((range_m + 14) % 27 + 1) ** 2 / range_m**2, (range_m + 14) % 27 + 1)
    found = measure(ANALYSER, Setup(), sweeps([(MATRIX, range_m), wall], 1), step)
    assert found.report.range_m == pytest.approx(range_m, abs=1e-3)
    middle = found.values[frequencies // 8 : frequencies - frequencies // 8]
    assert np.abs(up_to_a_phase(middle) - MATRIX).max() < 5e-3
    assert np.ptp(np.angle(middle[:, 0, 0] / middle[0, 0, 0])) < 0.02


def test_the_background_is_subtracted_and_its_noise_counted():
    stand, empty = (np.ones((2, 2)), 10.1), Step(name="empty", target={"kind": "background"})
    background = measure(ANALYSER, Setup(), sweeps([stand], 32, 1e-3, seed=1), empty)
    blocks, step = sweeps([(MATRIX, 10), stand], 32, 1e-3), ANYTHING
    found, plain = (measure(ANALYSER, Setup(), blocks, step, b) for b in (background, None))
    assert np.abs(up_to_a_phase(found.values[32]) - MATRIX).max() < 0.03
    assert np.abs(up_to_a_phase(plain.values[32]) - MATRIX).max() > 0.3
    assert np.median(found.noise / plain.noise) == pytest.approx(2**0.5, rel=0.15)


def test_the_noise_and_the_signal_to_noise_are_the_true_ones():
    step = ANYTHING.model_copy(update={"frequencies": 9})
    runs = [
        measure(ANALYSER, Setup(), sweeps([(MATRIX, 10)], 21, 1e-3, k), step) for k in range(24)
    ]
    scatter = np.std([np.abs(run.values[4]) for run in runs], axis=0, ddof=1).mean() * 2**0.5
    assert np.mean([run.noise[4] for run in runs]) == pytest.approx(scatter, rel=0.2)
    window = np.kaiser(201, 9)
    gain = 21 * window.sum() ** 2 / (window**2).sum()
    expected_db = 10 * np.log10(np.mean(np.abs(MATRIX / 100) ** 2) / 1e-6 * gain)
    assert np.mean([run.report.snr_db for run in runs]) == pytest.approx(expected_db, abs=0.5)


def test_a_sphere_is_placed_at_its_centre():
    found = take(make_simulator("chirp35"), {"kind": "sphere", "diameter_m": 0.6}, range_m=20)
    assert found.report.range_m == pytest.approx(20, abs=0.015)


@pytest.mark.parametrize(
    ("name", "scene", "verdict", "words"),
    [
        ("chirp35", Scene(targets=[Trihedral(edge_m=0.3, range_m=12)]), "bad", "clipped"),
        ("chirp35", Scene(), "bad", "signal to noise"),
        ("fmcw", Scene(), "bad", "clutter"),
        ("cor", Scene(targets=[Sphere(diameter_m=0.01, range_m=18)]), "weak", "more frames"),
        (
            "cor",
            Scene(targets=[Sphere(diameter_m=0.3, range_m=12)], random_phase=True),
            "bad",
            "steady",
        ),
        ("cor", Scene(targets=[Surface(sigma0_db=0, steady=True)]), "bad", "clutter"),
    ],
)
def test_verdicts(name, scene, verdict, words):
    simulator = make_simulator(name, scene=scene)
    report = measure(simulator.description, Setup(), simulator.blocks(16), ANYTHING).report
    assert report.verdict == verdict and words in report.detail
    json.dumps(report.model_dump(), allow_nan=False)


def test_broken_frames_are_left_out_and_counted():
    (block,) = sweeps([(MATRIX, 10)], 8, 1e-5)
    block.samples[3, 0, 0, 5] = np.nan
    found = measure(ANALYSER, Setup(), [block], ANYTHING)
    assert (found.report.verdict, found.report.frames, found.report.rejected) == ("weak", 7, 1)
    assert np.abs(up_to_a_phase(found.values[32]) - MATRIX).max() < 1e-3
    assert measure(ANALYSER, Setup(), [], ANYTHING).report.verdict == "bad"
    with pytest.raises(InputError, match="the radar covers"):
        measure(ANALYSER, Setup(), [block], ANYTHING.model_copy(update={"range_m": 500}))


def test_a_surface_that_never_changes_gives_few_looks():
    simulator = make_simulator("chirp35", scene=Scene(targets=[Surface(sigma0_db=-6, steady=True)]))
    step = Step(name="field", target={"kind": "surface", "sigma0_db": -6})
    report = measure(simulator.description, Setup(), simulator.blocks(40), step).report
    assert report.verdict == "bad" and report.looks < 10 and "moving" in report.detail


def test_an_endless_stream_is_read_only_so_far_and_in_bounded_memory():
    (block,) = sweeps([(MATRIX, 10)], 50, 1e-3)
    peaks = []
    for frames in (120, 120, 2420):
        tracemalloc.start()
        step = ANYTHING.model_copy(update={"frames": frames})
        found = measure(ANALYSER, Setup(), itertools.repeat(block), step)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert found.report.frames == frames
    assert peaks[2] < 1.2 * peaks[1]


def test_a_real_scatterometer_finds_its_surface(real_data):
    table = {
        "kind": "fmcw", "sample_rate_hz": 625e3, "samples_per_sweep": 1250, "excursion_hz": 6e9,
        "carrier_hz": 15e9, "range_offset_m": 2.37,
        "channels": ["hh", "vv", "hv", "vh", "loop", "unused"],
        "binary": {"dtype": "<i2", "file_header_bytes": 1090, "frame_header_bytes": 146},
    }  # fmt: skip
    description = Description.from_table(table)
    step = ANYTHING.model_copy(update={"start_m": 1.0})
    with open_recording(real_data / "kuka" / "KU-SCAT-20230911-201225.dat", description) as file:
        report = measure(description, Setup(), file.blocks(), step).report
    assert report.frames == 66 and report.range_m == pytest.approx(1.597, abs=0.025)


def test_a_measurement_survives_storage():
    found = take(make_simulator("fmcw"), {"kind": "sphere", "diameter_m": 2})
    again = Measurement.from_bytes(found.to_bytes())
    assert again.per_reference and again.reference == found.reference
    for name, value in vars(found).items():
        assert np.array_equal(getattr(again, name), value), name


def test_the_frozen_sample_opens_and_a_newer_one_is_refused():
    old = Measurement.from_bytes(SAMPLE.read_bytes())
    assert old.step.name == "it" and old.report.range_m == pytest.approx(10, abs=1e-3)
    assert np.abs(up_to_a_phase(old.values[0]) - MATRIX).max() < 1e-3
    newer = io.BytesIO()
    np.savez(newer, header=np.frombuffer(b'{"version": 2}', np.uint8))
    with pytest.raises(InputError, match="newer"):
        Measurement.from_bytes(newer.getvalue())
