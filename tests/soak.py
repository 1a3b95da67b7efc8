"""A bad day, on loopback: ``make soak``, or ``python -m tests.soak --seconds 600``.

The radar runs at half of the top rate that this machine shows, archiving, and recording in files
that rotate. Clients come, go and stall, calibrations switch, the source drops out, and malformed
messages arrive.
"""

import argparse
import bisect
import collections
import contextlib
import logging
import random
import tempfile
import threading
import time
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
from websockets.exceptions import ConnectionClosed

from sinclair.clients import wire
from sinclair.service import open_dataset
from sinclair.service.io.opening import open_recording
from sinclair.service.io.sigmf import stored_description
from sinclair.service.io.sigmf.stored import open_native
from sinclair.service.live.recording.library import RecordingLibrary
from tests.models import chirp
from tests.service import rig, workload
from tests.service.running import Service, receive, until

BASE = "/v1/radars/a"
TWIN = "/v1/radars/b"
BLOCK = 32
GAINS = (1, 2, 4)
MALFORMED = ("text", b"", b"\xff" * 64, wire.encode({}, np.zeros((2, 5), np.int8)))
MEMORY_SLACK = 64e6
HANDLE_SLACK = 16


class Soak:
    def __init__(self, service):
        self.service = service
        self.count = collections.Counter()
        self.over = threading.Event()
        self.end = None
        self.bank = workload.bank()
        self.truth = {}
        for gain in GAINS:
            calibration = workload.calibration(gain)
            service.call("POST", f"{BASE}/calibrations", calibration.to_dict())
            correction = calibration.distortion.correction(workload.RADAR.frequency_hz)
            spectra = chirp.oracle_spectra(workload.RADAR, self.bank, correction)
            self.truth[calibration.id] = chirp.oracle_profiles(spectra)[:, workload.CELLS]
        self.switches = []
        self.claims = []
        self.usage = []
        self.recorded = []
        service.call("POST", f"{TWIN}/calibrations", calibration.to_dict())
        rig.activate(service, "b", calibration.id)
        self.switch(calibration.id)

    def switch(self, calibration_id):
        done = rig.activate(self.service, "a", calibration_id)
        self.switches.append((done["from_sequence"], calibration_id))

    def stream(self, query, **options):
        return self.service.socket(f"{BASE}/stream?{workload.SPAN}&{query}", **options)

    def check(self, header, data):
        """The numbers are those of the frames, and of the calibration, that the header names."""
        truth = self.truth[header["calibration_id"]]
        expected = truth[(header["sequence"] + np.arange(len(data))) % workload.KINDS]
        assert np.abs(data - expected).max() < 1e-4 * np.abs(truth).max(), header

    def top_rate(self, seconds):
        """Frames a second from the ingest socket to a lossless client, with nothing else on."""
        with (
            self.service.socket(f"{TWIN}/stream?{workload.SPAN}&mode=lossless") as stream,
            self.service.socket(f"{TWIN}/ingest") as socket,
            ThreadPoolExecutor(1) as pool,
        ):
            pusher = workload.Pusher(socket, BLOCK)
            pusher.push()
            receive(stream)

            def read():
                with contextlib.suppress(ConnectionClosed):
                    while True:
                        stream.recv()

            pool.submit(read)
            started = time.monotonic()
            while time.monotonic() < started + seconds:
                pusher.push()
            pusher.drain()
            until(lambda: self.service.get(TWIN)["counters"]["received"] == pusher.next)
            rate = pusher.next / (time.monotonic() - started)
            stream.close()
        return rate

    def send(self, rate):
        chance, sequence, started = random.Random(1), 0, time.monotonic()
        while self.end is None:
            until(lambda: self.service.get(BASE)["source"]["state"] == "waiting")
            with self.service.socket(f"{BASE}/ingest?resume=true", close_timeout=0) as socket:
                pusher = workload.Pusher(socket, BLOCK, sequence)
                leaves, malformed = time.monotonic() + chance.uniform(2, 6), 0
                while time.monotonic() < leaves and not self.over.is_set():
                    time.sleep(max(0, started + pusher.next / rate - time.monotonic()))
                    pusher.push()
                    if chance.random() < 0.02:
                        pusher.send(chance.choice(MALFORMED))
                        malformed += 1
                pusher.push()
                pusher.drain()
                assert (pusher.errors, pusher.acknowledged) == (malformed, pusher.next)
                self.count.update(sent=pusher.next - sequence, malformed=malformed, dropouts=1)
                if self.over.is_set():
                    self.end = pusher.next
                    return
                socket.socket.shutdown(2)  # no goodbye
            # The radar went on while the link was down, and those frames are gone.
            missed = int(rate * chance.uniform(0.02, 0.2))
            self.count.update(never_sent=missed)
            sequence = pusher.next + missed

    def witness(self, joined):
        """One lossless client sees every frame, though it too leaves and resumes."""
        chance, expected = random.Random(2), 0
        while expected != self.end:
            with self.stream(f"mode=lossless&from_sequence={expected}", close_timeout=0) as stream:
                joined.set()
                leaves = time.monotonic() + chance.uniform(1, 5)
                while time.monotonic() < leaves and expected != self.end:
                    try:
                        header, data = wire.decode(stream.recv(0.5))
                    except TimeoutError:
                        continue
                    assert header["sequence"] == expected + header["dropped"]
                    expected = header["sequence"] + header["frames"]
                    self.check(header, data)
                    claim = (header["sequence"], expected, header["calibration_id"])
                    self.claims.append(claim)
                    self.count.update(delivered=len(data), dropped=header["dropped"])
            self.count.update(resumes=1)

    def visit(self, seed):
        chance = random.Random(seed)
        queries = ["", "rate_hz=25", "mode=lossless", "product=pauli", "rate_hz=5&encoding=json"]
        while not self.over.is_set():
            query, messages = chance.choice(queries), []
            with self.stream(query, max_queue=2, close_timeout=0) as stream:
                if chance.random() < 0.5:
                    self.over.wait(chance.uniform(1, 8))
                    self.count.update(stalls=1)
                with contextlib.suppress(TimeoutError):
                    while len(messages) < 10 and isinstance(message := stream.recv(1), bytes):
                        messages.append(wire.decode(message))
                        if "product" not in query:
                            self.check(*messages[-1])
            rig.assert_accounted(messages)
            self.count.update(visits=1)
            self.over.wait(chance.uniform(0, 0.5))

    def operate(self):
        chance = random.Random(3)
        while not self.over.wait(chance.uniform(0.2, 1.5)):
            self.switch(chance.choice(list(self.truth)))
            assert self.service.http.put(f"{BASE}/activation", content=b"{").status_code == 422

    def record(self):
        while not self.over.wait(1):
            self.collect()

    def collect(self):
        """Each rotated recording is checked and deleted, or ten minutes would fill a disk."""
        library = RecordingLibrary(self.service.data_dir / "recordings")
        for entry in self.service.get("/v1/recordings"):
            if entry["recording"]:
                continue
            assert entry["complete"], entry
            if entry["frames"]:
                path = library.path(entry["id"])
                own = open_native(path)
                self.recorded.append(np.array(own.records(0, own.frames)["sequence"]))
                with open_recording(path, stored_description(path)) as recording:
                    for start in range(0, recording.frames, 499):
                        block = recording.read(start, start + 1)
                        assert (block.samples == self.bank[block.sequence % workload.KINDS]).all()
            self.service.call("DELETE", f"/v1/recordings/{entry['id']}")
            self.count.update(recorded=entry["frames"], recordings=1)

    def browse(self):
        while not self.over.wait(1):
            self.service.get(f"{BASE}/archive/power", params={"points": 20})

    def judge_archive(self):
        """Once the service has stopped. Every frame is in one mean, and every row is true."""
        means = open_dataset(self.service.data_dir / "archive/a/power")
        assert (means["looks"] + means["bursts"]).sum() == self.count["sent"]
        firsts = open_dataset(self.service.data_dir / "archive/a/matrices")
        for row in range(firsts.sizes["time"]):
            header = {key: firsts[key][row].item() for key in ("calibration_id", "sequence")}
            self.check(
                header | {"sequence": int(header["sequence"])}, firsts["matrices"].values[[row]]
            )
        self.count.update(archived_rows=means.sizes["time"] + firsts.sizes["time"])

    def watch(self):
        process = psutil.Process(self.service.process.pid)
        while not self.over.wait(0.25):
            self.usage.append((process.memory_info().rss, process.num_fds()))

    def run(self, seconds, rate):
        joined = threading.Event()
        with ThreadPoolExecutor(16) as pool:
            jobs = [pool.submit(self.witness, joined)]
            joined.wait(60)
            jobs += [
                pool.submit(work) for work in (self.operate, self.record, self.browse, self.watch)
            ]
            jobs += [pool.submit(self.visit, seed) for seed in range(6)]
            jobs += [sender := pool.submit(self.send, rate)]
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and not any(job.done() for job in jobs):
                time.sleep(0.1)
            self.over.set()
            try:
                sender.result()
                until(jobs[0].done)
            finally:
                if not jobs[0].done():
                    self.service.stop()  # or the witness would wait for ever
            for job in jobs:
                job.result()

    def judge(self):
        self.service.call("DELETE", f"{BASE}/recording")
        self.collect()
        recorded = np.concatenate(self.recorded)
        assert len(recorded) == len(np.unique(recorded)) == self.count["sent"]
        count, counters = self.count, self.service.get(BASE)["counters"]
        assert count["delivered"] == count["sent"] == counters["received"]
        assert count["dropped"] == count["never_sent"] == counters["lost"]
        assert counters["overrun"] == counters["faults"] == 0
        assert min(count[k] for k in ("malformed", "dropped", "stalls", "resumes", "recorded")) > 0
        starts = [sequence for sequence, _ in self.switches]
        for first, end, claimed in self.claims:
            for frame in (first, end - 1):
                assert self.switches[bisect.bisect_right(starts, frame) - 1][1] == claimed
        assert "Traceback" not in self.service.log, self.service.log[-4000:]
        # The buffers fill in the first half; after it nothing may grow.
        middle, last = (np.median(part, axis=0) for part in np.array_split(self.usage, 4)[2:])
        assert last[0] - middle[0] < MEMORY_SLACK, (middle, last)
        assert last[1] - middle[1] < HANDLE_SLACK, (middle, last)


