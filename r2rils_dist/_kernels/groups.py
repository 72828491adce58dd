"""A row's entries in groups of four, as the elimination walks them.

Four products share the shuffles that add up their lanes, and a short row takes few turns of a loop. A row
is filled up to whole groups with its neighbour's entries, at a weight of zero, so nothing is copied.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uintp
from numba.core import types
from numba.extending import intrinsic

from .entries import Entries
from .jit import inner_kernel
from .vector import (
    Vector,
    axpy,
    emit_axpy,
    emit_prefetch,
    emit_spread,
    emit_totals,
    load,
    mul,
    store,
    tile_lanes,
    total,
    zero,
)

FOUR = (0, 0, 0, 0)  # a group's width, as the functions of ``vector.py`` take it


def with_scratch(entries: Entries, count: int) -> tuple[Entries, tuple[np.ndarray, ...]]:
    """The entries with room for any row's groups, and ``count`` arrays of ones that are as long."""
    room = int(np.diff(entries.indptr).max(initial=0)) + 8
    if len(entries.indices) < room:
        indices, values, weights = (np.resize(array, len(entries.indices) + 8) for array in entries[1:])
        entries = Entries(entries.indptr, indices, values, weights if len(entries.weights) else weights[:0])
    return entries, tuple(np.ones((count, room), entries.values.dtype))


@inner_kernel
def open_row(entries: Entries, i: int, w: np.ndarray, edge: int) -> tuple[int, int, float, int]:
    """Put the weights of row i's groups into ``w``, which is from ``with_scratch``.

    Returns where the groups start, how many entries they span, the row's mass, and the place in ``w`` of the
    group that is not full. That is the next call's ``edge``, which is 0 at first.
    """
    indptr, indices, _, weights = entries
    four, start = uintp(4), uintp(indptr[i])
    count = uintp(indptr[i + uintp(1)]) - start
    span = (count + uintp(3)) // four * four
    store(w, edge, _ones(w, 0, 4))
    if start + span <= uintp(len(indices)):
        edge, part = max(span, four) - four, _ones(w, 0, four + count - span)
    else:  # the last rows reach backwards
        start, edge, part = start + count - span, uintp(0), _ones(w, span - count, 4)
    if not len(weights):
        store(w, edge, part)
        return start, span, w.dtype.type(count), edge
    masses = zero(w, FOUR)
    for e in range(uintp(0), span, four):
        ws = mul(load(weights, start + e, FOUR), part if e == edge else _ones(w, 0, 4))
        store(w, e, ws)
        masses = axpy(1, ws, masses)
    return start, span, total(masses), edge


