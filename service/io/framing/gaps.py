"""Where a receiver lost samples, by the counter and the dates in its file."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.errors import InputError
from ..frame_plan import FramePlan
from ..waveform import CaptureStamp, Waveform

_IGNORE = "Only if no samples were lost, set ignore_dates = true under [input]"


class SampleRun(NamedTuple):
    """Samples with none lost between them."""

    start: int
    """In the file."""
    place: int
    """In the receiver's stream, from the file's first sample."""
    doubt: float = 0.0
    """By how many samples ``place`` may be off."""


class SampleRuns:
    """Turns places in the file into the receiver's count, and back."""

    def __init__(self, runs: Sequence[SampleRun], samples: int) -> None:
        self.starts = np.array([run.start for run in runs], np.int64)
        self.stops = np.append(self.starts[1:], samples)
        self.lost = np.array([run.place for run in runs], np.int64) - self.starts
        """Before each run."""

    def __len__(self) -> int:
        return len(self.starts)

    def which(self, places: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.searchsorted(self.starts, places, "right") - 1

    def counted(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        return places + self.lost[self.which(places)]

    def stored(self, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        return counts - self.lost[np.searchsorted(self.starts + self.lost, counts, "right") - 1]


def find_runs(
    waveform: Waveform, plan: FramePlan, samples: int, stride: int
) -> tuple[Waveform, SampleRuns]:
    """The runs that can be placed. Triggered captures become the record's segments instead.

    ``stride``: the samples from one frame to the next.
    """
    layout, rate = plan.layout, plan.sample_rate_hz or waveform.sample_rate_hz
    notes: list[Diagnostic] = []
    each = [_runs(waveform.name, captures, plan, rate, notes) for captures in waveform.captures]
    runs = each[0] if each else [SampleRun(0, 0)]
    if any([run[:2] for run in other] != [run[:2] for run in runs] for other in each):
        raise InputError(f"{waveform.name}: the channels have gaps in different places")
    notes += _unaligned(waveform, rate)
    if _triggered(waveform, runs, plan, samples, stride, notes):
        counts = np.array([run.place for run in runs])
        known = rate and (np.diff(counts) > 0).all() and counts[-1] > runs[-1].start
        times = counts / rate if rate and known else None
        waveform = dataclasses.replace(waveform, segments=len(runs), segment_time_s=times)
        runs = runs[:1]
    allowed = max(2, 0.05 * (layout.period_samples or plan.shape[-1]))
    if unsure := next((run for run in runs if run.doubt > allowed), None):
        notes.append(
            Diagnostic(
                "gap_not_countable",
                f"{waveform.name}: the date at sample {unsure.start} does not follow from the "
                "samples before it, and is not exact enough to count the lost ones. H cannot be "
                f"told from V after it, so {samples - unsure.start} samples are left out. "
                f"{_IGNORE}",
            )
        )
        runs, samples = runs[: runs.index(unsure)], unsure.start
    if (doubt := max(run.doubt for run in runs)) > 1:
        notes.append(
            Diagnostic(
                "gap_length_inexact",
                f"{waveform.name}: its dates place later frames to {doubt:.0f} samples only",
            )
        )
    notes = list(dict.fromkeys(notes))
    return dataclasses.replace(waveform, warnings=(*waveform.warnings, *notes)), SampleRuns(
        runs, samples
    )


def _runs(
    name: str,
    captures: Sequence[CaptureStamp],
    plan: FramePlan,
    rate: float | None,
    notes: list[Diagnostic],
) -> list[SampleRun]:
    runs, lost = [SampleRun(0, 0)], 0
    if not captures:
        return runs
    origin = (captures[0].counter or 0) - captures[0].start
    counted = [None if c.counter is None else c.counter - origin - c.start for c in captures]
    # A counter that never jumps may count only what was saved, as GNU Radio's does.
    counts_losses = any(counted)
    dated: tuple[int, int] | None = None  # a time, and the receiver's count then
    tick_ns = min((c.tick_ns for c in captures if c.time_ns is not None), default=1)
    for capture, by_counter in zip(captures, counted, strict=True):
        before, doubt = lost, 0.0
        trusted = counts_losses and by_counter is not None
        if by_counter is not None and trusted and (lost := by_counter) < before:
            raise InputError(f"{name}: core:global_index goes back, so its captures overlap")
        if capture.time_ns is not None and rate and not plan.layout.ignore_dates:
            if dated is None and capture.start and by_counter is None:
                notes.append(
                    Diagnostic(
                        "first_date_late",
                        f"{name}: its first date is at sample {capture.start}, so a "
                        "loss before it cannot be seen, and could have swapped H and V",
                    )
                )
            dated = dated or (capture.time_ns, capture.start + lost)
            more = (capture.time_ns - dated[0]) * rate / 1e9 + dated[1] - capture.start - lost
            rounding = tick_ns * rate / 1e9
            # A writer may copy one date into every capture, or round dates that a counter backs.
            copied = capture.time_ns == dated[0] and abs(more) > rounding
            backed = by_counter is not None and abs(more) <= rounding
            if trusted and abs(more) > rounding + 1:
                notes.append(
                    Diagnostic(
                        "dates_disagree_with_counter",
                        f"{name}: its dates disagree with core:global_index, which is used",
                    )
                )
            elif not (trusted or copied or backed) and abs(more) >= 0.5:
                doubt = _doubt(more, rounding)
                lost += round(more) if abs(more) > rounding else 0
        if capture.start and (lost != before or doubt or plan.layout.triggered):
            same_place = capture.start == runs[-1].start
            runs[len(runs) - same_place :] = [SampleRun(capture.start, capture.start + lost, doubt)]
    if runs[-1].place > 1 << 62:
        raise InputError(f"{name} is damaged: it tells of {runs[-1].place:.3g} samples")
    return runs


def _doubt(more: float, rounding: float) -> float:
    """How well a date counts the samples, if it puts a capture ``more`` samples late."""
    if abs(more) <= rounding <= 2:
        return 0.0
    # A computer's clock goes back, or stops between two samples. The converter's does neither.
    if more < -rounding or abs(more - round(more)) > rounding + 0.05:
        return math.inf
    return rounding


def _unaligned(waveform: Waveform, rate: float | None) -> list[Diagnostic]:
    firsts = [captures[0] for captures in waveform.captures if captures]
    times = [first.time_ns for first in firsts if first.time_ns is not None]
    counts = {first.counter for first in firsts if first.counter}
    slack_ns = max((first.tick_ns for first in firsts), default=0) + 1e9 / (rate or 1)
    if len(counts) > 1 or (times and max(times) - min(times) > slack_ns):
        return [
            Diagnostic(
                "channel_starts_differ",
                f"{waveform.name}: by their dates or counters, the channels do not start together",
            )
        ]
    return []


def _triggered(
    waveform: Waveform,
    runs: list[SampleRun],
    plan: FramePlan,
    samples: int,
    stride: int,
    notes: list[Diagnostic],
) -> bool:
    """Whether each capture starts afresh, whatever lies between."""
    name, layout, pulse = waveform.name, plan.layout, plan.shape[-1]
    stated, lengths = layout.triggered, np.diff([*(run.start for run in runs), samples])
    alike, length = len(set(lengths.tolist())) == 1, int(lengths[0])
    if stated and not alike:
        raise InputError(f"{name}: [input] triggered needs captures of one length")
    if len(runs) == 1 or not alike or stated is not None or plan.searches_for_pulses:
        return bool(stated) and len(runs) > 1
    if length < layout.skip_samples + stride + pulse:
        return True  # no more than a frame in each
    exact = all(run.doubt <= 2 for run in runs)
    if exact and all(run.place % stride == 0 for run in runs):
        return len(runs) > 2  # either way, the frames are the same
    if layout.period_samples is None and (length - layout.skip_samples) % pulse > 2:
        return False  # nobody triggers for a part of a pulse
    counts = [c for c in waveform.captures[0] if not c.implied]
    counted = len({c.counter - c.start for c in counts if c.counter is not None}) > 1
    brief = runs[-1].place < 2 * runs[-1].start
    if counted and len(runs) == 2 and brief:
        raise InputError(
            f"{name} has two captures of one length, with a short time between them. Under "
            "[input], set triggered = true if each starts with a frame, or false if samples "
            "were lost"
        )
    # Two captures may be equal by chance. Losses that leave more of them so are at least brief.
    triggered = counted or (len(runs) > 2 and not (exact and brief))
    if triggered:
        notes.append(
            Diagnostic(
                "captures_assumed_triggered",
                f"{name}: its {len(runs)} captures have one length, so each is taken to start with "
                "a frame. Confirm that with triggered = true under [input], or set false if "
                "samples were lost",
            )
        )
    elif length % stride == 0 or not exact:
        notes.append(
            Diagnostic(
                "captures_assumed_continuous",
                f"{name}: the time between its captures is taken for lost samples. If each was "
                "triggered at the start of a frame, set triggered = true under [input]",
            )
        )
    return triggered
