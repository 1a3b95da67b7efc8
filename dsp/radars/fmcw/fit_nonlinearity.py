"""The bend of a sweep, from the phase of point targets along it.

An echo in cell ``k`` gains the phase ``2πk·Σ bend[i]·shape[i]``. Dispersion in the radar gives a
phase of the same form that does not grow with range, and a reflection ripples the amplitude too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...diagnostics import Diagnostic
from ...errors import RadarInputError
from ...estimators.noise_floor import floor_from_quantile
from ...windows import make_window
from ..self_calibration import InstrumentFit
from .description import FmcwDescription
from .sweep_nonlinearity import bend_shapes, check_bend

Real = NDArray[np.float64]

_TERMS = 5
_MOST_BEND = 0.08
_MOST_TRIALS = 128  # each side of zero, a radian apart
_SIGNIFICANT = 5.0  # standard errors
_HARMLESS_RAD = 0.05  # rms under the window, at the farthest cell: 0.01 dB
_OVER_RIPPLE = 1.25  # a reflection moves the phase no more than the amplitude
_HARMFUL_RAD = 0.05  # at the targets' range: 0.25 dB at five times that
_FLUTTER_CELLS = 8
_APART = 1.2  # the ratio of ranges that tells a bend from dispersion
_ONE_RANGE = (
    "The sweep's bend was found at one range, where dispersion in the radar looks the same. "
    "A test target at another range tells them apart."
)
_UNSETTLED = Diagnostic(
    "sweep_bend_uncertain",
    "The targets' echoes ripple in phase and in amplitude along the sweep, so a reflection beside "
    "them cannot be told from a bent sweep, which would lower distant echoes. Clear the targets' "
    "surroundings, or enter sweep_bend if it is known.",
)


class FocusedEcho(NamedTuple):
    """One element of one target."""

    cell: float
    phase_rad: Real
    """``[term]``, along shapes that are orthonormal under the window."""
    error_rad: Real
    """``[term]``: what noise and clutter do to that."""
    ripple: Real
    """The change of its amplitude along the sweep, as a share: a slope, then those shapes."""
    flutter: float
    """The rms of its quicker changes."""
    test: bool


def _basis(count: int) -> tuple[Real, Real, Real]:
    """The window; a constant, a slope and the shapes, orthonormal under it; and their factor."""
    along, window = np.arange(count) / count, make_window("hann", count)
    plain = np.column_stack([np.ones(count), along, bend_shapes(along, _TERMS)])
    factor = np.linalg.cholesky(plain.T @ (window[:, None] * plain)).T
    return window, plain @ np.linalg.inv(factor), np.asarray(factor, np.float64)


def focus(
    line: NDArray[np.complex128],
    response: NDArray[np.complex128],
    cell: float,
    near: NDArray[np.bool_],
    test: bool,
) -> FocusedEcho | None:
    """The phase that sharpens an echo of ``line[n]`` most. It was seen at about ``cell``.

    ``response[n]`` is the target's own, and ``near[cell]`` where it may lie. None if it is lost.
    """
    count = len(line)
    along, cells = np.arange(count) / count, np.flatnonzero(near)
    window, basis, factor = _basis(count)
    parabola, best = bend_shapes(along, 1)[:, 0], (0.0, 0.0, 0.0)
    most = min(int(2 * np.pi * cell * _MOST_BEND) + 1, _MOST_TRIALS)
    tapered = line / response * window
    for trial_rad in range(-most, most + 1):
        level = np.abs(np.fft.ifft(tapered * np.exp(-1j * trial_rad * parabola), 2 * count))
        # A bend of this size smears the echo over so many cells, and no more.
        reach = cells[np.abs(cells - cell) <= 4 + 2 * abs(trial_rad) / np.pi]
        if len(halves := np.concatenate([2 * reach, 2 * reach + 1])):
            peak = halves[level[halves].argmax()]
            best = max(best, (level[peak], peak / 2, trial_rad))
    if not best[0] > 0:
        return None
    terms = factor[:, 1] * -2 * np.pi * best[1] + factor[:, 2] * best[2]
    own = response
    for _ in range(30):
        flat = line / own * np.exp(-1j * (basis @ terms))
        flat /= flat @ window
        change = (flat * window) @ basis
        terms[1:] += change.imag[1:].clip(-0.3, 0.3)
        plain = np.linalg.solve(factor, terms)
        if not abs((cell := -plain[1] / (2 * np.pi)) - best[1]) < 4 + 0.1 * best[1]:
            return None
        if np.abs(change.imag[1:]).max() < 1e-6:
            break
        covered = along - bend_shapes(along, _TERMS) @ plain[2:] / (2 * np.pi * cell)
        own = np.interp(covered, along, response)
    # The same sums, taken a few cells away, show the noise and the clutter.
    rest = flat - basis @ change
    beside = np.fft.fft((rest * window)[:, None] * basis[:, 2:], axis=0)
    offsets = np.arange(min(6, count // 4), min(24, count // 2))
    power = floor_from_quantile(np.abs(beside[np.concatenate([offsets, -offsets])]) ** 2, axis=0)
    error_rad = np.sqrt(np.maximum(power, power.mean()) / 2 + 1e-12)
    if error_rad[0] > 0.2:
        return None
    quick = np.abs(np.fft.fft(rest.real * np.sqrt(window))[: _FLUTTER_CELLS + 1]) ** 2
    flutter = float(np.sqrt(2 * quick.sum() / count))
    return FocusedEcho(float(cell), terms[2:], error_rad, change.real[1:], flutter, test)


def fit_bend(radar: FmcwDescription, echoes: Sequence[FocusedEcho]) -> InstrumentFit:
    """The ``sweep_bend`` that the echoes show, if it is surely and usefully not the radar's."""
    if all(echo.test for echo in echoes):
        return InstrumentFit()
    count = radar.samples_per_sweep
    factor = _basis(count)[2][2:, 2:]
    given = np.zeros(max(_TERMS, len(radar.bend_terms)))
    given[: len(radar.bend_terms)] = radar.bend_terms
    turns = 2 * np.pi * np.array([echo.cell for echo in echoes])
    left = np.array([echo.phase_rad for echo in echoes]) - np.outer(turns, factor @ given[:_TERMS])
    errors = np.array([echo.error_rad for echo in echoes])
    own = np.array([not echo.test for echo in echoes])
    apart = turns.max() > _APART * turns.min()
    ripples = np.array([echo.ripple for echo in echoes])
    ripple = np.median(np.linalg.norm(ripples[own], axis=1))
    if apart:  # what is alike at both ranges is the radar's own response
        far = turns > np.sqrt(turns.min() * turns.max())
        ripple = min(ripple, np.linalg.norm(ripples[far].mean(0) - ripples[~far].mean(0)))
    ripple = np.hypot(ripple, np.median([echo.flutter for echo in echoes]))
    farthest = 2 * np.pi * count / (1 if radar.full_beat_band else 2)
    change, unsettled = np.zeros(_TERMS), False
    for term in range(_TERMS):
        phase, error = left[:, term], errors[:, term]
        (slope,), (doubt,) = _regress(turns[own, None], phase[own], error[own])
        if apart:
            both, doubts = _regress(np.column_stack([turns, np.ones(len(turns))]), phase, error)
            if abs(both[1]) > max(_SIGNIFICANT * doubts[1], _OVER_RIPPLE * ripple * _lever(turns)):
                slope, doubt = both[0], doubts[0]
        if abs(slope) > max(_SIGNIFICANT * doubt, _HARMLESS_RAD / farthest):
            there_rad = abs(slope) * turns[own].mean()
            if there_rad > _OVER_RIPPLE * ripple:
                change[term] = slope
            else:
                unsettled |= there_rad > _HARMFUL_RAD
    warnings = (_UNSETTLED,) * bool(unsettled)
    # The last terms are the least sure, and the window hides what they do to the sweep's ends.
    for kept in range(len(np.trim_zeros(change, "b")), 0, -1):
        total = given.copy()
        total[:kept] += np.linalg.solve(factor[:kept, :kept], change[:kept])
        bend = [float(f"{term:.6g}") for term in np.trim_zeros(total, "b")]
        with contextlib.suppress(RadarInputError):  # too strong a bend: try with fewer terms
            if check_bend(bend) != (radar.bend_terms or None):
                return InstrumentFit({"sweep_bend": bend}, warnings, () if apart else (_ONE_RANGE,))
    return InstrumentFit(warnings=warnings)


def _lever(turns: Real) -> float:
    """By how much an error at one range is magnified in a line's value at zero range."""
    return float(turns.max() / np.ptp(turns))


def _regress(design: Real, values: Real, errors: Real) -> tuple[Real, Real]:
    """Coefficients and standard errors, which are widened if the values scatter more."""
    weighted = design / errors[:, None]
    solver = np.linalg.pinv(weighted)
    found = solver @ (values / errors)
    spare = max(len(values) - design.shape[1], 1)
    excess = np.square(values / errors - weighted @ found).sum() / spare
    return found, np.linalg.norm(solver, axis=1) * np.sqrt(max(excess, 1))
