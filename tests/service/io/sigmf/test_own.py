import dataclasses
import json
import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.io.sigmf import (
    SigmfArchive,
    SigmfWriter,
    open_sigmf,
    sigmf_waveform,
    stored_description,
)
from sinclair.service.offline.splitting import find_segments
from tests.service import recorded
from tests.service.recorded import SWITCHED, assert_frames, block, describe, setup

pytestmark = pytest.mark.filterwarnings("error")

RADAR = describe()
FRAME_BYTES = 2 * 3 * 64 * 2
BACKGROUND = (np.arange(24) * (1 + 0.1j)).astype(np.complex64).reshape(2, 2, 6)
SAMPLE = Path(__file__).parents[3] / "samples/v1/recording.sigmf"


def write_story(writer):
    writer.change_setup(setup(2))
    writer.write(block(100, 3, pointed=True))
    writer.change_setup(setup(3, BACKGROUND, average=2))
    writer.write(block(103, 2, pointed=True))
    writer.write(block(110, 2, pointed=True))
    writer.change_setup(setup(2, window="kaiser 6"))
    writer.write(block(112, 1, pointed=True))


def assert_story(recording, frames=8):
    assert_frames(recording, [100, 101, 102, 103, 104, 110, 111, 112][:frames], pointed=True)
    told = {0: setup(2), 3: setup(3, BACKGROUND, average=2), 7: setup(2, window="kaiser 6")}
    assert [frame for frame, _ in recording.setups] == [f for f in told if f < max(frames, 1)]
    for frame, got in recording.setups:
        assert got.processing == told[frame].processing
        assert got.calibration_id == told[frame].calibration_id
        np.testing.assert_array_equal(got.background, told[frame].background)


@pytest.fixture
def story(tmp_path):
    with SigmfWriter(tmp_path / "story", RADAR, simulated=True) as writer:
        write_story(writer)
    return writer.path


@pytest.fixture(scope="module")
def unclosed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unclosed")
    with pytest.raises(KeyError), SigmfWriter(folder / "story", RADAR, True) as writer:
        write_story(writer)
        raise KeyError
    return folder


@pytest.mark.parametrize(
    ("table", "dtype", "channels"),
    [
        (recorded.CHIRP, "i1", 3),
        (recorded.CHIRP, ">u2", 3),
        (recorded.SWITCHED, "f4", 4),
        (recorded.POLARIZER, "i2", 1),
        (recorded.STEPPED, "c8", 2),
        (recorded.STEPPED, "c16", 2),
    ],
)
def test_the_sigmf_library_reads_the_same_channels(tmp_path, table, dtype, channels):
    made = block(0, 3, table, dtype)
    with SigmfWriter(tmp_path / "a.b.sigmf-meta", describe(table), False) as writer:
        writer.write(made)
    theirs = sigmf.fromfile(writer.path, autoscale=False)
    theirs.validate()
    assert theirs.get_global_field("core:num_channels") == channels
    last = made.samples.reshape(-1, channels, made.samples.shape[-1])[:, -1].ravel()
    np.testing.assert_array_equal(theirs.read_samples().reshape(-1, channels)[:, -1], last)
    np.testing.assert_array_equal(sigmf_waveform(writer.path).channels[-1].read(0, 1 << 20), last)
    assert stored_description(writer.path) == describe(table)
    recording = open_sigmf(writer.path, describe(table))
    assert_frames(recording, range(3), table=table, dtype=dtype)
    assert (recording.simulated, recording.warnings, recording.setups) == (False, (), ())


def test_gaps_and_setups_are_in_the_standard_places(story):
    recording = open_sigmf(story, RADAR)
    assert_story(recording)
    assert recording.simulated
    theirs = sigmf.fromfile(story)
    theirs.validate()
    places = [(c["core:sample_start"], c["core:global_index"]) for c in theirs.get_captures()]
    assert places == [(0, 0), (5 * 128, 10 * 128)]
    assert theirs.get_captures()[0]["core:datetime"] == "2027-01-15T08:00:00.223456791Z"
    assert [a["core:sample_start"] for a in theirs.get_annotations()] == [0, 3 * 128, 7 * 128]
    assert len(theirs.get_global_field("sinclair:calibrations")) == 2


