"""Where a record's pulses or sweeps start: evenly, at a sync channel's edges, or as found."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ....dsp.errors import RadarInputError
from ...core.errors import InputError
from ..frame_plan import FramePlan
from ..waveform import CHUNK_SAMPLES, Channel, Waveform
from .gaps import SampleRuns
from .triggers import count_triggers

Indices = NDArray[np.int64]
_SPARE_SAMPLES = 2  # oscilloscopes add one at each end of the screen


@dataclass(frozen=True)
class PulsePositions:
    frames: int
    locate: Callable[[int, int], tuple[int, Indices]]
    """For frames ``start:stop``, up to any gap: the first's number, and ``[frame, pulse]``."""
    warnings: tuple[Diagnostic, ...] = ()
    firsts: tuple[Indices, Indices] | None = None
    """Each frame's number and first sample, unless the frames are evenly spaced in one record."""


def find_pulses(
    waveform: Waveform,
    plan: FramePlan,
    runs: SampleRuns,
    per_frame: int,
    sync: Channel | None,
    read: Callable[[int, int], NDArray[Any]],
) -> PulsePositions:
    """``read(start, stop)`` gives ``[channel, sample]``."""
    if not plan.searches_for_pulses and len(runs) > 1:
        return _between_gaps(waveform.name, plan, runs, per_frame)
    if not plan.searches_for_pulses:
        return _even(waveform, plan, int(runs.stops[0]), per_frame)
    if sync is not None and plan.framer is not None:
        raise InputError("give sync_channel or [continuous], not both: each finds the pulses")
    if waveform.segments > 1:
        raise InputError(
            f"{waveform.name} holds {waveform.segments} triggered segments, not one continuous "
            "record: remove [continuous] or sync_channel, and place the pulse with skip_samples"
        )
    if sync is not None:
        return _synced(waveform.name, plan, sync, runs, per_frame)
    return _found(waveform.name, plan, runs, read)


def _even(waveform: Waveform, plan: FramePlan, samples: int, per_frame: int) -> PulsePositions:
    layout, length = plan.layout, plan.shape[-1]
    segments, skip = waveform.segments, layout.skip_samples
    segment, period = samples // segments, pulse_period(plan)
    each, spare = divmod(segment - skip - length, period)
    each = max(0, each + 1)
    if segments > 1 and each > 1 and layout.period_samples is None and spare > _SPARE_SAMPLES:
        raise InputError(
            f"{waveform.name}: a segment of {segment} samples has room for {each} pulses of "
            f"{length}. Set period_samples under [input]: {segment} if each segment holds one"
        )
    frames, left = divmod(each * segments, per_frame)
    if not frames:
        held = f"{segments} segments of {segment}" if segments > 1 else str(samples)
        raise InputError(
            f"{waveform.name} holds {held} samples: too few for one frame of {per_frame} x {length}"
            + (f" after skipping {skip}" if skip else "")
        )
    if segments > 1:
        return _in_segments(waveform, skip + period * np.arange(each), segment, per_frame)
    unused = left * length + (spare if period == length else 0)
    warning = Diagnostic(
        "partial_last_frame",
        f"{waveform.name}: the last {unused} samples make no whole frame and are left out",
    )

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        pulses = np.arange(start * per_frame, stop * per_frame)
        return start, (skip + pulses * period).reshape(-1, per_frame)

    return PulsePositions(frames, locate, (warning,) if unused > _SPARE_SAMPLES else ())


