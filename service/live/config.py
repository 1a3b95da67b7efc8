"""The tables of ``service.toml``, the file that configures a service or a relay.

``sinclair serve`` and ``sinclair relay`` read it with :func:`load_config`. Each class is one table,
and each field is one key. The defaults are chosen values that a site is expected to adjust, and the
bounds only catch mistakes. docs/deployment.md has an example.
"""

from __future__ import annotations

import functools
import math
import operator
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, SecretStr, field_validator, model_validator

from ..core.description import Description, load_description
from ..core.errors import InputError
from ..core.housekeeping import MOST_SENSORS, SensorName
from ..core.programme import Programme
from ..core.schema import Schema, validate
from ..core.support.pulse_file import inline_pulse
from ..core.support.text import locate, read_toml
from ..io.archive.config import RecordConfig, Retention, SeriesList
from ..simulator import PRESETS
from ..sources import SOURCES
from ..sources.base import Level, SourceTable
from ..sources.instruments.rotator import PositionerConfig
from ..sources.replay import ReplayConfig
from ..sources.simulated import SimulatorConfig
from ..store.database import default_folder

# A radar's id appears in URLs and in the names of files, so it is short and plain. Both lengths are
# chosen limits.
MOST_ID_CHARACTERS = 64
MOST_NAME_CHARACTERS = 200
RADAR_ID = rf"^[A-Za-z0-9][A-Za-z0-9_-]{{0,{MOST_ID_CHARACTERS - 1}}}$"

# The union of every kind of source table. A type checker cannot follow a union that is computed.
if TYPE_CHECKING:
    AnySource = SourceTable
else:
    AnySource = functools.reduce(operator.or_, SOURCES)


class ServerConfig(Schema):
    """The ``[server]`` table: where the service listens, who may call it, and where its data go."""

    host: str = Field(
        "127.0.0.1",
        description="The address to listen on. Any but a loopback address needs tokens.",
    )
    port: int = Field(
        8000,
        ge=0,
        le=65535,
        description="The TCP port to listen on. With 0, the system picks a free one.",
    )
    data_dir: Path = Field(
        default_factory=default_folder,
        description="The folder for the database, the recordings and the archive.",
    )
    tls_certificate: Path | None = Field(
        None, description="A PEM certificate file, which turns HTTPS on."
    )
    tls_key: Path | None = Field(
        None, description="The certificate's unencrypted PEM key, if its file does not hold that."
    )
    require_tokens: bool = Field(False, description="Whether to ask for tokens on loopback too.")
    allowed_hosts: tuple[str, ...] = Field(
        (), description="The DNS names by which clients may reach the service."
    )
    allowed_origins: tuple[str, ...] = Field(
        (), description="The other sites whose web pages may call the service."
    )


class Limits(Schema):
    """The ``[limits]`` table, which bounds what clients can take of the service."""

    body_bytes: int = Field(
        32 << 20,
        ge=1024,
        description="The largest request body. Only a calibration file may exceed 1 MiB.",
    )
    message_bytes: int = Field(
        16 << 20, ge=1024, description="The largest websocket message that a sender may send."
    )
    clients: int = Field(
        500,
        ge=1,
        description=(
            "The most streams that viewers may have open. Operators may have as many again."
        ),
    )
    requests_per_s: float = Field(
        200,
        gt=0,
        description="The most requests a second from one caller. A burst may have twice as many.",
    )
    streams_per_radar: int = Field(
        32,
        ge=1,
        description=(
            "The most different streams of one radar, for viewers and for operators each. Clients "
            "that ask for the same product, options and rate share one."
        ),
    )
    buffer_bytes: int = Field(
        64 << 20,
        ge=1024,
        description="The memory in which each radar keeps messages for its lossless clients.",
    )
    replays: int = Field(
        4, ge=0, description="The most radars that may be made over HTTP to replay recordings."
    )


class NatsConfig(Schema):
    """The ``[nats]`` table: the broker through which services publish to relays."""

    url: SecretStr = Field(
        description="The broker, as nats://HOST:4222. Put commas between several."
    )
    prefix: str = Field(
        "sinclair",
        pattern=r"^[A-Za-z0-9_-]{1,64}$",
        description="The first word of every subject, which services and relays must share.",
    )
    ca_certificate: Path | None = Field(
        None, description="The certificate of a private authority that signed the broker's."
    )


