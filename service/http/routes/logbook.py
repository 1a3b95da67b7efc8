"""What has happened: events, and the audit log of changes."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query

from ...core.errors import NotFoundError
from ...live.supervision.events import Event
from ...store import AuditEntry
from ..context import Actor, TheSite, TheStation

router = APIRouter(prefix="/v1", tags=["service"])

_Radar = Annotated[str | None, Query(max_length=64, description="Only this radar's.")]
_After = Query(ge=0, le=1 << 53, description="Only those with a higher id.")
_Limit = Annotated[int, Query(ge=1, le=1000)]


@router.get("/events")
def list_events(
    service: TheSite,
    radar: _Radar = None,
    after: Annotated[int | None, _After] = None,
    limit: _Limit = 100,
    start: Annotated[datetime | None, Query(description="From this time; UTC by default.")] = None,
    stop: Annotated[datetime | None, Query(description="Before this time.")] = None,
) -> list[Event]:
    """Faults, gaps and alarms, oldest first. Without `after` or `start`: the latest."""
    start, stop = (time and time.replace(tzinfo=time.tzinfo or UTC) for time in (start, stop))
    return service.events.list(radar, after, limit, start, stop)


@router.delete("/radars/{radar_id}/alarms/{kind}", status_code=204)
def acknowledge_alarm(kind: str, controller: TheStation, actor: Actor) -> None:
    """Clear a standing alarm. If its cause lasts, it is raised again."""
    if not controller.events.clear_alarm(controller.id, kind, f"{actor} acknowledged the alarm"):
        raise NotFoundError(f"radar {controller.id} has no standing alarm {kind!r:.40}")
    controller.database.audit(actor, controller.id, "acknowledge_alarm", kind=kind)


@router.get("/audit")
def list_changes(
    service: TheSite, radar: _Radar = None, after: Annotated[int, _After] = 0, limit: _Limit = 1000
) -> list[AuditEntry]:
    """Who changed what, oldest first."""
    return service.database.audit_log(radar, after, limit)
