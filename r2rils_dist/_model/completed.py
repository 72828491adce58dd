"""The completed matrix in other forms."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np

from .._errors import InputError, warn
from .._ids import Ids
from .._solver.product_svd import sides
from .predictor import Predictor


def dask_array(predictor: Predictor, chunks: Any) -> Any:
    import dask.array as da

    f, token = predictor.factors, uuid.uuid4().hex
    L, R = (side.whole() for side in sides(f, predictor.biases))
    try:
        heights, widths = da.core.normalize_chunks(chunks, (len(L), len(R)), dtype=np.float64)
    except (ValueError, TypeError, KeyError, AssertionError) as error:
        raise InputError(
            f'chunks must be "auto", a size, or sizes for the two axes as Dask takes them: {error}'
        ) from None
    if predictor.reordered:
        warn(
            "The rows or columns of to_dask_array are not in the order of the table that was fitted, but in "
            "that of row_factors.index and col_factors.index. To get your own table back with its gaps "
            "filled, use model.fill(data)."
        )
    left = da.from_array(L, (heights, -1), name=f"r2rils-row-factors-{token}")
    right = da.from_array(R, (widths, -1), name=f"r2rils-column-factors-{token}")
    row_ranges, col_ranges = (
        da.from_array(_ranges(side, sum(sizes)), (sizes, -1), name=f"r2rils-ranges-{k}-{token}")
        for k, (side, sizes) in enumerate([(predictor, heights), (predictor.transposed(), widths)])
    )
    return da.blockwise(
        _tile,
        "ij",
        left,
        "ir",
        right,
        "jr",
        row_ranges,
        "ib",
        col_ranges,
        "jb",
        concatenate=True,
        align_arrays=False,
        name=f"r2rils-completed-{token}",
        meta=np.empty((0, 0)),
    )


def reorders(predictor: Predictor, data: Any) -> bool:
    """Whether ``data`` is a labelled wide table whose rows or columns the model has in another order."""
    if hasattr(data, "dims") and hasattr(data, "get_index") and data.ndim == 2:  # xarray
        labels = [data.get_index(dim) for dim in data.dims]
    elif hasattr(data, "iloc") and hasattr(data, "axes") and data.ndim == 2:  # pandas
        labels = data.axes
    else:
        return False
    try:
        cols = predictor.col_ids.positions(labels[1])
        if 2 * (cols >= 0).sum() <= len(predictor.col_ids):  # those are the headers of a long table
            return False
        rows = predictor.row_ids.positions(labels[0])
    except InputError:  # such as labels of several levels
        return False
    sides = [cols, rows] if (rows >= 0).any() else [cols]  # else a column held the row ids
    return any((positions != np.arange(len(positions))).any() for positions in sides)


def _ranges(predictor: Predictor, rows: int) -> np.ndarray:
    ranges = np.empty((rows, 2))
    ranges[:, 0], ranges[:, 1] = predictor.row_ranges(np.arange(rows))
    return ranges


def _tile(L: np.ndarray, R: np.ndarray, row_ranges: np.ndarray, col_ranges: np.ndarray) -> np.ndarray:
    tile = np.matmul(L, R.T, dtype=np.float64)
    tile.clip(row_ranges[:, :1], row_ranges[:, 1:], out=tile)
    return tile.clip(*col_ranges.T, out=tile)


def labelled(array: np.ndarray, ids: Ids, side: str, dead: int = 0) -> Any:
    """A copy of biases as a Series, or of factors as a DataFrame, with ``dead`` more columns of zeros."""
    import pandas as pd

    index = pd.Index(ids.array.to_pandas(), name=side)
    if array.ndim == 2:
        return pd.DataFrame(np.pad(array, ((0, 0), (0, dead))), index, copy=False)
    return pd.Series(np.array(array), index, name="bias", copy=False)
