"""A profile cut into bands of cells, in which noise and bursts are looked for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.estimators import rfi
from ...dsp.estimators.noise_floor import quantile
from ...dsp.kernels.zone_power import zone_powers, zone_weights
from ...dsp.ranges import range_gain

_MOST_BANDS = 64
_FEWEST_BANDS = 4
_FEWEST_CELLS_FOR_BURSTS = 48
FEWEST_COMPARED = 4
"""The looks that it takes to tell a burst among them."""
# A burst fills this many resolution cells, or this share of the range if that is more.
_BURST_CELLS, _BURST_SHARE = 12, 0.02
_BURST_SIGMAS = 5.0
_SIDELOBE_FADING = 12  # times their mean: they fade together, all over the range
_EVERYWHERE = 0.75
_LASTING_RISE = 3.0


def planar(matrices: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """``[look, element, cell]`` of ``[look, cell, ...]``, which is how processors store them."""
    moved = matrices.transpose(0, 2, 3, 1)
    return np.ascontiguousarray(moved, np.complex64).reshape(len(moved), -1, moved.shape[-1])


class RangeZones:
    """Their powers are as received: with the range law undone, noise is level."""

    def __init__(
        self,
        range_m: NDArray[np.float64],
        range_law: str,
        window: NDArray[np.float64],
        padding: int,
    ) -> None:
        self.gain = range_gain(range_law, range_m) ** 2
        """``[cell]``: what the range law has multiplied power by."""
        live = self.gain > 1e-12
        self.weight = live / np.where(live, self.gain, 1)
        self._weight = np.repeat(self.weight, 2).astype(np.float32)
        first = len(range_m) - int(live.sum())
        resolved = (len(range_m) - first) // padding
        size = 16 if resolved >= 512 else 8 if resolved >= 64 else 4
        bands = min(max(resolved // size, 1), _MOST_BANDS)
        self.edges = np.linspace(first, len(range_m), bands + 1).round().astype(np.int64)
        self.summing = zone_weights(self.weight, self.edges), self.edges
        self.enough = bands >= _FEWEST_BANDS
        """Whether there are enough to find the noise."""
        self._worth = float(np.sum(window**2) ** 2 / (len(window) * np.sum(window**4))) / padding
        self.count = float(self.independent(max((len(range_m) - first) / bands, 1)))
        """The independent samples of noise in one band of one look."""
        self.screens = resolved >= _FEWEST_CELLS_FOR_BURSTS
        response = np.abs(np.fft.rfft(window, 2 * len(window))) ** 2
        sidelobes = response[2 * _BURST_CELLS :].sum() / response.sum()
        width = padding * max(_BURST_CELLS, _BURST_SHARE * resolved)
        self._shape = float(width), float(_SIDELOBE_FADING * sidelobes)
        self.rise = np.float32(quantile(self.count, _BURST_SIGMAS))
        """A burst takes a band to this many times its usual power."""

    def independent(self, cells: Any) -> Any:
        """How many independent samples of noise so many neighbouring cells hold."""
        return 1 + (cells - 1) * self._worth

    def powers(self, looks: NDArray[np.complex64]) -> NDArray[np.float32]:
        """``[look, element, band]`` of ``looks[look, element, cell]``."""
        floats = np.ascontiguousarray(looks).view(np.float32)
        return zone_powers(floats, *self.summing)

    def usual(self, power: NDArray[np.float32], used: NDArray[np.bool_]) -> NDArray[np.float32]:
        """``[1, element, band]``: what the ``used`` looks hold when there is no burst."""
        return rfi.typical(power, used.nonzero()[0])

    def bursts(
        self,
        looks: NDArray[np.complex64],
        power: NDArray[np.float32],
        usual: NDArray[np.float32],
        turning: bool,
    ) -> NDArray[np.bool_]:
        """``[look]``. A ``turning`` antenna changes the scene, so a burst must be everywhere."""
        return self.spread(looks, power, usual * self.rise, turning)

    def spread(
        self,
        looks: NDArray[np.complex64],
        power: NDArray[np.float32],
        limit: NDArray[np.float32],
        turning: bool,
    ) -> NDArray[np.bool_]:
        """The same, given the ``limit[1 or look]`` that a burst passes."""
        floats, fewest = looks.view(np.float32), self.fewest(turning)
        return rfi.find(floats, self._weight, self.edges, power, limit, *self._shape, fewest)

    def fewest(self, turning: bool) -> int:
        """The bands that a burst raises."""
        return math.ceil(_EVERYWHERE * (len(self.edges) - 1)) if turning else 2

    def exceeds(self, power: NDArray[Any], usual: NDArray[Any]) -> bool:
        """Whether ``power[element, band]`` is well over the ``usual`` in bands that were empty."""
        raised = power > _LASTING_RISE * usual
        if not raised.any():
            return False
        empty = usual < _LASTING_RISE * usual.min(axis=1, keepdims=True)
        return bool(np.count_nonzero((raised & empty).any(axis=0)) > 1)
