"""Sums over looks that show how each cell's echo fades: the compiled half of ``multilook.fading``.

A *field* is the complex value of one element in one cell. With ``x`` for a field in one look, and
``y`` for the same field in the look before, the sums are ``[sum, element, cell]`` of::

    POWER       Σ |x|²
    CHANGE      Σ |x − y|² / 2
    LAG         Σ x·conj(y), as a real and an imaginary part
    FIELD       Σ x, as a real and an imaginary part
    LOG_POWER   Σ log₂ |x|²
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .jit import brief_kernel, subroutine, summing_subroutine

Floats = NDArray[np.float32]

POWER, CHANGE, LAG, FIELD, LOG_POWER, SUMS = 0, 1, 2, 4, 6, 7
"""The place of each sum, and the number of places."""
BRIGHTEST, MEMORIES = 2, 3
"""The memory holds the two parts of the last look's fields, and then each field's highest power."""
MEAN_OVER_GEOMETRIC_MEAN = 2
"""A Rayleigh-fading power's mean is up to 1.78 times its geometric mean, and this covers that."""

# The bits of a float, read as an integer, rise by 2²³ in each octave from an offset of 127 octaves.
# They fall short of the logarithm by 0.057 octave on average, and are then right to 0.17 dB.
_OCTAVES_PER_BIT = np.float32(2.0**-23)
_OCTAVE_OFFSET = np.float32(127 - 0.057)
_HALF = np.float32(0.5)
_TINY = 1e-300  # keeps the logarithm of an empty look finite


@summing_subroutine
def _overlap(fields: Floats, memory: Floats, weight: Floats) -> complex:
    """Return the weighted product of one look's fields with the conjugates of the last look's."""
    real = imag = np.float32(0)
    for e in range(fields.shape[1]):
        for c in range(fields.shape[2]):
            x, y = fields[0, e, c] * weight[c], fields[1, e, c] * weight[c]
            real += x * memory[0, e, c] + y * memory[1, e, c]
            imag += y * memory[0, e, c] - x * memory[1, e, c]
    return complex(real, imag)


@subroutine
def _turn_back(fields: Floats, overlap: complex) -> None:
    """Take the phase of ``overlap`` out of ``fields[part, element, cell]``."""
    if overlap == 0:
        return
    cos, sin = np.float32(overlap.real / abs(overlap)), np.float32(overlap.imag / abs(overlap))
    for e in range(fields.shape[1]):
        for c in range(fields.shape[2]):
            x, y = fields[0, e, c], fields[1, e, c]
            fields[0, e, c], fields[1, e, c] = x * cos + y * sin, y * cos - x * sin


@subroutine
def _add_pair(fields: Floats, memory: Floats, sums: Floats) -> None:
    """Add the sums that compare a look with the one before. All arrays are ``[part, field]``."""
    for k in range(fields.shape[1]):
        x, y, old_x, old_y = fields[0, k], fields[1, k], memory[0, k], memory[1, k]
        sums[CHANGE, k] += _HALF * ((x - old_x) * (x - old_x) + (y - old_y) * (y - old_y))
        sums[LAG, k] += x * old_x + y * old_y
        sums[LAG + 1, k] += y * old_x - x * old_y


@subroutine
def _add_look(fields: Floats, memory: Floats, sums: Floats, power: Floats) -> None:
    """Add the sums of one look alone, remember the look, and give each field's ``power``."""
    for k in range(len(power)):
        power[k] = fields[0, k] * fields[0, k] + fields[1, k] * fields[1, k]
    for part in range(2):
        for k in range(len(power)):
            sums[FIELD + part, k] += fields[part, k]
            memory[part, k] = fields[part, k]
    for k in range(len(power)):
        bits = np.float32(np.float32(power[k]).view(np.int32))
        sums[POWER, k] += power[k]
        sums[LOG_POWER, k] += bits * _OCTAVES_PER_BIT - _OCTAVE_OFFSET
        memory[BRIGHTEST, k] = max(memory[BRIGHTEST, k], power[k])


