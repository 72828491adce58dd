"""Parquet files, alone or in partitioned folders."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..._errors import InputError
from ..entries import BATCH_ENTRIES
from ..faults import reading, shown
from ..options import ReadOptions
from ..source import Batch
from ..tables.names import Roles
from ..tables.pandas_index import RangeIndex, column_order, range_index, with_index
from ..tables.preview import check_width, preview_lines
from ..tables.typed import TablePlan, described, in_use, preview_of
from ..tables.wide import Wide, arrange
from .siblings import Opened, Taken, roles_after
from .streams import File

PART_RECORDS = 1 << 21  # small row groups are read together, up to about this many records


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1\x15") or (head.startswith(b"PAR1") and b"\0" in head)


def whole_parquet(file: File) -> pa.Table:
    """All of a file, with its pandas index first and its partition's keys last."""
    with file.with_seeking().open() as stream, reading(file.name):
        table = _open(stream).read(use_threads=False)
        table.validate(full=True)
    index = range_index(table.schema, len(table))
    table = table.select(column_order(table.schema)).replace_schema_metadata()
    if index and index.fits and index.name not in table.column_names and not index.is_default:
        table = table.add_column(0, index.name or "index", index.column(0, len(table)))
    for key, value in file.partition:
        table = table if key in table.column_names else table.append_column(key, pa.repeat(value, len(table)))
    return table


def _open(stream: Any) -> pq.ParquetFile:
    # Without buffering, a whole row group of each column would be held at once.
    return pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def open_parquet(file: File, options: ReadOptions, pairs: bool, first: Taken | None) -> Opened | None:
    """None for a file with no records, such as Spark writes for an empty partition."""
    file = file.with_seeking()
    with file.open(briefly=True) as stream, reading(file.name):
        parquet = _open(stream)
        schema, metadata = parquet.schema_arrow, parquet.metadata
        sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
        names = [schema.names[k] for k in column_order(schema)]
        keys = [key for key, _ in file.partition if key not in names]
        names = keys + names if len(names) < 3 else names + keys  # an id, or else a further column
        check_width(file.name, len(names))
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{file.name} has two columns named {shown(twice)}. Rename one of them.")
        head = next(_records(file, parquet, names, None, preview_lines(len(names))), None)
    if head is None:
        return None
    index = range_index(schema, sum(sizes))
    options = with_index(options, schema, index, head[0])
    among_columns = None
    if index and index.holds_ids(names, options):
        names, head = [str(index.name), *names], [index.column(0, len(head[0])), *head]
        options, among_columns = replace(options, first_column="labels"), index
    preview = preview_of(file.name, names, head, options)
    layout = roles_after(first, preview, options, pairs) or arrange(preview, options, pairs)
    plan = TablePlan.of(file.name, layout, options, pairs, preview)
    parts = [partial(_read, file, plan, in_use(plan, names), among_columns, *run) for run in _runs(sizes)]
    entries = sum(sizes) * (len(layout.values) if isinstance(layout, Wide) else 1)
    source = plan.source(parts, portable=file.portable, entries_hint=entries)
    return Opened(source, described(preview, layout), Taken(preview, layout), range_index=index)


def _runs(sizes: list[int]) -> Iterator[tuple[range, int]]:
    """Runs of row groups, each with the number of the records before it."""
    start = before = records = 0
    for stop, size in enumerate(sizes, 1):
        records += size
        if records >= PART_RECORDS or stop == len(sizes):
            yield range(start, stop), before
            start, before, records = stop, before + records, 0


def _records(
    file: File, parquet: pq.ParquetFile, names: list[str], groups: range | None, size: int
) -> Iterator[list[pa.Array]]:
    """Batches of these columns. A partition's key is a column whose value stands in the folder's name."""
    stored = set(parquet.schema_arrow.names)
    keys = {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in file.partition}
    wanted = [name for name in names if name in stored] or parquet.schema_arrow.names[:1]
    for batch in parquet.iter_batches(size, row_groups=groups, columns=wanted, use_threads=False):
        batch.validate(full=True)
        yield [
            batch.column(name)
            if name in stored
            else pa.repeat(pa.scalar(keys[name], pa.string()), len(batch))
            for name in names
        ]


def _read(
    file: File, plan: TablePlan, names: list[str], index: RangeIndex | None, groups: range, offset: int
) -> Iterator[Batch]:
    """``index`` is given if one of the names is that of a range index."""
    size = BATCH_ENTRIES if isinstance(plan.layout, Roles) else max(16, 4 * BATCH_ENTRIES // len(names))
    with file.open() as stream:
        with reading(file.name):
            parquet = _open(stream)
            stop = offset + sum(parquet.metadata.row_group(k).num_rows for k in groups)
        noted = names.index(index.name) if index and index.name in names else None
        records = _records(file, parquet, [name for k, name in enumerate(names) if k != noted], groups, size)
        while True:
            with reading(file.name):
                columns = next(records, None)
            if columns is None:
                break
            if index and noted is not None:
                columns.insert(noted, index.column(offset, len(columns[0])))
            yield from plan.batches(columns, offset)
            offset += len(columns[0])
    if offset != stop:
        raise InputError(f"{file.name} does not hold the records that it declares. Write it again.")
