"""The terms of the memory plan, in bytes. ``docs/scaling.md`` gives them as formulas."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels.layout import padded_width
from .._runtime.machine import MIB
from .._store.matrix import Matrix

ROOTS_AT_A_TIME = 2 * MIB
COLUMN_GRAMS = 16 * MIB  # with a penalty they are made only if they take less
LOG_BYTES = 128 * MIB  # of the messages that the client keeps, to replay rows that a worker has lost
SHELF_BYTES = 16 * MIB  # a larger array that a job keeps for later goes to a temporary folder
PATTERN = 32  # the singular vectors of a learned prior's pattern features
_KEPT = 4  # arrays over the columns that a job may keep from its start and its earlier fits
_SCRATCH = 4 * MIB  # of a task: Gram roots that are not kept, runs of products, tiles of scores


class Needs(NamedTuple):
    """What decides a fit's memory, beside the matrix."""

    rank: int
    exact: bool = False  # Algorithm 1
    itemsize: int = 4
    roots: bool = False  # whether the rows' Gram roots serve many passes
    features: tuple[int, int] = (0, 0)  # that a learned prior has for each stored row, and for each column
    weighted: bool = False
    tables: int = 0  # the user's features, as the client holds them
    validated: bool = False  # whether each iterate is scored on a validation set

    @property
    def lanes(self) -> int:
        return self.rank + (not self.exact)

    @property
    def line(self) -> int:
        """One row of a padded factor."""
        return padded_width(self.lanes, self.itemsize) * self.itemsize

    @classmethod
    def of_algorithm_one(cls, rank: int) -> Needs:
        return cls(rank, exact=True, itemsize=8, roots=True)


class Sizes(NamedTuple):
    client: float  # the columns' side with the solver's copies of it, the ids and the counts
    rows: float  # the row factor with the solver's copies of it, and the rows' features
    thread: float  # one running task, without its sums
    block_sum: float  # the largest sum of one block
    columns: float  # what a worker is sent of the columns' side
    sent_rows: float  # if they are gathered, over all workers: the row arrays that they are sent and return
    entries: float  # if they are resident
    roots: float  # if they are kept
    held: float  # a store that lives in memory

    def task(self, blocks: int) -> float:
        """With the sums that the tree holds at a time, over so many blocks, and one in the making."""
        return self.thread + (math.ceil(math.log2(blocks)) + 2) * self.block_sum


def packed_normal_shape(n: int, rank: int) -> tuple[int, int]:
    """Of the reduced normal matrix as a pass returns it; see ``_kernels/normal.py``."""
    return n * (n + 1) // 2, padded_width(rank * (rank + 1) // 2)


def may_factorise(n: int, rank: int) -> bool:
    """Whether that matrix is small. The budget has no say, or the answer would depend on it."""
    return n * rank <= 1536 and 8 * math.prod(packed_normal_shape(n, rank)) <= 8 * MIB


def sizes_of(matrix: Matrix, needs: Needs) -> Sizes:
    (m, n), lanes, line = matrix.shape, needs.lanes, needs.line
    index = 2 if n <= 2**16 else 4
    entry = index + needs.itemsize * (1 + needs.weighted)  # as a pass sees it
    stored_entry = index + 8 + 4 * (matrix.mean_weight is not None)  # at the most

    # The block in use as it is stored and as it is seen, the next one, and the marks of held-out entries.
    blocks_in_flight = int(matrix.block_entries.max()) * (stored_entry + 2 * entry + 1)
    blocks_in_flight += int(np.diff(matrix.row_starts).max()) * 40
    ids_and_counts = 48 * (m + n)
    rows, cols, block_sum, grams = (_algorithm_one if needs.exact else _penalised)(matrix, needs, line)
    return Sizes(
        client=cols + ids_and_counts + needs.tables,
        rows=rows,
        thread=blocks_in_flight + grams + _SCRATCH,
        block_sum=block_sum,
        columns=2 * n * line,
        sent_rows=m * (2 * line + needs.features[0] * needs.itemsize),
        entries=matrix.n_entries * entry + 16 * m,
        roots=m * lanes * line if needs.roots else 0,
        held=0 if matrix.location else matrix.n_entries * stored_entry,
    )


def _algorithm_one(matrix: Matrix, needs: Needs, line: int) -> tuple[float, float, float, float]:
    """The solver's arrays on each side, the largest sum of one block, and a task's further Gram matrices."""
    (m, n), rank = matrix.shape, needs.rank
    grams = n * (rank + 1) * line
    if may_factorise(n, rank):
        grams = max(grams, 8 * math.prod(packed_normal_shape(n, rank)))
    padded_rows, plain_rows, vectors_of_lsqr = 5 * m * line, 10 * m * rank * 8, 24 * n * line
    return padded_rows + plain_rows, vectors_of_lsqr + 10 * grams, grams, grams


def _penalised(matrix: Matrix, needs: Needs, line: int) -> tuple[float, float, float, float]:
    """As above. The copies of a side are the iterate and Step II's result, old and new, and the changes."""
    (m, n), features = matrix.shape, [count * needs.itemsize for count in needs.features]
    pattern = PATTERN * needs.itemsize * (needs.features[0] > PATTERN)
    rows = m * max(6 * line + features[0], 5 * line + features[0] + pattern, 2 * features[0])
    vectors_of_lsqr = 12 * n * line * 8 // needs.itemsize if needs.roots else 0
    copies = 5 + (matrix.transposed or needs.validated)  # for the last solve of the user's rows, or a score
    cols = n * (features[1] + max(copies * line, 4 * pattern)) + vectors_of_lsqr
    cols += _KEPT * min(n * max(line, pattern), SHELF_BYTES)
    survey = 72 * (m if matrix.transposed else n)
    grams = n * (needs.rank + 1) * line
    grams *= matrix.transposed and grams * 8 // needs.itemsize <= COLUMN_GRAMS
    block_sum = max(n * line, n * pattern, 0 if matrix.transposed else survey, grams)
    small_matrices = 16 * 8 * (line // needs.itemsize + max(needs.features)) ** 2
    return rows, cols + survey + 8 * grams + small_matrices, block_sum, 0
