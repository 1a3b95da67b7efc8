"""Many recordings, here and on a Dask cluster on loopback."""

import contextlib
import dataclasses
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.cli import main
from sinclair.service.core.description import Scan
from sinclair.service.core.errors import InputError
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.offline import Summary, job, process, process_many
from sinclair.service.offline.opening import open_job
from sinclair.service.offline.settings import Settings
from sinclair.service.offline.task import Task
from tests.models import surfaces
from tests.service.processing.making import ANALYSER, speckle, sweeps
from tests.service.processing.surface import scenes
from tests.service.running import until

from .files import assert_same, gain, load, save_npy, save_sigmf

SCANNER = ANALYSER.model_copy(
    update={"scan": Scan(azimuth_deg=(0, 9), azimuth_steps=2, frames_per_step=6)}
)


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(job, "PART_BYTES", 4 * 2048)


@given(
    runs=st.lists(
        st.tuples(st.integers(-3, 12), st.integers(1, 14), st.booleans()), min_size=1, max_size=4
    ),
    average=st.integers(1, 3),
    options=st.sampled_from(
        [
            {},
            {"product": "power", "looks": 3},
            {"product": "scan"},
            {"product": "pauli"},
            {"product": "coherence", "stack": 4},
        ]
    ),
)
def test_the_parts_give_the_rows_of_the_whole(tmp_path_factory, runs, average, options):
    events, sequence = [], 20
    for lost, frames, changed in runs:
        events += [Setup(calibration=gain(frames))] * changed
        events.append(sweeps(speckle(frames, sequence), sequence=sequence + lost))
        sequence = events[-1].end
    path = save_sigmf(tmp_path_factory.mktemp("parts") / "run", events, SCANNER)
    with contextlib.closing(open_job((path,), Settings.make(average=average, **options))) as opened:

        def rows(start, stop):
            return np.concatenate([block.data for block in opened.rows(start, stop, int)])

        plan = opened.plan()
        pieces = [rows(part.start, part.stop) for part in plan.parts]
        assert [len(piece) for piece in pieces] == [part.rows for part in plan.parts]
        np.testing.assert_array_equal(np.concatenate(pieces), rows(*plan.span))


def test_one_bad_recording_stops_no_other_and_only_it_is_redone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("mon/run.npy", "tue/run.npy", "wed/run.npy")):
        save_npy(tmp_path, speckle(3, seed), name)
    os.truncate("tue/run.npy", 3000)
    command = shlex.split("process mon/run.npy tue/run.npy wed/run.npy --radar radar.toml -o out")
    assert main(command) == 2
    assert "tue-run.npz" in capsys.readouterr().err
    before = {name: (tmp_path / f"out/{name}-run.npz").stat().st_ino for name in ("mon", "wed")}
    save_npy(tmp_path, speckle(3), "tue/run.npy")
    save_npy(tmp_path, speckle(3, seed=9), "wed/run.npy")
    assert main(command) == 0
    kept = {
        name: (tmp_path / f"out/{name}-run.npz").stat().st_ino == ino
        for name, ino in before.items()
    }
    assert kept == {"mon": True, "wed": False}
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == [
        "mon-run.npz",
        "tue-run.npz",
        "wed-run.npz",
    ]


def test_both_files_of_a_sigmf_recording_are_one_recording(tmp_path):
    save_sigmf(tmp_path / "run", [sweeps(speckle(2))])
    pair = [tmp_path / "run.sigmf-data", tmp_path / "run.sigmf-meta"]
    assert process(pair, tmp_path / "a.npz").frames == 2
    assert list(process_many(pair, tmp_path / "out", format="csv")) == [
        tmp_path / "out" / "run.csv"
    ]