class WebhookConfig(Schema):
    """The ``[webhook]`` table: where alarms are pushed."""

    url: SecretStr = Field(
        description="The address to which each event is sent, as a POST with a JSON body."
    )
    level: Level = Field("alarm", description="The lowest level of event that is sent.")
    ca_certificate: Path | None = Field(
        None, description="The certificate of a private authority that signed the server's."
    )

    @field_validator("level", mode="before")
    @classmethod
    def _ignore_case(cls, level: object) -> object:
        return level.strip().lower() if isinstance(level, str) else level

    @field_validator("url")
    @classmethod
    def _check_web_address(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value()
        try:
            parts = urlsplit(text)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:  # a malformed host or port
            is_valid = False
        if is_valid and text.isprintable() and " " not in text:
            return url
        raise InputError("it is not an address such as https://HOST/PATH")


class Thresholds(Schema):
    """The `[radars.health]` table. Past one of these limits, an event reports a problem."""

    age_h: float = Field(
        24, gt=0, description="The age, in hours, beyond which a calibration is doubtful."
    )
    drift_db: float = Field(
        2, gt=0, description="The most that the reference's level may drift either way, in dB."
    )
    drift_deg: float = Field(
        30, gt=0, description="The most that a delay line's phase may drift either way, in degrees."
    )
    reciprocity_db: float = Field(
        -25,
        lt=0,
        description=(
            "The largest share of the strong echoes' power that may be non-reciprocal, in dB."
        ),
    )
    silence_s: float | None = Field(
        None,
        gt=0,
        description=(
            "How many seconds without a frame raise an alarm. Default: 10, or five of the "
            "source's usual intervals if that is longer."
        ),
    )


class SensorLimits(Schema):
    """One entry of `[radars.housekeeping]`: the limits past which a value raises an alarm."""

    low: float | None = Field(None, description="The lowest value that raises no alarm.")
    high: float | None = Field(None, description="The highest value that raises no alarm.")
    stale_s: float = Field(
        900,
        gt=0,
        le=1e9,
        description="How many seconds a reading holds for. After that, frames get no value.",
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low is {self.low:g}, which is above high at {self.high:g}")
        return self

    def excludes(self, values: ArrayLike) -> NDArray[np.bool_]:
        """Return which values lie outside the limits, compared as the float32 that stores them."""
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        stored = np.asarray(values, np.float32)
        return np.asarray((stored < low) | (stored > high))


class RadarConfig(Schema):
    """One ``[[radars]]`` table: a radar, where its frames come from, and what is kept of them."""

    id: str = Field(
        pattern=RADAR_ID,
        description=(
            "The radar's name in URLs, under which its state is stored. It may have letters, "
            "digits, - and _."
        ),
    )
    name: str = Field(
        "",
        max_length=MOST_NAME_CHARACTERS,
        description="A name for people to read. Default: the id.",
    )
    radar: Path | dict[str, Any] | None = Field(
        None,
        description=(
            "The path of a radar.toml, or a table of its keys. A simulator and Sinclair's own "
            "recordings bring their own."
        ),
    )
    source: Annotated[AnySource, Field(discriminator="kind")] = Field(
        description="Where the radar's frames come from."
    )
    calibration: Path | None = Field(
        None,
        description=(
            "A calibration file to activate. An operator's later choice stands until this file "
            "changes."
        ),
    )
    threads: int = Field(
        1, ge=1, le=256, description="The number of threads that share the processing of frames."
    )
    health: Thresholds = Field(Thresholds(), description="The limits of the radar's health checks.")
    housekeeping: dict[SensorName, SensorLimits] = Field(
        default_factory=dict,
        max_length=MOST_SENSORS,
        description="The limits of housekeeping values, by name. A value needs none to be kept.",
    )
    archive: SeriesList = Field((), description="The series of products to keep on the disk.")
    record: RecordConfig | None = Field(
        None, description="When to record raw frames without an operator. Default: never."
    )
    positioner: PositionerConfig | None = Field(
        None, description="The rotator that points the antenna, if there is one."
    )
    programme: Programme | None = Field(
        None, description="The pointings to visit, in place of any that the radar.toml lists."
    )

    def description(self, folder: Path) -> Description:
        """Return the radar's description, from ``radar`` or from its source.

        ``folder`` is where relative paths start.
        """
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
    """The whole of ``service.toml``."""

    version: Literal[1] = Field(1, description="The version of this file's layout.")
    server: ServerConfig = Field(
        default_factory=ServerConfig, description="Where the service listens and keeps its data."
    )
    limits: Limits = Field(Limits(), description="The limits on clients.")
    nats: NatsConfig | None = Field(None, description="The broker for relays. Default: none.")
    retention: Retention = Field(
        Retention(), description="Which raw recordings are removed. Default: none."
    )
    webhook: WebhookConfig | None = Field(
        None, description="Where alarms are pushed. Default: nowhere."
    )
    radars: tuple[RadarConfig, ...] = Field(
        default_factory=lambda: tuple(
            RadarConfig(id=name, name=preset.title, source=SimulatorConfig(preset=name))
            for name, preset in PRESETS.items()
        ),
        description="The radars to run. Default: the simulated radars.",
    )

    @model_validator(mode="after")
    def _check_distinct_ids(self) -> Self:
        ids = [radar.id for radar in self.radars]
        if repeated := {name for name in ids if ids.count(name) > 1}:
            raise InputError(f"two radars have the id {min(repeated)}")
        return self


def load_config(path: Path) -> Config:
    """Read a service's TOML file. Relative paths in it start from the file's own folder.

    The paths in ``[[radars]]`` are left as they are, and are located when the radar is opened.
    """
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
    located = {
        name: _with_located_paths(part, path.parent) for name, part in tables.items() if part
    }
    return config.model_copy(update=located)


def _with_located_paths(table: Schema, folder: Path) -> Schema:
    """Return a copy of the table whose relative paths start from ``folder``."""
    paths = {name: locate(value, folder) for name, value in table if isinstance(value, Path)}
    return table.model_copy(update=paths)


def replay_config(recording: list[Path], radar: Path | None, calibration: Path | None) -> Config:
    """Return the configuration of one radar that replays a recording, and is named after it."""
    name = recording[0].stem
    # The id keys the stored state, so that two recordings do not share a calibration.
    radar_id = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-_")[:MOST_ID_CHARACTERS] or "replay"
    source = ReplayConfig(path=recording)
    radar_config = RadarConfig(
        id=radar_id,
        name=name[:MOST_NAME_CHARACTERS],
        radar=radar,
        source=source,
        calibration=calibration,
    )
    return Config(radars=(radar_config,))
