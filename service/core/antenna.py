"""The ``[antenna]`` table: the beams, and where the antenna stands over the ground.

The table only states facts. ``calib.polarimetry.antenna`` has the formulas, and
``processing.beam`` averages them over the band that a product uses.

The bounds on the fields are chosen to refuse a slip of the keyboard.
"""

from __future__ import annotations

import itertools
import math
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from ...calib.algebra import Real, hertz
from ...calib.polarimetry.antenna import beam_overlap, beamwidth_at, two_way_beamwidth
from .errors import InputError
from .schema import Schema

# A table of beamwidths is extrapolated by up to this factor in frequency. The chosen limit allows
# for a data sheet whose round frequencies stop just inside the band.
_MOST_EXTRAPOLATION = 1.1
# Two beams whose centres lie a whole beamwidth apart lose 6 dB. Each horn is then at its half-power
# point, and beyond that a real horn's pattern parts from a Gaussian one.
TRUSTED_OVERLAP = 0.25
# No more loss than this is modelled (20 dB). It is a chosen limit, which keeps the antennas' own
# coupling, at a range where the beams do not meet, from being raised without bound.
_LEAST_OVERLAP = 0.01
_BEAM_KEYS = ("beamwidth_deg", "transmit_beamwidth_deg", "receive_beamwidth_deg")


