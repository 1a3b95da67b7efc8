"""Finds where each pulse or sweep starts in a record, and groups the pulses into frames.

``records`` calls :func:`find_pulses`, which uses one of five ways:

- the pulses are evenly spaced in one unbroken record;
- they are evenly spaced within each triggered segment;
- they are evenly spaced in the receiver's stream, of which the file has lost parts;
- the edges of a sync channel mark them;
- with ``[continuous]``, the radar's pulse framer finds them in the reference channel.

In every way, a pulse that is missing costs its own frame and no other. Frames keep their true
numbers, so H is never taken for V afterwards.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ....dsp.errors import RadarInputError
from ...core.errors import InputError
from ..frame_plan import FramePlan
from ..waveform import CHUNK_SAMPLES, Channel, Waveform
from .gaps import UnbrokenStretches
from .triggers import count_triggers

Indices = NDArray[np.int64]
ReadInputs = Callable[[int, int], NDArray[Any]]
"""``read(start, stop)`` returns a record's values as ``[input, sample]``."""

# A length may be off by this many samples without remark. An oscilloscope adds a sample at each end
# of its screen, and each of two sync edges is found only to the nearest sample.
_SPARE_SAMPLES = 2

# The limits for a sync channel are chosen values.
# The signal's low and high levels are these quantiles, so that a rare click does not set them.
_LEVEL_QUANTILES = (1e-4, 1 - 1e-4)
# An edge is a passage from under the first of these shares of the swing to over the second, or
# back. With this hysteresis, neither noise nor the droop of a sound card's coupling capacitor makes
# an edge.
_LOW_THRESHOLD = 0.35
_HIGH_THRESHOLD = 0.65
_USUAL_SPACING = 0.1  # The period is the mean of the spacings within this share of their median.
_OUT_OF_STEP = 0.2  # An edge may miss a whole number of periods by this share of a period.


class FrameStarts(NamedTuple):
    """The number of each whole frame, and the index of its first sample."""

    numbers: Indices
    indices: Indices


@dataclass(frozen=True)
class PulsePositions:
    """Where the pulses of all the whole frames lie in a record."""

    frames: int
    locate: Callable[[int, int], tuple[int, Indices]]
    """``locate(start, stop)`` returns the number of frame ``start``, and the first sample of each
    pulse as ``[frame, pulse]``. It stops early at a gap."""
    warnings: tuple[Diagnostic, ...] = ()
    frame_starts: FrameStarts | None = None
    """None if the frames are evenly spaced in the receiver's stream, and so need no list."""


def find_pulses(
    waveform: Waveform,
    plan: FramePlan,
    stretches: UnbrokenStretches,
    per_frame: int,
    sync: Channel | None,
    read: ReadInputs,
) -> PulsePositions:
    """Return where the pulses lie in a record, in which each frame has ``per_frame`` of them."""
    if not plan.searches_for_pulses:
        if len(stretches) > 1:
            return _place_between_gaps(waveform.name, plan, stretches, per_frame)
        return _place_evenly(waveform, plan, int(stretches.stops[0]), per_frame)
    if sync is not None and plan.framer is not None:
        raise InputError("give sync_channel or [continuous], not both: each finds the pulses")
    if waveform.segments > 1:
        raise InputError(
            f"{waveform.name} holds {waveform.segments} triggered segments, not one continuous "
            "record: remove [continuous] or sync_channel, and place the pulse with skip_samples"
        )
    if sync is not None:
        return _place_at_sync_edges(waveform.name, plan, sync, stretches, per_frame)
    return _place_by_reference(waveform.name, plan, stretches, read)


def pulse_period(plan: FramePlan) -> int:
    """Return the samples from the start of one pulse or sweep to the start of the next."""
    length, period = plan.shape[-1], plan.layout.period_samples
    if period is not None and period < length:
        raise InputError(f"[input] period_samples is {period}, less than a pulse of {length}")
    return period or length


