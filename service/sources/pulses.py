"""What the stream sources share: time stamps, and the frames of a continuous record."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.user_errors import as_input_error

Dating = Callable[[NDArray[np.int64]], NDArray[np.int64] | None]
"""The times of places in a record, if they are known."""


class ArrivalClock:
    """Times for frames that come without any: the last one is dated by its arrival."""

    def __init__(self, period_s: float) -> None:
        self._period_ns = period_s * 1e9
        self._last_ns = 0
        self._offsets_ns = np.zeros(0, np.int64)

    def stamp(self, count: int, first_ns: int | None = None) -> NDArray[np.int64]:
        """``[frame]``, a period apart, or closer where they came faster than that."""
        if first_ns is not None:
            if count != len(self._offsets_ns):
                self._offsets_ns = np.rint(np.arange(count) * self._period_ns).astype(np.int64)
            return self._offsets_ns + first_ns
        now_ns = time.time_ns()
        step_ns = min(self._period_ns, max(0, now_ns - self._last_ns) / max(1, count))
        self._last_ns = now_ns
        return now_ns - (np.arange(count)[::-1] * step_ns).astype(np.int64)


class PulseStream:
    """A continuous record that arrives in pieces, ``[channel, sample]``, cut into frames."""

    def __init__(self, description: Description) -> None:
        self._radar, self._continuous = description.radar, description.continuous
        self._clock = ArrivalClock(description.frame_period_s)
        self.restart()

    def push(
        self, samples: NDArray[Any], time_ns: int | None = None, date: Dating | None = None
    ) -> list[RawBlock]:
        """The frames that these samples complete: one block for each unbroken run."""
        if self._joined_late:
            raise InputError(
                "the start of the continuous record was missed, so H cannot be told from V: "
                "restart the sender, over a connection that loses nothing (a PUSH sink)"
            )
        self._begun = True
        with as_input_error():
            frames, numbers = self._framer.push(samples)
        if not len(frames):
            return []
        if date is None or (times_ns := date(self._framer.starts.min(axis=1))) is None:
            times_ns = self._clock.stamp(len(frames), time_ns)
        cuts = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1), len(frames)]
        return [
            RawBlock(frames[a:b], int(numbers[a]), times_ns[a:b])
            for a, b in itertools.pairwise(cuts)
        ]

    def skip(self, samples: int) -> None:
        """That many samples of each channel were lost."""
        self._joined_late |= samples > 0 and not self._begun and self._radar.frame_shape[0] > 1
        self._framer.skip(samples)

    def restart(self) -> None:
        """Another record begins. The frames' numbers begin again, as any restarted sender's do."""
        self._begun = self._joined_late = False
        continuous = self._continuous
        if continuous is None or (framer := self._radar.pulse_framer(continuous.first)) is None:
            raise InputError("only a chirp radar with a [continuous] table takes a long record")
        self._framer = framer
