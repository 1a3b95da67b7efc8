"""Starts, rotates and stops one radar's raw recordings, and resumes one after a fault or restart.

Operators reach :class:`RecorderControl` through the radar's controller, and so does the recording
schedule. Each file is written by a ``Recorder`` of its own. Two keys of the radar's stored state
survive a kill:

- ``recording`` has the name of a recording that an operator started and has not stopped.
- ``open_recordings`` has the ids of the latest two files, since both are open during a rotation.
"""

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
# The pause before a failed recording is resumed. It doubles, up to the longest, while the fault
# comes straight back. Both are chosen values, which trade lost frames against a heap of empty
# files.
_RETRY_S = 2.0
_LONGEST_RETRY_S = 600.0


class RecorderControl:
    """The recordings of one radar, one at a time.

    It has no thread of its own, and its methods block on the disk. Requests, the recording schedule
    and the watchdog all call it. ``_lock`` is held through each start, rotation and stop, and is
    taken before the intake's lock.
    """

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
        self._name_to_resume: str | None = None
        """The name of the recording that an operator has started and not stopped."""
        self._failed_start: RecorderStatus | None = None
        """The status to show while a recording that should resume cannot be started."""
        self._retry_at_s, self._pause_s = 0.0, _RETRY_S
        self._lock = threading.RLock()

    @property
    def status(self) -> RecorderStatus | None:
        """The status of the present recording, or of the last one. Reading it does not block."""
        return self._failed_start or (None if self._last is None else self._last.status)

    def start(self, name: str, actor: str, resume: bool = True) -> RecorderStatus:
        """Start a recording. With ``resume``, it goes on by itself after a restart or a fault."""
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
            recorder = self._open(running.name, "service", self._name_to_resume is not None)
            self._intake.rotate(recorder, at_once)
            old.stop()
            return recorder.status

    def mark_simulated(self) -> None:
        """Mark the radar's frames as simulated from now on, because its sender says that they are.

        A recording that is under way goes on in a new file, so that no simulated frame enters a
        recording that is marked as real.
        """
        with self._lock:
            with self._intake.between_frames():
                self._intake.source.simulated = True
            if (running := self._running()) is not None:
                message = f"simulated frames began, so {running.id} ends and another is marked so"
                self._events.emit(self._radar, "warning", "recording", message)
                try:
                    self.rotate(at_once=True)
                except (InputError, OSError, sqlite3.Error) as error:
                    self.finish()
                    self._report_failure_to_start(running.name, error)

    def stop(self, actor: str) -> RecorderStatus:
        """Stop the recording for good, and return its status once its frames are on the disk."""
        with self._lock:
            if self._intake.recorder is None and self._failed_start is None:
                raise ConflictError(f"radar {self._radar} is not recording")
            self.finish()
            status = self.status
            assert status is not None
            with self._database.transaction():
                self._state.set("recording", None)
                self._database.audit(actor, self._radar, "stop_recording", id=status.id)
            self._name_to_resume = self._failed_start = None
            self._events.clear_alarm(self._radar, _ALARM, f"{actor} stopped the recording")
            return status

    def finish(self) -> None:
        """Close the file, but leave an operator's recording to resume at the next start."""
        with self._lock:
            if (recorder := self._intake.recorder) is not None:
                self._intake.record(None)
                recorder.stop()

    def restore(self) -> None:
        """Take up where the last run ended, as nobody may be there after a power cut.

        The source is told which frames were recorded, so that it does not give them again. An
        operator's recording then goes on in a new file.
        """
        for recording_id in self._state.get("open_recordings") or ():
            if (end := self._end_of(recording_id)) is not None:
                self._intake.source.confirm(end)
                break
        self._state.set("open_recordings", None)
        if (stored := self._state.get("recording")) is not None:
            self._name_to_resume = stored["name"]
            self._resume(stored["name"], "the service stopped while recording")

    def watch(self) -> None:
        """Resume an operator's recording that has failed, once its pause is over and there is room.

        The watchdog calls this. It serves every radar, so it does not wait for the lock.
        """
        if not self._lock.acquire(blocking=False):
            return
        try:
            if (
                self._name_to_resume is None
                or self._running()
                or time.monotonic() < self._retry_at_s
            ):
                return
            with contextlib.suppress(OSError):
                if not has_room(self._library.new_path().parent):
                    return
            self._resume(self._name_to_resume, "the recording had failed")
        finally:
            self._lock.release()

    def _running(self) -> RecorderStatus | None:
        """Return the status of the recording that is being written, or None if there is none."""
        status = self.status
        return status if status is not None and status.state == "recording" else None

    def _resume(self, name: str, why: str) -> None:
        """Try to go on in a new recording, and set the time of the next attempt."""
        now_s = time.monotonic()
        try:
            status = self.start(name, "service")
        except (InputError, OSError, sqlite3.Error) as error:
            self._report_failure_to_start(name, error)
            self._retry_at_s = now_s + _RETRY_S
            return
        self._events.emit(self._radar, "warning", "recording", f"{why}; it goes on in {status.id}")
        # A fault that comes straight back must not fill the folder with empty recordings.
        failed_again = now_s < self._retry_at_s + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_RETRY_S) if failed_again else _RETRY_S
        self._retry_at_s = now_s + self._pause_s

    def _report_failure_to_start(self, name: str, error: Exception) -> None:
        self._failed_start = RecorderStatus(
            id="", name=name, state="failed", frames=0, dropped=0, bytes=0, detail=str(error)
        )
        message = f"the recording could not resume, and will when it can: {error}"
        self._events.raise_alarm(self._radar, _ALARM, message)

    def _open(self, name: str, actor: str, resume: bool) -> Recorder:
        """Create a recording and note it in the database. It gets no frames yet."""
        chain = self._intake.pipeline.chain
        recorder = Recorder(
            self._library.new_path(),
            chain.description,
            self._intake.simulated,
            chain.setup,
            self._on_recorder_alarm,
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
        self._last, self._failed_start, self._name_to_resume = (
            recorder,
            None,
            name if resume else None,
        )
        return recorder

    def _on_recorder_alarm(self, message: str) -> None:
        """Report a recorder's fault. The alarm stands if an operator's recording has ended."""
        if self._name_to_resume is not None and self._running() is None:
            self._events.raise_alarm(self._radar, _ALARM, message)
        else:
            self._events.emit(self._radar, "alarm", "recording", message)

    def _end_of(self, recording_id: str) -> int | None:
        """Return one past the last frame in a recording, or None if it is empty or unreadable."""
        try:
            recording = open_native(self._library.path(recording_id))
            recording.recover()
            if not recording.frames:
                return None
            last = recording.records(recording.frames - 1, recording.frames)
            return int(last["sequence"][0]) + 1
        except (InputError, OSError):
            return None