def _place_evenly(
    waveform: Waveform, plan: FramePlan, samples: int, per_frame: int
) -> PulsePositions:
    """Place pulses one period apart, after ``skip_samples``, in the record or in each segment."""
    length, period, skip = plan.shape[-1], pulse_period(plan), plan.layout.skip_samples
    segments = waveform.segments
    segment_samples = samples // segments
    whole_periods, spare = divmod(segment_samples - skip - length, period)
    per_segment = max(0, whole_periods + 1)
    # A segment with room for several pulses and more to spare may well hold only one.
    is_ambiguous = per_segment > 1 and plan.layout.period_samples is None and spare > _SPARE_SAMPLES
    if segments > 1 and is_ambiguous:
        raise InputError(
            f"{waveform.name}: a segment of {segment_samples} samples has room for {per_segment} "
            f"pulses of {length}. Set period_samples under [input]: {segment_samples} if each "
            "segment holds one"
        )
    frames, pulses_left = divmod(per_segment * segments, per_frame)
    if not frames:
        held = f"{segments} segments of {segment_samples}" if segments > 1 else str(samples)
        raise InputError(
            f"{waveform.name} holds {held} samples: too few for one frame of {per_frame} x {length}"
            + (f" after skipping {skip}" if skip else "")
        )
    if segments > 1:
        offsets = skip + period * np.arange(per_segment)
        return _place_in_segments(waveform, offsets, segment_samples, per_frame)

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        pulses = np.arange(start * per_frame, stop * per_frame)
        return start, (skip + pulses * period).reshape(-1, per_frame)

    # Where there is dead time between pulses, the samples after the last pulse are no loss.
    unused = pulses_left * length + (spare if period == length else 0)
    if unused <= _SPARE_SAMPLES:
        return PulsePositions(frames, locate)
    message = f"{waveform.name}: the last {unused} samples make no whole frame and are left out"
    return PulsePositions(frames, locate, (Diagnostic("partial_last_frame", message),))


