"""Picks a surface's echo from among the others in one row's profile.

The profile is cut into separate echoes, at the noise and at deep valleys. Those that behave as a
surface does are candidates: they last through the row, and are no narrower than the beam's
footprint. The candidate nearest to the stated footprint is the surface, and all the candidates
close to it are its layers, such as the top of the snow and the ground under it.

All the layers are summed, so the result does not hop when another layer becomes the strongest.
Nothing is remembered from row to row, so a row does not depend on how a recording was divided.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....dsp.estimators.power_statistics import threshold
from ....dsp.kernels.echoes import fading_part, sliding_mean, split_echoes, trim_ends
from .flat_ground import Span
from .profile import RowProfile, SearchCells

# All the limits here are chosen. The tests hold them to a seeded sweep of scenes.

# The span runs from 20 dB under the echo's peak, before it, to 40 dB under the peak, after it.
# Nothing but sidelobes comes before a surface, whereas a volume's echo dies away slowly.
_LEVEL_BEFORE, _LEVEL_AFTER = 1e-2, 1e-4
# Noise passes for an echo at this many standard deviations in under one search of 10,000.
_ECHO_SIGMAS = 5.0
# The profile is smoothed over the footprint's depth to find a weak echo, but over no more than this
# many cells on each side, which bounds the work.
_MOST_SMOOTHING = 32
# An echo fades if this share of its power changes from look to look, beyond what noise explains.
_FADING_SHARE = 0.05
# Such an echo begins only where its cells fade by this share of what the whole echo does.
_FRONT_FADING_SHARE = 0.5
# An echo is passing through if less than this share of its power lasts. All of a fading echo lasts.
_LASTING_SHARE = 0.5
# An echo moves as one body if its Doppler shift alone changes this share of its power in each look,
# and changes it this many times more than fading does.
_MOVING_SHARE, _MOVING_OVER_FADING = 0.1, 2.0
# A point's main lobe leaves `point_residue` of its power under the median. An extended echo must
# leave this many times more.
_RESIDUE_MARGIN = 1.5
_LEAST_EXTENDED_SHARE = 0.02  # with less of its power extended, an echo is a point and no layer
# An echo 30 dB weaker than the strongest is still taken for the surface, if it lies nearer to the
# stated footprint. A layer counts if it is within 25 dB of the surface.
_WEAKEST_SURFACE, _WEAKEST_LAYER = 1e-3, 3e-3
# Two echoes are layers of one surface if the gap between them is under this share of their range,
# or under this depth, which is that of a metre of dense snow as the radar sees it.
_LAYER_GAP_SHARE, _LAYER_GAP_M = 0.2, 1.5
# An echo's core reaches this many standard deviations to each side of its centroid.
_CORE_SIGMAS = 2.0
# An echo that is left out is a rival if it has this share of the surface's power (1 dB).
_RIVAL_SHARE = 0.25
# The span stops short of an echo that is left out, if that has this share of the surface's power.
_BARRIER_SHARE = 0.02
# A steady echo at under this share of the stated range is taken for a part of the radar.
_OWN_RANGE_SHARE = 0.5


class _Echo(NamedTuple):
    """One separate echo of the profile."""

    cells: slice
    core_m: Span
    power: float
    extended: float
    """The lasting power that a point could not give. It is not positive for a point."""
    lasting: float
    fades: bool
    passes: bool
    """Whether the echo is of something that passes through, or that moves as one body."""

    def gap_m(self, span_m: Span | None) -> float:
        """Return the distance from the core to a span, which is 0 if they overlap."""
        if span_m is None:
            return 0.0
        return max(span_m[0] - self.core_m[1], self.core_m[0] - span_m[1], 0.0)

    def is_close_to(self, span_m: Span) -> bool:
        return self.gap_m(span_m) <= max(_LAYER_GAP_M, _LAYER_GAP_SHARE * span_m[0])


class SurfaceEcho(NamedTuple):
    """Where the surface's echo lies, with all its layers."""

    cells: slice
    left_out: Sequence[slice]
    """The strong echoes that are no part of the surface. Some may lie between its layers."""
    has_rival: bool
    """Whether one of those could as well be the surface."""
    is_point: bool
    """Whether the echo is narrower than a surface's can be, and was taken for want of another."""


class Expectation(NamedTuple):
    """What is known of the surface's echo before it is seen."""

    span_m: Span | None
    """Where the echo should lie, if that is known."""
    depth_m: float = 0.0
    """The standard deviation in range of level ground's echo."""
    resolved: bool = False
    """Whether that echo is wide enough to be told from a point's."""
    chosen: bool = False
    """Whether the user has chosen the span, and so means to leave out separate echoes beyond it."""


