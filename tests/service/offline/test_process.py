import inspect
import json
import re
import shlex
import tracemalloc

import numpy as np
import pytest
import tomli_w

from sinclair.dsp import Quality, SteppedProcessor
from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.io.archive.query import Query
from sinclair.service.offline import process, process_many, recordings
from sinclair.service.offline.dataset import open_dataset
from sinclair.service.offline.settings import Settings
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products import ProductRequest
from sinclair.service.processing.products.registry import PRODUCTS
from sinclair.service.processing.stages import gated_profiles
from sinclair.service.simulator import make_simulator
from tests.service.processing.making import ANALYSER, CELL_M, speckle, sweeps

from .files import gain, load, save_gain, save_npy, save_sigmf


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_command_writes_calibrated_matrices_with_their_origin(tmp_path, capsys):
    matrices = speckle(5)
    save_npy(tmp_path, matrices)
    save_gain(tmp_path, 2)
    assert (
        main(shlex.split("process run.npy --radar radar.toml --calibration cal.json -o a.npz")) == 0
    )
    result = load("a.npz")
    assert result["range_m"][20] == pytest.approx(20 * CELL_M)
    phase = np.exp(-4j * np.pi * 9e9 * 20 * CELL_M / 299_792_458)
    np.testing.assert_allclose(result["matrices"][:, 20], matrices * phase / 2, atol=1e-4)
    assert result["sequence"].tolist() == [0, 1, 2, 3, 4]
    assert set(result["calibration_id"]) == {gain(2).id}
    provenance = json.loads(str(result["provenance"]))
    assert (provenance["inputs"], provenance["radar"]["steps"]) == (["run.npy"], 64)
    said = capsys.readouterr().out
    assert gain(2).id in said
    assert not re.search("UNCALIBRATED|SIMULATED|Flagged", said)


def test_the_summary_tells_of_flags_gaps_simulation_and_no_calibration(tmp_path, capsys):
    blocks = [
        sweeps([np.eye(2) * level for level in (1, 500, np.nan)]),
        sweeps(speckle(1), sequence=5),
    ]
    save_sigmf(tmp_path / "run", blocks, simulated=True)
    assert main(shlex.split("process run.sigmf-meta -o a.npz")) == 0
    said = capsys.readouterr().out
    for words in ("UNCALIBRATED", "SIMULATED", "1 clipped, 1 not finite", "2 frames are missing"):
        assert words in said
    assert load("a.npz")["flags"].tolist() == [0, Quality.CLIPPED, Quality.NOT_FINITE, 0]


def test_the_real_scatterometer_finds_its_surface(real_data, tmp_path):
    (tmp_path / "radar.toml").write_text(
        'kind = "fmcw"\nsample_rate_hz = 625e3\nsamples_per_sweep = 1250\nexcursion_hz = 6e9\n'
        "carrier_hz = 15e9\nrange_offset_m = 2.37\n"
        'channels = ["hh", "vv", "hv", "vh", "loop", "unused"]\n'
        '[binary]\ndtype = "<i2"\nfile_header_bytes = 1090\nframe_header_bytes = 146\n'
    )
    recording = real_data / "kuka" / "KU-SCAT-20230911-201225.dat"
    process(recording, "a.npz", radar="radar.toml", product="point", start_m=1)
    np.testing.assert_allclose(load("a.npz")["point"][:, 0], 1.597, atol=0.025)


def recorded_day(folder):
    """A recording whose setup changes twice, and the rows that the live pipeline gave."""
    simulator = make_simulator("chirp35")
    setups = [
        Setup(),
        Setup(Processing(average=2, window="kaiser 6"), simulator.truth()),
        Setup(Processing(gate={"start_m": 5, "stop_m": 15}), simulator.truth()),
    ]
    pipeline, events, batches = Pipeline(simulator.description, Setup()), [], []
    for setup in setups:
        events += [setup, simulator.read(5)]
        batches += pipeline.change(setup) + pipeline.push(events[-1])
    live = np.concatenate(
        [gated_profiles(batch, batch.chain).matrices for batch in batches + pipeline.flush()]
    )
    return save_sigmf(folder / "day", events, simulator.description, True), live


