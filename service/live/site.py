"""All the radars of one service, and the data folder that they share."""

from __future__ import annotations

import contextlib
import functools
import sqlite3
import threading
from pathlib import Path

from ..campaign import calibrate_simulator
from ..config import Config, RadarConfig
from ..errors import BusyError, ConflictError, InputError, NotFoundError
from ..sources import ReplayConfig, make_source
from ..store import Database, Tokens
from ..store.database import claim
from .events import Events
from .procedure import Procedure
from .recorder_library import RecordingLibrary
from .restore import restore
from .runner import Runner
from .station import Station


class Site:
    """``folder`` is where the configuration's relative paths start."""

    def __init__(self, config: Config, folder: Path) -> None:
        self.config = config
        self.stations: dict[str, Station] = {}
        """Replaced whole at each change, so that any thread may read it."""
        self._folder = folder
        self._replays = threading.Lock()
        self._procedures: dict[str, Procedure] = {}
        data_dir = config.server.data_dir
        with contextlib.ExitStack() as stack:
            self.database = stack.enter_context(contextlib.closing(Database(data_dir)))
            stack.callback(claim(data_dir).close)
            self.events = stack.enter_context(contextlib.closing(Events(self.database)))
            self.tokens = Tokens(self.database)
            self.library = RecordingLibrary(data_dir / "recordings")
            self._resources = stack.pop_all()

    def start(self) -> None:
        for radar in self.config.radars:
            try:
                self.stations = {**self.stations, radar.id: self._build(radar)}
            except InputError as error:
                raise InputError(f"radar {radar.id}: {error}") from error
        for station in self.stations.values():
            self._resume_recording(station)
            station.runner.start()

    def interrupt(self) -> None:
        for station in self.stations.values():
            station.runner.interrupt()

    def close(self) -> None:
        self.interrupt()
        for station in self.stations.values():
            station.runner.stop()
            station.finish_recording()
        self._resources.close()

    def station(self, radar_id: str) -> Station:
        if (station := self.stations.get(radar_id)) is None:
            raise NotFoundError(
                f"no radar has the id {radar_id!r:.70}; there are: {', '.join(self.stations)}"
            )
        return station

    def procedure(self, station: Station) -> Procedure:
        return self._procedures.get(station.id) or Procedure(station)

    def replay(self, recording_id: str, speed: float, loop: bool, actor: str) -> Station:
        """A radar that plays a recording from its start. One that already does is replaced."""
        entry = self.library.get(recording_id)
        config = RadarConfig(
            id=f"replay-{entry.id}"[:64],
            name=f"Replay of {entry.name or entry.id}"[:200],
            source=ReplayConfig(path=self.library.path(entry.id).resolve(), speed=speed, loop=loop),
        )
        with self._replays:
            if config.id in self.stations:
                self._remove(self.stations[config.id])
            most = self.config.limits.replays
            if sum(station.removable for station in self.stations.values()) >= most:
                raise BusyError(f"{most} replays are open, which is the limit: remove one first")
            station = self._build(config, removable=True)
            self.database.audit(actor, config.id, "replay", id=entry.id)
            station.runner.start()
            self.stations = {**self.stations, config.id: station}
            return station

    def remove(self, radar_id: str, actor: str) -> None:
        with self._replays:
            self._remove(self.station(radar_id))
            self.database.audit(actor, radar_id, "remove_radar")

    def _remove(self, station: Station) -> None:
        if not station.removable:
            raise ConflictError(f"radar {station.id} is in the configuration; it is not a replay")
        self.stations = {key: kept for key, kept in self.stations.items() if kept is not station}
        del self._procedures[station.id]
        station.runner.stop()
        station.finish_recording()
        station.runner.broadcast.close(NotFoundError(f"the replay {station.id} was removed"))

    def delete_recording(self, recording_id: str, actor: str) -> None:
        with self._replays:
            for station in self.stations.values():
                if station.removable and station.id == f"replay-{recording_id}"[:64]:
                    raise ConflictError(f"remove the radar {station.id}, which replays it, first")
            self.library.delete(recording_id)
            self.database.audit(actor, None, "delete_recording", id=recording_id)

    def _build(self, config: RadarConfig, removable: bool = False) -> Station:
        description = config.description(self._folder)
        state_file = self.config.server.data_dir / "sources" / f"{config.id}.sqlite3"
        emit = functools.partial(self.events.emit_rarely, config.id)
        source = make_source(config.source, description, self._folder, state_file, emit)
        pipeline = restore(config, description, self._folder, self.database, self.events)
        runner = Runner(config, source, pipeline, self.config.limits, self.events)
        station = Station(config, runner, self.database, self.events, self.library, removable)
        for _, setup in source.setups:
            if setup.calibration is not None:
                station.calibrations.add(setup.calibration, "service")
        # A calibration in the configuration asks for other numbers than the recorded ones.
        if source.setups and config.calibration is None:
            runner.follow_recording(source.setups[0][1])
        if source.simulator is not None and source.calibrates_itself:
            active = station.calibrations.current()
            chosen = active.revision and active.actor != "service"
            if active.calibration_id is None and not chosen:
                entry = station.calibrations.add(calibrate_simulator(source.simulator), "service")
                station.activate(entry.id, active.revision, "service")
        self._procedures[station.id] = Procedure(station)
        return station

    def _resume_recording(self, station: Station) -> None:
        """Nobody may be there to press record after a power cut."""
        if (wanted := station.state.get("recording")) is None:
            return
        try:
            status = station.start_recording(wanted["name"], "service")
        except (InputError, OSError, sqlite3.Error) as error:
            self.events.emit(station.id, "alarm", "recording", f"could not resume: {error}")
        else:
            told = f"the service stopped while recording; it goes on in {status.id}"
            self.events.emit(station.id, "warning", "recording", told)
