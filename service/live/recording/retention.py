"""Removes old raw recordings, as the configuration's ``[retention]`` table asks.

The storage manager calls :func:`apply_retention` every few seconds, on a thread of its own. Each
removal is an event. The archive of products is never touched.
"""

from __future__ import annotations

import contextlib
import sqlite3
import time
from collections.abc import Callable, Iterable

from ...core.errors import ConflictError, NotFoundError
from ...io.archive.config import Retention
from ..supervision.events import Events
from .library import DiskUsage, RecordingLibrary

ACTOR = "retention"
"""The name of these removals in the audit log, and the kind of their events."""
# A recording that was written this recently is spared, because a new one is on the disk a moment
# before its recorder has claimed it. The margin is chosen.
_SETTLED_S = 2.0
_DAY_S = 86_400


def apply_retention(
    policy: Retention,
    library: RecordingLibrary,
    delete: Callable[[str, str], object],
    events: Events,
    radars: Iterable[str],
) -> None:
    """Remove the recordings that are too old, and the oldest while they all take too much room.

    ``delete(id, actor)`` refuses a recording that is pinned, being written or being replayed.
    ``radars`` are the ids of the configured radars. An event that belongs to no radar goes to the
    first of them.
    """
    radars = list(radars)
    first_radar = radars[0] if radars else ""
    recordings = library.disk_usage()
    total_bytes = sum(recording.bytes for recording in recordings)
    for recording in recordings:
        if (reason := _reason_to_remove(recording, policy, total_bytes)) is None:
            continue
        try:
            radar = library.get(recording.id).radar or first_radar
            # A full disk may refuse the audit's entry, and the event must still be emitted.
            with contextlib.suppress(sqlite3.Error):
                delete(recording.id, ACTOR)
        except (ConflictError, NotFoundError):
            continue
        except OSError as error:
            message = f"the recording {recording.id} cannot be removed: {error.strerror}"
            events.emit_rarely(first_radar, "alarm", ACTOR, message)
            continue
        total_bytes -= recording.bytes
        size_mb = recording.bytes / 1e6
        message = f"removed the recording {recording.id}, of {size_mb:.1f} MB, as {reason}"
        events.emit(radar, "info", ACTOR, message)
    pinned_bytes = sum(recording.bytes for recording in recordings if recording.pinned)
    _check_pinned(pinned_bytes, policy, events, radars)


def _reason_to_remove(recording: DiskUsage, policy: Retention, total_bytes: int) -> str | None:
    """Return why the policy removes this recording, or None if the recording stays."""
    age_s = time.time() - recording.written_s
    if recording.pinned or abs(age_s) < _SETTLED_S:
        return None
    if policy.days is not None and age_s > policy.days * _DAY_S:
        return f"it was over {policy.days:g} days old"
    if _exceeds_total(total_bytes, policy):
        return f"the recordings took over {policy.total_gb:g} GB"
    return None


def _exceeds_total(size_bytes: int, policy: Retention) -> bool:
    return policy.total_gb is not None and size_bytes > policy.total_gb * 1e9


def _check_pinned(pinned_bytes: int, policy: Retention, events: Events, radars: list[str]) -> None:
    """Keep an alarm standing on every radar while the pinned recordings alone are too large."""
    for radar in radars:
        if _exceeds_total(pinned_bytes, policy):
            cause = f"pinned recordings alone take {pinned_bytes / 1e9:.3g} GB, so no other is kept"
            events.raise_alarm(radar, ACTOR, f"{cause}: unpin some, or raise retention.total_gb")
        else:
            events.clear_alarm(radar, ACTOR, "the pinned recordings fit within total_gb again")
