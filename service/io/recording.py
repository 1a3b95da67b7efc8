"""The interface through which the pipeline reads raw frames from a file.

``open_recording`` returns a :class:`Recording`. Each way of cutting frames has a subclass, which
sets the attributes and implements ``_read``. Offline processing, campaigns, replay and the watched
folder then take the frames as :class:`RawBlock` objects, whatever the file's format.
"""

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

# The default size of a block of frames. It is a chosen size, which trades Python's overhead for
# each block against memory.
BLOCK_BYTES = 4 << 20
# A file's frame period replaces the description's if the two differ by this fraction or more. It is
# a chosen tolerance: a smaller difference changes velocities by under 0.01 %.
_SAME_PERIOD = 1e-4


class Recording(ABC):
    """Raw frames on disk, read a piece at a time so that memory stays constant."""

    paths: tuple[Path, ...]
    """Every file that the recording reads, so that no output is written over one."""
    frames: int
    """The number of whole frames. Lost frames are not counted."""
    frame_bytes: int
    """About how much memory one frame takes, from which the default size of a block follows."""
    simulated: bool = False
    """Whether the samples come from a simulator."""
    setups: tuple[tuple[int, Setup], ...] = ()
    """The setups that were in force while recording, each with the index of its first frame."""
    warnings: tuple[Diagnostic, ...] = ()
    """Faults that did not stop the file from opening, such as a last frame that is cut short."""
    _warnings_of_some_frames: frozenset[Diagnostic] = frozenset()
    """The ``warnings`` that hold for some frames only. :meth:`_read` puts these on its blocks."""
    channel_sources: tuple[tuple[str, str], ...] = ()
    """Pairs of a radar's channel and the file's input that became it, where there was a choice."""
    level_db: float = 0.0
    """The receiver's gain as the file states it."""
    pauses: Sequence[int] = ()
    """The index of each frame that follows a pause, in order. No dwell reaches back across one."""
    pointing_changes: Sequence[int] = ()
    """The index of each frame at which the frames gain or lose their pointing."""
    frame_period_s: float | None = None
    """The time from one frame to the next between pauses, if the file shows it."""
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
        warnings = tuple(
            warning
            for warning in self.warnings
            if warning not in self._warnings_of_some_frames or warning in block.warnings
        )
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
            pauses_passed = bisect.bisect_right(self.pauses, start)
            next_pause = self.pauses[pauses_passed] if pauses_passed < len(self.pauses) else stop
            block = self.read(start, min(start + size, stop, next_pause))
            if pauses_passed and self.pauses[pauses_passed - 1] == start:
                block = dataclasses.replace(block, after_pause=True)
            start += len(block)
            yield block

    def timed(self, description: Description) -> Description:
        """Return the description with the file's frame rate, unless it states a rate itself."""
        period_s = self.frame_period_s
        if period_s is None or description.frame_rate_hz is not None:
            return description
        if abs(period_s / description.frame_period_s - 1) < _SAME_PERIOD:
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
    """Return a block of frames, with the CLIPPED flag on each frame that ``clipped[frame]`` marks.

    A reader has to report clipping itself once it has scaled the samples or joined I with Q,
    because the processor cannot see the digitiser's limits in such samples.
    """
    if clipped is None or not clipped.any():
        return RawBlock(samples, sequence, time_ns)
    return RawBlock(samples, sequence, time_ns, flags=clipped * np.uint8(Quality.CLIPPED))
