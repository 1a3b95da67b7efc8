"""The base of the flaggers that judge each frame by the few frames before it."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ...dsp.kernels.history import FrameHistory
from .batch import Batch


class LookBackFlagger(ABC):
    """Follows one product's frames. Unless it ``looks_back``, it starts with no history."""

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
