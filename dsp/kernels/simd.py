"""Explicit SIMD vectors of floats or doubles for numba kernels, with ``+``, ``-``, ``*`` and ``/``.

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
"""How many floats, and how many doubles, fill 64 bytes: a cache line, or an AVX-512 register."""

Vector = Any
"""What the annotations of kernels call a vector."""

_INDEX = ir.IntType(32)


class _VectorType(types.Type):  # type: ignore[misc]
    """The numba type of a vector that has ``count`` lanes of ``dtype``."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to keep a :class:`_VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, kind: _VectorType) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


register_model(_VectorType)(_VectorModel)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on two vectors of one type compile to an LLVM ``instruction``."""

    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, _VectorType) and left == right else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    type_callable(function)(lambda _: typer)
    lower_builtin(function, _VectorType, _VectorType)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _is_row(kind: Any) -> bool:
    contiguous = isinstance(kind, types.Array) and (kind.ndim, kind.layout) == (1, "C")
    return contiguous and isinstance(kind.dtype, types.Float)


def _shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """Emit a vector of the lanes at ``places``, counted through ``first`` and then ``second``."""
    order = [_INDEX(place) for place in places]
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def _convert(builder: Any, vector: Any, number: Any) -> Any:
    """Emit ``vector`` with its lanes converted to the floating-point type ``number``."""
    if vector.type.element == number:
        return vector
    change = builder.fpext if number == ir.DoubleType() else builder.fptrunc
    return change(vector, ir.VectorType(number, vector.type.count))


class _RowAccess:
    """Emits the code that reads or writes ``row[at:]``, an intrinsic's first two arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = context.make_array(signature.args[0])(context, builder, values[0])
        at = context.cast(builder, values[1], signature.args[1], types.intp)
        self.number = context.get_data_type(signature.args[0].dtype)
        self._builder, self._bytes = builder, context.get_abi_sizeof(self.number)
        self._start, self._remaining = builder.gep(row.data, [at]), builder.sub(row.nitems, at)

    def read(self, count: int) -> Any:
        """Emit a load of ``count`` lanes. Lanes past the row's end are zero."""
        builder, kind = self._builder, ir.VectorType(self.number, count)
        spare = cgutils.alloca_once(builder, kind)
        with self._if_row_holds(self._remaining.type(count)) as (whole, part):
            with whole:
                loaded = builder.load(self._pointer_to(kind, self._start), align=self._bytes)
                whole_end = builder.block
            with part:
                # The compiler would move a plain store of zeros out of this rare branch.
                present = self._clamp(self._remaining, count)
                missing = builder.mul(
                    builder.sub(present.type(count), present), present.type(self._bytes)
                )
                cgutils.memset(builder, self._advance(spare, present), missing, 0)
                self._copy(spare, self._start, present)
                padded, part_end = builder.load(spare), builder.block
        vector = builder.phi(kind)
        vector.add_incoming(loaded, whole_end)
        vector.add_incoming(padded, part_end)
        return vector

    def write(self, vector: Any, size: int, stride: Any) -> None:
        """Emit a store of ``vector`` in pieces of ``size`` lanes, which lie ``stride`` apart."""
        builder, index = self._builder, self._remaining.type
        vector, pieces = _convert(builder, vector, self.number), vector.type.count // size
        spare = cgutils.alloca_once(builder, vector.type)
        reach = builder.add(builder.mul(stride, index(pieces - 1)), index(size))
        with self._if_row_holds(reach) as (whole, part):
            with whole:
                for k in range(pieces):
                    piece = _shuffle(builder, vector, vector, range(k * size, (k + 1) * size))
                    target = self._advance(self._start, builder.mul(stride, index(k)))
                    builder.store(piece, self._pointer_to(piece.type, target), align=self._bytes)
            with part:
                builder.store(vector, spare)
                with cgutils.for_range(builder, index(pieces)) as loop:
                    offset = builder.mul(stride, loop.index)
                    count = self._clamp(builder.sub(self._remaining, offset), size)
                    source = self._advance(spare, builder.mul(index(size), loop.index))
                    self._copy(self._advance(self._start, offset), source, count)

    def _advance(self, pointer: Any, numbers: Any) -> Any:
        return self._builder.gep(self._pointer_to(self.number, pointer), [numbers])

    def _pointer_to(self, kind: Any, pointer: Any) -> Any:
        return self._builder.bitcast(pointer, kind.as_pointer())

    def _if_row_holds(self, count: Any) -> Any:
        holds = self._builder.icmp_signed(">=", self._remaining, count)
        return self._builder.if_else(holds, likely=True)

    def _clamp(self, count: Any, most: int) -> Any:
        """Emit ``count``, limited to the range from 0 to ``most``."""
        for order, limit in (("<", count.type(0)), (">", count.type(most))):
            beyond = self._builder.icmp_signed(order, count, limit)
            count = self._builder.select(beyond, limit, count)
        return count

    def _copy(self, target: Any, source: Any, count: Any) -> None:
        ends = [self._pointer_to(self.number, end) for end in (target, source)]
        cgutils.raw_memcpy(self._builder, *ends, count, self._bytes)


