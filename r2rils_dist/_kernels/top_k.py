"""The compiled loops of an exact top k. ``catalogue.py`` prepares their arguments.

Each column on offer has a *slot*, and ``slot_of`` maps columns to slots. The columns that are not on offer
share a spare slot past the last tile.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from .jit import kernel
from .vector import prefetch

GROUP = 64  # scores compared at once: the bits of one word
_LINE = (0,) * 16  # a cache line of 32-bit numbers, as ``prefetch`` takes a width


def _comparison(operator: str) -> Any:
    @intrinsic
    def compare(typing: Any, scores: Any, offset: Any, bar: Any) -> Any:
        """A word whose bit b is the comparison of the flat element ``offset + b`` with ``bar``."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = ir.VectorType(context.get_value_type(scores.dtype), GROUP)
            data = context.make_array(scores)(context, builder, args[0]).data
            address = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
            group = builder.load(address, align=scores.dtype.bitwidth // 8, typ=vector)
            lane = ir.IntType(32)
            first = builder.insert_element(ir.Constant(vector, None), args[2], lane(0))
            bars = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, GROUP), None))
            return builder.bitcast(builder.fcmp_ordered(operator, group, bars), ir.IntType(GROUP))

        return types.uint64(scores, types.uintp, scores.dtype), emit

    return compare


_above, _other_than = _comparison(">"), _comparison("!=")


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
def mark_slots(
    indptr: np.ndarray, indices: np.ndarray, slot_of: np.ndarray, value: bool, bits: np.ndarray
) -> None:
    """In row i of ``bits``, set to ``value`` the bits of the slots of row i's columns."""
    for i in range(len(bits)):
        for e in range(indptr[i], indptr[i + 1]):
            slot = slot_of[indices[np.uintp(e)]]
            word, bit = np.uintp(slot >> 6), np.uint64(1) << np.uint64(slot & 63)
            bits[i, word] = bits[i, word] | bit if value else bits[i, word] & ~bit


@kernel
def sparse_scores(
    history: tuple[np.ndarray, np.ndarray, np.ndarray],
    table: tuple[np.ndarray, np.ndarray],
    direct: tuple[np.ndarray, np.ndarray, np.ndarray],
    slot_of: np.ndarray,
    gains: np.ndarray,
    sums: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write ``gains * (history @ table) + direct`` to ``out``, as CSR rows with ascending slots.

    ``gains`` and the two rows of ``sums`` are by slot, and ``sums`` is zero before and after.
    """
    (indptr, sources, weights), (neighbors, similarities) = history, table
    (direct_indptr, columns, values), (out_indptr, out_slots, out_values) = direct, out
    near, own, zero, count = sums[0], sums[1], np.float32(0), 0
    kept = neighbors.shape[1]
    for i in range(len(out_indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            source, weight = sources[e], weights[e]
            ahead = np.int64(sources[min(e + 2, len(sources) - 1)]) * kept
            length = kept
            while length and similarities[source, length - 1] == 0:  # the padding of a short list
                length -= 1
            for t in range(0, kept, len(_LINE)):
                prefetch(neighbors, ahead + t, _LINE)
                prefetch(similarities, ahead + t, _LINE)
            for t in range(length):
                near[slot_of[neighbors[source, t]]] += weight * similarities[source, t]
        for e in range(direct_indptr[i], direct_indptr[i + 1]):
            own[slot_of[columns[e]]] += values[e]
        has_direct = direct_indptr[i + 1] > direct_indptr[i]
        for first in range(0, len(near) - GROUP, GROUP):
            hits = _other_than(near, first, zero)
            if has_direct:
                hits |= _other_than(own, first, zero)
            while hits:
                slot, at = np.uintp(first) + np.uintp(trailing_zeros(hits)), np.uintp(count)
                hits &= hits - np.uint64(1)
                out_slots[at], out_values[at] = slot, gains[slot] * near[slot]
                near[slot] = zero
                if has_direct:
                    out_values[at] += own[slot]
                    own[slot] = zero
                count += 1
        out_indptr[i + 1] = count


@kernel
def best_slots(
    R: np.ndarray,
    tiles: np.ndarray,
    barred: np.ndarray,
    added: tuple[np.ndarray, np.ndarray, np.ndarray],
    products: np.ndarray,
    scores: np.ndarray,
    slots: np.ndarray,
) -> None:
    """For each row of R, the highest products with the slots' vectors plus ``added``, best first.

    ``tiles[t, :, s]`` is the vector of slot ``t · width + s``. The rows meet one tile at a time, in the
    buffer ``products``, which stays in the cache. ``barred`` has a bit for each row and slot, and ``added``
    is CSR with ascending slots. ``scores`` and ``slots`` come filled with -inf and -1, which remain where
    too few slots qualify.
    """
    (rows, width), k = products.shape, scores.shape[1]
    groups, (indptr, added_slots, added_values) = width // GROUP, added
    cursors = np.empty(rows, np.int64)
    for i in range(rows):
        cursors[i] = indptr[i]
    for t in range(len(tiles)):
        np.dot(R, tiles[t], products)
        for i in range(rows):
            e, stop = cursors[i], indptr[i + 1]
            while e < stop and added_slots[np.uintp(e)] < (t + 1) * width:
                products[i, np.uintp(added_slots[np.uintp(e)] - t * width)] += added_values[np.uintp(e)]
                e += 1
            cursors[i] = e
            # The rows are more streams than the processor follows by itself.
            prefetch(added_slots, e + len(_LINE), _LINE)
            prefetch(added_values, e + len(_LINE), _LINE)
        for i in range(rows):
            bar = scores[i, 0]
            for g in range(groups):
                hits = _above(products, i * width + g * GROUP, bar)
                if hits:
                    hits &= ~barred[i, t * groups + g]
                while hits:
                    s = g * GROUP + np.int64(trailing_zeros(hits))
                    hits &= hits - np.uint64(1)
                    if products[i, s] > bar:
                        _replace_worst(scores, slots, i, k, products[i, s], t * width + s)
                        bar = scores[i, 0]
    for i in range(rows):  # heapsort
        for size in range(k - 1, 0, -1):
            score, slot = scores[i, size], slots[i, size]
            scores[i, size], slots[i, size] = scores[i, 0], slots[i, 0]
            _replace_worst(scores, slots, i, size, score, np.int64(slot))