def test_the_first_version_still_opens():
    assert_story(open_sigmf(SAMPLE, stored_description(SAMPLE)))


def test_an_archive_is_written_whole_or_not_at_all(tmp_path):
    with pytest.raises(KeyError), SigmfWriter(tmp_path / "a.sigmf", RADAR, True) as writer:
        write_story(writer)
        raise KeyError
    assert list(tmp_path.iterdir()) == []
    with SigmfWriter(tmp_path / "a.sigmf", RADAR, True) as writer:
        write_story(writer)
    assert [path.name for path in tmp_path.iterdir()] == ["a.sigmf"]
    assert_story(open_sigmf(tmp_path / "a.sigmf", RADAR))
    assert sigmf.fromfile(tmp_path / "a.sigmf").sample_count == 8 * 128


def test_flags_and_pointing_that_come_and_go_are_kept(tmp_path):
    flagged = dataclasses.replace(block(0, 2), flags=np.array([0, 1], np.uint8))
    with SigmfWriter(tmp_path / "a", RADAR, False) as writer:
        writer.write(flagged)
        writer.write(block(2, 1, pointed=True))
    first, second = open_sigmf(writer.path, RADAR).blocks()
    assert (first.flags.tolist(), first.pointing_rad) == ([0, 1], None)
    assert (second.flags, second.pointing_rad.tolist()) == (None, [[2 / 7, -2 / 11]])
    segments = find_segments(open_sigmf(writer.path, RADAR), 0, 3, RADAR, dwells=False)
    assert [(part.start, part.new_pointing) for part in segments] == [(0, False), (2, True)]


