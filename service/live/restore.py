"""The setup that a radar starts with: what was stored, and what its configuration newly says."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from ...calib import Calibration
from ..core.description import Description
from ..core.errors import InputError
from ..core.processing_options import Processing
from ..core.schema import validate
from ..core.setup import Setup
from ..core.user_errors import USER_ERRORS
from ..io.calibration_file import load_calibration
from ..processing import Pipeline
from ..store import Calibrations, Database, RadarState
from .config import RadarConfig
from .supervision.events import Events


def restore(
    config: RadarConfig, description: Description, folder: Path, database: Database, events: Events
) -> Pipeline:
    """The configuration wins where it changed since the last start; else the operator's choice."""
    state, calibrations = RadarState(database, config.id), Calibrations(database, config.id)
    pipeline = Pipeline(description, Setup(description.processing), config.threads)

    def adopt(**part: object) -> None:
        pipeline.change(dataclasses.replace(pipeline.chain.setup, **part))  # type: ignore[arg-type]

    def set_aside(what: str, why: object) -> None:
        told = f"the stored {what} is not in use: {why}"
        if what.startswith("calibration"):  # every result is now uncalibrated
            events.raise_alarm(config.id, "set_aside", told)
        else:
            events.emit(config.id, "alarm", "set_aside", told)

    with database.transaction():
        configured = description.processing.model_dump(mode="json", exclude_defaults=True)
        if state.get("configured_processing") != configured:
            state.set("configured_processing", configured)
            state.set("processing", None)
        try:
            if (stored := state.get("processing")) is not None:
                adopt(processing=validate(Processing, stored, "processing"))
        except USER_ERRORS as error:
            set_aside("processing", error)

        try:
            if (background := state.get_array("background")) is not None:
                then, now = state.get("background_settings"), description.settings()
                if then is None or any(now.get(name) != value for name, value in then.items()):
                    raise InputError("it was measured with other radar settings")
                adopt(background=background)
        except USER_ERRORS as error:
            set_aside("background", error)

        if config.calibration is not None:
            calibration = _configured(folder / config.calibration, pipeline)
            if state.get("configured_calibration") != calibration.id:
                state.set("configured_calibration", calibration.id)
                calibrations.add(calibration, "configuration")
                calibrations.append(calibrations.current(), calibration.id, "configuration")
        if (active := calibrations.current()).calibration_id is not None:
            try:
                adopt(calibration=calibrations.get(active.calibration_id))
            except USER_ERRORS as error:
                calibrations.append(active, None, "service")
                set_aside(f"calibration {active.calibration_id}", error)
    return pipeline


def _configured(path: Path, pipeline: Pipeline) -> Calibration:
    calibration = load_calibration(path)
    try:
        pipeline.prepare(dataclasses.replace(pipeline.chain.setup, calibration=calibration))
    except USER_ERRORS as error:
        raise InputError(f"{path}: {error}") from error
    return calibration
