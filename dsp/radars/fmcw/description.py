"""The fields of an FM-CW radar: its sweeps, and how it goes through the polarizations.

These are the keys of a ``radar.toml`` with ``kind = "fmcw"``. A *switched* radar takes one sweep
for each element, as ``channels`` lists them. A radar with a ``polarizer`` takes many sweeps while
its polarization swings, and the elements are fitted to those. Every stage of FM-CW processing reads
this description, so it is kept apart from ``radar.py``, which imports the stages.
"""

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
from ...kernels.iq_image import Imbalance
from ...ranges import SPEED_OF_LIGHT_M_S
from ..field_checks import ADDED, FREE, TIME_TOLERANCE, store_iq_imbalance
from .kernels import LANES
from .polarizer import SinusoidalPolarizer
from .sweep_nonlinearity import check_bend

# The polarizer's design matrix may have this condition number at most, where the default polarizer
# has 2. It is a chosen limit: the fit would then magnify errors by up to 40 dB.
_MAX_CONDITION = 100.0
# These are chosen limits, which refuse a mistyped number before memory is allocated for it.
_MAX_FRAME_SAMPLES = 1 << 26
_MAX_SWEEP_SAMPLES = 1 << 22
_MAX_RECEIVERS = 1024
# A chosen allowance for rounding in a turning_s that is meant to be the whole sweep.
_TURNING_TOLERANCE = 1e-3


