"""How a simulated radar falls short of the ideal: its distortion, noise, ripple, jitter and drift.

Each preset has a :class:`Hardware`, whose fields the keywords of ``make_simulator`` can replace.
The front end (``frontends.py``) applies it to every frame. Its distortion is the truth that a
calibration of the simulated radar should find.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...calib import Distortion
from ..core.errors import InputError
from .faults import Faults

# Drift is the sum of a slow and a quick sine. The periods are invented. They have no common factor,
# so the sum takes seven hours to repeat.
_DRIFT_PERIODS_S = np.array([311.0, 83.0])
# The weights of the two sines are invented too. Their magnitudes add up to one, and they differ
# between level and phase so that those two do not move together.
_LEVEL_DRIFT_WEIGHTS = (0.7, 0.3)
_PHASE_DRIFT_WEIGHTS = (0.8, -0.2)
# The invented reflection that makes the ripple is delayed by so many cycles across the band.
_RIPPLE_CYCLES = 7


@dataclass(frozen=True, eq=False)
class Hardware:
    """The imperfections of a simulated radar, which calibration and processing have to undo."""

    distortion: Distortion
    """The true distortion, with the radar's gain in it.

    An ideal processor gives ``distortion.distort(S)``, times the loss of the range law.
    """
    range_law: Literal["inverse", "inverse_square"]
    """Whether the amplitude of an echo falls as ``1/r`` or as ``1/r²``."""
    noise: float
    """The standard deviation of a sample's noise, in the digitiser's counts."""
    quantise: bool = True
    """Whether samples are rounded and clipped to integers. A VNA's samples are always floats."""
    ripple_db: float = 0.0
    """The transmitter's ripple across the band, peak to peak in dB, as from a cable's mismatch."""
    jitter_s: float = 0.0
    """The standard deviation of the trigger's time from pulse to pulse, in seconds."""
    drift_db: float = 0.0
    """The most that the transmitter's level wanders from its value at frame 0, in dB."""
    drift_deg: float = 0.0
    """The most that the transmitter's phase wanders from its value at frame 0, in degrees."""
    wave_plates: tuple[complex, complex] = (-1j, -1j)
    """The phase factors ``τ₁, τ₂`` of a coherent-on-receive radar's plates, ideally ``−j``."""
    faults: Faults = field(default_factory=Faults)
    """Further faults, of the radar or of its site."""

    def cabled(self) -> Distortion:
        """Return the distortion with the delays of ``faults.cables_ns`` in it.

        Returns
        -------
        Distortion

        Raises
        ------
        InputError
            If there are such delays, but the distortion is not given for each frequency.
        """
        truth = self.distortion
        if not any(self.faults.cables_ns):
            return truth
        if truth.frequency_hz is None:
            raise InputError("cables_ns needs a distortion that is given for each frequency")
        delays = np.exp(-2e-9j * np.pi * truth.frequency_hz[:, None] * self.faults.cables_ns)
        receive = delays[:, :2, None] * truth.receive
        transmit = truth.transmit * delays[:, None, 2:]
        return Distortion(receive, transmit, truth.frequency_hz)

    def drift(self, time_s: float) -> complex:
        """Return the transmitter's gain, which wanders over minutes.

        Parameters
        ----------
        time_s : float
            The time since frame 0, in seconds.

        Returns
        -------
        complex
            The gain in amplitude and phase, relative to that at frame 0.
        """
        slow, quick = np.sin(2 * np.pi * time_s / _DRIFT_PERIODS_S)
        level = _LEVEL_DRIFT_WEIGHTS[0] * slow + _LEVEL_DRIFT_WEIGHTS[1] * quick
        phase = _PHASE_DRIFT_WEIGHTS[0] * slow + _PHASE_DRIFT_WEIGHTS[1] * quick
        level_db = self.drift_db * level
        phase_rad = np.radians(self.drift_deg) * phase
        return complex(10 ** (level_db / 20) * np.exp(1j * phase_rad))

    def ripple(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Return the transmitter's gain across its band, which has seven cycles of ripple.

        Parameters
        ----------
        frequency_hz : ndarray
            ``[frequency]``: the frequencies from one edge of the band to the other.

        Returns
        -------
        ndarray
            The complex gain, ``[frequency]``.
        """
        ratio = 10 ** (self.ripple_db / 20)
        across = (frequency_hz - frequency_hz[0]) / (frequency_hz[-1] - frequency_hz[0])
        reflection = (ratio - 1) / (ratio + 1)
        return np.asarray(1 + reflection * np.exp(-2j * _RIPPLE_CYCLES * np.pi * across))
