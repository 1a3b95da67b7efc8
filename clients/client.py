"""The client for asyncio."""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, Self

from .routes import Routes
from .sender import AsyncSender
from .stream import AsyncStream


class AsyncClient(Routes[Coroutine[Any, Any, Any]]):
    """As :class:`Client`, but await each answer, and use ``async for`` and ``async with``."""

    def stream(self, radar: str, product: str = "matrices", **options: Any) -> AsyncStream:
        """``options`` are the stream's: ``mode="lossless"``, ``start_m``, ``rate_hz`` and so on."""
        return AsyncStream(self._connection, radar, {"product": product, **options})

    def sender(self, radar: str, simulated: bool = False) -> AsyncSender:
        """For a radar whose source is ``ingest``. Close it, or frames may be left unsent."""
        return AsyncSender(self._connection, radar, simulated)

    async def close(self) -> None:
        await self._transport.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Coroutine[Any, Any, Any]:
        return work
