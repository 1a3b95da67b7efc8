"""The SCPI driver for an oscilloscope with segmented memory, used as a radar's digitiser.

The oscilloscope is armed for a burst of triggers, and records one segment for each. The driver then
fetches every channel with its scales and the trigger times, checks them, and cuts them into frames
with the code that cuts a saved file. ``InstrumentSource`` calls it, and the commands themselves
come from a dialect in ``oscilloscopes.toml``.
"""

from __future__ import annotations

import dataclasses
import math
import re
import time
from collections.abc import Sequence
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
from ...io.framing.trigger_jitter import common_origin_s
from ...io.readers.lecroy_trc import parse_trc
from ...io.waveform import Channel, Waveform
from .dialects import OscilloscopeDialect, Placeholders, ScaleQueries, fill_placeholders
from .driver import Driver, SettingValue, Warn, parse_reply
from .link import InstrumentError

_SPARE_SAMPLES = 2  # A segment may have one extra sample at each end of the screen.
# The sample rate may differ from the radar's by this fraction. The chosen value allows for a sample
# interval that was rounded to six digits.
_RATE_TOLERANCE = 1e-5
# A sample beyond this fraction of the way from the screen's middle to its edge counts as clipped.
# An 8-bit digitiser's top code is at 127/128, and the chosen value leaves room for its calibration.
_SCREEN_FRACTION = 0.98
_CODE_TYPE = np.dtype("<i2")  # Every dialect asks for signed little-endian words.
_TIME_OF_DAY = re.compile(r"(\d\d):(\d\d):(\d\d)\.([\d ]+)")
_DAY_S = 86400  # Times of day start again at midnight.


def inputs_of(description: Description) -> list[int]:
    """Return the oscilloscope's channels, numbered from 1, in the order of the radar's."""
    radar, layout = description.radar, description.input
    if layout.channels is None:
        receivers = radar.frame_shape[1] if len(radar.frame_shape) == 3 else 1
        count = 2 * receivers if layout.iq else receivers
        return list(range(1, count + 1))
    matches = [
        re.fullmatch(r"(?i)(?:c|ch|chan|channel)? ?(\d{1,2})", str(c)) for c in layout.channels
    ]
    numbers = [int(match[1]) for match in matches if match]
    if len(set(numbers)) < len(matches) or 0 in numbers:
        raise InputError("[input] channels must be different inputs, by number, as in [1, 2, 4]")
    return numbers


def _plan_for_inputs(description: Description, input_count: int) -> FramePlan:
    """Return the plan for cutting frames from the fetched channels, which are in the right order.

    Raise if an oscilloscope with that many inputs cannot give this radar's frames.
    """
    layout = description.input.model_copy(update={"channels": tuple(range(1, input_count + 1))})
    plan = FramePlan.of(description.model_copy(update={"input": layout}))
    if plan.sample_rate_hz is None:
        raise InputError(f"a {description.radar.kind} radar has no samples for an oscilloscope")
    if plan.searches_for_pulses:
        raise InputError(
            "the oscilloscope's trigger starts each frame: remove [continuous] or sync_channel"
        )
    # A switched radar's sweeps may all come on one input, or each on its own.
    signal_counts = {plan.shape[1]} if len(plan.shape) == 3 else {1, len(plan.channels) or 1}
    allowed = sorted(2 * count if layout.iq else count for count in signal_counts)
    if input_count not in allowed:
        needs = " or ".join(map(str, allowed))
        raise InputError(f"[input] has {input_count} channels; this radar needs {needs}")
    return plan


