"""A radar's frequencies and ranges, and the ways between them."""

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
from ..model.measurement import Complex, Floats

SEARCH_WINDOW = "kaiser 9"  # its sidelobes lie under any noise that matters
MAIN_LOBE_CELLS = 3.5
NEARBY_CELLS = 12


@dataclass(frozen=True, eq=False)
class Axes:
    """Spectra are ``[row, frequency, receive, transmit]``, or end in ``state, receive``."""

    description: Description
    frequency_hz: Floats
    range_m: Floats

    @classmethod
    def of(cls, description: Description, processor: Processor | None = None) -> Axes:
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
        """Of the range, in the loss of an echo's amplitude."""
        return LAW_EXPONENTS[physical_range_law(self.description)]

    def clear(self, range_m: Floats) -> NDArray[np.bool_]:
        """Where the radar's own delay line is not."""
        if (blind_m := self.description.radar.blind_range_m) is None:
            return np.ones(len(range_m), bool)
        return np.abs(range_m - blind_m) > MAIN_LOBE_CELLS * self.cell_m

    def fields(self, spectra: NDArray[Any]) -> Fields:
        """As the gate and the range transform take them."""
        single, flags = spectra.astype(np.complex64, copy=False), np.zeros(len(spectra), np.uint8)
        return Fields(self.frequency_hz, single, flags, self.offset_m)

    def profiles(
        self, spectra: NDArray[Any], window: str, padding: int = 1, range_law: str = "off"
    ) -> NDArray[np.complex64]:
        """``[row, cell, ...]`` over the ranges that the radar covers; zero where not measured."""
        profiles = range_profiles(self.fields(np.nan_to_num(spectra)), window, padding, range_law)
        return profiles.fields[:, : (len(self.range_m) - 1) * padding + 1]

    def power(self, spectra: NDArray[Any], padding: int) -> tuple[Floats, Floats]:
        """Ranges, and the power ``[cell, ...]`` of each element there, summed over the rows."""
        power = np.square(np.abs(self.profiles(spectra, SEARCH_WINDOW, padding)), dtype=np.float64)
        range_m = self.range_m[0] + np.arange(power.shape[1]) * (self.cell_m / padding)
        return range_m, power.sum(axis=0) + 1e-300

    def advance(self, range_m: ArrayLike, frequency_hz: Floats | None = None) -> Complex:
        """``[frequency, ...]``: brings echoes that much nearer, keeping their phase at mid band."""
        wanted_hz = self.frequency_hz if frequency_hz is None else frequency_hz
        cycles = np.multiply.outer(wanted_hz - self.frequency_hz.mean(), range_m)
        return np.asarray(np.exp(4j * np.pi / speed_of_light * cycles))


def physical_range_law(description: Description) -> str:
    """The radar equation's, unless the description says that an amplifier halves it."""
    return "inverse" if description.processing.range_law == "inverse" else "inverse_square"


def maxima(power: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The index of each maximum, strongest first, and its place between the samples."""
    level = np.log(power)
    before, here, after = level[:-2], level[1:-1], level[2:]
    found = np.flatnonzero((here > before) & (here >= after))
    found = found[np.argsort(-here[found])]
    shift = (after - before)[found] / (2 * (2 * here - before - after)[found])
    return found + 1, found + 1 + shift


def nearby(power: Floats, index: int, padding: int) -> float:
    """The mean power in the cells either side of a peak."""
    steps = np.arange(int(MAIN_LOBE_CELLS * padding) + 1, NEARBY_CELLS * padding)
    around = np.concatenate([index - steps, index + steps])
    around = around[(around >= 0) & (around < len(power))]
    return float(np.median(power[around]) / np.log(2)) if len(around) else 0.0
