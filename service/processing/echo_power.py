"""A point target's power against the noise floor, for the products ``point`` and ``rcs``.

A coherent average loses the power of an echo that does not hold still. :func:`fading_rows` finds
those averages, so that a product can add their frames in power instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators.noise_floor import ZoneNoise
from ...dsp.estimators.power_statistics import CELL_SIGMAS, threshold
from ...dsp.results import FAULTS
from .batch import Batch
from .chain import Chain
from .forms import noise_extras
from .stages import frame_profiles, screened_flags

Doubles = NDArray[np.float64]

NO_ECHO = Diagnostic(
    "no_echo",
    "No echo in the span stands above the noise in some rows, which therefore give none",
)
# A coherent average may lose this share of an echo's power, which is under 0.05 dB.
_HARMLESS_LOSS = 0.01
# The noise of a fading average is estimated from at most this many of its frames, for speed, and
# is then taken to be known to this relative error. Both are chosen values.
_NOISE_FRAMES, _NOISE_ERROR = 8, 0.1
# Averaging frames does not reduce the noise floor's error below its roughness across range, for
# which this relative error is a chosen allowance.
_LEAST_NOISE_ERROR = 0.04


class EchoPower(NamedTuple):
    """An echo's power and the noise under it, both as received, for each row."""

    power: Doubles
    """``[row, element]``."""
    noise: Doubles
    """``[row, element]``. NaN where it is not known."""
    error: Doubles
    """``[row]``: the relative standard error of the noise."""
    looks: Doubles
    """``[row]``: how many frames were averaged in power."""

    def detected(self, cells: int) -> NDArray[np.bool_]:
        """Return ``[row, element]``: the elements that stand above the noise.

        A row has none unless one element stands out from the noise of all the ``cells`` searched.
        """
        looks, error = self.looks[:, None], np.nan_to_num(self.error)[:, None]
        noise = np.nan_to_num(self.noise)
        found = self.power > threshold(looks, error, _search_sigmas(cells)) * noise
        above = self.power > threshold(looks, error) * noise
        return np.asarray(found.any(axis=1, keepdims=True) & above)

    def extras(self, detected: NDArray[np.bool_], gain: Doubles) -> dict[str, NDArray[Any]]:
        """Return ``snr_db`` and ``noise_db``. ``gain[row]`` is the range law's factor on power."""
        noise = np.where(self.noise > 0, self.noise, np.nan)
        snr = np.where(detected, self.power / noise - 1, np.nan)
        return noise_extras(snr, noise * np.where(gain > 0, gain, np.nan)[:, None])

    def set_to_mean(self, row: int, frames: EchoPower) -> None:
        """Replace one row with the incoherent mean of its single ``frames``."""
        count = len(frames.power)
        self.power[row], self.noise[row] = frames.power.mean(axis=0), frames.noise.mean(axis=0)
        self.error[row] = max(frames.error.mean() / math.sqrt(count), _LEAST_NOISE_ERROR)
        self.looks[row] = count


class FadingRow(NamedTuple):
    """A coherent average whose strongest echo changes from frame to frame."""

    row: int
    frames: slice
    """The row's frames within the batch."""
    used: NDArray[np.bool_]
    """``[frame]``: the frames that have no fault and no RFI."""
    looks: NDArray[np.complex64]
    """``[used frame, element, cell]``, over all the cells."""
    cell: int
    """The cell of the strongest echo."""


def fading_rows(batch: Batch, chain: Chain, noise: ZoneNoise, cells: slice) -> Iterator[FadingRow]:
    """Yield the averages in which the echo in ``cells`` varies by more than noise explains."""
    if batch.average == 1:
        return
    weight = noise.zones.weight[cells] * chain.passed(chain.processor.range_m[cells])
    screened = screened_flags(batch)
    for row, start in enumerate(range(0, len(batch.raw), batch.average)):
        frames = slice(start, start + batch.average)
        values, flags = frame_profiles(batch, chain, frames)
        flags = flags if screened is None else flags | screened[frames]
        used = (flags & (FAULTS | Quality.INTERFERENCE)) == 0
        if (count := int(used.sum())) < 2:  # one frame has no variance
            continue
        looks = values[used]
        near = looks[:, :, cells].astype(complex)
        power = np.mean(np.abs(near) ** 2, axis=0)
        cell = int((np.nansum(power, axis=0) * weight).argmax())
        zone_powers = noise.zones.powers(looks[:: math.ceil(count / _NOISE_FRAMES)])
        by_look, level, _ = noise.of_zones(zone_powers, sparse=True)
        floor = np.nan_to_num(by_look * noise.at_cells(level, [cells.start + cell])).mean(axis=0)
        variance = near[:, :, cell].var(axis=0, ddof=1)
        limit = threshold(count - 1, _NOISE_ERROR, _search_sigmas(len(weight))) * floor
        lost = np.where(variance > limit, variance - floor, 0)
        if np.any(lost > _HARMLESS_LOSS * np.nansum(power[:, cell])):
            yield FadingRow(row, frames, used, looks, cells.start + cell)


def _search_sigmas(cells: int) -> float:
    """Return the threshold that keeps one cell's false-alarm rate for the largest of ``cells``.

    A normal tail falls about as ``exp(-σ²/2)``, so adding ``2 ln(cells)`` to σ² divides each cell's
    rate by ``cells``.
    """
    return math.sqrt(CELL_SIGMAS**2 + 2 * math.log(cells))
