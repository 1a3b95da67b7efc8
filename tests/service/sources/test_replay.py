import types

import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.sigmf import SigmfWriter
from sinclair.service.sources import ReplayConfig, make_source, replay
from tests.service.recorded import block, describe, numbers_of, setup

from .reading import take

RADAR = describe()


@pytest.fixture
def play(tmp_path):
    with SigmfWriter(tmp_path / "a", RADAR, True) as writer:
        writer.change_setup(setup(average=2))
        writer.write(block(100, 30))
        writer.change_setup(setup(average=3))
        writer.write(block(130, 20))
        writer.write(block(60_000, 50))  # after a minute's outage

    def make(radar=RADAR, **options):
        return make_source(ReplayConfig(**{"path": "a.sigmf-meta", **options}), radar, tmp_path)

    return make


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only in sleep."""
    fake = types.SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds + 1e-9)
    monkeypatch.setattr(replay, "time", fake)
    return fake


def test_each_setup_comes_with_its_frame_and_a_loop_keeps_rising(play):
    source = play(speed=0)
    assert source.simulated
    seen, times = [], []
    for _ in range(5):
        got = source.read(0)
        average = got.cues.recorded_setup and got.cues.recorded_setup.processing.average
        seen.append((got.sequence, len(got), average, got.cues.restarts))
        times += got.time_ns.tolist()
    assert seen == [
        (100, 30, 2, False),
        (130, 20, 3, False),
        (60_000, 50, None, False),
        (60_050, 30, 2, True),
        (60_080, 20, 3, False),
    ]
    assert times[:30] == block(100, 30).time_ns.tolist()
    assert (np.diff(times) > 0).all()
    np.testing.assert_array_equal(got.samples, block(130, 20).samples)


def test_without_loop_it_ends(play):
    source = play(speed=0, loop=False, recorded_setups=False)
    assert numbers_of(take(source, 100)) == [*range(100, 150), *range(60_000, 60_050)]
    assert (source.read(0), source.state, source.setups) == (None, "ended", ())


@pytest.mark.parametrize("speed", [0.5, 4])
def test_it_keeps_the_recorded_pace_but_shortens_an_outage(play, clock, speed):
    source = play(speed=speed)
    clock.now = 100  # the clock starts at the first read
    changes = []
    for frames, seconds in ((50, 0.049), (50, 2.098)):
        while frames:
            if (got := source.read(0.1)) is not None:
                frames -= len(got)
                changes += [got.sequence] * (got.cues.recorded_setup is not None)
        assert clock.now - 100 == pytest.approx(seconds / speed, abs=1e-4)
    assert changes == [100, 130]


def test_a_looped_scan_points_as_it_did(play):
    source = play(describe(scan={"azimuth_deg": [0, 60], "azimuth_steps": 7}), speed=0)
    blocks = take(source, 130)
    assert np.degrees(blocks[0].pointing_rad[0, 0]) == pytest.approx(100 % 7 * 10)
    np.testing.assert_array_equal(blocks[3].pointing_rad, blocks[0].pointing_rad)


def test_a_file_for_each_channel(play, tmp_path):
    frames = block(0, 3).samples
    for number in range(3):
        np.save(tmp_path / f"{number}.npy", frames[:, :, number].ravel())
    source = play(path=["0.npy", "1.npy", "2.npy"], speed=0)
    np.testing.assert_array_equal(source.read(0).samples, frames)


def test_an_empty_recording_is_refused(play, tmp_path):
    SigmfWriter(tmp_path / "empty", RADAR, False).close()
    with pytest.raises(InputError, match="no whole frame"):
        play(path="empty.sigmf-meta")
