"""A point target's power against the noise floor, for the products ``point`` and ``rcs``.

A coherent average loses the power of an echo that does not hold still. :func:`fading_rows` finds
those averages, so that a product can add their frames in power instead.

One profile cannot tell still clutter from noise. The change from one frame to the next can, since
the clutter cancels in it. :class:`EchoNoise` therefore lowers a profile's floor to that of the
change, wherever the two plainly differ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsp import Quality
from ...dsp.diagnostics import Diagnostic
from ...dsp.estimators.noise_floor import ZoneNoise
from ...dsp.estimators.power_scatter import PowerScatter, changes, mostly_still
from ...dsp.estimators.power_statistics import CELL_SIGMAS, detected_elements, threshold
from ...dsp.results import FAULTS
from .batch import Batch
from .chain import Chain
from .forms import noise_extras
from .intervals import MeasuredPower
from .noise import noise_estimator
from .stages import frame_profiles, screened_flags

Doubles = NDArray[np.float64]
Values = NDArray[np.complex64]

NO_ECHO = Diagnostic(
    "no_echo",
    "No echo in the span stands above the noise in some rows, which therefore give none",
)
# A coherent average may lose this share of an echo's power, which is under 0.05 dB.
_HARMLESS_LOSS = 0.01
# The noise of a fading average is estimated from at most this many of its frames, for speed, and
# is then taken to be known to this relative error. Both are chosen values.
_NOISE_FRAMES, _NOISE_ERROR = 8, 0.1
# Averaging frames does not reduce the noise floor's error below its roughness across range, for
# which this relative error is a chosen allowance.
_LEAST_NOISE_ERROR = 0.04
# A profile's floor holds still clutter if it is this many times the floor of the frames' change,
# and this many standard errors above it. Two estimates of one noise seldom pass the chosen margins.
_CLUTTER_OVER_NOISE, _CLUTTER_SIGMAS = 2.0, 4.0
# The change of noise alone has twice its power, and the median of a power is ln 2 of its mean.
# The quick test for clutter asks for half of that median, or a few cells would pass by chance.
_STILL_CHANGE = math.log(2)
# In one look, noise is allowed to rise by 20 dB over its quietest zones. It is a chosen limit, for
# a frame that has none before it: a higher rise is more often clutter than flicker noise.
_STEEPEST_RISE = 100.0


class EchoPower(NamedTuple):
    """An echo's power and the noise under it, both as received, for each row."""

    power: Doubles
    """``[row, element]``."""
    noise: Doubles
    """``[row, element]``. NaN where it is not known."""
    error: Doubles
    """``[row]``: the relative standard error of the noise."""
    looks: Doubles
    """``[row]``: how many frames were averaged in power."""
    fading_looks: Doubles
    """``[row, element]``: the independent looks at an echo that fades, and otherwise infinity."""

    @classmethod
    def steady(cls, power: Doubles, noise: Doubles, error: Doubles) -> EchoPower:
        """Return the powers of single frames, or of coherent averages."""
        return cls(power, noise, error, np.ones(len(power)), np.full(power.shape, np.inf))

    @property
    def known_noise(self) -> Doubles:
        """``[row, element]``: the noise, or zero where it is not known."""
        return np.fmax(self.noise, 0)

    def measured(
        self, signal: Doubles, noise: Doubles, detected: NDArray[np.bool_]
    ) -> MeasuredPower:
        """Return the ``signal`` and its ``noise``, in a product's unit, with these statistics."""
        looks, error = self.looks[:, None], np.fmax(self.error, 0)[:, None]
        return MeasuredPower(signal, noise, looks, error, self.fading_looks, detected=detected)

    def detected(self, cells: int) -> NDArray[np.bool_]:
        """Return ``[row, element]``: the elements that stand above the noise.

        A row has none unless one element stands out from the noise of all the ``cells`` searched.
        """
        sigmas = _search_sigmas(cells)
        return detected_elements(self.power, self.noise, self.looks, self.error, sigmas)

    def extras(self, detected: NDArray[np.bool_], gain: Doubles) -> dict[str, NDArray[Any]]:
        """Return ``snr_db`` and ``noise_db``. ``gain[row]`` is the range law's factor on power."""
        noise = np.where(self.noise > 0, self.noise, np.nan)
        snr = np.where(detected, self.power / noise - 1, np.nan)
        return noise_extras(snr, noise * np.where(gain > 0, gain, np.nan)[:, None])

    def set_to_mean(self, row: int, frames: EchoPower) -> None:
        """Replace one row with the incoherent mean of its single ``frames``."""
        count = len(frames.power)
        self.power[row], self.noise[row] = frames.power.mean(axis=0), frames.noise.mean(axis=0)
        self.error[row] = max(frames.error.mean() / math.sqrt(count), _LEAST_NOISE_ERROR)
        self.looks[row] = count
        scatter = PowerScatter.of(frames.power)
        self.fading_looks[row] = scatter.independent_looks(self.known_noise[row])