# Each function below defines one numba intrinsic, which is named and described at the end of the
# module. It takes the types of the arguments, and returns a signature and a code generator, or None
# if the types do not fit.


def _spread(typing_context: Any, value: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank = context.get_value_type(signature.return_type)(None)
        first = builder.insert_element(blank, values[0], _INDEX(0))
        return _shuffle(builder, first, blank, [0] * blank.type.count)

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
        parts = [_shuffle(builder, values[0], values[0], range(k, vector.count, 2)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_VectorType(vector.dtype, vector.count // 2), 2)(vector), generate


def _zip(typing_context: Any, even: Any, odd: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [k * even.count + lane for lane in range(even.count) for k in (0, 1)]
        return _shuffle(builder, values[0], values[1], order)

    return _VectorType(even.dtype, 2 * even.count)(even, even), generate


def _swap(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], [lane ^ 1 for lane in range(vector.count)])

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
        halves = [_shuffle(builder, x, y, range(2 * count)) for x, y in ((a, b), (c, d))]
        order = [k * count + lane for lane in range(count) for k in range(4)]
        place.write(_shuffle(builder, halves[0], halves[1], order), 4, values[2])
        return context.get_dummy_value()

    signature = types.void(row, types.intp, types.intp, four)
    return (signature, generate) if _is_row(row) and row.mutable else None


def _total(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = values[0]
        while (half := left.type.count // 2) >= 1:
            parts = (_shuffle(builder, left, left, range(k, k + half)) for k in (0, half))
            left = builder.fadd(*parts)
        return builder.extract_element(left, _INDEX(0))

    return vector.dtype(vector), generate


def _where_above(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *values[:2])
        return builder.select(above, *values[2:])

    return left(left, left, left, left), generate


spread: Callable[[Any, int], Vector] = intrinsic(prefer_literal=True)(_spread)
"""``spread(value, count)``: ``value`` in each of ``count`` lanes, a constant power of two."""
load: Callable[[Any, int, Vector], Vector] = intrinsic(_load)
"""``load(row, at, like)``: ``row[at:]``, as a vector of the same type and size as ``like``."""
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""``prefetch(row, at)``: start to fetch that cache line. Past the row's end it does no harm."""
unzip: Callable[[Vector], tuple[Vector, Vector]] = intrinsic(_unzip)
"""``unzip(vector)``: the even lanes and the odd lanes, such as real and imaginary parts."""
zipped: Callable[[Vector, Vector], Vector] = intrinsic(_zip)
"""``zipped(even, odd)``: the inverse of :func:`unzip`."""
swap: Callable[[Vector], Vector] = intrinsic(_swap)
"""``swap(vector)``: the vector with the two lanes of each pair exchanged."""
store: Callable[[Any, int, Vector], None] = intrinsic(_store)
"""``store(row, at, vector)``: write the vector to ``row[at:]``, converted to the row's type."""
store_fours: Callable[[Any, int, int, tuple[Vector, ...]], None] = intrinsic(_store_fours)
"""``store_fours(row, at, stride, (a, b, c, d))``: write four vectors, interleaved.

Lane ``i`` of ``a``, ``b``, ``c`` and ``d`` goes to the four places from ``at + i * stride``.
"""
total: Callable[[Vector], Any] = intrinsic(_total)
"""``total(vector)``: the sum of the lanes, always added in the same order."""
where_above: Callable[[Vector, Vector, Vector, Vector], Vector] = intrinsic(_where_above)
"""``where_above(a, b, then, otherwise)``: ``then`` in the lanes where ``a > b``."""
