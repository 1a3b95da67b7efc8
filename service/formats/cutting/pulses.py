"""Where a record's pulses or sweeps start: evenly, at a sync channel's edges, or as found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..plan import Plan
from ..waveform import CHUNK_SAMPLES, Channel, Waveform

Indices = NDArray[np.int64]
_SPARE_SAMPLES = 2  # oscilloscopes add one at each end of the screen


@dataclass(frozen=True)
class Pulses:
    frames: int
    locate: Callable[[int, int], tuple[int, Indices]]
    """For frames ``start:stop``, up to any gap: the first's number, and ``[frame, pulse]``."""
    warnings: tuple[str, ...] = ()


def find_pulses(
    waveform: Waveform,
    plan: Plan,
    samples: int,
    per_frame: int,
    sync: Channel | None,
    read: Callable[[int, int], NDArray[Any]],
) -> Pulses:
    """``read(start, stop)`` gives ``[channel, sample]``, of which there are ``samples``."""
    if sync is None and plan.framer is None:
        return _even(waveform, plan, samples, per_frame)
    if sync is not None and plan.framer is not None:
        raise InputError("give sync_channel or [continuous], not both: each finds the pulses")
    if waveform.segments > 1:
        raise InputError(
            f"{waveform.name} holds {waveform.segments} triggered segments, not one continuous "
            "record: remove [continuous] or sync_channel, and place the pulse with skip_samples"
        )
    if sync is not None:
        return _synced(waveform.name, plan, sync, per_frame)
    return _found(waveform.name, plan, samples, read)


def _even(waveform: Waveform, plan: Plan, samples: int, per_frame: int) -> Pulses:
    layout, length = plan.layout, plan.shape[-1]
    segments, skip = waveform.segments, layout.skip_samples
    segment, period = samples // segments, _period(plan)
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
    unused = left * length + (spare if segments == 1 and period == length else 0)
    warning = f"{waveform.name}: the last {unused} samples make no whole frame and are left out"

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        which, within = np.divmod(np.arange(start * per_frame, stop * per_frame), each)
        return start, (which * segment + skip + within * period).reshape(-1, per_frame)

    return Pulses(frames, locate, (warning,) if unused > _SPARE_SAMPLES else ())


def _period(plan: Plan) -> int:
    length, period = plan.shape[-1], plan.layout.period_samples
    if period is not None and period < length:
        raise InputError(f"[input] period_samples is {period}, less than a pulse of {length}")
    return period or length


def _listed(name: str, numbers: Indices, starts: Indices, *warnings: str) -> Pulses:
    """From the frames' numbers, and their ``starts[frame, pulse]``."""
    if lost := int(numbers[-1]) + 1 - len(numbers):
        warnings += (f"{name}: {lost} frame(s) lack a pulse and are left out",)

    def locate(start: int, stop: int) -> tuple[int, Indices]:
        gaps = np.flatnonzero(np.diff(numbers[start:stop]) != 1)
        return int(numbers[start]), starts[start : start + 1 + gaps[0] if len(gaps) else stop]

    return Pulses(len(numbers), locate, warnings)


def _found(name: str, plan: Plan, samples: int, read: Callable[[int, int], NDArray[Any]]) -> Pulses:
    skip = plan.layout.skip_samples
    if plan.framer is None or (framer := plan.framer()) is None:
        raise InputError("[continuous] is for chirp radars; others take [input] sync_channel")
    numbers, starts = [], []
    for start in range(skip, samples, CHUNK_SAMPLES):
        numbers.append(framer.push(read(start, min(start + CHUNK_SAMPLES, samples)))[1])
        starts.append(framer.starts + skip)
    numbers.append(framer.flush()[1])
    starts.append(framer.starts + skip)
    if not sum(map(len, numbers)):
        raise InputError(f"{name}: the reference channel shows no whole frame of pulses")
    return _listed(name, np.concatenate(numbers), np.concatenate(starts))


def _synced(name: str, plan: Plan, sync: Channel, per_frame: int) -> Pulses:
    layout, length = plan.layout, plan.shape[-1]
    together = per_frame if layout.sync_marks == "frame" else 1
    offsets = layout.skip_samples + _period(plan) * np.arange(together)
    needed = int(offsets[-1]) + length
    edges = _edges(sync, layout.sync_edge)
    where = f"{name}: sync channel {sync.name}"
    gaps = np.diff(edges)
    usual = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else float(needed)
    if usual + _SPARE_SAMPLES < needed:
        raise InputError(
            f"{where} has an edge every {usual:.0f} samples, but a {layout.sync_marks} needs "
            f"{needed}. Check the radar's samples, and sync_channel and sync_edge under [input]"
        )
    steps = np.rint(gaps / usual).astype(np.int64)
    marks = per_frame // together
    # Past an edge that is out of step, nothing tells which of a frame's sweeps comes next.
    stray = np.flatnonzero((np.abs(gaps / usual - steps) > 0.2) | (steps == 0))
    if marks > 1 and len(stray):
        raise InputError(
            f"{where} is out of step at sample {edges[stray[0] + 1]}, so that the polarization of "
            "later sweeps is unknown. Cut the record there"
        )
    counts = np.concatenate([[0], np.cumsum(np.maximum(steps, 1))])[: len(edges)]
    whole = edges + needed <= sync.samples
    whole[:-1] &= gaps + _SPARE_SAMPLES >= needed
    edges, counts = edges[whole], counts[whole]
    first = np.flatnonzero(counts[: max(0, len(counts) - marks + 1)] % marks == 0)
    first = first[counts[first + marks - 1] == counts[first] + marks - 1]
    if not len(first):
        raise InputError(f"{where} marks no whole frame: it has {len(whole)} usable edge(s)")
    starts = edges[first[:, None] + np.arange(marks), None] + offsets
    assumed = f"{where} does not mark frames: its first whole sweep is taken to start one"
    numbers = counts[first] // marks
    return _listed(name, numbers, starts.reshape(len(first), -1), *[assumed] * (marks > 1))


def _edges(sync: Channel, which: str) -> Indices:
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
