"""Opens the listening socket, and sets uvicorn up for streams of radar data.

``cli/serving.py`` calls :func:`listen` before it opens any radar, and then runs an
:class:`HttpServer` on that socket. A service and a relay both start in this way.
"""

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
    # Send a small message at once, without waiting to fill a packet.
    "TCP_NODELAY": 1,
    # The kernel holds only this many unsent bytes, a chosen size. So a slow client's backlog stays
    # in our ring, where the client can skip it.
    "TCP_NOTSENT_LOWAT": 256 << 10,
    # A socket whose peer never reads cannot finish closing. The kernel ends it after this many
    # milliseconds, which is twice the time that a client has to answer a ping.
    "TCP_USER_TIMEOUT": 120_000,
}
# The connections that may wait to be accepted. This chosen number holds the default limits of 500
# viewers and 500 operators, should they all reconnect at once.
_LISTEN_BACKLOG = 1024
# A client that answers no ping for this long is disconnected. The value is chosen to be generous,
# because a ping waits behind the data that a slow client has yet to read.
_PING_TIMEOUT_S = 60
# At a shutdown, open requests get this long to end. The value is chosen to be short, because the
# recordings are closed only afterwards.
_SHUTDOWN_S = 3
_log = logging.getLogger("sinclair.http")


def listen(server: ServerConfig) -> socket.socket:
    """Return the listening socket, after checking that any TLS certificate can be used.

    This comes first at a start, so that a port in use or a bad certificate is reported at once.
    """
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
        listener = socket.create_server(
            (server.host, server.port), family=family, backlog=_LISTEN_BACKLOG
        )
    except OSError as error:
        raise InputError(
            f"cannot listen on {server.host} port {server.port}: {error.strerror}; "
            "choose another with --host or --port"
        ) from error
    # Accepted connections inherit these options. Not every system has all of them.
    for name, value in _TCP_OPTIONS.items():
        with contextlib.suppress(AttributeError, OSError):
            listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return listener


def address(server: ServerConfig, listener: socket.socket) -> str:
    """Return the service's URL, with the port that the socket really has."""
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
                # Samples do not compress, and the attempt would block the event loop.
                ws_per_message_deflate=False,
                ws_ping_timeout=_PING_TIMEOUT_S,
                timeout_graceful_shutdown=_SHUTDOWN_S,
                ssl_certfile=server.tls_certificate,
                ssl_keyfile=server.tls_key,
            )
        )

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Stop gracefully at the first signal, and without waiting for clients at the second."""
        # The base class would raise the signal again, before recordings are closed.
        self.force_exit = self.should_exit
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_stop()
        await super().shutdown(sockets)
