"""From a dwell's echoes to range and velocity.

The Doppler transform comes first, while the echoes are still against frequency. Each bin is then
turned back by the time between the elements, and only then corrected and transformed to range.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import RadarInputError
from ..kernels.fft import Transform, aligned, pitch, workspace
from ..ranges import Ranging
from . import kernels
from .taper import LEAST_KEPT, Taper

_MOST_KEPT_VALUES = 1 << 22  # a larger cube is freed after each dwell


@dataclass(frozen=True, eq=False)
class EchoSource:
    """How a radar's raw frames become up to four echoes against frequency."""

    read: Callable[[NDArray[Any], NDArray[np.uint8]], NDArray[Any]]
    """From raw frames to ``[frame, echo, frequency]``, adding to the flags that it is given.
    Complex64, or else int16 or float32 that hold half of each echo and its mirror image."""
    mixing: NDArray[Any]
    """``[1 or frequency, 4, echo]``: the echoes as corrected ``vec S``."""
    known: NDArray[np.bool_]
    """``[4]``: the elements that are measured."""
    times_s: NDArray[np.float64]
    """``[echo]``: when the middle of its band is measured."""
    step_s: NDArray[np.float64]
    """``[echo]``: from one frequency to the next higher. Negative in a falling sweep."""
    frequency_hz: NDArray[np.float64]


