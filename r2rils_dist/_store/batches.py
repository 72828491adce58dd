"""A store's entries as batches, so that a store can be read wherever a file can."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._ids import Ids
from .._readers import Batch, Source, expanded
from .events import Choice, LogLoader, log_loaders
from .matrix import Matrix

BATCH_ENTRIES = 2**18
PORTABLE_ID_BYTES = 2**20  # each part carries the column ids


def source_of(
    matrix: Matrix,
    *,
    pairs: bool = False,
    positive: bool = False,
    events: bool = False,
    choice: Choice | None = None,
) -> Source:
    """In the user's orientation, and with weights in the user's unit.

    With ``positive``, entries of 0 or less are left out. With ``events``, a store that has times gives
    each event of a repeated pair, or those of its ``choice``.
    """
    timed = events and matrix.times is not None
    read = partial(
        _batches,
        col_ids=matrix.col_ids,
        transposed=matrix.transposed,
        pairs=pairs,
        choice=choice,
        time_kind=matrix.times.kind if matrix.times and timed else "",
    )
    parts, ids = [], matrix.row_ids
    loaders = log_loaders(matrix, events=events, positive=positive)
    for k, (start, stop) in enumerate(pairwise(matrix.row_starts.tolist())):
        rows = (
            Ids(ids.take(np.arange(start, stop)))
            if ids.first is None
            else Ids.range(stop - start, ids.first + start)
        )
        stored = None if timed else int(matrix.block_entries[k])
        parts.append(_Part(partial(read, loaders[k], rows, stored), matrix))
    # Times come from tables, which declare no shape.
    declared = ids.first is not None and ids.first == matrix.col_ids.first and not timed
    few_ids = matrix.col_ids.first is not None or matrix.col_ids.array.nbytes <= PORTABLE_ID_BYTES
    m, n = matrix.shape
    return Source(
        name=f"the store {matrix.location or 'in memory'}",
        parts=parts,
        portable=matrix.location is not None and few_ids,
        shape=((n, m) if matrix.transposed else (m, n)) if declared else None,
        first_id=ids.first or 0 if declared else 0,
        entries_hint=matrix.times.n_events if matrix.times and timed else matrix.n_entries,
        weighted=matrix.mean_weight is not None and not pairs,
        timed=timed,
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
    load: LogLoader,
    row_ids: Ids,
    stored: int | None,
    *,
    col_ids: Ids,
    transposed: bool,
    pairs: bool,
    choice: Choice | None,
    time_kind: str,
) -> Iterator[Batch]:
    """At least one. Those of the ``stored`` entries that are not loaded count as missing."""
    log = load(choice)
    size = len(log.indices)
    for start in range(0, max(size, 1), BATCH_ENTRIES):
        some = slice(start, min(start + BATCH_ENTRIES, size))
        rows = row_ids.take(expanded(log.indptr, start, some.stop) if size else [])
        cols = col_ids.take(log.indices[some])
        rows, cols = (cols, rows) if transposed else (rows, cols)
        yield Batch(
            rows,
            cols,
            np.empty(0) if pairs else log.values[some],
            missing=0 if start or stored is None else stored - size,
            weights=None if pairs or log.weights is None else log.weights[some],
            times=None if log.times is None else log.times[some].astype(np.float64, copy=False),
            time_kind=time_kind,
        )
