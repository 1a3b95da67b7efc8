"""Recognises a listed target as the I/Q image of a stronger echo.

An unbalanced I/Q receiver repeats each echo, conjugated, at the mirrored range and the opposite
velocity (see :mod:`sinclair.dsp.kernels.iq_image`). Two real targets may also lie at mirrored
ranges, so a target counts as a *ghost* only if it passes all of these tests:

1. The echo in its mirror is much stronger.
2. It has that echo's mirrored shape, which places it to a small part of a cell.
3. The strongest echo of the whole profile has an image too.

The tests work on uncalibrated spectra, since a calibration's delays would move the mirror.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp import Targets
from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.moments import planar
from ....dsp.estimators.noise_floor import floor_from_quantile
from ....dsp.ranges import SPEED_OF_LIGHT_M_S
from ....dsp.windows import make_window
from ..batch import Batch
from ..chain import Chain
from ..range_response import RangeResponse

MIRROR_GHOST = Diagnostic(
    "mirror_ghost",
    "A listed target is probably no real echo, but the image of a stronger one at the mirrored "
    "range, which an unbalanced I/Q receiver makes. It is marked in ghost: calibrate again, which "
    "fits iq_imbalance and takes the image out",
)

# These are all chosen values.
_LEAST_REJECTION = 10.0  # an image is 10 dB or more under its echo
# A target is tested only if its mirror has this many times the noise floor, in one frame.
_LEAST_ECHO = 4.0
_LOBE = np.arange(-2, 3)  # the cells of a Hann main lobe
# The mirrored shape must explain all but this share of a ghost's power, and this over its SNR.
_MISFIT, _MISFIT_BY_NOISE = 0.01, 6.0
_LEAST_IMAGE_SHARE = 0.1  # receivers differ, so the strongest echo's image may be 10 dB fainter


class GhostFlagger:
    """Judges the targets of a product on ``chain``, whose batches come with the chain ``whole``."""

    def __init__(self, chain: Chain, whole: Chain) -> None:
        self._processor = whole.uncalibrated.frame_processor
        self._offset_m, self._doppler = chain.radar.range_offset_m, chain.setup.processing.doppler
        self._cell_m = RangeResponse.of(whole).cell_m
        frequency_hz = whole.processor.frequency_hz
        self._window = make_window("hann", len(frequency_hz)).astype(np.float32)
        wavelength_m = SPEED_OF_LIGHT_M_S / float(frequency_hz.mean())
        self._rad_per_m_s = 4 * np.pi * chain.description.frame_period_s / wavelength_m
        self._has_ghosts = capabilities_of(chain.radar).image_is_an_echo

    def ghosts(self, batch: Batch, found: Targets) -> NDArray[np.bool_]:
        """Return ``[row, target]``: which of the targets are ghosts."""
        ghosts = np.zeros(found.range_m.shape, bool)
        rows, targets = np.nonzero(np.isfinite(found.range_m))
        if not (self._has_ghosts and len(rows)):
            return ghosts
        cells = np.rint((found.range_m[rows, targets] + self._offset_m) / self._cell_m).astype(int)
        samples, average = batch.raw.samples, batch.average
        suspect = self._has_echo_in_mirror(self._spectra(samples[::average]), rows, cells)
        for row in set(rows[suspect].tolist()):
            spectra = self._spectra(samples[row * average : (row + 1) * average])
            for place in np.flatnonzero(suspect & (rows == row)):
                at = row, targets[place]
                ghosts[at] = self._is_ghost(
                    spectra, cells[place], found.velocity_m_s[at], found.snr[at]
                )
        return ghosts

    def _spectra(self, samples: NDArray[Any]) -> NDArray[np.complex64]:
        """Return ``[frame, element, frequency]``, with zero for whatever was not measured."""
        spectra = planar(self._processor.spectra(samples).matrices)
        return np.where(np.isfinite(spectra), spectra, 0)

    def _has_echo_in_mirror(
        self, spectra: NDArray[np.complex64], rows: NDArray[np.intp], cells: NDArray[np.intp]
    ) -> NDArray[np.bool_]:
        """Return which targets are worth testing, given one frame's ``spectra`` in each row."""
        power = np.square(np.abs(np.fft.ifft(spectra * self._window))).sum(axis=1)
        count = power.shape[1]
        least = _LEAST_ECHO * floor_from_quantile(power, axis=1)[rows]
        if not self._doppler:  # in Doppler mode, an echo of another velocity may share the cell
            least = np.maximum(least, power[rows, cells % count])
        return np.asarray(power[rows, -cells % count] > least)

    def _is_ghost(
        self, spectra: NDArray[np.complex64], cell: int, velocity_m_s: float, snr: float
    ) -> bool:
        """Apply the three tests to a target, given the ``spectra`` of all its row's frames."""
        frames = len(spectra)
        weights = np.ones((2, frames), np.complex128)
        if self._doppler and frames > 1:
            turn = np.exp(1j * self._rad_per_m_s * velocity_m_s * np.arange(frames))
            weights = make_window("hann", frames) * np.array([turn, turn.conj()])
        own, opposite = np.tensordot(weights.astype(np.complex64), spectra, 1)
        # In the second profile, each echo of the opposite velocity lies where its image would.
        profile, mirrored = np.fft.ifft(np.array([own, opposite.conj()]) * self._window)
        cells = (cell + _LOBE) % len(self._window)
        (target, power), (echo, echo_power) = (_strongest(p[:, cells]) for p in (profile, mirrored))
        if not 0 < _LEAST_REJECTION * power < echo_power:
            return False
        misfit = 1 - abs(np.vdot(echo, target)) ** 2 / (power * echo_power)
        totals, mirrored_totals = ((np.abs(p) ** 2).sum(axis=0) for p in (profile, mirrored))
        top = mirrored_totals.argmax()
        least_image = _LEAST_IMAGE_SHARE * power / echo_power * mirrored_totals[top]
        return bool(misfit < _MISFIT + _MISFIT_BY_NOISE / snr and totals[top] > least_image)


def _strongest(lobes: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], float]:
    """Return the strongest element of ``lobes[element, cell]``, and its power."""
    powers = (np.abs(lobes) ** 2).sum(axis=1)
    return lobes[powers.argmax()], float(powers.max())