class FramePart(NamedTuple):
    """Something that a product holds for each frame of a batch, such as its profile."""

    values: Values
    """``[frame, element, ...]``."""
    of_lead: Callable[[Batch], Values]
    """Gives the same for the few frames before a batch."""


class SingleFrames(NamedTuple):
    """What :meth:`EchoNoise.remove_clutter` needs of a batch whose rows are single frames."""

    whole: FramePart
    """The whole profiles, or the spectra."""
    zone_powers: Callable[[Values], NDArray[np.float32]]
    """Gives the zone powers of such values."""
    near: FramePart
    """Any part of the profiles that holds the cells around the echo."""
    weight: Doubles
    """``[cell]``: the factor that turns the power of that part into the power received."""
    first_cells: NDArray[np.int64]
    """``[frame]``: the first of the cells around the echo."""
    cells: int
    """How many cells count as around the echo."""


class _LastFrame:
    """Keeps the last frame of a batch, so that the next batch need not transform it again."""

    def __init__(self) -> None:
        self._kept: tuple[int, Values] | None = None

    def before(self, batch: Batch, part: FramePart, needed: bool = True) -> Values:
        """Keep the batch's last frame, and return the frame before the batch.

        That frame is NaN if there is none, and may be NaN if it is not ``needed``.
        """
        kept, self._kept = self._kept, (batch.raw.end, part.values[-1])
        if batch.before and kept and kept[0] == batch.raw.sequence:
            return kept[1]
        if batch.before and needed:
            return np.asarray(part.of_lead(batch)[-1])
        return np.full_like(part.values[-1], np.nan)


class EchoNoise:
    """Finds the noise under one echo in each row, and does not take still clutter for it."""

    def __init__(self, chain: Chain, estimator: ZoneNoise) -> None:
        self._chain, self._estimator = chain, estimator
        self._of_profiles = noise_estimator(chain)
        self._last_near, self._last_whole = _LastFrame(), _LastFrame()

    def of_zones(
        self, zone_powers: NDArray[np.float32], place: Doubles, batch: Batch | None = None
    ) -> tuple[Doubles, Doubles]:
        """Return ``[row, element]`` of the noise at the cell ``place[row]``, and its error.

        Each row is judged alone, so a smooth rise towards the ends of the range is taken for noise.
        The rows of a ``batch`` that have no second frame to correct that are allowed less rise.
        """
        lone_row = None
        if batch is not None and batch.average == 1 and not batch.before:
            lone_row = 0
        elif batch is not None and len(batch.raw) % batch.average == 1:
            lone_row = -1
        return _floor_at(self._estimator, zone_powers, place, lone_row)

    def remove_clutter(
        self, batch: Batch, echo: EchoPower, place: Doubles, frames: SingleFrames
    ) -> None:
        """Lower each row's noise to what the change between two frames allows.

        A single frame is first given a quick test, which spares most frames the rest of the work.
        Its noise may hold clutter only if most cells around the echo change by much less.
        """
        if batch.average > 1:
            self._remove_from_averages(batch, echo, place)
            return
        limit = echo.noise * (_STILL_CHANGE / _margin(echo.error * math.sqrt(2)))[:, None]
        near, before = frames.near.values, self._last_near.before(batch, frames.near)
        rows = mostly_still(near, before, frames.first_cells, frames.cells, frames.weight, limit)
        has_first = len(rows) > 0 and rows[0] == 0
        before = self._last_whole.before(batch, frames.whole, needed=has_first)
        if len(rows):
            change = changes(frames.whole.values, before, rows)
            floor = _floor_at(self._estimator, frames.zone_powers(change) / 2, place[rows])
            _lower_noise(echo, rows, *floor)

    def _remove_from_averages(self, batch: Batch, echo: EchoPower, place: Doubles) -> None:
        """Judge each coherent average by the change between its own first two frames."""
        chain, starts = self._chain, np.arange(0, len(batch.raw), batch.average)
        pairs = (frame_profiles(batch, chain, slice(at, at + 2)).values for at in starts)
        change = np.array([pair[-1] - pair[0] for pair in pairs])
        noise, error = _floor_at(self._of_profiles, chain.zones.powers(change) / 2, place)
        if not chain.setup.processing.doppler:  # a dwell's noise is only bounded by a frame's
            noise /= np.minimum(len(batch.raw) - starts, batch.average)[:, None]
        _lower_noise(echo, np.arange(len(batch)), noise, error)

    def remove_clutter_from_frames(self, frames: EchoPower, looks: Values, place: float) -> None:
        """As :meth:`remove_clutter`, for the single ``frames`` of one row and their profiles."""
        powers = self._chain.zones.powers(np.diff(looks, axis=0)) / 2
        places = np.full(len(looks), place)
        noise, error = _floor_at(self._of_profiles, np.concatenate([powers[:1], powers]), places)
        _lower_noise(frames, np.arange(len(looks)), noise, error)