def _in_segments(
    waveform: Waveform, offsets: Indices, segment: int, per_frame: int
) -> PulsePositions:
    """A frame may take several triggers, of which the instrument can miss one."""
    name, times, each = waveform.name, waveform.segment_time_s, len(offsets)
    triggers, notes = np.arange(waveform.segments), list[Diagnostic]()
    if times is not None and each % per_frame:
        triggers, notes = count_triggers(name, times, per_frame // math.gcd(each, per_frame))
    counts = (each * triggers[:, None] + np.arange(each)).ravel()
    starts = (segment * np.arange(waveform.segments)[:, None] + offsets).ravel()
    if not len(first := _whole_frames(counts, per_frame)):
        raise InputError(f"{name}: by its triggers' times, every frame lacks a pulse")
    if left := len(counts) - first[-1] - per_frame:
        notes.append(
            Diagnostic(
                "partial_last_frame",
                f"{name}: the last {left} pulse(s) make no whole frame and are left out",
            )
        )
    pulses = first[:, None] + np.arange(per_frame)
    return _listed(name, counts[first] // per_frame, starts[pulses], *notes)


def _whole_frames(counts: Indices, per_frame: int) -> Indices:
    """Which pulses start a frame that has all its own, given their numbers."""
    first = np.flatnonzero(counts[: max(0, len(counts) - per_frame + 1)] % per_frame == 0)
    whole: Indices = first[counts[first + per_frame - 1] == counts[first] + per_frame - 1]
    return whole


def _between_gaps(name: str, plan: FramePlan, runs: SampleRuns, per_frame: int) -> PulsePositions:
    """The receiver lost samples. Frames keep their places in its count, so H stays H."""
    skip, period = plan.layout.skip_samples, pulse_period(plan)
    stride, needed = per_frame * period, (per_frame - 1) * period + plan.shape[-1]
    begins = np.maximum(0, -((skip - runs.starts - runs.lost) // stride)).tolist()
    ends = ((runs.stops + runs.lost - skip - needed) // stride + 1).tolist()
    spans = [range(begin, end) for begin, end in zip(begins, ends, strict=True) if begin < end]
    if not spans:
        raise InputError(f"{name} has so many gaps that no frame between them is whole")
    firsts = [0, *itertools.accumulate(map(len, spans))]

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        which = bisect.bisect_right(firsts, start) - 1
        span = spans[which][start - firsts[which] : stop - firsts[which]]
        pulses = np.arange(span.start * per_frame, span.stop * per_frame)
        return span.start, runs.stored(skip + pulses * period).reshape(-1, per_frame)

    lost = Diagnostic(
        "frames_in_gaps",
        f"{name}: {ends[-1] - firsts[-1]} frame(s) fall in its gaps and are left out",
    )
    return PulsePositions(firsts[-1], locate, (lost,))


def pulse_period(plan: FramePlan) -> int:
    length, period = plan.shape[-1], plan.layout.period_samples
    if period is not None and period < length:
        raise InputError(f"[input] period_samples is {period}, less than a pulse of {length}")
    return period or length


def _listed(name: str, numbers: Indices, starts: Indices, *warnings: Diagnostic) -> PulsePositions:
    """From the frames' numbers, and their ``starts[frame, pulse]``."""
    if lost := int(numbers[-1]) + 1 - len(numbers):
        warnings += (
            Diagnostic(
                "frames_lack_pulse", f"{name}: {lost} frame(s) lack a pulse and are left out"
            ),
        )

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        gaps = np.flatnonzero(np.diff(numbers[start:stop]) != 1)
        return int(numbers[start]), starts[start : start + 1 + gaps[0] if len(gaps) else stop]

    return PulsePositions(len(numbers), locate, warnings, (numbers, starts.min(axis=1)))


def _found(
    name: str, plan: FramePlan, runs: SampleRuns, read: Callable[[int, int], NDArray[Any]]
) -> PulsePositions:
    skip = plan.layout.skip_samples
    if plan.framer is None or (framer := plan.framer()) is None:
        raise InputError("[continuous] is for chirp radars; others take [input] sync_channel")
    numbers, starts = list[Indices](), list[Indices]()
    position = skip

    def keep(framed: tuple[NDArray[Any], Indices]) -> None:
        numbers.append(framed[1])
        starts.append(runs.stored(framer.starts + skip))

    try:
        for first, stop, lost in np.c_[runs.starts, runs.stops, runs.lost].tolist():
            for start in range(max(first, skip), stop, CHUNK_SAMPLES):
                framer.skip(start + lost - position)
                position = min(start + CHUNK_SAMPLES, stop) + lost
                keep(framer.push(read(start, position - lost)))
        keep(framer.flush())
    except RadarInputError as error:
        raise InputError(f"{name}: {error}") from None
    if not sum(map(len, numbers)):
        raise InputError(f"{name}: the reference channel shows no whole frame of pulses")
    return _listed(name, np.concatenate(numbers), np.concatenate(starts))


def _synced(
    name: str, plan: FramePlan, sync: Channel, runs: SampleRuns, per_frame: int
) -> PulsePositions:
    layout, length = plan.layout, plan.shape[-1]
    together = per_frame if layout.sync_marks == "frame" else 1
    offsets = layout.skip_samples + pulse_period(plan) * np.arange(together)
    needed = int(offsets[-1]) + length
    edges = sync_edges(sync, layout.sync_edge)
    # A step where two runs meet is no edge.
    edges = edges[(edges < runs.stops[-1]) & ~np.isin(edges, runs.starts)]
    where = f"{name}: sync channel {sync.name}"
    gaps = np.diff(runs.counted(edges))
    usual = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else float(needed)
    if usual + _SPARE_SAMPLES < needed:
        raise InputError(
            f"{where} has an edge every {usual:.0f} samples, but a {layout.sync_marks} needs "
            f"{needed}. Check the radar's samples, and sync_channel and sync_edge under [input]"
        )
    if len(close := gaps[np.abs(gaps - usual) < 0.1 * usual]):
        usual = float(close.mean())  # to a fraction of a sample, for counting across long gaps
    steps = np.rint(gaps / usual).astype(np.int64)
    marks = per_frame // together
    # Past an edge that is out of step, nothing tells which of a frame's sweeps comes next.
    stray = np.flatnonzero((np.abs(gaps / usual - steps) > 0.2) | (steps == 0))
    if marks > 1 and len(stray):
        raise InputError(
            f"{where} is out of step at sample {edges[stray[0] + 1]}, so that the polarization of "
            "later sweeps is unknown. Keep only the part before it"
        )
    counts = np.concatenate([[0], np.cumsum(np.maximum(steps, 1))])[: len(edges)]
    whole = edges + needed <= runs.stops[runs.which(edges)]
    whole[:-1] &= gaps + _SPARE_SAMPLES >= needed
    edges, counts = edges[whole], counts[whole]
    if not len(first := _whole_frames(counts, marks)):
        raise InputError(f"{where} marks no whole frame: it has {len(whole)} usable edge(s)")
    starts = edges[first[:, None] + np.arange(marks), None] + offsets
    assumed = Diagnostic(
        "frame_start_assumed",
        f"{where} does not mark frames: its first whole sweep is taken to start one",
    )
    numbers = counts[first] // marks
    return _listed(name, numbers, starts.reshape(len(first), -1), *[assumed] * (marks > 1))


def sync_edges(sync: Channel, which: str) -> Indices:
    """The first sample after each edge.

    The two thresholds are far apart, so that neither noise nor the droop of a sound card's
    coupling capacitor makes an edge. Percentiles set them, so that a click does not.
    """
    low, high = np.inf, -np.inf
    for stored in sync.chunks():
        values = sync.values(stored).real
        if len(finite := values[np.isfinite(values)].astype(np.float64)):
            bottom, top = np.quantile(finite, [1e-4, 1 - 1e-4])
            low, high = min(low, bottom), max(high, top)
    if not high > low:
        return np.zeros(0, np.int64)
    found, rising = [], []
    state, position = 0, 0
    for stored in sync.chunks():
        level = (sync.values(stored).real - np.float64(low)) / (high - low)
        side = (level > 0.65).astype(np.int8) - (level < 0.35)
        decided = np.flatnonzero(side)
        sides = np.concatenate([[state], side[decided]])
        changes = np.flatnonzero(sides[1:] * sides[:-1] < 0)
        found.append(position + decided[changes])
        rising.append(sides[changes + 1] > 0)
        state, position = sides[-1], position + len(stored)
    edges, up = np.concatenate(found), np.concatenate(rising)
    if which == "both":  # from a rising one, so that the first sweep of a triangle is the upward
        return edges[int(len(up) > 0 and not up[0]) :]
    chosen: Indices = edges[up == (which == "rising")]
    return chosen
