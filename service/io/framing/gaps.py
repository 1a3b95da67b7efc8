"""Finds where an SDR lost samples, from the sample counter and the dates in its SigMF file.

A record is cut into frames by counting samples, so an unnoticed loss would shift every later pulse
and could swap H with V. Each capture in a SigMF file may state the receiver's counter
(``core:global_index``) and a date. A counter that jumps gives the length of a loss exactly. A date
gives it only as exactly as the date was written.

The result maps between two ways of numbering a sample. Its *index* counts the samples in the file.
Its *count* is its place in the receiver's stream, where lost samples count too. ``records`` calls
:func:`find_stretches`, and ``pulses`` then places the frames by count.

A receiver that is triggered for each frame also leaves time between its captures, without losing
anything. Such captures become the record's segments instead.
"""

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

# The limits here are chosen values. A loss that is known to this many samples counts as exact.
_EXACT_SAMPLES = 2
# Frames after a loss are kept if it is known to this share of the pulse period. They may then be
# shifted in range, which a warning says, but H is far from being taken for V.
_USABLE_SHARE = 0.05
# A date from the converter's clock falls on a sample, to its rounding and this share of a sample.
_OFF_GRID_SAMPLES = 0.05
_SPARE_SAMPLES = 2  # A triggered capture may have this many samples more than its whole pulses.
_LARGEST_COUNT = 1 << 62  # A larger count would risk overflow in 64-bit arithmetic.


class _Stretch(NamedTuple):
    """The start of some samples among which none is lost."""

    first_index: int
    first_count: int
    uncertainty: float = 0.0
    """The number of samples by which ``first_count`` may be wrong."""


