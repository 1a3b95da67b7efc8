"""Bursts in results of one frame, which have no average to leave them out of."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...dsp.statistics.bursts import recent
from ...dsp.statistics.motion import HISTORY
from ..pipeline import Batch, Chain
from ..pipeline.output import FAULTS

HOLDS_BURST = (
    "Some rows hold a burst of interference, or a long target that has just appeared, and are "
    "flagged. An average of 4 or more, or an averaged product, leaves bursts out"
)
# So few frames give their usual level only roughly.
_CAUTION = np.float32(1.5)


class BurstWatch:
    """Judges each frame by the few before it, which a batch has whatever its size.

    Unless it ``looks_back``, it begins with its first frame, as a stream does.
    """

    def __init__(self, chain: Chain, calibrated: bool, looks_back: bool) -> None:
        self._calibrated, self._looks_back = calibrated, looks_back
        self._bands = chain.bands(calibrated)
        self._end = -1
        self._held = self._none = np.zeros((0, 4, len(self._bands.edges) - 1), np.float32)

    def struck(self, batch: Batch) -> NDArray[np.bool_]:
        """``[row]``."""
        raw, before, bands = batch.raw, batch.before, self._bands
        if before is None or not (self._looks_back or self._end >= 0):
            self._held = self._none
        elif self._end != raw.sequence:
            self._held = bands.powers(batch.lead_in(self._calibrated))
        values, flags = batch.singles(0, len(raw), self._calibrated)
        power = batch.kept(("bands", self._calibrated), lambda: bands.powers(values))
        series = np.concatenate([self._held, power])
        self._held, self._end = series[-HISTORY:], raw.end
        usual = recent(series, HISTORY)[-len(raw) :] * _CAUTION
        found = bands.bursts(values, power, usual, raw.pointing_rad is not None)
        rows = np.arange(0, len(raw), batch.chain.setup.processing.average)
        return np.asarray(np.logical_or.reduceat(found & ((flags & FAULTS) == 0), rows))
