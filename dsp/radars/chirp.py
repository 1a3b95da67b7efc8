"""The chirped-pulse radar: its description and its processor."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import finite, is_one_of, names, positive, whole
from ..diagnostics import Diagnostic
from ..errors import RadarInputError
from ..kernels.engine import Engine, Signals
from ..kernels.frame_loop import NULL_FLOOR
from ..windows import make_window
from .field_checks import ADDED, FREE, check_band, check_receivers, store_fields
from .pulses.framer import PulseFramer
from .pulses.replica import Pulse
from .spectral import SpectralProcessor
from .switching import DOPPLER_OPTIONS, switched_echoes, switched_times_s, timing_warnings

MAX_SAMPLES = 1 << 24


@dataclass(frozen=True)
class ChirpRadar(BaseRadar):
    """A digitiser that samples the echoes and a copy of the transmitted pulse at once.

    A frame is ``(transmit, channel, sample)``: one pulse for each transmit polarization. With no
    "ref" among its ``channels``, it needs ``pulse`` instead.
    """

    options: ClassVar = ("compression", *DOPPLER_OPTIONS)

    sample_rate_hz: float
    samples_per_pulse: int
    """The length of one pulse's record, with the listening gap."""
    band_hz: tuple[float, float]
    """The pulse's band as the digitiser sees it. A negative edge needs complex samples."""
    carrier_hz: float
    """The radio frequency that reaches the digitiser as 0 Hz."""
    transmit: tuple[str, ...] = ("h", "v")
    channels: tuple[str, ...] = ("h", "v", "ref")
    """In any order. One receiver is enough, and "unused" skips a channel."""
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """Subtracted from every range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude at which a sample is clipped: the top code, if unsigned. Unset: its type's."""
    kind: Literal["chirp"] = "chirp"
    pulse_interval_s: float | None = field(default=None, kw_only=True, metadata=FREE)
    """From the start of one pulse of a frame to the next. Unset: the length of a record."""
    pulse: Pulse | None = field(default=None, kw_only=True, metadata=ADDED)
    """What to compress against, if no channel holds the transmitted pulse."""

    def __post_init__(self) -> None:
        store_fields(
            self,
            sample_rate_hz=positive("sample_rate_hz", self.sample_rate_hz),
            samples_per_pulse=whole("samples_per_pulse", self.samples_per_pulse, 4, MAX_SAMPLES),
            band_hz=check_band(self.band_hz),
            carrier_hz=finite("carrier_hz", self.carrier_hz),
            transmit=names("transmit", self.transmit, ("h", "v")),
            channels=check_receivers(self.channels, "ref"),
        )
        if self.carrier_hz < 0:
            raise RadarInputError(f"carrier_hz cannot be negative, and is {self.carrier_hz:g}")
        if self.pulse_interval_s is not None:
            store_fields(self, pulse_interval_s=positive("pulse_interval_s", self.pulse_interval_s))
            if self.pulse_interval_s < self._record_s * (1 - 1e-6):
                raise RadarInputError(
                    f"pulse_interval_s={self.pulse_interval_s:g} is shorter than the "
                    f"{self._record_s:g} s that a pulse's samples take"
                )
        low, high = self.band_hz
        if max(-low, high) > self.sample_rate_hz / 2 * (1 + 1e-12):
            raise RadarInputError(
                f"band_hz ({low:g}, {high:g}) goes past the Nyquist frequency, "
                f"{self.sample_rate_hz / 2:g} Hz: give it without the carrier"
            )
        if len(self.bins) < 2:
            raise RadarInputError(
                f"band_hz ({low:g}, {high:g}) holds fewer than two frequency bins, "
                f"which are {self.sample_rate_hz / self.samples_per_pulse:g} Hz apart"
            )
        self._check_pulse()

    @property
    def bins(self) -> range:
        """The FFT bins inside the band, edges included. Those below 0 Hz are negative."""
        low, high = (edge * self.samples_per_pulse / self.sample_rate_hz for edge in self.band_hz)
        first = math.ceil(low - 1e-6)
        return range(first, min(math.floor(high + 1e-6) + 1, first + self.samples_per_pulse))

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        """The radio frequencies of :attr:`bins`."""
        bins = np.arange(self.bins.start, self.bins.stop, dtype=np.float64)
        return self.carrier_hz + bins * (self.sample_rate_hz / self.samples_per_pulse)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.transmit), len(self.channels), self.samples_per_pulse

    @property
    def frame_duration_s(self) -> float:
        return len(self.transmit) * (self.pulse_interval_s or self._record_s)

    @property
    def _record_s(self) -> float:
        return self.samples_per_pulse / self.sample_rate_hz

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"transmit": self.transmit, "channel": self.channels, "sample": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        return switched_times_s(self.transmit, self.channels, self.frame_duration_s)

    @property
    def element_times_known(self) -> bool:
        return self.pulse_interval_s is not None or len(self.transmit) == 1

    @property
    def reference_kind(self) -> Literal["pulse"] | None:
        return "pulse" if self.pulse is None else None

    @property
    def pulse_spectrum(self) -> NDArray[np.complex128] | None:
        """``[frequency]``: the transform of :attr:`pulse`, if it has one."""
        if self.pulse is None:
            return None
        record = self.sample_rate_hz, self.samples_per_pulse
        return self.pulse.spectrum(*record, self.bins, self.band_hz)

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        found = timing_warnings(self, "pulse_interval_s", frame_period_s) if doppler else ()
        if self.pulse is None:
            return found
        lost = (
            "The radar has no reference channel, so the transmitter's drift in level and phase, "
            "and trigger jitter, do not cancel."
        )
        if self.pulse.samples is None:
            lost += " The pulse's ripple raises the sidelobes: a stored copy would take it out."
        return Diagnostic("no_reference_channel", lost), *found

    def _capabilities(self) -> Capabilities:
        return Capabilities(
            sample_rate_hz=self.sample_rate_hz, carrier_hz=self.carrier_hz, channels=self.channels
        )

    def processor(self, **options: Any) -> Processor:
        return ChirpProcessor(self, **options)

    def pulse_framer(self, first: Literal["h", "v"]) -> PulseFramer | None:
        return PulseFramer(self, first=first)

    def _check_pulse(self) -> None:
        if self.pulse is not None and not isinstance(self.pulse, Pulse):
            raise RadarInputError(f"pulse must be a Pulse, not {type(self.pulse).__name__}")
        if "ref" in self.channels and self.pulse is not None:
            raise RadarInputError('give either a "ref" channel or pulse, but not both')
        if "ref" not in self.channels and self.pulse_spectrum is None:
            raise RadarInputError(
                'channels must have "ref", the copy of the transmitted pulse. If the radar has '
                "none, add a [pulse] table with the chirp's length_s, or a stored copy as file"
            )


