"""The radars whose frames become one spectrum for each polarization."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ..capabilities import BaseRadar, Capabilities, Processor
from ..checks import ELEMENTS, finite, names, positive, whole
from ..diagnostics import Diagnostic
from ..errors import RadarInputError
from .pulses.replica import Pulse

if TYPE_CHECKING:
    from .pulses.framer import PulseFramer

MAX_SAMPLES = 1 << 24
MAX_STEPS = 1 << 20
STATES = ("v", "h", "45", "135", "lhc", "rhc")

_FREE = {"free": True}  # a calibration does not depend on it
_ADDED = {"added": True}  # a calibration depends on it only where it is set
_USUAL_SWEEP_S = 0.01
_DOPPLER = ("doppler", "suppress_fixed", "frame_period_s")


def _store(radar: Any, **values: Any) -> None:
    """Keep the checked ``values``, and check the fields that all radars have."""
    values["range_offset_m"] = finite("range_offset_m", radar.range_offset_m)
    if radar.full_scale is not None:
        values["full_scale"] = positive("full_scale", radar.full_scale)
    if radar.kind != type(radar).kind:
        raise RadarInputError(f"kind must be {type(radar).kind!r}, not {radar.kind!r}")
    for name, value in values.items():
        object.__setattr__(radar, name, value)


def _band(band_hz: Any) -> tuple[float, float]:
    try:
        low, high = band_hz
    except (TypeError, ValueError):
        raise RadarInputError(f"band_hz must be two frequencies, not {band_hz!r}") from None
    if finite("band_hz", low) >= finite("band_hz", high):
        raise RadarInputError(f"band_hz must go from low to high, not from {low:g} to {high:g}")
    return float(low), float(high)


def _receivers(channels: Any, *others: str) -> tuple[str, ...]:
    found = names("channels", channels, ("h", "v", *others, "unused"))
    if "h" not in found and "v" not in found:
        raise RadarInputError('channels must have a receiver: "h", "v" or both')
    return found


def _switched_times_s(radar: ChirpRadar | SteppedRadar) -> dict[str, float]:
    turn_s = radar.frame_duration_s / len(radar.transmit)
    return {
        element: radar.transmit.index(element[1]) * turn_s
        for element in ELEMENTS
        if element[0] in radar.channels and element[1] in radar.transmit
    }


def _timing_warnings(
    radar: ChirpRadar | SteppedRadar, key: str, frame_period_s: float | None
) -> tuple[Diagnostic, ...]:
    """With no pause between frames, an assumed time between H and V is the only one possible."""
    if radar.element_times_known or (frame_period_s or 0) < 1.01 * radar.frame_duration_s:
        return ()
    return (
        Diagnostic(
            "pulse_timing_assumed",
            f"H and V are taken to be {radar.frame_duration_s / 2:g} s apart. If they are not, the "
            f"matrices of moving targets are wrong: state {key}.",
        ),
    )


def _sweep(radar: SteppedRadar | CoherentOnReceiveRadar) -> dict[str, Any]:
    band_hz = _band(radar.band_hz)
    if band_hz[0] < 0:
        raise RadarInputError(f"band_hz is in radio frequency and cannot start at {band_hz[0]:g}")
    steps = whole("steps", radar.steps, 2, MAX_STEPS)
    return {"band_hz": band_hz, "steps": steps, "sweep_s": positive("sweep_s", radar.sweep_s)}


@dataclass(frozen=True)
class ChirpRadar(BaseRadar):
    """A digitiser that samples the echoes and a copy of the transmitted pulse at once.

    A frame is ``(transmit, channel, sample)``: one pulse for each transmit polarization. With no
    "ref" among its ``channels``, it needs ``pulse`` instead.
    """

    options: ClassVar = ("compression", *_DOPPLER)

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
    range_offset_m: float = field(default=0.0, metadata=_FREE)
    """Subtracted from every range."""
    full_scale: float | None = field(default=None, metadata=_FREE)
    """The magnitude at which a sample is clipped: the top code, if unsigned. Unset: its type's."""
    kind: Literal["chirp"] = "chirp"
    pulse_interval_s: float | None = field(default=None, kw_only=True, metadata=_FREE)
    """From the start of one pulse of a frame to the next. Unset: the length of a record."""
    pulse: Pulse | None = field(default=None, kw_only=True, metadata=_ADDED)
    """What to compress against, if no channel holds the transmitted pulse."""

    def __post_init__(self) -> None:
        _store(
            self,
            sample_rate_hz=positive("sample_rate_hz", self.sample_rate_hz),
            samples_per_pulse=whole("samples_per_pulse", self.samples_per_pulse, 4, MAX_SAMPLES),
            band_hz=_band(self.band_hz),
            carrier_hz=finite("carrier_hz", self.carrier_hz),
            transmit=names("transmit", self.transmit, ("h", "v")),
            channels=_receivers(self.channels, "ref"),
        )
        if self.carrier_hz < 0:
            raise RadarInputError(f"carrier_hz cannot be negative, and is {self.carrier_hz:g}")
        if self.pulse_interval_s is not None:
            _store(self, pulse_interval_s=positive("pulse_interval_s", self.pulse_interval_s))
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
        return _switched_times_s(self)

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
        found = _timing_warnings(self, "pulse_interval_s", frame_period_s) if doppler else ()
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
        from .chirp import ChirpProcessor

        return ChirpProcessor(self, **options)

    def pulse_framer(self, first: Literal["h", "v"]) -> PulseFramer | None:
        from .pulses.framer import PulseFramer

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


