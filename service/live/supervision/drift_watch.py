"""Raises the alarm about a radar's reference reflector, and stores what a restart must not lose.

The pipeline follows the reflector, and the intake takes backgrounds from the sky. Neither may wait
for a disk. So about once a second the radar's processing thread has a :class:`DriftWatch` look at
what they have found.
"""

from __future__ import annotations

import math
import time

from ...processing import Batch, Pipeline
from ...processing.drift.judging import warnings_of
from ...store import Database, RadarState
from ..restore import store_background
from .events import Events

_ALARM = "reference"
# A reflector that is in every frame changes the state all the time, so that is stored only this
# often. It is a chosen time, in which a radar drifts by under 0.02 dB.
_STORE_S = 60.0


class DriftWatch:
    """Watches the drift of the radar whose id is ``radar``. Use it from one thread at a time."""

    def __init__(self, radar: str, pipeline: Pipeline, database: Database, events: Events) -> None:
        self._radar, self._pipeline, self._events = radar, pipeline, events
        self._database, self._state = database, RadarState(database, radar)
        self._stored_drift, self._stored_s = pipeline.drift, -math.inf
        self._stored_background = pipeline.chain.setup.background

    def check(self, batch: Batch | None) -> None:
        """Raise or clear the alarm by the newest frame. ``batch`` is None if no frames came."""
        if self._pipeline.chain.drift is None:
            self._events.clear_alarm(self._radar, _ALARM, "no reference reflector is followed")
        elif batch is None or batch.raw.drift is None:
            return
        elif warnings := warnings_of(int(batch.raw.drift.records["doubts"][-1])):
            self._events.raise_alarm(self._radar, _ALARM, ". ".join(warnings))
        else:
            self._events.clear_alarm(self._radar, _ALARM, "the reference reflector is sound again")

    def store(self, at_once: bool) -> None:
        """Store a fresh background of the sky, and the drift if it is due or ``at_once`` is set."""
        setup = self._pipeline.chain.setup
        if setup.sky_background and setup.background is not self._stored_background:
            with self._database.transaction():
                store_background(self._state, self._pipeline.chain)
            self._stored_background = setup.background
        if (drift := self._pipeline.drift) is None or drift == (stored := self._stored_drift):
            return
        visit_has_ended = not drift.visit_frames and (not stored or stored.time_ns != drift.time_ns)
        is_news = visit_has_ended or stored is None or stored.doubts != drift.doubts
        if at_once or is_news or time.monotonic() > self._stored_s + _STORE_S:
            self._state.set("drift", drift.to_json())
            self._stored_drift, self._stored_s = drift, time.monotonic()
