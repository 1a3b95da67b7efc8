"""What each of ingest's two speed-ups saves: the service's CPU time per frame with and without it.

Run it with ``python -m tests.benchmarks.bench_ingest``. The services take turns, since a shared
host changes speed from second to second.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import psutil

from sinclair.service.cli import serving
from sinclair.service.http import server
from tests.service import workload
from tests.service.running import ForkedService, receive

TURNS = 15
FRAMES_PER_TURN = {32: 16_000, 1: 2000}  # by the frames in a message


class StockProtocol(ForkedService):
    @staticmethod
    def prepare(folder):
        server._TESTED_RELEASES["uvicorn"] = ()


class DefaultMalloc(ForkedService):
    @staticmethod
    def prepare(folder):
        serving._keep_freed_memory = lambda: None


VARIANTS = {"as it is": ForkedService, "stock protocol": StockProtocol, "no mallopt": DefaultMalloc}


@contextlib.contextmanager
def running(kind, folder, block):
    """Give a function that takes one turn, and returns the service's CPU µs per frame."""
    folder.mkdir()
    (folder / "calibration.json").write_text(workload.calibration().to_json())
    radar = {"id": "a", "radar": workload.TABLE, "calibration": "calibration.json"}
    query = f"mode=lossless&{workload.SPAN}"
    with (
        kind(folder, {"radars": [radar | {"source": {"kind": "ingest"}}]}) as service,
        service.socket(f"/v1/radars/a/stream?{query}", max_queue=None) as stream,
        service.socket("/v1/radars/a/ingest") as socket,
    ):
        pusher, process = workload.Pusher(socket, block), psutil.Process(service.process.pid)

        def turn():
            before_s, end = sum(process.cpu_times()[:2]), 0
            for _ in range(FRAMES_PER_TURN[block] // block):
                pusher.push()
            pusher.drain()
            while end < pusher.next:
                header, _ = receive(stream)
                end = header["sequence"] + header["frames"]
            return 1e6 * (sum(process.cpu_times()[:2]) - before_s) / FRAMES_PER_TURN[block]

        turn()  # the first frames wait for kernels to load
        yield turn


def main():
    for block in FRAMES_PER_TURN:
        with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
            turns = [
                stack.enter_context(running(kind, Path(scratch, kind.__name__), block))
                for kind in VARIANTS.values()
            ]
            spent_us = np.array([[turn() for turn in turns] for _ in range(TURNS)])
        for name, own_us in zip(VARIANTS, spent_us.T, strict=True):
            low, ratio, high = np.percentile(own_us / spent_us[:, 0], [25, 50, 75])
            print(
                f"{block:2} a message, {name:14} {np.median(own_us):6.1f} µs a frame, "
                f"{ratio:.2f} times the first (quartiles {low:.2f} to {high:.2f})"
            )


if __name__ == "__main__":
    main()
