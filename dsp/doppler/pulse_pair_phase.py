"""The test for a moving echo in single frames, by the pulse-pair phase.

Outside Doppler mode, motion puts a false phase between the elements, so the service flags the
frames in which it happens. For each frame, this module takes the cell that changed most since the
frame before. It then correlates that cell's elements over the last ``n`` pairs of neighbouring
frames::

    ρ = Σ x[m]·conj(x[m − 1]) / √(Σ|x[m]|² · Σ|x[m − 1]|²)

The echo moves steadily if ``|ρ|`` is nearly one. Its phase advance for each frame is then
``arg ρ``, with a variance of about ``(1 − |ρ|²) / 2n``. Products that sum moments over their looks
use :func:`..estimators.moments.fastest_doppler_rad` instead.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..estimators.moments import DOPPLER_SIGMAS
from ..kernels.history import HISTORY_FRAMES, append_rows
from ..kernels.jit import brief_kernel, subroutine

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

# An echo is steady if 1 − |ρ|² is under this. Over four pairs, a fading echo does that with a
# probability under 0.02³, which is about one frame in 100,000.
_MOST_UNEXPLAINED = 0.02


@subroutine
def _add_change(now: Floats, before: Floats, change: Floats) -> None:
    for i in range(len(change)):
        change[i] += (now[i] - before[i]) * (now[i] - before[i])


@subroutine
def _argmax(bits: NDArray[np.int32]) -> int:
    """Return the index of the largest positive float, given as bits, since integers vectorise."""
    top = bits[0]
    for i in range(len(bits)):
        top = max(top, bits[i])
    for i in range(len(bits)):
        if bits[i] == top:
            return i
    return 0


@subroutine
def _steady_phase(
    before: Floats, frames: Floats, frame: int, at: int, known: NDArray[np.bool_]
) -> float:
    """Return ``|arg ρ|`` of the cell whose real part is at ``at``, or 0 unless it is steady."""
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
    unexplained = abs(1 - (lag.real**2 + lag.imag**2) / (later_power * earlier_power))
    phase_rad = abs(math.atan2(lag.imag, lag.real))
    error_rad = math.sqrt(unexplained / (2 * HISTORY_FRAMES))
    is_steady = unexplained < _MOST_UNEXPLAINED and phase_rad > DOPPLER_SIGMAS * error_rad
    return phase_rad if is_steady else 0.0


@brief_kernel
def steady_doppler_rad(
    before: Floats, remembered: int, frames: Floats, known: NDArray[np.bool_]
) -> Doubles:
    """Return ``[frame]``: the size of the phase advance, or 0 where nothing moves steadily.

    ``frames`` is ``[frame, element, 2 * cell]``, of which the ``known`` elements count. The history
    ``before`` ends with the ``remembered`` frames that lead up to them, and is updated here. A
    frame with too few frames before it gets 0.
    """
    found, change = np.zeros(len(frames)), np.empty(frames.shape[2], np.float32)
    for frame in range(max(HISTORY_FRAMES - remembered, 0), len(frames)):
        for i in range(len(change)):
            change[i] = 0
        earlier = frames[frame - 1] if frame else before[len(before) - 1]
        for e in range(4):
            if known[e]:
                _add_change(frames[frame, e], earlier[e], change)
        cell = _argmax(change.view(np.int32)) // 2
        found[frame] = _steady_phase(before, frames, frame, 2 * cell, known)
    size = frames.shape[1] * frames.shape[2]
    append_rows(before.reshape(HISTORY_FRAMES, size), frames.reshape(len(frames), size))
    return found
