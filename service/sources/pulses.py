"""Timestamps and pulse framing for the two sources that receive a stream: ingest and GNU Radio.

:class:`ArrivalClock` dates frames that come without times. :class:`PulseStream` feeds a continuous
record to the chirp radar's pulse framer, and turns the frames that it finds into blocks.
"""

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

SampleTimes = Callable[[NDArray[np.int64]], NDArray[np.int64] | None]
"""Gives the Unix times in ns of samples, from their indices in a record; or None if unknown."""


class ArrivalClock:
    """Makes timestamps for frames from the frame period and the computer's clock."""

    def __init__(self, period_s: float) -> None:
        self._period_ns = period_s * 1e9
        self._last_arrival_ns = 0
        self._offsets_ns = np.zeros(0, np.int64)
        """Each frame's time since its block's first. It is kept, as most blocks have one size."""

    def stamp(self, count: int, first_ns: int | None = None) -> NDArray[np.int64]:
        """Return the Unix times in ns of ``count`` frames that are a period apart.

        They start at ``first_ns`` if that is given. Otherwise they end now, and lie closer together
        if the frames came faster than the period allows, so that time does not run backwards.
        """
        if first_ns is not None:
            if count != len(self._offsets_ns):
                self._offsets_ns = np.rint(np.arange(count) * self._period_ns).astype(np.int64)
            return self._offsets_ns + first_ns
        now_ns = time.time_ns()
        step_ns = min(self._period_ns, max(0, now_ns - self._last_arrival_ns) / max(1, count))
        self._last_arrival_ns = now_ns
        return now_ns - (np.arange(count)[::-1] * step_ns).astype(np.int64)


class PulseStream:
    """Cuts frames from a continuous record that arrives in pieces.

    H and V pulses look alike, and are told apart only by counting from the record's start. So a
    radar that sends both cannot use a record whose start was missed.
    """

    def __init__(self, description: Description) -> None:
        self._radar = description.radar
        self._continuous = description.continuous
        self._clock = ArrivalClock(description.frame_period_s)
        self.restart()

    def restart(self) -> None:
        """Begin another record. Frame numbers begin again, as they do when any sender restarts."""
        self._has_begun = False
        self._start_was_missed = False
        continuous = self._continuous
        if continuous is None or (framer := self._radar.pulse_framer(continuous.first)) is None:
            raise InputError("only a chirp radar with a [continuous] table takes a long record")
        self._framer = framer

    def push(
        self,
        samples: NDArray[Any],
        time_ns: int | None = None,
        sample_times: SampleTimes | None = None,
    ) -> list[RawBlock]:
        """Return the frames that ``samples[channel, sample]`` complete, in blocks without gaps.

        The frames are dated by ``sample_times`` if it knows the time; or else from ``time_ns``,
        the time of the first of them; or else by their arrival.
        """
        if self._start_was_missed:
            raise InputError(
                "the start of the continuous record was missed, so H cannot be told from V: "
                "restart the sender, over a connection that loses nothing (a PUSH sink)"
            )
        self._has_begun = True
        with as_input_error():
            frames, numbers = self._framer.push(samples)
        if not len(frames):
            return []
        times_ns = None if sample_times is None else sample_times(self._framer.starts.min(axis=1))
        if times_ns is None:
            times_ns = self._clock.stamp(len(frames), time_ns)
        after_gaps = np.flatnonzero(np.diff(numbers) != 1) + 1
        return [
            RawBlock(frames[start:stop], int(numbers[start]), times_ns[start:stop])
            for start, stop in itertools.pairwise([0, *after_gaps, len(frames)])
        ]

    def skip(self, samples: int) -> None:
        """Note that this many samples of each channel were lost."""
        pulses_per_frame = self._radar.frame_shape[0]
        if samples > 0 and not self._has_begun and pulses_per_frame > 1:
            self._start_was_missed = True
        self._framer.skip(samples)
