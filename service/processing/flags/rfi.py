"""Flags the rows that hold RFI, for products whose average is too short to leave it out.

Each frame's zone powers are compared with those of the few frames before it. The verdict on a frame
therefore does not depend on how the frames were cut into batches.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.rfi import RecentScreen
from ....dsp.results import FAULTS
from ..batch import Batch
from ..chain import Chain
from ..look_back import LookBackFlagger
from ..stages import LeadProfiles, ZonePowers, chosen_frame_profiles

RFI_IN_ROW = Diagnostic(
    "rfi_in_row",
    "Some rows hold a burst of interference, or a long target that has just appeared, and are "
    "flagged. An average of 4 or more, or an averaged product, leaves bursts out",
)


class RfiFlagger(LookBackFlagger):
    """Puts one product's frames through a :class:`RecentScreen`."""

    def __init__(self, chain: Chain, looks_back: bool) -> None:
        self._chain, self._screen = chain, RecentScreen(chain.rfi)
        super().__init__(self._screen.history, looks_back)
        self.stage = ZonePowers(chain)

    @classmethod
    def if_needed(cls, chain: Chain, looks_back: bool) -> RfiFlagger | None:
        """Return a flagger, or None if RFI is dealt with elsewhere or cannot be looked for."""
        processing = chain.setup.processing
        wanted = chain.drops_rfi and not processing.doppler and not chain.screens_averages
        return cls(chain, looks_back) if wanted else None

    def rows_with_rfi(self, batch: Batch) -> NDArray[np.bool_] | None:
        """Return ``[row]``: which rows hold a frame with RFI. None stands for none of them."""
        self._catch_up(batch)
        power = batch.get(self.stage)
        turning = batch.raw.pointing_rad is not None  # an antenna that reports angles may turn
        frames, usual = self._screen.suspects(power, turning)
        if not len(frames):
            return None
        values, flags = chosen_frame_profiles(batch, self._chain, frames)
        found = self._screen.hits(values, power[frames], usual, turning) & ((flags & FAULTS) == 0)
        rows_with_rfi = np.zeros(len(batch), bool)
        rows_with_rfi[frames[found] // batch.average] = True
        return rows_with_rfi

    def _remember_lead(self, batch: Batch) -> None:
        lead = batch.get(LeadProfiles(self._chain)).values
        self._screen.suspects(self._chain.zones.powers(lead), turning=False)