def test_a_recording_replays_its_own_changes_to_the_bit(tmp_path):
    path, live = recorded_day(tmp_path)
    summary = process(path, "a.npz")
    result = load("a.npz")
    np.testing.assert_array_equal(result["matrices"], live)
    assert result["scale"].tolist() == ["raw"] * 5 + ["target"] * 8
    assert summary.units == "mixed"
    assert "PARTLY UNCALIBRATED" in str(summary)


def test_what_is_given_replaces_only_that_of_the_recorded_setup(tmp_path):
    path, _ = recorded_day(tmp_path)
    assert process(path, "a.npz", calibration=gain(3)).calibration_ids == (gain(3).id,)
    assert load("a.npz")["frames"].tolist() == [1] * 5 + [2, 2, 1] + [1] * 5
    assert process(path, "a.npz", average=5).shape[0] == 3
    assert process(path, "a.npz", calibrated=False).units == "raw"
    plain = process(path, "a.npz", recorded=False)
    assert (plain.shape[0], plain.calibration_ids) == (15, ())
    process(path, "a.npz", product="power")
    assert load("a.npz")["looks"].tolist() == [5, 3, 5], "averages restart at each change"


def test_a_stretch_that_cannot_give_the_product_is_named_and_can_be_left_out(tmp_path):
    path, _ = recorded_day(tmp_path)
    options = {"product": "rcs", "start_m": 9, "stop_m": 11}
    with pytest.raises(InputError, match=r"frames 0:5: .*uncalibrated.*--frames"):
        process(path, "a.npz", **options)
    assert process(path, "a.npz", frames=(5, None), **options).frames == 10


def test_a_change_of_axis_is_refused_before_any_work(tmp_path):
    events = [sweeps(speckle(2)), Setup(Processing(padding=2)), sweeps(speckle(2), sequence=2)]
    with pytest.raises(InputError, match="range_m axis at frame 2"):
        process(save_sigmf(tmp_path / "run", events), "a.npz")
    assert process(tmp_path / "run.sigmf-meta", "a.npz", padding=4).shape == (4, 256, 2, 2)


def test_a_doppler_product_turns_doppler_mode_on(tmp_path):
    simulator = make_simulator("fmcw")
    path = save_sigmf(tmp_path / "run", [simulator.read(2)], simulator.description)
    process(path, "a.npz", product="velocity", start_m=675, stop_m=690)
    np.testing.assert_allclose(load("a.npz")["velocity"], 12, atol=0.05)


def test_a_background_is_the_mean_of_its_clean_frames_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("sinclair.service.io.recording.BLOCK_BYTES", 2 * 2048)
    measure, blocks = SteppedProcessor.measure_background, []

    def counted(processor, samples, **options):
        blocks.append(len(samples))
        return measure(processor, samples, **options)

    monkeypatch.setattr(SteppedProcessor, "measure_background", counted)
    empty = save_npy(tmp_path, [np.eye(2) * n for n in (1, 500, 2, 3, 500, 500, 6)], "empty.npy")
    process(save_npy(tmp_path, [np.eye(2) * 10]), "a.npz", radar="radar.toml", background=empty)
    # The 500s clip. The four clean frames have a mean of 3, but their blocks' means average 3.17.
    assert blocks == [2, 2, 1], "it is read in blocks, and the all-clipped one is skipped"
    assert abs(load("a.npz")["matrices"][0, 20, 0, 0]) == pytest.approx(10 - 3, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run.npy -o a.npz", "--radar"),
        ("run.npy radar.toml --radar radar.toml -o a.npz", "make the output a folder"),
        ("gone.npy --radar radar.toml -o a.npz", "no such file"),
        ("run.npy --radar radar.toml -o a.xlsx", r"\.npz, \.nc"),
        ("run.npy --radar radar.toml -o run.npy --format npz", "would replace the input"),
        ("run.npy --radar radar.toml -o radar.toml --format csv", "would replace the input"),
        ("run.npy --radar radar.toml -o no/a.npz", "no folder"),
        ("run.npy --radar radar.toml -o a.npz --average 0", "average"),
        ("run.npy --radar radar.toml -o a.npz --window hamm", "unknown window"),
        ("run.npy --radar radar.toml -o a.npz --frames 7:", "has 3 frames"),
        ("run.npy --radar radar.toml -o a.npz --looks 2", "does not apply"),
        ("run.npy --radar radar.toml -o a.s2p --product pauli", "Touchstone holds"),
        ("run.npy --radar radar.toml -o a --format polsarpro --product point", "PolSARpro"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, capsys, arguments, cause):
    save_npy(tmp_path, speckle(3))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["process", *arguments.split()]) == 2
    assert re.search(cause, capsys.readouterr().err)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_names_every_product_and_option(capsys):
    with pytest.raises(SystemExit):
        main(shlex.split("process --help"))
    words = set(re.findall(r"[\w-]+", capsys.readouterr().out))
    fields = {*ProductRequest.model_fields, *Processing.model_fields} - {"calibrated"}
    assert {*PRODUCTS, *(f"--{name.replace('_', '-')}" for name in fields)} <= words


