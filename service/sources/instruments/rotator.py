"""The client for a rotator behind Hamlib's ``rotctld``, and the ``[radars.positioner]`` table.

The positioner (``live/pointing/positioner.py``) works in the antenna's angles. This module maps
them to the rotator's own, ``rotator angle = zero_deg + sign × antenna angle``, and checks both sets
of limits. ``travel.py`` chooses the way round. These commands of ``rotctld`` are used, each of
which is one line::

    p              gives the azimuth and the elevation, on two lines
    P AZ EL        starts a move, and answers at once
    S, K           stop, and park
    \\dump_state    gives the rotator's model and limits, among other things

A command that succeeds without a result is answered by ``RPRT 0``, and a failure by another number.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from ...core.angles import TURN_DEG, difference_deg, nearest_turn_deg
from ...core.errors import InputError
from ...core.programme import Angle
from ...core.schema import Schema
from .link import InstrumentError, connect, split_address
from .travel import Span, Travel, into_span, is_within

Pointing = tuple[float, float]
"""The antenna's azimuth and elevation, in degrees."""

_AXES = ("azimuth", "elevation")
_LIMIT = re.compile(r"(min|max)_(az|el)=(-?\d+\.?\d*)")
_MOST_STATE_LINES = 64  # A chosen limit. A real \dump_state has about ten lines.
_UNSTATED_LIMIT_DEG = 720  # A rotator that states no limit is allowed a chosen two turns each way.
_ROUNDING_DEG = 1e-6  # Angles this close differ only by floating-point rounding.
# These are Hamlib's numbers for the Yaesu GS-232 family. It offers azimuths from -180°, but adds
# 360° to negative ones, since the rotator's stop is at 0°. Only some models turn on past 360°. Both
# angles are rounded to whole degrees.
_YAESU_MODELS = range(601, 613)
_YAESU_RESOLUTION_DEG = 1.0
# A reading this near to the last goal is given on the goal's own turn, such as -10° for 350°. It is
# the largest tolerance that a programme may have.
_NEAR_GOAL_DEG = 20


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
    stops_deg: tuple[Angle, Angle] | None = Field(
        None,
        description="The ends of the rotator's travel, in its own angles. By default, Hamlib's; or "
        "for a Yaesu's azimuth, 0 and 360.",
    )
    resolution_deg: float | None = Field(
        None,
        ge=0,
        le=20,
        description="The step of the rotator's commands and readings. By default, 1 for a Yaesu "
        "and otherwise 0.",
    )
    fixed_deg: Angle | None = Field(
        None, description="The antenna's constant angle, if nothing turns it about this axis."
    )

    @model_validator(mode="after")
    def _check_limits_ascend(self) -> Self:
        for key, span in (("limits_deg", self.limits_deg), ("stops_deg", self.stops_deg)):
            if span is not None and span[0] >= span[1]:
                raise InputError(f"{key} must go from low to high")
        return self


