"""The model of a nonlinear ("bent") FM-CW sweep, and the resampling that corrects it.

At the share ``u`` of its time, a sweep with the terms ``b`` of ``sweep_bend`` has covered this
share of its excursion, where ``Pᵢ`` are the Legendre polynomials::

    u − 4u(1 − u)·Σ bᵢ·Pᵢ(2u − 1)

A bend smears each echo in proportion to its range. But every echo is a function of the frequency
alone, so resampling the beat signal at even steps of frequency corrects all ranges at once.
``sweeps.py`` does that before the range FFT.

The interpolation is a non-uniform FFT, which stays accurate up to the farthest cell. The signal is
transformed, divided by the transform of a Kaiser-Bessel kernel, transformed back onto a grid twice
as fine, and then interpolated with that kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from ...checks import as_array
from ...errors import RadarInputError
from ...kernels.fft import Transform, aligned, workspace
from ...kernels.jit import call, kernel

# A chosen limit on the length of sweep_bend. A calibration fits five terms at most.
_MAX_TERMS = 8
# The sweep's rate may differ from its mean by this share, which is checked at so many intervals.
# The limit catches a bend given in percent, and makes the inversion below converge.
_MAX_RATE_ERROR = 0.5
_RATE_CHECK_INTERVALS = 256
# Each round of that inversion at least halves the error, so 40 rounds leave under 1e-12.
_INVERSION_ROUNDS = 40
# The width and the shape of the Kaiser-Bessel kernel. With a grid twice as fine, these let through
# under -90 dB of the spectrum's images.
_TAPS = 6
_BETA = 2.3 * _TAPS
# The taper lowers so many samples at each end of the sweep, by up to this share. These are chosen
# values: a deeper taper leaves less ringing, but dividing by it afterwards magnifies errors more.
_TAPER_SAMPLES = 32
_TAPER_DEPTH = 0.97

_Plan = tuple[tuple[int, int], NDArray[np.complex64], NDArray[np.complex64]]
"""An FFT plan as a kernel takes it: its handle, its input array and its output array."""


class _ResamplingTables(NamedTuple):
    """What :func:`_resample` needs for one sweep. ``n`` counts the samples, or their FFT bins."""

    taper: NDArray[np.float32]
    """``[n]``: multiplies the signal before the first FFT."""
    bins: NDArray[np.uint32]
    """``[n]``: where each bin goes in the spectrum that is twice as long."""
    scale: NDArray[np.float32]
    """``[n]``: the reciprocal of the interpolation kernel's transform, and of the FFT's length."""
    nodes: NDArray[np.uint32]
    """``[n, tap]``: the points of the fine grid that give each new sample."""
    weights: NDArray[np.float32]
    """``[n, tap]``: the interpolation kernel at those points."""
    restore: NDArray[np.complex64]
    """``[n]``: undoes the taper and the centring of the band."""


def bend_shapes(time_share: NDArray[np.float64], terms: int) -> NDArray[np.float64]:
    """Return ``[..., term]``: how far a unit of each term lowers the frequency, in excursions.

    ``time_share`` runs from 0 at the start of the sweep to 1 at its end.
    """
    return np.asarray(
        legendre.legvander(2 * time_share - 1, terms - 1)
        * (4 * time_share * (1 - time_share))[..., None]
    )


def swept(time_share: NDArray[np.float64], bend: Sequence[float] | None) -> NDArray[np.float64]:
    """Return the share of the excursion that is covered at each share of the sweep's time."""
    return time_share - bend_shapes(time_share, len(bend)) @ np.array(bend) if bend else time_share


def check_bend(bend: ArrayLike) -> tuple[float, ...] | None:
    """Return the terms of ``sweep_bend`` as plain numbers, or None for a straight sweep."""
    terms = np.atleast_1d(as_array("sweep_bend", bend))
    if terms.dtype.kind not in "iuf" or terms.ndim > 1 or not np.isfinite(terms).all():
        raise RadarInputError(f"sweep_bend must be a finite number or a list of them, not {bend!r}")
    if len(terms) > _MAX_TERMS:
        raise RadarInputError(f"sweep_bend takes at most {_MAX_TERMS} terms, not {len(terms)}")
    checked = tuple(map(float, terms))
    covered = swept(np.linspace(0, 1, _RATE_CHECK_INTERVALS + 1), checked)
    rate = np.diff(covered) * _RATE_CHECK_INTERVALS
    if np.abs(rate - 1).max() > _MAX_RATE_ERROR:
        raise RadarInputError(
            f"sweep_bend={list(checked)} changes the sweep's rate by more than half: "
            "it is a share of the excursion, so 1 % is 0.01"
        )
    return checked if any(checked) else None


