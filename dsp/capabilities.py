"""What a radar and its processor can do.

The service asks these interfaces for a capability, and never tests which kind a radar is. Each
radar description in :mod:`.radars` derives from :class:`BaseRadar` and states its
:class:`Capabilities`. Each processor fits :class:`Processor`, and some also fit the protocols that
extend it. The processor classes document the arguments of the methods in full.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .diagnostics import Diagnostic
from .results import (
    DopplerMoments,
    DopplerSpectrum,
    Fields,
    Profiles,
    RangeDoppler,
    Spectra,
    Targets,
)


class Processor(Protocol):
    """What every processor offers: it turns raw frames into scattering matrices."""

    frequency_hz: NDArray[np.float64]
    range_m: NDArray[np.float64]

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Return the scattering matrices against range."""

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra:
        """Return the scattering matrices against radio frequency."""

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """Return the mean echo of an empty scene, for a processor to subtract."""

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]:
        """Return what each frame's reference pulse or delay line measured, to watch drift."""

    def targets(
        self,
        raw: ArrayLike,
        false_alarm_rate: float = ...,
        max_targets: int = ...,
        *,
        wanted: Callable[[float], bool] | None = None,
        flags: ArrayLike | None = None,
    ) -> Targets:
        """Detect the point targets, and return their ranges and matrices."""

    def _profiles_with_zone_powers(
        self,
        raw: NDArray[Any],
        cells: slice,
        flags: ArrayLike | None,
        weights: NDArray[np.float32],
        edges: NDArray[np.int64],
    ) -> tuple[Profiles, NDArray[np.float32]] | None:
        """See :func:`profiles_with_zone_powers`."""


def profiles_with_zone_powers(
    processor: Processor,
    raw: NDArray[Any],
    cells: slice,
    flags: ArrayLike | None,
    zones: tuple[NDArray[np.float32], NDArray[np.int64]],
) -> tuple[Profiles, NDArray[np.float32]] | None:
    """Make each frame's profile in ``cells``, and sum the power of all its cells over zones.

    This gives the same numbers as ``profiles`` followed by ``zone_powers``, but in one pass, so
    the cells that are not wanted never leave the CPU's cache. ``zones`` holds the ``weights`` and
    the ``edges`` of :mod:`.kernels.zone_power`.

    Return the profiles and ``power[frame, element, zone]``, or None if the processor has no such
    pass. There is none for FM-CW radars, in Doppler mode, or when frames are averaged.
    """
    return processor._profiles_with_zone_powers(raw, cells, flags, *zones)


@runtime_checkable
class WarningProcessor(Processor, Protocol):
    """A processor that can find faults in the frames that no quality flag describes."""

    def warnings(self, raw: ArrayLike) -> list[Diagnostic]: ...


@runtime_checkable
class FieldProcessor(Processor, Protocol):
    """A processor that also gives the field received for each transmit state."""

    def fields(
        self, raw: ArrayLike, receive: ArrayLike | None = None, *, flags: ArrayLike | None = None
    ) -> Fields: ...


