"""The listening socket, and uvicorn as a stream of radar data needs it."""

from __future__ import annotations

import asyncio
import contextlib
import importlib.metadata
import logging
import socket
import ssl
from collections.abc import Callable
from types import FrameType
from typing import Literal

import uvicorn
from fastapi import FastAPI

from ..core.errors import InputError
from ..live.config import Config, ServerConfig

# The releases whose internals fast_ingest was tested against. To add one, install it and run
# tests/service/http/test_fast_ingest.py.
_TESTED_RELEASES = {"uvicorn": ("0.58.",), "websockets": ("17.4.",)}
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    # Keep a slow client's backlog in our ring, where it can skip, not in the kernel's buffer.
    "TCP_NOTSENT_LOWAT": 256 << 10,
    # A socket whose peer never reads cannot finish closing; the kernel ends it after this many ms.
    "TCP_USER_TIMEOUT": 120_000,
}
_log = logging.getLogger("sinclair.http")


def listen(server: ServerConfig) -> socket.socket:
    """Done first, so that a port in use or a bad certificate is told at once."""
    if server.tls_key is not None and server.tls_certificate is None:
        raise InputError("a TLS key needs its certificate too")
    if server.tls_certificate is not None:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(server.tls_certificate, server.tls_key, password="")
        except OSError as error:
            raise InputError(
                f"cannot use the TLS certificate {server.tls_certificate} "
                f"with the key {server.tls_key or 'in it'}: {error.strerror}"
            ) from error
    family = socket.AF_INET6 if ":" in server.host else socket.AF_INET
    try:
        listener = socket.create_server((server.host, server.port), family=family, backlog=1024)
    except OSError as error:
        raise InputError(
            f"cannot listen on {server.host} port {server.port}: {error.strerror}; "
            "choose another with --host or --port"
        ) from error
    for name, value in _TCP_OPTIONS.items():  # connections inherit them
        with contextlib.suppress(AttributeError, OSError):
            listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return listener


def address(server: ServerConfig, listener: socket.socket) -> str:
    host = f"[{server.host}]" if ":" in server.host else server.host
    return f"{'https' if server.tls_certificate else 'http'}://{host}:{listener.getsockname()[1]}"


def websocket_protocol() -> type[asyncio.Protocol] | Literal["websockets-sansio"]:
    """Return uvicorn's ``ws`` option: our faster protocol, or its own under untested releases.

    Both give the application the same messages.
    """
    for library, releases in _TESTED_RELEASES.items():
        version = importlib.metadata.version(library)
        if not f"{version}.".startswith(releases):
            _log.info(
                "ingest takes more CPU, as its fast path is untested on %s %s", library, version
            )
            return "websockets-sansio"
    from .fast_ingest import FastIngestProtocol  # other releases may lack what it imports

    return FastIngestProtocol


class HttpServer(uvicorn.Server):
    """Uvicorn, set up for streams of radar data. It calls ``on_stop`` as it starts to shut down."""

    def __init__(self, app: FastAPI, config: Config, on_stop: Callable[[], None]) -> None:
        server, limits = config.server, config.limits
        self._on_stop = on_stop
        super().__init__(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                server_header=False,
                lifespan="off",
                ws=websocket_protocol(),
                ws_max_size=limits.message_bytes,
                ws_per_message_deflate=False,  # samples do not compress, and it runs on the loop
                ws_ping_timeout=60,
                timeout_graceful_shutdown=3,
                ssl_certfile=server.tls_certificate,
                ssl_keyfile=server.tls_key,
            )
        )

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # The base class would raise the signal again, before recordings are closed.
        self.force_exit = self.should_exit
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_stop()
        await super().shutdown(sockets)
