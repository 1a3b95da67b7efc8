"""A month on a fast clock, with restarts, kills, a full disk and a silent source."""

import itertools
import resource

import numpy as np
import xarray

from sinclair.clients import Client
from tests.models import numbered_frames
from tests.service import rig
from tests.service.running import until

from .fast_clock import FastService
from .seasons import START_S

HOUR_S = 3600
FRAMES_AN_HOUR = 2
SPAN = {
    "start_m": (numbered_frames.CELL - 0.5) * numbered_frames.CELL_M,
    "stop_m": (numbered_frames.CELL + 0.5) * numbered_frames.CELL_M,
}
RADAR = rig.radar(
    "a",
    archive=[{"product": "power", "every_s": HOUR_S, "subtract_noise": False, **SPAN}],
    record={"rotate_s": 24 * HOUR_S},
    health={"silence_s": 1},
)
RETENTION = {"total_gb": 0.001}


class Tower:
    def __init__(self, service):
        self.service, self.hour = service, 0
        self.expected = []
        """The first and the last hour that each gap may start at, its end, and its cause."""

    def alarms(self):
        return {alarm["kind"] for alarm in self.service.get("/v1/radars/a")["alarms"]}

    def wait(self, hours):
        self.hour += hours
        self.service.now_s = START_S + self.hour * HOUR_S

    def run(self, hours):
        with rig.sender(self.service, "a") as sender:
            for _ in range(hours // 6):
                first, count = self.hour * FRAMES_AN_HOUR, 6 * FRAMES_AN_HOUR
                offsets = (np.arange(count) * HOUR_S * 10**9 // FRAMES_AN_HOUR).tolist()
                times = {
                    "time_ns": (START_S + self.hour * HOUR_S) * 10**9,
                    "time_offsets_ns": offsets,
                }
                self.wait(6)
                self.service.set_clock(self.service.now_s)
                sender.send(numbered_frames.frames(first, count), sequence=first, **times)
                if self.hour % 24 < 6:
                    until(self.has_caught_up)

    def has_caught_up(self):
        """With the frames, and with the rotation of their recording."""
        status = self.service.get("/v1/radars/a")
        recorder, taken = status["recording"], status["counters"]["next_sequence"]
        rotated = recorder["state"] != "recording" or recorder["bytes"] < 300_000
        return rotated and taken == self.hour * FRAMES_AN_HOUR

    def settle(self):
        """Until all is written but the row in hand."""

        def newest_hour():
            last = self.service.get("/v1/radars/a/archive")[0]["last"] or "1970-01-01T00Z"
            return (np.datetime64(last[:-1], "s").astype(int) - START_S) // HOUR_S

        until(lambda: newest_hour() >= self.hour - 2)

    def outage(self, hours, kill):
        self.settle()
        self.service.stop(kill)
        self.expected.append(
            (self.hour - kill, self.hour, self.hour + hours, "killed" if kill else "stopped")
        )
        self.wait(hours)
        self.service.start()

    def silence(self, hours):
        self.expected.append((self.hour, self.hour, self.hour + hours, "silent"))
        until(lambda: "silent" in self.alarms())
        self.wait(hours)

    def full_disk(self, hours):
        """The system refuses the service's every write."""
        self.settle()
        start, pid = self.hour, self.service.process.pid
        limits = resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        self.run(hours)
        until(lambda: {"archive_power", "scheduled_recording"} <= self.alarms())
        assert self.service.get("/health")["status"] == "degraded"
        until(lambda: "silent" in self.alarms())  # so every frame has been processed
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
        until(lambda: not {"archive_power", "scheduled_recording"} & self.alarms())
        # Some rows waited in memory, and the one in hand was never at risk.
        self.expected.append((start + 5, start + 10, self.hour - 1, "cannot be written"))


def test_every_gap_in_a_month_is_explained(tmp_path):
    service = FastService(tmp_path, {"radars": [RADAR], "retention": RETENTION})
    service.now_s = START_S
    with service, Client(service.url) as client:
        tower = Tower(service)
        rig.activate(service, "a", first := rig.store(service, "a", 1))
        pinned = client.pin(client.status("a")["recording"]["id"])["id"]
        tower.run(96)
        tower.outage(6, kill=False)
        tower.run(90)
        tower.outage(30, kill=True)
        tower.run(72)
        tower.silence(48)
        tower.run(72)
        tower.settle()
        rig.activate(service, "a", second := rig.store(service, "a", 2))
        changed = tower.hour
        tower.run(48)
        tower.full_disk(48)
        tower.run(96)
        tower.outage(1, kill=True)
        tower.run(138)
        tower.settle()
        assert tower.hour >= 31 * 24
        history = client.archive("a", "power")
        until(lambda: sum(one["bytes"] for one in client.recordings()) < 1e6)
        assert pinned in [one["id"] for one in client.recordings()]
        assert any(entry["actor"] == "retention" for entry in client.audit())

    files = sorted((service.data_dir / "archive/a/power").iterdir())
    days = xarray.concat([xarray.load_dataset(file) for file in files], "time", "minimal")
    hours = (days["time"].values.astype("datetime64[s]").astype(int) - START_S) // HOUR_S
    assert (hours[0], hours[-1]) == (0, tower.hour - 1)
    frames = hours[:, None] * FRAMES_AN_HOUR + np.arange(FRAMES_AN_HOUR)
    truth = np.mean(numbered_frames.level(frames) ** 2, axis=1) / np.where(hours < changed, 1, 4)
    np.testing.assert_allclose(days["power"][:, 0, 0, 0], truth, rtol=1e-4)
    assert (days["calibration_id"] == np.where(hours < changed, first, second)).all()

    def hour_of(time):
        return (np.datetime64(time[:-1], "s").astype(int) - START_S) / HOUR_S

    gaps = [(a + 1, b) for a, b in itertools.pairwise(hours) if b != a + 1]
    told = [event for event in history.events if event["kind"] == "archive_gap"]
    assert [(hour_of(event["time"]), hour_of(event["stop"])) for event in told] == gaps
    for (start, stop), event, expected in zip(gaps, told, tower.expected, strict=True):
        earliest, latest, end, cause = expected
        assert earliest <= start <= latest
        assert (stop, cause in event["message"]) == (end, True), event
    assert [hour_of(e["time"]) for e in history.events if e["kind"] == "calibration"] == [changed]
    assert {"silent", "archive_power"} <= {
        e["kind"] for e in history.events if e["level"] == "alarm"
    }
