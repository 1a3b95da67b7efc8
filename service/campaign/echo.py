"""Finding an echo in a spectrum, and parting it from its neighbours and its delay."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ...dsp import gate, range_profiles
from ...dsp.windows import make_window
from ..description import Description
from ..errors import InputError
from .averages import Responses
from .measurement import Complex, Floats
from .steps import Step

_GATE_CELLS = 16
_FREQUENCIES = 65
_PADDING = 16
_SEARCH_WINDOW = "kaiser 9"  # its sidelobes lie under any noise that matters
_MAIN_LOBE_CELLS = 3.5
_NEARBY_CELLS = 12


class Search:
    """A step's span of range and its gate, on one radar's axes."""

    def __init__(self, description: Description, responses: Responses, step: Step) -> None:
        self._responses, self._step, radar = responses, step, description.radar
        self.cell_m = float(responses.range_m[1] - responses.range_m[0])
        self.gate_m = step.gate_m or _GATE_CELLS * self.cell_m
        self._delay_line_m = radar.blind_range_m
        all_hz = responses.frequency_hz
        count = min(step.frequencies or (1 if radar.has_polarizer else _FREQUENCIES), len(all_hz))
        self._picked = np.rint(np.linspace(0, len(all_hz) - 1, count)).astype(int)
        self.frequency_hz = all_hz[self._picked] if count > 1 else all_hz.mean(keepdims=True)
        """Those that the solver is given."""
        if not self.allowed(responses.range_m).any():
            raise InputError(
                f"step {step.name}: no usable range cell lies where it says to look; "
                f"the radar covers {responses.range_m[0]:.4g} to {responses.range_m[-1]:.4g} m"
            )

    def allowed(self, range_m: Floats) -> NDArray[np.bool_]:
        """Where the target may be: never in the radar's own leakage or delay line."""
        step, lobe_m = self._step, _MAIN_LOBE_CELLS * self.cell_m
        inside = (range_m >= (step.start_m or lobe_m)) & (range_m <= (step.stop_m or np.inf))
        inside &= range_m <= self._responses.range_m[-1] - lobe_m
        if step.range_m is not None:
            inside &= np.abs(range_m - step.range_m) <= max(self.gate_m, self.cell_m) / 2
        if self._delay_line_m is not None:
            inside &= np.abs(range_m - self._delay_line_m) > lobe_m
        return inside

    def power(self, spectra: Complex, padding: int = _PADDING) -> tuple[Floats, Floats]:
        """Ranges, and the power of all the rows and elements of ``spectra[row, ...]`` there."""
        fields = self._responses.fields(np.nan_to_num(spectra))
        profiles = range_profiles(fields, _SEARCH_WINDOW, padding)
        covered = profiles.range_m <= self._responses.range_m[-1]
        power = np.square(np.abs(profiles.fields), dtype=np.float64).sum(axis=(0, 2, 3))
        return profiles.range_m[covered], power[covered] + 1e-300

    def peaks(self, range_m: Floats, power: Floats) -> list[tuple[float, float]]:
        """The (range, power) of each maximum in the span, strongest first, between the samples."""
        before, here, after = np.log(power[:-2]), np.log(power[1:-1]), np.log(power[2:])
        found = np.flatnonzero((here > before) & (here >= after) & self.allowed(range_m[1:-1]))
        found = found[np.argsort(-here[found])]
        shift = (after - before)[found] / (2 * (2 * here - before - after)[found])
        places_m = range_m[1 + found] + shift * (range_m[1] - range_m[0])
        return list(zip(places_m.tolist(), power[1 + found].tolist(), strict=True))

    def nearby(self, range_m: Floats, power: Floats, peak_m: float) -> float:
        """The mean power in the cells either side of a peak."""
        cells = np.abs(range_m - peak_m) / self.cell_m
        around = (cells > _MAIN_LOBE_CELLS) & (cells < _NEARBY_CELLS)
        return float(np.median(power[around]) / np.log(2)) if around.any() else 0.0

    def quietest(self, range_m: Floats, power: Floats) -> float:
        """The middle of the emptiest gate."""
        width = int(np.clip(self.gate_m / (range_m[1] - range_m[0]), 1, len(power) // 4))
        return float(range_m[np.convolve(power, np.ones(2 * width), "valid").argmin() + width])

    def isolate(self, spectra: Complex, peak_m: float) -> Complex:
        """The echo at ``peak_m`` in ``spectra[row, ...]``, at :attr:`frequency_hz`, undelayed."""
        all_hz = self._responses.frequency_hz
        path_m = 2 * (peak_m + self._responses.range_offset_m)
        undo = np.exp(2j * np.pi * (all_hz - all_hz.mean()) * path_m / speed_of_light)
        if len(self.frequency_hz) == 1:
            weights = undo * make_window("hann", len(all_hz))
            return np.asarray(np.einsum("f,rfij->rij", weights, spectra)[:, None])
        half_m = min(self.gate_m / 2, self._responses.range_m[-1] - peak_m)
        gated = gate(self._responses.fields(spectra), peak_m - half_m, peak_m + half_m).fields
        return np.asarray(gated[:, self._picked] * undo[self._picked, None, None])
