"""The tables ``[binary]`` and ``[input]`` of ``radar.toml``, which say how files are laid out.

Both tables are part of a radar's ``Description``. The readers in ``io`` use them to find the
samples, the channels and the frames in a file that does not describe those itself. A key is ignored
for a file that it does not concern.

The upper bounds on the fields are chosen to lie far past any real instrument's values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, StrictInt, model_validator

from .errors import InputError
from .housekeeping import MOST_SENSORS, SensorName
from .schema import Schema

Channel = Annotated[StrictInt, Field(ge=1)] | str
"""A channel of a file: its name, or its place among the file's channels, counted from 1."""


def _numeric_type(text: str) -> str:
    """Return the spelling of a numeric NumPy type, and refuse any other text."""
    # Case matters in a one-letter code, such as "H" against "h". A longer one such as "I2" is no
    # numeric type in capitals, so lower case cannot change a valid spelling's meaning.
    spelling = text.strip().lower() if len(text.strip("<>=| ")) > 1 else text
    try:
        if np.dtype(spelling).kind in "iufc":
            return spelling
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(f'{text!r} is not a type of sample, such as "<i2", "u1", ">f4" or "<c8"')


_NumericType = Annotated[str, AfterValidator(_numeric_type)]


class HeaderField(Schema):
    """One housekeeping value in each frame's header. It is ``stored * scale + offset``."""

    byte: int = Field(ge=0, description="Where the number starts in the frame's header, from 0.")
    dtype: _NumericType = Field(
        description='The type of the stored number, as NumPy spells it: "<f4", ">i2" or "u1".'
    )
    scale: float = Field(1, description="The factor by which the stored number is multiplied.")
    offset: float = Field(0, description="What is added to the number after it has been scaled.")


class BinaryLayout(Schema):
    """``[binary]``: a file of plain frames, each in the order of the radar's ``frame_shape``."""

    dtype: _NumericType = Field(
        description='The type of each stored number, as NumPy spells it: "<i2", "u1", ">f4" or '
        '"<c8".'
    )
    file_header_bytes: int = Field(
        0, ge=0, description="The bytes to skip at the start of the file."
    )
    file_footer_bytes: int = Field(0, ge=0, description="The bytes to skip at the end of the file.")
    frame_header_bytes: int = Field(
        0,
        ge=0,
        description="The bytes to skip before each frame, or before each burst of a radar board.",
    )
    frame_footer_bytes: int = Field(
        0,
        ge=0,
        description="The bytes to skip after each frame, or after each burst of a radar board.",
    )
    iq: bool = Field(
        False, description="Whether each sample is stored as two numbers, I and then Q."
    )
    interleaved: bool | None = Field(
        None,
        description="Whether the channels take turns, sample by sample. By default they do in a "
        "continuous record, and do not in a file of frames.",
    )
    iq_group: int | None = Field(
        None,
        ge=1,
        le=1 << 22,
        description="How many I values are stored together, before as many Q values. The default "
        "is 1.",
    )
    receivers: int | None = Field(
        None,
        ge=1,
        le=64,
        description='The number of receivers of a radar board, which is the length of "receiver" '
        "in [input] axes.",
    )
    housekeeping: dict[SensorName, HeaderField] | None = Field(
        None,
        max_length=MOST_SENSORS,
        description="The housekeeping values in each frame's header, such as a temperature, by "
        "the names that they are to have.",
    )

    @model_validator(mode="after")
    def _check_header_fields(self) -> Self:
        for name, field in (self.housekeeping or {}).items():
            dtype = np.dtype(field.dtype)
            if dtype.kind == "c":
                raise InputError(f"housekeeping.{name} must be a real number, not {field.dtype}")
            if (end := field.byte + dtype.itemsize) > self.frame_header_bytes:
                raise InputError(
                    f"housekeeping.{name} needs a frame header of {end} bytes or more, but "
                    f"frame_header_bytes is {self.frame_header_bytes}. Its byte counts from the "
                    "start of each frame's header"
                )
        return self


class Ports(Schema):
    """The ports of a vector network analyser (VNA) that lead to the h and the v antenna."""

    h: int | None = Field(
        None, ge=1, description="The port of the horizontal antenna, counted from 1."
    )
    v: int | None = Field(
        None, ge=1, description="The port of the vertical antenna, counted from 1."
    )
    loop: int | None = Field(
        None,
        ge=1,
        description="The port of the internal loop, counted from 1. Among transmit_ports it is "
        "needed only if the loop is not driven by each antenna's own port.",
    )


