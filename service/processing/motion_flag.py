"""Targets that move between H and V, outside Doppler mode, which would take that out."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...dsp.capabilities import element_spread_s
from ...dsp.doppler.pulse_pair_phase import HISTORY, turns
from ..core.frames import RawBlock
from . import Batch, Chain
from .bands import planar
from .elements import measured_by

# Between hh and vv. It leaks -32 dB of odd bounce into even.
_HARMLESS_RAD = math.radians(3)
_HARMLESS_SMEAR_RAD = 0.5  # over a whole average, which then loses 0.1 dB
_AT_ONCE = 256

_MOVES = (
    "A target moves while the elements are measured, which spoils the phases between them, the "
    "removal of cross-talk and any coherent average: use Doppler mode (doppler, with an average "
    "of 8 or more)"
)
_FOLDED = (
    "An echo moves near or past the unambiguous velocity, so its velocity may be rough or folded "
    "and its matrix wrong: raise the frame rate; for a point, lengthen the dwell with average; "
    "for rain, use weather"
)
_UNTIMED = (
    ". The radar's description does not say how long after H the V pulse comes, so the worst is "
    "assumed: state pulse_interval_s (an analyser's sweep_s), and the true frame_rate_hz"
)
_SMEARS = (
    "A target moves during the coherent average, which loses its power: lower average, or use "
    "matrices or targets in Doppler mode"
)
_UNCOMPENSATED = (
    "A target moves, and Doppler mode cannot take that out of a result against frequency: use "
    "matrices, point or targets"
)


def _apart(chain: Chain) -> float:
    """The time from the first element to the last, in frames."""
    radar, period_s = chain.description.radar, chain.description.frame_period_s
    apart_s = element_spread_s(radar)
    return apart_s / period_s if radar.element_times_known or not apart_s else 0.5


def telling_turn_rad(chain: Chain, frames: int = 1) -> float | None:
    """The turn from frame to frame that spoils a matrix, or a coherent average of ``frames``.

    None if no turn that can show would.
    """
    turn_rad = _HARMLESS_RAD / _apart(chain) if _apart(chain) else math.inf
    if frames > 1:
        turn_rad = min(turn_rad, _HARMLESS_SMEAR_RAD / frames)
    return turn_rad if turn_rad < math.pi and chain.description.radar.keeps_phase else None


def moving_warning(chain: Chain, watched: bool) -> str:
    """Why a row is flagged: by the product, which ``watched`` for motion, or by Doppler mode."""
    if chain.setup.processing.doppler:
        return _UNCOMPENSATED if watched else _FOLDED
    if telling_turn_rad(chain) is None:
        return _SMEARS
    return _MOVES if chain.description.radar.element_times_known else _MOVES + _UNTIMED


class MotionFlagger:
    """Judges each frame with the few before it, which a batch has whatever its size.

    Unless it ``looks_back``, it begins with its first frame, as a stream does.
    """

    def __init__(
        self, chain: Chain, calibrated: bool, cells: slice, turn_rad: float, looks_back: bool
    ) -> None:
        self._looks_back = looks_back
        self._processor, self._calibrated = chain.single(calibrated), calibrated
        self._cells, self._turn_rad = cells, turn_rad
        self._measured = measured_by(chain.description.radar)
        passed = chain.passed(self._processor.range_m[cells])
        self._gate = None if passed.all() else passed
        self._end = -1
        self._held, self._have = np.zeros((HISTORY, 4, 2 * len(passed)), np.float32), 0

    def moving(
        self,
        batch: Batch,
        matrices: NDArray[np.complex64] | None,
        make: Callable[[RawBlock], NDArray[np.complex64]] | None,
    ) -> NDArray[np.bool_] | None:
        """``[row]``, or None if none is, given the span's ``matrices[row, cell]`` if at hand.

        If they are not the processor's own, ``make`` gives their like for other frames.
        """
        raw, before = batch.raw, batch.before
        average = batch.chain.setup.processing.average
        plain = self._processor is batch.chain.processor(self._calibrated)
        if not before or not (self._looks_back or self._end >= 0):
            self._have = 0
        elif self._end != raw.sequence and make and plain:
            self._recall(planar(make(batch.lead)))
        elif self._end != raw.sequence:
            self._recall(batch.lead_in(self._calibrated)[:, :, self._cells])
        self._end = raw.end
        if plain:
            if matrices is None:
                matrices = batch.ungated(self._cells, self._calibrated).matrices
            found = self._judge(planar(matrices))
            return found if np.count_nonzero(found) else None
        found = np.empty(len(raw), bool)
        for start in range(0, len(raw), _AT_ONCE):
            values, _ = batch.singles(start, start + _AT_ONCE, self._calibrated)
            found[start : start + _AT_ONCE] = self._judge(values[:, :, self._cells])
        # Jitter passes for a slow turn now and then, but not in a quarter of the frames.
        counts = np.add.reduceat(found, np.arange(0, len(raw), average), dtype=int)
        return np.asarray(4 * counts >= average)

    def _recall(self, values: NDArray[np.complex64]) -> None:
        self._have = 0
        self._judge(values)

    def _judge(self, values: NDArray[np.complex64]) -> NDArray[np.bool_]:
        values = np.ascontiguousarray(values if self._gate is None else values * self._gate)
        found = turns(self._held, self._have, values.view(np.float32), self._measured)
        self._have = min(self._have + len(values), HISTORY)
        return found > self._turn_rad
