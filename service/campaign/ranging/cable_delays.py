"""Estimating the delays of unequal cables, which put each element of an echo at its own range.

Every scatterer is shifted alike, so each pair of peaks in two elements is an observation of the
delays. Clutter pairs peaks wrongly too, so the estimate is the one that most observations agree
with, refined by least squares. Stages 1 and 2 estimate from one step, and stage 3 from all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ....dsp.capabilities import capabilities_of
from ....dsp.diagnostics import Diagnostic
from ....dsp.estimators.peaks import local_maxima
from ..model.measured import Floats
from ..model.step_report import TINY_POWER
from .axes import SEARCH_WINDOW, Axes
from .peak_search import FARTHEST_MISS_M, PeakSearch, nearby_power

SignalPath = tuple[float, ...]
"""How many times an element has the receive delay and the transmit delay."""

NEGLIGIBLE_CELLS = 0.03
"""A shift this small turns the band's ends by only 5°, so it is not worth gating again for."""

_M_PER_NS = speed_of_light / 2e9  # the range that a nanosecond of delay appears as
_LONGEST_M = 100 * _M_PER_NS  # a chosen limit: longer delays would let more clutter pair up
_PADDING = 4  # points to a cell, between which a parabola then places each peak
_CLEAR = 20.0  # of the cells around, in power: no speckle or noise peaks so high
_SURFACE_CELLS = 0.12  # a few frames of speckle show no smaller delay
# Chosen limits on the work: the peaks of each element, how faint they may be beside the strongest
# (in power), and the observations from which candidates are made.
_MOST_PEAKS = 6
_FAINTEST = 1e-5
_MOST_TRIED = 24
# Chosen tie-breaks: equal cables win unless other delays score 5 % more, and of delays that fit
# alike, the shortest win.
_EQUAL_CABLES_BONUS = 1.05
_LENGTH_PENALTY = 0.01
_STRONG_WEIGHT = 0.5  # both peaks are within about 6 dB of the target's strongest element
_AGREES = 0.5  # the agreement of a lag that is 0.83 cells off; only closer ones refine the delays
_LEAST_INCOHERENCE = 1e-3  # bounds the weight of two elements that correlate almost perfectly
# A combination of the two delays is left alone if the observations show it less well than this
# chosen share of the best combination.
_LEAST_SINGULAR_VALUE = 1e-4


class CableDelays(NamedTuple):
    """How much farther the v channels put an echo than the h channels do."""

    receive_m: float = 0.0
    transmit_m: float = 0.0

    @classmethod
    def from_ns(cls, delays_ns: tuple[float, float] | None) -> CableDelays:
        return cls(*(_M_PER_NS * each for each in delays_ns or ()))

    @property
    def ns(self) -> tuple[float, float]:
        return self.receive_m / _M_PER_NS, self.transmit_m / _M_PER_NS

    def shifts_m(self, axes: Axes) -> Floats:
        """Return the shift of each element or field, from the first that the radar measures."""
        return np.asarray(_paths(axes) @ self)

    def is_near(self, other: CableDelays, axes: Axes) -> bool:
        """Return whether the two shift every measured element alike, to a negligible error."""
        change_m = (self.shifts_m(axes) - other.shifts_m(axes))[axes.measured]
        return bool(np.abs(change_m).max() < NEGLIGIBLE_CELLS * axes.cell_m)


class DelayObservation(NamedTuple):
    """An echo lies ``lag_m`` farther in the second of two elements than in the first."""

    paths: tuple[SignalPath, SignalPath]
    lag_m: float
    weight: float
    """How much the observation counts in choosing among candidates, from 0 to 1."""
    precision: float
    """How much the observation counts in the least-squares fit."""

    @property
    def equation(self) -> tuple[float, float, float]:
        """``a``, ``b`` and ``c`` in ``a·receive_m + b·transmit_m = c``."""
        one, other = self.paths
        return other[0] - one[0], other[1] - one[1], self.lag_m


class _ElementPeak(NamedTuple):
    path: SignalPath
    place: float
    power: float


