"""A radar's frequencies and ranges, and the transforms between them that a campaign needs.

Spectra are ``[row, frequency, receive, transmit]``. Those of a radar with wave plates end in
``[state, receive]``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import speed_of_light

from ....dsp import Fields, range_profiles
from ....dsp.capabilities import Processor
from ....dsp.ranges import LAW_EXPONENTS
from ...core.description import Description
from ..model.measured import Complex, Floats
from ..model.step_report import TINY_POWER

SEARCH_WINDOW = "kaiser 9"  # its sidelobes lie under any noise that matters
MAIN_LOBE_CELLS = 3.5
"""The half width of an echo under that window, with half a cell to spare."""
NEARBY_CELLS = 12
"""How far to each side of an echo its clutter is measured."""


@dataclass(frozen=True, eq=False)
class Axes:
    """The frequency axis and the range axis of one radar."""

    description: Description
    frequency_hz: Floats
    range_m: Floats

    @classmethod
    def of(cls, description: Description, processor: Processor | None = None) -> Axes:
        """Return a radar's axes. Passing its ``processor`` saves making one."""
        processor = processor or description.radar.processor()
        return cls(description, processor.frequency_hz, processor.range_m)

    @property
    def cell_m(self) -> float:
        return float(self.range_m[1] - self.range_m[0])

    @property
    def offset_m(self) -> float:
        return self.description.radar.range_offset_m

    @property
    def exponent(self) -> int:
        """The power of the range by which an echo's amplitude falls."""
        return LAW_EXPONENTS[physical_range_law(self.description)]

    @property
    def measured(self) -> NDArray[np.bool_]:
        """Which elements, or which fields, the radar measures."""
        radar = self.description.radar
        if radar.transmit_states is not None:
            return np.ones((len(radar.transmit_states), 2), bool)
        return np.array([[r + t in radar.element_times_s for t in "hv"] for r in "hv"])

    def clear_of_delay_line(self, range_m: Floats) -> NDArray[np.bool_]:
        """Return which ranges lie outside the echo of the radar's own delay line."""
        if (blind_m := self.description.radar.blind_range_m) is None:
            return np.ones(len(range_m), bool)
        return np.abs(range_m - blind_m) > MAIN_LOBE_CELLS * self.cell_m

    def fields(self, spectra: NDArray[Any]) -> Fields:
        """Return spectra in the form that the gate and the range transform take."""
        single, flags = spectra.astype(np.complex64, copy=False), np.zeros(len(spectra), np.uint8)
        return Fields(self.frequency_hz, single, flags, self.offset_m)

    def profiles(
        self, spectra: NDArray[Any], window: str, padding: int = 1, range_law: str = "off"
    ) -> NDArray[np.complex64]:
        """Return ``[row, cell, ...]`` over the radar's ranges. Unmeasured elements are zero."""
        profiles = range_profiles(self.fields(np.nan_to_num(spectra)), window, padding, range_law)
        return profiles.fields[:, : (len(self.range_m) - 1) * padding + 1]

    def power(self, spectra: NDArray[Any], padding: int) -> tuple[Floats, Floats]:
        """Return ranges, and each element's power ``[cell, ...]`` there, summed over the rows."""
        power = np.square(np.abs(self.profiles(spectra, SEARCH_WINDOW, padding)), dtype=np.float64)
        range_m = self.range_m[0] + np.arange(power.shape[1]) * (self.cell_m / padding)
        return range_m, power.sum(axis=0) + TINY_POWER

    def advance(self, range_m: ArrayLike, frequency_hz: Floats | None = None) -> Complex:
        """Return the factor ``[frequency, ...]`` that brings echoes nearer by ``range_m``.

        The factor leaves their phase at mid band as it is.
        """
        wanted_hz = self.frequency_hz if frequency_hz is None else frequency_hz
        cycles = np.multiply.outer(wanted_hz - self.frequency_hz.mean(), range_m)
        return np.asarray(np.exp(4j * np.pi / speed_of_light * cycles))


def physical_range_law(description: Description) -> str:
    """Return the radar equation's law, unless the description says that an amplifier halves it."""
    return "inverse" if description.processing.range_law == "inverse" else "inverse_square"
