"""The model of a polarizer that swings one linear polarization back and forth.

The Delft FM-CW radar (Unal et al., 1994) has one receive channel, and measures a different mixture
of the elements in each sweep. At the angle ``θ`` and the one-way phase ``φ``, a sweep gives::

    V = (cos²θ·Z_hh + sin 2θ·Z_hv + sin²θ·Z_vv) · exp(2jφ)

This follows from the paper's equations (15) to (18). The processor inverts the model by least
squares over one period of the swing, and a calibration may fit the model's own terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ...checks import as_numbers, finite, positive, whole
from ...errors import RadarInputError

# A chosen limit, far above the loss of a working polarizer.
_MAX_LOSS_DB = 20.0
# Three sweeps are needed for the three unknown elements. The upper limit is a chosen one.
_MIN_SWEEPS = 3
_MAX_SWEEPS = 1024
# A polarizer that turns during a sweep is averaged over so many instants, which is enough to give
# the mean to within -100 dB.
_INSTANTS_PER_SWEEP = 8


@dataclass(frozen=True)
class SinusoidalPolarizer:
    """A polarizer that swings one linear polarization, sent and received, through ±90°.

    Its fields are the keys of the ``[polarizer]`` table in ``radar.toml``. With the period ``T_p``
    and ``s = sin(2πt/T_p)``, the angle from h is ``θ = π − rest_rad − swing_rad·s``, the one-way
    phase is ``φ = phase_rad·s²``, and the two-way loss is ``loss_db·s²``. Sweep ``m`` of ``M`` is
    at ``t = m·T_p/M + lag_s``.

    Raises
    ------
    RadarInputError
        If a field is not valid.

    References
    ----------
    C. M. H. Unal, R. J. Niemeijer, J. S. van Sinttruyen and L. P. Ligthart, "Calibration of a
    Polarimetric Radar Using a Rotatable Dihedral Corner Reflector", 1994.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    sweeps_per_period: int = 32
    """The number of sweeps in one period of the swing, which is one frame."""
    rest_rad: float = math.pi / 4
    """The rest angle, in radians. The middle of the swing is at ``θ = π − rest_rad``."""
    lag_s: float = 0.0
    """The time of a frame's first sweep, in seconds after the swing passes its rest angle."""
    phase_rad: float = 0.45
    """The one-way phase at the ends of the swing, in radians. The default is the paper's value."""
    # None keeps these out of the settings, so that calibrations made without them stay valid.
    swing_rad: float | None = None
    """How far the polarization turns each way, in radians. The default is π/2."""
    loss_db: float | None = None
    """The two-way loss at the ends of the swing, in dB. The default is no loss."""
    turning_s: float | None = None
    """How long the polarizer goes on turning while a sweep is sampled, in seconds.

    By default it steps between sweeps, and stands still during each.
    """

    def __post_init__(self) -> None:
        sweeps = whole("sweeps_per_period", self.sweeps_per_period, _MIN_SWEEPS, _MAX_SWEEPS)
        object.__setattr__(self, "sweeps_per_period", sweeps)
        optional = [n for n in ("swing_rad", "loss_db", "turning_s") if vars(self)[n] is not None]
        for name in ("rest_rad", "lag_s", "phase_rad", *optional):
            object.__setattr__(self, name, finite(name, getattr(self, name)))
        if abs(self.swing_rad or 0) > math.pi:
            raise RadarInputError(f"swing_rad={self.swing_rad:g} is past π: is it in degrees?")
        if abs(self.loss_db or 0) > _MAX_LOSS_DB:
            raise RadarInputError(f"loss_db must be within ±{_MAX_LOSS_DB:g}, not {self.loss_db:g}")
        if (self.turning_s or 0) < 0:
            raise RadarInputError(f"turning_s cannot be negative, as {self.turning_s:g} is")

    def state(
        self, period_s: float, after_s: float | NDArray[np.float64] = 0.0
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return the polarizer's angle and its complex gain in each sweep of a period.

        Parameters
        ----------
        period_s : float
            The period of the swing, in seconds.
        after_s : float or ndarray
            A time to add to each sweep's own, in seconds. It is broadcast against ``[sweep]``.

        Returns
        -------
        angle_rad : ndarray
            ``[..., sweep]``: the angle ``θ`` from h.
        factor : ndarray
            ``[..., sweep]``: what the two-way phase and loss multiply the voltage by.
        """
        period_s = positive("period_s", period_s)
        after_s = as_numbers("after_s", after_s)
        periods = np.arange(self.sweeps_per_period) / self.sweeps_per_period
        swing = np.sin(2 * np.pi * (periods + (self.lag_s + after_s) / period_s))
        swing_rad = np.pi / 2 if self.swing_rad is None else self.swing_rad
        exponent = 2j * self.phase_rad - (self.loss_db or 0) * math.log(10) / 20
        return np.pi - self.rest_rad - swing_rad * swing, np.exp(exponent * swing**2)

    def design_matrix(self, period_s: float) -> NDArray[np.complex128]:
        """Return the matrix that turns ``(Z_hh, Z_hv, Z_vv)`` into the voltage of each sweep.

        If the polarizer turns within a sweep, the terms are averaged over the sweep with a Hann
        window, as they are at the peak of an echo.

        Parameters
        ----------
        period_s : float
            The period of the swing, in seconds.

        Returns
        -------
        ndarray
            The complex matrix, ``[sweep, 3]``.
        """
        count = _INSTANTS_PER_SWEEP if self.turning_s else 1
        # These are the instants, as shares of the sweep from its middle, and cos² is the Hann
        # window.
        across = (np.arange(count)[:, None] + 0.5) / count - 0.5
        angle, factor = self.state(period_s, across * (self.turning_s or 0))
        factor = factor * np.cos(np.pi * across) ** 2 / np.sum(np.cos(np.pi * across) ** 2)
        terms = np.stack([np.cos(angle) ** 2, np.sin(2 * angle), np.sin(angle) ** 2], axis=-1)
        return np.asarray((terms * factor[..., None]).sum(axis=0), np.complex128)
