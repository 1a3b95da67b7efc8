"""Any mix of known, partly known and merely reciprocal point targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import Mask, as_complex, matrix, mirrored, power
from ..calibration import Units
from ..errors import CalibrationInputError, UndeterminedError
from ..fitting.branches import Minimum, polish_best, second_solution, settle_if_open
from ..fitting.estimate import Estimate, estimate
from ..fitting.inputs import Band, target_errors
from ..fitting.models import (
    DIAGONAL,
    FULL,
    R_VV,
    RECIPROCAL,
    T_VV,
    Chart,
    Gain,
    Model,
    Rows,
    crosstalk,
    state_of,
)
from ..fitting.observations import RECIPROCAL_BASIS, Observation, project
from ..fitting.verdict import conclude, is_robust
from ..solution import Solution
from . import partial
from .public_solver import public_solver

_MODELS = {"full": FULL, "diagonal": DIAGONAL, "reciprocal": RECIPROCAL}
_ADVICE = (
    "Add a target unlike the others, or say more about those that there are: a sphere, "
    "an upright dihedral and a dihedral at 22.5° are always enough."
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
    size_error: float = 0.0
    """The standard error of the target's amplitude, as a share of it."""
    roll_error_rad: float = 0.0
    """A misfit that these two explain is no cause for a warning. They need ``noise``."""


