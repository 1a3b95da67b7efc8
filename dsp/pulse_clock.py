"""Tells from its time which pulse of which frame a pulse is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 0.05  # of the shortest spacing
_FEWEST_TO_TRUST_A_STAGGER = 6


class PulseClock:
    """A frame period, and each pulse's offset within it, followed as the radar's clock drifts.

    Times are in samples. Slots count the pulses that should have come, the first being 0.
    """

    def __init__(self, time: int, period: float, offsets: Sequence[float], jitter: float) -> None:
        self._period, self._offsets, self._jitter = period, offsets, jitter
        self.spacing = float(np.diff([*offsets, period]).min())
        """The shortest time from one pulse to the next."""
        self._tolerance = min(max(_TOLERANCE * self.spacing, 2 * jitter), self.spacing / 4)
        self._first_time = self._time = float(time)
        self._frame, self._slot = 0, -1

    @classmethod
    def learn(cls, times: Sequence[int], per_frame: int, jitter: float) -> PulseClock:
        """The clock that explains ``times``, with pulses evenly spaced or in staggered pairs."""
        steps = np.diff(times).astype(float)
        step = _shortest(steps)
        even = (times[0], per_frame * step, [i * step for i in range(per_frame)], jitter)
        fits_evenly = cls(*even)._explains(times)
        if per_frame == 2 and len(times) > 2:
            period = _shortest(steps[1:] + steps[:-1])
            phases = np.cumsum(steps) % period
            others = phases[np.minimum(phases, period - phases) > step / 2]
            if len(others) and not (fits_evenly and period < 2.5 * step):
                staggered = (times[0], period, [0.0, float(np.median(others))], jitter)
                if cls(*staggered)._explains(times):
                    if fits_evenly and len(times) < _FEWEST_TO_TRUST_A_STAGGER:
                        raise ValueError(
                            f"{len(times)} unevenly spaced pulses are too few to tell a missing "
                            "pulse from a pause between frames, and so H from V"
                        )
                    return cls(*staggered)
        if not fits_evenly:
            raise ValueError(
                "the pulses keep no steady rhythm, so H cannot be told from V: the first are "
                f"{', '.join(f'{s:.0f}' for s in steps[:8])} samples apart"
            )
        return cls(*even)

    def slot(self, time: int) -> int | None:
        """The slot of the next pulse, or None if it is off the beat."""
        places = [(time - self._time - offset) / self._period for offset in self._offsets]
        place = min(range(len(places)), key=lambda i: abs(places[i] - round(places[i])))
        frames = round(places[place])
        error = abs(places[place] - frames) * self._period
        # The period is known to the jitter over the frames seen so far.
        doubt = self._jitter * max(frames - 1, 0) / max(self._frame, 1)
        if doubt > self.spacing / 4:
            raise ValueError(
                f"the pulses resume at sample {time} after {frames} frames without any: "
                "too long to tell H from V by their timing"
            )
        slot = (self._frame + frames) * len(places) + place
        if error > self._tolerance + doubt or slot <= self._slot:
            return None
        self._slot, self._frame, self._time = slot, self._frame + frames, time - self._offsets[place]
        if self._frame:
            self._period = (self._time - self._first_time) / self._frame
        return slot

    def _explains(self, times: Sequence[int]) -> bool:
        """Whether all but the odd stray one are on the beat. It uses the clock up."""
        return sum(self.slot(time) is None for time in times) <= len(times) // 8


def _shortest(steps: NDArray[np.float64]) -> float:
    """The mean of the shortest steps, passing over the two that one stray pulse makes."""
    ordered = np.sort(steps)
    least = ordered[2 if len(steps) >= 12 else 0]
    return float(ordered[np.abs(ordered - least) <= _TOLERANCE * least].mean())
