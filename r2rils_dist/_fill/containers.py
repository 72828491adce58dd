"""Take the numbers and the labels out of the user's array or frame, and put filled numbers back in."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .tiles import is_lazy

log = logging.getLogger("r2rils_dist.fill")

_KINDS = "a NumPy, masked or Dask array, a wide data frame or an xarray DataArray"


@dataclass(frozen=True)
class Unpacked:
    """An input as a bare array of floats with NaN in the gaps, which is NumPy's or Dask's."""

    values: Any
    dims: tuple[Hashable, ...]
    indexes: tuple[pd.Index | None, ...]  # the labels along each dimension
    filled: Callable[[Any], Any]  # the input, with its gaps taken from an array like ``values``
    labelled: Callable[[Any], Any]  # such an array of error bars, with the input's labels
    aligned: Callable[[Any], Any] = lambda weights: weights  # labelled weights, in the order of ``values``


def unpack(data: Any) -> Unpacked:
    if isinstance(data, pd.DataFrame):
        return _frame(data)
    if hasattr(data, "data_vars"):
        names = ", ".join(map(repr, data.data_vars))
        raise InputError(
            f"A Dataset holds several arrays. Fill one of them, as in fill(data[name]): {names}."
        )
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return _data_array(data)
    if hasattr(data, "divisions") and hasattr(data, "columns"):
        return _dask_frame(data)
    if hasattr(data, "to_pandas") and hasattr(data, "schema"):
        return _arrow_frame(data)
    if isinstance(data, np.ndarray | list) or hasattr(data, "__array__"):
        return _array(data)
    cure = "Read it first, or use the command r2rils fill." if hasattr(data, "__fspath__") else ""
    cure = "Read the file first, or use the command r2rils fill." if isinstance(data, str) else cure
    raise InputError(
        f"fill takes {_KINDS}, with NaN in the gaps, and not a {type(data).__name__}. "
        + (cure or "For a list of entries or a sparse matrix, use complete and predict.")
    )


def _array(data: Any) -> Unpacked:
    array = data
    if not is_lazy(data) and hasattr(data, "chunks"):  # Zarr or HDF5
        import dask.array as da

        array = da.from_array(data)
    elif not is_lazy(data):
        try:
            array = np.asanyarray(data, float if isinstance(data, list) else None)
        except (TypeError, ValueError):
            raise InputError("The list is no matrix of numbers. Give equally long rows of numbers.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(
            f"The array holds values of type {array.dtype}. Convert it to real numbers, with NaN for gaps."
        )
    if np.isnan(array.shape).any():
        raise InputError("The Dask array has chunks of unknown size. Call compute_chunk_sizes() on it first.")
    dims, indexes = tuple(range(array.ndim)), (None,) * array.ndim
    if not is_lazy(array):
        return Unpacked(_floats(array), dims, indexes, partial(_like, array), partial(_masked_like, array))
    if array.dtype in (np.float32, np.float64) and not np.ma.isMaskedArray(array._meta):
        return Unpacked(array, dims, indexes, _same, _same)
    return Unpacked(
        array.map_blocks(_floats, meta=_floats(array._meta)),
        dims,
        indexes,
        lambda new: array.map_blocks(_like, new.rechunk(array.chunks), meta=array._meta),
        lambda new: array.map_blocks(_masked_like, new.rechunk(array.chunks)),
    )


def _same(array: Any) -> Any:
    return array


def _floats(array: np.ndarray) -> np.ndarray:
    dtype = np.float32 if np.can_cast(array.dtype, np.float32) else np.float64
    return np.asarray(np.ma.filled(array.astype(dtype, copy=False), np.nan))


def _like(original: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The filled values in the original's type. Integers are rounded."""
    masked, land = np.ma.isMaskedArray(original), np.isnan(new)
    if not masked and new.dtype == original.dtype:
        return new
    if original.dtype.kind != "f":
        limits = np.iinfo(original.dtype)
        new = np.rint(np.nan_to_num(new)).clip(limits.min, limits.max)
    result = np.array(original)
    np.copyto(result, new, "unsafe", where=(_floats(original) != new) & ~land)
    if not masked:
        return result
    return np.ma.MaskedArray(result, land, fill_value=getattr(original, "fill_value", None))


