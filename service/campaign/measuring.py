"""From the raw frames of one step to a measurement, with a verdict."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...calib.polarimetry import independent_looks
from ...dsp import Quality, ideal_transmitted
from ...dsp.windows import make_window
from ..description import Description
from ..errors import InputError
from ..frames import RawBlock
from ..setup import Setup
from ..simulator.shapes import PointShape
from .averages import Groups, Responses, cell_moments
from .echo import Search
from .measurement import (
    Complex,
    Measurement,
    MeasurementReport,
    Verdict,
    decibels,
    grade,
    relative_levels,
)
from .steps import Area, Background, Scatterers, Step

_USABLE_DB, _GOOD_SNR_DB, _GOOD_SCR_DB = 20, 40, 25
_USABLE_LOOKS, _GOOD_LOOKS = 30, 1000
_MOST_SCATTERERS = 8
_FAULTS = {
    Quality.CLIPPED: "clipped: lower the gain, or use a smaller or farther target",
    Quality.DEAD_REFERENCE: "without a reference",
    Quality.NOT_FINITE: "not finite",
}


def measure(
    description: Description,
    setup: Setup,
    blocks: Iterable[RawBlock],
    step: Step,
    background: Measurement | None = None,
) -> Measurement:
    """Average up to ``step.frames`` frames, in bounded memory.

    Of ``setup``, only the window counts, and only for a surface. ``background`` is what a
    background step gave; it is taken from point targets.
    """
    work = _Work(description, blocks, step)
    if isinstance(step.target, Area | Scatterers) and work.states is not None:
        raise InputError(f"step {step.name}: a coherent-on-receive radar needs point targets")
    if isinstance(step.target, Area):
        return work.surface(setup.processing.window)
    groups = Groups.of(work.responses)
    if not work.responses.frames:
        return work.result(None)
    if isinstance(step.target, Background):
        return work.result(groups.means, "The background will be taken from each point target.")
    if isinstance(step.target, Scatterers):
        return work.scatterers(groups)
    if background is None:
        return work.point(groups, None)
    if background.values.shape[1:] != groups.means.shape[1:]:
        raise InputError(f"step {step.name}: the background is unusable, or another radar's")
    return work.point(groups, Groups.restored(background.values, background.report.frames))


def physical_range_law(description: Description) -> str:
    """The radar equation's, unless the description says that an amplifier halves it."""
    return "inverse" if description.processing.range_law == "inverse" else "inverse_square"


def as_matrices(fields: Complex, transmitted: Any) -> Complex:
    """``Z[..., 2, 2]`` from ``fields[..., state, 2]`` and those that were sent."""
    return np.asarray((np.linalg.pinv(transmitted) @ fields).mT)


