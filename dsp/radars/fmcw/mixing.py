"""The linear steps on either side of the range transform, folded into sparse tables."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import check_correction
from ...doppler.transform import EchoSource
from ...ranges import SPEED_OF_LIGHT_M_S
from .description import FmcwDescription
from .frames import FramePreprocessor
from .kernels import Mixer
from .sweeps import SweepReader


def _mixer(coefficients: NDArray[Any]) -> Mixer:
    """From ``coefficients[output, input, n]``, leaving out the pairs that are all zero."""
    needed = (coefficients != 0).any(axis=-1)
    needed[~needed.any(axis=1), 0] = True  # every output has to be written
    values = coefficients[needed]
    table = np.ascontiguousarray(np.stack([values.real, values.imag], axis=1), np.float32)
    return Mixer(np.ascontiguousarray(np.argwhere(needed)), table, np.empty((0, 3), np.complex64))


def _scaled_mixer(matrix: NDArray[Any], gain: NDArray[np.float64]) -> Mixer:
    """``matrix[output, input]·gain[n]``. Three inputs, as a polarizer has, take a shorter way."""
    if matrix.shape[1] != 3:
        return _mixer(matrix[..., None] * gain)
    table = np.array(gain[None, None], np.float32, order="C")
    return Mixer(np.empty((0, 2), np.int64), table, np.array(matrix, np.complex64, order="C"))


class Correction:
    """All that turns a radar's unknowns into corrected ``vec S``."""

    def __init__(
        self, radar: FmcwDescription, sweeps: SweepReader, correction: ArrayLike | None
    ) -> None:
        measured = [bool(row.any()) for row in sweeps.elements]
        matrix, self._known = check_correction(correction, radar.samples_per_sweep, measured)
        if (matrix == matrix[0]).all():
            matrix = matrix[:1]
        self.matrix: NDArray[np.complex128] = np.moveaxis(matrix @ sweeps.elements, 0, -1)
        """``[4, unknown, 1 or n]``. The rows of unmeasured elements are zero."""
        offset_m = np.array(radar.channel_offset_m or np.zeros(radar.frame_shape[0]))
        self._advance = np.ones((len(sweeps.fit), radar.samples_per_sweep), np.complex128)
        if offset_m.any():
            delay_s = 2 * offset_m.take(sweeps.rows)[:, None] / SPEED_OF_LIGHT_M_S
            self._advance = np.exp(2j * np.pi * radar.frequency_hz * delay_s)

    @property
    def constant(self) -> bool:
        """Whether it is the same at every frequency."""
        return bool(self.matrix.shape[-1] == 1)

    def echoes(self, radar: FmcwDescription, frames: FramePreprocessor) -> EchoSource:
        """A switched radar's channels, as Doppler mode takes them."""
        rows, step_s = list(frames.sweeps.rows), 1 / radar.sample_rate_hz
        mixing = self.matrix if (self._advance == 1).all() else self.matrix * self._advance
        return EchoSource(
            frames.echoes,
            np.moveaxis(mixing, -1, 0),
            self._known,
            radar.sweep_starts_s[rows],
            np.where(radar.falling[rows], -step_s, step_s),
            radar.frequency_hz,
        )

    def whole(self) -> Mixer:
        """From sequences to spectra."""
        return _mixer(self._blanked(self.matrix * self._advance))

    def split(self, window: NDArray[np.float64], gain: NDArray[np.float64]) -> tuple[Mixer, Mixer]:
        """The steps before and after the range transform, with ``gain[cell]`` in the second.

        A constant correction goes after it, where there are fewer values to correct.
        """
        if self.constant:
            before = np.eye(len(self._advance))[:, :, None] * self._advance
            after = self.matrix[..., 0].copy()
        else:
            before = (self.matrix * self._advance)[self._known]
            after = np.eye(4, dtype=np.complex128)[:, self._known]
        return _mixer(before * window), _scaled_mixer(self._blanked(after), gain)

    @property
    def transforms(self) -> int:
        """How many sequences lie between the two steps of :meth:`split`."""
        return len(self._advance) if self.constant else int(self._known.sum())

    def _blanked(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        coefficients[~self._known, 0] = complex(np.nan, np.nan)
        return coefficients
