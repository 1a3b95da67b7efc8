"""What a radar and its processor can do. Callers ask these, and never which kind it is."""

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
    """Every radar's raw frames, as matrices."""

    frequency_hz: NDArray[np.float64]
    range_m: NDArray[np.float64]

    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles: ...

    def spectra(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Spectra: ...

    def measure_background(
        self, raw: ArrayLike, *, flags: ArrayLike | None = None
    ) -> NDArray[np.complex64]: ...

    def reference(self, raw: ArrayLike) -> NDArray[np.complex128]: ...

    def targets(
        self,
        raw: ArrayLike,
        false_alarm_rate: float = ...,
        max_targets: int = ...,
        *,
        wanted: Callable[[float], bool] | None = None,
        flags: ArrayLike | None = None,
    ) -> Targets: ...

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
    the cells that are not wanted never leave the CPU's cache.

    Args:
        zones: The ``weights`` and ``edges`` of :mod:`.kernels.zone_power`.

    Returns:
        The profiles and ``power[frame, element, zone]``. None if the processor has no such pass:
        that is so for FM-CW radars, in Doppler mode, and when frames are averaged.
    """
    return processor._profiles_with_zone_powers(raw, cells, flags, *zones)


@runtime_checkable
class WarningProcessor(Processor, Protocol):
    """A processor that can find faults in the frames that no quality flag describes."""

    def warnings(self, raw: ArrayLike) -> list[Diagnostic]: ...


@runtime_checkable
class FieldProcessor(Processor, Protocol):
    """One that also gives the field received for each transmit state."""

    def fields(
        self, raw: ArrayLike, receive: ArrayLike | None = None, *, flags: ArrayLike | None = None
    ) -> Fields: ...


class DopplerProcessor(Processor, Protocol):
    """What Doppler mode adds. A radar has it if its ``options`` do."""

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

    They are kept apart from the radar classes, whose public members are promised for ever. The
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


def capabilities_of(radar: BaseRadar) -> Capabilities:
    """Return the :class:`Capabilities` of any kind of radar."""
    return radar._capabilities()


def element_spread_s(radar: BaseRadar) -> float:
    """Return the time within a frame from the first element's measurement to the last one's."""
    if not capabilities_of(radar).separate_channels:
        return radar.frame_duration_s / 2  # the antenna passes from h to v in half a period
    times_s = radar.element_times_s.values()
    return max(times_s) - min(times_s)


class BaseRadar(ABC):
    """The base of every radar. The answers here are the commonest ones."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    keeps_phase: ClassVar[bool] = True
    """Whether the phase holds from one pulse or sweep to the next."""
    sweeps_are_spectra: ClassVar[bool] = False
    """Whether a frame holds each element against frequency, as a network analyser's does."""
    coloured_noise: ClassVar[bool] = False
    """Whether its noise may vary with range, as it does where range is a beat frequency."""
    options: ClassVar[tuple[str, ...]] = ()
    """What its processor takes besides the options that all take."""

    range_offset_m: float
    """Subtracted from every range. Each kind declares it again, in its place among the fields."""

    @abstractmethod
    def processor(self, **options: Any) -> Processor:
        """Its processor, with these options."""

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
        """The radio frequencies at which the radar measures."""

    @property
    @abstractmethod
    def frame_duration_s(self) -> float:
        """The time that one frame takes to measure, without any pause after it."""

    @property
    @abstractmethod
    def frame_labels(self) -> dict[str, tuple[str, ...]]:
        """Each axis of ``frame_shape`` by name, with the names along it if there are any."""

    @property
    def frame_axes(self) -> tuple[str, ...]:
        return tuple(self.frame_labels)

    @property
    @abstractmethod
    def element_times_s(self) -> dict[str, float]:
        """The elements that it measures, such as ``hv``, and when, from the frame's start."""

    @property
    def element_times_known(self) -> bool:
        """False if :attr:`element_times_s` rests on a default, which the user has not stated."""
        return True

    @property
    def reference_kind(self) -> Literal["pulse", "delay_line"] | None:
        """What shows its drift: a copy of the pulse (in level) or a delay line (in phase too)."""
        return None

    @property
    def transmit_states(self) -> tuple[str, ...] | None:
        """The states that its wave plates send. None if it has no plates."""
        return None

    @property
    def has_polarizer(self) -> bool:
        """Whether one antenna turns its polarization, so that hv and vh are one number."""
        return False

    @property
    def blind_range_m(self) -> float | None:
        """The range at which the radar's own delay line lies among the echoes."""
        return None

    def warnings(self, frame_period_s: float | None, doppler: bool) -> tuple[Diagnostic, ...]:
        """What is doubtful in all that it measures, as it is described."""
        return ()

    def pulse_framer(self, first: Literal["h", "v"]) -> Framer | None:
        """What finds its frames in one long record. None if its samples cannot show them."""
        return None
