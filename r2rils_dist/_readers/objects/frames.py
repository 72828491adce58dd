"""pandas frames and series, long or wide."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from ..._errors import InputError
from ..faults import log
from ..options import ReadOptions
from ..source import Source
from ..tables.names import COL, ROW, VALUE, familiar, names_labels
from ..tables.preview import preview_lines
from ..tables.roles import choose_roles
from ..tables.typed import TablePlan, plan_table, preview_of
from ..tables.wide import Wide
from ..tables.wide_edges import first_column_of
from ..values import is_plain_numbers
from .columns import table_source
from .weights import in_order_of


def open_frame(frame: pd.DataFrame | pd.Series, options: ReadOptions, pairs: bool) -> Source:
    plan, with_index = plan_frame("the data frame", frame, options, pairs)
    weights = frame_weights(plan, frame, with_index, options.weight_values)
    source = table_source(plan, columns_of(frame, with_index), weights)
    if isinstance(plan.layout, Wide) and all(_counts_from_zero(axis) for axis in frame.axes):
        return replace(source, shape=frame.shape) if with_index else source  # just as its array would be
    if isinstance(plan.layout, Wide) and with_index and frame.index.is_unique:
        return replace(source, labelled_shape=(len(frame), len(plan.layout.values)))
    return source


def frame_weights(plan: TablePlan, frame: Any, with_index: bool, weights: Any) -> Any:
    """Weights that lie apart from a frame, in the order of its values."""
    axes = [frame.index]
    if weights is not None and isinstance(plan.layout, Wide) and frame.ndim == 2:
        axes.append(frame.columns[[k - with_index for k in plan.layout.values]])
    return in_order_of(plan.name, weights, axes)


def columns_of(frame: pd.DataFrame | pd.Series, with_index: bool) -> list[Any]:
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)] if with_index else []
    columns = [frame] if frame.ndim == 1 else [column for _, column in frame.items()]
    return levels + [column.to_numpy() if is_plain_numbers(column) else column for column in columns]


def plan_frame(name: str, frame: Any, options: ReadOptions, pairs: bool) -> tuple[TablePlan, bool]:
    """The plan for a frame, and whether the levels of its index count as its first columns."""
    head = frame.to_frame() if frame.ndim == 1 else frame
    head = head.iloc[: preview_lines(head.shape[1])]
    labels = list(head.columns)
    if head.columns.nlevels > 1:  # pivot_table(values=["rating"]) adds a level with one label
        if len({label[:-1] for label in labels}) > 1:
            raise InputError(f"{name} has several levels of columns. Select one matrix, or flatten them.")
        labels = [label[-1] for label in labels]
    if (
        options.layout == "auto"
        and not options.columns
        and options.weight_column is None
        and options.time is None
        and _is_pivot(head, labels)
    ):
        options = replace(options, layout="wide")

    if options.layout != "wide":
        needed = 2 if pairs or options.layout == "pairs" else 3 + (options.weight_column is not None)
        with_index = _index_holds_ids(head, labels, options, needed)
        if with_index and isinstance(options.weight_column, Integral) and options.weights >= 0:
            options = replace(options, weights=options.weights + head.index.nlevels)
        if with_index and isinstance(options.time, Integral) and int(options.time) >= 0:
            options = replace(options, time=int(options.time) + head.index.nlevels)
        names = [*(level or "?" for level in head.index.names), *labels] if with_index else labels
        unnamed = not with_index and _counts_from_zero(head.columns)
        preview = preview_of(name, None if unnamed else names, columns_of(head, with_index), options)
        if roles := choose_roles(preview, options, pairs):
            log.info("%s: %s", name, preview.describe(roles))
            return TablePlan.of(name, roles, options, pairs, preview), with_index
    return _plan_wide(name, head, labels, replace(options, layout="wide"), pairs)


def _plan_wide(
    name: str, head: pd.DataFrame, labels: list[Any], options: ReadOptions, pairs: bool
) -> tuple[TablePlan, bool]:
    """The index holds the row ids, unless it says nothing and the first column does."""
    if head.index.nlevels > 1:
        raise InputError(f"{name} has several levels in its index. A wide frame needs one id for each row.")
    index = str(head.index.name or "index")
    if options.labels:
        with_index = index in options.labels and index not in labels
        labels = [index, *labels] if with_index else labels
        preview = preview_of(name, labels, columns_of(head, with_index), options)
        return plan_table(preview, options, pairs, labels), with_index
    first_column = options.first_column
    if first_column == "auto" and not _index_says_something(head) and not _counts_from_zero(head.columns):
        first_column = first_column_of(preview_of(name, labels, columns_of(head, False), options))
    with_index = first_column in ("auto", "values")
    labels = [index, *labels] if with_index else labels
    preview = preview_of(name, labels, columns_of(head, with_index), options)
    options = replace(options, first_column="labels" if with_index else first_column)
    return plan_table(preview, options, pairs, labels), with_index


def _counts_from_zero(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def _index_says_something(frame: pd.DataFrame) -> bool:
    return frame.index.name is not None or frame.index.dtype.kind not in "iu"


def _is_pivot(frame: pd.DataFrame, labels: list[Any]) -> bool:
    """Whether the frame has ids on both axes, and only numbers between them."""
    if frame.index.nlevels > 1 or not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return False
    if familiar([str(label) for label in labels[:100]]).keys() & {COL, VALUE} and len(labels) < 100:
        return False
    if any(frame.columns.names):
        return True
    if _index_says_something(frame) and frame.index.is_unique and frame.isna().to_numpy()[:, :2].any():
        return ROW not in familiar([str(label) for label in labels[:100]])
    # The frame around an array with NaN.
    return _counts_from_zero(frame.columns) and frame.isna().to_numpy()[:, :2].sum() > max(1, len(frame) / 10)


def _index_holds_ids(frame: pd.DataFrame, labels: list[Any], options: ReadOptions, needed: int) -> bool:
    """Whether ids were moved into the index, as ``set_index`` and ``groupby`` do."""
    levels = [str(level) for level in frame.index.names if level is not None and level not in labels]
    if options.time in levels:
        return True
    if options.columns:
        return any(column in levels for column in (*options.columns, options.weight_column))
    if len(familiar([str(label) for label in labels[:100]]).keys() & {ROW, COL}) == 2:
        return len(labels) < needed and not options.implicit and _index_says_something(frame)
    if len(labels) < needed:
        return frame.index.nlevels > 1 or _index_says_something(frame)
    return frame.index.nlevels > 1 or any(map(names_labels, levels)) or _index_says_something(frame)
