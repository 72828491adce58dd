"""The index of a pandas frame in an Arrow schema. A ``RangeIndex`` is no column, only a note in it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..faults import warn
from ..options import ReadOptions
from ..source import Batch, Source
from .names import COL, ROW, familiar


class RangeIndex(NamedTuple):
    name: str | None
    ids: range  # as noted, which a table that was cut or joined since may belie
    records: int  # that the table has

    @property
    def fits(self) -> bool:
        return len(self.ids) == self.records

    @property
    def is_default(self) -> bool:
        return self.name is None and (self.ids.start, self.ids.step) == (0, 1)

    def column(self, start: int, count: int) -> pa.Array:
        return pa.array(self.ids.start + self.ids.step * np.arange(start, start + count))

    def holds_ids(self, names: list[str], options: ReadOptions) -> bool:
        """Whether it is one of the columns of triplets, beside those with these names."""
        if self.name is None or self.name in names or not self.fits or options.layout == "wide":
            return False
        if options.columns:
            return self.name in options.columns
        unclaimed = {ROW, COL} - familiar(names).keys()
        return bool(unclaimed & familiar([self.name]).keys()) or (bool(unclaimed) and len(names) < 3)


def _noted(schema: pa.Schema) -> list[Any]:
    try:
        return list(schema.pandas_metadata["index_columns"])
    except (TypeError, KeyError, ValueError):  # not from pandas
        return []


def _stored_index(schema: pa.Schema) -> list[str]:
    """The columns that are levels of the index."""
    return [name for name in _noted(schema) if name in schema.names]


def column_order(schema: pa.Schema) -> list[int]:
    """The columns with the index first, as in CSV: pandas itself stores the index last."""
    index, names = _stored_index(schema), schema.names
    return sorted(range(len(names)), key=lambda k: names[k] not in index)


def range_index(schema: pa.Schema, records: int) -> RangeIndex | None:
    try:
        (noted,) = _noted(schema)
        ids = range(noted["start"], noted["stop"], noted["step"])
        return RangeIndex(None if noted["name"] is None else str(noted["name"]), ids, records)
    except (TypeError, KeyError, ValueError):
        return None


def with_index(options: ReadOptions, schema: pa.Schema, index: RangeIndex | None, first: Any) -> ReadOptions:
    """If the table is wide, an index settles what its ``first`` column holds."""
    if _stored_index(schema):
        return options.with_first_column("labels")
    numbers = pa.types.is_integer(first.type) or pa.types.is_floating(first.type)
    return options.with_first_column("values") if index and index.name and index.fits and numbers else options


def spread(indexes: list[RangeIndex]) -> list[RangeIndex] | None:
    """The index of each file of one table, or None if they do not tell the files' rows apart.

    Arrow's dataset writer notes the whole table's index in every file that it cuts from it.
    """
    if all(index.fits for index in indexes):
        starts = [index.ids.start for index in indexes if index.name is None]
        return indexes if len(set(starts)) == len(starts) else None
    whole, stops = indexes[0].ids, np.cumsum([index.records for index in indexes]).tolist()
    if stops[-1] != len(whole) or any(index.ids != whole for index in indexes):
        return None
    return [
        each._replace(ids=whole[stop - each.records : stop])
        for each, stop in zip(indexes, stops, strict=True)
    ]


def renumbered(source: Source, index: RangeIndex) -> Source:
    """A wide table whose rows are numbered from 0, with the ids of its index in their place."""
    if (index.ids.start, index.ids.step) == (0, 1):
        return source
    if not index.fits:
        warn(
            f"{source.name} has {index.records:,} rows, and its pandas index has {len(index.ids):,}. The "
            "rows are numbered from 0. To keep their ids, write the frame with index=True."
        )
        return source
    return source.mapped(partial(_with_row_ids, index.ids))


def _with_row_ids(ids: range, batch: Batch) -> Batch:
    return batch._replace(rows=pa.array(ids.start + ids.step * batch.rows.to_numpy()))
