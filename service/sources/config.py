"""The ``source`` table of a radar that is fed over ZeroMQ."""

from __future__ import annotations

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ..layout import BinaryLayout
from ..schema import validate
from .base import LiveConfig, Place, Source

# GNU Radio's names. NumPy would read "complex", "float" and "int" as twice as wide.
_GNU_RADIO_TYPES = {"complex": "<c8", "float": "<f4", "int": "<i4", "short": "<i2", "byte": "i1"}


class ZeromqConfig(LiveConfig):
    """A ZMQ PUB Sink or ZMQ PUSH Sink of GNU Radio, or anything that sends plain samples."""

    kind: Literal["zeromq"] = "zeromq"
    address: str = Field(pattern=r"^(tcp://[^*\s]+:\d{1,5}|ipc://.+)$")
    socket: Literal["sub", "pull"] = Field("sub", description="For a PUB or for a PUSH sink.")
    topic: str = Field("", description="The PUB sink's filter key.")
    dtype: str = Field("complex", description="GNU Radio's name, or NumPy's such as \"<i2\".")
    iq: bool = Field(False, description="Each sample is two values, I then Q.")
    vector_length: int = Field(1, ge=1, description="The sink's: values of dtype in one item.")
    interleaved: bool = Field(True, description="The channels take turns, sample by sample.")
    tags: bool | None = Field(None, description="The sink's Pass Tags. Default: told from it.")

    @field_validator("dtype")
    @classmethod
    def _numeric(cls, text: str) -> str:
        spelling = _GNU_RADIO_TYPES.get(text.strip().lower(), text)
        return validate(BinaryLayout, {"dtype": spelling}, "the stream").dtype

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.iq and np.dtype(self.dtype).kind == "c":
            raise ValueError("iq pairs real values, but dtype is complex already")
        if self.topic and self.socket != "sub":
            raise ValueError('only socket = "sub" has a topic')
        return self

    def open(self, place: Place) -> Source:
        from .zeromq import ZeromqSource

        return ZeromqSource(self, place.description)
