"""Flags the rows that hold RFI, for products whose average is too short to leave it out.

Each frame's zone powers are compared with those of the few frames before it. The verdict on a frame
therefore does not depend on how the frames were cut into batches.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...dsp.diagnostics import Diagnostic
from ...dsp.doppler.pulse_pair_phase import HISTORY
from ...dsp.estimators.rfi import UNHELD, suspects
from ...dsp.results import FAULTS
from .batch import Batch
from .chain import Chain
from .stages import LeadProfiles, ZonePowers, chosen_frame_profiles

RFI_IN_ROW = Diagnostic(
    "rfi_in_row",
    "Some rows hold a burst of interference, or a long target that has just appeared, and are "
    "flagged. An average of 4 or more, or an averaged product, leaves bursts out",
)
# The threshold is raised by this factor, because so few frames give the usual level only roughly.
_SHORT_HISTORY_MARGIN = np.float32(1.5)


class RfiFlagger:
    """Follows one product's frames. Unless it ``looks_back``, it starts with no history."""

    def __init__(self, chain: Chain, looks_back: bool) -> None:
        self._chain, self._looks_back = chain, looks_back
        self.stage = ZonePowers(chain)
        self._next_frame: int | None = None
        self._history = np.empty((HISTORY, 4, len(chain.zones.edges) - 1), np.float32)
        # Compile the kernel now, or the first RFI would stall the radar.
        no_frames = np.zeros((0, 4, 0), np.complex64)
        chain.zones.spread(no_frames, self._history, self._history, False)

    @classmethod
    def if_needed(cls, chain: Chain, looks_back: bool) -> RfiFlagger | None:
        """Return a flagger, or None if RFI is dealt with elsewhere or cannot be looked for."""
        processing = chain.setup.processing
        wanted = processing.drop_bursts and not processing.doppler and not chain.screens_averages
        return cls(chain, looks_back) if wanted and chain.zones.screens else None

    def struck(self, batch: Batch) -> NDArray[np.bool_] | None:
        """Return ``[row]``: which rows hold a frame with RFI. None stands for none of them."""
        zones, turning = self._chain.zones, batch.raw.pointing_rad is not None
        self._catch_up(batch)
        power, rise = batch.get(self.stage), zones.rise * _SHORT_HISTORY_MARGIN
        frames, limits = suspects(self._history, power, rise, zones.fewest(turning))
        if not len(frames):
            return None
        values, flags = chosen_frame_profiles(batch, self._chain, frames)
        found = zones.spread(values, power[frames], limits, turning) & ((flags & FAULTS) == 0)
        struck = np.zeros(len(batch), bool)
        struck[frames[found] // batch.average] = True
        return struck

    def _catch_up(self, batch: Batch) -> None:
        """Make the history that of the frames just before the batch, even if they were skipped."""
        if not batch.before or (self._next_frame is None and not self._looks_back):
            self._history[:] = UNHELD
        elif self._next_frame != batch.raw.sequence:
            lead = self._chain.zones.powers(batch.get(LeadProfiles(self._chain)).values)
            self._history[: HISTORY - len(lead)] = UNHELD
            self._history[HISTORY - len(lead) :] = lead
        self._next_frame = batch.raw.end
