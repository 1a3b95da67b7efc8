"""A relay's GET, answered by the node's own routes.

The relay pulls the answer a part at a time, so that a download of any size fits NATS's payload
limit and never makes a slow consumer.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import secrets
from collections.abc import AsyncIterator, Iterator

from fastapi import FastAPI
from nats.aio.msg import Msg
from starlette.types import Message

from ..core.errors import UnavailableError
from ..http.app import ROUTERS
from ..http.errors import handle_errors
from ..live.service import RadarService
from .broker import BROKEN, Broker

_MORE = "Sinclair-More"
_PATIENCE_S = 5.0
_IDLE_S = 60.0
_MOST_TRANSFERS = 64
_log = logging.getLogger("sinclair.nats")


class ReadResponder:
    """The node's end. Only GET is ever called, so a relay can change nothing."""

    def __init__(self, service: RadarService, broker: Broker) -> None:
        self._broker = broker
        self._app = FastAPI(openapi_url=None, redirect_slashes=False)
        self._app.state.service = service
        handle_errors(self._app)
        for router in ROUTERS:
            self._app.include_router(router)
        self._transfers: dict[str, tuple[asyncio.Task[None], asyncio.Queue[str]]] = {}

    async def answer(self, request: Msg) -> None:
        asked = json.loads(request.data)
        if (transfer := self._transfers.get(asked.get("more"))) is not None:
            transfer[1].put_nowait(request.reply)
        elif "path" in asked and len(self._transfers) < _MOST_TRANSFERS:
            name, pulls = secrets.token_hex(8), asyncio.Queue[str]()
            pulls.put_nowait(request.reply)
            task = asyncio.create_task(self._transfer(name, asked["path"], asked["query"], pulls))
            self._transfers[name] = (task, pulls)

    async def _transfer(self, name: str, path: str, query: str, pulls: asyncio.Queue[str]) -> None:
        waiting = bytearray()

        async def reply(part: bytes, more: bool) -> None:
            async with asyncio.timeout(_IDLE_S):
                inbox = await pulls.get()
            await self._broker.client.publish(inbox, part, headers={_MORE: name} if more else None)

        async def send(message: Message) -> None:
            # The first line is the status and the headers; the body follows.
            if message["type"] == "http.response.start":
                headers = {key.decode(): value.decode() for key, value in message["headers"]}
                waiting.extend(json.dumps([message["status"], headers]).encode() + b"\n")
                return
            waiting.extend(message.get("body", b""))
            while len(waiting) > (room := self._broker.room):
                await reply(bytes(waiting[:room]), more=True)
                del waiting[:room]
            if not message.get("more_body"):
                await reply(bytes(waiting), more=False)

        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "method": "GET",
            "path": path,
            "query_string": query.encode(),
            "headers": [],
        }
        try:
            with contextlib.suppress(*BROKEN):
                await self._app(scope, asyncio.Queue[Message]().get, send)
        except Exception:
            _log.exception("a relay's read of %s failed", path)
        finally:
            del self._transfers[name]


async def read(broker: Broker, node: str, path: str, query: str) -> AsyncIterator[bytes]:
    """The relay's end: the parts of a node's answer."""
    asked: dict[str, str] | None = {"path": path, "query": query}
    while asked is not None:
        part = await ask(broker, broker.subject(node, "read"), json.dumps(asked).encode())
        more = (part.headers or {}).get(_MORE)
        asked = None if more is None else {"more": more}
        yield part.data


async def ask(broker: Broker, subject: str, payload: bytes) -> Msg:
    with reaching(broker):
        return await broker.client.request(subject, payload, _PATIENCE_S)


@contextlib.contextmanager
def reaching(broker: Broker) -> Iterator[None]:
    if not broker.connected:
        raise UnavailableError("this relay cannot reach its broker; try again")
    try:
        yield
    except BROKEN as error:
        raise UnavailableError("the radar's node does not answer; try again") from error
