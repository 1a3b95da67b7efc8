"""The inner loops of the FM-CW chain."""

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
    """``out[o, n] = Σ table[term, n]·source[i, n]``, over ``terms[term] = (o, i)``."""

    terms: NDArray[np.int64]
    """The terms of one output are neighbours."""
    table: Floats
    """``[term, (real, imaginary), n]``. The rows of ``source`` and ``out`` may be longer."""
    matrix: Complexes
    """Empty, or ``[output, 3]`` in place of ``terms``: ``table`` is then one real factor."""


@subroutine
def _outside(line: NDArray[Any], limits: NDArray[Any]) -> bool:
    """Whether any sample is NaN, or not strictly between the two limits."""
    low, high = limits[0], limits[1]
    if line.itemsize == 2:  # integers, whose extremes are quicker to find
        least = most = line[0]
        for n in range(line.size):
            least, most = min(least, line[n]), max(most, line[n])
        return bool(least <= low or most >= high)
    inside = True
    for n in range(line.size):
        inside &= (line[n] > low) & (line[n] < high)
    return not inside


@kernel
def screen(
    samples: NDArray[Any], rows: NDArray[np.int64], limits: NDArray[Any], suspect: NDArray[np.bool_]
) -> None:
    """Mark the frames of ``samples[frame, sweep, n]`` that reach the ``limits`` in ``rows``."""
    for frame in range(samples.shape[0]):
        suspect[frame] = False
        for row in rows:
            suspect[frame] |= _outside(samples[frame, row], limits)


