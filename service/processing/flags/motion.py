"""Flags the rows in which a target moves, outside Doppler mode.

H and V are measured one after the other, so a moving target's phase turns between them. That spoils
the phases of its matrix, and a coherent average loses its power. The turn from frame to frame is
found by pulse pairs over each frame and the few before it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.capabilities import element_spread_s
from ....dsp.diagnostics import Diagnostic
from ....dsp.doppler.pulse_pair_phase import steady_doppler_rad
from ....dsp.estimators.moments import planar
from ....dsp.kernels.history import FrameHistory
from ..batch import Batch, Stage
from ..chain import Chain
from ..elements import measured_by
from ..look_back import LookBackFlagger
from ..stages import FrameProfiles, LeadProfiles, RowProfiles, frame_profiles

# A phase error of 3° between hh and vv leaks tan²(1.5°), or -32 dB, of odd bounce into even.
_HARMLESS_PHASE_RAD = math.radians(3)
# A turn of 0.5 rad over a whole coherent average loses 0.1 dB.
_HARMLESS_SMEAR_RAD = 0.5
# The frames of a long average are judged this many at a time, to bound the memory.
_FRAMES_AT_ONCE = 256
# An average is flagged if this share of its frames is. The share is a chosen one: jitter passes
# for a slow turn now and then, so one flagged frame is not enough.
_LEAST_MOVING_SHARE = 1 / 4

_MOVES = Diagnostic(
    "target_moves",
    "A target moves while the elements are measured, which spoils the phases between them, the "
    "removal of cross-talk and any coherent average: use Doppler mode (doppler, with an average "
    "of 8 or more)",
)
_MOVES_UNTIMED = _MOVES.reworded(
    f"{_MOVES}. The radar's description does not say how long after H the V pulse comes, so the "
    "worst is assumed: state pulse_interval_s (an analyser's sweep_s), and the true frame_rate_hz"
)
_FOLDED = Diagnostic(
    "velocity_folded",
    "An echo moves near or past the unambiguous velocity, so its velocity may be rough or folded "
    "and its matrix wrong: raise the frame rate; for a point, lengthen the dwell with average; "
    "for rain, use weather",
)
_SMEARED = Diagnostic(
    "average_smeared",
    "A target moves during the coherent average, which loses its power: lower average, or use "
    "matrices or targets in Doppler mode",
)
_UNCOMPENSATED = Diagnostic(
    "motion_uncompensated",
    "A target moves, and Doppler mode cannot take that out of a result against frequency: use "
    "matrices, point or targets",
)


def harmful_turn_rad(chain: Chain, frames: int = 1) -> float | None:
    """Return the turn per frame that spoils a matrix, or a coherent average of ``frames``.

    Returns None if no turn that can be measured is harmful, or if the radar keeps no phase.
    """
    spread = _element_spread(chain)
    turn_rad = _HARMLESS_PHASE_RAD / spread if spread else math.inf
    if frames > 1:
        turn_rad = min(turn_rad, _HARMLESS_SMEAR_RAD / frames)
    return turn_rad if turn_rad < math.pi and chain.description.radar.keeps_phase else None


def moving_warning(chain: Chain, flagged_here: bool) -> Diagnostic:
    """Return the warning for a row that a :class:`MotionFlagger`, or else ``dsp``, has flagged."""
    if chain.setup.processing.doppler:
        return _UNCOMPENSATED if flagged_here else _FOLDED
    if harmful_turn_rad(chain) is None:
        return _SMEARED
    return _MOVES if chain.description.radar.element_times_known else _MOVES_UNTIMED


def _element_spread(chain: Chain) -> float:
    """Return the time from the first element to the last, as a share of the frame period."""
    radar, spread_s = chain.description.radar, element_spread_s(chain.description.radar)
    if spread_s and not radar.element_times_known:
        return 0.5  # the worst case: V comes halfway to the next frame
    return spread_s / chain.description.frame_period_s


class SpanSource(NamedTuple):
    """Where a flagger finds ``[frame, element, cell]`` of its span, when each row is one frame."""

    stage: Stage[object]
    of_batch: Callable[[Batch], NDArray[np.complex64]]
    of_lead: Callable[[Batch], NDArray[np.complex64]]
    """Gives the span of the few frames before the batch."""


class MotionFlagger(LookBackFlagger):
    """Looks for a turn of more than ``turn_rad`` from frame to frame, in one product's cells."""

    def __init__(
        self,
        chain: Chain,
        cells: slice,
        turn_rad: float,
        looks_back: bool,
        source: SpanSource | None = None,
    ) -> None:
        self._chain, self._cells, self._turn_rad = chain, cells, turn_rad
        self._source = source if source and chain.rows_are_frames else _profile_source(chain, cells)
        self.stage = self._source.stage if chain.rows_are_frames else FrameProfiles(chain)
        self._measured = measured_by(chain.description.radar)
        passed = chain.passed(chain.processor.range_m[cells])
        self._gate = None if passed.all() else passed
        # The history holds four elements, with a real and an imaginary part in each cell.
        super().__init__(FrameHistory(4, 2 * len(passed)), looks_back)

    @classmethod
    def if_needed(
        cls,
        chain: Chain,
        cells: slice,
        looks_back: bool,
        *,
        coherent: bool = True,
        against_frequency: bool = False,
        source: SpanSource | None = None,
    ) -> MotionFlagger | None:
        """Return a flagger for these cells, or None if motion cannot harm the product.

        A ``coherent`` product's averages keep only what stands still. Doppler mode takes the
        motion out of a product, unless that product is ``against_frequency``.
        """
        processing = chain.setup.processing
        if processing.doppler and not against_frequency:
            return None
        turn_rad = harmful_turn_rad(chain, processing.average if coherent else 1)
        return None if turn_rad is None else cls(chain, cells, turn_rad, looks_back, source)

    def moving(self, batch: Batch) -> NDArray[np.bool_] | None:
        """Return ``[row]``: the rows in which a target moves. None stands for none of them."""
        self._catch_up(batch)
        if self._chain.rows_are_frames:
            found = self._judge(self._source.of_batch(batch))
            return found if np.count_nonzero(found) else None
        found = np.empty(len(batch.raw), bool)
        for start in range(0, len(found), _FRAMES_AT_ONCE):
            frames = slice(start, start + _FRAMES_AT_ONCE)
            values = frame_profiles(batch, self._chain, frames).values
            found[frames] = self._judge(values[:, :, self._cells])
        counts = np.add.reduceat(found, np.arange(0, len(found), batch.average), dtype=int)
        return np.asarray(counts >= _LEAST_MOVING_SHARE * batch.average)

    def _remember_lead(self, batch: Batch) -> None:
        self._judge(self._source.of_lead(batch))

    def _judge(self, values: NDArray[np.complex64]) -> NDArray[np.bool_]:
        """Return which of these frames turn too fast, and add them to the history."""
        values = np.ascontiguousarray(values if self._gate is None else values * self._gate)
        remembered = self._history.advance(len(values))
        turn_rad = steady_doppler_rad(
            self._history.rows, remembered, values.view(np.float32), self._measured
        )
        return turn_rad > self._turn_rad


def _profile_source(chain: Chain, cells: slice) -> SpanSource:
    """Return the usual source of a span, which is the chain's range profiles."""
    profiles, lead = RowProfiles.of(chain, cells), LeadProfiles(chain)
    return SpanSource(
        profiles,
        lambda batch: planar(batch.get(profiles).matrices),
        lambda batch: batch.get(lead).values[:, :, cells],
    )
