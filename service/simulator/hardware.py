"""How a simulated radar falls short of the ideal."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...calib import Distortion
from ..core.errors import InputError
from .faults import Faults

_DRIFT_PERIODS_S = np.array([311.0, 83.0])


@dataclass(frozen=True, eq=False)
class Hardware:
    """The truth that a calibration has to find, and the faults that processing has to beat."""

    distortion: Distortion
    """With the gain: an ideal processor gives ``distortion.distort(S)`` times the range law."""
    range_law: Literal["inverse", "inverse_square"]
    noise: float
    """The standard deviation of a sample, in the digitiser's counts."""
    quantise: bool = True
    """False gives floats, neither rounded nor clipped. A network analyser always does."""
    ripple_db: float = 0.0
    """Peak to peak across the transmitted band, from a reflection in a cable."""
    jitter_s: float = 0.0
    """The standard deviation of the trigger, from pulse to pulse."""
    drift_db: float = 0.0
    """The most that the transmitter's gain wanders, over minutes, from its value at frame 0."""
    drift_deg: float = 0.0
    wave_plates: tuple[complex, complex] = (-1j, -1j)
    """The phase factors ``τ₁, τ₂`` of a coherent-on-receive radar."""
    faults: Faults = field(default_factory=Faults)

    def cabled(self) -> Distortion:
        """The distortion with the faults' cables in it."""
        truth = self.distortion
        if not any(self.faults.cables_ns):
            return truth
        if truth.frequency_hz is None:
            raise InputError("cables_ns needs a distortion that is given for each frequency")
        late = np.exp(-2e-9j * np.pi * truth.frequency_hz[:, None] * self.faults.cables_ns)
        receive, transmit = late[:, :2, None] * truth.receive, truth.transmit * late[:, None, 2:]
        return Distortion(receive, transmit, truth.frequency_hz)

    def drift(self, time_s: float) -> complex:
        slow, quick = np.sin(2 * np.pi * time_s / _DRIFT_PERIODS_S)
        level_db = self.drift_db * (0.7 * slow + 0.3 * quick)
        phase_rad = np.radians(self.drift_deg) * (0.8 * slow - 0.2 * quick)
        return complex(10 ** (level_db / 20) * np.exp(1j * phase_rad))

    def ripple(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Seven cycles across the band."""
        ratio = 10 ** (self.ripple_db / 20)
        across = (frequency_hz - frequency_hz[0]) / (frequency_hz[-1] - frequency_hz[0])
        return np.asarray(1 + (ratio - 1) / (ratio + 1) * np.exp(-14j * np.pi * across))
