"""The chirp workload of the benchmarks and the soak, and a sender that keeps the socket full."""

import dataclasses
import json
import time

import numpy as np

from sinclair.calib import Calibration, Distortion
from sinclair.clients import wire
from sinclair.dsp import ChirpRadar
from tests.models import chirp

RADAR = ChirpRadar(2e9, 4096, (8e6, 508e6), 34.8e9)
TABLE = {key: value for key, value in dataclasses.asdict(RADAR).items() if value is not None}
CELLS = slice(1, 65)
SPAN = f"start_m={0.5 * chirp.cell_m(RADAR)}&stop_m={64.5 * chirp.cell_m(RADAR)}"
KINDS = 31
"""Frame n is the bank's frame n % KINDS, and each has its own noise."""


def bank():
    raw = chirp.record(RADAR, [(10.0, chirp.TARGET)], KINDS, level=90, noise=1.0, jitter=0.3)
    return np.round(raw).astype(np.int8)


def calibration(gain=1.0):
    """It varies with frequency and has cross-talk, so that the whole correction runs."""
    frequency_hz = np.linspace(34.8e9, 35.4e9, 16)
    turn = np.exp(1j * np.linspace(0, 1, 16))[:, None, None]
    receive = gain * np.array([[1, 0.05], [0.03j, 0.8]]) * turn
    transmit = np.broadcast_to([[1, 0.02j], [0.04, 1.1]], receive.shape)
    return Calibration(Distortion(receive, transmit, frequency_hz), "manual")


class Pusher:
    """Sends without waiting for each acknowledgement."""

    def __init__(self, socket, block, first=0):
        self.socket = socket
        self.block = block
        self.next = first
        self.acknowledged = first
        self.errors = 0
        self._unanswered = 0
        self._frames = np.resize(bank(), (KINDS + block, *RADAR.frame_shape))
        assert json.loads(socket.recv(60))["type"] == "ready"

    def push(self):
        samples = self._frames[self.next % KINDS :][: self.block]
        self.send(wire.encode({"sequence": self.next, "time_ns": time.time_ns()}, samples))
        self.next += self.block

    def send(self, message):
        self.socket.send(message)
        self._unanswered += 1
        self.drain(leave=8)

    def drain(self, leave=0):
        while self._unanswered > leave:
            answer = json.loads(self.socket.recv(60))
            self._unanswered -= answer["type"] != "gap"
            self.errors += answer["type"] == "error"
            if answer["type"] == "ack":
                self.acknowledged = answer["next_sequence"]
