"""From a step's averaged spectra to its echoes, gated and graded.

This can be done again, once the whole campaign has shown the radar's delays and range offset.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ....dsp import ideal_transmitted
from ....dsp.windows import make_window
from ...simulator.shapes import PointShape
from ..model.measurement import Complex, Finding, Floats, Measurement, decibels, relative_levels
from ..model.steps import Scatterers, Step
from ..ranging.axes import SEARCH_WINDOW, Axes
from ..ranging.cable_delays import Delays, Vote, echo_votes
from ..ranging.peak_search import Search
from ..stage3_delays.range_offset import site_findings

_USABLE_DB, _GOOD_SNR_DB, _GOOD_SCR_DB = 20, 40, 25
_GOOD_TEST_SNR_DB = 34  # its noise goes into no result, and stays well within the tolerance
_MOST_SCATTERERS = 8
_STAND_INS = 8
_LEAK_PER_CHANGE = 3.5  # for a gate narrowed by a quarter, wherever the other echo lies
_CALM, _FEWEST_CALM = 3.0, 16  # of the usual variance; frequencies


def as_matrices(fields: Complex, transmitted: Any) -> Complex:
    """``Z[..., 2, 2]`` from ``fields[..., state, 2]`` and those that were sent."""
    return np.asarray((np.linalg.pinv(transmitted) @ fields).mT)


def own_response(step: Step, frequency_hz: Floats) -> Complex:
    """With this taken out, a sphere peaks at its centre and not at its face."""
    if isinstance(step.target, PointShape):
        return step.target.amplitude(frequency_hz)
    return np.ones(len(frequency_hz), complex)


def votes(axes: Axes, m: Measurement) -> list[Vote]:
    if m.spectra is None:
        return []
    rows = m.spectra if isinstance(m.step.target, Scatterers) else m.spectra[:1]
    own = own_response(m.step, axes.frequency_hz)
    return echo_votes(Search(axes, m.step), rows / own[:, None, None])


def gated(axes: Axes, m: Measurement, delays: Delays) -> Measurement:
    """``m`` with its values and its report made anew from its spectra."""
    search = Search(axes, m.step)
    shifts_m = delays.shifts_m(axes) if any(delays) else np.zeros((1, 1))
    undo = axes.advance(shifts_m) / own_response(m.step, axes.frequency_hz)[:, None, None]
    m = replace(m, values=np.zeros(0, complex), frequency_hz=search.frequency_hz, noise=None)
    found = (_scene if isinstance(m.step.target, Scatterers) else _point)(search, m, undo)
    if not found.values.size:
        return found
    report = found.report.model_copy(update={"delays_ns": delays.ns})
    values = found.values * axes.advance(-shifts_m, search.frequency_hz)
    return replace(found, values=values, report=report)


def _point(search: Search, m: Measurement, undo: Complex) -> Measurement:
    assert m.spectra is not None
    axes, mean, errors = search.axes, m.spectra[:1] * undo, m.spectra[1:] * undo
    if (peak := search.locate(mean, alone=m.empty is not None)) is None:
        return m.graded([("bad", "No echo peaks where the target should be.")])
    noise = floor = peak.floor
    if len(errors):
        cells_m, variance = search.power(errors, padding=1)
        noise, floor = float(np.interp(peak.range_m, cells_m, variance)), float(np.median(variance))
    else:
        errors = _white_noise(mean, floor)
    scale = own_response(m.step, search.frequency_hz) * peak.range_m**axes.exponent
    scatter = np.square(np.abs(search.isolate(errors, peak.range_m))).sum(axis=0)
    values = search.isolate(mean, peak.range_m)[0]
    variance = np.maximum(np.nanmean(scatter, (1, 2)), _leaked(search, mean, peak.range_m, values))
    values, variance = _calm_edges(values, variance)
    values, rms = values * scale[:, None, None], np.sqrt(variance) * np.abs(scale)
    snr_db, scr_db = decibels(peak.power / noise), decibels(peak.power / max(peak.clutter, 1e-300))
    findings = _judge(m.step, snr_db, scr_db, unsteady=noise > 10 * floor)
    if not any(verdict == "bad" for verdict, _ in findings):
        middle_hz = float(axes.frequency_hz.mean())
        findings += site_findings(m.step, peak.range_m, middle_hz, axes.cell_m)
    background_db = None
    if m.empty is not None:
        cells_m, power = search.power(m.empty[None] * undo, padding=2)
        background_db = decibels(np.interp(peak.range_m, cells_m, power) / peak.power)
    seen = values if m.states is None else as_matrices(values, ideal_transmitted(m.states))
    detail = f"The target is at {peak.range_m:.2f} m, {snr_db:.0f} dB above the noise."
    if (motion_db := m.report.motion_db or 0) >= 0.01:
        detail += f" It swayed or crept, and the {motion_db:.2f} dB that this costs are put back."
    return replace(m, values=values, noise=rms).graded(
        findings,
        detail,
        snr_db=snr_db,
        scr_db=scr_db,
        range_m=peak.range_m,
        background_db=background_db,
        level_db=relative_levels(np.square(np.abs(seen)).mean(axis=0)),
    )


def _leaked(search: Search, mean: Complex, peak_m: float, values: Complex) -> Floats:
    """The power that echoes outside the gate put into the band's ends: it moves with the gate."""
    ends = np.abs(np.linspace(-1, 1, len(values))) > 0.85
    if len(values) < _FEWEST_CALM:
        return np.zeros(len(values))
    change = search.isolate(mean, peak_m, 0.75)[0] - values
    return np.asarray(_LEAK_PER_CHANGE**2 * np.nanmean(np.square(np.abs(change)), (1, 2)) * ends)


