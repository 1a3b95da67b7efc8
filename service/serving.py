"""Running the service, from the first socket to the last recording closed."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import sys
from pathlib import Path

from .config import Config
from .errors import InputError
from .http.access import is_loopback, needs_tokens
from .http.app import make_app
from .http.server import Uvicorn, address, listen
from .live.site import Site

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
        if not is_loopback(server.host) and server.tls_certificate is None:
            _log.warning("no TLS: tokens cross the network in the clear unless a proxy adds it")
        site.start()
        uvicorn = Uvicorn(make_app(site), server, config.limits, site.interrupt)
        tune_interpreter()
        for station in site.stations.values():
            status = station.status()
            origin = "simulated" if status.simulated else status.source.kind
            state = "calibrated" if status.calibration_id else "UNCALIBRATED"
            print(f"  {status.id}: {status.kind}, {origin}, {state}")
        print(f"Data folder: {server.data_dir}")
        print(f"Sinclair is at {address(server, listener)}", flush=True)
        asyncio.run(uvicorn.serve([listener]))
    _log.info("stopped")


def tune_interpreter() -> None:
    """Both show in the latency: a wait for the GIL, and a full collection of start-up's objects."""
    sys.setswitchinterval(0.001)
    gc.freeze()
