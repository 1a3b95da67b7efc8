"""Raw frames on disk: what the way in gives the pipeline."""

from __future__ import annotations

import bisect
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ...dsp.results import Quality
from ..core.description import Description
from ..core.frames import RawBlock
from ..core.setup import Setup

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
    warnings: tuple[Diagnostic, ...] = ()
    """What the user should hear though the file opens, such as a last frame cut short."""
    _warnings_of_some_frames: frozenset[Diagnostic] = frozenset()
    """Those of ``warnings`` that :meth:`_read` itself puts on the blocks that they hold for."""
    channel_sources: tuple[tuple[str, str], ...] = ()
    """(the radar's channel, the input that became it), where there was a choice."""
    level_db: float = 0.0
    """The receiver's gain as the file states it."""
    pauses: Sequence[int] = ()
    """The index of each frame that follows a pause, in order. No dwell reaches back across one."""
    frame_period_s: float | None = None
    """From one frame to the next between pauses, where the file shows it."""
    own_times: bool = False
    """Whether the frames' times come from a clock in the file."""

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable code of each of the ``warnings``, in the same order."""
        return tuple(warning.code for warning in self.warnings)

    def read(self, start: int, stop: int) -> RawBlock:
        """Return frames ``start:stop``, counted from the file's first frame.

        The block is shorter if a gap lies between them. It carries the recording's ``simulated``
        mark, and those of its ``warnings`` that hold for these frames.
        """
        block = self._read(start, stop)
        if not (self.simulated or self.warnings or block.warnings):
            return block
        some = self._warnings_of_some_frames
        warnings = tuple(one for one in self.warnings if one not in some or one in block.warnings)
        return dataclasses.replace(block, simulated=self.simulated, warnings=warnings)

    @abstractmethod
    def _read(self, start: int, stop: int) -> RawBlock:
        """Return the samples, numbers, times and flags of the frames that :meth:`read` gives."""

    def blocks(
        self, start: int = 0, stop: int | None = None, size: int | None = None
    ) -> Iterator[RawBlock]:
        """Yield frames ``start:stop`` in blocks of at most ``size`` frames, cut at each pause."""
        stop = self.frames if stop is None else min(stop, self.frames)
        size = size or max(1, BLOCK_BYTES // self.frame_bytes)
        while start < stop:
            passed = bisect.bisect_right(self.pauses, start)
            pause = self.pauses[passed] if passed < len(self.pauses) else stop
            block = self.read(start, min(start + size, stop, pause))
            if passed and self.pauses[passed - 1] == start:
                block = dataclasses.replace(block, after_pause=True)
            start += len(block)
            yield block

    def timed(self, description: Description) -> Description:
        """With the frame rate that the file shows, unless the description states one."""
        period_s = self.frame_period_s
        if period_s is None or description.frame_rate_hz is not None:
            return description
        if abs(period_s / description.frame_period_s - 1) < 1e-4:
            return description
        return description.model_copy(update={"frame_rate_hz": 1 / period_s})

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
