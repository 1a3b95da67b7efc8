"""The methods that every processor offers for moving targets and for detection.

The processors in :mod:`..radars` derive from :class:`BaseProcessor`. Its methods check the user's
arguments, and then hand the frames to :mod:`.processor` in Doppler mode, or to
:mod:`..estimators.targets` otherwise. docs/doppler.md describes them for users.
"""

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
from ..estimators.targets import (
    FEWEST_CELLS,
    POLARIZER_TERMS,
    DetectionRequest,
    Locator,
    find_targets,
)
from ..ranges import Ranging
from ..results import DopplerMoments, Profiles, Quality, RangeDoppler, Targets
from .processor import DwellProcessor

MAX_TARGETS = 1024  # in one row: a chosen limit on the size of a result
_MAX_FALSE_ALARM_RATE = 0.1  # a chosen limit, near which most of the noise's peaks would pass
NO_PHASE = (
    "Doppler mode needs a radar that keeps its phase from pulse to pulse, and this one does not: "
    "for moving targets use its mueller or covariance products"
)
_BLIND_CELLS = 2  # on each side of the radar's own delay line: a Hann window's main lobe
# Under a polarizer, suppression removes four terms from each period: a fixed echo's three unknowns,
# and whatever bypasses the polarizer.
_FIXED_TERMS = 4


