"""Ingest's last stage: put a block's entries in CSR order, and settle its repeated pairs.

The sort is a stable counting sort, by column and then by row, so repeats stay in the order of the input.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from .. import kernels
from ..blocks import index_type, offsets
from ..matrix import Block

DIGIT_BITS = 16


class RepeatedPair(InputError):
    """In positions, since a worker does not have the ids."""

    def __init__(self, row: int, col: int, values: list[float]) -> None:
        super().__init__(row, col, values)
        self.row, self.col, self.values = row, col, values


def sorted_block(pieces: list[np.ndarray], first_row: int, row_counts: np.ndarray, n_cols: int) -> Block:
    """``pieces`` are arrays of entries, and the list is used up. ``row_counts`` must be exactly theirs."""
    indptr, dtype = offsets(row_counts), pieces[0].dtype
    latest = np.zeros(len(row_counts), np.uint32)
    if not all(kernels.columns_ascend(piece, first_row, latest) for piece in pieces):
        bits = (n_cols - 1).bit_length()
        step = bits if bits <= DIGIT_BITS else -(-bits // 2)
        for shift in range(0, bits, step):
            pieces[:] = [_sorted_by_digit(pieces, shift, 2**step - 1)]
    indices, values = np.empty(indptr[-1], index_type(n_cols)), np.empty(indptr[-1], dtype["value"])
    cursors = indptr[:-1].copy()
    for piece in pieces:
        kernels.scatter_by_row(piece, first_row, cursors, indices, values)
    pieces.clear()
    return Block(indptr, indices, values)


def _sorted_by_digit(pieces: Sequence[np.ndarray], shift: int, mask: int) -> np.ndarray:
    counts = np.zeros(mask + 1, np.int64)
    for piece in pieces:
        kernels.count_digits(piece, shift, mask, counts)
    cursors = offsets(counts)
    out = np.empty(cursors[-1], pieces[0].dtype)
    for piece in pieces:
        kernels.scatter_by_digit(piece, shift, mask, cursors, out)
    return out


def without_repeats(block: Block, first_row: int, duplicates: str) -> Block:
    indptr, indices, values = block[:3]
    again = np.zeros(len(indices) + 1, bool)  # whether entry k has the pair of entry k - 1
    np.equal(indices[1:], indices[:-1], out=again[1:-1])
    again[indptr] = False
    if not again.any():
        return block
    if duplicates == "error":
        k = int(again.argmax())
        row = int(np.searchsorted(indptr, k, side="right")) - 1
        raise RepeatedPair(first_row + row, int(indices[k]), values[k - 1 : k + 1].tolist())
    bounds = np.flatnonzero(~again)  # of each pair's entries
    if duplicates == "mean":
        kept = _means(values, bounds)
    else:
        kept = values[bounds[:-1] if duplicates == "first" else bounds[1:] - 1]
    return Block(np.searchsorted(bounds, indptr).astype(np.int64), indices[bounds[:-1]], kept)


def _means(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each pair's values are summed in ascending order, so that the input's order leaves no trace."""
    sizes, means = np.diff(bounds), values[bounds[:-1]].astype(np.float64)
    repeated = sizes > 1
    group, sizes = values[np.repeat(repeated, sizes)].astype(np.float64), sizes[repeated]
    group = group[np.lexsort((group, np.repeat(np.arange(len(sizes)), sizes)))]
    starts = offsets(sizes)
    with np.errstate(over="ignore"):
        found = np.add.reduceat(group, starts[:-1]) / sizes
        if not np.isfinite(found).all():
            found = np.where(
                np.isfinite(found), found, np.add.reduceat(group / sizes.repeat(sizes), starts[:-1])
            )
    means[repeated] = found.clip(group[starts[:-1]], group[starts[1:] - 1])  # equal values stay exact
    return means
