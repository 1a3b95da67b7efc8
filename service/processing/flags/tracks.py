"""Flags the dwells in which a target's track contradicts its Doppler velocity.

:mod:`sinclair.dsp.doppler.tracks` makes the judgement. This module remembers the targets of the
last few dwells for it. If a stream has skipped those dwells, or a part of a file starts after them,
their targets are found again from the frames that the batch has before it. So a row's verdict does
not depend on how the frames were cut up.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ....dsp import Targets
from ....dsp.capabilities import DopplerProcessor
from ....dsp.diagnostics import Diagnostic
from ....dsp.doppler.tracks import EARLIER_DWELLS, MOST_TRACKED, Sightings, TrackCheck
from ....dsp.radars.field_checks import PAUSE_RATIO
from ...core.frames import RawBlock
from ..batch import Batch
from ..chain import Chain
from ..range_response import RangeResponse

TRACK_CONTRADICTS = Diagnostic(
    "track_contradicts_velocity",
    "A target's range changes from dwell to dwell at another rate than its Doppler velocity gives, "
    "so that velocity is folded and its matrix may be wrong: use track_velocity_m_s, or raise the "
    "frame rate",
)


class TrackFlagger:
    """Follows the targets of one product, which ``find`` gives for any batch."""

    def __init__(self, chain: Chain, find: Callable[[Batch], Targets]) -> None:
        axis_m_s = -float(cast(DopplerProcessor, chain.processor).velocity_m_s[0])
        self._check = TrackCheck(RangeResponse.of(chain).cell_m, axis_m_s)
        self._find, self._period_s = find, chain.description.frame_period_s
        self._seen: dict[int, Sightings] = {}
        """The targets of the latest dwells, under the number of each one's first frame."""
        self._next_frame: int | None = None

    def track_velocities(self, batch: Batch, found: Targets) -> NDArray[np.float64]:
        """Return ``[row, target]``: the track's velocity where it contradicts the Doppler one."""
        if not batch.before or batch.raw.sequence != self._next_frame:
            self._seen = {}
        dwells = [
            block.cut(start, start + batch.average)
            for block in (*_ends(batch), batch.raw)
            for start in range(0, len(block), batch.average)
        ]
        velocities = np.full(found.range_m.shape, np.nan)
        for row, place in enumerate(range(len(dwells) - len(batch), len(dwells))):
            now = self._seen[dwells[place].sequence] = _sightings(found, row)
            if self._check.doubtful(now).any():
                recent = dwells[max(place - EARLIER_DWELLS, 0) : place + 1]
                if earlier := self._earlier(recent, batch.chain):
                    velocities[row, :MOST_TRACKED] = self._check.contradictions(now, earlier)
        self._seen = dict(sorted(self._seen.items())[-EARLIER_DWELLS:])
        self._next_frame = batch.raw.end
        return velocities

    def _earlier(self, dwells: list[RawBlock], chain: Chain) -> list[tuple[float, Sightings]]:
        """Return the age and the targets of the dwells before the last, oldest first.

        They reach back only while the antenna stood still, and while the time between them is
        known.
        """
        earlier: list[tuple[float, Sightings]] = []
        age_s, later = 0.0, dwells[-1]
        for dwell in reversed(dwells[:-1]):
            between_s = len(dwell) * self._period_s
            if later.after_pause:  # then only the frames' own times can show how long it lasted
                timed_s = (later.time_ns[0] - dwell.time_ns[0]) / 1e9
                between_s = timed_s if timed_s > PAUSE_RATIO * between_s else np.nan
            turned = later.pointing_rad is not None and dwell.turned_from(later.pointing_rad[0])
            if turned or np.isnan(between_s):
                break
            # A dwell's ranges are those of its middle.
            age_s += between_s + (len(later) - len(dwell)) / 2 * self._period_s
            if dwell.sequence not in self._seen:
                self._seen[dwell.sequence] = _sightings(self._find(Batch(dwell, chain)), 0)
            earlier.insert(0, (age_s, self._seen[dwell.sequence]))
            later = dwell
        return earlier


def _ends(batch: Batch) -> list[RawBlock]:
    """Return the last few dwells of each block before the batch. Each block starts with a dwell."""
    counts = (math.ceil(len(block) / batch.average) for block in batch.before)
    starts = (max(count - EARLIER_DWELLS, 0) * batch.average for count in counts)
    return [block.cut(start) for block, start in zip(batch.before, starts, strict=True)]


def _sightings(found: Targets, row: int) -> Sightings:
    columns = found.range_m, found.velocity_m_s, found.snr, found.folds
    return Sightings(*(column[row, :MOST_TRACKED] for column in columns))