def _floor_at(
    estimator: ZoneNoise,
    zone_powers: NDArray[Any],
    place: Doubles,
    lone_row: int | None = None,
) -> tuple[Doubles, Doubles]:
    """Return each look's noise at its ``place``, as received, and the relative error of that.

    The look ``lone_row`` has no second frame, so a rise that is too steep is not taken for noise.
    """
    noise, level, error = estimator.of_zones(zone_powers, sparse=True)
    rise = estimator.at_places(level, place)
    if lone_row is not None and rise[lone_row] > _STEEPEST_RISE:
        rise[lone_row] = 1
    return noise * rise[:, None], error


def _margin(error: Doubles) -> Doubles:
    """Return the factor by which two floors must differ, given their ratio's relative error."""
    return np.asarray(np.maximum(np.exp(_CLUTTER_SIGMAS * error), _CLUTTER_OVER_NOISE))


def _lower_noise(echo: EchoPower, rows: NDArray[np.int64], noise: Doubles, error: Doubles) -> None:
    """Give the ``rows`` this other estimate of their noise, wherever it is plainly the lower."""
    own_noise, own_error = echo.noise[rows], echo.error[rows]
    lower = (noise > 0) & (_margin(np.hypot(error, own_error))[:, None] * noise < own_noise)
    echo.noise[rows] = np.where(lower, noise, own_noise)
    echo.error[rows] = np.where(lower.any(axis=1), error, own_error)


class FadingRow(NamedTuple):
    """A coherent average whose strongest echo changes from frame to frame."""

    row: int
    frames: slice
    """The row's frames within the batch."""
    used: NDArray[np.bool_]
    """``[frame]``: the frames that have no fault and no RFI."""
    looks: NDArray[np.complex64]
    """``[used frame, element, cell]``, over all the cells."""
    cell: int
    """The cell of the strongest echo."""


def fading_rows(batch: Batch, chain: Chain, noise: ZoneNoise, cells: slice) -> Iterator[FadingRow]:
    """Yield the averages in which the echo in ``cells`` varies by more than noise explains."""
    if batch.average == 1:
        return
    weight = noise.zones.weight[cells] * chain.passed(chain.processor.range_m[cells])
    screened = screened_flags(batch)
    for row, start in enumerate(range(0, len(batch.raw), batch.average)):
        frames = slice(start, start + batch.average)
        values, flags = frame_profiles(batch, chain, frames)
        flags = flags if screened is None else flags | screened[frames]
        used = (flags & (FAULTS | Quality.INTERFERENCE)) == 0
        if (count := int(used.sum())) < 2:  # one frame has no variance
            continue
        looks = values[used]
        near = looks[:, :, cells].astype(complex)
        power = np.mean(np.abs(near) ** 2, axis=0)
        cell = int((np.nansum(power, axis=0) * weight).argmax())
        # Still clutter cancels in the change between frames, and leaves twice their noise.
        step = math.ceil(count / _NOISE_FRAMES)
        zone_powers = noise.zones.powers(looks[1::step] - looks[:-1:step]) / 2
        by_look, _ = _floor_at(noise, zone_powers, np.full(len(zone_powers), cells.start + cell))
        floor = np.fmax(by_look, 0).mean(axis=0) * noise.zones.gain[cells.start + cell]
        variance = near[:, :, cell].var(axis=0, ddof=1)
        limit = threshold(count - 1, _NOISE_ERROR, _search_sigmas(len(weight))) * floor
        lost = np.where(variance > limit, variance - floor, 0)
        if np.any(lost > _HARMLESS_LOSS * np.nansum(power[:, cell])):
            yield FadingRow(row, frames, used, looks, cells.start + cell)


def _search_sigmas(cells: int) -> float:
    """Return the threshold that keeps one cell's false-alarm rate for the largest of ``cells``.

    A normal tail falls about as ``exp(-σ²/2)``, so adding ``2 ln(cells)`` to σ² divides each cell's
    rate by ``cells``.
    """
    return math.sqrt(CELL_SIGMAS**2 + 2 * math.log(cells))
