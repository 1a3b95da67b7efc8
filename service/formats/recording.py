"""Raw frames on disk: what the way in gives the pipeline."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from ...dsp.results import Quality
from ..frames import RawBlock

if TYPE_CHECKING:
    from ..setup import Setup

BLOCK_BYTES = 4 << 20


class Recording(ABC):
    """Raw frames on disk, read a piece at a time so that memory stays constant."""

    paths: tuple[Path, ...]
    """Every file that it reads, so that no output replaces one."""
    frames: int
    frame_bytes: int
    simulated: bool = False
    setups: tuple[tuple[int, Setup], ...] = ()
    """(frame index, what processed it and the following frames live), if the file says."""
    warnings: tuple[str, ...] = ()
    """What the user should hear though the file opens, such as a last frame cut short."""

    @abstractmethod
    def read(self, start: int, stop: int) -> RawBlock:
        """Frames ``start:stop``, counted from the file's first; fewer if a gap lies between."""

    def blocks(
        self, start: int = 0, stop: int | None = None, size: int | None = None
    ) -> Iterator[RawBlock]:
        """Frames ``start:stop`` in blocks of at most ``size`` frames."""
        stop = self.frames if stop is None else min(stop, self.frames)
        size = size or max(1, BLOCK_BYTES // self.frame_bytes)
        while start < stop:
            block = self.read(start, min(start + size, stop))
            start += len(block)
            yield block

    def close(self) -> None:  # noqa: B027 (most readers hold nothing open)
        """Release the files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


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
