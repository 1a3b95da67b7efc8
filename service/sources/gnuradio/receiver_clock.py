"""A receiver's own clock, from its tags. It dates the frames, and measures what overflows lost.

After an overflow, a flowgraph's count of items runs on as if nothing had happened. Only the next
``rx_time`` tag shows how many samples are missing, and so which pulse comes next.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError
from ..base import Emit
from .config import FlowgraphConfig
from .tags import Tag

_A_DATE_S = 1e9  # a smaller time counts from when the receiver was switched on
_REGULAR_TAGS = 2
_JITTER = 0.05  # of a period
_UNKNOWN = "so H cannot be told from V: restart the flowgraph"


def _sane(tag: Tag) -> bool:
    return 1 <= len(tag.numbers) <= 2 and all(abs(x) < 4e18 for x in tag.numbers)


def times_in(tags: Sequence[Tag]) -> dict[bytes, tuple[float, ...]]:
    """Each receiver's time, as parts that add up to seconds."""
    stamps = (tag for tag in tags if tag.key == "rx_time" and _sane(tag))
    return {tag.origin: tag.numbers for tag in stamps if abs(sum(tag.numbers)) < 4e9}


class ReceiverClock:
    """Places are in samples of one channel from the flowgraph's start, lost ones included."""

    def __init__(
        self,
        config: FlowgraphConfig,
        description: Description,
        pulses: int,
        length: int,
        emit: Emit,
    ) -> None:
        radar, self._period_s = description.radar, description.frame_period_s
        self._config, self._emit = config, emit
        self.meaning = config.rx_time
        self._length, self.frame = length, pulses * length
        self._pulse_s = radar.frame_duration_s / pulses
        self.rate_hz: float = capabilities_of(radar).sample_rate_hz or length / self._pulse_s
        self._framed = description.continuous is None
        # A frame_rate_hz that is only rounded states no pause.
        self._pauses = self._framed and self._period_s * self.rate_hz > 1.01 * self.frame
        self._anchor: tuple[int, Fraction] | None = None
        self._epoch_s = Fraction()
        self._last: dict[bytes, Fraction] = {}
        self._ahead_s: dict[bytes, Fraction] = {}
        self._settings: dict[tuple[str, bytes], float] = {}
        self._other_rate_hz: float | None = None
        self._jumps: list[int] = []
        self._lost = self._proofs = self._spacing = 0
        self._joined_late = False

    @property
    def in_doubt(self) -> bool:
        """The first tag seen may mark an overflow, whose length needs the one that was missed."""
        return self._proofs > 0

    def learn(self, meaning: Literal["bursts", "ignore"]) -> None:
        """The tags have shown that their jumps are no overflows."""
        self.meaning, self._proofs = meaning, 0
        if meaning == "ignore":
            self._anchor = None
            self._emit(
                "warning",
                "rx_time",
                "rx_time does not keep step with the samples, so it is ignored, and an overflow "
                'would go unseen. If a computer\'s clock stamps it, set rx_time = "ignore"',
            )

    def starts_frame(self, place: int) -> bool:
        return self._framed and place % self.frame == 0

    def lateness(
        self, start: int, place: int, passed_s: float, times: Mapping[bytes, tuple[float, ...]]
    ) -> float:
        """In samples; 0 if the time that passed is the samples', or on the beat of the frames."""
        late_s = passed_s - float(self._since_s(start, np.array(place)))
        periods = late_s / self._period_s
        on_beat = self._pauses and abs(periods - max(0, round(periods))) <= _JITTER
        late = late_s * self.rate_hz
        return (
            0 if abs(late) <= self._slack(times) or (on_beat and self.starts_frame(place)) else late
        )

    def miss(self, first: bool) -> None:
        """Messages never came, nor their tags: the flowgraph's ``first`` ones, or later ones."""
        self._joined_late |= first
        if first and self.meaning == "clock":
            self._emit(
                "warning",
                "joined_late",
                "the flowgraph was running already. If its receiver overflowed before now, "
                "nothing shows it, and H and V may be swapped: restart the flowgraph, or use a "
                "PUSH sink",
            )
        if self._anchor is not None:
            self._emit(
                "warning",
                "tags_lost",
                "messages were lost on the way. If one held an overflow's rx_time, frames are "
                "misaligned until the next: a PUSH sink loses none",
            )

    def date(self, places: NDArray[np.int64]) -> NDArray[np.int64] | None:
        """Unix times in ns, or None if no tag has told the time."""
        if self._anchor is None:
            return None
        since_ns = np.rint(self._since_anchor_s(places) * 1e9).astype(np.int64)
        return since_ns + round((self._epoch_s + self._anchor[1]) * 10**9)

    def take(self, place: int, tags: Sequence[Tag]) -> int:
        """The tags on the samples at ``place``. Returns how many were lost just before them."""
        for tag in tags:
            if tag.key != "rx_time" and _sane(tag):
                self._note_setting(tag)
        if self.meaning == "ignore" or not (times := times_in(tags)):
            return 0
        exact = {origin: sum(map(Fraction, parts), Fraction()) for origin, parts in times.items()}
        if self._anchor is None:
            first_s = next(iter(exact.values()))
            expected = self.meaning == "bursts" and self.starts_frame(place)
            self._anchor = place, first_s
            self._proofs = _REGULAR_TAGS * (self._joined_late and not expected)
            if first_s < _A_DATE_S:
                self._epoch_s = Fraction(time.time_ns(), 10**9) - first_s
        due_s = self._anchor[1] + Fraction(float(self._since_anchor_s(np.array(place))))
        before, self._last = self._last, self._last | exact
        # Receivers need not agree on the time, only on how much of it has passed.
        self._ahead_s = {origin: s - due_s for origin, s in exact.items()} | self._ahead_s
        if not (known := [origin for origin in exact if origin in before]):
            return 0
        if all(exact[origin] == before[origin] for origin in known):
            self._proofs = 0  # a source that repeats its samples repeats their tags
            return 0
        seen_s = [exact[origin] - self._ahead_s[origin] for origin in known]
        late = float(seen_s[0] - due_s) * self.rate_hz
        slack = self._slack(times)
        if abs(late) <= slack:
            self._proofs -= self.in_doubt and all(tag.key == "rx_time" for tag in tags)
            lost = 0
        elif len(known) < len(before) or float(max(seen_s) - min(seen_s)) * self.rate_hz > slack:
            raise InputError(
                "one receiver lost samples that another did not, so the channels are out of step: "
                "restart the flowgraph"
            )
        else:
            lost = self._jump(place, late, float(seen_s[0] - self._anchor[1]))
        self._spacing = place - self._anchor[0] or self._spacing
        self._anchor = place + lost, seen_s[0]
        return lost

    def _slack(self, times: Mapping[bytes, tuple[float, ...]]) -> float:
        rounding_s = max(math.ulp(parts[-1]) for parts in times.values())
        return 0.5 + self._config.resampled + 2 * rounding_s * self.rate_hz

    def _jump(self, place: int, late: float, passed_s: float) -> int:
        assert self._anchor is not None
        since, bursts = place - self._anchor[0], self.meaning == "bursts"
        each_frame = since == self._spacing == self.frame  # then a block has cut the frames
        if self.starts_frame(place) and passed_s > 0 and (self._pauses or bursts or each_frame):
            if bursts or not self._pauses:
                return 0
            periods = late / self.rate_hz / self._period_s
            if abs(periods - max(0, round(periods))) > _JITTER:
                raise InputError(
                    f"rx_time is {periods:.3g} frames off the beat of frame_rate_hz, {_UNKNOWN}. "
                    'If each tag starts a burst, set rx_time = "bursts"'
                )
            self._proofs -= self.in_doubt
            return round(periods) * self.frame
        if late < 0:
            raise InputError(
                f"rx_time fell back by {-late / self.rate_hz:.3g} s, {_UNKNOWN}. "
                'If the tags do not come from the sample clock, set rx_time = "ignore"'
            )
        if self._pauses or bursts or not self._config.interleaved:
            raise InputError(
                f"rx_time jumps by {late / self.rate_hz:.3g} s inside a frame of a stream that is "
                f"already cut into frames, {_UNKNOWN}"
            )
        if self._other_rate_hz is not None:
            raise InputError(
                f"samples were lost, and rx_rate is {self._other_rate_hz:.9g} Hz where the radar "
                f"has {self.rate_hz:.9g}, {_UNKNOWN}"
            )
        self._jumps = [*self._jumps[-1:], since]
        if self._framed and self._jumps == [since, since] and since % self.frame == 0:
            raise InputError(
                f"rx_time jumps after every {since // self.frame} frames: if each tag starts a "
                'burst, set rx_time = "bursts"'
            )
        self._lost += (lost := round(late))
        told = f"the receiver overflowed: rx_time shows {lost} samples lost, {self._lost} in all"
        self._emit("warning", "overflow", told)
        return lost

    def _since_anchor_s(self, places: NDArray[np.int64]) -> NDArray[np.float64]:
        assert self._anchor is not None
        return self._since_s(self._anchor[0], places)

    def _since_s(self, start: int, places: NDArray[np.int64]) -> NDArray[np.float64]:
        if not self._pauses:
            return np.asarray((places - start) / self.rate_hz)
        frames = places // self.frame - start // self.frame
        pulses = places % self.frame // self._length - start % self.frame // self._length
        samples = places % self._length - start % self._length
        return frames * self._period_s + pulses * self._pulse_s + samples / self.rate_hz

    def _note_setting(self, tag: Tag) -> None:
        value = float(tag.numbers[0])
        before = self._settings.setdefault((tag.key, tag.origin), value)
        changed = not math.isclose(value, before, rel_tol=1e-9)
        if tag.key == "rx_freq":
            if changed:
                told = f"the receiver was retuned from {before:.9g} to {value:.9g} Hz"
                self._emit("warning", "retuned", f"{told}: its calibration may not hold there")
        elif changed:
            raise InputError(
                f"rx_rate changed from {before:.9g} to {value:.9g} Hz: restart the flowgraph"
            )
        elif math.isclose(value, self.rate_hz, rel_tol=1e-6):
            self.rate_hz = value  # over hours, the digits that radar.toml leaves out add up
        elif not self._config.resampled and self._other_rate_hz is None:
            self._other_rate_hz = value
            self._emit(
                "alarm",
                "sample_rate",
                f"rx_rate is {value:.9g} Hz, but the radar has sample_rate_hz = "
                f"{self.rate_hz:.9g}, so ranges are wrong; unless the flowgraph changes the "
                "rate, and then set resampled = true",
            )
