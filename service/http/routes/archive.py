"""The routes that list a radar's archived series, and read a series' rows by time.

``io/archive/query.py`` does the reading. A query can cover a whole season, so this module also
limits the CPU time and the memory that queries may take from the radars.
"""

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
from pydantic import Field

from ...core.errors import BusyError
from ...io.archive.query import Query, read_history
from ...live.recording.storage import SeriesInfo
from ..context import TheController, TheService
from ..errors import raw_response

router = APIRouter(prefix="/v1", tags=["archive"])

_MEDIA = {"binary": "application/octet-stream", "json": "application/json"}

# The limits below are all chosen values, which trade the speed of queries against the radars'
# needs.

# The most bytes of numbers in one answer. JSON gets less, as text is larger and slower to make.
_MOST_BYTES = {"binary": 128e6, "json": 8e6}
# Queries get this share of one core. They may save up the share of this many idle seconds, so that
# an occasional query runs at full speed.
_SHARE, _BURST_S = 0.25, 10.0
# A query is refused if this many are already waiting for the reading thread.
_MOST_WAITING = 32
# A query is refused while slow clients have more than this to fetch: two of the largest answers.
_UNSENT_BYTES = 256e6
# An answer is handed to the server in pieces of this size.
_PIECE_BYTES = 1 << 20


class _ChunkedBody:
    """An answer that is sent in pieces, so that its memory is counted until the client has it.

    Sent whole, the answer would move into the server's buffer at once, where nothing limits it.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            for start in range(0, len(self.content), _PIECE_BYTES):
                yield self.content[start : start + _PIECE_BYTES]
        finally:
            self.content = b""


class _ThrottledArchiveReader:
    """Runs queries one at a time, within a share of a core, so that viewers cannot slow a radar.

    :meth:`answer` runs on the event loop. Only the reading thread uses ``_unsent`` and
    ``_next_read_s``, so they need no lock.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "archive reader")
        self._places = threading.BoundedSemaphore(_MOST_WAITING)
        self._unsent = weakref.WeakSet[_ChunkedBody]()
        self._next_read_s = -math.inf
        """The monotonic time at which past queries will have been paid for."""

    async def answer(self, read: Callable[[], bytes]) -> _ChunkedBody:
        """Run ``read`` in its turn, and return its bytes as the body of a response."""
        if not self._places.acquire(blocking=False):
            raise BusyError(f"{_MOST_WAITING} queries of the archive are waiting: ask again")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._read, read)
        finally:
            self._places.release()

    def _read(self, read: Callable[[], bytes]) -> _ChunkedBody:
        if sum(len(answer.content) for answer in self._unsent) > _UNSENT_BYTES:
            raise BusyError("large answers from the archive are still being sent: ask again")
        time.sleep(max(self._next_read_s - time.monotonic(), 0))
        started_s, cpu_before_s = time.monotonic(), time.thread_time()
        try:
            answer = _ChunkedBody(read())
            self._unsent.add(answer)
            return answer
        finally:
            owed_s = (time.thread_time() - cpu_before_s) / _SHARE
            self._next_read_s = max(self._next_read_s, started_s - _BURST_S) + owed_s


_reader = _ThrottledArchiveReader()


class EncodedQuery(Query):
    """A query of the archive, and the form of its answer."""

    encoding: Literal["json", "binary"] = Field(
        "json", description="Whether the answer is JSON, or a binary message with a JSON header."
    )


@router.get("/radars/{radar_id}/archive")
def list_series(controller: TheController, service: TheService) -> list[SeriesInfo]:
    """List the series that this radar keeps in the archive, or once kept."""
    return service.storage.series(controller.id)


@router.get(
    "/radars/{radar_id}/archive/{name}", **raw_response("Rows and events.", *_MEDIA.values())
)
async def read_series(
    controller: TheController,
    service: TheService,
    name: Annotated[str, fastapi.Path(description="The series' name, from the radar's list.")],
    query: Annotated[EncodedQuery, fastapi.Query()],
) -> Response:
    """Get a series' rows from `start` to `stop`, thinned to `points`, and that period's events."""

    def read() -> bytes:
        folder = service.storage.folder(controller.id, name, query.band_hz)
        history = read_history(folder, query, _MOST_BYTES[query.encoding])
        return history.encode() if query.encoding == "binary" else history.to_json()

    answer = await _reader.answer(read)
    headers = {"Content-Length": str(len(answer.content))}
    return StreamingResponse(answer, headers=headers, media_type=_MEDIA[query.encoding])
