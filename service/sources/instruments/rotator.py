"""The client for a rotator behind Hamlib's ``rotctld``, and the ``[radars.positioner]`` table.

The positioner (``live/pointing/positioner.py``) works in the antenna's angles. This module maps
them to the rotator's own, ``rotator angle = zero_deg + sign × antenna angle``, and checks both sets
of limits. It uses these commands of ``rotctld``, each of which is one line::

    p              gives the azimuth and the elevation, on two lines
    P AZ EL        starts a move, and answers at once
    S, K           stop, and park
    \\dump_state    gives the rotator's limits, among other things

A command that succeeds without a result is answered by ``RPRT 0``, and a failure by another number.
"""

from __future__ import annotations

import re
from typing import Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from ...core.errors import InputError
from ...core.programme import Angle
from ...core.schema import Schema
from .link import InstrumentError, connect, split_address

Pointing = tuple[float, float]
"""The antenna's azimuth and elevation, in degrees."""

_AXES = ("azimuth", "elevation")
_LIMIT = re.compile(r"(min|max)_(az|el)=(-?\d+\.?\d*)")
_MOST_STATE_LINES = 64  # A chosen limit. A real \dump_state has about ten lines.
_UNSTATED_LIMIT_DEG = 720  # A rotator that states no limit is allowed a chosen two turns each way.
_ROUNDING_DEG = 1e-6  # Angles this close differ only by floating-point rounding.


class RotatorAxis(Schema):
    """How one of the antenna's angles maps to the rotator."""

    axis: Literal["azimuth", "elevation"] | None = Field(
        None,
        description="The rotator's axis that turns this angle. By default, the one of that name.",
    )
    zero_deg: Angle = Field(0, description="What the rotator reads when the antenna's angle is 0.")
    sign: Literal[1, -1] = Field(
        1, description="-1 if the rotator's angle falls as the antenna's rises."
    )
    limits_deg: tuple[Angle, Angle] | None = Field(
        None, description="The lowest and the highest angle that the antenna may have."
    )
    fixed_deg: Angle | None = Field(
        None, description="The antenna's constant angle, if nothing turns it about this axis."
    )

    @model_validator(mode="after")
    def _check_limits_ascend(self) -> Self:
        if self.limits_deg is not None and self.limits_deg[0] >= self.limits_deg[1]:
            raise InputError("limits_deg must go from low to high")
        return self


class _AntennaAxis(NamedTuple):
    """One of the antenna's angles, with the rotator's axis that turns it."""

    name: str
    mapping: RotatorAxis
    rotator_index: int
    """0 for the rotator's azimuth, and 1 for its elevation."""


class PositionerConfig(Schema):
    """A rotator that points the antenna."""

    address: str | None = Field(None, description="The address of rotctld, as HOST:PORT.")
    simulate: bool = Field(False, description="Run a simulated rotator in place of rotctld.")
    azimuth: RotatorAxis = Field(
        RotatorAxis(), description="How the antenna's azimuth maps to the rotator."
    )
    elevation: RotatorAxis = Field(
        RotatorAxis(), description="How the antenna's elevation maps to the rotator."
    )
    park_deg: tuple[Angle, Angle] | None = Field(
        None,
        description="The azimuth and the elevation at which the antenna parks. By default, the "
        "rotator goes to its own parking position.",
    )
    settle_s: float = Field(
        1, ge=0, le=3600, description="How long the antenna must stand still before it measures."
    )
    stall_s: float = Field(
        10,
        gt=0,
        le=3600,
        description="It is a fault if the antenna comes no nearer to its goal for this long.",
    )
    timeout_s: float = Field(5, gt=0, le=60, description="How long to wait for rotctld's reply.")
    start: bool = Field(
        False, description="Start the programme with the service, until an operator stops it."
    )

    @property
    def axes(self) -> list[_AntennaAxis]:
        """The antenna's azimuth and then its elevation."""
        mappings = zip(_AXES, (self.azimuth, self.elevation), strict=True)
        return [
            _AntennaAxis(name, mapping, _AXES.index(mapping.axis or name))
            for name, mapping in mappings
        ]

    def limit_violation(self, pointing: Pointing, slack_deg: float = 0.0) -> str | None:
        """Return why the antenna may not point there, or None if it may."""
        for (name, mapping, _), angle in zip(self.axes, pointing, strict=True):
            if mapping.fixed_deg is not None and abs(angle - mapping.fixed_deg) > _ROUNDING_DEG:
                return f"the {name} is fixed at {mapping.fixed_deg:g}°, and cannot be {angle:g}°"
            low, high = mapping.limits_deg or (angle, angle)
            if not low - slack_deg <= angle <= high + slack_deg:
                return f"an {name} of {angle:g}° is outside limits_deg, {low:g} to {high:g}°"
        return None

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str | None) -> str | None:
        if address is not None:
            split_address(address)
        return address

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if self.simulate == (self.address is not None):
            raise InputError('give address = "HOST:PORT" of rotctld, or else simulate = true')
        turned = [axis.rotator_index for axis in self.axes if axis.mapping.fixed_deg is None]
        if len(set(turned)) < len(turned):
            raise InputError(f"azimuth and elevation are both on the rotator's {_AXES[turned[0]]}")
        if self.park_deg is not None and (violation := self.limit_violation(self.park_deg)):
            raise InputError(f"park_deg: {violation}")
        return self