def _type_sum_lanes(
    typing_context: Any, sweeps: Any, pairs: Any, weights: Any, first: Any, sums: Any
) -> Any:
    # In vector instructions, because the compiler would vectorise only the innermost loop, and
    # so load and store all six sums for every sweep.
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, lane_numbers = (ir.VectorType(t, LANES) for t in (ir.FloatType(), ir.IntType(32)))
        arrays = {
            kind: context.make_array(signature.args[place])(context, builder, values[place])
            for kind, place in (("sweeps", 0), ("pairs", 1), ("weights", 2), ("sums", 4))
        }

        def address(kind: str, row: Any, column: Any) -> Any:
            array = arrays[kind]
            row, column = (cgutils.intp_t(i) if isinstance(i, int) else i for i in (row, column))
            start = builder.mul(row, builder.extract_value(array.shape, 1))
            return builder.gep(array.data, [builder.add(start, column)])

        def lanes(kind: str, row: Any) -> Any:
            pointer = address(kind, row, values[3])
            vector = ir.VectorType(arrays[kind].data.type.pointee, LANES)
            return builder.bitcast(pointer, vector.as_pointer())

        totals = [cgutils.alloca_once_value(builder, ir.Constant(floats, None)) for _ in range(6)]
        with cgutils.for_range(builder, builder.extract_value(arrays["pairs"].shape, 0)) as loop:
            rows = [builder.load(address("pairs", loop.index, side)) for side in range(2)]
            both = [builder.load(lanes("sweeps", row), align=1) for row in rows]
            if isinstance(sweeps.dtype, numba.types.Integer):
                wide = [builder.sext(line, lane_numbers) for line in both]
                pair = builder.sitofp(builder.add(*wide), floats)
            else:
                pair = builder.fadd(*both)
            for plane, total in enumerate(totals):
                weight = builder.load(address("weights", loop.index, plane))
                one = builder.insert_element(ir.Constant(floats, None), weight, cgutils.int32_t(0))
                everywhere = builder.shuffle_vector(one, one, ir.Constant(lane_numbers, None))
                term = builder.fmul(everywhere, pair, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for plane, total in enumerate(totals):
            builder.store(builder.load(total), lanes("sums", plane), align=1)
        return context.get_dummy_value()

    return numba.void(sweeps, pairs, weights, numba.intp, sums), generate


_sum_lanes: Callable[..., None] = intrinsic(_type_sum_lanes)
"""``sums[k, n] = Σᵢ weights[i, k]·(sweeps[pairs[i, 0], n] + sweeps[pairs[i, 1], n])``.

It does the ``LANES`` values of ``n`` from ``first``. All four arrays must be C-ordered.
"""


@subroutine
def _collect(sums: Floats, out: Complexes) -> None:
    """From the six sums to ``out[3, n]``."""
    for term in range(3):
        real, imag, line = sums[2 * term], sums[2 * term + 1], out[term]
        if real.size == line.size:
            for n in range(line.size):
                line[n] = complex(real[n], imag[n])
        else:  # I and Q interleaved, of which the conjugate is wanted
            for n in range(line.size):
                i, q = 2 * n, 2 * n + 1
                line[n] = complex(real[i] + imag[q], imag[i] - real[q])


@subroutine
def _add_reversed(falling: Complexes, shift: int, out: Complexes) -> None:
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
    """``out[frame, 3, n]``: weighted sums of the conjugated sweeps, falling ones reversed.

    ``samples[frame, sweep, n]`` is real, or I and Q interleaved. ``pairs[direction, i, 2]`` are
    the rising sweeps and then, if any, the falling ones. Each pair shares the three complex
    ``weights[direction, i, 6]``. While a frame is in the cache it is also screened, as ``flat``.
    """
    length = samples.shape[2]
    sums = np.empty((6, length), np.float32)
    falling = np.empty((3, out.shape[2]), np.complex64)
    for frame in range(samples.shape[0]):
        suspect[frame] = _outside(flat[frame], limits)
        sweeps, result = samples[frame], out[frame]
        for direction in range(pairs.shape[0]):
            these, their_weights = pairs[direction], weights[direction]
            for first in range(0, length, LANES):
                # The last lanes overlap those before them, rather than run past the end.
                _sum_lanes(sweeps, these, their_weights, min(first, length - LANES), sums)
            _collect(sums, falling if direction else result)
        if pairs.shape[0] > 1:
            _add_reversed(falling, shift, result)


@subroutine
def _mix_frame(source: Complexes, mixer: Mixer, out: Complexes) -> None:
    terms, table, matrix = mixer
    for output in range(matrix.shape[0]):
        a, b, c = matrix[output, 0], matrix[output, 1], matrix[output, 2]
        x, y, z, result, gain = source[0], source[1], source[2], out[output], table[0, 0]
        for n in range(gain.size):
            value = a * x[n] + b * y[n] + c * z[n]
            result[n] = complex(value.real * gain[n], value.imag * gain[n])
    for term in range(terms.shape[0]):
        result, line = out[terms[term, 0]], source[terms[term, 1]]
        real, imag = table[term, 0], table[term, 1]
        if term == 0 or terms[term, 0] != terms[term - 1, 0]:
            for n in range(real.size):
                result[n] = line[n] * complex(real[n], imag[n])
        else:
            for n in range(real.size):
                result[n] += line[n] * complex(real[n], imag[n])


@kernel
def mix(source: Complexes, mixer: Mixer, out: Complexes) -> None:
    """Apply ``mixer`` to each frame."""
    for frame in range(out.shape[0]):
        _mix_frame(source[frame], mixer, out[frame])


@kernel
def compress(
    sequences: Complexes,
    before: Mixer,
    transform: tuple[tuple[int, int], Complexes, Complexes],
    after: Mixer,
    start: int,
    out: Complexes,
) -> None:
    """Mix, transform and mix each frame, and keep ``out[frame, 4, cell]`` from the cell ``start``.

    ``transform`` is a plan's handle, source and target.
    """
    handle, source, target = transform
    # All cells are worked out, so that which are kept cannot change their rounding.
    profile = np.empty((4, after.table.shape[2]), np.complex64)
    whole = out.shape[2] == profile.shape[1]
    for frame in range(out.shape[0]):
        _mix_frame(sequences[frame], before, source)
        call(handle[0], handle[1])
        _mix_frame(target, after, out[frame] if whole else profile)
        if not whole:
            for element in range(4):
                for cell in range(out.shape[2]):
                    out[frame, element, cell] = profile[element, start + cell]