def _calm_edges(values: Complex, variance: Floats) -> tuple[Complex, Floats]:
    """A gate leaves the band's very ends up to 25 dB noisier than its middle.

    Each is drawn towards the last calm frequency, as far as its noise exceeds what the response
    changes by over that distance, elsewhere in the band or evidently here.
    """
    calm = np.flatnonzero(variance <= _CALM * np.median(variance))
    if len(calm) < _FEWEST_CALM:
        return values, variance
    values, variance, inner = values.copy(), variance.copy(), values[calm[0] : calm[-1] + 1]
    for index in [*range(calm[0]), *range(calm[-1] + 1, len(values))]:
        last = np.clip(index, calm[0], calm[-1])
        distance, change = min(abs(index - last), len(inner) - 1), values[index] - values[last]
        usual = np.nanmean(np.square(np.abs(inner[distance:] - inner[:-distance])))
        expected = max(usual, np.nanmean(np.square(np.abs(change))) - 3 * variance[index])
        share = expected / (expected + variance[index])
        values[index] = values[last] + share * change
        variance[index] = share * variance[index] + (1 - share) ** 2 * variance[last]
    return values, variance


def _white_noise(like: Complex, floor: float) -> Complex:
    """With too few frames to scatter, rows that stand in for the noise in the empty cells."""
    window = make_window(SEARCH_WINDOW, like.shape[1])
    variance = floor / (np.isfinite(like[0, 0]).sum() * (window**2).sum() * _STAND_INS)
    turns = np.random.default_rng(0).random((_STAND_INS, *like.shape[1:]))
    return np.asarray(np.sqrt(variance) * np.exp(2j * np.pi * turns) + 0 * like)


def is_cluttered(snr_db: float | None, scr_db: float | None) -> bool:
    """Noise fills the cells around too, so they count only where they hold more than that."""
    return snr_db is not None and scr_db is not None and scr_db < min(_GOOD_SCR_DB, snr_db - 6)


def _judge(step: Step, snr_db: float, scr_db: float, unsteady: bool) -> list[Finding]:
    findings: list[Finding] = []
    if snr_db < (_GOOD_TEST_SNR_DB if step.test else _GOOD_SNR_DB):
        advice = "check that the target is in the beam, or average more frames"
        if unsteady:
            advice = "the echo loses coherence between frames, so steady the target and the radar"
        text = f"The signal to noise is only {np.floor(snr_db):.0f} dB: {advice}."
        findings.append(("bad" if snr_db < _USABLE_DB else "weak", text))
    if is_cluttered(snr_db, scr_db):
        advice = "measure the background, or use a larger target"
        text = f"The target is only {scr_db:.0f} dB above the clutter around it: {advice}."
        findings.append(("bad" if scr_db < _USABLE_DB - 5 else "weak", text))
    return findings


def _scene(search: Search, m: Measurement, undo: Complex) -> Measurement:
    # A mean of reciprocal matrices is reciprocal, so each group is a sample in its own right.
    assert m.spectra is not None
    means = m.spectra * undo
    floor = float(np.quantile(search.power(means, padding=2)[1], 0.25))
    peaks = search.peaks(means, _MOST_SCATTERERS, padding=2)
    if not peaks or (snr_db := decibels(peaks[0].power / floor)) < _USABLE_DB:
        return m.graded([("bad", "Nothing in the scene stands clear of the noise.")])
    least = max(peaks[0].power / 1000, floor * 10 ** (_USABLE_DB / 10))
    kept_m = [peak.range_m for peak in peaks if peak.power >= least]
    values = np.concatenate([search.isolate(means, peak_m) for peak_m in kept_m])
    empty = search.isolate(means, search.quietest(means))
    # One factor for all, so that they are equally noisy, and on the point targets' scale.
    scale = kept_m[0] ** search.axes.exponent
    noise = np.sqrt(np.nanmean(np.square(np.abs(empty)), axis=(0, 2, 3))) * scale
    return replace(m, values=np.asarray(values * scale, np.complex128), noise=noise).graded(
        [],
        f"The scene has echoes at {', '.join(f'{each:.1f}' for each in sorted(kept_m))} m.",
        snr_db=snr_db,
        range_m=kept_m[0],
        level_db=relative_levels(np.square(np.abs(values)).mean(axis=(0, 1))),
    )
