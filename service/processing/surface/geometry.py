"""The height and the incidence that a surface's echo implies, and how far they leave σ⁰ in doubt.

An echo that is not where ``[antenna]`` puts it has one of two causes. The surface may have risen or
sunk, which leaves σ⁰ as it is. Or the mount is tilted or the ground slopes, which changes the
incidence θ and with it ``σ⁰ = γ⁰ cos θ``. The echo's width tells the two apart, since the width
over the range is proportional to ``tan θ`` at any height. A volume widens the echo too, and mostly
gives it a tail. Where the echo's shape cannot decide, the stated incidence is kept, and the other
goes into the interval.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....calib.algebra import SIGMAS_AT_95
from ...core.antenna import Antenna
from .flat_ground import EchoShape, GroundEcho, Span, flat_ground
from .profile import SearchCells

HORIZONTAL_DEG = 90
"""The incidence of a beam that looks at a wall, such as the edge of a crop."""

# All the limits here are chosen. The tests hold them to a seeded sweep of scenes.

# A span that holds this share of the beam holds the whole echo, and its height needs no refining.
_WHOLE_SHARE = 0.995
_REFINEMENTS = 3
# The mean of a cut echo follows the height by the ratio of the variances, cut to whole. A step
# trusts no smaller ratio than this.
_LEAST_LEVERAGE = 0.25
# A real beam is not quite Gaussian, and σ⁰ varies across it. That leaves this relative standard
# error in the echo's predicted width. The response's variance is known to this share of itself.
_WIDTH_ERROR, _BLUR_ERROR = 0.04, 0.3
_SKEWNESS_ERROR = 0.08  # the standard error that the same causes leave in the echo's skewness
# Before the width is seen, a small tilt is half as likely as a changed height. Tilts have this
# standard deviation, and one outside a stated tolerance is this many times less likely.
_TILT_ODDS, _TILT_RAD, _BEYOND_TOLERANCE = 0.5, math.radians(8), 50
# An echo that is wider than level ground's may always be a volume, with this likelihood.
_VOLUME_LIKELIHOOD = 0.03
# Between these probabilities the incidence moves from the stated to the tilted one, without a jump.
_TILT_LIKELY, _TILT_ADOPTED = 0.6, 0.9
_IMPLAUSIBLE = 0.025  # a cause that is less likely than this is left out of the interval
# A width that is this many standard errors off is not that of level ground at the stated incidence.
_WIDTH_SIGMAS = 2.5
# Such a width may hide a slope of up to this angle under a layer, unless a tolerance is stated.
_HIDDEN_SLOPE_RAD = math.radians(5)
# An echo is flat if its width is within this factor of level ground's, beyond its errors.
_FLAT_FACTOR = 1.25
# Within this many beamwidths of nadir, the ground right under the antenna may give a point's echo.
_NADIR_BEAMWIDTHS = 0.75
_STEEPEST_RAD = math.radians(89.5)  # keeps a cosine from reaching zero


class Fit(NamedTuple):
    """The geometry that one echo implies."""

    level_height_m: float
    """The height of the level ground that gives the echo's range, at the stated incidence."""
    incidence_rad: float
    plausible_rad: tuple[float, float]
    """The least and the greatest incidence that the echo suggests."""
    is_flat: bool
    """Whether the echo is as wide as that of a surface with no depth."""
    height_error: float
    """The relative error of the height at 95 %, from fading."""


class _Width(NamedTuple):
    """An echo's width, against that of level ground at the stated incidence."""

    ratio: float
    error: float
    """The relative standard error of the ratio."""
    without_tail: float
    """The likelihood of the echo's skewness, if it lacks the tail that a lossy volume gives."""

    @property
    def sigmas(self) -> float:
        return math.log(self.ratio) / self.error


