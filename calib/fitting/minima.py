"""Choosing among the several least-squares minima that a set of targets may have.

Different distortions can explain the same targets exactly. For example, h and v may be swapped on
both sides, or ``S_hv`` may have the opposite sign. So the general and the dihedral solvers refine
several starts. Of the minima that fit equally well, they keep the one with the least cross-talk,
since a real radar's antennas are nearly isolated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra import Complex, Mask, Real, power, vec_operator
from ..diagnostics import CalibrationDiagnostic
from ..report import Ambiguity
from .least_squares import cost_of, degrees_of_freedom, fit_targets, refine
from .models import Candidate, DistortionFamily, crosstalk, with_sign
from .observations import Observation
from .signs import continuous_sign, settle_sign

# Two costs are tied within this many variances of a complex element. That is a chi-square of 16, or
# four standard errors.
_TIE_VARIANCES = 8
ROUNDING_COST_SHARE = 1e-18
"""Costs under this share of the measured power, or 1e-9 in amplitude, are all as good as zero."""

# These limits are on crosstalk(), which runs from 0 to 4. Within the first chosen margin, two
# minima leak alike, as those with opposite signs of S_hv do. Within the second, both are plausible.
_SAME_CROSSTALK = 0.01
SIMILAR_CROSSTALK = 0.2
_MOST_CROSSTALK = 4
# These chosen limits are on _likeness(), which is 1 for equal distortions. A rival must clearly
# differ from the best minimum, and must not be merely its twin with the opposite sign.
_DIFFERENT_LIKENESS = 0.9
_TWIN_LIKENESS = 1 - 1e-5
_RIVALLED_SHARE = 0.25  # chosen: noise may raise a rival at a few frequencies, but not at this many


class BestMinimum(NamedTuple):
    """The minimum that was chosen at each frequency."""

    candidate: Candidate
    cost: Real
    rivalled: Mask
    """Where another minimum is as plausible, other than the one with the opposite ``S_hv``."""

    @property
    def has_rival(self) -> bool:
        """Whether enough of the band is rivalled to warn of it."""
        return bool(self.rivalled.mean() > _RIVALLED_SHARE)


def rival_warning(advice: str) -> CalibrationDiagnostic:
    """Return the warning that a rival minimum exists. ``advice`` says what to measure instead."""
    return CalibrationDiagnostic(
        "calibration_second_solution",
        f"A different distortion, also with little cross-talk, fits as well. {advice}",
    )


def best_minimum(
    observations: Sequence[Observation], starts: Sequence[Candidate], tries: int
) -> BestMinimum:
    """Refine the ``tries`` starts of lowest cost at each frequency, and choose among the minima."""
    template = starts[0]
    family, frequencies = template.family, np.arange(len(template.vector))
    order = np.argsort([cost_of(observations, start) for start in starts], 0)[:tries]
    vectors = np.stack([start.vector for start in starts])[order, frequencies]
    # The tries are laid end to end along the frequency axis, so that one call refines them all.
    repeated = [each.take(np.tile(frequencies, len(vectors))) for each in observations]
    refined, costs = refine(repeated, replace(template, vector=np.concatenate(vectors)))
    vectors, costs = refined.vector.reshape(vectors.shape), costs.reshape(order.shape)

    least_cost = costs.min(0)
    tied = costs <= least_cost + _tie_margin(observations, template, least_cost)
    leaks = np.nan_to_num(crosstalk(family.parts(vectors)), nan=_MOST_CROSSTALK)
    leaks = np.where(tied, leaks, np.inf)
    best = np.where(leaks <= leaks.min(0) + _SAME_CROSSTALK, costs, np.inf).argmin(0)
    vector = vectors[best, frequencies]

    differs = _likeness(family, vectors, vector) < _DIFFERENT_LIKENESS
    is_no_twin = _likeness(family, vectors, with_sign(vector, -1)) < _TWIN_LIKENESS
    rivals = differs & is_no_twin & (leaks < leaks.min(0) + SIMILAR_CROSSTALK)
    return BestMinimum(replace(template, vector=vector), costs[best, frequencies], rivals.any(0))


def settle_sign_if_open(
    observations: Sequence[Observation],
    minimum: BestMinimum,
    frequency_hz: Real | None,
    transmit_phase_rad: float | None,
    target_hint: str,
) -> tuple[Candidate, list[Ambiguity]]:
    """Return the minimum with one sign of ``S_hv`` across the band, and what is left open.

    If the opposite sign fits clearly worse, the targets have settled the sign. Otherwise
    ``signs.settle_sign`` chooses it, and ``target_hint`` names the target that would settle it.
    """
    candidate, cost = minimum.candidate, minimum.cost
    opposite = replace(candidate, vector=with_sign(candidate.vector, -1))
    margin = _tie_margin(observations, candidate, cost)
    evidence = np.abs(cost_of(observations, opposite) - cost) / margin
    ambiguities: list[Ambiguity] = []
    if np.median(evidence) > 1:
        # A frequency that cannot tell the sign on its own goes with the rest of the band.
        sign = continuous_sign(candidate.parts.transmit[:, 1, 1], frequency_hz)
        flipped = (sign * sign.sum() < 0) & (evidence < 1)
        if not flipped.any():
            return candidate, []
        vector = with_sign(candidate.vector, np.where(flipped, -1.0, 1.0))
        candidate = replace(candidate, vector=vector)
    else:
        candidate, ambiguities = settle_sign(
            candidate, frequency_hz, transmit_phase_rad=transmit_phase_rad, target_hint=target_hint
        )
    return refine(observations, candidate)[0], ambiguities


def _tie_margin(observations: Sequence[Observation], candidate: Candidate, cost: Real) -> Real:
    """Return how far above ``cost[frequency]`` another minimum may lie, and still fit as well."""
    degrees = degrees_of_freedom(fit_targets(observations, candidate), candidate)
    variance = float(np.median(cost)) * 2 / max(degrees, 1)
    if observations[0].noise is not None:
        variance = max(variance, 1)  # residuals that are weighted by their noise have this variance
    rounding = ROUNDING_COST_SHARE * sum(each.power for each in observations)
    return np.asarray(_TIE_VARIANCES * variance + rounding)


def _likeness(family: DistortionFamily, first: Complex, second: Complex) -> Real:
    """Return the correlation of two vectors' ``R ⊗ Tᵀ``, which is 1 if they differ by a factor."""
    a, b = (
        vec_operator(parts.receive, parts.transmit) for parts in map(family.parts, (first, second))
    )
    overlap = np.abs((a * b.conj()).sum((-2, -1)))
    return np.asarray(overlap / np.sqrt(power(a, (-2, -1)) * power(b, (-2, -1))))
