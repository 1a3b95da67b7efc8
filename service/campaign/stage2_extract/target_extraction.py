"""From a step's averaged spectra to its gated echo, with a verdict.

:func:`extract_target` takes what stage 1 gave. :func:`gate_echo` does the gating alone, since it is
done again once the whole campaign has shown the cable delays and the range offset.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ....dsp import ideal_transmitted
from ....dsp.estimators.noise_floor import LOWER_QUARTILE
from ....dsp.windows import make_window
from ...core.errors import InputError
from ...simulator.paths import short_range_gain
from ..model.measured import (
    BackgroundSpectra,
    Complex,
    Floats,
    MeasuredStep,
    PointEcho,
    PointSpectra,
    ScattererEchoes,
)
from ..model.step_report import TINY_POWER, Finding, decibels, relative_levels
from ..model.steps import own_response
from ..ranging.axes import SEARCH_WINDOW, Axes
from ..ranging.cable_delays import (
    CableDelays,
    DelayObservation,
    estimate_cable_delays,
    observe_point_delays,
)
from ..ranging.peak_search import Peak, PeakSearch
from ..stage1_acquire.acquire import Acquisition, SurfaceMoments
from .point_checks import (
    USABLE_SNR_DB,
    judge_overlap,
    judge_placement,
    judge_strength,
    two_antennas,
)
from .surface_extraction import extract_surface

_MOST_SCATTERERS = 8  # a chosen limit: each one adds a sample for every group of frames
_SCATTERER_SPAN = 1000  # in power: fainter scatterers than this, under the strongest, add little
_UNSTEADY = 10  # the frames' scatter at the echo, over that elsewhere: the echo itself varies
_NOISE_ROWS = 8  # that stand in for the noise where there are too few frames
_LEAST_MOTION_DB = 0.01  # the smallest loss that the report's two decimals show
# Echoes outside the gate leak into the band's ends. Narrowing the gate by a quarter changes that
# leak by 1/3.5 of itself, wherever the other echo lies.
_NARROWED_GATE, _LEAK_PER_CHANGE = 0.75, 3.5
_BAND_END = 0.75  # of the half band, from its middle
_SWEEP_TRANSIENT = 0.95  # beyond this, a sweep of real samples rings, and only a gate calms it
_CALM, _FEWEST_CALM = 3.0, 16  # of the usual variance; and the frequencies needed to know that
_NOISE_ALLOWANCE = 3  # variances of a change at the band's end that are put down to noise


def extract_target(acquisition: Acquisition) -> MeasuredStep:
    """Return a step's echo and its verdict, using the cable delays that this step alone shows."""
    search, average = acquisition.search, acquisition.average
    measured = MeasuredStep(
        search.step,
        acquisition.origin,
        acquisition.report,
        search.frequency_hz,
        kept_frames=acquisition.kept_frames,
    )
    if average is None:
        return measured.graded([])
    if isinstance(average, BackgroundSpectra):
        detail = "The background will be taken from each point target."
        return replace(measured, echo=average).graded([], detail)
    if isinstance(average, SurfaceMoments):
        return extract_surface(search, measured, average)
    measured = replace(measured, spectra=average)
    delays = estimate_cable_delays(observe_delays(search.axes, measured), search.axes)
    return gate_echo(search.axes, measured, delays)


def observe_delays(axes: Axes, measured: MeasuredStep) -> list[DelayObservation]:
    """Return what the spectra of a recorded point or scene show of the cable delays."""
    spectra = measured.spectra
    assert spectra is not None
    rows = spectra.mean if isinstance(spectra, PointSpectra) else spectra.rows
    response = own_response(measured.step.target, axes.frequency_hz)
    return observe_point_delays(PeakSearch(axes, measured.step), rows / response[:, None, None])


def gate_echo(axes: Axes, measured: MeasuredStep, delays: CableDelays) -> MeasuredStep:
    """Return a recorded point or scene with its echo and its report made anew from its spectra.

    Each element is gated at its own delay. The delays are then put back into the echo, so that
    steps which were gated with different estimates still agree.
    """
    spectra, search = measured.spectra, PeakSearch(axes, measured.step)
    assert spectra is not None
    shifts_m = delays.shifts_m(axes) if any(delays) else np.zeros((1, 1))
    response = own_response(measured.step.target, axes.frequency_hz)
    undo = axes.advance(shifts_m) / response[:, None, None]
    measured = replace(measured, echo=None, frequency_hz=search.frequency_hz)
    if isinstance(spectra, PointSpectra):
        measured = _gate_point(search, measured, spectra, undo)
    else:
        measured = _gate_scene(search, measured, spectra.rows * undo)
    if not isinstance(echo := measured.echo, PointEcho | ScattererEchoes):
        return measured
    delayed = echo.matrices * axes.advance(-shifts_m, search.frequency_hz)
    report = measured.report.model_copy(update={"delays_ns": delays.ns})
    return replace(measured, echo=replace(echo, matrices=delayed), report=report)


