"""The routes that show what has happened: the radars' events, and the audit log of changes.

Events come from ``live/supervision/events.py``, and the audit log from the database. An operator
also acknowledges a standing alarm here.
"""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Path, Query

from ...core.errors import NotFoundError
from ...live.supervision.events import Event
from ...store import AuditEntry
from ..context import Actor, TheController, TheService

router = APIRouter(prefix="/v1", tags=["service"])

# The chosen limit on the length of one answer, and the largest integer that JavaScript holds
# exactly.
_MOST_ENTRIES = 1000
_LARGEST_ID = 1 << 53

_Radar = Annotated[
    str | None, Query(max_length=64, description="Return only the entries of this radar.")
]
_After = Query(ge=0, le=_LARGEST_ID, description="Return only the entries with a higher id.")
_Limit = Annotated[int, Query(ge=1, le=_MOST_ENTRIES, description="The most entries to return.")]
_Start = Query(description="Return events from this time on. A time without a zone is in UTC.")
_Stop = Query(description="Return events before this time. A time without a zone is in UTC.")
_AlarmKind = Annotated[str, Path(description="The alarm's `kind`, as the radar's status gives it.")]


@router.get("/events")
def list_events(
    service: TheService,
    radar: _Radar = None,
    after: Annotated[int | None, _After] = None,
    limit: _Limit = 100,
    start: Annotated[datetime | None, _Start] = None,
    stop: Annotated[datetime | None, _Stop] = None,
) -> list[Event]:
    """List events such as faults, gaps and alarms, oldest first.

    Without `after` or `start`, the list holds the latest events.
    """
    return service.events.list(radar, after, limit, _with_zone(start), _with_zone(stop))


def _with_zone(time: datetime | None) -> datetime | None:
    """Take a time that has no time zone to be in UTC."""
    return None if time is None else time.replace(tzinfo=time.tzinfo or UTC)


@router.delete("/radars/{radar_id}/alarms/{kind}", status_code=204)
def acknowledge_alarm(kind: _AlarmKind, controller: TheController, actor: Actor) -> None:
    """Clear a standing alarm. If its cause lasts, it is raised again."""
    if not controller.events.clear_alarm(controller.id, kind, f"{actor} acknowledged the alarm"):
        raise NotFoundError(f"radar {controller.id} has no standing alarm {kind!r:.40}")
    controller.database.audit(actor, controller.id, "acknowledge_alarm", kind=kind)


@router.get("/audit")
def list_changes(
    service: TheService,
    radar: _Radar = None,
    after: Annotated[int, _After] = 0,
    limit: _Limit = _MOST_ENTRIES,
) -> list[AuditEntry]:
    """List the audit log, which says who changed what, oldest first."""
    return service.database.audit_log(radar, after, limit)
