"""Choosing among the several minima that a set of targets may have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra import Complex, Mask, Real, power, vec_operator
from ..diagnostics import CalibrationDiagnostic
from ..report import Ambiguity
from .models import Chart, Model, crosstalk, with_sign
from .observations import Observation, cost_of, polish, project
from .signs import continuous_sign, settle_sign


def second_solution(advice: str) -> CalibrationDiagnostic:
    """Return the warning that a rival minimum exists. ``advice`` says what to measure instead."""
    return CalibrationDiagnostic(
        "calibration_second_solution",
        f"A different distortion, also with little cross-talk, fits as well. {advice}",
    )


class Minimum(NamedTuple):
    chart: Chart
    cost: Real
    rivalled: Mask
    """Where another solution is as likely, other than that with the opposite ``S_hv``."""


def polish_best(
    observations: Sequence[Observation], starts: Sequence[Chart], tries: int
) -> Minimum:
    """Polish the most promising starts. Of those that then fit equally, the least leaky wins."""
    first = starts[0]
    columns = np.arange(len(first.state))
    order = np.argsort([cost_of(observations, start) for start in starts], 0)[:tries]
    states = np.stack([start.state for start in starts])[order, columns]
    repeated = [each.take(np.tile(columns, len(states))) for each in observations]
    polished, costs = polish(repeated, replace(first, state=np.concatenate(states)))
    states, costs = polished.state.reshape(states.shape), costs.reshape(order.shape)

    least = costs.min(0)
    tied = costs <= least + _tie_margin(observations, first, least)
    leaks = np.where(tied, np.nan_to_num(crosstalk(first.model.parts(states)), nan=4), np.inf)
    # The two signs of S_hv leak alike; between them the cost decides.
    best = np.where(leaks <= leaks.min(0) + 0.01, costs, np.inf).argmin(0)
    state = states[best, columns]
    same, opposite = (_likeness(first.model, states, with_sign(state, sign)) for sign in (1, -1))
    rivals = (same < 0.9) & (opposite < 1 - 1e-5) & (leaks < leaks.min(0) + 0.2)
    return Minimum(replace(first, state=state), costs[best, columns], rivals.any(0))


def settle_if_open(
    observations: Sequence[Observation],
    minimum: Minimum,
    frequency_hz: Real | None,
    transmit_phase_rad: float | None,
    target_hint: str,
) -> tuple[Chart, list[Ambiguity]]:
    """Some sets of targets tell the sign of ``S_hv``, and some do not: try the other."""
    chart, cost, _ = minimum
    other = cost_of(observations, replace(chart, state=with_sign(chart.state, -1)))
    evidence = np.abs(other - cost) / _tie_margin(observations, chart, cost)
    ambiguities: list[Ambiguity] = []
    if np.median(evidence) > 1:
        # A frequency that cannot tell on its own goes with the rest of the band.
        sign = continuous_sign(chart.parts.transmit[:, 1, 1], frequency_hz)
        stray = (sign * sign.sum() < 0) & (evidence < 1)
        if not stray.any():
            return chart, []
        chart = replace(chart, state=with_sign(chart.state, np.where(stray, -1.0, 1.0)))
    else:
        chart, ambiguities = settle_sign(
            chart, frequency_hz, transmit_phase_rad=transmit_phase_rad, target_hint=target_hint
        )
    return polish(observations, chart)[0], ambiguities


def _tie_margin(observations: Sequence[Observation], chart: Chart, cost: Real) -> Real:
    """How far above ``cost[frequency]`` another solution's may lie, and fit as well."""
    spare = sum(p.spare for p in project(observations, chart)) - chart.size
    variance = max(float(np.median(cost)) * 2 / max(spare, 1), observations[0].noise is not None)
    return np.asarray(8 * variance + 1e-18 * sum(each.power for each in observations))


def _likeness(model: Model, first: Complex, second: Complex) -> Real:
    """1 if two states distort alike, but for a common factor."""
    a, b = (vec_operator(*model.parts(state)[:2]) for state in (first, second))
    overlap = np.abs((a * b.conj()).sum((-2, -1)))
    return np.asarray(overlap / np.sqrt(power(a, (-2, -1)) * power(b, (-2, -1))))
