"""The ``source`` table of a radar in the service's configuration."""

from __future__ import annotations

from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ..layout import BinaryLayout
from ..schema import Schema, validate

# GNU Radio's names. NumPy would read "complex", "float" and "int" as twice as wide.
_GNU_RADIO_TYPES = {"complex": "<c8", "float": "<f4", "int": "<i4", "short": "<i2", "byte": "i1"}


class ReplayConfig(Schema):
    """A recording, played as if it were live."""

    kind: Literal["replay"] = "replay"
    path: Path | tuple[Path, ...] = Field(description="One file, or one for each channel.")
    loop: bool = True
    speed: float = Field(1.0, ge=0, description="Times real time; 0: as fast as it is read.")
    recorded_setups: bool = Field(
        True, description="Process it as it was live, rather than with this radar's own setup."
    )

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path if isinstance(self.path, tuple) else (self.path,)

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not self.paths:
            raise ValueError("path names no file")
        return self


class LiveConfig(Schema):
    simulated: bool = Field(False, description="Marks everything from this source as such.")


class IngestConfig(LiveConfig):
    """Frames that a client pushes to ``/v1/radars/{id}/ingest``."""

    kind: Literal["ingest"] = "ingest"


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


class FolderConfig(LiveConfig):
    """A folder into which an instrument saves its captures."""

    kind: Literal["folder"] = "folder"
    path: Path
    pattern: str | tuple[str, ...] = Field(
        "*", description='Such as "*.wfm"; or one for each channel: ["C1*.trc", "C2*.trc"].'
    )
    settle_s: float = Field(1.0, gt=0, description="A file is whole when unchanged for so long.")
    existing: bool = Field(True, description="Read the files that are there at the first start.")

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.pattern if isinstance(self.pattern, tuple) else (self.pattern,)

    @model_validator(mode="after")
    def _pairable(self) -> Self:
        if not self.patterns or any("/" in pattern for pattern in self.patterns):
            raise ValueError('pattern is for names of files in the folder, such as "*.csv"')
        if len({pattern.lower() for pattern in self.patterns}) < len(self.patterns):
            raise ValueError("two channels have the same pattern")
        if len({(pattern.count("*"), pattern.count("?")) for pattern in self.patterns}) > 1:
            raise ValueError(
                "the channels' patterns need the same wildcards: "
                "files belong to one capture when these stand for the same text"
            )
        return self


SourceConfig = ReplayConfig | IngestConfig | ZeromqConfig | FolderConfig