def _masked_like(original: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(new) if np.ma.isMaskedArray(original) else new


def _data_array(data: Any) -> Unpacked:
    bare = _array(data.data)

    def filled(new: Any) -> Any:
        return data.copy(data=bare.filled(new))

    def labelled(new: Any) -> Any:
        std = data.copy(data=new).rename(None if data.name is None else f"{data.name}_std")
        std.attrs, std.encoding = {key: data.attrs[key] for key in {"units"} & data.attrs.keys()}, {}
        return std

    def aligned(weights: Any) -> Any:
        if not hasattr(weights, "dims"):
            return weights
        if not set(weights.dims) <= set(data.dims):
            raise InputError(f"weights has the dimensions {weights.dims}. Give it some of {data.dims}.")
        return weights.reindex_like(data).variable.set_dims(data.dims).data

    indexes = tuple(_index_of(data, dim) for dim in data.dims)
    return Unpacked(bare.values, tuple(data.dims), indexes, filled, labelled, aligned)


def _index_of(data: Any, dim: Hashable) -> pd.Index | None:
    """A dimension with no index of its own may still have a coordinate of dates."""
    if dim in data.indexes:
        return data.indexes[dim]
    dates = [each for each in data.coords.values() if each.dims == (dim,) and each.dtype.kind == "M"]
    return pd.Index(dates[0].to_numpy()) if dates else None


def _value_columns(frame: pd.DataFrame) -> np.ndarray:
    """The positions of the columns of numbers. The others are labels, and pass through."""
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], bool)
    if not numeric.any():
        raise InputError("The data frame has no column of numbers. Convert its values with pd.to_numeric.")
    if not numeric.all():
        others = ", ".join(map(repr, frame.columns[~numeric][:8]))
        log.info("These columns hold no numbers, and stay as they are: %s.", others)
    return np.flatnonzero(numeric)


def _frame_values(frame: pd.DataFrame, columns: np.ndarray) -> np.ndarray:
    numbers = frame.iloc[:, columns]
    narrow = all(dtype == np.float32 for dtype in numbers.dtypes)
    return numbers.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)


def _frame_like(frame: pd.DataFrame, new: np.ndarray, columns: np.ndarray, std: bool) -> pd.DataFrame:
    if all(dtype == new.dtype for dtype in frame.dtypes):
        return pd.DataFrame(new, frame.index, frame.columns).__finalize__(frame)
    result = frame.copy()
    for k, values in zip(columns.tolist(), new.T, strict=True):
        old = frame.iloc[:, k]
        if not std:
            gaps = old.to_numpy(new.dtype, na_value=np.nan) != values
            whole = np.rint(values) if old.dtype.kind != "f" else values
            values = old.array.copy()
            values[gaps] = pd.Series(whole[gaps]).astype(old.dtype).array
        result.isetitem(k, values)
    return result


def _frame(frame: pd.DataFrame) -> Unpacked:
    columns = _value_columns(frame.infer_objects() if (frame.dtypes == "object").any() else frame)
    frame = frame.infer_objects() if (frame.dtypes.iloc[columns] == "object").any() else frame
    index, names = frame.index, frame.columns[columns]
    dates = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "M"]
    if len(dates) == 1 and index.name is None and index.dtype.kind == "i":
        index = pd.Index(frame.iloc[:, dates[0]])

    def aligned(weights: Any) -> Any:
        if isinstance(weights, pd.Series):  # one for each column, or for each row
            across = names.isin(weights.index).all() and not weights.index.equals(frame.index)
            weights = weights.reindex(names if across else frame.index).to_numpy(np.float64, na_value=np.nan)
            return weights if across else weights[:, None]
        if not isinstance(weights, pd.DataFrame):
            return weights
        return weights.reindex(index=frame.index, columns=names).to_numpy(np.float64, na_value=np.nan)

    like = partial(_frame_like, frame, columns=columns)
    return Unpacked(
        _frame_values(frame, columns),
        ("index", "columns"),
        (index, names),
        partial(like, std=False),
        partial(like, std=True),
        aligned,
    )


def _dask_frame(frame: Any) -> Unpacked:
    import dask
    import dask.array as da
    import dask.dataframe as dd

    columns, parts = _value_columns(frame._meta), frame.to_delayed()
    head = _frame_values(frame._meta, columns)
    indexes = dask.compute(*(part.index for part in parts))
    heights = tuple(map(len, indexes))
    blocks = [
        da.from_delayed(dask.delayed(_frame_values)(part, columns), (height, len(columns)), head.dtype)
        for part, height in zip(parts, heights, strict=True)
    ]

    def like(new: Any, std: bool) -> Any:
        pieces = new.rechunk((heights, -1)).to_delayed().ravel()
        frames = [dask.delayed(_frame_like)(*both, columns, std) for both in zip(parts, pieces, strict=True)]
        divisions = frame.divisions if frame.known_divisions else None
        return dd.from_delayed(frames, _frame_like(frame._meta, head, columns, std), divisions)

    labels = indexes[0].append(list(indexes[1:])), frame.columns[columns]
    return Unpacked(
        da.concatenate(blocks),
        ("index", "columns"),
        labels,
        partial(like, std=False),
        partial(like, std=True),
    )


def _arrow_frame(table: Any) -> Unpacked:
    """An Arrow table or a polars frame."""
    inner = _frame(table.to_pandas())

    def back(frame: pd.DataFrame) -> Any:
        return table.from_pandas(frame) if hasattr(table, "from_pandas") else type(table)(frame)

    return replace(
        inner, filled=lambda new: back(inner.filled(new)), labelled=lambda new: back(inner.labelled(new))
    )
