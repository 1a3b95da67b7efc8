"""One description of a radar: the keys of ``radar.toml``, which HTTP and Python share.

The radar's own keys are the fields of the classes in ``sinclair.dsp``. The tables are here.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, model_validator

from ...dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SteppedRadar
from ...dsp.capabilities import capabilities_of
from .errors import InputError
from .file_layout import BinaryLayout, InputLayout
from .frames import RawBlock
from .processing_options import Processing
from .programme import Programme
from .pulse_file import inline_pulse
from .schema import Schema, validate
from .support.text import read_toml

Radar = Annotated[
    ChirpRadar | FmcwRadar | SteppedRadar | CoherentOnReceiveRadar, Field(discriminator="kind")
]
_RADAR: TypeAdapter[Radar] = TypeAdapter(Radar)
_LONGEST_SETTING = 200


class Continuous(Schema):
    """The input is one long record, in which the pulses have to be found."""

    first: Literal["h", "v"] = Field(description="The polarization of the first whole pulse.")


class Antenna(Schema):
    """The geometry that sigma-nought needs."""

    beamwidth_deg: float | None = Field(None, gt=0, lt=180, description="One way, at -3 dB.")
    transmit_beamwidth_deg: float | None = Field(
        None, gt=0, lt=180, description="Unset: beamwidth_deg."
    )
    receive_beamwidth_deg: float | None = Field(
        None, gt=0, lt=180, description="Unset: beamwidth_deg."
    )
    height_m: float | None = Field(None, gt=0, description="Above the surface.")
    incidence_deg: float | None = Field(None, ge=0, lt=90, description="From the vertical.")

    @model_validator(mode="after")
    def _has_both_beams(self) -> Self:
        given = (self.beamwidth_deg, self.transmit_beamwidth_deg, self.receive_beamwidth_deg)
        if None not in given or (given[0] is None and None in given[1:]):
            raise InputError(
                "give either beamwidth_deg, or transmit_beamwidth_deg and receive_beamwidth_deg"
            )
        return self

    @property
    def beamwidth_rad(self) -> float:
        """That of the one antenna whose two-way pattern is the product of the two beams."""
        sides = (self.transmit_beamwidth_deg, self.receive_beamwidth_deg)
        sent, heard = (side or self.beamwidth_deg or math.nan for side in sides)
        return math.radians(sent if sent == heard else math.sqrt(2 / (sent**-2 + heard**-2)))


class Scan(Schema):
    """The raster that the antenna follows, azimuth fastest. It is also the scan image's grid."""

    azimuth_deg: tuple[float, float] = Field(description="First and last.")
    azimuth_steps: int = Field(ge=2, le=2048)
    elevation_deg: tuple[float, float] = (0.0, 0.0)
    elevation_steps: int = Field(1, ge=1, le=2048)
    frames_per_step: int = Field(1, ge=1)

    def pointing_rad(self, sequence: NDArray[np.int64]) -> NDArray[np.float64]:
        """``[frame, (azimuth, elevation)]`` of the frames with these numbers."""
        row, column = np.divmod(sequence // self.frames_per_step, self.azimuth_steps)
        azimuth = np.linspace(*self.azimuth_deg, self.azimuth_steps)[column]
        elevation = np.linspace(*self.elevation_deg, self.elevation_steps)[
            row % self.elevation_steps
        ]
        return np.asarray(np.radians(np.stack([azimuth, elevation], axis=-1)))


class Site(Schema):
    """Where the radar stands, for outputs that go on a map."""

    latitude_deg: float | None = Field(None, ge=-90, le=90)
    longitude_deg: float | None = Field(None, ge=-180, le=360)
    altitude_m: float | None = Field(None, description="Of the antenna, above sea level.")
    heading_deg: float | None = Field(
        None, ge=-360, le=360, description="Of azimuth 0, clockwise from north."
    )
    elevation_deg: float | None = Field(
        None, ge=-90, le=90, description="Of a beam that does not scan."
    )


class Description(Schema):
    """A radar, how its files are laid out, and how its samples are processed."""

    version: Literal[1] = 1
    radar: Radar
    frame_rate_hz: float | None = Field(
        None, gt=0, description="Sets the time stamps of files that have none, and replay's pace."
    )
    binary: BinaryLayout | None = None
    input: InputLayout = InputLayout()
    continuous: Continuous | None = None
    processing: Processing = Processing()
    antenna: Antenna | None = None
    scan: Scan | None = None
    site: Site | None = None
    programme: Programme | None = None

    @classmethod
    def from_table(cls, table: dict[str, Any], where: str = "the radar") -> Description:
        """From the keys of a ``radar.toml``, where the radar's own stand at the top."""
        ours = {key: table[key] for key in table if key in cls.model_fields and key != "radar"}
        theirs = {key: value for key, value in table.items() if key not in ours}
        radar = validate(_RADAR, theirs, where, also=tuple(cls.model_fields))
        return validate(cls, {**ours, "radar": radar}, where)

    def to_table(self) -> dict[str, Any]:
        """The inverse of :meth:`from_table`, ready for TOML or JSON."""
        table = self.model_dump(mode="json", exclude_none=True)
        radar = table.pop("radar")
        return {"version": table.pop("version"), "kind": radar.pop("kind"), **radar, **table}

    def settings(self) -> dict[str, Any]:
        """The radar settings that a calibration is tied to.

        A field whose metadata says ``free`` is never among them. One that says ``added`` came
        after calibrations were first stored, and is left out while it has its default.
        """
        return _tied(self.radar, self.to_table())

    def refined(self, instrument: Mapping[str, Any]) -> Description:
        """With the radar's fields as a calibration has fitted them, under their own names."""
        if not instrument:
            return self
        fields = _merged(_RADAR.dump_python(self.radar, mode="json"), instrument)
        if fields.get("delay_line_m") is not None and "delay_line_m" not in instrument:
            # It was stated on the range axis, which the offset moves.
            fields["delay_line_m"] -= fields["range_offset_m"] - self.radar.range_offset_m
        radar = validate(_RADAR, fields, "the calibration's instrument")
        return self.model_copy(update={"radar": radar})

    def pointings(self, block: RawBlock) -> list[tuple[int, int, int]]:
        """``(start, stop, step)`` of the block's frames at each step of the programme in turn."""
        if self.programme is None or block.pointing_rad is None or not len(block):
            return [(0, len(block), 0)]
        steps = self.programme.step_of(block.pointing_rad)
        edges = [0, *(np.flatnonzero(np.diff(steps)) + 1).tolist(), len(block)]
        return [(start, stop, int(steps[start])) for start, stop in itertools.pairwise(edges)]

    @property
    def block_axes(self) -> tuple[str, ...]:
        """The names of the axes of a block of frames."""
        return "frame", *self.radar.frame_axes

    @property
    def frames_per_burst(self) -> int | None:
        """Between two pauses of a board, which its frames' numbers then show."""
        chirps = self.radar.frame_shape[0] // capabilities_of(self.radar).receivers_per_sweep
        frames, left = divmod(self.input.chirps_per_burst or 0, chirps)
        return frames if frames and not left else None

    @property
    def frame_period_s(self) -> float:
        """The time from one frame to the next."""
        return 1 / self.frame_rate_hz if self.frame_rate_hz else self.radar.frame_duration_s


def _tied(owner: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    tied = {}
    for field in dataclasses.fields(owner):
        name, value = field.name, getattr(owner, field.name)
        if field.metadata.get("free") or (field.metadata.get("added") and value == field.default):
            continue
        nested = dataclasses.is_dataclass(value)
        tied[name] = _tied(value, table[name]) if nested else table.get(name)
        if isinstance(value, str) and len(value) > _LONGEST_SETTING:  # such as a stored pulse
            tied[name] = f"sha256:{hashlib.sha256(value.encode()).hexdigest()}"
    return tied


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        merged[key] = _merged(table[key], value) if nested else value
    return merged


def load_description(path: str | Path) -> Description:
    """Read a ``radar.toml``."""
    return Description.from_table(inline_pulse(read_toml(Path(path)), Path(path).parent), str(path))
