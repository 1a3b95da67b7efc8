"""What one dwell shows: each cell's velocity and matrix, its Doppler moments, and the targets.

:mod:`.processor` makes a :class:`Dwell` for each run of frames, and converts what that returns to
metres and seconds. The range-Doppler map and the search for its echoes are in :mod:`.detection`.

Velocities here are ``doppler_rad``, the phase advance for each frame, positive away from the radar.
The velocity axis spans ±π of it, and a faster echo *folds* (aliases) onto the axis. A *signed bin*
counts from zero velocity, and a *tone* is a Doppler shift in such bins, with its fraction. The
*fixed part* is the dwell's windowed mean.

The moments are pulse-pair estimates. The autocorrelation ``R(l)`` at a lag of ``l`` frames is the
inverse transform of the Doppler power spectrum, over the window's own autocorrelation. Then::

    power    S  = R(0) − noise                 mean    ω = arg R(1)
    width    σ² = (2/3)·ln|R(1) / R(2)|        for a narrow spectrum
             σ² = 2·ln(S / |R(1)|)             for a wide one
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.targets import DetectionRequest, Target, TargetNoise
from .detection import DopplerEcho, DwellMap, EchoSearch
from .taper import LEAST_KEPT

# A cell with only noise is given a velocity at this chosen rate. A lower rate would leave more weak
# echoes without one.
_FALSE_VELOCITY_RATE = 1e-3
_ROUNDING_POWER = 1e-12  # a cell 120 dB under the strongest holds only single-precision rounding
# The echoes that are tested for folding are those that ``targets`` finds with its default options.
_FOLD_SEARCH = DetectionRequest(1e-6, 16, lambda _: True)
# A folded echo's velocity goes to each cell that it explains. These margins are chosen: the cell
# may have twice the amplitude of the echo's envelope plus four times the noise's, and the envelope
# must reach a quarter of the noise's amplitude.
_ENVELOPE_MARGIN, _NOISE_MARGIN, _LEAST_ENVELOPE = 2, 4, 1 / 4

# The two-lag width needs no noise estimate, but a wide spectrum leaves little at the second lag. So
# it is used while |R(2) / R(1)| is above this chosen value, which is for σ under 0.78 rad.
_NARROW_RATIO = 0.4
# A wide spectrum, such as rain's, raises the CFAR estimate of the noise. For the moments, the noise
# is held to four times that of the quietest tenth of the cells, which leaves room for coloured
# noise. The quarter of the bins opposite the mean velocity gives the noise instead if it has enough
# bins for a steady mean, and that mean is clearly lower. All four values are chosen.
_MOST_COLOURING, _QUIET_QUANTILE = 4.0, 0.1
_FEWEST_FAR_BINS, _CLEARLY_LOWER = 16, 0.6

# The limits from here on are for spectra that cross an end of the velocity axis, and are all
# chosen. Looser ones move bins that were right, and tighter ones leave a wrong phase between the
# elements.
_FEWEST_BINS_FOR_SHAPE = 8  # a shorter spectrum cannot show a tail, or tell a tone from rain
_TAIL_OVER_DIP = 4.0  # a tail stands 6 dB above the lowest point between itself and zero velocity
# Against fading, the sign of the mean velocity is judged over 4 resolution cells on each side, and
# a tail's level over a sixteenth of the axis on each side.
_SIGN_CELLS, _LEVEL_PARTS = 4, 16
_LOBE_CELLS = 3  # a tone covers this many velocity cells on each side: a Hann main lobe, and one
_FAINTEST_AMPLITUDE = 3e-3  # what lies 50 dB under the strongest echo is left as it is
# A peak is a tone if the bins just past its lobe are 20 dB down, apart from twice the noise.
_TONE_SKIRT, _SKIRT_NOISE = 0.01, 2
# A fold matters once the elements are measured this many frames either side of their mean time. It
# then puts 2 × 0.01 × 360° = 7° between them.
_SIGNIFICANT_DELAY = 0.01
# A spectrum straddles an end if it is 10 dB above the noise, wider than 0.4 rad, and has its mean
# within 0.6 of its width of that end. Each cell is summed with two on each side, and three cells
# must agree.
_STRADDLING_SNR, _STRADDLING_WIDTH_RAD, _STRADDLING_WIDTHS = 10.0, 0.4, 0.6
_STRADDLING_REACH, _FEWEST_STRADDLING = 2, 3
_LEAST_CORRELATION = 1e-9  # keeps a logarithm finite


class CellMotion(NamedTuple):
    """The strongest motion in each cell."""

    elements: NDArray[np.complex128]
    """``[output, cell]``: the amplitude of each measured element."""
    doppler_rad: NDArray[np.float64]
    """``[cell]``, or NaN where there is only noise."""
    residual: NDArray[np.float64]
    """``[cell]``: the share of the cell's power that this motion does not explain."""


