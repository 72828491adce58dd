"""Ingest's last stage: put a block's entries in CSR order.

The sort is a stable counting sort, by column and then by row, so repeats stay in the order of the input.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import twins
from ..blocks import Log, index_type, offsets

DIGIT_BITS = 16


def sorted_log(pieces: list[np.ndarray], first_row: int, row_counts: np.ndarray, n_cols: int) -> Log:
    """``pieces`` are arrays of entries, and the list is used up. ``row_counts`` must be exactly theirs."""
    indptr, dtype = offsets(row_counts), pieces[0].dtype
    if indptr[-1] < twins.COMPILED_FROM:
        return _sorted_by_numpy(pieces, first_row, indptr, n_cols)
    from .. import kernels

    latest = np.zeros(len(row_counts), np.uint32)
    if not all(kernels.columns_ascend(piece, first_row, latest) for piece in pieces):
        bits = (n_cols - 1).bit_length()
        step = bits if bits <= DIGIT_BITS else -(-bits // 2)
        for shift in range(0, bits, step):
            pieces[:] = [_sorted_by_digit(pieces, shift, 2**step - 1)]
    indices, values = np.empty(indptr[-1], index_type(n_cols)), np.empty(indptr[-1], dtype["value"])
    weights, times = (
        np.empty(indptr[-1], dtype[name]) if name in (dtype.names or ()) else None
        for name in ("weight", "time")
    )
    cursors = indptr[:-1].copy()
    for piece in pieces:
        kernels.scatter_by_row(piece, first_row, cursors, indices, values, weights, times)
    pieces.clear()
    return Log(indptr, indices, values, weights, times)


def _sorted_by_numpy(pieces: list[np.ndarray], first_row: int, indptr: np.ndarray, n_cols: int) -> Log:
    fields = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0].dtype.names or ()}
    pieces.clear()
    indices = fields["col"].astype(index_type(n_cols))
    order = np.lexsort((indices, (fields["row"] - first_row).astype(index_type(len(indptr)))))
    weights, times = (fields[name][order] if name in fields else None for name in ("weight", "time"))
    return Log(indptr, indices[order], fields["value"][order], weights, times)


def _sorted_by_digit(pieces: Sequence[np.ndarray], shift: int, mask: int) -> np.ndarray:
    from .. import kernels

    counts = np.zeros(mask + 1, np.int64)
    for piece in pieces:
        kernels.count_digits(piece, shift, mask, counts)
    cursors = offsets(counts)
    out = np.empty(cursors[-1], pieces[0].dtype)
    for piece in pieces:
        kernels.scatter_by_digit(piece, shift, mask, cursors, out, out.view(np.uint32))
    return out
