import contextlib
import os
import shutil
import sqlite3
import types
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from sinclair.service.core.errors import InputError
from sinclair.service.sources import FolderConfig, make_source
from sinclair.service.sources.folder import source as folder_module
from sinclair.service.sources.folder.folder_scan import FolderScan
from sinclair.service.sources.folder.processed_files import FileProgress, ProcessedFiles
from tests.service.recorded import block, describe, numbers_of

FRAMES = block(0, 6).samples
CHANNELS = ["C1*.csv", "C2*.csv", "C3*.csv"]


@pytest.fixture(autouse=True)
def _time_passes_only_in_sleep(monkeypatch):
    fake = types.SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds + 1e-9)
    monkeypatch.setattr(folder_module, "time", fake)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scope").mkdir()
    return tmp_path / "scope"


@pytest.fixture
def watch(tmp_path, folder):
    with contextlib.ExitStack() as stack:

        def make(**options):
            config = FolderConfig(path="scope", **options)
            source = make_source(config, describe(), tmp_path, tmp_path / "state/seen.sqlite")
            return stack.enter_context(contextlib.closing(source))

        yield make


def arrived(source, seconds=3):
    """Which of FRAMES it gives, before it is silent for so long."""
    frames = [f for got in iter(lambda: source.read(seconds), None) for f in got.samples]
    return [next(n for n in range(6) if np.array_equal(FRAMES[n], frame)) for frame in frames]


def save(path, frames, second=None):
    if path.suffix == ".npy":
        np.save(path, FRAMES[frames])
    else:
        rows = FRAMES[frames].transpose(0, 1, 3, 2).reshape(-1, 3)
        rows = rows[:, [int(path.name[1]) - 1]] if path.name[0] in "Cc" else rows
        np.savetxt(path, rows, "%d", ",")
    if second is not None:
        os.utime(path, (1_800_000_000 + second,) * 2)


def test_files_are_read_oldest_first_and_once_across_a_restart(watch, folder):
    save(folder / "b.npy", [0, 1], second=1)
    save(folder / "a.npy", [2], second=2)
    for name in (".hidden.npy", "c.npy.part", "Thumbs.db"):
        (folder / name).write_bytes(b"junk")
    source = watch()
    blocks = list(iter(lambda: source.read(3), None))
    assert numbers_of(blocks) == [0, 1, 2]
    assert [b.time_ns[0] // 10**9 for b in blocks] == [1_800_000_001, 1_800_000_002]
    np.testing.assert_array_equal(blocks[1].samples, FRAMES[[2]])
    source.close()
    save(folder / "c.npy", [3])
    os.utime(folder / "a.npy")
    assert arrived(watch()) == [3]


def test_what_is_there_at_first_can_be_left(watch, folder):
    save(folder / "old.npy", [0])
    watch(existing=False).close()
    save(folder / "new.npy", [1])
    assert arrived(watch(existing=False)) == [1]


def test_a_file_is_left_alone_while_it_grows(watch, folder):
    source = watch()
    save(folder / "a.npy", [0, 1])
    whole = (folder / "a.npy").read_bytes()
    for size in range(0, len(whole), 300):
        (folder / "a.npy").write_bytes(whole[:size])
        assert source.read(0.6) is None
    (folder / "a.npy").write_bytes(whole)
    assert arrived(source) == [0, 1]


def test_a_writer_that_pauses_too_long_costs_nothing(watch, folder):
    source = watch()
    save(folder / "a.csv", [0, 1], second=1)
    assert arrived(source) == [0, 1]
    save(folder / "a.csv", [0, 1, 2], second=2)
    assert arrived(source) == [2]
    save(folder / "a.csv", [3, 4, 5], second=3)
    assert arrived(source) == [3, 4, 5]


def test_a_bad_file_is_reported_once_and_skipped(watch, folder):
    source = watch()
    save(folder / "bad.npy", [0, 1])
    os.truncate(folder / "bad.npy", 500)
    save(folder / "good.npy", [2], second=10**8)
    with pytest.raises(InputError, match=r"skipped bad\.npy: bad\.npy is truncated"):
        source.read(3)
    assert arrived(source) == [2]
    save(folder / "bad.npy", [0, 1])
    assert arrived(source) == [0, 1]


def test_one_file_for_each_channel(watch, folder):
    source = watch(pattern=CHANNELS)
    for name, frame in (("C3-1", 0), ("C1-1", 0), ("C1-2", 1), ("C2-2", 1)):
        save(folder / f"{name}.csv", [frame], second=1)
    assert arrived(source) == []
    assert "waiting for the other channels" in source.detail
    save(folder / "c2-1.CSV", [0], second=2)
    assert arrived(source) == [0]
    for name, expected in (("C1-1.csv", []), ("c2-1.CSV", []), ("C3-1.csv", [4])):
        save(folder / name, [4], second=3)
        assert arrived(source) == expected


def test_a_share_that_goes_away_comes_back(watch, folder):
    source = watch()
    save(folder / "a.npy", [0])
    assert arrived(source) == [0]
    folder.rename(away := folder.with_name("away"))
    assert (arrived(source), source.state) == ([], "reconnecting")
    save(away / "b.npy", [1])
    away.rename(folder)
    assert (arrived(source), source.state) == ([1], "streaming")


def test_more_files_than_it_watches_at_once(watch, folder, monkeypatch):
    monkeypatch.setattr(folder_module, "MOST_WATCHED", 2)
    for number in range(6):
        save(folder / f"{9 - number}.npy", [number], second=number)
    assert arrived(watch()) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("safe", range(7))
def test_after_a_kill_it_goes_on_from_the_first_frame_that_was_not_safe(watch, folder, safe):
    save(folder / "a.npy", [0, 1, 2], second=1)
    save(folder / "b.npy", [3, 4, 5], second=2)
    killed = watch()
    assert arrived(killed) == [0, 1, 2, 3, 4, 5]
    killed.confirm(safe)
    assert arrived(watch()) == list(range(safe, 6))


def test_a_large_folder_is_not_looked_through_to_see_a_new_file(watch, folder, monkeypatch):
    for number in range(3000):
        (folder / f"{number}.npy").write_bytes(b"old")
    source, look, looked = watch(existing=False), FolderScan.stat_group, []
    assert source.read(0) is None
    monkeypatch.setattr(FolderScan, "stat_group", lambda *given: looked.append(1) or look(*given))
    save(folder / "new.npy", [1])
    assert len(source.read(2)) == 1
    assert len(looked) < 6000  # of the 15,000 that five polls of every file would take
    save(folder / "7.npy", [2])
    assert arrived(source, 30) == [2]


@pytest.mark.parametrize("pattern", [[], ["C1*", "c1*"], ["C1*", "C2"], "day/*.csv"])
def test_patterns_that_cannot_work_are_refused(pattern):
    with pytest.raises(ValidationError):
        FolderConfig(path=".", pattern=pattern)


def test_the_first_ledger_opens_and_a_newer_one_is_refused(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[2] / "samples/v1/folder.sqlite", tmp_path))
    with contextlib.closing(ProcessedFiles(path)) as ledger:
        assert ledger.get("a.csv") == FileProgress("10@20", 3, "abc", "read")
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer Sinclair"):
        ProcessedFiles(path)
