"""A stretch of the live raw stream, taken aside for a background or a calibration target."""

from __future__ import annotations

import dataclasses
import threading

from ..errors import ConflictError
from ..frames import RawBlock

MOST_SAMPLES = 1 << 26
SILENCE_S = 10.0


class Capture:
    """The intake thread offers blocks; the operator's request waits for them."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._missing = frames
        self._blocks: list[RawBlock] = []
        self._settled = False
        self._cancelled = False
        self._changed = threading.Condition()

    def offer(self, block: RawBlock) -> None:
        with self._changed:
            # The first block was under way before the request, so it may show the last target.
            if self._settled and self._missing:
                block = block.cut(0, self._missing)
                self._blocks.append(dataclasses.replace(block, samples=block.samples.copy()))
                self._missing -= len(block)
            self._settled = True
            self._changed.notify_all()

    def cancel(self) -> None:
        with self._changed:
            self._cancelled = True
            self._changed.notify_all()

    def result(self, frame_period_s: float) -> list[RawBlock]:
        patience_s = SILENCE_S + 2 * frame_period_s
        with self._changed:
            while self._missing:
                if self._cancelled or not self._changed.wait(patience_s):
                    raise ConflictError(
                        f"the radar gave {self._frames - self._missing} of {self._frames} frames "
                        "and then no more; nothing was changed"
                    )
            return self._blocks
