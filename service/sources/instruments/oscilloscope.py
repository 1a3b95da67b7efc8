"""An oscilloscope with segmented memory: arm, take a burst, and fetch it with its times."""

from __future__ import annotations

import dataclasses
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.errors import InputError
from ...core.frames import RawBlock
from ...io.frame_plan import FramePlan
from ...io.framing.pulses import pulse_period
from ...io.framing.records import cut_record
from ...io.readers.lecroy_trc import parse_trc
from ...io.waveform import Channel, Waveform
from .dialects import OscilloscopeDialect, Scales, fill
from .driver import Driver, Value, plain
from .link import InstrumentError

_NAME = "the burst"
_SPARE_SAMPLES = 2  # one at each end of the screen
_CLOCK = re.compile(r"(\d\d):(\d\d):(\d\d)\.([\d ]+)")


def inputs_of(description: Description) -> list[int]:
    """The instrument's channels, from 1, in the order of the radar's."""
    radar, layout = description.radar, description.input
    if layout.channels is None:
        count = radar.frame_shape[1] if len(radar.frame_shape) == 3 else 1
        return list(range(1, count * (1 + layout.iq) + 1))
    found = [
        re.fullmatch(r"(?i)(?:c|ch|chan|channel)? ?(\d{1,2})", str(c)) for c in layout.channels
    ]
    numbers = [int(number[1]) for number in found if number]
    if len(set(numbers)) < len(found) or 0 in numbers:
        raise InputError("[input] channels must be different inputs, by number, as in [1, 2, 4]")
    return numbers


