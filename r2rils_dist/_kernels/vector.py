"""A row of a padded factor as one LLVM vector, which LLVM lowers for whatever CPU the node has.

Plain loops over the rank do not vectorise. Addresses are counted in elements, never in vectors: LLVM
rounds a vector's stride up to a power of two, which is wrong at widths such as 24.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model


class Vector(types.Type):
    def __init__(self, dtype: types.Float, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), vector.llvm.as_pointer())


def emit_spread(context: Any, builder: Any, value: Any, kind: types.Type, vector: Vector) -> Any:
    index = ir.IntType(32)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(ir.Constant(vector.llvm, None), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, vector.lanes), None))


def _call(builder: Any, name: str, vector: Vector, result: ir.Type, args: list[Any], **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args, **flags)


@intrinsic
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """``len(width)`` elements of a C-contiguous array, from a flat offset."""
    vector = Vector(array.dtype, len(width))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, vector)
        return builder.load(address, align=vector.dtype.bitwidth // 8, typ=vector.llvm)

    return vector(array, offset, width), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, x: Any) -> Any:
    """Write ``x`` into a C-contiguous array, at a flat offset."""
    if array.dtype != x.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, x), align=x.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, offset, x), emit


@intrinsic
def zero(typing: Any, array: Any, width: Any) -> Any:
    """A vector of zeros of the array's element type."""
    vector = Vector(array.dtype, len(width))
    return vector(array, width), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic
def axpy(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """``a * x + y``, where ``a`` is a number or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = args[0] if a == x else emit_spread(context, builder, args[0], a, x)
        return emit_axpy(builder, factor, args[1], args[2], x)

    return (x(a, x, y), emit) if x == y else None


@intrinsic
def mul(typing: Any, a: Any, x: Any) -> Any:
    """``a * x``, where ``a`` is a number or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0] if a == x else emit_spread(context, builder, args[0], a, x), args[1])

    return x(a, x), emit


@intrinsic
def divide(typing: Any, x: Any, y: Any) -> Any:
    """``x / y``, lane by lane."""
    return (x(x, y), lambda context, builder, signature, args: builder.fdiv(*args)) if x == y else None


@intrinsic
def spread(typing: Any, a: Any, like: Any) -> Any:
    """The number ``a`` in every lane of a vector of the type of ``like``."""
    return like(a, like), lambda context, builder, signature, args: emit_spread(
        context, builder, args[0], a, like
    )


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = x.llvm.element
        return _call(
            builder, "vector.reduce.fadd", x, element, [element(-0.0), args[0]], fastmath=["reassoc"]
        )

    return x.dtype(x), emit


@intrinsic
def tile_of(typing: Any, array: Any, width: Any) -> Any:
    """The widest width that divides ``width`` and fits 64 bytes."""
    tile = types.UniTuple(types.intp, tile_lanes(array.dtype, len(width)))
    return tile(array, width), lambda context, *_: context.get_constant_null(tile)


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """Start to bring into the cache what ``load`` would read. Any offset is safe."""
    vector = Vector(array.dtype, len(width))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, _address(context, builder, signature, args, vector), vector)
        return context.get_dummy_value()

    return types.none(array, offset, width), emit


@intrinsic
def lookahead(typing: Any, array: Any, width: Any) -> Any:
    """The entries between a prefetch of a column's row and its use.

    Where the columns are many, a row is seldom in the cache, and those entries must take as long as a read
    from memory does. More of them than that only crowd the cache.
    """
    entries = 32 if len(width) * array.dtype.bitwidth <= 8 * 128 else 12
    return types.uintp(array, width), lambda context, *_: context.get_constant(types.uintp, entries)


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The four vectors' sums of lanes, as one vector. Sharing the shuffles makes this far cheaper than four
    calls of ``total``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_totals(builder, args, a)

    return (Vector(a.dtype, 4)(a, b, c, d), emit) if a == b == c == d else None


def tile_lanes(dtype: types.Float, lanes: int) -> int:
    return 16 if dtype.bitwidth == 32 and lanes % 16 == 0 else 8


def emit_axpy(builder: Any, a: Any, x: Any, y: Any, vector: Vector) -> Any:
    """``a * x + y`` for LLVM vectors, or ``a * x`` if ``y`` is None."""
    return builder.fmul(a, x) if y is None else _call(builder, "fmuladd", vector, vector.llvm, [a, x, y])


def emit_prefetch(builder: Any, address: Any, vector: Vector) -> None:
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for line in range(0, vector.lanes * vector.dtype.bitwidth // 8, 64):
        start = builder.gep(builder.bitcast(address, byte), [word(line)])
        builder.call(function, [start, word(0), word(3), word(1)])


def emit_totals(builder: Any, four: Any, vector: Vector) -> Any:
    def lanes(x: Any, y: Any, picked: Any) -> Any:
        return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(ir.IntType(32), len(picked)), picked))

    size = tile_lanes(vector.dtype, vector.lanes)
    parts = [
        reduce(builder.fadd, [lanes(x, x, list(range(k, k + size))) for k in range(0, vector.lanes, size)])
        for x in four
    ]
    while size > 1:  # each sum is spread over this many lanes
        size //= 2
        count = parts[0].type.count * min(len(parts), 2)
        low = [k for k in range(count) if k // size % 2 == 0]
        pairs = zip(parts[::2], parts[1::2] or parts, strict=True)
        parts = [builder.fadd(lanes(x, y, low), lanes(x, y, [k + size for k in low])) for x, y in pairs]
    return parts[0]
