"""Raw frames on their way from a source or a file to the pipeline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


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

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def end(self) -> int:
        """The number that the next frame has if none is lost."""
        return self.sequence + len(self)

    def cut(self, start: int, stop: int | None = None) -> RawBlock:
        """Frames ``start:stop`` of this block, as views."""
        pointing = None if self.pointing_rad is None else self.pointing_rad[start:stop]
        return RawBlock(
            self.samples[start:stop], self.sequence + start, self.time_ns[start:stop], pointing
        )
