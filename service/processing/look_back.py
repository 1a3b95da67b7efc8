"""The base of the flaggers for motion and for RFI, which judge a frame by the few before it.

A flagger keeps a short history of the frames that it has seen. A stream may skip batches, and a
file may be processed in parts, so that history can be out of date. The base class then rebuilds it
from the batch's lead, which holds the frames just before the batch.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from ...dsp.kernels.history import FrameHistory
from .batch import Batch


class LookBackFlagger(ABC):
    """Keeps the history of one product's frames in step with its batches.

    With ``looks_back``, even the first batch is judged by the frames before it, as a part of a file
    must be. Without it, the flagger starts with no history.
    """

    def __init__(self, history: FrameHistory, looks_back: bool) -> None:
        self._history, self._looks_back = history, looks_back
        self._next_frame: int | None = None

    def _catch_up(self, batch: Batch) -> None:
        """Make the history that of the frames just before the batch, even if they were skipped."""
        if not batch.before or (self._next_frame is None and not self._looks_back):
            self._history.forget()
        elif self._next_frame != batch.raw.sequence:
            self._history.forget()
            self._remember_lead(batch)
        self._next_frame = batch.raw.end

    @abstractmethod
    def _remember_lead(self, batch: Batch) -> None:
        """Add the few frames before the batch to the history."""