class UnbrokenStretches:
    """The stretches of a record between its losses, which convert indices to counts and back."""

    def __init__(self, stretches: Sequence[_Stretch], samples: int) -> None:
        self.starts = np.array([stretch.first_index for stretch in stretches], np.int64)
        """``[stretch]``: the index of the first sample."""
        self.stops = np.append(self.starts[1:], samples)
        """``[stretch]``: the index after the last sample."""
        self.lost = np.array([stretch.first_count for stretch in stretches], np.int64) - self.starts
        """``[stretch]``: all the samples that were lost before the stretch."""

    def __len__(self) -> int:
        return len(self.starts)

    def stretch_of(self, indices: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.searchsorted(self.starts, indices, "right") - 1

    def to_counts(self, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        return indices + self.lost[self.stretch_of(indices)]

    def to_indices(self, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        return counts - self.lost[np.searchsorted(self.starts + self.lost, counts, "right") - 1]


def find_stretches(
    waveform: Waveform, plan: FramePlan, samples: int, frame_stride: int
) -> tuple[Waveform, UnbrokenStretches]:
    """Return the record with any warnings or segments added, and the stretches that can be used.

    The record has ``samples`` samples, and ``frame_stride`` lie from one frame to the next.
    """
    rate_hz = plan.sample_rate_hz or waveform.sample_rate_hz
    warnings: list[Diagnostic] = []
    stretches = _common_stretches(waveform, plan, rate_hz, warnings)
    warnings += _warn_of_different_starts(waveform, rate_hz)
    if _are_triggered(waveform, stretches, plan, samples, frame_stride, warnings):
        times = _trigger_times(stretches, rate_hz)
        waveform = dataclasses.replace(waveform, segments=len(stretches), segment_time_s=times)
        stretches = stretches[:1]
    allowed = max(_EXACT_SAMPLES, _USABLE_SHARE * (plan.layout.period_samples or plan.shape[-1]))
    unplaced = next((stretch for stretch in stretches if stretch.uncertainty > allowed), None)
    if unplaced is not None:
        warnings.append(
            Diagnostic(
                "gap_not_countable",
                f"{waveform.name}: the date at sample {unplaced.first_index} does not follow "
                "from the samples before it, and is not exact enough to count the lost ones. "
                f"H cannot be told from V after it, so {samples - unplaced.first_index} samples "
                "are left out. "
                "Only if no samples were lost, set ignore_dates = true under [input]",
            )
        )
        stretches = stretches[: stretches.index(unplaced)]
        samples = unplaced.first_index
    uncertainty = max(stretch.uncertainty for stretch in stretches)
    if uncertainty > 1:
        message = f"{waveform.name}: its dates place later frames to {uncertainty:.0f} samples only"
        warnings.append(Diagnostic("gap_length_inexact", message))
    all_warnings = (*waveform.warnings, *dict.fromkeys(warnings))
    waveform = dataclasses.replace(waveform, warnings=all_warnings)
    return waveform, UnbrokenStretches(stretches, samples)


def _common_stretches(
    waveform: Waveform, plan: FramePlan, rate_hz: float | None, warnings: list[Diagnostic]
) -> list[_Stretch]:
    """Return the record's stretches, on which all its files must agree."""
    by_file = [
        _LossFinder(waveform.name, stamps, plan, rate_hz, warnings).stretches()
        for stamps in waveform.captures or [()]
    ]
    starts = {tuple((s.first_index, s.first_count) for s in stretches) for stretches in by_file}
    if len(starts) > 1:
        raise InputError(f"{waveform.name}: the channels have gaps in different places")
    return by_file[0]


class _LossFinder:
    """Goes through the stamps of one file, and keeps a total of the samples that were lost."""

    def __init__(
        self,
        name: str,
        stamps: Sequence[CaptureStamp],
        plan: FramePlan,
        rate_hz: float | None,
        warnings: list[Diagnostic],
    ) -> None:
        self._name = name
        self._stamps = stamps
        self._layout = plan.layout
        self._rate_hz = rate_hz
        self._warnings = warnings
        self._tick_ns = min((s.tick_ns for s in stamps if s.time_ns is not None), default=1)
        # A counter that never jumps may count only what was saved, as GNU Radio's does.
        self._counter_shows_losses = any(map(self._lost_by_counter, stamps))
        self._lost = 0
        self._first_date: tuple[int, int] | None = None
        """The first stamp that has a date: its time in ns, and its count."""

    def stretches(self) -> list[_Stretch]:
        stretches = [_Stretch(0, 0)]
        for stamp in self._stamps:
            lost_before = self._lost
            uncertainty = self._follow(stamp)
            is_break = self._lost != lost_before or uncertainty or self._layout.triggered
            if stamp.start and is_break:
                if stamp.start == stretches[-1].first_index:
                    stretches.pop()  # The previous capture was empty.
                stretches.append(_Stretch(stamp.start, stamp.start + self._lost, uncertainty))
        last_count = stretches[-1].first_count
        if last_count > _LARGEST_COUNT:
            raise InputError(f"{self._name} is damaged: it tells of {last_count:.3g} samples")
        return stretches

    def _lost_by_counter(self, stamp: CaptureStamp) -> int | None:
        """Return how far the counter has gained on the file's index since the first stamp."""
        if stamp.counter is None:
            return None
        first = self._stamps[0]
        return (stamp.counter - (first.counter or 0)) - (stamp.start - first.start)

    def _follow(self, stamp: CaptureStamp) -> float:
        """Bring the total of lost samples up to a stamp, and return its uncertainty there."""
        by_counter = self._lost_by_counter(stamp) if self._counter_shows_losses else None
        if by_counter is not None:
            if by_counter < self._lost:
                raise InputError(
                    f"{self._name}: core:global_index goes back, so its captures overlap"
                )
            self._lost = by_counter
        if stamp.time_ns is None or not self._rate_hz or self._layout.ignore_dates:
            return 0.0
        late = self._samples_late(stamp, stamp.time_ns, self._rate_hz)
        rounding = self._tick_ns * self._rate_hz / 1e9
        if by_counter is None:
            return self._follow_date(stamp, late, rounding)
        if abs(late) > rounding + 1:
            message = f"{self._name}: its dates disagree with core:global_index, which is used"
            self._warnings.append(Diagnostic("dates_disagree_with_counter", message))
        return 0.0

    def _samples_late(self, stamp: CaptureStamp, time_ns: int, rate_hz: float) -> float:
        """Return by how many samples a date is later than the first date and the count predict."""
        if self._first_date is None:
            self._first_date = time_ns, stamp.start + self._lost
            if stamp.start and stamp.counter is None:
                self._warnings.append(
                    Diagnostic(
                        "first_date_late",
                        f"{self._name}: its first date is at sample {stamp.start}, so a "
                        "loss before it cannot be seen, and could have swapped H and V",
                    )
                )
        first_ns, first_count = self._first_date
        return (time_ns - first_ns) * rate_hz / 1e9 + first_count - stamp.start - self._lost

    def _follow_date(self, stamp: CaptureStamp, late: float, rounding: float) -> float:
        """Count a date that is ``late`` samples late as a loss, and return the uncertainty.

        ``rounding`` is the last digit of the dates, in samples.
        """
        if abs(late) < 0.5:  # The date is nearest to the sample that the count predicts.
            return 0.0
        if abs(late) <= rounding:
            # Rounding explains the date. A loss could hide in it, unless a counter shows none.
            return 0.0 if stamp.counter is not None or rounding <= _EXACT_SAMPLES else rounding
        if self._first_date is not None and stamp.time_ns == self._first_date[0]:
            return 0.0  # The writer has copied one date into every capture.
        self._lost += round(late)
        # A computer's clock can go back, or fall between two samples. The converter's does neither.
        is_off_grid = abs(late - round(late)) > rounding + _OFF_GRID_SAMPLES
        return math.inf if late < 0 or is_off_grid else rounding


def _warn_of_different_starts(waveform: Waveform, rate_hz: float | None) -> list[Diagnostic]:
    """Return a warning if the files' first counters differ, or their first dates do."""
    firsts = [stamps[0] for stamps in waveform.captures if stamps]
    times_ns = [first.time_ns for first in firsts if first.time_ns is not None]
    counters = {first.counter for first in firsts if first.counter}
    # The dates may differ by their rounding, and by one sample.
    slack_ns = max((first.tick_ns for first in firsts), default=0) + 1e9 / (rate_hz or 1)
    if len(counters) <= 1 and not (times_ns and max(times_ns) - min(times_ns) > slack_ns):
        return []
    message = f"{waveform.name}: by their dates or counters, the channels do not start together"
    return [Diagnostic("channel_starts_differ", message)]


def _trigger_times(
    stretches: Sequence[_Stretch], rate_hz: float | None
) -> NDArray[np.float64] | None:
    """Return the times of triggered captures, if the stamps show any time between them."""
    counts = np.array([stretch.first_count for stretch in stretches])
    if rate_hz and (np.diff(counts) > 0).all() and counts[-1] > stretches[-1].first_index:
        return counts / rate_hz
    return None


def _are_triggered(
    waveform: Waveform,
    stretches: Sequence[_Stretch],
    plan: FramePlan,
    samples: int,
    frame_stride: int,
    warnings: list[Diagnostic],
) -> bool:
    """Return whether each stretch starts with a frame, so that no samples were lost between them.

    ``[input] triggered`` decides if it is set. Otherwise only stretches of one length can be.
    """
    layout, pulse_samples = plan.layout, plan.shape[-1]
    lengths = set(np.diff([*(stretch.first_index for stretch in stretches), samples]).tolist())
    if layout.triggered and len(lengths) > 1:
        raise InputError(f"{waveform.name}: [input] triggered needs captures of one length")
    if len(stretches) == 1 or len(lengths) > 1:
        return False
    if layout.triggered is not None or plan.searches_for_pulses:
        return bool(layout.triggered)
    length = lengths.pop()
    if length < layout.skip_samples + frame_stride + pulse_samples:
        return True  # Each stretch holds no more than one frame.
    if _are_exact(stretches) and all(s.first_count % frame_stride == 0 for s in stretches):
        return len(stretches) > 2  # Either answer gives the same frames.
    spare = (length - layout.skip_samples) % pulse_samples
    if layout.period_samples is None and spare > _SPARE_SAMPLES:
        return False  # Nobody sets a trigger to take a part of a pulse.
    return _guess_triggered(waveform, stretches, length % frame_stride == 0, warnings)


def _are_exact(stretches: Sequence[_Stretch]) -> bool:
    return all(stretch.uncertainty <= _EXACT_SAMPLES for stretch in stretches)


def _guess_triggered(
    waveform: Waveform,
    stretches: Sequence[_Stretch],
    hold_whole_frames: bool,
    warnings: list[Diagnostic],
) -> bool:
    """Guess whether long stretches of one length were triggered, and warn of the guess."""
    name = waveform.name
    stated = [stamp for stamp in waveform.captures[0] if not stamp.implied]
    counter_jumps = len({s.counter - s.start for s in stated if s.counter is not None}) > 1
    # The time between the stretches is brief if it is less than the time within them.
    is_brief = stretches[-1].first_count < 2 * stretches[-1].first_index
    if counter_jumps and len(stretches) == 2 and is_brief:
        raise InputError(
            f"{name} has two captures of one length, with a short time between them. Under "
            "[input], set triggered = true if each starts with a frame, or false if samples "
            "were lost"
        )
    # Two stretches may have one length by chance. More of them are taken for the work of losses
    # only if exact dates show that the losses were brief.
    is_exact = _are_exact(stretches)
    if counter_jumps or (len(stretches) > 2 and not (is_exact and is_brief)):
        warnings.append(
            Diagnostic(
                "captures_assumed_triggered",
                f"{name}: its {len(stretches)} captures have one length, so each is taken to start "
                "with a frame. Confirm that with triggered = true under [input], or set false if "
                "samples were lost",
            )
        )
        return True
    if hold_whole_frames or not is_exact:
        warnings.append(
            Diagnostic(
                "captures_assumed_continuous",
                f"{name}: the time between its captures is taken for lost samples. If each was "
                "triggered at the start of a frame, set triggered = true under [input]",
            )
        )
    return False
