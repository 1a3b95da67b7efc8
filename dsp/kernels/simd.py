"""Vectors of floats or doubles for kernels, with ``+``, ``-``, ``*`` and ``/``.

The compiler vectorises only innermost loops, and keeps their sums in memory. With explicit SIMD
vectors, a kernel keeps many sums in registers. A CPU with narrower registers takes each vector in
pieces.

A row is a contiguous array of floats or doubles with one axis. Past its end, loads give zero and
stores do nothing. A negative position is not checked.

On a CPU with AVX2, ``make bench ARGS=kernels`` gives these gains over well-arranged plain loops:
1.4× for the moments of many looks, 1.2× for a Mueller matrix from them, 1.5× for zone powers and
2× for unpacking Doppler bins. The power behind a gate gains nothing. So write a new kernel as
plain loops first, and use vectors only if they measure faster.

This module generates LLVM code through ``numba.core``, which is not a stable interface. For that
reason pyproject.toml allows no numba newer than the one that the tests have passed with.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

FLOATS, DOUBLES = 16, 8
"""How many fill a cache line, and the widest registers."""

Vector = Any
"""What the annotations of kernels call a vector."""

_INDEX = ir.IntType(32)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


register_model(_VectorType)(_VectorModel)


def _define(function: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, _VectorType) and left == right else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    type_callable(function)(lambda _: typer)
    lower_builtin(function, _VectorType, _VectorType)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _is_row(kind: Any) -> bool:
    contiguous = isinstance(kind, types.Array) and (kind.ndim, kind.layout) == (1, "C")
    return contiguous and isinstance(kind.dtype, types.Float)


def _pick(builder: Any, first: Any, second: Any, places: Any) -> Any:
    order = [_INDEX(place) for place in places]
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def _convert(builder: Any, vector: Any, number: Any) -> Any:
    if vector.type.element == number:
        return vector
    change = builder.fpext if number == ir.DoubleType() else builder.fptrunc
    return change(vector, ir.VectorType(number, vector.type.count))


class _RowAccess:
    """Generates the code that reads or writes ``row[at:]``: the first two arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = context.make_array(signature.args[0])(context, builder, values[0])
        at = context.cast(builder, values[1], signature.args[1], types.intp)
        self.number = context.get_data_type(signature.args[0].dtype)
        self._builder, self._bytes = builder, context.get_abi_sizeof(self.number)
        self._start, self._left = builder.gep(row.data, [at]), builder.sub(row.nitems, at)

    def read(self, count: int) -> Any:
        builder, kind = self._builder, ir.VectorType(self.number, count)
        spare = cgutils.alloca_once(builder, kind)
        with self._if_holds(self._left.type(count)) as (whole, part):
            with whole:
                loaded = builder.load(self._as(kind, self._start), align=self._bytes)
                whole_end = builder.block
            with part:
                # Not a plain store of zeros, which the compiler would move out of this branch.
                there = self._within(self._left, count)
                missing = builder.mul(
                    builder.sub(there.type(count), there), there.type(self._bytes)
                )
                cgutils.memset(builder, self._past(spare, there), missing, 0)
                self._copy(spare, self._start, there)
                padded, part_end = builder.load(spare), builder.block
        vector = builder.phi(kind)
        vector.add_incoming(loaded, whole_end)
        vector.add_incoming(padded, part_end)
        return vector

    def write(self, vector: Any, size: int, stride: Any) -> None:
        """Each ``size`` lanes go ``stride`` further on."""
        builder, index = self._builder, self._left.type
        vector, pieces = _convert(builder, vector, self.number), vector.type.count // size
        spare = cgutils.alloca_once(builder, vector.type)
        reach = builder.add(builder.mul(stride, index(pieces - 1)), index(size))
        with self._if_holds(reach) as (whole, part):
            with whole:
                for k in range(pieces):
                    piece = _pick(builder, vector, vector, range(k * size, (k + 1) * size))
                    target = self._past(self._start, builder.mul(stride, index(k)))
                    builder.store(piece, self._as(piece.type, target), align=self._bytes)
            with part:
                builder.store(vector, spare)
                with cgutils.for_range(builder, index(pieces)) as loop:
                    offset = builder.mul(stride, loop.index)
                    count = self._within(builder.sub(self._left, offset), size)
                    source = self._past(spare, builder.mul(index(size), loop.index))
                    self._copy(self._past(self._start, offset), source, count)

    def _past(self, pointer: Any, numbers: Any) -> Any:
        return self._builder.gep(self._as(self.number, pointer), [numbers])

    def _as(self, kind: Any, pointer: Any) -> Any:
        return self._builder.bitcast(pointer, kind.as_pointer())

    def _if_holds(self, count: Any) -> Any:
        holds = self._builder.icmp_signed(">=", self._left, count)
        return self._builder.if_else(holds, likely=True)

    def _within(self, count: Any, most: int) -> Any:
        for order, limit in (("<", count.type(0)), (">", count.type(most))):
            beyond = self._builder.icmp_signed(order, count, limit)
            count = self._builder.select(beyond, limit, count)
        return count

    def _copy(self, target: Any, source: Any, count: Any) -> None:
        ends = [self._as(self.number, end) for end in (target, source)]
        cgutils.raw_memcpy(self._builder, *ends, count, self._bytes)


