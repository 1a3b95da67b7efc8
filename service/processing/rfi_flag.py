"""Bursts in results of one frame, which have no average to leave them out of."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...dsp.doppler.pulse_pair_phase import HISTORY
from ...dsp.estimators.rfi import UNHELD, suspects
from . import Batch, Chain
from .output import FAULTS

HOLDS_BURST = (
    "Some rows hold a burst of interference, or a long target that has just appeared, and are "
    "flagged. An average of 4 or more, or an averaged product, leaves bursts out"
)
# So few frames give their usual level only roughly.
_CAUTION = np.float32(1.5)


class RfiFlagger:
    """Judges each frame by the few before it, which a batch has whatever its size.

    Unless it ``looks_back``, it begins with its first frame, as a stream does.
    """

    def __init__(self, chain: Chain, calibrated: bool, looks_back: bool) -> None:
        self._calibrated, self._looks_back = calibrated, looks_back
        self._bands = chain.bands(calibrated)
        self._end = -1
        self._held = np.empty((HISTORY, 4, len(self._bands.edges) - 1), np.float32)
        # Compiled now, or the first burst would stall the radar.
        self._bands.spread(np.zeros((0, 4, 0), np.complex64), self._held, self._held, False)

    def struck(self, batch: Batch) -> NDArray[np.bool_] | None:
        """``[row]``, or None if no row is."""
        raw, bands, held = batch.raw, self._bands, self._held
        if not batch.before or not (self._looks_back or self._end >= 0):
            held[:] = UNHELD
        elif self._end != raw.sequence:
            lead = bands.powers(batch.lead_in(self._calibrated))
            held[: HISTORY - len(lead)], held[HISTORY - len(lead) :] = UNHELD, lead
        power, turning = batch.band_powers(self._calibrated), raw.pointing_rad is not None
        frames, limits = suspects(held, power, bands.rise * _CAUTION, bands.fewest(turning))
        self._end = raw.end
        if not len(frames):
            return None
        values, flags = batch.some_singles(frames, self._calibrated)
        found = bands.spread(values, power[frames], limits, turning) & ((flags & FAULTS) == 0)
        struck = np.zeros(len(batch), bool)
        struck[frames[found] // batch.chain.setup.processing.average] = True
        return struck
