import contextlib
import itertools
import random
import threading
import time

import httpx
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidMessage

from sinclair.service.io.opening import open_recording
from sinclair.service.io.sigmf import stored_description
from sinclair.service.live.recording.library import RecordingLibrary
from tests.models import numbered_frames

from .. import rig
from ..running import ForkedService, Service, until

BASE = "/v1/radars/a"


class Operator:
    """Works as fast as it can, and remembers only what the service acknowledged."""

    def __init__(self, service):
        self.service = service
        self.gains = itertools.count(2)
        self.stored = {}
        self.activations = {}
        self.recorded = {}
        self.failures = []

    def work(self, step):
        try:
            with contextlib.suppress(
                httpx.TransportError, ConnectionClosed, InvalidMessage, OSError
            ):
                step()
        except Exception as error:
            self.failures.append(error)

    def activate(self):
        for gain in self.gains:
            stored = rig.store(self.service, "a", gain)
            self.stored[stored] = gain
            self.activations[rig.activate(self.service, "a", stored)["revision"]] = stored

    def record(self):
        while True:
            if self.service.get(BASE)["recording"] is None:
                self.note(self.service.call("POST", f"{BASE}/recording"))
            time.sleep(0.1)
            self.note(self.service.get(f"{BASE}/recording"))
            self.note(self.service.call("DELETE", f"{BASE}/recording"))
            self.note(self.service.call("POST", f"{BASE}/recording"))

    def note(self, status):
        self.recorded[status["id"]] = status["frames"]

    def push(self):
        with rig.sender(self.service, "a") as radar:
            while True:
                radar.push(3)
                time.sleep(0.005)

    def check(self):
        listed = {entry["id"] for entry in self.service.get(f"{BASE}/calibrations")}
        assert listed >= set(self.stored)
        history = self.service.get(f"{BASE}/activation/history?limit=1000")
        kept = {step["revision"]: step["calibration_id"] for step in history}
        assert kept.items() >= self.activations.items()
        assert self.service.get(BASE)["calibration_id"] == kept.get(len(kept))
        recordings = {entry["id"]: entry["frames"] for entry in self.service.get("/v1/recordings")}
        assert all(recordings[name] >= frames for name, frames in self.recorded.items())


@pytest.mark.timeout(400)
def test_twenty_kills_lose_nothing_that_was_acknowledged(tmp_path):
    config = {"limits": {"requests_per_s": 1e6}, "radars": [rig.radar("a")]}
    service, chance = ForkedService(tmp_path, config), random.Random(20)
    operator = Operator(service)
    for _ in range(20):
        with service:
            operator.check()
            revisions = len(operator.activations)
            steps = (operator.activate, operator.record, operator.push)
            threads = [threading.Thread(target=operator.work, args=(step,)) for step in steps]
            for thread in threads:
                thread.start()
            until(lambda before=revisions: len(operator.activations) > before or operator.failures)
            time.sleep(chance.uniform(0, 0.35))
            service.process.kill()
            for thread in threads:
                thread.join()
        assert not operator.failures
    with service:
        operator.check()

    library, frames = RecordingLibrary(service.data_dir / "recordings"), 0
    for entry in library.list():
        if entry.frames:
            path = library.path(entry.id)
            with open_recording(path, stored_description(path)) as recording:
                for block in recording.blocks():
                    expected = numbered_frames.frames(block.sequence, len(block))
                    np.testing.assert_array_equal(block.samples, expected)
                    frames += len(block)
    assert frames >= sum(operator.recorded.values()) > 0


def test_settings_a_half_done_calibration_and_a_recording_carry_on_after_a_stop(tmp_path):
    radar = {"id": "a", "source": {"kind": "simulator", "preset": "chirp95", "calibrate": False}}
    service = Service(tmp_path, {"radars": [radar]})
    with service, service.socket(f"{BASE}/stream", max_queue=1, close_timeout=0):
        service.call("PATCH", f"{BASE}/processing", {"window": "kaiser 6"})
        before = service.call("POST", f"{BASE}/background", {"frames": 2})
        first = service.call("POST", f"{BASE}/recording", {"name": "dawn"})
        steps = service.call("POST", f"{BASE}/procedure", {"method": "isolated_antenna"})["steps"]
        for step in steps[:-1]:
            service.call("POST", f"{BASE}/procedure/steps/{step['name']}/place")
            service.call("POST", f"{BASE}/procedure/steps/{step['name']}/capture", {"frames": 4})
        procedure = service.get(f"{BASE}/procedure")
        with pytest.raises(AssertionError, match="another service is using"):
            Service(tmp_path).start()
        assert service.stop() == 0
    assert "Traceback" not in service.log
    with service:
        after = service.get(BASE)
        assert (after["settings_id"], after["has_background"]) == (before["settings_id"], True)
        assert after["run"] != before["run"]
        assert service.get(f"{BASE}/procedure") == procedure
        assert service.call("POST", f"{BASE}/procedure/solve")["stage"] == "verify"
        assert service.get(f"/v1/recordings/{first['id']}")["complete"]
        assert (after["recording"]["state"], after["recording"]["name"]) == ("recording", "dawn")
