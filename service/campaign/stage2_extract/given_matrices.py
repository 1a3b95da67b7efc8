"""Steps that were measured elsewhere, and come as matrices that are gated already.

Such a step skips stage 1. :func:`extract_given` only subtracts the background, takes out the stated
range and averages the repeats, so the later stages cannot gate the step again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light

from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.coherent_average import GroupMeans
from ....dsp.estimators.moments import MomentSums
from ....dsp.ranges import LAW_EXPONENTS
from ...core.antenna import Antenna
from ...core.errors import InputError
from ...simulator.paths import short_range_gain
from ..model.measured import (
    BackgroundSpectra,
    Complex,
    Floats,
    MeasuredStep,
    PointEcho,
    ScattererEchoes,
    StepOrigin,
    SurfaceCovariance,
)
from ..model.step_report import Finding, decibels, ungraded_report
from ..model.steps import Area, Background, Scatterers, Step, own_response
from ..ranging.gated_sweeps import signal_to_clutter_db
from .point_checks import GOOD_SCR_DB, judge_overlap, judge_placement

_FEWEST_REPEATS = 4  # for their scatter to tell the noise
_LARGEST_VALUE = 1e60  # the most that any solver takes, and far from overflowing when squared


@dataclass(frozen=True, eq=False)
class GivenMatrices:
    """Matrices, fields or covariances from a table, an array or an image."""

    values: Complex
    """``[repeat, frequency, ...]``"""
    frequency_hz: Floats
    warnings: tuple[Diagnostic, ...] = ()
    """The reader's warnings."""
    looks: float | None = None
    """A surface's independent looks. The default is one for each matrix."""
    scr_db: float | None = None
    """A point target's level over the clutter around it, where an image shows that."""
    detail: str = ""
    """Where in its file the target was found, if it had to be sought."""


def extract_given(
    step: Step,
    given: GivenMatrices,
    origin: StepOrigin,
    background: MeasuredStep | None,
    antennas: Antenna | None = None,
) -> MeasuredStep:
    """Return a step's echo and its verdict. Only a point target has ``background`` subtracted.

    Where the range law is taken out of a point, so are the effects of a short range.
    """
    sizes, count = np.abs(np.nan_to_num(given.values)), len(given.values)
    if not 0 < sizes.max(initial=0) <= _LARGEST_VALUE:
        raise InputError("the matrices are infinite, or hold nothing")
    report = ungraded_report(count, given.warnings, range_m=step.range_m, scr_db=given.scr_db)
    measured = _with_echo(MeasuredStep(step, origin, report, given.frequency_hz), given, background)
    detail = given.detail or f"{count} {'matrix was' if count == 1 else 'matrices were'} read."
    findings = []
    if given.scr_db is not None and given.scr_db < GOOD_SCR_DB:
        sentence = f"{detail} It is only {given.scr_db:.0f} dB above the clutter."
        findings.append(Finding("weak", Diagnostic("target_in_clutter", sentence)))
    if step.range_m is not None:
        findings += judge_placement(step, step.range_m, given.frequency_hz.mean())
        if isinstance(echo := measured.echo, PointEcho) and origin.range_law != "off":
            near = short_range_gain(step.target, step.range_m, given.frequency_hz, antennas)
            findings += judge_overlap(antennas, step.range_m, given.frequency_hz)
            measured = replace(measured, echo=echo.divided(near))
            return measured.graded(findings, detail, antennas=antennas)
    return measured.graded(findings, detail)


def _with_echo(
    measured: MeasuredStep, given: GivenMatrices, background: MeasuredStep | None
) -> MeasuredStep:
    target, values = measured.step.target, given.values
    if isinstance(target, Area | Scatterers) and measured.origin.states is not None:
        raise InputError("a coherent-on-receive radar needs point targets")
    if isinstance(target, Background):
        return replace(measured, echo=BackgroundSpectra(values.mean(axis=0)[None]))
    if isinstance(target, Scatterers):
        return replace(measured, echo=ScattererEchoes(values))
    if isinstance(target, Area):
        return _surface(measured, given)
    if background is not None:
        assert isinstance(background.echo, BackgroundSpectra)
        if background.echo.group_means.shape[1:] != values.shape[1:]:
            raise InputError(f"step {background.step.name} is at other frequencies")
        values = values - background.echo.group_means
    return _point(measured, values * _range_gain(measured))


def _range_gain(measured: MeasuredStep) -> Complex:
    """Return ``[frequency, 1, 1]``, which takes out the delay and the loss of the stated range."""
    frequency_hz, range_m = measured.frequency_hz, measured.step.range_m
    if range_m is None:
        return np.ones((len(frequency_hz), 1, 1), complex)
    cycles = 2 * (frequency_hz - frequency_hz.mean()) * range_m / speed_of_light
    gain = np.exp(2j * np.pi * cycles) * range_m ** LAW_EXPONENTS[measured.origin.range_law]
    return np.asarray(gain[:, None, None])


def _surface(measured: MeasuredStep, given: GivenMatrices) -> MeasuredStep:
    moments, looks = given.values, given.looks
    if moments.shape[-1] == 2:  # they are matrices, and not yet covariances
        sums = MomentSums()
        sums.add_matrices(moments)
        moments, looks = sums.covariance()[None], looks or sums.looks
    echo = SurfaceCovariance(moments.mean(axis=0) * np.abs(_range_gain(measured)) ** 2)
    return replace(measured, echo=echo).graded([], looks=None if looks is None else float(looks))


def _point(measured: MeasuredStep, repeats: Complex) -> MeasuredStep:
    """Average the repeats, each of which may have a phase of its own."""
    overlap = np.nansum(repeats * repeats[0].conj(), axis=(2, 3), keepdims=True)
    aligned = repeats * np.exp(-1j * np.angle(overlap))
    groups = GroupMeans(aligned, len(aligned))
    mean = groups.mean()
    if len(mean) > 1:
        response = own_response(measured.step.target, measured.frequency_hz)[:, None, None]
        scr_db = signal_to_clutter_db(mean / response, measured.frequency_hz)
        measured = measured.graded([], scr_db=scr_db)
    if len(repeats) < _FEWEST_REPEATS:
        return replace(measured, echo=PointEcho(mean))
    noise = np.sqrt(np.nanmean(np.square(np.abs(groups.deviations())).sum(axis=0), axis=(1, 2)))
    snr_db = None
    if (noise > 0).all():
        snr_db = decibels(np.nanmean(np.abs(mean) ** 2) / np.mean(noise**2))
    return replace(measured, echo=PointEcho(mean, noise)).graded([], snr_db=snr_db)
