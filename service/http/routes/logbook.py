"""What has happened: events, and the audit log of changes."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Query

from ...live.events import Event
from ...store import AuditEntry
from ..context import TheSite

router = APIRouter(prefix="/v1", tags=["service"])

_Radar = Annotated[str | None, Query(max_length=64, description="Only this radar's.")]
_After = Query(ge=0, le=1 << 53, description="Only those with a higher id.")
_Limit = Annotated[int, Query(ge=1, le=1000)]


@router.get("/events")
def list_events(
    site: TheSite,
    radar: _Radar = None,
    after: Annotated[int | None, _After] = None,
    limit: _Limit = 100,
) -> list[Event]:
    """Faults, gaps, alarms and thresholds crossed, oldest first. Without `after`: the latest."""
    return site.events.list(radar, after, limit)


@router.get("/audit")
def list_changes(
    site: TheSite, radar: _Radar = None, after: Annotated[int, _After] = 0, limit: _Limit = 1000
) -> list[AuditEntry]:
    """Who changed what, oldest first."""
    return site.database.audit_log(radar, after, limit)
