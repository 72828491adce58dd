"""The table of neighbours: for each column, those that share the most rows with it.

    S_ab = Σ over the rows i that have both a and b of n_i^−0.9 · n_b^−0.3

Here n counts entries, so a long row says less about each of its pairs, and a popular column is less of a
neighbour. A column's rows and a row's columns are sampled by a hash and scaled up, which bounds the work.

A task makes the lists of a range of columns. It scans the store for their rows, and again for those rows'
columns. A list is summed in the order of its rows, so no bit depends on the ranges or on the blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._folders.tall import Tall, in_pieces
from .._kernels.neighbors import greatest_sums, sample_lines
from .._runtime.control import check_stop
from .._store.blocks import offsets
from .interactions import Interactions, Tasks, Totals

NEIGHBORS = 160  # on Gowalla, 128 to 400 rank within 0.3 % of one another, and each one slows the listing
SAMPLE = 300  # entries of a longer row or column, on average
ROW_POWER, COLUMN_POWER = 0.9, 0.3  # on four public sets, 0.7 to 1.1 for the rows differ by under 3 %

_MOST_SAMPLED = 400  # nearly six standard deviations above ``SAMPLE``
_TASK_COLUMNS, _TASK_PAIRS = 1 << 13, 1 << 20
_PIECE_BYTES = 8 << 20
_ROWS_SALT, _COLUMNS_SALT = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)


class Table(NamedTuple):
    """A row for each column, the best first. A short list ends in similarities of 0."""

    neighbors: Any  # uint32; an array or a ``Tall``
    similarities: Any  # float32


class _Job(NamedTuple):
    """What all tasks share."""

    data: Interactions
    row_counts: np.ndarray
    row_gains: np.ndarray
    col_gains: np.ndarray
    width: int
    most_entries: int  # of sampled rows, in a task at once


class _Lists(NamedTuple):
    """List s is ``others[starts[s]:ends[s]]``."""

    starts: np.ndarray
    ends: np.ndarray
    others: np.ndarray
    weights: np.ndarray  # empty where there are none


def neighbor_table(
    data: Interactions, totals: Totals, tasks: Tasks, columns: np.ndarray | None = None
) -> Table:
    """The lists of these columns, which are in ascending order, or of all."""
    columns = np.arange(data.shape[1]) if columns is None else columns
    row_gains = np.maximum(totals.row_masses, 1) ** -ROW_POWER * np.maximum(totals.row_counts / SAMPLE, 1)
    job = _Job(
        data,
        totals.row_counts,
        row_gains.astype(np.float32),
        (np.maximum(totals.col_masses, 1) ** -COLUMN_POWER).astype(np.float32),
        width=max(1, min(NEIGHBORS, data.shape[1] - 1)),
        most_entries=tasks.task_bytes // (8 if data.weighted else 4),
    )
    counts = totals.col_counts[columns]
    bounds = list(pairwise(_ranges(counts)))
    pieces = tasks.map(_lists_of, [(columns[a:b], counts[a:b]) for a, b in bounds], "find-neighbors", job)
    shape = len(columns), job.width
    if 8 * shape[0] * shape[1] > tasks.table_bytes:
        shelved = [[tasks.shelve(in_pieces(array, _PIECE_BYTES)) for array in piece] for piece in pieces]
        return Table(*map(_stacked, zip(*shelved, strict=True)))
    table = Table(np.empty(shape, np.uint32), np.empty(shape, np.float32))
    for (start, stop), piece in zip(bounds, pieces, strict=True):
        table.neighbors[start:stop], table.similarities[start:stop] = piece
    return table


def _ranges(counts: np.ndarray) -> list[int]:
    """Bounds of ranges of equal cost, each with a limited number of columns and of sampled entries."""
    cost = offsets(np.maximum(np.minimum(counts, SAMPLE), _TASK_PAIRS // _TASK_COLUMNS).astype(np.int64))
    count = -(-cost[-1] // _TASK_PAIRS)
    count += count % 2 * (cost[-1] > _TASK_PAIRS // 8)  # two threads end together
    return list(np.unique(np.searchsorted(cost, np.arange(count + 1) * cost[-1] // count)))


def _stacked(parts: tuple[Any, ...]) -> Tall:
    """The loaders hold the parts, whose files last as long as they do."""
    talls = [part if isinstance(part, Tall) else in_pieces(part, _PIECE_BYTES) for part in parts]
    loaders = [partial(_piece, tall, k) for tall in talls for k in range(len(tall.loaders))]
    starts = offsets(np.concatenate([np.diff(tall.starts) for tall in talls]))
    return Tall(starts, loaders, talls[0].shape[1:], talls[0].dtype)


def _piece(tall: Tall, k: int) -> np.ndarray:
    return tall.loaders[k]()


def _lists_of(task: tuple[np.ndarray, np.ndarray], job: _Job) -> Table:
    columns, counts = task
    rows = _sampled(job.data, columns, counts, of_rows=False)
    keys = np.zeros((len(columns), job.width), np.uint64)
    for some, needed in _within_memory(rows, slice(0, len(columns)), job):
        others = _sampled(job.data, needed, job.row_counts[needed], of_rows=True)
        first, last = rows.starts[some.start], rows.ends[some.stop - 1]
        own = rows.others[first:last]
        weights = job.row_gains[own] * (rows.weights[first:last] if job.data.weighted else 1)
        bounds = rows.starts[some] - first, rows.ends[some] - first
        lists = _slots(needed, len(job.row_counts))[own]
        itself = np.arange(some.start, some.stop + 1), columns.astype(np.uint32)
        greatest_sums(*bounds, lists, weights, *others, job.col_gains, *itself, keys[some])
        del others
    neighbors, similarities = columns_of_keys(keys)
    similarities *= np.maximum(counts / SAMPLE, 1).astype(np.float32)[:, None]
    # The padding names the column itself: one column for all would be a hot spot in every sum.
    np.copyto(neighbors, columns.astype(np.uint32)[:, None], where=similarities == 0)
    return Table(neighbors, similarities)


def columns_of_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort what ``greatest_sums`` found: the columns and their values, the best first, padded with 0."""
    keys.sort(axis=1)
    keys = keys[:, ::-1]
    values = (keys >> np.uint64(32)).astype(np.uint32).view(np.float32)
    return ~keys.astype(np.uint32) * (keys > 0), values


