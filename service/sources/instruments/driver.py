"""The SCPI steps that the drivers for network analysers and oscilloscopes share.

At each connection, a driver identifies the instrument, picks its dialect, sets it up and reads the
settings back. After each measurement it checks the error queue and those settings again, because
someone at the front panel could have changed them. Any doubt raises :class:`InstrumentError`, and
``InstrumentSource`` then drops the measurement and connects anew.
"""

from __future__ import annotations

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from ...core.frames import RawBlock
from .dialects import Placeholders, ScpiDialect, fill_placeholders
from .link import InstrumentError, Link

DialectT = TypeVar("DialectT", bound=ScpiDialect)
SettingValue = float | str
Warn = Callable[[str, str], object]
"""Gives the operator a warning, from the event's kind and a sentence."""

# An instrument answers a query that it does not know with silence. This chosen wait trades the time
# that such a query costs against mistaking a slow reply for none.
_PROBE_TIMEOUT_S = 1.0
# At most this many errors are read from a queue, in case it never empties, and the first few are
# shown. Both are chosen limits.
_MOST_ERRORS_READ = 32
_MOST_ERRORS_SHOWN = 4
# These are bits of IEEE 488.2's Standard Event Status Register, which *ESR? reads and clears.
_POWER_ON_BIT = 0x80
_ERROR_BITS = 0x3C  # Bits 2 to 5 are query, device, execution and command errors.
# A new start frequency above the old stop may be refused, and is accepted once the stop has moved.
_ATTEMPTS_TO_SET = 2


class _WatchedSetting(NamedTuple):
    """A setting that must keep the value that it had when the instrument was set up."""

    name: str
    value: SettingValue


def parse_reply(reply: str) -> SettingValue:
    """Return a reply as a number, or else in capitals, without quotes or an echoed header."""
    word = re.sub(r"^[*:A-Z][:A-Z0-9_]* (?=\S+$)", "", reply).strip("'\" ").upper()
    try:
        number = float({"ON": 1, "OFF": 0}.get(word, word))
    except ValueError:
        return word
    return number if math.isfinite(number) else word


def format_value(value: SettingValue) -> str:
    """Return a setting's value as text, for a command or for a message."""
    return value[:200] if isinstance(value, str) else f"{value:.15g}"


def _matches(actual: SettingValue, wanted: SettingValue, tolerance: float = 0.0) -> bool:
    """Return whether a setting has the wanted value. SCPI's long form, LINEAR, matches LIN."""
    if isinstance(actual, str) and isinstance(wanted, str):
        return actual.startswith(wanted)
    if isinstance(actual, str) or isinstance(wanted, str):
        return False
    return abs(actual - wanted) <= tolerance


def _mismatched(
    actual: Mapping[str, SettingValue],
    wanted: Mapping[str, SettingValue],
    tolerances: Mapping[str, float],
) -> list[str]:
    """Return the names of the settings that do not have their wanted values."""
    return [
        name
        for name, value in actual.items()
        if name in wanted and not _matches(value, wanted[name], tolerances.get(name, 0))
    ]


