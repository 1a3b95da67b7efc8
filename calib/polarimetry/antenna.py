"""What a real antenna does to an echo, for Gaussian beams.

Three effects are modelled. A horn's beam narrows as the frequency rises. The beams of two horns
that stand side by side overlap less at short range. And a wide beam near nadir sees the ground's h
and v turned against its own, which moves co-pol power into cross-pol.

These are pure functions. The service applies them with the keys of ``[antenna]``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Real

# A Gaussian beam's one-way power pattern is exp(−4 ln 2 (ψ/β)²), which is a half at ψ = β/2.
_HALF_POWER = 4 * float(np.log(2))
# The turn of the basis is averaged out to this many beamwidths, where the two-way pattern is 54 dB
# down, over a grid with this many rings and spokes. The chosen grid trades accuracy for time.
_REACH = 1.5
_RINGS = 96
_SPOKES = 96
# Directions within this angle of the horizon are left out of that average, as the ground there is
# over 19 heights away. It is a chosen limit, which keeps a weight of 1/cos θ finite.
_LEAST_GRAZING_RAD = np.radians(3.0)

LEAST_COS_4PSI = 0.5
"""A turn of the basis is undone only above this ``cos_4psi``: a chosen limit that errors double."""


def beamwidth_at(table: Sequence[tuple[float, float]], frequency_hz: ArrayLike) -> Real:
    """Return the beamwidth at each frequency, from ascending pairs of frequency and beamwidth.

    The beamwidth follows a power law between two neighbouring pairs, so two pairs describe a horn
    whose beam goes as 1/f exactly. The first and the last law carry on past the table's ends.
    """
    known_hz, known = np.log(np.asarray(table, np.float64)).T
    wanted_hz = np.log(np.asarray(frequency_hz, np.float64))
    lower = np.clip(np.searchsorted(known_hz, wanted_hz) - 1, 0, len(known_hz) - 2)
    slope = np.diff(known) / np.diff(known_hz)
    return np.asarray(np.exp(known[lower] + slope[lower] * (wanted_hz - known_hz[lower])))


def two_way_beamwidth(transmit: ArrayLike, receive: ArrayLike) -> Real:
    """Return the beamwidth of one antenna that has the same two-way pattern as two together.

    For Gaussian beams it is β in ``2/β² = 1/β_transmit² + 1/β_receive²``.
    """
    return np.asarray(np.sqrt(2 / (1 / np.square(transmit) + 1 / np.square(receive))))


def beam_solid_angle(beamwidth_rad: float) -> float:
    """Return ``∫ G² dΩ = π β² / (8 ln 2)``: the solid angle of a narrow two-way beam."""
    return np.pi * beamwidth_rad**2 / (2 * _HALF_POWER)


def beam_overlap(
    range_m: ArrayLike,
    transmit_rad: ArrayLike,
    receive_rad: ArrayLike,
    baseline_m: float,
    toe_in_rad: float = 0.0,
) -> Real:
    """Return the power that two antennas receive, over what they would if their beams coincided.

    Seen from a target, the antennas lie ``2 atan(baseline / 2r)`` apart. Less the toe-in, that is
    the angle Δ between the centres of their beams. The product of two Gaussian beams is a Gaussian
    beam of unchanged width between them, lowered by ``exp(−4 ln 2 Δ² / (β_t² + β_r²))``. For equal
    beams that is ``6.02 (Δ/β)²`` dB. It holds for a point at the peak of the two-way beam, and for
    a surface or a volume that fills the beam.

    The range and the two one-way beamwidths broadcast against each other.
    """
    apart_rad = 2 * np.arctan2(baseline_m / 2, range_m) - toe_in_rad
    spread = np.square(transmit_rad) + np.square(receive_rad)
    return np.asarray(np.exp(-_HALF_POWER * apart_rad**2 / spread))


class BasisTurn(NamedTuple):
    """How far the ground's h and v are turned against the antenna's, averaged over a beam.

    Off the plane of incidence the two bases differ by an angle ψ. The beam is symmetric about that
    plane, so the mean sines vanish, and two mean cosines say everything.
    """

    cos_2psi: float
    cos_4psi: float

    @property
    def leakage(self) -> float:
        """The share of ``⟨|S_hh − S_vv|²⟩`` that appears in hv. It is about ``⟨ψ²⟩``."""
        return (1 - self.cos_4psi) / 8

    @property
    def operator(self) -> Real:
        """``[16, 16]``: takes the ground's flattened covariance of ``vec S`` to the measured one.

        Its inverse takes the turn out. That magnifies errors by up to ``1 / cos_4psi``, without
        limit at nadir, where the beam sees every ψ alike.
        """
        # The operator of one ψ is a polynomial in cos 2ψ once ψ and −ψ are averaged. So three
        # angles, weighted to give the two mean cosines, stand for the whole beam.
        middle = (1 - self.cos_4psi) / 2
        weights = ((1 - middle + self.cos_2psi) / 2, middle, (1 - middle - self.cos_2psi) / 2)
        total = np.zeros((16, 16))
        for weight, psi in zip(weights, (0, np.pi / 4, np.pi / 2), strict=True):
            turn = np.array([[np.cos(psi), -np.sin(psi)], [np.sin(psi), np.cos(psi)]])
            for one_way in (turn, turn.T):
                of_matrix = np.kron(one_way, one_way)
                total += weight / 2 * np.kron(of_matrix, of_matrix)
        return total


def basis_turn(beamwidth_rad: float, incidence_rad: float, secant_power: float = 1) -> BasisTurn:
    """Average the turn between the ground's basis and the antenna's over a two-way beam.

    The antenna is perfect, with the polarization of Ludwig's third definition. Each direction
    counts by the two-way pattern, times the secant of its own incidence to ``secant_power``. For
    level ground of constant σ⁰, that power is 3 in a sum of powers whose range law has been taken
    out, and 1 if each of them is then divided by its range squared.
    """
    reach = min(_REACH * beamwidth_rad, np.pi / 2)
    off_axis = (np.arange(_RINGS)[:, None] + 0.5) * (reach / _RINGS)
    around = (np.arange(_SPOKES) + 0.5) * (np.pi / _SPOKES)  # from the direction away from nadir
    sine, cosine = np.sin(incidence_rad), np.cos(incidence_rad)
    cos_local = cosine * np.cos(off_axis) - sine * np.sin(off_axis) * np.cos(around)
    # The antenna's v keeps its angle to the great circle from the axis to a direction. The ground's
    # v points away from nadir, and spherical trigonometry gives its angle to the same circle.
    along = cosine * np.sin(off_axis) + sine * np.cos(off_axis) * np.cos(around)
    psi = around - np.arctan2(sine * np.sin(around), along)
    least = np.sin(_LEAST_GRAZING_RAD)
    weight = np.exp(-2 * _HALF_POWER * (off_axis / beamwidth_rad) ** 2) * np.sin(off_axis)
    weight = weight * (cos_local > least) / np.maximum(cos_local, least) ** secant_power
    if not weight.any():  # the beam looks along the horizon or above it
        return BasisTurn(1.0, 1.0)
    return BasisTurn(*(float(np.average(np.cos(n * psi), weights=weight)) for n in (2, 4)))
