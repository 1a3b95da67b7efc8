"""A polarizer's Doppler mode: each sweep is compressed, and each cell fitted at its velocity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimators.coherent_average import select_frames
from ..kernels.fft import Transform, aligned, workspace
from ..ranges import Ranging
from ..windows import make_window
from .velocity_search import PolarizerPeriod, VelocitySearch


class PolarizerDwell(NamedTuple):
    """What one run of neighbouring periods gives."""

    elements: NDArray[np.complex128]
    """``[4, cell]``: corrected ``vec S`` at the first sweep."""
    velocity_m_s: NDArray[np.float64]
    residual: NDArray[np.float64]
    history: NDArray[np.complex128]
    """``[cell, sweep]``, with the polarizer's swing taken out."""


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
    ) -> None:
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
            # The delay common to all elements goes first, or it would part a matrix from its
            # velocity. The rest is then held past the band's edges, where padding leaves room.
            turn_rad = np.angle((matrix[..., 1:] * matrix[..., :-1].conj()).sum())
            delay = np.exp(1j * turn_rad * np.arange(count))
            windows *= delay
            spare = length - count
            edges = ((0, 0), (0, 0), (spare // 2, spare - spare // 2))
            self._matrix = np.roll(np.pad(matrix / delay, edges, "edge"), -(spare // 2), axis=-1)
        self._windows = windows.astype(np.complex64)
        self._key = ("fmcw sweeps", self._shape, count)
        with workspace(self._key, self._plan):
            pass

    def dwell(
        self, raw: NDArray[Any], flags: NDArray[np.uint8], start: int, stop: int
    ) -> PolarizerDwell | None:
        """The cells ``start:stop`` of ``raw``'s periods, or None if none is usable."""
        constant = self._matrix.shape[-1] == 1
        # A correction that varies with frequency reaches across cells.
        first, last = (start, stop) if constant else (0, len(self._gain))
        history = np.zeros((2, last - first, self._periods, self._shape[0]), np.complex128)
        with workspace(self._key, self._plan) as transform:
            for period in range(len(raw)):
                span = slice(period, period + 1)
                sweeps = self._read(raw[span], flags[span])[0]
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
        """``[cell, bin]`` from the first ``periods``; zero velocity is at ``bins // 2``."""
        sweeps = periods * self._shape[0]
        tapered = dwell.history[:, :sweeps] * make_window(window, sweeps)
        turn_rad = np.outer(dwell.velocity_m_s * self._rad_per_m_s, np.arange(sweeps))
        own = np.abs((tapered * np.exp(1j * turn_rad)).sum(axis=1, keepdims=True))
        level = np.abs(np.fft.fftshift(np.fft.ifft(tapered, bins, norm="forward"), axes=1))
        relative = np.divide(level, own, out=np.zeros_like(level), where=own > 0)
        return np.asarray(relative**2 * (np.abs(dwell.elements) ** 2).sum(axis=0)[:, None])

    def _plan(self) -> Transform:
        shape = (2, *self._shape)
        return Transform(aligned(shape, np.complex64), aligned(shape, np.complex64), "backward")
