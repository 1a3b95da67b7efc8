"""Cables of unequal length, which put each element of an echo at a range of its own.

Every scatterer is shifted alike, so each pair of peaks in two elements votes for a delay.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from ....calib import Distortion, Solution
from ....calib.interpolation import interpolate
from ....calib.solution import Detail
from ....dsp.capabilities import capabilities_of
from ..model.measurement import Floats
from .axes import SEARCH_WINDOW, Axes, maxima, nearby
from .peak_search import FARTHEST_MISS_M, Search

Path = tuple[float, ...]
"""How many times an element has the receive and the transmit delay."""

_M_PER_NS = speed_of_light / 2e9
_LONGEST_M = 100 * _M_PER_NS
_PADDING = 4
_PEAKS = 6
_CLEAR = 20.0  # of the cells around, in power: no speckle or noise peaks so high
_FAINTEST = 1e-5  # of the strongest, in power
_TRIED = 24
_NEGLIGIBLE_CELLS = 0.03
_SURFACE_CELLS = 0.12  # a few frames of speckle show no less
_STEPS_PER_TURN = 6


class Delays(NamedTuple):
    """How much farther the v channels put an echo than the h channels do."""

    receive_m: float = 0.0
    transmit_m: float = 0.0

    @classmethod
    def from_ns(cls, delays_ns: tuple[float, float] | None) -> Delays:
        return cls(*(_M_PER_NS * each for each in delays_ns or ()))

    @property
    def ns(self) -> tuple[float, float]:
        return self.receive_m / _M_PER_NS, self.transmit_m / _M_PER_NS

    def shifts_m(self, axes: Axes) -> Floats:
        """Of each element or field, from the first that the radar measures."""
        return np.asarray(_paths(axes) @ self)

    def near(self, other: Delays, axes: Axes) -> bool:
        change_m = (self.shifts_m(axes) - other.shifts_m(axes))[_measured(axes)]
        return bool(np.abs(change_m).max() < _NEGLIGIBLE_CELLS * axes.cell_m)


class Vote(NamedTuple):
    """Between two elements, by their paths, an echo lies ``lag_m`` apart."""

    pair: tuple[Path, Path]
    lag_m: float
    weight: float
    precision: float

    @property
    def line(self) -> tuple[float, float, float]:
        """``a``, ``b`` and ``c`` in ``a·receive_m + b·transmit_m = c``."""
        one, other = self.pair
        return other[0] - one[0], other[1] - one[1], self.lag_m


def echo_votes(search: Search, spectra: NDArray[Any]) -> list[Vote]:
    """From the point echoes in ``spectra[row, ...]``, near where the step looks."""
    axes = search.axes
    range_m, power = axes.power(spectra, _PADDING)
    region = search.allowed(range_m, FARTHEST_MISS_M, 2 * _LONGEST_M)
    peaks = []
    for path, lit in _channels(axes).items():
        profile = power[:, lit].sum(axis=1)
        peaks += [(path, *peak) for peak in _clear_peaks(profile, region)]
    # Clutter that is stronger than the target counts for no more than the target does.
    near = search.allowed(range_m)
    own = [strength for _, place, strength in peaks if near[round(place)]]
    top = max(own or [strength for *_, strength in peaks], default=1.0)
    peaks = [(path, at, min(level, top)) for path, at, level in peaks if level > _FAINTEST * top]
    return [
        Vote(
            (one, other),
            (there - here) * axes.cell_m / _PADDING,
            (a / top * b / top) ** 0.25,
            a / top * b / (a + b),
        )
        for (one, here, a), (other, there, b) in itertools.combinations(peaks, 2)
        if one != other
    ]


def surface_delays(search: Search, spectra: NDArray[Any]) -> Delays:
    """Speckle has no peaks to pair, but it repeats from one element to another."""
    axes, bins = search.axes, spectra.shape[1]
    region = search.allowed(axes.range_m, more_m=2 * _LONGEST_M)
    cells = axes.profiles(spectra, SEARCH_WINDOW) * region[:, None, None]
    kept = np.fft.fft(cells, bins, axis=1)
    lags = np.fft.fftshift(np.fft.fftfreq(bins * _PADDING, 1 / bins))
    votes = []
    for (one, a), (other, b) in itertools.combinations(_channels(axes).items(), 2):
        first, second = kept[..., a][..., 0], kept[..., b][..., 0]
        scale = np.linalg.norm(first) * np.linalg.norm(second) + 1e-30
        cross = np.fft.ifft((first.conj() * second).sum(axis=0), len(lags), norm="forward")
        coherence = np.square(np.abs(np.fft.fftshift(cross / scale)), dtype=np.float64) + 1e-300
        for place, share in _clear_peaks(coherence, np.ones(len(lags), bool))[:1]:
            lag_m = (lags[0] + place / _PADDING) * axes.cell_m
            precision = share / max(1 - share, 1e-3)
            votes.append(Vote((one, other), lag_m, share**0.5, precision))
    found = elect(votes, axes)
    return found if np.abs(found.shifts_m(axes)).max() > _SURFACE_CELLS * axes.cell_m else Delays()


def elect(votes: Sequence[Vote], axes: Axes) -> Delays:
    """The delays that most votes agree with, or none if that is as good."""
    table = np.array([(*vote.line, vote.weight, vote.precision) for vote in votes]).reshape(-1, 5)
    table[:, 2] = _wrapped(table[:, 2], axes)
    table = table[np.abs(table[:, 2]) < 2 * _LONGEST_M]
    if not len(table):
        return Delays()
    paths = table[:, :2]
    lags_m, weights, precisions = table[:, 2:].T
    tried = np.array(list(_candidates(table[np.argsort(-weights)])))
    tried = tried[np.abs(tried).max(axis=1) <= _LONGEST_M]
    agreement = np.exp(-np.square(_wrapped(tried @ paths.T - lags_m, axes) / axes.cell_m))
    # Of delays that fit alike, the shortest.
    scores = agreement @ weights - 0.01 * np.tanh(np.abs(tried).sum(axis=1) / _LONGEST_M)
    scores[0] *= 1.05
    best = int(scores.argmax())
    root = np.sqrt(precisions * (agreement[best] > 0.5))
    misfit_m = _wrapped(lags_m - paths @ tried[best], axes) * root
    change_m = np.linalg.lstsq(paths * root[:, None], misfit_m, rcond=1e-4)[0]
    return Delays(*(tried[best] + change_m).tolist())


def strays(ballots: Iterable[Sequence[Vote]], delays: Delays, axes: Axes) -> list[str]:
    """A warning if two strong elements of some step lie apart in a way that no cables explain."""
    for votes in ballots:
        lags_m = [vote.lag_m - np.dot(vote.line[:2], delays) for vote in votes]
        fitting = np.abs(_wrapped(np.array(lags_m), axes)) < axes.cell_m / 2
        strong = {vote.pair for vote in votes if vote.weight > 0.5}
        if strong - {vote.pair for vote, fits in zip(votes, fitting, strict=True) if fits}:
            return [
                "The elements of a target lie at unlike ranges, which no delays of two receivers "
                f"and two transmitters up to {_LONGEST_M / _M_PER_NS:.0f} ns explain. If each "
                "switched channel has a path of its own, give channel_offset_m in radar.toml."
            ]
    return []


def put_back(solution: Solution, delays: Delays, axes: Axes) -> Solution:
    """A solution for equal cables, given these: at enough frequencies to follow their phase."""
    turns = np.abs(delays).sum() / axes.cell_m
    distortion, plates, all_hz = solution.distortion, solution.wave_plates, axes.frequency_hz
    own_hz = grid_hz = distortion.frequency_hz
    if turns < (_NEGLIGIBLE_CELLS if own_hz is None else 1e-9):
        return solution
    count = int(np.ceil(_STEPS_PER_TURN * turns)) + 2
    if grid_hz is None or len(grid_hz) < count:
        grid_hz = all_hz if 2 * count > len(all_hz) else np.linspace(all_hz[0], all_hz[-1], count)
        distortion = distortion.at(grid_hz)
        if plates is not None and own_hz is not None:
            first, second = (interpolate(own_hz, plate, grid_hz) for plate in plates)
            plates = first, second
    shifts_m = delays.shifts_m(axes)
    receive = axes.advance(-shifts_m[0, 0] - np.array([0, delays.receive_m]), grid_hz)
    transmit = axes.advance(np.array([0, -delays.transmit_m]), grid_hz)
    delayed = Distortion(
        receive[:, :, None] * distortion.receive, distortion.transmit * transmit[:, None], grid_hz
    )
    return dataclasses.replace(solution, distortion=delayed, wave_plates=plates)


def with_details(solution: Solution, delays: Delays) -> Solution:
    """The solution's parameters leave the delays out, so the report lists them."""
    details = {
        f"{side}_delay_ns": Detail(
            f"{side.capitalize()} delay, v - h", "ns", np.full(solution.isolation_db.shape, ns)
        )
        for side, ns in zip(("receive", "transmit"), delays.ns, strict=True)
        if abs(ns) >= 0.005
    }
    return dataclasses.replace(solution, details=solution.details | details)


