"""The archive of products: what a radar keeps, and its rows by time."""

from __future__ import annotations

import asyncio
import math
import threading
import time
import weakref
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Literal

import fastapi
from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from ...core.errors import BusyError
from ...io.archive.query import Query, read_history
from ...live.recording.storage import SeriesInfo
from ..context import TheSite, TheStation
from ..errors import gives

router = APIRouter(prefix="/v1", tags=["archive"])

_MOST_BYTES = {"binary": 128e6, "json": 8e6}
_MEDIA = {"binary": "application/octet-stream", "json": "application/json"}
_SHARE, _BURST_S = 0.25, 10.0
_MOST_WAITING = 32
_UNSENT_BYTES = 256e6
_PIECE_BYTES = 1 << 20


class _ChunkedBody:
    """In pieces, so that it stays here, and is counted, until its client has taken it."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            for start in range(0, len(self.content), _PIECE_BYTES):
                yield self.content[start : start + _PIECE_BYTES]
        finally:
            self.content = b""


class _ThrottledArchiveReader:
    """Reads on one thread, for a share of the time, so that no crowd of viewers slows a radar."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "archive reader")
        self._turn = threading.BoundedSemaphore(_MOST_WAITING)
        self._unsent = weakref.WeakSet[_ChunkedBody]()
        self._rested_s = -math.inf

    async def answer(self, read: Callable[[], bytes]) -> _ChunkedBody:
        if not self._turn.acquire(blocking=False):
            raise BusyError(f"{_MOST_WAITING} queries of the archive are waiting: ask again")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._read, read)
        finally:
            self._turn.release()

    def _read(self, read: Callable[[], bytes]) -> _ChunkedBody:
        if sum(len(answer.content) for answer in self._unsent) > _UNSENT_BYTES:
            raise BusyError("large answers from the archive are still being sent: ask again")
        time.sleep(max(self._rested_s - time.monotonic(), 0))
        started_s, used_s = time.monotonic(), time.thread_time()
        try:
            self._unsent.add(answer := _ChunkedBody(read()))
            return answer
        finally:
            owed_s = (time.thread_time() - used_s) / _SHARE
            self._rested_s = max(self._rested_s, started_s - _BURST_S) + owed_s


_reader = _ThrottledArchiveReader()


class EncodedQuery(Query):
    encoding: Literal["json", "binary"] = "json"


@router.get("/radars/{radar_id}/archive")
def list_series(controller: TheStation, service: TheSite) -> list[SeriesInfo]:
    """The series that this radar keeps, or once kept."""
    return service.storage.series(controller.id)


@router.get("/radars/{radar_id}/archive/{name}", **gives("Rows and events.", *_MEDIA.values()))
async def read_series(
    controller: TheStation,
    service: TheSite,
    name: str,
    asked: Annotated[EncodedQuery, fastapi.Query()],
) -> Response:
    """A series' rows from `start` to `stop`, thinned to `points`, with that time's events."""

    def read() -> bytes:
        folder = service.storage.folder(controller.id, name)
        history = read_history(folder, asked, _MOST_BYTES[asked.encoding])
        return history.encode() if asked.encoding == "binary" else history.to_json()

    answer = await _reader.answer(read)
    headers = {"Content-Length": str(len(answer.content))}
    return StreamingResponse(answer, headers=headers, media_type=_MEDIA[asked.encoding])
