"""Raw recording as the configuration asks for it: always or on a schedule, in rotating files."""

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
_ALARM = "scheduled_recording"
_RETRY_S, _LONGEST_RETRY_S = 1.0, 600.0


class RecordingScheduler:
    """An operator's own recording takes its place. One that an operator stops waits its turn."""

    def __init__(self, controller: RadarController, config: RecordConfig, folder: Path) -> None:
        self._controller, self._config, self._folder = controller, config, folder
        self._turn: tuple[int, int] | None = None
        """The one in which our open file began."""
        self._paused: tuple[int, int] | None = None
        self._retry_at_s, self._pause_s = 0.0, _RETRY_S

    def step(self) -> None:
        """Call several times a second."""
        controller, turn = self._controller, self._config.window_and_file(time.time())
        status = controller.recording()
        running = status is not None and status.state == "recording"
        if self._turn is not None and status is not None:
            if status.name != self._config.name:
                self._turn = None
            elif not running:
                self._ended(status, turn)
        try:
            if self._turn is None:
                if turn is None or running:
                    controller.events.clear_alarm(
                        controller.id, _ALARM, "no recording is now missed"
                    )
                elif turn != self._paused and not controller.runner.intake.ended:
                    self._start(turn)
            elif turn is None or controller.runner.intake.ended:
                self._turn = None
                with contextlib.suppress(ConflictError):  # an operator was quicker
                    controller.stop_recording(ACTOR)
            elif status is not None and self._is_due(status, turn):
                controller.rotate_recording()
                self._turn, self._pause_s = turn, _RETRY_S
                controller.events.clear_alarm(controller.id, _ALARM, "recordings rotate again")
        except (InputError, OSError, sqlite3.Error) as error:
            self._retry_at_s = time.monotonic() + _RETRY_S
            self._fail(getattr(error, "strerror", None) or str(error))

    def _is_due(self, status: RecorderStatus, turn: tuple[int, int]) -> bool:
        # A silent source must not leave a row of empty files.
        over = turn != self._turn or status.bytes >= self._config.rotate_gb * 1e9
        return over and status.bytes > 0 and time.monotonic() >= self._retry_at_s

    def _start(self, turn: tuple[int, int]) -> None:
        controller = self._controller
        if time.monotonic() < self._retry_at_s:
            return
        if not has_room(self._folder):
            raise ConflictError("the disk is nearly full")
        status = controller.start_recording(self._config.name, ACTOR, resume=False)
        self._turn = turn
        controller.events.clear_alarm(controller.id, _ALARM, f"recording goes on, in {status.id}")

    def _ended(self, status: RecorderStatus, turn: tuple[int, int] | None) -> None:
        self._turn = None
        if status.state == "stopped":
            self._paused = turn
            told = (
                "an operator stopped the configured recording; it goes on when its next file is due"
            )
            self._controller.events.emit(self._controller.id, "warning", "recording", told)
            return
        # A fault that comes straight back must not fill the folder with empty recordings.
        self._pause_s = _RETRY_S if status.frames else min(2 * self._pause_s, _LONGEST_RETRY_S)
        self._retry_at_s = time.monotonic() + self._pause_s
        self._fail(status.detail)

    def _fail(self, why: str) -> None:
        told = f"the configured recording cannot go on, and will when it can: {why}"
        self._controller.events.raise_alarm(self._controller.id, _ALARM, told)
