"""A sound card, through PortAudio, cut into frames at its sync channel's edges."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import statistics
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.support.optional import require
from ..io.frame_plan import FramePlan
from ..io.framing.pulses import pulse_period, sync_edges
from ..io.framing.records import cut_record
from ..io.waveform import Channel, Waveform
from .base import Emit, LiveConfig, Source, SourceContext
from .instruments.link import InstrumentError

_BUFFER_S = 0.5
_POLL_S = 0.01
_RETRY_S = 1.0
_SPARE_SAMPLES = 2
_MOST_SLEW = 1e-3  # of the card's clock towards ours

_portaudio = threading.Lock()
_open_streams: set[object] = set()


class SoundConfig(LiveConfig):
    """The channels, and the sync channel, come from the radar's ``[input]``, as for a WAV file."""

    kind: Literal["sound"] = "sound"
    device: str | int | None = Field(None, description="Part of its name. Default: the system's.")
    bits: Literal[16, 24] = 16
    timeout_s: float = Field(5, gt=0, le=60, description="For samples, and for a sync edge.")

    def open(self, place: SourceContext) -> Source:
        return SoundSource(self, place.description, place.emit)


def _column(channel: int | str) -> int:
    """From 0."""
    name = str(channel).strip().lower()
    number = {"left": "1", "right": "2"}.get(name, name)
    if not number.isdecimal() or not 1 <= int(number) <= 256:
        raise InputError(
            f'a sound card has no channel {channel!r}: write "left", "right" or 1, 2, …'
        )
    return int(number) - 1


