"""A service's radar that is fed numbered frames, and checks of what its streams deliver."""

import contextlib
import itertools
import json

import numpy as np

from sinclair.clients import wire
from tests.models.numbered_frames import BAND_HZ, CELL, STEPS, TARGET, frames, level

from .running import receive, until

RADAR = {"kind": "stepped", "band_hz": list(BAND_HZ), "steps": STEPS}
DOUBT = {
    "report": {
        "warnings": ["The sphere was found 2 m from its stated range."],
        "uncertainty": {
            "interval_db": dict.fromkeys(["hh", "hv", "vh", "vv"], 0.4),
            "leakage_db": -40,
            "terms": [],
        },
    }
}


def radar(radar_id, **more):
    return {"id": radar_id, "radar": RADAR, "source": {"kind": "ingest"}, **more}


def calibration(gain, **more):
    """A calibration file for a radar that reads ``gain`` times too high."""
    return {
        "format": "sinclair-calibration",
        "version": 1,
        "receive": [[gain, 0], [0, gain]],
        "transmit": [[1, 0], [0, 1]],
        **more,
    }


def activate(service, radar_id, calibration_id):
    path = f"/v1/radars/{radar_id}/activation"
    revision = service.get(path)["revision"]
    return service.call("PUT", path, {"calibration_id": calibration_id, "revision": revision})


def store(service, radar_id, gain, **more):
    path = f"/v1/radars/{radar_id}/calibrations"
    return service.call("POST", path, calibration(gain, **more))["id"]


class Sender:
    def __init__(self, socket):
        self.socket = socket
        self.ready = receive(socket)[0]
        self.next = self.ready.get("next_sequence") or 0

    def send(self, samples, **header):
        """The server's answers, up to its acknowledgement or refusal."""
        self.socket.send(wire.encode(header, samples))
        answers = [json.loads(self.socket.recv(60))]
        while answers[-1]["type"] == "gap":
            answers.append(json.loads(self.socket.recv(60)))
        return answers

    def push(self, count, skip=0):
        first = self.next + skip
        self.next = first + count
        return self.send(frames(first, count), sequence=first)


@contextlib.contextmanager
def sender(service, radar_id, query="", **options):
    # The last sender's socket may still be closing.
    until(lambda: service.get(f"/v1/radars/{radar_id}")["source"]["state"] == "waiting")
    with service.socket(f"/v1/radars/{radar_id}/ingest{query}", **options) as socket:
        yield Sender(socket)


def collect(socket, end):
    """Data messages, up to the one that reaches frame ``end``."""
    messages = []
    while not messages or messages[-1][0]["sequence"] + messages[-1][0]["frames"] < end:
        header, data = receive(socket)
        assert data is not None, header
        messages.append((header, data))
    return messages


def assert_accounted(messages):
    """Every frame between the first message and the last was delivered or counted as dropped."""
    for (before, _), (after, _) in itertools.pairwise(messages):
        assert after["sequence"] == before["sequence"] + before["frames"] + after["dropped"]


def assert_true(header, data, gain=1, cell=CELL):
    """The message holds the frames that it names, through a calibration of this gain."""
    sequence = header["sequence"] + np.arange(header["frames"])
    expected = level(sequence)[:, None, None] * TARGET / gain
    np.testing.assert_allclose(data[:, cell], expected, atol=1e-4 / gain)