def _wrapped(lag_m: Floats, axes: Axes) -> Floats:
    """A profile repeats, so a delay may carry an echo past its end and back to its start."""
    period_m = len(axes.frequency_hz) * axes.cell_m
    return np.asarray(lag_m - period_m * np.rint(lag_m / period_m))


def _measured(axes: Axes) -> NDArray[np.bool_]:
    radar = axes.description.radar
    if radar.transmit_states is not None:
        return np.ones((len(radar.transmit_states), 2), bool)
    return np.array([[r + t in radar.element_times_s for t in "hv"] for r in "hv"])


def _paths(axes: Axes) -> Floats:
    """``[..., (receive, transmit)]``: which of the two delays each element or field has."""
    measured, radar = _measured(axes), axes.description.radar
    rows, columns = np.indices(measured.shape, float)
    paths = np.stack([columns, 0 * rows] if radar.transmit_states else [rows, columns], axis=-1)
    return np.asarray((paths - paths[measured][0]) * capabilities_of(radar).separate_channels)


def _channels(axes: Axes) -> dict[Path, NDArray[np.bool_]]:
    """Each path, and the elements or fields that take it."""
    paths, measured = _paths(axes), _measured(axes)
    distinct = dict.fromkeys(map(tuple, paths[measured].tolist()))
    return {path: measured & (paths == path).all(axis=-1) for path in distinct}


def _clear_peaks(power: Floats, region: NDArray[np.bool_]) -> list[tuple[float, float]]:
    """The (place, power) of the strongest maxima that stand clear of their surroundings."""
    found, places = maxima(power)
    kept = np.flatnonzero(region[found])[:_PEAKS]
    return [
        (place, float(power[index]))
        for index, place in zip(found[kept].tolist(), places[kept].tolist(), strict=True)
        if power[index] > _CLEAR * nearby(power, index, _PADDING)
    ]


def _candidates(votes: Floats) -> Iterator[Iterable[float]]:
    """No delays, and those that any two of the weightiest votes give."""
    yield 0.0, 0.0
    lines = [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), *votes[:_TRIED, :3].tolist()]
    for (a, b, here), (c, d, there) in itertools.combinations(lines, 2):
        if determinant := a * d - b * c:
            yield (here * d - b * there) / determinant, (a * there - here * c) / determinant
