"""Choosing among the several minima that a set of targets may have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra import Complex, Real
from ..solution import Ambiguity
from .models import Chart, with_sign
from .observations import Observation, cost_of, polish, project
from .signs import settle_sign


def tie_margin(observations: Sequence[Observation], chart: Chart, cost: Real) -> Real:
    """How far above ``cost[frequency]`` another solution's may lie, and fit as well."""
    spare = sum(p.spare for p in project(observations, chart)) - chart.size
    variance = max(float(np.median(cost)) * 2 / max(spare, 1), observations[0].noise is not None)
    return np.asarray(8 * variance + 1e-18 * sum(each.power for each in observations))


def polish_best(
    observations: Sequence[Observation], chart: Chart, others: Sequence[Complex]
) -> tuple[Chart, Real]:
    """Polish, at each frequency, whichever of several starting states fits best."""
    states = np.stack([chart.state, *others])
    charts = [Chart.around(chart.model, state, chart.gain) for state in states]
    best = np.argmin([cost_of(observations, each) for each in charts], 0)
    start = Chart.around(chart.model, states[best, np.arange(len(best))], chart.gain)
    return polish(observations, start)


def settle_if_open(
    observations: Sequence[Observation],
    chart: Chart,
    cost: Real,
    frequency_hz: Real | None,
    transmit_phase_rad: float | None,
    target_hint: str,
) -> tuple[Chart, list[Ambiguity]]:
    """Some sets of targets tell the sign of ``S_hv``, and some do not: try the other."""
    other = cost_of(observations, replace(chart, state=with_sign(chart.state, -1)))
    if np.median(np.abs(other - cost) / tie_margin(observations, chart, cost)) > 1:
        return chart, []
    chart, ambiguities = settle_sign(
        chart, frequency_hz, transmit_phase_rad=transmit_phase_rad, target_hint=target_hint
    )
    return polish(observations, chart)[0], ambiguities
