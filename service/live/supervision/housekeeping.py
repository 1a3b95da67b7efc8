"""Keeps a live radar's latest housekeeping values, puts them on its frames, and watches limits.

Values come over HTTP, or with the frames themselves. The intake passes every block through
:meth:`HousekeepingBoard.fill`. A block keeps the values that it brought, and gets the latest
reading of every other sensor. A reading serves only frames within ``stale_s`` of its own time, so
a sensor that has fallen silent gives NaN, and so do old frames that arrive late.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....clients.labelled import FIRST_DATE_NS
from ....dsp import Quality
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.housekeeping import MOST_SENSORS
from ...core.schema import Schema
from ..config import SensorLimits
from .events import Events

# An alarm ends only when its value has stayed within the limits for this chosen time, so that a
# noisy value at a limit does not raise an alarm several times a second.
_CALM_S = 10.0
_NO_LIMITS = SensorLimits()


class SensorStatus(Schema):
    """The latest reading of one housekeeping value."""

    value: float | None = Field(description="The value, or null if there is no fresh reading.")
    time: datetime | None = Field(description="When the latest reading was taken, if one was.")
    stale: bool = Field(description="Whether no reading has come for longer than `stale_s`.")
    limits: SensorLimits = Field(description="The limits that the value is held to.")


class _Reading(NamedTuple):
    value: float
    """NaN if the sensor said that it has no reading."""
    time_ns: int | None
    """When the sensor last gave a number, on the frames' clock. None if it never has."""
    heard_s: float
    """That same moment on the monotonic clock, or else when the sensor was first named."""


class _Excursion(NamedTuple):
    """The latest value that lay outside its limits, and when it came on the monotonic clock."""

    value: float
    heard_s: float


class HousekeepingBoard:
    """The housekeeping of one radar. Any thread may call any method, and none blocks for long."""

    def __init__(self, limits: Mapping[str, SensorLimits]) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        """Held while the readings and the excursions change."""
        self._readings = dict.fromkeys(limits, _Reading(math.nan, None, time.monotonic()))
        """The latest reading by name. It is replaced whole, so that reading it needs no lock."""
        self._excursions: dict[str, _Excursion] = {}

    def check_room(self, names: Collection[str]) -> None:
        """Refuse names that would give the radar too many sensors."""
        if len({*self._readings, *names}) > MOST_SENSORS:
            raise InputError(
                f"a radar may have {MOST_SENSORS} housekeeping values, and these would make more: "
                "keep each sensor's name the same, and delete those that are not needed"
            )

    def put(self, values: Mapping[str, float | None], time_ns: int | None = None) -> None:
        """Take readings that were made at ``time_ns``, or else now, for the frames that follow."""
        self.check_room(values)
        now_ns = time.time_ns()
        time_ns = now_ns if time_ns is None else time_ns
        heard_s = time.monotonic() - max(now_ns - time_ns, 0) / 1e9
        for name, value in values.items():
            self._note(name, np.array([value], np.float32), np.array([time_ns]), heard_s)

    def forget(self, name: str) -> bool:
        """Drop a sensor, and return whether there was one. One that has limits stays, as NaN."""
        with self._lock:
            known = name in self._readings
            if name not in self._limits:
                self._readings = {key: one for key, one in self._readings.items() if key != name}
        if name in self._limits:
            self.put({name: None})
        return known

    def fill(self, block: RawBlock) -> RawBlock:
        """Note the block's own values, and return it with the latest of all the other sensors."""
        if not (self._readings or block.housekeeping):
            return block
        time_ns = _usable_times(block)
        for name, values in block.housekeeping.items():
            self._note(name, values, time_ns, time.monotonic())
        held = {
            name: self._while_fresh(name, reading, time_ns)
            for name, reading in self._readings.items()
            if name not in block.housekeeping
        }
        return dataclasses.replace(block, housekeeping={**block.housekeeping, **held})

    def report(self) -> dict[str, SensorStatus]:
        """Return the status of each sensor, by name."""
        return {name: self._status(name, one) for name, one in sorted(self._readings.items())}

    def watch(self, events: Events, radar: str) -> None:
        """Raise or clear the alarms of the sensors that the configuration names."""
        for name in self._limits:
            status = self._status(name, self._readings[name])
            if status.stale:
                message = f"{name} has had no reading for over {status.limits.stale_s:g} s"
                events.raise_alarm(radar, f"stale_{name}", message)
            else:
                events.clear_alarm(radar, f"stale_{name}", f"{name} has readings again")
            if (excursion := self._excursions.get(name)) is None:
                continue
            if time.monotonic() < excursion.heard_s + _CALM_S:
                message = _beyond_limit(name, excursion.value, status.limits)
                events.raise_alarm(radar, f"limit_{name}", message)
            elif status.value is not None and not status.limits.excludes(status.value):
                message = f"{name} is {status.value:g}, within its limits again"
                events.clear_alarm(radar, f"limit_{name}", message)

    def _note(
        self, name: str, values: NDArray[np.float32], time_ns: NDArray[np.int64], heard_s: float
    ) -> None:
        """Keep the last of a sensor's ``values[frame]``, and note any that passes a limit."""
        fresh = np.flatnonzero(np.isfinite(values))
        with self._lock:
            if len(fresh):
                reading = _Reading(float(values[-1]), int(time_ns[fresh[-1]]), heard_s)
            else:
                earlier = self._readings.get(name, _Reading(math.nan, None, heard_s))
                reading = earlier._replace(value=math.nan)
            self._readings = {**self._readings, name: reading}
            if name in self._limits and len(beyond := values[self._limits[name].excludes(values)]):
                self._excursions[name] = _Excursion(float(beyond[-1]), time.monotonic())

    def _while_fresh(
        self, name: str, reading: _Reading, time_ns: NDArray[np.int64]
    ) -> NDArray[np.float32]:
        """Return ``[frame]``: the reading for frames near its own time, and NaN for the others."""
        stale_ns = 1e9 * self._limits.get(name, _NO_LIMITS).stale_s
        is_fresh = np.abs(time_ns - (reading.time_ns or 0)) <= stale_ns
        return np.where(is_fresh, np.float32(reading.value), np.float32(np.nan))

    def _status(self, name: str, reading: _Reading) -> SensorStatus:
        limits = self._limits.get(name, _NO_LIMITS)
        stale = time.monotonic() - reading.heard_s > limits.stale_s
        # str gives the float32's shortest digits, so that 21.3 is not shown as 21.299999.
        value = float(str(np.float32(reading.value)))
        taken = reading.time_ns and datetime.fromtimestamp(reading.time_ns / 1e9, UTC)
        return SensorStatus(
            value=None if stale or math.isnan(value) else value,
            time=taken or None,
            stale=stale,
            limits=limits,
        )


def _usable_times(block: RawBlock) -> NDArray[np.int64]:
    """Return ``[frame]`` of times, with the present in place of any that is bad or is no date."""
    is_bad = block.time_ns < FIRST_DATE_NS
    if block.flags is not None:
        is_bad |= block.flags & Quality.BAD_TIME.value != 0
    return np.where(is_bad, time.time_ns(), block.time_ns)


def _beyond_limit(name: str, value: float, limits: SensorLimits) -> str:
    if limits.low is not None and value < limits.low:
        return f"{name} is {value:g}, under its low limit of {limits.low:g}"
    return f"{name} is {value:g}, over its high limit of {limits.high:g}"