@public_solver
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

    If some element is NaN in every measurement, it fits as much as the others determine and can
    undo, and the solution's ambiguities and warnings say what remains.
    """
    if model not in _MODELS:
        raise CalibrationInputError(f"model must be one of {', '.join(_MODELS)}, not {model!r}")
    if not all(isinstance(each, Measurement) for each in measurements):
        raise CalibrationInputError("measurements must be a list of Measurement")
    if not measurements:
        raise UndeterminedError(f"there are no measurements. {_ADVICE}")
    band = Band.of(measurements[0].measured, measurements[0].name or "target 1", frequency_hz)
    observations = [
        _observation(band, each, each.name or f"target {index + 1}", noise, model == "reciprocal")
        for index, each in enumerate(measurements)
    ]
    if len({each.noise is None for each in observations}) > 1:
        raise CalibrationInputError("give the noise of every measurement, or of none")
    measured = np.any([each.used for each in observations], axis=0)
    if not measured.all() and not (
        model == "reciprocal" and measured[[0, 3]].all() and measured.sum() == 3
    ):
        fit, plain, whole = _fit_partial(observations, measured, leaky=model == "full")
        units = _units(plain.observations)
        solution = conclude(
            "general", fit, band, partial.ADVICE, units=units, ambiguities=plain.ambiguities
        )
        if not whole:
            solution = partial.assume_crosstalk(solution, plain.observations, measured)
        return partial.finish(solution, observations, measured, plain.unseen)
    minimum = _search(observations, _MODELS[model])
    chart, ambiguities = settle_if_open(
        observations,
        minimum,
        band.frequency_hz,
        transmit_phase_rad,
        "a known target with both co-pol and cross-pol",
    )
    solution = conclude(
        "general",
        estimate(observations, chart),
        band,
        _ADVICE,
        units=_units(observations),
        ambiguities=ambiguities,
        warnings=[second_solution(_ADVICE)] if minimum.rivalled.mean() > 0.25 else [],
        leakage=np.nan if model == "diagonal" else 0.0,
    )
    if model == "diagonal":
        return partial.assume_crosstalk(solution, observations, measured)
    return solution


def _fit_partial(
    observations: list[Observation], measured: Mask, leaky: bool
) -> tuple[Estimate, partial.Gains, bool]:
    """With as much cross-talk as the targets determine well, and whether that is all of it."""
    plain = partial.gains(observations, measured)
    tried = [] if plain.unseen or not leaky else partial.leaky_models(measured)
    for place, model in enumerate(tried):
        if place:
            fit = _fit_despite_crosstalk(observations, model)
        else:
            fit = estimate(observations, _search(observations, model).chart)
        if is_robust(fit):
            return fit, plain, not place
    return _fit_despite_crosstalk(plain.observations, plain.model), plain, False


def _fit_despite_crosstalk(observations: list[Observation], model: Model) -> Estimate:
    """What the model leaves out is no misfit. Nor is it noise: it has its own term in a budget."""
    blurred = partial.blurred(observations)
    chart = _search(blurred, model).chart
    fit = estimate(blurred, chart)
    if fit.noise.source != "given":
        return fit
    sharp = estimate(observations, chart)
    return replace(fit, spread=sharp.spread / np.sqrt(sharp.noise.factor)[:, None, None])


def _units(observations: list[Observation]) -> Units:
    return "target" if any(each.known is not None for each in observations) else "relative"


def _observation(
    band: Band, measurement: Measurement, name: str, noise: ArrayLike | None, reciprocal: bool
) -> Observation:
    if measurement.unknown not in (None, "phase", "scale"):
        raise CalibrationInputError(
            f'unknown must be "phase", "scale" or None, not {measurement.unknown!r}'
        )
    measured = band.measurement(measurement.measured, name)
    if reciprocal and mirrored(measured[:, 0, 1], measured[:, 1, 0]):
        measured[:, 1, 0] = np.nan
    given = np.full((2, 2), np.nan) if measurement.target is None else measurement.target
    target = band.spread(
        as_complex(given, f"the target of {name}"), f"the target of {name}", (2, 2)
    )
    unknown = np.isnan(target).all(0)
    known = band.checked(np.where(unknown, 0, target), f"the target of {name}", whole=True)
    if unknown[0, 1] != unknown[1, 0]:
        raise CalibrationInputError(
            f"the target of {name} must have both of hv and vh known, or neither"
        )
    basis = RECIPROCAL_BASIS[[unknown[0, 0], unknown[1, 1], unknown[0, 1]]]
    basis = np.broadcast_to(basis, (band.count, *basis.shape))
    sized = bool(known.any())
    if not sized and not unknown.any():
        raise CalibrationInputError(f"the target of {name} is zero")
    if sized and measurement.unknown == "scale":
        basis, sized = np.concatenate([basis, known.reshape(-1, 1, 4)], 1), False
    errors = target_errors(measurement.size_error, measurement.roll_error_rad, name)
    observation = Observation.of(
        name,
        measured,
        known=known if sized else None,
        basis=basis if basis.shape[1] else None,
        unknown_phase=sized and measurement.unknown == "phase",
        noise=band.level(noise if measurement.noise is None else measurement.noise, "noise"),
    )
    return replace(observation, errors=errors)


def _search(observations: list[Observation], model: Model) -> Minimum:
    """A long band tries its most promising starts, and then all where those fared badly."""
    phases = [each.unknown_phase for each in observations if each.known is not None]
    gain: Gain = "fixed" if not phases else "real" if all(phases) else "complex"
    count = len(observations[0].values)
    found = polish_best(observations, _starts(observations, model, gain), max(1, 512 // count))
    state, cost, rivalled = found.chart.state, found.cost, found.rivalled
    if count <= 32:
        return found
    sample = np.linspace(0, count - 1, 8).astype(int)
    thorough = _try_all(observations, model, gain, sample)
    rounding = 1e-18 * sum(each.power for each in observations)
    trapped = cost > 10 * thorough.cost.mean() + rounding
    trapped |= crosstalk(found.chart.parts) > crosstalk(thorough.chart.parts).max() + 0.2
    rivalled |= thorough.rivalled.mean() > 0.5
    if len(rows := np.flatnonzero(trapped)):
        again = _try_all(observations, model, gain, rows)
        state[rows], cost[rows] = again.chart.state, again.cost
    return Minimum(Chart(model, state, gain), cost, rivalled)


def _try_all(observations: list[Observation], model: Model, gain: Gain, rows: Rows) -> Minimum:
    some = [each.take(rows) for each in observations]
    starts = _starts(some, model, gain)
    return polish_best(some, starts, len(starts))


def _starts(observations: list[Observation], model: Model, gain: Gain) -> list[Chart]:
    phases = np.exp(0.5j * np.pi * (np.arange(4) + 0.1))  # off the axes, where saddles lie
    receive, transmit = (phases if slot in model.free else [1] for slot in (R_VV, T_VV))
    pairs = [(t if model is RECIPROCAL else r, t) for r in receive for t in transmit]
    return [_ideal_radar(observations, model, gain, *pair) for pair in pairs]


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
