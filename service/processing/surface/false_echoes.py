"""Finds power within a surface's echo that does not come from the surface.

A post, a guy wire or a second-trip echo is steady, and narrower than the footprint. The sidelobes
of the antennas' coupling are steady too, and follow the window's own law from zero range. Where the
surface fades, either can be taken out exactly, as the mean field of the looks. Where the surface
stands still, they can only be estimated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....dsp.estimators.noise_floor import NoiseFloor
from ....dsp.kernels.echoes import MEDIAN_TAPS, ranked_excess, sliding_mean, total_of
from ..chain import Chain
from .profile import RowProfile, SearchCells

SIDELOBE_MARGIN = 2.5
"""The coupling's sidelobes may be this many times what is measured, which is a low estimate."""

# All the limits here are chosen. The tests hold them to a seeded sweep of scenes.

# The coupling's sidelobes are probed at this many ranges, from this many resolution cells on. The
# third lowest probe counts, so that other echoes may raise most of them.
_PROBES, _FIRST_PROBE_CELLS, _PROBE_RANK = 12, 4, 2
_POINTS_PER_CELL = 4  # enough to average a sidelobe over its width
_NOISE_MARGIN = 2.0  # a probe counts only what exceeds this many times its noise
# The mean of a fading field exceeds this many times its expected power once in 160,000 cells.
_OVER_CHANCE = 12.0
# The speckle of still ground stands 20 dB over the median around it in about one cell of 5,000.
# A peak 10 dB over the median is in doubt, which widens the interval but draws no warning.
_OVER_MEDIAN, _DOUBTFUL_OVER_MEDIAN = 100.0, 10.0
# The surface fades if its looks leave less than this share of their power in the mean by chance,
# and if what is steady around a point is under this share of what fades there.
_MOST_CHANCE, _MOST_STILL = 0.3, 0.3
# The surface's fading must be this share of the noise, or noise alone could have given it.
_FADING_OVER_NOISE = 0.5
# A steady echo within an unresolved footprint shows if this share of the power fades quickly. A
# radar's own jitter seldom gives as much.
_LEAST_FADING_SHARE = 0.03
_TINY = 1e-100  # guards a division by a probe whose cell is empty


