"""The observed entries as the layers above see them: row blocks, with the long side as rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .._ids import Ids


class Block(NamedTuple):
    """Consecutive whole rows in CSR form. The kernels check no bounds: loading a block does."""

    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray  # uint16 up to 65,536 columns, else uint32; ascending within a row
    values: np.ndarray  # float32 where that holds every value exactly, else float64
    weights: np.ndarray | None = None  # positive float32, in every block of a weighted matrix


class ValueSummary(NamedTuple):
    """Where entries have weights, so have the mean and the standard deviation."""

    mean: float
    std: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Matrix:
    """A store's contents in stored orientation: if ``transposed``, these rows are the user's columns."""

    transposed: bool
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray
    col_counts: np.ndarray
    row_starts: np.ndarray  # block k holds rows row_starts[k] to row_starts[k + 1]
    block_entries: np.ndarray
    values: ValueSummary
    groups: int  # sets of rows and columns that share no entry with one another; empty ones not counted
    fingerprint: str  # a digest of ids, entries and block bounds, the same wherever they are kept
    loaders: Sequence[Callable[[], Block]]  # picklable; each reads and verifies one block
    location: str | None  # for messages, without credentials; None if the loaders hold the blocks
    mean_weight: float | None = None  # of the stored weights; None if there are none
    weight_unit: float = 1.0  # the user's weight that a stored weight of 1 stands for

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_counts), len(self.col_counts)

    @property
    def n_entries(self) -> int:
        return int(self.block_entries.sum())
