"""A store's entries as batches, so that a store can be read wherever a file can."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._ids import Ids
from .._readers import Batch, Source, expanded
from .blocks import Loader
from .matrix import Matrix

BATCH_ENTRIES = 2**18
PORTABLE_ID_BYTES = 2**20  # each part carries the column ids


def source_of(matrix: Matrix, *, pairs: bool, without_zeros: bool) -> Source:
    """In the user's orientation, and with weights in the user's unit."""
    weighted = matrix.mean_weight is not None and not pairs
    read = partial(
        _batches,
        col_ids=matrix.col_ids,
        transposed=matrix.transposed,
        pairs=pairs,
        without_zeros=without_zeros,
        weight_unit=matrix.weight_unit if weighted else None,
    )
    parts, ids = [], matrix.row_ids
    for load, (start, stop) in zip(matrix.loaders, pairwise(matrix.row_starts.tolist()), strict=True):
        rows = (
            Ids(ids.take(np.arange(start, stop)))
            if ids.first is None
            else Ids.range(stop - start, ids.first + start)
        )
        parts.append(_Part(partial(read, load, rows), matrix))
    declared = ids.first is not None and ids.first == matrix.col_ids.first
    few_ids = matrix.col_ids.first is not None or matrix.col_ids.array.nbytes <= PORTABLE_ID_BYTES
    m, n = matrix.shape
    return Source(
        name=f"the store {matrix.location or 'in memory'}",
        parts=parts,
        portable=matrix.location is not None and few_ids,
        shape=((n, m) if matrix.transposed else (m, n)) if declared else None,
        first_id=ids.first or 0 if declared else 0,
        entries_hint=matrix.n_entries,
        weighted=weighted,
    )


class _Part:
    """In this process a part keeps its matrix alive, and with it a temporary folder."""

    def __init__(self, read: partial[Iterator[Batch]], matrix: Matrix | None = None) -> None:
        self._read, self._matrix = read, matrix

    def __call__(self) -> Iterator[Batch]:
        yield from self._read()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._read,)


def _batches(
    load: Loader,
    row_ids: Ids,
    *,
    col_ids: Ids,
    transposed: bool,
    pairs: bool,
    without_zeros: bool,
    weight_unit: float | None,
) -> Iterator[Batch]:
    block = load()
    for start in range(0, len(block.indices), BATCH_ENTRIES):
        stop = min(start + BATCH_ENTRIES, len(block.indices))
        values = block.values[start:stop]
        kept = values != 0 if without_zeros else slice(None)
        values, weights = values[kept], None
        rows = row_ids.take(expanded(block.indptr, start, stop)[kept])
        cols = col_ids.take(block.indices[start:stop][kept])
        if weight_unit is not None and block.weights is not None:
            weights = block.weights[start:stop][kept].astype(np.float64) * weight_unit
        rows, cols = (cols, rows) if transposed else (rows, cols)
        yield Batch(rows, cols, np.empty(0) if pairs else values, stop - start - len(values), weights=weights)
