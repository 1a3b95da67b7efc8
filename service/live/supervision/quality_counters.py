"""Counts of the frames that were clipped, damaged or hit by interference."""

from __future__ import annotations

import math

import numpy as np

from ....dsp import Quality
from ....dsp.capabilities import capabilities_of
from ....dsp.checks import sample_limits
from ...core.description import Radar
from ...core.frames import RawBlock
from ...core.result import Result
from ...processing import Batch
from ...processing.stages import computed_frame_flags
from ...sources.base import Emit

_CLIPPED = Quality.CLIPPED.value


class QualityCounters:
    """Only the radar's processing thread adds to it."""

    def __init__(self, emit: Emit) -> None:
        self.clipped = self.damaged = self.interference = 0
        self._emit = emit
        self._bursts_to = 0

    def add_frames(self, batch: Batch) -> None:
        """These are counted whether or not anybody has the frames processed."""
        raw = batch.raw
        if (flags := computed_frame_flags(batch)) is not None:
            clipped = int(np.count_nonzero(flags) and np.count_nonzero(flags & _CLIPPED))
        else:
            clipped = count_clipped(raw, batch.chain.description.radar)
        if clipped:
            self.clipped += clipped
            told = f"the digitiser is clipping; {self.clipped} frames in all"
            self._emit("warning", "clipping", told)
        if raw.flags is not None and (damaged := raw.flags & Quality.DAMAGED.value).any():
            self.damaged += int(np.count_nonzero(damaged))
            told = f"{self.damaged} recorded frames fail their checksums; see sinclair verify"
            self._emit("alarm", "damaged", told)

    def add_result(self, result: Result) -> None:
        """Bursts show only to a product that averages. One that several of them see counts once."""
        if (bursts := result.extras.get("bursts")) is None:
            return
        stamps = result.stamps
        for row in np.flatnonzero(bursts):
            if stamps.sequence[row] >= self._bursts_to:
                self._bursts_to = int(stamps.sequence[row] + stamps.frames[row])
                self.interference += int(bursts[row])
                told = f"{self.interference} frames left out, as interference or passing targets"
                self._emit("warning", "interference", told)


def count_clipped(block: RawBlock, radar: Radar) -> int:
    clipped = np.zeros(len(block), bool)
    if block.flags is not None:
        clipped |= block.flags & Quality.CLIPPED > 0
    samples = block.samples
    low, high, _ = sample_limits(samples.dtype, radar.full_scale)
    if math.isfinite(high):
        used = [name != "unused" for name in capabilities_of(radar).channels]
        for part in (samples.real, samples.imag) if samples.dtype.kind == "c" else (samples,):
            # Most blocks are clean, and one pass over the whole is the quickest way to know.
            if not (low < part.min() and part.max() < high):
                hit = (part.min(axis=-1) <= low) | (part.max(axis=-1) >= high)
                clipped |= (hit[..., used] if used else hit).reshape(len(block), -1).any(axis=1)
    return int(clipped.sum())
