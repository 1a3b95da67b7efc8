"""The phase that a moving echo turns by from frame to frame, for results that keep no sums."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels.history import HISTORY_FRAMES, append_rows
from ..kernels.jit import brief_kernel, subroutine

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

# A fading echo leaves so little unexplained in about one frame of 100,000.
_MOST_LEFT = 0.02


@subroutine
def _add_change(now: Floats, before: Floats, change: Floats) -> None:
    for i in range(len(change)):
        change[i] += (now[i] - before[i]) * (now[i] - before[i])


@subroutine
def _largest(bits: NDArray[np.int32]) -> int:
    """Positive floats are in the order of their bits, and integers vectorise."""
    top = bits[0]
    for i in range(len(bits)):
        top = max(top, bits[i])
    for i in range(len(bits)):
        if bits[i] == top:
            return i
    return 0


@brief_kernel
def steady_doppler_rad(
    before: Floats, have: int, frames: Floats, known: NDArray[np.bool_]
) -> Doubles:
    """``[frame]``: the turn in the cell that changes most, or 0 unless it is steady.

    ``before[HISTORY]`` ends with the ``have`` frames that lead up to ``frames``, and moves on.
    """
    found, change = np.zeros(len(frames)), np.empty(frames.shape[2], np.float32)
    for frame in range(max(HISTORY_FRAMES - have, 0), len(frames)):
        for i in range(len(change)):
            change[i] = 0
        earlier = frames[frame - 1] if frame else before[len(before) - 1]
        for e in range(4):
            if known[e]:
                _add_change(frames[frame, e], earlier[e], change)
        at = _largest(change.view(np.int32)) // 2 * 2
        lag, later_power, earlier_power = 0j, 0.0, 0.0
        for k in range(frame - HISTORY_FRAMES, frame):
            earlier = frames[k] if k >= 0 else before[len(before) + k]
            later = frames[k + 1] if k + 1 >= 0 else before[len(before) + k + 1]
            for e in range(4):
                if known[e]:
                    x = complex(float(later[e, at]), float(later[e, at + 1]))
                    y = complex(float(earlier[e, at]), float(earlier[e, at + 1]))
                    lag += x * y.conjugate()
                    later_power += x.real**2 + x.imag**2
                    earlier_power += y.real**2 + y.imag**2
        left = abs(1 - (lag.real**2 + lag.imag**2) / (later_power * earlier_power))
        turn = abs(math.atan2(lag.imag, lag.real))
        if left < _MOST_LEFT and turn > 5 * math.sqrt(left / (2 * HISTORY_FRAMES)):
            found[frame] = turn
    size = frames.shape[1] * frames.shape[2]
    append_rows(before.reshape(HISTORY_FRAMES, size), frames.reshape(len(frames), size))
    return found
