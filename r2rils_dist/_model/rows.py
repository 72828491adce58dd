"""A store's entries by the user's rows, in pieces of bounded size, whichever way the store holds them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._kernels.slices import cuts, read_only
from .._store.blocks import Loader, offsets
from .._store.matrix import Block, Events, Matrix

# Each piece of a transposed store costs one reading of the store, so these pieces are large.
TURNED_ENTRIES = 1 << 25

Log = tuple[Block, Events | None]  # some rows' entries, and their times if the store has any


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


def user_logs(matrix: Matrix) -> tuple[np.ndarray, Sequence[Callable[[], Log]]]:
    """As ``user_rows`` with values, and with the events behind the entries."""
    if matrix.times is None:
        starts, loaders = user_rows(matrix, values=True)
        return starts, [partial(_without_times, load) for load in loaders]
    if not matrix.transposed:
        return matrix.row_starts, [partial(_stored_log, matrix, k) for k in range(len(matrix.loaders))]
    starts = cuts(matrix.col_counts, TURNED_ENTRIES // 8 * matrix.n_entries // matrix.times.n_events)
    return starts, [partial(_turned_log, matrix, a, b) for a, b in pairwise(starts.tolist())]


def _without_times(load: Loader) -> Log:
    return load(), None


def _stored_log(matrix: Matrix, k: int) -> tuple[Block, Events]:
    assert matrix.times is not None
    return matrix.loaders[k](), matrix.times.loaders[k]()


def _turned_log(matrix: Matrix, first: int, stop: int) -> Log:
    of_entries, of_events = [], []
    for k, top in enumerate(matrix.row_starts[:-1].tolist()):
        block, events = _stored_log(matrix, k)
        kept = (block.indices >= first) & (block.indices < stop)
        rows = (top + np.searchsorted(block.indptr, np.flatnonzero(kept), "right") - 1).astype(np.uint32)
        counts = np.ones(len(kept), np.uint32) if events.counts is None else events.counts
        of_entries.append([*_where(kept, block.indices, block.values, block.weights, counts), rows])
        values = block.values if events.values is None else events.values
        of_events.append(
            _where(events.spread(kept), events.spread(block.indices), events.times, values, events.weights)
        )
    (values, weights, counts, rows), (times, *rest) = map(_by_first, (of_entries, of_events))
    block = Block(offsets(matrix.col_counts[first:stop]), rows, values, weights)
    return block, Events(times, counts, *rest)


def _where(kept: np.ndarray, *arrays: np.ndarray | None) -> list[Any]:
    return [None if array is None else array[kept] for array in arrays]


def _by_first(parts: list[list[Any]]) -> list[Any]:
    """Join the parts of several arrays, and give the others in the stable order of the first."""
    keys, *others = (None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True))
    assert keys is not None
    order = np.argsort(keys, kind="stable")
    return [None if array is None else array[order] for array in others]
