"""All the radars of one service, and the data folder that they share.

``sinclair serve`` makes one :class:`RadarService` from the configuration, and the HTTP routes reach
every radar through it. It builds each radar from its source, pipeline, runner and controller,
starts and stops them in order, and adds or removes the radars that replay recordings.
"""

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
from .config import MOST_ID_CHARACTERS, MOST_NAME_CHARACTERS, Config, RadarConfig
from .controller import RadarController
from .pointing.positioner import Positioner
from .recording.library import RecordingLibrary
from .recording.storage import StorageManager
from .restore import restore
from .runner import RadarRunner
from .supervision.events import Events
from .supervision.webhook import Webhook

# How often the watchdog looks at each radar. It is a chosen value, short against the ten seconds
# after which a source counts as silent by default.
_WATCHDOG_S = 0.25
_COMPILING_NOTICE = "The first start after installing is slow, as it is compiling their kernels."
# An empty file beside the database, which shows that the database has held a radar's state.
_SERVED_MARKER = "served"
_DATABASE_EMPTIED = (
    "the database is empty, though a service has run in this data folder: its calibrations, "
    "settings and history are gone. Restore a backup, or calibrate again"
)
_log = logging.getLogger("sinclair.site")


class RadarService:
    """Owns the radars, the database, the event log and the recordings of one data folder.

    ``folder`` is where the configuration's relative paths start. The constructor only opens the
    data folder, and :meth:`start` opens the radars. Most methods block, so they run on worker
    threads. The service's own thread is the watchdog, which raises alarms and resumes recordings
    for all the radars.
    """

    def __init__(self, config: Config, folder: Path) -> None:
        self.config = config
        self.controllers: dict[str, RadarController] = {}
        """The radars by id. It is replaced whole at each change, so any thread may read it."""
        self.progress = f"Opening the radars. {_COMPILING_NOTICE}"
        """What :meth:`start` is doing, in a sentence for the display."""
        self._folder = folder
        self._replay_lock = threading.Lock()
        """Held while a replay is added or removed, and while a recording is deleted, so that no
        recording is deleted under its replay."""
        self._wizards: dict[str, CalibrationWizard] = {}
        self._stopping = threading.Event()
        self._watchdog = threading.Thread(target=self._run_watchdog, name="watchdog", daemon=True)
        data_dir = config.server.data_dir
        self._was_claimed = (data_dir / LOCK_NAME).exists()
        """Whether a service has used this folder before. The claim below makes the file."""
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
        """Open and start the radars. Return once they run, or soon after :meth:`interrupt`."""
        self._open_radars()
        for number, controller in enumerate(self.controllers.values(), 1):
            if self._stopping.is_set():
                return
            count = len(self.controllers)
            self.progress = f"Preparing radar {number} of {count}. {_COMPILING_NOTICE}"
            _calibrate_simulator(controller)
            controller.warm_up(controller.setup.processing)
        # Recordings and archives start before the radars do, so that they miss no frame.
        for controller in self.controllers.values():
            self._emit_start_event(controller)
            controller.recorder.restore()
        self.storage.start(self.controllers.values())
        for controller in self.controllers.values():
            controller.runner.start()
        self._watchdog.start()

    def _open_radars(self) -> None:
        """Build the configured radars, with an alarm if their stored state has vanished."""
        served = self.config.server.data_dir / _SERVED_MARKER
        had_run = served.exists() or (self._was_claimed and self.database.is_new)
        emptied = had_run and not self.database.rows("SELECT 1 FROM state WHERE radar != ''")
        for radar in self.config.radars:
            if emptied:
                self.events.raise_alarm(radar.id, "database", _DATABASE_EMPTIED)
            try:
                self.controllers = {**self.controllers, radar.id: self._build(radar)}
            except USER_ERRORS as error:
                prefix = f"radar {radar.id}: "  # errors in an inline description have it already
                raise InputError(prefix + str(error).removeprefix(prefix)) from error
            served.touch()

    def interrupt(self) -> None:
        """Ask the radars, and a start that is under way, to stop. This does not wait for them."""
        self._stopping.set()
        for controller in self.controllers.values():
            controller.runner.interrupt()

    def close(self) -> None:
        """Stop the radars, finish their recordings and archives, and release the data folder."""
        self.storage.interrupt()
        self.interrupt()
        started = self._watchdog.ident is not None
        if started:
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
        """Return a radar's calibration wizard. A replay that was just removed gets a new one."""
        return self._wizards.get(controller.id) or CalibrationWizard(controller)

    def replay(self, recording_id: str, speed: float, loop: bool, actor: str) -> RadarController:
        """Add a radar that plays a recording from its start, in place of any that already does."""
        entry = self.library.get(recording_id)
        config = RadarConfig(
            id=_replay_id(entry.id),
            name=f"Replay of {entry.name or entry.id}"[:MOST_NAME_CHARACTERS],
            source=ReplayConfig(path=self.library.path(entry.id).resolve(), speed=speed, loop=loop),
        )
        with self._replay_lock:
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
        """Stop and remove a radar that :meth:`replay` made. A configured radar is refused."""
        with self._replay_lock:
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
        del self._wizards[controller.id]
        controller.runner.stop()
        controller.recorder.finish()
        controller.runner.broadcast.close(NotFoundError(f"the replay {controller.id} was removed"))

    def delete_recording(self, recording_id: str, actor: str) -> None:
        """Delete a recording, unless it is pinned, being written or being replayed."""
        with self._replay_lock:
            for controller in self.controllers.values():
                if controller.removable and controller.id == _replay_id(recording_id):
                    raise ConflictError(
                        f"remove the radar {controller.id}, which replays it, first"
                    )
            self.library.delete(recording_id)
            self.database.audit(actor, None, "delete_recording", id=recording_id)

    def _build(self, config: RadarConfig, removable: bool = False) -> RadarController:
        """Open a radar's source, restore its setup, and return its controller. Nothing runs yet."""
        description = config.description(self._folder)
        state_file = self.config.server.data_dir / "sources" / f"{config.id}.sqlite3"
        emit = functools.partial(self.events.emit_rarely, config.id)
        source = make_source(config.source, description, self._folder, state_file, emit)
        pipeline = restore(
            config, source.description or description, self._folder, self.database, self.events
        )
        positioner = None
        if config.positioner is not None:
            emit_always = functools.partial(self.events.emit, config.id)
            state = RadarState(self.database, config.id)
            positioner = Positioner(config.positioner, description, source, emit_always, state)
        runner = RadarRunner(config, source, pipeline, self.config.limits, self.events, positioner)
        controller = RadarController(
            config, runner, self.database, self.events, self.library, removable
        )
        for _, setup in source.setups:
            if setup.calibration is not None:
                controller.calibrations.add(setup.calibration, "service")
        # A replay follows the recorded setups, unless the configuration gives a calibration.
        if source.setups and config.calibration is None:
            runner.intake.follow_recording(source.setups[0][1])
        self._wizards[controller.id] = wizard = CalibrationWizard(controller)
        wizard.resume()
        return controller

    def _emit_start_event(self, controller: RadarController) -> None:
        """Log the start, as a warning if the radar's last run has no event for its stop."""
        history = [
            e for e in self.events.between(controller.id) if e.kind in ("started", "stopped")
        ]
        if history and history[-1].kind == "started":
            message = "the service started; its last run was cut off, by a kill or a power cut"
            self.events.emit(controller.id, "warning", "started", message)
        else:
            self.events.emit(controller.id, "info", "started", "the service started")

    def _run_watchdog(self) -> None:
        """Report damaged calibrations once, and then check every radar until the service stops."""
        for controller in self.controllers.values():
            for message in controller.calibrations.damaged():
                self.events.emit(controller.id, "alarm", "damaged", message)
        while not self._stopping.wait(_WATCHDOG_S):
            for controller in self.controllers.values():
                try:
                    controller.runner.watch()
                    controller.recorder.watch()
                except Exception:
                    _log.exception("unexpected fault", extra={"radar": controller.id})


def _replay_id(recording_id: str) -> str:
    """Return the id of the radar that replays a recording."""
    return f"replay-{recording_id}"[:MOST_ID_CHARACTERS]


def _calibrate_simulator(controller: RadarController) -> None:
    """Calibrate an uncalibrated simulated radar, unless an operator chose to run it so."""
    if controller.simulator is None or not controller.runner.source.calibrates_itself:
        return
    active = controller.calibrations.current()
    chosen_by_operator = active.revision and active.actor != "service"
    if active.calibration_id is None and not chosen_by_operator:
        entry = controller.calibrations.add(calibrate_simulator(controller.simulator), "service")
        controller.activate(entry.id, active.revision, "service")
