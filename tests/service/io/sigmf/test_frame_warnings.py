"""A recording keeps the warnings and the simulated mark that came with its frames."""

import dataclasses
import os

import numpy as np
import pytest
import sigmf

from sinclair.dsp.diagnostics import Diagnostic
from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording
from sinclair.service.io.sigmf import SigmfArchive, SigmfWriter, frame_warnings
from sinclair.service.io.sigmf.salvage import verify
from tests.service.recorded import STEPPED, block, describe

RADAR = describe()
CUT = Diagnostic("file_truncated", "a.npy is truncated")
SIGNS = Diagnostic("signed_read_as_unsigned", "b.npy looks like signed samples")
BY_FRAME = [(), (CUT,), (CUT,), (CUT, SIGNS), (), (SIGNS,)]


def write(writer, by_frame=BY_FRAME):
    for number, warnings in enumerate(by_frame):
        simulated = number == 4
        writer.write(dataclasses.replace(block(number, 1), warnings=warnings, simulated=simulated))


def coded(by_frame):
    return [[(one.code, str(one)) for one in warnings] for warnings in by_frame]


def recorded_warnings(path, description=RADAR):
    blocks = open_recording(path, description).blocks()
    return coded(
        [one for one in got.warnings if one.code != "recording_incomplete"]
        for got in blocks
        for _ in range(len(got))
    )


@pytest.fixture
def unclosed(tmp_path):
    with pytest.raises(KeyError), SigmfWriter(tmp_path / "a", RADAR, simulated=False) as writer:
        write(writer)
        raise KeyError
    return writer.path


def test_each_frame_has_its_own_warnings_again(tmp_path):
    with SigmfWriter(tmp_path / "a", RADAR, simulated=False) as writer:
        write(writer)
    sigmf.fromfile(writer.path).validate()
    recording = open_recording(writer.path, RADAR)
    assert recorded_warnings(writer.path) == coded(BY_FRAME)
    assert recording.warning_codes == (CUT.code, SIGNS.code)
    assert recording.read(2, 6).warnings == (CUT,)
    assert recording.read(0, 1).simulated


def test_they_outlive_a_crash_and_reach_the_download_and_the_salvaged_copy(tmp_path, unclosed):
    (tmp_path / "download.sigmf").write_bytes(b"".join(SigmfArchive(unclosed)))
    verify(unclosed, tmp_path / "copy.sigmf")
    for path in (unclosed, tmp_path / "download.sigmf", tmp_path / "copy.sigmf"):
        assert recorded_warnings(path) == coded(BY_FRAME)
        assert open_recording(path, RADAR).simulated


def test_the_simulated_mark_outlives_the_journal(unclosed):
    unclosed.with_suffix(".sinclair-journal").unlink()
    assert open_recording(unclosed, RADAR).simulated


def test_a_journal_that_may_have_lost_a_warning_is_refused(unclosed):
    journal = unclosed.with_suffix(".sinclair-journal")
    journal.write_bytes(journal.read_bytes().replace(b"{", b"#", 3))
    with pytest.raises(InputError, match="a warning may be lost"):
        open_recording(unclosed, RADAR)


def test_a_warning_is_synced_before_its_frames_are_written(tmp_path, monkeypatch):
    sizes, data = [], tmp_path / "a.sigmf-data"
    with SigmfWriter(tmp_path / "a", RADAR, simulated=False) as writer:
        writer.write(block(0, 1))
        before = data.stat().st_size
        monkeypatch.setattr(os, "fsync", lambda _: sizes.append(data.stat().st_size))
        for number in (1, 2):
            writer.write(dataclasses.replace(block(number, 1), warnings=(CUT,)))
        assert sizes == [before]


def test_endless_changes_take_bounded_room_and_no_frame_loses_a_code(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_warnings, "MOST_EXACT_BYTES", 1000)
    by_frame = [(CUT.reworded(f"{n}.npy is truncated"),) * (n % 2) for n in range(300)]
    by_frame[250] = (SIGNS,)
    with SigmfWriter(tmp_path / "a", RADAR, simulated=False) as writer:
        write(writer, by_frame)
    assert writer.path.stat().st_size < 4000
    found = recorded_warnings(writer.path)
    assert found[:4] == coded(by_frame[:4])
    for kept, given in zip(found, by_frame, strict=True):
        assert {code for code, _ in kept} >= {one.code for one in given}
    assert all("only some of the frames" in sentence for _, sentence in found[-1])


def test_a_recorded_warning_about_full_scale_goes_once_full_scale_is_set(tmp_path):
    np.save(tmp_path / "a.npy", block(0, 2, dtype="u2").samples)
    with SigmfWriter(tmp_path / "a", RADAR, simulated=False) as writer:
        writer.write(open_recording(tmp_path / "a.npy", RADAR).read(0, 2))
    assert open_recording(writer.path, RADAR).warning_codes == ("full_scale_missing",)
    assert recorded_warnings(writer.path, describe(full_scale=255)) == [[], []]


def test_recordings_that_are_joined_as_channels_keep_both(tmp_path):
    table = {**STEPPED, "channels": ["h"]}
    for name, warnings in (("h", ()), ("v", (CUT,))):
        with SigmfWriter(tmp_path / name, describe(table), simulated=name == "v") as writer:
            writer.write(dataclasses.replace(block(0, 2, table, "c8"), warnings=warnings))
    paths = [tmp_path / "h.sigmf-meta", tmp_path / "v.sigmf-meta"]
    joined = open_recording(paths, describe(STEPPED))
    assert (joined.simulated, joined.warning_codes) == (True, (CUT.code,))
