"""A sweep whose frequency does not rise in a straight line, and the resampling that mends it.

Every echo is a function of the frequency alone, so one resampling serves all ranges. It goes by
way of the transform and a grid twice as fine, which keeps it exact up to the farthest cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array
from ...errors import RadarInputError
from ...kernels.fft import Transform, aligned, workspace
from ...kernels.jit import call, kernel

MOST_TERMS = 8

_TAPS = 6
_BETA = 2.3 * _TAPS  # of the Kaiser kernel; what it lets through from the images is under -90 dB
_EDGE = 32
_Plan = tuple[tuple[int, int], NDArray[np.complex64], NDArray[np.complex64]]


def bend_shapes(along: NDArray[np.float64], terms: int) -> NDArray[np.float64]:
    """``[..., term]``: how far each term of ``sweep_bend`` lowers the frequency, in excursions."""
    return np.asarray(
        legendre.legvander(2 * along - 1, terms - 1) * (4 * along * (1 - along))[..., None]
    )


def swept(along: NDArray[np.float64], bend: Sequence[float] | None) -> NDArray[np.float64]:
    """The share of the excursion that is covered at each share of the sweep's time."""
    return along - bend_shapes(along, len(bend)) @ np.array(bend) if bend else along


def check_bend(bend: ArrayLike) -> tuple[float, ...] | None:
    """Its terms as plain numbers, or None for a straight sweep."""
    terms = np.atleast_1d(as_array("sweep_bend", bend))
    if terms.dtype.kind not in "iuf" or terms.ndim > 1 or not np.isfinite(terms).all():
        raise RadarInputError(f"sweep_bend must be a finite number or a list of them, not {bend!r}")
    if len(terms) > MOST_TERMS:
        raise RadarInputError(f"sweep_bend takes at most {MOST_TERMS} terms, not {len(terms)}")
    checked = tuple(map(float, terms))
    rate = np.diff(swept(np.linspace(0, 1, 257), checked)) * 256
    if np.abs(rate - 1).max() > 0.5:
        raise RadarInputError(
            f"sweep_bend={list(checked)} changes the sweep's rate by more than half: "
            "it is a share of the excursion, so 1 % is 0.01"
        )
    return checked if any(checked) else None


class SweepLinearizer:
    """Resamples sequences of ``count`` samples at even steps of frequency."""

    def __init__(self, bend: Sequence[float], count: int, full_beat_band: bool) -> None:
        wanted = np.arange(count) / count
        along = wanted.copy()
        for _ in range(40):  # the rate is within a half of 1, so each round halves the error
            along += wanted - swept(along, bend)
        # The band is centred on zero on the fine grid, and moved back afterwards.
        middle = count // 2 if full_beat_band else 0
        cells = (np.arange(count) - middle + count // 2) % count - count // 2
        root = np.sqrt(_BETA**2 - (np.pi * _TAPS * cells / (2 * count)) ** 2)
        scale = root / (np.sinh(root) * _TAPS * count) * np.i0(_BETA)
        place = 2 * count * along
        nodes = np.floor(place).astype(np.int64)[:, None] + np.arange(_TAPS) - (_TAPS // 2 - 1)
        reach = np.clip(1 - (2 * (nodes - place[:, None]) / _TAPS) ** 2, 0, 1)
        self._tables = (
            _taper(np.arange(count), count).astype(np.float32),
            (cells % (2 * count)).astype(np.uint32),
            scale.astype(np.float32),
            (nodes % (2 * count)).astype(np.uint32),
            (np.i0(_BETA * np.sqrt(reach)) / np.i0(_BETA)).astype(np.float32),
            (np.exp(-2j * np.pi * middle * along) / _taper(along * count, count)).astype(
                np.complex64
            ),
        )
        self._key = ("fmcw bend", count, middle)
        with workspace(self._key, self._plan):
            pass

    def apply(self, sequences: NDArray[np.complex64]) -> None:
        """Straighten ``sequences[frame, row, n]`` in place."""
        with workspace(self._key, self._plan) as transforms:
            there, back = ((each.handle, each.source, each.target) for each in transforms)
            _resample(sequences, there, back, *self._tables)

    def _plan(self) -> tuple[Transform, Transform]:
        count = self._key[1]
        coarse, fine = ([aligned(n, np.complex64) for _ in range(2)] for n in (count, 2 * count))
        return Transform(coarse[0], coarse[1], "backward"), Transform(fine[0], fine[1], "forward")


def _taper(place: NDArray[Any], count: int) -> NDArray[np.float64]:
    """Put on before and taken off after, lest the sweep's ends ring in the last cells."""
    inside = np.minimum(place, count - 1 - place).clip(0) / min(_EDGE, count / 4)
    return np.asarray(1 - 0.97 * np.cos(np.pi / 2 * inside.clip(0, 1)) ** 2)


@kernel
def _resample(
    sequences: NDArray[np.complex64],
    there: _Plan,
    back: _Plan,
    taper: NDArray[np.float32],
    bins: NDArray[np.uint32],
    scale: NDArray[np.float32],
    nodes: NDArray[np.uint32],
    weights: NDArray[np.float32],
    turn: NDArray[np.complex64],
) -> None:
    source, profile, padded, fine = there[1], there[2], back[1], back[2]
    for frame in range(sequences.shape[0]):
        for row in range(sequences.shape[1]):
            line = sequences[frame, row]
            for n in range(line.size):
                source[n] = complex(line[n].real * taper[n], line[n].imag * taper[n])
            call(there[0][0], there[0][1])
            for n in range(line.size):
                padded[bins[n]] = complex(profile[n].real * scale[n], profile[n].imag * scale[n])
            call(back[0][0], back[0][1])
            for n in range(line.size):
                real = imag = np.float32(0)
                for tap in range(_TAPS):
                    value = fine[nodes[n, tap]]
                    real += weights[n, tap] * value.real
                    imag += weights[n, tap] * value.imag
                line[n] = complex(real, imag) * turn[n]
