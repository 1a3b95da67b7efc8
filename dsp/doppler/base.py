"""What every processor offers for moving targets and for detection."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..capabilities import BaseRadar
from ..checks import finite, whole
from ..errors import RadarInputError
from ..estimators.targets import FEWEST_CELLS, DetectionRequest, Locator, find_targets
from ..ranges import Ranging
from ..results import DopplerMoments, Profiles, Quality, RangeDoppler, Targets
from .processor import DwellProcessor

MAX_TARGETS = 1024
NO_PHASE = (
    "Doppler mode needs a radar that keeps its phase from pulse to pulse, and this one does not: "
    "for moving targets use its mueller or covariance products"
)
_BLIND_CELLS = 2
_FIXED_TERMS = 4


class BaseProcessor(ABC):
    """The base of the processors."""

    radar: BaseRadar
    average: int
    suppress_fixed: bool
    ranging: Ranging
    dwells: DwellProcessor | None
    """None outside Doppler mode, and for a radar with a polarizer."""

    @abstractmethod
    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles: ...

    def range_doppler(
        self,
        raw: ArrayLike,
        cells: slice | None = None,
        bins: int | None = None,
        *,
        window: str = "hann",
        flags: ArrayLike | None = None,
    ) -> RangeDoppler:
        """Each element's spectrum in each cell, with ``window`` across each dwell.

        There are as many ``bins`` as frames in a dwell, unless more are asked for.
        """
        return self.need_dwells().range_doppler(*self._checked(raw, flags), cells, bins, window)

    def moments(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> DopplerMoments:
        """The power, mean velocity and spectral width in each cell."""
        return self.need_dwells().moments(*self._checked(raw, flags), cells)

    def looks(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Profiles:
        """One look for each frame, such that their mean ``x·xᴴ`` over a dwell is its covariance."""
        return self.need_dwells().looks(*self._checked(raw, flags))

    def targets(
        self,
        raw: ArrayLike,
        false_alarm_rate: float = 1e-6,
        max_targets: int = 16,
        *,
        wanted: Callable[[float], bool] | None = None,
        flags: ArrayLike | None = None,
    ) -> Targets:
        """The echoes that stand out, over all polarizations together, in each average or dwell.

        Noise passes in ``false_alarm_rate`` of the resolution cells: those of range, or of range
        and velocity in Doppler mode. ``wanted(range_m)`` limits which are reported.
        """
        if not 0 < finite("false_alarm_rate", false_alarm_rate) <= 0.1:
            raise RadarInputError(
                f"false_alarm_rate must be above 0 and at most 0.1, not {false_alarm_rate!r}"
            )
        if wanted is not None and not callable(wanted):
            raise RadarInputError(f"wanted must be a function of the range, not {wanted!r}")
        if (cells := len(self.ranging.range_m) // self.ranging.padding) < FEWEST_CELLS:
            raise RadarInputError(
                f"targets are judged against {FEWEST_CELLS} range cells or more, and this radar "
                f"has {cells}: use more frequencies"
            )
        step_m, blind_m = self._locator.resolution_m, self.radar.blind_range_m
        # At a beat frequency of zero lies the mixer's offset.
        nearest_m = self.ranging.range_m[0] + step_m * (0.5 if self.radar.coloured_noise else -1)

        def reported(range_m: float) -> bool:
            own = blind_m is not None and abs(range_m - blind_m) < _BLIND_CELLS * step_m
            return range_m > max(nearest_m, 0) and not own and (wanted is None or wanted(range_m))

        most = whole("max_targets", max_targets, high=MAX_TARGETS)
        request = DetectionRequest(float(false_alarm_rate), most, reported)
        samples, found = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.targets(samples, found, request)
        profiles = self.profiles(samples, flags=found)
        return find_targets(profiles, self._locator, request, self._freedom(profiles.flags))

    def need_dwells(self) -> DwellProcessor:
        """Refuse, with the remedy, unless each element has a Doppler spectrum of its own."""
        if self.radar.has_polarizer:
            raise RadarInputError(
                "a polarizer mixes the elements within each period, so they have no spectra of "
                "their own: use doppler_spectrum, velocity or weather"
            )
        if not self.radar.keeps_phase:
            raise RadarInputError(NO_PHASE)
        if self.dwells is None:
            raise RadarInputError("this needs Doppler mode: turn doppler on")
        return self.dwells

    def _profiles_with_zone_powers(
        self,
        raw: NDArray[Any],
        cells: slice,
        flags: ArrayLike | None,
        weights: NDArray[np.float32],
        edges: NDArray[np.int64],
    ) -> tuple[Profiles, NDArray[np.float32]] | None:
        """See :func:`..capabilities.profiles_with_zone_powers`. By default it cannot be done."""
        return None

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self.ranging)

    def _freedom(self, flags: NDArray[np.uint8]) -> list[int]:
        """For each row of a polarizer's Doppler mode: its sweeps, less the terms fitted."""
        each = self.radar.frame_shape[0] - (_FIXED_TERMS if self.suppress_fixed else 0)
        # An incomplete dwell may hold a single period.
        return [each * (1 if found & Quality.INCOMPLETE else self.average) - 3 for found in flags]

    @abstractmethod
    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """The samples, and a private copy of their flags."""