@intrinsic
def _ones(typing: Any, array: Any, first: Any, stop: Any) -> Any:
    """A group of the array's element type, with ones from lane ``first`` up to ``stop``, and else zeros."""
    group = Vector(array.dtype, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(group.llvm, [0.0, 1.0, 2.0, 3.0])
        low, high = (emit_spread(context, builder, args[k], signature.args[k], group) for k in (1, 2))
        inside = builder.and_(builder.fcmp_ordered(">=", lanes, low), builder.fcmp_ordered("<", lanes, high))
        return builder.select(inside, ir.Constant(group.llvm, [1.0] * 4), ir.Constant(group.llvm, None))

    return group(array, types.int32, types.int32), emit


class _Group:
    """Emits code for the rows ``array[indices[at : at + 4]]``, given these as an intrinsic's first arguments.

    It works a tile of lanes at a time, so that a wide row does not overflow the registers.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> None:
        kinds, word = signature.args, context.get_value_type(types.intp)
        array, indices = (context.make_array(kinds[k])(context, builder, args[k]).data for k in (0, 1))
        first = builder.gep(indices, [context.cast(builder, args[2], kinds[2], types.intp)])
        columns = [builder.load(builder.gep(first, [word(k)])) for k in range(4)]
        offsets = [
            builder.mul(context.cast(builder, j, kinds[1].dtype, types.intp), word(lanes)) for j in columns
        ]
        self.rows = [builder.gep(array, [offset]) for offset in offsets]
        self.builder, self.tile = builder, Vector(kinds[0].dtype, tile_lanes(kinds[0].dtype, lanes))
        self.tiles = range(0, lanes, self.tile.lanes)

    def _address(self, row: Any, lane: int) -> Any:
        return self.builder.bitcast(
            self.builder.gep(row, [ir.IntType(32)(lane)]), self.tile.llvm.as_pointer()
        )

    def axpy(self, a: Any, x: Any, y: Any) -> Any:
        return emit_axpy(self.builder, a, x, y, self.tile)

    def load(self, row: Any, lane: int) -> Any:
        align = self.tile.dtype.bitwidth // 8
        return self.builder.load(self._address(row, lane), align=align, typ=self.tile.llvm)

    def store(self, row: Any, lane: int, x: Any) -> None:
        self.builder.store(x, self._address(row, lane), align=self.tile.dtype.bitwidth // 8)

    def picked(self, x: Any, y: Any, lanes: Any) -> Any:
        """These lanes of the two vectors, laid end to end."""
        return self.builder.shuffle_vector(
            x, y, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        )

    def tile_of(self, x: Any, lane: int) -> Any:
        return self.picked(x, x, range(lane, lane + self.tile.lanes))

    def spread(self, four: Any) -> list[Any]:
        return [self.picked(four, four, [k] * self.tile.lanes) for k in range(4)]

    def joined(self, x: Any, tile: Any) -> Any:
        """``x`` followed by ``tile``."""
        count = x.type.count
        widened = self.picked(tile, tile, [k % self.tile.lanes for k in range(count)])
        return self.picked(x, widened, range(count + self.tile.lanes))


@intrinsic
def products(typing: Any, C: Any, indices: Any, at: Any, u: Any) -> Any:
    """The products of the four rows of C with ``u``, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group, sums = _Group(context, builder, signature, args, u.lanes), [None] * 4
        for lane in group.tiles:
            part = group.tile_of(args[3], lane)
            sums = [
                group.axpy(group.load(row, lane), part, s) for row, s in zip(group.rows, sums, strict=True)
            ]
        return emit_totals(builder, sums, group.tile)

    return (Vector(C.dtype, 4)(C, indices, at, u), emit) if C.dtype == u.dtype else None


@intrinsic
def gather(typing: Any, C: Any, indices: Any, at: Any, four: Any, y: Any) -> Any:
    """``y`` plus the four rows of C, times the lanes of ``four``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group, tiles = _Group(context, builder, signature, args, y.lanes), []
        factors = group.spread(args[3])
        for lane in group.tiles:
            s = group.tile_of(args[4], lane)
            for row, factor in zip(group.rows, factors, strict=True):
                s = group.axpy(factor, group.load(row, lane), s)
            tiles.append(s)
        return reduce(group.joined, tiles)

    return (y(C, indices, at, four, y), emit) if C.dtype == y.dtype == four.dtype else None


@intrinsic
def scatter(typing: Any, out: Any, indices: Any, at: Any, four: Any, u: Any) -> Any:
    """Add ``u``, times the lanes of ``four``, to the four rows of ``out``. Two of them may be the same."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group = _Group(context, builder, signature, args, u.lanes)
        for row, factor in zip(group.rows, group.spread(args[3]), strict=True):
            for lane in group.tiles:
                group.store(
                    row, lane, group.axpy(factor, group.tile_of(args[4], lane), group.load(row, lane))
                )
        return context.get_dummy_value()

    return (types.none(out, indices, at, four, u), emit) if out.dtype == u.dtype == four.dtype else None


@intrinsic
def prefetch_four(typing: Any, C: Any, indices: Any, at: Any, width: Any) -> Any:
    """Start to bring the four rows of C into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for row in _Group(context, builder, signature, args, len(width)).rows:
            emit_prefetch(builder, row, Vector(C.dtype, len(width)))
        return context.get_dummy_value()

    return types.none(C, indices, at, width), emit
