"""Follows an SDR's own clock through its tags, to date the frames and to measure overflows.

After an overflow, a GNU Radio flowgraph's count of items runs on as if nothing had happened. Only
the next ``rx_time`` tag shows how many samples are missing, and so which pulse comes next::

    lost samples = (the tag's time - the time that the sample count predicts) * sample rate

The reframer passes each tag here, and moves the frame boundaries by the result. Where the loss
cannot be measured to the sample, H pulses could be taken for V pulses, so the stream is refused.

A position in this module counts the samples of one channel from the flowgraph's start, lost ones
included. Times are fractions, since a float cannot hold a Unix time to the sample.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp.capabilities import capabilities_of
from ...core.description import Description
from ...core.errors import InputError
from ..base import Emit
from .config import FlowgraphConfig
from .tags import Tag

# A time under 1e9 s (September 2001) is no date. It counts from when the receiver was switched on.
_EARLIEST_DATE_S = 1e9
# Tags with larger numbers are ignored. The limits keep times in ns within a 64-bit integer.
_LATEST_TIME_S = 4e9
_LARGEST_TAG_NUMBER = 4e18
# After a late join, this chosen number of punctual tags must show that the receiver sends them as
# a matter of course, and so that the first one seen did not mark an overflow.
_PUNCTUAL_TAGS_NEEDED = 2
# A frame may start this fraction of a frame period off its schedule. The chosen value allows for
# a timer's jitter, and still refuses nine in ten jumps of a random length.
_BEAT_TOLERANCE = 0.05
# The frames have pauses between them if the frame period is this much longer than a frame. The
# chosen 1 % keeps a frame_rate_hz that was merely rounded from stating a pause.
_LEAST_PERIOD_RATIO = 1.01
# An rx_rate within this chosen fraction of the radar's is the same rate, with more digits.
_SAME_RATE_TOLERANCE = 1e-6
# A tag's value has changed if it moves by more than this fraction, which is far above rounding.
_SAME_SETTING_TOLERANCE = 1e-9

_H_AND_V_UNKNOWN = "so H cannot be told from V: restart the flowgraph"

TagTimes = Mapping[bytes, tuple[float, ...]]
"""By receiver, a time as parts that add up to seconds: usually the whole part and the fraction."""


class _Anchor(NamedTuple):
    """The latest position whose time is known from a tag."""

    position: int
    time_s: Fraction


def times_in(tags: Sequence[Tag]) -> TagTimes:
    """Return the times in the credible ``rx_time`` tags among these."""
    time_tags = (tag for tag in tags if tag.key == "rx_time" and _is_credible(tag))
    return {tag.origin: tag.numbers for tag in time_tags if abs(sum(tag.numbers)) < _LATEST_TIME_S}


def exact_seconds(parts: tuple[float, ...]) -> Fraction:
    """Return the sum of a time's parts, without rounding."""
    return sum(map(Fraction, parts), Fraction())


def _is_credible(tag: Tag) -> bool:
    return len(tag.numbers) in (1, 2) and all(abs(x) < _LARGEST_TAG_NUMBER for x in tag.numbers)


