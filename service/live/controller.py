"""What an operator can do to one running radar, such as activating a calibration.

The HTTP routes and the calibration wizard call :class:`RadarController`. A change to the setup (the
calibration, the background or the processing) always takes three steps. It is checked, by building
its processing chain. It is stored in the database. It is then applied, between two frames. So a
change that is refused leaves no trace, and one that is acknowledged survives a restart.
"""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...calib import Calibration
from ..core.description import Description
from ..core.diagnostics import codes_of, distinct
from ..core.errors import ConflictError, InputError
from ..core.frames import join
from ..core.processing_options import Processing
from ..core.schema import validate
from ..core.setup import DriftState, Setup
from ..core.user_errors import USER_ERRORS, as_input_error
from ..processing import Chain
from ..processing.jit_warmup import warm_up
from ..simulator import Scene, Simulator
from ..store import Activation, CalibrationEntry, Calibrations, Database, RadarState
from .config import RadarConfig
from .pointing.sky import MOST_BACKGROUND_SAMPLES
from .recording.control import RecorderControl
from .recording.library import RecordingLibrary
from .recording.recorder import RecorderStatus
from .restore import store_background
from .runner import RadarRunner
from .status import RadarStatus, SourceStatus, Span
from .supervision.drift_watch import DriftWatch
from .supervision.events import Events

# The longest capture that a request may ask for. It is a chosen limit, as the request stays open.
_LONGEST_CAPTURE_S = 60
# The frames that a background averages by default. The number is chosen: it puts the background's
# noise 15 dB under one frame's, so subtracting it adds only 0.13 dB to a frame's noise.
_BACKGROUND_FRAMES = 32


class Activated(Activation):
    """An activation that has just been made, and the frame at which it took effect."""

    from_sequence: int = Field(
        description="The number of the first frame that is processed with this calibration."
    )


