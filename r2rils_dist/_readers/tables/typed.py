"""Tables whose columns have types: what pandas, Arrow, Dask and Parquet share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..entries import BATCH_ENTRIES, batch_of
from ..faults import Faults, Serials, log
from ..notation import Notation, trimmed
from ..options import ReadOptions
from ..source import Batch, Source
from ..times import TimeFormat
from ..values import is_plain_numbers, is_text, values_as_arrow
from .names import WEIGHT, Roles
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
    weighted: bool
    time_format: TimeFormat | None

    @classmethod
    def of(
        cls,
        name: str,
        layout: Roles | Wide,
        options: ReadOptions,
        pairs: bool,
        preview: Preview | None = None,
    ) -> TablePlan:
        """``preview`` is needed if the table has times."""
        time_format = (
            preview.time_format(layout, options)
            if preview is not None and isinstance(layout, Roles)
            else None
        )
        weighted = options.weights is not None
        return cls(name, layout, Notation.of(options), options.skip_bad_lines, pairs, weighted, time_format)

    def source(self, parts: Sequence[Callable[[], Iterator[Batch]]], **details: Any) -> Source:
        if isinstance(self.layout, Roles):
            details |= self.layout.traits()
        details["weighted"] = self.weighted  # the weights may lie apart from the table
        return Source(self.name, parts, **details)

    def batches(self, columns: Sequence[Any], offset: int = 0) -> Iterator[Batch]:
        """Entries from the columns in use, in the order of their roles, or from all of a wide table's.

        Weights that lie apart come last: one column, or one for each of a wide table's columns of values.
        """
        step = BATCH_ENTRIES if isinstance(self.layout, Roles) else max(16, 4 * BATCH_ENTRIES // len(columns))
        for start in range(0, len(columns[0]), step):
            some = [getattr(column, "iloc", column)[start : start + step] for column in columns]
            records = Serials(offset + start, offset + start + len(some[0]))
            faults = Faults(self._locate, skip=self.skip, skippable=not self.pairs)
            if isinstance(self.layout, Roles):
                placed = self.layout.placed(some)
                if self.weighted and self.layout.weight is None:
                    placed[WEIGHT] = some[-1]
                yield batch_of(placed, records, self.notation, faults, self.time_format)
            else:
                yield self._wide_batch(self.layout, some, records[:], faults)

    def _wide_batch(self, wide: Wide, columns: list[Any], records: np.ndarray, faults: Faults) -> Batch:
        labels = [columns[k] for k in wide.labels] or [records]
        cells = _cells([columns[k] for k in wide.values])
        weights = _cells(columns[-len(wide.values) :]) if self.weighted else None
        return wide.batch(labels, cells, weights, records, self.notation, faults)

    def _locate(self, record: int) -> str:
        return f"{self.name}, record {record + 1}"


def _cells(columns: list[Any]) -> Any:
    if all(map(is_plain_numbers, columns)):
        return np.array(columns).T.ravel()
    return _line_by_line([_numbers_or_text(column) for column in columns])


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
    log.info("%s: %s", preview.name, described(preview, layout))
    return TablePlan.of(preview.name, layout, options, pairs, preview)


def described(preview: Preview, layout: Roles | Wide) -> str:
    return preview.describe(layout) if isinstance(layout, Roles) else layout.describe(preview)


def in_use(plan: TablePlan, columns: Sequence[Any]) -> list[Any]:
    return [columns[k] for k in plan.layout.used] if isinstance(plan.layout, Roles) else list(columns)
