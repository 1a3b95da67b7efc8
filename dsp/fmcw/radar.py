"""What an FM-CW radar is: its sweeps, and how it steps through the polarizations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ..abilities import Abilities, Processor
from ..checks import ELEMENTS, finite, names, positive, whole
from ..ranges import SPEED_OF_LIGHT_M_S
from .kernels import LANES

_MAX_CONDITION = 100.0
_MAX_FRAME_SAMPLES = 1 << 26


def _keep(owner: object, name: str, check: Callable[..., object], *limits: object) -> None:
    """Replace a field with its checked, plain value."""
    object.__setattr__(owner, name, check(name, getattr(owner, name), *limits))


@dataclass(frozen=True)
class SinusoidalPolarizer:
    """Turns one linear polarization, sent and received, through ±90° (Unal et al., 1994).

    With ``s = sin(2πt/T_p)``, the angle from h is ``θ = π − rest_rad − (π/2)·s`` and the
    one-way phase is ``φ = phase_rad·s²``. Sweep ``m`` of ``M`` is at ``t = m·T_p/M + lag_s``.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    sweeps_per_period: int = 32
    rest_rad: float = math.pi / 4
    lag_s: float = 0.0
    phase_rad: float = 0.45

    def __post_init__(self) -> None:
        _keep(self, "sweeps_per_period", whole, 3, 1024)
        for name in ("rest_rad", "lag_s", "phase_rad"):
            _keep(self, name, finite)

    def design_matrix(self, period_s: float) -> NDArray[np.complex128]:
        """``[sweep, 3]``: what ``(Z_hh, Z_hv, Z_vv)`` each give to that sweep's voltage."""
        turn = np.arange(self.sweeps_per_period) / self.sweeps_per_period + self.lag_s / period_s
        swing = np.sin(2 * np.pi * turn)
        angle = np.pi - self.rest_rad - np.pi / 2 * swing
        terms = np.stack([np.cos(angle) ** 2, np.sin(2 * angle), np.sin(angle) ** 2], axis=1)
        return np.asarray(terms * np.exp(2j * self.phase_rad * swing**2)[:, None], np.complex128)


