"""Counts a live radar's frames that were clipped, damaged or hit by RFI, and reports them.

The radar's runner passes every batch here, and the streams and the archive pass every result. The
counts appear in the radar's status and metrics, and a rising count is also an event.
"""

from __future__ import annotations

import math

import numpy as np

from ....dsp import Quality
from ....dsp.capabilities import capabilities_of
from ....dsp.checks import sample_limits
from ...core.description import Radar
from ...core.frames import RawBlock, with_drift_left_in
from ...core.result import Result
from ...processing import Batch
from ...processing.stages import computed_frame_flags
from ...sources.base import Emit

_CLIPPED = Quality.CLIPPED.value


class QualityCounters:
    """One radar's counts of bad frames. Only its processing thread adds to them."""

    def __init__(self, emit: Emit) -> None:
        self.clipped = self.damaged = self.interference = 0
        self._emit = emit
        self._rfi_counted_to = 0
        """One past the last frame of the latest row whose RFI has been counted."""

    def add_frames(self, batch: Batch) -> None:
        """Count a batch's clipped and damaged frames, whether or not any product was made of it."""
        raw = batch.raw
        if (flags := computed_frame_flags(batch)) is not None:
            # A product has already flagged the frames. Most batches have no flag at all.
            clipped = int(np.count_nonzero(flags & _CLIPPED)) if np.count_nonzero(flags) else 0
        else:
            clipped = count_clipped(raw, batch.chain.description.radar)
        if clipped:
            self.clipped += clipped
            message = f"the digitiser is clipping; {self.clipped} frames in all"
            self._emit("warning", "clipping", message)
        if raw.flags is not None and (damaged := raw.flags & Quality.DAMAGED.value).any():
            self.damaged += int(np.count_nonzero(damaged))
            message = f"{self.damaged} recorded frames fail their checksums; see sinclair verify"
            self._emit("alarm", "damaged", message)

    def add_result(self, result: Result) -> None:
        """Count the frames that an averaged product left out as RFI, from its extra ``bursts``.

        Frames that several products leave out are counted once.
        """
        if (rfi_frames := result.extras.get("bursts")) is None:
            return
        stamps = result.stamps
        for row in np.flatnonzero(rfi_frames):
            if stamps.sequence[row] >= self._rfi_counted_to:
                self._rfi_counted_to = int(stamps.sequence[row] + stamps.frames[row])
                self.interference += int(rfi_frames[row])
                message = f"{self.interference} frames left out, as interference or passing targets"
                self._emit("warning", "interference", message)


def count_clipped(block: RawBlock, radar: Radar) -> int:
    """Return how many frames their reader flagged as clipped, or reach the digitiser's limits.

    Channels that the radar marks as unused do not count.
    """
    clipped = np.zeros(len(block), bool)
    if block.flags is not None:
        clipped |= block.flags & Quality.CLIPPED > 0
    samples = with_drift_left_in(block).samples
    low, high, _ = sample_limits(samples.dtype, radar.full_scale)
    if math.isfinite(high):
        used = [name != "unused" for name in capabilities_of(radar).channels]
        for part in (samples.real, samples.imag) if samples.dtype.kind == "c" else (samples,):
            # Most blocks are clean, and one pass over the whole is the quickest way to know.
            if not (low < part.min() and part.max() < high):
                hit = (part.min(axis=-1) <= low) | (part.max(axis=-1) >= high)
                clipped |= (hit[..., used] if used else hit).reshape(len(block), -1).any(axis=1)
    return int(clipped.sum())
