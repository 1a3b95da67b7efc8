"""Hamlib's real driver for the Yaesu GS-232B, on a mock of the controller's serial protocol."""

import contextlib
import re
import socketserver
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.programme import Programme
from sinclair.service.sources.base import Source
from sinclair.service.sources.instruments.travel import Travel
from tests.service.running import until

from .bench import running_rotctld
from .test_positioner import in_state, positioned


class Controller(socketserver.BaseRequestHandler):
    """It works in whole degrees from 0, turns 40° for each reading, and never crosses its stop."""

    def handle(self):
        state, held = self.server, b""
        while piece := self.request.recv(256):
            *lines, held = (held + piece).split(b"\r")
            for line in lines:
                if move := re.search(rb"W(\d+) \d+", line):
                    state.goals.append(int(move[1]))
                elif b"C2" in line:
                    goal = state.goals[-1] if state.goals else state.azimuth
                    state.azimuth += max(-40, min(40, goal - state.azimuth))
                    self.request.sendall(b"AZ=%03d  EL=000\r\n" % state.azimuth)


class Ticker(Source):
    count = 0

    def read(self, timeout_s):
        time.sleep(0.005)
        self.count += 1
        return RawBlock(np.zeros((1, 2)), self.count - 1, np.array([time.time_ns()]))


@contextlib.contextmanager
def yaesu(azimuths_deg, at_deg=0, **keys):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Controller) as controller:
        controller.daemon_threads, controller.azimuth, controller.goals = True, at_deg, []
        threading.Thread(target=controller.serve_forever, args=(0.02,), daemon=True).start()
        device = f"127.0.0.1:{controller.server_address[1]}"
        programme = {"azimuth_deg": azimuths_deg, "frames": 1}
        try:
            with (
                running_rotctld("-m", "603", "-r", device) as address,
                positioned(
                    programme, source=Ticker(), simulate=False, address=address, **keys
                ) as it,
            ):
                yield it, controller
        finally:
            controller.shutdown()


def pointings_rad(it):
    return np.concatenate([block.pointing_rad for block in it.blocks])


def test_a_programme_crosses_north_the_long_way_in_whole_degrees():
    azimuths_deg = [10.4, 0, -10]
    with yaesu(azimuths_deg, start=True) as (it, controller):
        until(lambda: it.status().runs or it.detail)
    assert (it.detail, controller.goals) == ("", [10, 0, 350])
    taken = pointings_rad(it)[:3]
    np.testing.assert_allclose(np.degrees(taken[:, 0]), [10, 0, -10])
    assert Programme(azimuth_deg=azimuths_deg).step_of(taken).tolist() == [0, 1, 2]


def test_no_way_that_leaves_the_limits_is_commanded():
    with yaesu([0, 30, -30], azimuth={"limits_deg": [-90, 90]}, start=True) as (it, controller):
        assert "would leave limits_deg" in in_state(it, "fault").detail
        with pytest.raises(InputError, match="set zero_deg"):
            it.point((-30, 0))
    assert controller.goals == []


@pytest.mark.parametrize(
    ("at_deg", "axis", "goals"),
    [(180, {"zero_deg": 180}, [150, 210]), (350, {"stops_deg": [0, 450]}, [330, 390])],
)
def test_it_looks_both_ways_if_its_stop_is_outside_the_limits(at_deg, axis, goals):
    axis = axis | {"limits_deg": [-90, 90]}
    with yaesu([-30, 30], at_deg, azimuth=axis, start=True) as (it, controller):
        until(lambda: it.status().runs or it.detail)
    assert (it.detail, controller.goals) == ("", goals)
    np.testing.assert_allclose(np.degrees(pointings_rad(it)[:2, 0]), [-30, 30])


def test_pointings_that_round_to_one_degree_are_refused():
    with yaesu([9.7, 10.2]) as (it, controller), pytest.raises(InputError, match="steps of 1°"):
        it.run()
    assert controller.goals == []


@given(st.lists(st.floats(-170, 440), min_size=1, max_size=5))
def test_readings_that_wrap_are_followed_from_turn_to_turn(goals_deg):
    travel, true_deg = Travel((-180, 450), None, 0), 0.0
    travel.follow(0)
    for goal_deg in goals_deg:
        travel.goal_deg = goal_deg
        while true_deg != goal_deg:
            true_deg = float(np.clip(goal_deg, true_deg - 7, true_deg + 7))
            travel.follow(true_deg % 360)
            assert travel.angle_deg == pytest.approx(true_deg, abs=1e-9)


@given(st.floats(-180, 180), st.floats(5, 340), st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_a_clear_way_never_leaves_the_limits(low_deg, width_deg, start, end, coarse):
    travel = Travel((0, 450), (low_deg, low_deg + width_deg), float(coarse))
    start_deg = (low_deg + start * width_deg) % 360
    for end_deg in travel.turns(low_deg + end * width_deg, start_deg):
        if travel.is_clear(start_deg, end_deg):
            way_deg = np.linspace(start_deg, travel.rounded(end_deg), 100)
            assert ((way_deg - low_deg + 1e-3) % 360 <= width_deg + 2e-3).all()
