"""Makes the raw recordings that ``[radars.record]`` asks for: always, or on a schedule.

The schedule divides time into windows in which to record, and each window into files. A "slot" here
is one such file's stretch of time, as ``(window, file)``. The storage manager calls
:meth:`RecordingScheduler.step` several times a second, and that starts, rotates or stops the
recording through the radar's controller, as an operator would.
"""

from __future__ import annotations

import contextlib
import sqlite3
import time
from pathlib import Path

from ...core.errors import ConflictError, InputError
from ...io.archive.config import RecordConfig
from ..controller import RadarController
from .recorder import RecorderStatus, has_room

ACTOR = "configuration"
"""The name under which the audit log shows what the schedule did."""
_ALARM = "scheduled_recording"
# The pause before a failed recording is started again. It doubles, up to the longest, while
# recordings fail without a frame. Both are chosen values, which trade lost frames against a heap of
# empty files.
_RETRY_S, _LONGEST_RETRY_S = 1.0, 600.0

_Slot = tuple[int, int]


class RecordingScheduler:
    """Starts, rotates and stops one radar's scheduled recordings.

    It pauses while an operator is recording by hand. If an operator stops a scheduled recording,
    the next one starts with the next slot. Only one thread calls it at a time, so it has no lock.
    """

    def __init__(self, controller: RadarController, config: RecordConfig, folder: Path) -> None:
        self._controller, self._config, self._folder = controller, config, folder
        self._open_slot: _Slot | None = None
        """The slot in which the scheduler's open file began, or None if it has no file open."""
        self._skipped_slot: _Slot | None = None
        """The slot in which an operator stopped the scheduled recording."""
        self._retry_at_s = 0.0
        self._pause_s = _RETRY_S

    def step(self) -> None:
        """Bring the radar's recording into line with the schedule. A failure raises an alarm."""
        slot = self._config.window_and_file(time.time())
        status = self._controller.recording()
        running = status is not None and status.state == "recording"
        if self._open_slot is not None and status is not None:
            if status.name != self._config.name:
                self._open_slot = None  # an operator's recording has taken the place of ours
            elif not running:
                self._handle_end(status, slot)
        try:
            if self._open_slot is None:
                self._start_if_due(slot, running)
            else:
                self._stop_or_rotate_if_due(slot, status)
        except (InputError, OSError, sqlite3.Error) as error:
            self._retry_at_s = time.monotonic() + _RETRY_S
            self._raise_alarm(getattr(error, "strerror", None) or str(error))

    def _start_if_due(self, slot: _Slot | None, running: bool) -> None:
        """Start a recording if the schedule wants one, and none is ``running``."""
        controller = self._controller
        if slot is None or running:
            self._clear_alarm("no recording is now missed")
            return
        if slot == self._skipped_slot or controller.runner.intake.ended:
            return
        if time.monotonic() < self._retry_at_s:
            return
        if not has_room(self._folder):
            raise ConflictError("the disk is nearly full")
        status = controller.start_recording(self._config.name, ACTOR, resume=False)
        self._open_slot = slot
        self._clear_alarm(f"recording goes on, in {status.id}")

    def _stop_or_rotate_if_due(self, slot: _Slot | None, status: RecorderStatus | None) -> None:
        """Stop the open recording at the end of its window or its source, or else rotate it."""
        controller = self._controller
        if slot is None or controller.runner.intake.ended:
            self._open_slot = None
            with contextlib.suppress(ConflictError):  # an operator has just stopped it
                controller.stop_recording(ACTOR)
        elif status is not None and self._is_due_to_rotate(status, slot):
            controller.rotate_recording()
            self._open_slot = slot
            self._pause_s = _RETRY_S
            self._clear_alarm("recordings rotate again")

    def _is_due_to_rotate(self, status: RecorderStatus, slot: _Slot) -> bool:
        complete = slot != self._open_slot or status.bytes >= self._config.rotate_gb * 1e9
        # An empty file stays open, so that a silent source does not leave a row of them.
        return complete and status.bytes > 0 and time.monotonic() >= self._retry_at_s

    def _handle_end(self, status: RecorderStatus, slot: _Slot | None) -> None:
        """Decide when to record again, after an operator or a fault has ended the recording."""
        self._open_slot = None
        if status.state == "stopped":
            self._skipped_slot = slot
            message = (
                "an operator stopped the configured recording; it goes on when its next file is due"
            )
            self._controller.events.emit(self._controller.id, "warning", "recording", message)
            return
        # A fault that comes straight back must not fill the folder with empty recordings.
        self._pause_s = _RETRY_S if status.frames else min(2 * self._pause_s, _LONGEST_RETRY_S)
        self._retry_at_s = time.monotonic() + self._pause_s
        self._raise_alarm(status.detail)

    def _raise_alarm(self, cause: str) -> None:
        message = f"the configured recording cannot go on, and will when it can: {cause}"
        self._controller.events.raise_alarm(self._controller.id, _ALARM, message)

    def _clear_alarm(self, message: str) -> None:
        self._controller.events.clear_alarm(self._controller.id, _ALARM, message)
