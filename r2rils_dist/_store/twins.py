"""NumPy twins of the loops in ``kernels.py``, with the same arguments and the same results to the bit.

On few entries they take milliseconds, where compiling the loops takes seconds.
"""

from __future__ import annotations

import sys
from types import ModuleType

import numpy as np

COMPILED_FROM = 200_000  # entries


def loops_for(entries: int) -> ModuleType:
    """This module or ``kernels``, whichever is quicker for that many."""
    if entries < COMPILED_FROM:
        return sys.modules[__name__]
    from . import kernels

    return kernels


def tally_span(ids: np.ndarray, low: int, codes: np.ndarray, counts: np.ndarray) -> None:
    codes[: len(ids)] = ids - low
    np.add.at(counts, codes[: len(ids)], counts.dtype.type(1))


def partition(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    times: np.ndarray | None,
    row_table: np.ndarray,
    col_table: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
) -> None:
    order = np.argsort(row_table[rows, 1], kind="stable") if len(cursors) > 1 else slice(None)
    out["row"], out["col"], out["value"] = row_table[rows[order], 0], col_table[cols[order], 0], values[order]
    if weights is not None:
        out["weight"] = weights[order]
    if times is not None:
        out["time"] = times[order]


def insertion_places(
    indptr: np.ndarray, indices: np.ndarray, added_indptr: np.ndarray, added: np.ndarray, out: np.ndarray
) -> None:
    rows = np.arange(len(indptr) - 1) << 32
    keys, added_keys = rows.repeat(np.diff(indptr)) + indices, rows.repeat(np.diff(added_indptr)) + added
    out[:] = np.searchsorted(keys, added_keys, side="right")


def insert(old: np.ndarray, places: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    out[:] = np.insert(old, places, added)


def summarise(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: float,
    centre: float,
    col_counts: np.ndarray,
    parent: np.ndarray,
) -> tuple[float, float]:
    col_counts[:] = np.bincount(indices, minlength=len(col_counts))
    _join(parent, indices, indices[np.repeat(indptr[:-1], np.diff(indptr))])
    deviations = values.astype(np.float64) * scale - centre
    # A cumulative sum adds in the loop's order, and ``sum`` would not.
    return float(deviations.cumsum()[-1]), float((deviations * deviations).cumsum()[-1])


def join_groups(parent: np.ndarray, other: np.ndarray) -> None:
    _join(parent, np.arange(len(other)), other)


def _join(parent: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Put ``a[k]`` and ``b[k]`` in one tree, for every k. A tree's root is its lowest column."""
    while len(a):
        while not np.array_equal(above := parent[parent], parent):
            parent[:] = above
        a, b = parent[a], parent[b]
        apart = a != b
        a, b = a[apart], b[apart]
        np.minimum.at(parent, np.maximum(a, b), np.minimum(a, b))
