"""All the radars of one service, and the data folder that they share."""

from __future__ import annotations

import contextlib
import functools
import logging
import threading
from pathlib import Path

from ..campaign import calibrate_simulator
from ..core.errors import BusyError, ConflictError, InputError, NotFoundError
from ..core.user_errors import USER_ERRORS
from ..sources import make_source
from ..sources.replay import ReplayConfig
from ..store import Database, RadarState, Tokens
from ..store.database import LOCK_NAME, claim
from .calibration_wizard import CalibrationWizard
from .config import Config, RadarConfig
from .controller import RadarController
from .pointing.positioner import Positioner
from .recording.library import RecordingLibrary
from .recording.storage import StorageManager
from .restore import restore
from .runner import RadarRunner
from .supervision.events import Events
from .supervision.webhook import Webhook

_WATCH_S = 0.25
_COMPILING = "The first start after installing is slow, as it is compiling their kernels."
_SERVED = "served"
"""An empty file beside the database, which shows that this has held a radar's state."""
_EMPTIED = (
    "the database is empty, though a service has run in this data folder: its calibrations, "
    "settings and history are gone. Restore a backup, or calibrate again"
)
_log = logging.getLogger("sinclair.site")


class RadarService:
    """``folder`` is where the configuration's relative paths start."""

    def __init__(self, config: Config, folder: Path) -> None:
        self.config = config
        self.controllers: dict[str, RadarController] = {}
        """Replaced whole at each change, so that any thread may read it."""
        self.progress = f"Opening the radars. {_COMPILING}"
        """What the start is busy with."""
        self._folder = folder
        self._replays = threading.Lock()
        self._procedures: dict[str, CalibrationWizard] = {}
        self._stopping = threading.Event()
        self._watchdog = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        data_dir = config.server.data_dir
        self._was_claimed = (data_dir / LOCK_NAME).exists()
        with contextlib.ExitStack() as stack:
            self.database = stack.enter_context(contextlib.closing(Database(data_dir)))
            stack.callback(claim(data_dir).close)
            self.events = stack.enter_context(contextlib.closing(Events(self.database)))
            if config.webhook is not None:
                stack.callback(Webhook(config.webhook, self.events, self.database).close)
            self.tokens = Tokens(self.database)
            self.library = RecordingLibrary(data_dir / "recordings")
            self.storage = StorageManager(config, self.events, self.library, self.delete_recording)
            self._resources = stack.pop_all()

    def start(self) -> None:
        """Returns once the radars run, or soon after :meth:`interrupt`."""
        served = self.config.server.data_dir / _SERVED
        had_run = served.exists() or (self._was_claimed and self.database.is_new)
        emptied = had_run and not self.database.rows("SELECT 1 FROM state WHERE radar != ''")
        for radar in self.config.radars:
            if emptied:
                self.events.raise_alarm(radar.id, "database", _EMPTIED)
            try:
                self.controllers = {**self.controllers, radar.id: self._build(radar)}
            except USER_ERRORS as error:
                prefix = f"radar {radar.id}: "  # errors in an inline description have it already
                raise InputError(prefix + str(error).removeprefix(prefix)) from error
            served.touch()
        for number, controller in enumerate(self.controllers.values(), 1):
            if self._stopping.is_set():
                return
            self.progress = f"Preparing radar {number} of {len(self.controllers)}. {_COMPILING}"
            _calibrate_simulator(controller)
            controller.warm_up(controller.setup.processing)
        for controller in self.controllers.values():
            self._note_start(controller)
            controller.recorder.restore()
        self.storage.start(self.controllers.values())
        for controller in self.controllers.values():
            controller.runner.start()
        self._watchdog.start()

    def interrupt(self) -> None:
        self._stopping.set()
        for controller in self.controllers.values():
            controller.runner.interrupt()

    def close(self) -> None:
        self.storage.interrupt()
        self.interrupt()
        if started := self._watchdog.ident is not None:
            self._watchdog.join()
        for controller in self.controllers.values():
            controller.runner.stop()
            controller.recorder.finish()
            if started and not controller.removable:
                self.events.emit(controller.id, "info", "stopped", "the service stopped")
        self.storage.close()
        self._resources.close()

    def controller(self, radar_id: str) -> RadarController:
        if (controller := self.controllers.get(radar_id)) is None:
            raise NotFoundError(
                f"no radar has the id {radar_id!r:.70}; there are: {', '.join(self.controllers)}"
            )
        return controller

    def wizard(self, controller: RadarController) -> CalibrationWizard:
        return self._procedures.get(controller.id) or CalibrationWizard(controller)

    def replay(self, recording_id: str, speed: float, loop: bool, actor: str) -> RadarController:
        """A radar that plays a recording from its start. One that already does is replaced."""
        entry = self.library.get(recording_id)
        config = RadarConfig(
            id=f"replay-{entry.id}"[:64],
            name=f"Replay of {entry.name or entry.id}"[:200],
            source=ReplayConfig(path=self.library.path(entry.id).resolve(), speed=speed, loop=loop),
        )
        with self._replays:
            if config.id in self.controllers:
                self._remove(self.controllers[config.id])
            most = self.config.limits.replays
            if sum(controller.removable for controller in self.controllers.values()) >= most:
                raise BusyError(f"{most} replays are open, which is the limit: remove one first")
            controller = self._build(config, removable=True)
            self.database.audit(actor, config.id, "replay", id=entry.id)
            controller.runner.start()
            self.controllers = {**self.controllers, config.id: controller}
            return controller

    def remove(self, radar_id: str, actor: str) -> None:
        with self._replays:
            self._remove(self.controller(radar_id))
            self.database.audit(actor, radar_id, "remove_radar")

    def _remove(self, controller: RadarController) -> None:
        if not controller.removable:
            raise ConflictError(
                f"radar {controller.id} is in the configuration; it is not a replay"
            )
        self.controllers = {
            key: kept for key, kept in self.controllers.items() if kept is not controller
        }
        del self._procedures[controller.id]
        controller.runner.stop()
        controller.recorder.finish()
        controller.runner.broadcast.close(NotFoundError(f"the replay {controller.id} was removed"))

    def delete_recording(self, recording_id: str, actor: str) -> None:
        with self._replays:
            for controller in self.controllers.values():
                if controller.removable and controller.id == f"replay-{recording_id}"[:64]:
                    raise ConflictError(
                        f"remove the radar {controller.id}, which replays it, first"
                    )
            self.library.delete(recording_id)
            self.database.audit(actor, None, "delete_recording", id=recording_id)

    def _build(self, config: RadarConfig, removable: bool = False) -> RadarController:
        description = config.description(self._folder)
        state_file = self.config.server.data_dir / "sources" / f"{config.id}.sqlite3"
        emit = functools.partial(self.events.emit_rarely, config.id)
        source = make_source(config.source, description, self._folder, state_file, emit)
        pipeline = restore(
            config, source.description or description, self._folder, self.database, self.events
        )
        positioner = None
        if config.positioner is not None:
            tell = functools.partial(self.events.emit, config.id)
            state = RadarState(self.database, config.id)
            positioner = Positioner(config.positioner, description, source, tell, state)
        runner = RadarRunner(config, source, pipeline, self.config.limits, self.events, positioner)
        controller = RadarController(
            config, runner, self.database, self.events, self.library, removable
        )
        for _, setup in source.setups:
            if setup.calibration is not None:
                controller.calibrations.add(setup.calibration, "service")
        # A calibration in the configuration asks for other numbers than the recorded ones.
        if source.setups and config.calibration is None:
            runner.intake.follow_recording(source.setups[0][1])
        self._procedures[controller.id] = CalibrationWizard(controller)
        return controller

    def _note_start(self, controller: RadarController) -> None:
        runs = [e for e in self.events.between(controller.id) if e.kind in ("started", "stopped")]
        if runs and runs[-1].kind == "started":
            told = "the service started; its last run was cut off, by a kill or a power cut"
            self.events.emit(controller.id, "warning", "started", told)
        else:
            self.events.emit(controller.id, "info", "started", "the service started")

    def _watch(self) -> None:
        for controller in self.controllers.values():
            for message in controller.calibrations.damaged():
                self.events.emit(controller.id, "alarm", "damaged", message)
        while not self._stopping.wait(_WATCH_S):
            for controller in self.controllers.values():
                try:
                    controller.runner.watch()
                    controller.recorder.watch()
                except Exception:
                    _log.exception("unexpected fault", extra={"radar": controller.id})


def _calibrate_simulator(controller: RadarController) -> None:
    """At the first start, unless an operator has chosen to run without."""
    if controller.simulator is None or not controller.runner.source.calibrates_itself:
        return
    active = controller.calibrations.current()
    if active.calibration_id is None and not (active.revision and active.actor != "service"):
        entry = controller.calibrations.add(calibrate_simulator(controller.simulator), "service")
        controller.activate(entry.id, active.revision, "service")
