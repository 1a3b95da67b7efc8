"""Finding the point targets in profiles, and measuring each one between the cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..ranges import Ranging, range_gain
from ..results import Profiles, Targets
from .cfar import CfarSearch, envelope
from .noise_floor import MEDIAN, CfarNoise
from .peaks import WindowFit
from .power_statistics import exact_threshold, power_quantile

FEWEST_CELLS = 8
_ONE_ROW = np.ones(1)


class Target(NamedTuple):
    snr: float
    range_m: float
    elements: NDArray[np.complex128]
    """``[output]``."""
    velocity_m_s: float = math.nan
    folds: float = math.nan


@dataclass(frozen=True, eq=False)
class DetectionRequest:
    rate: float
    """Of false alarms, for each resolution cell."""
    most: int
    wanted: Callable[[float], bool]
    """Whether to report a target at this range."""


class Locator:
    """Measures points in profiles that are free of the range law."""

    def __init__(self, ranging: Ranging) -> None:
        self.ranging = ranging
        self.circle = count = len(ranging.window)
        self.resolution_m = ranging.padding * float(np.ptp(ranging.range_m[:2]))
        self.lobes = envelope(ranging.window, count)
        self._middle_rad = np.pi * (count - 1) / count

    @functools.cached_property
    def _fit(self) -> WindowFit:
        return WindowFit(self.ranging.window)

    def around(self, values: NDArray[Any], cell: int, reach: int) -> NDArray[np.complex128]:
        """Resolution cells on either side of ``cell`` of ``values[..., cell]``.

        They have the phase of the band's middle, and are zero past the profile's ends.
        """
        steps, count = np.arange(-reach, reach + 1), values.shape[-1]
        cells = cell + steps * self.ranging.padding
        inside = (cells >= 0) & (cells < count)
        if self.ranging.circular:
            inside = np.abs(steps) < self.circle / 2
        return np.asarray(
            values[..., cells % count] * np.exp(-1j * self._middle_rad * steps) * inside
        )

    def locate(
        self, profile: NDArray[Any], cell: int, reach: int = 0
    ) -> tuple[float, NDArray[np.complex128]]:
        """The range and amplitudes of the peak of ``profile[output, cell]`` within ``reach``."""
        values = self.around(profile, cell, reach + 1)
        top = int((np.abs(values[:, 1:-1]) ** 2).sum(axis=0).argmax())
        between, amplitudes = self._fit(values[:, top : top + 3])
        offset = top - reach + between
        range_m = float(self.ranging.range_m[cell] + offset * self.resolution_m)
        return range_m, amplitudes * np.exp(1j * self._middle_rad * offset)

    def collect(
        self,
        rows: Sequence[Sequence[Target]],
        elements: NDArray[np.int64],
        most: int,
        flags: NDArray[np.uint8],
    ) -> Targets:
        """The targets of each row, which measure these ``elements``, under the range law."""
        numbers = np.full((4, len(rows), most), np.nan)
        matrices = np.full((len(rows), most, 4), complex(np.nan, np.nan), np.complex64)
        for row, found in enumerate(rows):
            strongest = sorted(found, key=lambda one: -float(np.linalg.norm(one.elements)))
            for place, target in enumerate(strongest[:most]):
                gain = range_gain(self.ranging.range_law, np.array(target.range_m))
                matrices[row, place, elements] = target.elements * gain
                numbers[:, row, place] = (
                    target.range_m,
                    target.velocity_m_s,
                    target.snr,
                    target.folds,
                )
        range_m, velocity_m_s, snr, folds = numbers
        return Targets(range_m, velocity_m_s, snr, folds, matrices.reshape(-1, most, 2, 2), flags)


def find_targets(
    profiles: Profiles, locator: Locator, request: DetectionRequest, freedom: Sequence[int] = ()
) -> Targets:
    """The targets in whole profiles.

    If each cell was fitted at its own velocity, ``freedom[frame]`` is how many values were left
    to judge the fit by.
    """
    ranging, frames = locator.ranging, len(profiles.matrices)
    values = profiles.matrices.reshape(frames, len(ranging.gain), 4).transpose(0, 2, 1)
    elements = np.flatnonzero(np.isfinite(values[:, :, -1]).any(axis=0))
    loss = np.divide(1, ranging.gain, np.zeros(len(ranging.gain)), where=ranging.gain > 0)
    first = int(np.count_nonzero(ranging.gain == 0))  # a range law leaves nothing of these
    cells = np.arange(first, len(loss), ranging.padding)
    rows: list[list[Target]] = []
    for frame in range(frames):
        profile = values[frame, elements] * loss
        if not (len(cells) and profile.any() and np.isfinite(profile).all()):
            rows.append([])
        elif profiles.residual is None or profiles.velocity_m_s is None:
            rows.append(_in_noise(profile, cells, locator, request))
        else:
            fit = profiles.velocity_m_s[frame], profiles.residual[frame], freedom[frame]
            rows.append(_in_fit(profile, cells, locator, request, *fit))
    return locator.collect(rows, elements, request.most, profiles.flags)


def _in_noise(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    locator: Locator,
    request: DetectionRequest,
) -> list[Target]:
    noise = CfarNoise.of(profile[None, :, cells], _ONE_ROW, locator.ranging.window)
    power, least = noise.power(profile[:, cells]), noise.level * noise.threshold(request.rate)
    found = []
    for place, range_m, elements in _peaks(
        profile, cells, power, noise.level * noise.rank, least, locator, request
    ):
        snr = noise.power(elements[:, None])[0] / noise.level[place] - noise.rank
        found.append(Target(snr, range_m, elements))
    return found


def _in_fit(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    locator: Locator,
    request: DetectionRequest,
    velocity_m_s: NDArray[np.float32],
    residual: NDArray[np.float32],
    freedom: int,
) -> list[Target]:
    """What a cell's fit leaves over is the measure of its own noise."""
    power = (np.abs(profile[:, cells]) ** 2).sum(axis=0)
    left = residual[cells].astype(np.float64).clip(1e-12, 1 - 1e-6)
    own = power * left / (1 - left) / freedom
    least = own * _fit_threshold(request.rate, freedom)
    # A strong echo's misfit is no noise, so its neighbours give the level.
    level = CfarNoise.of(np.sqrt(own + 0j)[None, None], _ONE_ROW, locator.ranging.window).level
    level *= power_quantile(1, MEDIAN)  # each value is a mean already, and not a single power
    background = level * (3 + math.log(freedom))  # the best of many velocities
    return [
        Target(
            np.sum(np.abs(elements) ** 2) / min(level[place], own[place]) - 3,
            range_m,
            elements,
            float(velocity_m_s[cells[place]]),
        )
        for place, range_m, elements in _peaks(
            profile, cells, power, background, least, locator, request
        )
    ]


def _fit_threshold(rate: float, freedom: int) -> float:
    """For three fitted terms. The search between the bins gives noise more chances (Rice)."""
    chances = math.sqrt(math.pi / 3 * (5 - math.log(rate)))
    return exact_threshold(rate / chances, 3, freedom)


def _peaks(
    profile: NDArray[np.complex128],
    cells: NDArray[np.int64],
    power: NDArray[np.float64],
    noise: NDArray[np.float64],
    least: NDArray[np.float64],
    locator: Locator,
    request: DetectionRequest,
) -> list[tuple[int, float, NDArray[np.complex128]]]:
    lobes = _ONE_ROW, locator.lobes
    search = CfarSearch(
        power[None], profile[None, :, cells], noise, least, request.rate, lobes, locator.circle
    )
    found = []
    for peak in search:
        search.cast(peak)
        range_m, elements = locator.locate(profile, int(cells[peak.cell]))
        if request.wanted(range_m):
            found.append((peak.cell, range_m, elements))
    return found
