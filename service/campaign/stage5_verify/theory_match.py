"""A known target's measured matrices beside its theory, and the errors between the two.

``verification.py`` holds these errors against the tolerances.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....calib import rolled
from ....calib.algebra import DB_PER_NEPER
from ....calib.budget import neighbours
from ....dsp.windows import make_window
from ...simulator.shapes import PointShape
from ..model.measured import Complex, Floats, GatedEcho
from ..model.step_report import TINY_POWER, decibels

Aspect = Literal["level", "balance", "cross_pol", "sign", "zero", "isolation", "band"]

# An element's amplitude in theory, over the largest: it is compared from -20 dB up, and should be
# empty under -60 dB.
_STRONG, _NULL = 0.1, 1e-3
_BAND_PARTS = 8  # more would show narrower faults, with more noise in each part
_ALLOWED_ERRORS = 3.0  # standard errors, in each part of the band
_ROLLS_RAD = np.radians(np.linspace(-20, 20, 801))  # those that are tried, 0.05° apart
_LOOKS_UNROLLED = 0.98  # the likeness across all those rolls, above which a target shows no roll
_MOST_NEPERS = 30  # stands in for an infinite error, which JSON cannot hold
# A target with the wrong sign of cross-pol may have no overlap with its theory, and so no phase.
# This small share of its hh then sets the phase, and otherwise changes next to nothing.
_HH_PHASE_WEIGHT = 1e-3
_LEAST_MISFIT = 1e-12  # keeps a ratio of two misfits finite on exact data


class ElementErrors(NamedTuple):
    """The worst error of any strong element."""

    db: float
    deg: float


@dataclass(frozen=True, eq=False)
class TheoryMatch:
    """A target's matrices and its theory, both divided by its amplitude."""

    matrices: Complex
    """``[frequency, 2, 2]``, turned to the theory's phase."""
    noise: Floats
    theories: Complex
    """``[frequency, 2, 2]``, at the roll that is allowed for."""
    mean: Complex
    """``[2, 2]``: the mean of the matrices over the band, as an echo's peak would give it."""
    theory: Complex
    """The same mean of the theories."""
    stated_theory: Complex
    """That mean at the target's stated roll."""
    stated_roll_deg: float
    absolute: bool = False
    """Whether the level counts too, and not only the ratios of the elements."""
    leakage: float = 0.0
    """The cross-talk, as an amplitude, whose effect is not counted as an error."""

    @classmethod
    def of(cls, target: PointShape, echo: GatedEcho, frequency_hz: Floats) -> TheoryMatch:
        amplitude = target.amplitude(frequency_hz)[:, None, None]
        theories, matrices = target.matrices(frequency_hz) / amplitude, echo.matrices / amplitude
        overlap = np.nansum(matrices * theories.conj(), axis=(1, 2), keepdims=True)
        overlap += _HH_PHASE_WEIGHT * np.nan_to_num(matrices[:, :1, :1])
        matrices = matrices * np.exp(-1j * np.angle(overlap))
        noise = np.divide(0.0 if echo.noise is None else echo.noise, abs(amplitude[:, 0, 0]))
        weights = make_window("hann", len(matrices))
        mean, theory = (np.tensordot(weights, each, 1) for each in (matrices, theories))
        return cls(matrices, noise, theories, mean, theory, theory, target.roll)

    @cached_property
    def strong(self) -> NDArray[np.bool_]:
        """``[2, 2]``: the measured elements that are compared."""
        return np.asarray((self._size >= _STRONG) & np.isfinite(self.mean) & (self.mean != 0))

    @cached_property
    def nulls(self) -> NDArray[np.bool_]:
        """``[2, 2]``: the measured elements that should be empty."""
        return np.asarray((self._size < _NULL) & np.isfinite(self.mean))

    @cached_property
    def roll_rad(self) -> float | None:
        """The further roll that fits best. None if the measured elements would not show one."""
        if not np.isfinite(self.mean).all():
            return None
        theories = rolled(self.stated_theory, _ROLLS_RAD).reshape(-1, 4)
        theories /= np.linalg.norm(theories, axis=1, keepdims=True) + TINY_POWER
        if abs(np.vdot(theories[0], theories[-1])) > _LOOKS_UNROLLED:
            return None
        return float(_ROLLS_RAD[np.abs(theories.conj() @ self.mean.ravel()).argmax()])

    def rolled_by(self, roll_rad: float) -> TheoryMatch:
        """Return the match with the theory of a target that is rolled this much further."""
        theory, theories = (rolled(each, roll_rad) for each in (self.theory, self.theories))
        return replace(self, theory=theory, theories=theories)

    def mean_errors(self, theory: Complex | None = None) -> ElementErrors:
        """Return the errors of the band's mean, against the match's own theory or another."""
        return self._errors(self.mean, self.theory if theory is None else theory, 0.0)

    def band_errors(self, gain_error: Floats) -> ElementErrors:
        """Return the worst errors of any part of the band, beyond what its noise accounts for.

        ``gain_error[frequency]`` is the calibration's own standard error, as a share.
        """
        worst, count = [], len(self.matrices)
        for part in np.array_split(np.arange(count), min(_BAND_PARTS, count)):
            noise = self.noise[part].mean() / np.abs(self.theory[self.strong])
            allowed = _ALLOWED_ERRORS * np.hypot(noise, gain_error[part].mean())
            found, theory = (each[part].mean(axis=0) for each in (self.matrices, self.theories))
            worst.append(self._errors(found, theory, allowed))
        return ElementErrors(*np.max(worst, axis=0).tolist())

    def isolation_db(self) -> float | None:
        """Return the worst element that should be empty, over the strongest, if there is one.

        A rolled target has none, so it is looked at in its own axes.
        """
        mean, nulls = self.mean, self.nulls
        if not nulls.any() and np.isfinite(mean).all():
            back_rad = -np.radians(self.stated_roll_deg)
            mean, theory = rolled(mean, back_rad), rolled(self.stated_theory, back_rad)
            nulls = np.abs(theory) < _NULL * np.abs(theory).max()
        if not nulls.any():
            return None
        return decibels((np.abs(mean[nulls]).max() / np.nanmax(np.abs(mean[~nulls]))) ** 2)

    def misfit(self, theory: Complex) -> float:
        """Return what is left of the mean once the best multiple of ``theory`` is taken from it."""
        unit = theory / np.linalg.norm(theory)
        return float(np.linalg.norm(self.mean - np.vdot(unit, self.mean) * unit)) + _LEAST_MISFIT

    def aspects(self, whole_band: bool) -> tuple[Aspect, ...]:
        """Return what this target can show to be wrong with a calibration."""
        (hh, hv), (vh, vv) = self.strong
        shown: dict[Aspect, object] = {
            "level": self.absolute,
            "balance": hh & vv,
            "cross_pol": hv | vh,
            "sign": (hv | vh) & (hh | vv),
            "zero": self.roll_rad is not None,
            "isolation": self.nulls.any(),
            "band": whole_band and len(self.matrices) > 1,
        }
        return tuple(aspect for aspect, is_shown in shown.items() if is_shown)

    @cached_property
    def _size(self) -> Floats:
        return np.asarray(np.abs(self.stated_theory) / np.abs(self.stated_theory).max())

    def _errors(self, found: Complex, theory: Complex, allowed: Floats | float) -> ElementErrors:
        """``allowed`` is the share of each strong element that noise accounts for."""
        strong, size = self.strong, self._size
        with np.errstate(all="ignore"):
            ratio = found[strong] / theory[strong]
            relative = ratio / ratio[size[strong].argmax()]
            level = np.abs(np.log(np.abs(ratio if self.absolute else relative)))
        spill = self.leakage * neighbours(size)[strong] / size[strong]
        level, phase = (
            np.nan_to_num(error - spill - allowed, nan=0, posinf=_MOST_NEPERS).clip(0).max()
            for error in (level, np.abs(np.angle(relative)))
        )
        return ElementErrors(float(DB_PER_NEPER * level), float(np.degrees(phase)))