class Oscilloscope(Driver[OscilloscopeDialect]):
    """Takes one burst of frames from an oscilloscope at each call of :meth:`acquire`."""

    noun: ClassVar = "oscilloscope"
    dialect_type = OscilloscopeDialect

    def __init__(
        self,
        description: Description,
        dialect: OscilloscopeDialect | None,
        setup_commands: Sequence[str],
        warn: Warn,
        segments: int,
    ) -> None:
        super().__init__(dialect, setup_commands, warn)
        self._inputs = inputs_of(description)
        self._segments = segments
        self._plan = plan = _plan_for_inputs(description, len(self._inputs))
        assert plan.sample_rate_hz is not None
        self._rate_hz = plan.sample_rate_hz
        self.duration_s = segments * description.frame_period_s
        signals = len(self._inputs) // 2 if plan.layout.iq else len(self._inputs)
        pulses = math.prod(plan.shape[:-1]) // signals
        period = pulse_period(plan)
        self._frame_stride = pulses * period
        """The samples from one frame to the next, if a segment holds several."""
        self._least_samples = plan.layout.skip_samples + (pulses - 1) * period + plan.shape[-1]
        """The samples that a segment needs to hold one frame."""
        self._last_scales: dict[str, SettingValue] | None = None
        """The scales of the last burst, or None before a connection's first."""
        self._origin_s: float | None = None
        """The time from a trigger to the first sample, to which every burst is shifted."""
        self._repeated_warnings: dict[str, Diagnostic] = {}

    def acquire(self) -> list[RawBlock]:
        is_first_burst = self._last_scales is None
        armed_ns = time.time_ns()
        self._record_burst()
        done_ns = time.time_ns()
        per_channel = self._placeholders()
        waveforms = [self._fetch_channel(placeholders) for placeholders in per_channel]
        is_one_burst = len(per_channel) == 1 or self._is_one_burst(waveforms, per_channel[0])
        self._check_state()
        if not is_one_burst:
            raise InstrumentError(
                "setting", "it triggered again while its channels were being read"
            )
        times_s = self._segment_times_s(waveforms[0])
        origins_s = self._segment_origins_s(waveforms[0])
        if origins_s is not None:
            self._origin_s = common_origin_s(origins_s, self._rate_hz, self._origin_s)
        self._check_scales(waveforms)
        channels = [waveform.channels[0] for waveform in waveforms]
        record = dataclasses.replace(
            waveforms[0],
            channels=channels,
            segment_time_s=times_s,
            segment_origin_s=origins_s,
            origin_s=self._origin_s,
            start_ns=0,
        )
        blocks = self._cut_frames(record, is_first_burst)
        # An oscilloscope's clock is seldom set, so the burst is dated by when it was seen to end.
        first_ns = max(armed_ns, done_ns - int(blocks[-1].time_ns[-1]))
        return [
            dataclasses.replace(block, time_ns=block.time_ns + first_ns, after_pause=True)
            for block in blocks
        ]

    @property
    def _burst_timeout_s(self) -> float:
        return self.link.timeout_s + self.duration_s

    def _placeholders(self) -> list[Placeholders]:
        common = {
            "segments": self._segments,
            "points": int(self.settings.get("points", self._least_samples)),
            "rate_hz": f"{self._rate_hz:.15g}",
            "wait_s": math.ceil(self._burst_timeout_s + 1),  # This outlasts the driver's own wait.
        }
        return [{**common, "channel": number} for number in self._inputs]

    def _configure(self) -> None:
        found = self._enforce_settings(self.dialect.settings, {"segments": float(self._segments)})
        self.settings = {name: value for name, value in found.items() if not isinstance(value, str)}
        self._last_scales = None
        for command in self._expand(self.dialect.setup):
            self._command(command)

    def _record_burst(self) -> None:
        """Arm the oscilloscope, and wait until all its segments are filled."""
        timeout_s = self._burst_timeout_s
        try:
            self._trigger(timeout_s)
        except InstrumentError as fault:
            if fault.cause != "timeout":
                raise
            message = f"a time-out: {self._segments} triggers did not come in {timeout_s:.3g} s"
            raise InstrumentError("timeout", message) from fault

    def _fetch_channel(self, placeholders: Placeholders) -> Waveform:
        """Return all of one channel's segments, if they have the radar's sample rate."""
        self._select(placeholders)
        name, scales = f"channel {placeholders['channel']}", self.dialect.scales
        if isinstance(scales, ScaleQueries):
            waveform = self._fetch_codes(name, placeholders, scales)
        else:
            waveform = self._fetch_wavedesc(name, placeholders)
        if (rate_hz := waveform.sample_rate_hz) is None:
            raise InstrumentError("setting", f"{name} is thinned out on its way")
        if waveform.segments != self._segments:
            raise self._setting_changed("segments", self._segments, waveform.segments)
        if abs(rate_hz / self._rate_hz - 1) > _RATE_TOLERANCE:
            self._try_commands(self.dialect.rate)  # The next burst may then be right.
            message = f"its sample rate is {rate_hz:.9g} Hz, but the radar's is {self._rate_hz:.9g}"
            raise InstrumentError("setting", message)
        # Warnings name a waveform by its path.
        paths = (Path("the burst"),)
        return dataclasses.replace(waveform, paths=paths, sample_rate_hz=self._rate_hz)

    def _fetch_wavedesc(self, name: str, placeholders: Placeholders) -> Waveform:
        """Fetch a channel from a LeCroy, whose reply is laid out as a ``.trc`` file is."""
        reply = self._fetch(placeholders)
        try:
            return parse_trc(reply if isinstance(reply, bytes) else reply.encode(), name)
        except InputError as error:
            raise InstrumentError("short_reply", f"a short reply: {error}") from error

    def _fetch_codes(self, name: str, placeholders: Placeholders, scales: ScaleQueries) -> Waveform:
        """Fetch a channel that comes as bare codes, whose scales must be asked for."""
        numbers = self._ask_scales(name, placeholders, scales)
        count = int(numbers["points"]) * self._segments
        expected_bytes = count * _CODE_TYPE.itemsize
        reply = self._fetch(placeholders, expected_bytes)
        if len(reply) != expected_bytes:
            self._check_state()  # A changed setting would be the better explanation.
        if isinstance(reply, str) or len(reply) > expected_bytes:
            raise InstrumentError(
                "bad_reply", f"{name} is not the block of {count} words that was due"
            )
        if len(reply) < expected_bytes:
            raise InstrumentError(
                "short_reply", f"a short reply: {name} has {len(reply)} of {expected_bytes} bytes"
            )
        codes, gain = np.frombuffer(reply, _CODE_TYPE), numbers["gain"]
        offset = numbers["offset"] - numbers["zero"] * gain
        limits = self._clipping_codes(placeholders, gain, offset)
        channel = Channel(name, count, lambda start, stop: codes[start:stop], gain, offset, limits)
        return Waveform((), 1 / numbers["interval_s"], [channel], segments=self._segments)

    def _clipping_codes(
        self, placeholders: Placeholders, gain: float, offset: float
    ) -> tuple[float, float]:
        """Return the dialect's limits, narrowed to the edges of the screen if it tells them."""
        low, high = self.dialect.limits
        if (screen := self.dialect.screen) is None:
            return low, high
        range_v = self._probe_number(fill_placeholders(screen.range_v, placeholders))
        centre_v = range_v and self._probe_number(fill_placeholders(screen.centre_v, placeholders))
        if not range_v or centre_v is None:
            return low, high
        centre, reach = (centre_v - offset) / gain, _SCREEN_FRACTION * range_v / 2 / gain
        return max(low, centre - reach), min(high, centre + reach)

    def _ask_scales(
        self, name: str, placeholders: Placeholders, scales: ScaleQueries
    ) -> dict[str, float]:
        """Return the number for each field of ``scales``. A shared query is sent only once."""
        replies: dict[str, list[str]] = {}
        numbers = {"zero": 0.0}
        for key, number_query in scales:
            if number_query is None:
                continue
            query, index = (number_query, 0) if isinstance(number_query, str) else number_query
            if query not in replies:
                replies[query] = self.link.ask(fill_placeholders(query, placeholders)).split(",")
            number = parse_reply(replies[query][index]) if index < len(replies[query]) else ""
            if isinstance(number, str) or (number <= 0 and key not in ("offset", "zero")):
                raise InstrumentError("bad_reply", f"{name} has no {key} in the reply to {query}")
            numbers[key] = number
        return numbers

    def _is_one_burst(self, waveforms: Sequence[Waveform], first_channel: Placeholders) -> bool:
        """Return whether no new acquisition began while the channels were being fetched.

        LeCroy's channels carry their acquisition's date. Any other first channel is read again.
        """
        if self.dialect.scales == "wavedesc" and waveforms[0].start_ns:
            return len({waveform.start_ns for waveform in waveforms}) == 1
        before, after = waveforms[0].channels[0], self._fetch_channel(first_channel).channels[0]
        return np.array_equal(before.read(0, before.samples), after.read(0, after.samples))

    def _segment_times_s(self, waveform: Waveform) -> NDArray[np.float64] | None:
        """Return each trigger's time since the first, or None if the oscilloscope gives none."""
        if (query := self._answered_query(self.dialect.times)) is not None:
            return self._fetch_trigger_times_s(query)
        if waveform.segment_time_s is None and self._last_scales is None:
            self._warn(
                "instrument_times",
                "it gives no trigger times, so a burst's frames are dated by the radar's period",
            )
        return waveform.segment_time_s

    def _segment_origins_s(self, waveform: Waveform) -> NDArray[np.float64] | None:
        """Return the time from each trigger to its segment's first sample, if it is of use."""
        if self._plan.has_reference_pulse:
            return None
        if (query := self._answered_query(self.dialect.origins)) is None:
            return waveform.segment_origin_s
        origins_s = _listed_numbers(reply := self._fetch_text(query))
        if len(origins_s) != self._segments:
            message = f"{query} does not give {self._segments} times: {reply!r:.80}"
            raise InstrumentError("bad_reply", message)
        return origins_s

    def _answered_query(self, template: str | None) -> str | None:
        """Return the dialect's query for the first channel, or None unless this model knows it."""
        if template is None:
            return None
        query = self._expand([template])[0]
        return query if self._is_answered.get(query) or self._probe(query) is not None else None

    def _fetch_text(self, query: str) -> str:
        reply = self.link.fetch(query)
        return reply if isinstance(reply, str) else reply.decode("latin")

    def _fetch_trigger_times_s(self, query: str) -> NDArray[np.float64]:
        times_s = _trigger_times_s(reply := self._fetch_text(query))
        if len(times_s) != self._segments or not (np.diff(times_s) > 0).all():
            raise InstrumentError(
                "bad_reply", f"{query} does not give {self._segments} rising times: {reply!r:.80}"
            )
        return times_s

    def _check_scales(self, waveforms: Sequence[Waveform]) -> None:
        """Refuse a burst whose scales differ from the last one's, and note them in the settings.

        A scale could have changed after the burst was recorded, and would then not fit its codes.
        """
        scales: dict[str, SettingValue] = {
            "sample_rate_hz": self._rate_hz,
            "segments": self._segments,
        }
        for number, waveform in zip(self._inputs, waveforms, strict=True):
            channel = waveform.channels[0]
            scales["segment_samples"] = channel.samples // self._segments
            scales[f"channel_{number}_volts_per_code"] = float(channel.gain)
            scales[f"channel_{number}_offset_v"] = float(channel.offset)
        for name, before in (self._last_scales or {}).items():
            if scales[name] != before:
                raise self._setting_changed(name, before, scales[name])
        self._last_scales = scales
        self.settings = self.settings | scales

    def _cut_frames(self, record: Waveform, is_first_burst: bool) -> list[RawBlock]:
        """Return a burst as one block, or as a block for each segment if one holds many frames.

        No frame spans two segments, since either trigger could then be the H pulse's.
        """
        samples = record.channels[0].samples // self._segments
        frames_per_segment = self._frames_per_segment(samples)
        used = self._least_samples + (frames_per_segment - 1) * self._frame_stride
        if used < samples:
            channels = [_trim_segments(channel, samples, used) for channel in record.channels]
            record = dataclasses.replace(record, channels=channels)
        recording = cut_record(record, self._plan)
        if recording.warnings and is_first_burst:
            self._warn("instrument_burst", "; ".join(recording.warnings))
        recording.warnings = tuple(map(self._stable_wording, recording.warnings))
        size = frames_per_segment if frames_per_segment > 1 else recording.frames
        return [recording.read(start, start + size) for start in range(0, recording.frames, size)]

    def _frames_per_segment(self, samples: int) -> int:
        if samples < self._least_samples:
            raise InstrumentError(
                "setting",
                f"a segment has {samples} samples, and must hold a whole frame of "
                f"{self._least_samples}: lengthen the time base, and trigger on each frame's first "
                "pulse",
            )
        further_frames, spare = divmod(samples - self._least_samples, self._frame_stride)
        # Without a stated period, the rest of the screen counts as frames only if they fill it.
        if self._plan.layout.period_samples is None and spare > _SPARE_SAMPLES:
            return 1
        return 1 + further_frames

    def _stable_wording(self, warning: Diagnostic) -> Diagnostic:
        """Give each warning's code one fixed sentence after its first burst.

        A sentence may hold a count that differs in every burst, and the archive keeps each
        different sentence.
        """
        if (repeat := self._repeated_warnings.get(warning.code)) is not None:
            return repeat
        repeat = warning.reworded(f"{warning} (later bursts are alike)")
        self._repeated_warnings[warning.code] = repeat
        return warning


