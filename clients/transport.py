"""The HTTP requests behind the methods in ``routes/``, made with httpx under asyncio.

A refusal raises ServiceError, and a service that cannot be reached raises ConnectionError. A
request is repeated only if the service answered that it was busy.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import secrets
import ssl
from collections.abc import AsyncIterator, Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httpx

from .connection import OPEN_S, Connection, ServiceError, http_refusal, query, route
from .history import History

_ANSWER_S = 600.0
"""The wait for an answer. It is chosen long, as a capture answers only when it has its frames."""
# A busy service is asked this often, with this pause between. Both are chosen, so that a refusal
# that lasts is reported after a second.
_TRIES = 3
_BUSY_PAUSE_S = 0.5
_KEEP_ALIVE_S = 2.0
"""How long an idle connection is reused. The service's uvicorn closes one after 5 s."""
_DOWNLOAD_PIECE_BYTES = 1 << 20
"""A chosen size for each write: few hand-overs to a thread, but frequent reports of progress."""


class Transport:
    """One client's pool of HTTP connections."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._http = httpx.AsyncClient(
            base_url=connection.url,
            headers=connection.headers,
            # Plain HTTP needs no certificates, which are slow to load.
            verify=connection.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            trust_env=connection.use_proxy,
            timeout=httpx.Timeout(_ANSWER_S, connect=OPEN_S),
            limits=httpx.Limits(keepalive_expiry=_KEEP_ALIVE_S),
        )

    async def call(self, method: str, path: str, body: Any = None, **options: Any) -> Any:
        """Return the JSON answer. ``options`` go in the query; a ``bytes`` body goes as it is."""
        content = {"content" if isinstance(body, bytes) else "json": body}
        async with self._answer(method, path, params=query(options), **content) as response:
            await response.aread()
        try:
            return response.json() if response.content else None
        except ValueError:
            raise ServiceError(f"{self._connection.url} does not answer as Sinclair does") from None

    async def history(self, path: str, **options: Any) -> History:
        """Return rows from an archive's series, which travel in binary."""
        params = query(options | {"encoding": "binary"})
        async with self._answer("GET", path, params=params) as response:
            return History.decode(await response.aread())

    async def revise(self, method: str, radar: str, path: str, body: dict[str, Any]) -> Any:
        """Request a change of calibration. With no ``revision``, quote the present one."""
        if body["revision"] is None:
            active = await self.call("GET", route("radars", radar, "activation"))
            body = body | {"revision": active["revision"]}
        return await self.call(method, path, body)

    async def download(
        self, path: str, target: Path, progress: Callable[[int, int], object] | None = None
    ) -> Path:
        """Save an answer as ``target``, which appears whole or not at all, and return its path."""
        part = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
        try:
            async with self._answer("GET", path) as response:
                size = int(response.headers.get("content-length", 0))
                with await asyncio.to_thread(part.open, "wb") as file:
                    async for piece in response.aiter_bytes(_DOWNLOAD_PIECE_BYTES):
                        await asyncio.to_thread(file.write, piece)
                        if progress is not None:
                            progress(file.tell(), size)
                    file.flush()
                    await asyncio.to_thread(os.fsync, file.fileno())
            return part.replace(target)
        except OSError as error:
            if error.filename:  # name the file that the user asked for, not the temporary one
                error.filename = str(target)
            raise
        finally:
            part.unlink(missing_ok=True)

    async def close(self) -> None:
        await self._http.aclose()

    @contextlib.asynccontextmanager
    async def _answer(self, method: str, path: str, **more: Any) -> AsyncIterator[httpx.Response]:
        """Yield a successful response whose body is still unread."""
        try:
            for tries_left in reversed(range(_TRIES)):
                async with self._http.stream(method, path, **more) as response:
                    if response.is_success:
                        yield response
                        return
                    body = await response.aread()
                if response.status_code != HTTPStatus.TOO_MANY_REQUESTS or not tries_left:
                    raise http_refusal(response.status_code, body)
                await asyncio.sleep(_BUSY_PAUSE_S)  # a busy service did nothing, so a retry is safe
        except httpx.RequestError as error:
            raise self._connection.unreachable(error) from error
