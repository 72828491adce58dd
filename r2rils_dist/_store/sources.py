"""Whatever a user passes as data, as a store or as batches."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from .._errors import DamagedError, InputError
from .._folders.folder import generations_in, read_mark
from .._folders.place import Place
from .._ids import Ids
from .._readers import Batch, ReadOptions, Source, open_source
from .._readers.objects.arrays import expanded
from .blocks import Loader
from .matrix import Matrix
from .resources import Resources
from .store import Store, check_duplicates, open_store

BATCH_ENTRIES = 2**18
PORTABLE_ID_BYTES = 2**20  # each part carries the column ids


def as_store(
    data: Any,
    *,
    duplicates: str = "error",
    client: Any = None,
    memory: int | str | None = None,
    scratch: Any = None,
    options: ReadOptions | None = None,
) -> Store:
    """The store that ``data`` is or names; or else one for now, in memory or in a folder in ``scratch``."""
    options = options or ReadOptions()
    check_duplicates(duplicates)
    store = _existing_store(data, options)
    if store is not None:
        return store
    from .ingestion.pipeline import ingest_for_now

    resources = Resources.of(client, memory)
    source = open_source(data, options)
    return Store(ingest_for_now(source, resources, duplicates, scratch, options.storage_options))


def entries_of(data: Any, options: ReadOptions | None = None, pairs: bool = False) -> Source:
    """``open_source``, which here also takes a store or its path."""
    options = options or ReadOptions()
    store = _existing_store(data, options)
    return open_source(data, options, pairs=pairs) if store is None else _source_of(store, pairs)


def _existing_store(data: Any, options: ReadOptions) -> Store | None:
    if isinstance(data, list | tuple) and len(data) == 1:
        data = data[0]
    if isinstance(data, Store):
        return data
    if isinstance(data, str | os.PathLike) and _is_ours(data, options):
        return open_store(data, storage_options=options.storage_options)
    return None


def _is_ours(path: Any, options: ReadOptions) -> bool:
    """Also true of a folder that ``open_store`` will refuse, since its message is the useful one."""
    with suppress(InputError):  # the readers say what is wrong with a path that cannot be read
        root = Place.of(path, options.storage_options)
        if root.url.startswith(("http:", "https:")):  # no listing, and a server may answer any path
            return root.url.endswith(".zarr")
        try:
            return bool(generations_in(root)) or read_mark(root) is not None
        except DamagedError:
            return True
    return False


def _source_of(store: Store, pairs: bool) -> Source:
    matrix = store._matrix
    parts = []
    for load, (start, stop) in zip(matrix.loaders, pairwise(matrix.row_starts.tolist()), strict=True):
        ids = matrix.row_ids
        rows = (
            Ids(ids.take(np.arange(start, stop)))
            if ids.first is None
            else Ids.range(stop - start, ids.first + start)
        )
        parts.append(_Part(partial(_batches, load, rows, matrix.col_ids, matrix.transposed, pairs), matrix))
    declared = matrix.row_ids.first is not None and matrix.row_ids.first == matrix.col_ids.first
    few_ids = matrix.col_ids.first is not None or matrix.col_ids.array.nbytes <= PORTABLE_ID_BYTES
    return Source(
        name=f"the store {store.path or 'in memory'}",
        parts=parts,
        portable=matrix.location is not None and few_ids,
        shape=store.shape if declared else None,
        first_id=matrix.row_ids.first or 0 if declared else 0,
        entries_hint=matrix.n_entries,
    )


class _Part:
    """In this process a part keeps its matrix alive, and with it a temporary folder."""

    def __init__(self, read: partial[Iterator[Batch]], matrix: Matrix | None = None) -> None:
        self._read, self._matrix = read, matrix

    def __call__(self) -> Iterator[Batch]:
        yield from self._read()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._read,)


def _batches(load: Loader, row_ids: Ids, col_ids: Ids, transposed: bool, pairs: bool) -> Iterator[Batch]:
    indptr, indices, values = load()[:3]
    for start in range(0, len(indices), BATCH_ENTRIES):
        stop = min(start + BATCH_ENTRIES, len(indices))
        rows: pa.Array = row_ids.take(expanded(indptr, start, stop))
        cols: pa.Array = col_ids.take(indices[start:stop])
        rows, cols = (cols, rows) if transposed else (rows, cols)
        yield Batch(rows, cols, np.empty(0) if pairs else values[start:stop])
