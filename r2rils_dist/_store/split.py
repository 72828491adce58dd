"""A seeded split of a store into training and test entries, a block at a time.

Each entry draws a lot from the seed and its position, and low lots go to the test store. The highest
lot of each row and of each column always stays, so that none is left without training entries.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._errors import InputError
from .._folders.folder import Options
from .._folders.writer import FolderWriter
from . import kernels
from .assemble import Draft, assemble
from .blocks import BYTES_AN_ENTRY, Loader, Outline, offsets, recut, row_starts, whole_number
from .contents import Contents
from .matrix import Block, Matrix
from .resources import Resources
from .visible import able_to_write, check_visible

Lottery = tuple[np.uint64, np.uint64, np.ndarray]  # the key, the limit, and each column's highest lot


def key_of(seed: Any) -> np.uint64:
    return np.random.SeedSequence(whole_number("seed", seed, 0)).generate_state(1, np.uint64)[0]


def split(
    contents: Contents,
    paths: tuple[Any, Any],
    test_share: Any,
    seed: int,
    overwrite: bool,
    storage_options: Options,
    resources: Resources,
) -> tuple[Contents, Contents]:
    if not isinstance(test_share, Real) or not 0 < float(test_share) < 1:
        raise InputError(f"test_share must lie between 0 and 1, as 0.1 does, not {test_share!r}.")
    matrix, key = contents.matrix, key_of(seed)
    train, test = (
        FolderWriter(p, "store", overwrite=overwrite, storage_options=storage_options) for p in paths
    )
    if train.root.overlaps(test.root):
        raise InputError(f"The training and the test store overlap at {test.root}. Give two paths apart.")
    task_bytes = matrix.block_entries.max() * BYTES_AN_ENTRY
    resources.require(task_bytes, "Splitting a block")
    check_visible(matrix, resources.client)
    with train, test:
        resources = resources if contents.folder is not None else resources.local()
        resources = able_to_write(test.place, able_to_write(train.place, resources))
        blocks = list(zip(matrix.loaders, matrix.row_starts.tolist(), strict=False))
        over_blocks = partial(resources.map, label="split", task_bytes=task_bytes)

        highest = np.zeros(matrix.shape[1], np.uint64)
        for found in over_blocks(partial(_highest_lots, key, len(highest)), blocks):
            np.maximum(highest, found, out=highest)
        lottery = key, np.uint64(int(float(test_share) * 2**64)), highest
        counts, dtypes = zip(*over_blocks(_test_counts, blocks, shared=(lottery,)), strict=True)
        test_counts = np.concatenate(counts)
        if not test_counts.any():
            raise InputError(
                f"A share of {test_share:g} of {matrix.n_entries:,} entries leaves none to test on, since "
                "every row and column keeps one for training. Raise the share."
            )

        unit = None if matrix.mean_weight is None else matrix.weight_unit
        outline = Outline(
            matrix.transposed, matrix.row_ids, matrix.col_ids, test_counts, dtypes[0], weight_unit=unit
        )
        rest = replace(outline, row_counts=matrix.row_counts - test_counts)
        drafts = (
            _side(matrix, rest, False, lottery, train, resources),
            _side(matrix, outline, True, lottery, test, resources),
        )
        return drafts[0].publish(), drafts[1].publish()


def _side(
    matrix: Matrix,
    outline: Outline,
    is_test: bool,
    lottery: Lottery,
    writer: FolderWriter,
    resources: Resources,
) -> Draft:
    blocks = zip(matrix.loaders, matrix.row_starts.tolist(), strict=False)
    chosen = [partial(_chosen, block, is_test) for block in blocks]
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


def _test_counts(item: tuple[Loader, int], lottery: Lottery) -> tuple[np.ndarray, np.dtype]:
    block, _, counts = _marked(item, lottery)
    return counts, block.values.dtype


def _chosen(item: tuple[Loader, int], is_test: bool, lottery: Lottery) -> Block:
    (indptr, indices, values, weights), marks, counts = _marked(item, lottery)
    if not is_test:
        marks, counts = ~marks, np.diff(indptr) - counts
    return Block(offsets(counts), indices[marks], values[marks], None if weights is None else weights[marks])