class _Work:
    def __init__(self, description: Description, blocks: Iterable[RawBlock], step: Step) -> None:
        self.responses = Responses(description, blocks, step.frames)
        self.states = description.radar.transmit_states
        self._step = step
        self._search = Search(description, self.responses, step)
        self._law = physical_range_law(description)
        self._exponent = 1 if self._law == "inverse" else 2
        self._findings: list[tuple[Verdict, str]] = []

    def point(self, groups: Groups, background: Groups | None) -> Measurement:
        search, target = self._search, self._step.target
        all_hz = self.responses.frequency_hz
        mean, errors = groups.mean()[None], groups.deviations()
        if background is not None:
            mean = mean - background.mean()
            errors = np.concatenate([errors, background.deviations()])
        # With its own response taken out, a sphere peaks at its centre and not at its face.
        own, picked = np.ones(len(all_hz), complex), np.ones(len(search.frequency_hz), complex)
        if isinstance(target, PointShape):
            own, picked = target.amplitude(all_hz), target.amplitude(search.frequency_hz)
        mean, errors = mean / own[:, None, None], errors / own[:, None, None]

        range_m, power = search.power(mean)
        if not (peaks := search.peaks(range_m, power)):
            self._findings.append(("bad", "No echo peaks where the target should be."))
            return self.result(None)
        peak_m, signal = peaks[0]
        clutter = search.nearby(range_m, power, peak_m)
        floor = float(np.median(power) / np.log(2))
        noise, scale = floor, picked * peak_m**self._exponent
        values = search.isolate(mean, peak_m)[0] * scale[:, None, None]
        rms = None
        if len(groups.shares) >= 4:
            cells_m, variance = search.power(errors, padding=1)
            noise, floor = float(np.interp(peak_m, cells_m, variance)), float(np.median(variance))
            scatter = np.square(np.abs(search.isolate(errors, peak_m))).sum(axis=0)
            rms = np.sqrt(np.nanmean(scatter, axis=(1, 2))) * np.abs(scale)
        snr_db, scr_db = decibels(signal / noise), decibels(signal / max(clutter, 1e-300))
        self._judge_point(snr_db, scr_db, unsteady=noise > 10 * floor)
        seen = values
        if self.states is not None:
            seen = as_matrices(values, ideal_transmitted(self.states))
        return self.result(
            values,
            f"The target is at {peak_m:.2f} m, {snr_db:.0f} dB above the noise.",
            noise=rms,
            snr_db=snr_db,
            scr_db=scr_db,
            range_m=peak_m,
            level_db=relative_levels(np.square(np.abs(seen)).mean(axis=0)),
        )

    def scatterers(self, groups: Groups) -> Measurement:
        # A mean of reciprocal matrices is reciprocal, so each group is a sample in its own right.
        range_m, power = self._search.power(groups.means, padding=2)
        floor = float(np.quantile(power, 0.25))
        peaks = self._search.peaks(range_m, power)[:_MOST_SCATTERERS]
        if not peaks or (snr_db := decibels(peaks[0][1] / floor)) < _USABLE_DB:
            self._findings.append(("bad", "Nothing in the scene stands clear of the noise."))
            return self.result(None)
        least = max(peaks[0][1] / 1000, floor * 10 ** (_USABLE_DB / 10))
        kept_m = [peak_m for peak_m, strength in peaks if strength >= least]
        values = np.concatenate([self._search.isolate(groups.means, peak_m) for peak_m in kept_m])
        empty = self._search.isolate(groups.means, self._search.quietest(range_m, power))
        # One factor for all, so that they are equally noisy, and on the point targets' scale.
        scale = kept_m[0] ** self._exponent
        return self.result(
            np.asarray(values * scale, np.complex128),
            f"The scene has echoes at {', '.join(f'{m:.1f}' for m in sorted(kept_m))} m.",
            noise=np.sqrt(np.nanmean(np.square(np.abs(empty)), axis=(0, 2, 3))) * scale,
            snr_db=snr_db,
            range_m=kept_m[0],
            level_db=relative_levels(np.square(np.abs(values)).mean(axis=(0, 1))),
        )

    def surface(self, window: str) -> Measurement:
        mean, moments = cell_moments(self.responses, window, self._law)
        range_m, frames = self.responses.range_m, self.responses.frames
        if not frames:
            return self.result(None)
        if not np.isfinite(moments).all():
            raise InputError(f"step {self._step.name}: a surface needs all four elements measured")
        power = np.einsum("cii->c", moments).real + 1e-300
        received = power / np.maximum(range_m, self._search.cell_m) ** (2 * self._exponent)
        cells = np.flatnonzero(self._search.allowed(range_m))
        if self._step.start_m is None or self._step.stop_m is None:
            peak = cells[received[cells].argmax()]
            faint = np.flatnonzero(received < received[peak] / 4)
            first, last = faint[faint < peak].max(initial=-1), faint[faint > peak]
            cells = cells[(cells > first) & (cells < last.min(initial=len(range_m)))]
        taper = make_window(window, len(self.responses.frequency_hz)) ** 2
        looks = independent_looks(power[cells], np.fft.fft(taper)[:16] / taper.sum())
        # Frames that repeat each other share a mean, and count for less.
        steady = float(np.square(np.abs(mean[cells])).sum() / power[cells].sum())
        looks *= frames if steady * frames < 3 else 1 / steady
        snr_db = decibels(received[cells].mean() / np.quantile(received[range_m > 0], 0.25))
        if snr_db < 10:
            self._findings.append(("bad", f"The surface is only {snr_db:.0f} dB above the noise."))
        elif looks < _GOOD_LOOKS:
            verdict: Verdict = "bad" if looks < _USABLE_LOOKS else "weak"
            advice = "take more frames, and keep the antenna moving"
            self._findings.append((verdict, f"Only {looks:.0f} independent looks: {advice}."))
        covariance = moments[cells].mean(axis=0)
        first_m, last_m = float(range_m[cells[0]]), float(range_m[cells[-1]])
        return self.result(
            covariance[None],
            f"{looks:.0f} independent looks from {first_m:.2f} to {last_m:.2f} m.",
            frequency_hz=self.responses.frequency_hz.mean(keepdims=True),
            snr_db=snr_db,
            span_m=(first_m, last_m),
            window=window,
            looks=looks,
            level_db=relative_levels(covariance.diagonal().real.reshape(2, 2)),
        )

    def result(
        self,
        values: Complex | None,
        detail: str = "",
        noise: Any = None,
        frequency_hz: Any = None,
        **figures: Any,
    ) -> Measurement:
        responses = self.responses
        if responses.rejected:
            causes = "; ".join(text for bit, text in _FAULTS.items() if responses.faults & bit)
            verdict: Verdict = "bad" if responses.rejected > responses.frames else "weak"
            total = responses.frames + responses.rejected
            self._findings.insert(
                0, (verdict, f"{responses.rejected} of {total} frames were {causes}.")
            )
        elif not responses.frames:
            self._findings.append(("bad", "There were no frames."))
        report = MeasurementReport(
            **grade(self._findings, detail),
            frames=responses.frames,
            rejected=responses.rejected,
            **figures,
        )
        return Measurement(
            self._step,
            report,
            np.zeros(0, complex) if values is None else values,
            self._search.frequency_hz if frequency_hz is None else frequency_hz,
            noise,
            self.states,
            responses.reference,
            responses.per_reference,
            self._law,
        )

    def _judge_point(self, snr_db: float, scr_db: float, unsteady: bool) -> None:
        if snr_db < _GOOD_SNR_DB:
            advice = "check that the target is in the beam, or average more frames"
            if unsteady:
                advice = "the echo changes from frame to frame, so steady the target and the radar"
            text = f"The signal to noise is only {snr_db:.0f} dB: {advice}."
            self._findings.append(("bad" if snr_db < _USABLE_DB else "weak", text))
        # Noise fills the cells around too, so they count only where they hold more than that.
        if scr_db < min(_GOOD_SCR_DB, snr_db - 6):
            advice = "measure the background, or use a larger target"
            text = f"The target is only {scr_db:.0f} dB above the clutter around it: {advice}."
            self._findings.append(("bad" if scr_db < _USABLE_DB - 5 else "weak", text))