@summing_subroutine
def _total_and_centre(power: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted sum of ``power[element, cell]``, and the cell at its centroid."""
    total = moment = np.float32(0)
    for e in range(power.shape[0]):
        for c in range(power.shape[1]):
            total += power[e, c] * weight[c]
            moment += power[e, c] * weight[c] * np.float32(np.int32(c))
    return float(total), float(moment / total)


@brief_kernel
def sum_fading(
    values: Floats,
    looks: NDArray[np.int64],
    elements: NDArray[np.int64],
    first: int,
    weight: Floats,
    memory: Floats,
    follows: bool,
    align: bool,
) -> tuple[Floats, NDArray[np.float64]]:
    """Return the sums over some looks, and ``[(weighted total power, its centre), look]``.

    Args:
        values: ``[look, element, 2 * cell]``, with real and imaginary parts in turn.
        looks: The looks to add.
        elements: The elements to sum.
        first: The first cell to sum.
        weight: ``[cell]``: the weight in a look's total power of each cell from ``first`` on.
        memory: ``[MEMORIES, element, cell]``, which is brought up to date.
        follows: Whether the memory holds a look.
        align: Whether to turn each look's phase to meet that of the look before.
    """
    count, cells = len(elements), len(weight)
    sums = np.zeros((SUMS, count, cells), np.float32)
    fields, power = np.empty((2, count, cells), np.float32), np.empty((count, cells), np.float32)
    flat = fields.reshape(2, -1), memory.reshape(MEMORIES, -1), sums.reshape(SUMS, -1)
    totals = np.empty((2, len(looks)))
    for place, look in enumerate(looks):
        for e in range(count):
            row = values[look, elements[e], 2 * first :]
            for c in range(cells):
                fields[0, e, c], fields[1, e, c] = row[2 * c], row[2 * c + 1]
        if follows or place:
            if align:
                _turn_back(fields, _overlap(fields, memory, weight))
            _add_pair(flat[0], flat[1], flat[2])
        _add_look(flat[0], flat[1], flat[2], power.reshape(-1))
        totals[0, place], totals[1, place] = _total_and_centre(power, weight)
    return sums, totals


@brief_kernel
def sum_logarithms(powers: NDArray[np.float64]) -> float:
    """Return the sum of the natural logarithms of some looks' powers."""
    total = 0.0
    for power in powers:
        total += np.log(power + _TINY)
    return total


@brief_kernel
def divide_power(
    sums: NDArray[np.float64], looks: int, pairs: int, power: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return ``[part, cell]``: the parts of ``power[cell]``, in the shares that the sums show.

    The parts are the power of the mean field, the two parts of the lag product, the power that
    the look before does not predict, the change, and as much of the power as the geometric mean
    bears out. The sums are over so many ``looks``, of which ``pairs`` had one before them.
    """
    parts, per_pair = np.zeros((6, len(power))), looks / max(pairs, 1)
    for c in range(len(power)):
        total = steady = real = imag = change = usual = 0.0
        for e in range(sums.shape[1]):
            total, change = total + sums[POWER, e, c], change + sums[CHANGE, e, c]
            real, imag = real + sums[LAG, e, c], imag + sums[LAG + 1, e, c]
            steady += sums[FIELD, e, c] ** 2 + sums[FIELD + 1, e, c] ** 2
            usual += np.exp2(np.float32(sums[LOG_POWER, e, c] / looks))
        if total > 0:
            scale = power[c] / total
            real, imag, change = (
                (scale * per_pair) * real,
                (scale * per_pair) * imag,
                (scale * per_pair) * change,
            )
            parts[0, c], parts[1, c], parts[2, c] = scale * steady / looks, real, imag
            parts[3, c], parts[4, c] = change + real - math.sqrt(real**2 + imag**2), change
            parts[5, c] = min(power[c], scale * looks * usual * MEAN_OVER_GEOMETRIC_MEAN)
    return parts


@brief_kernel
def has_outlying_field(
    sums: NDArray[np.float64],
    memory: Floats,
    weight: Floats,
    span: tuple[int, int],
    looks: int,
    ratio: float,
    share: float,
) -> bool:
    """Return whether a field's highest power was over ``ratio`` times its geometric mean.

    Only the cells of the ``span`` count, and only a power that holds this ``share`` of what its
    element usually has there in all the ``looks``. Each cell's power is taken times its ``weight``.
    """
    for e in range(sums.shape[1]):
        total = outlier = 0.0
        for c in range(span[0], span[1]):
            usual = np.exp2(sums[LOG_POWER, e, c] / looks) * weight[c]
            peak = memory[BRIGHTEST, e, c] * weight[c]
            total += usual
            if peak > ratio * usual:
                outlier = max(outlier, peak)
        if outlier > share * looks * total:
            return True
    return False
