"""Raw frames on their way from a source or a file to the pipeline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STILL_RAD = 1e-3


@dataclass(frozen=True, eq=False)
class RawBlock:
    """Consecutive raw frames. Nobody writes to the arrays once the block is made."""

    samples: NDArray[Any]
    """``[frame, *radar.frame_shape]``, as the digitiser gave them."""
    sequence: int
    """The number of the first frame. A jump between blocks means that frames were lost."""
    time_ns: NDArray[np.int64]
    """``[frame]``, since the Unix epoch; since the first frame where a file has no date."""
    pointing_rad: NDArray[np.float64] | None = None
    """``[frame, (azimuth, elevation)]`` of a scanning antenna."""
    flags: NDArray[np.uint8] | None = None
    """``[frame]`` of quality bits that only the reader could see, such as a scope's clipping."""
    after_pause: bool = False
    """Whether the radar paused before the first frame, so that no dwell may reach back."""

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def end(self) -> int:
        """The number that the next frame has if none is lost."""
        return self.sequence + len(self)

    @property
    def turning(self) -> bool:
        """Whether the antenna turns during these frames."""
        return self.pointing_rad is not None and self.turned_from(self.pointing_rad[0])

    def turned_from(self, pointing_rad: NDArray[np.float64] | None) -> bool:
        if self.pointing_rad is None or pointing_rad is None:
            return False
        return bool(np.any(np.abs(self.pointing_rad - pointing_rad) > _STILL_RAD))

    def cut(self, start: int, stop: int | None = None) -> RawBlock:
        """Frames ``start:stop`` of this block, as views."""
        return RawBlock(
            self.samples[start:stop],
            self.sequence + start,
            self.time_ns[start:stop],
            None if self.pointing_rad is None else self.pointing_rad[start:stop],
            None if self.flags is None else self.flags[start:stop],
            self.after_pause and start == 0,
        )


def join(blocks: Sequence[RawBlock]) -> RawBlock:
    """The blocks as one, numbered on from the first's sequence."""
    if len(blocks) == 1:
        return blocks[0]
    pointings = [block.pointing_rad for block in blocks if block.pointing_rad is not None]
    flags = [np.zeros(len(b), np.uint8) if b.flags is None else b.flags for b in blocks]
    return RawBlock(
        _end_to_end([block.samples for block in blocks]),
        blocks[0].sequence,
        np.concatenate([block.time_ns for block in blocks]),
        np.concatenate(pointings) if len(pointings) == len(blocks) else None,
        np.concatenate(flags) if any(block.flags is not None for block in blocks) else None,
        blocks[0].after_pause,
    )


def _end_to_end(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Without a copy, if they lie so in one array."""
    first, whole = parts[0], parts[0].base
    if isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
        like = whole.dtype, whole.shape[1:], True
        alike = all((p.dtype, p.shape[1:], p.flags.c_contiguous) == like for p in parts)
        if alike and first.size and all(part.base is whole for part in parts):
            places = [part.ctypes.data - whole.ctypes.data for part in parts]
            start, odd = divmod(places[0], first[0].nbytes)
            if not odd and np.diff(places).tolist() == [part.nbytes for part in parts[:-1]]:
                return whole[start : start + sum(map(len, parts))]
    return np.concatenate(parts)
