"""The parts of SigMF's metadata that we read, checked; other keys are let be."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.schema import validate
from .files import MOST_CHANNELS

SPECIFICATION = "1.2.6"
EXTENSION = "sinclair"
EXTENSION_VERSION = "1.1.0"

_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Count = Annotated[int, Field(ge=0, lt=1 << 63)]


class _MetadataObject(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        return {key: value for key, value in table.items() if value is not None}


class SigmfGlobal(_MetadataObject):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: float | None = Field(None, alias="core:sample_rate", gt=0)
    channels: int = Field(1, alias="core:num_channels", ge=1, le=MOST_CHANNELS)
    offset: Count = Field(0, alias="core:offset")
    trailing_bytes: Count = Field(0, alias="core:trailing_bytes")
    dataset: str | None = Field(None, alias="core:dataset")
    metadata_only: bool = Field(False, alias="core:metadata_only")
    name: str = Field("", alias="core:description")

    radar: dict[str, Any] | None = Field(None, alias="sinclair:radar")
    radar_id: str = Field("", alias="sinclair:radar_id")
    simulated: bool = Field(False, alias="sinclair:simulated")
    created: datetime | None = Field(None, alias="sinclair:created")
    frames: Count | None = Field(None, alias="sinclair:frames")
    """None until the recording is closed."""
    fault: str = Field("", alias="sinclair:fault")
    calibrations: dict[str, dict[str, Any]] = Field({}, alias="sinclair:calibrations")
    backgrounds: dict[str, dict[str, Any]] = Field({}, alias="sinclair:backgrounds")

    @field_validator("datatype")
    @classmethod
    def _known(cls, text: str) -> str:
        found = _DATATYPE.fullmatch(text := text.strip().lower())
        if not found:
            raise InputError(f'{text!r:.40} is not a SigMF type such as "ri16_le" or "cf32_le"')
        if not found[3] and not found[2].endswith("8"):
            raise InputError(f"{text} does not give the byte order: add _le or _be")
        return text

    @property
    def is_complex(self) -> bool:
        return self.datatype[0] == "c"

    @property
    def value_dtype(self) -> np.dtype[Any]:
        """Of a real sample, or of each half of a complex one."""
        kind, bits = self.datatype[1], int(self.datatype[2:].partition("_")[0])
        return np.dtype(f"{'>' if self.datatype.endswith('_be') else '<'}{kind}{bits // 8}")

    @property
    def row_bytes(self) -> int:
        """One sample of every channel."""
        return self.value_dtype.itemsize * (1 + self.is_complex) * self.channels


class SigmfCapture(_MetadataObject):
    start: Count = Field(0, alias="core:sample_start")
    global_index: Count | None = Field(None, alias="core:global_index")
    header_bytes: Count = Field(0, alias="core:header_bytes")
    date: str | None = Field(None, alias="core:datetime")
    frequency_hz: float | None = Field(None, alias="core:frequency")
    sequence: Count | None = Field(None, alias="sinclair:sequence")
    time_ns: int = Field(0, alias="sinclair:time_ns", ge=-(1 << 63), lt=1 << 63)


class SigmfAnnotation(_MetadataObject):
    start: Count = Field(0, alias="core:sample_start")
    processing: dict[str, Any] | None = Field(None, alias="sinclair:processing")
    calibration: str | None = Field(None, alias="sinclair:calibration")
    background: str | None = Field(None, alias="sinclair:background")
    warnings: list[str] | None = Field(None, alias="sinclair:warnings")
    warning_codes: list[str] | None = Field(None, alias="sinclair:warning_codes")


class SigmfMetadata(_MetadataObject):
    top: SigmfGlobal = Field(alias="global")
    captures: list[SigmfCapture] = []
    annotations: list[SigmfAnnotation] = []


def parse_metadata(document: dict[str, Any], label: str) -> SigmfMetadata:
    """Versions are looked at first, since a newer file may differ in anything else."""
    top = document.get("global")
    if isinstance(top, dict):
        _check_version(top.get("core:version"), SPECIFICATION, "SigMF", label)
        declared = top.get("core:extensions")
        for extension in declared if isinstance(declared, list) else ():
            if isinstance(extension, dict) and extension.get("name") == EXTENSION:
                _check_version(
                    extension.get("version"), EXTENSION_VERSION, "the sinclair extension", label
                )
    return validate(SigmfMetadata, document, label)


def _check_version(given: object, ours: str, what: str, label: str) -> None:
    major = re.match(r"v?(\d{1,9})", str(given))
    if major and int(major[1]) > int(ours.partition(".")[0]):
        raise InputError(
            f"{label} has version {given!s:.20} of {what}, newer than the {ours} that this "
            "Sinclair reads: upgrade it"
        )


def datatype_of(dtype: np.dtype[Any]) -> str:
    """SigMF's name for little-endian samples of this type."""
    if dtype.kind == "c":
        return f"cf{dtype.itemsize * 4}_le"
    return f"r{dtype.kind}{dtype.itemsize * 8}" + ("_le" if dtype.itemsize > 1 else "")


def format_date(time_ns: int) -> str:
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09d}Z"


def parse_date(text: str | None) -> int | None:
    """Nanoseconds since the Unix epoch; None if the text is not such a date."""
    fraction = re.search(r"[.,](\d+)", text or "")
    try:
        moment = datetime.fromisoformat((text or "").strip().upper()).replace(microsecond=0)
    except ValueError:
        return None
    seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    digits = fraction[1][:9].ljust(9, "0") if fraction else "0"
    return seconds * 10**9 + int(digits) if abs(seconds) < 1 << 32 else None
