"""The SCPI driver for a vector network analyser (VNA) that serves as a stepped-frequency radar.

The driver sets the sweep from the radar's description, and defines a trace for each S-parameter
between the radar's ports. One triggered sweep of all the traces is one frame. ``InstrumentSource``
calls it, and the commands themselves come from a dialect in ``analysers.toml``.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from .dialects import AnalyserDialect, Placeholders
from .driver import Driver, SettingValue, Warn, format_value
from .link import InstrumentError, Link

# No measured S-parameter comes near this chosen limit. SCPI's "not a number" is 9.91e37, and the
# wrong byte order gives such numbers too.
_LARGEST_RATIO = 1e9
# This is just over half of 0.1 dB, so it accepts a VNA that rounds its power to that step.
_POWER_TOLERANCE_DB = 0.051
# Each end of the sweep may be off by this chosen fraction of a frequency step, or by 1 Hz if that
# is more. Even at the unambiguous range, the fraction turns an echo's phase by only 0.036°.
_FREQUENCY_TOLERANCE_STEPS = 1e-4
# With its own error correction on, a VNA sweeps once for each port that the correction covers.
_MOST_CORRECTED_PORTS = 4
_SWEEP_TIME_MARGIN = 2  # A sweep may take this chosen multiple of its expected time.
# These settings are made before any trace is defined, so that no port is driven at a wrong power.
_SWEEP_SETTINGS = ("power_dbm", "start_hz", "stop_hz", "points", "if_bandwidth_hz")


def ports_of(description: Description) -> list[tuple[int, int]]:
    """Return the receiving and the driven port, numbered from 1, of each trace of a frame."""
    radar = description.radar
    if not radar.sweeps_are_spectra:
        raise InputError(
            f'a network analyser is the source of a radar of kind = "stepped", not "{radar.kind}"'
        )
    labels = radar.frame_labels
    ports = description.input.trace_ports(labels["transmit"], labels["channel"])
    return [(into + 1, out + 1) for into, out in ports]


def _s_parameter_name(receiving: int, driven: int) -> str:
    """Return a name such as ``S21``, or ``S10_1`` if a port's number has two digits."""
    separator = "_" if len(str(max(receiving, driven))) > 1 else ""
    return f"S{receiving}{separator}{driven}"