class Rotator:
    """One connection to ``rotctld``. Its methods take and give the antenna's angles."""

    def __init__(self, address: str, config: PositionerConfig) -> None:
        self._config = config
        self._link = connect(address, config.timeout_s)
        self._rotator_deg = [0.0, 0.0]
        """The rotator's own angles, as they were last read."""
        try:
            self._limits_deg = self._read_limits()
            self.position()
        except InstrumentError:
            self.close()
            raise

    def position(self) -> Pointing:
        """Read the rotator, and return where the antenna points."""
        first = self._link.ask("p")
        if first.startswith("RPRT"):
            raise InstrumentError("lost", f"rotctld cannot read the rotator: {first:.60}")
        lines = first, self._link.read_line()
        if not all(re.fullmatch(r"-?\d{1,4}(\.\d*)?", line) for line in lines):
            raise InstrumentError("bad_reply", f"the position is not two angles: {lines!r:.60}")
        self._rotator_deg = [float(line) for line in lines]
        azimuth, elevation = map(self._antenna_angle, self._config.axes)
        return azimuth, elevation

    def check(self, pointing: Pointing) -> list[float]:
        """Return the rotator's angles for a pointing, or raise if it is beyond any limit.

        An axis of the rotator that turns neither of the antenna's angles stays where it is.
        """
        if violation := self._config.limit_violation(pointing):
            raise InputError(violation)
        angles = list(self._rotator_deg)
        for (name, mapping, index), angle in zip(self._config.axes, pointing, strict=True):
            if mapping.fixed_deg is None:
                angles[index] = mapping.zero_deg + mapping.sign * angle
                low, high = self._limits_deg[index]
                if not low - _ROUNDING_DEG <= angles[index] <= high + _ROUNDING_DEG:
                    raise InputError(
                        f"an {name} of {angle:g}° is {angles[index]:g}° on the rotator, which "
                        f"goes from {low:g} to {high:g}°: check zero_deg and sign of {name}"
                    )
        return angles

    def move(self, pointing: Pointing) -> None:
        """Start a move, and return without waiting for it."""
        azimuth, elevation = self.check(pointing)
        self._command(f"P {azimuth:.4f} {elevation:.4f}")

    def stop(self) -> None:
        self._command("S")

    def park(self) -> None:
        """Start a move to the rotator's own parking position."""
        self._command("K")

    def close(self) -> None:
        self._link.close()

    def _antenna_angle(self, axis: _AntennaAxis) -> float:
        mapping = axis.mapping
        if mapping.fixed_deg is not None:
            return mapping.fixed_deg
        angle = mapping.sign * (self._rotator_deg[axis.rotator_index] - mapping.zero_deg)
        return round(angle, 6) + 0.0  # Adding zero turns -0.0 into 0.0.

    def _command(self, command: str) -> None:
        if (reply := self._link.ask(command)) != "RPRT 0":
            raise InstrumentError("error", f"rotctld answers {command} with {reply:.60}")

    def _read_limits(self) -> list[tuple[float, float]]:
        """Return the rotator's own lowest and highest azimuth, and then those of its elevation."""
        lines = [self._link.ask("\\dump_state")]
        while not lines[-1].startswith(("RPRT", "done")):
            if len(lines) > _MOST_STATE_LINES:
                raise InstrumentError("bad_reply", "what answers is not rotctld")
            lines.append(self._link.read_line())
        stated = {(end, axis): float(deg) for end, axis, deg in _LIMIT.findall(" ".join(lines))}
        return [
            (
                stated.get(("min", axis), -_UNSTATED_LIMIT_DEG),
                stated.get(("max", axis), _UNSTATED_LIMIT_DEG),
            )
            for axis in ("az", "el")
        ]
