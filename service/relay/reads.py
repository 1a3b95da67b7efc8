"""Carries a relay's GET request through NATS to a node, whose own routes answer it.

:func:`read` is the relay's end, and :class:`ReadResponder` is the node's. Both run on their event
loops. The relay pulls the answer one part at a time, so that a download of any size fits NATS's
payload limit, and never comes faster than the relay can pass it on:

1. The relay requests ``{"path": ..., "query": ...}``, and the node replies with the first part.
2. While a reply has the header ``Sinclair-More: NAME``, the relay requests ``{"more": NAME}``.

The joined parts are one line of JSON, ``[status, headers]``, followed by the response's body.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import secrets
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

from fastapi import FastAPI
from nats.aio.msg import Msg
from starlette.types import Message

from ..core.errors import UnavailableError
from ..http.app import ROUTERS
from ..http.errors import handle_errors
from ..live.service import RadarService
from .broker import BROKER_ERRORS, Broker

_MORE_HEADER = "Sinclair-More"
# A relay waits this long for a node's reply, and then answers 503. The value is chosen: a longer
# wait would suit slower queries, but would keep clients waiting for a node that is gone.
_REPLY_TIMEOUT_S = 5.0
# A node drops a transfer whose next part is not pulled within this chosen time.
_IDLE_S = 60.0
# A node ignores new requests while this many transfers are open, a chosen bound on its memory.
_MOST_TRANSFERS = 64
_log = logging.getLogger("sinclair.nats")


class _Transfer(NamedTuple):
    """One answer that a relay is pulling."""

    task: asyncio.Task[None]
    """Held here because the event loop keeps only a weak reference to a task."""
    pulls: asyncio.Queue[str]
    """The reply subject of each request that waits for a part."""


class ReadResponder:
    """Answers relays' requests from the node's routes. It only calls GET, so nothing can change.

    The routes run in an application of their own, without the guard. The relay has already checked
    its client's token.
    """

    def __init__(self, service: RadarService, broker: Broker) -> None:
        self._broker = broker
        self._app = FastAPI(openapi_url=None, redirect_slashes=False)
        self._app.state.service = service
        handle_errors(self._app)
        for router in ROUTERS:
            self._app.include_router(router)
        self._transfers: dict[str, _Transfer] = {}

    async def answer(self, request: Msg) -> None:
        """Start a transfer for a new request, or let an open transfer send its next part."""
        fields = json.loads(request.data)
        if (transfer := self._transfers.get(fields.get("more"))) is not None:
            transfer.pulls.put_nowait(request.reply)
        elif "path" in fields and len(self._transfers) < _MOST_TRANSFERS:
            name, pulls = secrets.token_hex(8), asyncio.Queue[str]()
            pulls.put_nowait(request.reply)
            task = asyncio.create_task(self._transfer(name, fields["path"], fields["query"], pulls))
            self._transfers[name] = _Transfer(task, pulls)

    async def _transfer(self, name: str, path: str, query: str, pulls: asyncio.Queue[str]) -> None:
        """Call the route through ASGI, and send one part of its response for each pull."""
        unsent = bytearray()

        async def reply(part: bytes, more: bool) -> None:
            async with asyncio.timeout(_IDLE_S):
                inbox = await pulls.get()
            await self._broker.client.publish(
                inbox, part, headers={_MORE_HEADER: name} if more else None
            )

        async def send(message: Message) -> None:
            # The first line is the status and the headers; the body follows.
            if message["type"] == "http.response.start":
                headers = {key.decode(): value.decode() for key, value in message["headers"]}
                unsent.extend(json.dumps([message["status"], headers]).encode() + b"\n")
                return
            unsent.extend(message.get("body", b""))
            while len(unsent) > (part_bytes := self._broker.part_bytes):
                await reply(bytes(unsent[:part_bytes]), more=True)
                del unsent[:part_bytes]
            if not message.get("more_body"):
                await reply(bytes(unsent), more=False)

        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "method": "GET",
            "path": path,
            "query_string": query.encode(),
            "headers": [],
        }
        try:
            with contextlib.suppress(*BROKER_ERRORS):
                receive_nothing = asyncio.Queue[Message]().get  # a GET has no body
                await self._app(scope, receive_nothing, send)
        except Exception:
            _log.exception("a relay's read of %s failed", path)
        finally:
            del self._transfers[name]


async def read(broker: Broker, node: str, path: str, query: str) -> AsyncIterator[bytes]:
    """Yield the parts of a node's answer to a GET, pulling each only when it is wanted."""
    fields: dict[str, str] | None = {"path": path, "query": query}
    while fields is not None:
        part = await request_reply(
            broker, broker.subject(node, "read"), json.dumps(fields).encode()
        )
        more = (part.headers or {}).get(_MORE_HEADER)
        fields = None if more is None else {"more": more}
        yield part.data


async def request_reply(broker: Broker, subject: str, payload: bytes) -> Msg:
    """Send a request to a node and return its reply, or raise ``UnavailableError``."""
    with requiring_broker(broker):
        return await broker.client.request(subject, payload, _REPLY_TIMEOUT_S)


@contextlib.contextmanager
def requiring_broker(broker: Broker) -> Iterator[None]:
    """Raise ``UnavailableError`` if the broker is out of reach, or if a call to it fails."""
    if not broker.connected:
        raise UnavailableError("this relay cannot reach its broker; try again")
    try:
        yield
    except BROKER_ERRORS as error:
        raise UnavailableError("the radar's node does not answer; try again") from error
