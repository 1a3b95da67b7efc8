"""What oscilloscopes' files share: runs of samples at known places in a file."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..disk import cut_short, read_rows

Read = Callable[[int, int], NDArray[Any]]


def joined(read: Callable[[int, int, int], NDArray[Any]], length: int) -> Read:
    """Segments of ``length`` samples end to end, from ``read(segment, start, stop)``."""

    def across(start: int, stop: int) -> NDArray[Any]:
        return np.concatenate(
            [
                read(index, max(0, start - index * length), min(length, stop - index * length))
                for index in range(start // length, -(-stop // length))
            ]
        )

    return across


def runs_at(path: Path, offsets: Sequence[int], dtype: np.dtype[Any], length: int) -> Read:
    """Runs of ``length`` samples that start at the byte ``offsets``."""

    def read(segment: int, start: int, stop: int) -> NDArray[Any]:
        offset = offsets[segment] + start * dtype.itemsize
        return read_rows(path, offset, dtype, stop - start, 1)[:, 0]

    return joined(read, length)


def present(
    path: Path, first: int, stride: int, segments: int, length: int, size: int, allow_cut: bool
) -> tuple[int, int, tuple[str, ...]]:
    """The segments and samples per segment that are really there, and a warning if fewer.

    Segments start at byte ``first``, ``stride`` bytes apart; a sample has ``size`` bytes.
    """
    available = path.stat().st_size - first
    if length < 1 or available < size:
        raise InputError(f"{path} holds only a header, and no samples")
    if available >= (segments - 1) * stride + length * size:
        return segments, length, ()
    whole = (available - length * size) // stride + 1
    if segments == 1:
        cause = f"its header promises {length} samples, but {available // size} follow"
        return 1, available // size, (cut_short(path, cause, allow_cut),)
    if whole < 1:
        raise InputError(f"{path} is truncated: not one of its {segments} segments is whole")
    cause = f"its header promises {segments} segments, but {whole} follow"
    return whole, length, (cut_short(path, cause, allow_cut),)


def check_scale(path: Path, gain: float, offset: float) -> None:
    if not (math.isfinite(offset) and 1e-30 < abs(gain) < 1e30 and abs(offset) < 1e30):
        raise InputError(f"{path} is damaged: its gain is {gain:g} and its offset {offset:g}")


def trigger_times(seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Since the first trigger; None if the instrument left them blank."""
    with np.errstate(all="ignore"):
        since: NDArray[np.float64] = seconds - seconds[0]
        return since if len(since) > 1 and (np.diff(since) > 0).all() and since[-1] < 1e9 else None
