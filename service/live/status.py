"""What the service says of a radar."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from ..core.processing_options import Processing
from ..core.schema import Schema
from ..sources.base import SourceState
from .recording.recorder import RecorderStatus
from .supervision.events import Event
from .supervision.health import Health


class SourceStatus(Schema):
    kind: str
    state: SourceState
    detail: str
    instrument: dict[str, Any] | None = Field(None, description="Its identity and settings.")


class Counters(Schema):
    """Frames since the service started. ``lost`` and ``overrun`` reach clients as ``dropped``."""

    received: int
    lost: int = Field(description="Missing from the source's own sequence.")
    overrun: int = Field(description="Received, but dropped because processing was behind.")
    clipped: int = Field(description="With a sample at the digitiser's limit.")
    bad_time: int = Field(0, description="Stamped backwards, or at an implausible time.")
    damaged: int = Field(0, description="Read from a recording, and failing their checksums.")
    interference: int = Field(0, description="Bursts that an averaged product has left out.")
    faults: int = Field(description="Errors of the source; each is also an event.")
    next_sequence: int


class Span(Schema):
    """Evenly spaced values."""

    first: float
    last: float
    count: int


class RadarStatus(Schema):
    id: str
    name: str
    kind: str
    run: str = Field(description="Changes when frames are numbered afresh.")
    simulated: bool = Field(description="The samples, or the calibration, come from a simulator.")
    has_scene: bool = Field(description="An operator can place targets before it.")
    has_positioner: bool = False
    removable: bool = Field(description="Made over HTTP to replay a recording.")
    source: SourceStatus
    frame_rate_hz: float = Field(description="As measured over the last seconds.")
    counters: Counters
    clients: int
    calibration_id: str | None
    scale: str = Field(description="target, area, relative or raw.")
    warnings: tuple[str, ...] = Field((), description="What casts doubt on all its results.")
    warning_codes: tuple[str, ...] = Field((), description="The stable code of each warning.")
    uncertainty: dict[str, Any] | None = Field(None, description="The calibration's, at 95 %.")
    settings_id: str
    processing: Processing
    has_background: bool
    health: Health
    alarms: tuple[Event, ...] = Field((), description="Those that stand now.")
    recording: RecorderStatus | None = Field(description="The present recording, or the last.")
    range_m: Span = Field(description="As products give it; closer spaced inside a medium.")
    frequency_hz: Span
    description: dict[str, Any] = Field(description="The keys of its radar.toml.")

    @property
    def degraded(self) -> bool:
        failed = self.recording is not None and self.recording.state == "failed"
        return failed or bool(self.alarms) or self.source.state == "reconnecting"
