"""The SCPI commands of each family of instruments, which is here called its dialect.

The drivers know the steps of a measurement, but no maker's commands. They take those from a
dialect: a table in ``analysers.toml`` or ``oscilloscopes.toml`` beside this file, or one that the
user writes. This module has the models of those tables, and picks one by name or by ``*IDN?``.

A command may have placeholders in braces, such as ``{channel}``, which the driver fills in.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.schema import Schema, validate
from ...core.support.text import read_toml

Command = Annotated[str, Field(pattern=r"^[ -~]{1,500}$")]
"""One line of printable ASCII."""
Commands = tuple[Command, ...]
NumberQuery = Command | tuple[Command, Annotated[int, Field(ge=0)]]
"""A query for one number; or a query for several, with the wanted one's index from 0."""
Placeholders = Mapping[str, object]
"""The values for a command's placeholders, by name."""

_PLACEHOLDER = re.compile(r"\{(\w*)\}")
# An 8-bit digitiser's codes, -128 to 127, when they are sent as the top byte of a 16-bit word.
_EIGHT_BIT_LIMITS = (-128 * 256, 127 * 256)


def fill_placeholders(template: str, values: Placeholders) -> str:
    return _PLACEHOLDER.sub(lambda match: str(values[match[1]]), template)


class ForbiddenState(Schema):
    """A state of the instrument in which a measurement is worthless."""

    query: Command = Field(description="The query that asks for the state.")
    replies: tuple[str, ...] = Field(description="The replies that spoil a measurement.")
    means: str = Field(description="What such a reply means, in words for the operator.")


class ScpiDialect(Schema):
    """The commands that every kind of instrument needs."""

    FILE: ClassVar[str]
    """The TOML file that holds the built-in dialects."""
    COMMON_PLACEHOLDERS: ClassVar[tuple[str, ...]]
    """The placeholders that any command may have."""
    REPEATED_KEYS: ClassVar[tuple[str, ...]]
    """The keys whose commands may be sent once for each trace or channel."""
    REPEATED_PLACEHOLDERS: ClassVar[tuple[str, ...]]
    """The placeholders that name a trace or a channel, which only those commands may have."""

    identity: str = Field(
        "", description="A regular expression that matches this family's reply to *IDN?."
    )
    attempt: Commands = Field(
        (), description="Commands that are sent first at each connection. Their errors are ignored."
    )
    setup: Commands = Field(
        (), description="Commands that are sent at each connection, and must give no error."
    )
    settings: dict[str, Command] = Field(
        {}, description="The SCPI header of each setting, by its name. A ? is added to read it."
    )
    fixed: dict[Command, Command] = Field(
        {}, description="SCPI headers, each with the value to which it is set and held."
    )
    watched: Commands = Field(
        (), description="Queries whose replies must not change from one measurement to the next."
    )
    never: tuple[ForbiddenState, ...] = Field(
        (), description="States that spoil a measurement. They are checked after each one."
    )
    trigger: Commands = Field(description="The commands that start an acquisition.")
    done: Command = Field("*OPC?", description="The query that gives 1 when the acquisition ends.")
    select: Commands = Field((), description="The commands that choose a trace or a channel.")
    data: Command = Field(description="The query that fetches the chosen trace or channel.")
    errors: Commands = Field(
        ("SYST:ERR?",), description="Queries that give 0 if the instrument has no error to report."
    )
    error_text: Command | None = Field(
        None, description="A query that explains an error, if the others give only a number."
    )
    control_port: Command | None = Field(
        None, description="The query for the port on which a socket's device clear is sent."
    )

    @classmethod
    def built_in(cls) -> dict[str, Self]:
        """Return the dialects that come with Sinclair, by name."""
        return {name: cls.from_table(table, name) for name, table in _tables(cls.FILE).items()}

    @classmethod
    def from_table(cls, table: dict[str, Any], label: str) -> Self:
        """Validate a table, which inherits the keys of any built-in dialect that it is ``like``."""
        while (like := table.get("like")) is not None:
            overrides = {key: value for key, value in table.items() if key != "like"}
            tables = _tables(cls.FILE)
            if not isinstance(like, str) or like not in tables:
                names = ", ".join(tables)
                raise InputError(f"{label}: no dialect is called {like!r:.40}; there are {names}")
            table = tables[like] | overrides
        return validate(cls, table, label)

    @classmethod
    def load(cls, choice: str | dict[str, Any], folder: Path) -> Self:
        """Return the dialect for a built-in name, a TOML file in ``folder``, or a table."""
        if not isinstance(choice, str):
            return cls.from_table(choice, "dialect")
        if choice.lower().endswith(".toml"):
            return cls.from_table(read_toml(folder / choice), choice)
        return cls.from_table({"like": choice.lower()}, "dialect")

    @classmethod
    def recognise(cls, identity: str) -> Self | None:
        """Return the first built-in dialect that matches a reply to ``*IDN?``."""
        dialects = cls.built_in().values()
        return next((d for d in dialects if re.search(d.identity, identity, re.IGNORECASE)), None)

    @model_validator(mode="after")
    def _check_placeholders(self) -> Self:
        for key, value in self.model_dump(exclude={"identity"}).items():
            allowed = self.COMMON_PLACEHOLDERS
            if key in self.REPEATED_KEYS:
                allowed += self.REPEATED_PLACEHOLDERS
            for name in _PLACEHOLDER.findall(" ".join(_strings_in(value))):
                if name not in allowed:
                    raise InputError(f"{key} may have {', '.join(allowed)} in braces, not {name}")
        return self


