"""Coherent averages, which keep what stands still and lower the noise.

- :func:`average_frames` averages groups of consecutive frames, for a radar's rows. Its compiled
  twin is in :mod:`..kernels.frame_loop`, and both follow :mod:`..kernels.frame_rank`.
- :class:`InterleavedAverager` makes one mean of any number of frames, together with its error. Use
  it for a measurement of a steady target.

For an echo that fades or moves, average the power with :mod:`.moments` instead.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.frame_rank import EMPTY, average_flags, frame_rank

Complex = NDArray[np.complex128]

# This is a chosen number. More groups would give a steadier estimate of the noise, but each group's
# mean is a whole frame that must be kept and processed.
_GROUPS = 16


def select_frames(
    flags: NDArray[np.uint8], average: int
) -> tuple[NDArray[np.bool_], NDArray[np.int64], NDArray[np.uint8]]:
    """Return ``(used[frame], count[group], flags[group])`` for groups of ``average`` frames.

    A group uses its clean frames, or failing those the doubtful ones, or else none. It carries the
    flags of all its frames, used or not.
    """
    rank = frame_rank(flags)
    used = rank != EMPTY
    if average == 1 or not len(flags):
        return used, used.astype(np.int64), flags
    starts = np.arange(0, len(flags), average)
    used &= rank == np.minimum.reduceat(rank, starts)[np.arange(len(flags)) // average]
    count = np.add.reduceat(used, starts, dtype=np.int64)
    merged = average_flags(np.bitwise_or.reduceat(flags, starts), count, average)
    return used, count, merged.astype(np.uint8)


def average_frames(
    values: NDArray[Any], flags: NDArray[np.uint8], average: int
) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """Return the means of complex ``values[frame, ...]``, and their flags.

    The frames are those of :func:`select_frames`. A group that has none is NaN.
    """
    used, count, merged = select_frames(flags, average)
    means = np.full((len(count), *values.shape[1:]), complex(np.nan, np.nan), values.dtype)
    for group in np.flatnonzero(count):
        frames = slice(group * average, (group + 1) * average)
        means[group] = values[frames][used[frames]].mean(axis=0, dtype=np.complex128)
    return means, merged


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The mean of each group, when ``frames`` frames have gone to the groups in turn."""

    means: Complex
    """``[group, ...]``, with the shape of one frame."""
    frames: int

    def mean(self) -> Complex:
        """Return the mean of all the frames."""
        return np.tensordot(self._shares(), self.means, 1)

    def deviations(self) -> Complex:
        """Return ``[group, ...]``: how far each group's mean lies from the mean of all.

        The deviations are scaled so that their powers sum to the variance of :meth:`mean`.
        """
        scale = np.sqrt(self._shares() / max(1, len(self.means) - 1))
        return np.asarray(((self.means - self.mean()).T * scale).T)

    def _shares(self) -> NDArray[np.float64]:
        return _group_sizes(self.frames, len(self.means)) / self.frames


class InterleavedAverager:
    """Adds each frame to the next of a fixed number of groups, so its memory is bounded.

    A slow drift is alike in every group, so the scatter of the groups' means is that of the noise.
    """

    def __init__(self) -> None:
        self._sums: list[Complex] = []
        self._frames = 0

    def add(self, block: NDArray[np.complexfloating]) -> None:
        """Add the frames ``block[frame, ...]``."""
        for frame in block:
            if self._frames < _GROUPS:
                self._sums.append(frame.astype(np.complex128))
            else:
                self._sums[self._frames % _GROUPS] += frame
            self._frames += 1

    def groups(self) -> GroupMeans:
        """Return the mean of each group so far."""
        sizes = _group_sizes(self._frames, len(self._sums))
        return GroupMeans(np.ascontiguousarray((np.array(self._sums).T / sizes).T), self._frames)


def interleaved_average(blocks: Iterable[NDArray[np.complexfloating]]) -> GroupMeans:
    """Average all the frames of these blocks."""
    averager = InterleavedAverager()
    for block in blocks:
        averager.add(block)
    return averager.groups()


def _group_sizes(frames: int, groups: int) -> NDArray[np.int64]:
    return (frames - np.arange(groups) - 1) // groups + 1