class Analyser(Driver[AnalyserDialect]):
    """Takes one frame from a VNA at each call of :meth:`acquire`."""

    noun: ClassVar = "analyser"
    dialect_type = AnalyserDialect

    def __init__(
        self,
        description: Description,
        dialect: AnalyserDialect | None,
        setup_commands: Sequence[str],
        warn: Warn,
        *,
        power_dbm: float | None,
        if_bandwidth_hz: float | None,
        binary: bool,
    ) -> None:
        super().__init__(dialect, setup_commands, warn)
        self._radar = description.radar
        self._prefers_binary = binary
        self._parameters = [_s_parameter_name(into, out) for into, out in ports_of(description)]
        """The S-parameter of each trace of a frame. One may occur more than once."""
        self._traces = list(dict.fromkeys(self._parameters))
        optional = {"power_dbm": power_dbm, "if_bandwidth_hz": if_bandwidth_hz}
        self._configured: dict[str, SettingValue] = {
            name: value for name, value in optional.items() if value is not None
        }

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"traces": self._parameters}

    def set_up(self, link: Link) -> None:
        super().set_up(link)
        # The sweep's time is asked for last, since stepping the source makes it longer.
        sweep_s = _MOST_CORRECTED_PORTS * self._sweep_time_s()
        self.duration_s = max(self._radar.frame_duration_s, sweep_s)

    def acquire(self) -> list[RawBlock]:
        time_ns = time.time_ns()
        self._trigger(self.link.timeout_s + _SWEEP_TIME_MARGIN * self.duration_s)
        per_trace = self._placeholders()
        replies = [self._fetch_trace(placeholders) for placeholders in per_trace]
        # If someone else starts a sweep meanwhile, the first trace changes too.
        is_one_sweep = len(per_trace) == 1 or self._fetch_trace(per_trace[0]) == replies[0]
        self._check_state()
        traces = {
            parameter: self._parse_trace(parameter, reply)
            for parameter, reply in zip(self._traces, replies, strict=True)
        }
        if not is_one_sweep:
            raise InstrumentError("setting", "it swept again while its traces were being read")
        frame = np.array([traces[parameter] for parameter in self._parameters], np.complex64)
        return [RawBlock(frame.reshape(1, *self._radar.frame_shape), 0, np.array([time_ns]))]

    def _placeholders(self) -> list[Placeholders]:
        return [
            {"traces": len(self._traces), "number": n, "name": f"Sinclair_{p}", "parameter": p}
            for n, p in enumerate(self._traces, 1)
        ]

    def _configure(self) -> None:
        dialect = self.dialect
        sweep = {name: h for name, h in dialect.settings.items() if name in _SWEEP_SETTINGS}
        self.settings |= self._set_sweep(sweep)
        for command in self._expand(dialect.setup):
            self._command(command)
        processing = {header: header for header in dialect.trace_processing}
        for placeholders in self._placeholders():
            self._select(placeholders)
            self._enforce_settings(processing, dict.fromkeys(processing, 0.0))
        # A PNA tells the state of its correction only while a trace is selected, as one is by now.
        others = {name: h for name, h in dialect.settings.items() if name not in sweep}
        self.settings |= self._enforce_settings(others, self.settings)
        if not (self._prefers_binary and dialect.binary and self._try_commands(dialect.binary)):
            self._try_commands(dialect.ascii)

    def _set_sweep(self, headers: dict[str, str]) -> dict[str, SettingValue]:
        """Set the frequencies, the power and the IF bandwidth, and return them as read back."""
        frequency_hz = self._radar.frequency_hz
        required = self._configured | {
            "start_hz": float(frequency_hz[0]),
            "stop_hz": float(frequency_hz[-1]),
            "points": float(len(frequency_hz)),
        }
        # What the configuration leaves open goes back to how an earlier connection found it.
        wanted = self.settings | required
        if "power_dbm" in self.settings and "power_dbm" not in required:
            wanted["power_dbm"] = self._power_to_restore(self.settings["power_dbm"])
        tolerance_hz = max(1, _FREQUENCY_TOLERANCE_STEPS * (frequency_hz[1] - frequency_hz[0]))
        tolerances = {
            "start_hz": tolerance_hz,
            "stop_hz": tolerance_hz,
            "power_dbm": _POWER_TOLERANCE_DB,
            "if_bandwidth_hz": math.inf,  # A VNA takes the nearest of its own few bandwidths.
        }
        found = self._enforce_settings(headers, wanted, tolerances)
        if missing := [name for name in required if name not in found]:
            self._is_answered = {}  # The next connection asks again.
            raise InstrumentError(
                "setting", f"it does not tell its {', '.join(missing)}: check the dialect"
            )
        return found

    def _power_to_restore(self, earlier: SettingValue) -> SettingValue:
        """Return the earlier power, or the present one if that is lower.

        Somebody may have lowered the power to protect the hardware, so it is never raised unasked.
        """
        present = self._probe_number(self.dialect.settings["power_dbm"] + "?")
        if present is None or isinstance(earlier, str) or present >= earlier:
            return earlier
        self._warn(
            "instrument_power",
            f"its power is {format_value(present)} dBm, down from {format_value(earlier)}, and is "
            "left so: set power_dbm to have it restored",
        )
        return present

    def _sweep_time_s(self) -> float:
        """Return the time of one sweep of one port, or 0 if nothing tells it.

        Some VNAs state no time, or 0. Each point then still takes at least 1 / IF bandwidth.
        """
        query = self.dialect.sweep_time
        stated_s = (query and self._probe_number(query)) or 0.0
        bandwidth_hz = self.settings.get("if_bandwidth_hz")
        if not isinstance(bandwidth_hz, float) or bandwidth_hz <= 0:
            return stated_s
        return max(stated_s, len(self._radar.frequency_hz) / bandwidth_hz)

    def _fetch_trace(self, placeholders: Placeholders) -> bytes | str:
        self._select(placeholders)
        reply = self._fetch(placeholders)
        for header in self.dialect.trace_processing:
            if state := self._probe_number(f"{header}?"):
                raise self._setting_changed(f"{header} of {placeholders['parameter']}", 0.0, state)
        return reply

    def _parse_trace(self, parameter: str, reply: bytes | str) -> NDArray[np.complex128]:
        """Return a trace from its real and imaginary parts, which alternate in the reply.

        Some VNAs ignore the request for binary data, so both forms are always accepted.
        """
        if isinstance(reply, bytes):
            values = np.frombuffer(reply, "<f8", len(reply) // 8).astype(np.float64)
        else:
            try:
                values = np.array(reply.rstrip(",").split(","), np.float64)
            except ValueError:
                raise InstrumentError(
                    "bad_reply", f"{parameter} is not numbers: {reply!r:.60}"
                ) from None
        if len(values) != (expected := 2 * self._radar.frame_shape[-1]):
            message = f"{parameter} has {len(values)} numbers, not {expected}"
            if len(values) < expected:
                raise InstrumentError("short_reply", f"a short reply: {message}")
            raise InstrumentError("bad_reply", message)
        if not (np.abs(values) < _LARGEST_RATIO).all():
            raise InstrumentError(
                "bad_reply", f"{parameter} holds numbers that no measurement gives"
            )
        return values.view(np.complex128)
