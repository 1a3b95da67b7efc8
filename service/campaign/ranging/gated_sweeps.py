"""What lies around an echo that is gated already: its leftover delays, and the clutter in its gate.

Stage 2 measures the clutter of matrices that were gated elsewhere. Stages 4 and 5 turn any step's
clutter into an error at each frequency.
"""

from __future__ import annotations

import numpy as np

from ....dsp.estimators.peaks import local_maxima
from ....dsp.windows import make_window
from ..model.measured import Complex, Floats, MeasuredStep
from ..model.step_report import TINY_POWER, decibels
from .axes import NEARBY_CELLS, SEARCH_WINDOW, Axes
from .peak_search import USUAL_GATE_CELLS, nearby_power

_PADDING = 16  # points to a cell, between which a parabola then places each peak
_OWN_DELAY_SHARE = 0.1  # of the strongest element's power; a weaker peak may be clutter's
_EVEN_STEPS = 0.01  # the share of a step by which a file's rounded frequencies may be off
_SEARCH_CELLS, _HANN_CELLS = 1.76, 1.5  # the noise bandwidths of those two windows
_PASSED_SHARE = 0.9  # of a gate's width: its tapers take the rest
_NOISE_ALLOWANCE = 2  # times the noise, since both it and the cells' power are rough estimates


def delay_phasors(matrices: Complex) -> Complex:
    """Return the phase that its own delay gives each element of ``matrices[frequency, ...]``.

    The frequencies are taken as evenly spaced. A weak element gets the strongest one's delay.
    """
    power = _profiles(matrices)
    places = np.array([next(iter(local_maxima(each)[1]), 0.0) for each in power.T])
    peaks = power.max(axis=0)
    places = np.where(peaks >= _OWN_DELAY_SHARE * peaks.max(), places, places[peaks.argmax()])
    turns = np.outer(np.arange(len(matrices)), places / len(power) - 0.5)
    return np.asarray(np.exp(-2j * np.pi * turns).reshape(matrices.shape))


def signal_to_clutter_db(matrices: Complex, frequency_hz: Floats) -> float | None:
    """Return a point's level over the cells around it, if its sweep is long and even enough."""
    steps_hz = np.diff(frequency_hz)
    if len(steps_hz) < 2 * NEARBY_CELLS or np.ptp(steps_hz) > _EVEN_STEPS * steps_hz.mean():
        return None
    power = _profiles(matrices / delay_phasors(matrices)).sum(axis=1)
    middle = len(power) // 2
    return decibels(power[middle] / max(nearby_power(power, middle, _PADDING), TINY_POWER))


def clutter_power(measured: MeasuredStep) -> float:
    """Return the power of the clutter in the cells around a target, as a share of the target's."""
    report = measured.report
    around = 0.0 if report.scr_db is None else 10 ** (-report.scr_db / 10)
    noise = 0.0 if report.snr_db is None else 10 ** (-report.snr_db / 10)
    return max(around - _NOISE_ALLOWANCE * noise, 0.0)


def passed_cells(measured: MeasuredStep, axes: Axes | None) -> float:
    """Return how many cells of clutter add to each frequency of a step's echo."""
    if len(measured.frequency_hz) == 1:
        return _HANN_CELLS
    gate_m = measured.step.gate_m
    return _PASSED_SHARE * (
        USUAL_GATE_CELLS if gate_m is None or axes is None else gate_m / axes.cell_m
    )


def clutter_variance(measured: MeasuredStep, axes: Axes | None) -> float:
    """Return the power that clutter adds at one frequency, as a share of the target's."""
    return clutter_power(measured) / _SEARCH_CELLS * passed_cells(measured, axes)


def worst_element_share(matrices: Complex) -> float:
    """Return the most that one element holds of the clutter, which lies mainly in co-pol."""
    return min(2 / int(np.isfinite(matrices[0]).sum()), 1.0)


def _profiles(matrices: Complex) -> Floats:
    """Return the power ``[delay, element]``, with no delay in the middle."""
    count = len(matrices)
    windowed = (
        np.nan_to_num(matrices).reshape(count, -1) * make_window(SEARCH_WINDOW, count)[:, None]
    )
    profiles = np.fft.ifft(windowed, _PADDING * count, axis=0)
    return np.asarray(np.square(np.abs(np.fft.fftshift(profiles, axes=0))))
