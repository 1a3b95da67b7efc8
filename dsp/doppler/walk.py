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
_MOST_STEPS = 64
# Leads in explained power, over the noise and over what no motion explains.
_NOISE_MARGIN = 25.0
_MISFIT_TO_FOLD = 0.5
_MISFIT_TO_BE_SURE = 1.0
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
    motion = _Motion(patch, turn_rad, removed)
    step, together = 2 * math.pi * cells_per_rad * motion.together, motion.together
    start = turn_rad * cells_per_rad * together

    def at(folds: int) -> tuple[float, float, float]:
        return motion.climb(start + folds * step, free=False)

    plain = at(0)
    best = max(plain, motion.climb(motion.scan(), free=True))
    misfit = max(motion.power - best[0], 0.0)
    folds = round((best[2] - start) / step)
    lead = best[0] - plain[0]
    if lead < motion.margin + _MISFIT_TO_FOLD * misfit:
        folds = 0
    chosen = at(folds) if folds else plain
    gap = chosen[0] - max(at(folds - 1)[0], at(folds + 1)[0])
    # It is sure only of a count that beats its neighbours, and agrees with the walk.
    sure = gap > motion.margin / 2 + _MISFIT_TO_BE_SURE * misfit + 2 * (best[0] - chosen[0])
    if not folds:
        return Walk(turn_rad, 0.0 if sure else math.nan)
    unfolded = turn_rad + chosen[1] / together + 2 * math.pi * folds
    if sure:
        return Walk(unfolded, folds)
    return Walk(unfolded, math.nan, best[2] / together / cells_per_rad)


class _Motion:
    """The power that a rigid motion explains, in steps of ``together`` frames."""

    def __init__(self, patch: NDArray[np.complex128], turn_rad: float, removed: bool) -> None:
        self.together = together = -(-len(patch) // _MOST_STEPS)
        self._steps = steps = len(patch) // together
        back = np.exp(1j * turn_rad * np.arange(steps * together)).reshape(steps, together)
        grouped = patch[: back.size].reshape(steps, together, *patch.shape[1:])
        values = np.einsum("mg,mgoc->com", back, grouped) / math.sqrt(together)
        fixed = back.sum(axis=1)
        size = np.linalg.norm(fixed)
        self._fixed = fixed * (1 / size if removed and size > 1e-6 else 0)
        values -= (values @ self._fixed.conj())[..., None] * self._fixed
        noise = (steps - removed) * patch.shape[1]
        power = (np.abs(values) ** 2).sum(axis=(1, 2))
        kept = _extent(power - noise, 3 * math.sqrt(noise))
        self._width = width = kept.stop - kept.start
        self._patch = np.ascontiguousarray(np.fft.fft(values[kept], 2 * width, 0, norm="ortho"))
        self._wavenumbers = np.asarray(2 * np.pi * np.fft.fftfreq(2 * width), np.float64)
        total, in_a_step = float(power[kept].sum()), width * patch.shape[1]
        self.power = total - (steps - removed - 1) * in_a_step
        """What a perfect fit would explain."""
        self.margin = _NOISE_MARGIN + 6 * math.sqrt(2 * in_a_step) + _ROUNDING * total
        """A lead that chance does not give."""

    def scan(self) -> float:
        """The best walk on a coarse grid."""
        walks = np.arange(-self._width, self._width + 1) / self._steps
        return float(walks[self._scores(np.zeros(len(walks)), walks).argmax()])

    def climb(self, walk: float, free: bool) -> tuple[float, float, float]:
        """``(score, turn, walk)`` at the nearest summit. The walk moves only if ``free``."""
        turn, sides = 0.0, np.array([-1.0, 0.0, 1.0])
        for scale in (1.0, 0.5, 0.1):
            step = scale / self._steps
            turn += step * _vertex(self._scores(turn + step * sides, np.full(3, walk)))
            if free:
                walk += step / 2 * _vertex(self._scores(np.full(3, turn), walk + step / 2 * sides))
        return float(self._scores(np.full(1, turn), np.full(1, walk))[0]), turn, walk

    def _scores(
        self, turns: NDArray[np.float64], walks: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        scores = np.empty(len(turns))
        kernels.walk_scores(self._patch, self._fixed, self._wavenumbers, turns, walks, scores)
        return scores


def _extent(power: NDArray[np.float64], chance: float) -> slice:
    """The cells round the middle one, out to the noise or to the dip before another echo."""
    middle = len(power) // 2
    top = power[middle - 1 : middle + 2].max()
    ends = []
    for side in (power[middle::-1], power[middle:]):
        faint = side[2:] < max(chance, 1e-4 * top)
        dip = (side[2:-1] < 0.1 * top) & (side[3:] > 1.5 * side[2:-1])
        ends.append(2 + int(np.argmax(faint | np.append(dip, True))))
    return slice(middle - ends[0], middle + ends[1] + 1)


def _vertex(scores: NDArray[np.float64]) -> float:
    before, at, after = scores.tolist()
    bend = 2 * at - before - after
    if bend <= 0:
        return float(np.sign(after - before))
    return float(min(max((after - before) / (2 * bend), -2), 2))
