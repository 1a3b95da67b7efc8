"""A positioner behind Hamlib's rotctld, and how its axes lie to the antenna's."""

from __future__ import annotations

import re
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.programme import Angle
from ...core.schema import Schema
from .link import InstrumentError, connect, split_address

Pointing = tuple[float, float]
"""The antenna's azimuth and elevation, in degrees."""

_AXES = ("azimuth", "elevation")
_LIMIT = re.compile(r"(min|max)_(az|el)=(-?\d+\.?\d*)")
_MOST_STATE_LINES = 64


class RotatorAxis(Schema):
    """The rotator reads ``zero_deg + sign ×`` the antenna's angle."""

    axis: Literal["azimuth", "elevation"] | None = Field(
        None, description="The rotator's that turns it. Default: that of the same name."
    )
    zero_deg: Angle = 0
    sign: Literal[1, -1] = 1
    limits_deg: tuple[Angle, Angle] | None = Field(None, description="Of the antenna's angle.")
    fixed_deg: Angle | None = Field(None, description="Nothing turns it, and this is its angle.")

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.limits_deg is not None and self.limits_deg[0] >= self.limits_deg[1]:
            raise InputError("limits_deg must go from low to high")
        return self


class PositionerConfig(Schema):
    address: str | None = Field(None, description="HOST:PORT of rotctld.")
    simulate: bool = Field(False, description="Run a simulated rotator on loopback.")
    azimuth: RotatorAxis = RotatorAxis()
    elevation: RotatorAxis = RotatorAxis()
    park_deg: tuple[Angle, Angle] | None = Field(None, description="Default: the rotator's own.")
    settle_s: float = Field(1, ge=0, le=3600, description="How long it must have stood still.")
    stall_s: float = Field(
        10, gt=0, le=3600, description="Coming no nearer for so long is a fault."
    )
    timeout_s: float = Field(5, gt=0, le=60, description="For a reply.")
    start: bool = Field(False, description="Run the programme until an operator stops it.")

    @property
    def axes(self) -> list[tuple[str, RotatorAxis, int]]:
        """Each of the antenna's: its name, its table, and its place among the rotator's."""
        tables = zip(_AXES, (self.azimuth, self.elevation), strict=True)
        return [(name, axis, _AXES.index(axis.axis or name)) for name, axis in tables]

    def limit_violation(self, pointing: Pointing, slack_deg: float = 0.0) -> str | None:
        """Why the antenna may not point there, if it may not."""
        for (name, axis, _), angle in zip(self.axes, pointing, strict=True):
            if axis.fixed_deg is not None and abs(angle - axis.fixed_deg) > 1e-6:
                return f"the {name} is fixed at {axis.fixed_deg:g}°, and cannot be {angle:g}°"
            low, high = axis.limits_deg or (angle, angle)
            if not low - slack_deg <= angle <= high + slack_deg:
                return f"an {name} of {angle:g}° is outside limits_deg, {low:g} to {high:g}°"
        return None

    @field_validator("address")
    @classmethod
    def _reachable(cls, address: str | None) -> str | None:
        if address is not None:
            split_address(address)
        return address

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.simulate == (self.address is not None):
            raise InputError('give address = "HOST:PORT" of rotctld, or else simulate = true')
        turned = [place for _, axis, place in self.axes if axis.fixed_deg is None]
        if len(set(turned)) < len(turned):
            raise InputError(f"azimuth and elevation are both on the rotator's {_AXES[turned[0]]}")
        if self.park_deg is not None and (why := self.limit_violation(self.park_deg)):
            raise InputError(f"park_deg: {why}")
        return self


class Rotator:
    """One connection, in the antenna's angles."""

    def __init__(self, address: str, config: PositionerConfig) -> None:
        self._config = config
        self._link = connect(address, config.timeout_s)
        self._reading = [0.0, 0.0]
        try:
            self._limits = self._own_limits()
            self.position()
        except InstrumentError:
            self.close()
            raise

    def position(self) -> Pointing:
        first = self._link.ask("p")
        if first.startswith("RPRT"):
            raise InstrumentError("lost", f"rotctld cannot read the rotator: {first:.60}")
        lines = first, self._link.line()
        if not all(re.fullmatch(r"-?\d{1,4}(\.\d*)?", line) for line in lines):
            raise InstrumentError("bad_reply", f"the position is not two angles: {lines!r:.60}")
        self._reading = [float(line) for line in lines]
        azimuth, elevation = (
            round(axis.sign * (self._reading[place] - axis.zero_deg), 6) + 0.0
            if axis.fixed_deg is None
            else axis.fixed_deg
            for _, axis, place in self._config.axes
        )
        return azimuth, elevation

    def check(self, pointing: Pointing) -> list[float]:
        """The rotator's angles for a pointing that both its limits and ours allow."""
        if why := self._config.limit_violation(pointing):
            raise InputError(why)
        angles = list(self._reading)
        for (name, axis, place), angle in zip(self._config.axes, pointing, strict=True):
            if axis.fixed_deg is None:
                angles[place] = axis.zero_deg + axis.sign * angle
                low, high = self._limits[place]
                if not low - 1e-6 <= angles[place] <= high + 1e-6:
                    raise InputError(
                        f"an {name} of {angle:g}° is {angles[place]:g}° on the rotator, which "
                        f"goes from {low:g} to {high:g}°: check zero_deg and sign of {name}"
                    )
        return angles

    def move(self, pointing: Pointing) -> None:
        """It returns before the antenna has moved."""
        azimuth, elevation = self.check(pointing)
        self._order(f"P {azimuth:.4f} {elevation:.4f}")

    def stop(self) -> None:
        self._order("S")

    def park(self) -> None:
        self._order("K")

    def close(self) -> None:
        self._link.close()

    def _order(self, command: str) -> None:
        if (reply := self._link.ask(command)) != "RPRT 0":
            raise InstrumentError("error", f"rotctld answers {command} with {reply:.60}")

    def _own_limits(self) -> list[tuple[float, float]]:
        lines = [self._link.ask("\\dump_state")]
        while not lines[-1].startswith(("RPRT", "done")):
            if len(lines) > _MOST_STATE_LINES:
                raise InstrumentError("bad_reply", "what answers is not rotctld")
            lines.append(self._link.line())
        text = " ".join(lines)
        found = {(end, axis): float(value) for end, axis, value in _LIMIT.findall(text)}
        return [(found.get(("min", a), -720), found.get(("max", a), 720)) for a in ("az", "el")]
