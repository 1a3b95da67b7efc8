"""Starts, rotates and stops a radar's recordings, and takes one up again after a fault."""

from __future__ import annotations

import contextlib
import sqlite3
import threading
import time

from ...core.errors import ConflictError, InputError
from ...io.sigmf.stored import open_native
from ...store import Database, RadarState
from ..intake import Intake
from ..supervision.events import Events
from .library import RecordingLibrary
from .recorder import Recorder, RecorderStatus, has_room

_ALARM = "recording"
_RETRY_S = 2.0
_LONGEST_RETRY_S = 600.0


class RecorderControl:
    """Methods block on the disk."""

    def __init__(
        self,
        radar: str,
        intake: Intake,
        database: Database,
        events: Events,
        library: RecordingLibrary,
    ) -> None:
        self._radar, self._intake, self._library = radar, intake, library
        self._database, self._events = database, events
        self._state = RadarState(database, radar)
        self._last: Recorder | None = None
        self._wanted: str | None = None
        """The name of the recording that an operator has started and not stopped."""
        self._refusal: RecorderStatus | None = None
        self._retry_at_s, self._pause_s = 0.0, _RETRY_S
        self._lock = threading.RLock()

    @property
    def status(self) -> RecorderStatus | None:
        """Does not block."""
        return self._refusal or (None if self._last is None else self._last.status)

    def start(self, name: str, actor: str, resume: bool = True) -> RecorderStatus:
        """With ``resume``, it goes on by itself after a restart or a full disk."""
        with self._lock:
            if (running := self._running()) is not None:
                raise ConflictError(f"radar {self._radar} is already recording, as {running.id}")
            self.finish()
            recorder = self._open(name, actor, resume)
            self._intake.record(recorder)
            self._events.clear_alarm(
                self._radar, _ALARM, f"recording goes on, in {recorder.status.id}"
            )
            return recorder.status

    def rotate(self, at_once: bool = False) -> RecorderStatus:
        """Go on in a new file, after the open average unless ``at_once``. No frame is lost."""
        with self._lock:
            if (old := self._last) is None or (running := self._running()) is None:
                raise ConflictError(f"radar {self._radar} is not recording")
            recorder = self._open(running.name, "service", self._wanted is not None)
            self._intake.rotate(recorder, at_once)
            old.stop()
            return recorder.status

    def mark_simulated(self) -> None:
        """A sender says that it simulates. That must not go into a recording marked as real."""
        with self._lock:
            with self._intake.between_frames():
                self._intake.source.simulated = True
            if (running := self._running()) is not None:
                told = f"simulated frames began, so {running.id} ends and another is marked so"
                self._events.emit(self._radar, "warning", "recording", told)
                try:
                    self.rotate(at_once=True)
                except (InputError, OSError, sqlite3.Error) as error:
                    self.finish()
                    self._refuse(running.name, error)

    def stop(self, actor: str) -> RecorderStatus:
        with self._lock:
            if self._intake.recorder is None and self._refusal is None:
                raise ConflictError(f"radar {self._radar} is not recording")
            self.finish()
            status = self.status
            assert status is not None
            with self._database.transaction():
                self._state.set("recording", None)
                self._database.audit(actor, self._radar, "stop_recording", id=status.id)
            self._wanted = self._refusal = None
            self._events.clear_alarm(self._radar, _ALARM, f"{actor} stopped the recording")
            return status

    def finish(self) -> None:
        """Close the file. Unless an operator stopped it, the next start opens another."""
        with self._lock:
            if (recorder := self._intake.recorder) is not None:
                self._intake.record(None)
                recorder.stop()

    def restore(self) -> None:
        """At the start. Nobody may be there to press record after a power cut."""
        for recording_id in self._state.get("open_recordings") or ():
            if (end := self._end_of(recording_id)) is not None:
                self._intake.source.confirm(end)
                break
        self._state.set("open_recordings", None)
        if (wanted := self._state.get("recording")) is not None:
            self._wanted = wanted["name"]
            self._resume(wanted["name"], "the service stopped while recording")

    def watch(self) -> None:
        """Call now and then."""
        if not self._lock.acquire(blocking=False):
            return
        try:
            if self._wanted is None or self._running() or time.monotonic() < self._retry_at_s:
                return
            with contextlib.suppress(OSError):
                if not has_room(self._library.new_path().parent):
                    return
            self._resume(self._wanted, "the recording had failed")
        finally:
            self._lock.release()

    def _running(self) -> RecorderStatus | None:
        status = self.status
        return status if status is not None and status.state == "recording" else None

    def _resume(self, name: str, why: str) -> None:
        now_s = time.monotonic()
        try:
            status = self.start(name, "service")
        except (InputError, OSError, sqlite3.Error) as error:
            self._refuse(name, error)
            self._retry_at_s = now_s + _RETRY_S
            return
        self._events.emit(self._radar, "warning", "recording", f"{why}; it goes on in {status.id}")
        # A fault that comes straight back must not fill the folder with empty recordings.
        again = now_s < self._retry_at_s + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_RETRY_S) if again else _RETRY_S
        self._retry_at_s = now_s + self._pause_s

    def _refuse(self, name: str, error: Exception) -> None:
        self._refusal = RecorderStatus(
            id="", name=name, state="failed", frames=0, dropped=0, bytes=0, detail=str(error)
        )
        told = f"the recording could not resume, and will when it can: {error}"
        self._events.raise_alarm(self._radar, _ALARM, told)

    def _open(self, name: str, actor: str, resume: bool) -> Recorder:
        chain = self._intake.pipeline.chain
        recorder = Recorder(
            self._library.new_path(),
            chain.description,
            self._intake.simulated,
            chain.setup,
            self._alarm,
            name=name,
            radar=self._radar,
        )
        recording_id = recorder.status.id
        try:
            with self._database.transaction():
                self._state.set("recording", {"name": name} if resume else None)
                earlier = self._state.get("open_recordings") or []
                self._state.set("open_recordings", [recording_id, *earlier[:1]])
                self._database.audit(actor, self._radar, "start_recording", id=recording_id)
        except BaseException:
            recorder.stop()
            self._library.delete(recording_id)
            raise
        self._last, self._refusal, self._wanted = recorder, None, name if resume else None
        return recorder

    def _alarm(self, message: str) -> None:
        if self._wanted is not None and self._running() is None:
            self._events.raise_alarm(self._radar, _ALARM, message)
        else:
            self._events.emit(self._radar, "alarm", "recording", message)

    def _end_of(self, recording_id: str) -> int | None:
        """One past the last frame that reached a recording."""
        try:
            own = open_native(self._library.path(recording_id))
            own.recover()
            return (
                int(own.records(own.frames - 1, own.frames)["sequence"][0]) + 1
                if own.frames
                else None
            )
        except (InputError, OSError):
            return None
