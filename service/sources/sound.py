"""The source that reads a sound card, through PortAudio and the ``sounddevice`` package.

It polls the card, and passes the samples to ``sync_cutter.py``, which cuts them into frames. The
frames are dated by counting samples, and that count is slowly steered towards the computer's clock.
After a fault, such as an unplugged card, the source closes the stream and opens it again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections import deque
from typing import Any, Literal

from numpy.typing import NDArray
from pydantic import Field

from ..core.description import Description
from ..core.errors import InputError
from ..core.frames import RawBlock
from ..core.support.optional import require
from .base import Emit, LiveConfig, Source, SourceContext
from .instruments.link import InstrumentError
from .sync_cutter import SyncCutter

# The length of PortAudio's buffer. It is a chosen value: the reader may stall this long without
# losing samples.
_BUFFER_S = 0.5
# The chosen sleep between two polls. The card is read once two polls' worth of samples waits, which
# trades latency against the cost of searching for edges more often.
_POLL_S = 0.01
_LEAST_READ_S = 2 * _POLL_S
_RETRY_S = 1.0  # The chosen pause before a failed card is opened again.
# The timestamps move towards the computer's clock by at most this fraction of the time that passes.
# The chosen 1,000 ppm is well above a crystal's error, yet smooths out the jitter of the polling.
_MOST_SLEW = 1e-3
# The card's rate may differ from the radar's by this chosen fraction, which scales every range.
_RATE_TOLERANCE = 1e-4
_PADDING_BITS = 8  # PortAudio gives a 24-bit sample in the top of a 32-bit integer.

# PortAudio's state belongs to the whole process, so all sound sources share these.
_portaudio_lock = threading.Lock()
_open_streams: set[object] = set()


class SoundConfig(LiveConfig):
    """A sound card. The radar's ``[input]`` names its channels and its sync channel."""

    kind: Literal["sound"] = Field("sound", description="The frames come from a sound card.")
    device: str | int | None = Field(
        None, description="The card's number, or a part of its name. By default, the system's card."
    )
    bits: Literal[16, 24] = Field(16, description="The number of bits in a sample.")
    timeout_s: float = Field(
        5, gt=0, le=60, description="How long to wait for samples, and for an edge of the sync."
    )

    def open(self, context: SourceContext) -> Source:
        return SoundSource(self, context.description, context.emit)


