"""A store's entries as tables: for a file, or as the partitions of a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from .._folders.table_file import Output
from .._ids import Ids
from .._readers import Batch
from .._readers.times import NUMBERS, UTC
from .._runtime.activity import activity
from .._runtime.control import check_stop
from .batches import source_of
from .matrix import Matrix, Timeline


def schema_of(matrix: Matrix) -> pa.Schema:
    rows, cols = (matrix.col_ids, matrix.row_ids) if matrix.transposed else (matrix.row_ids, matrix.col_ids)
    fields = {"row": _id_type(rows), "col": _id_type(cols), "value": pa.float64()}
    if matrix.mean_weight is not None:
        fields["weight"] = pa.float64()
    if matrix.times:
        fields["time"] = _time_type(matrix.times)
    return pa.schema(fields)


def _id_type(ids: Ids) -> pa.DataType:
    return ids.take([0]).type


def _time_type(times: Timeline) -> pa.DataType:
    if times.kind == NUMBERS:
        return pa.int64() if times.whole and max(-times.first, times.last) < 2**63 else pa.float64()
    return pa.timestamp("us", "UTC" if times.kind == UTC else None)


def _table(schema: pa.Schema, batch: Batch) -> pa.Table:
    columns = [batch.rows, batch.cols, batch.values.astype(np.float64)]
    if batch.weights is not None:
        columns.append(batch.weights)
    if batch.times is not None:
        kind = schema.field("time").type
        times = np.rint(batch.times * 1e6) if pa.types.is_timestamp(kind) else batch.times
        columns.append(pa.array(times if kind == pa.float64() else times.astype(np.int64), kind))
    return pa.table(columns, schema=schema)


def export(matrix: Matrix, output: Output) -> int:
    """Write the entries, and return the number of lines."""
    schema, source = schema_of(matrix), source_of(matrix, events=True)

    def tables() -> Iterator[pa.Table]:
        for batch in source.batches():
            check_stop()
            yield _table(schema, batch)

    with activity("export"):
        output.write(tables(), schema.empty_table())
    return matrix.times.n_events if matrix.times else matrix.n_entries


def dask_frame(matrix: Matrix) -> Any:
    """One partition for each block."""
    import dask.dataframe as dd

    schema, parts = schema_of(matrix), source_of(matrix, events=True).parts
    meta = schema.empty_table().to_pandas()
    return dd.from_map(
        partial(_partition, schema), parts, meta=meta, label="read-store", enforce_metadata=False
    )


def _partition(schema: pa.Schema, part: Callable[[], Iterator[Batch]]) -> Any:
    return pa.concat_tables(_table(schema, batch) for batch in part()).to_pandas()