def _checked_beamwidth(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Validate a beamwidth, with one message in place of one for each form that it may take."""
    try:
        checked = handler(value)
    except ValidationError:
        raise InputError(
            "give an angle between 0 and 180 degrees, or two or more pairs of a frequency in Hz "
            "and such an angle, as in [[2e9, 60], [10e9, 12]]"
        ) from None
    if isinstance(checked, tuple) and any(a[0] >= b[0] for a, b in itertools.pairwise(checked)):
        raise InputError("list the pairs in order of rising frequency, each frequency once")
    return checked


_Degrees = Annotated[float, Field(gt=0, lt=180)]
_Table = Annotated[
    tuple[tuple[Annotated[float, Field(gt=0)], _Degrees], ...], Field(min_length=2, max_length=1024)
]
Beamwidth = Annotated[_Degrees | _Table, WrapValidator(_checked_beamwidth)]
"""A beamwidth in degrees, or pairs of a frequency in Hz and the beamwidth there."""


class Antenna(Schema):
    """``[antenna]``: the beams, and the antenna's place over the ground."""

    beamwidth_deg: Beamwidth | None = Field(
        None,
        description="The antenna's full beamwidth, one way, between the points at -3 dB. For a "
        "beam that varies with frequency, give pairs: [[hz, deg], ...].",
    )
    transmit_beamwidth_deg: Beamwidth | None = Field(
        None, description="The transmit antenna's beamwidth, if it differs from beamwidth_deg."
    )
    receive_beamwidth_deg: Beamwidth | None = Field(
        None, description="The receive antenna's beamwidth, if it differs from beamwidth_deg."
    )
    height_m: float | None = Field(
        None, gt=0, description="The antenna's height above the surface."
    )
    incidence_deg: float | None = Field(
        None,
        ge=0,
        le=90,
        description="The angle between the beam's axis and the vertical: 0 looks straight down, "
        "and 90 is horizontal.",
    )
    baseline_m: float | None = Field(
        None,
        ge=0,
        le=100,
        description="The distance between the centres of the transmit and the receive antenna. "
        "Leave it out if one antenna does both.",
    )
    toe_in_deg: float | None = Field(
        None,
        ge=-90,
        le=90,
        description="The whole angle by which the axes of the two antennas converge. The default "
        "is 0, for parallel axes.",
    )
    pivot_height_m: float | None = Field(
        None,
        gt=0,
        description="In place of height_m, for an antenna on an arm: the height above the surface "
        "of the axis about which the elevation turns.",
    )
    arm_m: float | None = Field(
        None,
        ge=-100,
        le=100,
        description="How far the antenna stands in front of the pivot, along the beam.",
    )
    arm_offset_m: float | None = Field(
        None,
        ge=-100,
        le=100,
        description="How far the antenna stands above the pivot when the beam is horizontal.",
    )
    height_tolerance_m: float | None = Field(
        None, ge=0, description="How far the true height may be from the stated one, at 95 %."
    )
    incidence_tolerance_deg: float | None = Field(
        None,
        ge=0,
        le=45,
        description="How far the true incidence may be from the stated one, at 95 %. It includes "
        "any slope of the ground.",
    )
    beamwidth_tolerance_percent: float | None = Field(
        None,
        ge=0,
        le=50,
        description="How far the true beamwidth may be from the stated one, at 95 %.",
    )

    @model_validator(mode="after")
    def _has_both_beams(self) -> Self:
        has_common = self.beamwidth_deg is not None
        has_both_sides = None not in (self.transmit_beamwidth_deg, self.receive_beamwidth_deg)
        if has_common == has_both_sides:  # either too much is given, or too little
            raise InputError(
                "give either beamwidth_deg, or transmit_beamwidth_deg and receive_beamwidth_deg"
            )
        return self

    @model_validator(mode="after")
    def _has_whole_mount(self) -> Self:
        if self.toe_in_deg and not self.baseline_m:
            raise InputError("toe_in_deg needs baseline_m, the distance between the two antennas")
        if self.pivot_height_m is not None and self.height_m is not None:
            raise InputError("give height_m, or pivot_height_m for an antenna on an arm, not both")
        if self.pivot_height_m is None and (self.arm_m or self.arm_offset_m):
            raise InputError("an antenna on an arm needs pivot_height_m in place of height_m")
        return self

    @property
    def has_height(self) -> bool:
        """Whether the table says how high the antenna stands, with or without an arm."""
        return self.height_m is not None or self.pivot_height_m is not None

    def height_at(self, incidence_deg: float) -> float | None:
        """Return the antenna's height when it looks at this incidence, or None if none is stated.

        A negative incidence looks backwards, past nadir. Raises :class:`InputError` if the arm
        would reach the surface.
        """
        if self.pivot_height_m is None:
            return self.height_m
        angle = math.radians(incidence_deg)
        rise_m = (self.arm_offset_m or 0) * math.sin(angle) - (self.arm_m or 0) * math.cos(angle)
        if self.pivot_height_m + rise_m <= 0:
            raise InputError(
                f"at an incidence of {incidence_deg:g}° the arm puts the antenna under the "
                "surface: check pivot_height_m, arm_m and arm_offset_m in [antenna]"
            )
        return self.pivot_height_m + rise_m

    @property
    def beamwidth_rad(self) -> float:
        """The beamwidth of one antenna that has the same two-way pattern as the two together.

        Raises :class:`InputError` if it varies with frequency. Use :meth:`beamwidth_at` then.
        """
        if any(isinstance(getattr(self, key), tuple) for key in _BEAM_KEYS):
            raise InputError("this needs a beamwidth in [antenna] that is one number, not a table")
        return float(self.beamwidth_at(1.0))

    def beamwidth_at(self, frequency_hz: ArrayLike) -> Real:
        """Return :attr:`beamwidth_rad` at each frequency."""
        transmit, receive = self._sides_rad(frequency_hz)
        return np.where(transmit == receive, transmit, two_way_beamwidth(transmit, receive))

    def at_frequency(self, frequency_hz: float) -> Antenna:
        """Return an antenna whose beams are at every frequency what these are at one."""
        tables = {
            key: value for key in _BEAM_KEYS if isinstance(value := getattr(self, key), tuple)
        }
        fixed = {key: float(beamwidth_at(table, frequency_hz)) for key, table in tables.items()}
        return self.model_copy(update=fixed)

    def overlap(self, range_m: ArrayLike, frequency_hz: ArrayLike) -> Real:
        """Return the share of an echo's power that two antennas side by side still receive.

        It is 1 without a baseline. The ranges and the frequencies broadcast against each other.
        """
        sides, toe_in_rad = self._sides_rad(frequency_hz), math.radians(self.toe_in_deg or 0)
        overlap = beam_overlap(np.abs(range_m), *sides, self.baseline_m or 0, toe_in_rad)
        return np.maximum(overlap, _LEAST_OVERLAP)

    def beams_only(self) -> Antenna:
        """Return the keys that :meth:`overlap` depends on, without the place over the ground."""
        return Antenna(**self.model_dump(include={*_BEAM_KEYS, "baseline_m", "toe_in_deg"}))

    def check_band(self, frequency_hz: Real) -> None:
        """Refuse a table of beamwidths that does not cover the radar's frequencies."""
        low_hz, high_hz = float(frequency_hz.min()), float(frequency_hz.max())
        for key in _BEAM_KEYS:
            if not isinstance(table := getattr(self, key), tuple):
                continue
            first_hz, last_hz = table[0][0], table[-1][0]
            if first_hz > low_hz * _MOST_EXTRAPOLATION or last_hz < high_hz / _MOST_EXTRAPOLATION:
                raise InputError(
                    f"antenna.{key} runs from {hertz(first_hz)} to {hertz(last_hz)}, but the radar "
                    f"measures from {hertz(low_hz)} to {hertz(high_hz)}: give pairs that cover "
                    "the band, with their frequencies in Hz"
                )

    def _sides_rad(self, frequency_hz: ArrayLike) -> tuple[Real, Real]:
        """Return the transmit and the receive beamwidth at each frequency."""

        def at_each(side: Beamwidth | None) -> Real:
            stated = side or self.beamwidth_deg
            if isinstance(stated, tuple):
                return np.radians(beamwidth_at(stated, frequency_hz))
            return np.radians(np.full(np.shape(frequency_hz), stated, np.float64))

        return at_each(self.transmit_beamwidth_deg), at_each(self.receive_beamwidth_deg)