def _check_field(owner: object, name: str, check: Callable[..., object], *limits: object) -> None:
    """Replace a frozen field with the plain value that ``check(name, value, *limits)`` returns."""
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
    """The rate at which the beat signal is sampled, in Hz."""
    samples_per_sweep: int
    """The number of samples taken in each sweep, which is at least 16."""
    excursion_hz: float
    """The band that is swept while those samples are taken, in Hz."""
    carrier_hz: float
    """The radio frequency at the centre of the sweep, in Hz."""
    sweep: Literal["sawtooth", "triangular"] = "sawtooth"
    """The sweeps of a "sawtooth" all run the same way. "triangular" ones rise and fall in turn."""
    polarizer: SinusoidalPolarizer | None = None
    """The polarizer of a radar that swings its polarization. Give either this or ``channels``."""
    channels: tuple[str, ...] | None = None
    """What each sweep of a switched radar holds: "hh", "hv", "vh", "vv", "loop" or "unused".

    A "loop" sweep goes through an internal delay line in place of the antennas.
    """
    channel_offset_m: tuple[float, ...] | None = None
    """The extra range of each of ``channels``, in metres.

    It is taken out as a true delay, with its carrier phase, so calibrate after setting it.
    """
    range_offset_m: float = field(default=0.0, metadata=FREE)
    """The delay in cables and antennas, in metres of range. It is subtracted from every range."""
    delay_line_m: float | None = field(default=None, metadata=FREE)
    """The range of the internal delay line's echo, in metres, after ``range_offset_m`` is removed.

    A radar with a "loop" channel does not need it: the strongest echo in that channel is used.
    """
    first_sweep: Literal["rising", "falling"] = "rising"
    """The direction of each frame's first sweep, or of every sweep of a sawtooth."""
    falling_shift_samples: int = 0
    """How many samples above the foot of a rising sweep a falling sweep starts, once reversed.

    It is 1 if a falling sweep's first sample is at the very top of the ramp.
    """
    sweep_interval_s: float | None = None
    """The time from the start of one sweep to the next, in seconds. The default is no dead time."""
    full_beat_band: bool = field(default=False, metadata=FREE)
    """Whether I/Q samples hold beat frequencies up to the sample rate, which doubles the range."""
    full_scale: float | None = field(default=None, metadata=FREE)
    """The magnitude at which a sample is clipped, or the top code of unsigned samples.

    By default integers clip at the limits of their type, and floats never clip.
    """
    kind: Literal["fmcw"] = "fmcw"
    """The name that selects this class in ``radar.toml``."""
    sweep_bend: float | tuple[float, ...] | None = field(default=None, metadata=ADDED)
    """The nonlinearity of the sweep, as a share of the excursion.

    One number says how far the middle of the sweep lies below the straight line between its ends.
    Further numbers multiply that parabola by the Legendre polynomials of order 1, 2 and so on.
    """
    receivers: int = field(default=1, metadata=ADDED)
    """The number of neighbouring ``channels`` that are sampled at once, in one sweep."""
    iq_imbalance: Imbalance | None = field(default=None, kw_only=True, metadata=FREE)
    """The gain in dB and the phase error in degrees of Q against I, for each of the ``receivers``.

    The image that they cause is taken out of the samples. A calibration fits this field.
    """

    def __post_init__(self) -> None:
        if not is_one_of(self.kind, ["fmcw"]):
            raise RadarInputError(f'an FmcwRadar\'s kind is "fmcw", not {self.kind!r}')
        self._check_sweep()
        _check_field(self, "receivers", whole, 1, _MAX_RECEIVERS)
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
        _check_field(self, "range_offset_m", distance)
        if self.full_scale is not None:
            _check_field(self, "full_scale", positive)
        if self.delay_line_m is not None:
            self._check_delay_line(self.delay_line_m)
        store_iq_imbalance(self)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The shape ``(sweep, sample)``: a period of the polarizer, or each channel once."""
        if self.polarizer is not None:
            return self.polarizer.sweeps_per_period, self.samples_per_sweep
        return len(self.channels or ()), self.samples_per_sweep

    @property
    def frame_duration_s(self) -> float:
        """The time that a frame's sweeps take, in seconds. With a polarizer, this is its period."""
        return self.frame_shape[0] // self.receivers * self._interval_s

    @property
    def sweep_starts_s(self) -> NDArray[np.float64]:
        """The time at which each sweep begins, ``[sweep]``, in seconds from the frame's start."""
        return np.asarray(np.arange(self.frame_shape[0]) // self.receivers * self._interval_s)

    @property
    def _interval_s(self) -> float:
        """The time from the start of one sweep to the next."""
        return self.sweep_interval_s or self.samples_per_sweep / self.sample_rate_hz

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        """The radio frequency of each sample of a rising sweep, ``[sample]``, in Hz."""
        swept = np.arange(self.samples_per_sweep, dtype=np.float64) / self.samples_per_sweep
        return self.carrier_hz + self.excursion_hz * (swept - 0.5)

    @property
    def resolution_m(self) -> float:
        """The width of a resolution cell, ``c / (2·excursion_hz)``, in metres."""
        return SPEED_OF_LIGHT_M_S / (2 * self.excursion_hz)

    @property
    def max_velocity_m_s(self) -> float:
        """The speed at which an echo's phase turns by π from sweep to sweep. Faster ones alias."""
        return SPEED_OF_LIGHT_M_S / self.carrier_hz / self._interval_s / 4

    @property
    def bend_terms(self) -> tuple[float, ...]:
        """The terms of ``sweep_bend`` as a tuple, which is empty for a straight sweep."""
        return self.sweep_bend if isinstance(self.sweep_bend, tuple) else ()

    @property
    def falling(self) -> NDArray[np.bool_]:
        """Whether each sweep of a frame falls in frequency, ``[sweep]``."""
        is_odd = np.arange(self.frame_shape[0]) // self.receivers % 2 == 1
        opposes_first = is_odd & (self.sweep == "triangular")
        return np.asarray(opposes_first != (self.first_sweep == "falling"))

    @property
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        return {"sweep" if self.has_polarizer else "channel": self.channels or (), "sample": ()}

    @property
    def element_times_s(self) -> dict[str, float]:
        """The time of each measured element, in seconds from the frame's start.

        With a polarizer, every element is fitted to all the sweeps, and has their middle time.
        """
        starts_s = self.sweep_starts_s
        channels = self.channels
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
            image_is_an_echo=self.full_beat_band,
            # A radar with a polarizer is taken to be like the Delft radar, which has a band of
            # about 10 MHz and looks at targets a kilometre away.
            resolves_band=switched,
            long_range=not switched,
        )

    def _check_sweep(self) -> None:
        for name in ("sample_rate_hz", "excursion_hz", "carrier_hz"):
            _check_field(self, name, positive)
        # The kernels work on LANES samples at a time, so a sweep cannot be shorter.
        _check_field(self, "samples_per_sweep", whole, LANES, _MAX_SWEEP_SAMPLES)
        if self.sweep_bend is not None:
            object.__setattr__(self, "sweep_bend", check_bend(self.sweep_bend))
        max_shift = self.samples_per_sweep // 2
        _check_field(self, "falling_shift_samples", whole, -max_shift, max_shift)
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
            _check_field(self, "sweep_interval_s", positive)
            sampled_s = self.samples_per_sweep / self.sample_rate_hz
            if self.sweep_interval_s < sampled_s * (1 - TIME_TOLERANCE):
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
        if (polarizer.turning_s or 0) > self.frame_duration_s / sweeps * (1 + _TURNING_TOLERANCE):
            raise RadarInputError(f"turning_s={polarizer.turning_s:g} is longer than a sweep")
        singular_values = np.linalg.svd(
            polarizer.design_matrix(self.frame_duration_s), compute_uv=False
        )
        if singular_values[0] > _MAX_CONDITION * singular_values[-1]:
            raise RadarInputError(
                f"with sweeps_per_period={sweeps} the polarizer does not visit three distinct "
                "angles, so the matrix is undetermined: use more sweeps"
            )

    def _check_channels(self) -> None:
        _check_field(self, "channels", names, (*ELEMENTS, "loop", "unused"))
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
        _check_field(self, "delay_line_m", finite)
        cells = self.samples_per_sweep / (1 if self.full_beat_band else 2)
        first_m = 0.0 - self.range_offset_m  # unlike a plain minus, this never gives -0
        last_m = cells * self.resolution_m - self.range_offset_m
        if not first_m < delay_line_m < last_m:
            raise RadarInputError(
                f"delay_line_m={delay_line_m:g} is outside the radar's range, "
                f"{first_m:g} to {last_m:g} m"
            )
