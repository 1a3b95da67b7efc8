"""The ``[processing]`` table: the settings that an operator may change while the radar runs."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from .schema import Schema


class Gate(Schema):
    """A span of range to keep (``pass``) or to remove (``stop``)."""

    start_m: float
    stop_m: float
    mode: Literal["pass", "stop"] = "pass"


class Processing(Schema):
    """What an operator may change while the radar runs. The names are the processors' own."""

    window: str = Field("hann", max_length=40, description='Such as "hann" or "kaiser 6".')
    padding: int = Field(1, ge=1, le=16, description="Range cells per resolution cell.")
    average: int = Field(1, ge=1, le=4096, description="Frames in each coherent average.")
    compression: Literal["division", "matched"] = Field("division", description="Chirp only.")
    range_law: Literal["off", "inverse", "inverse_square"] | None = Field(
        None, description="The loss to take out. Unset: the calibration's own, or else off."
    )
    doppler: bool = Field(False, description="A dwell of `average` frames gives velocity.")
    suppress_fixed: bool = Field(False, description="Doppler mode only.")
    gate: Gate | None = None
    subtract_background: bool = Field(True, description="If a background has been measured.")
    drop_bursts: bool = Field(True, description="Leave frames with interference out of averages.")
    permittivity: float = Field(
        1.0, ge=1, le=100, description="Relative, of the ice or snow that ranges are measured in."
    )
    surface_m: float = Field(0.0, ge=0, description="The range at which that medium begins.")
