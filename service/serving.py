"""Running the service, from the first socket to the last recording closed."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import socket
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path

from .config import Config, Server
from .errors import InputError
from .extras import require
from .http.access import is_loopback, needs_tokens
from .http.app import make_app
from .http.server import Uvicorn, address, listen
from .live.site import Site

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop

_log = logging.getLogger("sinclair")


def serve(config: Config, folder: Path) -> None:
    """Run until a signal. ``folder`` is where the configuration's relative paths start."""
    server = config.server
    with listen(server) as listener, contextlib.closing(Site(config, folder)) as site:
        if needs_tokens(server) and not site.tokens.by_digest():
            raise InputError(
                "beyond loopback the service needs tokens, and there are none; make one with: "
                f"sinclair token create NAME --role operator --data-dir {server.data_dir}"
            )
        node = None
        if config.nats is not None:
            require("nats", "nats", "publishing to relays")
            from .relay.node import Node

            node = Node(site, config.nats)
        print("Starting the radars. The first time, this compiles their kernels.", flush=True)
        site.start()
        app = make_app(site, lambda: node is None or node.broker.connected)
        for station in site.stations.values():
            status = station.status()
            origin = "simulated" if status.simulated else status.source.kind
            state = "calibrated" if status.calibration_id else "UNCALIBRATED"
            print(f"  {status.id}: {status.kind}, {origin}, {state}")
        print(f"Data folder: {server.data_dir}")
        _run(Uvicorn(app, config, site.interrupt), server, listener, node.run if node else None)
    _log.info("stopped")


def relay(config: Config) -> None:
    """Run a relay until a signal."""
    require("nats", "nats", "a relay")
    if config.nats is None:
        raise InputError(
            "a relay needs its broker: give --nats nats://HOST:4222, or a [nats] table"
        )
    from .relay.app import Relay

    with listen(config.server) as listener:
        served = Relay(config, config.nats)
        _run(Uvicorn(served.app, config, lambda: None), config.server, listener, served.run)
    _log.info("stopped")


def _run(
    uvicorn: Uvicorn,
    server: Server,
    listener: socket.socket,
    beside: Callable[[], Coroutine[None, None, None]] | None,
) -> None:
    async def main() -> None:
        task = None if beside is None else asyncio.create_task(beside())
        await uvicorn.serve([listener])
        if task is not None:
            task.cancel()
            await asyncio.wait([task])

    if not is_loopback(server.host) and server.tls_certificate is None:
        _log.warning("no TLS: tokens cross the network in the clear unless a proxy adds it")
    # Both show in the latency: a wait for the GIL, and a full collection of start-up's objects.
    sys.setswitchinterval(0.001)
    gc.freeze()
    gc.enable()
    with uvicorn.capture_signals():  # so that a signal right after this line stops us cleanly
        print(f"Sinclair is at {address(server, listener)}", flush=True)
        run_loop(main())
