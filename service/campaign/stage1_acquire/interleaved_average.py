"""A coherent mean of any number of frames in fixed memory, together with its error.

Frames go to the groups in turn, so a slow drift is alike in every group, and the scatter of the
groups' means is that of the noise.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..model.measured import Complex, Floats

_GROUPS = 16  # more would give a steadier estimate of the noise, and a larger measurement


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The mean of each interleaved group of ``frames`` frames."""

    means: Complex
    """``[group, frequency, ...]``"""
    frames: int

    def mean(self) -> Complex:
        """Return the mean of all the frames."""
        return np.tensordot(self._shares(), self.means, 1)

    def deviations(self) -> Complex:
        """Return ``[group, ...]``, scaled so that their powers sum to the variance of the mean."""
        scale = np.sqrt(self._shares() / max(1, len(self.means) - 1))
        return np.asarray((self.means - self.mean()) * scale[:, None, None, None])

    def _shares(self) -> Floats:
        return _group_sizes(self.frames) / self.frames


class InterleavedAverager:
    """Adds each frame to the next of a fixed number of groups."""

    def __init__(self) -> None:
        self._sums: list[Complex] = []
        self._frames = 0

    def add(self, block: NDArray[np.complexfloating]) -> None:
        for frame in block:
            if self._frames < _GROUPS:
                self._sums.append(frame.astype(np.complex128))
            else:
                self._sums[self._frames % _GROUPS] += frame
            self._frames += 1

    def groups(self) -> GroupMeans:
        sizes = _group_sizes(self._frames)
        return GroupMeans(np.array(self._sums) / sizes[:, None, None, None], self._frames)


def interleaved_average(blocks: Iterable[NDArray[np.complexfloating]]) -> GroupMeans:
    """Average all the frames of these blocks."""
    averager = InterleavedAverager()
    for block in blocks:
        averager.add(block)
    return averager.groups()


def _group_sizes(frames: int) -> NDArray[np.int64]:
    return (frames - np.arange(min(frames, _GROUPS)) - 1) // _GROUPS + 1
