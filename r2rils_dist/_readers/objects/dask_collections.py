"""Dask frames and arrays. Each part computes one partition or block, so nothing is gathered."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ..._errors import InputError
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.preview import PREVIEW_LINES
from ..tables.typed import TablePlan, in_use, plan_table, preview_of
from ..tables.wide import Wide
from .arrays import Cells, check_real
from .columns import roles_in_tuple, table_source
from .frames import columns_of, frame_weights, plan_frame
from .sparse import stored_entries
from .weights import check_shape, weights_of_shape


def _parts(pieces: Sequence[Any], readers: Sequence[Callable]) -> list[Callable[[], Iterator[Batch]]]:
    return [partial(_compute, *both) for both in zip(pieces, readers, strict=True)]


def _together(*collections: Any) -> list[Any]:
    """For each block or partition, the list of those of all the collections."""
    from dask import delayed

    pieces = (
        np.ravel(each.to_delayed()) if hasattr(each, "blocks") else each.to_delayed() for each in collections
    )
    return [delayed(list)(list(together)) for together in zip(*pieces, strict=True)]


def _as_array(data: Any) -> Any:
    """A Dask array whose chunks have known sizes."""
    import dask.array as da

    array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else da.asarray(data)
    return array.compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _chunked_like(name: str, weights: Any, chunks: tuple) -> Any:
    if hasattr(weights, "tocoo"):
        import dask.array as da

        check_shape(name, weights.shape, tuple(map(sum, chunks)))
        return da.from_array(weights.tocsr(), chunks=chunks, asarray=False)
    weights = _as_array(weights)
    check_shape(name, weights.shape, tuple(map(sum, chunks)))
    return weights.rechunk(chunks)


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
        if not (by_index or (not with_index and plan.layout.labels)):
            raise InputError(
                f"{name} is wide, and its index may start again in each partition. "
                "Give each row its own id, with set_index or in the first column."
            )
    plans = [replace(plan, name=f"{name}, partition {k}") for k in range(len(pieces))]
    if options.weight_values is not None:
        pieces = _with_weights(name, frame, plan, options.weight_values)
    return plan.source(_parts(pieces, [partial(_read_partition, plan, with_index) for plan in plans]))


def _with_weights(name: str, frame: Any, plan: TablePlan, weights: Any) -> list[Any]:
    if getattr(weights, "divisions", None) == frame.divisions:
        return _together(frame, weights)
    lengths = tuple(_computed(frame.map_partitions(len)))
    width = ((len(plan.layout.values),),) if isinstance(plan.layout, Wide) else ()
    return _together(frame, _chunked_like(name, weights, (lengths, *width)))


def _read_partition(plan: TablePlan, with_index: bool, piece: Any) -> Iterator[Batch]:
    frame, weights = piece if isinstance(piece, list) else (piece, None)
    weights = frame_weights(plan, frame, with_index, weights)
    return table_source(plan, columns_of(frame, with_index), weights).batches()


def open_dask_array(array: Any, options: ReadOptions, pairs: bool) -> Source:
    name = "the Dask array"
    check_real(name, array.dtype)
    if np.isnan(array.shape).any():
        raise InputError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() on it first.")
    cells = Cells(name, array.shape, options, pairs)
    corners = product(*(np.cumsum((0, *sizes[:-1])).tolist() for sizes in array.chunks))
    readers = [partial(_read_block, cells, top, left) for top, left in corners]
    weights = (
        [] if options.weight_values is None else [_chunked_like(name, options.weight_values, array.chunks)]
    )
    return cells.source(_parts(_together(array, *weights), readers), entries_hint=int(array.size))


def _read_block(cells: Cells, top: int, left: int, piece: list[Any]) -> Iterator[Batch]:
    block, weights = piece[0], piece[1] if len(piece) > 1 else None
    if not hasattr(block, "tocoo"):
        weights = None if weights is None else weights_of_shape(cells.name, weights, block.shape, sparse=True)
        yield from cells.block(block, weights, top, left)
        return
    for batch in stored_entries(cells.of_block(block.shape), block, weights).batches():
        yield batch._replace(rows=pc.add(batch.rows, top), cols=pc.add(batch.cols, left))


def open_dask_table(array: Any, options: ReadOptions, pairs: bool) -> Source:
    """A two-dimensional Dask array whose rows are entries."""
    name, array = "the Dask array", array.rechunk({1: -1})
    head = list(_computed(array.to_delayed().ravel()[0][:PREVIEW_LINES]).T)
    plan = plan_table(preview_of(name, None, head, options), options, pairs)
    weights = []
    if options.weight_values is not None:
        array = _as_array(array)
        weights = [_chunked_like(name, options.weight_values, array.chunks[:1])]
    pieces = _together(array, *weights)
    readers = [lambda piece: plan.batches([*in_use(plan, piece[0].T), *piece[1:]])] * len(pieces)
    return plan.source(_parts(pieces, readers))


def open_dask_triplets(columns: Sequence[Any], options: ReadOptions, pairs: bool) -> Source:
    """Row ids, column ids and values as Dask arrays or series."""
    name = "the tuple of Dask collections"
    roles = roles_in_tuple(name, len(columns), options, pairs)
    arrays = [_as_array(column) for column in columns]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 1:
        raise InputError(
            f"{name} has the shapes {[a.shape for a in arrays]}. Make them flat and equally long."
        )
    preview = None
    if roles.time is not None:
        preview = preview_of(name, None, [_computed(array[:PREVIEW_LINES]) for array in arrays], options)
    plan, chunks = TablePlan.of(name, roles, options, pairs, preview), arrays[0].chunks
    used = [array.rechunk(chunks) for array in in_use(plan, arrays)]
    if options.weight_values is not None:
        used.append(_chunked_like(name, options.weight_values, chunks))
    readers = [partial(plan.batches, offset=int(k)) for k in np.cumsum((0, *chunks[0][:-1]))]
    return plan.source(_parts(_together(*used), readers), entries_hint=len(arrays[0]))
