"""Dask frames and arrays. Each part computes one partition or block, so nothing is gathered."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..._errors import InputError
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.names import Roles
from ..tables.preview import PREVIEW_LINES
from ..tables.typed import TablePlan, in_use, plan_table, preview_of
from ..tables.wide import Wide
from .arrays import Cells, check_real, open_sparse
from .frames import columns_of, plan_frame


def _lazy_source(name: str, pieces: Sequence[Any], readers: Sequence[Callable], **details: Any) -> Source:
    return Source(name, [partial(_compute, *both) for both in zip(pieces, readers, strict=True)], **details)


def _compute(piece: Any, read: Callable[[Any], Iterator[Batch]]) -> Iterator[Batch]:
    return read(_computed(piece))


def _computed(collection: Any) -> Any:
    """What was persisted on a cluster is fetched from there, also if its client is not the default one."""
    from distributed import futures_of

    futures = futures_of(collection)
    return collection.compute(scheduler=futures[0].client if futures else None)


def open_dask_frame(frame: Any, options: ReadOptions, pairs: bool) -> Source:
    name = "the Dask data frame"
    pieces, head = frame.to_delayed(), frame._meta
    for piece in pieces:
        if len(head := _computed(piece.head(PREVIEW_LINES))):
            break
    plan, with_index = plan_frame(name, head, options, pairs)
    if isinstance(plan.layout, Wide) and frame.npartitions > 1:
        by_index = with_index and (
            frame.known_divisions or head.index.name or head.index.dtype.kind not in "iu"
        )
        if not (by_index or (not with_index and plan.layout.first_column == "labels")):
            raise InputError(
                f"{name} is wide, and its index may start again in each partition. "
                "Give each row its own id, with set_index or in the first column."
            )
    plans = [replace(plan, name=f"{name}, partition {k}") for k in range(len(pieces))]
    return _lazy_source(name, pieces, [partial(_read_partition, plan, with_index) for plan in plans])


def _read_partition(plan: TablePlan, with_index: bool, frame: Any) -> Iterator[Batch]:
    return plan.batches(in_use(plan, columns_of(frame, with_index)))


def open_dask_array(array: Any, options: ReadOptions, pairs: bool) -> Source:
    name = "the Dask array"
    check_real(name, array.dtype)
    if np.isnan(array.shape).any():
        raise InputError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() on it first.")
    cells = Cells(name, array.shape, options, pairs)
    corners = product(*(np.cumsum((0, *sizes[:-1])).tolist() for sizes in array.chunks))
    readers = [partial(_read_block, cells, top, left) for top, left in corners]
    pieces = array.to_delayed().ravel()
    return _lazy_source(name, pieces, readers, shape=cells.shape, entries_hint=int(array.size))


def _read_block(cells: Cells, top: int, left: int, block: Any) -> Iterator[Batch]:
    if not hasattr(block, "tocoo"):
        yield from cells.block(block, top, left)
        return
    for batch in open_sparse(block, cells.name, ReadOptions(), False).batches():
        yield cells.scattered(batch.rows.to_numpy() + top, batch.cols.to_numpy() + left, batch.values)


def open_dask_table(array: Any, options: ReadOptions, pairs: bool) -> Source:
    """A two-dimensional Dask array whose rows are entries."""
    pieces = array.rechunk({1: -1}).to_delayed().ravel()
    head = list(_computed(pieces[0][:PREVIEW_LINES]).T)
    plan = plan_table(preview_of("the Dask array", None, head, options), options, pairs)
    return _lazy_source(plan.name, pieces, [lambda block: plan.batches(in_use(plan, block.T))] * len(pieces))


def open_dask_triplets(columns: Sequence[Any], options: ReadOptions, pairs: bool) -> Source:
    """Row ids, column ids and values as Dask arrays or series."""
    import dask.array as da
    from dask import delayed

    name = "the tuple of Dask collections"
    if len(columns) != 3 and not (pairs and len(columns) == 2):
        raise InputError(f"{name} has {len(columns)} items. Give three: (rows, cols, values).")
    arrays = [
        c.to_dask_array(lengths=True) if hasattr(c, "to_dask_array") else da.asarray(c) for c in columns
    ]
    arrays = [array.compute_chunk_sizes() if np.isnan(array.shape).any() else array for array in arrays]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 1:
        raise InputError(
            f"{name} has the shapes {[a.shape for a in arrays]}. Make them flat and equally long."
        )
    plan = TablePlan.of(name, Roles(0, 1, None if pairs else 2), options, pairs)
    blocks = [array.rechunk(arrays[0].chunks).to_delayed() for array in in_use(plan, arrays)]
    pieces = [delayed(list)(list(together)) for together in zip(*blocks, strict=True)]
    readers = [partial(plan.batches, offset=int(k)) for k in np.cumsum((0, *arrays[0].chunks[0][:-1]))]
    return _lazy_source(name, pieces, readers, entries_hint=len(arrays[0]))
