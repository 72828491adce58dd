"""Predictions for more pairs than memory holds: files as a stream, Dask collections lazily."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._folders.table_file import Output
from .._readers import ReadOptions, open_source
from .._readers.source import Batch, Source
from .._runtime.parallel import ordered_map
from .predictor import Predictor, Unknown, like

_THREADS = 4  # more would only wait for the reader, each with a batch in hand


@dataclass(frozen=True)
class Written:
    """A file's ``count`` of records, and how many of the pairs or rows asked for were ``unknown``."""

    count: int
    unknown: int


class _Stream:
    """Tables of row, col and prediction, in the order of the source."""

    def __init__(self, predictor: Predictor, source: Source) -> None:
        self._predictor, self._source = predictor, source
        self.unknown = Unknown()

    def __iter__(self) -> Iterator[pa.Table]:
        batches = self._source.batches()
        for table, new in ordered_map(
            _predicted, batches, None, label="predict", threads=_THREADS, shared=(self._predictor,)
        ):
            self.unknown = self.unknown.plus(new)
            yield table
        self._predictor.warn_of(self.unknown)


def _predicted(batch: Batch, predictor: Predictor) -> tuple[pa.Table, Unknown]:
    predictions, unknown = predictor.predict(batch.rows, batch.cols)
    rows, cols = like(batch.rows, predictor.row_ids), like(batch.cols, predictor.col_ids)
    return pa.table({"row": rows, "col": cols, "prediction": predictions}), unknown


def predict_source(predictor: Predictor, source: Source) -> np.ndarray:
    return np.concatenate([np.empty(0), *(t["prediction"].to_numpy() for t in _Stream(predictor, source))])


def write_predictions(predictor: Predictor, source: Source, output: Output) -> Written:
    nothing = pa.array([], pa.int64())
    stream = _Stream(predictor, source)
    output.write(stream, _predicted(Batch(nothing, nothing, np.empty(0)), predictor)[0])
    return Written(stream.unknown.total, stream.unknown.pairs)


def predict_pairs(rows: Any, cols: Any, predictor: Predictor) -> np.ndarray:
    predictions, unknown = predictor.predict(rows, cols)
    predictor.warn_of(unknown)
    return predictions


def is_lazy(data: Any) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def once(value: Any) -> Any:
    """A value as one task of a graph: it is sent once, and Dask does not hash it to name it."""
    import dask

    return dask.delayed(value, name=f"r2rils-model-{uuid.uuid4().hex}", traverse=False)


def predict_lazily(predictor: Predictor, rows: Any, cols: Any, options: ReadOptions) -> Any:
    """A Dask array for Dask arrays; a Dask Series with the input's index for a Dask DataFrame or Series."""
    import dask.array as da

    meta = ("prediction", "float64")
    if cols is None and hasattr(rows, "map_partitions") and rows.ndim == 2:
        return rows.map_partitions(_predict_frame, once(predictor), once(options), meta=meta)
    if cols is None and isinstance(rows, da.Array) and rows.shape[1:] == (2,):
        rows, cols = rows[:, 0], rows[:, 1]
    if all(hasattr(side, "map_partitions") and side.ndim == 1 for side in (rows, cols)):
        if rows.npartitions != cols.npartitions:
            raise InputError("The two Dask Series are partitioned differently. Take both from one DataFrame.")
        return rows.map_partitions(_predict_series, cols, once(predictor), meta=meta)
    if all(isinstance(side, da.Array | np.ndarray) and side.ndim == 1 for side in (rows, cols)):
        if abs(rows.shape[0] - cols.shape[0]) > 0:  # an unknown length is NaN
            raise InputError(
                f"There are {rows.shape[0]:,} row ids and {cols.shape[0]:,} column ids. "
                "Give one of each for every pair."
            )
        sides = da.asarray(rows), "i", da.asarray(cols), "i"
        return da.blockwise(
            predict_pairs, "i", *sides, once(predictor), None, token="r2rils-predict", meta=np.empty(0)
        )
    raise InputError(
        "Give the pairs as two flat Dask arrays, two Dask Series, one Dask DataFrame, or one Dask array "
        "with two columns."
    )


def _predict_series(rows: Any, cols: Any, predictor: Predictor) -> Any:
    return _beside(rows, predict_pairs(rows, cols, predictor))


def _predict_frame(pairs: Any, predictor: Predictor, options: ReadOptions) -> Any:
    empty = len(pairs) == 0
    return _beside(
        pairs, np.empty(0) if empty else predict_source(predictor, open_source(pairs, options, pairs=True))
    )


def _beside(partition: Any, predictions: np.ndarray) -> Any:
    import pandas as pd

    return pd.Series(predictions, index=partition.index, name="prediction")