class SoundSource(Source):
    """Reads frames from a sound card, which goes on sampling whether or not it is read."""

    can_wait = False

    def __init__(self, config: SoundConfig, description: Description, emit: Emit) -> None:
        self._cutter = SyncCutter(description, config.bits)
        require("sounddevice", "sound", "A sound card")
        try:
            import sounddevice
        except OSError as error:
            raise InputError(f"a sound card needs PortAudio (libportaudio2): {error}") from error
        self._sounddevice = sounddevice
        self._config = config
        self._emit = emit
        self._stream: Any = None
        self._blocks: deque[RawBlock] = deque()
        self._retry_at_s = 0.0
        self._last_samples_s = 0.0
        self._epoch_ns: int | None = None
        """The Unix time of the very first sample."""
        self._was_reopened = False

    def read(self, timeout_s: float) -> RawBlock | None:
        deadline_s = time.monotonic() + timeout_s
        try:
            while not self._blocks:
                if not self._poll():
                    time.sleep(_POLL_S)
                if time.monotonic() >= deadline_s:
                    break
        except (self._sounddevice.PortAudioError, InputError) as error:
            self._recover(error)
        return self._blocks.popleft() if self._blocks else None

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with _portaudio_lock, contextlib.suppress(self._sounddevice.PortAudioError):
                _open_streams.discard(stream)
                stream.close()

    def _recover(self, error: Exception) -> None:
        """Prepare to open the card again, and raise the fault unless it repeats the last one."""
        cause = error.cause if isinstance(error, InstrumentError) else "lost"
        if cause != "setting":  # A missing sync signal is no fault of the card's.
            self.close()
            self._retry_at_s = time.monotonic() + _RETRY_S
        previous_detail = self.detail
        self.state, self.detail = "reconnecting", f"the sound card: {error}"
        if self.detail != previous_detail:
            raise InstrumentError(cause, self.detail) from error

    def _poll(self) -> bool:
        """Take the samples that are waiting, and return whether there were any."""
        if self._stream is None:
            if time.monotonic() >= self._retry_at_s:
                self._open()
            return False
        rate_hz, timeout_s = self._cutter.rate_hz, self._config.timeout_s
        # Only what is there is read, since a read from a card that was pulled out never returns.
        waiting = min(self._stream.read_available, int(_BUFFER_S * rate_hz))
        if waiting < _LEAST_READ_S * rate_hz:
            if time.monotonic() > self._last_samples_s + timeout_s:
                raise InstrumentError("timeout", f"a time-out: no samples came in {timeout_s:g} s")
            return False
        samples, overflowed = self._stream.read(waiting)
        self._last_samples_s = time.monotonic()
        self._take_samples(samples, overflowed)
        return True

    def _take_samples(self, samples: NDArray[Any], overflowed: bool) -> None:
        """Queue the frames in ``samples``, or count the samples as lost if they hold a break."""
        cutter = self._cutter
        sample_ns = 1e9 / cutter.rate_hz
        # When the very first sample was taken, if the newest was taken now and none was lost.
        implied_epoch_ns = time.time_ns() - round((cutter.position + len(samples)) * sample_ns)
        if self._epoch_ns is None:
            self._epoch_ns = implied_epoch_ns
        elif overflowed or self._was_reopened:
            # PortAudio says neither how many samples were lost nor where, so the clock gives the
            # count, and all of these samples are dropped too.
            lost = max(0, round((implied_epoch_ns - self._epoch_ns) / sample_ns))
            cutter.skip(len(samples) + lost)
            if overflowed:
                self._emit("warning", "overflow", "the sound card overflowed, and lost samples")
            self._was_reopened = False
            return
        most_slew_ns = round(_MOST_SLEW * len(samples) * sample_ns)
        self._epoch_ns += min(max(implied_epoch_ns - self._epoch_ns, -most_slew_ns), most_slew_ns)
        if self._config.bits == 24:
            samples = samples >> _PADDING_BITS
        for block in cutter.push(samples):
            self._blocks.append(dataclasses.replace(block, time_ns=block.time_ns + self._epoch_ns))
            self.state, self.detail = "streaming", ""
        if cutter.idle_s > self._config.timeout_s:
            cutter.skip(0)
            raise InstrumentError(
                "setting", "its sync channel has no edges with room for a sweep between"
            )

    def _open(self) -> None:
        sounddevice, config, rate_hz = self._sounddevice, self._config, self._cutter.rate_hz
        with _portaudio_lock:
            # PortAudio lists the cards only as it starts, so a restart finds one that was plugged
            # in again. A restart would also end every open stream.
            if not _open_streams:
                sounddevice._terminate()
                sounddevice._initialize()
            card = _find_card(sounddevice, config.device)
            self._stream = sounddevice.InputStream(
                rate_hz,
                device=card["index"],
                channels=self._cutter.channels,
                dtype="int32" if config.bits == 24 else "int16",
                latency=_BUFFER_S,
            )
            _open_streams.add(self._stream)
        card_rate_hz = self._stream.samplerate
        if abs(card_rate_hz / rate_hz - 1) > _RATE_TOLERANCE:
            raise InstrumentError(
                "error", f"it runs at {card_rate_hz:g} Hz, but the radar's rate is {rate_hz:g}"
            )
        self._stream.start()
        self._last_samples_s = time.monotonic()
        self._was_reopened = self._epoch_ns is not None
        settings = {"sample_rate_hz": rate_hz, "bits": config.bits}
        host_api = sounddevice.query_hostapis(card["hostapi"])["name"]
        self.instrument = {"identity": f"{card['name']} ({host_api})", "settings": settings}


def _find_card(sounddevice: Any, device: str | int | None) -> Any:
    """Return PortAudio's description of the one input that ``device`` names.

    Windows lists each card once for every host API. A name that fits one card in each is therefore
    not ambiguous. WASAPI is then preferred, as it refuses a sample rate that MME would resample to.
    """
    try:
        return sounddevice.query_devices(device, "input")
    except ValueError as error:  # No card has that name, or several have.
        words = str(device).lower().split()
        inputs = [card for card in sounddevice.query_devices() if card["max_input_channels"]]
        cards = [card for card in inputs if all(word in card["name"].lower() for word in words)]
        apis = [sounddevice.query_hostapis(card["hostapi"])["name"] for card in cards]
        if not isinstance(device, str) or not cards or len(set(apis)) < len(apis):
            raise InstrumentError("lost", str(error)) from error
        return next(
            (card for card, api in zip(cards, apis, strict=True) if "WASAPI" in api), cards[0]
        )
