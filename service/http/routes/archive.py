"""The archive of products: what a radar keeps, and its rows by time."""

from __future__ import annotations

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Literal

import fastapi
from fastapi import APIRouter, Response

from ...archive.query import Query, read_history
from ...live.keeper import SeriesInfo
from ..context import TheSite, TheStation
from ..errors import gives

router = APIRouter(prefix="/v1", tags=["archive"])

_MOST_BYTES = {"binary": 128e6, "json": 8e6}
_MEDIA = {"binary": "application/octet-stream", "json": "application/json"}
# One at a time, and on a thread of their own: viewers must not take the operators' or the radar's.
_reader = ThreadPoolExecutor(1, "archive reader")


class Asked(Query):
    encoding: Literal["json", "binary"] = "json"


@router.get("/radars/{radar_id}/archive")
def list_series(station: TheStation, site: TheSite) -> list[SeriesInfo]:
    """The series that this radar keeps, or once kept."""
    return site.keeper.series(station.id)


@router.get("/radars/{radar_id}/archive/{name}", **gives("Rows and events.", *_MEDIA.values()))
async def read_series(
    station: TheStation, site: TheSite, name: str, asked: Annotated[Asked, fastapi.Query()]
) -> Response:
    """A series' rows from `start` to `stop`, thinned to `points`, with that time's events."""

    def read() -> bytes:
        folder = site.keeper.folder(station.id, name)
        history = read_history(folder, asked, _MOST_BYTES[asked.encoding])
        return history.encode() if asked.encoding == "binary" else history.to_json()

    content = await asyncio.get_running_loop().run_in_executor(_reader, read)
    return Response(content, media_type=_MEDIA[asked.encoding])