class SyncCutter:
    """Samples ``[n, channel]`` in pieces of any length, as frames."""

    def __init__(self, description: Description, bits: int) -> None:
        layout, plan = description.input, FramePlan.of(description)
        if plan.sample_rate_hz is None or layout.sync_channel is None or description.continuous:
            raise InputError(
                "a sound card's samples do not show where a sweep starts: name the channel that "
                'does under [input], as in sync_channel = "right"'
            )
        self.rate_hz, self._sync = plan.sample_rate_hz, _column(layout.sync_channel)
        count = (plan.shape[1] if len(plan.shape) == 3 else 1) * (1 + layout.iq)
        others = [column for column in range(count + 1) if column != self._sync][:count]
        self._columns = [_column(c) for c in layout.channels] if layout.channels else others
        self.channels = max(self._sync, *self._columns) + 1
        sweeps, rest = divmod(math.prod(plan.shape[:-1]) * (1 + layout.iq), len(self._columns))
        if rest or len({self._sync, *self._columns}) <= len(self._columns):
            raise InputError("[input] channels and sync_channel do not make this radar's frames")
        self._marks = sweeps if layout.sync_marks == "sweep" else 1
        self._edge, self._limits = layout.sync_edge, (-(1 << bits - 1), (1 << bits - 1) - 1)
        if self._marks > 1 and (self._marks, self._edge) != (2, "both"):
            raise InputError(
                f"a frame has {sweeps} sweeps, and an edge on each does not show which is the "
                'first: mark the frames, and set sync_marks = "frame"'
            )
        together = sweeps // self._marks
        self._needed = layout.skip_samples + (together - 1) * pulse_period(plan) + plan.shape[-1]
        places = {"channels": tuple(range(1, len(self._columns) + 1)), "sync_channel": None}
        cut = description.model_copy(update={"input": layout.model_copy(update=places)})
        self._plan = FramePlan.of(cut)
        self._periods: deque[int] = deque(maxlen=15)
        self._number = -1
        self._sound = self.position = 0
        """The samples that have passed, lost ones included."""
        self.skip(0)

    @property
    def idle_s(self) -> float:
        """Since the last frame."""
        return (self.position - self._sound) / self.rate_hz

    def skip(self, samples: int) -> None:
        """About so many were lost."""
        if self._periods:
            unused = self.position + samples - self._sound
            self._number += max(1, round(unused / statistics.median(self._periods)) - 1)
        self._held: NDArray[Any] = np.zeros((0, self.channels), np.int16)
        self._sound = self.position = self.position + samples
        self._last: int | None = None

    def push(self, samples: NDArray[Any]) -> list[RawBlock]:
        """Their times count from the first sample. A frame comes once the next edge has."""
        held = self._held = np.concatenate([self._held, samples])
        self.position += len(samples)
        origin, marks = self.position - len(held), self._marks
        edges = sync_edges(self._channel("sync", held[:, self._sync]), self._edge)
        runs: list[tuple[int, list[NDArray[np.int64]]]] = []
        # Noise on an open input has thousands of edges, none with room for a sweep.
        roomy = np.diff(edges) + _SPARE_SAMPLES >= self._needed
        whole = roomy[: len(roomy) // marks * marks].reshape(-1, marks).all(axis=1)
        for at in marks * np.flatnonzero(whole):
            own, start = edges[at : at + marks], origin + int(edges[at])
            repeated = self._last is not None and start < self._last + self._needed // 2
            if repeated or own[-1] + self._needed > len(held):
                continue
            self._periods.append(int(edges[at + marks] - edges[at]))
            since = 0 if self._last is None else start - self._last
            step = max(1, round(since / statistics.median_low(self._periods)))
            self._number, self._last, self._sound = self._number + step, start, start
            if step > 1 or not runs:
                runs.append((self._number, []))
            runs[-1][1].append(own)
        # A whole period stays, since the edges' thresholds come from the samples themselves.
        if runs:
            self._held = held[runs[-1][1][-1][0] :]
        return [self._block(held, origin, number, np.array(starts)) for number, starts in runs]

    def _block(
        self, held: NDArray[Any], origin: int, number: int, starts: NDArray[np.int64]
    ) -> RawBlock:
        """From ``starts[frame, mark]``: each is a segment, as if an edge had triggered it."""
        rows = (starts.reshape(-1, 1) + np.arange(self._needed)).ravel()
        channels = [self._channel(str(c + 1), held[rows, c]) for c in self._columns]
        record = Waveform((Path("the sound card"),), self.rate_hz, channels, segments=starts.size)
        block = cut_record(record, self._plan).read(0, len(starts))
        time_ns = np.rint((origin + starts[:, 0]) * (1e9 / self.rate_hz)).astype(np.int64)
        return dataclasses.replace(block, sequence=number, time_ns=time_ns)

    def _channel(self, name: str, values: NDArray[Any]) -> Channel:
        return Channel(name, len(values), lambda a, b: values[a:b], limits=self._limits)


class SoundSource(Source):
    can_wait = False

    def __init__(self, config: SoundConfig, description: Description, emit: Emit) -> None:
        self._cutter = SyncCutter(description, config.bits)
        require("sounddevice", "sound", "A sound card")
        try:
            import sounddevice
        except OSError as error:
            raise InputError(f"a sound card needs PortAudio (libportaudio2): {error}") from error
        self._library, self._config, self._emit = sounddevice, config, emit
        self._stream: Any = None
        self._blocks: deque[RawBlock] = deque()
        self._retry_s = self._heard_s = 0.0
        self._epoch_ns: int | None = None
        self._reopened = False

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        try:
            while not self._blocks:
                if not self._listen():
                    time.sleep(_POLL_S)
                if time.monotonic() >= deadline_s:
                    break
        except (self._library.PortAudioError, InputError) as error:
            if not isinstance(error, InstrumentError) or error.cause != "setting":
                self.close()
                self._retry_s = time.monotonic() + _RETRY_S
            before, self.state = self.detail, "reconnecting"
            self.detail = f"the sound card: {error}"
            if self.detail != before:
                raise InstrumentError(getattr(error, "cause", "lost"), self.detail) from error
        return self._blocks.popleft() if self._blocks else None

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with _portaudio, contextlib.suppress(self._library.PortAudioError):
                _open_streams.discard(stream)
                stream.close()

    def _listen(self) -> bool:
        """Whether any samples came."""
        cutter, patience_s = self._cutter, self._config.timeout_s
        if self._stream is None:
            if time.monotonic() >= self._retry_s:
                self._open()
            return False
        # Only what is there is read, since a read from a card that was pulled out never returns.
        waiting = min(self._stream.read_available, int(_BUFFER_S * cutter.rate_hz))
        if waiting < 2 * _POLL_S * cutter.rate_hz:
            if time.monotonic() > self._heard_s + patience_s:
                raise InstrumentError("timeout", f"a time-out: no samples came in {patience_s:g} s")
            return False
        samples, overflowed = self._stream.read(waiting)
        self._heard_s, sample_ns = time.monotonic(), 1e9 / cutter.rate_hz
        epoch_ns = time.time_ns() - round((cutter.position + len(samples)) * sample_ns)
        if self._epoch_ns is None:
            self._epoch_ns = epoch_ns
        elif overflowed or self._reopened:
            # PortAudio does not say how many were lost, nor where among these.
            cutter.skip(len(samples) + max(0, round((epoch_ns - self._epoch_ns) / sample_ns)))
            if overflowed:
                self._emit("warning", "overflow", "the sound card overflowed, and lost samples")
            self._reopened = False
            return True
        most_ns = round(_MOST_SLEW * len(samples) * sample_ns)
        self._epoch_ns += min(max(epoch_ns - self._epoch_ns, -most_ns), most_ns)
        for block in cutter.push(samples >> 8 if self._config.bits == 24 else samples):
            self._blocks.append(dataclasses.replace(block, time_ns=block.time_ns + self._epoch_ns))
            self.state, self.detail = "streaming", ""
        if cutter.idle_s > patience_s:
            cutter.skip(0)
            raise InstrumentError(
                "setting", "its sync channel has no edges with room for a sweep between"
            )
        return True

    def _open(self) -> None:
        library, config, rate_hz = self._library, self._config, self._cutter.rate_hz
        with _portaudio:
            if not _open_streams:  # PortAudio lists the cards only as it starts
                library._terminate()
                library._initialize()
            try:
                card = library.query_devices(config.device, "input")
            except ValueError as error:  # no card has that name, or several have
                raise InstrumentError("lost", str(error)) from error
            self._stream = library.InputStream(
                rate_hz,
                device=card["index"],
                channels=self._cutter.channels,
                dtype="int32" if config.bits == 24 else "int16",
                latency=_BUFFER_S,
            )
            _open_streams.add(self._stream)
        if abs(self._stream.samplerate / rate_hz - 1) > 1e-4:
            told = f"it runs at {self._stream.samplerate:g} Hz, but the radar's rate is {rate_hz:g}"
            raise InstrumentError("error", told)
        self._stream.start()
        self._heard_s, self._reopened = time.monotonic(), self._epoch_ns is not None
        settings = {"sample_rate_hz": rate_hz, "bits": config.bits}
        system = library.query_hostapis(card["hostapi"])["name"]
        self.instrument = {"identity": f"{card['name']} ({system})", "settings": settings}
