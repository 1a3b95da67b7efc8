"""Lets a source's frames through while the antenna stands still, and gives them its pointing."""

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
    """Frames that it holds back were never wanted, so they get no number and are not lost."""

    def __init__(self, source: Source) -> None:
        self.frames_left: int | None = None
        """None if there is no end to them."""
        self._source, self._lock = source, threading.Lock()
        self._since_ns: int | None = None
        self._pointing: Pointing | None = None
        self._afresh = self._last = False
        self._theirs: int | None = None
        self._ours = 0
        source.resting = True

    def expect(self, frames: int | None, afresh: bool, last: bool = False) -> None:
        """No average reaches back from them if ``afresh``, nor on from them if ``last``."""
        with self._lock:
            self.frames_left, self._afresh = frames, self._afresh or afresh
            self._last = last

    def open(self, pointing: Pointing | None) -> None:
        self.aim(pointing)
        with self._lock:
            self._source.discard_acquisition()
            self._since_ns, self._source.resting = time.time_ns(), self.frames_left == 0

    def aim(self, pointing: Pointing | None) -> None:
        if pointing is not None and self._source.simulator is not None:
            self._source.simulator.aim(*map(math.radians, pointing))
        self._pointing = pointing

    def close(self) -> None:
        with self._lock:
            self._since_ns, self._source.resting = None, True

    def read(self, timeout_s: float) -> RawBlock | None:
        source = self._source
        if (block := source.read(timeout_s)) is None:
            return None
        lost = 0 if self._theirs is None else block.sequence - self._theirs
        self._theirs, cues = block.end, block.cues
        # No frame was taken after it came, whatever a sender's fast clock says.
        taken_ns = block.time_ns - max(0, int(block.time_ns[-1]) - time.time_ns())
        with self._lock:
            if self._since_ns is None:
                return None
            first = int(np.searchsorted(taken_ns, self._since_ns))
            left = self.frames_left
            if not len(block := block.cut(first, None if left is None else first + left)):
                return None
            if left is not None:
                self.frames_left = left - len(block)
                source.resting = not self.frames_left
            cues = cues._replace(
                restarts=cues.restarts or self._afresh or lost < 0,
                ends_average=cues.ends_average or (self._last and self.frames_left == 0),
            )
            sequence = self._ours + max(0, lost)
            self._ours, self._afresh = sequence + len(block), False
            pointing = self._pointing
        pointing_rad = None if pointing is None else np.tile(np.radians(pointing), (len(block), 1))
        return dataclasses.replace(block, sequence=sequence, pointing_rad=pointing_rad, cues=cues)
