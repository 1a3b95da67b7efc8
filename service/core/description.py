"""The description of a radar: the keys of ``radar.toml``, which HTTP and Python share.

The keys at the top of the file, such as ``kind`` and ``band_hz``, are the fields of the radar
classes in ``sinclair.dsp``. This module adds the tables around them, such as ``[antenna]``. Readers
use a :class:`Description` to find the frames in a file, and the pipeline uses it to build its
processors. Recordings store it.

The bounds on the fields are chosen to refuse a slip of the keyboard, and to bound memory.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, model_validator

from ...dsp import ChirpRadar, CoherentOnReceiveRadar, FmcwRadar, SteppedRadar
from ...dsp.capabilities import capabilities_of
from .antenna import Antenna
from .file_layout import BinaryLayout, InputLayout
from .frames import RawBlock
from .processing_options import Processing
from .programme import Programme
from .schema import Schema, validate
from .support.pulse_file import inline_pulse
from .support.text import read_toml

Radar = Annotated[
    ChirpRadar | FmcwRadar | SteppedRadar | CoherentOnReceiveRadar, Field(discriminator="kind")
]
_RADAR: TypeAdapter[Radar] = TypeAdapter(Radar)
# A longer text, such as the samples of a stored pulse, is tied to a calibration by its digest, to
# keep the calibration small. The length is a chosen one, and stored calibrations depend on it.
_LONGEST_SETTING_CHARACTERS = 200
_UNPOINTED = -9  # This place only has to differ from every place that a programme gives.


class Continuous(Schema):
    """``[continuous]``: a chirp radar's input is one long record, whose pulses must be found."""

    first: Literal["h", "v"] = Field(
        description="The polarization that the first whole pulse of the record transmits."
    )


