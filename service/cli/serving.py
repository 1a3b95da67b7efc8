"""Runs the service or a relay, from opening its socket to closing its last recording.

``sinclair serve`` and ``sinclair relay`` call this module with a finished configuration. The socket
is opened first, so that a port in use is reported at once. The radars then start in another thread
while uvicorn already serves the display's page, because compiling their kernels can be slow.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import gc
import logging
import platform
import socket
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path

from fastapi import FastAPI

from ..core.errors import InputError
from ..core.support.optional import require
from ..http.access import is_loopback, needs_tokens
from ..http.app import make_app
from ..http.server import HttpServer, address, listen
from ..live.config import Config
from ..live.service import RadarService

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop

# The numbers of mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_HEAP_BLOCK_BYTES = 32 << 20
"""Larger blocks get new memory from the system each time. This is the most that glibc accepts."""
_KEPT_FREE_BYTES = 2 * _LARGEST_HEAP_BLOCK_BYTES
"""The free memory that each arena keeps, in the ratio that glibc itself uses."""
_MOST_ARENAS = 2
"""A chosen limit. Each recording has new threads, which would fill one arena after another."""

_log = logging.getLogger("sinclair")


def serve(config: Config, folder: Path) -> None:
    """Run the service until a signal. Relative paths in ``config`` start from ``folder``."""
    server = config.server
    with listen(server) as listener, contextlib.closing(RadarService(config, folder)) as service:
        if needs_tokens(server) and not service.tokens.by_digest():
            raise InputError(
                "beyond loopback the service needs tokens, and there are none; make one with: "
                f"sinclair token create NAME --role operator --data-dir {server.data_dir}"
            )
        node = None
        if config.nats is not None:
            require("nats", "nats", "publishing to relays")
            from ..relay.node import NodePublisher

            node = NodePublisher(service, config.nats)
        app = make_app(service, lambda: node is None or node.broker.connected)

        def start() -> None:
            service.start()
            for controller in service.controllers.values():
                status = controller.status()
                origin = "simulated" if status.simulated else status.source.kind
                state = "calibrated" if status.calibration_id else "UNCALIBRATED"
                print(f"  {status.id}: {status.kind}, {origin}, {state}")
            print(f"Data folder: {server.data_dir}")

        print(f"Starting the radars. The display opens now: {address(server, listener)}")
        print("The first time, this compiles their kernels.", flush=True)
        _run(app, config, listener, start, service.interrupt, node.run if node else None)
    _log.info("stopped")


def relay(config: Config) -> None:
    """Run a relay until a signal."""
    require("nats", "nats", "a relay")
    if config.nats is None:
        raise InputError(
            "a relay needs its broker: give --nats nats://HOST:4222, or a [nats] table"
        )
    from ..relay.app import Relay

    with listen(config.server) as listener:
        served = Relay(config, config.nats)
        _run(served.app, config, listener, lambda: None, lambda: None, served.run)
    _log.info("stopped")


def _run(
    app: FastAPI,
    config: Config,
    listener: socket.socket,
    start: Callable[[], None],
    on_stop: Callable[[], None],
    nats_task: Callable[[], Coroutine[None, None, None]] | None,
) -> None:
    """Serve ``app`` on ``listener`` until a signal.

    ``start`` runs in another thread. The display's page is served meanwhile, and other requests
    wait for it. After that, ``nats_task`` runs alongside the server. ``on_stop`` is called when the
    server begins to shut down.
    """
    server = config.server
    uvicorn = HttpServer(app, config, on_stop)

    async def begin() -> None:
        try:
            await asyncio.to_thread(start)
        except Exception:
            uvicorn.should_exit = True
            raise
        gc.freeze()  # a full collection of start-up's objects would show in the latency
        gc.enable()
        app.state.started.set()
        print(f"Sinclair is at {address(server, listener)}", flush=True)
        if nats_task is not None:
            try:
                await nats_task()
            except Exception:  # nobody awaits this task until the service stops
                _log.exception("an internal error has ended the connection to NATS")

    async def main() -> None:
        task = asyncio.create_task(begin())
        await uvicorn.serve([listener])
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    if not is_loopback(server.host) and server.tls_certificate is None:
        _log.warning("no TLS: tokens cross the network in the clear unless a proxy adds it")
    _keep_freed_memory()
    with uvicorn.capture_signals():  # so that even a signal before uvicorn runs is a clean stop
        run_loop(main())


def _keep_freed_memory() -> None:
    """Have glibc keep a large message's memory for the next, instead of faulting it in again.

    With 32 chirp frames in a message, this removes 0.2 to 0.4 page faults per frame, and saves
    about 5 % of the service's CPU time (0 to 8 % over six runs). See
    tests/benchmarks/bench_ingest.py.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
        mallopt(_M_ARENA_MAX, _MOST_ARENAS)
