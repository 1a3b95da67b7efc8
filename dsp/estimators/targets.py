"""Detecting the point targets in range profiles, and locating each one between the cells.

A processor's ``targets`` method calls :func:`find_targets`. For each profile, that takes the range
law back out, estimates the noise, and runs the CFAR search of :mod:`.cfar` on one cell in each
resolution cell. A :class:`Locator` then fits the window's response to each peak, which gives the
target's range and matrix. A switched radar's Doppler mode has a search of its own, in
:mod:`..doppler.detection`, which uses the same locator.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..ranges import Ranging, range_gain
from ..results import Profiles, Targets
from .cfar import CfarSearch, Sidelobes, sidelobe_envelope
from .noise_floor import MEDIAN, CfarNoise
from .peaks import WindowFit
from .power_statistics import exact_threshold, power_quantile

FEWEST_CELLS = 8
"""A chosen limit. In a shorter profile, one target's main lobe would set the noise's median."""
POLARIZER_TERMS = 3
"""The unknowns that a polarizer's fit finds in each cell: hh, hv and vv."""

# A residual is kept between these limits, so that a perfect fit and an empty one give finite noise.
_LEAST_RESIDUAL, _MOST_RESIDUAL = 1e-12, 1 - 1e-6
# A threshold for three terms lies about this far above -ln(rate), in units of the noise.
_THRESHOLD_EXCESS = 5
_MAIN_LOBE_CELLS = 2  # on each side of a peak, under a Hann window
_ONE_ROW = np.ones(1)
"""Stands for the sidelobes, and the correlation, across the rows of a map that has only one."""


class TargetNoise(NamedTuple):
    """The noise in one target's amplitudes."""

    power: NDArray[np.float64] | float
    """``[output]``, or one power for all the outputs."""
    error: float
    """The relative standard error of that power."""

    @classmethod
    def of(cls, noise: CfarNoise, cell: int, gain: float = 1.0) -> TargetNoise:
        """Return the noise in a resolution cell, times ``gain``."""
        return cls(noise.by_output * (noise.level[cell] * gain), noise.looks**-0.5)


@dataclass(frozen=True, eq=False)
class TargetsWithNoise(Targets):
    """What every processor's ``targets`` returns: the public result, and what intervals need."""

    noise: NDArray[np.float64]
    """``[frame, target, element]``: the power of the noise in each element of ``matrices``."""
    noise_error: NDArray[np.float64]
    """``[frame, target]``: its relative standard error."""


class Target(NamedTuple):
    """One target as it was received, without the range law. See :class:`..results.Targets`."""

    snr: float
    range_m: float
    elements: NDArray[np.complex128]
    """``[output]``: the amplitude of each element that is measured."""
    noise: TargetNoise
    velocity_m_s: float = math.nan
    folds: float = math.nan


@dataclass(frozen=True, eq=False)
class DetectionRequest:
    """Which targets the caller wants."""

    false_alarm_rate: float
    """The share of the resolution cells in which noise may pass for a target."""
    max_targets: int
    wanted: Callable[[float], bool]
    """Whether to report a target at this range in metres."""


