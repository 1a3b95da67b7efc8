"""From the raw frames of one step to a measurement, with a verdict."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ....calib.polarimetry import independent_looks
from ....dsp.windows import make_window
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...core.setup import Setup
from ..model.measurement import (
    Complex,
    Finding,
    Measurement,
    MeasurementReport,
    decibels,
    relative_levels,
)
from ..model.steps import Area, Background, Scatterers, Step
from ..ranging.axes import physical_range_law
from ..ranging.cable_delays import elect, surface_delays
from ..ranging.peak_search import Search
from ..stage2_extract.target_extraction import gated, own_response, votes
from .clean_frames import Dealer, Groups, Responses, lead_in
from .tracking import DISTURBED, Tracker

_USABLE_LOOKS, _GOOD_LOOKS = 30, 1000
_DECOHERED, _INCOHERENT = 0.04, 0.4  # of the cross-pol's power
_FEWEST_GROUPS = 4  # for their scatter to tell the noise


def measure(
    description: Description,
    setup: Setup,
    blocks: Iterable[RawBlock],
    step: Step,
    background: Measurement | None = None,
) -> Measurement:
    """As :func:`.instrument.measure`, but taking the radar to be just as it is described."""
    work = _Work(description, blocks, step)
    if isinstance(step.target, Area | Scatterers) and work.states is not None:
        raise InputError(f"step {step.name}: a coherent-on-receive radar needs point targets")
    if isinstance(step.target, Area):
        return work.surface(setup.processing.window)
    if isinstance(step.target, Background | Scatterers):
        return work.still()
    return work.point(background)


class _Work:
    def __init__(self, description: Description, blocks: Iterable[RawBlock], step: Step) -> None:
        self.states = description.radar.transmit_states
        self._responses = Responses(description, blocks, step.frames)
        self._step, self._axes = step, self._responses.axes
        self._search = Search(self._axes, step)
        self._law = physical_range_law(description)

    def still(self) -> Measurement:
        dealer = Dealer(self._responses)
        if not self._responses.frames:
            return self._result()
        means = dealer.groups().means
        if isinstance(self._step.target, Scatterers):
            return self._gated(self._result(spectra=means.astype(np.complex64)))
        detail = "The background will be taken from each point target."
        return self._result(values=means).graded([], detail)

    def point(self, background: Measurement | None) -> Measurement:
        first, blocks = lead_in(self._responses)
        if first is None:
            return self._result()
        empty, others = np.zeros(first.shape[1:], np.complex64), []
        if background is not None:
            if background.values.shape[1:] != empty.shape:
                name = self._step.name
                raise InputError(f"step {name}: the background is unusable, or another radar's")
            site = Groups.restored(background.values, background.report.frames)
            empty, others = site.mean().astype(np.complex64), [site.deviations()]
        own = own_response(self._step, self._axes.frequency_hz)
        tracker = Tracker(self._search, first - empty, own, alone=background is not None)
        for block in blocks:
            self._responses.reject(tracker.add(block - empty), DISTURBED)
        groups, motion_db, findings = tracker.result(self._responses.rejected)
        rows = [groups.mean()[None]]
        if len(groups.shares) >= _FEWEST_GROUPS:
            rows += [groups.deviations(), *others]
        spectra = np.concatenate(rows, dtype=np.complex64)
        found = self._result(findings, spectra=spectra, empty=None if background is None else empty)
        report = found.report.model_copy(update={"motion_db": motion_db})
        return self._gated(replace(found, report=report))

    def surface(self, window: str) -> Measurement:
        first, blocks = lead_in(self._responses)
        if first is None:
            return self._result()
        axes, range_m = self._axes, self._axes.range_m
        delays = surface_delays(self._search, first)
        undelay = axes.advance(delays.shifts_m(axes)).astype(np.complex64)
        mean = np.zeros((len(range_m), 4), np.complex128)
        moments = np.zeros((len(range_m), 4, 4), np.complex128)
        for block in blocks:
            profiles = axes.profiles(block * undelay, window, 1, self._law)
            vectors = profiles.reshape(-1, len(range_m), 4).swapaxes(0, 1).astype(complex)
            mean += vectors.sum(axis=1)
            moments += vectors.mT @ vectors.conj()
        frames = self._responses.frames
        mean, moments = mean / frames, moments / frames
        power = np.einsum("cii->c", moments).real + 1e-300
        received = power / np.maximum(range_m, axes.cell_m) ** (2 * axes.exponent)
        cells = np.flatnonzero(self._search.allowed(range_m))
        if self._step.start_m is None or self._step.stop_m is None:
            peak = cells[received[cells].argmax()]
            faint = np.flatnonzero(received < received[peak] / 4)
            before, after = faint[faint < peak].max(initial=-1), faint[faint > peak]
            cells = cells[(cells > before) & (cells < after.min(initial=len(range_m)))]
        taper = make_window(window, len(axes.frequency_hz)) ** 2
        looks = independent_looks(power[cells], np.fft.fft(taper)[:16] / taper.sum())
        # Frames that repeat each other share a mean, and count for less.
        steady = float(np.square(np.abs(mean[cells])).sum() / power[cells].sum())
        looks *= frames if steady * frames < 3 else 1 / steady
        floor = np.quantile(received[range_m > 0], 0.25)
        snr_db = decibels(received[cells].mean() / floor)
        noise = floor / 4 * np.mean(range_m[cells] ** (2 * axes.exponent))
        measured = np.isfinite(first[0, 0]).ravel()
        covariance = np.where(np.outer(measured, measured), moments[cells].mean(axis=0), np.nan)
        first_m, last_m = float(range_m[cells[0]]), float(range_m[cells[-1]])
        middle_hz = axes.frequency_hz.mean(keepdims=True)
        return self._result(values=covariance[None], frequency_hz=middle_hz).graded(
            _judge_surface(snr_db, looks) or _judge_reciprocity(covariance, noise),
            f"{looks:.0f} independent looks from {first_m:.2f} to {last_m:.2f} m.",
            snr_db=snr_db,
            span_m=(first_m, last_m),
            window=window,
            looks=looks,
            delays_ns=delays.ns,
            level_db=relative_levels(covariance.diagonal().real.reshape(2, 2)),
        )

    def _gated(self, m: Measurement) -> Measurement:
        return gated(self._axes, m, elect(votes(self._axes, m), self._axes))

    def _result(self, findings: Iterable[Finding] = (), **fields: Any) -> Measurement:
        responses = self._responses
        report = MeasurementReport(
            verdict="good", detail="", frames=responses.frames, rejected=responses.rejected
        )
        return Measurement(
            self._step,
            report,
            states=self.states,
            reference=responses.reference,
            per_reference=responses.per_reference,
            range_law=self._law,
            findings=(*responses.findings(), *findings),
            **{"values": np.zeros(0, complex), "frequency_hz": self._search.frequency_hz} | fields,
        ).graded([])


def _judge_surface(snr_db: float, looks: float) -> list[Finding]:
    if snr_db < 10:
        return [("bad", f"The surface is only {snr_db:.0f} dB above the noise.")]
    if looks >= _GOOD_LOOKS:
        return []
    text = f"Only {looks:.0f} independent looks: take more frames, and keep the antenna moving."
    return [("bad" if looks < _USABLE_LOOKS else "weak", text)]


def _judge_reciprocity(covariance: Complex, noise: float) -> list[Finding]:
    """Whatever the distortion, hv and vh are one number, unless the scene changed between them."""
    if not np.isfinite(covariance).all():
        return []
    least, cross = np.linalg.eigvalsh(covariance)[:2]
    if (share := 2 * (least - 2 * noise) / (least + cross + 1e-300)) < _DECOHERED:
        return []
    text = (
        "H and V have lost coherence, since hv and vh do not agree: the surface or the radar "
        "moves between the pulses of a frame. Move more slowly, or stop for each frame."
    )
    return [("bad" if share > _INCOHERENT else "weak", text)]
