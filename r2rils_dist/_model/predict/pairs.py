"""Predictions for any number of pairs: arrays at once, files as a stream, Dask collections lazily."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._folders.table_file import Output
from ..._readers import ReadOptions, open_source
from ..._readers.source import Batch, Source
from ..._runtime.parallel import ordered_map
from ..._store import entries_of
from ..arguments import id_list
from ..error_bars import require_variances, standard_deviations
from ..predictor import Predictor, Unknown, like

_THREADS = 4  # more would only wait for the reader, each with a batch in hand


@dataclass(frozen=True)
class Written:
    """A file's ``count`` of records, and how many of the pairs or rows asked for were ``unknown``."""

    count: int
    unknown: int


@dataclass(frozen=True)
class Answers:
    """What is given for each pair: its prediction and, with ``std``, a standard deviation."""

    predictor: Predictor
    std: bool = False

    def __post_init__(self) -> None:
        if self.std:
            require_variances(self.predictor)

    @property
    def names(self) -> list[str]:
        return ["prediction", "std"][: 1 + self.std]

    def at(self, rows: Any, cols: Any) -> tuple[list[np.ndarray], Unknown]:
        """An array for each of the names."""
        i, j, unknown = self.predictor.located(rows, cols)
        deviations = [standard_deviations(self.predictor, i, j)] if self.std else []
        return [self.predictor.predict(i, j), *deviations], unknown


def predict(answers: Answers, rows: Any, cols: Any, options: ReadOptions) -> list[Any]:
    """An array, or a lazy collection, for each of the answers' names."""
    if is_lazy(rows) or is_lazy(cols):
        return _lazily(answers, rows, cols, options)
    if cols is None:
        return _of_source(answers, pairs_of(rows, options, answers.predictor))
    unordered, known = any(isinstance(side, set | frozenset) for side in (rows, cols)), answers.predictor
    rows, cols = id_list("rows", rows, known.row_ids), id_list("cols", cols, known.col_ids)
    if unordered and min(len(rows), len(cols)) > 1:
        raise InputError("A set has no order, so its ids cannot be paired with others. Give two lists.")
    return _of_pairs(rows, cols, answers)


def pairs_of(data: Any, options: ReadOptions, predictor: Predictor) -> Source:
    """Opens a table of pairs. One that is refused may be the wide table that the user wants filled."""
    try:
        return entries_of(data, options, pairs=True)
    except InputError:
        headers = list(filter(None, map(str, getattr(data, "column_names", getattr(data, "columns", ())))))
        known = int((predictor.col_ids.positions(headers) >= 0).sum())
        if 2 * known <= max(len(headers), predictor.shape[1]):
            raise
    raise InputError(
        "predict takes pairs of a row id and a column id, and this table's headers are the model's columns. "
        "To fill the gaps of a wide table, use model.fill(data)."
    )


class _Stream:
    """Tables of row, col and the answers, in the order of the source."""

    def __init__(self, answers: Answers, source: Source) -> None:
        self._answers, self._source = answers, source
        self.unknown = Unknown()

    def __iter__(self) -> Iterator[pa.Table]:
        batches = self._source.batches()
        for table, new in ordered_map(
            _predicted, batches, None, label="predict", threads=_THREADS, shared=(self._answers,)
        ):
            self.unknown = self.unknown.plus(new)
            yield table
        self._answers.predictor.warn_of(self.unknown)


def _predicted(batch: Batch, answers: Answers) -> tuple[pa.Table, Unknown]:
    found, unknown = answers.at(batch.rows, batch.cols)
    rows, cols = like(batch.rows, answers.predictor.row_ids), like(batch.cols, answers.predictor.col_ids)
    return pa.table([rows, cols, *found], ["row", "col", *answers.names]), unknown


def _of_source(answers: Answers, source: Source) -> list[np.ndarray]:
    tables = [table.select(answers.names) for table in _Stream(answers, source)]
    return [np.concatenate([np.empty(0), *(t[name].to_numpy() for t in tables)]) for name in answers.names]


def write_predictions(answers: Answers, source: Source, output: Output) -> Written:
    nothing = pa.array([], pa.int64())
    stream = _Stream(answers, source)
    output.write(stream, _predicted(Batch(nothing, nothing, np.empty(0)), answers)[0])
    return Written(stream.unknown.total, stream.unknown.pairs)


def _of_pairs(rows: Any, cols: Any, answers: Answers) -> list[np.ndarray]:
    found, unknown = answers.at(rows, cols)
    answers.predictor.warn_of(unknown)
    return found


def is_lazy(data: Any) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def once(value: Any) -> Any:
    """A value as one task of a graph: it is sent once, and Dask does not hash it to name it."""
    import dask

    return dask.delayed(value, name=f"r2rils-model-{uuid.uuid4().hex}", traverse=False)


def _lazily(answers: Answers, rows: Any, cols: Any, options: ReadOptions) -> list[Any]:
    """Dask arrays for Dask arrays; Dask Series with the input's index for a Dask DataFrame or Series."""
    import dask.array as da

    meta = dict.fromkeys(answers.names, "float64")
    if cols is None and hasattr(rows, "map_partitions") and rows.ndim == 2:
        frame = rows.map_partitions(_predict_frame, once(answers), once(options), meta=meta)
        return [frame[name] for name in answers.names]
    if cols is None and isinstance(rows, da.Array) and rows.shape[1:] == (2,):
        rows, cols = rows[:, 0], rows[:, 1]
    if all(hasattr(side, "map_partitions") and side.ndim == 1 for side in (rows, cols)):
        if rows.npartitions != cols.npartitions:
            raise InputError("The two Dask Series are partitioned differently. Take both from one DataFrame.")
        frame = rows.map_partitions(_predict_series, cols, once(answers), meta=meta)
        return [frame[name] for name in answers.names]
    if all(isinstance(side, da.Array | np.ndarray) and side.ndim == 1 for side in (rows, cols)):
        if abs(rows.shape[0] - cols.shape[0]) > 0:  # an unknown length is NaN
            raise InputError(
                f"There are {rows.shape[0]:,} row ids and {cols.shape[0]:,} column ids. "
                "Give one of each for every pair."
            )
        sides = da.asarray(rows), "i", da.asarray(cols), "i"
        width = len(answers.names)
        stacked = da.blockwise(
            _predict_chunks,
            "ni",
            *sides,
            once(answers),
            None,
            new_axes={"n": width},
            token="r2rils-predict",
            meta=np.empty((0, 0)),
        )
        return [stacked[n] for n in range(width)]
    raise InputError(
        "Give the pairs as two flat Dask arrays, two Dask Series, one Dask DataFrame, or one Dask array "
        "with two columns."
    )


def _predict_chunks(rows: Any, cols: Any, answers: Answers) -> np.ndarray:
    return np.stack(_of_pairs(rows, cols, answers))


def _predict_series(rows: Any, cols: Any, answers: Answers) -> Any:
    return _beside(rows, answers.names, _of_pairs(rows, cols, answers))


def _predict_frame(pairs: Any, answers: Answers, options: ReadOptions) -> Any:
    if len(pairs) == 0:
        return _beside(pairs, answers.names, [np.empty(0) for _ in answers.names])
    return _beside(pairs, answers.names, _of_source(answers, open_source(pairs, options, pairs=True)))


def _beside(partition: Any, names: list[str], found: list[np.ndarray]) -> Any:
    import pandas as pd

    return pd.DataFrame(dict(zip(names, found, strict=True)), index=partition.index)