@pytest.mark.parametrize("function", [process, process_many, open_dataset])
def test_a_docstring_lists_every_option_and_no_other(function):
    section = inspect.getdoc(function).split("Other Parameters\n")[1].split("\n\n")[0]
    entries = re.findall(r"^\w[\w, ]*", section, re.MULTILINE)
    listed = {name.strip() for entry in entries for name in entry.split(",")}
    options = {*inspect.signature(Settings.make).parameters} - {"options"}
    options |= {*ProductRequest.model_fields, *Processing.model_fields}
    if function is open_dataset:
        options |= {*Query.model_fields}
    assert listed == options


def test_long_work_shows_progress(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sinclair.service.offline.runner._PATIENCE_S", 0)
    process(save_npy(tmp_path, speckle(3)), "a.npz", radar=ANALYSER, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("format", "product", "frames"),
    [
        ("npz", "matrices", 400),
        ("nc", "matrices", 400),
        ("s2p", "spectra", 400),
        ("polsarpro", "matrices", 400),
        ("csv", "faraday", 20),
    ],
)
def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch, format, product, frames):
    monkeypatch.setattr(recordings, "_SLICE_BYTES", frames // 4 * 2048)
    monkeypatch.setattr("sinclair.service.io.writers.formats._BLOCK_BYTES", 1)
    options = {"product": product, "format": format} | ({"looks": 1} if format == "csv" else {})

    def peak_bytes(count):
        path = save_npy(tmp_path, speckle(count))
        tracemalloc.start()
        try:
            process(path, "out", radar=ANALYSER, threads=1, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    process(save_npy(tmp_path, speckle(2)), "out", radar=ANALYSER, **options)  # imports and plans
    assert peak_bytes(10 * frames) < 1.5 * peak_bytes(frames)


def test_a_file_for_each_channel_is_one_recording(tmp_path):
    simulator = make_simulator("chirp35")
    (tmp_path / "radar.toml").write_text(tomli_w.dumps(simulator.description.to_table()))
    samples = simulator.read(1).samples
    np.save("run.npy", samples)
    for name, channel in zip(("h", "v", "ref"), np.moveaxis(samples, 2, 0), strict=True):
        table = np.column_stack([np.arange(channel.size) / 2e9, channel.ravel()])
        np.savetxt(f"{name}.csv", table, "%.9g", ",", header="Time,Volts", comments="")
    assert main(shlex.split("process h.csv v.csv ref.csv --radar radar.toml -o a.npz")) == 0
    process("run.npy", "b.npz", radar="radar.toml")
    np.testing.assert_allclose(load("a.npz")["matrices"], load("b.npz")["matrices"], atol=1e-5)
