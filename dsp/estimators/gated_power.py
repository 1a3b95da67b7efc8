"""The power at each frequency behind a gate, at pulse rate.

A gate of a few cells passes only a few shapes across the band. Projecting on those costs less
than the two long transforms of its plain twin, :func:`sinclair.dsp.gate`, and gives the same power.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..gating import convolve, gate, gate_operator, gate_span
from ..kernels.fft import Transform, aligned, pitch, uncleared, workspace
from ..kernels.jit import call, inline, kernel, subroutine, summing_subroutine
from ..kernels.simd import (
    FLOATS,
    Vector,
    load,
    spread,
    store,
    store_fours,
    total,
    unzip,
    where_above,
)
from ..results import Spectra

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

_MOST_SHAPES = 128
_MOST_VALUES = 1 << 22
_SPARE_SHAPES = 28
_NEGLIGIBLE = 3e-9
_PAIRS = 2 * FLOATS


class GatedPower:
    """For ``spectra[look, 4, frequency]`` on the axes of ``like``."""

    def __init__(self, like: Spectra, start_m: float, stop_m: float) -> None:
        self._like, self._span_m = like, (start_m, stop_m)
        bins, (centre, width) = len(like.frequency_hz), gate_span(like, start_m, stop_m)
        before, response, after = gate_operator(bins, centre, width)
        squared = np.fft.fft(np.fft.ifft(response).real ** 2).real
        self.noise_gain = np.abs(after) ** 2 * convolve(np.abs(before) ** 2, squared).real
        """``[frequency]``: what it makes of white noise. The band's edges have much more."""
        self._projection: tuple[Floats, Floats, Floats, Floats] | None = None
        count = min(int(width * bins) + _SPARE_SHAPES, bins)
        if count <= _MOST_SHAPES and count * bins <= _MOST_VALUES:
            trial = convolve(np.random.default_rng(0).standard_normal((count, bins)), response)
            basis = np.linalg.qr(trial.real.T)[0].T
            strength, mixture = np.linalg.eigh(convolve(basis, response).real @ basis.T)
            kept = np.abs(strength) > _NEGLIGIBLE * np.abs(strength).max()
            shapes = np.zeros((-(-kept.sum() // 4) * 4, pitch(-(-bins // _PAIRS) * _PAIRS)))
            shapes[: kept.sum(), :bins] = mixture.T[kept] @ basis
            outward = shapes[: kept.sum()].copy()
            outward[:, :bins] *= strength[kept, None] * np.abs(after)
            turn = _aligned(np.array([before.real, before.imag]))
            self._projection = turn, _aligned(shapes), _aligned(outward), _aligned(self.noise_gain)

    def __call__(self, spectra: NDArray[np.complex64], scale: Doubles, noise: Doubles) -> Floats:
        """``[look, frequency, 4]``: less white ``noise[look, 4]``, times ``scale[look, 4]``."""
        if self._projection is not None:
            rows = aligned((2, self._projection[1].shape[1]), np.float32)
            out = uncleared((len(spectra), 4 * spectra.shape[2]), np.float32)
            _project(spectra.view(np.float32), *self._projection, scale, noise, rows, out)
            return out.reshape(len(spectra), -1, 4)
        matrices = spectra.reshape(len(spectra), 2, 2, -1).transpose(0, 3, 1, 2)
        whole = Spectra(self._like.frequency_hz, matrices, range_offset_m=self._like.range_offset_m)
        power = np.abs(gate(whole, *self._span_m).matrices.reshape(len(spectra), -1, 4)) ** 2
        left = np.maximum(power - noise[:, None] * self.noise_gain[:, None], 0)
        return np.asarray(left * scale[:, None], np.float32)


def _aligned(values: Doubles) -> Floats:
    copy: Floats = aligned(values.shape, np.float32)
    copy[...] = values
    return copy


def compress(
    spectra: NDArray[np.complex64],
    window: Doubles,
    length: int,
    edges: NDArray[np.int64],
    cells: slice,
) -> tuple[Floats, NDArray[np.complex64]]:
    """Of their profiles, which have no range law: the power between ``edges``, and ``cells``."""

    def build() -> Transform:
        return Transform(aligned(length, np.complex64), aligned(length, np.complex64), "backward")

    power = np.empty((len(spectra), 4, len(edges) - 1), np.float32)
    near = np.empty((len(spectra), 4, cells.stop - cells.start), np.complex64)
    # The band's length is in the key because the padding beyond it has to stay zero.
    with workspace(("compress", length, len(window)), build) as transform:
        arrays = (spectra, transform.source, transform.target, near)
        values, source, target, kept = (array.view(np.float32) for array in arrays)
        taper = np.repeat(window, 2).astype(np.float32)
        _compress(values, taper, transform.handle, source, target, edges, power, cells.start, kept)
    return power, near


@summing_subroutine
def _energy(values: Floats, start: Any, stop: Any) -> np.float32:
    total = np.float32(0)
    for i in range(start, stop):
        total += values[i] * values[i]
    return total


@kernel
def _compress(
    spectra: Floats,
    taper: Floats,
    transform: tuple[int, int],
    source: Floats,
    target: Floats,
    edges: NDArray[np.int64],
    power: Floats,
    first: int,
    near: Floats,
) -> None:
    for look in range(len(spectra)):
        for e in range(4):
            row, zones, kept, wanted = (
                spectra[look, e],
                power[look, e],
                near[look, e],
                target[2 * first :],
            )
            for i in range(len(taper)):
                source[i] = row[i] * taper[i]
            call(transform[0], transform[1])
            for zone in range(len(zones)):
                zones[zone] = _energy(
                    target, np.uint64(2 * edges[zone]), np.uint64(2 * edges[zone + 1])
                )
            for i in range(len(kept)):
                kept[i] = wanted[i]


@inline
def _turned(row: Floats, before: Floats, at: int) -> tuple[Vector, Vector]:
    real, imaginary = unzip(load(row, 2 * at, spread(np.float32(0), _PAIRS)))
    cos, sin = load(before[0], at, real), load(before[1], at, real)
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@inline
def _add_times(sums: Vector, x: Vector, factor: Vector) -> tuple[Vector, Vector]:
    return sums[0] + x[0] * factor, sums[1] + x[1] * factor


@inline
def _keep(parts: Floats, shape: int, e: int, sums: Vector) -> None:
    parts[shape, 2 * e], parts[shape, 2 * e + 1] = total(sums[0]), total(sums[1])


@subroutine
def _onto(rows: Floats, shapes: Floats, bins: int, e: int, parts: Floats) -> None:
    """``parts[shape, 2 * e]`` and the next: of the real and the imaginary row."""
    zero = spread(np.float32(0), FLOATS)
    for s in range(0, len(shapes), 4):
        a = b = c = d = zero, zero
        for at in range(0, bins, FLOATS):
            x = load(rows[0], at, zero), load(rows[1], at, zero)
            a = _add_times(a, x, load(shapes[s], at, zero))
            b = _add_times(b, x, load(shapes[s + 1], at, zero))
            c = _add_times(c, x, load(shapes[s + 2], at, zero))
            d = _add_times(d, x, load(shapes[s + 3], at, zero))
        _keep(parts, s, e, a)
        _keep(parts, s + 1, e, b)
        _keep(parts, s + 2, e, c)
        _keep(parts, s + 3, e, d)


@inline
def _part(parts: Floats, shape: int, e: int) -> tuple[Vector, Vector]:
    return spread(parts[shape, 2 * e], _PAIRS), spread(parts[shape, 2 * e + 1], _PAIRS)


@inline
def _power(x: Vector, gain: Vector, noise: float, scale: float) -> Vector:
    left = x[0] * x[0] + x[1] * x[1] - spread(np.float32(noise), _PAIRS) * gain
    zero = spread(np.float32(0), _PAIRS)
    return where_above(zero, left, zero, left) * spread(np.float32(scale), _PAIRS)


@subroutine
def _back(
    parts: Floats, outward: Floats, gains: Floats, noise: Doubles, scale: Doubles, out: Floats
) -> None:
    zero = spread(np.float32(0), _PAIRS)
    for at in range(0, len(gains), _PAIRS):
        a = b = c = d = zero, zero
        for s in range(len(outward)):
            shape = load(outward[s], at, zero)
            a, b = (
                _add_times(a, _part(parts, s, 0), shape),
                _add_times(b, _part(parts, s, 1), shape),
            )
            c, d = (
                _add_times(c, _part(parts, s, 2), shape),
                _add_times(d, _part(parts, s, 3), shape),
            )
        gain = load(gains, at, zero)
        four = (
            _power(a, gain, noise[0], scale[0]),
            _power(b, gain, noise[1], scale[1]),
            _power(c, gain, noise[2], scale[2]),
            _power(d, gain, noise[3], scale[3]),
        )
        store_fours(out, 4 * at, 4, four)


@subroutine
def _turn(row: Floats, before: Floats, rows: Floats) -> None:
    for at in range(0, before.shape[1], FLOATS):
        real, imaginary = _turned(row, before, at)
        store(rows[0], at, real)
        store(rows[1], at, imaginary)


@kernel
def _project(
    spectra: Floats,
    before: Floats,
    shapes: Floats,
    outward: Floats,
    noise_gain: Floats,
    scale: Doubles,
    noise: Doubles,
    rows: Floats,
    out: Floats,
) -> None:
    parts = np.empty((len(shapes), 8), np.float32)
    for look in range(len(spectra)):
        for e in range(4):
            _turn(spectra[look, e], before, rows)
            _onto(rows, shapes, len(noise_gain), e, parts)
        _back(parts, outward, noise_gain, noise[look], scale[look], out[look])