class RadarController:
    """One radar as its operators see it: its status, setup, scene and recording.

    The controller has no thread of its own. Its methods block on the disk or on the radar, so they
    run on the worker thread of a request. Only :meth:`status`, :meth:`recording` and the properties
    are safe on the event loop. ``actor`` is the name that the audit log gives to a change.
    """

    def __init__(
        self,
        config: RadarConfig,
        runner: RadarRunner,
        database: Database,
        events: Events,
        library: RecordingLibrary,
        removable: bool = False,
    ) -> None:
        self.id = config.id
        self.config = config
        self.runner = runner
        self.simulator = runner.source.simulator
        self.removable = removable
        """Whether the radar is a replay that was made over HTTP."""
        self.database = database
        self.events = events
        self.calibrations = Calibrations(database, config.id, self._report_damage)
        self.state = RadarState(database, config.id)
        self.recorder = RecorderControl(config.id, runner.intake, database, events, library)
        runner.drift_watch = DriftWatch(config.id, runner.pipeline, database, events)
        self._change_lock = threading.RLock()
        """Held from checking a change of setup to applying it, so that two never interleave."""

    @property
    def chain(self) -> Chain:
        return self.runner.pipeline.chain

    @property
    def description(self) -> Description:
        return self.chain.description

    @property
    def setup(self) -> Setup:
        return self.chain.setup

    def status(self) -> RadarStatus:
        """Return the radar's status. This takes no lock, and does not block."""
        chain, runner, source = self.chain, self.runner, self.runner.source
        provenance = runner.provenance(chain)
        warnings = distinct(provenance.warnings, runner.intake.warnings)
        uncertainty = provenance.uncertainty
        return RadarStatus(
            id=self.id,
            name=self.config.name or self.id,
            kind=chain.description.radar.kind,
            run=runner.run,
            simulated=provenance.simulated,
            has_scene=self.simulator is not None,
            has_positioner=runner.positioner is not None,
            removable=self.removable,
            source=SourceStatus(
                kind=self.config.source.kind,
                state=source.state,
                detail=source.detail,
                instrument=None if source.instrument is None else dict(source.instrument),
            ),
            frame_rate_hz=runner.frame_rate_hz,
            counters=runner.counters(),
            clients=runner.broadcast.clients,
            calibration_id=chain.setup.calibration_id,
            scale=provenance.scale,
            warnings=warnings,
            warning_codes=tuple(codes_of(warnings)),
            uncertainty=None if uncertainty is None else dict(uncertainty),
            settings_id=chain.setup.settings_id,
            processing=chain.setup.processing,
            has_background=chain.setup.background is not None,
            health=runner.monitor.report(),
            housekeeping=runner.housekeeping.report(),
            alarms=self.events.alarms(self.id),
            recording=self.recording(),
            range_m=_span(chain.medium.from_air(chain.processor.range_m)),
            frequency_hz=_span(chain.processor.frequency_hz),
            description=chain.description.to_table(),
        )

    def store(self, calibration: Calibration, actor: str) -> CalibrationEntry:
        """Store a calibration without activating it, or refuse one that does not suit the radar."""
        self._prepare(calibration=calibration)
        return self.calibrations.add(calibration, actor)

    def activation(self) -> Activation:
        """Return the latest activation, with the id of the calibration that is really in use."""
        with self._change_lock:
            # A replay switches calibrations as its recording did, with no entry in the history.
            in_use = {"calibration_id": self.setup.calibration_id}
            return self.calibrations.current().model_copy(update=in_use)

    def activate(self, calibration_id: str | None, revision: int, actor: str) -> Activated:
        """Activate a stored calibration, or none.

        This raises ``ConflictError`` if the activation has changed since ``revision``.
        """
        with self._change_lock:
            return self._activate(self.calibrations.current(revision), calibration_id, actor, None)

    def roll_back(self, revision: int, actor: str) -> Activated:
        """Go back to the activation before the present one, which must still be ``revision``."""
        with self._change_lock:
            current = self.calibrations.current(revision)
            earlier = self.calibrations.before(current)
            return self._activate(current, earlier.calibration_id, actor, earlier)

    def _activate(
        self, current: Activation, chosen: str | None, actor: str, restored: Activation | None
    ) -> Activated:
        """Activate the calibration ``chosen``. In a roll-back, ``restored`` is its activation."""
        chain = self._prepare(calibration=None if chosen is None else self.calibrations.get(chosen))
        activation = self.calibrations.append(current, chosen, actor, restored)
        sequence = self.runner.intake.switch(chain)
        for kind in ("set_aside", "database"):
            self.events.clear_alarm(self.id, kind, f"{actor} has chosen a calibration since")
        message = f"{actor} made {chosen or 'no calibration'} active from frame {sequence}"
        self.events.emit(self.id, "info", "activation", message)
        return Activated(**activation.model_dump(), from_sequence=sequence)

    def change_processing(self, changes: dict[str, Any], actor: str) -> Processing:
        """Change only the named settings, so that two operators do not undo each other's."""
        with self._change_lock:
            merged = self.setup.processing.model_dump() | changes
            processing = validate(Processing, merged, "processing")
            chain = self._prepare(processing=processing)
            if (newest := self.runner.intake.newest) is not None:
                # A kernel is compiled at its first use. The operator waits for that, not the radar.
                chain.processor.profiles(newest.samples[:1])
            self.warm_up(processing)
            with self.database.transaction():
                self.state.set("processing", processing.model_dump(mode="json"))
                self.database.audit(
                    actor, self.id, "processing", settings_id=chain.setup.settings_id, **changes
                )
            self.runner.intake.switch(chain)
            return processing

    def warm_up(self, processing: Processing) -> None:
        """Compile the kernels of the archive and of the open streams, on the caller's thread."""
        archived = [series.request() for series in self.config.archive]
        for request in (*archived, *self.runner.broadcast.requests):
            warm_up(request, processing)

    def capture_length(self, requested: int | None, default: int) -> int:
        """Return how many frames to capture. The default is allowed however long it takes."""
        most = max(default, int(_LONGEST_CAPTURE_S / self.description.frame_period_s))
        if requested is not None and requested > most:
            raise InputError(
                f"frames: a capture may take {_LONGEST_CAPTURE_S} s, which is {most} frames"
            )
        return requested or default

    def measure_background(self, requested: int | None, actor: str) -> None:
        """Capture the next frames, and make their average the background."""
        most = max(1, MOST_BACKGROUND_SAMPLES // math.prod(self.description.radar.frame_shape))
        frames = self.capture_length(requested, min(_BACKGROUND_FRAMES, most))
        if frames > most:
            raise InputError(f"frames: at most {most} of this radar's fit in a background")
        with self.runner.capture(frames) as blocks:
            raw = join(list(blocks))
        try:
            background = self.chain.uncalibrated.processor.measure_background(
                raw.samples, flags=raw.flags
            )
        except USER_ERRORS as error:
            raise ConflictError(f"no background was taken: {error}") from error
        self.set_background(background, actor, self.runner.pipeline.drift)

    def set_background(
        self, background: NDArray[np.complex64] | None, actor: str, drift: DriftState | None = None
    ) -> None:
        """Store and apply a background, or with None remove it. ``drift`` is that of its frames."""
        with self._change_lock:
            chain = self._prepare(
                background=background, background_drift=drift, sky_background=False
            )
            with self.database.transaction():
                store_background(self.state, chain)
                action = "clear_background" if background is None else "background"
                self.database.audit(actor, self.id, action, settings_id=chain.setup.settings_id)
            self.runner.intake.switch(chain)

    def put_housekeeping(self, values: Mapping[str, float | None], time_ns: int | None) -> None:
        """Take housekeeping readings for the frames that follow. Frames that wait go first."""
        with self.runner.intake.between_frames():
            self.runner.housekeeping.put(values, time_ns)

    def _report_damage(self, message: str) -> None:
        self.events.emit_rarely(self.id, "alarm", "damaged", message)

    def _prepare(self, **changes: Any) -> Chain:
        """Return the chain for the present setup with these changes, which checks them."""
        return self.runner.pipeline.prepare(dataclasses.replace(self.setup, **changes))

    def scene(self) -> Scene:
        return self._simulator().scene

    def set_scene(self, scene: Scene, actor: str) -> None:
        with as_input_error():
            self._simulator().scene = scene
        self.database.audit(actor, self.id, "scene")

    def _simulator(self) -> Simulator:
        if self.simulator is None:
            raise ConflictError(f"radar {self.id} is not a simulator, so it has no scene to set")
        return self.simulator

    def recording(self) -> RecorderStatus | None:
        """Return the status of the present recording, or of the last, or None if there was none."""
        return self.recorder.status

    def start_recording(self, name: str, actor: str, resume: bool = True) -> RecorderStatus:
        return self.recorder.start(name, actor, resume)

    def rotate_recording(self) -> RecorderStatus:
        return self.recorder.rotate()

    def stop_recording(self, actor: str) -> RecorderStatus:
        return self.recorder.stop(actor)


def _span(values: NDArray[np.float64]) -> Span:
    return Span(first=float(values[0]), last=float(values[-1]), count=len(values))
