"""Finding an echo in a spectrum, and parting it from its neighbours and its delay."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import gate
from ....dsp.capabilities import capabilities_of
from ....dsp.windows import make_window
from ...core.errors import InputError
from ..model.measurement import Complex, Floats
from ..model.steps import Step
from .axes import MAIN_LOBE_CELLS, Axes, maxima, nearby

FARTHEST_MISS_M = 15.0
"""How far from its stated range a target is still sought: 100 ns of cable."""

_GATE_CELLS = 16
_FREQUENCIES = 65
_PADDING = 16
_CLEAR = 30.0  # of the cells around, in power


class Peak(NamedTuple):
    range_m: float
    power: float
    clutter: float
    """The mean power in the cells around it."""
    floor: float
    """The mean power in the empty cells."""


class Search:
    """A step's span of range and its gate, on one radar's axes."""

    def __init__(self, axes: Axes, step: Step) -> None:
        self.axes, self.step = axes, step
        self.gate_m = step.gate_m or _GATE_CELLS * axes.cell_m
        all_hz, usual = axes.frequency_hz, _FREQUENCIES
        if not capabilities_of(axes.description.radar).resolves_band:
            usual = 1
        count = min(step.frequencies or usual, len(all_hz))
        self._picked = np.rint(np.linspace(0, len(all_hz) - 1, count)).astype(int)
        self.frequency_hz = all_hz[self._picked] if count > 1 else all_hz.mean(keepdims=True)
        """Those that the solver is given."""
        if not self.allowed(axes.range_m).any():
            raise InputError(
                f"step {step.name}: no usable range cell lies where it says to look; "
                f"the radar covers {axes.range_m[0]:.4g} to {axes.range_m[-1]:.4g} m"
            )

    def allowed(
        self, range_m: Floats, miss_m: float = 0.0, more_m: float = 0.0
    ) -> NDArray[np.bool_]:
        """Where the target may be: never in the radar's own leakage or delay line.

        It may lie ``miss_m`` from its stated range, and ``more_m`` past every limit.
        """
        step, lobe_m = self.step, MAIN_LOBE_CELLS * self.axes.cell_m
        first_m = max(step.start_m - more_m, min(step.start_m, lobe_m)) if step.start_m else lobe_m
        last_m = min((step.stop_m or np.inf) + more_m, self.axes.range_m[-1] - lobe_m)
        inside = (range_m >= first_m) & (range_m <= last_m) & self.axes.clear(range_m)
        if step.range_m is not None:
            reach_m = max(self.gate_m / 2, self.axes.cell_m / 2, miss_m) + more_m
            inside &= np.abs(range_m - step.range_m) <= reach_m
        return np.asarray(inside)

    def power(self, spectra: NDArray[Any], padding: int) -> tuple[Floats, Floats]:
        """Ranges, and the power of all the rows and elements of ``spectra[row, ...]`` there."""
        range_m, power = self.axes.power(spectra, padding)
        return range_m, power.sum(axis=(1, 2))

    def peaks(self, spectra: NDArray[Any], most: int, padding: int) -> list[Peak]:
        """The strongest maxima in the span."""
        return self._peaks(*self.power(spectra, padding), padding, most, 0.0)

    def locate(self, spectra: NDArray[Any], alone: bool, padding: int = _PADDING) -> Peak | None:
        """The target. It is sought farther off if nothing stands out at its stated range.

        ``alone`` says that the background is out, so that no far stronger echo can be another's.
        """
        profile = self.power(spectra, padding)
        near, wide = (
            next(iter(self._peaks(*profile, padding, 1, miss_m)), None)
            for miss_m in (0.0, FARTHEST_MISS_M)
        )
        if wide is None or wide.power < _CLEAR * wide.clutter:
            return near
        if near is None or near.power < _CLEAR * near.clutter:
            return wide
        return wide if wide.power > (1e2 if alone else 1e5) * near.power else near

    def quietest(self, spectra: NDArray[Any]) -> float:
        """The middle of the emptiest gate."""
        range_m, power = self.power(spectra, 2)
        width = int(np.clip(self.gate_m / (range_m[1] - range_m[0]), 1, len(power) // 4))
        return float(range_m[np.convolve(power, np.ones(2 * width), "valid").argmin() + width])

    def isolate(self, spectra: NDArray[Any], peak_m: float, share: float = 1) -> Complex:
        """The echo at ``peak_m`` in ``spectra[row, ...]``, at :attr:`frequency_hz`, undelayed.

        The gate has ``share`` of its width.
        """
        axes = self.axes
        undo = axes.advance(peak_m + axes.offset_m)
        if len(self.frequency_hz) == 1:
            weights = undo * make_window("hann", len(undo))
            return np.asarray(np.einsum("f,rfij->rij", weights, spectra)[:, None])
        half_m = share * min(self.gate_m / 2, axes.range_m[-1] - peak_m)
        gated = gate(axes.fields(spectra), peak_m - half_m, peak_m + half_m).fields
        return np.asarray(gated[:, self._picked] * undo[self._picked, None, None])

    def _peaks(
        self, range_m: Floats, power: Floats, padding: int, most: int, miss_m: float
    ) -> list[Peak]:
        found, places = maxima(power)
        kept = np.flatnonzero(self.allowed(range_m[found], miss_m))[:most]
        floor = float(np.median(power[::padding]) / np.log(2))
        places_m = range_m[0] + places[kept] * (self.axes.cell_m / padding)
        return [
            Peak(place_m, float(power[index]), nearby(power, index, padding), floor)
            for index, place_m in zip(found[kept].tolist(), places_m.tolist(), strict=True)
        ]