class InputLayout(Schema):
    """``[input]``: what a file does not say about itself."""

    format: str | None = Field(
        None,
        description='The format of the file, such as "csv" or "binary". By default it is '
        "recognised from the first bytes, and then from the name.",
    )
    simulated: bool = Field(
        False,
        description="Whether the samples are simulated. Every result made from them then says so.",
    )
    drop_partial_frame: bool = Field(
        False,
        description="Whether to keep the whole frames of a truncated file, instead of refusing "
        "the file.",
    )

    channels: tuple[Channel, ...] | None = Field(
        None,
        min_length=1,
        description="Which of the file's channels to use, in the order of the radar's channels. "
        "Each is a name, or a place counted from 1.",
    )
    iq: bool = Field(False, description="Whether the file's channels come in pairs, I and then Q.")
    skip_samples: int = Field(
        0,
        ge=0,
        description="The samples to skip before the first pulse of the record or of each "
        "segment, or after each sync edge.",
    )
    period_samples: int | None = Field(
        None,
        ge=1,
        description="The samples from the start of one pulse or sweep to the start of the next. "
        "By default they follow each other without a pause.",
    )
    sync_channel: Channel | None = Field(
        None, description="The channel that holds a square wave whose edges start the sweeps."
    )
    sync_edge: Literal["rising", "falling", "both"] = Field(
        "rising", description='Which edges of sync_channel count. Use "both" for triangular sweeps.'
    )
    sync_marks: Literal["sweep", "frame"] = Field(
        "sweep", description="Whether each edge of sync_channel starts a sweep or a whole frame."
    )

    chirps_per_burst: int | None = Field(
        None,
        ge=1,
        description="The chirps that a radar board takes between two pauses. The default is the "
        "length of the chirp axis.",
    )
    burst_interval_s: float | None = Field(
        None,
        gt=0,
        lt=1e6,
        description="The time from the start of one burst to the start of the next.",
    )
    triggered: bool | None = Field(
        None,
        description="For SigMF: true if each capture was triggered separately, and false if "
        "samples were lost between captures. By default that is inferred from the file.",
    )
    ignore_dates: bool | None = Field(
        None,
        description="For SigMF: whether to ignore the dates of the captures after the first, so "
        "that they are not taken as a sign of lost samples.",
    )
    utc_offset_h: float | None = Field(
        None,
        ge=-14,
        le=14,
        description="The hours by which the instrument's clock is ahead of UTC. With it, that "
        "clock can date the frames.",
    )

    signed_bits: int | None = Field(
        None,
        ge=2,
        le=32,
        description="The width in bits of signed samples that are stored in an unsigned type.",
    )
    pairs: Literal["ri", "db", "ma"] | None = Field(
        None,
        description="For a network analyser's CSV whose headings do not say: whether each pair "
        'of columns is real and imaginary ("ri"), dB and degrees ("db"), or magnitude and '
        'degrees ("ma").',
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark of a CSV file. By default it is inferred from the file."
    )
    variable: str | None = Field(
        None,
        description="The name of the array to read from a .mat file. The default is the largest.",
    )
    axes: tuple[str, ...] | None = Field(
        None,
        description='The order of the axes of a stored array, as in ["sample", "channel", '
        '"frame"].',
    )
    transmit_ports: Ports | None = Field(
        None, description="The network analyser's ports that lead to the transmit antennas."
    )
    receive_ports: Ports | None = Field(
        None,
        description="The network analyser's ports that lead to the receive antennas. The default "
        "is transmit_ports.",
    )

    def ports(
        self, transmit: Sequence[str], channels: Sequence[str]
    ) -> tuple[list[int], list[int]]:
        """Return a VNA's driven ports and its receiving ports for these polarizations, from 0."""
        return (
            _ports(self.transmit_ports, transmit, "transmit_ports"),
            _ports(self.receive_ports or self.transmit_ports, channels, "receive_ports"),
        )

    def trace_ports(
        self, transmit: Sequence[str], channels: Sequence[str]
    ) -> list[tuple[int, int]]:
        """Return the receiving and the driven port, from 0, of each trace of a frame in turn."""
        driven, receiving = self.ports(transmit, channels)
        loop = self.transmit_ports and self.transmit_ports.loop
        return [
            (into, loop - 1 if loop and name == "loop" else out)
            for out in driven
            for name, into in zip(channels, receiving, strict=True)
        ]


def _ports(ports: Ports | None, polarizations: Sequence[str], key: str) -> list[int]:
    """Return the port of each polarization, counted from 0. ``key`` names the table in errors."""
    # A channel that the radar does not use may read any port, so it is given the first.
    numbers = [getattr(ports, name, None) if name != "unused" else 1 for name in polarizations]
    known = [number - 1 for number in numbers if number is not None]
    if len(known) < len(numbers):
        loop = ", loop = 3" if "loop" in polarizations else ""
        raise InputError(
            f"a network analyser needs the port of each of {', '.join(polarizations)}: under "
            f"[input], write {key} = {{ h = 1, v = 2{loop} }} with your own ports"
        )
    if len(set(known)) < len(known) and "unused" not in polarizations:
        shared = (name for name, n in zip(polarizations, known, strict=True) if known.count(n) > 1)
        twice = " and ".join(sorted(shared))
        raise InputError(f"[input] {key} gives {twice} the same port")
    return known
