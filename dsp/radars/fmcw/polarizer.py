"""The sinusoidal polarizer of the Delft radar."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ...checks import as_numbers, finite, positive, whole
from ...errors import RadarInputError

_MOST_LOSS_DB = 20.0
_INSTANTS = 8  # over a sweep, enough for the mean of the terms to -100 dB


@dataclass(frozen=True)
class SinusoidalPolarizer:
    """Turns one linear polarization, sent and received, through ±90° (Unal et al., 1994).

    With ``s = sin(2πt/T_p)``, the angle from h is ``θ = π − rest_rad − swing_rad·s``, the one-way
    phase is ``φ = phase_rad·s²`` and the two-way loss is ``loss_db·s²``. Sweep ``m`` of ``M`` is
    at ``t = m·T_p/M + lag_s``.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    sweeps_per_period: int = 32
    rest_rad: float = math.pi / 4
    lag_s: float = 0.0
    phase_rad: float = 0.45
    # None keeps these out of the settings, so that calibrations made without them stay valid.
    swing_rad: float | None = None
    """Unset: π/2."""
    loss_db: float | None = None
    """Unset: none."""
    turning_s: float | None = None
    """How long it goes on turning while a sweep is sampled. Unset: it steps between sweeps."""

    def __post_init__(self) -> None:
        sweeps = whole("sweeps_per_period", self.sweeps_per_period, 3, 1024)
        object.__setattr__(self, "sweeps_per_period", sweeps)
        optional = [n for n in ("swing_rad", "loss_db", "turning_s") if vars(self)[n] is not None]
        for name in ("rest_rad", "lag_s", "phase_rad", *optional):
            object.__setattr__(self, name, finite(name, getattr(self, name)))
        if abs(self.swing_rad or 0) > math.pi:
            raise RadarInputError(f"swing_rad={self.swing_rad:g} is past π: is it in degrees?")
        if abs(self.loss_db or 0) > _MOST_LOSS_DB:
            raise RadarInputError(
                f"loss_db must be within ±{_MOST_LOSS_DB:g}, not {self.loss_db:g}"
            )
        if (self.turning_s or 0) < 0:
            raise RadarInputError(f"turning_s cannot be negative, as {self.turning_s:g} is")

    def state(
        self, period_s: float, after_s: float | NDArray[np.float64] = 0.0
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """``[..., sweep]``: ``θ`` and the two-way factor, ``after_s`` each sweep's own time."""
        period_s, after_s = positive("period_s", period_s), as_numbers("after_s", after_s)
        turn = np.arange(self.sweeps_per_period) / self.sweeps_per_period
        swing = np.sin(2 * np.pi * (turn + (self.lag_s + after_s) / period_s))
        reach_rad = np.pi / 2 if self.swing_rad is None else self.swing_rad
        exponent = 2j * self.phase_rad - (self.loss_db or 0) * math.log(10) / 20
        return np.pi - self.rest_rad - reach_rad * swing, np.exp(exponent * swing**2)

    def design_matrix(self, period_s: float) -> NDArray[np.complex128]:
        """``[sweep, 3]``: what ``(Z_hh, Z_hv, Z_vv)`` each give to that sweep's voltage.

        One that turns within a sweep is averaged over it, as a Hann window does at an echo's peak.
        """
        count = _INSTANTS if self.turning_s else 1
        across = (np.arange(count)[:, None] + 0.5) / count - 0.5
        angle, factor = self.state(period_s, across * (self.turning_s or 0))
        factor = factor * np.cos(np.pi * across) ** 2 / np.sum(np.cos(np.pi * across) ** 2)
        terms = np.stack([np.cos(angle) ** 2, np.sin(2 * angle), np.sin(angle) ** 2], axis=-1)
        return np.asarray((terms * factor[..., None]).sum(axis=0), np.complex128)
