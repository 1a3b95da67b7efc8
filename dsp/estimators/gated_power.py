"""The power at each frequency behind a gate, fast enough to keep up with the pulses.

The product ``rcs`` uses this in place of the plain twin, :func:`sinclair.dsp.gate`, and gets the
same power. A gate is ``after · G·(before · spectrum)``, where the convolution ``G`` is a real
symmetric matrix. A gate of n cells passes only about n shapes across the band, so ``G`` has a low
rank::

    G ≈ Σ λₖ·sₖ·sₖᵀ        power = |after|² · |Σ λₖ·sₖ·(sₖᵀ·(before · spectrum))|²

Projecting on the shapes ``sₖ`` costs less than the gate's two long FFTs. The shapes come from a
randomised eigendecomposition: ``G`` is applied to random vectors, and then diagonalised within the
space that the results span.

:func:`compress` gives ``rcs`` the zone powers for the noise floor, and the cells inside the gate.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gating import GateOperator, convolve, gate, gate_operator, gate_span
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

# Past these chosen limits on the shapes, and on their values in all, the projection takes too much
# time or memory, and the plain gate is used.
_MOST_SHAPES = 128
_MOST_VALUES = 1 << 22
# The eigenvalues die away quickly past one for each cell of the gate. This chosen number of further
# shapes is tried, and those are kept whose eigenvalue is not negligible. That share of the largest
# lies under single precision, since the renormalisation magnifies errors at the band's edges.
_SPARE_SHAPES = 28
_NEGLIGIBLE = 3e-9
_WIDE = 2 * FLOATS
"""The lanes of a double-width vector, which can hold ``FLOATS`` complex numbers."""


class _LowRankGate(NamedTuple):
    """The gate in its low-rank form. Rows are padded with zeros to whole vectors."""

    before: Floats
    """``[(real, imaginary), frequency]``."""
    shapes: Floats
    """``[shape, frequency]``: ``sₖ``, padded to a multiple of four shapes."""
    synthesis: Floats
    """``[shape, frequency]``: ``|after|·λₖ·sₖ``."""
    noise_gain: Floats


class GatedPower:
    """One gate, for spectra that have the frequencies and the range offset of ``like``."""

    def __init__(self, like: Spectra, start_m: float, stop_m: float) -> None:
        self._like, self._span_m = like, (start_m, stop_m)
        bins = len(like.frequency_hz)
        centre, width = gate_span(like, start_m, stop_m)
        operator = gate_operator(bins, centre, width)
        before, response, after = operator
        squared_taps = np.fft.fft(np.fft.ifft(response).real ** 2).real
        self.noise_gain = np.abs(after) ** 2 * convolve(np.abs(before) ** 2, squared_taps).real
        """``[frequency]``: the gate's gain on white noise, which peaks at the band's edges."""
        self._projection: _LowRankGate | None = None
        count = min(int(width * bins) + _SPARE_SHAPES, bins)
        if count <= _MOST_SHAPES and count * bins <= _MOST_VALUES:
            self._projection = _low_rank_form(operator, count, self.noise_gain)

    def __call__(self, spectra: NDArray[np.complex64], scale: Doubles, noise: Doubles) -> Floats:
        """Return the gated power ``[look, frequency, 4]`` of ``spectra[look, 4, frequency]``.

        What the gate leaves of the white ``noise[look, 4]`` is subtracted, down to zero at most.
        The result is then multiplied by ``scale[look, 4]``.
        """
        if self._projection is not None:
            rows = aligned((2, self._projection.shapes.shape[1]), np.float32)
            out = uncleared((len(spectra), 4 * spectra.shape[2]), np.float32)
            _project(spectra.view(np.float32), *self._projection, scale, noise, rows, out)
            return out.reshape(len(spectra), -1, 4)
        matrices = spectra.reshape(len(spectra), 2, 2, -1).transpose(0, 3, 1, 2)
        ungated = Spectra(
            self._like.frequency_hz, matrices, range_offset_m=self._like.range_offset_m
        )
        power = np.abs(gate(ungated, *self._span_m).matrices.reshape(len(spectra), -1, 4)) ** 2
        net = np.maximum(power - noise[:, None] * self.noise_gain[:, None], 0)
        return np.asarray(net * scale[:, None], np.float32)


def _low_rank_form(operator: GateOperator, count: int, noise_gain: Doubles) -> _LowRankGate:
    """Find the gate's shapes from ``count`` random vectors. A fixed seed makes results repeat."""
    before, response, after = operator
    bins = len(before)
    trial = convolve(np.random.default_rng(0).standard_normal((count, bins)), response)
    basis = np.linalg.qr(trial.real.T)[0].T
    eigenvalues, vectors = np.linalg.eigh(convolve(basis, response).real @ basis.T)
    kept = np.abs(eigenvalues) > _NEGLIGIBLE * np.abs(eigenvalues).max()
    rank = int(kept.sum())
    shapes = np.zeros((math.ceil(rank / 4) * 4, pitch(math.ceil(bins / _WIDE) * _WIDE)))
    shapes[:rank, :bins] = vectors.T[kept] @ basis
    synthesis = shapes[:rank].copy()
    synthesis[:, :bins] *= eigenvalues[kept, None] * np.abs(after)
    tables = np.array([before.real, before.imag]), shapes, synthesis, noise_gain
    return _LowRankGate(*map(_aligned, tables))


