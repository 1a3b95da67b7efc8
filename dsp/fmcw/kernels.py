"""The inner loops of the FM-CW chain."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..jit import kernel, step

Floats = NDArray[np.float32]
Complexes = NDArray[np.complex64]

UNROLL = 4
"""The sweeps that :func:`project` takes in each pass over its sums."""


@kernel
def screen(
    samples: NDArray[Any], runs: NDArray[np.int64], limits: NDArray[Any], out: NDArray[np.bool_]
) -> bool:
    """Mark the frames of ``samples[frame, n]`` that are not strictly between the two limits.

    Only ``runs[run] = (start, stop)`` are looked at. NaN is outside any limits.
    """
    low, high = limits[0], limits[1]
    found = False
    for frame in range(samples.shape[0]):
        inside = True
        for run in range(runs.shape[0]):
            line = samples[frame, runs[run, 0] : runs[run, 1]]
            for n in range(line.size):
                inside &= (line[n] > low) & (line[n] < high)
        out[frame] = not inside
        found |= not inside
    return found


@step
def _accumulate(sweeps: NDArray[Any], row: NDArray[np.int64], w: Floats, sums: Floats) -> None:
    """Add four sweeps to the six sums, which are planes so that the loop vectorises."""
    line_a, line_b, line_c, line_d = sweeps[row[0]], sweeps[row[1]], sweeps[row[2]], sweeps[row[3]]
    s0, s1, s2, s3, s4, s5 = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    # In tuples, as the compiler would read an array again after every store.
    wa = (w[0, 0], w[0, 1], w[0, 2], w[0, 3], w[0, 4], w[0, 5])
    wb = (w[1, 0], w[1, 1], w[1, 2], w[1, 3], w[1, 4], w[1, 5])
    wc = (w[2, 0], w[2, 1], w[2, 2], w[2, 3], w[2, 4], w[2, 5])
    wd = (w[3, 0], w[3, 1], w[3, 2], w[3, 3], w[3, 4], w[3, 5])
    for n in range(s0.size):
        a, b = np.float32(line_a[n]), np.float32(line_b[n])
        c, d = np.float32(line_c[n]), np.float32(line_d[n])
        s0[n] = s0[n] + wa[0] * a + wb[0] * b + wc[0] * c + wd[0] * d
        s1[n] = s1[n] + wa[1] * a + wb[1] * b + wc[1] * c + wd[1] * d
        s2[n] = s2[n] + wa[2] * a + wb[2] * b + wc[2] * c + wd[2] * d
        s3[n] = s3[n] + wa[3] * a + wb[3] * b + wc[3] * c + wd[3] * d
        s4[n] = s4[n] + wa[4] * a + wb[4] * b + wc[4] * c + wd[4] * d
        s5[n] = s5[n] + wa[5] * a + wb[5] * b + wc[5] * c + wd[5] * d


@step
def _collect(sums: Floats, out: Complexes) -> None:
    """From the six sums to ``out[3, n]``. The sums are left at zero."""
    for term in range(3):
        real, imag, line = sums[2 * term], sums[2 * term + 1], out[term]
        if real.size == line.size:
            for n in range(line.size):
                line[n] = complex(real[n], imag[n])
        else:  # I and Q interleaved, of which the conjugate is wanted
            for n in range(line.size):
                i, q = 2 * n, 2 * n + 1
                line[n] = complex(real[i] + imag[q], imag[i] - real[q])
    for plane in range(6):
        for n in range(sums.shape[1]):
            sums[plane, n] = 0


@step
def _add_reversed(falling: Complexes, shift: int, out: Complexes) -> None:
    for term in range(3):
        for n in range(out.shape[1]):
            # A negative index wraps, which is the circular shift that is wanted.
            out[term, n] += falling[term, shift - 1 - n]


@kernel
def project(
    samples: NDArray[Any],
    rows: NDArray[np.int64],
    weights: Floats,
    shift: int,
    sums: Floats,
    falling: Complexes,
    out: Complexes,
) -> None:
    """``out[frame, 3, n]``: weighted sums of the conjugated sweeps, falling ones reversed.

    ``samples[frame, sweep, n]`` is real, or I and Q interleaved. ``rows[direction, pass, 4]``
    are the rising sweeps and then, if any, the falling ones. ``weights[direction, pass, 4, 6]``
    are their three complex weights. ``sums[6, :]``, all zero, and ``falling[3, n]`` are scratch.
    """
    for frame in range(samples.shape[0]):
        sweeps, result = samples[frame], out[frame]
        for direction in range(rows.shape[0]):
            for turn in range(rows.shape[1]):
                _accumulate(sweeps, rows[direction, turn], weights[direction, turn], sums)
            _collect(sums, falling if direction else result)
        if rows.shape[0] > 1:
            _add_reversed(falling, shift, result)


@step
def _mix_frame(source: Complexes, terms: NDArray[np.int64], table: Floats, out: Complexes) -> None:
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
def mix(source: Complexes, terms: NDArray[np.int64], table: Floats, out: Complexes) -> None:
    """``out[frame, o, n] = Σ table[term, n]·source[frame, i, n]`` over ``terms[term] = (o, i)``.

    The terms of one output are neighbours. ``table[term, 2, n]`` is real and imaginary parts.
    """
    for frame in range(out.shape[0]):
        _mix_frame(source[frame], terms, table, out[frame])
