"""The range-Doppler map of one dwell, and the search for the echoes in it.

:mod:`.dwell` builds a :class:`DwellMap` for each dwell, and asks an :class:`EchoSearch` for its
targets. The dwell's windowed mean is called its *fixed part*. It is taken out before the Doppler
transform and kept as a row of its own, so that strong clutter cannot hide a mover. The search is:

1. Run the CFAR search of :mod:`..estimators.cfar` on the map of what moves.
2. Fit a tone to each peak, which places its Doppler shift between the bins.
3. Unfold that shift by the echo's :mod:`.range_walk`.
4. Search the fixed part too, with thresholds that allow for what the movers leak into it.

A *signed bin* counts from zero velocity, and a *tone* is a Doppler shift in such bins, with its
fraction. ``doppler_rad`` is the phase advance for each frame, positive away from the radar.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.cfar import SIDELOBE_MARGIN, CfarSearch, Sidelobes, sidelobe_envelope
from ..estimators.noise_floor import CfarNoise
from ..estimators.targets import DetectionRequest, Locator
from . import kernels, range_walk
from .taper import LEAST_KEPT, Taper
from .transform import RangeDopplerTransform

_NOISE_ROWS = 16  # the most rows that the noise is estimated from: a chosen limit on the work
_LEAST_NOISE_KEPT = 1e-6  # avoids a division by zero in the bin that the fixed part has left empty
# A slow echo leaves a lobe on each side of the empty bin at zero velocity. That bin is filled to
# just under its higher neighbour, so that the two lobes make one peak.
_NOTCH_FILL = 0.99
# An echo whose phase turns by less than this over the whole dwell is taken as fixed. The chosen
# limit costs the echo at most 0.002 dB.
_STILL_RAD = 0.06
# Under suppression, an echo slower than this chosen share of a velocity resolution cell is taken
# for a fixed echo that drifts.
_SLOWEST_CELLS = 0.5
# An echo that folds onto zero velocity changes most on its flanks, so its peak in the map may lie a
# Hann main lobe's half-width from its true range.
_FLANK_CELLS = 2
# The search follows twice as many echoes as are wanted, since the final order by strength may
# differ a little from their order in the map.
_CANDIDATES_PER_TARGET = 2


class DwellMap:
    """The Doppler spectra of one dwell, with their noise. No range law applies.

    Args:
        echoes: ``[frame, echo, frequency]``, from frames that follow each other without a gap.
        suppress_fixed: Whether the results leave the fixed part out.
    """

    def __init__(
        self,
        echoes: NDArray[Any],
        transform: RangeDopplerTransform,
        taper: Taper,
        locator: Locator,
        suppress_fixed: bool,
    ) -> None:
        self._echoes, self.transform, self.taper, self.locator = echoes, transform, taper, locator
        self.suppress_fixed, self.padding = suppress_fixed, locator.ranging.padding
        bins = taper.bins
        self.zero_row = bins // 2
        """The row of :attr:`power` at zero velocity."""
        self.signed_bins = np.arange(bins, dtype=np.float64) - self.zero_row
        self.guard = guard = (kernels.FIT_REACH + 1) * taper.stride + 1
        """The extra rows at each end of :attr:`spectra`, so that a tone can be fitted there too."""
        self.spectra = transform.moving_and_fixed(echoes, taper, guard)
        """``[row, output, cell]``: the bins without the fixed part, and last that part."""

        # Detection works on resolution cells. Removing the fixed part also took noise from the bins
        # near zero velocity, so each row is scaled back to the same noise.
        spectra = self.spectra[:, :, :: self.padding]
        scale = np.maximum(taper.kept(self.signed_bins), _LEAST_NOISE_KEPT) ** -0.5
        moving_rows = np.delete(np.arange(bins), self.zero_row)
        spacing = math.ceil(len(moving_rows) / _NOISE_ROWS)
        rows = moving_rows[::spacing]
        overlap = taper.overlap(np.arange(len(rows), dtype=np.float64) * spacing)
        samples = spectra[guard + rows] * scale[rows, None, None].astype(np.float32)
        self.noise = CfarNoise.of(samples, overlap, locator.ranging.window)
        self.power = self.noise.power(spectra[guard : guard + bins])
        """``[bin, resolution cell]``: the whitened power of what moves."""
        self.power *= (scale**2).astype(np.float32)[:, None]
        sides = self.power.take([self.zero_row - 1, self.zero_row + 1], axis=0, mode="wrap")
        self.power[self.zero_row] = _NOTCH_FILL * sides.max(axis=0)
        self.fixed_power = self.noise.power(spectra[-1])
        """``[resolution cell]``: the whitened power of the fixed part."""

    def total_power(self) -> NDArray[np.float32]:
        """Return ``[bin, cell]``: ``Σ|S|²``, with the fixed part unless that is suppressed."""
        values = self.spectra[self.guard : self.guard + self.taper.bins]
        if not self.suppress_fixed:
            response = self.taper.response_at(self.signed_bins).astype(np.float32)
            values = values + response[:, None, None] * self.spectra[-1]
        return np.asarray((values.real**2 + values.imag**2).sum(axis=1))

    def in_each_cell(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return ``[cell]``: the nearest of ``values[resolution cell]`` to each padded cell."""
        cells = np.arange(self.spectra.shape[2]) + self.padding // 2
        return values.take(cells // self.padding, mode="clip")

    def fit_tones(
        self, cells: NDArray[np.int64], peaks: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return ``(tone[cell], elements[output, cell])``, fitted near signed bins ``peaks``."""
        bins, taper = self.taper.bins, self.taper
        tones = np.empty(len(cells))
        elements = np.empty((len(cells), self.spectra.shape[1]), np.complex128)
        model = (self.spectra, self.guard + self.zero_row, taper.stride, taper.response)
        kernels.fit_tones(*model, cells, peaks, tones, elements)
        # A tone past one end of the axis lies inside the other end. The phase between the elements
        # is compensated differently there, so the tone is fitted again.
        beyond = np.flatnonzero(np.abs(tones) > bins / 2)
        if len(beyond):
            other_end = (-np.sign(tones[beyond]) * (bins // 2)).astype(np.int64)
            refitted = tones[beyond], elements[beyond]
            kernels.fit_tones(*model, cells[beyond], other_end, *refitted)
            tones[beyond], elements[beyond] = refitted
        return tones.clip(-bins / 2, bins / 2), elements.T

    def focus(
        self, doppler_rad: float, without_fixed: bool, in_sweep: bool
    ) -> NDArray[np.complexfloating]:
        """Return ``[output, cell]``: the profile of what moves at this unfolded Doppler shift.

        See :meth:`.transform.RangeDopplerTransform.focus`.
        """
        if abs(doppler_rad) * self.taper.frames < _STILL_RAD:
            return np.asarray(self.spectra[-1])
        echoes = self._moving_echoes if without_fixed else self._complex_echoes
        return self.transform.focus(echoes, self.taper, doppler_rad, without_fixed, in_sweep)

    @functools.cached_property
    def frame_profiles(self) -> NDArray[np.complex64]:
        """``[frame, output, cell]``: each frame's own profile."""
        return self.transform.frame_profiles(self._echoes, self.taper.bins)

    @functools.cached_property
    def _complex_echoes(self) -> NDArray[np.complex64]:
        # A real sample holds half of the echo. The other half is the echo's mirror image.
        return np.asarray(self._echoes * np.complex64(1 if self._echoes.dtype.kind == "c" else 2))

    @functools.cached_property
    def _moving_echoes(self) -> NDArray[np.complex64]:
        weights = self.taper.weights.astype(np.float32)[:, None]
        fixed = weights @ self._complex_echoes.view(np.float32).swapaxes(0, 1)
        return np.asarray(self._complex_echoes - fixed[:, 0].view(np.complex64))


class DopplerEcho(NamedTuple):
    """An echo that the search has found, with its motion."""

    cell: int
    """The cell of its peak, among the padded cells."""
    tone: float
    """Its Doppler shift in signed bins, still folded."""
    motion: range_walk.Walk
    walk_cells: float
    """The resolution cells that it crosses during the dwell."""


class EchoSearch:
    """Finds the echoes in a map, and says how each one must be measured.

    ``cells_per_rad`` is how many resolution cells a target moves while its phase turns by a radian.
    """

    def __init__(self, dwell_map: DwellMap, cells_per_rad: float) -> None:
        self._map, self._taper, self._cells_per_rad = dwell_map, dwell_map.taper, cells_per_rad

    def find(self, request: DetectionRequest, with_still: bool = True) -> Iterator[DopplerEcho]:
        """Yield the moving echoes, and then those of the fixed part, that may lie where wanted.

        Unless ``with_still``, an echo of the fixed part is passed over if nothing changes around
        it. The others may be fast targets that have folded onto zero velocity.
        """
        noise, locator = self._map.noise, self._map.locator
        rate = request.false_alarm_rate
        threshold = noise.level * noise.threshold(rate)
        across_bins = sidelobe_envelope(self._taper.weights[0], self._taper.bins)
        sidelobes = Sidelobes(across_bins, locator.sidelobes, locator.period_cells)
        # The first search fills ``leaked``. The second is a generator too, so it starts only then.
        leaked = np.zeros(len(threshold))
        searches = [self._moving_echoes(threshold, rate, sidelobes, leaked)]
        if not self._map.suppress_fixed:
            searches.append(self._fixed_echoes(threshold, rate, sidelobes, leaked, with_still))
        for echoes in searches:
            wanted = (echo for echo in echoes if self._may_be_wanted(echo, request))
            yield from itertools.islice(wanted, _CANDIDATES_PER_TARGET * request.max_targets)

    def range_reach(self, echo: DopplerEcho) -> int:
        """Return how many resolution cells the echo's true range may lie from its peak."""
        motion, shift = echo.motion, 0.0
        if (
            motion.coarse_rad is None
        ):  # range-Doppler coupling is undone only for a precise velocity
            shift = abs(motion.doppler_rad) / (2 * np.pi) * self._map.transform.sweep_share
        on_flank = motion.folded and abs(echo.tone) < self._taper.stride
        return round(shift + echo.walk_cells / 2) + (_FLANK_CELLS if on_flank else 0)

    def kept(self, echo: DopplerEcho) -> float:
        """Return the share of the echo's power that removing the fixed part leaves."""
        return max(float(self._taper.kept(np.array(echo.tone))), LEAST_KEPT)

    def is_separated(self, echo: DopplerEcho) -> bool:
        """Return whether the echo is measured with the fixed part taken out."""
        return self._map.suppress_fixed or abs(echo.tone) >= self._taper.stride

    def is_uncompensated(self, echo: DopplerEcho) -> bool:
        """Return whether the echo's folds are not counted, or suppression has taken much of it."""
        in_notch = self._map.suppress_fixed and abs(echo.tone) < _SLOWEST_CELLS * self._taper.stride
        return echo.motion.coarse_rad is not None or in_notch

    def focus(self, echo: DopplerEcho, in_sweep: bool) -> NDArray[np.complexfloating]:
        """Return ``[output, cell]``: the profile with this echo's motion taken out."""
        return self._map.focus(echo.motion.doppler_rad, self.is_separated(echo), in_sweep)

    def range_envelope(self, echo: DopplerEcho) -> NDArray[np.float64]:
        """Return ``[cell]``: the most amplitude that the echo gives to each, over its own peak."""
        locator = self._map.locator
        cells = np.abs(np.arange(self._map.spectra.shape[2]) - echo.cell)
        distance = np.minimum(cells, locator.ranging.length - cells) / self._map.padding
        beyond_walk = np.maximum(distance - echo.walk_cells / 2, 0).astype(np.int64)
        return np.asarray(locator.sidelobes[beyond_walk])

    def _moving_echoes(
        self,
        threshold: NDArray[np.float64],
        rate: float,
        sidelobes: Sidelobes,
        leaked: NDArray[np.float64],
    ) -> Iterator[DopplerEcho]:
        """Yield the movers, and add to ``leaked`` the amplitude that each gives the fixed part."""
        dwell, noise = self._map, self._map.noise
        values, mean = dwell.spectra[dwell.guard :, :, :: dwell.padding], noise.level * noise.rank
        search = CfarSearch(
            dwell.power, values, mean, threshold, rate, sidelobes, dwell.fixed_power
        )
        slowest = self._taper.stride * (_SLOWEST_CELLS if dwell.suppress_fixed else 1)
        for peak in search:
            echo = self._measure_motion(peak.cell, peak.row - dwell.zero_row)
            search.mask_sidelobes(peak, echo.walk_cells)
            # This share of the echo went into the fixed part. Subtracting that part from every
            # frame left a copy of the echo around zero velocity.
            bins_from_zero = int(max(abs(echo.tone) - echo.walk_cells / 2, 0) + 0.5)
            share = sidelobes.across_rows[bins_from_zero]
            search.mask_sidelobes(peak, echo.walk_cells, dwell.zero_row, share)
            if echo.motion.folded or abs(echo.tone) >= slowest:
                amplitude = peak.amplitude / math.sqrt(self.kept(echo))
                leaked += amplitude * share * self.range_envelope(echo)[:: dwell.padding]
                yield echo

    def _fixed_echoes(
        self,
        threshold: NDArray[np.float64],
        rate: float,
        sidelobes: Sidelobes,
        leaked: NDArray[np.float64],
        with_still: bool,
    ) -> Iterator[DopplerEcho]:
        """Yield the fixed part's echoes that stand above what the movers ``leaked`` into it."""
        dwell, noise = self._map, self._map.noise
        values, mean = dwell.spectra[-1:, :, :: dwell.padding], noise.level * noise.rank
        raised = (np.sqrt(threshold) + SIDELOBE_MARGIN * leaked) ** 2
        search = CfarSearch(dwell.fixed_power[None], values, mean, raised, rate, sidelobes)
        for peak in search:
            near = slice(max(peak.cell - 1, 0), peak.cell + 2)
            if not with_still and dwell.power[:, near].max() < threshold[peak.cell]:
                search.mask_sidelobes(peak)
                continue
            echo = self._measure_motion(peak.cell, 0)
            search.mask_sidelobes(peak, echo.walk_cells)
            yield echo

    def _may_be_wanted(self, echo: DopplerEcho, request: DetectionRequest) -> bool:
        """Return whether any range that the echo might turn out to have is wanted."""
        locator, reach = self._map.locator, self.range_reach(echo) + 1
        offsets_m = locator.resolution_m * np.arange(-reach, reach + 1)
        return any(map(request.wanted, locator.ranging.range_m[echo.cell] + offsets_m))

    def _measure_motion(self, resolution_cell: int, signed_bin: int) -> DopplerEcho:
        """Fit the tone of a peak in the map, and unfold it by its range walk."""
        dwell, taper, noise = self._map, self._taper, self._map.noise
        cell = resolution_cell * dwell.padding
        if signed_bin:  # scaling the map's rows may have made the wrong neighbour the highest
            rows = (signed_bin + dwell.zero_row + np.arange(-1, 2)) % taper.bins
            powers = (np.abs(dwell.spectra[dwell.guard + rows, :, cell]) ** 2).sum(axis=1)
            strongest = np.where(rows == dwell.zero_row, -1, powers).argmax()
            signed_bin = int(rows[strongest]) - dwell.zero_row
        tones, _ = dwell.fit_tones(np.array([cell]), np.array([signed_bin]))
        tone = float(tones[0])
        # The walk is fitted in units of one frame's noise. Only the last whitened outputs have
        # noise.
        to_unit_noise = math.sqrt(taper.noise_gain / noise.level[resolution_cell])
        whitening = noise.whitening[-noise.rank :] * to_unit_noise
        patch = whitening @ dwell.locator.around(dwell.frame_profiles, cell, range_walk.REACH)
        folded_rad = 2 * np.pi * tone / taper.bins
        motion = range_walk.unfold(patch, folded_rad, signed_bin != 0, self._cells_per_rad)
        walk_cells = abs(motion.doppler_rad) * self._cells_per_rad * taper.frames
        return DopplerEcho(cell, tone, motion, walk_cells)