def _place_in_segments(
    waveform: Waveform, offsets: Indices, segment_samples: int, per_frame: int
) -> PulsePositions:
    """Place pulses at the same ``offsets`` in every segment.

    A frame may take several triggers. The instrument can miss one, which their times then show.
    """
    name, times = waveform.name, waveform.segment_time_s
    per_segment = len(offsets)
    trigger_numbers = np.arange(waveform.segments)
    warnings: list[Diagnostic] = []
    if times is not None and per_segment % per_frame:
        triggers_per_cycle = per_frame // math.gcd(per_segment, per_frame)
        trigger_numbers, warnings = count_triggers(name, times, triggers_per_cycle)
    pulse_numbers = (per_segment * trigger_numbers[:, None] + np.arange(per_segment)).ravel()
    starts = (segment_samples * np.arange(waveform.segments)[:, None] + offsets).ravel()
    firsts = _whole_frames(pulse_numbers, per_frame)
    if not len(firsts):
        raise InputError(f"{name}: by its triggers' times, every frame lacks a pulse")
    if pulses_left := len(pulse_numbers) - firsts[-1] - per_frame:
        message = f"{name}: the last {pulses_left} pulse(s) make no whole frame and are left out"
        warnings.append(Diagnostic("partial_last_frame", message))
    pulses = firsts[:, None] + np.arange(per_frame)
    return _from_list(name, pulse_numbers[firsts] // per_frame, starts[pulses], warnings)


def _whole_frames(pulse_numbers: Indices, per_frame: int) -> Indices:
    """Return the positions in ``pulse_numbers`` at which a frame starts that lacks no pulse."""
    with_room = pulse_numbers[: max(0, len(pulse_numbers) - per_frame + 1)]
    firsts = np.flatnonzero(with_room % per_frame == 0)
    is_whole = pulse_numbers[firsts + per_frame - 1] == pulse_numbers[firsts] + per_frame - 1
    whole: Indices = firsts[is_whole]
    return whole


def _from_list(
    name: str, numbers: Indices, starts: Indices, warnings: Sequence[Diagnostic] = ()
) -> PulsePositions:
    """Return the positions of frames that have these ``numbers`` and ``starts[frame, pulse]``."""
    if lost := int(numbers[-1]) + 1 - len(numbers):
        message = f"{name}: {lost} frame(s) lack a pulse and are left out"
        warnings = (*warnings, Diagnostic("frames_lack_pulse", message))

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        gaps = np.flatnonzero(np.diff(numbers[start:stop]) != 1)
        end = start + 1 + gaps[0] if len(gaps) else stop
        return int(numbers[start]), starts[start:end]

    frame_starts = FrameStarts(numbers, starts.min(axis=1))
    return PulsePositions(len(numbers), locate, tuple(warnings), frame_starts)


def _place_between_gaps(
    name: str, plan: FramePlan, stretches: UnbrokenStretches, per_frame: int
) -> PulsePositions:
    """Place pulses evenly in the receiver's stream, and keep the frames that the file has whole."""
    skip, period = plan.layout.skip_samples, pulse_period(plan)
    stride = per_frame * period
    frame_samples = (per_frame - 1) * period + plan.shape[-1]
    # Frame n takes the counts from skip + n * stride on. In each stretch, the first whole frame is
    # found by rounding up, and the last by rounding down.
    first_counts = stretches.starts + stretches.lost - skip
    last_counts = stretches.stops + stretches.lost - skip - frame_samples
    begins = np.maximum(0, (first_counts + stride - 1) // stride).tolist()
    ends = (last_counts // stride + 1).tolist()
    kept = [range(begin, end) for begin, end in zip(begins, ends, strict=True) if begin < end]
    if not kept:
        raise InputError(f"{name} has so many gaps that no frame between them is whole")
    frames_before = [0, *itertools.accumulate(map(len, kept))]

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        stretch = bisect.bisect_right(frames_before, start) - 1
        numbers = kept[stretch][start - frames_before[stretch] : stop - frames_before[stretch]]
        pulses = np.arange(numbers.start * per_frame, numbers.stop * per_frame)
        return numbers.start, stretches.to_indices(skip + pulses * period).reshape(-1, per_frame)

    frames = frames_before[-1]
    message = f"{name}: {ends[-1] - frames} frame(s) fall in its gaps and are left out"
    return PulsePositions(frames, locate, (Diagnostic("frames_in_gaps", message),))


def _place_by_reference(
    name: str, plan: FramePlan, stretches: UnbrokenStretches, read: ReadInputs
) -> PulsePositions:
    """Pass the record through the radar's pulse framer, and keep only where it finds the frames."""
    framer = plan.framer() if plan.framer is not None else None
    if framer is None:
        raise InputError("[continuous] is for chirp radars; others take [input] sync_channel")
    skip = plan.layout.skip_samples
    numbers: list[Indices] = []
    starts: list[Indices] = []

    def keep(frame_numbers: Indices) -> None:
        numbers.append(frame_numbers)
        starts.append(stretches.to_indices(framer.starts + skip))

    next_count = skip
    try:
        for first, end, lost in np.c_[stretches.starts, stretches.stops, stretches.lost].tolist():
            for start in range(max(first, skip), end, CHUNK_SAMPLES):
                stop = min(start + CHUNK_SAMPLES, end)
                framer.skip(start + lost - next_count)  # This is 0, except just after a loss.
                keep(framer.push(read(start, stop))[1])
                next_count = stop + lost
        keep(framer.flush()[1])
    except RadarInputError as error:
        raise InputError(f"{name}: {error}") from None
    if not sum(map(len, numbers)):
        raise InputError(f"{name}: the reference channel shows no whole frame of pulses")
    return _from_list(name, np.concatenate(numbers), np.concatenate(starts))


def _place_at_sync_edges(
    name: str, plan: FramePlan, sync: Channel, stretches: UnbrokenStretches, per_frame: int
) -> PulsePositions:
    """Place a sweep, or a whole frame of them, after each edge of the sync channel."""
    layout = plan.layout
    where = f"{name}: sync channel {sync.name}"
    per_edge = per_frame if layout.sync_marks == "frame" else 1
    edges_per_frame = per_frame // per_edge
    offsets = layout.skip_samples + pulse_period(plan) * np.arange(per_edge)
    needed = int(offsets[-1]) + plan.shape[-1]
    edges = sync_edges(sync, layout.sync_edge)
    # A change of level where two stretches meet is no true edge.
    edges = edges[(edges < stretches.stops[-1]) & ~np.isin(edges, stretches.starts)]
    spacings = np.diff(stretches.to_counts(edges))
    median = float(np.quantile(spacings, 0.5, method="lower")) if len(spacings) else float(needed)
    if median + _SPARE_SAMPLES < needed:
        raise InputError(
            f"{where} has an edge every {median:.0f} samples, but a {layout.sync_marks} needs "
            f"{needed}. Check the radar's samples, and sync_channel and sync_edge under [input]"
        )
    edge_numbers, out_of_step = _number_edges(spacings, median)
    # After an edge that is out of step, nothing tells which of a frame's sweeps comes next.
    if edges_per_frame > 1 and len(out_of_step):
        raise InputError(
            f"{where} is out of step at sample {edges[out_of_step[0]]}, so that the polarization "
            "of later sweeps is unknown. Keep only the part before it"
        )
    # An edge is usable if its samples end before the stretch does, and before the next edge.
    is_usable = edges + needed <= stretches.stops[stretches.stretch_of(edges)]
    is_usable[:-1] &= spacings + _SPARE_SAMPLES >= needed
    edge_numbers = edge_numbers[: len(edges)][is_usable]
    firsts = _whole_frames(edge_numbers, edges_per_frame)
    if not len(firsts):
        raise InputError(f"{where} marks no whole frame: it has {len(edges)} usable edge(s)")
    starts = edges[is_usable][firsts[:, None] + np.arange(edges_per_frame), None] + offsets
    warnings = []
    if edges_per_frame > 1:
        message = f"{where} does not mark frames: its first whole sweep is taken to start one"
        warnings.append(Diagnostic("frame_start_assumed", message))
    numbers = edge_numbers[firsts] // edges_per_frame
    return _from_list(name, numbers, starts.reshape(len(firsts), -1), warnings)


def _number_edges(spacings: Indices, median: float) -> tuple[Indices, Indices]:
    """Return each edge's number, which skips missed edges, and which edges are out of step."""
    usual = spacings[np.abs(spacings - median) < _USUAL_SPACING * median]
    # The mean gives the period to a fraction of a sample, which counting across a long gap needs.
    period = float(usual.mean()) if len(usual) else median
    periods = np.rint(spacings / period).astype(np.int64)
    is_out_of_step = (np.abs(spacings / period - periods) > _OUT_OF_STEP) | (periods == 0)
    numbers = np.concatenate([[0], np.cumsum(np.maximum(periods, 1))])
    return numbers, np.flatnonzero(is_out_of_step) + 1


def sync_edges(sync: Channel, which: str) -> Indices:
    """Return the first sample after each "rising" or "falling" edge of a square wave, or "both".

    The edges are found by a Schmitt trigger, whose two thresholds follow the signal's own levels.
    """
    low, high = _sync_levels(sync)
    if not high > low:
        return np.zeros(0, np.int64)
    edge_chunks, rising_chunks = [], []
    last_side, position = 0, 0
    for stored in sync.chunks():
        level = (sync.values(stored).real - np.float64(low)) / (high - low)
        # A sample's side is 1 if it is high, -1 if it is low, and 0 between the thresholds.
        side = (level > _HIGH_THRESHOLD).astype(np.int8) - (level < _LOW_THRESHOLD)
        decided = np.flatnonzero(side)
        sides = np.concatenate([[last_side], side[decided]])
        changes = np.flatnonzero(sides[1:] * sides[:-1] < 0)
        edge_chunks.append(position + decided[changes])
        rising_chunks.append(sides[changes + 1] > 0)
        last_side = sides[-1]
        position += len(stored)
    edges: Indices = np.concatenate(edge_chunks)
    is_rising = np.concatenate(rising_chunks)
    if which == "both":
        # The list starts with a rising edge, so that a triangle's first sweep is the upward one.
        return edges[1:] if len(edges) and not is_rising[0] else edges
    return edges[is_rising] if which == "rising" else edges[~is_rising]


def _sync_levels(sync: Channel) -> tuple[float, float]:
    """Return the low and the high level of a square wave."""
    low, high = np.inf, -np.inf
    for stored in sync.chunks():
        values = sync.values(stored).real
        finite = values[np.isfinite(values)].astype(np.float64)
        if len(finite):
            bottom, top = np.quantile(finite, _LEVEL_QUANTILES)
            low, high = min(low, bottom), max(high, top)
    return low, high