def _aligned(values: Doubles) -> Floats:
    copy: Floats = aligned(values.shape, np.float32)
    copy[...] = values
    return copy


def compress(
    spectra: NDArray[np.complex64],
    window: Floats,
    length: int,
    edges: NDArray[np.int64],
    cells: slice,
) -> tuple[Floats, NDArray[np.complex64]]:
    """Transform ``spectra[look, 4, frequency]`` to ``length`` cells, with no range law.

    Return the power ``[look, 4, zone]`` between the zones' ``edges``, and the complex values
    ``[look, 4, cell]`` of ``cells``. The whole profiles are not kept.
    """

    def build() -> Transform:
        return Transform(aligned(length, np.complex64), aligned(length, np.complex64), "backward")

    power = np.empty((len(spectra), 4, len(edges) - 1), np.float32)
    in_cells = np.empty((len(spectra), 4, cells.stop - cells.start), np.complex64)
    # The band's length is in the key because the padding beyond it has to stay zero.
    with workspace(("compress", length, len(window)), build) as transform:
        arrays = (spectra, transform.source, transform.target, in_cells)
        values, source, target, kept = (array.view(np.float32) for array in arrays)
        _compress_looks(
            values, window, transform.handle, source, target, edges, power, cells.start, kept
        )
    return power, in_cells


@summing_subroutine
def _energy(values: Floats, start: Any, stop: Any) -> np.float32:
    total = np.float32(0)
    for i in range(start, stop):
        total += values[i] * values[i]
    return total


@kernel
def _compress_looks(
    spectra: Floats,
    window: Floats,
    transform: tuple[int, int],
    source: Floats,
    target: Floats,
    edges: NDArray[np.int64],
    power: Floats,
    first: int,
    in_cells: Floats,
) -> None:
    for look in range(len(spectra)):
        for e in range(4):
            row, zones = spectra[look, e], power[look, e]
            kept, wanted = in_cells[look, e], target[2 * first :]
            for i in range(len(window)):
                source[2 * i] = row[2 * i] * window[i]
                source[2 * i + 1] = row[2 * i + 1] * window[i]
            call(transform[0], transform[1])
            for zone in range(len(zones)):
                zones[zone] = _energy(
                    target, np.uint64(2 * edges[zone]), np.uint64(2 * edges[zone + 1])
                )
            for i in range(len(kept)):
                kept[i] = wanted[i]


@inline
def _times_before(row: Floats, before: Floats, at: int) -> tuple[Vector, Vector]:
    """Return the real and imaginary parts of ``row * before``, from frequency ``at`` on."""
    real, imaginary = unzip(load(row, 2 * at, spread(np.float32(0), _WIDE)))
    cos, sin = load(before[0], at, real), load(before[1], at, real)
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@inline
def _add_times(sums: Vector, x: Vector, factor: Vector) -> tuple[Vector, Vector]:
    return sums[0] + x[0] * factor, sums[1] + x[1] * factor


