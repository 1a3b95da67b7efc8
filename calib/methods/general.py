"""Any mix of known, partly known and merely reciprocal point targets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Complex, Mask, Real, as_complex, matrix, operator, power
from ..errors import UndeterminedError
from ..fitting.branches import settle_if_open, tie_margin
from ..fitting.estimate import estimate
from ..fitting.inputs import Band
from ..fitting.models import (
    DIAGONAL,
    FULL,
    RECIPROCAL,
    Chart,
    Gain,
    Model,
    Rows,
    crosstalk,
    state_of,
    with_sign,
)
from ..fitting.observations import RECIPROCAL_BASIS, Observation, cost_of, polish, project
from ..fitting.verdict import conclude
from ..solution import Solution

_MODELS = {"full": FULL, "diagonal": DIAGONAL, "reciprocal": RECIPROCAL}
_ADVICE = (
    "Add a target unlike the others, or say more about those that there are: a sphere, "
    "an upright dihedral and a dihedral at 22.5° are always enough."
)
_SECOND_SOLUTION = (
    "A different distortion, also with little cross-talk, fits these measurements as well. "
    + _ADVICE
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """One reciprocal target, and what is known of it."""

    measured: ArrayLike
    """``[(frequency,) 2, 2]``. NaN: not measured."""
    target: ArrayLike | None = None
    """Its true matrix ``[(frequency,) 2, 2]``, in metres. NaN: unknown. None: all unknown."""
    _: KW_ONLY
    unknown: Literal["phase", "scale"] | None = None
    """A factor on ``target``: a phase, if the range is not exact, or any complex number."""
    name: str = ""
    noise: ArrayLike | None = None
    """The rms of one measured element: a number, or one per frequency."""


@np.errstate(all="ignore")
def solve_general(
    measurements: Sequence[Measurement],
    *,
    model: Literal["full", "diagonal", "reciprocal"] = "full",
    frequency_hz: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    transmit_phase_rad: float | None = None,
) -> Solution:
    """The least-squares distortion: any, one without cross-talk, or one with ``R = Tᵀ``.

    There is no closed form, so it starts from many ideal radars, and of the solutions that fit
    equally keeps the one with the least cross-talk. If no target's phase is known the gain is
    real; if no target's size is, the units are relative. ``noise`` is for those without their own.
    """
    if model not in _MODELS:
        raise ValueError(f"model must be one of {', '.join(_MODELS)}, not {model!r}")
    if not all(isinstance(each, Measurement) for each in measurements):
        raise ValueError("measurements must be a list of Measurement")
    if not measurements:
        raise UndeterminedError(f"there are no measurements. {_ADVICE}")
    band = Band.of(measurements[0].measured, measurements[0].name or "target 1", frequency_hz)
    observations = [
        _observation(band, each, each.name or f"target {index + 1}", noise, model == "reciprocal")
        for index, each in enumerate(measurements)
    ]
    if len({each.noise is None for each in observations}) > 1:
        raise ValueError("give the noise of every measurement, or of none")
    sized = [each for each in observations if each.known is not None]
    gain: Gain = "real" if all(each.unknown_phase for each in sized) else "complex"
    chart, cost, rivalled = _search(observations, _MODELS[model], gain if sized else "fixed")
    chart, ambiguities = settle_if_open(
        observations,
        chart,
        cost,
        band.frequency_hz,
        transmit_phase_rad,
        "a known target with both co-pol and cross-pol",
    )
    return conclude(
        "general",
        estimate(observations, chart),
        band,
        _ADVICE,
        units="target" if sized else "relative",
        ambiguities=ambiguities,
        cautions=[_SECOND_SOLUTION] * bool(rivalled.mean() > 0.25),
        leakage=np.nan if model == "diagonal" else 0.0,
    )


def _observation(
    band: Band, measurement: Measurement, name: str, noise: ArrayLike | None, reciprocal: bool
) -> Observation:
    if measurement.unknown not in (None, "phase", "scale"):
        raise ValueError(f'unknown must be "phase", "scale" or None, not {measurement.unknown!r}')
    measured = band.measurement(measurement.measured, name)
    if reciprocal and np.allclose(measured[:, 0, 1], measured[:, 1, 0], 1e-12, 0):
        measured[:, 1, 0] = np.nan  # a one-channel radar's copy of hv: not a second look
    given = np.full((2, 2), np.nan) if measurement.target is None else measurement.target
    target = band.spread(as_complex(given, f"the target of {name}"), f"the target of {name}", (2, 2))
    unknown = np.isnan(target).all(0)
    known = band.checked(np.where(unknown, 0, target), f"the target of {name}", whole=True)
    if unknown[0, 1] != unknown[1, 0]:
        raise ValueError(f"the target of {name} must have both of hv and vh known, or neither")
    basis = RECIPROCAL_BASIS[[unknown[0, 0], unknown[1, 1], unknown[0, 1]]]
    basis = np.broadcast_to(basis, (band.count, *basis.shape))
    sized = bool(known.any())
    if not sized and not unknown.any():
        raise ValueError(f"the target of {name} is zero")
    if sized and measurement.unknown == "scale":
        basis, sized = np.concatenate([basis, known.reshape(-1, 1, 4)], 1), False
    return Observation.of(
        name,
        measured,
        known=known if sized else None,
        basis=basis if basis.shape[1] else None,
        unknown_phase=sized and measurement.unknown == "phase",
        noise=band.level(noise if measurement.noise is None else measurement.noise, "noise"),
    )


def _search(observations: list[Observation], model: Model, gain: Gain) -> tuple[Chart, Real, Mask]:
    """The best solution, its cost, and where it has a rival."""
    count = len(observations[0].values)
    # A long band tries only its most promising starts, and then all where those fared badly.
    state, cost, rivalled = _try_starts(observations, model, gain, max(2, 512 // count))
    rounding = 1e-18 * sum(each.power for each in observations)
    trapped = (cost > 10 * np.quantile(cost, 0.25) + rounding) | (
        crosstalk(model.parts(state)) > 1
    )
    if count > 32 and len(rows := np.flatnonzero(trapped)):
        again = _try_starts(_take(observations, rows), model, gain, 16)
        state[rows], cost[rows], rivalled[rows] = again
    return Chart(model, state, gain), cost, rivalled


def _try_starts(
    observations: list[Observation], model: Model, gain: Gain, tries: int
) -> tuple[Complex, Real, Mask]:
    columns = np.arange(len(observations[0].values))
    phases = np.exp(0.5j * np.pi * (np.arange(4) + 0.1))  # off the axes, where saddles lie
    pairs = zip(phases, phases, strict=True) if model is RECIPROCAL else itertools.product(phases, phases)
    starts = [_ideal_radar(observations, model, gain, *pair) for pair in pairs]
    order = np.argsort([cost_of(observations, start) for start in starts], 0)[:tries]
    states = np.stack([start.state for start in starts])[order, columns]
    repeated = _take(observations, np.tile(columns, len(states)))
    polished, costs = polish(repeated, Chart(model, np.concatenate(states), gain))
    states, costs = polished.state.reshape(states.shape), costs.reshape(order.shape)

    least = costs.min(0)
    tied = costs <= least + tie_margin(observations, starts[0], least)
    leaks = np.where(tied, np.nan_to_num(crosstalk(model.parts(states)), nan=4), np.inf)
    # The two signs of S_hv leak alike; between them the cost decides.
    best = np.where(leaks <= leaks.min(0) + 0.01, costs, np.inf).argmin(0)
    state = states[best, columns]
    alike = np.maximum(*(_likeness(model, states, with_sign(state, sign)) for sign in (1, -1)))
    rivalled = ((alike < 0.9) & (leaks < leaks.min(0) + 0.2)).any(0)
    return state, costs[best, columns], rivalled


def _ideal_radar(
    observations: list[Observation], model: Model, gain: Gain, receive: complex, transmit: complex
) -> Chart:
    """Without cross-talk, with these imbalances, and with the gain that the known targets ask."""
    ones = np.ones(len(observations[0].values))
    state = state_of(matrix(ones, 0, 0, receive), matrix(ones, 0, 0, transmit))
    if sized := [each for each in observations if each.known is not None]:
        projections = project(sized, Chart(model, state))
        pairs = [(p.residual + p.visible, p.visible) for p in projections]
        seen, ideal = (sum(power(pair[i], (1, 2)) for pair in pairs) for i in (0, 1))
        overlap = sum(
            (a * b.conj()).sum((1, 2)) * (not each.unknown_phase)
            for (a, b), each in zip(pairs, sized, strict=True)
        )
        factor = np.sqrt(seen / ideal) * np.exp(1j * np.angle(overlap))
        state[:, :4] *= np.where(np.isfinite(factor) & (factor != 0), factor, 1)[:, None]
    return Chart.around(model, state, gain)


def _likeness(model: Model, first: Complex, second: Complex) -> Real:
    """1 if two states distort alike, but for a common factor."""
    a, b = (operator(*model.parts(state)[:2]) for state in (first, second))
    overlap = np.abs((a * b.conj()).sum((-2, -1)))
    return np.asarray(overlap / np.sqrt(power(a, (-2, -1)) * power(b, (-2, -1))))


def _take(observations: list[Observation], rows: Rows) -> list[Observation]:
    return [each.take(rows) for each in observations]
