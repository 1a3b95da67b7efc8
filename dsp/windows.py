"""Window functions by name, such as "hann" or "kaiser 6".

The processors apply a window across the band before the transform to range, and across a dwell
before the Doppler transform. Every window is symmetric and sums to one, so that a point target's
peak has the same height under any window.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from .errors import RadarInputError

# These are the standard coefficients a[k] of the windows Σ a[k]·cos(k·x), with x from -π to π.
# Computing the common windows here spares the second that importing scipy.signal takes.
_COSINES = {
    "rectangular": (1.0,),
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
}
_ALIASES = {"hanning": "hann", "blackman-harris": "blackmanharris"} | dict.fromkeys(
    ("rect", "boxcar", "uniform", "none"), "rectangular"
)
# Each of these windows takes one number: here are its meaning, and its lowest and highest values.
# A Taylor window must beat the 13.3 dB sidelobes of no window. SciPy advises against a Chebyshev
# window under 45 dB. The upper limits on beta and on the sidelobe levels are chosen ones.
_PARAMETERS = {
    "kaiser": ("beta", 0.0, 50.0),
    "tukey": ("tapered share", 0.0, 1.0),
    "taylor": ("sidelobe level in dB", 14.0, 80.0),
    "chebyshev": ("sidelobe level in dB", 45.0, 150.0),
}
_SHORTEST_TAPERED = 3  # a window of one or two points has only its ends, which may be zero


def make_window(window: str, length: int) -> NDArray[np.float64]:
    """Return the named window as ``[length]``. It is read-only, and sums to one."""
    if not isinstance(window, str):
        raise RadarInputError(f'window must be a name such as "hann" or "kaiser 6", not {window!r}')
    return _normalised_window(window, length)


@functools.lru_cache(maxsize=32)
def _normalised_window(window: str, length: int) -> NDArray[np.float64]:
    values = _window_shape(window, length)
    if length < _SHORTEST_TAPERED:
        values = np.ones(length)
    values /= values.sum()
    values.flags.writeable = False
    return values


def _window_shape(window: str, length: int) -> NDArray[np.float64]:
    """Parse a window's name, and return the window at any scale."""
    name, *words = window.lower().split() or [""]
    name = _ALIASES.get(name, name)
    if name in _COSINES and not words:
        angle = np.linspace(-np.pi, np.pi, length)
        terms = [a * np.cos(k * angle) for k, a in enumerate(_COSINES[name])]
        return np.asarray(np.sum(terms, axis=0))
    if name not in _PARAMETERS:
        known = ", ".join([*_COSINES, *(f"{name} N" for name in _PARAMETERS)])
        raise RadarInputError(f"unknown window {window!r}: use one of {known}")
    meaning, low, high = _PARAMETERS[name]
    try:
        (value,) = map(float, words)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise RadarInputError(
            f"window {window!r} needs one number after its name: the {meaning}, {low:g} to {high:g}"
        )
    return _parametric_shape(name, value, length)


def _parametric_shape(name: str, value: float, length: int) -> NDArray[np.float64]:
    """Return one of the windows in ``_PARAMETERS``, whose number is ``value``."""
    if name == "kaiser":
        return np.asarray(np.kaiser(length, value), np.float64)
    from scipy.signal import windows

    if name == "tukey":
        return np.asarray(windows.tukey(length, value))
    if name == "chebyshev":
        return np.asarray(windows.chebwin(length, value))
    # Taylor's rule gives the fewest equal sidelobes that reach the level asked for: 2A² + 1/2.
    taylor_a = math.acosh(10 ** (value / 20)) / math.pi
    return np.asarray(windows.taylor(length, math.ceil(2 * taylor_a**2 + 0.5), round(value)))
