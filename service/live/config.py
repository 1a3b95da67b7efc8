"""The service's configuration file."""

from __future__ import annotations

import functools
import operator
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from ..core.description import Description, load_description
from ..core.errors import InputError
from ..core.programme import Programme
from ..core.pulse_file import inline_pulse
from ..core.schema import Schema, validate
from ..core.support.text import locate, read_toml
from ..io.archive.config import RecordConfig, Retention, SeriesList
from ..simulator import PRESETS
from ..sources import SOURCES
from ..sources.base import Level, SourceTable
from ..sources.instruments.rotator import PositionerConfig
from ..sources.replay import ReplayConfig
from ..sources.simulated import SimulatorConfig
from ..store.database import default_folder

RADAR_ID = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"

if TYPE_CHECKING:
    AnySource = SourceTable
else:
    AnySource = functools.reduce(operator.or_, SOURCES)


class ServerConfig(Schema):
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Path = Field(default_factory=default_folder)
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    require_tokens: bool = Field(False, description="Ask for tokens on loopback too.")
    allowed_hosts: tuple[str, ...] = Field((), description="DNS names that clients may use.")
    allowed_origins: tuple[str, ...] = Field((), description="Other sites whose pages may call.")


class Limits(Schema):
    body_bytes: int = Field(32 << 20, ge=1024)
    message_bytes: int = Field(16 << 20, ge=1024)
    clients: int = Field(500, ge=1, description="Open streams of viewers; as many of operators.")
    requests_per_s: float = Field(200, gt=0, description="Of one caller; twice that in a burst.")
    streams_per_radar: int = Field(32, ge=1, description="Different products, spans and rates.")
    buffer_bytes: int = Field(64 << 20, ge=1024, description="Each radar's, for lossless clients.")
    replays: int = Field(4, ge=0, description="Radars made over HTTP to replay recordings.")


class NatsConfig(Schema):
    url: SecretStr = Field(description="nats://host:4222, or several with commas between.")
    prefix: str = Field("sinclair", pattern=r"^[A-Za-z0-9_-]{1,64}$", description="Of subjects.")
    ca_certificate: Path | None = Field(None, description="For a broker with TLS.")


class WebhookConfig(Schema):
    url: SecretStr = Field(description="Each alarm goes here as a JSON POST.")
    level: Level = Field("alarm", description="The least that is sent.")
    ca_certificate: Path | None = None

    @field_validator("level", mode="before")
    @classmethod
    def _any_case(cls, level: object) -> object:
        return level.strip().lower() if isinstance(level, str) else level

    @field_validator("url")
    @classmethod
    def _web_address(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value()
        try:
            parts = urlsplit(text)
            web = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:  # a malformed host or port
            web = False
        if web and text.isprintable() and " " not in text:
            return url
        raise InputError("it is not an address such as https://HOST/PATH")


class Thresholds(Schema):
    """Past these, the radar's health is in doubt and an event says so."""

    age_h: float = Field(24, gt=0)
    drift_db: float = Field(2, gt=0)
    drift_deg: float = Field(30, gt=0)
    reciprocity_db: float = Field(-25, lt=0)
    silence_s: float | None = Field(
        None, gt=0, description="Unset: 10 s, or five of the source's usual intervals."
    )


class RadarConfig(Schema):
    id: str = Field(pattern=RADAR_ID)
    name: str = Field("", max_length=200)
    radar: Path | dict[str, Any] | None = Field(
        None, description="A radar.toml, or its keys. A simulator and our SigMF bring their own."
    )
    source: Annotated[AnySource, Field(discriminator="kind")]
    calibration: Path | None = None
    threads: int = Field(1, ge=1, le=256)
    health: Thresholds = Thresholds()
    archive: SeriesList = ()
    record: RecordConfig | None = None
    positioner: PositionerConfig | None = None
    programme: Programme | None = None

    def description(self, folder: Path) -> Description:
        if isinstance(self.radar, dict):
            given: Description | None = Description.from_table(
                inline_pulse(self.radar, folder), f"radar {self.id}"
            )
        else:
            given = None if self.radar is None else load_description(folder / self.radar)
        description = self.source.describe(given, folder)
        if self.programme is None:
            return description
        return description.model_copy(update={"programme": self.programme})


class Config(Schema):
    version: Literal[1] = 1
    server: ServerConfig = Field(default_factory=ServerConfig)
    limits: Limits = Limits()
    nats: NatsConfig | None = None
    retention: Retention = Retention()
    webhook: WebhookConfig | None = None
    radars: tuple[RadarConfig, ...] = Field(
        default_factory=lambda: tuple(
            RadarConfig(id=name, name=preset.title, source=SimulatorConfig(preset=name))
            for name, preset in PRESETS.items()
        ),
        description="Left out: the simulated radars.",
    )

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        ids = [radar.id for radar in self.radars]
        if twice := {name for name in ids if ids.count(name) > 1}:
            raise InputError(f"two radars have the id {min(twice)}")
        return self


def load_config(path: Path) -> Config:
    """Read a service's TOML file. Its paths count from its own folder."""
    table = read_toml(path)
    if not table:
        raise InputError(f"{path} is empty; for the simulated radars, name no file")
    if "kind" in table:
        raise InputError(
            f"{path} describes a radar, not a service: add --replay RECORDING to replay a file "
            'through it, or name it in a [[radars]] table with radar = "…" and a source'
        )
    config = validate(Config, table, str(path))
    tables = {"server": config.server, "nats": config.nats, "webhook": config.webhook}
    anchored = {name: _anchored(part, path.parent) for name, part in tables.items() if part}
    return config.model_copy(update=anchored)


def _anchored(table: Schema, folder: Path) -> Schema:
    paths = {name: locate(value, folder) for name, value in table if isinstance(value, Path)}
    return table.model_copy(update=paths)


def replay_config(recording: list[Path], radar: Path | None, calibration: Path | None) -> Config:
    """A service of one radar, named after the recording that it replays."""
    name = recording[0].stem
    # The id keys the stored state, so that two recordings do not share a calibration.
    radar_id = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-_")[:64] or "replay"
    source = ReplayConfig(path=recording)
    only = RadarConfig(
        id=radar_id, name=name[:200], radar=radar, source=source, calibration=calibration
    )
    return Config(radars=(only,))