def observe_point_delays(search: PeakSearch, spectra: NDArray[Any]) -> list[DelayObservation]:
    """Pair the point echoes in ``spectra[row, ...]`` that lie near where the step looks."""
    peaks, top = _element_peaks(search, spectra)
    # The weight is the geometric mean of the two amplitudes. The precision is the inverse of the
    # sum of the two places' variances, each of which goes as 1 over the peak's power.
    return [
        DelayObservation(
            (one, other),
            (there - here) * search.axes.cell_m / _PADDING,
            (a / top * b / top) ** 0.25,
            a / top * b / (a + b),
        )
        for (one, here, a), (other, there, b) in itertools.combinations(peaks, 2)
        if one != other
    ]


def estimate_surface_delays(search: PeakSearch, spectra: NDArray[Any]) -> CableDelays:
    """Return the cable delays that a surface shows, by cross-correlating its elements.

    Speckle has no peaks to pair, but it repeats from one element to another.
    """
    axes, bins = search.axes, spectra.shape[1]
    region = search.allowed(axes.range_m, more_m=2 * _LONGEST_M)
    cells = axes.profiles(spectra, SEARCH_WINDOW) * region[:, None, None]
    kept = np.fft.fft(cells, bins, axis=1)
    lags = np.fft.fftshift(np.fft.fftfreq(bins * _PADDING, 1 / bins))
    observations = []
    for (one, a), (other, b) in itertools.combinations(_elements_by_path(axes).items(), 2):
        first, second = kept[..., a][..., 0], kept[..., b][..., 0]
        scale = np.linalg.norm(first) * np.linalg.norm(second) + 1e-30
        cross = np.fft.ifft((first.conj() * second).sum(axis=0), len(lags), norm="forward")
        coherence = np.square(np.abs(np.fft.fftshift(cross / scale)), dtype=np.float64) + TINY_POWER
        for place, share in _clear_peaks(coherence, np.ones(len(lags), bool))[:1]:
            lag_m = (lags[0] + place / _PADDING) * axes.cell_m
            precision = share / max(1 - share, _LEAST_INCOHERENCE)
            observations.append(DelayObservation((one, other), lag_m, share**0.5, precision))
    delays = estimate_cable_delays(observations, axes)
    shows = np.abs(delays.shifts_m(axes)).max() > _SURFACE_CELLS * axes.cell_m
    return delays if shows else CableDelays()


def estimate_cable_delays(observations: Sequence[DelayObservation], axes: Axes) -> CableDelays:
    """Return the delays that most observations agree with, or none if that is as good."""
    rows = [(*each.equation, each.weight, each.precision) for each in observations]
    table = np.array(rows).reshape(-1, 5)
    table[:, 2] = _wrapped(table[:, 2], axes)
    table = table[np.abs(table[:, 2]) < 2 * _LONGEST_M]
    if not len(table):
        return CableDelays()
    paths = table[:, :2]
    lags_m, weights, precisions = table[:, 2:].T
    tried = np.array(list(_candidates(table[np.argsort(-weights), :3])))
    tried = tried[np.abs(tried).max(axis=1) <= _LONGEST_M]
    agreement = np.exp(-np.square(_wrapped(tried @ paths.T - lags_m, axes) / axes.cell_m))
    scores = agreement @ weights - _LENGTH_PENALTY * np.tanh(np.abs(tried).sum(axis=1) / _LONGEST_M)
    scores[0] *= _EQUAL_CABLES_BONUS
    best = int(scores.argmax())
    root = np.sqrt(precisions * (agreement[best] > _AGREES))
    misfit_m = _wrapped(lags_m - paths @ tried[best], axes) * root
    change_m = np.linalg.lstsq(paths * root[:, None], misfit_m, rcond=_LEAST_SINGULAR_VALUE)[0]
    return CableDelays(*(tried[best] + change_m).tolist())