class BaseProcessor(ABC):
    """The base of the processors, with the methods that all kinds of radar share."""

    radar: BaseRadar
    average: int
    suppress_fixed: bool
    ranging: Ranging
    dwells: DwellProcessor | None
    """None outside Doppler mode, and for a radar with a polarizer."""

    @abstractmethod
    def profiles(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> Profiles:
        """Return the scattering matrices against range. Each processor documents its own."""

    def range_doppler(
        self,
        raw: ArrayLike,
        cells: slice | None = None,
        bins: int | None = None,
        *,
        window: str = "hann",
        flags: ArrayLike | None = None,
    ) -> RangeDoppler:
        """Transform each dwell to scattering matrices against range and velocity.

        The phase that motion puts between the elements is taken out of each Doppler bin.

        Parameters
        ----------
        raw : array_like
            ``[frame, *radar.frame_shape]``: the raw samples. Each ``average`` frames make a dwell.
        cells : slice, optional
            The range cells to return. By default, all of them.
        bins : int, optional
            The number of Doppler bins. By default, and at least, the number of frames in a dwell.
        window : str, default "hann"
            The window across each dwell.
        flags : array_like of int, optional
            ``[frame]``: the :class:`Quality` bits that came with the samples.

        Returns
        -------
        RangeDoppler
            One row for each dwell. A dwell with too few usable frames is NaN.

        Raises
        ------
        RadarInputError
            If an argument is invalid, Doppler mode is off, or the radar has a polarizer.
        """
        return self.need_dwells().range_doppler(*self._checked(raw, flags), cells, bins, window)

    def moments(
        self, raw: ArrayLike, cells: slice | None = None, *, flags: ArrayLike | None = None
    ) -> DopplerMoments:
        """Estimate the power, the mean velocity and the spectral width in each cell of each dwell.

        These are pulse-pair estimates, from the total power of all the elements.

        Parameters
        ----------
        raw : array_like
            ``[frame, *radar.frame_shape]``: the raw samples. Each ``average`` frames make a dwell.
        cells : slice, optional
            The range cells to return. By default, all of them.
        flags : array_like of int, optional
            ``[frame]``: the :class:`Quality` bits that came with the samples.

        Returns
        -------
        DopplerMoments
            One row for each dwell, with NaN in the cells that hold only noise.

        Raises
        ------
        RadarInputError
            If an argument is invalid, Doppler mode is off, or the radar has a polarizer.
        """
        return self.need_dwells().moments(*self._checked(raw, flags), cells)

    def looks(self, raw: ArrayLike, *, flags: ArrayLike | None = None) -> Profiles:
        """Make the looks from which to average the covariance of a moving scene.

        The mean ``x·xᴴ`` of a dwell's looks is its covariance, without the phase that motion puts
        between the elements. A look is a Doppler bin, and not the profile of one frame.

        Parameters
        ----------
        raw : array_like
            ``[frame, *radar.frame_shape]``: the raw samples. Each ``average`` frames make a dwell.
        flags : array_like of int, optional
            ``[frame]``: the :class:`Quality` bits that came with the samples.

        Returns
        -------
        Profiles
            As many looks as there are frames. Each look has the flags of its whole dwell.

        Raises
        ------
        RadarInputError
            If an argument is invalid, Doppler mode is off, or the radar has a polarizer.
        """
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
        """Detect the point targets in each average or dwell, by CFAR over all the polarizations.

        Parameters
        ----------
        raw : array_like
            ``[frame, *radar.frame_shape]``: the raw samples.
        false_alarm_rate : float, default 1e-6
            The share of the resolution cells in which noise passes for a target, at most 0.1. The
            cells are those of range, or of range and velocity in Doppler mode.
        max_targets : int, default 16
            The most targets to report in each row, up to 1,024.
        wanted : callable, optional
            Takes a range in metres, and returns whether to report a target there. The radar's own
            delay line is never reported.
        flags : array_like of int, optional
            ``[frame]``: the :class:`Quality` bits that came with the samples.

        Returns
        -------
        Targets
            One row for each average or dwell, with the strongest target first.

        Raises
        ------
        RadarInputError
            If an argument is invalid, or the radar has fewer than eight resolution cells.
        """
        if not 0 < finite("false_alarm_rate", false_alarm_rate) <= _MAX_FALSE_ALARM_RATE:
            raise RadarInputError(
                f"false_alarm_rate must be above 0 and at most {_MAX_FALSE_ALARM_RATE}, "
                f"not {false_alarm_rate!r}"
            )
        if wanted is not None and not callable(wanted):
            raise RadarInputError(f"wanted must be a function of the range, not {wanted!r}")
        if (cells := len(self.ranging.range_m) // self.ranging.padding) < FEWEST_CELLS:
            raise RadarInputError(
                f"targets are judged against {FEWEST_CELLS} range cells or more, and this radar "
                f"has {cells}: use more frequencies"
            )
        most = whole("max_targets", max_targets, high=MAX_TARGETS)
        request = DetectionRequest(float(false_alarm_rate), most, self._reportable(wanted))
        samples, frame_flags = self._checked(raw, flags)
        if self.dwells is not None:
            return self.dwells.targets(samples, frame_flags, request)
        profiles = self.profiles(samples, flags=frame_flags)
        return find_targets(
            profiles, self._locator, request, self._degrees_of_freedom(profiles.flags)
        )

    def need_dwells(self) -> DwellProcessor:
        """Check that each element has a Doppler spectrum of its own.

        Returns
        -------
        DwellProcessor
            The part of the processor that makes those spectra.

        Raises
        ------
        RadarInputError
            If the radar has a polarizer or keeps no phase, or Doppler mode is off. The message
            names the remedy.
        """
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

    def _reportable(self, wanted: Callable[[float], bool] | None) -> Callable[[float], bool]:
        """Return a test of range that is ``wanted``, and also rejects the radar's own signals."""
        resolution_m, blind_m = self._locator.resolution_m, self.radar.blind_range_m
        # Where range is a beat frequency, the first cell holds the mixer's DC offset, and only what
        # lies beyond that cell counts. Otherwise a peak may lie up to a cell before the first.
        offset_cells = 0.5 if self.radar.coloured_noise else -1
        nearest_m = max(self.ranging.range_m[0] + resolution_m * offset_cells, 0)

        def reportable(range_m: float) -> bool:
            if blind_m is not None and abs(range_m - blind_m) < _BLIND_CELLS * resolution_m:
                return False
            return range_m > nearest_m and (wanted is None or wanted(range_m))

        return reportable

    def _degrees_of_freedom(self, flags: NDArray[np.uint8]) -> list[int]:
        """Return the sweeps less the fitted terms, for each row of a polarizer's Doppler mode."""
        per_period = self.radar.frame_shape[0] - (_FIXED_TERMS if self.suppress_fixed else 0)
        # An incomplete dwell may hold a single period.
        periods = [1 if row & Quality.INCOMPLETE else self.average for row in flags]
        return [per_period * count - POLARIZER_TERMS for count in periods]

    @abstractmethod
    def _checked(
        self, raw: ArrayLike, flags: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """Check the samples, and return them with a private copy of their flags."""