class Driver(ABC, Generic[DialectT]):
    """Sets up one instrument, and takes checked measurements from it.

    A driver outlives its connections, so it can restore the settings after a power cycle.
    """

    noun: ClassVar[str]
    """What messages call this kind of instrument."""
    dialect_type: type[DialectT]
    dialect: DialectT
    link: Link

    def __init__(self, dialect: DialectT | None, setup_commands: Sequence[str], warn: Warn) -> None:
        self.identity = ""
        self.settings: dict[str, SettingValue] = {}
        """The settings as they were read back, by Sinclair's names for them."""
        self.duration_s = 0.0
        """The longest that a measurement should take."""
        self._configured_dialect = dialect
        self._setup_commands = setup_commands
        self._warn = warn
        self._is_answered: dict[str, bool] = {}
        """For each query that was probed, whether this instrument answers it."""
        self._watched: dict[str, _WatchedSetting] = {}
        """The settings to check after each measurement, by the query that reads them."""
        self.control_port: int | None = None
        """The instrument's port for a device clear. It is kept for when no query is answered."""

    def set_up(self, link: Link) -> None:
        """Identify and set up the instrument that answers on a new connection."""
        self.link = link
        self._watched = {}
        self._identify()
        dialect = self.dialect
        if dialect.control_port is not None and link.needs_control_port:
            port = self._probe_number(dialect.control_port)
            self.control_port = int(port) if port else None
        self._try_commands(dialect.attempt)
        for command in self._setup_commands:
            self._command(command)
        self._configure()
        for header, value in dialect.fixed.items():
            name = header.upper()  # Keys of TOML files are read in lower case.
            self._enforce_settings({name: name}, {name: parse_reply(value)})
        for query in self._expand(dialect.watched):
            if (reply := self._probe(query)) is not None:
                self._watched[query] = _WatchedSetting(query.removesuffix("?"), parse_reply(reply))

    def provenance(self) -> dict[str, Any]:
        """Return the instrument's identity and settings as JSON, for the status and recordings."""
        return {"identity": self.identity, "settings": dict(self.settings)}

    @abstractmethod
    def acquire(self) -> list[RawBlock]:
        """Take and check one sweep or burst. Dead time follows each block that is returned."""

    @abstractmethod
    def _configure(self) -> None:
        """Make the settings that are particular to this kind of instrument."""

    @abstractmethod
    def _placeholders(self) -> list[Placeholders]:
        """Return the values for the commands' placeholders, once for each trace or channel."""

    def _identify(self) -> None:
        """Choose the dialect, and warn if the instrument was replaced or has lost power."""
        earlier_identity = self.identity
        reply = self.link.ask("*IDN?")
        dialect = self._configured_dialect or self.dialect_type.recognise(reply)
        if dialect is None:
            raise InstrumentError(
                "setting",
                f"no {self.noun}'s dialect fits {reply!r:.200}: set dialect to "
                f"{', '.join(self.dialect_type.built_in())} or a table of your own",
            )
        self.dialect = dialect
        self.identity = reply.removeprefix("*IDN ")[:200]
        status = parse_reply(self._probe("*ESR?") or "0")
        if not earlier_identity:
            return
        if earlier_identity != self.identity:
            self._is_answered = {}
            message = f"{self.identity} has taken the place of {earlier_identity}"
            self._warn("instrument_replaced", message)
        elif isinstance(status, float) and int(status) & _POWER_ON_BIT:
            self._warn("instrument_power_cycle", "it has had a power cycle, and is set up again")

    def _expand(self, templates: Iterable[str]) -> list[str]:
        """Fill in the commands. Those that name a trace or a channel are repeated for each.

        Neighbours are repeated together, so one may select the trace on which the next acts.
        """
        each = self._placeholders()
        filled = (
            [fill_placeholders(template, values) for values in each] for template in templates
        )
        commands: list[str] = []
        for varies, neighbours in itertools.groupby(filled, lambda row: len(set(row)) > 1):
            by_trace = list(zip(*neighbours, strict=True))
            commands += itertools.chain(*by_trace) if varies else by_trace[0]
        return commands

    def _command(self, command: str) -> None:
        """Send a command, and raise if the instrument reports an error."""
        self.link.write(command)
        if errors := self._drain_errors():
            raise InstrumentError("error", f"it answers {command} with the error {errors}")

    def _try_commands(self, templates: Iterable[str]) -> bool:
        """Send commands that may fail, and return whether the instrument accepted them all."""
        for command in self._expand(templates):
            self.link.write(command)
        return not self._drain_errors()

    def _probe(self, query: str) -> str | None:
        """Return the reply to a query that this model may not know, or None if it does not."""
        if query in self._is_answered:
            return self.link.ask(query) if self._is_answered[query] else None
        try:
            reply: str | None = self.link.ask(query, min(_PROBE_TIMEOUT_S, self.link.timeout_s))
        except InstrumentError as fault:
            if fault.cause != "timeout":
                raise
            reply = self._late_reply()
        self._is_answered[query] = reply is not None
        return reply

    def _probe_number(self, query: str) -> float | None:
        """Return the number that answers a query, or None if this model gives none."""
        value = parse_reply(self._probe(query) or "")
        return None if isinstance(value, str) else value

    def _late_reply(self) -> str | None:
        """After a time-out, return the reply if it was only slow, or None if none will come.

        Replies come in order. So if the identity is asked for and comes first, there was no other.
        """
        reply = self.link.ask("*IDN?")
        if self.identity in reply:
            self._drain_errors()  # The unknown query has left an error in the queue.
            return None
        self.link.read_line()  # This is the identity, which is not needed.
        return reply

    def _enforce_settings(
        self,
        headers: Mapping[str, str],
        wanted: Mapping[str, SettingValue],
        tolerances: Mapping[str, float] = {},
    ) -> dict[str, SettingValue]:
        """Set each setting that differs, read all of them back, and watch them from now on.

        The arguments and the result are keyed by the settings' names. A setting that the
        instrument does not know is left out of the result.
        """
        actual = self._read_settings(headers)
        wrong = _mismatched(actual, wanted, {})
        errors = ""
        for _ in range(_ATTEMPTS_TO_SET):
            if not wrong:
                break
            for name in wrong:
                self.link.write(f"{headers[name]} {format_value(wanted[name])}")
            errors = self._drain_errors()
            actual = self._read_settings(headers)
            wrong = _mismatched(actual, wanted, tolerances)
        if wrong:
            name = wrong[0]
            found, asked = format_value(actual[name]), format_value(wanted[name])
            reason = f", with the error {errors}" if errors else ""
            raise InstrumentError(
                "setting", f"{name} is {found} after {asked} was asked for{reason}"
            )
        for name, value in actual.items():
            self._watched[f"{headers[name]}?"] = _WatchedSetting(name, value)
        return actual

    def _read_settings(self, headers: Mapping[str, str]) -> dict[str, SettingValue]:
        replies = {name: self._probe(f"{header}?") for name, header in headers.items()}
        return {name: parse_reply(reply) for name, reply in replies.items() if reply is not None}

    def _trigger(self, timeout_s: float) -> None:
        """Start an acquisition, and wait until it has ended."""
        for command in self._expand(self.dialect.trigger):
            self.link.write(command)
        if parse_reply(reply := self.link.ask(self.dialect.done, timeout_s)) != 1:
            raise InstrumentError("bad_reply", f"it answers {self.dialect.done} with {reply!r:.60}")

    def _select(self, placeholders: Placeholders) -> None:
        """Choose the trace or the channel that :meth:`_fetch` will read."""
        for template in self.dialect.select:
            self.link.write(fill_placeholders(template, placeholders))

    def _fetch(self, placeholders: Placeholders, expected_bytes: int = 0) -> bytes | str:
        """Return the data of the chosen trace or channel, as a binary block or as text."""
        query = fill_placeholders(self.dialect.data, placeholders)
        try:
            return self.link.fetch(query, expected_bytes)
        except InstrumentError as fault:
            # Most instruments refuse a query with silence, so their state may explain a time-out.
            if fault.cause == "timeout":
                try:
                    self._check_state()
                except InstrumentError as explanation:
                    if explanation.cause in ("error", "setting"):
                        raise explanation from fault
            raise

    def _check_state(self) -> None:
        """Raise if an error, a changed setting or a forbidden state casts doubt on the data."""
        if errors := self._drain_errors():
            raise InstrumentError("error", f"its error queue holds {errors}")
        for query, setting in self._watched.items():
            if (present := parse_reply(self.link.ask(query))) != setting.value:
                raise self._setting_changed(setting.name, setting.value, present)
        for state in self.dialect.never:
            if (reply := self._probe(state.query)) is None:
                continue
            if any(_matches(parse_reply(reply), parse_reply(bad)) for bad in state.replies):
                raise InstrumentError("setting", f"{state.means}: {state.query} gives {reply}")

    def _setting_changed(self, name: str, old: SettingValue, new: SettingValue) -> InstrumentError:
        return InstrumentError(
            "setting",
            f"a setting changed: {name} went from {format_value(old)} to {format_value(new)}",
        )

    def _drain_errors(self) -> str:
        """Empty the instrument's error queue, and return its first entries, or "" if none."""
        entries = []
        for query in self.dialect.errors:
            for _ in range(_MOST_ERRORS_READ):
                reply = self.link.ask(query)
                if not _error_code(query, reply):
                    break
                if self.dialect.error_text is not None:
                    reply = self.link.ask(self.dialect.error_text)
                entries.append(f"{query} {reply}" if reply.isdigit() else reply[:200])
        return "; ".join(entries[:_MOST_ERRORS_SHOWN])


def _error_code(query: str, reply: str) -> int:
    """Return the number that starts the reply to an error query, which is 0 if all is well."""
    if (match := re.match(r"(?:[*:A-Z]+ )?([-+]?\d{1,9})\b", reply)) is None:
        raise InstrumentError("bad_reply", f"it answers {query} with {reply!r:.60}")
    code = int(match[1])
    return code & _ERROR_BITS if query == "*ESR?" else code
