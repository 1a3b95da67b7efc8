"""Typed models of the parts of SigMF's metadata that Sinclair reads, and SigMF's types and dates.

A ``.sigmf-meta`` file is a JSON object with the sections ``global``, ``captures`` and
``annotations`` (https://sigmf.org). Keys that start with ``core:`` are the specification's, and
those with ``sinclair:`` are this project's extension. Any other key is ignored. Every reader of
SigMF gets its metadata through :func:`parse_metadata`.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.housekeeping import SensorName, SensorValue
from ...core.schema import validate
from .files import MOST_CHANNELS

# Sinclair writes these versions, and reads any whose major number is no higher.
SPECIFICATION = "1.2.6"
EXTENSION = "sinclair"
EXTENSION_VERSION = "1.2.0"

INT64_LIMIT = 1 << 63  # Counts and times must fit NumPy's signed 64-bit integers.
# A date further than this from 1970, which is 136 years, is taken for a mistake. The limit keeps
# times in ns well within 64 bits.
_LATEST_DATE_S = 1 << 32
# A type is real or complex, then the type of one value, then the byte order, as in "ci16_le".
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Count = Annotated[int, Field(ge=0, lt=INT64_LIMIT)]


class _MetadataObject(BaseModel):
    """An object of the metadata, in which a key whose value is null counts as absent."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        return {key: value for key, value in table.items() if value is not None}