def as_matrices(fields: Complex, transmitted: Any) -> Complex:
    """Return ``Z[..., 2, 2]`` from the received ``fields[..., state, 2]`` and those sent."""
    return np.asarray((np.linalg.pinv(transmitted) @ fields).mT)


def require_same_radar(axes: Axes, measured: MeasuredStep) -> None:
    """Raise :class:`InputError` if a step has spectra that cannot be gated on these axes."""
    shape = (len(axes.frequency_hz), *axes.measured.shape)
    if measured.spectra is not None and measured.spectra.rows.shape[1:] != shape:
        raise InputError(
            f"step {measured.step.name} was measured by another radar, or with other settings: "
            "give the description that it was measured with"
        )


def _gate_point(
    search: PeakSearch, measured: MeasuredStep, spectra: PointSpectra, undo: Complex
) -> MeasuredStep:
    """Return the step with a point target's gated echo, and its verdict.

    ``undo`` takes the cable delays and the target's own response out of the spectra.
    """
    axes, step, states = search.axes, measured.step, measured.origin.states
    mean, deviations = spectra.mean * undo, spectra.deviations * undo
    if (peak := search.locate(mean, spectra.background is not None)) is None:
        return measured.graded([Finding("bad", "No echo peaks where the target should be.")])
    noise = floor = search.noise_floor(deviations if len(deviations) else mean)
    if len(deviations):
        noise = float(np.interp(peak.range_m, *search.power(deviations, padding=1)))
    else:
        deviations = _white_noise(mean, floor)
    antennas = two_antennas(axes.description)
    near = short_range_gain(step.target, peak.range_m, search.frequency_hz, antennas)
    echo = _point_echo(search, mean, deviations, peak.range_m).divided(near)
    snr_db, scr_db = (
        decibels(peak.power / noise),
        decibels(peak.power / max(peak.clutter, TINY_POWER)),
    )
    findings = judge_strength(step, snr_db, scr_db, unsteady=noise > _UNSTEADY * floor)
    if all(finding.verdict != "bad" for finding in findings):
        middle_hz = float(axes.frequency_hz.mean())
        findings += judge_placement(step, peak.range_m, middle_hz, axes.cell_m)
        findings += judge_overlap(antennas, peak.range_m, search.frequency_hz)
    seen = (
        echo.matrices if states is None else as_matrices(echo.matrices, ideal_transmitted(states))
    )
    return replace(measured, echo=echo).graded(
        findings,
        _describe_point(peak.range_m, snr_db, measured.report.motion_db),
        snr_db=snr_db,
        scr_db=scr_db,
        range_m=peak.range_m,
        antennas=antennas,
        background_db=_background_db(search, spectra, undo, peak),
        level_db=relative_levels(np.square(np.abs(seen)).mean(axis=0)),
    )


def _point_echo(search: PeakSearch, mean: Complex, deviations: Complex, peak_m: float) -> PointEcho:
    scale = own_response(search.step.target, search.frequency_hz) * peak_m**search.axes.exponent
    scatter = np.square(np.abs(search.isolate(deviations, peak_m))).sum(axis=0)
    values = search.isolate(mean, peak_m)[0]
    variance = np.maximum(np.nanmean(scatter, (1, 2)), _gate_leakage(search, mean, peak_m, values))
    if len(values) >= _FEWEST_CALM:
        ungated = search.without_delay(np.concatenate([mean, deviations]), peak_m)
        values, variance = _calm_band_ends(*_ungated_where_better(values, variance, ungated))
    return PointEcho(values * scale[:, None, None], np.sqrt(variance) * np.abs(scale))


def _describe_point(range_m: float, snr_db: float, motion_db: float | None) -> str:
    detail = f"The target is at {range_m:.2f} m, {snr_db:.0f} dB above the noise."
    if motion_db is not None and motion_db >= _LEAST_MOTION_DB:
        detail += f" It swayed or crept, and the {motion_db:.2f} dB that this costs are put back."
    return detail


def _background_db(
    search: PeakSearch, spectra: PointSpectra, undo: Complex, peak: Peak
) -> float | None:
    """Return the background's power in the target's cell, relative to the target's."""
    if spectra.background is None:
        return None
    cells_m, power = search.power(spectra.background[None] * undo, padding=2)
    return decibels(np.interp(peak.range_m, cells_m, power) / peak.power)


