"""Blocks of a file's frames, with their times and flags."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.results import Quality
from ..frames import RawBlock

if TYPE_CHECKING:
    from ..description import Description


def frame_times_ns(description: Description, sequence: int, frames: int) -> NDArray[np.int64]:
    """Times since the first frame, for a file that has none of its own."""
    numbers = np.arange(sequence, sequence + frames)
    return np.asarray(np.rint(numbers * (description.frame_period_s * 1e9)), np.int64)


def make_block(
    samples: NDArray[Any],
    sequence: int,
    time_ns: NDArray[np.int64],
    clipped: NDArray[np.bool_] | None = None,
) -> RawBlock:
    """``clipped[frame]`` carries what the processor can no longer see in scaled samples."""
    if clipped is None or not clipped.any():
        return RawBlock(samples, sequence, time_ns)
    return RawBlock(samples, sequence, time_ns, flags=clipped * np.uint8(Quality.CLIPPED))