class SigmfGlobal(_MetadataObject):
    """The section ``global``, which describes the whole recording."""

    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: float | None = Field(None, alias="core:sample_rate", gt=0)
    channels: int = Field(1, alias="core:num_channels", ge=1, le=MOST_CHANNELS)
    offset: Count = Field(0, alias="core:offset")
    """The index of the file's first sample, if a long recording was split into files."""
    trailing_bytes: Count = Field(0, alias="core:trailing_bytes")
    dataset: str | None = Field(None, alias="core:dataset")
    """The name of the data file, if it is not ``NAME.sigmf-data``."""
    metadata_only: bool = Field(False, alias="core:metadata_only")
    name: str = Field("", alias="core:description")

    radar: dict[str, Any] | None = Field(None, alias="sinclair:radar")
    """The keys of ``radar.toml``. Only a recording that Sinclair made has them."""
    radar_id: str = Field("", alias="sinclair:radar_id")
    simulated: bool = Field(False, alias="sinclair:simulated")
    created: datetime | None = Field(None, alias="sinclair:created")
    frames: Count | None = Field(None, alias="sinclair:frames")
    """The number of frames, which is None until the recording is closed."""
    fault: str = Field("", alias="sinclair:fault")
    """Why the recording ended early, if it did."""
    calibrations: dict[str, dict[str, Any]] = Field({}, alias="sinclair:calibrations")
    """The calibrations that the annotations refer to, by their ids."""
    backgrounds: dict[str, dict[str, Any]] = Field({}, alias="sinclair:backgrounds")
    """The backgrounds that the annotations refer to, by their hashes."""

    @field_validator("datatype")
    @classmethod
    def _check_datatype(cls, text: str) -> str:
        text = text.strip().lower()
        if not (match := _DATATYPE.fullmatch(text)):
            raise InputError(f'{text!r:.40} is not a SigMF type such as "ri16_le" or "cf32_le"')
        _, value_type, byte_order = match.groups()
        if not byte_order and not value_type.endswith("8"):
            raise InputError(f"{text} does not give the byte order: add _le or _be")
        return text

    @property
    def is_complex(self) -> bool:
        return self.datatype[0] == "c"

    @property
    def values_per_sample(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def value_dtype(self) -> np.dtype[Any]:
        """The type of a real sample, or of each half of a complex one."""
        kind, bits = self.datatype[1], int(self.datatype[2:].partition("_")[0])
        byte_order = ">" if self.datatype.endswith("_be") else "<"
        return np.dtype(f"{byte_order}{kind}{bits // 8}")

    @property
    def sample_bytes(self) -> int:
        """The size of one sample of all the channels together."""
        return self.value_dtype.itemsize * self.values_per_sample * self.channels


class SigmfCapture(_MetadataObject):
    """One entry of ``captures``, which describes the samples from ``start`` to the next entry."""

    start: Count = Field(0, alias="core:sample_start")
    global_index: Count | None = Field(None, alias="core:global_index")
    """The receiver's own count of that sample. A jump in it shows that samples were lost."""
    header_bytes: Count = Field(0, alias="core:header_bytes")
    """How many bytes that are not samples come just before that sample in the data file."""
    date: str | None = Field(None, alias="core:datetime")
    frequency_hz: float | None = Field(None, alias="core:frequency")
    sequence: Count | None = Field(None, alias="sinclair:sequence")
    """The number of the frame that starts there. ``time_ns`` is its time."""
    time_ns: int = Field(0, alias="sinclair:time_ns", ge=-INT64_LIMIT, lt=INT64_LIMIT)


class SigmfAnnotation(_MetadataObject):
    """One entry of ``annotations``. Sinclair's say what holds for the frames from ``start`` on."""

    start: Count = Field(0, alias="core:sample_start")
    processing: dict[str, Any] | None = Field(None, alias="sinclair:processing")
    calibration: str | None = Field(None, alias="sinclair:calibration")
    background: str | None = Field(None, alias="sinclair:background")
    background_drift: dict[str, Any] | None = Field(None, alias="sinclair:background_drift")
    sky_background: bool = Field(False, alias="sinclair:sky_background")
    last_drift: dict[str, Any] | None = Field(None, alias="sinclair:last_drift")
    warnings: list[str] | None = Field(None, alias="sinclair:warnings")
    warning_codes: list[str] | None = Field(None, alias="sinclair:warning_codes")
    housekeeping: dict[SensorName, SensorValue] | None = Field(None, alias="sinclair:housekeeping")


class SigmfMetadata(_MetadataObject):
    """A whole ``.sigmf-meta`` file."""

    top: SigmfGlobal = Field(alias="global")
    """The section ``global``, whose own name is a keyword in Python."""
    captures: list[SigmfCapture] = []
    annotations: list[SigmfAnnotation] = []


def parse_metadata(document: dict[str, Any], label: str) -> SigmfMetadata:
    """Validate metadata. The versions come first, since a newer file may differ in anything."""
    top = document.get("global")
    if isinstance(top, dict):
        _check_version(top.get("core:version"), SPECIFICATION, "SigMF", label)
        extensions = top.get("core:extensions")
        for extension in extensions if isinstance(extensions, list) else ():
            if isinstance(extension, dict) and extension.get("name") == EXTENSION:
                _check_version(
                    extension.get("version"), EXTENSION_VERSION, "the sinclair extension", label
                )
    return validate(SigmfMetadata, document, label)


def _check_version(found: object, supported: str, what: str, label: str) -> None:
    major = re.match(r"v?(\d{1,9})", str(found))
    if major and int(major[1]) > int(supported.partition(".")[0]):
        raise InputError(
            f"{label} has version {found!s:.20} of {what}, newer than the {supported} that this "
            "Sinclair reads: upgrade it"
        )


def point_annotation(sample: int, label: str) -> dict[str, Any]:
    """Return the core keys of an annotation that marks a point between two samples."""
    return {"core:sample_start": sample, "core:sample_count": 0, "core:label": label}


def datatype_of(dtype: np.dtype[Any]) -> str:
    """Return SigMF's name for little-endian samples of this type."""
    bits = 8 * dtype.itemsize
    if dtype.kind == "c":
        return f"cf{bits // 2}_le"
    return f"r{dtype.kind}{bits}" + ("_le" if dtype.itemsize > 1 else "")


def format_date(time_ns: int) -> str:
    """Return a Unix time as ISO 8601 in UTC, to the nanosecond."""
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09d}Z"


def fraction_digits(date: str | None) -> str:
    """Return the digits that a date has after its whole seconds, or "" if it has none."""
    match = re.search(r"[.,](\d+)", date or "")
    return match[1] if match else ""


def parse_date(text: str | None) -> int | None:
    """Return an ISO 8601 date as a Unix time in ns, or None if the text is no such date."""
    try:
        moment = datetime.fromisoformat((text or "").strip().upper()).replace(microsecond=0)
    except ValueError:
        return None
    seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    # A datetime keeps only microseconds, so the fraction is read from the text.
    nanoseconds = int(fraction_digits(text)[:9].ljust(9, "0"))
    return seconds * 10**9 + nanoseconds if abs(seconds) < _LATEST_DATE_S else None
