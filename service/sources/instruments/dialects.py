"""What each family of instruments calls things. The tables lie beside this file, as TOML."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.schema import Schema, validate
from ...core.support.text import read_toml

Command = Annotated[str, Field(pattern=r"^[ -~]{1,500}$")]
Commands = tuple[Command, ...]
Number = Command | tuple[Command, Annotated[int, Field(ge=0)]]
"""A query, or a query and the place from 0 of the number among those in its reply."""

_BLANK = re.compile(r"\{(\w*)\}")


def fill(template: str, **values: object) -> str:
    return _BLANK.sub(lambda blank: str(values[blank[1]]), template)


class ForbiddenState(Schema):
    """A state in which a measurement is worthless."""

    query: Command
    replies: tuple[str, ...]
    means: str


class ScpiDialect(Schema):
    FILE: ClassVar[str]
    BLANKS: ClassVar[dict[str, tuple[str, ...]]]
    """By key: what its commands may have in braces. Under "" are those that all may."""

    identity: str = Field("", description="A regular expression that finds it in *IDN?.")
    attempt: Commands = Field((), description="Sent first. Errors are ignored.")
    setup: Commands = ()
    settings: dict[str, Command] = Field({}, description="Headers to set, and to read with ?.")
    fixed: dict[Command, Command] = Field({}, description="Headers, and the values they keep.")
    watched: Commands = Field((), description="Queries whose replies must not change.")
    never: tuple[ForbiddenState, ...] = ()
    trigger: Commands
    done: Command = "*OPC?"
    select: Commands = ()
    data: Command
    errors: Commands = Field(("SYST:ERR?",), description="Queries that give 0 if all is well.")
    error_text: Command | None = None

    @classmethod
    def known(cls) -> dict[str, Self]:
        return {name: cls.of(table, name) for name, table in _tables(cls.FILE).items()}

    @classmethod
    def of(cls, table: dict[str, Any], where: str) -> Self:
        """A table's keys replace those of the dialect that it is ``like``."""
        while (like := table.get("like")) is not None:
            own = {key: value for key, value in table.items() if key != "like"}
            if not isinstance(like, str) or like not in (tables := _tables(cls.FILE)):
                names = ", ".join(_tables(cls.FILE))
                raise InputError(f"{where}: no dialect is called {like!r:.40}; there are {names}")
            table = tables[like] | own
        return validate(cls, table, where)

    @classmethod
    def chosen(cls, choice: str | dict[str, Any], folder: Path) -> Self:
        """From a name, the name of a TOML file, or a table."""
        if isinstance(choice, str) and choice.lower().endswith(".toml"):
            return cls.of(read_toml(folder / choice), choice)
        return cls.of({"like": choice.lower()} if isinstance(choice, str) else choice, "dialect")

    @classmethod
    def recognise(cls, identity: str) -> Self | None:
        known = cls.known().values()
        return next((d for d in known if re.search(d.identity, identity, re.IGNORECASE)), None)

    @model_validator(mode="after")
    def _fillable(self) -> Self:
        for key, value in self.model_dump(exclude={"identity"}).items():
            allowed = (*self.BLANKS[""], *self.BLANKS.get(key, ()))
            for blank in _BLANK.findall(" ".join(_texts(value))):
                if blank not in allowed:
                    raise InputError(f"{key} may have {', '.join(allowed)} in braces, not {blank}")
        return self


class AnalyserDialect(ScpiDialect):
    FILE: ClassVar = "analysers.toml"
    BLANKS: ClassVar = {"": ("traces",)} | dict.fromkeys(
        ("attempt", "setup", "watched", "select", "data"), ("name", "number", "parameter")
    )

    binary: Commands = Field((), description="They ask for little-endian doubles.")
    ascii: Commands = ()
    sweep_time: Command | None = None

    @model_validator(mode="after")
    def _sets_the_sweep(self) -> Self:
        if missing := {"start_hz", "stop_hz", "points"} - set(self.settings):
            raise InputError(f"settings lacks {', '.join(sorted(missing))}")
        return self


class Scales(Schema):
    """A sample is ``(code − zero) × gain + offset`` volts."""

    points: Number = Field(description="In one segment.")
    interval_s: Number
    gain: Number
    offset: Number
    zero: Number | None = None


class OscilloscopeDialect(ScpiDialect):
    FILE: ClassVar = "oscilloscopes.toml"
    BLANKS: ClassVar = {"": ("segments", "points", "rate_hz", "wait_s")} | dict.fromkeys(
        ("attempt", "setup", "watched", "select", "data", "scales", "times"), ("channel",)
    )

    scales: Scales | Literal["wavedesc"]
    limits: tuple[int, int] = Field((-32768, 32512), description="Codes that are clipped.")
    times: Command | None = Field(None, description="Asks for each segment's trigger time.")
    rate: Commands = Field((), description="Tried if the sample rate is not the radar's.")


@functools.cache
def _tables(name: str) -> dict[str, dict[str, Any]]:
    return read_toml(Path(__file__).with_name(name))


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | tuple):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _texts(part)
