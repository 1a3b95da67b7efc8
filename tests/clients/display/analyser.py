"""A network analyser with 2 m of range, whose echoes the tests choose."""

import contextlib
import threading

import numpy as np

from sinclair.clients import wire
from tests.models.physics import stepped_cell_m
from tests.service.running import receive, until

BAND_HZ, STEPS = (10e9, 19.5e9), 128
RADAR = {"kind": "stepped", "band_hz": BAND_HZ, "steps": STEPS, "full_scale": 50}
CELL_M = stepped_cell_m(STEPS, BAND_HZ[1] - BAND_HZ[0])
CELL, WEAK_CELL = 40, 90
TARGET = np.array([[1, 0.3j], [0.2 - 0.1j, -0.4 + 0.3j]])
MARKUP = '=<img src=x onerror="document.title=1"><b>a;+b</b>'
IDEAL = {
    "format": "sinclair-calibration",
    "version": 1,
    "receive": [[1, 0], [0, 1]],
    "transmit": [[1, 0], [0, 1]],
}


def dbsm(amplitude):
    return 10 * np.log10(4 * np.pi * np.abs(amplitude) ** 2)


class Sender(threading.Thread):
    """Sends `matrix` in CELL and a weak dihedral in WEAK_CELL, while `sending` is set."""

    def __init__(self, socket, transmit):
        super().__init__()
        self.matrix, self.sending, self.lose = TARGET, True, 0
        self.done = threading.Event()
        self._socket, self._transmit = socket, transmit

    def run(self):
        random = np.random.default_rng(0)
        sequence = receive(self._socket)[0]["next_sequence"] or 0
        ramps = np.exp(-2j * np.pi * np.outer([CELL, WEAK_CELL], np.arange(STEPS)) / STEPS)
        while not self.done.wait(0.05):
            if self.sending:
                targets = np.array([self.matrix, np.diag([0.05, -0.05])])
                frame = np.einsum("nrt,nf->trf", targets, ramps)
                frame += 1e-4 * random.normal(size=(2, 2, 2 * STEPS)).view(complex)
                if self.lose:
                    sequence, self.lose = sequence + self.lose, 0
                samples = frame[None, : self._transmit].astype(np.complex64)
                self._socket.send(wire.encode({"sequence": sequence}, samples))
                while receive(self._socket)[0]["type"] == "gap":
                    pass
                sequence += 1


@contextlib.contextmanager
def sending(service, radar_id, transmit=2):
    path = f"/v1/radars/{radar_id}"
    until(lambda: service.get(path)["source"]["state"] == "waiting")  # the last sender has left
    with service.socket(f"{path}/ingest") as socket:
        sender = Sender(socket, transmit)
        sender.start()
        try:
            yield sender
        finally:
            sender.done.set()
            sender.join()
