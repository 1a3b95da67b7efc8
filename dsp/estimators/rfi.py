"""Bursts of interference, told from the scene by how far they spread in range.

Compression gathers an echo into a few cells, and smears whatever the radar did not send. So a
burst raises neighbouring *bands* of cells in a few looks, and a passing target raises one place.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..kernels.history import append_rows
from ..kernels.jit import brief_kernel, kernel, step

Floats = NDArray[np.float32]
Marks = NDArray[np.bool_]

UNHELD = -1.0
_MOST_COMPARED = 16
# A strong target lifts the noise everywhere, by less than this share of its own power.
_LEAST_SHARE = 0.05


@step
def _order(low: Floats, high: Floats) -> None:
    for i in range(len(low)):
        a, b = low[i], high[i]
        low[i], high[i] = (a if a < b else b), (b if a < b else a)


@kernel
def typical(power: Floats, used: NDArray[np.int64]) -> Floats:
    """``[1, element, band]``: the median of ``power[look]`` over some of the ``used`` looks."""
    count, size = min(len(used), _MOST_COMPARED), power.shape[1] * power.shape[2]
    rows, flat = np.empty((count, size), np.float32), power.reshape(-1, size)
    for row in range(count):
        source = flat[used[row * len(used) // count]]
        for i in range(size):
            rows[row, i] = source[i]
    for done in range(count - (count - 1) // 2):
        for row in range(count - 1 - done):
            _order(rows[row], rows[row + 1])
    median: Floats = rows[(count - 1) // 2]
    return median.reshape(1, power.shape[1], power.shape[2])


@step
def _insert(values: Floats, least: Floats, second: Floats) -> None:
    for i in range(len(values)):
        value = values[i] if values[i] < second[i] else second[i]  # which passes over a NaN
        a = least[i]
        least[i], second[i] = (a if a < value else value), (value if a < value else a)


@step
def _most_raised(power: Floats, limit: Floats) -> int:
    most = 0
    for e in range(len(power)):
        count, own, highest = 0, power[e], limit[e]
        for band in range(len(own)):
            count += own[band] > highest[band]
        most = max(most, count)
    return most


@brief_kernel
def suspects(
    held: Floats, power: Floats, rise: np.float32, fewest: int
) -> tuple[NDArray[np.int64], Floats]:
    """The looks that pass their limit in ``fewest`` bands of an element, and those limits.

    A limit is ``rise`` times the second lowest ``power`` of the ``len(held)`` looks before. So
    ``held`` is those before the first, or ``UNHELD``; it moves on to those that end ``power``.
    """
    (history, elements, bands), looks = held.shape, len(power)
    old, new = held.reshape(history, -1), power.reshape(looks, elements * bands)
    limits, least = np.empty(power.shape, np.float32), np.empty(elements * bands, np.float32)
    found, count = np.empty(looks, np.int64), 0
    for look in range(looks):
        if old[min(look, history - 1), 0] == UNHELD and look < history:
            continue
        second = limits[count].reshape(-1)
        for i in range(len(least)):
            least[i] = second[i] = np.inf
        for k in range(look - history, look):
            _insert(new[k] if k >= 0 else old[history + k], least, second)
        for i in range(len(second)):
            second[i] *= rise
        if _most_raised(power[look], limits[count]) >= fewest:
            found[count], count = look, count + 1
    append_rows(old, new)
    return found[:count], limits[:count]


@step
def _spreads(
    power: Floats, raised: Marks, edges: NDArray[np.int64], width: float, leak: float
) -> bool:
    """Whether ``power[element, cell]`` fills ``width`` cells of a run of ``raised`` bands.

    The window's sidelobes do too, so the run must hold more than ``leak`` of all the power.
    """
    whole = 0.0
    for e in range(len(power)):
        up = False
        for band in range(len(edges) - 1):
            up |= raised[e, band]
        for c in range(power.shape[1] if up else 0):
            whole += power[e, c]
    everything = widest = total = squares = 0.0
    run = 0
    for band in range(len(edges)):
        up = False
        for e in range(len(power) if band < len(edges) - 1 else 0):
            up |= raised[e, band]
        if not up:
            if run > 1 and total * total > width * squares:
                widest = max(widest, total)
            everything, total, squares, run = everything + total, 0.0, 0.0, 0
            continue
        run += 1
        for c in range(edges[band], edges[band + 1]):
            cell = 0.0
            for e in range(len(power)):
                cell += power[e, c] if raised[e, band] else 0.0
            total, squares = total + cell, squares + cell * cell
    return widest > max(_LEAST_SHARE * everything, leak * whole)


@kernel
def find(
    looks: Floats,
    weight: Floats,
    edges: NDArray[np.int64],
    power: Floats,
    limit: Floats,
    width: float,
    leak: float,
    fewest: int,
) -> Marks:
    """``[look]``: whose ``power`` passes ``limit[1 or look]`` in ``fewest`` bands, and spreads."""
    _, elements, bands = limit.shape
    found, raised = np.zeros(len(looks), np.bool_), np.empty((elements, bands), np.bool_)
    cells = np.empty((elements, looks.shape[2] // 2), np.float32)
    for look in range(len(looks)):
        own = limit[min(look, len(limit) - 1)]
        if _most_raised(power[look], own) >= fewest:
            for e in range(elements):
                for band in range(bands):
                    raised[e, band] = power[look, e, band] > own[e, band]
            for e in range(elements):
                row = looks[look, e]
                for c in range(cells.shape[1]):
                    cells[e, c] = (row[2 * c] ** 2 + row[2 * c + 1] ** 2) * weight[2 * c]
            found[look] = _spreads(cells, raised, edges, width, leak)
    return found