def soak(folder, seconds):
    twin = {"id": "b", "radar": workload.TABLE, "source": {"kind": "ingest"}}
    span = {key: float(value) for key, value in urllib.parse.parse_qsl(workload.SPAN)}
    archive = [
        {"product": "power", "every_s": 2, **span},
        {"product": "matrices", "every_s": 0.5, **span},
    ]
    radar = twin | {"id": "a", "archive": archive, "record": {"rotate_s": 4}}
    with Service(folder, {"radars": [radar, twin]}) as service:
        day = Soak(service)
        top = day.top_rate(min(5, seconds / 20))
        day.run(seconds, top / 2)
        day.judge()
    day.judge_archive()
    quarters = [np.median(part, axis=0) for part in np.array_split(day.usage, 4)]
    return {
        "top rate, frames/s": round(top),
        "rate held, frames/s": round(day.end / seconds),
        **day.count,
        "calibration switches": len(day.switches),
        "memory by quarter, MB": [round(memory / 1e6) for memory, _ in quarters],
        "open files by quarter": [round(handles) for _, handles in quarters],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    # Our own clients hang up rudely on purpose, and their library would log each time.
    logging.getLogger("websockets.client").disabled = True
    with tempfile.TemporaryDirectory() as folder:
        for name, value in soak(folder, parser.parse_args().seconds).items():
            print(f"{name.replace('_', ' '):<26}{value}")
    print("Every frame is accounted for.")


if __name__ == "__main__":
    main()
