"""The schema of a positioner's status, as ``GET /v1/radars/{id}/positioner`` gives it.

``Positioner.status`` fills it in. The released field names call a pass of the programme a "run",
and a pointing's place in the programme a "step".
"""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from pydantic import Field

from ...core.schema import Schema
from ...sources.instruments.rotator import Pointing

ReportedState = Literal["connecting", "still", "moving", "measuring", "waiting", "fault"]


class PositionerStatus(Schema):
    """Where a radar's antenna points, and how far its programme has come."""

    state: ReportedState = Field(
        description=(
            "What the positioner is doing. An antenna at rest is `measuring` during a pass, "
            "`waiting` between passes, and `still` while the programme is off."
        )
    )
    detail: str = Field(description="The fault, if there is one.")
    running: bool = Field(description="Whether the programme is on, in a pass or between two.")
    simulated: bool = Field(description="Whether the rotator is a simulated one.")
    pointing_deg: Pointing | None = Field(
        description=(
            "The measured azimuth and elevation, or null while the rotator is out of reach."
        )
    )
    goal_deg: Pointing | None = Field(
        description=(
            "The azimuth and elevation that the antenna was sent to, or null if it has no goal."
        )
    )
    step: int | None = Field(
        description=(
            "The present pointing's place in the programme, from 0. It is null outside a pass."
        )
    )
    steps: int = Field(description="The number of pointings in the programme.")
    looks_down: bool = Field(
        description="Whether every pointing of the programme is below the horizon."
    )
    frames_left: int | None = Field(
        description="The frames still to be taken at this pointing, while it is measuring."
    )
    runs: int = Field(description="The number of passes completed since the service started.")
    next_run: datetime | None = Field(
        description="When the next pass is due, while the programme waits for it."
    )