class Oscilloscope(Driver[OscilloscopeDialect]):
    noun: ClassVar = "oscilloscope"
    kind_of_dialect = OscilloscopeDialect

    def __init__(
        self,
        description: Description,
        dialect: OscilloscopeDialect | None,
        setup: Sequence[str],
        warn: Callable[[str, str], object],
        segments: int,
    ) -> None:
        super().__init__(dialect, setup, warn)
        self._repeats: dict[str, Diagnostic] = {}
        self._inputs, self._segments = inputs_of(description), segments
        places = {"channels": tuple(range(1, len(self._inputs) + 1))}
        layout = description.input.model_copy(update=places)
        self._plan = FramePlan.of(description.model_copy(update={"input": layout}))
        if self._plan.sample_rate_hz is None:
            raise InputError(f"a {description.radar.kind} radar has no samples for an oscilloscope")
        if self._plan.searches_for_pulses:
            raise InputError(
                "the oscilloscope's trigger starts each frame: remove [continuous] or sync_channel"
            )
        shape, pairs = self._plan.shape, 1 + layout.iq
        counts = {shape[1]} if len(shape) == 3 else {1, len(self._plan.channels) or 1}
        if len(self._inputs) / pairs not in counts:
            needs = " or ".join(str(count * pairs) for count in sorted(counts))
            raise InputError(f"[input] has {len(self._inputs)} channels; this radar needs {needs}")
        self._rate_hz = self._plan.sample_rate_hz
        self.duration_s = segments * description.frame_period_s
        pulses = math.prod(self._plan.shape[:-1]) * (1 + layout.iq) // len(self._inputs)
        length = self._plan.shape[-1]
        period = pulse_period(self._plan)
        self._stride = pulses * period
        self._points = layout.skip_samples + self._stride - period + length
        self._scales: dict[str, Value] | None = None

    def acquire(self) -> list[RawBlock]:
        armed_ns, first = time.time_ns(), self._scales is None
        try:
            self._trigger(self._patience_s)
        except InstrumentError as fault:
            if fault.cause == "timeout":
                told = f"a time-out: {self._segments} triggers did not come"
                raise InstrumentError("timeout", f"{told} in {self._patience_s:.3g} s") from fault
            raise
        done_ns = time.time_ns()
        each = self._blanks()
        parts = [self._channel(blanks) for blanks in each]
        whole = len(each) == 1 or self._is_one_burst(parts, each[0])
        self._check()
        if not whole:
            raise InstrumentError(
                "setting", "it triggered again while its channels were being read"
            )
        times_s = self._times_s(parts)
        self._check_scales(parts)
        channels = [part.channels[0] for part in parts]
        record = dataclasses.replace(
            parts[0], channels=channels, segment_time_s=times_s, start_ns=0
        )
        blocks = self._cut(record, first)
        # Its own clock is seldom set. The burst ended at about the time that it told us so.
        first_ns = max(armed_ns, done_ns - int(blocks[-1].time_ns[-1]))
        return [
            dataclasses.replace(b, time_ns=b.time_ns + first_ns, after_pause=True) for b in blocks
        ]

    @property
    def _patience_s(self) -> float:
        return self.link.timeout_s + self.duration_s

    def _blanks(self) -> list[dict[str, object]]:
        common = {
            "segments": self._segments,
            "points": int(self.settings.get("points", self._points)),
            "rate_hz": f"{self._rate_hz:.15g}",
            "wait_s": math.ceil(self._patience_s + 1),
        }
        return [{**common, "channel": number} for number in self._inputs]

    def _configure(self) -> None:
        found = self._hold(self.dialect.settings, {"segments": float(self._segments)})
        self.settings = {name: value for name, value in found.items() if not isinstance(value, str)}
        self._scales = None
        for command in self._filled(self.dialect.setup):
            self._command(command)

    def _channel(self, blanks: Mapping[str, object]) -> Waveform:
        self._select(blanks)
        name, scales = f"channel {blanks['channel']}", self.dialect.scales
        if isinstance(scales, Scales):
            part = self._scaled(name, blanks, scales)
        else:
            part = self._described(name, blanks)
        if part.sample_rate_hz is None:
            raise InstrumentError("setting", f"{name} is thinned out on its way")
        if part.segments != self._segments:
            raise self._changed("segments", self._segments, part.segments)
        rate_hz = part.sample_rate_hz
        if abs(rate_hz / self._rate_hz - 1) > 1e-5:
            self._attempt(self.dialect.rate)
            told = f"its sample rate is {rate_hz:.9g} Hz, but the radar's is {self._rate_hz:.9g}"
            raise InstrumentError("setting", told)
        return dataclasses.replace(part, paths=(Path(_NAME),), sample_rate_hz=self._rate_hz)

    def _described(self, name: str, blanks: Mapping[str, object]) -> Waveform:
        reply = self._fetch(blanks)
        try:
            return parse_trc(reply if isinstance(reply, bytes) else reply.encode(), name)
        except InputError as error:
            raise InstrumentError("short_reply", f"a short reply: {error}") from error

    def _scaled(self, name: str, blanks: Mapping[str, object], scales: Scales) -> Waveform:
        replies: dict[str, list[str]] = {}
        numbers = {"zero": 0.0}
        for key, source in scales:
            if source is not None:
                query, place = (source, 0) if isinstance(source, str) else source
                if query not in replies:
                    replies[query] = self.link.ask(fill(query, **blanks)).split(",")
                number = plain("".join(replies[query][place : place + 1]))
                if isinstance(number, str) or (number <= 0 and key not in ("offset", "zero")):
                    raise InstrumentError(
                        "bad_reply", f"{name} has no {key} in the reply to {query}"
                    )
                numbers[key] = number
        count = int(numbers["points"]) * self._segments
        reply = self._fetch(blanks, 2 * count)
        if len(reply) != 2 * count:
            self._check()  # a changed setting explains it better
        if isinstance(reply, str) or len(reply) > 2 * count:
            raise InstrumentError(
                "bad_reply", f"{name} is not the block of {count} words that was due"
            )
        if len(reply) < 2 * count:
            raise InstrumentError(
                "short_reply", f"a short reply: {name} has {len(reply)} of {2 * count} bytes"
            )
        codes, gain = np.frombuffer(reply, "<i2"), numbers["gain"]
        offset = numbers["offset"] - numbers["zero"] * gain
        channel = Channel(name, count, lambda a, b: codes[a:b], gain, offset, self.dialect.limits)
        return Waveform((), 1 / numbers["interval_s"], [channel], segments=self._segments)

    def _is_one_burst(self, parts: Sequence[Waveform], first: Mapping[str, object]) -> bool:
        """By each channel's date if it has one, or else by reading the first again."""
        if self.dialect.scales == "wavedesc" and parts[0].start_ns:
            return len({part.start_ns for part in parts}) == 1
        before, now = parts[0].channels[0], self._channel(first).channels[0]
        return np.array_equal(before.read(0, before.samples), now.read(0, now.samples))

    def _times_s(self, parts: Sequence[Waveform]) -> NDArray[np.float64] | None:
        """``[segment]``, since the first."""
        times_s = parts[0].segment_time_s
        if self.dialect.times is not None:
            query = self._filled([self.dialect.times])[0]
            if self._answers.get(query) or self._probe(query) is not None:
                reply = self.link.fetch(query)
                times_s = _trigger_times_s(
                    reply if isinstance(reply, str) else reply.decode("latin")
                )
                if len(times_s) != self._segments or not (np.diff(times_s) > 0).all():
                    told = f"{query} does not give {self._segments} rising times"
                    raise InstrumentError("bad_reply", f"{told}: {reply!r:.80}")
        if times_s is None and self._scales is None:
            told = "it gives no trigger times, so a burst's frames are dated by the radar's period"
            self._warn("instrument_times", told)
        return times_s

    def _check_scales(self, parts: Sequence[Waveform]) -> None:
        """Scales are applied as they come, but a burst in which one changed may have the old."""
        scales: dict[str, Value] = {"sample_rate_hz": self._rate_hz, "segments": self._segments}
        for number, part in zip(self._inputs, parts, strict=True):
            channel = part.channels[0]
            scales["segment_samples"] = channel.samples // self._segments
            scales[f"channel_{number}_volts_per_code"] = float(channel.gain)
            scales[f"channel_{number}_offset_v"] = float(channel.offset)
        for name, before in (self._scales or {}).items():
            if scales[name] != before:
                raise self._changed(name, before, scales[name])
        self._scales, self.settings = scales, self.settings | scales

    def _cut(self, record: Waveform, first: bool) -> list[RawBlock]:
        """No frame spans two segments, since either trigger could be the H pulse's."""
        samples, layout = record.channels[0].samples // self._segments, self._plan.layout
        if samples < self._points:
            raise InstrumentError(
                "setting",
                f"a segment has {samples} samples, and must hold a whole frame of {self._points}: "
                "lengthen the time base, and trigger on each frame's first pulse",
            )
        more, spare = divmod(samples - self._points, self._stride)
        if layout.period_samples is None and spare > _SPARE_SAMPLES:
            more = 0  # the rest of the screen is no pulse
        if (kept := self._points + more * self._stride) < samples:
            channels = [_shortened(channel, samples, kept) for channel in record.channels]
            record = dataclasses.replace(record, channels=channels)
        recording = cut_record(record, self._plan)
        if recording.warnings and first:
            self._warn("instrument_burst", "; ".join(recording.warnings))
        recording.warnings = tuple(map(self._steady, recording.warnings))
        size = more + 1 if more else recording.frames
        return [recording.read(at, at + size) for at in range(0, recording.frames, size)]

    def _steady(self, warning: Diagnostic) -> Diagnostic:
        """Give each code one fixed sentence after its first burst.

        A sentence may hold a count that differs in every burst, and the archive keeps each
        different sentence.
        """
        if (repeat := self._repeats.get(warning.code)) is not None:
            return repeat
        self._repeats[warning.code] = warning.reworded(f"{warning} (later bursts are alike)")
        return warning


def _shortened(channel: Channel, samples: int, kept: int) -> Channel:
    codes = channel.read(0, channel.samples).reshape(-1, samples)[:, :kept].ravel()
    return dataclasses.replace(channel, samples=len(codes), read=lambda a, b: codes[a:b])


def _trigger_times_s(reply: str) -> NDArray[np.float64]:
    """From seconds, or from times of day, whose fractions may have spaces in them."""
    if clocks := _CLOCK.findall(reply):
        whole = np.array([3600 * int(h) + 60 * int(m) + int(s) for h, m, s, _ in clocks])
        fraction = np.array([float("0." + clock[3].replace(" ", "")) for clock in clocks])
        return np.asarray((whole - whole[0]) % 86400 + (fraction - fraction[0]))
    numbers = np.array([n for part in reply.split(",") if not isinstance(n := plain(part), str)])
    return np.asarray(numbers - numbers[:1], np.float64)