class DopplerProcessor(Processor, Protocol):
    """A processor in Doppler mode. A radar has one if its ``options`` include ``"doppler"``."""

    @property
    def velocity_m_s(self) -> NDArray[np.float64]: ...

    def doppler_spectrum(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> DopplerSpectrum: ...

    def range_doppler(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> RangeDoppler: ...

    def moments(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> DopplerMoments: ...

    def looks(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Profiles: ...


class Framer(Protocol):
    """Cuts one long record into frames. :class:`~sinclair.dsp.PulseFramer` has the details."""

    starts: NDArray[np.int64]

    def push(self, samples: ArrayLike) -> tuple[NDArray[Any], NDArray[np.int64]]: ...

    def skip(self, samples: int) -> None: ...

    def flush(self) -> tuple[NDArray[Any], NDArray[np.int64]]: ...


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """Facts about a radar that the service acts on. Get them with :func:`capabilities_of`.

    The facts are kept apart from the radar classes, whose public members are promised for ever. The
    defaults describe a radar that switches between h and v, with a receiver for each.
    """

    sample_rate_hz: float | None = None
    """The digitiser's rate. None if a frame holds frequency steps, not samples in time."""
    carrier_hz: float | None = None
    """The radio frequency to note in a recording. None for a radar that steps through a band."""
    channels: tuple[str, ...] = ()
    """The names of a frame's channels, or of its switched sweeps. Empty if they have none."""
    receivers_per_sweep: int = 1
    """How many neighbouring entries on a frame's first axis are sampled at the same time."""
    plate_offset_deg: tuple[float, ...] | None = None
    """How far each wave plate stands from its nominal angle, if the description says."""
    separate_channels: bool = True
    """Whether each element is measured on its own, through h and v cables of its own.

    If not, one antenna turns its polarization, and the elements are fitted to all the sweeps of a
    frame. Then hv and vh are one number, their noise is not independent, and one frame is already
    a Doppler dwell.
    """
    resolves_band: bool = True
    """Whether the band is wide enough to calibrate at several frequencies by default."""
    long_range: bool = False
    """Whether calibration targets stand about a kilometre away, and so must be large."""
    image_is_an_echo: bool = True
    """Whether an unbalanced I/Q receiver shows each echo again, at the mirrored range.

    If not, the image is spread out by pulse compression, or lies outside the ranges that are shown.
    """


def capabilities_of(radar: BaseRadar) -> Capabilities:
    """Return the :class:`Capabilities` of any kind of radar."""
    return radar._capabilities()


def iq_receivers(radar: BaseRadar) -> int:
    """Return how many receivers take a frame's rows in turn. Each has its own I/Q imbalance."""
    _, *channels, _ = radar.frame_shape
    return channels[0] if channels else capabilities_of(radar).receivers_per_sweep


def element_spread_s(radar: BaseRadar) -> float:
    """Return the time within a frame from the first element's measurement to the last one's."""
    if not capabilities_of(radar).separate_channels:
        return radar.frame_duration_s / 2  # the antenna passes from h to v in half a period
    times_s = radar.element_times_s.values()
    return max(times_s) - min(times_s)


class BaseRadar(ABC):
    """The base of every radar description. Its defaults are those that suit most kinds."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    keeps_phase: ClassVar[bool] = True
    """Whether the phase holds from one pulse or sweep to the next."""
    sweeps_are_spectra: ClassVar[bool] = False
    """Whether a frame holds each element against frequency, as a network analyser's does."""
    coloured_noise: ClassVar[bool] = False
    """Whether the noise may vary with range, as it does where range is a beat frequency."""
    options: ClassVar[tuple[str, ...]] = ()
    """The names of the options that this kind's processor takes, besides the common ones."""

    range_offset_m: float
    """The metres subtracted from every range. Each kind repeats this among its own fields."""
    full_scale: float | None
    """The magnitude at which a sample is clipped. Each kind repeats this too."""
    iq_imbalance: tuple[tuple[float, float], ...] | None
    """Each receiver's I/Q imbalance, in dB and degrees. Each kind repeats this too."""

    @abstractmethod
    def processor(self, **options: Any) -> Processor:
        """Build the processor for this radar.

        Parameters
        ----------
        **options
            The keyword arguments of the processor's class, such as ``window`` or ``average``.

        Returns
        -------
        Processor
            The processor that matches this kind of radar.

        Raises
        ------
        RadarInputError
            If an option has a value that the processor cannot use.
        """

    @abstractmethod
    def _capabilities(self) -> Capabilities:
        """See :func:`capabilities_of`."""

    @property
    @abstractmethod
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one frame of raw samples."""

    @property
    @abstractmethod
    def frequency_hz(self) -> NDArray[np.float64]:
        """The radio frequencies at which the radar measures, in hertz."""

    @property
    @abstractmethod
    def frame_duration_s(self) -> float:
        """The seconds that one frame takes to measure, without any pause after it."""

    @property
    @abstractmethod
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        """The name of each axis of ``frame_shape``, with the labels along that axis, if any."""

    @property
    def frame_axes(self) -> tuple[str, ...]:
        """The name of each axis of ``frame_shape``."""
        return tuple(self.frame_labels)

    @property
    @abstractmethod
    def element_times_s(self) -> dict[str, float]:
        """The seconds from a frame's start to the measurement of each element, such as ``hv``."""

    @property
    def element_times_known(self) -> bool:
        """False if :attr:`element_times_s` rests on a default, which the user has not stated."""
        return True

    @property
    def reference_kind(self) -> Literal["pulse", "delay_line"] | None:
        """What shows the radar's drift, or None if nothing does.

        A copy of the pulse shows the drift in level. A delay line shows the drift in phase too.
        """
        return None

    @property
    def transmit_states(self) -> tuple[str, ...] | None:
        """The polarization states that the radar's wave plates send. None if it has no plates."""
        return None

    @property
    def has_polarizer(self) -> bool:
        """Whether one antenna turns its polarization, so that hv and vh are one number."""
        return False

    @property
    def blind_range_m(self) -> float | None:
        """The range in metres at which the radar's own delay line appears. None if it has none."""
        return None

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        """List the warnings that apply to everything that this radar measures.

        Parameters
        ----------
        frame_period_s : float or None
            The seconds from one frame to the next. None if frames follow without a pause.
        doppler : bool
            Whether the frames are processed in Doppler mode.

        Returns
        -------
        tuple of str
            One sentence for each warning. Each string also has a stable ``code``.
        """
        return ()

    def pulse_framer(self, first: Literal["h", "v"]) -> Framer | None:
        """Build a framer, which finds this radar's frames in one long record.

        Parameters
        ----------
        first : {"h", "v"}
            The transmit polarization of the first whole pulse in the record.

        Returns
        -------
        PulseFramer or None
            None if this kind of radar has no pulses that show where a frame starts.
        """
        return None