def _within_memory(rows: _Lists, some: slice, job: _Job) -> Iterator[tuple[slice, np.ndarray]]:
    """Parts of a range of columns, each with the rows that it needs, whose samples fit the task's memory."""
    is_needed = np.zeros(len(job.row_counts), bool)
    lengths = (rows.ends - rows.starts)[some]
    at = np.arange(lengths.sum()) + np.repeat(rows.starts[some] - offsets(lengths)[:-1], lengths)
    is_needed[rows.others[at]] = True
    needed = np.flatnonzero(is_needed)
    del is_needed, at
    size = np.minimum(job.row_counts[needed], _MOST_SAMPLED).sum(dtype=np.float64)
    if size <= job.most_entries or len(lengths) == 1:
        yield some, needed
        return
    middle = (some.start + some.stop) // 2
    for half in slice(some.start, middle), slice(middle, some.stop):
        yield from _within_memory(rows, half, job)


def _sampled(data: Interactions, lines: np.ndarray, counts: np.ndarray, *, of_rows: bool) -> _Lists:
    """A sample of the entries of each of these rows of the user's, or columns, in one scan of the store."""
    bounds = offsets(np.minimum(counts, _MOST_SAMPLED).astype(np.int64))
    others, weights = np.zeros(bounds[-1], np.uint32), np.zeros(bounds[-1] * data.weighted, np.float32)
    lists = _Lists(bounds[:-1], bounds[:-1].copy(), others, weights)
    as_stored, salt = of_rows != data.transposed, _ROWS_SALT if of_rows else _COLUMNS_SALT
    slot_of = _slots(lines, data.shape[0 if of_rows else 1])
    chances = SAMPLE / np.maximum(counts, 1).astype(np.float64)
    blocks = np.flatnonzero(np.diff(np.searchsorted(lines, data.row_starts))) if as_stored else data.blocks
    for k in blocks:
        check_stop()
        part = data.read(int(k))
        sample_lines(*part[:5], as_stored, salt, slot_of, chances, lists.ends, bounds[1:], others, weights)
    return lists


def _slots(lines: np.ndarray, size: int) -> np.ndarray:
    slot_of = np.full(size, -1, np.int32)
    slot_of[lines] = np.arange(len(lines))
    return slot_of
