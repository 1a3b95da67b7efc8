"""A target's range walk, which tells a velocity from those that fold onto it.

The cells round the target are fitted as one rigid profile that slides in range. So its shape and
its polarization do not matter, and anything that is not rigid only makes the verdict more careful.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import kernels

REACH = 40
"""The cells on either side that a walk is looked for in."""
_LEAST_REACH = 5
_MOST_STEPS = 64
# Leads in explained power, over the noise and over what no motion explains. Scatterers that sway
# in one cell can mimic a short walk, so a long one needs less of a lead.
_NOISE_MARGIN = 14.0
_MISFIT_TO_FOLD = 4.0
_LONG_WALK_CELLS = 1.5
_LONG_WALK_SHARE = 0.05
_ROUNDING = 1e-5


class Walk(NamedTuple):
    turn_rad: float
    """For each frame, unfolded as far as the walk allows."""
    folds: float
    """The whole turns that were added. NaN if the walk cannot tell."""
    coarse_rad: float | None = None
    """What the walk alone gives, if it shows folds but cannot count them."""

    @property
    def folded(self) -> bool:
        return self.coarse_rad is not None or abs(self.folds) > 0

    @property
    def best_rad(self) -> float:
        return self.turn_rad if self.coarse_rad is None else self.coarse_rad


def follow(
    patch: NDArray[np.complex128], turn_rad: float, removed: bool, cells_per_rad: float
) -> Walk:
    """Unfold ``turn_rad`` from ``patch[frame, output, cell]``, whose middle cell is the peak.

    The patch has unit noise, and its phases are those at the middle of the band. A target that
    walks ``cells_per_rad`` turns by one radian. If ``removed``, what stands still is ignored.
    """
    motion = _WalkFit(patch, turn_rad, removed)
    step, together = 2 * math.pi * cells_per_rad * motion.together, motion.together
    start = turn_rad * cells_per_rad * together

    def at(folds: int) -> tuple[float, float, float]:
        return kernels.climb(motion.patch, start + folds * step, 0)

    plain = at(0)
    best = max(plain, kernels.climb(motion.patch, start, motion.width))
    lead, misfit = best[0] - plain[0], max(motion.power - best[0], 0.0)
    long = _LONG_WALK_CELLS / motion.steps < abs(best[2] - start) < 1
    long &= lead > _LONG_WALK_SHARE * motion.power
    folds = round((best[2] - start) / step)
    needed = motion.margin + _MISFIT_TO_FOLD * misfit
    if long:
        needed = min(needed, max(motion.margin / 2, motion.noise, misfit))
    if lead < needed:
        folds = 0
    chosen = at(folds) if folds else plain
    gap = chosen[0] - max(at(folds - 1)[0], at(folds + 1)[0])
    # It is sure only of a count that beats its neighbours, and agrees with the walk.
    sure = gap > motion.margin / 2 + misfit + 2 * (best[0] - chosen[0])
    if not folds:
        return Walk(turn_rad, 0.0 if sure else math.nan)
    unfolded = turn_rad + chosen[1] / together + 2 * math.pi * folds
    if sure:
        return Walk(unfolded, folds)
    return Walk(unfolded, math.nan, best[2] / together / cells_per_rad)


class _WalkFit:
    """The cells that hold a target, in steps of ``together`` frames, turned back by its tone."""

    def __init__(self, patch: NDArray[np.complex128], turn_rad: float, removed: bool) -> None:
        self.together = together = -(-len(patch) // _MOST_STEPS)
        self.steps = steps = len(patch) // together
        back = np.exp(1j * turn_rad * np.arange(steps * together)).reshape(steps, 1, together)
        values = back @ patch[: back.size].reshape(steps, together, -1) / math.sqrt(together)
        values = values.reshape(steps, *patch.shape[1:])
        fixed = back.sum(axis=(1, 2))
        size = np.linalg.norm(fixed)
        fixed *= 1 / size if removed and size > 1e-6 else 0
        values -= fixed[:, None, None] * np.tensordot(fixed.conj(), values, 1)
        noise = (steps - removed) * patch.shape[1]
        power = (values.real**2 + values.imag**2).sum(axis=(0, 1))
        kept = _extent(power - noise, 3 * math.sqrt(noise))
        self.width = width = kept.stop - kept.start
        spectra = np.empty((patch.shape[1] + 1, steps, 2 * width), np.complex128)
        spectra[:-1] = np.fft.fft(values[..., kept], 2 * width, norm="ortho").swapaxes(0, 1)
        spectra[-1] = fixed[:, None]
        self.patch = kernels.Patch(
            np.stack([spectra.real, spectra.imag], axis=2),
            np.asarray(2 * np.pi * np.fft.fftfreq(2 * width), np.float64),
            np.empty((5, 2 * width)),
        )
        self.noise = width * patch.shape[1]
        """What any motion explains of the noise."""
        total = float(power[kept].sum())
        self.power = total - (steps - removed - 1) * self.noise
        """What a perfect fit would explain."""
        self.margin = _NOISE_MARGIN + 3 * math.sqrt(2 * self.noise) + _ROUNDING * total
        """A lead that chance does not give."""


def _extent(power: NDArray[np.float64], chance: float) -> slice:
    """The cells round the middle one, out to the noise or to the dip before another echo."""
    middle = len(power) // 2
    top = power[middle - 1 : middle + 2].max()
    ends = []
    for side in (power[middle::-1], power[middle:]):
        faint = side[2:] < max(chance, 1e-4 * top)
        dip = (side[2:-1] < 0.1 * top) & (side[3:] > 1.5 * side[2:-1] + 2 * chance)
        faint[: _LEAST_REACH - 2] = False
        ends.append(2 + int(np.argmax(faint | np.append(dip, True))))
    return slice(middle - ends[0], middle + ends[1] + 1)
