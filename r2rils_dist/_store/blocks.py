"""Where a matrix is cut into blocks, and how blocks are cut anew. The cuts depend on the data alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from .._errors import InputError
from .matrix import Block

if TYPE_CHECKING:
    from .._ids import Ids

Loader = Callable[[], Block]
Recipe = Callable[..., Block]  # takes whatever the tasks of a stage share

ONE_BLOCK_BELOW = 200_000
FEWEST_BLOCKS = 4
BLOCK_ENTRIES = 2**22
MOST_BLOCKS = 2**17
BYTES_AN_ENTRY = 40  # ``Outline.bytes_an_entry`` of float32 values without weights
ROW_COST = 4  # in entries: a row costs a pass some time of its own


@dataclass(frozen=True)
class Outline:
    """What is known of a matrix before its blocks are made, in stored orientation."""

    transposed: bool
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray
    dtype: np.dtype  # of the values
    missing: int = 0
    bad_lines: int = 0
    repeats: int = 0  # entries that were merged into another
    weight_unit: float | None = None  # see ``Matrix``; None if the entries have no weights

    @property
    def bytes_an_entry(self) -> int:
        """In a task that makes a block, at its peak: two arrays of entries, and what the allocator keeps."""
        return 3 * entry_type(self.dtype, self.weight_unit is not None).itemsize + 4


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def index_type(n_cols: int) -> np.dtype:
    return np.dtype(np.uint16 if n_cols <= 2**16 else np.uint32)


def entry_type(values: DTypeLike, weighted: bool = False) -> np.dtype:
    fields: list[tuple[str, DTypeLike]] = [("row", np.uint32), ("col", np.uint32), ("value", values)]
    return np.dtype([*fields, ("weight", np.float32)] if weighted else fields, align=True)


def narrowed(values: np.ndarray) -> np.ndarray:
    """The values as float32 if that loses nothing."""
    if values.dtype == np.float32:
        return values
    with np.errstate(over="ignore", under="ignore"):
        if (values[:64].astype(np.float32) != values[:64]).any():
            return values
        narrow = values.astype(np.float32)
    return narrow if (narrow == values).all() else values


def offsets(counts: np.ndarray) -> np.ndarray:
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def block_count(entries: int, block_entries: int | None) -> int:
    """A power of two, so that the blocks divide evenly among the usual numbers of threads."""
    if block_entries is None:
        needed = 1 if entries < ONE_BLOCK_BELOW else max(FEWEST_BLOCKS, -(-entries // BLOCK_ENTRIES))
    else:
        needed = -(-entries // block_entries)
    return 1 << (needed - 1).bit_length()


def row_starts(row_counts: np.ndarray, block_entries: int | None = None) -> np.ndarray:
    """Cuts between rows that give the blocks equal work, and each at least one entry."""
    filled = np.flatnonzero(row_counts)
    work = offsets(row_counts[filled] + ROW_COST)
    count = min(block_count(int(row_counts.sum()), block_entries), len(filled))
    if block_entries is not None and count > MOST_BLOCKS:
        raise InputError(
            f"block_entries={block_entries} makes {count:,} blocks; the limit is {MOST_BLOCKS:,}. Raise it."
        )
    cuts = [0]
    for left in range(count, 1, -1):
        # An equal share of what remains, so that a huge row does not starve the blocks after it.
        done = int(work[cuts[-1]])
        target = done + (int(work[-1]) - done) // left
        cut = int(np.searchsorted(work, target))
        cut -= int(target - work[cut - 1] < work[cut] - target)
        cuts.append(min(max(cut, cuts[-1] + 1), len(filled) - left + 1))
    return np.array([0, *filled[cuts[1:]], len(row_counts)], np.int64)


def recut(recipes: Sequence[Recipe], old: np.ndarray, new: np.ndarray, dtype: np.dtype) -> Iterator[Recipe]:
    """Recipes for the same rows, cut at ``new`` where they were cut at ``old``."""
    for start, stop in pairwise(new.tolist()):
        first, last = np.searchsorted(old, [start, stop - 1], side="right") - 1
        spans = [(recipes[k], max(start - old[k], 0), stop - old[k]) for k in range(first, last + 1)]
        yield partial(_joined, spans, dtype)


def _joined(spans: Sequence[tuple[Recipe, int, int]], dtype: np.dtype, *shared: Any) -> Block:
    counts, indices, values, weights = [], [], [], []
    for recipe, start, stop in spans:
        block = recipe(*shared)
        indptr = block.indptr[start : stop + 1]
        counts.append(np.diff(indptr))
        indices.append(block.indices[indptr[0] : indptr[-1]])
        values.append(block.values[indptr[0] : indptr[-1]])
        if block.weights is not None:
            weights.append(block.weights[indptr[0] : indptr[-1]])
    return Block(
        offsets(np.concatenate(counts)),
        np.concatenate(indices),
        np.concatenate(values, dtype=dtype),
        np.concatenate(weights) if weights else None,
    )