class CouplingSidelobes:
    """Measures the sidelobes of an echo at zero range, in the cells nearer than ``clear_m``."""

    def __init__(self, chain: Chain, search: SearchCells, clear_m: float) -> None:
        response, range_m = search.response, chain.processor.range_m
        count = len(response.window)
        fine = np.abs(np.fft.fft(response.window, count * _POINTS_PER_CELL)) ** 2
        envelope = np.roll(fine, _POINTS_PER_CELL // 2).reshape(count, -1).mean(axis=1)
        cells = np.abs(range_m / response.cell_m)
        shape = np.interp(cells, np.arange(count), envelope, period=count) * chain.zones.gain
        self.shape = shape[search.cells] * search.weight
        """``[search cell]``: the sidelobes' part in the profile, for a coupling of unit power."""
        first_m = max(chain.gated_to_m, 0) + _FIRST_PROBE_CELLS * response.cell_m
        self._can_probe = clear_m > 2 * first_m
        starts = range_m.searchsorted(np.geomspace(first_m, max(clear_m, first_m), _PROBES))
        self._probes = np.minimum(starts[:, None] + np.arange(search.padding), len(range_m) - 1)
        self._probe_shape = shape[self._probes].sum(axis=1) + _TINY

    def measure(self, planes: Real, looks: int, noise: NoiseFloor) -> Real | None:
        """Return ``[element]``: the coupling's power, from a row's sums over its ``looks``.

        Returns None if no sidelobes stand over the noise.
        """
        if not self._can_probe:
            return None
        floors = _NOISE_MARGIN * looks * noise.planes[:4]
        powers = ranked_excess(
            planes, floors, noise.level, self._probes, self._probe_shape, _PROBE_RANK
        )
        return powers / looks if any(powers.tolist()) else None


class SteadyEchoes(NamedTuple):
    """The steady echoes that are no part of the surface."""

    power: Real
    """``[search cell]``: their part in the profile, which is zero in most cells."""
    separable: bool
    """Whether the surface fades, so that all the steady power in their cells is theirs."""
    has_coupling: bool = False
    """Whether they include the coupling's sidelobes."""
    is_certain: bool = True
    """False if the speckle of still ground could have given them, though seldom."""


class SteadyPower:
    """The steady and the fading power in some ``cells`` of a row that has so many ``looks``."""

    def __init__(self, search: SearchCells, profile: RowProfile, cells: slice, looks: int) -> None:
        self._search, self._profile, self._cells = search, profile, cells
        self._steady = profile.parts.steady[cells]
        varying = np.maximum(profile.signal[cells] + profile.noise[cells] - self._steady, 0)
        self._noise, total = total_of(profile.noise[cells]), total_of(varying)
        # Looks whose fields correlate by ρ leave (1 + ρ) / ((1 − ρ) N) of their power in the mean.
        incoherent = total_of(profile.parts.incoherent[cells])
        chance = (2 * total / incoherent - 1) / looks if incoherent > 0 else 1.0
        self.chance = min(max(chance, 1 / looks), _MOST_CHANCE)
        """The share of the fading power that the mean field has by chance."""
        self._by_chance = varying * (self.chance / (1 - self.chance))
        self._fading = total / (1 - self.chance) - self._noise
        self.fades = chance < _MOST_CHANCE and self._fading > _FADING_OVER_NOISE * self._noise
        """Whether anything but the noise fades within the row."""

    def points(self) -> SteadyEchoes | None:
        """Return the steady echoes that are narrower than a surface, if there are any."""
        search, steady, by_chance = self._search, self._steady, self._by_chance
        if not np.count_nonzero(beyond_chance := steady > _OVER_CHANCE * by_chance):
            return None
        around = search.median(self._profile.parts.steady)[self._cells] - 2 * by_chance
        # A point's own sidelobes raise the median. They are allowed for if nothing else is still.
        unexplained = around - search.point_residue * steady
        separable = self.fades & (unexplained * self.chance < _MOST_STILL * by_chance)
        peaks = beyond_chance & (steady > _OVER_MEDIAN * np.where(separable, unexplained, around))
        if not (is_certain := bool(peaks.any())):
            peaks = beyond_chance & (steady > _DOUBTFUL_OVER_MEDIAN * around)
        if not peaks.any():
            return None
        lobes = sliding_mean(peaks.astype(float), MEDIAN_TAPS // 2 * search.stride) > 0
        if is_certain and separable[np.argmax(steady * peaks)]:
            return self._in_cells(np.where(lobes, steady - by_chance, 0), True)
        excess = np.where(lobes, np.maximum(steady - np.maximum(around, by_chance), 0), 0)
        return self._in_cells(excess, False)._replace(is_certain=is_certain)

    def everywhere(self, sidelobes: float) -> SteadyEchoes | None:
        """Return all the steady power, if the surface fades and ``sidelobes`` explain it."""
        still = total_of(self._steady) - total_of(self._by_chance) - SIDELOBE_MARGIN * sidelobes
        if not (self.fades and still < _MOST_STILL * self._fading):
            return None
        profile = self._profile
        varying = profile.signal + profile.noise - profile.parts.steady
        power = profile.parts.steady - varying * (self.chance / (1 - self.chance))
        return SteadyEchoes(power, separable=True, has_coupling=True)

    def unresolved(self) -> SteadyEchoes | None:
        """Return the steady power of a footprint too thin to tell a point in, if it dominates."""
        steady, by_chance = total_of(self._steady), total_of(self._by_chance)
        stands_out = steady > max(_OVER_CHANCE * by_chance, self._fading)
        if self.fades and stands_out and self._fading > _LEAST_FADING_SHARE * steady:
            return self._in_cells(self._steady - self._by_chance, False)
        return None

    def _in_cells(self, power: Real, separable: bool) -> SteadyEchoes:
        whole = np.zeros(len(self._profile.parts.steady))
        whole[self._cells] = power
        return SteadyEchoes(whole, separable)
