"""Doppler mode for an FM-CW radar whose polarizer turns during each frame.

Outside Doppler mode, the three unknowns hh, hv and vv are fitted to a period's sweeps before the
transform to range. A moving target breaks that fit, and each cell may move at its own velocity. So
here the order is reversed:

1. Each sweep is transformed to range, which gives each cell's *history* over the dwell.
2. :mod:`.velocity_search` finds each cell's velocity, and fits the unknowns with that taken out.
3. The calibration's correction turns the unknowns into the scattering matrix.

``FmcwProcessor`` hands its frames to this module, which splits them into dwells.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.coherent_average import select_frames
from ..kernels.fft import Transform, aligned, workspace
from ..kernels.pool import run_split
from ..ranges import Ranging
from ..windows import make_window
from .velocity_search import PolarizerPeriod, VelocitySearch


class PolarizerDwell(NamedTuple):
    """The fit to one dwell, which is some consecutive periods of the polarizer."""

    elements: NDArray[np.complex128]
    """``[4, cell]``: corrected ``vec S`` at the first sweep."""
    velocity_m_s: NDArray[np.float64]
    residual: NDArray[np.float64]
    """``[cell]``: the share of the power that the fit does not explain."""
    history: NDArray[np.complex128]
    """``[cell, sweep]``, with the polarizer's modulation taken out, for the Doppler spectrum."""


class PolarizerDoppler:
    """Finds each cell's velocity and matrix in dwells of up to ``periods`` polarizer periods.

    Args:
        read: Turns raw frames into rising sweeps ``[frame, sweep, n]``, and adds to their flags.
        matrix: ``[4, 3, 1 or n]``: turns the three fitted unknowns into corrected ``vec S``.
    """

    def __init__(
        self,
        period: PolarizerPeriod,
        read: Callable[[NDArray[Any], NDArray[np.uint8]], NDArray[np.complex64]],
        matrix: NDArray[np.complex128],
        ranging: Ranging,
        *,
        periods: int,
        suppress_fixed: bool,
        threads: int,
    ) -> None:
        self._threads = threads
        window, length = ranging.window, ranging.length
        self._search = VelocitySearch(period, periods, suppress_fixed)
        self._read, self._gain, self._periods = read, ranging.gain, periods
        self._shape = (len(period.design), length)
        self._rad_per_m_s = np.pi / period.max_velocity_m_s
        self._matrix = matrix
        count = len(window)
        # The second window gives each profile's derivative in range.
        ramp = 2j * np.pi * (np.arange(count) - (count - 1) / 2) / count
        windows = np.stack([window, window * ramp])[:, None]
        if matrix.shape[-1] > 1:
            # The correction varies with frequency. The delay that is common to all its elements is
            # applied before the fit, or it would move a matrix away from its velocity's cell. The
            # rest is applied afterwards, and is held constant into the padding past the band's
            # edges.
            slope_rad = np.angle((matrix[..., 1:] * matrix[..., :-1].conj()).sum())
            delay = np.exp(1j * slope_rad * np.arange(count))
            windows *= delay
            spare = length - count
            edges = ((0, 0), (0, 0), (spare // 2, spare - spare // 2))
            self._matrix = np.roll(np.pad(matrix / delay, edges, "edge"), -(spare // 2), axis=-1)
        self._windows = windows.astype(np.complex64)
        self._key = ("fmcw sweeps", self._shape, count)
        with workspace(self._key, self._plan):
            pass

    def fill_profiles(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], start: int, out: NDArray[np.complex64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Fill ``out[row, element, cell]`` with the matrices from cell ``start``, free of motion.

        Returns the velocity and the fit's residual, each ``[row, cell]``.
        """
        rows, _, cells = out.shape
        out[...] = complex(np.nan, np.nan)
        velocity = np.full((rows, cells), np.nan, np.float32)
        residual = velocity.copy()

        def keep(row: int, dwell: PolarizerDwell) -> None:
            out[row], velocity[row], residual[row], _ = dwell

        self.each_dwell(raw, flags, start, start + cells, keep)
        return velocity, residual

    def each_dwell(
        self,
        raw: NDArray[Any],
        flags: NDArray[np.uint8],
        start: int,
        stop: int,
        keep: Callable[[int, PolarizerDwell], None],
    ) -> None:
        """Fit each dwell in ``raw``, and call ``keep(row, dwell)`` for the usable ones."""

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                frames = slice(row * self._periods, (row + 1) * self._periods)
                dwell = self._fit_dwell(raw[frames], flags[frames], start, stop)
                if dwell is not None:
                    keep(row, dwell)

        run_split(work, math.ceil(len(raw) / self._periods), self._threads)

    def _fit_dwell(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], start: int, stop: int
    ) -> PolarizerDwell | None:
        """Fit the cells ``start:stop`` over ``raw``'s periods, or return None if none is usable."""
        constant = self._matrix.shape[-1] == 1
        # A correction that varies with frequency reaches across cells.
        first, last = (start, stop) if constant else (0, len(self._gain))
        history = np.zeros((2, last - first, self._periods, self._shape[0]), np.complex128)
        with workspace(self._key, self._plan) as transform:
            for period in range(len(raw)):
                frame = slice(period, period + 1)
                sweeps = self._read(raw[frame], flags[frame])[0]
                np.multiply(sweeps, self._windows, out=transform.source[..., : sweeps.shape[1]])
                transform.execute()
                history[:, :, period] = transform.target[..., first:last].mT
        used = np.zeros(self._periods, np.bool_)
        used[: len(raw)] = select_frames(flags, self._periods)[0]
        if not used.any():
            return None
        history[:, :, ~used] = 0
        fit = self._search.fit(history[0], history[1], used)
        if constant:
            elements = np.einsum("eu,cu->ec", self._matrix[..., 0], fit.unknowns)
        else:
            spectra = np.fft.fft(fit.unknowns.T, self._shape[1])
            elements = np.fft.ifft(np.einsum("eun,un->en", self._matrix, spectra))
        kept = slice(start - first, stop - first)
        return PolarizerDwell(
            elements[:, kept] * self._gain[start:stop],
            fit.velocity_m_s[kept],
            fit.residual[kept],
            fit.history[kept].reshape(stop - start, self._periods * self._shape[0]),
        )

    def spectrum(
        self, dwell: PolarizerDwell, periods: int, bins: int, window: str
    ) -> NDArray[np.float64]:
        """Return the Doppler spectrum ``[cell, bin]`` of the dwell's first ``periods``.

        Zero velocity is at ``bins // 2``. Each cell is scaled so that, at its own velocity, the
        spectrum equals the total power of its matrix.
        """
        sweeps = periods * self._shape[0]
        tapered = dwell.history[:, :sweeps] * make_window(window, sweeps)
        phase_rad = np.outer(dwell.velocity_m_s * self._rad_per_m_s, np.arange(sweeps))
        at_own_velocity = np.abs((tapered * np.exp(1j * phase_rad)).sum(axis=1, keepdims=True))
        level = np.abs(np.fft.fftshift(np.fft.ifft(tapered, bins, norm="forward"), axes=1))
        relative = np.divide(
            level, at_own_velocity, out=np.zeros_like(level), where=at_own_velocity > 0
        )
        return np.asarray(relative**2 * (np.abs(dwell.elements) ** 2).sum(axis=0)[:, None])

    def _plan(self) -> Transform:
        shape = (2, *self._shape)
        return Transform(aligned(shape, np.complex64), aligned(shape, np.complex64), "backward")
