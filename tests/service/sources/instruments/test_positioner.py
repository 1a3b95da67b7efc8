"""The programme and its faults, on the simulated rotator."""

import contextlib
import threading
import time

import numpy as np
import pytest

from sinclair.service.core.errors import ConflictError, InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.programme import Programme
from sinclair.service.core.schema import validate
from sinclair.service.live.pointing.positioner import Positioner
from sinclair.service.sources.base import Source
from sinclair.service.sources.instruments.rotator import PositionerConfig
from tests.service.recorded import STEPPED, describe, numbers_of
from tests.service.running import until

PROGRAMME = {"azimuth_deg": [0, 10], "incidence_deg": [30, 50], "frames": 5}
# The rotator's azimuth axis tilts the antenna, backwards, and its elevation axis turns it.
CROSSED = {
    "azimuth": {"axis": "elevation", "zero_deg": 5},
    "elevation": {"axis": "azimuth", "zero_deg": -40, "sign": -1},
}


class Watcher(Source):
    """It runs freely, three frames at a time. Each holds the rotator's true angles."""

    rotator, count = None, 0

    def read(self, timeout_s):
        time_ns = np.full(3, time.time_ns())
        with self.rotator.lock:
            self.rotator._answer("p")
            angles = np.tile(self.rotator.angles_deg, (3, 1))
        time.sleep(0.005)
        self.count += 3
        return RawBlock(angles, self.count - 3, time_ns)


class Stored(dict):
    set = dict.__setitem__


@contextlib.contextmanager
def positioned(programme=PROGRAMME, stored=None, speed_deg_s=300, source=None, **keys):
    config = validate(PositionerConfig, {"simulate": True, "settle_s": 0, **keys}, "positioner")
    source, events, done = source or Watcher(), [], threading.Event()
    radar, stored = describe(STEPPED, programme=programme), Stored() if stored is None else stored
    it = Positioner(config, radar, source, lambda *told: events.append(told), stored)
    if it.server is not None:
        source.rotator, it.server.speed_deg_s = it.server, speed_deg_s
    it.blocks, it.events, it.source = [], events, source

    def read():
        while not done.is_set():
            if (block := it.read(0.01)) is not None:
                it.blocks.append(block)

    reader = threading.Thread(target=read)
    with contextlib.closing(it):
        it.start()
        reader.start()
        try:
            until(lambda: it.status().state != "connecting")
            yield it
        finally:
            done.set()
            reader.join()


def in_state(it, state):
    return until(lambda: (status := it.status()).state == state and status)


def test_a_run_gives_just_its_frames_each_with_the_measured_pointing():
    programme = PROGRAMME | {"every_s": 1e8}
    with positioned(programme, start=True, park_deg=[0, -10], **CROSSED) as it:
        status = in_state(it, "waiting")
        with pytest.raises(ConflictError, match="stop it first"):
            it.check_free()
        assert (status.runs, status.pointing_deg, it.source.resting) == (1, (0, -10), True)
        assert status.next_run.timestamp() % 1e8 == 0
    assert numbers_of(it.blocks) == list(range(20))
    visited = np.repeat([(0, -60), (10, -60), (0, -40), (10, -40)], 5, axis=0)
    pointing = np.degrees(np.concatenate([block.pointing_rad for block in it.blocks]))
    np.testing.assert_allclose(pointing, visited, atol=1e-9)
    true = np.concatenate([block.samples for block in it.blocks])
    np.testing.assert_allclose(true, np.stack([-40 - visited[:, 1], 5 + visited[:, 0]], axis=1))
    assert it.events == []


def test_it_does_not_move_unasked_and_remembers_what_was_asked():
    stored, programme = Stored(), PROGRAMME | {"every_s": 0}
    with positioned(programme, stored) as it:
        until(lambda: it.blocks)
        assert not [line for line in it.server.heard if line[0] in "PK"]
        it.run()
        until(lambda: it.status().runs >= 2)
    with positioned(programme, stored, speed_deg_s=1) as it:
        in_state(it, "moving")
        until(lambda: it.status().step == 0)
        it.halt()
        assert (it.server.goal_deg == it.server.angles_deg).all()
        assert not in_state(it, "still").running
    with positioned(programme, stored, start=True) as it:
        assert not it.status().running


def test_closing_and_parking():
    with positioned(speed_deg_s=1) as it:
        it.point((100, 20))
        it.park()
        assert it.server.goal_deg.tolist() == [0, 0]
        it.point((100, 20))
    assert it.server.heard[-1] == "S"


def test_a_stall_stops_it_until_an_operator_starts_it_again():
    with positioned(speed_deg_s=0, stall_s=0.3, start=True) as it:
        status = in_state(it, "fault")
        assert "has stalled at azimuth 0°, elevation 0°" in status.detail
        assert (status.running, it.server.goal_deg.tolist()) == (False, [0, 0])
        assert [level for level, *_ in it.events] == ["alarm"]
        it.server.speed_deg_s = 1e4
        it.run()
        until(lambda: it.status().runs)
        assert not it.detail


