"""A capture: raw frames that are taken aside from a live radar, for a background or a target.

``Intake.capture`` makes one for an operator's request. The radar goes on processing and recording
the same frames as usual.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterator

from ..core.errors import ConflictError
from ..core.frames import RawBlock

# The most bytes of samples that may wait for the request to take them, a chosen bound on memory.
_MOST_WAITING_BYTES = 64 << 20
# A capture fails if no frame comes for this long, plus two frame periods for a slow radar. It is a
# chosen value, the same as the default for the alarm about a silent source.
_SILENCE_S = 10.0


class FrameCapture:
    """A queue of the next ``frames`` raw frames, which iterates over their blocks.

    The intake offers blocks on the radar's thread, and the operator's request iterates on a worker
    thread. ``_changed`` protects the queue, its counts and the cancellation.
    """

    def __init__(self, frames: int, frame_period_s: float) -> None:
        self._frames = frames
        self._missing = frames
        self._patience_s = _SILENCE_S + 2 * frame_period_s
        self._blocks: deque[RawBlock] = deque()
        self._bytes = 0
        self._cancelled = False
        self._changed = threading.Condition()

    def offer(self, block: RawBlock) -> None:
        """Queue as much of the block as is still missing. This never waits for the request."""
        with self._changed:
            # A target stands still, so blocks that find the queue full can be skipped.
            if self._missing and self._bytes < _MOST_WAITING_BYTES:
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
        """Yield the blocks. Raise ``ConflictError`` if the radar falls silent or stops first."""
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
