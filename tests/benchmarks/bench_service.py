"""The service against the library, and against a bare websocket relay, on loopback.

The clients run in this process, so on two cores they compete with the service.
"""

import asyncio
import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from websockets.asyncio.client import connect as connect_async
from websockets.asyncio.server import serve
from websockets.sync.client import connect

from sinclair.clients import Client
from sinclair.dsp import ChirpProcessor
from tests.benchmarks.timing import race, row
from tests.service import workload
from tests.service.relay.broker import Broker, find_broker
from tests.service.running import Service, receive, until

SECONDS = 3.0
VIEWERS = 100


def library_rates():
    """Frames a second on one thread: whole profiles, and the 64 cells that the client takes."""
    raw = np.resize(workload.bank(), (256, *workload.RADAR.frame_shape))
    correction = workload.calibration().distortion.correction(workload.RADAR.frequency_hz)
    processor = ChirpProcessor(workload.RADAR, correction=correction)
    best = race(
        {
            "whole": lambda: processor.profiles(raw),
            "cells": lambda: processor.profiles(raw, workload.CELLS),
        }
    )
    return len(raw) / best["whole"], len(raw) / best["cells"]


def lossless_rate(service, radar_id, seconds=SECONDS):
    """Through the Python client, after half a second to settle."""
    span = dict(pair.split("=") for pair in workload.SPAN.split("&"))
    started, frames = time.perf_counter() + 0.5, None
    with Client(service.url) as client:
        for message in client.stream(radar_id, mode="lossless", **span):
            assert message.dropped == 0 and message.data.shape[1] == 64
            now = time.perf_counter()
            if frames is not None:
                frames += len(message.data)
            elif now > started:
                started, frames = now, 0
            if frames and now > started + seconds:
                break
    return frames / (now - started)


def _push(url, block, rate, stop):
    with connect(url, proxy=None) as socket:
        pusher, started = workload.Pusher(socket, block), time.perf_counter()
        while not stop.is_set():
            if rate:
                time.sleep(max(0, started + pusher.next / rate - time.perf_counter()))
            pusher.push()
        pusher.drain()


@contextlib.contextmanager
def pushing(url, block, rate=None):
    """A radar in a process of its own, as a real one is."""
    context = multiprocessing.get_context("spawn")
    stop = context.Event()
    radar = context.Process(target=_push, args=(url, block, rate, stop))
    radar.start()
    try:
        yield
    finally:
        stop.set()
        radar.join()


def latencies_ms(base, seconds=SECONDS * 2):
    with (
        connect(f"{base}/stream?mode=lossless&{workload.SPAN}", proxy=None) as stream,
        pushing(f"{base}/ingest", 1, 1000),
    ):
        found = []
        while len(found) < 1000 * (seconds + 2):
            header, _ = receive(stream)
            found.append((time.time_ns() - header["time_ns"]) / 1e6)
    return np.percentile(found[2000:], [50, 99])  # the first frames wait for kernels to load


def _bare_relay(ports):
    """It does nothing to a frame but acknowledge it and pass it on."""
    viewers = set()

    async def handle(socket):
        if "stream" in socket.request.path:
            viewers.add(socket)
            await socket.wait_closed()
            viewers.discard(socket)
            return
        await socket.send('{"type": "ready"}')
        async for message in socket:
            for viewer in tuple(viewers):
                await viewer.send(message)
            await socket.send('{"type": "ack", "next_sequence": 0}')

    async def main():
        async with serve(handle, "127.0.0.1", 0, compression=None) as server:
            ports.put(server.sockets[0].getsockname()[1])
            await server.serve_forever()

    asyncio.run(main())


def bare_latencies_ms():
    context = multiprocessing.get_context("spawn")
    ports = context.Queue()
    relay = context.Process(target=_bare_relay, args=(ports,), daemon=True)
    relay.start()
    try:
        return latencies_ms(f"ws://127.0.0.1:{ports.get(timeout=60)}")
    finally:
        relay.terminate()


async def crowd(url, pids, seconds=SECONDS * 2):
    """Each viewer's messages a second, a message's size, and the cores that each process took."""
    counts, sizes, everyone = np.zeros(VIEWERS), [], asyncio.Event()

    async def view(index):
        async with connect_async(f"{url}?rate_hz=25", proxy=None) as socket:
            async for message in socket:
                counts[index] += 1
                sizes[:] = [len(message)]
                if not everyone.is_set() and counts.all():
                    everyone.set()

    viewers = [asyncio.create_task(view(index)) for index in range(VIEWERS)]
    await asyncio.wait_for(everyone.wait(), 60)
    counts[:] = 0
    processes = [psutil.Process(pid) for pid in pids]
    for process in processes:
        process.cpu_percent()
    await asyncio.sleep(seconds)
    found = counts / seconds, sizes[0], [process.cpu_percent() / 100 for process in processes]
    for viewer in viewers:
        viewer.cancel()
    await asyncio.wait(viewers)
    return found