@dataclass(eq=False, repr=False)
class ChirpProcessor(SpectralProcessor):
    """Turns ``raw[frame, transmit, channel, sample]`` into scattering matrices.

    Each pulse's echoes are divided by that pulse's own reference, which removes the chirp, its
    ripple, drift and trigger jitter. ``compression="matched"`` multiplies by the conjugate
    instead. Then ``background`` is subtracted, each ``average`` frames become one, and
    ``correction``, ``(4, 4)`` or ``(frequency, 4, 4)``, multiplies row-major ``vec Z``.

    With no reference channel the radar's ``pulse`` serves, and drift and jitter stay in.
    """

    _radar_type: ClassVar = ChirpRadar

    radar: ChirpRadar
    compression: Literal["division", "matched"] = field(default="division", kw_only=True)

    def _layout(self) -> tuple[Signals, NDArray[Any]]:
        radar = self.radar
        pulses, channels, length = radar.frame_shape
        rows, elements = switched_echoes(radar.transmit, radar.channels)
        references: tuple[int, ...] = ()
        if (stored := radar.pulse_spectrum) is None:
            references = tuple(range(radar.channels.index("ref"), pulses * channels, channels))
        else:
            elements = elements * self._inverse(stored)[:, None, None]
        signals = Signals(rows, references, length, radar.bins, radar.full_scale, in_time=True)
        return signals, elements

    def _inverse(self, pulse: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """``[frequency]``: what the kernel makes of a reference channel, for a stored pulse."""
        power = np.abs(pulse) ** 2
        if self._matched():
            return np.asarray(pulse.conj() / (power @ make_window(self.window, len(pulse))))
        return np.asarray(pulse.conj() / np.maximum(power, NULL_FLOOR * power.mean()))

    def _matched(self) -> bool:
        if not is_one_of(compression := self.compression, ("division", "matched")):
            raise RadarInputError(
                f'compression must be "division" or "matched", not {compression!r}'
            )
        return compression == "matched"

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """``[frame]``: the reference's RMS inside the band over the record, in sample units.

        It is real, since jitter leaves the phase no meaning, and NaN for an unusable frame.
        """
        if self.radar.reference_kind is None:
            return super().reference(raw)
        array = self._check(raw)
        power = self._levels.run(array, self._threads).reference_power
        power *= len(self.frequency_hz) * (1.0 if array.dtype.kind == "c" else 0.5)
        return (np.sqrt(power) / self.radar.samples_per_pulse).astype(np.complex128)

    @functools.cached_property
    def _levels(self) -> Engine:
        no_outputs = np.zeros((1, 0, len(self._signals.echo_rows)))
        return Engine(self._signals, no_outputs, self._window)

    def _needs_complex(self) -> str | None:
        low = self.radar.band_hz[0]
        return f"band_hz starts below zero, at {low:g} Hz" if low < 0 else None
