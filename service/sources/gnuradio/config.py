"""The keys of a ``zeromq`` source that say what its GNU Radio flowgraph sends.

They give the type and the order of the samples, and the meaning of the time tags. The modules that
decode the messages take this model. ``source.py`` extends it with the keys of the connection.
"""

from __future__ import annotations

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.file_layout import BinaryLayout
from ...core.schema import Schema, validate

# GNU Radio's names for its types. NumPy would read "complex", "float" and "int" as twice as wide.
_GNU_RADIO_TYPES = {"complex": "<c8", "float": "<f4", "int": "<i4", "short": "<i2", "byte": "i1"}


class FlowgraphConfig(Schema):
    """The type and the order of a flowgraph's samples, and the meaning of its tags."""

    dtype: str = Field(
        "complex",
        validate_default=True,
        description="The type of the sink's values, by GNU Radio's name, such as \"short\", or by "
        'NumPy\'s, such as "<i2".',
    )
    iq: bool = Field(False, description="Each sample is a pair of real values, I and then Q.")
    vector_length: int = Field(
        1, ge=1, description="The sink's Vector Length, which is the number of values in one item."
    )
    interleaved: bool = Field(
        True,
        description="The channels take turns, sample by sample. If false, the values are whole "
        "frames in the order of the radar's frame_shape.",
    )
    tags: bool | None = Field(
        None,
        description="Whether the sink has Pass Tags on. By default, the first message shows it.",
    )
    rx_time: Literal["clock", "bursts", "ignore"] = Field(
        "clock",
        description='What a jump in the rx_time tags means: lost samples ("clock"), a pause before '
        'a timed burst of frames ("bursts"), or nothing ("ignore").',
    )
    resampled: bool = Field(
        False, description="The flowgraph changes the sample rate, so rx_rate is not the radar's."
    )

    @field_validator("dtype")
    @classmethod
    def _to_numpy_name(cls, text: str) -> str:
        spelling = _GNU_RADIO_TYPES.get(text.strip().lower(), text)
        return validate(BinaryLayout, {"dtype": spelling}, "the stream").dtype

    @model_validator(mode="after")
    def _iq_needs_real_values(self) -> Self:
        if self.iq and np.dtype(self.dtype).kind == "c":
            raise InputError("iq pairs real values, but dtype is complex already")
        return self
