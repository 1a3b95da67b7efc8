"""The compiled inner loops of FM-CW processing.

- :func:`screen` marks the frames whose samples may be clipped or not finite.
- :func:`project` fits a polarizer's three unknown elements to the raw sweeps, by weighted sums.
- :func:`mix` applies a :class:`Mixer`, which holds a correction, a window or a range gain.
- :func:`compress` is range compression: a mixer, the FFT, and a second mixer.

``sweeps.py`` calls the first two, and ``range_compression.py`` the others. The kernels check no
shapes, so their callers must. The index ``n`` runs over the samples of a sweep, or over range
cells.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...kernels.jit import call, kernel, subroutine

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

LANES = 16
"""The samples that :func:`project` sums at once. Its six sums then fill twelve AVX registers."""


class Mixer(NamedTuple):
    """A sparse linear map from some signals to others, with coefficients that vary along ``n``.

    In the general form, ``out[o, n] = Σ table[term, n]·source[i, n]``, summed over the terms whose
    ``terms[term]`` is ``(o, i)``. In the short form, for three inputs and one real gain,
    ``out[o, n] = table[0, 0, n]·Σᵢ matrix[o, i]·source[i, n]``.
    """

    terms: NDArray[np.int64]
    """``[term, (output, input)]``, sorted by output. It is empty in the short form."""
    table: Floats
    """``[term, (real, imaginary), n]``. The signals may be longer, and their rest is left alone."""
    matrix: Complexes
    """``[output, 3]`` in the short form, and empty in the general form."""


@subroutine
def _reaches_limits(signal: NDArray[Any], limits: NDArray[Any]) -> bool:
    """Return whether any sample is NaN, or is not strictly between the two ``limits``."""
    low, high = limits[0], limits[1]
    if (
        signal.itemsize == 2
    ):  # 16-bit integers cannot be NaN, and their extremes are quicker to find
        lowest = highest = signal[0]
        for n in range(signal.size):
            lowest, highest = min(lowest, signal[n]), max(highest, signal[n])
        return bool(lowest <= low or highest >= high)
    inside = True
    for n in range(signal.size):
        inside &= (signal[n] > low) & (signal[n] < high)
    return not inside


@kernel
def screen(
    samples: NDArray[Any],
    indices: NDArray[np.int64],
    limits: NDArray[Any],
    suspect: NDArray[np.bool_],
) -> None:
    """Set ``suspect[frame]`` if any of the sweeps ``indices`` reaches the ``limits``.

    ``samples[frame, sweep, n]`` is real, or has I and Q interleaved.
    """
    for frame in range(samples.shape[0]):
        suspect[frame] = False
        for sweep in indices:
            suspect[frame] |= _reaches_limits(samples[frame, sweep], limits)


def _type_sum_lanes(
    typing_context: Any, sweeps: Any, pairs: Any, weights: Any, first: Any, sums: Any
) -> Any:
    """Give numba the signature of :data:`_sum_lanes`, and the function that writes its code.

    The code is written in LLVM's vector instructions so that the six sums stay in registers. The
    compiler would vectorise only the innermost loop, and so load and store them for every sweep.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = ir.VectorType(ir.FloatType(), LANES)
        integers = ir.VectorType(ir.IntType(32), LANES)
        arrays = {
            kind: context.make_array(signature.args[place])(context, builder, values[place])
            for kind, place in (("sweeps", 0), ("pairs", 1), ("weights", 2), ("sums", 4))
        }

        def address(kind: str, row: Any, column: Any) -> Any:
            """Return a pointer to ``[row, column]`` of the array that ``kind`` names."""
            array = arrays[kind]
            row, column = (cgutils.intp_t(i) if isinstance(i, int) else i for i in (row, column))
            start = builder.mul(row, builder.extract_value(array.shape, 1))
            return builder.gep(array.data, [builder.add(start, column)])

        def lanes(kind: str, row: Any) -> Any:
            """Return a pointer to the vector ``[row, first : first + LANES]`` of that array."""
            pointer = address(kind, row, values[3])
            vector = ir.VectorType(arrays[kind].data.type.pointee, LANES)
            return builder.bitcast(pointer, vector.as_pointer())

        totals = [cgutils.alloca_once_value(builder, ir.Constant(floats, None)) for _ in range(6)]
        with cgutils.for_range(builder, builder.extract_value(arrays["pairs"].shape, 0)) as loop:
            rows = [builder.load(address("pairs", loop.index, side)) for side in range(2)]
            both = [builder.load(lanes("sweeps", row), align=1) for row in rows]
            if isinstance(sweeps.dtype, numba.types.Integer):
                wide = [builder.sext(signal, integers) for signal in both]
                pair = builder.sitofp(builder.add(*wide), floats)
            else:
                pair = builder.fadd(*both)
            for part, total in enumerate(totals):
                weight = builder.load(address("weights", loop.index, part))
                # Inserting and then shuffling is LLVM's way to copy one number to every lane.
                one = builder.insert_element(ir.Constant(floats, None), weight, cgutils.int32_t(0))
                broadcast = builder.shuffle_vector(one, one, ir.Constant(integers, None))
                term = builder.fmul(broadcast, pair, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for part, total in enumerate(totals):
            builder.store(builder.load(total), lanes("sums", part), align=1)
        return context.get_dummy_value()

    return numba.void(sweeps, pairs, weights, numba.intp, sums), generate


_sum_lanes: Callable[..., None] = intrinsic(_type_sum_lanes)
"""``sums[k, n] = Σᵢ weights[i, k]·(sweeps[pairs[i, 0], n] + sweeps[pairs[i, 1], n])``.

It works out the ``LANES`` values of ``n`` from ``first``. The six values of ``k`` are the real and
imaginary parts of three complex sums. All four arrays must be C-ordered.
"""


@subroutine
def _join_sums(sums: Floats, out: Complexes) -> None:
    """Turn the six real ``sums[k, n]`` into the three complex signals ``out[unknown, n]``."""
    for term in range(3):
        real, imag, signal = sums[2 * term], sums[2 * term + 1], out[term]
        if real.size == signal.size:
            for n in range(signal.size):
                signal[n] = complex(real[n], imag[n])
        else:  # I and Q are interleaved, and the weighted sum of their conjugate is wanted
            for n in range(signal.size):
                i, q = 2 * n, 2 * n + 1
                signal[n] = complex(real[i] + imag[q], imag[i] - real[q])


@subroutine
def _add_reversed(falling: Complexes, shift: int, out: Complexes) -> None:
    """Add the sums of the falling sweeps to ``out``, reversed and moved up by ``shift`` samples."""
    for term in range(3):
        for n in range(out.shape[1]):
            # A negative index wraps, which is the circular shift that is wanted.
            out[term, n] += falling[term, shift - 1 - n]


@kernel
def project(
    samples: NDArray[Any],
    flat: NDArray[Any],
    pairs: NDArray[np.int64],
    weights: Floats,
    shift: int,
    limits: NDArray[Any],
    suspect: NDArray[np.bool_],
    out: Complexes,
) -> None:
    """Fill ``out[frame, 3, n]`` with three weighted sums of each frame's conjugated sweeps.

    Sweeps with equal weights are added first, which halves the multiplications.

    Parameters
    ----------
    samples
        ``[frame, sweep, n]``, real or with I and Q interleaved.
    flat
        The same memory as ``[frame, everything]``, which is screened while it is in the cache.
    pairs
        ``[direction, pair, 2]``: the indices of sweeps that share their weights. Direction 0 holds
        the rising sweeps, and direction 1, if there is one, the falling sweeps.
    weights
        ``[direction, pair, 6]``: the real and imaginary parts of each pair's three weights.
    shift
        The number of samples by which the falling sweeps are moved up after they are reversed.
    limits, suspect
        As for :func:`screen`.
    """
    length = samples.shape[2]
    sums = np.empty((6, length), np.float32)
    falling = np.empty((3, out.shape[2]), np.complex64)
    for frame in range(samples.shape[0]):
        suspect[frame] = _reaches_limits(flat[frame], limits)
        sweeps, result = samples[frame], out[frame]
        for direction in range(pairs.shape[0]):
            direction_pairs, direction_weights = pairs[direction], weights[direction]
            for first in range(0, length, LANES):
                # The last lanes overlap those before them, rather than run past the end.
                _sum_lanes(
                    sweeps, direction_pairs, direction_weights, min(first, length - LANES), sums
                )
            _join_sums(sums, falling if direction else result)
        if pairs.shape[0] > 1:
            _add_reversed(falling, shift, result)


@subroutine
def _mix_frame(source: Complexes, mixer: Mixer, out: Complexes) -> None:
    """Apply ``mixer`` to ``source[input, n]``. Only one of the two loops runs, for its form."""
    terms, table, matrix = mixer
    for output in range(matrix.shape[0]):
        a, b, c = matrix[output, 0], matrix[output, 1], matrix[output, 2]
        x, y, z, result, gain = source[0], source[1], source[2], out[output], table[0, 0]
        for n in range(gain.size):
            value = a * x[n] + b * y[n] + c * z[n]
            result[n] = complex(value.real * gain[n], value.imag * gain[n])
    for term in range(terms.shape[0]):
        result, signal = out[terms[term, 0]], source[terms[term, 1]]
        real, imag = table[term, 0], table[term, 1]
        if term == 0 or terms[term, 0] != terms[term - 1, 0]:
            for n in range(real.size):
                result[n] = signal[n] * complex(real[n], imag[n])
        else:
            for n in range(real.size):
                result[n] += signal[n] * complex(real[n], imag[n])


@kernel
def mix(source: Complexes, mixer: Mixer, out: Complexes) -> None:
    """Fill ``out[frame, output, n]`` by applying ``mixer`` to ``source[frame, input, n]``."""
    for frame in range(out.shape[0]):
        _mix_frame(source[frame], mixer, out[frame])


@kernel
def compress(
    beats: Complexes,
    before: Mixer,
    transform: tuple[tuple[int, int], Complexes, Complexes],
    after: Mixer,
    start: int,
    out: Complexes,
) -> None:
    """Turn ``beats[frame, unknown, n]`` into range profiles, ``out[frame, element, cell]``.

    Each frame goes through the mixer ``before``, the FFT, and the mixer ``after``. ``out`` takes
    the cells from ``start`` on. ``transform`` is an FFT plan's handle, input array and output
    array.
    """
    handle, source, target = transform
    # All cells are worked out, so that which are kept cannot change their rounding.
    profile = np.empty((4, after.table.shape[2]), np.complex64)
    keeps_all_cells = out.shape[2] == profile.shape[1]
    for frame in range(out.shape[0]):
        _mix_frame(beats[frame], before, source)
        call(handle[0], handle[1])
        _mix_frame(target, after, out[frame] if keeps_all_cells else profile)
        if not keeps_all_cells:
            for element in range(4):
                for cell in range(out.shape[2]):
                    out[frame, element, cell] = profile[element, start + cell]