def _trim_segments(channel: Channel, segment_samples: int, kept_samples: int) -> Channel:
    """Return a channel that has only the first ``kept_samples`` of each segment."""
    codes = channel.read(0, channel.samples).reshape(-1, segment_samples)[:, :kept_samples].ravel()
    return dataclasses.replace(
        channel, samples=len(codes), read=lambda start, stop: codes[start:stop]
    )


def _trigger_times_s(reply: str) -> NDArray[np.float64]:
    """Parse a list of trigger times into seconds since the first.

    Keysight gives seconds. Tektronix gives times of day, whose fractions may have spaces in them.
    """
    if times := _TIME_OF_DAY.findall(reply):
        whole_s = np.array([3600 * int(h) + 60 * int(m) + int(s) for h, m, s, _ in times])
        fraction_s = np.array([float("0." + digits.replace(" ", "")) for *_, digits in times])
        return np.asarray((whole_s - whole_s[0]) % _DAY_S + (fraction_s - fraction_s[0]))
    seconds = _listed_numbers(reply)
    return np.asarray(seconds - seconds[:1], np.float64)


def _listed_numbers(reply: str) -> NDArray[np.float64]:
    """Parse numbers between commas. Tektronix numbers each, as in ``"2: 4.5E-12"``."""
    values = [parse_reply(part.rpartition(": ")[2]) for part in reply.split(",")]
    return np.array([value for value in values if not isinstance(value, str)], np.float64)