@dataclasses.dataclass
class Cluster:
    address: str
    workers: list


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler here, and two workers as processes with nobody to restart them."""
    folder = tmp_path_factory.mktemp("dask")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
    ) as own:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", own.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            until(lambda: len(own.scheduler.workers) == 2)
            yield Cluster(own.scheduler_address, workers)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_gives_the_numbers_of_one_process_though_a_worker_is_killed(cluster, tmp_path):
    paths = []
    for day in range(2):
        events = [
            Setup(Processing(average=3)),
            sweeps(speckle(100, day)),
            sweeps(speckle(50, day + 2), sequence=107),
            Setup(Processing(average=2, window="kaiser 6")),
            sweeps(speckle(101, day + 4), sequence=157),
        ]
        paths.append(save_sigmf(tmp_path / f"day{day}", events))
    options = {"calibration": gain(2j), "product": "covariance", "looks": 2}
    process_many(paths, tmp_path / "here", **options)
    there = tmp_path / "there"
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(process_many, paths, there, scheduler=cluster.address, **options)
        until(lambda: running.done() or len(list(there.glob(".day0.npz.parts/*.npz"))) >= 3)
        cluster.workers[0].kill()
        assert not (there / "day1.npz").exists(), "it was killed too late to show anything"
        assert all(isinstance(outcome, Summary) for outcome in running.result().values())
    assert sorted(path.name for path in there.iterdir()) == ["day0.npz", "day1.npz"]
    for path in there.iterdir():
        assert_same(path, tmp_path / "here" / path.name)


def test_a_cluster_and_threads_sum_a_displacement_as_one_process_does(cluster, tmp_path):
    moving = sweeps(np.exp(-0.1j * np.arange(60))[:, None, None] * np.ones((2, 2)))
    moving = dataclasses.replace(moving, housekeeping={"air_c": np.arange(60, dtype="f4")})
    events = [Setup(), moving.cut(0, 21), moving.cut(24, 40), Setup(Processing(average=2))]
    path = save_sigmf(tmp_path / "run", [*events, moving.cut(40)])
    ways = {"one": {"threads": 1}, "two": {"threads": 2}, "dask": {"scheduler": cluster.address}}
    for name, way in ways.items():
        process(path, tmp_path / f"{name}.npz", product="coherence", stack=2, **way)
        assert_same(tmp_path / "one.npz", tmp_path / f"{name}.npz")
    moved_m = load(tmp_path / "dask.npz")["coherence"][-1, 2]
    assert moved_m == pytest.approx(5.8 * 299_792_458 / 9.5e9 / (4 * np.pi), rel=1e-4)


def test_a_cluster_finds_a_rising_surface_where_one_process_does(cluster, tmp_path, monkeypatch):
    heights_m = np.linspace(8, 7.2, 4)
    rows = [scenes.recorded(surfaces.ground(height_m, 40, 6), 16) for height_m in heights_m]
    np.save(tmp_path / "snow.npy", np.concatenate(rows))
    options = {"product": "sigma0", "looks": 16, "calibration": scenes.CALIBRATION}
    options["radar"] = scenes.mounted(8, 40, 6)
    monkeypatch.setattr(job, "PART_BYTES", 1)
    for name, way in {"one": {"threads": 1}, "dask": {"scheduler": cluster.address}}.items():
        process(tmp_path / "snow.npy", tmp_path / f"{name}.npz", **options, **way)
    assert_same(tmp_path / "one.npz", tmp_path / "dask.npz")
    np.testing.assert_allclose(load(tmp_path / "dask.npz")["height_m"], heights_m, atol=0.1)


def interrupted(monkeypatch, *arguments, **options):
    """Run until the parts are made, then stop as Ctrl-C would."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Task, "write", interrupt)
        process(*arguments, **options)


def test_an_interrupted_run_resumes_from_its_whole_parts(cluster, tmp_path, monkeypatch):
    path, output = save_npy(tmp_path, speckle(20)), tmp_path / "a.npz"
    interrupted(monkeypatch, path, output, radar=ANALYSER, scheduler=cluster.address)
    lost, damaged, *_ = (tmp_path / ".a.npz.parts").glob("*.npz")
    lost.unlink()
    os.truncate(damaged, 1000)
    assert not output.exists()
    assert process(path, output, radar=ANALYSER, scheduler=cluster.address).reused == 12
    process(path, tmp_path / "b.npz", radar=ANALYSER)
    assert_same(output, tmp_path / "b.npz")


@pytest.mark.parametrize("change", ["input", "calibration", "window", "request"])
def test_parts_of_other_work_are_never_used(cluster, tmp_path, monkeypatch, change):
    path, output = save_npy(tmp_path, speckle(8)), tmp_path / "a.npz"
    options = {"radar": ANALYSER, "calibration": gain(1), "start_m": 1, "stop_m": 4}
    interrupted(monkeypatch, path, output, scheduler=cluster.address, **options)
    if change == "input":  # with the same size and date, as `cp -p` might leave it
        was = path.stat()
        save_npy(tmp_path, speckle(8, seed=1))
        os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
    options |= {
        "input": {},
        "calibration": {"calibration": gain(2)},
        "window": {"window": "hamming"},
        "request": {"start_m": 1 + 0.15, "stop_m": 4 + 0.15},
    }[change]
    assert process(path, output, scheduler=cluster.address, **options).reused == 0
    process(path, tmp_path / "b.npz", **options)
    assert_same(output, tmp_path / "b.npz")


def test_an_image_goes_through_a_cluster_too(cluster, tmp_path):
    np.save(tmp_path / "image.npy", speckle(50 * 30).reshape(50, 30, 2, 2))
    for name, scheduler in (("a.npz", cluster.address), ("b.npz", None)):
        process(tmp_path / "image.npy", tmp_path / name, product="pauli", scheduler=scheduler)
    assert load(tmp_path / "a.npz")["pauli"].shape == (13, 8, 3)
    assert_same(tmp_path / "a.npz", tmp_path / "b.npz")


def test_an_address_that_is_none_is_named(tmp_path):
    with pytest.raises(InputError, match="no Dask scheduler answers at pigeon://127"):
        process(
            save_npy(tmp_path, speckle(1)),
            tmp_path / "a.npz",
            radar=ANALYSER,
            scheduler="pigeon://127.0.0.1",
        )
