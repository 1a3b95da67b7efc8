"""Making the distortion a smooth function of frequency, as smooth as the data support.

A solver treats each frequency on its own, and so would copy the ripple of any clutter in the gate
into the calibration. :func:`smooth_steps` therefore fits the point targets' echoes across the band
first, and the solver is given the fitted curves with their errors. Those errors include the
clutter, so that the solver does not take it for a misfit.

A scene is left as it is: any other echo in its gate is one more valid scatterer.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from ....dsp.windows import make_window
from ..model.measured import Complex, Floats, MeasuredStep, PointEcho
from ..model.step_report import TINY_POWER, decibels
from ..model.steps import own_response
from ..ranging.axes import Axes
from ..ranging.gated_sweeps import (
    clutter_variance,
    delay_phasors,
    passed_cells,
    worst_element_share,
)
from .band_fit import BandFit, Sweeps, fit_band
from .stray_echoes import Stray, TargetComparison

_FEWEST_FREQUENCIES = 16  # a shorter sweep cannot show which of its detail is clutter
_ROUNDING_VARIANCE = 1e-14  # of an echo's power: what single precision leaves in exact data
_GATE_EDGE_CELLS = 1.5  # how far beyond its nominal width a gate's taper still passes a ripple
_NOTABLE_STRAY = 1e-4  # of a target's power, which would ripple the band by 0.09 dB


class ErrorShares(NamedTuple):
    """How much of a solver's standard error at one frequency is left at an echo's peak."""

    noise: float = 1.0
    clutter: float = 0.0


class Smoothed(NamedTuple):
    """The steps as the solver is to see them."""

    steps: Sequence[MeasuredStep]
    shares: ErrorShares = ErrorShares()
    notes: tuple[str, ...] = ()


class _Points(NamedTuple):
    """The point targets' echoes, each scaled to unit power."""

    steps: Sequence[MeasuredStep]
    factors: Complex
    """``[target, frequency, row, column]``: what the echoes were divided by."""
    noise: Floats
    """``[target, frequency]``: the noise's power, summed over the elements."""
    clutter: Floats
    """``[target, frequency]``: the clutter's power, summed over the elements."""
    sweeps: Sweeps


def smooth_steps(steps: Sequence[MeasuredStep], axes: Axes | None) -> Smoothed:
    """Return the solver's steps, which have no cable delays left, with their echoes smoothed."""
    chosen = [measured for measured in steps if _is_whole_point(measured)]
    if len({measured.gated_echo.matrices.shape for measured in chosen}) != 1:
        return Smoothed(steps)
    # Only recordings have had their delays taken out, and have a gate of a known width.
    recorded = axes is not None and all(measured.spectra is not None for measured in steps)
    points = _scaled_points(chosen, axes, recorded)
    fit, notes = None, list[str]()
    if len(points.sweeps.position) >= _FEWEST_FREQUENCIES:
        points, strays = _compared(points, remove_strays=recorded)
        reach_cells = points.sweeps.cells / 2 + _GATE_EDGE_CELLS if recorded else np.inf
        fit = fit_band(points.sweeps, reach_cells)
        notes += _notes(chosen, fit, strays)
    echoes = dict(zip(chosen, _fitted_echoes(points, fit), strict=True))
    return Smoothed(
        [replace(measured, echo=echoes.get(measured, measured.echo)) for measured in steps],
        _error_shares(points, fit, recorded),
        tuple(notes),
    )


def _is_whole_point(measured: MeasuredStep) -> bool:
    """Return whether a step is a point target with the same elements at every frequency."""
    if not isinstance(measured.echo, PointEcho):
        return False
    finite = np.isfinite(measured.echo.matrices)
    return bool(finite.any() and (finite == finite[0]).all())


