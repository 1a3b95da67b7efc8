"""Decides, frame by frame, whether a change in the reference reflector's echo is the radar's drift.

Snow, water or a bird on the reflector looks like drift. Only its size and its speed can give it
away, as temperature changes a radar slowly and by a few dB at most. So each echo is compared with
the calibration's, and with a *settled* level, which follows the echo no faster than a radar drifts.

=================================  ====================  ======================================
The echo                           The frames are        The interval also covers
=================================  ====================  ======================================
is near the settled level          corrected by it       nothing more
has jumped                         corrected by it       the jump, until the echo comes back
has crept past the limit           corrected by it       the whole change
has jumped past the limit          corrected as before   the jump
is lost                            corrected as before   what may have drifted since it was seen
=================================  ====================  ======================================
"""

from __future__ import annotations

import enum
import math
from dataclasses import replace
from typing import NamedTuple

from ....calib.algebra import DB_PER_NEPER
from ....clients.labelled import FIRST_DATE_NS
from ....dsp.diagnostics import Diagnostic
from ...core.setup import DriftState

DRIFT_DB_PER_HOUR = 1.0
"""The fastest that a radar is taken to drift. It is twice the rate of a daily swing of ±2 dB."""
# A jump of this much is sudden. It is a chosen limit: a smaller one would catch thinner snow, but
# would also take the settling of a radar that has just been switched on for a fault.
_SUDDEN_DB = 1.0
# Noise must not pass for a jump in millions of frames, so this many standard errors are allowed.
_NOISE_SIGMAS = 6
# The reflector is lost if its echo is under 15 dB above what lies around it, which noise alone
# hardly ever is, or if it has changed by 10 dB more than the limit, which no drift explains.
_MOST_DISTURBANCE, _LOST_BEYOND_LIMIT_DB = 10**-1.5, 10.0
# RFI or a bird may hide the reflector for a frame or two. If it was seen within the last minute,
# its drift still holds to 0.02 dB, so that draws no warning.
_EXCUSED_FRAMES, _EXCUSED_HOURS = 2, 1 / 60
_NS_PER_HOUR = 3.6e12


class Doubt(enum.IntFlag):
    """The reasons to doubt a frame's drift, as bits."""

    SUDDEN = 1
    LARGE = 2
    LOST = 4
    STALE = 8


_WARNINGS = {
    Doubt.SUDDEN: Diagnostic(
        "reference_jumped",
        "The reference reflector's echo has changed faster than a radar drifts, and the interval "
        "covers that jump. Clear the reflector of snow, water or birds, or if the radar itself has "
        "changed, refresh the calibration",
    ),
    Doubt.LARGE: Diagnostic(
        "drift_large",
        "The reference reflector's echo has changed by more than drift_limit_db since the "
        "calibration. Check the reflector and the cables, and then refresh the calibration",
    ),
    Doubt.LOST: Diagnostic(
        "reference_lost",
        "The reference reflector's echo is missing or too faint, so the drift since it was last "
        "seen is not corrected. Check that the reflector is clear, and in the beam",
    ),
    Doubt.STALE: Diagnostic(
        "reference_not_visited",
        "The reference reflector has not been measured within an hour of these frames, so their "
        "drift is not known. Run the programme, which visits the reflector at reference_deg",
    ),
}


def warnings_of(doubts: int) -> list[Diagnostic]:
    """Return the warning for each :class:`Doubt` among these bits."""
    return [warning for doubt, warning in _WARNINGS.items() if doubts & doubt.value]


class ReflectorSighting(NamedTuple):
    """The reflector's echo in one frame, in the elements that are followed."""

    time_ns: int
    amplitude: tuple[complex, ...]
    delay_s: tuple[float, ...]
    disturbance: float
    """The power of the noise and the clutter over the echo's, in the worst element."""


