"""How much an echo's power scatters from look to look, and so how well its mean is known.

A steady echo's power scatters only as its noise explains, even if its phase turns. Whatever is left
is fading. For ``n`` powers, let ``v`` be their variance and ``d`` half the mean square of the steps
between neighbours. The fading's variance ``f`` is ``v`` less the noise's share. Its correlation
from one look to the next is ``r = (v − d) / f``, and is taken to decay geometrically. Fading then
gives the mean the variance ``f (1 + r) / (1 − r) / n``.

The result is stated as the number of independent Rayleigh looks that would scatter as much, which
is what :mod:`.power_interval` takes. Fading that is slower than all the looks together is not seen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]

# The planes of sums: of the powers, of their squares and of their squared steps, and the last one.
_TOTAL, _SQUARES, _STEPS, _LAST = range(4)
# A variance that was estimated from few independent looks is often too low, and so is their
# correlation. With ``k`` looks alike, the variance is raised by this times ``k^1.5 / (n - 1)``.
# The form and the value are chosen by trial, so that Rayleigh fading is held about 95 times in 100.
_FEW_LOOKS_ALLOWANCE = 4.0


@dataclass(eq=False)
class PowerScatter:
    """Sums over the powers of some looks, in the order of their times."""

    looks: int
    sums: Doubles
    """``[plane, value]``. A *value* is one element at one place."""

    @classmethod
    def of(cls, powers: NDArray[Any]) -> PowerScatter:
        """Return the sums over ``powers[look, ...]``."""
        scatter = cls(0, np.zeros((_LAST + 1, powers[0].size)))
        scatter.add(powers)
        return scatter

    def add(self, powers: NDArray[Any]) -> None:
        """Add ``powers[look, ...]``, which follow the looks so far."""
        flat = np.ascontiguousarray(powers, np.float32).reshape(len(powers), -1)
        if not self.looks:
            self.sums[_LAST] = flat[0]
        _add_powers(flat, self.sums)
        self.looks += len(flat)

    def __add__(self, other: PowerScatter) -> PowerScatter:
        sums = self.sums + other.sums
        sums[_LAST] = other.sums[_LAST]
        return PowerScatter(self.looks + other.looks, sums)

    def independent_looks(self, noise: NDArray[Any], samples: Any = 1.0) -> Doubles:
        """Return the independent looks at each value's echo: at least 1, and infinite if steady.

        ``noise`` is the noise in each power, in the shape of one look and of the result. Each power
        holds so many independent ``samples`` of that noise.
        """
        given = np.empty((2, *noise.shape))
        given[0], given[1] = noise, samples
        return _independent_looks(self.sums, self.looks, given.reshape(2, -1)).reshape(noise.shape)


@kernel
def look_powers(looks: Floats, chosen: NDArray[np.int64], first: int, cells: int) -> Floats:
    """Return ``[chosen look, element, cell]``: the powers of ``looks[look, element, 2 * cell]``."""
    powers = np.empty((len(chosen), 4, cells), np.float32)
    for index in range(len(chosen)):
        for e in range(4):
            parts, out = looks[chosen[index], e, 2 * first :], powers[index, e]
            for c in range(cells):
                out[c] = parts[2 * c] * parts[2 * c] + parts[2 * c + 1] * parts[2 * c + 1]
    return powers


@kernel
def _add_powers(powers: Floats, sums: Doubles) -> None:
    total, squares, steps, last = sums[_TOTAL], sums[_SQUARES], sums[_STEPS], sums[_LAST]
    for look in range(len(powers)):
        row = powers[look]
        for k in range(len(row)):
            power = np.float64(row[k])
            total[k] += power
            squares[k] += power * power
            steps[k] += (power - last[k]) ** 2
            last[k] = power


@kernel
def _independent_looks(sums: Doubles, looks: int, given: Doubles) -> Doubles:
    """Return ``[value]`` of looks. ``given[:, value]`` holds the noise and its samples."""
    found = np.full(sums.shape[1], np.inf)
    if looks < 2:
        return found
    share, per_step, chance = 1 / looks, 1 / (looks - 1), 1 / math.sqrt(looks)
    for k in range(len(found)):
        mean, noise = sums[_TOTAL, k] * share, given[0, k]
        signal = max(mean - noise, 0.0)
        variance = (sums[_SQUARES, k] - looks * mean * mean) * per_step
        stepping = sums[_STEPS, k] * per_step / 2
        of_noise = (2 * signal + noise) * noise / given[1, k]
        # The fast part is never taken to be under its own standard error. Otherwise the noise on a
        # steady echo could pass for very slow fading.
        slow, fast = variance - stepping, max(stepping - of_noise, chance * of_noise)
        alike = min(1 + 2 * slow / fast, looks) if slow > 0 else 1.0  # this is (1 + r) / (1 − r)
        caution = 1 + _FEW_LOOKS_ALLOWANCE * alike * math.sqrt(alike) * per_step
        of_mean = (variance - of_noise) * alike * share * caution
        # Under the noise, a chance excess would seem to be very deep fading. There the echo is
        # taken to fade no more deeply than Rayleigh's law allows.
        least = 1.0 if signal > noise else looks / alike
        found[k] = max(signal * signal / of_mean, least) if of_mean > 0 else np.inf
    return found