def unexplained_delays(
    by_step: Iterable[Sequence[DelayObservation]], delays: CableDelays, axes: Axes
) -> tuple[Diagnostic, ...]:
    """Return a warning if two strong elements of a step lie apart in a way that no cables give."""
    if all(_explains(delays, observations, axes) for observations in by_step):
        return ()
    warning = Diagnostic(
        "unexplained_delays",
        "The elements of a target lie at unlike ranges, which no delays of two receivers "
        f"and two transmitters up to {_LONGEST_M / _M_PER_NS:.0f} ns explain. If each "
        "switched channel has a path of its own, give channel_offset_m in radar.toml.",
    )
    return (warning,)


def _explains(delays: CableDelays, observations: Sequence[DelayObservation], axes: Axes) -> bool:
    """Return whether each pair of strong elements has an observation that the delays fit."""
    misfits_m = [each.lag_m - np.dot(each.equation[:2], delays) for each in observations]
    fitting = np.abs(_wrapped(np.array(misfits_m), axes)) < axes.cell_m / 2
    strong = {each.paths for each in observations if each.weight > _STRONG_WEIGHT}
    return strong <= {each.paths for each in itertools.compress(observations, fitting)}


def _element_peaks(search: PeakSearch, spectra: NDArray[Any]) -> tuple[list[_ElementPeak], float]:
    """Return the clear peaks along each path, and the power of the target's strongest."""
    range_m, power = search.axes.power(spectra, _PADDING)
    region = search.allowed(range_m, FARTHEST_MISS_M, 2 * _LONGEST_M)
    peaks = [
        _ElementPeak(path, *peak)
        for path, elements in _elements_by_path(search.axes).items()
        for peak in _clear_peaks(power[:, elements].sum(axis=1), region)
    ]
    near = search.allowed(range_m)
    in_place = [peak for peak in peaks if near[round(peak.place)]]
    top = max((peak.power for peak in in_place or peaks), default=1.0)
    # Clutter that is stronger than the target counts for no more than the target does.
    return [p._replace(power=min(p.power, top)) for p in peaks if p.power > _FAINTEST * top], top


def _wrapped(lag_m: Floats, axes: Axes) -> Floats:
    """Return lags reduced to within half a profile of zero.

    A profile repeats, so a delay may carry an echo past its end and back to its start.
    """
    period_m = len(axes.frequency_hz) * axes.cell_m
    return np.asarray(lag_m - period_m * np.rint(lag_m / period_m))


def _paths(axes: Axes) -> Floats:
    """Return ``[..., (receive, transmit)]``: which of the two delays each element or field has."""
    measured, radar = axes.measured, axes.description.radar
    rows, columns = np.indices(measured.shape, float)
    paths = np.stack([columns, 0 * rows] if radar.transmit_states else [rows, columns], axis=-1)
    return np.asarray((paths - paths[measured][0]) * capabilities_of(radar).separate_channels)


def _elements_by_path(axes: Axes) -> dict[SignalPath, NDArray[np.bool_]]:
    paths, measured = _paths(axes), axes.measured
    distinct = dict.fromkeys(map(tuple, paths[measured].tolist()))
    return {path: measured & (paths == path).all(axis=-1) for path in distinct}


def _clear_peaks(power: Floats, region: NDArray[np.bool_]) -> list[tuple[float, float]]:
    """Return the place and the power of the strongest maxima that stand clear of their sides."""
    found, places = local_maxima(power)
    kept = np.flatnonzero(region[found])[:_MOST_PEAKS]
    return [
        (place, float(power[index]))
        for index, place in zip(found[kept].tolist(), places[kept].tolist(), strict=True)
        if power[index] > _CLEAR * nearby_power(power, index, _PADDING)
    ]


def _candidates(equations: Floats) -> Iterator[Iterable[float]]:
    """Yield no delays, and then the delays that each two of the first equations give."""
    yield 0.0, 0.0
    lines = [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), *equations[:_MOST_TRIED].tolist()]
    for (a, b, here), (c, d, there) in itertools.combinations(lines, 2):
        if determinant := a * d - b * c:
            yield (here * d - b * there) / determinant, (a * there - here * c) / determinant
