"""A count of clipped frames that does not wait for somebody to have them processed."""

from __future__ import annotations

import math

import numpy as np

from ...dsp import Quality
from ...dsp.checks import sample_limits
from ..description import Radar
from ..frames import RawBlock


def count_clipped(block: RawBlock, radar: Radar) -> int:
    clipped = np.zeros(len(block), bool)
    if block.flags is not None:
        clipped |= block.flags & Quality.CLIPPED > 0
    samples = block.samples
    low, high, _ = sample_limits(samples.dtype, radar.full_scale)
    if math.isfinite(high):
        used = [name != "unused" for name in getattr(radar, "channels", None) or ()]
        for part in (samples.real, samples.imag) if samples.dtype.kind == "c" else (samples,):
            # Most blocks are clean, and one pass over the whole is the quickest way to know.
            if not (low < part.min() and part.max() < high):
                hit = (part.min(axis=-1) <= low) | (part.max(axis=-1) >= high)
                clipped |= (hit[..., used] if used else hit).reshape(len(block), -1).any(axis=1)
    return int(clipped.sum())
