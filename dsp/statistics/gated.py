"""The power at each frequency behind a gate, at pulse rate.

A gate of a few cells passes only a few shapes across the band. Projecting on those costs less
than the two long transforms of :func:`sinclair.dsp.gate`, and gives the same numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..fft import Transform, aligned, pitch, workspace
from ..gating import _convolve, _operator, _span, gate
from ..jit import call, kernel, step, summing_step
from ..results import Spectra

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

_MOST_SHAPES = 128
_MOST_VALUES = 1 << 22
_SPARE_SHAPES = 28
_NEGLIGIBLE = 3e-9
_TILE = 128


class GatedPower:
    """For ``spectra[look, 4, frequency]`` on the axes of ``like``."""

    def __init__(self, like: Spectra, start_m: float, stop_m: float) -> None:
        self._like, self._span_m = like, (start_m, stop_m)
        bins, (centre, width) = len(like.frequency_hz), _span(like, start_m, stop_m)
        before, response, after = _operator(bins, centre, width)
        squared = np.fft.fft(np.fft.ifft(response).real ** 2).real
        self.noise_gain = np.abs(after) ** 2 * _convolve(np.abs(before) ** 2, squared).real
        """``[frequency]``: what it makes of white noise. The band's edges have much more."""
        self._recipe: tuple[Floats, Floats, Floats, Floats] | None = None
        count = min(int(width * bins) + _SPARE_SHAPES, bins)
        if count <= _MOST_SHAPES and count * bins <= _MOST_VALUES:
            trial = _convolve(np.random.default_rng(0).standard_normal((count, bins)), response)
            basis = np.linalg.qr(trial.real.T)[0].T
            strength, mixture = np.linalg.eigh(_convolve(basis, response).real @ basis.T)
            kept = np.abs(strength) > _NEGLIGIBLE * np.abs(strength).max()
            shapes = np.zeros((-(-kept.sum() // 4) * 4, pitch(-(-bins // _TILE) * _TILE)))
            shapes[: kept.sum(), :bins] = mixture.T[kept] @ basis
            outward = shapes.copy()
            outward[: kept.sum(), :bins] *= strength[kept, None] * np.abs(after)
            turn = _aligned(np.array([before.real, before.imag]))
            self._recipe = turn, _aligned(shapes), _aligned(outward), _aligned(self.noise_gain)

    def __call__(self, spectra: NDArray[np.complex64], scale: Doubles, noise: Doubles) -> Floats:
        """``[look, frequency, 4]``: less white ``noise[look, 4]``, times ``scale[look, 4]``."""
        if self._recipe is not None:
            rows, tiles = (
                aligned((8, self._recipe[1].shape[1]), np.float32),
                aligned((4, 2 * _TILE), np.float32),
            )
            return _project(spectra.view(np.float32), *self._recipe, scale, noise, rows, tiles)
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


@summing_step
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
            row, bands, kept, wanted = (
                spectra[look, e],
                power[look, e],
                near[look, e],
                target[2 * first :],
            )
            for i in range(len(taper)):
                source[i] = row[i] * taper[i]
            call(transform[0], transform[1])
            for band in range(len(bands)):
                bands[band] = _energy(
                    target, np.uint64(2 * edges[band]), np.uint64(2 * edges[band + 1])
                )
            for i in range(len(kept)):
                kept[i] = wanted[i]


@step
def _turn(row: Floats, before: Floats, real: Floats, imaginary: Floats) -> None:
    for k in range(before.shape[1]):
        real[k] = row[2 * k] * before[0, k] - row[2 * k + 1] * before[1, k]
    for k in range(before.shape[1]):
        imaginary[k] = row[2 * k] * before[1, k] + row[2 * k + 1] * before[0, k]


@summing_step
def _onto_four(x: Floats, y: Floats, shapes: Floats, out: Floats) -> None:
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = np.float32(0)
    for k in range(len(x)):
        s0, s1, s2, s3 = shapes[0, k], shapes[1, k], shapes[2, k], shapes[3, k]
        a0, a1, a2, a3 = a0 + x[k] * s0, a1 + x[k] * s1, a2 + x[k] * s2, a3 + x[k] * s3
        b0, b1, b2, b3 = b0 + y[k] * s0, b1 + y[k] * s1, b2 + y[k] * s2, b3 + y[k] * s3
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = a0, a1, a2, a3, b0, b1, b2, b3


@step
def _from_four(s0: Floats, s1: Floats, s2: Floats, s3: Floats, parts: Floats, tile: Floats) -> None:
    a0, a1, a2, a3 = parts[0], parts[1], parts[2], parts[3]
    b0, b1, b2, b3 = parts[4], parts[5], parts[6], parts[7]
    for k in range(_TILE):
        p, q, r, s = s0[k], s1[k], s2[k], s3[k]
        tile[k] += a0 * p + a1 * q + a2 * r + a3 * s
        tile[_TILE + k] += b0 * p + b1 * q + b2 * r + b3 * s


@step
def _write(
    tiles: Floats, gain: Floats, scale: Floats, noise: Floats, out: Floats, count: int
) -> None:
    for e in range(4):
        tile, factor, floor = tiles[e], scale[e], noise[e]
        for k in range(count):
            left = tile[k] * tile[k] + tile[_TILE + k] * tile[_TILE + k] - floor * gain[k]
            tile[k] = (np.float32(0) if left < 0 else left) * factor
    for k in range(count):
        out[4 * k], out[4 * k + 1] = tiles[0, k], tiles[1, k]
        out[4 * k + 2], out[4 * k + 3] = tiles[2, k], tiles[3, k]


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
    tiles: Floats,
) -> Floats:
    bins, count = len(noise_gain), len(shapes)
    out = np.empty((len(spectra), 4 * bins), np.float32)
    parts = np.empty((count // 4, 4, 8), np.float32)
    levels = np.empty((2, 4), np.float32)
    for look in range(len(spectra)):
        for e in range(4):
            _turn(spectra[look, e], before, rows[2 * e], rows[2 * e + 1])
            levels[0, e], levels[1, e] = scale[look, e], noise[look, e]
        for four in range(count // 4):
            for e in range(4):
                _onto_four(rows[2 * e, :bins], rows[2 * e + 1], shapes[4 * four :], parts[four, e])
        for start in range(0, bins, _TILE):
            for e in range(4):
                tile = tiles[e]
                for k in range(2 * _TILE):
                    tile[k] = 0
                for four in range(count // 4):
                    s = outward[4 * four :]
                    _from_four(
                        s[0, start:], s[1, start:], s[2, start:], s[3, start:], parts[four, e], tile
                    )
            size = min(_TILE, bins - start)
            _write(tiles, noise_gain[start:], levels[0], levels[1], out[look, 4 * start :], size)
    return out.reshape(len(spectra), bins, 4)