@inline
def _store_coefficient(coefficients: Floats, shape: int, e: int, sums: Vector) -> None:
    coefficients[shape, 2 * e], coefficients[shape, 2 * e + 1] = total(sums[0]), total(sums[1])


@subroutine
def _project_on_shapes(
    rows: Floats, shapes: Floats, bins: int, e: int, coefficients: Floats
) -> None:
    """Project the spectrum of element ``e``, ``rows[(real, imaginary), frequency]``, on each shape.

    The results go to ``coefficients[shape, 2 * e]`` and the column after it.
    """
    zero = spread(np.float32(0), FLOATS)
    for s in range(0, len(shapes), 4):
        a = b = c = d = zero, zero
        for at in range(0, bins, FLOATS):
            x = load(rows[0], at, zero), load(rows[1], at, zero)
            a = _add_times(a, x, load(shapes[s], at, zero))
            b = _add_times(b, x, load(shapes[s + 1], at, zero))
            c = _add_times(c, x, load(shapes[s + 2], at, zero))
            d = _add_times(d, x, load(shapes[s + 3], at, zero))
        _store_coefficient(coefficients, s, e, a)
        _store_coefficient(coefficients, s + 1, e, b)
        _store_coefficient(coefficients, s + 2, e, c)
        _store_coefficient(coefficients, s + 3, e, d)


@inline
def _coefficient(coefficients: Floats, shape: int, e: int) -> tuple[Vector, Vector]:
    return spread(coefficients[shape, 2 * e], _WIDE), spread(coefficients[shape, 2 * e + 1], _WIDE)


@inline
def _net_power(x: Vector, gain: Vector, noise: float, scale: float) -> Vector:
    """Return ``max(|x|² − noise·gain, 0)·scale``."""
    net = x[0] * x[0] + x[1] * x[1] - spread(np.float32(noise), _WIDE) * gain
    zero = spread(np.float32(0), _WIDE)
    return where_above(zero, net, zero, net) * spread(np.float32(scale), _WIDE)


@subroutine
def _synthesise(
    coefficients: Floats,
    synthesis: Floats,
    gains: Floats,
    noise: Doubles,
    scale: Doubles,
    out: Floats,
) -> None:
    """Sum the shapes of all four elements, and write their net power to ``out[4 * frequency]``."""
    zero = spread(np.float32(0), _WIDE)
    for at in range(0, len(gains), _WIDE):
        a = b = c = d = zero, zero
        for s in range(len(synthesis)):
            shape = load(synthesis[s], at, zero)
            a, b = (
                _add_times(a, _coefficient(coefficients, s, 0), shape),
                _add_times(b, _coefficient(coefficients, s, 1), shape),
            )
            c, d = (
                _add_times(c, _coefficient(coefficients, s, 2), shape),
                _add_times(d, _coefficient(coefficients, s, 3), shape),
            )
        gain = load(gains, at, zero)
        four = (
            _net_power(a, gain, noise[0], scale[0]),
            _net_power(b, gain, noise[1], scale[1]),
            _net_power(c, gain, noise[2], scale[2]),
            _net_power(d, gain, noise[3], scale[3]),
        )
        store_fours(out, 4 * at, 4, four)


@subroutine
def _apply_before(row: Floats, before: Floats, rows: Floats) -> None:
    for at in range(0, before.shape[1], FLOATS):
        real, imaginary = _times_before(row, before, at)
        store(rows[0], at, real)
        store(rows[1], at, imaginary)


@kernel
def _project(
    spectra: Floats,
    before: Floats,
    shapes: Floats,
    synthesis: Floats,
    noise_gain: Floats,
    scale: Doubles,
    noise: Doubles,
    rows: Floats,
    out: Floats,
) -> None:
    """Fill ``out[look]`` as :meth:`GatedPower.__call__` describes. ``rows`` is scratch space."""
    coefficients = np.empty((len(shapes), 8), np.float32)
    for look in range(len(spectra)):
        for e in range(4):
            _apply_before(spectra[look, e], before, rows)
            _project_on_shapes(rows, shapes, len(noise_gain), e, coefficients)
        _synthesise(coefficients, synthesis, noise_gain, noise[look], scale[look], out[look])
