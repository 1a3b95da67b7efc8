"""The linear steps on either side of an FM-CW radar's range FFT, merged into sparse tables.

The *unknowns* are the elements that a switched radar measures, or a polarizer's hh, hv and vv. To
turn their beat signals into calibrated (hh, hv, vh, vv), each channel's extra delay is removed, the
calibration's correction is applied, and a window and a range gain are put on. This module
multiplies those steps together once, into the ``Mixer`` tables that the kernels apply to every
frame. The index ``n`` runs over the samples of a sweep, which are also its frequencies.
"""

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
    """Return the mixer for ``coefficients[output, input, n]``, without the terms that are zero."""
    needed = (coefficients != 0).any(axis=-1)
    needed[~needed.any(axis=1), 0] = True  # every output has to be written
    values = coefficients[needed]
    table = np.ascontiguousarray(np.stack([values.real, values.imag], axis=1), np.float32)
    return Mixer(np.ascontiguousarray(np.argwhere(needed)), table, np.empty((0, 3), np.complex64))


def _scaled_mixer(matrix: NDArray[Any], gain: NDArray[np.float64]) -> Mixer:
    """Return the mixer for ``matrix[output, input]·gain[n]``.

    With three inputs, as a polarizer has, the kernel has a shorter form.
    """
    if matrix.shape[1] != 3:
        return _mixer(matrix[..., None] * gain)
    table = np.array(gain[None, None], np.float32, order="C")
    return Mixer(np.empty((0, 2), np.int64), table, np.array(matrix, np.complex64, order="C"))


class ElementMixing:
    """Builds the tables that turn a radar's unknowns into the four corrected elements."""

    def __init__(
        self, radar: FmcwDescription, reader: SweepReader, correction: ArrayLike | None
    ) -> None:
        measured = [bool(row.any()) for row in reader.elements]
        matrix, self._known = check_correction(correction, radar.samples_per_sweep, measured)
        if (matrix == matrix[0]).all():
            matrix = matrix[:1]
        self.matrix: NDArray[np.complex128] = np.moveaxis(matrix @ reader.elements, 0, -1)
        """``[element, unknown, 1 or n]``, with the correction. Unmeasured elements are zero."""
        offset_m = np.array(radar.channel_offset_m or np.zeros(radar.frame_shape[0]))
        self._delay_removal = np.ones((len(reader.fit), radar.samples_per_sweep), np.complex128)
        if offset_m.any():
            delay_s = 2 * offset_m.take(reader.echo_sweeps)[:, None] / SPEED_OF_LIGHT_M_S
            self._delay_removal = np.exp(2j * np.pi * radar.frequency_hz * delay_s)

    @property
    def is_constant(self) -> bool:
        """Whether the correction is the same at every frequency."""
        return bool(self.matrix.shape[-1] == 1)

    def echo_source(self, radar: FmcwDescription, preprocessor: FramePreprocessor) -> EchoSource:
        """Return a switched radar's channels in the form that Doppler mode takes."""
        sweeps = list(preprocessor.reader.echo_sweeps)
        step_s = 1 / radar.sample_rate_hz
        mixing = (
            self.matrix if (self._delay_removal == 1).all() else self.matrix * self._delay_removal
        )
        return EchoSource(
            preprocessor.doppler_echoes,
            np.moveaxis(mixing, -1, 0),
            self._known,
            radar.sweep_starts_s[sweeps],
            np.where(radar.falling[sweeps], -step_s, step_s),
            radar.frequency_hz,
        )

    def for_spectra(self) -> Mixer:
        """Return the mixer that turns beat signals into corrected spectra."""
        return _mixer(self._with_unmeasured_as_nan(self.matrix * self._delay_removal))

    def for_profiles(
        self, window: NDArray[np.float64], gain: NDArray[np.float64]
    ) -> tuple[Mixer, Mixer]:
        """Return the mixers before and after the range FFT, with ``gain[cell]`` in the second.

        A correction that varies with frequency must come before the FFT. A constant one comes after
        it, where there are fewer values to correct.
        """
        if self.is_constant:
            before = np.eye(len(self._delay_removal))[:, :, None] * self._delay_removal
            after = self.matrix[..., 0].copy()
        else:
            before = (self.matrix * self._delay_removal)[self._known]
            after = np.eye(4, dtype=np.complex128)[:, self._known]
        return _mixer(before * window), _scaled_mixer(self._with_unmeasured_as_nan(after), gain)

    @property
    def transform_count(self) -> int:
        """The number of signals between the two mixers of :meth:`for_profiles`: one FFT each."""
        return len(self._delay_removal) if self.is_constant else int(self._known.sum())

    def _with_unmeasured_as_nan(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        """Change ``coefficients[element, ...]`` in place so that unmeasured elements become NaN."""
        coefficients[~self._known, 0] = complex(np.nan, np.nan)
        return coefficients
