"""What an FM-CW radar is: its sweeps, and how it steps through the polarizations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ...capabilities import BaseRadar, Capabilities
from ...checks import ELEMENTS, as_array, distance, finite, is_one_of, names, positive, whole
from ...errors import RadarInputError
from ...ranges import SPEED_OF_LIGHT_M_S
from ..field_checks import ADDED, FREE
from .kernels import LANES
from .polarizer import SinusoidalPolarizer
from .sweep_nonlinearity import check_bend

_MAX_CONDITION = 100.0
_MAX_FRAME_SAMPLES = 1 << 26


def _keep(owner: object, name: str, check: Callable[..., object], *limits: object) -> None:
    """Replace a field with its checked, plain value."""
    object.__setattr__(owner, name, check(name, getattr(owner, name), *limits))


@dataclass(frozen=True)
class FmcwDescription(BaseRadar):
    """The fields of an :class:`~sinclair.dsp.FmcwRadar`, their checks, and what follows from them.

    Every stage of FM-CW processing reads this class. ``FmcwRadar``, its only subclass, adds the
    methods that run those stages.
    """

    options: ClassVar = ("doppler", "suppress_fixed", "delay_line_reference", "frame_period_s")
    coloured_noise: ClassVar = True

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
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """Subtracted from the range axis."""
    delay_line_m: float | None = field(default=None, metadata=FREE)
    """Where the internal delay line, or the loop channel's echo, lies on that axis."""
    first_sweep: Literal["rising", "falling"] = "rising"
    """The direction of each frame's first sweep; for a sawtooth, of every sweep."""
    falling_shift_samples: int = 0
    """Reversed, a falling sweep starts this many samples above the foot of a rising one."""
    sweep_interval_s: float | None = None
    """From the start of one sweep to the next, if there is dead time between them."""
    full_beat_band: bool = field(default=False, metadata=FREE)
    """For I/Q samples: beat frequencies run to the sample rate, which doubles the range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude, or top unsigned code, that is clipped. Unset: the integer type's limits."""
    kind: Literal["fmcw"] = "fmcw"
    sweep_bend: float | tuple[float, ...] | None = field(default=None, metadata=ADDED)
    """How far the middle of the sweep lies below a straight line between its ends, as a share of
    the excursion. Further terms multiply that parabola by Legendre polynomials."""
    receivers: int = field(default=1, metadata=ADDED)
    """So many neighbouring ``channels`` are sampled at once, in one sweep."""

    def __post_init__(self) -> None:
        if not is_one_of(self.kind, ["fmcw"]):
            raise RadarInputError(f'an FmcwRadar\'s kind is "fmcw", not {self.kind!r}')
        self._check_sweep()
        _keep(self, "receivers", whole, 1, 1024)
        if (self.polarizer is None) == (self.channels is None):
            raise RadarInputError(
                "an FM-CW radar needs either a polarizer or, if it switches polarization, "
                'channels such as ["hh", "vv", "hv", "vh"], but not both'
            )
        if self.polarizer is not None:
            self._check_polarizer(self.polarizer)
        else:
            self._check_channels()
        if math.prod(self.frame_shape) > _MAX_FRAME_SAMPLES:
            raise RadarInputError(
                f"a frame of {self.frame_shape} is past {_MAX_FRAME_SAMPLES} samples"
            )
        _keep(self, "range_offset_m", distance)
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
        return self.frame_shape[0] // self.receivers * self._interval_s

    @property
    def sweep_starts_s(self) -> NDArray[np.float64]:
        """``[sweep]``: when each row of a frame begins."""
        return np.asarray(np.arange(self.frame_shape[0]) // self.receivers * self._interval_s)

    @property
    def _interval_s(self) -> float:
        return self.sweep_interval_s or self.samples_per_sweep / self.sample_rate_hz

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
        return SPEED_OF_LIGHT_M_S / self.carrier_hz / self._interval_s / 4

    @property
    def bend_terms(self) -> tuple[float, ...]:
        """Those of ``sweep_bend``; none for a straight sweep."""
        return self.sweep_bend if isinstance(self.sweep_bend, tuple) else ()

    @property
    def falling(self) -> NDArray[np.bool_]:
        """``[sweep]``: which sweeps of a frame fall in frequency."""
        turned = np.arange(self.frame_shape[0]) // self.receivers % 2 == 1
        turned &= self.sweep == "triangular"
        return np.asarray(turned != (self.first_sweep == "falling"))

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"sweep" if self.has_polarizer else "channel": self.channels or (), "sample": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """A polarizer's are fitted to all its sweeps, so each belongs to their middle."""
        starts_s, channels = self.sweep_starts_s, self.channels
        if channels is None:
            return dict.fromkeys(ELEMENTS, float(starts_s[-1] / 2))
        return {e: float(starts_s[channels.index(e)]) for e in ELEMENTS if e in channels}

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

    def _capabilities(self) -> Capabilities:
        switched = self.polarizer is None
        return Capabilities(
            sample_rate_hz=self.sample_rate_hz,
            carrier_hz=self.carrier_hz,
            channels=self.channels or (),
            receivers_per_sweep=self.receivers,
            separate_channels=switched,
            # The radars that have a polarizer follow the Delft one: 10 MHz wide, and far-looking.
            resolves_band=switched,
            long_range=not switched,
        )

    def _check_sweep(self) -> None:
        for name in ("sample_rate_hz", "excursion_hz", "carrier_hz"):
            _keep(self, name, positive)
        _keep(self, "samples_per_sweep", whole, LANES, 1 << 22)
        if self.sweep_bend is not None:
            object.__setattr__(self, "sweep_bend", check_bend(self.sweep_bend))
        most = self.samples_per_sweep // 2
        _keep(self, "falling_shift_samples", whole, -most, most)
        if self.excursion_hz >= 2 * self.carrier_hz:
            raise RadarInputError(
                f"excursion_hz={self.excursion_hz:g} around carrier_hz={self.carrier_hz:g} "
                "reaches below 0 Hz: carrier_hz is the centre of the sweep"
            )
        if not is_one_of(self.sweep, ("sawtooth", "triangular")):
            raise RadarInputError(f'sweep must be "sawtooth" or "triangular", not {self.sweep!r}')
        if not is_one_of(self.first_sweep, ("rising", "falling")):
            raise RadarInputError(
                f'first_sweep must be "rising" or "falling", not {self.first_sweep!r}'
            )
        if self.sweep_interval_s is not None:
            _keep(self, "sweep_interval_s", positive)
            sampled_s = self.samples_per_sweep / self.sample_rate_hz
            if self.sweep_interval_s < sampled_s * (1 - 1e-6):
                raise RadarInputError(
                    f"sweep_interval_s={self.sweep_interval_s:g} is shorter than the "
                    f"{sampled_s:g} s that a sweep's samples take"
                )

    def _check_polarizer(self, polarizer: SinusoidalPolarizer) -> None:
        if not isinstance(polarizer, SinusoidalPolarizer):
            raise RadarInputError(f"polarizer must be a SinusoidalPolarizer, not {polarizer!r}")
        if self.channel_offset_m is not None:
            raise RadarInputError("channel_offset_m is for switched channels, not for a polarizer")
        if self.receivers > 1:
            raise RadarInputError("receivers is for switched channels: a polarizer has one")
        sweeps = polarizer.sweeps_per_period
        if self.sweep == "triangular" and sweeps % 2:
            raise RadarInputError(f"triangular sweeps need an even sweeps_per_period, not {sweeps}")
        if (polarizer.turning_s or 0) > self.frame_duration_s / sweeps * (1 + 1e-3):
            raise RadarInputError(f"turning_s={polarizer.turning_s:g} is longer than a sweep")
        strength = np.linalg.svd(polarizer.design_matrix(self.frame_duration_s), compute_uv=False)
        if strength[0] > _MAX_CONDITION * strength[-1]:
            raise RadarInputError(
                f"with sweeps_per_period={sweeps} the polarizer does not visit three distinct "
                "angles, so the matrix is undetermined: use more sweeps"
            )

    def _check_channels(self) -> None:
        _keep(self, "channels", names, (*ELEMENTS, "loop", "unused"))
        channels = self.channels or ()
        if not set(channels) & set(ELEMENTS):
            raise RadarInputError(f"channels must hold at least one of {', '.join(ELEMENTS)}")
        if len(channels) % self.receivers:
            raise RadarInputError(
                f"with receivers={self.receivers}, channels must name that many for each sweep, "
                f'not {len(channels)} in all: mark the rest "unused"'
            )
        if self.channel_offset_m is not None:
            if as_array("channel_offset_m", self.channel_offset_m).shape != (len(channels),):
                raise RadarInputError(
                    f"channel_offset_m needs one value for each of the {len(channels)} "
                    f"channels, not {self.channel_offset_m!r}"
                )
            offsets = tuple(distance("channel_offset_m", value) for value in self.channel_offset_m)
            object.__setattr__(self, "channel_offset_m", offsets)

    def _check_delay_line(self, delay_line_m: float) -> None:
        _keep(self, "delay_line_m", finite)
        cells = self.samples_per_sweep / (1 if self.full_beat_band else 2)
        first_m, last_m = -self.range_offset_m, cells * self.resolution_m - self.range_offset_m
        if not first_m < delay_line_m < last_m:
            raise RadarInputError(
                f"delay_line_m={delay_line_m:g} is outside the radar's range, "
                f"{first_m + 0:g} to {last_m:g} m"
            )
