"""The compiled loops of ingest. Nothing here checks bounds: the callers count before they scatter.

An entry is a record (row, col, value), so that a scatter writes one stream for each bucket.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from .._kernels.jit import kernel


def entry_type(values: DTypeLike) -> np.dtype:
    return np.dtype([("row", np.uint32), ("col", np.uint32), ("value", values)], align=True)


@kernel
def tally_span(ids: np.ndarray, low: int, codes: np.ndarray, counts: np.ndarray) -> None:
    for k in range(len(ids)):
        code = np.uint32(ids[k] - low)
        codes[k] = code
        counts[code] += 1


@kernel
def partition(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    row_of_code: np.ndarray,
    col_of_code: np.ndarray,
    block_of_code: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn codes into positions, and put each entry at the cursor of its block."""
    for k in range(len(rows)):
        block = block_of_code[rows[k]]
        slot = cursors[block]
        cursors[block] = slot + 1
        entry = out[np.uint64(slot)]
        entry.row = row_of_code[rows[k]]
        entry.col = col_of_code[cols[k]]
        entry.value = values[k]


@kernel
def columns_ascend(entries: np.ndarray, first_row: int, latest: np.ndarray) -> bool:
    """Whether each row's entries come in the order of their columns, continuing from ``latest``."""
    for entry in entries:
        row = np.uint64(entry.row - first_row)
        if entry.col < latest[row]:
            return False
        latest[row] = entry.col
    return True


@kernel
def count_digits(entries: np.ndarray, shift: int, mask: int, counts: np.ndarray) -> None:
    for entry in entries:
        counts[np.uint64((entry.col >> shift) & mask)] += 1


@kernel
def scatter_by_digit(
    entries: np.ndarray, shift: int, mask: int, cursors: np.ndarray, out: np.ndarray
) -> None:
    for entry in entries:
        digit = np.uint64((entry.col >> shift) & mask)
        slot = cursors[digit]
        cursors[digit] = slot + 1
        out[np.uint64(slot)] = entry


@kernel
def scatter_by_row(
    entries: np.ndarray, first_row: int, cursors: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> None:
    for entry in entries:
        row = np.uint64(entry.row - first_row)
        slot = cursors[row]
        cursors[row] = slot + 1
        indices[np.uint64(slot)] = entry.col
        values[np.uint64(slot)] = entry.value


@kernel
def _root(parent: np.ndarray, j: np.uint32) -> np.uint32:
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    return j


@kernel
def summarise(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: float,
    centre: float,
    col_counts: np.ndarray,
    parent: np.ndarray,
) -> tuple[float, float]:
    """Count the columns, and join those that share a row (union-find over ``parent``).

    Returns the sum and the sum of squares of ``values * scale - centre``.
    """
    total = squares = 0.0
    for i in range(len(indptr) - 1):
        if indptr[i] == indptr[i + 1]:
            continue
        root = _root(parent, np.uint32(indices[indptr[i]]))
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint32(indices[k])
            col_counts[j] += 1
            if parent[j] != root:
                other = _root(parent, j)
                parent[max(root, other)] = min(root, other)
                root = parent[j] = min(root, other)
            deviation = values[k] * scale - centre
            total += deviation
            squares += deviation * deviation
    return total, squares


@kernel
def join_groups(parent: np.ndarray, other: np.ndarray) -> None:
    for j in range(len(parent)):
        if other[j] != j:
            a, b = _root(parent, np.uint32(j)), _root(parent, other[j])
            parent[max(a, b)] = min(a, b)