class AnalyserDialect(ScpiDialect):
    """The commands of a family of vector network analysers."""

    FILE: ClassVar = "analysers.toml"
    COMMON_PLACEHOLDERS: ClassVar = ("traces",)
    REPEATED_KEYS: ClassVar = ("attempt", "setup", "watched", "select", "data")
    REPEATED_PLACEHOLDERS: ClassVar = ("name", "number", "parameter")

    binary: Commands = Field((), description="Commands that ask for little-endian doubles.")
    ascii: Commands = Field((), description="Commands that ask for the traces as text.")
    trace_processing: Commands = Field(
        (),
        description="The SCPI headers of the chosen trace's own processing, such as a time gate. "
        "Each is switched off for every trace, and must stay off.",
    )
    sweep_time: Command | None = Field(
        None, description="The query for the duration of one sweep, in seconds."
    )

    @model_validator(mode="after")
    def _check_sets_the_sweep(self) -> Self:
        if missing := {"start_hz", "stop_hz", "points"} - set(self.settings):
            raise InputError(f"settings lacks {', '.join(sorted(missing))}")
        return self


class ScaleQueries(Schema):
    """The queries for a channel's scales. A sample is ``(code − zero) × gain + offset`` volts."""

    points: NumberQuery = Field(description="Asks for the number of samples in one segment.")
    interval_s: NumberQuery = Field(description="Asks for the time between two samples.")
    gain: NumberQuery = Field(description="Asks for the volts of one code.")
    offset: NumberQuery = Field(description="Asks for the volts at the code zero.")
    zero: NumberQuery | None = Field(None, description="Asks for that code, which is else 0.")


class ScreenQueries(Schema):
    """The queries for the voltages that a channel's screen shows. Samples beyond are clipped."""

    range_v: Command = Field(description="Asks for the volts from the screen's bottom to its top.")
    centre_v: Command = Field(description="Asks for the volts at the middle of the screen.")


class OscilloscopeDialect(ScpiDialect):
    """The commands of a family of oscilloscopes."""

    FILE: ClassVar = "oscilloscopes.toml"
    COMMON_PLACEHOLDERS: ClassVar = ("segments", "points", "rate_hz", "wait_s")
    REPEATED_KEYS: ClassVar = (
        "attempt",
        "setup",
        "watched",
        "select",
        "data",
        "scales",
        "screen",
        "times",
        "origins",
    )
    REPEATED_PLACEHOLDERS: ClassVar = ("channel",)

    scales: ScaleQueries | Literal["wavedesc"] = Field(
        description='The queries for the scales, or "wavedesc" if the data come with LeCroy\'s '
        "descriptor."
    )
    limits: tuple[int, int] = Field(
        _EIGHT_BIT_LIMITS, description="Codes at or beyond these two count as clipped."
    )
    times: Command | None = Field(None, description="The query for each segment's trigger time.")
    origins: Command | None = Field(
        None, description="The query for the time from each segment's trigger to its first sample."
    )
    screen: ScreenQueries | None = Field(
        None, description="The queries for the screen's edges, if clipping has no fixed codes."
    )
    rate: Commands = Field(
        (), description="Commands to try if the sample rate differs from the radar's."
    )


@functools.cache
def _tables(file_name: str) -> dict[str, dict[str, Any]]:
    return read_toml(Path(__file__).with_name(file_name))


def _strings_in(value: object) -> Iterator[str]:
    """Yield every string in nested dicts and tuples, the dicts' keys included."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | tuple):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _strings_in(part)