def start_times(folder):
    """To the first frame of the default service, with warm caches, and to the end of --help."""
    best = float("inf")
    for _ in range(3):
        started = time.perf_counter()
        with Service(folder) as service, service.socket("/v1/radars/chirp35/stream") as stream:
            receive(stream)
            best = min(best, time.perf_counter() - started)
    command = [Path(sys.executable).with_name("sinclair"), "--help"]
    return best, race({"": lambda: subprocess.run(command, capture_output=True, check=True)})[""]


def first_page(folder):
    """To the page and its answer that kernels are compiling, with empty caches."""
    caches = {name: str(folder / name) for name in ("NUMBA_CACHE_DIR", "SINCLAIR_CACHE_DIR")}
    service, started = Service(folder), time.perf_counter()
    with mock.patch.dict(os.environ, caches):
        service.launch()
    with contextlib.closing(service.wait("opens now:").http) as http:
        http.get("/").raise_for_status()
        assert not http.get("/startup").json()["ready"]
        waited = time.perf_counter() - started
    service.stop(kill=True)
    return waited


def configuration(folder):
    np.save(folder / "raw.npy", np.resize(workload.bank(), (4096, *workload.RADAR.frame_shape)))
    (folder / "calibration.json").write_text(workload.calibration().to_json())
    common = {"radar": workload.TABLE, "calibration": "calibration.json"}
    sources = {name: {"kind": "ingest"} for name in ("bulk", "single", "crowd")}
    sources["replay"] = {"kind": "replay", "path": "raw.npy", "speed": 0}
    return {
        "radars": [{"id": name, "source": source, **common} for name, source in sources.items()]
    }


def throughput(service, radars):
    whole, cells = library_rates()
    row("Library, one thread, whole profiles", whole, "frames/s", note=f"64 cells: {cells:,.0f}")
    memory = psutil.Process(service.process.pid).memory_info
    rate = lossless_rate(service, "replay")
    note = f"{rate:,.0f} frames/s; {rate / cells:.0%} of the 64-cell rate"
    row("Replay to one lossless client, of the library", 100 * rate / whole, "%", 70, note=note)
    before = memory().rss
    lossless_rate(service, "replay", 10 * SECONDS / 3)
    row("The service's memory, as the replay goes on", memory().rss / before, at_most=1.1)
    with pushing(f"{radars}/bulk/ingest", 32):
        rate = lossless_rate(service, "bulk")
    note = f"{rate:,.0f} frames/s; {rate / cells:.0%} of the 64-cell rate"
    row("Ingest to one lossless client, of the library", 100 * rate / whole, "%", 70, note=note)


def latency(service, radars):
    ours, bare = latencies_ms(f"{radars}/single"), bare_latencies_ms()
    note = f"p50, p99: ours {ours[0]:.2f}, {ours[1]:.2f}; bare {bare[0]:.2f}, {bare[1]:.2f}"
    name = "Ingest to client at 1,000 frames/s, p99 over a bare relay's"
    row(name, ours[1] - bare[1], "ms", at_most=2, note=note)


def viewers(service, radars):
    with pushing(f"{radars}/crowd/ingest", 10, 1000):
        rates, size, cores = asyncio.run(crowd(f"{radars}/crowd/stream", [service.process.pid]))
        radar = service.get("/v1/radars/crowd")
    note = f"{size:,} bytes each; the service took {cores[0]:.2f} cores"
    row(f"{VIEWERS} viewers at 25 messages/s: the slowest", rates.min(), "1/s", 24, note=note)
    missing = radar["counters"]["lost"] + radar["counters"]["overrun"]
    note = f"at {radar['frame_rate_hz']:,.0f} frames/s"
    row("  frames that the radar dropped", missing, "", at_most=0, note=note)


def relayed(folder):
    """The same crowd behind a relay, with what each process takes: the basis for scaling."""
    broker = Broker(folder, max_payload=1 << 20)
    broker.start()
    nats = {"nats": {"url": broker.url}}
    with (
        Service(folder, configuration(folder) | nats) as node,
        Service(folder / "relay", nats, command="relay") as relay,
        pushing(f"ws{node.url[4:]}/v1/radars/crowd/ingest", 10, 1000),
    ):
        until(lambda: relay.get("/v1/radars"))
        url = f"ws{relay.url[4:]}/v1/radars/crowd/stream"
        pids = [part.process.pid for part in (relay, node, broker)]
        rates, _, cores = asyncio.run(crowd(url, pids))
    broker.stop()
    note = "cores: relay {:.2f}, node {:.2f}, broker {:.3f}".format(*cores)
    row(f"{VIEWERS} viewers through a relay: the slowest", rates.min(), "1/s", 24, note=note)


def main(parts=(throughput, latency, viewers)):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with Service(folder, configuration(folder)) as service:
            for part in parts:
                part(service, f"ws{service.url[4:]}/v1/radars")
        if find_broker():
            relayed(folder)
        warm, helped = start_times(folder / "default")
        row("First start to the page", first_page(folder / "first"), "s", at_most=3)
    row("Warm start to the first frame", warm, "s", at_most=3)
    row("sinclair --help", helped, "s", at_most=0.3)


if __name__ == "__main__":
    main()
