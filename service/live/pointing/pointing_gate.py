"""Lets a source's frames through only while the antenna stands still, and gives them its pointing.

The gate stands between the source and the radar's intake. The positioner opens it when the antenna
has settled, and closes it before each move. During a programme the gate also counts off the frames
that each pointing needs.

Frames that the gate holds back were never wanted, so they must not count as lost. The gate
therefore numbers the frames anew. Only the source's own losses leave gaps in the new numbers.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time

import numpy as np

from ...core.frames import RawBlock
from ...sources.base import Source
from ...sources.instruments.rotator import Pointing


class PointingGate:
    """Passes the frames that were taken since it was opened. It starts closed.

    The radar's reading thread calls :meth:`read`, and the positioner calls all else. ``_lock``
    protects whether the gate is open and what it expects, so that a block meets one state of both.
    """

    def __init__(self, source: Source) -> None:
        self.frames_left: int | None = None
        """How many more frames may pass, or None if there is no limit."""
        self._source, self._lock = source, threading.Lock()
        self._opened_ns: int | None = None
        """The Unix time at which the gate was opened, or None while it is closed."""
        self._pointing: Pointing | None = None
        self._restarts = self._ends_average = False
        self._source_next: int | None = None
        """The source's own number for the frame that should come next."""
        self._next_sequence = 0
        source.resting = True

    def expect_frames(self, count: int | None, restarts: bool, ends_average: bool = False) -> None:
        """Pass the next ``count`` frames, or with None all of them, whenever the gate is open.

        With ``restarts``, no average joins these frames to earlier ones. With ``ends_average``,
        the open average ends at the last of them.
        """
        with self._lock:
            self.frames_left = count
            self._restarts = self._restarts or restarts
            self._ends_average = ends_average

    def open(self, pointing: Pointing | None) -> None:
        """Pass the frames that are taken from now on. ``pointing`` is None if it is unknown."""
        self.aim(pointing)
        with self._lock:
            self._source.discard_acquisition()
            self._opened_ns = time.time_ns()
            self._source.resting = self.frames_left == 0

    def aim(self, pointing: Pointing | None) -> None:
        """Set the pointing that frames get, in degrees. A simulated antenna is turned to it too."""
        if pointing is not None and self._source.simulator is not None:
            self._source.simulator.aim(*map(math.radians, pointing))
        self._pointing = pointing

    def close(self) -> None:
        """Hold all frames back, and tell the source that it may rest."""
        with self._lock:
            self._opened_ns = None
            self._source.resting = True

    def read(self, timeout_s: float) -> RawBlock | None:
        """Read a block from the source, and return the part that may pass, or None if none may."""
        source = self._source
        if (block := source.read(timeout_s)) is None:
            return None
        # The count is negative if the source has started its numbers again.
        lost = 0 if self._source_next is None else block.sequence - self._source_next
        self._source_next = block.end
        cues = block.cues
        # If a sender's clock is fast, shift the times back: no frame was taken after it arrived.
        taken_ns = block.time_ns - max(0, int(block.time_ns[-1]) - time.time_ns())
        with self._lock:
            if self._opened_ns is None:
                return None
            first = int(np.searchsorted(taken_ns, self._opened_ns))
            left = self.frames_left
            block = block.cut(first, None if left is None else first + left)
            if not len(block):
                return None
            if left is not None:
                self.frames_left = left - len(block)
                source.resting = not self.frames_left
            cues = cues._replace(
                restarts=cues.restarts or self._restarts or lost < 0,
                ends_average=cues.ends_average or (self._ends_average and self.frames_left == 0),
            )
            sequence = self._next_sequence + max(0, lost)
            self._next_sequence = sequence + len(block)
            self._restarts = False
            pointing = self._pointing
        pointing_rad = None if pointing is None else np.tile(np.radians(pointing), (len(block), 1))
        return dataclasses.replace(block, sequence=sequence, pointing_rad=pointing_rad, cues=cues)