class Judge:
    """Turns each sighting of a reflector into the next :class:`DriftState`.

    ``calibrated`` is the echo at the calibration. Up to ``visit_frames`` sightings in a row are
    averaged, which is 1 for a reflector that is in every frame.
    """

    def __init__(self, calibrated: tuple[complex, ...], limit_db: float, visit_frames: int) -> None:
        self._calibrated, self._limit_db = calibrated, limit_db
        self._visit_frames = visit_frames

    def levels_db(self, amplitude: tuple[complex, ...]) -> tuple[float, ...]:
        """Return how far an echo lies above the calibration's."""
        pairs = zip(amplitude, self._calibrated, strict=True)
        return tuple(DB_PER_NEPER * math.log(abs(now / then)) for now, then in pairs)

    def after(self, state: DriftState, seen: ReflectorSighting) -> DriftState:
        """Return the state once the reflector has been looked for in one more frame."""
        hours = hours_between(state.time_ns, seen.time_ns)
        in_visit = 0 < state.visit_frames < self._visit_frames
        levels_db = self.levels_db(seen.amplitude) if seen.disturbance < _MOST_DISTURBANCE else ()
        size_db = max(map(abs, levels_db), default=math.inf)
        if size_db > self._limit_db + _LOST_BEYOND_LIMIT_DB:
            return state if in_visit else _missed(state, hours)

        noise_db = _NOISE_SIGMAS * DB_PER_NEPER * math.sqrt(seen.disturbance / 2)
        settled_db, jump_db = self._settle(state, levels_db, hours, seen.time_ns, noise_db)
        is_large = size_db > self._limit_db
        doubts = (Doubt.SUDDEN.value if jump_db else 0) | (Doubt.LARGE.value if is_large else 0)
        if jump_db and is_large:
            held_db = _farthest_db(levels_db, self.levels_db(state.amplitude))
            return state if in_visit else replace(state, missed=0, doubts=doubts, doubt_db=held_db)
        return replace(
            _averaged(state, seen, state.visit_frames if in_visit else 0),
            missed=0,
            settled_db=settled_db,
            doubts=doubts,
            doubt_db=size_db if is_large else jump_db,
        )

    def _settle(
        self,
        state: DriftState,
        levels_db: tuple[float, ...],
        hours: float,
        time_ns: int,
        noise_db: float,
    ) -> tuple[tuple[float, ...], float]:
        """Return the new settled levels, and the size of the jump from them if there is one."""
        if (settled_db := state.settled_db) is None:
            return levels_db, 0.0
        # After a jump the settled level stands still, or in time the jump would pass for drift.
        has_jumped = state.doubts & Doubt.SUDDEN.value
        reach_db = 0.0 if has_jumped else min(DRIFT_DB_PER_HOUR * hours, self._limit_db)
        jump_db = _farthest_db(levels_db, settled_db)
        if jump_db > _SUDDEN_DB + reach_db + noise_db:
            return settled_db, jump_db
        # The frames of an undated file may have been taken at any intervals, so there only a jump
        # from one frame to the next is sudden.
        if has_jumped or time_ns < FIRST_DATE_NS:
            return levels_db, 0.0
        pairs = zip(settled_db, levels_db, strict=True)
        return tuple(min(max(new, old - reach_db), old + reach_db) for old, new in pairs), 0.0


def hours_between(then_ns: int | None, now_ns: int) -> float:
    """Return the hours between two times, or infinity if the first is not known."""
    return math.inf if then_ns is None else abs(now_ns - then_ns) / _NS_PER_HOUR


def _missed(state: DriftState, hours: float) -> DriftState:
    """Return the state after a frame without the reflector, so many hours after it was seen."""
    if state.missed < _EXCUSED_FRAMES and hours < _EXCUSED_HOURS:
        return replace(state, missed=state.missed + 1)
    # A jump stays in doubt, so that the reflector cannot come back from one unnoticed.
    return replace(state, doubts=state.doubts | Doubt.LOST.value)


def _farthest_db(one_db: tuple[float, ...], other_db: tuple[float, ...]) -> float:
    return max(abs(one - other) for one, other in zip(one_db, other_db, strict=True))


def _averaged(state: DriftState, seen: ReflectorSighting, earlier: int) -> DriftState:
    """Return the state with the mean of this sighting and the ``earlier`` ones of its visit."""
    if not earlier:
        amplitude, delay_s, variance = seen.amplitude, seen.delay_s, seen.disturbance
    else:
        # The mean is of level and phase apart, so a radar whose phase wanders loses no level.
        share = 1 / (earlier + 1)
        amplitudes = zip(state.amplitude, seen.amplitude, strict=True)
        amplitude = tuple(old * (new / old) ** share for old, new in amplitudes)
        delays_s = zip(state.delay_s, seen.delay_s, strict=True)
        delay_s = tuple(old + share * (new - old) for old, new in delays_s)
        variance = (1 - share) ** 2 * state.variance + share**2 * seen.disturbance
    return replace(
        state,
        time_ns=seen.time_ns,
        amplitude=amplitude,
        delay_s=delay_s,
        variance=variance,
        visit_frames=earlier + 1,
    )