def test_running_past_a_limit_stops_it():
    with positioned(speed_deg_s=5, azimuth={"limits_deg": [-1, 11]}) as it:
        it.point((10, -60))
        until(lambda: it.status().pointing_deg[1] < 0)
        with it.server.lock:
            it.server.goal_deg[0] = -100
        assert "outside limits_deg" in in_state(it, "fault").detail
        assert it.server.goal_deg[0] > -100


def test_a_limit_that_is_passed_at_rest_stops_it():
    with positioned(speed_deg_s=20, elevation={"limits_deg": [-60, 5]}) as it:
        in_state(it, "still")
        with it.server.lock:
            it.server.goal_deg[1] = 170  # a stuck relay, or another client
        assert "outside limits_deg" in in_state(it, "fault").detail
        assert it.server.goal_deg[1] < 170
        assert [level for level, *_ in it.events] == ["alarm"]


def test_an_antenna_that_starts_past_a_limit_is_told_of_and_may_come_back():
    with positioned(elevation={"limits_deg": [-60, -10]}, start=True) as it:
        until(lambda: it.status().runs)
        assert [(level, "past a limit" in text) for level, _, text in it.events[:1]] == [
            ("warning", True)
        ]
        assert not it.detail


def test_an_axis_that_turns_away_from_its_goal_is_stopped():
    with positioned(speed_deg_s=20) as it:
        it.point((-90, 0))
        with it.server.lock:
            it.server.goal_deg[0] = 400
        assert "turns the wrong way" in in_state(it, "fault").detail
        assert it.server.goal_deg[0] < 400


def test_a_full_circle_keeps_both_of_its_ends():
    programme = {"azimuth_deg": [-180, 0, 180], "frames": 2, "every_s": 0}
    with positioned(programme, speed_deg_s=1500, start=True) as it:
        until(lambda: it.status().runs >= 2)
    pointing = np.degrees(np.concatenate([block.pointing_rad for block in it.blocks]))[:12, 0]
    true = np.concatenate([block.samples for block in it.blocks])[:12, 0]
    np.testing.assert_allclose([pointing, true], [np.repeat([-180, 0, 180] * 2, 2)] * 2)


def test_after_a_lost_link_it_is_stopped_first_and_frames_have_no_pointing():
    with positioned(speed_deg_s=1) as it:
        it.point((100, 0))
        it.server.power_cycle(3600)
        assert "connection was lost" in in_state(it, "fault").detail
        until(lambda: it.blocks and it.blocks[-1].pointing_rad is None)
        with pytest.raises(ConflictError):
            it.run()
        it.server.power_cycle(0)
        assert in_state(it, "still").pointing_deg[0] < 100
        assert [level for level, *_ in it.events] == ["alarm", "info"]


def test_pointings_outside_either_limits_are_never_sent():
    with positioned(azimuth={"limits_deg": [-20, 20]}, elevation={"zero_deg": -45}) as it:
        with pytest.raises(InputError, match="azimuth of 21° is outside limits_deg"):
            it.point((21, 0))
        with pytest.raises(InputError, match="-105° on the rotator, which goes from -90"):
            it.run()
        with pytest.raises(ConflictError, match="set park_deg"):
            it.park()
        assert not [line for line in it.server.heard if line[0] in "PK"]


@pytest.mark.parametrize(
    ("programme", "keys", "cause"),
    [
        (None, {}, "needs its pointings"),
        (PROGRAMME, {"elevation": {"limits_deg": [-50, 0]}}, "elevation of -60° is outside"),
        (PROGRAMME, {"elevation": {"fixed_deg": 0}}, "fixed at 0°"),
        (PROGRAMME, {"elevation": {"axis": "azimuth"}}, "both on the rotator's azimuth"),
        (PROGRAMME, {"simulate": False}, "give address"),
        (PROGRAMME | {"elevation_deg": [0]}, {}, "not both"),
        ({"azimuth_deg": [-10], "reference_deg": [350, 0]}, {}, "a pointing of its own"),
        ({"azimuth_deg": [0, 5, 0.3]}, {}, "more than twice"),
        ({"azimuth_deg": {"first": 0, "last": 360, "step": 0.001}}, {}, "limit is 4,096"),
    ],
)
def test_a_wrong_configuration_is_refused(programme, keys, cause):
    with pytest.raises(InputError, match=cause), positioned(programme, **keys):
        pass


def test_steps_and_the_place_of_a_pointing_among_them():
    programme = Programme(azimuth_deg={"first": 1, "last": -0.5, "step": 0.5}, elevation_deg=[0, 9])
    assert programme.azimuths_deg.tolist() == [1, 0.5, 0, -0.5]
    pointings = np.radians([(0.6, 0), (-0.5, 9.1), (0.25, 0), (1, 4), (np.nan, np.nan)])
    assert programme.step_of(pointings).tolist() == [1, 7, -1, -1, -1]
