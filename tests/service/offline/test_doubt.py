"""Doubt on its way into files and summaries, however a recording is cut up."""

import dataclasses

import numpy as np
import pytest

from sinclair.dsp import FmcwRadar, Quality
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.file_layout import InputLayout
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.request import ProductRequest
from sinclair.service.core.setup import Setup
from sinclair.service.offline import job, process, recordings
from sinclair.service.offline.opening import open_job
from sinclair.service.offline.settings import Settings
from sinclair.service.offline.task import Order, Task, write_part
from sinclair.service.processing import Pipeline
from sinclair.service.processing.products.registry import make_product
from tests.service.processing import field
from tests.service.processing.making import outputs
from tests.service.processing.test_transients import jammed, mover

from .files import assert_same, load, save_sigmf

BUDGET = {
    "interval_db": dict.fromkeys(("hh", "hv", "vh", "vv"), 0.4),
    "leakage_db": -40.0,
    "terms": [],
}
DOUBTFUL = dataclasses.replace(
    field.CALIBRATION, report={"warnings": ["The sphere was dented."], "uncertainty": BUDGET}
)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A mover, with bursts in two frames and five frames lost."""
    whole = field.block(jammed(mover(140, 0.2), [9, 100]))
    events = [whole.cut(0, 70), whole.cut(75)]
    return save_sigmf(tmp_path_factory.mktemp("doubt") / "run", events, field.TOWER)


def test_the_summary_and_the_file_say_the_same(recording, tmp_path):
    summary = process(recording, tmp_path / "a.npz", calibration=DOUBTFUL, product="power")
    stored = load(tmp_path / "a.npz")
    assert stored["warnings"].tolist() == list(summary.warnings)
    for cause in ("dented", "5 frames are missing", "interference", "Doppler mode"):
        assert sum(cause in said for said in summary.warnings) == 1, cause
    assert (summary.uncertainty, summary.bursts, stored["bursts"].tolist()) == (BUDGET, 2, [2])
    assert summary.flagged == {"incomplete": 1, "interference": 1, "moving": 1}
    assert "hh 0.40 dB" in str(summary)
    assert "interference: 2 of the 135 frames" in str(summary)
    assert np.nanmax(stored["snr_db"]) > 50


@pytest.mark.parametrize(
    "options",
    [
        {"product": "matrices", "snr": True},
        {"product": "rcs", "start_m": 18, "stop_m": 22},
        {"product": "point", "average": 5, "start_m": 18, "stop_m": 22},
        {"product": "decomposition", "looks": 3, "average": 4},
        {"product": "covariance", "looks": 2, "average": 8, "doppler": True},
    ],
    ids=lambda options: options["product"],
)
def test_threads_and_parts_change_no_number_flag_or_warning(
    recording, tmp_path, monkeypatch, options
):
    options = options | {"calibration": DOUBTFUL, "frames": (2, None)}
    process(recording, tmp_path / "whole.npz", threads=1, **options)
    monkeypatch.setattr(recordings, "_SLICE_BYTES", 100_000)
    monkeypatch.setattr(job, "PART_BYTES", 150_000)
    process(recording, tmp_path / "threads.npz", threads=3, **options)
    assert_same(tmp_path / "whole.npz", tmp_path / "threads.npz")

    settings = Settings.make(**options)
    opened = open_job((recording,), settings)
    task = Task(Order((recording,), tmp_path / "parts.npz", "npz"), settings, opened)
    parts = task.missing_parts()
    assert len(parts) > 4
    for part in parts[::-1]:
        write_part(task.part_path(part), opened, part)
    task.write(task.stored_rows())
    opened.close()
    assert_same(tmp_path / "whole.npz", tmp_path / "parts.npz")


@pytest.mark.parametrize(
    "options",
    [
        {"product": "covariance", "looks": 16},
        {"product": "coherency", "looks": 1, "range_looks": 3},
        {"product": "decomposition", "looks": 5, "start_m": 18, "stop_m": 26},
        {"product": "phase", "looks": 2, "average": 4, "subtract_noise": False},
    ],
    ids=lambda options: options["product"],
)
def test_a_files_rows_are_those_that_are_made_one_at_a_time(tmp_path, options):
    samples = jammed(mover(200, 0.2), [9, 100])
    samples[130:], samples[150, 0, 0, 0] = mover(70, 0), np.nan
    whole = field.block(samples)
    blocks = [whole.cut(0, 70), whole.cut(75)]
    path = save_sigmf(tmp_path / "run", blocks, field.TOWER)
    summary = process(path, tmp_path / "a.npz", calibration=DOUBTFUL, threads=1, **options)
    stored, rows = load(tmp_path / "a.npz"), outputs(blocks, field.TOWER, DOUBTFUL, **options)
    assert len(set(stored["flags"])) > 1
    columns = {
        options["product"]: [row.data for row in rows],
        "looks": [[row.stamps.looks[0]] for row in rows],
        **{name: [row.extras[name] for row in rows] for name in rows[0].extras},
        **{k: [getattr(row.stamps, k) for row in rows] for k in ("flags", "sequence", "time_ns")},
    }
    for name, parts in columns.items():
        np.testing.assert_array_equal(stored[name], np.concatenate(parts), name)
    assert {said for row in rows for said in row.warnings} <= set(summary.warnings)


def test_no_dwell_spans_a_boards_pause_or_a_lost_frame(tmp_path):
    radar = FmcwRadar(1e6, 64, 1e9, 77e9, channels=("hh",))
    board = Description(radar=radar, input=InputLayout(chirps_per_burst=12))
    samples = np.random.default_rng(0).standard_normal((36, 1, 64)).astype(np.float32)
    whole = RawBlock(samples, 0, np.arange(36))
    blocks = [whole.cut(0, 5), whole.cut(5, 27), whole.cut(28)]
    starts, flags = [0, 8, 12, 20, 24, 28], np.array([0, 1, 0, 1, 1, 0]) * Quality.INCOMPLETE

    processing = board.processing.model_copy(update={"doppler": True, "average": 8})
    pipeline = Pipeline(board, Setup(processing))
    batches = [batch for block in blocks for batch in pipeline.push(block)] + pipeline.flush()
    matrices = make_product(ProductRequest(), pipeline.chain)
    stamps = [result.stamps for batch in batches for result in matrices.feed(batch)]
    assert np.concatenate([stamp.sequence for stamp in stamps]).tolist() == starts

    spans = ((0, 12), (12, 24), (24, 27))
    bursts = [dataclasses.replace(whole.cut(*span), after_pause=True) for span in spans]
    path = save_sigmf(tmp_path / "board", [*bursts, blocks[-1]], board)
    process(path, tmp_path / "a.npz", product="velocity", average=8)  # which turns Doppler on
    stored = load(tmp_path / "a.npz")
    assert stored["sequence"].tolist() == starts
    assert (stored["flags"] & Quality.INCOMPLETE.value).tolist() == flags.tolist()


def test_a_description_with_doppler_off_does_not_keep_it_from_a_doppler_product(tmp_path):
    np.save(tmp_path / "run.npy", mover(16, 0.2).astype(np.complex64))
    stated = Description.from_table(field.TOWER.to_table())  # with every default written out
    options = {
        "radar": stated,
        "product": "velocity",
        "average": 16,
        "start_m": 19.9,
        "stop_m": 20.1,
    }
    process(tmp_path / "run.npy", tmp_path / "a.npz", **options)
    np.testing.assert_allclose(load(tmp_path / "a.npz")["velocity"], 0.2, atol=0.005)
    with pytest.raises(InputError, match="Doppler mode"):
        process(tmp_path / "run.npy", tmp_path / "a.npz", doppler=False, **options)
