"""Windows by name. All are symmetric."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from .errors import RadarInputError

# The common ones are sums of cosines, which spares the second that importing scipy.signal takes.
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
_PARAMETERS = {
    "kaiser": ("beta", 0.0, 50.0),
    "tukey": ("tapered share", 0.0, 1.0),
    "taylor": ("sidelobe level in dB", 14.0, 80.0),
    "chebyshev": ("sidelobe level in dB", 45.0, 150.0),
}


def make_window(window: str, length: int) -> NDArray[np.float64]:
    """``[length]``, read-only and summing to one, from a name such as "hann" or "kaiser 6"."""
    if not isinstance(window, str):
        raise RadarInputError(f'window must be a name such as "hann" or "kaiser 6", not {window!r}')
    return _cached(window, length)


@functools.lru_cache(maxsize=32)
def _cached(window: str, length: int) -> NDArray[np.float64]:
    values = _shape(window, length)
    if length < 3:  # a taper would leave nothing
        values = np.ones(length)
    values /= values.sum()
    values.flags.writeable = False
    return values


def _shape(window: str, length: int) -> NDArray[np.float64]:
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
    if name == "kaiser":
        return np.asarray(np.kaiser(length, value), np.float64)
    from scipy.signal import windows

    if name == "tukey":
        return np.asarray(windows.tukey(length, value))
    if name == "chebyshev":
        return np.asarray(windows.chebwin(length, value))
    # Taylor's rule for the fewest level sidelobes that reach the level asked for.
    spread = math.acosh(10 ** (value / 20)) / math.pi
    return np.asarray(windows.taylor(length, math.ceil(2 * spread**2 + 0.5), round(value)))