@given(st.integers(0, 8 * FRAME_BYTES), st.integers(0, 8 * 40), st.booleans())
def test_a_power_cut_leaves_the_whole_frames(tmp_path, unclosed, data, index, zeros):
    """Each file may end anywhere, or keep its length and hold zeros from there on."""
    shutil.copytree(unclosed, tmp_path, dirs_exist_ok=True)
    for suffix, kept in (("sigmf-data", data), ("sinclair-frames", index)):
        whole = (file := tmp_path / f"story.{suffix}").read_bytes()
        file.write_bytes(whole[:kept].ljust(len(whole) * zeros, b"\0"))
    with (tmp_path / "story.sinclair-journal").open("ab") as journal:
        journal.write(b'{"annotations": [{"core:sample_st\0\0\0')
    recording = open_sigmf(tmp_path / "story", RADAR)
    # A sample's last byte is zero anyway.
    assert_story(recording, min((data + zeros) // FRAME_BYTES, index // 40))
    assert "was not closed" in recording.warnings[0]


def test_a_setup_is_synced_before_its_frames_are_written(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    with SigmfWriter(tmp_path / "a", RADAR, False) as writer:
        writer.write(block(0, 1))
        monkeypatch.setattr(os, "fsync", lambda fd: (synced.append(os.fstat(fd).st_ino), fsync(fd)))
        writer.change_setup(setup(2))
        assert synced == [(tmp_path / "a.sinclair-journal").stat().st_ino]
        assert writer.synced_frames == 0
        writer.sync()
        assert {(tmp_path / f"a.{s}").stat().st_ino for s in ("sigmf-data", "sinclair-frames")} <= {
            *synced
        }
        assert writer.synced_frames == 1


def test_writing_only_appends(tmp_path):
    with SigmfWriter(tmp_path / "a", RADAR, False) as writer:
        writer.write(block(0, 1))
        before = writer.path.stat()
        for number in range(2, 40, 2):
            writer.change_setup(setup(2, average=number))
            writer.write(block(number, 1))
        after = writer.path.stat()
        assert (before.st_ino, before.st_mtime_ns) == (after.st_ino, after.st_mtime_ns)
        assert (tmp_path / "a.sinclair-journal").read_text().count("sinclair-calibration") == 1


def test_a_cut_off_recording_is_archived_as_valid_sigmf(tmp_path, unclosed):
    shutil.copytree(unclosed, tmp_path, dirs_exist_ok=True)
    os.truncate(tmp_path / "story.sigmf-data", 7 * FRAME_BYTES + 101)
    archive = SigmfArchive(tmp_path / "story.sigmf-meta")
    (path := tmp_path / archive.filename).write_bytes(b"".join(archive))
    assert path.stat().st_size == archive.size
    assert sigmf.fromfile(path).sample_count == 7 * 128
    assert_story(recording := open_sigmf(path, RADAR), 7)
    assert "not closed" in recording.warnings[0]


def test_a_journal_damaged_in_the_middle_is_not_trusted(tmp_path, unclosed):
    shutil.copytree(unclosed, tmp_path, dirs_exist_ok=True)
    lines = (journal := tmp_path / "story.sinclair-journal").read_bytes().splitlines()
    journal.write_bytes(b"\n".join([*lines[:2], b"###", *lines[3:]]))
    with pytest.raises(InputError, match="change of setup may be lost"):
        open_sigmf(tmp_path / "story", RADAR)


def test_the_pair_alone_keeps_its_gaps_and_setups(story):
    story.with_suffix(".sinclair-frames").unlink()
    recording = open_sigmf(story, RADAR)
    assert [(b.sequence, len(b)) for b in recording.blocks()] == [(100, 5), (110, 3)]
    assert recording.read(5, 6).time_ns[0] == block(110, 1).time_ns[0]
    assert len(recording.setups) == 3
    assert "times are estimated" in recording.warnings[0]


def test_a_truncated_copy_is_refused_unless_allowed(story):
    os.truncate(story.with_suffix(".sigmf-data"), 4 * FRAME_BYTES + 5)
    with pytest.raises(InputError, match="truncated: 4 of its 8 frames"):
        open_sigmf(story, RADAR)
    assert_story(open_sigmf(story, describe(input={"drop_partial_frame": True})), 4)


def test_another_radar_is_refused_or_warned_of(story):
    with pytest.raises(InputError, match=r"shape \(2, 3, 64\)"):
        open_sigmf(story, describe(samples_per_pulse=128))
    assert "another carrier_hz" in open_sigmf(story, describe(carrier_hz=9e9)).warnings[0]


def test_a_newer_extension_is_refused(story):
    document = json.loads(story.read_text())
    document["global"]["core:extensions"][0]["version"] = "2.0.0"
    story.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"version 2\.0\.0 of the sinclair extension"):
        stored_description(story)


def test_frames_that_do_not_fit_are_refused_and_the_rest_kept(tmp_path):
    with SigmfWriter(tmp_path / "a", RADAR, False) as writer:
        writer.write(block(0, 2))
        with pytest.raises(InputError, match="were int16, and now are float32"):
            writer.write(block(2, 1, dtype="f4"))
        with pytest.raises(InputError, match="shape"):
            writer.write(block(2, 1, recorded.STEPPED))
    assert_frames(open_sigmf(writer.path, RADAR), range(2))


def test_memory_does_not_grow_with_the_recording(tmp_path):
    radar = describe(samples_per_pulse=4096)
    samples = np.ones((1600, 2, 3, 4096), np.int16)
    tracemalloc.start()
    try:
        with SigmfWriter(tmp_path / "a.sigmf", radar, False) as writer:
            writer.write(RawBlock(samples, 0, np.arange(1600)))
        assert sum(map(len, open_sigmf(tmp_path / "a.sigmf", radar).blocks())) == 1600
        assert tracemalloc.get_traced_memory()[1] < samples.nbytes / 4
    finally:
        tracemalloc.stop()


def test_a_live_boards_pauses_are_kept(tmp_path):
    board = describe(SWITCHED, input={"chirps_per_burst": 12})
    with SigmfWriter(tmp_path / "a", board, False) as writer:
        writer.write(block(1, 7, SWITCHED))
    blocks = open_sigmf(tmp_path / "a", describe(SWITCHED)).blocks()
    assert [(got.sequence, got.after_pause) for got in blocks] == [(1, False), (3, True), (6, True)]
