"""The model's compiled loops. Imported where they are used, so that predicting needs no Numba."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from .._kernels.jit import kernel

GROUP = 64  # scores compared at once: the bits of one word


@intrinsic
def _above(typing: Any, scores: Any, offset: Any, bar: Any) -> Any:
    """A word whose bit b says whether the flat element ``offset + b`` exceeds ``bar``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(scores.dtype), GROUP)
        data = context.make_array(scores)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        group = builder.load(address, align=scores.dtype.bitwidth // 8, typ=vector)
        lane = ir.IntType(32)
        first = builder.insert_element(ir.Constant(vector, None), args[2], lane(0))
        bars = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, GROUP), None))
        return builder.bitcast(builder.fcmp_ordered(">", group, bars), ir.IntType(GROUP))

    return types.uint64(scores, types.uintp, scores.dtype), emit


@kernel
def _replace_worst(scores: np.ndarray, slots: np.ndarray, i: int, size: int, score: float, slot: Any) -> None:
    """Row i is a heap of ``size`` entries with the worst on top. Of equal scores the later slot is worse."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left, right = scores[i, child], scores[i, child + 1]
            child += (right < left) | ((right == left) & (slots[i, child + 1] > slots[i, child]))
        if scores[i, child] > score or (scores[i, child] == score and slots[i, child] < slot):
            break
        scores[i, at], slots[i, at] = scores[i, child], slots[i, child]
        at = child
    scores[i, at], slots[i, at] = score, slot


@kernel
def best_slots(
    R: np.ndarray,
    tiles: np.ndarray,
    padding: np.ndarray,
    slot_of: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    products: np.ndarray,
    scores: np.ndarray,
    slots: np.ndarray,
) -> None:
    """For each row of R, the highest products with the slots' vectors, best first.

    ``tiles[t, :, s]`` is the vector of slot ``t · width + s``. A few rows meet one tile at a time, in the
    buffer ``products``, which stays in the cache. Barred are the slots whose bit is set in
    ``padding``, and for row i ``slot_of[indices[indptr[i]:indptr[i + 1]]]``, where -1 is no slot.
    ``scores`` and ``slots`` come filled with -inf and -1, which remain where too few slots qualify.
    """
    (height, width), k = products.shape, scores.shape[1]
    groups = width // GROUP
    barred = np.empty((height, len(padding)), np.uint64)
    for top in range(0, len(R), height):
        rows = min(height, len(R) - top)
        for i in range(rows):
            for word in range(len(padding)):
                barred[i, word] = padding[word]
            for e in range(indptr[top + i], indptr[top + i + 1]):
                slot = slot_of[indices[np.uintp(e)]]
                if slot >= 0:
                    barred[i, np.uintp(slot >> 6)] |= np.uint64(1) << np.uint64(slot & 63)
        for t in range(len(tiles)):
            np.dot(R[top : top + rows], tiles[t], products[:rows])
            for i in range(rows):
                bar = scores[top + i, 0]
                for g in range(groups):
                    hits = _above(products, i * width + g * GROUP, bar)
                    if hits:
                        hits &= ~barred[i, t * groups + g]
                    while hits:
                        s = g * GROUP + np.int64(trailing_zeros(hits))
                        hits &= hits - np.uint64(1)
                        if products[i, s] > bar:
                            _replace_worst(scores, slots, top + i, k, products[i, s], t * width + s)
                            bar = scores[top + i, 0]
    for i in range(len(R)):  # heapsort
        for size in range(k - 1, 0, -1):
            score, slot = scores[i, size], slots[i, size]
            scores[i, size], slots[i, size] = scores[i, 0], slots[i, 0]
            _replace_worst(scores, slots, i, size, score, np.int64(slot))


@kernel
def scatter_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    top: int,
    first: int,
    cursor: np.ndarray,
    out_rows: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Append each entry of column ``first + c`` at ``cursor[c]``; its value too, unless there is no room."""
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            c = np.uintp(np.int64(indices[np.uintp(e)]) - first)  # wraps around for the columns before first
            if c < np.uintp(len(cursor)) and cursor[c] < len(out_rows):
                out_rows[cursor[c]] = top + i
                if len(out_values):
                    out_values[cursor[c]] = values[e]
                cursor[c] += 1
