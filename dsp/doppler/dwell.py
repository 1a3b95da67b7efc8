"""What one dwell shows: each cell's velocity and matrix, its moments, and the targets."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.cfar import SIDELOBE_MARGIN, CfarSearch, envelope
from ..estimators.noise_floor import CfarNoise
from ..estimators.targets import DetectionRequest, Locator, Target
from . import kernels, range_walk
from .taper import LEAST_KEPT, Taper
from .transform import RangeDopplerTransform

_NOISE_AS_VELOCITY = 1e-3  # the share of empty cells that are given a velocity
_ANYWHERE = DetectionRequest(1e-6, 16, lambda _: True)  # the targets that are tried for folds
_FEWEST_TO_CUT = 8
_TAIL = 4.0
_TELLING_DELAY = 0.01  # in frames, either way: a fold then turns the elements by 7°
_STRADDLING_SNR = 10.0
_WIDE_RAD = 0.4
_LOBE_BINS = 3
_FAINTEST_LOBE = 3e-3
_STILL_RAD = 0.06  # over a dwell
_SLOWEST_BINS = 0.5  # anything slower is a fixed echo that drifts
_NOISE_ROWS = 16
_NARROW = 0.4  # of the correlation at two frames, over that at one
_MOST_COLOURING = 4.0
_FEWEST_FAR_BINS = 16


class Cells(NamedTuple):
    elements: NDArray[np.complex128]
    """``[output, cell]``."""
    turn_rad: NDArray[np.float64]
    """``[cell]``, for each frame."""
    residual: NDArray[np.float64]


class _Echo(NamedTuple):
    cell: int
    """Among the padded ones."""
    tone: float
    """In bins."""
    motion: range_walk.Walk
    spread: float
    """The resolution cells that it crosses."""


class Dwell:
    """``echoes[frame, echo, frequency]`` follow each other without a gap. No range law applies."""

    def __init__(
        self,
        echoes: NDArray[Any],
        transformer: RangeDopplerTransform,
        taper: Taper,
        locator: Locator,
        suppress_fixed: bool,
        cells_per_rad: float,
    ) -> None:
        self._echoes, self._transformer, self._taper = echoes, transformer, taper
        self._locator, self._suppress, self._cells_per_rad = locator, suppress_fixed, cells_per_rad
        self._padding, bins = locator.ranging.padding, taper.bins
        self._guard = guard = (kernels.REACH + 1) * taper.stride + 1
        self._spectra = transformer.parted(echoes, taper, guard)
        self._signed = np.arange(bins, dtype=np.float64) - bins // 2
        self._zero = bins // 2
        self.unsure = False
        """Whether a target in a result moves in a way that could not be taken out."""

        # Detection is on resolution cells, scaled to the same noise in every row.
        spectra = self._spectra[:, :, :: self._padding]
        scale = np.maximum(taper.kept(self._signed), 1e-6) ** -0.5
        moving = np.delete(np.arange(bins), self._zero)
        skip = -(-len(moving) // _NOISE_ROWS)
        some = moving[::skip]
        overlap = taper.overlap(np.arange(len(some), dtype=np.float64) * skip)
        samples = spectra[guard + some] * scale[some, None, None].astype(np.float32)
        self._noise = CfarNoise.of(samples, overlap, locator.ranging.window)
        self._power = self._noise.power(spectra[guard : guard + bins])
        self._power *= (scale**2).astype(np.float32)[:, None]
        self._fixed_power = self._noise.power(spectra[-1])
        # A slow echo leaves a lobe on each side of zero velocity: joined, they are one peak.
        sides = self._power.take([self._zero - 1, self._zero + 1], axis=0, mode="wrap")
        self._power[self._zero] = 0.99 * sides.max(axis=0)

    def cells(self) -> Cells:
        """The strongest motion in each cell. Where there is only noise it has no velocity."""
        span = self._span()
        if self._suppress:
            span[self._zero] = -1
        peaks = span.argmax(axis=0) - self._zero
        tones, elements = self._fit(np.arange(len(peaks)), peaks)
        size = np.sqrt((np.abs(elements) ** 2).sum(axis=0))
        # What the tone would give to all the bins, against what they hold.
        share = self._taper.bins * self._taper.noise_gain * size**2
        total = span.clip(0).sum(axis=0, dtype=np.float64)
        if self._suppress:
            share *= self._taper.kept(tones)
        residual = (1 - np.divide(share, total, np.ones(len(total)), where=total > 0)).clip(0, 1)
        restored = (1 - self._taper.leak(tones) ** 2) / LEAST_KEPT
        elements *= np.where(peaks == 0, 1, np.minimum(restored, 1))
        turn_rad = tones * (2 * np.pi / self._taper.bins)
        turn_rad = (turn_rad + np.pi) % (2 * np.pi) - np.pi
        detected = self._detected()
        for echo in self._folded():
            if (own := self._footprint(echo, tones, size)).any():
                elements[:, own] = self._focus(echo, self._transformer.two_ways)[:, own]
                turn_rad[own] = echo.motion.best_rad
        return Cells(elements, np.where(detected, turn_rad, np.nan), residual)

    def targets(self, request: DetectionRequest, m_s_per_rad: float) -> list[Target]:
        found: list[Target] = []
        noise, step_m = self._noise, self._locator.resolution_m
        turns: list[float] = []
        alike = np.cos(2 * np.pi / self._taper.frames)
        for echo in self._detect(request):
            # A rough velocity would only add its own error to the range.
            profile = self._focus(echo, in_sweep=echo.motion.coarse_rad is None)
            range_m, elements = self._locator.locate(profile, echo.cell, self._reach(echo))
            velocity_m_s = echo.motion.best_rad * m_s_per_rad
            known = any(
                abs(one.range_m - range_m) < step_m and np.cos(turn - echo.motion.turn_rad) > alike
                for one, turn in zip(found, turns, strict=True)
            )
            if known or not request.wanted(range_m):
                continue
            power = noise.power(elements[:, None])[0] / noise.level[echo.cell // self._padding]
            if self._apart(echo) and echo.spread < 1:
                power *= self._kept(echo)
            snr = max(power - noise.rank, power / 2)
            found.append(Target(snr, range_m, elements, velocity_m_s, echo.motion.folds))
            turns.append(echo.motion.turn_rad)
            self.unsure |= self._is_unsure(echo)
        return found

    def moments(self) -> NDArray[np.float64]:
        """``[(power, snr, turn, width), cell]``, from a taper with twice as many bins as frames."""
        taper, lags = self._taper, range(3)
        turns = np.exp(2j * np.pi / taper.bins * np.outer(lags, self._signed))
        scales = np.array([1 / (taper.correlation(lag) or math.inf) for lag in lags]) / taper.bins
        total, first, second = turns @ self._span() * scales[:, None]
        noise = self._each_cell(self._floor(first)) * self._noise.share / taper.noise_gain
        power = total.real - noise
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.abs(second / first)
            # Two lags need no estimate of the noise, but a wide spectrum leaves nothing at two.
            square = np.where(ratio > _NARROW, -2 / 3 * np.log(ratio), np.nan)
            square = np.where(np.isnan(square), 2 * np.log(power / np.abs(first)), square)
            coherence = np.abs(first / total) ** 2 * taper.frames / 2
        seen = (self._detected() | (coherence > -math.log(_NOISE_AS_VELOCITY))) & (power > 0)
        turn_rad = np.angle(first)
        tones = turn_rad * taper.bins / (2 * np.pi)
        for echo in self._folded():
            turn_rad[self._footprint(echo, tones, np.sqrt(total.real))] = echo.motion.best_rad
        values = power, power / noise, turn_rad, np.sqrt(np.maximum(square, 0))
        return np.where(seen, values, np.nan)

    def across_the_ends(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.bool_]]]:
        """For each end of the axis: the true signed bins beyond it, and which ``[bin, cell]`` hold
        the tail of a wide spectrum, such as rain's, whose mean lies inside that end."""
        bins, signed = self._taper.bins, self._signed
        if bins < _FEWEST_TO_CUT:
            return
        span = self._span()
        self.unsure |= max(self._transformer.delays) > _TELLING_DELAY and self._straddles(span)
        side = _smoothed(np.sin(2 * np.pi / bins * signed) @ span, 4 * self._padding, 0)
        level = _smoothed(_smoothed(span, self._padding, 1), bins // 16, 0)
        for sign in (1, -1):
            # From the far end inwards, short of what stands still. The tail ends at the lowest.
            rows = np.flatnonzero(sign * signed < -1)[::sign]
            cut = level[rows].argmin(axis=0)
            crosses = (sign * side > 0) & (level[rows[0]] > _TAIL * level[rows].min(axis=0))
            if crosses.any():
                tail = (np.arange(len(rows))[:, None] < cut) & crosses
                yield signed[rows].astype(np.int64) + sign * bins, tail

    def past_the_axis(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.bool_]]]:
        """The true signed bins and the ``[bin, cell]`` of each target that reaches past an end."""
        taper = self._taper
        for echo in self._detect(_ANYWHERE, still=False):
            middle = round(echo.motion.turn_rad * taper.bins / (2 * np.pi))
            reach = math.ceil(_LOBE_BINS * taper.stride + echo.spread / 2)
            if abs(middle) + reach < taper.bins / 2:
                continue
            if echo.motion.folded or self._is_narrow(echo, middle, reach):
                self.unsure |= self._is_unsure(echo)
                near = np.arange(taper.bins) - self._zero
                wide = echo._replace(spread=2 * self._reach(echo) + echo.spread)
                signed = middle + near[np.abs(near) <= reach]
                yield signed, np.tile(self._lobes(wide) > _FAINTEST_LOBE, (len(signed), 1))

    def _straddles(self, span: NDArray[np.float32]) -> bool:
        """Whether a wide spectrum's mean lies so near an end that it might be past it."""
        taper, power = self._taper, _smoothed(span[:, :: self._padding], 2, 1)
        noise = _smoothed(self._noise.level, 2, 0).min() * self._noise.share
        total = power.mean(axis=0) - noise
        first = np.exp(2j * np.pi / taper.bins * self._signed) @ power / taper.bins
        strong = total > _STRADDLING_SNR * noise
        strong &= total > _FAINTEST_LOBE**2 * total.max()
        first = first[strong] / total[strong] * (taper.noise_gain / taper.correlation(1))
        width = np.sqrt(-2 * np.log(np.abs(first).clip(1e-9, 1)))
        doubtful = (width > _WIDE_RAD) & (np.pi - np.abs(np.angle(first)) < 0.6 * width)
        return bool(np.count_nonzero(doubtful) >= 3)

    def _is_narrow(self, echo: _Echo, middle: int, reach: int) -> bool:
        """Whether it is a tone, and not one peak of a wide spectrum, which may mislead."""
        if self._taper.bins < _FEWEST_TO_CUT:
            return True
        place = echo.cell // self._padding
        column = self._power[:, max(place - 1, 0) : place + 2].mean(axis=1)
        rows = self._zero + middle + np.array([0, -reach - 1, -reach, reach, reach + 1])
        peak, *beside = column.take(rows, mode="wrap")
        return bool(np.mean(beside) < 0.01 * peak + 2 * self._noise.rank * self._noise.level[place])

    def _folded(self) -> Iterator[_Echo]:
        for echo in self._detect(_ANYWHERE, still=False):
            if echo.motion.folded:
                self.unsure |= self._is_unsure(echo)
                yield echo

    def _floor(self, first_lag: NDArray[np.complex128]) -> NDArray[np.float64]:
        """The noise's level, where a wide spectrum may have raised the usual estimate.

        Then the quietest cells show it better, or the bins farthest from the mean velocity.
        """
        bins, level = self._taper.bins, self._noise.level
        level = np.minimum(level, _MOST_COLOURING * np.quantile(level, 0.1))
        if bins < _FEWEST_FAR_BINS * 4:
            return level
        opposite = np.angle(-first_lag[:: self._padding]) * bins / (2 * np.pi) + self._zero
        rows = np.rint(opposite + np.arange(-bins // 8, bins // 8)[:, None]).astype(np.int64)
        far = np.take_along_axis(self._power, rows % bins, axis=0).mean(axis=0) / self._noise.rank
        return np.where(far < 0.6 * level, far, level)

    def _span(self) -> NDArray[np.float32]:
        """``[bin, cell]``."""
        values = self._spectra[self._guard : self._guard + self._taper.bins]
        if not self._suppress:
            leak = self._taper.leak(self._signed).astype(np.float32)
            values = values + leak[:, None, None] * self._spectra[-1]
        return np.asarray((values.real**2 + values.imag**2).sum(axis=1))

    def _each_cell(self, values: NDArray[Any]) -> NDArray[Any]:
        """From resolution cells to padded ones."""
        cells = np.arange(self._spectra.shape[2]) + self._padding // 2
        return values.take(cells // self._padding, mode="clip")

    def _detected(self) -> NDArray[np.bool_]:
        power = self._power.max(axis=0)
        both = np.maximum(power, self._fixed_power)
        least = self._noise.level * self._noise.threshold(_NOISE_AS_VELOCITY / self._taper.frames)
        least = np.maximum(least, 1e-12 * both.max())
        return self._each_cell((power if self._suppress else both) > least)

    def _fit(
        self, cells: NDArray[np.int64], peaks: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """``(tone[cell], elements[output, cell])`` near the signed bins ``peaks``."""
        bins, taper = self._taper.bins, self._taper
        tones = np.empty(len(cells))
        elements = np.empty((len(cells), self._spectra.shape[1]), np.complex128)
        model = (self._spectra, self._guard + self._zero, taper.stride, taper.response)
        kernels.fit_tones(*model, cells, peaks, tones, elements)
        # Past one end of the axis it lies inside the other, where the elements turn differently.
        beyond = np.flatnonzero(np.abs(tones) > bins / 2)
        if len(beyond):
            edge = (-np.sign(tones[beyond]) * (bins // 2)).astype(np.int64)
            again = tones[beyond], elements[beyond]
            kernels.fit_tones(*model, cells[beyond], edge, *again)
            tones[beyond], elements[beyond] = again
        return tones.clip(-bins / 2, bins / 2), elements.T

    def _detect(self, request: DetectionRequest, still: bool = True) -> Iterator[_Echo]:
        """What moves, and then the fixed part's echoes, as far as they may lie where wanted.

        Unless ``still``, those in which nothing changes are passed over.
        """
        taper, noise, locator = self._taper, self._noise, self._locator
        least, mean = noise.level * noise.threshold(request.rate), noise.level * noise.rank
        lobes = envelope(taper.weights[0], taper.bins), locator.lobes
        shared = (request.rate, lobes, locator.circle)
        values = self._spectra[:, :, :: self._padding]
        leaked = np.zeros(len(least))  # from moving echoes into the fixed part, in amplitude

        def moving() -> Iterator[_Echo]:
            search = CfarSearch(
                self._power, values[self._guard :], mean, least, *shared, self._fixed_power
            )
            for peak in search:
                echo = self._follow(peak.cell, peak.row - self._zero)
                slowest = taper.stride * (_SLOWEST_BINS if self._suppress else 1)
                share = lobes[0][int(max(abs(echo.tone) - echo.spread / 2, 0) + 0.5)]
                search.cast(peak, echo.spread)
                search.cast(peak, echo.spread, self._zero, share)  # what suppression adds to it
                if echo.motion.folded or abs(echo.tone) >= slowest:
                    size = peak.height / math.sqrt(self._kept(echo))
                    leaked[:] += size * share * self._lobes(echo)[:: self._padding]
                    yield echo

        def fixed() -> Iterator[_Echo]:
            needed = (np.sqrt(least) + SIDELOBE_MARGIN * leaked) ** 2
            search = CfarSearch(self._fixed_power[None], values[-1:], mean, needed, *shared)
            for peak in search:
                near = slice(max(peak.cell - 1, 0), peak.cell + 2)
                if not still and self._power[:, near].max() < least[peak.cell]:
                    search.cast(peak)
                    continue
                echo = self._follow(peak.cell, 0)
                search.cast(peak, echo.spread)
                yield echo

        def wanted(echo: _Echo) -> bool:
            steps = np.arange(-self._reach(echo) - 1, self._reach(echo) + 2)
            ranges_m = locator.ranging.range_m[echo.cell] + locator.resolution_m * steps
            return any(map(request.wanted, ranges_m))

        for kind in (moving,) if self._suppress else (moving, fixed):
            # Twice as many, since the order by power may differ a little.
            yield from itertools.islice(filter(wanted, kind()), 2 * request.most)

    def _follow(self, place: int, peak: int) -> _Echo:
        """The motion of a peak in a resolution cell and a signed bin."""
        taper, noise, cell = self._taper, self._noise, place * self._padding
        if peak:  # the map's scaling may have tipped the balance between neighbours
            near = (peak + self._zero + np.arange(-1, 2)) % taper.bins
            spans = (np.abs(self._spectra[self._guard + near, :, cell]) ** 2).sum(axis=1)
            peak = int(near[np.where(near == self._zero, -1, spans).argmax()]) - self._zero
        tone = float(self._fit(np.array([cell]), np.array([peak]))[0][0])
        # The whitened outputs that come first may hold no noise to judge by.
        whitening = noise.whitening[-noise.rank :] * math.sqrt(
            taper.noise_gain / noise.level[place]
        )
        patch = whitening @ self._locator.around(self._history, cell, range_walk.REACH)
        motion = range_walk.follow(
            patch, 2 * np.pi * tone / taper.bins, peak != 0, self._cells_per_rad
        )
        spread = abs(motion.turn_rad) * self._cells_per_rad * taper.frames
        return _Echo(cell, tone, motion, spread)

    def _reach(self, echo: _Echo) -> int:
        """How many resolution cells its range may lie from its peak."""
        shift = abs(echo.motion.turn_rad) / (2 * np.pi) * self._transformer.sweep
        # What folds onto zero velocity changes most on its flanks, and is found there.
        flank = 2 * (echo.motion.folded and abs(echo.tone) < self._taper.stride)
        return round(shift * (echo.motion.coarse_rad is None) + echo.spread / 2) + flank

    def _kept(self, echo: _Echo) -> float:
        return max(float(self._taper.kept(np.array(echo.tone))), LEAST_KEPT)

    def _apart(self, echo: _Echo) -> bool:
        """Whether it is measured apart from what stands still."""
        return self._suppress or abs(echo.tone) >= self._taper.stride

    def _is_unsure(self, echo: _Echo) -> bool:
        """Whether its folds are not counted, or suppression has taken much of it."""
        blind = self._suppress and abs(echo.tone) < _SLOWEST_BINS * self._taper.stride
        return echo.motion.coarse_rad is not None or blind

    @functools.cached_property
    def _history(self) -> NDArray[np.complex64]:
        return self._transformer.history(self._echoes, self._taper.bins)

    @functools.cached_property
    def _complex_echoes(self) -> NDArray[np.complex64]:
        return np.asarray(self._echoes * np.complex64(1 if self._echoes.dtype.kind == "c" else 2))

    @functools.cached_property
    def _moving_echoes(self) -> NDArray[np.complex64]:
        weights = self._taper.weights.astype(np.float32)[:, None]
        fixed = weights @ self._complex_echoes.view(np.float32).swapaxes(0, 1)
        return np.asarray(self._complex_echoes - fixed[:, 0].view(np.complex64))

    def _focus(self, echo: _Echo, in_sweep: bool) -> NDArray[Any]:
        if abs(echo.motion.turn_rad) * self._taper.frames < _STILL_RAD:
            return np.asarray(self._spectra[-1])
        apart = self._apart(echo)
        echoes = self._moving_echoes if apart else self._complex_echoes
        return self._transformer.focus(echoes, self._taper, echo.motion.turn_rad, apart, in_sweep)

    def _lobes(self, echo: _Echo) -> NDArray[np.float64]:
        """``[cell]``: the most that ``echo`` gives to each, over what it gives to its own."""
        cells = np.abs(np.arange(self._spectra.shape[2]) - echo.cell)
        apart = np.minimum(cells, self._locator.ranging.length - cells) / self._padding
        beyond = np.maximum(apart - echo.spread / 2, 0).astype(np.int64)
        return np.asarray(self._locator.lobes[beyond])

    def _footprint(
        self, echo: _Echo, tones: NDArray[np.float64], size: NDArray[np.float64]
    ) -> NDArray[np.bool_]:
        """``[cell]``: where ``echo`` or its sidelobes are what the cell's own fit found."""
        bins, lobes = self._taper.bins, size[echo.cell] * self._lobes(echo)
        noise = np.sqrt(self._noise.share * self._each_cell(self._noise.level))
        off = np.abs((tones - echo.tone + bins / 2) % bins - bins / 2) / self._taper.stride
        alike = off < 1 + echo.spread / 2
        return np.asarray(alike & (size < 2 * lobes + 4 * noise) & (lobes > noise / 4))


def _smoothed(values: NDArray[Any], reach: int, axis: int) -> NDArray[Any]:
    """The sum of each value and those within ``reach``, round the circle."""
    return np.asarray(sum(np.roll(values, step, axis) for step in range(-reach, reach + 1)))