@dataclass(frozen=True)
class FmcwRadar(Abilities):
    """Give it a ``polarizer`` or ``channels``. A frame is ``(sweep, sample)``.

    Sample ``n`` of ``N`` in a rising sweep is taken at ``carrier_hz + excursion_hz·(n/N − ½)``.
    """

    options: ClassVar = ("doppler", "suppress_fixed", "delay_line_reference")

    sample_rate_hz: float
    samples_per_sweep: int
    excursion_hz: float
    """The band swept while those samples are taken."""
    carrier_hz: float
    """The centre of the sweep."""
    sweep: Literal["sawtooth", "triangular"] = "sawtooth"
    polarizer: SinusoidalPolarizer | None = None
    channels: tuple[str, ...] | None = None
    """What each sweep of a switched radar holds: "hh", "hv", "vh", "vv", "loop" or "unused"."""
    channel_offset_m: tuple[float, ...] | None = None
    """Each channel's own extra range. It is taken out as a true delay, carrier phase and all."""
    range_offset_m: float = field(default=0.0, metadata={"free": True})
    """Subtracted from the range axis."""
    delay_line_m: float | None = field(default=None, metadata={"free": True})
    """Where the internal delay line, or the loop channel's echo, lies on that axis."""
    first_sweep: Literal["rising", "falling"] = "rising"
    """The direction of each frame's first sweep; for a sawtooth, of every sweep."""
    falling_shift_samples: int = 0
    """Reversed, a falling sweep starts this many samples above the foot of a rising one."""
    sweep_interval_s: float | None = None
    """From the start of one sweep to the next, if there is dead time between them."""
    full_beat_band: bool = field(default=False, metadata={"free": True})
    """For I/Q samples: beat frequencies run to the sample rate, which doubles the range."""
    full_scale: float | None = field(default=None, metadata={"free": True})
    """The magnitude, or top unsigned code, that is clipped. Unset: the integer type's limits."""
    kind: Literal["fmcw"] = "fmcw"

    def __post_init__(self) -> None:
        if self.kind != "fmcw":
            raise ValueError(f'an FmcwRadar\'s kind is "fmcw", not {self.kind!r}')
        self._check_sweep()
        if (self.polarizer is None) == (self.channels is None):
            raise ValueError(
                "an FM-CW radar needs either a polarizer or, if it switches polarization, "
                'channels such as ["hh", "vv", "hv", "vh"], but not both'
            )
        if self.polarizer is not None:
            self._check_polarizer(self.polarizer)
        else:
            self._check_channels()
        if math.prod(self.frame_shape) > _MAX_FRAME_SAMPLES:
            raise ValueError(f"a frame of {self.frame_shape} is past {_MAX_FRAME_SAMPLES} samples")
        _keep(self, "range_offset_m", finite)
        if self.full_scale is not None:
            _keep(self, "full_scale", positive)
        if self.delay_line_m is not None:
            self._check_delay_line(self.delay_line_m)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """``(sweep, sample)``: one period of the polarizer, or one sweep of each channel."""
        if self.polarizer is not None:
            return self.polarizer.sweeps_per_period, self.samples_per_sweep
        return len(self.channels or ()), self.samples_per_sweep

    @property
    def frame_duration_s(self) -> float:
        """The time that a frame's sweeps take: with a polarizer, its period."""
        interval_s = self.sweep_interval_s or self.samples_per_sweep / self.sample_rate_hz
        return self.frame_shape[0] * interval_s

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        """``[sample]``: the radio frequency of each sample of a rising sweep."""
        swept = np.arange(self.samples_per_sweep, dtype=np.float64) / self.samples_per_sweep
        return self.carrier_hz + self.excursion_hz * (swept - 0.5)

    @property
    def resolution_m(self) -> float:
        """The width of an unpadded range cell, ``c/2F``."""
        return SPEED_OF_LIGHT_M_S / (2 * self.excursion_hz)

    @property
    def max_velocity_m_s(self) -> float:
        """The speed at which the phase turns by π from sweep to sweep. Faster ones alias."""
        sweeps_per_s = self.frame_shape[0] / self.frame_duration_s
        return SPEED_OF_LIGHT_M_S / self.carrier_hz * sweeps_per_s / 4

    @property
    def falling(self) -> NDArray[np.bool_]:
        """``[sweep]``: which sweeps of a frame fall in frequency."""
        turned = np.arange(self.frame_shape[0]) % 2 == 1
        turned &= self.sweep == "triangular"
        return np.asarray(turned != (self.first_sweep == "falling"))

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"sweep" if self.has_polarizer else "channel": self.channels or (), "sample": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """A polarizer's are fitted to all its sweeps, so each belongs to their middle."""
        sweeps = self.frame_shape[0]
        interval_s = self.frame_duration_s / sweeps
        if self.channels is None:
            return dict.fromkeys(ELEMENTS, (sweeps - 1) / 2 * interval_s)
        return {e: self.channels.index(e) * interval_s for e in ELEMENTS if e in self.channels}

    @property
    def reference_kind(self) -> Literal["delay_line"] | None:
        has_line = self.delay_line_m is not None or "loop" in (self.channels or ())
        return "delay_line" if has_line else None

    @property
    def has_polarizer(self) -> bool:
        return self.polarizer is not None

    @property
    def blind_range_m(self) -> float | None:
        return self.delay_line_m if self.has_polarizer else None

    def processor(self, **options: Any) -> Processor:
        from .processor import FmcwProcessor

        return FmcwProcessor(self, **options)

    def _check_sweep(self) -> None:
        for name in ("sample_rate_hz", "excursion_hz", "carrier_hz"):
            _keep(self, name, positive)
        _keep(self, "samples_per_sweep", whole, LANES, 1 << 22)
        most = self.samples_per_sweep // 2
        _keep(self, "falling_shift_samples", whole, -most, most)
        if self.excursion_hz >= 2 * self.carrier_hz:
            raise ValueError(
                f"excursion_hz={self.excursion_hz:g} around carrier_hz={self.carrier_hz:g} "
                "reaches below 0 Hz: carrier_hz is the centre of the sweep"
            )
        if self.sweep not in ("sawtooth", "triangular"):
            raise ValueError(f'sweep must be "sawtooth" or "triangular", not {self.sweep!r}')
        if self.first_sweep not in ("rising", "falling"):
            raise ValueError(f'first_sweep must be "rising" or "falling", not {self.first_sweep!r}')
        if self.sweep_interval_s is not None:
            _keep(self, "sweep_interval_s", positive)
            sampled_s = self.samples_per_sweep / self.sample_rate_hz
            if self.sweep_interval_s < sampled_s * (1 - 1e-6):
                raise ValueError(
                    f"sweep_interval_s={self.sweep_interval_s:g} is shorter than the "
                    f"{sampled_s:g} s that a sweep's samples take"
                )

    def _check_polarizer(self, polarizer: SinusoidalPolarizer) -> None:
        if not isinstance(polarizer, SinusoidalPolarizer):
            raise ValueError(f"polarizer must be a SinusoidalPolarizer, not {polarizer!r}")
        if self.channel_offset_m is not None:
            raise ValueError("channel_offset_m is for switched channels, not for a polarizer")
        sweeps = polarizer.sweeps_per_period
        if self.sweep == "triangular" and sweeps % 2:
            raise ValueError(f"triangular sweeps need an even sweeps_per_period, not {sweeps}")
        strength = np.linalg.svd(polarizer.design_matrix(self.frame_duration_s), compute_uv=False)
        if strength[0] > _MAX_CONDITION * strength[-1]:
            raise ValueError(
                f"with sweeps_per_period={sweeps} the polarizer does not visit three distinct "
                "angles, so the matrix is undetermined: use more sweeps"
            )

    def _check_channels(self) -> None:
        _keep(self, "channels", names, (*ELEMENTS, "loop", "unused"))
        channels = self.channels or ()
        if not set(channels) & set(ELEMENTS):
            raise ValueError(f"channels must hold at least one of {', '.join(ELEMENTS)}")
        if self.channel_offset_m is not None:
            if np.shape(self.channel_offset_m) != (len(channels),):
                raise ValueError(
                    f"channel_offset_m needs one value for each of the {len(channels)} "
                    f"channels, not {self.channel_offset_m!r}"
                )
            offsets = tuple(finite("channel_offset_m", value) for value in self.channel_offset_m)
            object.__setattr__(self, "channel_offset_m", offsets)

    def _check_delay_line(self, delay_line_m: float) -> None:
        _keep(self, "delay_line_m", finite)
        cells = self.samples_per_sweep / (1 if self.full_beat_band else 2)
        first_m, last_m = -self.range_offset_m, cells * self.resolution_m - self.range_offset_m
        if not first_m < delay_line_m < last_m:
            raise ValueError(
                f"delay_line_m={delay_line_m:g} is outside the radar's range, "
                f"{first_m + 0:g} to {last_m:g} m"
            )
