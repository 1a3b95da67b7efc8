"""What analysers and oscilloscopes share: who is there, its settings, and its error queue."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from ...core.frames import RawBlock
from .dialects import ScpiDialect, fill
from .link import InstrumentError, Link

D = TypeVar("D", bound=ScpiDialect)
Value = float | str

_PROBE_S = 1.0
_MOST_ERRORS = 32
_POWER_ON, _ERROR_BITS = 0x80, 0x3C


def plain(reply: str) -> Value:
    """A reply as a number if it is one, without the header that may stand before it."""
    word = re.sub(r"^[:A-Z][:A-Z0-9_]* (?=\S+$)", "", reply).strip("'\" ").upper()
    try:
        number = float({"ON": 1, "OFF": 0}.get(word, word))
    except ValueError:
        return word
    return number if math.isfinite(number) else word


def shown(value: Value) -> str:
    return value[:200] if isinstance(value, str) else f"{value:.15g}"


def _same(have: Value, want: Value) -> bool:
    if isinstance(have, str) and isinstance(want, str):
        return have.startswith(want)  # LIN and LINEAR
    return have == want


class Driver(ABC, Generic[D]):
    """It outlives its connections, and so knows how the instrument was before a power cycle."""

    noun: ClassVar[str]
    kind_of_dialect: type[D]
    dialect: D
    link: Link

    def __init__(
        self, dialect: D | None, setup: Sequence[str], warn: Callable[[str, str], object]
    ) -> None:
        self.identity = ""
        self.settings: dict[str, Value] = {}
        """By our names, as read back."""
        self.duration_s = 0.0
        """The longest that a measurement should take."""
        self._given, self._setup, self._warn = dialect, setup, warn
        self._answers: dict[str, bool] = {}
        self._expected: dict[str, tuple[str, Value]] = {}

    def begin(self, link: Link) -> None:
        """Set up whatever answers on a new connection."""
        self.link, self._expected, known = link, {}, self.identity
        identity = link.ask("*IDN?")
        if (dialect := self._given or self.kind_of_dialect.recognise(identity)) is None:
            names = ", ".join(self.kind_of_dialect.known())
            told = f"no {self.noun}'s dialect fits {identity!r:.200}: set dialect to {names}"
            raise InstrumentError("setting", f"{told} or a table of your own")
        self.dialect, self.identity = dialect, identity.removeprefix("*IDN ")[:200]
        status = plain(self._probe("*ESR?") or "0")
        if known and known != self.identity:
            self._answers = {}
            self._warn("instrument_replaced", f"{self.identity} has taken the place of {known}")
        elif known and isinstance(status, float) and int(status) & _POWER_ON:
            self._warn("instrument_power_cycle", "it has had a power cycle, and is set up again")
        self._attempt(dialect.attempt)
        for command in self._setup:
            self._command(command)
        self._configure()
        for header, value in dialect.fixed.items():
            name = header.upper()  # keys of TOML are read in lower case
            self._hold({name: name}, {name: plain(value)})
        for query in self._filled(dialect.watched):
            if (reply := self._probe(query)) is not None:
                self._expected[query] = query.removesuffix("?"), plain(reply)

    def facts(self) -> dict[str, Any]:
        """For recordings."""
        return {"identity": self.identity, "settings": dict(self.settings)}

    @abstractmethod
    def acquire(self) -> list[RawBlock]:
        """One sweep or burst, checked. Dead time follows each block."""

    @abstractmethod
    def _configure(self) -> None: ...

    @abstractmethod
    def _blanks(self) -> list[dict[str, object]]:
        """What goes in a command's braces, for each trace or channel."""

    def _filled(self, templates: Iterable[str]) -> list[str]:
        """Each command once, or once for each trace or channel if it names one."""
        each = (dict.fromkeys(fill(t, **blanks) for blanks in self._blanks()) for t in templates)
        return [command for commands in each for command in commands]

    def _command(self, command: str) -> None:
        self.link.write(command)
        if errors := self._errors():
            raise InstrumentError("error", f"it answers {command} with the error {errors}")

    def _attempt(self, templates: Iterable[str]) -> bool:
        """Whether it took them all."""
        for command in self._filled(templates):
            self.link.write(command)
        return not self._errors()

    def _probe(self, query: str) -> str | None:
        """The reply to a query that this model may not know, and then never answers."""
        if query in self._answers:
            return self.link.ask(query) if self._answers[query] else None
        try:
            reply: str | None = self.link.ask(query, min(_PROBE_S, self.link.timeout_s))
        except InstrumentError as fault:
            if fault.cause != "timeout":
                raise
            if self.identity in (reply := self.link.ask("*IDN?")):
                reply = None
                self._errors()
            else:  # it was only slow
                self.link.line()
        self._answers[query] = reply is not None
        return reply

    def _hold(
        self,
        headers: Mapping[str, str],
        wanted: Mapping[str, Value],
        slack: Mapping[str, float] = {},
    ) -> dict[str, Value]:
        """Set what differs, read it back, and watch it from now on. All are by name.

        A setting that the instrument does not know is left out of the result.
        """

        def wrong(found: Mapping[str, Value]) -> list[str]:
            def near(name: str, have: Value, want: Value) -> bool:
                if isinstance(have, str) or isinstance(want, str):
                    return _same(have, want)
                return abs(have - want) <= slack.get(name, 0)

            return [n for n in found if n in wanted and not near(n, found[n], wanted[n])]

        def read() -> dict[str, Value]:
            replies = {name: self._probe(f"{header}?") for name, header in headers.items()}
            return {name: plain(reply) for name, reply in replies.items() if reply is not None}

        found, errors = read(), ""
        changes = [
            name for name in found if name in wanted and not _same(found[name], wanted[name])
        ]
        for _ in range(2):  # a start above the old stop may be refused the first time
            if changes:
                for name in changes:
                    self.link.write(f"{headers[name]} {shown(wanted[name])}")
                errors, found = self._errors(), read()
                changes = wrong(found)
        for name in changes:
            told = f"{name} is {shown(found[name])} after {shown(wanted[name])} was asked for"
            raise InstrumentError("setting", told + f", with the error {errors}" * bool(errors))
        self._expected |= {f"{headers[name]}?": (name, value) for name, value in found.items()}
        return found

    def _trigger(self, timeout_s: float) -> None:
        for command in self._filled(self.dialect.trigger):
            self.link.write(command)
        if plain(reply := self.link.ask(self.dialect.done, timeout_s)) != 1:
            raise InstrumentError("bad_reply", f"it answers {self.dialect.done} with {reply!r:.60}")

    def _fetch(self, blanks: Mapping[str, object], expected_bytes: int = 0) -> bytes | str:
        try:
            return self.link.fetch(fill(self.dialect.data, **blanks), expected_bytes)
        except InstrumentError as fault:
            if fault.cause == "timeout":  # most answer a query that they refuse with silence
                try:
                    self._check()
                except InstrumentError as cause:
                    if cause.cause in ("error", "setting"):
                        raise cause from fault
            raise

    def _select(self, blanks: Mapping[str, object]) -> None:
        for template in self.dialect.select:
            self.link.write(fill(template, **blanks))

    def _check(self) -> None:
        """Whether what was just read can be trusted."""
        if errors := self._errors():
            raise InstrumentError("error", f"its error queue holds {errors}")
        for query, (name, value) in self._expected.items():
            if (now := plain(self.link.ask(query))) != value:
                raise self._changed(name, value, now)
        for never in self.dialect.never:
            reply = self._probe(never.query)
            if reply is not None and any(_same(plain(reply), plain(r)) for r in never.replies):
                raise InstrumentError("setting", f"{never.means}: {never.query} gives {reply}")

    def _changed(self, name: str, before: Value, now: Value) -> InstrumentError:
        return InstrumentError(
            "setting", f"a setting changed: {name} went from {shown(before)} to {shown(now)}"
        )

    def _errors(self) -> str:
        """Empties the queue."""
        found = []
        for query in self.dialect.errors:
            for _ in range(_MOST_ERRORS):
                reply = self.link.ask(query)
                if (code := re.match(r"(?:[*:A-Z]+ )?([-+]?\d{1,9})\b", reply)) is None:
                    raise InstrumentError("bad_reply", f"it answers {query} with {reply!r:.60}")
                if not int(code[1]) & (_ERROR_BITS if query == "*ESR?" else -1):
                    break
                if self.dialect.error_text is not None:
                    reply = self.link.ask(self.dialect.error_text)
                found.append(f"{query} {reply}" if reply.isdigit() else reply[:200])
        return "; ".join(found[:4])
