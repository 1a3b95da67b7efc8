"""The tables of ``radar.toml`` that say how its files are laid out."""

from __future__ import annotations

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictInt, field_validator

from .schema import Schema

Channel = Annotated[StrictInt, Field(ge=1)] | str
"""A channel of a file: its name, or its place among the file's channels, from 1."""


class BinaryLayout(Schema):
    """``[binary]``: a file of plain frames, each in the order of the radar's ``frame_shape``."""

    dtype: str = Field(description='As NumPy spells it: "<i2", "u1", ">f4", "<c8".')
    file_header_bytes: int = Field(0, ge=0)
    file_footer_bytes: int = Field(0, ge=0)
    frame_header_bytes: int = Field(0, ge=0)
    frame_footer_bytes: int = Field(0, ge=0)
    iq: bool = Field(False, description="Each sample is two values, I then Q.")
    interleaved: bool | None = Field(
        None, description="The channels take turns, sample by sample. Default: if continuous."
    )

    @field_validator("dtype")
    @classmethod
    def _numeric(cls, text: str) -> str:
        # "I2" is no NumPy type, so that folding the case cannot change a valid one's meaning.
        spelling = text.strip().lower() if len(text.strip("<>=| ")) > 1 else text
        try:
            if np.dtype(spelling).kind in "iufc":
                return spelling
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError(f'{text!r} is not a type of sample, such as "<i2", "u1", ">f4" or "<c8"')


class Ports(Schema):
    """The network analyser's ports, from 1, that lead to the h and the v antenna."""

    h: int | None = Field(None, ge=1)
    v: int | None = Field(None, ge=1)


class InputLayout(Schema):
    """``[input]``: what a file does not say about itself."""

    format: str | None = Field(None, description="Default: told from the file.")
    simulated: bool = Field(False, description="Marks everything made from the file as such.")
    drop_partial_frame: bool = Field(False, description="Keep the whole frames of a cut file.")

    channels: tuple[Channel, ...] | None = Field(
        None, min_length=1, description="The file's channels, in the order of the radar's."
    )
    iq: bool = Field(False, description="The channels come in pairs, I then Q.")
    skip_samples: int = Field(0, ge=0, description="Before the first pulse of each segment.")
    period_samples: int | None = Field(
        None, ge=1, description="From one pulse or sweep to the next. Default: no pause."
    )
    sync_channel: Channel | None = Field(None, description="Its edges start the sweeps.")
    sync_edge: Literal["rising", "falling", "both"] = "rising"
    sync_marks: Literal["sweep", "frame"] = Field("sweep", description="What an edge starts.")

    decimal: Literal[".", ","] | None = Field(None, description="CSV. Default: told from it.")
    variable: str | None = Field(None, description="The array in a .mat file.")
    axes: tuple[str, ...] | None = Field(
        None, description='The order of an array\'s axes, as in ["sample", "channel", "frame"].'
    )
    transmit_ports: Ports | None = None
    receive_ports: Ports | None = Field(None, description="Default: the transmit ports.")
