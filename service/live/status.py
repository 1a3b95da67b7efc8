"""The schema of a radar's status, as ``GET /v1/radars/{id}`` gives it.

``RadarController.status`` fills it in. The same status goes to stream clients that ask for it, to
the Prometheus metrics, and to relays.
"""

from __future__ import annotations

from typing import Any

from pydantic import Field

from ..core.processing_options import Processing
from ..core.schema import Schema
from ..sources.base import SourceState
from .recording.recorder import RecorderStatus
from .supervision.events import Event
from .supervision.health import Health
from .supervision.housekeeping import SensorStatus


class SourceStatus(Schema):
    """The state of a radar's source of frames."""

    kind: str = Field(description="The kind of source, as the configuration names it.")
    state: SourceState = Field(
        description=(
            "Whether the source waits for its first frames, streams, is reconnecting, or has ended."
        )
    )
    detail: str = Field(description="Why the source is in that state. It may be empty.")
    instrument: dict[str, Any] | None = Field(
        None, description="The instrument's identity and settings, if the source reads one."
    )


class Counters(Schema):
    """Counts since the service started. Clients see `lost` and `overrun` frames as `dropped`."""

    received: int = Field(description="Frames that came from the source.")
    lost: int = Field(
        description="Frames that never came, judged by jumps in the source's numbers."
    )
    overrun: int = Field(
        description="Frames that came, but were dropped because processing was behind."
    )
    clipped: int = Field(description="Frames that have a sample at the digitiser's limit.")
    bad_time: int = Field(0, description="Frames whose timestamp runs backwards or is implausible.")
    damaged: int = Field(0, description="Frames from a recording that fail their checksums.")
    interference: int = Field(
        0, description="Frames that an averaged product left out, as RFI or a passing target."
    )
    faults: int = Field(
        description="Errors of the source or of processing, which are also reported as events."
    )
    next_sequence: int = Field(
        description="The number that the next frame will have if none is lost."
    )


class Span(Schema):
    """An axis of evenly spaced values."""

    first: float = Field(description="The first value.")
    last: float = Field(description="The last value.")
    count: int = Field(description="The number of values.")


class RadarStatus(Schema):
    """The present state of one radar."""

    id: str = Field(description="The radar's id, as it appears in URLs.")
    name: str = Field(description="The radar's name, for people to read.")
    kind: str = Field(description="The kind of radar, such as `chirp` or `fmcw`.")
    run: str = Field(description="A name that changes whenever the frames' numbers start again.")
    simulated: bool = Field(
        description="Whether the samples, or the calibration, come from a simulator."
    )
    has_scene: bool = Field(
        description="Whether an operator can place simulated targets before the radar."
    )
    has_positioner: bool = Field(False, description="Whether a positioner points the antenna.")
    removable: bool = Field(
        description="Whether the radar was made over HTTP to replay a recording."
    )
    source: SourceStatus = Field(description="The state of the radar's source of frames.")
    frame_rate_hz: float = Field(
        description="The frames received a second, over the last few seconds."
    )
    counters: Counters = Field(description="Counts of frames and faults since the service started.")
    clients: int = Field(description="The number of clients that have a stream of this radar open.")
    calibration_id: str | None = Field(
        description="The active calibration's id, or null if there is none."
    )
    scale: str = Field(
        description=(
            "What the matrices are scaled to: `target` or `area` for absolute levels per target "
            "or per unit area, `relative` if only ratios are calibrated, or `raw`."
        )
    )
    warnings: tuple[str, ...] = Field(
        (), description="Sentences that cast doubt on all the radar's results."
    )
    warning_codes: tuple[str, ...] = Field((), description="The stable code of each warning.")
    uncertainty: dict[str, Any] | None = Field(
        None, description="The calibration's uncertainty budget, at 95 %, if it has one."
    )
    settings_id: str = Field(
        description="An id that changes with the processing settings or the background."
    )
    processing: Processing = Field(description="The processing settings that are in force.")
    has_background: bool = Field(description="Whether the setup includes a measured background.")
    health: Health = Field(description="Whether the active calibration can still be trusted.")
    housekeeping: dict[str, SensorStatus] = Field(
        default_factory=dict, description="The latest reading of each housekeeping value, by name."
    )
    alarms: tuple[Event, ...] = Field((), description="The alarms that stand, oldest first.")
    recording: RecorderStatus | None = Field(
        description="The present recording, or the last one since the service started."
    )
    range_m: Span = Field(
        description="The range axis, as products give it. Its cells are closer inside a medium."
    )
    frequency_hz: Span = Field(description="The radio frequencies at which the radar measures.")
    description: dict[str, Any] = Field(
        description="The radar's description, with the keys of its radar.toml."
    )

    @property
    def degraded(self) -> bool:
        """Whether this radar makes ``/health`` say that the service is degraded."""
        failed = self.recording is not None and self.recording.state == "failed"
        return failed or bool(self.alarms) or self.source.state == "reconnecting"