class RangeDopplerTransform:
    """Its outputs are the elements that are measured."""

    def __init__(self, echoes: EchoSource, ranging: Ranging, period_s: float) -> None:
        self._ranging = ranging
        times, steps = (np.asarray(t, float) / period_s for t in (echoes.times_s, echoes.step_s))
        self.delays: tuple[float, ...] = tuple(times - (times.min() + times.max()) / 2)
        """``[echo]``, in frames."""
        self.elements = np.flatnonzero(echoes.known)
        self._count = count = len(echoes.frequency_hz)
        self._scale = echoes.frequency_hz / echoes.frequency_hz.mean()
        self._along = np.outer(steps, np.arange(count) - (count - 1) / 2)
        self._slopes = np.sign(steps).astype(np.float32)
        self.sweep = float(np.abs(steps).max() * count)
        """The share of a frame that a sweep takes."""
        self.two_ways = bool(steps.min() < 0 < steps.max())
        """Motion shifts rising and falling sweeps opposite ways in range, which must be undone."""
        self._mixing = echoes.mixing[:, self.elements].transpose(1, 2, 0) * ranging.window
        if np.abs(echoes.mixing).max() > np.finfo(np.float32).max:
            raise RadarInputError("the correction is too large for single precision")
        self._planes = aligned((len(self.elements), 8, pitch(count)), np.float32)
        self._planes[:, 0 : 2 * len(times) : 2, :count] = self._mixing.real
        self._planes[:, 1 : 2 * len(times) : 2, :count] = self._mixing.imag
        self._rows = functools.lru_cache(maxsize=4)(self._make_rows)

    def spectra(
        self,
        echoes: NDArray[Any],
        taper: Taper,
        remove: bool,
        first_cell: int,
        gain: NDArray[np.float64],
        out: NDArray[np.complex64],
        middle: int = 0,
    ) -> None:
        """Fill the measured elements of ``out[bin, 4, cell]``, with ``gain[cell]``.

        The bins lie round the signed bin ``middle``, and are turned back as that velocity needs.
        """
        rows = self._rows(taper, 0, False, middle)
        self._run(echoes, taper.weights, taper.bins, remove, rows, first_cell, gain, out)

    def parted(self, echoes: NDArray[Any], taper: Taper, guard: int) -> NDArray[np.complex64]:
        """``[row, output, cell]``: the bins without their fixed part, and then that part.

        The bins run on for ``guard`` more past each end of the axis.
        """
        rows = self._rows(taper, guard, True, 0)
        return self._whole(echoes, taper.weights, taper.bins, True, rows)

    def history(self, echoes: NDArray[Any], bins: int) -> NDArray[np.complex64]:
        """``[frame, output, cell]``: plain profiles, with nothing turned back."""
        frames, count = echoes.shape[:2]
        index = np.repeat(np.arange(frames), 3).reshape(-1, 3)
        no_ramps = np.zeros((0, 2, self._count), np.float32)
        rows = kernels.DopplerRows(
            index, np.ones((frames, count), np.complex64), no_ramps, self._slopes
        )
        return self._whole(echoes, None, bins, False, rows)

    def focus(
        self,
        echoes: NDArray[np.complex64],
        taper: Taper,
        turn_rad: float,
        removed: bool,
        in_sweep: bool,
    ) -> NDArray[np.complex128]:
        """``[output, cell]`` at the dwell's middle, of what turns by ``turn_rad`` in each frame.

        It follows the range walk, and the motion ``in_sweep`` if asked. ``turn_rad`` is not folded.
        If the fixed part has been ``removed`` from the echoes, what that cost is made up.
        """
        turns = turn_rad * self._scale
        sums = np.zeros((echoes.shape[1], 2, self._count))
        kernels.accumulate(echoes, taper.weights, np.stack([np.cos(turns), np.sin(turns)]), sums)
        spectra = (sums[:, 0] + 1j * sums[:, 1]) * np.exp(1j * taper.times[:, :1] * turns)
        if removed:
            tones = ((turns / (2 * np.pi) + 0.5) % 1 - 0.5) * taper.bins
            spectra /= np.maximum(1 - taper.leak(tones) ** 2, LEAST_KEPT)
        if in_sweep:
            spectra *= np.exp(1j * self._along * turns)
        band = (self._mixing * spectra).sum(axis=1)
        profiles = np.fft.ifft(band, self._ranging.length, norm="forward")
        return np.asarray(profiles[:, : len(self._ranging.range_m)], np.complex128)

    def _whole(
        self,
        echoes: NDArray[Any],
        weights: NDArray[np.float64] | None,
        bins: int,
        remove: bool,
        rows: kernels.DopplerRows,
    ) -> NDArray[np.complex64]:
        cells = len(self._ranging.range_m)
        out = np.empty((len(rows.places), len(self.elements), cells), np.complex64)
        self._run(echoes, weights, bins, remove, rows, 0, np.ones(cells), out)
        return out

    def _run(
        self,
        echoes: NDArray[Any],
        weights: NDArray[np.float64] | None,
        bins: int,
        remove: bool,
        rows: kernels.DopplerRows,
        first_cell: int,
        gain: NDArray[np.float64],
        out: NDArray[np.complex64],
    ) -> None:
        """Without ``weights``, the frames stay as they are."""
        packed = echoes.dtype.kind != "c"
        samples = np.ascontiguousarray(echoes).view(echoes.dtype if packed else np.float32)
        samples.flags.writeable = False  # so that one compiled version serves
        each = np.ones(echoes.shape[1::-1]) if weights is None else weights
        outputs = self.elements if out.shape[1] == 4 else np.arange(len(self.elements))
        factors = np.repeat(gain, 2).astype(np.float32)
        with self._borrow(bins, packed) as (cube, along_time, *buffers, to_range):
            for echo, transform in enumerate(along_time):
                kernels.weigh(samples, echo, each[echo].astype(np.float32), remove, cube[echo])
                if weights is not None:
                    transform.execute()
            planes, band, profile = buffers
            work = kernels.Compression(self._planes, planes, band, profile, to_range.handle)
            where = (outputs, first_cell, factors, out.view(np.float32))
            kernels.compress(cube, packed, self._count, rows, work, *where)

    @contextlib.contextmanager
    def _borrow(self, bins: int, packed: bool) -> Iterator[Any]:
        echoes, length = len(self.delays), self._ranging.length
        columns = (self._count + 1) // 2 if packed else self._count

        def build() -> Any:
            # The row after the bins is for the fixed part.
            cube = aligned((echoes, bins + 1, pitch(2 * columns)), np.float32)
            views = [one.view(np.complex64)[:bins, :columns].T for one in cube]
            band, profile = aligned((2, 2, pitch(2 * length) // 2), np.complex64)
            return (
                cube,
                [Transform(view, view, "backward") for view in views],
                aligned((16, pitch(self._count + 1)), np.float32),
                band.view(np.float32),
                profile.view(np.float32),
                Transform(band[:, :length], profile[:, :length], "backward"),
            )

        if echoes * bins * columns > _MOST_KEPT_VALUES:
            yield build()
        else:
            with workspace(
                (RangeDopplerTransform, echoes, bins, self._count, packed, length), build
            ) as kept:
                yield kept

    def _make_rows(
        self, taper: Taper, guard: int, with_fixed: bool, middle: int
    ) -> kernels.DopplerRows:
        bins = taper.bins
        signed = np.arange(-guard, bins + guard) - bins // 2 + middle
        index = np.stack([signed % bins, -signed % bins], axis=1)
        if with_fixed:
            signed, index = np.append(signed, 0), np.vstack([index, [bins, bins]])
        # Each row beside its mirror image, so that the two are fetched from memory once.
        order = np.lexsort((index.min(axis=1), index[:, 0] == index[:, 1]))
        index = np.column_stack([index[order], order])
        turns = 2 * np.pi / bins * signed[order]
        phases = np.exp(1j * np.outer(turns, taper.times[:, 0])).astype(np.complex64)
        along = np.outer(turns if self.two_ways else [], self._along[0] * self._slopes[0])
        ramps = np.stack([np.cos(along), np.sin(along)], axis=1).astype(np.float32)
        return kernels.DopplerRows(index, phases, ramps, self._slopes)
