"""The compiled loops of ingest. Nothing here checks bounds: the callers count before they scatter.

An entry is a record of ``entry_type``, so that a scatter writes one stream for each bucket. There are too
many streams for the processor to foresee, so each write asks for the next cache line of its own.
"""

from __future__ import annotations

import numpy as np

from .._kernels.jit import kernel
from .._kernels.vector import prefetch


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
    weights: np.ndarray | None,
    times: np.ndarray | None,
    row_table: np.ndarray,
    col_table: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn codes into positions, and put each entry at the cursor of its block.

    For each code, the tables hold its position; that of the rows also its block, in the same cache line.
    """
    for k in range(len(rows)):
        block = row_table[rows[k], 1]
        slot = cursors[block]
        cursors[block] = slot + 1
        entry = out[np.uint64(slot)]
        entry.row = row_table[rows[k], 0]
        entry.col = col_table[cols[k], 0]
        entry.value = values[k]
        if weights is not None:
            entry.weight = weights[k]
        if times is not None:
            entry.time = times[k]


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
    entries: np.ndarray, shift: int, mask: int, cursors: np.ndarray, out: np.ndarray, words: np.ndarray
) -> None:
    """``words`` is ``out`` as 32-bit numbers."""
    words_an_entry = len(words) // len(out)
    for entry in entries:
        digit = np.uint64((entry.col >> shift) & mask)
        slot = cursors[digit]
        cursors[digit] = slot + 1
        out[np.uint64(slot)] = entry
        prefetch(words, slot * words_an_entry + 16, (0,))


@kernel
def scatter_by_row(
    entries: np.ndarray,
    first_row: int,
    cursors: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    times: np.ndarray | None,
) -> None:
    for entry in entries:
        row = np.uint64(entry.row - first_row)
        slot = cursors[row]
        cursors[row] = slot + 1
        indices[np.uint64(slot)] = entry.col
        values[np.uint64(slot)] = entry.value
        prefetch(indices, slot + 16, (0,))
        prefetch(values, slot + 8, (0,))
        if weights is not None:
            weights[np.uint64(slot)] = entry.weight
        if times is not None:
            times[np.uint64(slot)] = entry.time
            prefetch(times, slot + 8, (0,))


@kernel
def insertion_places(
    indptr: np.ndarray, indices: np.ndarray, added_indptr: np.ndarray, added: np.ndarray, out: np.ndarray
) -> None:
    """For each added entry, how many of the others come before it or have its pair."""
    for i in range(len(indptr) - 1):
        place = indptr[i]
        for k in range(added_indptr[i], added_indptr[i + 1]):
            while place < indptr[i + 1] and indices[place] <= added[k]:
                place += 1
            out[k] = place


@kernel
def insert(old: np.ndarray, places: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    start = 0
    for k in range(len(places) + 1):
        stop = places[k] if k < len(places) else len(old)
        for j in range(np.uint64(start), np.uint64(stop)):
            out[j + np.uint64(k)] = old[j]
        if k < len(places):
            out[stop + k] = added[k]
        start = stop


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


@kernel
def draw(key: np.uint64, counter: int) -> np.uint64:
    """SplitMix64 by counter: random bits that do not depend on how the work is cut into tasks."""
    z = key + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def highest_lots(
    indptr: np.ndarray, indices: np.ndarray, first_row: int, key: np.uint64, out: np.ndarray
) -> None:
    """Each entry draws a lot by its position. ``out`` gets the highest of each column."""
    for i in range(len(indptr) - 1):
        row_key = draw(key, first_row + i)
        for j in indices[indptr[i] : indptr[i + 1]]:
            out[j] = max(out[j], draw(row_key, j))


@kernel
def mark_low_lots(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_row: int,
    key: np.uint64,
    limit: np.uint64,
    col_highest: np.ndarray,
    marks: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Mark, and count by row, the lots below ``limit`` that are not the highest of a row or a column."""
    for i in range(len(indptr) - 1):
        row_key, highest, place, count = draw(key, first_row + i), np.uint64(0), indptr[i], 0
        for k in range(indptr[i], indptr[i + 1]):
            lot = draw(row_key, indices[k])
            marks[k] = (lot < limit) & (lot < col_highest[indices[k]])
            count += marks[k]
            if lot > highest:
                highest, place = lot, k
        if count and marks[place]:
            marks[place] = False
            count -= 1
        counts[i] = count
