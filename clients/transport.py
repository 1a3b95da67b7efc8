"""HTTP requests, with the service's refusals as exceptions."""

from __future__ import annotations

import asyncio
import contextlib
import os
import secrets
import ssl
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import httpx

from .connection import OPEN_S, Connection, ServiceError, http_refusal, query, route
from .history import History

_ANSWER_S = 600.0  # a capture answers only when it has its frames
_TRIES = 3


class Transport:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._http = httpx.AsyncClient(
            base_url=connection.url,
            headers=connection.headers,
            # Plain HTTP needs no certificates, which are slow to load.
            verify=connection.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            trust_env=connection.use_proxy,
            timeout=httpx.Timeout(_ANSWER_S, connect=OPEN_S),
            limits=httpx.Limits(keepalive_expiry=2),
        )

    async def call(self, method: str, path: str, body: Any = None, **options: Any) -> Any:
        """The JSON answer. ``options`` go in the query; a ``bytes`` body goes as it is."""
        content = {"content" if isinstance(body, bytes) else "json": body}
        async with self._answer(method, path, params=query(options), **content) as response:
            await response.aread()
        try:
            return response.json() if response.content else None
        except ValueError:
            raise ServiceError(f"{self._connection.url} does not answer as Sinclair does") from None

    async def history(self, path: str, **options: Any) -> History:
        params = query(options | {"encoding": "binary"})
        async with self._answer("GET", path, params=params) as response:
            return History.decode(await response.aread())

    async def revise(self, method: str, radar: str, path: str, body: dict[str, Any]) -> Any:
        """A change of calibration. Without a ``revision`` it is made to whatever is active now."""
        if body["revision"] is None:
            active = await self.call("GET", route("radars", radar, "activation"))
            body = body | {"revision": active["revision"]}
        return await self.call(method, path, body)

    async def download(
        self, path: str, target: Path, progress: Callable[[int, int], object] | None = None
    ) -> Path:
        """The file appears whole or not at all."""
        part = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
        try:
            async with self._answer("GET", path) as response:
                size = int(response.headers.get("content-length", 0))
                with await asyncio.to_thread(part.open, "wb") as file:
                    async for piece in response.aiter_bytes(1 << 20):
                        await asyncio.to_thread(file.write, piece)
                        if progress is not None:
                            progress(file.tell(), size)
                    file.flush()
                    await asyncio.to_thread(os.fsync, file.fileno())
            return part.replace(target)
        except OSError as error:
            error.filename = error.filename and str(target)
            raise
        finally:
            part.unlink(missing_ok=True)

    async def close(self) -> None:
        await self._http.aclose()

    @contextlib.asynccontextmanager
    async def _answer(self, method: str, path: str, **more: Any) -> AsyncIterator[httpx.Response]:
        try:
            for tries_left in reversed(range(_TRIES)):
                async with self._http.stream(method, path, **more) as response:
                    if response.is_success:
                        yield response
                        return
                    body = await response.aread()
                if response.status_code != 429 or not tries_left:
                    raise http_refusal(response.status_code, body)
                await asyncio.sleep(0.5)  # busy: nothing was done, so asking again is safe
        except httpx.RequestError as error:
            raise self._connection.unreachable(error) from error
