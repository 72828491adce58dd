"""A column of categories, or of lists of them, as one centred indicator for each label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._store.blocks import offsets
from .cells import as_labels, as_text, is_list
from .numbers import FARTHEST

MOST_DISTINCT = 0.5  # as a share of all the labels in a column; above it they are names or free text


class Marks(NamedTuple):
    """Which labels each cell has, in CSR form."""

    indptr: np.ndarray
    indices: np.ndarray


@dataclass(frozen=True)
class LabelColumn:
    name: str
    separator: str
    labels: tuple[str, ...]
    shares: tuple[float, ...]  # of the cells that have any of these labels

    @classmethod
    def fitted(cls, name: str, column: pa.Array) -> LabelColumn | None:
        """None for free text. Keeps the labels that two cells have, or none if the cells are all alike."""
        separator = _separator(column)
        cells, labels = as_labels(column, separator)
        distinct = pc.unique(labels).sort()
        if len(distinct) > MOST_DISTINCT * len(labels) and len(distinct) > min(len(labels) - 2, 10):
            return None
        marks = _marks(cells, labels, distinct, len(column))
        counts = np.bincount(marks.indices, minlength=len(distinct))
        kept = counts >= 2
        filled = int(np.count_nonzero(np.diff(offsets(kept[marks.indices])[marks.indptr])))
        kept &= (counts[kept] < filled).any()
        shares = counts[kept] / max(filled, 1)
        return cls(name, separator, tuple(distinct.filter(kept).to_pylist()), tuple(shares.tolist()))

    def marks(self, column: pa.Array) -> Marks:
        return _marks(*as_labels(column, self.separator), pa.array(self.labels, pa.string()), len(column))

    def encode(self, marks: Marks, positions: np.ndarray, out: np.ndarray) -> None:
        """Fill ``out`` for the cells at ``positions``. One with no known label is missing, and gets zeros."""
        shares = np.array(self.shares)
        scales = np.maximum(np.sqrt(shares * (1 - shares)), np.maximum(shares, 1 - shares) / FARTHEST)
        starts = marks.indptr[positions]
        counts = marks.indptr[positions + 1] - starts
        out[:] = -shares / scales
        out[counts == 0] = 0
        cells = np.repeat(np.arange(len(positions)), counts)
        labels = marks.indices[np.arange(len(cells)) + (starts - offsets(counts)[:-1])[cells]]
        out[cells, labels] = ((1 - shares) / scales)[labels]


def _marks(cells: np.ndarray, labels: pa.Array, known: pa.Array, length: int) -> Marks:
    codes, width = pc.index_in(labels, known).fill_null(-1).to_numpy(), max(len(known), 1)
    keys = np.sort((cells * width + codes)[codes >= 0])
    cells, codes = np.divmod(keys[np.diff(keys, prepend=-1) > 0], width)
    return Marks(offsets(np.bincount(cells, minlength=length)), codes.astype(np.int32))


def _separator(column: pa.Array) -> str:
    """A bar always separates. A semicolon or a comma does if the pieces are no more varied than the cells."""
    if is_list(column.type):
        return "|"
    distinct = pc.unique(as_text(column)).drop_null()
    for separator in "|;,":
        if pc.any(pc.match_substring(distinct, separator)).as_py():
            pieces = as_labels(distinct, separator)[1]
            if separator == "|" or len(pc.unique(pieces)) <= len(distinct):
                return separator
    return "|"