class FoldedBins(NamedTuple):
    """Doppler bins whose echo belongs at another velocity than the axis gives it."""

    signed_bins: NDArray[np.int64]
    """``[bin]``: the true signed bins, which may lie past the axis."""
    cells: NDArray[np.bool_]
    """``[bin, cell]``: where each of those bins holds such an echo."""


class Dwell:
    """The results of one dwell. No range law applies.

    ``cells_per_rad`` is how many resolution cells a target moves while its phase turns by a radian.
    """

    def __init__(self, dwell_map: DwellMap, cells_per_rad: float) -> None:
        self._map, self._taper = dwell_map, dwell_map.taper
        self._search = EchoSearch(dwell_map, cells_per_rad)
        self.uncompensated = False
        """Whether a target in a result so far moves in a way that could not be taken out."""

    def cells(self) -> CellMotion:
        """Fit one tone to the strongest Doppler bin of each cell."""
        dwell, taper = self._map, self._taper
        power = dwell.total_power()
        if dwell.suppress_fixed:
            power[dwell.zero_row] = -1
        peaks = power.argmax(axis=0) - dwell.zero_row
        tones, elements = dwell.fit_tones(np.arange(len(peaks)), peaks)
        amplitude = np.sqrt((np.abs(elements) ** 2).sum(axis=0))

        # By Parseval's theorem, the fitted tone gives this much power to all the bins together.
        explained = taper.bins * taper.noise_gain * amplitude**2
        if dwell.suppress_fixed:
            explained *= taper.kept(tones)
        total = power.clip(0).sum(axis=0, dtype=np.float64)
        share = np.divide(explained, total, np.ones(len(total)), where=total > 0)

        # The fit restores all that a slow tone lost with the fixed part. Limit that gain.
        restored = (1 - taper.response_at(tones) ** 2) / LEAST_KEPT
        elements *= np.where(peaks == 0, 1, np.minimum(restored, 1))
        doppler_rad = tones * (2 * np.pi / taper.bins)
        doppler_rad = (doppler_rad + np.pi) % (2 * np.pi) - np.pi
        detected = self._detected_cells()
        for echo in self._folded_echoes():
            if (cells := self._cells_of(echo, tones, amplitude)).any():
                focused = self._search.focus(echo, in_sweep=dwell.transform.triangular)
                elements[:, cells] = focused[:, cells]
                doppler_rad[cells] = echo.motion.best_rad
        return CellMotion(elements, np.where(detected, doppler_rad, np.nan), (1 - share).clip(0, 1))

    def targets(self, request: DetectionRequest, m_s_per_rad: float) -> list[Target]:
        """Return the point targets, each measured in a profile focused on its own motion."""
        search, locator = self._search, self._map.locator
        targets: list[Target] = []
        shifts_rad: list[float] = []
        same_velocity = np.cos(2 * np.pi / self._taper.frames)
        for echo in search.find(request):
            motion = echo.motion
            # Undoing range-Doppler coupling with a coarse velocity would only add to the range
            # error.
            profile = search.focus(echo, in_sweep=motion.coarse_rad is None)
            range_m, elements = locator.locate(profile, echo.cell, search.range_reach(echo))
            # Two peaks are one target if they end within a resolution cell, in range and in
            # velocity.
            is_duplicate = any(
                abs(target.range_m - range_m) < locator.resolution_m
                and np.cos(shift_rad - motion.doppler_rad) > same_velocity
                for target, shift_rad in zip(targets, shifts_rad, strict=True)
            )
            if is_duplicate or not request.wanted(range_m):
                continue
            snr, velocity_m_s = self._snr(echo, elements), motion.best_rad * m_s_per_rad
            place = echo.cell // self._map.padding
            noise = TargetNoise.of(self._map.noise, place, 1 / self._kept(echo))
            targets.append(Target(snr, range_m, elements, noise, velocity_m_s, motion.folds))
            shifts_rad.append(motion.doppler_rad)
            self.uncompensated |= search.is_uncompensated(echo)
        return targets

    def moments(self) -> NDArray[np.float64]:
        """Return ``[(power, SNR, doppler_rad, width_rad), cell]``, with NaN for only noise.

        The taper must have twice as many bins as frames, so that the lags do not wrap round.
        """
        dwell, taper, lags = self._map, self._taper, range(3)
        phasors = np.exp(2j * np.pi / taper.bins * np.outer(lags, dwell.signed_bins))
        scales = np.array([1 / (taper.correlation(lag) or math.inf) for lag in lags]) / taper.bins
        lag_0, lag_1, lag_2 = phasors @ dwell.total_power() * scales[:, None]
        level = dwell.in_each_cell(self._noise_under_spectra(lag_1))
        noise = level * dwell.noise.total_per_level / taper.noise_gain
        power = lag_0.real - noise
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.abs(lag_2 / lag_1)
            two_lag = np.where(ratio > _NARROW_RATIO, -2 / 3 * np.log(ratio), np.nan)
            variance = np.where(np.isnan(two_lag), 2 * np.log(power / np.abs(lag_1)), two_lag)
            # In noise this is exponential with a mean near one, as the window halves the samples.
            coherence = np.abs(lag_1 / lag_0) ** 2 * taper.frames / 2
        detected = self._detected_cells() | (coherence > -math.log(_FALSE_VELOCITY_RATE))
        doppler_rad = np.angle(lag_1)
        tones = doppler_rad * taper.bins / (2 * np.pi)
        for echo in self._folded_echoes():
            doppler_rad[self._cells_of(echo, tones, np.sqrt(lag_0.real))] = echo.motion.best_rad
        values = power, power / noise, doppler_rad, np.sqrt(np.maximum(variance, 0))
        return np.where(detected & (power > 0), values, np.nan)

    def folded_tails(self) -> Iterator[FoldedBins]:
        """Yield the tails that wide spectra, such as rain's, have past each end of the axis.

        A spectrum whose mean is positive has its tail folded to the negative end, and the reverse.
        """
        dwell, bins, signed = self._map, self._taper.bins, self._map.signed_bins
        if bins < _FEWEST_BINS_FOR_SHAPE:
            return
        power = dwell.total_power()
        if max(dwell.transform.delays) > _SIGNIFICANT_DELAY and self._straddles_an_end(power):
            self.uncompensated = True
        sine_of_mean = np.sin(2 * np.pi / bins * signed) @ power
        direction = _moving_sum(sine_of_mean, _SIGN_CELLS * dwell.padding, axis=0)
        level = _moving_sum(_moving_sum(power, dwell.padding, axis=1), bins // _LEVEL_PARTS, axis=0)
        for sign in (1, -1):
            # The rows run from the opposite end inwards, and stop short of the fixed echoes. The
            # tail ends at the lowest of them.
            rows = np.flatnonzero(sign * signed < -1)[::sign]
            dip = level[rows].argmin(axis=0)
            stands_out = level[rows[0]] > _TAIL_OVER_DIP * level[rows].min(axis=0)
            has_tail = (sign * direction > 0) & stands_out
            if has_tail.any():
                tail = (np.arange(len(rows))[:, None] < dip) & has_tail
                yield FoldedBins(signed[rows].astype(np.int64) + sign * bins, tail)

    def folded_targets(self) -> Iterator[FoldedBins]:
        """Yield the bins of each point target whose Doppler lobe passes an end of the axis."""
        search, taper = self._search, self._taper
        for echo in search.find(_FOLD_SEARCH, with_still=False):
            middle = round(echo.motion.doppler_rad * taper.bins / (2 * np.pi))
            reach = math.ceil(_LOBE_CELLS * taper.stride + echo.walk_cells / 2)
            if abs(middle) + reach < taper.bins / 2:
                continue
            if echo.motion.folded or self._is_tone(echo, middle, reach):
                self.uncompensated |= search.is_uncompensated(echo)
                offsets = np.arange(taper.bins) - self._map.zero_row
                signed = middle + offsets[np.abs(offsets) <= reach]
                widened = echo._replace(walk_cells=2 * search.range_reach(echo) + echo.walk_cells)
                cells = search.range_envelope(widened) > _FAINTEST_AMPLITUDE
                yield FoldedBins(signed, np.tile(cells, (len(signed), 1)))

    def _snr(self, echo: DopplerEcho, elements: NDArray[np.complex128]) -> float:
        """Return the SNR of a target's amplitudes, in the whitened outputs together."""
        noise = self._map.noise
        power = noise.power(elements[:, None])[0] / noise.level[echo.cell // self._map.padding]
        power *= self._kept(echo)
        # Each output adds one unit of noise. That is subtracted, but never more than half the
        # power.
        return float(max(power - noise.rank, power / 2))

    def _kept(self, echo: DopplerEcho) -> float:
        """Return the share of a slow echo that was kept. Restoring the rest raises its noise."""
        is_restored = self._search.is_separated(echo) and echo.walk_cells < 1
        return self._search.kept(echo) if is_restored else 1.0

    def _straddles_an_end(self, power: NDArray[np.float32]) -> bool:
        """Return whether a wide spectrum's mean is so near an end that it might be past it."""
        dwell, taper = self._map, self._taper
        summed = _moving_sum(power[:, :: dwell.padding], _STRADDLING_REACH, axis=1)
        level = _moving_sum(dwell.noise.level, _STRADDLING_REACH, axis=0).min()
        noise = level * dwell.noise.total_per_level
        signal = summed.mean(axis=0) - noise
        lag_1 = np.exp(2j * np.pi / taper.bins * dwell.signed_bins) @ summed / taper.bins
        strong = signal > _STRADDLING_SNR * noise
        strong &= signal > _FAINTEST_AMPLITUDE**2 * signal.max()
        correlation = lag_1[strong] / signal[strong] * (taper.noise_gain / taper.correlation(1))
        width_rad = np.sqrt(-2 * np.log(np.abs(correlation).clip(_LEAST_CORRELATION, 1)))
        near_end = np.pi - np.abs(np.angle(correlation)) < _STRADDLING_WIDTHS * width_rad
        straddling = near_end & (width_rad > _STRADDLING_WIDTH_RAD)
        return bool(np.count_nonzero(straddling) >= _FEWEST_STRADDLING)

    def _is_tone(self, echo: DopplerEcho, middle: int, reach: int) -> bool:
        """Return whether the echo is a tone, and not one chance peak of a wide spectrum.

        The echo's lobe covers ``reach`` bins on each side of the signed bin ``middle``.
        """
        if self._taper.bins < _FEWEST_BINS_FOR_SHAPE:
            return True
        dwell, place = self._map, echo.cell // self._map.padding
        column = dwell.power[:, max(place - 1, 0) : place + 2].mean(axis=1)
        rows = dwell.zero_row + middle + np.array([0, -reach - 1, -reach, reach, reach + 1])
        peak, *skirt = column.take(rows, mode="wrap")
        noise_allowance = _SKIRT_NOISE * dwell.noise.rank * dwell.noise.level[place]
        return bool(np.mean(skirt) < _TONE_SKIRT * peak + noise_allowance)

    def _folded_echoes(self) -> Iterator[DopplerEcho]:
        """Yield the echoes whose range walk shows that they have folded."""
        for echo in self._search.find(_FOLD_SEARCH, with_still=False):
            if echo.motion.folded:
                self.uncompensated |= self._search.is_uncompensated(echo)
                yield echo

    def _noise_under_spectra(self, lag_1: NDArray[np.complex128]) -> NDArray[np.float64]:
        """Return ``[resolution cell]``: the noise, lowered where a wide spectrum raised it."""
        dwell, bins, level = self._map, self._taper.bins, self._map.noise.level
        level = np.minimum(level, _MOST_COLOURING * np.quantile(level, _QUIET_QUANTILE))
        if bins // 4 < _FEWEST_FAR_BINS:
            return level
        opposite = np.angle(-lag_1[:: dwell.padding]) * bins / (2 * np.pi) + dwell.zero_row
        rows = np.rint(opposite + np.arange(-bins // 8, bins // 8)[:, None]).astype(np.int64)
        far = np.take_along_axis(dwell.power, rows % bins, axis=0).mean(axis=0) / dwell.noise.rank
        return np.where(far < _CLEARLY_LOWER * level, far, level)

    def _detected_cells(self) -> NDArray[np.bool_]:
        """Return ``[cell]``: whether any Doppler bin of the cell stands above the noise."""
        dwell = self._map
        moving = dwell.power.max(axis=0)
        either = np.maximum(moving, dwell.fixed_power)
        rate_per_bin = _FALSE_VELOCITY_RATE / self._taper.frames
        threshold = dwell.noise.level * dwell.noise.threshold(rate_per_bin)
        threshold = np.maximum(threshold, _ROUNDING_POWER * either.max())
        return dwell.in_each_cell((moving if dwell.suppress_fixed else either) > threshold)

    def _cells_of(
        self, echo: DopplerEcho, tones: NDArray[np.float64], amplitude: NDArray[np.float64]
    ) -> NDArray[np.bool_]:
        """Return ``[cell]``: where the cell's own tone and amplitude are those of ``echo``.

        That is so across the echo's main lobe and walk, and in its sidelobes until they meet the
        noise.
        """
        dwell, bins = self._map, self._taper.bins
        envelope = amplitude[echo.cell] * self._search.range_envelope(echo)
        noise = np.sqrt(dwell.noise.total_per_level * dwell.in_each_cell(dwell.noise.level))
        offset = np.abs((tones - echo.tone + bins / 2) % bins - bins / 2) / self._taper.stride
        same_tone = offset < 1 + echo.walk_cells / 2
        weak_enough = amplitude < _ENVELOPE_MARGIN * envelope + _NOISE_MARGIN * noise
        return np.asarray(same_tone & weak_enough & (envelope > _LEAST_ENVELOPE * noise))


def _moving_sum(values: NDArray[Any], reach: int, axis: int) -> NDArray[Any]:
    """Return the sum of each value and those within ``reach`` of it, on a circular axis."""
    return np.asarray(sum(np.roll(values, shift, axis) for shift in range(-reach, reach + 1)))
