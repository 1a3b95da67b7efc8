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
TURNS, TURN_S = 7, 1.0
SETTLING = 50  # frames after each pause, which a radar that runs on does not have


def library():
    """A function that gives its frames a second for whole profiles, on one thread, over a turn."""
    raw = np.resize(workload.bank(), (256, *workload.RADAR.frame_shape))
    correction = workload.calibration().distortion.correction(workload.RADAR.frequency_hz)
    processor = ChirpProcessor(workload.RADAR, correction=correction)
    processor.profiles(raw)

    def rate():
        started, frames = time.perf_counter(), 0
        while time.perf_counter() < started + TURN_S:
            frames += len(processor.profiles(raw).flags)
        return frames / (time.perf_counter() - started)

    return rate


def rate_of(stream, seconds=TURN_S):
    """After a moment to settle, in which whatever waited in a buffer arrives."""
    started, frames = time.perf_counter() + 0.3, None
    for message in stream:
        assert message.dropped == 0 and message.data.shape[1] == 64
        now = time.perf_counter()
        if frames is not None:
            frames += len(message.data)
        elif now > started:
            started, frames = now, 0
        if frames and now > started + seconds:
            break
    return frames / (now - started)


def lossless(client, radar_id):
    span = dict(pair.split("=") for pair in workload.SPAN.split("&"))
    return client.stream(radar_id, mode="lossless", **span)


def _push(url, block, rate, go, stop):
    with connect(url, proxy=None) as socket:
        pusher, due = workload.Pusher(socket, block), time.perf_counter()
        while not stop.is_set():
            if not go.is_set():
                go.wait()
                due = time.perf_counter()
            if rate:
                time.sleep(max(0, (due := due + block / rate) - time.perf_counter()))
            pusher.push()
        pusher.drain()


@contextlib.contextmanager
def pushing(url, block, rate=None):
    """A radar in a process of its own, as a real one is. It runs while the event given is set."""
    context = multiprocessing.get_context("spawn")
    go, stop = context.Event(), context.Event()
    go.set()
    radar = context.Process(target=_push, args=(url, block, rate, go, stop))
    radar.start()
    try:
        yield go
    finally:
        stop.set()
        go.set()
        radar.join()


def drain(receive):
    with contextlib.suppress(TimeoutError):
        while True:
            receive(0.1)


def share_of_library(name, stream, pause=lambda: None, resume=lambda: None):
    """They take turns of one length, since a shared host changes speed from second to second."""
    alone, found = library(), []

    def rest():
        pause()
        time.sleep(0.3)  # a replay stops by itself once nobody reads
        return alone()

    rate_of(stream)
    before = rest()
    for _ in range(TURNS):
        resume()
        rate, after = rate_of(stream), rest()
        found.append((200 * rate / (before + after), rate, after))
        before = after
    share, rate, whole = np.median(found, axis=0)
    note = f"{rate:,.0f} of {whole:,.0f} frames/s; turns {min(found)[0]:.0f}-{max(found)[0]:.0f} %"
    row(f"{name} to one lossless client, of the library", share, "%", 70, note=note)


@contextlib.contextmanager
def timed(base):
    """A function that runs the radar for a turn, and gives each frame's latency in ms."""
    with (
        connect(f"{base}/stream?mode=lossless&{workload.SPAN}", proxy=None) as stream,
        pushing(f"{base}/ingest", 1, 1000) as go,
    ):

        def turn():
            go.set()
            found = []
            while len(found) < 1000 * TURN_S + SETTLING:
                header, _ = receive(stream)
                late_ns = time.time_ns() - header["time_ns"]
                found += [(late_ns - later) / 1e6 for later in header.get("time_offsets_ns", [0])]
            go.clear()
            drain(stream.recv)
            return found[SETTLING:]

        turn()  # the first frames wait for kernels to load
        yield turn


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


@contextlib.contextmanager
def bare_relay():
    context = multiprocessing.get_context("spawn")
    ports = context.Queue()
    relay = context.Process(target=_bare_relay, args=(ports,), daemon=True)
    relay.start()
    try:
        yield f"ws://127.0.0.1:{ports.get(timeout=60)}"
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
    memory = psutil.Process(service.process.pid).memory_info
    with Client(service.url) as client:
        with lossless(client, "replay") as stream:
            rate_of(stream, SECONDS)
            before = memory().rss
            share_of_library("Replay", stream)
            row("The service's memory, as the replay goes on", memory().rss / before, at_most=1.1)
        with lossless(client, "bulk") as stream, pushing(f"{radars}/bulk/ingest", 32) as go:
            share_of_library("Ingest", stream, lambda: (go.clear(), drain(stream.receive)), go.set)


def latency(service, radars):
    with bare_relay() as url, timed(f"{radars}/single") as service_turn, timed(url) as bare_turn:
        for run in range(1, 6):
            psutil.cpu_times_percent()
            turns = zip(*[(service_turn(), bare_turn()) for _ in range(TURNS)], strict=True)
            ours, bare = (np.percentile(np.concatenate(own), [50, 99]) for own in turns)
            note = "p50, p99: ours {:.2f}, {:.2f}; bare {:.2f}, {:.2f}".format(*ours, *bare)
            note += f"; the host took {getattr(psutil.cpu_times_percent(), 'steal', 0):.1f} %"
            name = f"Ingest to client at 1,000 frames/s, p99 over bare, run {run}"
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
