"""Finding a target's echo along range, and gating it from its neighbours.

Stage 1 uses the search to lock on to a moving target, and stage 2 to extract the averaged echo.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dsp import gate
from ....dsp.capabilities import capabilities_of
from ....dsp.estimators.noise_floor import MEDIAN, floor_from_quantile
from ....dsp.estimators.peaks import local_maxima
from ....dsp.windows import make_window
from ...core.errors import InputError
from ..model.measured import Complex, Floats
from ..model.steps import Step
from .axes import MAIN_LOBE_CELLS, NEARBY_CELLS, Axes

FARTHEST_MISS_M = 15.0
"""How far from its stated range a target is still sought: 100 ns of cable."""

USUAL_GATE_CELLS = 16
"""The default width of a gate. A wider one keeps more of the band's ripple, and more clutter."""

_FREQUENCIES = 4 * USUAL_GATE_CELLS + 1  # the default: four for each cell of the gate
_PADDING = (
    16  # points to a cell: chosen, so that a peak's level and range barely depend on the grid
)
# The margins below are chosen ratios of power. A peak is clear if it stands 15 dB over the cells
# around it. A clear peak at the stated range yields only to a far stronger one elsewhere: by 20 dB
# if the background is out, and by 50 dB if the other may be part of the site.
_CLEAR = 30.0
_OUTSHINES_BACKGROUND_REMOVED = 1e2
_OUTSHINES_AMONG_CLUTTER = 1e5


class Peak(NamedTuple):
    """One maximum of the power against range."""

    range_m: float
    power: float
    clutter: float
    """The mean power in the cells around the peak."""

    @property
    def is_clear(self) -> bool:
        return not self.power < _CLEAR * self.clutter


class PeakSearch:
    """One step's span of range and its gate, on one radar's axes."""

    def __init__(self, axes: Axes, step: Step) -> None:
        self.axes, self.step = axes, step
        self.gate_m = step.gate_m or USUAL_GATE_CELLS * axes.cell_m
        all_hz = axes.frequency_hz
        usual = _FREQUENCIES if capabilities_of(axes.description.radar).resolves_band else 1
        count = min(step.frequencies or usual, len(all_hz))
        self._picked = np.rint(np.linspace(0, len(all_hz) - 1, count)).astype(int)
        self.frequency_hz = all_hz[self._picked] if count > 1 else all_hz.mean(keepdims=True)
        """The frequencies that the solver is given."""
        if not self.allowed(axes.range_m).any():
            raise InputError(
                f"step {step.name}: no usable range cell lies where it says to look; "
                f"the radar covers {axes.range_m[0]:.4g} to {axes.range_m[-1]:.4g} m"
            )

    def allowed(
        self, range_m: Floats, miss_m: float = 0.0, more_m: float = 0.0
    ) -> NDArray[np.bool_]:
        """Return where the target may be, which is never in the radar's leakage or delay line.

        The target may lie ``miss_m`` from its stated range, and ``more_m`` past every limit.
        """
        step, lobe_m = self.step, MAIN_LOBE_CELLS * self.axes.cell_m
        first_m = max(step.start_m - more_m, min(step.start_m, lobe_m)) if step.start_m else lobe_m
        last_m = min((step.stop_m or np.inf) + more_m, self.axes.range_m[-1] - lobe_m)
        inside = (range_m >= first_m) & (range_m <= last_m) & self.axes.clear_of_delay_line(range_m)
        if step.range_m is not None:
            reach_m = max(self.gate_m / 2, self.axes.cell_m / 2, miss_m) + more_m
            inside &= np.abs(range_m - step.range_m) <= reach_m
        return np.asarray(inside)

    def power(self, spectra: NDArray[Any], padding: int) -> tuple[Floats, Floats]:
        """Return ranges, and the power there of all the rows and elements of the spectra."""
        range_m, power = self.axes.power(spectra, padding)
        return range_m, power.sum(axis=(1, 2))

    def noise_floor(self, spectra: NDArray[Any], share: float = MEDIAN) -> float:
        """Return the mean :meth:`power` of the empty cells, from this quantile of all the cells."""
        looks = len(spectra) * int(self.axes.measured.sum())
        return float(floor_from_quantile(self.power(spectra, padding=1)[1], share, looks))

    def peaks(self, spectra: NDArray[Any], most: int, padding: int) -> list[Peak]:
        """Return the strongest maxima in the span, strongest first."""
        return self._peaks(*self.power(spectra, padding), padding, most, 0.0)

    def locate(
        self, spectra: NDArray[Any], background_removed: bool, padding: int = _PADDING
    ) -> Peak | None:
        """Return the target's peak, sought farther off if none stands out at its stated range."""
        profile = self.power(spectra, padding)
        near, wide = (
            next(iter(self._peaks(*profile, padding, 1, miss_m)), None)
            for miss_m in (0.0, FARTHEST_MISS_M)
        )
        if wide is None or not wide.is_clear:
            return near
        if near is None or not near.is_clear:
            return wide
        margin = _OUTSHINES_BACKGROUND_REMOVED if background_removed else _OUTSHINES_AMONG_CLUTTER
        return wide if wide.power > margin * near.power else near

    def quietest_range_m(self, spectra: NDArray[Any]) -> float:
        """Return the middle of the emptiest gate."""
        range_m, power = self.power(spectra, 2)
        width = int(np.clip(self.gate_m / (range_m[1] - range_m[0]), 1, len(power) // 4))
        return float(range_m[np.convolve(power, np.ones(2 * width), "valid").argmin() + width])

    def isolate(self, spectra: NDArray[Any], peak_m: float, share: float = 1) -> Complex:
        """Return the echo at ``peak_m`` in each row, at :attr:`frequency_hz` and without its delay.

        The gate has ``share`` of its usual width.
        """
        axes = self.axes
        if len(self.frequency_hz) == 1:
            undo = axes.advance(peak_m + axes.offset_m)
            weights = undo * make_window("hann", len(undo))
            return np.asarray(np.einsum("f,rfij->rij", weights, spectra)[:, None])
        half_m = share * min(self.gate_m / 2, axes.range_m[-1] - peak_m)
        gated = gate(axes.fields(spectra), peak_m - half_m, peak_m + half_m).fields
        return self.without_delay(gated, peak_m)

    def without_delay(self, spectra: NDArray[Any], peak_m: float) -> Complex:
        """Return what :meth:`isolate` would give at several frequencies, but with no gate."""
        undo = self.axes.advance(peak_m + self.axes.offset_m, self.frequency_hz)
        return np.asarray(spectra[:, self._picked] * undo[:, None, None])

    def _peaks(
        self, range_m: Floats, power: Floats, padding: int, most: int, miss_m: float
    ) -> list[Peak]:
        found, places = local_maxima(power)
        kept = np.flatnonzero(self.allowed(range_m[found], miss_m))[:most]
        places_m = range_m[0] + places[kept] * (self.axes.cell_m / padding)
        return [
            Peak(place_m, float(power[index]), nearby_power(power, index, padding))
            for index, place_m in zip(found[kept].tolist(), places_m.tolist(), strict=True)
        ]


def nearby_power(power: Floats, index: int, padding: int) -> float:
    """Return the mean power of the clutter on either side of a peak."""
    steps = np.arange(int(MAIN_LOBE_CELLS * padding) + 1, NEARBY_CELLS * padding)
    around = np.concatenate([index - steps, index + steps])
    around = around[(around >= 0) & (around < len(power))]
    return float(floor_from_quantile(power[around])) if len(around) else 0.0
