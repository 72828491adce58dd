"""xarray's ``DataArray``: a matrix whose coordinates are its ids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._ids import BadId, canonical
from ..faults import shown
from ..options import ReadOptions
from ..source import Batch, Source
from .arrays import FILL_CURE

_NAME = "the DataArray"


def is_labelled(data: Any) -> bool:
    return all(hasattr(data, name) for name in ("dims", "coords", "indexes", "ndim"))


def open_labelled(
    array: Any, options: ReadOptions, pairs: bool, open_matrix: Callable[[Any, ReadOptions, bool], Source]
) -> Source:
    """``open_matrix`` reads the bare array, which may be Dask's."""
    if array.ndim != 2:
        raise InputError(
            f"{_NAME} has the dimensions {array.dims}, and a matrix needs two. Select one matrix, with sel. "
            + FILL_CURE
        )
    if stacked := [name for name in array.dims if getattr(array.indexes.get(name), "nlevels", 1) > 1]:
        raise InputError(
            f"{_NAME} has several coordinates stacked in {shown(stacked[0])}, and a row or a column needs "
            f"one id. Drop them with reset_index. {FILL_CURE}"
        )
    if is_labelled(options.weights):
        options = replace(options, weights=_aligned(options.weights, array).data)
    source = replace(open_matrix(array.data, replace(options, layout="wide"), pairs), name=_NAME)
    ids = [_ids(array, dimension) for dimension in array.dims]
    if all(side is None for side in ids):
        return source
    return replace(source.mapped(partial(_with_ids, ids[0], ids[1])), shape=None, labelled_shape=array.shape)


def _aligned(weights: Any, array: Any) -> Any:
    if not set(weights.dims) <= set(array.dims):
        raise InputError(
            f"weights has the dimensions {weights.dims}. Give it those of the values, {array.dims}."
        )
    shared = {
        name: array.indexes[name] for name in array.dims if {name} <= {*array.indexes} & {*weights.indexes}
    }
    weights = weights.reindex(shared)
    if weights.ndim < array.ndim:
        weights = (weights.chunk() if array.chunks else weights).broadcast_like(array)
    return weights.transpose(*array.dims)


def _ids(array: Any, dimension: Any) -> pa.Array | None:
    """None where the ids are the positions."""
    if dimension not in array.indexes:
        return None
    try:
        ids = canonical(array.indexes[dimension])
    except BadId as error:
        raise InputError(
            f"{_NAME}: coordinate {error.position} of {shown(dimension)} {error.problem}."
        ) from None
    if len(pc.unique(ids)) < len(ids):
        raise InputError(f"{_NAME} repeats a coordinate of {shown(dimension)}. Give each its own.")
    return None if ids.equals(pa.array(range(len(ids)), pa.int64())) else ids


def _with_ids(rows: pa.Array | None, cols: pa.Array | None, batch: Batch) -> Batch:
    return batch._replace(
        rows=batch.rows if rows is None else rows.take(batch.rows),
        cols=batch.cols if cols is None else cols.take(batch.cols),
    )
