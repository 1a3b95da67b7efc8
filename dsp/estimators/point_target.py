"""How well a point target is imaged: its range, cross-section, resolution and sidelobes.

This is the plain version. :mod:`.point_target_kernels` is its fast twin, for the product ``point``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import ELEMENTS, as_numbers, is_one_of, whole
from ..errors import RadarInputError
from ..results import Profiles
from .peaks import parabolic_summit

OVERSAMPLING = 16
"""The points to a cell at which a profile is interpolated, before a parabola finds the peak."""
SIDELOBE_REACH = 10
"""Sidelobes count out to this many times the distance from the peak to the first null."""
_FEWEST_CELLS = 8


@dataclass(frozen=True, eq=False)
class PointQuality:
    """Whatever cannot be measured is NaN."""

    range_m: float
    matrix: NDArray[np.complex128]
    """``[2, 2]`` at the peak."""
    resolution_m: float
    """The main lobe's width at half power."""
    peak_sidelobe_db: float
    integrated_sidelobe_db: float
    """The sidelobes' energy over the main lobe's, out to ten times the first nulls."""
    element: str
    """The one in which the peak and the lobes were measured."""

    @property
    def rcs_m2(self) -> NDArray[np.float64]:
        """``4π|S|²``. It is in square metres only if the profiles are calibrated."""
        return 4 * np.pi * np.abs(self.matrix) ** 2


def point_quality(
    profiles: Profiles,
    start_m: float | None = None,
    stop_m: float | None = None,
    *,
    frame: int = 0,
    element: str | None = None,
) -> PointQuality:
    """Measure the strongest echo from ``start_m`` to ``stop_m``, between the cells.

    Give whole profiles, with any padding. ``element`` is the strongest one unless it is named.
    """
    range_m, matrices = _checked(profiles)
    frames = len(matrices)
    if len(range_m) < _FEWEST_CELLS:
        raise RadarInputError(
            f"a point's lobes need {_FEWEST_CELLS} cells or more, not {len(range_m)}"
        )
    if element is not None and not is_one_of(element, ELEMENTS):
        raise RadarInputError(f"element must be one of {', '.join(ELEMENTS)}, not {element!r}")
    values = matrices[whole("frame", frame, -frames, frames - 1)]
    values = values.reshape(-1, 4).astype(np.complex128)
    low, high = _limit_m("start_m", start_m, -math.inf), _limit_m("stop_m", stop_m, math.inf)
    cells = np.flatnonzero((range_m >= low) & (range_m <= high))
    if not len(cells):
        raise RadarInputError(
            f"no cell lies from {low:g} to {high:g} m: "
            f"the profiles cover {range_m[0]:g} to {range_m[-1]:g} m"
        )
    strength = np.nan_to_num(np.abs(values[cells]).max(axis=0))
    index = int(strength.argmax()) if element is None else ELEMENTS.index(element)
    if not (strength[index] > 0 and np.isfinite(values[:, index]).all()):
        nothing = np.full((2, 2), complex(np.nan, np.nan))
        return PointQuality(math.nan, nothing, math.nan, math.nan, math.nan, ELEMENTS[index])

    spectrum = np.fft.fft(values, axis=0, norm="forward")
    bins = _bins(spectrum[:, index])
    padded = np.zeros(len(bins) * OVERSAMPLING, np.complex128)
    padded[bins] = spectrum[:, index]
    power = np.abs(np.fft.ifft(padded, norm="forward")) ** 2
    half = OVERSAMPLING // 2
    searched = np.arange(cells[0] * OVERSAMPLING - half, cells[-1] * OVERSAMPLING + half)
    peak = int(searched[power[searched].argmax()])
    power = np.roll(power, -peak)
    shift, top = parabolic_summit(*power[[-1, 0, 1]])
    cell, cell_m = float(peak + shift) / OVERSAMPLING, float(range_m[1] - range_m[0])
    matrix = np.exp(2j * np.pi * bins * cell / len(bins)) @ spectrum
    width, highest, energy = _lobes(power / top)
    return PointQuality(
        range_m=float(range_m[0]) + cell * cell_m,
        matrix=matrix.reshape(2, 2),
        resolution_m=width * cell_m / OVERSAMPLING,
        peak_sidelobe_db=10 * math.log10(highest),
        integrated_sidelobe_db=10 * math.log10(energy),
        element=ELEMENTS[index],
    )


def _checked(profiles: Profiles) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the range axis and the matrices, once their shapes are known to agree."""
    if not isinstance(profiles, Profiles):
        raise RadarInputError(f"point_quality needs Profiles, not {type(profiles).__name__}")
    range_m = as_numbers("range_m", profiles.range_m)
    matrices = as_numbers("the profiles", profiles.matrices)
    if range_m.ndim != 1 or matrices.shape[1:] != (len(range_m), 2, 2):
        raise RadarInputError(
            f"the profiles have shape {matrices.shape} and range_m has {range_m.shape}, "
            "but they must be (frames, cells, 2, 2) and (cells,)"
        )
    return range_m, matrices


def _limit_m(name: str, value: float | None, unset: float) -> float:
    """Return one end of the span to search. It may be infinite."""
    if value is None:
        return unset
    limit = as_numbers(name, value)
    if limit.size != 1 or limit.dtype.kind == "c":
        raise RadarInputError(f"{name} must be a range in metres, not {value!r}")
    return float(limit.item())


def _bins(spectrum: NDArray[np.complex128]) -> NDArray[np.int64]:
    """Each bin's frequency. The band starts at bin 0, so only padding leaves room below it."""
    count, power = len(spectrum), np.abs(spectrum) ** 2
    bins = np.arange(count)
    if power[count // 2 :].sum() < 0.01 * power.sum():
        bins[3 * count // 4 :] -= count
    return bins


def _lobes(power: NDArray[np.float64]) -> tuple[float, float, float]:
    """The half-power width, highest sidelobe and sidelobe energy of a unit peak at index 0."""
    half = len(power) // 2
    width, highest, main, side = 0.0, 0.0, -power[0], 0.0
    for flank in (power[:half], np.roll(power[::-1], 1)[:half]):
        nulls = np.flatnonzero((flank[:-1] < 0.5) & (np.diff(flank) > 0))
        if not len(nulls) or flank[1] > flank[0]:  # all main lobe, or the slope of another echo
            return math.nan, math.nan, math.nan
        null, below = int(nulls[0]), int(np.argmax(flank < 0.5))
        width += below - (0.5 - flank[below]) / (flank[below - 1] - flank[below])
        lobes = flank[null : SIDELOBE_REACH * null]
        top = int(np.clip(lobes.argmax(), 1, max(len(lobes) - 2, 1)))
        highest = max(
            highest,
            lobes.max(),
            parabolic_summit(*lobes.take([top - 1, top, top + 1], mode="clip"))[1],
        )
        main, side = main + flank[:null].sum(), side + lobes.sum()
    return float(width), float(highest), float(side / main)
