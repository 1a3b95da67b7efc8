"""How much an echo's power scatters from look to look, and so how well its mean is known.

A steady echo's power scatters only as its noise explains, even if its phase turns. Whatever is left
is fading. For ``n`` powers, let ``v`` be their variance and ``d`` half the mean square of the steps
between neighbours. The fading's variance ``f`` is ``v`` less the noise's share. Its correlation
from one look to the next is ``r = (v − d) / f``, and is taken to decay geometrically. Fading then
gives the mean the variance ``f (1 + r) / (1 − r) / n``.

The result is stated as the number of independent Rayleigh looks that would scatter as much, which
is what :mod:`.power_interval` takes. Fading that is slower than all the looks together is not seen.

:func:`mostly_still` asks the opposite question: whether cells change by less than noise would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import brief_kernel, inline, kernel

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
State = tuple[float, float, float, float]

# The planes of sums: of the powers, of their squares and of their squared steps, and the last one.
_TOTAL, _SQUARES, _STEPS, _LAST = range(4)
_LOOKS_AT_ONCE = 4  # as many as the kernel for fields is written for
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
    def empty(cls, values: int) -> PowerScatter:
        """Return the sums over no looks, for so many values."""
        return cls(0, np.zeros((_LAST + 1, values)))

    @classmethod
    def of(cls, powers: NDArray[Any]) -> PowerScatter:
        """Return the sums over ``powers[look, ...]``."""
        scatter = cls.empty(powers[0].size)
        scatter.add(powers)
        return scatter

    def add(self, powers: NDArray[Any]) -> None:
        """Add ``powers[look, ...]``, which follow the looks so far."""
        flat = np.ascontiguousarray(powers, np.float64).reshape(len(powers), -1)
        if not self.looks:
            self.sums[_LAST] = flat[0]
        _add_powers(flat, self.sums)
        self.looks += len(flat)

    def add_fields(self, looks: NDArray[np.complex64], cells: slice) -> None:
        """As :meth:`add`, for the powers in some ``cells`` of ``looks[look, element, cell]``."""
        whole = len(looks) - len(looks) % _LOOKS_AT_ONCE
        if whole:
            parts = np.ascontiguousarray(looks[:whole]).view(np.float32)
            _add_fields(parts, cells.start, not self.looks, self.sums)
            self.looks += whole
        if whole < len(looks):
            self.add(np.abs(looks[whole:, :, cells]).astype(float) ** 2)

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


@inline
def _power(parts: Floats, cell: int) -> float:
    return float(np.float64(parts[2 * cell]) ** 2 + np.float64(parts[2 * cell + 1]) ** 2)


@inline
def _with_power(state: State, power: float) -> State:
    """Return one value's four sums with one more power added."""
    total, squares, steps, last = state
    return total + power, squares + power * power, steps + (power - last) ** 2, power


@kernel
def _add_powers(powers: Doubles, sums: Doubles) -> None:
    total, squares, steps, last = sums[_TOTAL], sums[_SQUARES], sums[_STEPS], sums[_LAST]
    for look in range(len(powers)):
        for k in range(len(total)):
            state = total[k], squares[k], steps[k], last[k]
            total[k], squares[k], steps[k], last[k] = _with_power(state, powers[look, k])


@kernel
def _add_fields(looks: Floats, first: int, is_empty: bool, sums: Doubles) -> None:
    """Add the powers of ``looks[look, element, 2 * cell]``, from the cell ``first`` on.

    The looks are taken four at a time, which saves most of the loads and stores of the sums.
    """
    cells = sums.shape[1] // 4
    for e in range(4):
        own, parts = slice(e * cells, (e + 1) * cells), slice(2 * first, None)
        total, squares = sums[_TOTAL][own], sums[_SQUARES][own]
        steps, last = sums[_STEPS][own], sums[_LAST][own]
        if is_empty:  # the first look has no step before it
            opening = looks[0, e][parts]
            for k in range(cells):
                last[k] = _power(opening, k)
        for at in range(0, len(looks), _LOOKS_AT_ONCE):
            a, b = looks[at, e][parts], looks[at + 1, e][parts]
            c, d = looks[at + 2, e][parts], looks[at + 3, e][parts]
            for k in range(cells):
                state = _with_power((total[k], squares[k], steps[k], last[k]), _power(a, k))
                state = _with_power(_with_power(state, _power(b, k)), _power(c, k))
                total[k], squares[k], steps[k], last[k] = _with_power(state, _power(d, k))


@kernel
def _independent_looks(sums: Doubles, looks: int, given: Doubles) -> Doubles:
    """Return ``[value]`` of looks. ``given[:, value]`` holds the noise and its samples."""
    if looks < 2:
        return np.full(sums.shape[1], np.inf)
    found = np.empty(sums.shape[1])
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


@brief_kernel
def mostly_still(
    looks: NDArray[np.complex64],
    before: NDArray[np.complex64],
    first_cells: NDArray[np.int64],
    cells: int,
    weight: Doubles,
    limit: Doubles,
) -> NDArray[np.int64]:
    """Return the looks in which an element changes by under ``limit[look, element]`` in most cells.

    The change is ``|x − y|² * weight[cell]`` between ``looks[look, element, cell]`` and the look
    before, which for the first is ``before[element, cell]``. So many ``cells`` are tested, from
    ``first_cells[look]`` on.
    """
    found, count = np.empty(len(looks), np.int64), 0
    for look in range(len(looks)):
        most = 0
        for e in range(4):
            now, earlier, still = looks[look, e], looks[look - 1, e] if look else before[e], 0
            for c in range(first_cells[look], first_cells[look] + cells):
                change = np.complex128(now[c] - earlier[c])
                still += (change.real**2 + change.imag**2) * weight[c] < limit[look, e]
            most = max(most, still)
        found[count] = look
        count += 2 * most > cells
    return found[:count]


@brief_kernel
def changes(
    looks: NDArray[np.complex64], before: NDArray[np.complex64], chosen: NDArray[np.int64]
) -> NDArray[np.complex64]:
    """Return each ``chosen`` one of ``looks[look, element, cell]`` less the look before it.

    The look before the first is ``before[element, cell]``.
    """
    found = np.empty((len(chosen), 4, looks.shape[2]), np.complex64)
    for row, look in enumerate(chosen):
        for e in range(4):
            now, earlier = looks[look, e], looks[look - 1, e] if look else before[e]
            change = found[row, e]
            for c in range(len(change)):
                change[c] = now[c] - earlier[c]
    return found
