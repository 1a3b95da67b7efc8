"""The cubic of Fritsch and Butland (1984), which never overshoots its points.

SciPy has it as ``PchipInterpolator``, but importing that is a sixth of the service's start.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_Real = NDArray[np.float64]


def monotone_cubic(x: _Real, values: _Real, wanted: _Real) -> _Real:
    """``values[point, ...]`` at ``wanted``, for two or more rising ``x``."""
    trailing = (..., *(None,) * (values.ndim - 1))
    width = np.diff(x)[trailing]
    rise = np.diff(values, axis=0) / width
    slope = _slopes(width, rise)
    k = np.clip(x.searchsorted(wanted, "right") - 1, 0, len(x) - 2)
    offset = np.asarray(wanted - x[k])[trailing]
    share = offset / width[k]
    first, last = slope[k] - rise[k], slope[k + 1] - rise[k]
    return np.asarray(
        values[k] + offset * (rise[k] + (1 - share) * (first - share * (first + last)))
    )


def _slopes(width: _Real, rise: _Real) -> _Real:
    if len(rise) == 1:
        return np.concatenate([rise, rise])
    before, after = rise[:-1], rise[1:]
    near, far = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
    inner = np.zeros_like(before)  # flat at a turning point; else a weighted harmonic mean
    product = before * after
    np.divide((near + far) * product, near * after + far * before, out=inner, where=product > 0)
    return np.concatenate([_end(width, rise), inner, _end(width[::-1], rise[::-1])])


def _end(width: _Real, rise: _Real) -> _Real:
    slope = rise[0] + width[0] * (rise[0] - rise[1]) / (width[0] + width[1])
    return np.asarray(np.clip(slope, np.minimum(0, 3 * rise[0]), np.maximum(0, 3 * rise[0])))[None]