class _AntennaAxis(NamedTuple):
    """One of the antenna's angles, with the rotator's axis that turns it."""

    name: str
    mapping: RotatorAxis
    rotator_index: int
    """0 for the rotator's azimuth, and 1 for its elevation."""

    def to_rotator(self, antenna_deg: float) -> float:
        return self.mapping.zero_deg + self.mapping.sign * antenna_deg

    def to_antenna(self, rotator_deg: float) -> float:
        angle = self.mapping.sign * (rotator_deg - self.mapping.zero_deg)
        return round(angle, 6) + 0.0  # Adding zero turns -0.0 into 0.0.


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
            low, high = limits = mapping.limits_deg or (angle, angle)
            if not is_within(into_span(angle, limits), limits, slack_deg):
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
    """One connection to ``rotctld``. Its methods take and give the antenna's angles.

    Those angles count whole turns, so they show how far the antenna has to go. An antenna that was
    sent to -10° by way of 180° is at 350°. :meth:`as_named` gives the angles for people and frames.
    """

    def __init__(self, address: str, config: PositionerConfig) -> None:
        self._config = config
        self._link = connect(address, config.timeout_s)
        self._readings_deg = [0.0, 0.0]
        """The rotator's own angles, as they were last read."""
        self._goal: Pointing | None = None
        try:
            state = self._read_state()
            turned = (axis for axis in config.axes if axis.mapping.fixed_deg is None)
            self._travels = {axis.name: _travel_of(axis, state) for axis in turned}
            self.position()
        except InstrumentError:
            self.close()
            raise

    @property
    def resolution_deg(self) -> float:
        """The coarser step of the two axes' readings, or 0 if both are fine."""
        return max((travel.resolution_deg for travel in self._travels.values()), default=0.0)

    def position(self) -> Pointing:
        """Read the rotator, and return where the antenna points."""
        first = self._link.ask("p")
        if first.startswith("RPRT"):
            raise InstrumentError("lost", f"rotctld cannot read the rotator: {first:.60}")
        lines = first, self._link.read_line()
        if not all(re.fullmatch(r"-?\d{1,4}(\.\d*)?", line) for line in lines):
            raise InstrumentError("bad_reply", f"the position is not two angles: {lines!r:.60}")
        self._readings_deg = [float(line) for line in lines]
        for axis in self._config.axes:
            if (travel := self._travels.get(axis.name)) is not None:
                travel.follow(self._readings_deg[axis.rotator_index])
        return self._antenna_angles(self._present_deg())

    def as_named(self, position: Pointing) -> Pointing:
        """Return a position on the turn that the last goal names, or else that the limits name."""
        angles = []
        for index, (axis, angle) in enumerate(zip(self._config.axes, position, strict=True)):
            named = into_span(angle, axis.mapping.limits_deg or (angle, angle))
            if self._goal and abs(difference_deg(angle, self._goal[index])) <= _NEAR_GOAL_DEG:
                named = float(nearest_turn_deg(angle, self._goal[index]))
            angles.append(round(named, 6) + 0.0)
        return angles[0], angles[1]

    def check(self, route: Iterable[Pointing]) -> list[Pointing]:
        """Return where the antenna would stand at each stop of a route that starts from here.

        Raise ``InputError`` if a stop, or the way to it, is beyond any limit.
        """
        angles, reached = self._present_deg(), []
        for pointing in route:
            angles = self._plan(angles, pointing)
            reached.append(self._antenna_angles(angles))
        return reached

    def move(self, pointing: Pointing) -> None:
        """Start a move, and return without waiting for it.

        An axis of the rotator that turns neither of the antenna's angles stays where it is.
        """
        planned, command = self._plan(self._present_deg(), pointing), list(self._readings_deg)
        for axis in self._config.axes:
            if axis.name in planned:
                command[axis.rotator_index] = self._travels[axis.name].goal_deg = planned[axis.name]
        self._goal = pointing
        self._command(f"P {command[0]:.4f} {command[1]:.4f}")

    def stop(self) -> None:
        self._command("S")

    def park(self) -> None:
        """Start a move to the rotator's own parking position."""
        self._command("K")

    def close(self) -> None:
        self._link.close()

    def _present_deg(self) -> dict[str, float]:
        """Return the rotator's angle for each of the antenna's axes that it turns, by name."""
        return {name: travel.angle_deg for name, travel in self._travels.items()}

    def _antenna_angles(self, rotator_deg: dict[str, float]) -> Pointing:
        azimuth, elevation = (
            axis.to_antenna(rotator_deg[axis.name])
            if axis.mapping.fixed_deg is None
            else axis.mapping.fixed_deg
            for axis in self._config.axes
        )
        return azimuth, elevation

    def _plan(self, start_deg: dict[str, float], pointing: Pointing) -> dict[str, float]:
        """Return the rotator's angles to command for a pointing, from these angles of its own."""
        if violation := self._config.limit_violation(pointing):
            raise InputError(violation)
        return {
            axis.name: _plan_axis(axis, self._travels[axis.name], start_deg[axis.name], angle)
            for axis, angle in zip(self._config.axes, pointing, strict=True)
            if axis.name in start_deg
        }

    def _command(self, command: str) -> None:
        if (reply := self._link.ask(command)) != "RPRT 0":
            raise InstrumentError("error", f"rotctld answers {command} with {reply:.60}")

    def _read_state(self) -> list[str]:
        """Return the lines of ``\\dump_state``: a version, the model's number, and the limits."""
        lines = [self._link.ask("\\dump_state")]
        while not lines[-1].startswith(("RPRT", "done")):
            if len(lines) > _MOST_STATE_LINES:
                raise InstrumentError("bad_reply", "what answers is not rotctld")
            lines.append(self._link.read_line())
        return lines


def _travel_of(axis: _AntennaAxis, state: list[str]) -> Travel:
    """Return the rotator's axis as ``rotctld`` states it, or as the configuration corrects that."""
    stated = {(end, name): float(deg) for end, name, deg in _LIMIT.findall(" ".join(state))}
    name, mapping = ("az", "el")[axis.rotator_index], axis.mapping
    low = stated.get(("min", name), -_UNSTATED_LIMIT_DEG)
    high = stated.get(("max", name), _UNSTATED_LIMIT_DEG)
    resolution_deg = 0.0
    if any(model in map(str, _YAESU_MODELS) for model in state[1:2]):
        low, high, resolution_deg = max(low, 0), min(high, TURN_DEG), _YAESU_RESOLUTION_DEG
    if mapping.resolution_deg is not None:
        resolution_deg = mapping.resolution_deg
    limits: Span | None = None
    if mapping.limits_deg is not None:
        ends = [axis.to_rotator(limit) for limit in mapping.limits_deg]
        limits = min(ends), max(ends)
    return Travel(mapping.stops_deg or (low, high), limits, resolution_deg)


def _plan_axis(axis: _AntennaAxis, travel: Travel, start_deg: float, angle_deg: float) -> float:
    """Return the rotator's angle to command for one of the antenna's, or raise ``InputError``."""
    name, wanted_deg = axis.name, axis.to_rotator(angle_deg)
    low, high = travel.stops_deg
    turns = travel.turns(wanted_deg, start_deg)
    if name == "elevation":  # The long way round would tip the antenna over, into its mast.
        turns = [deg for deg in turns if deg == wanted_deg or abs(deg - start_deg) < TURN_DEG / 2]
    if not turns:
        raise InputError(
            f"an {name} of {angle_deg:g}° is {wanted_deg:g}° on the rotator, which goes from "
            f"{low:g} to {high:g}°: check zero_deg and sign of {name}"
        )
    for end_deg in turns:
        if travel.is_clear(start_deg, end_deg):
            return travel.rounded(end_deg)
    raise InputError(
        f"the rotator goes from {low:g} to {high:g}°, so its way from {start_deg:g}° to an {name} "
        f"of {angle_deg:g}° would leave limits_deg: mount it so that its stop lies outside the "
        "limits, and set zero_deg to match"
    )
