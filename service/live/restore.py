"""Works out the setup that a radar starts with, from the database and from its configuration.

The service calls :func:`restore` as it builds each radar. Both the configuration and an operator
can choose the processing and the calibration, and the later choice wins. So the database remembers
what the configuration said at the last start, and the configuration counts only where it differs
from that. A stored part that does not suit the radar is set aside with an alarm, and the radar
starts without it.
"""

from __future__ import annotations

import dataclasses
from pathlib import Path

from ...calib import Calibration
from ..core.description import Description
from ..core.errors import InputError
from ..core.processing_options import Processing
from ..core.schema import validate
from ..core.setup import DriftState, Setup
from ..core.user_errors import USER_ERRORS
from ..io.calibration_file import load_calibration
from ..processing import Chain, Pipeline
from ..store import Calibrations, Database, RadarState
from .config import RadarConfig
from .supervision.events import Events


def restore(
    config: RadarConfig, description: Description, folder: Path, database: Database, events: Events
) -> Pipeline:
    """Return the radar's pipeline, with its processing, background and calibration restored.

    ``folder`` is where the configuration's relative paths start.
    """
    state, calibrations = RadarState(database, config.id), Calibrations(database, config.id)
    pipeline = Pipeline(description, Setup(description.processing), config.threads)
    with database.transaction():
        _forget_processing_if_reconfigured(description, state)
        parts = {
            "processing": _apply_processing,
            "background": _apply_background,
            "drift": _apply_drift,
        }
        for part, apply in parts.items():
            try:
                apply(pipeline, state)
            except USER_ERRORS as error:
                events.emit(config.id, "alarm", "set_aside", _not_in_use(part, error))

        if config.calibration is not None:
            _activate_if_new(
                _load_checked(folder / config.calibration, pipeline), state, calibrations
            )
        active = calibrations.current()
        if active.calibration_id is not None:
            try:
                calibration = calibrations.get(active.calibration_id)
                pipeline.change(dataclasses.replace(pipeline.chain.setup, calibration=calibration))
            except USER_ERRORS as error:
                calibrations.append(active, None, "service")
                # This alarm stands until an operator acts, since every result is uncalibrated.
                message = _not_in_use(f"calibration {active.calibration_id}", error)
                events.raise_alarm(config.id, "set_aside", message)
    return pipeline


def _not_in_use(part: str, error: Exception) -> str:
    return f"the stored {part} is not in use: {error}"


def _forget_processing_if_reconfigured(description: Description, state: RadarState) -> None:
    """Drop an operator's processing settings if the configured ones have changed since."""
    configured = description.processing.model_dump(mode="json", exclude_defaults=True)
    if state.get("configured_processing") != configured:
        state.set("configured_processing", configured)
        state.set("processing", None)


def _apply_processing(pipeline: Pipeline, state: RadarState) -> None:
    """Give the pipeline the processing settings that an operator chose, if there are any."""
    if (stored := state.get("processing")) is not None:
        processing = validate(Processing, stored, "processing")
        pipeline.change(dataclasses.replace(pipeline.chain.setup, processing=processing))


def _apply_background(pipeline: Pipeline, state: RadarState) -> None:
    """Give the pipeline any stored background, unless the radar's settings have changed since."""
    if (background := state.get_array("background")) is None:
        return
    then, now = state.get("background_settings"), pipeline.chain.description.settings()
    if then is None or any(now.get(name) != value for name, value in then.items()):
        raise InputError("it was measured with other radar settings")
    setup = dataclasses.replace(
        pipeline.chain.setup,
        background=background,
        background_drift=DriftState.from_json(state.get("background_drift")),
        sky_background=bool(state.get("sky_background")),
    )
    pipeline.change(setup)


def store_background(state: RadarState, chain: Chain) -> None:
    """Store a chain's background for :func:`restore`, or remove it. Call this in a transaction."""
    setup = chain.setup
    state.set_array("background", setup.background)
    state.set("background_settings", chain.description.settings())
    state.set("background_drift", setup.background_drift and setup.background_drift.to_json())
    state.set("sky_background", setup.sky_background or None)


def _apply_drift(pipeline: Pipeline, state: RadarState) -> None:
    """Give the pipeline what the reference reflector last showed, if that is stored."""
    pipeline.drift = DriftState.from_json(state.get("drift"))


def _activate_if_new(
    calibration: Calibration, state: RadarState, calibrations: Calibrations
) -> None:
    """Store and activate the configured calibration, unless it was configured last time too."""
    if state.get("configured_calibration") != calibration.id:
        state.set("configured_calibration", calibration.id)
        calibrations.add(calibration, "configuration")
        calibrations.append(calibrations.current(), calibration.id, "configuration")


def _load_checked(path: Path, pipeline: Pipeline) -> Calibration:
    """Read a calibration file, and refuse it by its path if it does not suit the radar."""
    calibration = load_calibration(path)
    try:
        pipeline.prepare(dataclasses.replace(pipeline.chain.setup, calibration=calibration))
    except USER_ERRORS as error:
        raise InputError(f"{path}: {error}") from error
    return calibration