class SurfaceSearch:
    """The search for one radar's surface. ``delay_line_m`` is the range of its own delay line."""

    def __init__(
        self, search: SearchCells, expected: Expectation, delay_line_m: float | None
    ) -> None:
        self._search, self._delay_line_m = search, delay_line_m
        self._expected_m, depth_m, self._resolved, self._chosen = expected
        self._reach = max(min(round(depth_m / search.step_m), _MOST_SMOOTHING), search.padding)
        self._open = search.weight > 0

    def find(
        self, profile: RowProfile, signal: Real, looks: float, noise_error: float
    ) -> SurfaceEcho | None:
        """Return the surface's echo, or None if there is none above the noise.

        ``signal`` is the profile's, less the most that the coupling may give. ``looks`` counts
        the independent samples of noise in each cell.
        """
        search = self._search
        lasting = profile.parts.lasting - profile.noise - (profile.signal - signal)
        smooth = sliding_mean(signal, search.padding)
        extended = search.median(lasting)
        echoes = self._split(profile, (signal, smooth, lasting, extended), looks, noise_error)
        candidates = [echo for echo in echoes if self._strength(echo) > 0]
        is_point = self._resolved and not candidates
        if not candidates and self._expected_m is not None:
            # For want of a surface, take a point, or an echo whose range changed within the row.
            echoes = [echo._replace(extended=echo.power, lasting=echo.power) for echo in echoes]
            near = [echo for echo in echoes if echo.is_close_to(self._expected_m)]
            candidates = [echo for echo in near if self._resolved or echo.fades]
        if not candidates:
            return None
        surface = self._choose(candidates)
        if self._chosen and not self._resolved and not surface.gap_m(self._expected_m):
            candidates = [echo for echo in candidates if not echo.gap_m(self._expected_m)]
        alike = [echo for echo in candidates if echo is surface or self._is_like(echo, surface)]
        layers = self._layers(surface, alike)
        power = sum(self._strength(layer) for layer in layers)
        others = [echo for echo in echoes if echo not in layers]
        level = extended if self._resolved and not is_point else smooth
        return SurfaceEcho(
            self._trimmed(layers, profile, smooth, level),
            [echo.cells for echo in others if echo.power > _BARRIER_SHARE * abs(power)],
            any(self._is_rival(echo, surface, power, echo in alike) for echo in others),
            is_point,
        )

    def _split(
        self, profile: RowProfile, levels: tuple[Real, ...], looks: float, noise_error: float
    ) -> list[_Echo]:
        """Return the echoes that stand above the noise, from near to far."""
        search, noise = self._search, profile.noise
        signal, smooth, lasting, extended = levels
        per_cell = looks * search.step_m / search.speckle_m
        scatter = (max((2 * self._reach + 1) * per_cell, looks) ** -0.5) + noise_error
        present = (sliding_mean(signal, self._reach) > scatter * noise) & self._open
        fading = profile.parts.incoherent - noise
        powers = signal, noise, lasting, extended, fading, search.median(fading)
        level = np.maximum(smooth, 0) + noise
        ends, sums = split_echoes(level, present, search.range_m, (*powers, profile.parts.change))
        echoes = []
        for (first, stop), totals in zip(ends.tolist(), sums.tolist(), strict=True):
            samples, (power, floor) = max((stop - first) * per_cell, looks), totals[3:5]
            if power * math.sqrt(samples) < _ECHO_SIGMAS * floor:  # a quick and lenient test first
                continue
            if power > (margin := (threshold(samples, noise_error, _ECHO_SIGMAS) - 1) * floor):
                echoes.append(self._describe(slice(first, stop), totals, margin))
        return echoes

    def _describe(self, cells: slice, sums: list[float], least: float) -> _Echo:
        """Return one echo from its sums. ``least`` is the most power that noise may add to one."""
        total, first, second, power, noise, lasting, extended, fading, wide_fading, change = sums
        centre_m = first / total
        reach_m = _CORE_SIGMAS * math.sqrt(max(second / total - centre_m**2, 0))
        residue = _RESIDUE_MARGIN * self._search.point_residue
        # A strong post hides the extent of the ground around it, but not the extent of its fading.
        extended = max(extended - residue * lasting, wide_fading - residue * fading - least)
        fades = fading > _FADING_SHARE * power + least
        shifted = change - noise - fading
        moves = shifted > _MOVING_SHARE * power + _MOVING_OVER_FADING * max(fading, 0) + least
        line_m = self._delay_line_m
        if line_m is not None and abs(centre_m - line_m) < self._search.depth_m:
            lasting = min(lasting, fading - least)  # the delay line itself never fades
        passes = moves or 0 < lasting < _LASTING_SHARE * power - least
        core_m = centre_m - reach_m, centre_m + reach_m
        return _Echo(cells, core_m, power, extended, lasting, fades, passes)

    def _strength(self, echo: _Echo) -> float:
        """Return how much of an echo's power a surface could have given."""
        return echo.extended if self._resolved else echo.lasting

    def _choose(self, candidates: list[_Echo]) -> _Echo:
        """Return the candidate that is most likely to be the surface."""
        least = _WEAKEST_SURFACE * max(self._strength(echo) for echo in candidates)
        strong = [echo for echo in candidates if self._strength(echo) >= least] or candidates
        if self._expected_m is None:
            return max(strong, key=lambda e: (not e.passes, e.fades, e.extended > 0, e.lasting))
        expected_m = self._expected_m
        if not any(echo.is_close_to(expected_m) for echo in strong):
            strong += [echo for echo in candidates if not echo.gap_m(expected_m)]

        def distance(echo: _Echo) -> tuple[bool, float, float]:
            gap_m = echo.gap_m(expected_m)
            return echo.passes and gap_m > 0, gap_m, -self._strength(echo)

        return min(strong, key=distance)

    def _is_like(self, echo: _Echo, surface: _Echo) -> bool:
        """Return whether an echo behaves as a layer of this surface could."""
        if echo.passes and not surface.passes:
            return False
        if self._resolved and echo.extended < _LEAST_EXTENDED_SHARE * echo.power:
            return False
        if surface.fades and not echo.fades:
            # Still ground may lie under a canopy that fades, but nothing still lies over it.
            return echo.cells.start > surface.cells.start and self._expected_m is not None
        return True

    def _layers(self, surface: _Echo, alike: list[_Echo]) -> list[_Echo]:
        """Return the surface with the echoes that follow it closely on each side, in order."""
        least = _WEAKEST_LAYER * self._strength(surface)
        tail = _BARRIER_SHARE * surface.power  # a weaker echo that adjoins is a volume's tail
        at, layers = alike.index(surface), [surface]
        for side in (reversed(alike[:at]), alike[at + 1 :]):
            outer = reached = surface
            for echo in side:
                if self._strength(echo) >= least and echo.is_close_to(outer.core_m):
                    outer = echo
                elif reached.cells.stop != echo.cells.start or echo.power > tail:
                    continue
                layers.append(reached := echo)
        return sorted(layers, key=lambda echo: echo.cells.start)

    def _is_rival(self, echo: _Echo, surface: _Echo, power: float, is_alike: bool) -> bool:
        """Return whether an echo that was left out is strong enough to cast doubt on the choice."""
        if not is_alike:  # a strong point at the expected range may hide the true surface
            hides = self._search.point_residue * echo.lasting > _RIVAL_SHARE * power
            return hides and echo.gap_m(self._expected_m) < surface.gap_m(self._expected_m)
        if not echo.fades:
            is_own = self._expected_m and echo.core_m[1] < _OWN_RANGE_SHARE * self._expected_m[0]
            is_unlike = surface.fades or surface.extended > 0 >= echo.extended
            if is_own or (is_unlike and _WEAKEST_SURFACE * self._strength(echo) < power):
                return False
        is_settled = self._chosen and not surface.gap_m(self._expected_m)
        return not is_settled and self._strength(echo) > _RIVAL_SHARE * power

    def _trimmed(
        self, layers: list[_Echo], profile: RowProfile, smooth: Real, level: Real
    ) -> slice:
        """Return the layers' cells, without the ends that lie far under the peak of ``level``."""
        first, last = layers[0].cells.start, layers[-1].cells.stop
        peak = max(max(level[layer.cells].tolist()) for layer in layers)
        front, front_peak = smooth[first:last], peak
        if all(layer.fades for layer in layers):  # so that the radar's own clutter is left out
            fading = profile.parts.incoherent[first:last] - profile.noise[first:last]
            front, highest = fading_part(front, fading, self._search.padding, _FRONT_FADING_SHARE)
            front_peak = min(highest, peak)
        levels = _LEVEL_BEFORE * front_peak, _LEVEL_AFTER * peak
        start, stop = trim_ends(front, smooth[first:last], *levels)
        return slice(first + start, first + stop)
