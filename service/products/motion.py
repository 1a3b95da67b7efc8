"""Targets that move between H and V, outside Doppler mode, which would take that out."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...dsp.checks import ELEMENTS
from ...dsp.statistics.motion import HISTORY, turns
from ..frames import RawBlock
from ..pipeline import Batch, Chain
from ..pipeline.bands import planar

# Between hh and vv. It leaks -32 dB of odd bounce into even.
_HARMLESS_RAD = math.radians(3)
_AT_ONCE = 256

_MOVES = (
    "A target moves while the elements are measured, so the phases between them are wrong, and "
    "so is the removal of cross-talk: use Doppler mode (doppler, with an average of 8 or more)"
)
_FOLDED = (
    "A target is faster than the unambiguous velocity. Its range walk gives its velocity only "
    "roughly, its matrix may be wrong, and other velocities may be folded too: raise the frame "
    "rate, or lengthen the dwell with average"
)
_UNTIMED = (
    ". The radar's description does not say how long after H the V pulse comes, so the worst is "
    "assumed: state pulse_interval_s (an analyser's sweep_s), and the true frame_rate_hz"
)


def moving_warning(chain: Chain) -> str:
    if chain.setup.processing.doppler:
        return _FOLDED
    return _MOVES if chain.description.radar.element_times_known else _MOVES + _UNTIMED


def telling_turn_rad(chain: Chain) -> float | None:
    """The turn from frame to frame above which a matrix suffers. None if none can show."""
    radar, period_s = chain.description.radar, chain.description.frame_period_s
    if chain.setup.processing.doppler or not radar.keeps_phase:
        return None
    times_s = radar.element_times_s.values()
    apart_s = radar.frame_duration_s / 2 if radar.has_polarizer else max(times_s) - min(times_s)
    share = apart_s / period_s if radar.element_times_known or not apart_s else 0.5
    return _HARMLESS_RAD / share if share * math.pi > _HARMLESS_RAD else None


class MotionWatch:
    """Judges each frame with the few before it, which a batch has whatever its size."""

    def __init__(self, chain: Chain, calibrated: bool, cells: slice, turn_rad: float) -> None:
        self._processor, self._calibrated = chain.single(calibrated), calibrated
        self._cells, self._turn_rad = cells, turn_rad
        self._measured = np.array([e in chain.description.radar.element_times_s for e in ELEMENTS])
        passed = chain.passed(self._processor.range_m[cells])
        self._gate = None if passed.all() else passed
        self._end = -1
        self._held = self._none = np.zeros((0, 4, len(passed)), np.complex64)

    def moving(
        self,
        batch: Batch,
        matrices: NDArray[np.complex64] | None,
        make: Callable[[RawBlock], NDArray[np.complex64]] | None,
    ) -> NDArray[np.bool_]:
        """``[row]``, given the span's ``matrices[row, cell]`` if they are at hand.

        If they are not the processor's own, ``make`` gives their like for other frames.
        """
        raw, before = batch.raw, batch.before
        average = batch.chain.setup.processing.average
        if before is None:
            self._held = self._none
        elif self._end != raw.sequence or len(self._held) != len(before):
            self._held = self._gated(
                planar((make if make and average == 1 else self._make)(before))
            )
        self._end = raw.end
        if average == 1:
            if matrices is None:
                matrices = batch.ungated(self._cells, self._calibrated).matrices
            return self._judge(planar(matrices))
        found = [
            self._judge(
                batch.singles(start, start + _AT_ONCE, self._calibrated)[0][:, :, self._cells]
            )
            for start in range(0, len(raw), _AT_ONCE)
        ]
        rows = np.arange(0, len(raw), average)
        return np.asarray(np.logical_or.reduceat(np.concatenate(found), rows))

    def _make(self, raw: RawBlock) -> NDArray[np.complex64]:
        return self._processor.profiles(raw.samples, self._cells, flags=raw.flags).matrices

    def _judge(self, values: NDArray[np.complex64]) -> NDArray[np.bool_]:
        values, held = self._gated(values), self._held
        found = turns(held.view(np.float32), values.view(np.float32), self._measured)
        self._held = (values if len(values) >= HISTORY else np.concatenate([held, values]))[
            -HISTORY:
        ]
        return found > self._turn_rad

    def _gated(self, values: NDArray[np.complex64]) -> NDArray[np.complex64]:
        return np.ascontiguousarray(values if self._gate is None else values * self._gate)
