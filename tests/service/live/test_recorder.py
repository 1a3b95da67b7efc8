import errno
import itertools
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import sigmf

from sinclair.service.core.errors import ConflictError, NotFoundError
from sinclair.service.io.sigmf import SigmfWriter, open_sigmf
from sinclair.service.io.sigmf import writer as writer_module
from sinclair.service.live.recording import recorder as recorder_module
from sinclair.service.live.recording.library import RecordingLibrary
from sinclair.service.live.recording.recorder import Recorder
from tests.service.recorded import assert_frames, block, describe, numbers_of, setup
from tests.service.running import until

RADAR = describe()


@pytest.fixture
def library(tmp_path):
    return RecordingLibrary(tmp_path / "recordings")


@pytest.fixture
def alarms():
    return []


@pytest.fixture
def start(library, alarms):
    started = []

    def begin(first=None, **options):
        first = first or setup(2)
        started.append(Recorder(library.new_path(), RADAR, True, first, alarms.append, **options))
        return started[-1]

    yield begin
    for recorder in started:
        recorder.stop()


def opened(library, recorder):
    return open_sigmf(library.path(recorder.status.id), RADAR)


def test_it_exists_at_once_and_syncs_by_itself(library, start, alarms):
    recorder = start(name="../<b>é</b>", radar="north")
    (info,) = library.list()
    assert (info.name, info.radar, info.frames) == ("../<b>é</b>", "north", 0)
    assert (info.recording, info.complete, info.simulated) == (True, False, True)
    recorder.write(block(5, 3))
    recorder.change_setup(setup(4))
    recorder.change_setup(setup(3))
    recorder.write(block(8, 2))
    until(lambda: recorder.status.frames == 5)
    with pytest.raises(ConflictError, match="stop it first"):
        library.delete(info.id)
    assert recorder.stop().state == "stopped"
    recorder.write(block(10, 1))
    assert_frames(recording := opened(library, recorder), range(5, 10))
    changes = [(frame, made.calibration_id) for frame, made in recording.setups]
    assert changes == [(0, setup(2).calibration_id), (3, setup(3).calibration_id)]
    info = library.get(info.id)
    assert (info.frames, info.bytes, info.complete, info.recording) == (5, 5 * 768, True, False)
    assert alarms == []


def test_a_stalled_disk_makes_a_counted_gap_that_ends_at_an_average(
    library, start, alarms, monkeypatch
):
    stalled, released, write = threading.Event(), threading.Event(), SigmfWriter.write
    monkeypatch.setattr(
        SigmfWriter, "write", lambda *args: (stalled.set(), released.wait(60), write(*args))
    )
    monkeypatch.setattr(recorder_module, "MOST_QUEUED_BYTES", 4 * 768)
    recorder = start(setup(average=5))
    recorder.write(block(1, 2))
    assert stalled.wait(60)
    for first in range(3, 13, 2):
        recorder.write(block(first, 2))
    assert recorder.status.dropped == 6
    released.set()
    until(lambda: recorder.status.frames == 6)
    for first in range(13, 21, 2):
        recorder.write(block(first, 2))
    assert recorder.stop().dropped == 9
    assert_frames(opened(library, recorder), [*range(1, 7), *range(16, 21)])
    assert ["does not keep up" in alarm for alarm in alarms] == [True]


@pytest.mark.parametrize("room_to_close", [True, False])
def test_a_full_disk_stops_it_and_leaves_it_readable(
    library, start, alarms, monkeypatch, room_to_close
):
    append = writer_module._append

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(file, data):
        room = 3000 - file.tell() if file.name.endswith("data") else len(data)
        append(file, data[:room])
        if room < len(data):
            if not room_to_close:
                monkeypatch.setattr(writer_module, "atomic_output", full)
            full()

    monkeypatch.setattr(writer_module, "_append", fill)
    recorder = start()
    recorder.write(block(0, 10))
    until(lambda: alarms)
    recorder.write(block(10, 1))
    assert (recorder.status.state, recorder.status.frames) == ("failed", 3)
    assert "No space left" in alarms[0]
    assert_frames(recording := opened(library, recorder), range(3))
    assert recording.setups[0][1].calibration_id == setup(2).calibration_id
    assert not library.get(recorder.status.id).complete


def test_it_leaves_room_for_the_rest_of_the_machine(library, start, alarms, monkeypatch):
    recorder = start()
    recorder.write(block(0, 2))
    until(lambda: recorder.status.frames == 2)
    usage = shutil.disk_usage(library.new_path().parent)._replace(free=100 << 20)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    recorder.write(block(2, 2))
    assert "nearly full" in until(lambda: alarms)[0]
    assert_frames(opened(library, recorder), range(2))
    with pytest.raises(ConflictError, match="nearly full"):
        start()
    assert ["nearly full" in info.detail for info in library.list()] == [True]


# Forks, so that the imports are paid for once.
KILLED = """
import itertools, os, random, signal, sys, time
from pathlib import Path
from sinclair.service.live.recording.recorder import Recorder
from tests.service.recorded import block, describe, setup

random.seed(1)
for number in range(8):
    ready, tell = os.pipe()
    if (child := os.fork()) == 0:
        recorder = Recorder(Path(sys.argv[1], str(number)), describe(), False, setup(), print)
        os.write(tell, b"x")
        for first in itertools.count(0, 4):
            recorder.change_setup(setup(1 + first))
            recorder.write(block(first, 4))
    os.read(ready, 1)
    data = Path(sys.argv[1], f"{number}.sigmf-data")
    while data.stat().st_size < number * 2000:
        time.sleep(0.001)
    time.sleep(random.uniform(0, 0.003))
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
"""


def test_after_kill_9_every_whole_frame_opens_with_its_setup(tmp_path):
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=root, check=True, timeout=150)
    for number in range(8):
        frames = (tmp_path / f"{number}.sigmf-data").stat().st_size // 768
        assert_frames(recording := open_sigmf(tmp_path / str(number), RADAR), range(frames))
        gains = {f: s.calibration.distortion.receive[0, 0] for f, s in recording.setups if frames}
        assert gains == {first: 1 + first for first in range(0, frames, 4)}


def test_an_open_recording_downloads_as_far_as_it_has_got(library, start, tmp_path):
    recorder = start()
    recorder.write(block(0, 4))
    until(lambda: recorder.status.frames == 4)
    archive = library.archive(recorder.status.id)
    recorder.write(block(4, 4))
    recorder.stop()
    (path := tmp_path / archive.filename).write_bytes(b"".join(archive))
    assert numbers_of(open_sigmf(path, RADAR).blocks()) == [0, 1, 2, 3]
    first = sigmf.fromfile(path, autoscale=False).read_samples(0, 64)
    np.testing.assert_array_equal(first.T, block(0, 1).samples[0, 0])


def test_only_its_own_ids_name_a_recording(library, start, tmp_path):
    known = start().stop().id
    with SigmfWriter(tmp_path / "outside", RADAR, False):
        pass
    wrong = ["../outside", str(tmp_path / "outside"), "", "*", f"{known}\n", known[:-1] + "x"]
    for name, use in itertools.product(wrong, (library.get, library.delete, library.archive)):
        with pytest.raises(NotFoundError):
            use(name)


def test_a_damaged_recording_is_listed_and_can_be_deleted(library, start):
    older, newer = start().stop().id, start().stop().id
    assert [info.id for info in library.list()] == [newer, older]
    (path := library.path(older)).write_text("{")
    detail = library.get(older).detail
    assert detail.startswith("damaged") and str(path.parent) not in detail
    library.delete(older)
    assert {file.stem for file in path.parent.iterdir()} == {newer}