class Scan(Schema):
    """``[scan]``: the raster that the antenna follows, azimuth fastest, and its image's grid."""

    azimuth_deg: tuple[float, float] = Field(
        description="The first and the last azimuth of the raster."
    )
    azimuth_steps: int = Field(
        ge=2, le=2048, description="The number of evenly spaced azimuths, counting both ends."
    )
    elevation_deg: tuple[float, float] = Field(
        (0.0, 0.0), description="The first and the last elevation of the raster."
    )
    elevation_steps: int = Field(
        1, ge=1, le=2048, description="The number of evenly spaced elevations, counting both ends."
    )
    frames_per_step: int = Field(
        1, ge=1, description="The number of frames that are taken at each pointing."
    )

    def pointing_rad(self, sequence: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return ``[frame, (azimuth, elevation)]`` of the frames with these numbers."""
        row, column = np.divmod(sequence // self.frames_per_step, self.azimuth_steps)
        azimuth = np.linspace(*self.azimuth_deg, self.azimuth_steps)[column]
        row %= self.elevation_steps  # the raster starts again after its last pointing
        elevation = np.linspace(*self.elevation_deg, self.elevation_steps)[row]
        return np.asarray(np.radians(np.stack([azimuth, elevation], axis=-1)))


class Site(Schema):
    """``[site]``: where the radar stands, for outputs that go on a map, such as CfRadial."""

    latitude_deg: float | None = Field(
        None, ge=-90, le=90, description="The radar's latitude, positive to the north."
    )
    longitude_deg: float | None = Field(
        None, ge=-180, le=360, description="The radar's longitude, positive to the east."
    )
    altitude_m: float | None = Field(None, description="The antenna's height above sea level.")
    heading_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        description="The compass direction of azimuth 0, clockwise from north.",
    )
    elevation_deg: float | None = Field(
        None,
        ge=-90,
        le=90,
        description="The elevation of a beam that does not scan, up from the horizon.",
    )


class Description(Schema):
    """A radar, how its files are laid out, and how its samples are processed.

    A description holds everything in a ``radar.toml``, and cannot be changed. Make one with
    :func:`load_description`, with :meth:`from_table`, or from a radar of ``sinclair.dsp``.

    Examples
    --------
    >>> from sinclair.dsp import SteppedRadar
    >>> from sinclair.service import Description
    >>> radar = SteppedRadar(band_hz=(9e9, 10e9), steps=201)
    >>> description = Description(radar=radar, frame_rate_hz=20, processing={"average": 4})
    >>> description.block_axes, description.radar.frame_shape
    (('frame', 'transmit', 'channel', 'step'), (2, 2, 201))
    >>> description.frame_period_s, description.processing.average
    (0.05, 4)
    """

    version: Literal[1] = Field(1, description="The version of the description's format.")
    radar: Radar = Field(
        description="The radar's kind and its own fields. In radar.toml these keys stand at the "
        "top."
    )
    frame_rate_hz: float | None = Field(
        None,
        gt=0,
        description="The number of frames in a second. It times the frames of a file that has no "
        "timestamps, and sets the pace of a replay. If it is unset, each frame is taken to "
        "follow the last without a pause.",
    )
    binary: BinaryLayout | None = Field(
        None, description="The layout of a file of plain binary samples."
    )
    input: InputLayout = Field(
        InputLayout(),
        description="What a file does not say about itself, such as the order of its channels.",
    )
    continuous: Continuous | None = Field(
        None,
        description="Give this table if the input is one long record, whose pulses must be found.",
    )
    processing: Processing = Field(
        Processing(), description="How the samples are turned into range profiles."
    )
    antenna: Antenna | None = Field(
        None, description="The beam and its place over the ground, which sigma0 and weather need."
    )
    scan: Scan | None = Field(None, description="The raster that a scanning antenna follows.")
    site: Site | None = Field(
        None, description="Where the radar stands, for outputs that go on a map."
    )
    programme: Programme | None = Field(None, description="The pointings that a positioner visits.")

    @model_validator(mode="after")
    def _beam_covers_band(self) -> Self:
        if self.antenna is not None:
            self.antenna.check_band(self.radar.frequency_hz)
        return self

    @classmethod
    def from_table(cls, table: dict[str, Any], where: str = "the radar") -> Description:
        """Make a description from the keys of a ``radar.toml``.

        Parameters
        ----------
        table : dict
            The radar's own keys, such as ``kind``, with a dict for each table, such as ``antenna``.
        where : str
            What to call the table at the start of an error's message, such as its file's name.

        Returns
        -------
        Description
            The checked description.

        Raises
        ------
        InputError
            If a key is unknown or missing, or a value is not allowed.
        """
        outer_keys = {
            key: table[key] for key in table if key in cls.model_fields and key != "radar"
        }
        radar_keys = {key: value for key, value in table.items() if key not in outer_keys}
        radar = validate(_RADAR, radar_keys, where, also=tuple(cls.model_fields))
        return validate(cls, {**outer_keys, "radar": radar}, where)

    def to_table(self) -> dict[str, Any]:
        """Give the description as the keys of a ``radar.toml``.

        Returns
        -------
        dict
            Plain values, ready for TOML or JSON, that :meth:`from_table` accepts. Keys whose value
            is None are left out.
        """
        table = self.model_dump(mode="json", exclude_none=True)
        radar = table.pop("radar")
        return {"version": table.pop("version"), "kind": radar.pop("kind"), **radar, **table}

    def settings(self) -> dict[str, Any]:
        """Give the radar's settings that a calibration is tied to.

        A calibration stores these settings, and is refused for a radar whose settings differ.

        Returns
        -------
        dict
            The radar's fields by name. A field whose metadata says ``free`` is never among them. A
            field whose metadata says ``added`` is younger than some stored calibrations, and is
            left out while it has its default.
        """
        return _tied_settings(self.radar, self.to_table())

    def refined(self, instrument: Mapping[str, Any]) -> Description:
        """Replace some of the radar's fields with the values that a calibration has fitted.

        Parameters
        ----------
        instrument : mapping
            A calibration's ``instrument``: the fitted values under the names of the radar's fields,
            such as ``range_offset_m``.

        Returns
        -------
        Description
            A description with those values. This description is not changed.

        Raises
        ------
        InputError
            If the radar has no such field, or a value is not allowed.
        """
        if not instrument:
            return self
        fields = _merged(_RADAR.dump_python(self.radar, mode="json"), instrument)
        if fields.get("delay_line_m") is not None and "delay_line_m" not in instrument:
            # The delay line's place was stated on the range axis, which a new offset moves.
            fields["delay_line_m"] -= fields["range_offset_m"] - self.radar.range_offset_m
        radar = validate(_RADAR, fields, "the calibration's instrument")
        return self.model_copy(update={"radar": radar})

    def pointings(self, block: RawBlock) -> list[tuple[int, int, int]]:
        """Cut a block of frames wherever the positioner moves to another pointing.

        Parameters
        ----------
        block : RawBlock
            The frames, with their ``pointing_rad``.

        Returns
        -------
        list of (int, int, int)
            ``(start, stop, place)`` for each stretch of frames in turn. ``start:stop`` indexes the
            block. ``place`` counts the programme's pointings from 0, and is negative for frames
            that point at none of them. With no programme, or no ``pointing_rad``, the whole block
            is one stretch at place 0.
        """
        if self.programme is None or block.pointing_rad is None or not len(block):
            return [(0, len(block), 0)]
        places = self.programme.step_of(block.pointing_rad)
        edges = [0, *(np.flatnonzero(np.diff(places)) + 1).tolist(), len(block)]
        return [(start, stop, int(places[start])) for start, stop in itertools.pairwise(edges)]

    @property
    def block_axes(self) -> tuple[str, ...]:
        """The names of the axes of a block of frames."""
        return "frame", *self.radar.frame_axes

    @property
    def frames_per_burst(self) -> int | None:
        """The frames between two pauses of a radar board, or None if that is not a whole number.

        It follows from ``[input] chirps_per_burst``. A frame whose number is a multiple of it is
        the first of a burst.
        """
        chirps = self.radar.frame_shape[0] // capabilities_of(self.radar).receivers_per_sweep
        frames, remainder = divmod(self.input.chirps_per_burst or 0, chirps)
        return frames if frames and not remainder else None

    @property
    def frame_period_s(self) -> float:
        """The time from the start of one frame to the start of the next."""
        return 1 / self.frame_rate_hz if self.frame_rate_hz else self.radar.frame_duration_s


def _tied_settings(owner: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the dataclass ``owner`` that tie a calibration, as in ``table``."""
    tied = {}
    for field in dataclasses.fields(owner):
        name, value = field.name, getattr(owner, field.name)
        if field.metadata.get("free") or (field.metadata.get("added") and value == field.default):
            continue
        nested = dataclasses.is_dataclass(value)
        tied[name] = _tied_settings(value, table[name]) if nested else table.get(name)
        if isinstance(value, str) and len(value) > _LONGEST_SETTING_CHARACTERS:
            tied[name] = f"sha256:{hashlib.sha256(value.encode()).hexdigest()}"
    return tied


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``table`` with the ``changes`` made, going into nested tables key by key."""
    merged = dict(table)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        merged[key] = _merged(table[key], value) if nested else value
    return merged


def cut_by_pointing(description: Description, block: RawBlock) -> list[tuple[int, int, int]]:
    """Return ``(start, stop, place)`` for each stretch of frames that may share a row.

    These are the stretches of :meth:`Description.pointings`, except that frames without a pointing
    have a place of their own. They may have been taken anywhere, so they never join pointed frames.
    """
    if block.pointing_rad is None:
        return [(0, len(block), _UNPOINTED)]
    return description.pointings(block)


def load_description(path: str | Path) -> Description:
    r"""Read a radar's description from a ``radar.toml``.

    Parameters
    ----------
    path : str or Path
        The file. If its ``[pulse]`` table names a ``file``, that is looked for beside it, and its
        samples become part of the description.

    Returns
    -------
    Description
        The checked description.

    Raises
    ------
    InputError
        If the file cannot be read, a key is unknown or missing, or a value is not allowed.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sinclair.service import load_description
    >>> lines = ['kind = "stepped"', "band_hz = [9e9, 10e9]", "steps = 201"]
    >>> lines += ["[antenna]", "beamwidth_deg = 12"]
    >>> _ = Path("radar.toml").write_text("\n".join(lines))
    >>> description = load_description("radar.toml")
    >>> description.radar.steps, description.antenna.beamwidth_deg
    (201, 12.0)
    """
    return Description.from_table(inline_pulse(read_toml(Path(path)), Path(path).parent), str(path))
