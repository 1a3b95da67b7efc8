"""Removes old raw recordings, if the configuration asks for that, and says which."""

from __future__ import annotations

import contextlib
import sqlite3
import time
from collections.abc import Callable, Iterable

from ...core.errors import ConflictError, NotFoundError
from ...io.archive.config import Retention
from ..supervision.events import Events
from .library import RecordingLibrary

ACTOR = "retention"
_SETTLED_S = 2.0
"""A recording is on the disk a moment before its recorder has claimed it."""


def apply_retention(
    policy: Retention,
    library: RecordingLibrary,
    delete: Callable[[str, str], object],
    events: Events,
    radars: Iterable[str],
) -> None:
    """Oldest first. ``delete`` refuses what is pinned, being written or being replayed."""
    radars, held = list(radars), library.holdings()
    total = sum(one.bytes for one in held)
    most_bytes = None if policy.total_gb is None else policy.total_gb * 1e9
    for one in held:
        if policy.days is not None and time.time() - one.written_s > policy.days * 86400:
            why = f"it was over {policy.days:g} days old"
        elif most_bytes is not None and total > most_bytes:
            why = f"the recordings took over {policy.total_gb:g} GB"
        else:
            continue
        if one.pinned or abs(time.time() - one.written_s) < _SETTLED_S:
            continue
        try:
            radar = library.get(one.id).radar or next(iter(radars), "")
            # A full disk may refuse the audit's entry, and the event must still be told.
            with contextlib.suppress(sqlite3.Error):
                delete(one.id, ACTOR)
        except (ConflictError, NotFoundError):
            continue
        except OSError as error:
            told = f"the recording {one.id} cannot be removed: {error.strerror}"
            events.emit_rarely(next(iter(radars), ""), "alarm", ACTOR, told)
            continue
        total -= one.bytes
        told = f"removed the recording {one.id}, of {one.bytes / 1e6:.1f} MB, as {why}"
        events.emit(radar, "info", ACTOR, told)
    pinned = sum(one.bytes for one in held if one.pinned)
    for radar in radars:
        if most_bytes is not None and pinned > most_bytes:
            told = f"pinned recordings alone take {pinned / 1e9:.3g} GB, so no other is kept"
            events.raise_alarm(radar, ACTOR, f"{told}: unpin some, or raise retention.total_gb")
        else:
            events.clear_alarm(radar, ACTOR, "the pinned recordings fit within total_gb again")