class Locator:
    """Measures the range and the amplitudes of points, in profiles that have no range law."""

    def __init__(self, ranging: Ranging) -> None:
        self.ranging = ranging
        frequencies = len(ranging.window)
        self.period_cells = frequencies
        """Range repeats after this many resolution cells."""
        self.resolution_m = ranging.padding * float(np.ptp(ranging.range_m[:2]))
        self.sidelobes = sidelobe_envelope(ranging.window, frequencies)
        # A profile has the phase of the band's first frequency. Against the phase of the band's
        # middle, it therefore turns by this much in each resolution cell.
        self._rad_per_cell = np.pi * (frequencies - 1) / frequencies

    @functools.cached_property
    def _fit(self) -> WindowFit:
        return WindowFit(self.ranging.window)

    @functools.cached_property
    def _fit_noise_gain(self) -> float:
        """The noise in amplitudes that are fitted to three cells, over the noise in one cell.

        The fit weights the cells by the response, which amounts to a second window over the band.
        """
        window = self.ranging.window
        across = np.cos(2 * np.pi * (np.arange(len(window)) - (len(window) - 1) / 2) / len(window))
        both = window * (1 + 2 * (window @ across / window.sum()) * across)
        return float((both @ both / both.sum() ** 2) / (window @ window / window.sum() ** 2))

    def around(
        self, values: NDArray[np.complexfloating], cell: int, reach: int
    ) -> NDArray[np.complex128]:
        """Return ``values[..., cell]`` at ``cell``, and ``reach`` resolution cells on either side.

        The values get the phase of the band's middle, and are zero past the profile's ends.
        """
        offsets, count = np.arange(-reach, reach + 1), values.shape[-1]
        cells = cell + offsets * self.ranging.padding
        inside = (cells >= 0) & (cells < count)
        if self.ranging.circular:
            inside = np.abs(offsets) < self.period_cells / 2
        return np.asarray(
            values[..., cells % count] * np.exp(-1j * self._rad_per_cell * offsets) * inside
        )

    def locate(
        self, profile: NDArray[np.complexfloating], cell: int, reach: int = 0
    ) -> tuple[float, NDArray[np.complex128]]:
        """Return the range and the amplitudes of a peak in ``profile[output, cell]``.

        The peak is the strongest within ``reach`` resolution cells of ``cell``.
        """
        values = self.around(profile, cell, reach + 1)
        top = int((np.abs(values[:, 1:-1]) ** 2).sum(axis=0).argmax())
        between, amplitudes = self._fit(values[:, top : top + 3])
        offset = top - reach + between
        range_m = float(self.ranging.range_m[cell] + offset * self.resolution_m)
        return range_m, amplitudes * np.exp(1j * self._rad_per_cell * offset)

    def collect(
        self,
        rows: Sequence[Sequence[Target]],
        elements: NDArray[np.int64],
        max_targets: int,
        flags: NDArray[np.uint8],
    ) -> Targets:
        """Gather the strongest targets of each row into arrays, and apply the range law.

        ``elements`` says which entry of ``vec S`` each of a target's outputs is.
        """
        range_m, velocity_m_s, snr, folds, error = np.full((5, len(rows), max_targets), np.nan)
        noise = np.full((len(rows), max_targets, 4), np.nan)
        matrices = np.full((len(rows), max_targets, 4), complex(np.nan, np.nan), np.complex64)
        for row, found in enumerate(rows):
            strongest = sorted(found, key=lambda target: -float(np.linalg.norm(target.elements)))
            for place, target in enumerate(strongest[:max_targets]):
                gain = range_gain(self.ranging.range_law, np.array(target.range_m))
                matrices[row, place, elements] = target.elements * gain
                range_m[row, place], velocity_m_s[row, place] = target.range_m, target.velocity_m_s
                snr[row, place], folds[row, place] = target.snr, target.folds
                noise[row, place, elements] = target.noise.power * gain**2 * self._fit_noise_gain
                error[row, place] = target.noise.error
        square = matrices.reshape(-1, max_targets, 2, 2)
        return TargetsWithNoise(range_m, velocity_m_s, snr, folds, square, flags, noise, error)


def find_targets(
    profiles: Profiles,
    locator: Locator,
    request: DetectionRequest,
    degrees_of_freedom: Sequence[int] = (),
) -> Targets:
    """Return the targets in whole profiles.

    In a polarizer's Doppler mode, each cell was fitted at its own velocity. Then
    ``degrees_of_freedom[frame]`` is how many complex values the fit left in its residual.
    """
    ranging, frames = locator.ranging, len(profiles.matrices)
    values = profiles.matrices.reshape(frames, len(ranging.gain), 4).transpose(0, 2, 1)
    elements = np.flatnonzero(np.isfinite(values[:, :, -1]).any(axis=0))
    loss = np.divide(1, ranging.gain, np.zeros(len(ranging.gain)), where=ranging.gain > 0)
    first = int(np.count_nonzero(ranging.gain == 0))  # a range law empties the cells up to 0 m
    cells = np.arange(first, len(loss), ranging.padding)
    if first and ranging.circular:
        request = _without_dc_offset(request, locator)
    rows: list[list[Target]] = []
    for frame in range(frames):
        profile = values[frame, elements] * loss
        if not (len(cells) and profile.any() and np.isfinite(profile).all()):
            rows.append([])
        elif profiles.residual is None or profiles.velocity_m_s is None:
            rows.append(_detect_in_noise(profile, cells, locator, request))
        else:
            fit = profiles.velocity_m_s[frame], profiles.residual[frame], degrees_of_freedom[frame]
            rows.append(_detect_in_residual(profile, cells, locator, request, *fit))
    return locator.collect(rows, elements, request.max_targets, profiles.flags)


