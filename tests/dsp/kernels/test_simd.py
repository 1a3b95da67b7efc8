"""Every vector operation against NumPy, in both precisions, at every offset and tail."""

import functools
import itertools

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from sinclair.dsp.kernels.simd import (
    DOUBLES,
    FLOATS,
    load,
    prefetch,
    spread,
    store,
    store_fours,
    swap,
    total,
    unzip,
    where_above,
    zipped,
)

FENCE = 7.0  # lies on both sides of a row, where nothing may be read or written
MARGIN = 200
# One cache line of each type, and the widest vector that a kernel uses.
KINDS = [(np.float32, FLOATS), (np.float64, DOUBLES), (np.float32, 4 * FLOATS)]


def fenced(values, offset=0):
    """A copy of ``values`` that starts ``offset`` numbers further into memory, and that memory."""
    memory = np.full(len(values) + 2 * MARGIN, FENCE, values.dtype)
    row = memory[MARGIN + offset :][: len(values)]
    row[:] = values
    return row, memory


def assert_only_the_row_changed(memory, expected, offset):
    np.testing.assert_array_equal(memory, fenced(expected, offset)[1])


@functools.cache
def copier(dtype, lanes):
    @numba.njit
    def copy(source, source_at, target, target_at):
        prefetch(source, source_at + 10**9)
        store(target, target_at, load(source, source_at, spread(dtype(0), lanes)))

    return copy


@pytest.mark.parametrize(("dtype", "lanes"), KINDS)
@pytest.mark.parametrize("row_type", [np.float32, np.float64])
def test_loads_and_stores_convert_and_stop_at_the_end_of_the_row(dtype, lanes, row_type):
    copy, rng = copier(dtype, lanes), np.random.default_rng(0)
    for length, offset in itertools.product((0, 1, lanes - 1, lanes, 2 * lanes + 3), (0, 1, 3)):
        values = rng.standard_normal(length).astype(row_type)
        whole = rng.standard_normal(lanes).astype(row_type)
        for at in range(length + lanes + 2):
            loaded = np.full(lanes, np.nan, row_type)
            copy(fenced(values, offset)[0], at, loaded, 0)
            padded = np.append(values[at:], np.zeros(lanes))[:lanes]
            np.testing.assert_array_equal(loaded, padded.astype(dtype))

            row, memory = fenced(values, offset)
            copy(whole, 0, row, at)
            expected = values.copy()
            expected[at : at + lanes] = whole.astype(dtype)[: max(length - at, 0)]
            assert_only_the_row_changed(memory, expected, offset)


@pytest.mark.parametrize(("dtype", "lanes"), KINDS)
def test_arithmetic_shuffles_and_comparison(dtype, lanes):
    @numba.njit
    def compute(x, y, out):
        constant = spread(dtype(1.5), lanes)
        a, b = load(x, 0, constant), load(y, 0, constant)
        even, odd = unzip(a)
        added = subtracted = multiplied = divided = a
        added += b
        subtracted -= b
        multiplied *= b
        divided /= b
        results = (a + b, a - b, a * b, a / b, added, subtracted, multiplied, divided)
        others = (constant, swap(a), zipped(odd, odd), where_above(a, b, constant, b))
        for index, vector in enumerate(results + others):
            store(out[index], 0, vector)
        store(out[12], 0, even)
        store(out[12], lanes // 2, odd)
        return total(load(y, 1, constant))

    x, y = np.random.default_rng(1).standard_normal((2, lanes)).astype(dtype)
    x[:3], y[0] = (1, np.inf, y[2]), np.nan  # a > b is false for a NaN and for a tie
    out = np.zeros((13, lanes), dtype)
    found_total = compute(x, y, out)
    expected = [
        *[x + y, x - y, x * y, x / y] * 2,
        np.full(lanes, 1.5),
        x.reshape(-1, 2)[:, ::-1].ravel(),
        x[1::2].repeat(2),
        np.where(x > y, 1.5, y),
        np.append(x[::2], x[1::2]),
    ]
    np.testing.assert_array_equal(out, expected)
    assert abs(found_total - y[1:].sum(dtype=float)) < lanes * np.finfo(dtype).eps


@pytest.mark.parametrize(("dtype", "lanes"), KINDS[:2])
@pytest.mark.parametrize("row_type", [np.float32, np.float64])
def test_four_vectors_are_interleaved_with_any_stride(dtype, lanes, row_type):
    @numba.njit
    def interleave(four, row, at, stride):
        like = spread(dtype(0), lanes)
        a, b = load(four[0], 0, like), load(four[1], 0, like)
        store_fours(row, at, stride, (a, b, load(four[2], 0, like), load(four[3], 0, like)))

    four = np.random.default_rng(2).standard_normal((4, lanes)).astype(dtype)
    # With a stride under four, each lane overwrites the end of the one before.
    for stride, at, offset in itertools.product((1, 3, 4, 9), (0, 5), (0, 1)):
        stored = np.zeros(at + lanes * stride + 6, row_type)
        for lane in range(lanes):
            stored[at + lane * stride :][:4] = four[:, lane]
        for length in range(len(stored) + 1):
            row, memory = fenced(np.zeros(length, row_type), offset)
            interleave(four, row, at, stride)
            assert_only_the_row_changed(memory, stored[:length], offset)


def test_rows_that_the_generated_code_would_misuse_are_refused():
    copy, good, read_only = copier(*KINDS[0]), np.zeros(64, "f4"), np.zeros(64, "f4")
    read_only.flags.writeable = False
    for source, target in ((good[::2], good), (good.view("i4"), good), (good, read_only)):
        with pytest.raises(TypingError):
            copy(source, 0, target, 0)