def _spread(typing_context: Any, value: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank = context.get_value_type(signature.return_type)(None)
        first = builder.insert_element(blank, values[0], _INDEX(0))
        return _pick(builder, first, blank, [0] * blank.type.count)

    if not (isinstance(value, types.Float) and isinstance(count, types.IntegerLiteral)):
        return None
    return _VectorType(value, count.literal_value)(value, count), generate


def _load(typing_context: Any, row: Any, at: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _RowAccess(context, builder, signature, values).read(like.count)
        return _convert(builder, vector, values[2].type.element)

    return (like(row, at, like), generate) if _is_row(row) else None


def _prefetch(typing_context: Any, row: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(row)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, L2, data
        return context.get_dummy_value()

    return (types.void(row, types.intp), generate) if _is_row(row) else None


def _unzip(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_pick(builder, values[0], values[0], range(k, vector.count, 2)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_VectorType(vector.dtype, vector.count // 2), 2)(vector), generate


def _zip(typing_context: Any, even: Any, odd: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [k * even.count + lane for lane in range(even.count) for k in (0, 1)]
        return _pick(builder, values[0], values[1], order)

    return _VectorType(even.dtype, 2 * even.count)(even, even), generate


def _swap(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pick(builder, values[0], values[0], [lane ^ 1 for lane in range(vector.count)])

    return vector(vector), generate


def _store(typing_context: Any, row: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = context.get_constant(types.intp, vector.count)
        _RowAccess(context, builder, signature, values).write(values[2], vector.count, size)
        return context.get_dummy_value()

    return (types.void(row, at, vector), generate) if _is_row(row) and row.mutable else None


def _store_fours(typing_context: Any, row: Any, at: Any, stride: Any, four: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, place = four.dtype.count, _RowAccess(context, builder, signature, values)
        vectors = cgutils.unpack_tuple(builder, values[3])
        a, b, c, d = (_convert(builder, vector, place.number) for vector in vectors)
        halves = [_pick(builder, x, y, range(2 * count)) for x, y in ((a, b), (c, d))]
        order = [k * count + lane for lane in range(count) for k in range(4)]
        place.write(_pick(builder, halves[0], halves[1], order), 4, values[2])
        return context.get_dummy_value()

    signature = types.void(row, types.intp, types.intp, four)
    return (signature, generate) if _is_row(row) and row.mutable else None


def _total(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = values[0]
        while (half := left.type.count // 2) >= 1:
            parts = (_pick(builder, left, left, range(k, k + half)) for k in (0, half))
            left = builder.fadd(*parts)
        return builder.extract_element(left, _INDEX(0))

    return vector.dtype(vector), generate


def _where_above(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *values[:2])
        return builder.select(above, *values[2:])

    return left(left, left, left, left), generate


spread: Callable[[Any, int], Vector] = intrinsic(prefer_literal=True)(_spread)
"""``spread(value, count)``: that float or double in ``count`` lanes, a constant power of two."""
load: Callable[[Any, int, Vector], Vector] = intrinsic(_load)
"""``load(row, at, like)``: ``row[at:]``, as a vector of the same type and size as ``like``."""
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""``prefetch(row, at)``: start to fetch that cache line. Past the row's end it does no harm."""
unzip: Callable[[Vector], tuple[Vector, Vector]] = intrinsic(_unzip)
"""``unzip(vector)``: its even lanes and its odd ones, such as real and imaginary parts."""
zipped: Callable[[Vector, Vector], Vector] = intrinsic(_zip)
"""``zipped(even, odd)``: the inverse of :func:`unzip`."""
swap: Callable[[Vector], Vector] = intrinsic(_swap)
"""``swap(vector)``: with the two lanes of each pair exchanged."""
store: Callable[[Any, int, Vector], None] = intrinsic(_store)
"""``store(row, at, vector)``, in the row's type."""
store_fours: Callable[[Any, int, int, tuple[Vector, ...]], None] = intrinsic(_store_fours)
"""``store_fours(row, at, stride, (a, b, c, d))``: lane ``i`` of each, from ``at + i * stride``."""
total: Callable[[Vector], Any] = intrinsic(_total)
"""``total(vector)``: the sum of its lanes, always in one order."""
where_above: Callable[[Vector, Vector, Vector, Vector], Vector] = intrinsic(_where_above)
"""``where_above(a, b, then, otherwise)``: ``then`` in the lanes where ``a > b``."""
