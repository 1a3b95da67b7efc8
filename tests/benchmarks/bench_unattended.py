"""What a season asks of the service: a full disk rate, idle watching, and viewers kept in place."""

import asyncio
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from websockets.asyncio.client import connect

from tests.benchmarks.bench_service import pushing
from tests.benchmarks.timing import row
from tests.models import numbered_frames
from tests.service import rig, workload
from tests.service.running import Service, until

SECONDS = 3.0
FILES = 20_000


def counted(service, radar_id, read, seconds=SECONDS):
    """How fast a figure of the radar's status rises."""
    before, started = read(service.get(f"/v1/radars/{radar_id}")), time.perf_counter()
    time.sleep(seconds)
    return (read(service.get(f"/v1/radars/{radar_id}")) - before) / (time.perf_counter() - started)


def received(status):
    return status["counters"]["received"]


def disk_rate(folder):
    """Bytes a second, synced every 32 MiB, which is as much as a recording may risk."""
    piece, written, started = os.urandom(4 << 20), 0, time.perf_counter()
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        while time.perf_counter() < started + SECONDS / 2:
            written += sum(file.write(piece) for _ in range(8))
            os.fsync(file.fileno())
        return written / (time.perf_counter() - started)


def recording(service, radars):
    disk = disk_rate(service.data_dir)
    with pushing(f"{radars}/disk/ingest", 64):
        until(lambda: received(service.get("/v1/radars/disk")))
        service.call("POST", "/v1/radars/disk/recording")
        until(lambda: service.get("/v1/radars/disk/recording")["frames"])
        rate = counted(service, "disk", lambda status: status["recording"]["bytes"], SECONDS / 2)
        status = service.call("DELETE", "/v1/radars/disk/recording")
    service.call("DELETE", f"/v1/recordings/{status['id']}")
    note = f"{rate / 1e6:.0f} of {disk / 1e6:.0f} MB/s, through ingest; {status['dropped']} dropped"
    row("Recording, of the disk's own synced rate", 100 * rate / disk, "%", 80, note=note)


def viewers(service, radars):
    async def view(number):
        query = f"product=decomposition&start_m={0.3 * number}"
        async with connect(f"{radars}/seen/stream?{query}", proxy=None) as socket:
            async for _ in socket:
                served.add(number)

    async def watched():
        tasks = [asyncio.create_task(view(number)) for number in range(24)]
        await asyncio.to_thread(until, lambda: len(served) == 24)
        rate = await asyncio.to_thread(counted, service, "seen", received)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        return rate

    served = set()
    with pushing(f"{radars}/seen/ingest", 1, 500):
        rate = asyncio.run(watched())
    row("Intake of 500 frames/s under 24 decomposition streams", rate, "frames/s", 490)


def large_folder(folder):
    (scope := folder / "scope").mkdir(parents=True)
    for number in range(FILES):
        (scope / f"{number}.npy").write_bytes(b"read before")
    source = {"kind": "folder", "path": "scope", "existing": False}
    with Service(folder, {"radars": [rig.radar("a", source=source)]}) as service:
        process = psutil.Process(service.process.pid)
        until(lambda: process.cpu_percent(0.5) < 10)
        row(f"Watching a folder of {FILES:,} files", process.cpu_percent(5), "% core", at_most=2)
        np.save(scope / "new.npy", numbered_frames.frames(0, 1))
        started = time.perf_counter()
        until(lambda: received(service.get("/v1/radars/a")))
        row(
            "  to read a new one, with 1 s to settle", time.perf_counter() - started, "s", at_most=2
        )


def main():
    with tempfile.TemporaryDirectory() as scratch:
        radars = [rig.radar(name, radar=workload.TABLE) for name in ("disk", "seen")]
        with Service(scratch, {"radars": radars}) as service:
            for part in (recording, viewers):
                part(service, f"ws{service.url[4:]}/v1/radars")
        large_folder(Path(scratch, "folder"))


if __name__ == "__main__":
    main()
