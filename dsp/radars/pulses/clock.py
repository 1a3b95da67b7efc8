"""Tells from its time which pulse of which frame a pulse is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import RadarInputError

_TOLERANCE = 0.05  # of the shortest spacing: the most that a pulse may be early or late
_WANDER = 1e-5  # between the radar's clock and the digitiser's
_FEWEST_TO_TRUST_A_STAGGER = 6


class PulseClock:
    """A frame period, and each pulse's offset within it, followed as the radar's clock drifts.

    Times are in samples. Slots count the pulses that should have come, the first being 0.
    """

    def __init__(
        self, time: int, period: float, offsets: Sequence[float], jitter: float, known: int
    ) -> None:
        """``known`` is the number of frames over which ``period`` was measured."""
        self._known = known
        self._period, self._offsets, self._jitter = period, offsets, jitter
        self.spacing = float(np.diff([*offsets, period]).min())
        """The shortest time from one pulse to the next."""
        self._first_time = self._time = float(time)
        self._frame, self._slot, self._worst = 0, -1, 0.0

    @classmethod
    def learn(cls, times: Sequence[int], per_frame: int, resolution: float) -> PulseClock:
        """The clock that explains ``times``, with pulses evenly spaced or in staggered pairs."""
        steps = np.diff(times).astype(float)
        step, known = _shortest(steps), max(len(steps) // 4, 1)

        def attempt(period: float, offsets: Sequence[float]) -> PulseClock | None:
            trial = cls(times[0], period, offsets, max(_TOLERANCE * step / 2, resolution), known)
            try:
                strays = sum(trial.slot(time) is None for time in times)
            except RadarInputError:  # under this rhythm, a gap is too long to bridge
                return None
            if strays > len(times) // 8:
                return None
            # As strict as this radar allows, so that lost samples rarely pass for a lost pulse.
            return cls(times[0], period, offsets, max(2 * trial._worst, resolution), known)

        even = attempt(per_frame * step, [i * step for i in range(per_frame)])
        if per_frame == 2 and len(times) > 3:  # any three pulses fit some stagger
            period = _shortest(steps[1:] + steps[:-1])
            phases = np.cumsum(steps) % period
            others = phases[np.minimum(phases, period - phases) > step / 2]
            settled = even is not None and period < 2.5 * step
            if len(others) and not settled:
                staggered = attempt(period, [0.0, float(np.median(others))])
                if staggered and even and len(times) < _FEWEST_TO_TRUST_A_STAGGER:
                    raise RadarInputError(
                        f"{len(times)} unevenly spaced pulses are too few to tell a missing "
                        "pulse from a pause between frames, and so H from V"
                    )
                if staggered:
                    return staggered
        if even is None:
            raise RadarInputError(
                "the pulses keep no steady rhythm, so H cannot be told from V: the first are "
                f"{', '.join(f'{s:.0f}' for s in steps[:8])} samples apart"
            )
        return even

    def slot(self, time: int) -> int | None:
        """The slot of the next pulse, or None if it is off the beat."""
        frames, place, error = self.nearest(time)
        # The period is known to the jitter over the frames seen so far.
        slip = self._jitter / max(self._frame, self._known) + _WANDER * self._period
        doubt = max(frames - 1, 0) * slip
        if doubt > self.spacing / 4:
            raise RadarInputError(
                f"the pulses resume at sample {time} after {frames} frames without any: "
                "too long to tell H from V by their timing"
            )
        slot = (self._frame + frames) * len(self._offsets) + place
        if error > min(2 * self._jitter + doubt, self.spacing / 4) or slot <= self._slot:
            return None
        self._slot, self._worst = slot, max(self._worst, error)
        self._frame, self._time = self._frame + frames, time - self._offsets[place]
        if self._frame >= self._known:
            self._period = (self._time - self._first_time) / self._frame
        return slot

    def nearest(self, time: int) -> tuple[int, int, float]:
        """The nearest beat: frames from the present one, place in its frame, and distance."""
        turns = [(time - self._time - offset) / self._period for offset in self._offsets]
        error, place = min((abs(turn - round(turn)), place) for place, turn in enumerate(turns))
        return round(turns[place]), place, error * self._period


def _shortest(steps: NDArray[np.float64]) -> float:
    """The mean of the shortest steps, passing over the two that one stray pulse makes."""
    ordered = np.sort(steps)
    least = ordered[2 if len(steps) >= 12 else 0]
    return float(ordered[np.abs(ordered - least) <= _TOLERANCE * least].mean())
