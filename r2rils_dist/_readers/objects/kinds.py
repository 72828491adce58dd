"""Which reader takes which Python object."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import InputError
from ..options import ReadOptions
from ..source import Source
from . import dask_collections
from .arrays import open_dense
from .columns import open_arrow, open_columns, open_triplets
from .frames import open_frame
from .labelled import is_labelled, open_labelled
from .sparse import open_sparse


def open_object(data: Any, options: ReadOptions, pairs: bool) -> Source:
    if options.layout in ("netflix", "lists"):
        raise InputError(
            f"The layout {options.layout} is for text files. Leave it out for data in memory, and give one "
            "record for each entry."
        )
    if isinstance(data, tuple):
        opener = dask_collections.open_dask_triplets if any(map(_is_dask, data)) else open_triplets
        return opener(data, options, pairs)
    if isinstance(data, pd.DataFrame | pd.Series):
        return open_frame(data, options, pairs)
    if is_labelled(data):
        says_table = options.columns or options.layout in ("triplets", "pairs")
        if not (says_table or (not data.indexes and is_table(data, options, pairs))):
            return open_labelled(data, options, pairs, open_object)
    if hasattr(data, "tocoo"):
        return open_sparse(data, "the sparse matrix", options, pairs)
    if _is_dask(data) and hasattr(data, "divisions"):
        return dask_collections.open_dask_frame(data, options, pairs)
    if _is_dask(data) and hasattr(data, "blocks"):
        if is_table(data, options, pairs):
            return dask_collections.open_dask_table(data, options.as_table(), pairs)
        return dask_collections.open_dask_array(data, options, pairs)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pa.ChunkedArray):
        return open_arrow(pa.table(data), options, pairs)
    if isinstance(data, Mapping):
        return open_columns("the dictionary", list(data), list(data.values()), options, pairs)
    if isinstance(data, list):
        return _open_list(data, options, pairs)
    if hasattr(data, "chunks") and hasattr(data, "dtype") and not hasattr(data, "dims"):  # Zarr or HDF5
        import dask.array as da

        return open_object(da.from_array(data), options, pairs)
    if hasattr(data, "__array__"):
        return open_array(np.asanyarray(data), "the array", options, pairs)
    raise InputError(
        f"An object of type {type(data).__name__} cannot be read. Give a path, a data frame, an Arrow table, "
        "a sparse matrix, an array with NaN for gaps, or a tuple (rows, cols, values)."
    )


def _is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


def is_table(array: Any, options: ReadOptions, pairs: bool) -> bool:
    """Whether the rows of an array are entries. Unless the user says so, an array is a matrix.

    Two columns are pairs where no values are wanted, or where implicit feedback needs none.
    """
    if len(array.shape) != 2 or options.layout == "wide":
        return False
    if options.columns or options.layout in ("triplets", "pairs"):
        return True
    if options.time is not None and array.shape[1] <= 5:
        return True
    return array.shape[1] == 2 and (pairs or (options.implicit and array.dtype.kind != "b"))


def open_array(array: np.ndarray, name: str, options: ReadOptions, pairs: bool) -> Source:
    if array.dtype.names:
        return open_columns(name, array.dtype.names, [array[k] for k in array.dtype.names], options, pairs)
    if is_table(array, options, pairs):
        columns = (array if np.ma.isMaskedArray(array) else np.asarray(array)).T
        return open_columns(name, None, list(columns), options.as_table(), pairs)
    return open_dense(array, name, options, pairs)


def _open_list(items: list, options: ReadOptions, pairs: bool) -> Source:
    """Tuples and dictionaries are entries, and lists are the rows of a matrix."""
    name = "the list"
    if not items:
        raise InputError("The list is empty. Give at least one entry, or one file.")
    if all(isinstance(item, Mapping) for item in items):
        names = list(items[0])
        return open_columns(name, names, [[item.get(key) for item in items] for key in names], options, pairs)
    if not all(isinstance(item, tuple | list | np.ndarray | pd.Series) for item in items):
        raise InputError(f"{name} must hold paths, entries as tuples, or the rows of a matrix as lists.")
    if len({np.size(item) if isinstance(item, np.ndarray) else len(item) for item in items}) > 1:
        raise InputError(f"{name} holds items of different lengths. Make them equally long.")
    if options.layout == "auto" and len(items) == 3 and all(hasattr(item, "dtype") for item in items):
        raise InputError(
            "A list of three arrays may be triplets or the rows of a matrix. "
            "Give the tuple (rows, cols, values), or one two-dimensional array."
        )
    if options.layout == "auto" and isinstance(items[0], tuple) and len(items[0]) in (2, 3):
        options = options.as_table()
    if is_table(np.empty((0, len(items[0])), object), options, pairs):
        columns = list(zip(*items, strict=True))
        return open_columns(name, getattr(items[0], "_fields", None), columns, options.as_table(), pairs)
    return open_dense(np.array(items, dtype=object), name, options, pairs)
