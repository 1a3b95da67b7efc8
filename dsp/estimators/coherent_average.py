"""Which frames go into a coherent average, and what the result is flagged with."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..results import NOT_CLEAN, UNUSABLE, Quality


def select_frames(
    flags: NDArray[np.uint8], average: int
) -> tuple[NDArray[np.bool_], NDArray[np.int64], NDArray[np.uint8]]:
    """``(used[frame], count[group], flags[group])`` for groups of ``average`` frames.

    A group uses its clean frames; failing those, the ones that are only clipped; failing
    those, none, and is NaN. It carries the flags of all its frames, used or not.
    """
    used = (flags & UNUSABLE) == 0
    if average == 1 or not len(flags):
        return used, used.astype(np.int64), flags
    starts = np.arange(0, len(flags), average)
    clean = flags & NOT_CLEAN == 0
    any_clean = np.logical_or.reduceat(clean, starts)
    used = np.where(any_clean[np.arange(len(flags)) // average], clean, used)
    count = np.add.reduceat(used, starts, dtype=np.int64)
    merged = np.bitwise_or.reduceat(flags, starts)
    merged[count < average] |= np.uint8(Quality.INCOMPLETE)
    return used, count, merged


def average_frames(
    values: NDArray[Any], flags: NDArray[np.uint8], average: int
) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """The means of complex ``values[frame, ...]`` under :func:`select_frames`, and their flags."""
    used, count, merged = select_frames(flags, average)
    means = np.full((len(count), *values.shape[1:]), complex(np.nan, np.nan), values.dtype)
    for group in np.flatnonzero(count):
        span = slice(group * average, (group + 1) * average)
        means[group] = values[span][used[span]].mean(axis=0, dtype=np.complex128)
    return means, merged