class Geometry:
    """An antenna with this beamwidth over the ground, as ``[antenna]`` states it."""

    def __init__(self, antenna: Antenna, beamwidth_rad: float, incidence_deg: float) -> None:
        self.incidence_rad = math.radians(incidence_deg)
        self.height_m = antenna.height_at(incidence_deg)
        self.ground = flat_ground(beamwidth_rad, self.incidence_rad)
        self.oblique = self.incidence_rad > _NADIR_BEAMWIDTHS * beamwidth_rad
        """Whether the main beam is clear of nadir."""
        tolerance_deg = antenna.incidence_tolerance_deg
        self._tolerance_rad = None if tolerance_deg is None else math.radians(tolerance_deg)
        beam_error = (antenna.beamwidth_tolerance_percent or 0) / 100 / SIGMAS_AT_95
        self._width_error = math.hypot(_WIDTH_ERROR, beam_error)
        self.height_tolerance_m = antenna.height_tolerance_m or 0.0
        self.footprint_m: Span | None = None
        """The stated footprint, if a height is stated."""
        self.tolerated_m: Span | None = None
        """The span of all the footprints that the height's tolerance allows."""
        if (height_m := self.height_m) is not None:
            near_m, far_m = self.footprint_m = self.ground.footprint_m(height_m)
            share = self.height_tolerance_m / height_m
            self.tolerated_m = near_m * max(1 - share, 0), far_m * (1 + share)

    def likely_height_m(self, span_m: Span | None) -> float | None:
        """Return the stated height, or else the height that puts the echo in the span's middle."""
        if self.height_m is None and span_m is not None:
            return sum(span_m) / 2 / self.ground.shape.range_m
        return self.height_m

    def stated(self, height_m: float) -> Fit:
        """Return the stated incidence, for ground at this height."""
        return Fit(height_m, self.incidence_rad, (self.incidence_rad,) * 2, False, 0.0)

    def fit(self, search: SearchCells, cells: slice, echo: EchoShape, looks: float) -> Fit:
        """Return the geometry of the ``echo`` in these cells, from independent ``looks``."""
        whole, spans = self.ground.shape, search.open_spans(cells)
        height_m, (_, spread, tail) = echo.range_m / whole.range_m, whole
        for _ in range(_REFINEMENTS):
            held = self.ground.echo_within(spans, height_m, search.blur_m)
            if held.share > _WHOLE_SHARE or held.shape is None:
                break
            _, spread, tail = held.shape
            leverage = min(max((spread / whole.spread) ** 2, _LEAST_LEVERAGE), 1)
            height_m *= (echo.range_m / held.shape.range_m) ** (1 / leverage)
        samples = looks * samples_in_range(search, echo.range_m * spread)
        blur = _BLUR_ERROR * search.blur_variance_m2 / (echo.range_m * spread) ** 2 / 2
        error = math.hypot(self._width_error, blur, (2 * samples) ** -0.5)
        ratio = max(echo.spread / spread, _IMPLAUSIBLE)
        skewness = echo.tail / (ratio * spread) ** 3 - tail / spread**3
        tail_sigmas = max(skewness, 0) / math.hypot(_SKEWNESS_ERROR, blur, (2 / samples) ** 0.5)
        width = _Width(ratio, error, math.exp(-(tail_sigmas**2) / 2))
        incidence_rad, plausible_rad = self._incidence(height_m, width)
        # A thin echo's width says nothing, so the ratio is taken with the response's width left in.
        variance = search.blur_variance_m2 / echo.range_m**2
        blurred = math.log((echo.spread**2 + variance) / (spread**2 + variance)) / 2
        is_flat = abs(blurred) < math.log(_FLAT_FACTOR) + SIGMAS_AT_95 * (2 * samples) ** -0.5
        height_error = SIGMAS_AT_95 * whole.spread / math.sqrt(samples)
        return Fit(height_m, incidence_rad, plausible_rad, is_flat, height_error)

    def held(self, search: SearchCells, cells: slice, height_m: float) -> GroundEcho:
        """Return what these cells hold of level ground at this height."""
        return self.ground.echo_within(search.open_spans(cells), height_m, search.blur_m)

    def _incidence(self, height_m: float, width: _Width) -> tuple[float, tuple[float, float]]:
        """Return the incidence and its plausible ends, for an echo from this level height."""
        stated = self.incidence_rad
        if not self.oblique:
            return stated, (stated, stated)
        tilted, chance = self._tilt(height_m, width)
        trust = min(max((chance - _TILT_LIKELY) / (_TILT_ADOPTED - _TILT_LIKELY), 0), 1)
        chosen = stated + trust * (tilted - stated)
        plausible = [chosen]
        if chance > _IMPLAUSIBLE:
            plausible.append(tilted)
        if chance < 1 - _IMPLAUSIBLE:
            plausible.append(stated)
        if abs(width.sigmas) > _WIDTH_SIGMAS and trust < 1 and self._tolerance_rad is None:
            slope = math.atan(width.ratio * math.tan(stated)) - stated
            plausible.append(stated + min(max(slope, -_HIDDEN_SLOPE_RAD), _HIDDEN_SLOPE_RAD))
        return chosen, (max(min(plausible), 0), min(max(plausible), max(_STEEPEST_RAD, chosen)))

    def _tilt(self, height_m: float, width: _Width) -> tuple[float, float]:
        """Return the incidence that explains the echo at the stated height, and its probability."""
        stated, sigmas = self.incidence_rad, width.sigmas
        cosine = math.cos(stated) * (self.height_m or math.inf) / height_m
        if cosine >= 1:
            return stated, 0.0
        tilted = math.acos(cosine)
        odds = _TILT_ODDS * math.exp(-(((tilted - stated) / _TILT_RAD) ** 2) / 2)
        if self._tolerance_rad is not None and abs(tilted - stated) > self._tolerance_rad:
            odds /= _BEYOND_TOLERANCE
        tilted_sigmas = sigmas - math.log(math.tan(tilted) / math.tan(stated)) / width.error
        if_tilted = odds * width.without_tail * math.exp(-(tilted_sigmas**2) / 2)
        if_level = width.without_tail * math.exp(-(sigmas**2) / 2)
        # A narrow echo that fits neither cause, as from a specular surface, favours neither.
        otherwise = _VOLUME_LIKELIHOOD if sigmas > 0 else _VOLUME_LIKELIHOOD**2
        return tilted, if_tilted / (if_tilted + max(if_level, otherwise))

    def tolerated_rad(self, incidence_rad: float) -> tuple[float, float]:
        """Return the ends of the stated tolerance around an incidence."""
        tolerance_rad = self._tolerance_rad or 0.0
        steepest_rad = max(_STEEPEST_RAD, incidence_rad)
        return max(incidence_rad - tolerance_rad, 0), min(
            incidence_rad + tolerance_rad, steepest_rad
        )


def samples_in_range(search: SearchCells, depth_m: float) -> float:
    """Return the independent samples in one look at an echo with this standard deviation in range.

    A Gaussian profile holds as many as an even one that is ``2√π`` standard deviations deep.
    """
    return math.hypot(1, 2 * math.sqrt(math.pi) * depth_m / search.speckle_m)