class ReceiverClock:
    """Relates positions in the stream to the receiver's time, for one run of a flowgraph."""

    def __init__(
        self,
        config: FlowgraphConfig,
        description: Description,
        pulses: int,
        pulse_samples: int,
        emit: Emit,
    ) -> None:
        radar = description.radar
        self._config = config
        self._emit = emit
        self.jump_meaning = config.rx_time
        """What a jump in time stands for: lost samples (``clock``), a pause, or nothing."""
        self.frame_samples = pulses * pulse_samples
        self._pulse_samples = pulse_samples
        self._period_s = description.frame_period_s
        self._pulse_s = radar.frame_duration_s / pulses
        self.rate_hz: float = capabilities_of(radar).sample_rate_hz or pulse_samples / self._pulse_s
        self._is_framed = description.continuous is None
        """Whether the stream is whole frames end to end, and not a continuous record."""
        self._has_pauses = (
            self._is_framed
            and self._period_s * self.rate_hz > _LEAST_PERIOD_RATIO * self.frame_samples
        )
        self._anchor: _Anchor | None = None
        self._tag_spacing = 0
        """The samples between the anchor and the tag before it."""
        self._epoch_s = Fraction()
        """The Unix time at which the receiver's clock read zero."""
        self._last_times_s: dict[bytes, Fraction] = {}
        self._clock_offsets_s: dict[bytes, Fraction] = {}
        """How far each receiver's clock is ahead of the first receiver's."""
        self._first_settings: dict[tuple[str, bytes], float] = {}
        self._mismatched_rate_hz: float | None = None
        self._last_overflow_spacing: int | None = None
        self._total_lost = 0
        self._joined_late = False
        self._punctual_tags_needed = 0

    @property
    def in_doubt(self) -> bool:
        """Whether the frames' alignment is unknown, because the flowgraph's first tag was missed.

        The first tag that was seen may then mark an overflow, whose length cannot be measured.
        """
        return self._punctual_tags_needed > 0

    def set_jump_meaning(self, meaning: Literal["bursts", "ignore"]) -> None:
        """Accept the classifier's finding that the jumps in time are not overflows."""
        self.jump_meaning = meaning
        self._punctual_tags_needed = 0
        if meaning == "ignore":
            self._anchor = None
            self._emit(
                "warning",
                "rx_time",
                "rx_time does not keep step with the samples, so it is ignored, and an overflow "
                'would go unseen. If a computer\'s clock stamps it, set rx_time = "ignore"',
            )

    def starts_frame(self, position: int) -> bool:
        return self._is_framed and position % self.frame_samples == 0

    def lateness(self, start: int, position: int, elapsed_s: float, times: TagTimes) -> float:
        """Return by how many samples a tag at ``position`` is late, from one at ``start``.

        ``elapsed_s`` is the time between the two tags. The result is 0 if that time fits the
        samples, or if it only skips whole periods of a radar that pauses between its frames.
        """
        late_s = elapsed_s - float(self._duration_s(start, np.array(position)))
        late_samples = late_s * self.rate_hz
        skips_whole_frames = (
            self._has_pauses
            and _is_on_beat(late_s / self._period_s)
            and self.starts_frame(position)
        )
        if abs(late_samples) <= self._tolerance_samples(times) or skips_whole_frames:
            return 0
        return late_samples

    def note_missed_messages(self, at_start: bool) -> None:
        """Warn that messages never came, nor their tags: the very first ones, or later ones."""
        self._joined_late |= at_start
        if at_start and self.jump_meaning == "clock":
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

    def times_ns(self, positions: NDArray[np.int64]) -> NDArray[np.int64] | None:
        """Return the Unix times of these positions in ns, or None if no tag has given the time."""
        if self._anchor is None:
            return None
        since_anchor_s = self._duration_s(self._anchor.position, positions)
        anchor_ns = round((self._epoch_s + self._anchor.time_s) * 10**9)
        return np.rint(since_anchor_s * 1e9).astype(np.int64) + anchor_ns

    def take_tags(self, position: int, tags: Sequence[Tag]) -> int:
        """Take all the tags at one position, and return how many samples were lost before it."""
        for tag in tags:
            if tag.key != "rx_time" and _is_credible(tag):
                self._check_setting(tag)
        if self.jump_meaning == "ignore" or not (times := times_in(tags)):
            return 0
        only_times = all(tag.key == "rx_time" for tag in tags)
        return self._take_times(position, times, only_times)

    def _take_times(self, position: int, times: TagTimes, only_times: bool) -> int:
        """Compare the receivers' times with the sample count, and move the anchor to them.

        ``only_times`` says that no ``rx_rate`` or ``rx_freq`` came too. A receiver repeats those
        after an overflow, so a time that comes with them is not a routine one.
        """
        times_s = {origin: exact_seconds(parts) for origin, parts in times.items()}
        anchor = self._anchor or self._set_first_anchor(position, next(iter(times_s.values())))
        since_anchor_s = float(self._duration_s(anchor.position, np.array(position)))
        expected_s = anchor.time_s + Fraction(since_anchor_s)
        known_receivers = len(self._last_times_s)
        if not (observed_s := self._common_times_s(times_s, expected_s)):
            return 0
        late_samples = float(observed_s[0] - expected_s) * self.rate_hz
        spread_samples = float(max(observed_s) - min(observed_s)) * self.rate_hz
        tolerance = self._tolerance_samples(times)
        if abs(late_samples) <= tolerance:
            if self.in_doubt and only_times:
                self._punctual_tags_needed -= 1
            lost = 0
        elif len(observed_s) < known_receivers or spread_samples > tolerance:
            raise InputError(
                "one receiver lost samples that another did not, so the channels are out of step: "
                "restart the flowgraph"
            )
        else:
            went_forward = observed_s[0] > anchor.time_s
            lost = self._samples_lost(position, anchor, late_samples, went_forward)
        if position != anchor.position:
            self._tag_spacing = position - anchor.position
        self._anchor = _Anchor(position + lost, observed_s[0])
        return lost

    def _set_first_anchor(self, position: int, time_s: Fraction) -> _Anchor:
        starts_burst = self.jump_meaning == "bursts" and self.starts_frame(position)
        may_mark_overflow = self._joined_late and not starts_burst
        self._punctual_tags_needed = _PUNCTUAL_TAGS_NEEDED if may_mark_overflow else 0
        if time_s < _EARLIEST_DATE_S:
            self._epoch_s = Fraction(time.time_ns(), 10**9) - time_s
        self._anchor = _Anchor(position, time_s)
        return self._anchor

    def _common_times_s(
        self, times_s: dict[bytes, Fraction], expected_s: Fraction
    ) -> list[Fraction]:
        """Return the new times of the receivers that have sent one before, on a common clock.

        Receivers need not agree on the time, only on how much of it has passed. So a receiver's
        first tag only fixes its clock's offset. The list is empty if there is nothing to compare.
        """
        earlier_s, self._last_times_s = self._last_times_s, self._last_times_s | times_s
        for origin, time_s in times_s.items():
            self._clock_offsets_s.setdefault(origin, time_s - expected_s)
        known = [origin for origin in times_s if origin in earlier_s]
        if known and all(times_s[origin] == earlier_s[origin] for origin in known):
            # A source that plays its samples in a loop repeats their tags, and has lost nothing.
            self._punctual_tags_needed = 0
            return []
        return [times_s[origin] - self._clock_offsets_s[origin] for origin in known]

    def _tolerance_samples(self, times: TagTimes) -> float:
        """Return how far a punctual tag may be off.

        That is half a sample, plus the rounding of two tags' times. A resampler moves each tag to
        a sample of its output, which can add one more.
        """
        rounding_s = max(math.ulp(parts[-1]) for parts in times.values())
        samples = 1.5 if self._config.resampled else 0.5
        return samples + 2 * rounding_s * self.rate_hz

    def _samples_lost(
        self, position: int, anchor: _Anchor, late_samples: float, went_forward: bool
    ) -> int:
        """Return how many samples a jump in time has cost, which is none if it was a pause."""
        spacing = position - anchor.position
        # A tag on every frame shows that the flowgraph cuts the frames itself, and drops the rest.
        tags_every_frame = spacing == self._tag_spacing == self.frame_samples
        may_pause = self._has_pauses or self.jump_meaning == "bursts" or tags_every_frame
        if may_pause and went_forward and self.starts_frame(position):
            return self._samples_lost_in_pause(late_samples)
        self._check_overflow_is_measurable(late_samples, spacing)
        lost = round(late_samples)
        self._total_lost += lost
        self._emit(
            "warning",
            "overflow",
            f"the receiver overflowed: rx_time shows {lost} samples lost, "
            f"{self._total_lost} in all",
        )
        return lost

    def _samples_lost_in_pause(self, late_samples: float) -> int:
        """Return the samples of the whole frames that a radar with a fixed period has skipped."""
        if self.jump_meaning == "bursts" or not self._has_pauses:
            return 0
        periods = late_samples / self.rate_hz / self._period_s
        if not _is_on_beat(periods):
            raise InputError(
                f"rx_time is {periods:.3g} frames off the beat of frame_rate_hz, "
                f'{_H_AND_V_UNKNOWN}. If each tag starts a burst, set rx_time = "bursts"'
            )
        if self.in_doubt:
            self._punctual_tags_needed -= 1
        return round(periods) * self.frame_samples

    def _check_overflow_is_measurable(self, late_samples: float, spacing: int) -> None:
        """Raise unless a jump, ``spacing`` samples after the last tag, counts lost samples."""
        late_s = late_samples / self.rate_hz
        if late_samples < 0:
            raise InputError(
                f"rx_time fell back by {-late_s:.3g} s, {_H_AND_V_UNKNOWN}. "
                'If the tags do not come from the sample clock, set rx_time = "ignore"'
            )
        if self._has_pauses or self.jump_meaning == "bursts" or not self._config.interleaved:
            raise InputError(
                f"rx_time jumps by {late_s:.3g} s inside a frame of a stream that is "
                f"already cut into frames, {_H_AND_V_UNKNOWN}"
            )
        if self._mismatched_rate_hz is not None:
            raise InputError(
                f"samples were lost, and rx_rate is {self._mismatched_rate_hz:.9g} Hz where the "
                f"radar has {self.rate_hz:.9g}, {_H_AND_V_UNKNOWN}"
            )
        is_regular = spacing == self._last_overflow_spacing
        self._last_overflow_spacing = spacing
        if self._is_framed and is_regular and spacing % self.frame_samples == 0:
            raise InputError(
                f"rx_time jumps after every {spacing // self.frame_samples} frames: if each tag "
                'starts a burst, set rx_time = "bursts"'
            )

    def _duration_s(self, start: int, positions: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the time from position ``start`` to each of ``positions``, pauses included."""
        if not self._has_pauses:
            return np.asarray((positions - start) / self.rate_hz)
        frame, pulse = self.frame_samples, self._pulse_samples
        frames = positions // frame - start // frame
        pulses = positions % frame // pulse - start % frame // pulse
        samples = positions % pulse - start % pulse
        return frames * self._period_s + pulses * self._pulse_s + samples / self.rate_hz

    def _check_setting(self, tag: Tag) -> None:
        """Compare an ``rx_freq`` or ``rx_rate`` tag with its first value, and with the radar."""
        value = float(tag.numbers[0])
        first = self._first_settings.setdefault((tag.key, tag.origin), value)
        changed = not math.isclose(value, first, rel_tol=_SAME_SETTING_TOLERANCE)
        if tag.key == "rx_freq":
            if changed:
                self._emit(
                    "warning",
                    "retuned",
                    f"the receiver was retuned from {first:.9g} to {value:.9g} Hz: its calibration "
                    "may not hold there",
                )
        elif changed:
            raise InputError(
                f"rx_rate changed from {first:.9g} to {value:.9g} Hz: restart the flowgraph"
            )
        elif math.isclose(value, self.rate_hz, rel_tol=_SAME_RATE_TOLERANCE):
            self.rate_hz = value  # Over hours, the digits that radar.toml leaves out add up.
        elif not self._config.resampled and self._mismatched_rate_hz is None:
            self._mismatched_rate_hz = value
            self._emit(
                "alarm",
                "sample_rate",
                f"rx_rate is {value:.9g} Hz, but the radar has sample_rate_hz = "
                f"{self.rate_hz:.9g}, so ranges are wrong; unless the flowgraph changes the "
                "rate, and then set resampled = true",
            )


def _is_on_beat(periods: float) -> bool:
    """Return whether a delay is close to a whole number of frame periods, and not negative."""
    return abs(periods - max(0, round(periods))) <= _BEAT_TOLERANCE
