"""Tables in memory that come as one array-like for each column: tuples, dictionaries and Arrow tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..._errors import InputError
from ..entries import BATCH_ENTRIES
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.names import Roles
from ..tables.pairs import PAIRS_CURE
from ..tables.pandas_index import column_order, range_index, renumbered, with_index
from ..tables.typed import TablePlan, in_use, plan_table, preview_of
from ..tables.wide import Wide
from .weights import weights_of_shape


def table_source(plan: TablePlan, columns: Sequence[Any], weights: Any) -> Source:
    """A source from all columns of a table in memory, and from its weights if these lie apart."""
    columns, length = in_use(plan, columns), len(columns[0])
    if isinstance(plan.layout, Wide):
        if weights is not None:
            columns += list(weights_of_shape(plan.name, weights, (length, len(plan.layout.values))).T)
        return plan.source([partial(plan.batches, columns)], entries_hint=length * len(plan.layout.values))
    if weights is not None:
        columns.append(weights_of_shape(plan.name, weights, (length,)))
    starts = range(0, length, BATCH_ENTRIES)
    return plan.source([partial(_read_slice, plan, columns, k) for k in starts], entries_hint=length)


def _read_slice(plan: TablePlan, columns: Sequence[Any], start: int) -> Iterator[Batch]:
    return plan.batches(
        [getattr(each, "iloc", each)[start : start + BATCH_ENTRIES] for each in columns], start
    )


def open_columns(
    name: str, names: Sequence[Any] | None, columns: Sequence[Any], options: ReadOptions, pairs: bool
) -> Source:
    columns = _of_equal_length(name, columns)
    plan = plan_table(preview_of(name, names, columns, options), options, pairs, names)
    return table_source(plan, columns, options.weight_values)


def open_arrow(table: pa.Table, options: ReadOptions, pairs: bool) -> Source:
    name, index = "the Arrow table", range_index(table.schema, len(table))
    schema, table = table.schema, table.select(column_order(table.schema))
    options = with_index(options, schema, index, table[0]) if table.num_columns else options
    names, columns = table.column_names, table.columns
    if index and index.holds_ids(names, options):
        names, columns = [index.name, *names], [index.column(0, len(table)), *columns]
        options, index = replace(options, first_column="labels"), None
    plan = plan_table(preview_of(name, names, columns, options), options, pairs, names)
    source = table_source(plan, columns, options.weight_values)
    numbered = isinstance(plan.layout, Wide) and not plan.layout.labels
    return renumbered(source, index) if index and numbered else source


def roles_in_tuple(name: str, length: int, options: ReadOptions, pairs: bool) -> Roles:
    """A tuple holds the row ids, the column ids and the values, in this order, and then weights or times."""
    weight, time = (_place(column, length) for column in (options.weight_column, options.time))
    if options.weight_column is not None and weight is None:
        raise InputError(
            f"{name} has no such column of weights. Give weights as an array, one for each value."
        )
    if options.time is not None and time in (None, weight):
        raise InputError(f"{name} has no such column of times. Give (rows, cols, values, times) and time=3.")
    free = [k for k in range(length) if k not in (weight, time)]
    ids_only = pairs or options.layout == "pairs"
    if len(free) == 2 and not (ids_only or options.pairs_suffice):
        raise InputError(
            f"{name} has {length} items, so it holds pairs of ids with no values. Give three: "
            f"(rows, cols, values). {PAIRS_CURE}"
        )
    if len(free) not in (2, 3):
        raise InputError(f"{name} has {length} items. Give three: (rows, cols, values).")
    return Roles(0, 1, None if ids_only or len(free) == 2 else free[2], weight, time)


def _place(column: Any, length: int) -> int | None:
    """The position in a tuple that an option gives, if it lies after the ids."""
    return next((k for k in range(2, length) if column in (k, str(k + 1))), None)


def open_triplets(arrays: Sequence[Any], options: ReadOptions, pairs: bool) -> Source:
    name = "the tuple of arrays"
    roles = roles_in_tuple(name, len(arrays), options, pairs)
    if options.columns:
        return open_columns(name, None, arrays, options.as_table(), pairs)
    arrays = _of_equal_length(name, arrays)
    if options.implicit and roles.value is not None and _holds_times(name, arrays[roles.value], options):
        roles = roles._replace(value=None)
    preview = None if roles.time is None else preview_of(name, None, arrays, options)
    return table_source(TablePlan.of(name, roles, options, pairs, preview), arrays, options.weight_values)


def _holds_times(name: str, column: Any, options: ReadOptions) -> bool:
    typed = getattr(getattr(column, "dtype", None), "kind", "") == "M"
    return typed or preview_of(name, None, [column], options).whole_times(0)


def _of_equal_length(name: str, columns: Sequence[Any]) -> list[Any]:
    for column in columns:
        if (
            isinstance(column, str | bytes)
            or getattr(column, "ndim", 1) != 1
            or not hasattr(column, "__len__")
        ):
            raise InputError(f"{name} must hold flat arrays or lists, one for each column.")
        if getattr(getattr(column, "dtype", None), "kind", "") == "c":
            raise InputError(f"{name} holds complex numbers. Only real matrices can be completed.")
    if len(lengths := {len(column) for column in columns}) > 1:
        raise InputError(f"{name} has columns of the lengths {sorted(lengths)}. Make them equally long.")
    return [column if hasattr(column, "__getitem__") else list(column) for column in columns]
