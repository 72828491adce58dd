"""A seeded split of a store into training and test entries, a block at a time.

Each entry draws a lot from the seed and its position, and low lots go to the test store. The highest
lot of each row and of each column always stays, so that none is left without training entries.
A repeated pair is one entry, and takes all its events with it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._folders.writer import FolderWriter
from . import kernels
from .assemble import Draft, assemble
from .blocks import (
    BYTES_AN_ENTRY,
    Loader,
    Made,
    Outline,
    TimedBlock,
    TimeOutline,
    offsets,
    recut,
    row_starts,
    whole_number,
)
from .events import LogLoader, log_loaders
from .matrix import Block, Events, Matrix
from .resources import Resources

Lottery = tuple[np.uint64, np.uint64, np.ndarray]  # the key, the limit, and each column's highest lot


def key_of(seed: Any) -> np.uint64:
    return np.random.SeedSequence(whole_number("seed", seed, 0)).generate_state(1, np.uint64)[0]


def random_drafts(
    matrix: Matrix,
    share: float,
    key: np.uint64,
    train: FolderWriter,
    test: FolderWriter,
    resources: Resources,
) -> list[Draft]:
    lines = matrix.times.n_events / matrix.n_entries if matrix.times else 1  # for each entry
    task_bytes = matrix.block_entries.max() * lines * BYTES_AN_ENTRY
    resources.require(task_bytes, "Splitting a block")
    blocks = list(zip(matrix.loaders, matrix.row_starts.tolist(), strict=False))
    over_blocks = partial(resources.map, label="split", task_bytes=task_bytes)

    highest = np.zeros(matrix.shape[1], np.uint64)
    for found in over_blocks(partial(_highest_lots, key, len(highest)), blocks):
        np.maximum(highest, found, out=highest)
    lottery = key, np.uint64(int(share * 2**64)), highest
    *counts, dtypes = zip(*over_blocks(_counts, log_loaders(matrix), shared=(lottery,)), strict=True)
    train_counts, test_counts = map(np.concatenate, counts)
    if not test_counts.any():
        raise InputError(
            f"A share of {share:g} of {matrix.n_entries:,} entries leaves none to test on, since "
            "every row and column keeps one for training. Raise the share."
        )

    unit, times = None if matrix.mean_weight is None else matrix.weight_unit, matrix.times
    outline = Outline(
        matrix.transposed,
        matrix.row_ids,
        matrix.col_ids,
        test_counts,
        dtypes[0],
        weight_unit=unit,
        times=TimeOutline(times.kind, np.dtype(float), times.duplicates, times.column) if times else None,
    )
    rest = replace(outline, row_counts=train_counts)
    return [
        _side(matrix, rest, False, lottery, train, resources),
        _side(matrix, outline, True, lottery, test, resources),
    ]


def _side(
    matrix: Matrix,
    outline: Outline,
    is_test: bool,
    lottery: Lottery,
    writer: FolderWriter,
    resources: Resources,
) -> Draft:
    chosen = [partial(_chosen, load, is_test) for load in log_loaders(matrix)]
    starts = row_starts(outline.row_counts)
    recipes = recut(chosen, matrix.row_starts, starts, outline.dtype)
    return assemble(outline, starts, recipes, writer, resources, shared=(lottery,))


def _highest_lots(key: np.uint64, n_cols: int, item: tuple[Loader, int]) -> np.ndarray:
    load, first_row = item
    block, highest = load(), np.zeros(n_cols, np.uint64)
    kernels.highest_lots(block.indptr, block.indices, first_row, key, highest)
    return highest


def _marked(item: tuple[Loader, int], lottery: Lottery) -> tuple[Block, np.ndarray, np.ndarray]:
    load, first_row = item
    block = load()
    marks, counts = np.empty(len(block.indices), bool), np.empty(len(block.indptr) - 1, np.int64)
    kernels.mark_low_lots(block.indptr, block.indices, first_row, *lottery, marks, counts)
    return block, marks, counts


def _counts(load: LogLoader, lottery: Lottery) -> tuple[np.ndarray, np.ndarray, np.dtype]:
    """Each row's entries for training and for the test, or with times its events; and the values' type."""
    block, marks, counts = _marked((load.block, load.first_row), lottery)
    indptr = block.indptr
    if load.events is not None:
        events = load.events(narrow=True)
        indptr = events.indptr(indptr)
        counts = np.diff(np.searchsorted(np.flatnonzero(events.spread(marks)), indptr))
    return np.diff(indptr) - counts, counts, block.values.dtype


def _chosen(load: LogLoader, is_test: bool, lottery: Lottery) -> Made:
    (indptr, indices, values, weights), marks, counts = _marked((load.block, load.first_row), lottery)
    if not is_test:
        marks, counts = ~marks, np.diff(indptr) - counts
    block = Block(offsets(counts), indices[marks], values[marks], _picked(weights, marks))
    if load.events is None:
        return block
    events = load.events()
    kept = events.spread(marks)
    others = _picked(events.counts, marks), _picked(events.values, kept), _picked(events.weights, kept)
    return TimedBlock(block, Events(events.times[kept], *others))


def _picked(array: np.ndarray | None, marks: np.ndarray) -> np.ndarray | None:
    return None if array is None else array[marks]
