"""The keys of a ``zeromq`` source that say what its flowgraph sends."""

from __future__ import annotations

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.file_layout import BinaryLayout
from ...core.schema import Schema, validate

# GNU Radio's names. NumPy would read "complex", "float" and "int" as twice as wide.
_GNU_RADIO_TYPES = {"complex": "<c8", "float": "<f4", "int": "<i4", "short": "<i2", "byte": "i1"}


class FlowgraphConfig(Schema):
    """The type and the order of a flowgraph's samples, and the meaning of its tags."""

    dtype: str = Field(
        "complex", validate_default=True, description="GNU Radio's name, or NumPy's: \"<i2\"."
    )
    iq: bool = Field(False, description="Each sample is two values, I then Q.")
    vector_length: int = Field(1, ge=1, description="The sink's: values of dtype in one item.")
    interleaved: bool = Field(True, description="The channels take turns, sample by sample.")
    tags: bool | None = Field(None, description="The sink's Pass Tags. Default: told from it.")
    rx_time: Literal["clock", "bursts", "ignore"] = Field(
        "clock", description="A jump in it is a loss, a pause before a frame, or nothing."
    )
    resampled: bool = Field(False, description="The flowgraph changes the receiver's rate.")

    @field_validator("dtype")
    @classmethod
    def _numeric(cls, text: str) -> str:
        spelling = _GNU_RADIO_TYPES.get(text.strip().lower(), text)
        return validate(BinaryLayout, {"dtype": spelling}, "the stream").dtype

    @model_validator(mode="after")
    def _iq_needs_real_values(self) -> Self:
        if self.iq and np.dtype(self.dtype).kind == "c":
            raise InputError("iq pairs real values, but dtype is complex already")
        return self