@dataclass(frozen=True)
class SteppedRadar(BaseRadar):
    """A network analyser. A frame is ``(transmit, channel, step)`` of complex ratios."""

    sweeps_are_spectra: ClassVar = True
    options: ClassVar = _DOPPLER

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step."""
    steps: int
    transmit: tuple[str, ...] = ("h", "v")
    channels: tuple[str, ...] = ("h", "v")
    sweep_s: float = field(default=_USUAL_SWEEP_S, metadata=_FREE)
    """The time that the sweep for one transmit polarization takes."""
    range_offset_m: float = field(default=0.0, metadata=_FREE)
    full_scale: float | None = field(default=None, metadata=_FREE)
    kind: Literal["stepped"] = "stepped"

    def __post_init__(self) -> None:
        transmit = names("transmit", self.transmit, ("h", "v"))
        _store(self, **_sweep(self), transmit=transmit, channels=_receivers(self.channels))

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.linspace(*self.band_hz, self.steps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.transmit), len(self.channels), self.steps

    @property
    def frame_duration_s(self) -> float:
        return len(self.transmit) * self.sweep_s

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"transmit": self.transmit, "channel": self.channels, "step": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        return _switched_times_s(self)

    @property
    def element_times_known(self) -> bool:
        return self.sweep_s != _USUAL_SWEEP_S or len(self.transmit) == 1

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        return _timing_warnings(self, "sweep_s", frame_period_s) if doppler else ()

    def _capabilities(self) -> Capabilities:
        return Capabilities(channels=self.channels)

    def processor(self, **options: Any) -> Processor:
        from .stepped import SteppedProcessor

        return SteppedProcessor(self, **options)


@dataclass(frozen=True)
class CoherentOnReceiveRadar(BaseRadar):
    """A stepped radar that transmits through two wave plates and receives h and v at once.

    A frame is ``(state, channel (h, v), step)`` of complex fields.
    """

    keeps_phase: ClassVar = False
    options: ClassVar = ("transmitted",)

    band_hz: tuple[float, float]
    """The radio frequencies of the first and the last step."""
    steps: int
    states: tuple[str, ...] = field(default=("v", "45", "lhc", "rhc"), metadata=_FREE)
    """The transmit states in order: two or more of v, h, 45, 135, lhc and rhc."""
    sweep_s: float = field(default=_USUAL_SWEEP_S, metadata=_FREE)
    """The time that the sweep for one state takes."""
    range_offset_m: float = field(default=0.0, metadata=_FREE)
    full_scale: float | None = field(default=None, metadata=_FREE)
    kind: Literal["coherent_on_receive"] = "coherent_on_receive"
    plate_offset_deg: tuple[float, float] | None = field(default=None, kw_only=True, metadata=_FREE)
    """How far each wave plate stands from the angle it is set to. Unset: a calibration fits it."""

    def __post_init__(self) -> None:
        _store(self, **_sweep(self), states=names("states", self.states, STATES))
        if len(self.states) < 2:
            raise RadarInputError("states must have two or more transmit states to give a matrix")
        if (given := self.plate_offset_deg) is not None:
            pair = np.shape(given) == (2,)
            if not pair or any(abs(finite("plate_offset_deg", angle)) > 45 for angle in given):
                raise RadarInputError(
                    f"plate_offset_deg must be two angles within ±45, not {given!r}"
                )
            _store(self, plate_offset_deg=tuple(map(float, given)))

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.linspace(*self.band_hz, self.steps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return len(self.states), 2, self.steps

    @property
    def frame_duration_s(self) -> float:
        return len(self.states) * self.sweep_s

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"state": self.states, "channel": ("h", "v"), "step": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """Each is fitted to all the states, so each belongs to their middle."""
        return dict.fromkeys(ELEMENTS, (self.frame_duration_s - self.sweep_s) / 2)

    @property
    def transmit_states(self) -> tuple[str, ...]:
        return self.states

    def _capabilities(self) -> Capabilities:
        return Capabilities(plate_offset_deg=self.plate_offset_deg)

    def processor(self, **options: Any) -> Processor:
        from .coherent_on_receive import CoherentOnReceiveProcessor

        return CoherentOnReceiveProcessor(self, **options)