def _without_dc_offset(request: DetectionRequest, locator: Locator) -> DetectionRequest:
    """Return the request without the main lobe of the first cell, which wraps round to the last.

    A mixer's DC offset peaks in the first cell, which a range law empties. What is left of its main
    lobe, at each end of the range, would then pass for a target.
    """
    first_m, lobe_m = locator.ranging.range_m[0], _MAIN_LOBE_CELLS * locator.resolution_m
    near_m, far_m = first_m + lobe_m, first_m + locator.period_cells * locator.resolution_m - lobe_m
    return replace(request, wanted=lambda at_m: near_m < at_m < far_m and request.wanted(at_m))


def _detect_in_noise(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    locator: Locator,
    request: DetectionRequest,
) -> list[Target]:
    """Return the targets in ``profile[output, cells]``, judged against the cells around each."""
    noise = CfarNoise.of(profile[None, :, cells], _ONE_ROW, locator.ranging.window)
    power, mean = noise.power(profile[:, cells]), noise.level * noise.rank
    threshold = noise.level * noise.threshold(request.false_alarm_rate)
    found = []
    for place, range_m, elements in _peaks(
        profile, cells, power, mean, threshold, locator, request
    ):
        snr = noise.power(elements[:, None])[0] / noise.level[place] - noise.rank
        found.append(Target(snr, range_m, elements, TargetNoise.of(noise, place)))
    return found


def _detect_in_residual(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    locator: Locator,
    request: DetectionRequest,
    velocity_m_s: NDArray[np.float32],
    residual: NDArray[np.float32],
    degrees_of_freedom: int,
) -> list[Target]:
    """Return the targets in a polarizer's profile, by an F test of each cell's own fit.

    With the explained power ``P`` and the residual share ``r``, the noise in each degree of freedom
    is ``P·r / (1 − r) / degrees_of_freedom``.
    """
    power = (np.abs(profile[:, cells]) ** 2).sum(axis=0)
    unexplained = residual[cells].astype(np.float64).clip(_LEAST_RESIDUAL, _MOST_RESIDUAL)
    cell_noise = power * unexplained / (1 - unexplained) / degrees_of_freedom
    threshold = cell_noise * _fit_threshold(request.false_alarm_rate, degrees_of_freedom)
    # A strong echo's misfit is not noise, so its SNR takes the level from the neighbouring cells.
    amplitudes = np.sqrt(cell_noise + 0j)[None, None]
    level = CfarNoise.of(amplitudes, _ONE_ROW, locator.ranging.window).level
    level *= power_quantile(1, MEDIAN)  # each value is a mean already, and not a single power
    # In an empty cell the fit picks the best of n velocities, which adds about ln n to its power.
    mean = level * (POLARIZER_TERMS + math.log(degrees_of_freedom))
    found = []
    for place, range_m, elements in _peaks(
        profile, cells, power, mean, threshold, locator, request
    ):
        snr = np.sum(np.abs(elements) ** 2) / min(level[place], cell_noise[place]) - POLARIZER_TERMS
        noise = TargetNoise(cell_noise[place], degrees_of_freedom**-0.5)
        found.append(Target(snr, range_m, elements, noise, float(velocity_m_s[cells[place]])))
    return found


def _fit_threshold(rate: float, degrees_of_freedom: int) -> float:
    """Return the multiple of a cell's noise that its fitted power must pass.

    The velocity search also looks between the Doppler bins. By Rice's formula for level crossings,
    that gives noise ``√(π·T/3)`` chances in each bin to pass a threshold ``T``.
    """
    chances = math.sqrt(math.pi / 3 * (_THRESHOLD_EXCESS - math.log(rate)))
    return exact_threshold(rate / chances, POLARIZER_TERMS, degrees_of_freedom)


class _LocatedPeak(NamedTuple):
    """A detection with its range and its amplitudes, which has yet to get its SNR."""

    place: int
    """The peak's index among the cells that were searched."""
    range_m: float
    elements: NDArray[np.complex128]


def _peaks(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    power: NDArray[np.float64],
    noise: NDArray[np.float64],
    threshold: NDArray[np.float64],
    locator: Locator,
    request: DetectionRequest,
) -> list[_LocatedPeak]:
    """Run the CFAR search on the ``power`` of ``profile[output, cells]``. Locate what is wanted."""
    sidelobes = Sidelobes(_ONE_ROW, locator.sidelobes, locator.period_cells)
    search = CfarSearch(
        power[None], profile[None, :, cells], noise, threshold, request.false_alarm_rate, sidelobes
    )
    found = []
    for peak in search:
        search.mask_sidelobes(peak)
        range_m, elements = locator.locate(profile, int(cells[peak.cell]))
        if request.wanted(range_m):
            found.append(_LocatedPeak(peak.cell, range_m, elements))
    return found