def _scaled_points(steps: Sequence[MeasuredStep], axes: Axes | None, recorded: bool) -> _Points:
    frequency_hz = steps[0].frequency_hz
    matrices = np.stack([measured.gated_echo.matrices for measured in steps])
    responses = np.stack([own_response(m.step.target, frequency_hz) for m in steps])
    factors = responses[:, :, None, None] * np.ones(matrices.shape)
    if not recorded and len(frequency_hz) >= _FEWEST_FREQUENCIES:
        factors = factors * np.stack([delay_phasors(each) for each in matrices / factors])
    power = np.nansum(np.square(np.abs(matrices / factors)), axis=(2, 3)) + TINY_POWER
    factors = factors * np.sqrt(power @ make_window("hann", len(frequency_hz)))[:, None, None, None]
    levels = [measured.gated_echo.noise for measured in steps]
    rms = np.stack([np.broadcast_to(0 if n is None else n, frequency_hz.shape) for n in levels])
    noise = np.isfinite(matrices).sum(axis=(2, 3)) * np.square(rms / np.abs(factors[:, :, 0, 0]))
    clutter = np.outer([clutter_variance(m, axes) for m in steps], np.ones(len(frequency_hz)))
    sweeps = Sweeps(
        (frequency_hz - frequency_hz[0]) / (np.ptp(frequency_hz) or 1) - 0.5,
        np.nan_to_num(matrices / factors),
        noise + clutter + _ROUNDING_VARIANCE,
        max(passed_cells(measured, axes) for measured in steps),
    )
    return _Points(steps, factors, noise, clutter, sweeps)


def _compared(points: _Points, remove_strays: bool) -> tuple[_Points, list[Stray]]:
    """Return the points without stray echoes, and without the clutter that is the radar's own."""
    measured = np.stack([np.isfinite(m.gated_echo.matrices[0]).ravel() for m in points.steps])
    comparison = TargetComparison(points.sweeps, measured)
    if not comparison.is_possible:
        return points, []
    sweeps = points.sweeps
    sweeps, strays = comparison.without_strays(sweeps) if remove_strays else (sweeps, [])
    clutter = points.clutter * comparison.clutter_share(sweeps)
    sweeps = replace(sweeps, variance=points.noise + clutter + _ROUNDING_VARIANCE)
    return points._replace(clutter=clutter, sweeps=sweeps), strays


def _fitted_echoes(points: _Points, fit: BandFit | None) -> Iterator[PointEcho]:
    """Yield each target's echo in its own units again, with the rms error of its worst element."""
    sweeps = points.sweeps
    values = sweeps.values
    if fit is not None:
        values = fit.smoothed(sweeps.elements).reshape(values.shape)
    noise, clutter = (_left(points, fit, each) for each in (points.noise, points.clutter))
    for k, measured in enumerate(points.steps):
        given, factor = measured.gated_echo, points.factors[k]
        is_measured = np.isfinite(given.matrices)
        variance = noise[k] / is_measured[0].sum() + clutter[k] * worst_element_share(
            given.matrices
        )
        rms = np.sqrt(variance) * np.abs(factor[:, 0, 0])
        yield PointEcho(
            np.where(is_measured, values[k] * factor, np.nan), None if given.noise is None else rms
        )


def _left(points: _Points, fit: BandFit | None, variance: Floats) -> Floats:
    return variance if fit is None else fit.variance(points.sweeps, variance)


def _error_shares(points: _Points, fit: BandFit | None, recorded: bool) -> ErrorShares:
    """Compare the errors at a peak, which averages the band, with those that the solver is given.

    The solver's error is mostly that of the worst target, so the worst targets are compared.
    """
    sweeps = points.sweeps
    peak = make_window("hann", len(sweeps.position))[None].astype(np.complex128)
    if fit is not None:
        peak = peak @ fit.curves @ fit.sums
    # Clutter counts twice, since the solver is given its level in the worst element.
    parts = points.noise, 2 * points.clutter
    whole = np.median(_left(points, fit, parts[0] + parts[1]), axis=1).max()
    if not whole:
        return ErrorShares()
    if fit is None and not recorded:  # nothing says how far the frequencies share their errors
        left = [np.median(each, axis=1).max() for each in parts]
    else:
        left = [sweeps.variance_of(peak, each).max() for each in parts]
    return ErrorShares(*np.sqrt(np.minimum(np.array(left) / whole, 1)).tolist())


def _notes(
    steps: Sequence[MeasuredStep], fit: BandFit | None, strays: Sequence[Stray]
) -> Iterator[str]:
    cell_m = speed_of_light / (2 * np.ptp(steps[0].frequency_hz))
    for target, delay_cells, power in strays:
        if power >= _NOTABLE_STRAY:
            distance_m = abs(delay_cells) * cell_m
            side = "behind" if delay_cells > 0 else "before"
            yield (
                f"Step {steps[target].step.name}: another echo lies {distance_m:.2g} m {side} "
                f"the target, at {decibels(power):.0f} dB. The other targets show that it is "
                "not the radar's own, so it was left out."
            )
    if fit is not None:
        yield (
            f"The distortion is fitted across the band with {len(fit.sums)} terms. Any finer "
            "ripple could not be told from the noise and the clutter."
        )
