"""What a Gaussian beam receives from level ground, at any height.

Let ``w`` be a cell's mean ``|S|²`` over its range squared. A direction in which the ground has the
incidence θ adds ``σ⁰ G² dΩ / (4π cos θ)`` to the sum of ``w``, at the range ``h / cos θ``. The sum
over the whole echo does not depend on the height ``h``, which only stretches the echo along the
range. So one table for each beam and incidence serves every row.

An echo's place and width are taken from its *nearness* ``1/r``, weighted by ``w/r``. For level
ground that is the beam's own pattern over ``cos θ``, which has no long tail towards the horizon.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....calib.algebra import Real
from ....calib.polarimetry.surface import gain_around_ring
from ....dsp.kernels.echoes import blurred_sums

Span = tuple[float, float]
"""The nearest and the farthest range of a stretch, in metres."""

# The beam is summed out to this many beamwidths (-54 dB), over this many rings of equal incidence.
# Both are chosen, and make a ring a twenty-fifth of the two-way beam's standard deviation.
_REACH, _RINGS = 1.5, 256
# The last ring ends at this chosen incidence, where the ground is 570 heights away.
_FLATTEST_RAD = math.radians(89.9)
# The footprint leaves out these shares of the received power, before it and after it. They are
# chosen edges, about 20 dB under the peak: wider ones add little echo, but more noise.
_SHARE_BEFORE, _SHARE_AFTER = 0.002, 0.003
_LEAST_SHARE = 1e-10  # under this, what a span holds is the rounding error of the running sums
_TABLES_KEPT = 64  # more than the incidences of a usual programme


class EchoShape(NamedTuple):
    """The place and the width of an echo."""

    range_m: float
    """The inverse of the mean nearness."""
    spread: float
    """The standard deviation of the nearness over its mean. It is about that of the range."""
    tail: float
    """The third moment about the mean, over the mean cubed. It is positive for a tail far away."""

    @classmethod
    def of_sums(cls, total: float, first: float, second: float, third: float) -> EchoShape:
        """Return the shape from the weighted sums of the nearness to the powers 0 to 3."""
        range_m = total / first
        variance = second * range_m**2 / total - 1
        tail = 1 + 3 * variance - third * range_m**3 / total
        return cls(range_m, math.sqrt(max(variance, 0)), tail)


class GroundEcho(NamedTuple):
    """What some spans of range hold of level ground's echo."""

    solid_angle_sr: float
    """``∫ G² dΩ / cos θ``, by which the sum of ``4π w`` is divided to give σ⁰."""
    share: float
    """The share of the beam's ``∫ G² dΩ`` that meets the ground within the spans."""
    shape: EchoShape | None
    """None if the spans hold nothing."""


class FlatGround:
    """Level ground of constant σ⁰ under one beam. Use :func:`flat_ground` to share the tables."""

    def __init__(self, beamwidth_rad: float, incidence_rad: float) -> None:
        reach = _REACH * beamwidth_rad
        flattest = min(incidence_rad + reach, _FLATTEST_RAD)
        edges = np.linspace(max(min(incidence_rad, flattest) - reach, 0), flattest, _RINGS + 1)
        rings = (edges[1:] + edges[:-1]) / 2
        solid = gain_around_ring(rings, incidence_rad, beamwidth_rad) * -np.diff(np.cos(edges))
        powers = np.cos(rings) ** np.arange(-1, 4)[:, None]
        self._inside = np.pad(np.cumsum(solid * powers, axis=1), ((0, 0), (1, 0)))
        """``[power + 1, edge]``: ``∫ G² cosⁿθ dΩ`` inside each edge, for powers from -1 to 3."""
        self._secants = 1 / np.cos(edges)
        self.beam_sr = float(solid.sum())
        """``∫ G² dΩ`` below the horizon."""
        self.shape = EchoShape.of_sums(*self._inside[1:, -1].tolist())
        """The shape of the whole echo, for a height of 1 m."""
        received = self._inside[2] / self._inside[2, -1]
        ends = np.interp([_SHARE_BEFORE, 1 - _SHARE_AFTER], received, self._secants)
        self._footprint = float(ends[0]), float(ends[1])
        self.footprint_sr = float(np.interp(ends[1], self._secants, self._inside[0]))
        """``∫ G² dΩ / cos θ`` out to the footprint's far edge."""

    def footprint_m(self, height_m: float) -> Span:
        """Return the span that holds nearly all the received power."""
        return height_m * self._footprint[0], height_m * self._footprint[1]

    def echo_within(self, spans: Sequence[Span], height_m: float, blur_m: Real) -> GroundEcho:
        """Return what the ``spans`` hold of the ground at this height.

        ``blur_m`` holds offsets, among which the range response shares a point's power equally.
        """
        held = blurred_sums(self._inside, self._secants, np.array(spans), blur_m, height_m)
        solid_angle_sr, total, first, second, third = held.tolist()
        if not min(total, first) > _LEAST_SHARE * self.beam_sr:
            return GroundEcho(0.0, 0.0, None)
        shape = EchoShape.of_sums(
            total, first / height_m, second / height_m**2, third / height_m**3
        )
        return GroundEcho(solid_angle_sr, total / self.beam_sr, shape)


@functools.lru_cache(maxsize=_TABLES_KEPT)
def flat_ground(beamwidth_rad: float, incidence_rad: float) -> FlatGround:
    """Return the table for this one-way beamwidth and this incidence."""
    return FlatGround(beamwidth_rad, incidence_rad)
