"""The tables of ``radar.toml`` that say how its files are laid out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictInt, field_validator

from .errors import InputError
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
    iq_group: int | None = Field(
        None, ge=1, le=1 << 22, description="So many I values, then as many Q. Default: 1."
    )
    receivers: int | None = Field(
        None, ge=1, le=64, description='The length of "receiver" in [input] axes.'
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
        raise InputError(f'{text!r} is not a type of sample, such as "<i2", "u1", ">f4" or "<c8"')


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

    chirps_per_burst: int | None = Field(
        None, ge=1, description="Between two pauses. Default: the length of the chirp axis."
    )
    burst_interval_s: float | None = Field(
        None, gt=0, lt=1e6, description="From the start of one burst to the start of the next."
    )
    triggered: bool | None = Field(
        None, description="SigMF: each capture starts afresh, and no samples were lost."
    )
    ignore_dates: bool | None = Field(None, description="SigMF: later dates show no losses.")
    utc_offset_h: float | None = Field(
        None, ge=-14, le=14, description="Of an instrument's clock, so that it can date frames."
    )

    signed_bits: int | None = Field(
        None, ge=2, le=32, description="The width of signed samples that are stored as unsigned."
    )
    pairs: Literal["ri", "db", "ma"] | None = Field(
        None, description="An analyser's CSV: what its unlabelled pairs of columns are."
    )
    decimal: Literal[".", ","] | None = Field(None, description="CSV. Default: told from it.")
    variable: str | None = Field(None, description="The array in a .mat file.")
    axes: tuple[str, ...] | None = Field(
        None, description='The order of an array\'s axes, as in ["sample", "channel", "frame"].'
    )
    transmit_ports: Ports | None = None
    receive_ports: Ports | None = Field(None, description="Default: the transmit ports.")

    def ports(
        self, transmit: Sequence[str], channels: Sequence[str]
    ) -> tuple[list[int], list[int]]:
        """The analyser's driven and receiving ports, from 0, for these polarizations."""
        return (
            _ports(self.transmit_ports, transmit, "transmit_ports"),
            _ports(self.receive_ports or self.transmit_ports, channels, "receive_ports"),
        )


def _ports(ports: Ports | None, polarizations: Sequence[str], key: str) -> list[int]:
    """A channel that the radar does not use may read any."""
    numbers = [getattr(ports, name, None) if name != "unused" else 1 for name in polarizations]
    known = [number - 1 for number in numbers if number is not None]
    if len(known) < len(numbers):
        raise InputError(
            f"a network analyser needs the port of each of {', '.join(polarizations)}: under "
            f"[input], write {key} = {{ h = 1, v = 2 }} with your own ports"
        )
    if len(set(known)) < len(known) and "unused" not in polarizations:
        raise InputError(f"[input] {key} gives h and v the same port")
    return known
