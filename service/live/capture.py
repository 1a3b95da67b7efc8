"""A stretch of the live raw stream, taken aside for a background or a calibration target."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterator

from ..core.errors import ConflictError
from ..core.frames import RawBlock

_WAITING_BYTES = 64 << 20
_SILENCE_S = 10.0


class FrameCapture:
    """The intake thread offers blocks; the operator's request iterates over them."""

    def __init__(self, frames: int, frame_period_s: float) -> None:
        self._frames = frames
        self._missing = frames
        self._patience_s = _SILENCE_S + 2 * frame_period_s
        self._blocks: deque[RawBlock] = deque()
        self._bytes = 0
        self._cancelled = False
        self._changed = threading.Condition()

    def offer(self, block: RawBlock) -> None:
        with self._changed:
            # A target stands still, so frames that come too fast can be passed over.
            if self._missing and self._bytes < _WAITING_BYTES:
                block = block.cut(0, self._missing)
                self._blocks.append(block)
                self._bytes += block.samples.nbytes
                self._missing -= len(block)
                self._changed.notify_all()

    def cancel(self) -> None:
        with self._changed:
            self._cancelled = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[RawBlock]:
        while True:
            with self._changed:
                if not self._blocks and not self._missing:
                    return
                self._changed.wait_for(lambda: self._blocks or self._cancelled, self._patience_s)
                if not self._blocks:
                    raise ConflictError(
                        f"the radar gave {self._frames - self._missing} of {self._frames} frames "
                        "and then no more; nothing was changed"
                    )
                block = self._blocks.popleft()
                self._bytes -= block.samples.nbytes
            yield block
