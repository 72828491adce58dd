"""A store's entries by the user's rows, in pieces of bounded size, whichever way the store holds them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from .._kernels.slices import cuts, read_only
from .._store.blocks import Loader, offsets
from .._store.matrix import Block, Matrix

# Each piece of a transposed store costs one reading of the store, so these pieces are large.
TURNED_ENTRIES = 1 << 25


def user_counts(matrix: Matrix) -> np.ndarray:
    return matrix.col_counts if matrix.transposed else matrix.row_counts


def user_rows(matrix: Matrix, *, values: bool) -> tuple[np.ndarray, Sequence[Loader]]:
    """The bounds of the pieces, and a loader for each. The loaders keep a temporary store alive."""
    if not matrix.transposed:
        return matrix.row_starts, [partial(_stored, matrix, k) for k in range(len(matrix.loaders))]
    starts = cuts(matrix.col_counts, TURNED_ENTRIES // 4 if values else TURNED_ENTRIES)
    return starts, [partial(_turned, matrix, a, b, values) for a, b in pairwise(starts.tolist())]


def _stored(matrix: Matrix, k: int) -> Block:
    return matrix.loaders[k]()


def _turned(matrix: Matrix, first: int, stop: int, values: bool) -> Block:
    from .._kernels.transpose import scatter_columns

    indptr = offsets(matrix.col_counts[first:stop])
    length, weighted = indptr[-1], values and matrix.mean_weight is not None
    rows, numbers, weights = (
        np.zeros(length, np.uint32),
        np.zeros(length * values),
        np.zeros(length * weighted, np.float32),
    )
    cursor = indptr[:-1].copy()
    for top, load in zip(matrix.row_starts.tolist(), matrix.loaders, strict=False):
        block = load()
        starts, columns = read_only(block.indptr), read_only(block.indices)
        if weighted and block.weights is not None:
            scatter_columns(
                starts, columns, read_only(block.weights), top, first, cursor.copy(), rows, weights
            )
        scatter_columns(starts, columns, read_only(block.values), top, first, cursor, rows, numbers)
    return Block(indptr, rows, numbers, weights if weighted else None)
