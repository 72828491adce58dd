"""Tables whose columns have types: what pandas, Arrow, Dask and Parquet share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._ids import BadId, as_arrow
from ..entries import BATCH_ENTRIES, Serials, batch_of, is_plain_numbers, is_text, values_as_arrow
from ..faults import Faults, log
from ..notation import Notation, trimmed
from ..options import ReadOptions
from ..source import Batch, Source
from .names import Roles
from .preview import Preview, check_width, preview_lines
from .roles import choose_roles
from .wide import Wide, arrange


@dataclass(frozen=True)
class TablePlan:
    """How to turn the columns of a table into entries."""

    name: str
    layout: Roles | Wide
    notation: Notation
    skip: bool
    pairs: bool

    @classmethod
    def of(cls, name: str, layout: Roles | Wide, options: ReadOptions, pairs: bool) -> TablePlan:
        return cls(name, layout, Notation.of(options), options.skip_bad_lines, pairs)

    def batches(self, columns: Sequence[Any], offset: int = 0) -> Iterator[Batch]:
        """Entries from the columns in use, in the order of their roles, or from all of a wide table's."""
        step = BATCH_ENTRIES if isinstance(self.layout, Roles) else max(16, 4 * BATCH_ENTRIES // len(columns))
        for start in range(0, len(columns[0]), step):
            some = [getattr(column, "iloc", column)[start : start + step] for column in columns]
            records = Serials(offset + start, offset + start + len(some[0]))
            faults = Faults(self._locate, skip=self.skip, skippable=not self.pairs)
            if isinstance(self.layout, Roles):
                yield batch_of(
                    some[0], some[1], None if self.pairs else some[2], records, self.notation, faults
                )
            else:
                yield self._wide_batch(self.layout, some, records[:], faults)

    def _wide_batch(self, wide: Wide, columns: list[Any], records: np.ndarray, faults: Faults) -> Batch:
        try:
            row_ids = as_arrow(columns[0] if wide.first_column == "labels" else records)
        except BadId as error:
            raise faults.error(records[error.position], f"the row id {error.problem}") from None
        columns = columns[wide.start :]
        if all(map(is_plain_numbers, columns)):
            cells = np.array(columns).T.ravel()
        else:
            cells = _line_by_line([_numbers_or_text(column) for column in columns])
        return wide.batch(row_ids, cells, records, self.notation, faults)

    def _locate(self, record: int) -> str:
        return f"{self.name}, record {record + 1}"


def _numbers_or_text(column: Any) -> pa.Array:
    array = values_as_arrow(column)
    numeric = pa.types.is_floating(array.type) or pa.types.is_integer(array.type)
    if numeric or array.type in (pa.null(), pa.bool_()):
        return array.cast(pa.float64(), safe=False)
    return _as_text(array)


def _as_text(array: pa.Array) -> pa.Array:
    try:
        array = array.cast(pa.int8()) if array.type == pa.bool_() else array
        return trimmed(array.cast(pa.string()).fill_null(""))
    except pa.ArrowException:  # lists, records and bytes
        return pa.array([repr(value) for value in array.to_pylist()], pa.string())


def _line_by_line(columns: list[pa.Array]) -> pa.Array:
    if any(map(is_text, columns)):
        columns = [column.cast(pa.string()) for column in columns]
    order = np.arange(len(columns) * len(columns[0])).reshape(len(columns), -1).T
    return pa.concat_arrays(columns).take(order.ravel())


def preview_of(
    name: str, names: Sequence[Any] | None, columns: Sequence[Any], options: ReadOptions
) -> Preview:
    if len(columns) == 0:
        raise InputError(f"{name} has no columns. Give a table of row ids, column ids and values.")
    check_width(name, len(columns))
    lines = preview_lines(len(columns))
    heads = [_as_text(values_as_arrow(getattr(column, "iloc", column)[:lines])) for column in columns]
    labels = None if names is None else [str(name) for name in names]
    return Preview(name, labels, len(columns), _line_by_line(heads), Notation.of(options))


def plan_table(
    preview: Preview, options: ReadOptions, pairs: bool, labels: Sequence[Any] | None = None
) -> TablePlan:
    """Work out the layout, and say what was taken."""
    layout = choose_roles(preview, options, pairs) or arrange(preview, options, pairs, labels)
    taken = preview.describe(layout) if isinstance(layout, Roles) else layout.describe(bool(preview.names))
    log.info("%s: %s", preview.name, taken)
    return TablePlan.of(preview.name, layout, options, pairs)


def in_use(plan: TablePlan, columns: Sequence[Any]) -> list[Any]:
    return [columns[k] for k in plan.layout.used] if isinstance(plan.layout, Roles) else list(columns)


def table_source(plan: TablePlan, columns: Sequence[Any]) -> Source:
    """A source from the columns in use of a table in memory."""
    length = len(columns[0])
    if isinstance(plan.layout, Wide):
        return Source(plan.name, [partial(plan.batches, columns)], entries_hint=length * len(columns))
    starts = range(0, length, BATCH_ENTRIES)
    return Source(plan.name, [partial(_read_slice, plan, columns, k) for k in starts], entries_hint=length)


def _read_slice(plan: TablePlan, columns: Sequence[Any], start: int) -> Iterator[Batch]:
    return plan.batches(
        [getattr(each, "iloc", each)[start : start + BATCH_ENTRIES] for each in columns], start
    )


def open_columns(
    name: str, names: Sequence[Any] | None, columns: Sequence[Any], options: ReadOptions, pairs: bool
) -> Source:
    """A table in memory, given as one array-like for each column."""
    columns = _of_equal_length(name, columns)
    plan = plan_table(preview_of(name, names, columns, options), options, pairs, names)
    return table_source(plan, in_use(plan, columns))


def open_triplets(arrays: Sequence[Any], options: ReadOptions, pairs: bool) -> Source:
    """The arrays of the row ids, the column ids and the values, in this order."""
    name = "the tuple of arrays"
    if len(arrays) != 3 and not (pairs and len(arrays) == 2):
        raise InputError(f"{name} has {len(arrays)} items. Give three: (rows, cols, values).")
    if options.columns:
        return open_columns(name, None, arrays, replace(options, layout="triplets"), pairs)
    plan = TablePlan.of(name, Roles(0, 1, None if pairs else 2), options, pairs)
    return table_source(plan, in_use(plan, _of_equal_length(name, arrays)))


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
