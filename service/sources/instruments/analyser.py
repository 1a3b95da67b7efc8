"""A network analyser, one triggered sweep to a frame."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from .dialects import AnalyserDialect
from .driver import Driver, Value, plain, shown
from .link import InstrumentError

_LARGEST_RATIO = 1e9  # "not a number" is 9.91e37, and the wrong byte order gives such numbers too
_POWER_SLACK_DB = 0.051


def ports_of(description: Description) -> tuple[list[int], list[int]]:
    """The driven and the receiving ports, from 1, in the order of a frame."""
    radar = description.radar
    if not radar.sweeps_are_spectra:
        raise InputError(
            f'a network analyser is the source of a radar of kind = "stepped", not "{radar.kind}"'
        )
    labels = radar.frame_labels
    driven, receiving = description.input.ports(labels["transmit"], labels["channel"])
    return [port + 1 for port in driven], [port + 1 for port in receiving]


class Analyser(Driver[AnalyserDialect]):
    noun: ClassVar = "analyser"
    kind_of_dialect = AnalyserDialect

    def __init__(
        self,
        description: Description,
        dialect: AnalyserDialect | None,
        setup: Sequence[str],
        warn: Callable[[str, str], object],
        *,
        power_dbm: float | None,
        if_bandwidth_hz: float | None,
        binary: bool,
    ) -> None:
        super().__init__(dialect, setup, warn)
        self._radar, self._binary = description.radar, binary
        driven, receiving = ports_of(description)
        self._parameters = [
            f"S{into}{'_' * (max(into, out) > 9)}{out}" for out in driven for into in receiving
        ]
        self._traces = list(dict.fromkeys(self._parameters))
        given = {"power_dbm": power_dbm, "if_bandwidth_hz": if_bandwidth_hz}
        self._asked: dict[str, Value] = {k: v for k, v in given.items() if v is not None}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"traces": self._parameters}

    def acquire(self) -> list[RawBlock]:
        time_ns = time.time_ns()
        self._trigger(self.link.timeout_s + 2 * self.duration_s)
        each = self._blanks()
        replies = [self._reply(blanks) for blanks in each]
        # A sweep that someone else starts meanwhile changes the first trace too.
        whole = len(each) == 1 or self._reply(each[0]) == replies[0]
        self._check()
        traces = {p: self._trace(p, reply) for p, reply in zip(self._traces, replies, strict=True)}
        if not whole:
            raise InstrumentError("setting", "it swept again while its traces were being read")
        frame = np.array([traces[parameter] for parameter in self._parameters], np.complex64)
        return [RawBlock(frame.reshape(1, *self._radar.frame_shape), 0, np.array([time_ns]))]

    def _blanks(self) -> list[dict[str, object]]:
        return [
            {"traces": len(self._traces), "number": n, "name": f"Sinclair_{p}", "parameter": p}
            for n, p in enumerate(self._traces, 1)
        ]

    def _configure(self) -> None:
        dialect, frequency_hz = self.dialect, self._radar.frequency_hz
        sweep = {"start_hz": frequency_hz[0], "stop_hz": frequency_hz[-1]}
        needed = self._asked | {k: float(v) for k, v in sweep.items()}
        needed["points"] = float(len(frequency_hz))
        # What the configuration leaves open goes back to how it was first found.
        wanted = self.settings | needed
        if "power_dbm" in self.settings and "power_dbm" not in needed:
            wanted["power_dbm"] = self._no_higher_than_now(self.settings["power_dbm"])
        slack = dict.fromkeys(sweep, max(1, 1e-4 * (frequency_hz[1] - frequency_hz[0])))
        slack |= {"power_dbm": _POWER_SLACK_DB, "if_bandwidth_hz": math.inf}  # it has steps
        found = self._hold(dialect.settings, wanted, slack)
        if missing := [name for name in needed if name not in found]:
            self._answers = {}
            raise InstrumentError(
                "setting", f"it does not tell its {', '.join(missing)}: check the dialect"
            )
        self.settings = found
        for command in self._filled(dialect.setup):
            self._command(command)
        if not (self._binary and dialect.binary and self._attempt(dialect.binary)):
            self._attempt(dialect.ascii)
        one_s = plain((dialect.sweep_time and self._probe(dialect.sweep_time)) or "0")
        # With its own correction on, it drives each port that the correction covers.
        self.duration_s = max(
            self._radar.frame_duration_s, 0 if isinstance(one_s, str) else 4 * one_s
        )

    def _no_higher_than_now(self, before: Value) -> Value:
        now = plain(self._probe(self.dialect.settings["power_dbm"] + "?") or "")
        if isinstance(now, str) or isinstance(before, str) or now >= before:
            return before
        told = f"its power is {shown(now)} dBm, down from {shown(before)}, and is left so"
        self._warn("instrument_power", f"{told}: set power_dbm to have it restored")
        return now

    def _reply(self, blanks: Mapping[str, object]) -> bytes | str:
        self._select(blanks)
        return self._fetch(blanks)

    def _trace(self, parameter: str, reply: bytes | str) -> NDArray[np.complex128]:
        """Some ignore the request for binary, so the reply itself says which it is."""
        if isinstance(reply, bytes):
            values = np.frombuffer(reply, "<f8", len(reply) // 8).astype(np.float64)
        else:
            try:
                values = np.array(reply.rstrip(",").split(","), np.float64)
            except ValueError:
                raise InstrumentError(
                    "bad_reply", f"{parameter} is not numbers: {reply!r:.60}"
                ) from None
        if len(values) != (due := 2 * self._radar.frame_shape[-1]):
            told = f"{parameter} has {len(values)} numbers, not {due}"
            if len(values) < due:
                raise InstrumentError("short_reply", f"a short reply: {told}")
            raise InstrumentError("bad_reply", told)
        if not (np.abs(values) < _LARGEST_RATIO).all():
            raise InstrumentError(
                "bad_reply", f"{parameter} holds numbers that no measurement gives"
            )
        return values.view(np.complex128)