class SweepLinearizer:
    """Resamples beat signals of ``count`` samples at even steps of frequency."""

    def __init__(self, bend: Sequence[float], count: int, full_beat_band: bool) -> None:
        middle_cell = count // 2 if full_beat_band else 0
        self._count = count
        self._tables = _resampling_tables(bend, count, middle_cell)
        self._key = ("fmcw bend", count, middle_cell)
        with workspace(self._key, self._plan):
            pass  # the FFTs are planned here, so that the first frame does not wait for that

    def apply(self, beats: NDArray[np.complex64]) -> None:
        """Resample ``beats[frame, signal, n]`` in place."""
        with workspace(self._key, self._plan) as transforms:
            to_range, to_fine = ((each.handle, each.source, each.target) for each in transforms)
            _resample(beats, to_range, to_fine, *self._tables)

    def _plan(self) -> tuple[Transform, Transform]:
        """Return the FFT to range, and the FFT of twice the length that leads back."""
        coarse = [aligned(self._count, np.complex64) for _ in range(2)]
        fine = [aligned(2 * self._count, np.complex64) for _ in range(2)]
        return Transform(coarse[0], coarse[1], "backward"), Transform(fine[0], fine[1], "forward")


def _even_frequency_times(bend: Sequence[float], count: int) -> NDArray[np.float64]:
    """Return the shares of its time at which the sweep passes ``count`` even frequencies."""
    wanted = np.arange(count) / count
    time_share = wanted.copy()
    for _ in range(_INVERSION_ROUNDS):
        time_share += wanted - swept(time_share, bend)
    return time_share


def _resampling_tables(bend: Sequence[float], count: int, middle_cell: int) -> _ResamplingTables:
    """Return the tables for a signal whose band of range cells is centred on ``middle_cell``."""
    time_share = _even_frequency_times(bend, count)
    # The band is centred on zero on the fine grid, and moved back afterwards.
    cells = (np.arange(count) - middle_cell + count // 2) % count - count // 2
    # The kernel's Fourier transform is _TAPS·sinh(root) / (root·I₀(β)).
    root = np.sqrt(_BETA**2 - (np.pi * _TAPS * cells / (2 * count)) ** 2)
    scale = root / (np.sinh(root) * _TAPS * count) * np.i0(_BETA)
    position = 2 * count * time_share  # on the fine grid
    nodes = np.floor(position).astype(np.int64)[:, None] + np.arange(_TAPS) - (_TAPS // 2 - 1)
    closeness = np.clip(1 - (2 * (nodes - position[:, None]) / _TAPS) ** 2, 0, 1)
    restore = np.exp(-2j * np.pi * middle_cell * time_share) / _taper(time_share * count, count)
    return _ResamplingTables(
        taper=_taper(np.arange(count), count).astype(np.float32),
        bins=(cells % (2 * count)).astype(np.uint32),
        scale=scale.astype(np.float32),
        nodes=(nodes % (2 * count)).astype(np.uint32),
        weights=(np.i0(_BETA * np.sqrt(closeness)) / np.i0(_BETA)).astype(np.float32),
        restore=restore.astype(np.complex64),
    )


def _taper(position: NDArray[Any], count: int) -> NDArray[np.float64]:
    """Return the taper at each ``position``, which is in samples from the start of the sweep.

    The FFT joins the sweep's two ends, and the jump there would ring in the farthest cells. So the
    ends are lowered before the resampling, and raised again after it.
    """
    inside = np.minimum(position, count - 1 - position).clip(0) / min(_TAPER_SAMPLES, count / 4)
    return np.asarray(1 - _TAPER_DEPTH * np.cos(np.pi / 2 * inside.clip(0, 1)) ** 2)


@kernel
def _resample(
    beats: NDArray[np.complex64],
    to_range: _Plan,
    to_fine: _Plan,
    taper: NDArray[np.float32],
    bins: NDArray[np.uint32],
    scale: NDArray[np.float32],
    nodes: NDArray[np.uint32],
    weights: NDArray[np.float32],
    restore: NDArray[np.complex64],
) -> None:
    """Resample each signal in place. The last six arguments are :class:`_ResamplingTables`."""
    source, profile = to_range[1], to_range[2]
    padded, fine = to_fine[1], to_fine[2]
    for frame in range(beats.shape[0]):
        for index in range(beats.shape[1]):
            signal = beats[frame, index]
            for n in range(signal.size):
                source[n] = complex(signal[n].real * taper[n], signal[n].imag * taper[n])
            call(to_range[0][0], to_range[0][1])
            for n in range(signal.size):
                padded[bins[n]] = complex(profile[n].real * scale[n], profile[n].imag * scale[n])
            call(to_fine[0][0], to_fine[0][1])
            for n in range(signal.size):
                real = imag = np.float32(0)
                for tap in range(_TAPS):
                    value = fine[nodes[n, tap]]
                    real += weights[n, tap] * value.real
                    imag += weights[n, tap] * value.imag
                signal[n] = complex(real, imag) * restore[n]