def _gate_leakage(search: PeakSearch, mean: Complex, peak_m: float, values: Complex) -> Floats:
    """Return the power ``[frequency]`` that echoes outside the gate put into the band's ends."""
    if len(values) < _FEWEST_CALM:
        return np.zeros(len(values))
    ends = np.abs(np.linspace(-1, 1, len(values))) > _BAND_END
    change = search.isolate(mean, peak_m, _NARROWED_GATE)[0] - values
    return np.asarray(_LEAK_PER_CHANGE**2 * np.nanmean(np.square(np.abs(change)), (1, 2)) * ends)


def _ungated_where_better(
    values: Complex, variance: Floats, ungated: Complex
) -> tuple[Complex, Floats]:
    """Take the band's ends without the gate, where the gate adds more error than it removes.

    ``ungated`` has the mean in its first row, and then the rows that give its noise. The middle of
    the band shows how much power lies outside the gate. A value that differs from the gated one by
    more than both errors allow is a transient, as at the end of a resampled sweep.
    """
    outward = np.abs(np.linspace(-1, 1, len(values)))
    ends = outward > _BAND_END
    removed = np.nanmean(np.square(np.abs(ungated[0] - values)), (1, 2))
    noise = np.nanmean(np.square(np.abs(ungated[1:])).sum(axis=0), (1, 2))
    error = np.maximum(removed[~ends].mean(), noise)
    better = ends & (error < variance) & (removed < _NOISE_ALLOWANCE * (error + variance))
    better &= outward < _SWEEP_TRANSIENT
    return np.where(better[:, None, None], ungated[0], values), np.where(better, error, variance)


def _calm_band_ends(values: Complex, variance: Floats) -> tuple[Complex, Floats]:
    """Quieten the band's very ends, which a gate leaves up to 25 dB noisier than its middle.

    Each end frequency is drawn towards the last calm one, as far as its noise exceeds what the
    response changes by over that distance, elsewhere in the band or evidently here.
    """
    calm = np.flatnonzero(variance <= _CALM * np.median(variance))
    if len(calm) < _FEWEST_CALM:
        return values, variance
    values, variance, inner = values.copy(), variance.copy(), values[calm[0] : calm[-1] + 1]
    for index in [*range(calm[0]), *range(calm[-1] + 1, len(values))]:
        last = np.clip(index, calm[0], calm[-1])
        distance, change = min(abs(index - last), len(inner) - 1), values[index] - values[last]
        usual = np.nanmean(np.square(np.abs(inner[distance:] - inner[:-distance])))
        evident = np.nanmean(np.square(np.abs(change))) - _NOISE_ALLOWANCE * variance[index]
        expected = max(usual, evident)
        share = expected / (expected + variance[index])
        values[index] = values[last] + share * change
        variance[index] = share * variance[index] + (1 - share) ** 2 * variance[last]
    return values, variance


def _white_noise(like: Complex, floor: float) -> Complex:
    """Return rows that have the noise of the empty cells, for frames too few to show a scatter."""
    window = make_window(SEARCH_WINDOW, like.shape[1])
    variance = floor / (np.isfinite(like[0, 0]).sum() * (window**2).sum() * _NOISE_ROWS)
    turns = np.random.default_rng(0).random((_NOISE_ROWS, *like.shape[1:]))
    return np.asarray(np.sqrt(variance) * np.exp(2j * np.pi * turns) + 0 * like)


def _gate_scene(search: PeakSearch, measured: MeasuredStep, means: Complex) -> MeasuredStep:
    """Return the step with the echoes of a scene's strongest scatterers, and its verdict.

    A mean of reciprocal matrices is reciprocal, so each group's mean is a sample in its own right.
    """
    floor = search.noise_floor(means, LOWER_QUARTILE)  # echoes may fill much of a scene's range
    peaks = search.peaks(means, _MOST_SCATTERERS, padding=2)
    if not peaks or (snr_db := decibels(peaks[0].power / floor)) < USABLE_SNR_DB:
        return measured.graded([Finding("bad", "Nothing in the scene stands clear of the noise.")])
    least = max(peaks[0].power / _SCATTERER_SPAN, floor * 10 ** (USABLE_SNR_DB / 10))
    kept_m = [peak.range_m for peak in peaks if peak.power >= least]
    values = np.concatenate([search.isolate(means, peak_m) for peak_m in kept_m])
    empty = search.isolate(means, search.quietest_range_m(means))
    # One factor serves all, so that they are equally noisy, and on the point targets' scale.
    scale = kept_m[0] ** search.axes.exponent
    noise = np.sqrt(np.nanmean(np.square(np.abs(empty)), axis=(0, 2, 3))) * scale
    echo = ScattererEchoes(np.asarray(values * scale, np.complex128), noise)
    return replace(measured, echo=echo).graded(
        [],
        f"The scene has echoes at {', '.join(f'{each:.1f}' for each in sorted(kept_m))} m.",
        snr_db=snr_db,
        range_m=kept_m[0],
        level_db=relative_levels(np.square(np.abs(values)).mean(axis=(0, 1))),
    )
